//! Codes of a given length, with as many data cells as can be found.
//!
//! With the length fixed, each check less is a data cell more. So the search removes a check, and then moves cells
//! about, within the limits on degree and girth, until it has won back the ones that the check held.

use fastrand::Rng;

use super::bounds::{dimension_bound, optimal_length};
use super::construct::moore;
use super::error::Error;
use super::graph::Edge;
use super::layers::in_layers;
use super::layout::Layout;

/// The longest code that is searched for.
const MAX_LENGTH: usize = 10_000;

/// The vertices looked at before the search stops: at most about two seconds' work, and less for a short code.
const MAX_EFFORT: u64 = 600_000_000;
const EFFORT_PER_CELL_SQUARED: u64 = 50_000;

/// One cell in this many that cannot be moved is dropped instead, to get out of a dead end.
const DROP: u32 = 100;

impl Layout {
    /// A code of exactly `n` cells, with a slot for each, and as many data cells as a seeded search finds.
    ///
    /// The search stops at the [`dimension_bound`], or after a few seconds. Many lengths have no code that meets
    /// the bound, so compare [`k`](Self::k) with it. `n` is at most 10,000.
    ///
    /// ```
    /// let code = peelfs::code::Layout::of_length(3, 4, 50)?;
    /// assert_eq!(code.k(), peelfs::code::dimension_bound(3, 4, 50)?);
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn of_length(r: usize, t: usize, n: usize) -> Result<Layout, Error> {
        let bound = dimension_bound(r, t, n)?;
        if n <= t {
            return Err(Error::Impossible(format!("a code that tolerates {t} has at least {} cells, not {n}", t + 1)));
        }
        if n > MAX_LENGTH {
            return Err(Error::TooLarge(format!("a length of {n} cells is past the limit of {MAX_LENGTH}")));
        }
        // The search starts from a rate-optimal code if one is near in size, and otherwise from mirrors.
        let near = optimal_length(r, t, r + 1) <= (2 * n).into();
        let optimal = near.then(|| Layout::shortest(r, t).ok()).flatten().filter(|code| code.n() <= 4 * n);
        // Codes that share only vertex 0 keep their girth. Whole ones lose nothing, so only the last is searched.
        let (block, whole) = match optimal {
            Some(code) => {
                (code.edges().to_vec(), n / code.n() - usize::from(n > code.n() && !n.is_multiple_of(code.n())))
            }
            None => (moore::cycle(t + 1), 0),
        };
        let mut edges = side_by_side(&block, whole);
        let rest = n - edges.len();
        if rest > 0 {
            let checks = edges.iter().map(|&(u, v)| u.max(v)).max().unwrap_or(0);
            let fewest = n - bound - checks as usize;
            let found = LengthSearch::new(r, t, &side_by_side(&block, rest.div_ceil(block.len()))).run(rest, fewest);
            edges.extend(found.into_iter().map(|edge| moved(edge, checks)));
        }
        Layout::unfolded(r, t, in_layers(&edges))
    }
}

fn moved((u, v): Edge, by: u32) -> Edge {
    (if u == 0 { 0 } else { u + by }, if v == 0 { 0 } else { v + by })
}

fn side_by_side(block: &[Edge], copies: usize) -> Vec<Edge> {
    let checks = block.iter().map(|&(u, v)| u.max(v)).max().unwrap_or(0);
    (0..copies as u32).flat_map(|copy| block.iter().map(move |&edge| moved(edge, copy * checks))).collect()
}

struct LengthSearch {
    r: usize,
    t: usize,
    rng: Rng,
    neighbours: Vec<Vec<u32>>,
    cells: usize,
    /// The last walk to reach each vertex.
    visited: Vec<u64>,
    queue: Vec<u32>,
    effort: u64,
}

