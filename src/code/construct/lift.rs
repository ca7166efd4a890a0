//! A seeded search for short rate-optimal codes where no geometry gives one.
//!
//! The paper's shape, with the fewest roots, is lifted over a cyclic group. Its leaves are wired an orbit at a time,
//! at random, keeping only wires that close no short cycle. A wire may displace another, so the search cannot get
//! stuck. A cycle through vertex 0 is always long enough, so that vertex is left out.

use fastrand::Rng;

use super::skeleton::{Skeleton, copy_of, fewest_roots};
use crate::code::graph::Edge;

/// The vertices visited before an order of the group is given up: at most about a fifth of a second, and less for a
/// small base graph.
const MAX_EFFORT: u64 = 25_000_000;
const EFFORT_PER_END: u64 = 200_000;

/// The shortest code found with at most `most` copies of the base graph, by bisection on a logarithmic scale.
pub fn search(r: usize, t: usize, most: u32) -> Option<Vec<Edge>> {
    // No code has fewer than r+1 roots.
    let mut failed = (r / fewest_roots(r, t)) as u32;
    let mut best = (most > failed).then(|| Lift::new(r, t, most).wire())??;
    while best.order > failed + 1 + failed / 16 {
        let order = ((u64::from(failed) * u64::from(best.order)).isqrt() as u32).max(failed + 1);
        match Lift::new(r, t, order).wire() {
            Some(lift) => best = lift,
            None => failed = order,
        }
    }
    Some(best.edges())
}

/// One end of an edge of the base graph. The two ends of edge e are 2e and 2e+1.
type End = u32;

struct Lift {
    t: usize,
    order: u32,
    /// The base vertex at each end.
    vertex: Vec<u32>,
    /// The end that each end is joined to, and how many copies further on it arrives.
    joined: Vec<Option<(End, u32)>>,
    /// The ends at each base vertex.
    ends: Vec<Vec<End>>,
    /// The ends from this one on belong to the wiring.
    first_wire: End,
    /// The last walk to reach each vertex of the lift.
    visited: Vec<u32>,
    walks: u32,
    effort: u64,
}

impl Lift {
    fn new(r: usize, t: usize, order: u32) -> Lift {
        let Skeleton { tree, wiring, vertices } = Skeleton::new(r, t, fewest_roots(r, t));
        let vertex: Vec<u32> = tree.iter().chain(&wiring).flat_map(|&(u, v)| [u, v]).collect();
        let first_wire = 2 * tree.len() as End;
        let joined = (0..vertex.len() as End).map(|end| (end < first_wire).then_some((end ^ 1, 0))).collect();
        let mut ends = vec![Vec::new(); vertices];
        for end in (0..vertex.len()).filter(|&end| vertex[end ^ 1] != 0) {
            ends[vertex[end] as usize].push(end as End);
        }
        let visited = vec![0; vertices * order as usize];
        Lift { t, order, vertex, joined, ends, first_wire, visited, walks: 0, effort: 0 }
    }

    fn wire(mut self) -> Option<Lift> {
        let mut rng = Rng::with_seed(u64::from(self.order));
        let wires = self.first_wire..self.vertex.len() as End;
        let most = MAX_EFFORT.min(EFFORT_PER_END * wires.len() as u64);
        let mut loose: Vec<End> = wires.clone().collect();
        while !loose.is_empty() {
            if self.effort > most {
                return None;
            }
            self.effort += 4;
            let (i, j) = (rng.u32(..loose.len() as u32) as usize, rng.u32(..loose.len() as u32) as usize);
            let (a, displace) = (loose[i], rng.bool());
            let b = if displace { rng.u32(wires.clone()) } else { loose[j] };
            let old = self.joined[b as usize];
            // For odd t a wire runs from a leaf to a last check, and those have the even and the odd ends.
            if a == b || (self.t % 2 == 1 && a % 2 == b % 2) || displace == old.is_none() {
                continue;
            }
            if let Some((other, _)) = old {
                self.joined[other as usize] = None;
            }
            self.join(a, b, rng.u32(..self.order));
            match (self.has_short_cycle_at(a), old) {
                (false, Some((other, _))) => loose[i] = other,
                (false, None) => [i.max(j), i.min(j)].into_iter().for_each(|at| _ = loose.swap_remove(at)),
                (true, _) => {
                    (self.joined[a as usize], self.joined[b as usize]) = (None, None);
                    if let Some((other, shift)) = old {
                        self.join(b, other, shift);
                    }
                }
            }
        }
        Some(self)
    }

    fn join(&mut self, a: End, b: End, shift: u32) {
        self.joined[a as usize] = Some((b, shift));
        self.joined[b as usize] = Some((a, (self.order - shift) % self.order));
    }

    /// Whether two walks of at most t/2 steps from this end's vertex meet. For odd t all cycles are even.
    fn has_short_cycle_at(&mut self, end: End) -> bool {
        self.walks += 1;
        self.walk(self.vertex[end as usize], 0, End::MAX, self.t / 2)
    }

    fn walk(&mut self, vertex: u32, copy: u32, arrived_by: End, steps: usize) -> bool {
        self.effort += 1;
        if std::mem::replace(&mut self.visited[(vertex * self.order + copy) as usize], self.walks) == self.walks {
            return true;
        }
        steps > 0
            && (0..self.ends[vertex as usize].len()).any(|nth| {
                let end = self.ends[vertex as usize][nth];
                self.joined[end as usize].filter(|_| end != arrived_by).is_some_and(|(far, shift)| {
                    self.walk(self.vertex[far as usize], (copy + shift) % self.order, far, steps - 1)
                })
            })
    }

    fn edges(&self) -> Vec<Edge> {
        let copy = |end: End, copy: u32| copy_of(self.vertex[end as usize], copy % self.order, self.order);
        let orbits = self.joined.iter().zip(0..).filter_map(|(joined, a)| Some((a, joined.filter(|far| far.0 > a)?)));
        orbits.flat_map(|(a, (b, shift))| (0..self.order).map(move |i| (copy(a, i), copy(b, i + shift)))).collect()
    }
}
