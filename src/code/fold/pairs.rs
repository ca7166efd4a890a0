//! Layouts for t=2 from perfect one-factorisations, as in the B-Code.
//!
//! The edges of a complete graph on an odd number q of vertices split into q matchings, each of which misses one
//! vertex. The split is perfect if any two matchings form one path. Formulas give such a split when q is a prime, or
//! one less than twice a prime.

use crate::code::construct::moore::complete;
use crate::code::error::Error;
use crate::code::layout::Layout;

/// A rate-optimal layout on r+2 equal slots if a formula gives one, and otherwise on a few more, unequal, slots.
pub fn layout(r: usize) -> Result<Layout, Error> {
    let order = (r + 2..).find(|&q| q % 2 == 1 && (is_prime(q) || is_prime(q.div_ceil(2)))).unwrap_or(r + 2);
    let slot = |(u, v): (u32, u32)| matching(order as u32, u, v);
    let mut edges = complete(r + 2);
    if order == r + 3 {
        // The matching that misses vertex 0 is all data. Without it, every other check is one cell narrower.
        edges = complete(order);
        let at_zero: Vec<u32> = (1..order as u32).map(|v| slot((0, v))).collect();
        edges.retain(|&edge| at_zero.contains(&slot(edge)));
    }
    let slots: Vec<u32> = edges.iter().map(|&edge| slot(edge)).collect();
    Layout::folded(r, 2, edges, &slots)
}

/// The matching that holds the edge from `u` to `v` in the complete graph on `order` vertices.
fn matching(order: u32, u: u32, v: u32) -> u32 {
    if is_prime(order as usize) {
        return (u + v) % order;
    }
    // The factorisation of the complete graph on 2p vertices, less its last vertex.
    let modulus = order + 1;
    let (odd, even) = if u % 2 == 1 { (u, v) } else { (v, u) };
    if u % 2 == v % 2 {
        (u + v) % modulus
    } else if u.abs_diff(v) == modulus / 2 {
        2 * u % modulus
    } else {
        (modulus + odd - even) % modulus
    }
}

fn is_prime(n: usize) -> bool {
    n > 1 && (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor))
}
