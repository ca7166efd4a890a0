//! The shape that the paper proves every rate-optimal code to have.
//!
//! Vertex 0 has some roots, and each root heads an r-ary tree. For even t the leaves are joined to each other. For
//! odd t they are joined to a last layer of checks. Only that wiring and the number of roots are free, and they
//! decide the girth.

use crate::code::graph::Edge;

pub struct Skeleton {
    /// The trees, as (parent, child), top down. Edge i leads to vertex i+1.
    pub tree: Vec<Edge>,
    /// One way to wire the leaves, with loops and parallel edges. For odd t each edge is (leaf, last check).
    pub wiring: Vec<Edge>,
    pub vertices: usize,
}

/// The fewest roots for which the degrees work out. Any multiple does too.
pub fn fewest_roots(r: usize, t: usize) -> usize {
    if t % 2 == 1 { r + 1 } else { 1 + r % 2 }
}

impl Skeleton {
    /// `t` is at least 2, and `roots` a multiple of [`fewest_roots`].
    pub fn new(r: usize, t: usize, roots: usize) -> Skeleton {
        let mut tree: Vec<Edge> = (1..=roots as u32).map(|root| (0, root)).collect();
        let mut leaves = 1..roots as u32 + 1;
        for _ in 1..t / 2 {
            let parents = leaves.clone().flat_map(|parent| std::iter::repeat_n(parent, r));
            tree.extend(parents.zip(leaves.end..));
            leaves = leaves.end..tree.len() as u32 + 1;
        }
        let stubs: Vec<u32> = leaves.clone().flat_map(|leaf| std::iter::repeat_n(leaf, r)).collect();
        if t % 2 == 1 {
            let last = leaves.end..leaves.end + (stubs.len() / (r + 1)) as u32;
            Skeleton { tree, vertices: last.end as usize, wiring: stubs.into_iter().zip(last.cycle()).collect() }
        } else {
            let (left, right) = stubs.split_at(stubs.len() / 2);
            let wiring = left.iter().copied().zip(right.iter().copied()).collect();
            Skeleton { tree, wiring, vertices: leaves.end as usize }
        }
    }
}

/// The number of a copy of `vertex`, in a graph where each vertex but 0 has `copies` of them.
pub fn copy_of(vertex: u32, copy: u32, copies: u32) -> u32 {
    if vertex == 0 { 0 } else { 1 + (vertex - 1) * copies + copy }
}