impl LengthSearch {
    fn new(r: usize, t: usize, edges: &[Edge]) -> LengthSearch {
        let vertices = edges.iter().map(|&(u, v)| u.max(v) as usize + 1).max().unwrap_or(0);
        let (neighbours, visited) = (vec![Vec::new(); vertices], vec![0; vertices]);
        let rng = Rng::with_seed(0);
        let mut search = LengthSearch { r, t, rng, neighbours, cells: 0, visited, queue: Vec::new(), effort: 0 };
        edges.iter().for_each(|&edge| search.link(edge));
        search
    }

    /// A graph of `n` edges on as few checks as can be found, down to `fewest`.
    fn run(mut self, n: usize, fewest: usize) -> Vec<Edge> {
        let mut best = Vec::new();
        let most = MAX_EFFORT.min(EFFORT_PER_CELL_SQUARED * (n * n) as u64);
        loop {
            while self.cells < n && self.effort < most {
                self.shuffle();
            }
            if self.cells < n {
                return best;
            }
            let done = self.neighbours.len() - 1 <= fewest;
            // With more cells to spare than a check holds, the next round is sure to do better.
            if done || self.cells <= n + self.r {
                best = self.edges();
                best.truncate(n);
            }
            if done {
                return best;
            }
            self.remove_check();
        }
    }

    fn edges(&self) -> Vec<Edge> {
        let ends = self.neighbours.iter().zip(0..).flat_map(|(around, u)| around.iter().map(move |&v| (u, v)));
        ends.filter(|(u, v)| u < v).collect()
    }

    fn link(&mut self, (u, v): Edge) {
        self.neighbours[u as usize].push(v);
        self.neighbours[v as usize].push(u);
        self.cells += 1;
    }

    fn unlink(&mut self, (u, v): Edge) {
        for (from, to) in [(u, v), (v, u)] {
            let around = &mut self.neighbours[from as usize];
            if let Some(at) = around.iter().position(|&other| other == to) {
                around.swap_remove(at);
            }
        }
        self.cells -= 1;
    }

    /// Removes a check with the fewest cells, and gives its number to the last.
    fn remove_check(&mut self) {
        let last = self.neighbours.len() as u32 - 1;
        let gone = (1..=last).rev().min_by_key(|&v| self.neighbours[v as usize].len()).unwrap_or(last);
        while let Some(&v) = self.neighbours[gone as usize].last() {
            self.unlink((gone, v));
        }
        while let Some(&v) = self.neighbours[last as usize].last() {
            self.unlink((last, v));
            self.link((gone, v));
        }
        self.neighbours.pop();
    }

    fn has_room(&self, v: u32) -> bool {
        v == 0 || self.neighbours[v as usize].len() <= self.r
    }

    /// Adds a cell at a random vertex if it can, and otherwise moves the far end of one of its cells.
    fn shuffle(&mut self) {
        let u = self.rng.u32(..self.neighbours.len() as u32);
        if self.has_room(u) && self.attach(u, u) {
            return;
        }
        let around = &self.neighbours[u as usize];
        let Some(&v) = around.get(self.rng.u32(..around.len().max(1) as u32) as usize) else { return };
        self.unlink((u, v));
        if self.attach(u, v) {
            self.attach(v, v);
        } else if self.rng.u32(..DROP) != 0 {
            self.link((u, v));
        }
    }

    /// Joins `u` to a random vertex other than `not`, if one has room and is far enough.
    fn attach(&mut self, u: u32, not: u32) -> bool {
        self.effort += self.neighbours.len() as u64;
        let walk = self.effort;
        self.queue.clear();
        self.queue.push(u);
        self.visited[u as usize] = walk;
        let mut next = 0;
        for _ in 1..self.t {
            for at in std::mem::replace(&mut next, self.queue.len())..next {
                for &v in &self.neighbours[self.queue[at] as usize] {
                    self.effort += 1;
                    if std::mem::replace(&mut self.visited[v as usize], walk) != walk {
                        self.queue.push(v);
                    }
                }
            }
        }
        let count = self.neighbours.len() as u32;
        let start = self.rng.u32(..count);
        let far =
            (start..count).chain(0..start).find(|&v| self.visited[v as usize] != walk && v != not && self.has_room(v));
        far.inspect(|&v| self.link((u, v))).is_some()
    }
}
