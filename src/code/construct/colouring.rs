//! Edge colourings of bipartite graphs.

use crate::code::graph::Edge;

/// Colours the edges so that no two of one colour meet. By Kőnig's theorem the largest degree is enough `colours`.
///
/// # Panics
/// If the graph is not bipartite, or a degree is above `colours`.
pub fn colour(edges: &[Edge], colours: usize) -> Vec<usize> {
    let vertices = edges.iter().map(|&(u, v)| u.max(v) as usize + 1).max().unwrap_or(0);
    // The edge of each colour at each vertex.
    let mut at: Vec<Vec<Option<usize>>> = vec![vec![None; colours]; vertices];
    let mut colour_of = vec![0; edges.len()];
    for (new, &(u, v)) in edges.iter().enumerate() {
        let free = |vertex: u32| at[vertex as usize].iter().position(Option::is_none).expect("a degree is too high");
        let (a, b) = (free(u), free(v));
        // Swapping a and b along the path that leaves v by a frees a at v, and never reaches u.
        let (mut vertex, mut next) = (v, a);
        loop {
            let edge = at[vertex as usize][next];
            at[vertex as usize].swap(a, b);
            let Some(edge) = edge else { break };
            next ^= a ^ b;
            colour_of[edge] = next;
            vertex ^= edges[edge].0 ^ edges[edge].1;
            assert!(vertex != u, "the graph is not bipartite");
        }
        colour_of[new] = a;
        at[u as usize][a] = Some(new);
        at[v as usize][a] = Some(new);
    }
    colour_of
}
