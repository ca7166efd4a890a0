//! The paper's general construction: a base graph of any girth, expanded by an auxiliary graph of large girth.
//!
//! Both are edge-coloured with r+1 colours. A cycle of the expansion follows a walk in the auxiliary graph that never
//! turns back, so it is no shorter than that graph's girth. The auxiliary graph here is r+1 of the perfect matchings
//! of a generalised polygon, which serves up to t=11. For larger t the code would be far past the size limit.

use num_bigint::BigUint;

use super::colouring::colour;
use super::field::{Field, characteristic};
use super::polygon::Polygon;
use super::skeleton::{Skeleton, copy_of};
use crate::code::bounds::optimal_length;
use crate::code::graph::Edge;

fn base_roots(r: usize, t: usize) -> usize {
    if t % 2 == 1 { r + 1 } else { 4 }
}

/// The order of the auxiliary polygon.
fn order(r: usize) -> usize {
    (r.max(2)..).find(|&q| characteristic(q).is_some()).unwrap_or(r)
}

/// The number of cells for t of 4 or more. Past t=11 it is the least that any bipartite auxiliary graph would give.
pub fn length(r: usize, t: usize) -> BigUint {
    let (q, girth) = Polygon::beyond(t).map_or((r, t + 1), |polygon| (order(r), polygon.girth()));
    let auxiliary = (0..girth.div_ceil(2) as u32).map(|i| BigUint::from(q).pow(i)).sum::<BigUint>() * 2u8;
    optimal_length(r, t, auxiliary * base_roots(r, t))
}

/// The expanded graph, for t from 4 to 11.
pub fn edges(r: usize, t: usize) -> Option<Vec<Edge>> {
    let matchings = auxiliary(r, t)?;
    let copies = matchings[0].len() as u32;
    let mut edges = Vec::new();
    for ((a, b), colour) in base(r, t) {
        let pairs = matchings[colour].iter().zip(0..);
        edges.extend(pairs.map(|(&partner, i)| (copy_of(a, i, copies), copy_of(b, partner, copies))));
    }
    Some(edges)
}

/// The coloured base graph, with vertex 0.
fn base(r: usize, t: usize) -> Vec<(Edge, usize)> {
    let roots = base_roots(r, t);
    let Skeleton { tree, wiring, .. } = Skeleton::new(r, t, roots);
    if t % 2 == 1 {
        // The layers alternate sides, so the graph is bipartite.
        let edges = [tree, wiring].concat();
        return edges.iter().copied().zip(colour(&edges, r + 1)).collect();
    }

    // The four trees are coloured alike: the children of a vertex take in turn the colours that it lacks.
    let mut colours = vec![r; roots];
    for (nth, &(parent, _)) in tree[roots..].iter().enumerate() {
        colours.push((colours[parent as usize - 1] + 1 + nth % r) % (r + 1));
    }
    let mut edges: Vec<(Edge, usize)> = tree.iter().copied().zip(colours).collect();
    let leaves = edges[tree.len() - 2 * wiring.len() / r..].to_vec();
    // The leaves that hang by one colour form a regular bipartite graph in the other r colours.
    for hanging in 0..=r {
        let class: Vec<u32> = leaves.iter().filter(|leaf| leaf.1 == hanging).map(|&((_, leaf), _)| leaf).collect();
        let (left, right) = class.split_at(class.len() / 2);
        for (i, &leaf) in left.iter().enumerate() {
            edges.extend((1..=r).map(|d| ((leaf, right[(i + d) % right.len()]), (hanging + d) % (r + 1))));
        }
    }
    edges
}

/// Disjoint perfect matchings, r+1 of them, with no cycle of t edges or fewer. Each gives every vertex's partner.
fn auxiliary(r: usize, t: usize) -> Option<Vec<Vec<u32>>> {
    let q = order(r);
    let edges = Polygon::beyond(t)?.edges(&Field::new(q)?);
    let mut matchings = vec![vec![0; 2 * edges.len() / (q + 1)]; q + 1];
    for (&(u, v), colour) in edges.iter().zip(colour(&edges, q + 1)) {
        matchings[colour][u as usize] = v;
        matchings[colour][v as usize] = u;
    }
    matchings.truncate(r + 1);
    Some(matchings)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn base_graphs_are_properly_coloured_with_r_plus_1_colours() {
        for (r, t) in (3..8).flat_map(|r| (4..10).map(move |t| (r, t))) {
            let base = base(r, t);
            assert_eq!(BigUint::from(base.len()), optimal_length(r, t, base_roots(r, t)));
            let mut seen = HashSet::new();
            for ((u, v), colour) in base {
                assert!(colour <= r);
                assert!([u, v].iter().all(|&end| end == 0 || seen.insert((end, colour))), "r={r} t={t}");
            }
        }
    }
}
