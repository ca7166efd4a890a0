//! The paper's view of a graph: layers below the vertex at infinity.

use super::graph::{Edge, Graph, dense};
use super::layout::Layout;

/// The checks at one distance from vertex 0, and the cells that hang from them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layer {
    /// The vertices, ascending.
    pub checks: Vec<u32>,
    /// The cells that lead from these checks to the next layer or to each other, ascending.
    pub cells: Vec<u32>,
}

impl Layout {
    /// The layers, starting with that of vertex 0. Layer i holds the paper's checks V(i−1) and cells E(i).
    ///
    /// Taking checks as rows and cells as columns, layer by layer, puts the parity-check matrix in the paper's
    /// staircase form: a check covers only cells of its own layer and of the one before. A part of the graph that
    /// vertex 0 does not reach hangs from its own lowest vertex.
    ///
    /// ```
    /// let layout = peelfs::code::Layout::shortest(6, 4)?;
    /// let sizes: Vec<_> = layout.layers().iter().map(|layer| (layer.checks.len(), layer.cells.len())).collect();
    /// assert_eq!(sizes, [(1, 7), (7, 42), (42, 126)]);
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn layers(&self) -> Vec<Layer> {
        let depth = self.graph.tree(|_| true).depth;
        let mut layers = vec![Layer::default(); depth.iter().max().map_or(0, |&deepest| deepest as usize + 1)];
        for (&depth, vertex) in depth.iter().zip(0..).filter(|&(_, vertex)| !self.graph.at(vertex).is_empty()) {
            layers[depth as usize].checks.push(vertex);
        }
        for (&(u, v), cell) in self.edges().iter().zip(0..) {
            layers[depth[u as usize].min(depth[v as usize]) as usize].cells.push(cell);
        }
        layers
    }
}

/// Renumbers a graph so that its vertices and its edges both run layer by layer.
pub(super) fn in_layers(edges: &[Edge]) -> Vec<Edge> {
    let ends = dense(&edges.iter().flat_map(|&(u, v)| [u, v]).collect::<Vec<u32>>());
    let graph = Graph::new(ends.chunks(2).map(|ends| (ends[0], ends[1])).collect());
    let mut number = vec![0; graph.vertices()];
    for (vertex, rank) in graph.tree(|_| true).order.into_iter().zip(0..) {
        number[vertex as usize] = rank;
    }
    let renumbered = graph.edges().iter().map(|&(u, v)| (number[u as usize], number[v as usize]));
    let mut edges: Vec<Edge> = renumbered.map(|(u, v)| (u.min(v), u.max(v))).collect();
    edges.sort_unstable();
    edges
}
