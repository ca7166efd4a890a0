//! Layouts with a cyclic symmetry, described by one cell of each orbit.
//!
//! A small base graph is lifted: every vertex but 0 gets `order` copies, and the base edge from a to b gets the
//! cells from copy i of a to copy i+shift of b, in slot i+slot. Turning the copies by one turns the slots by one, so
//! all slots are alike.

use crate::code::construct::skeleton::copy_of;
use crate::code::error::Error;
use crate::code::graph::Edge;
use crate::code::layout::Layout;

/// The parameters of a cyclic layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CyclicShape {
    pub t: usize,
    pub r: usize,
    pub width: u32,
    /// The number of copies of the base graph: a multiple of the width.
    pub order: u32,
    /// The degree of vertex 0 in the base graph.
    pub roots: usize,
}

/// An edge of the base graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Orbit {
    pub ends: Edge,
    pub shift: u32,
    pub slot: u32,
}

impl CyclicShape {
    /// The cells of an orbit, each with its slot.
    pub fn cells(self, orbit: Orbit) -> impl Iterator<Item = (Edge, u32)> {
        let Orbit { ends: (a, b), shift, slot } = orbit;
        let CyclicShape { order, width, .. } = self;
        (0..order).map(move |i| ((copy_of(a, i, order), copy_of(b, (i + shift) % order, order)), (i + slot) % width))
    }

    pub fn lift(self, orbits: &[Orbit]) -> Result<Layout, Error> {
        let (edges, slots): (Vec<Edge>, Vec<u32>) = orbits.iter().flat_map(|&orbit| self.cells(orbit)).unzip();
        Layout::folded(self.r, self.t, edges, &slots)
    }

    /// The cells read to rebuild one slot.
    pub fn reads(self, orbits: &[Orbit]) -> usize {
        self.lift(orbits).map_or(usize::MAX, |layout| layout.reads_to_rebuild(0))
    }
}
