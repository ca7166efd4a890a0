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

/// A pentagon and a pentagram, joined corner to corner.
pub fn petersen() -> Vec<Edge> {
    (0..5).flat_map(|i| [(i, (i + 1) % 5), (5 + i, 5 + (i + 2) % 5), (i, 5 + i)]).collect()
}

/// Robertson's five pentagons and five pentagrams: corner j of pentagon h meets corner hi+j of pentagram i.
pub fn hoffman_singleton() -> Vec<Edge> {
    let pentagon = |h: u32, j: u32| 5 * h + j % 5;
    let pentagram = |i: u32, j: u32| 25 + 5 * i + j % 5;
    let mut edges = Vec::new();
    for (h, j) in (0..25).map(|corner| (corner / 5, corner % 5)) {
        edges.extend([(pentagon(h, j), pentagon(h, j + 1)), (pentagram(h, j), pentagram(h, j + 2))]);
        edges.extend((0..5).map(|i| (pentagon(h, j), pentagram(i, h * i + j))));
    }
    edges
}
