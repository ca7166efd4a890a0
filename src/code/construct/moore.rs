//! The Moore graphs that need no geometry.

use crate::code::graph::Edge;

/// Two vertices joined r+1 times: a single parity check.
pub fn dipole(r: usize) -> Vec<Edge> {
    vec![(0, 1); r + 1]
}

/// A mirror: every cell equals its neighbours.
pub fn cycle(length: usize) -> Vec<Edge> {
    (0..length as u32).map(|i| (i, (i + 1) % length as u32)).collect()
}

pub fn complete(vertices: usize) -> Vec<Edge> {
    (0..vertices as u32).flat_map(|u| (u + 1..vertices as u32).map(move |v| (u, v))).collect()
}

pub fn complete_bipartite(side: usize) -> Vec<Edge> {
    let side = side as u32;
    (0..side).flat_map(|u| (side..2 * side).map(move |v| (u, v))).collect()
}
