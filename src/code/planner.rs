//! Plans a repair: which check recovers each lost cell, and in what order.
//!
//! The lost cells fall into connected groups. A group that is a tree has one check more than it has cells, so the
//! only choice is which check to leave out: peeling runs from the leaves towards it. A group that holds a cycle or a
//! wide vertex 0 has no choice, and what peeling leaves of it is recovered across cuts where that is possible.

use super::graph::Graph;
use super::layout::{Layout, Step};
use super::share::{self, PricedReads};

/// The most ways to peel one group that are compared.
const MAX_WAYS: usize = 16;

/// How to recover some lost cells.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// The XORs, in the order to do them.
    pub steps: Vec<Step>,
    /// The surviving cells to read, ascending.
    pub reads: Vec<u32>,
    /// The wanted cells that lie on a cycle of lost cells, ascending.
    pub unrecoverable: Vec<u32>,
    /// The longest chain of steps that each need the one before.
    pub depth: usize,
}

impl Layout {
    /// Plans how to get the `wanted` cells when the `lost` ones cannot be read.
    ///
    /// A step peels, from at most `r` helpers, wherever peeling can; otherwise it XORs across a cut. Only the steps
    /// that `wanted` needs are included, and a wanted cell that survives is simply among the reads.
    ///
    /// `cost` is the price of reading a surviving cell: 0 if it is in memory, 1 as a rule, and more on a slow disk.
    /// Checks are chosen to keep the total low, so lost cells share helpers. A cell dearer than `r` is computed by a
    /// step of its own, as if it were lost, when that is cheaper than reading it. The same arguments give the same
    /// plan.
    ///
    /// ```
    /// let layout = peelfs::code::Layout::for_disks(6, None, None)?;
    /// let disk = layout.cells_in_slot(0);
    /// let plan = layout.plan(disk, disk, &|_| 1);
    /// // Three steps of four helpers each, but only nine reads.
    /// assert_eq!((plan.steps.len(), plan.reads.len()), (3, 9));
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    ///
    /// # Panics
    /// If one of the cells does not exist.
    pub fn plan(&self, lost: &[u32], wanted: &[u32], cost: &dyn Fn(u32) -> u32) -> Plan {
        let direct = Planner::new(self, lost, wanted, cost).plan();
        let dearest = direct.reads.iter().map(|&cell| cost(cell)).max().unwrap_or(0);
        if dearest as usize <= self.r() {
            return direct;
        }
        let mut shunned = vec![false; self.n()];
        lost.iter().for_each(|&cell| shunned[cell as usize] = true);
        let shunned: Vec<u32> = (0..self.n() as u32).filter(|&c| shunned[c as usize] || cost(c) >= dearest).collect();
        let detour = Planner::new(self, &shunned, wanted, cost).plan();
        let price = |plan: &Plan| plan.reads.iter().map(|&cell| u64::from(cost(cell))).sum::<u64>();
        let local = detour.steps.iter().all(|step| step.helpers.len() <= self.r());
        if local && detour.unrecoverable == direct.unrecoverable && price(&detour) < price(&direct) {
            detour
        } else {
            direct
        }
    }

    /// The number of cells read to rebuild a slot when all the others survive.
    pub(crate) fn reads_to_rebuild(&self, slot: usize) -> usize {
        let lost = self.cells_in_slot(slot);
        self.plan(lost, lost, &|_| 1).reads.len()
    }

    /// The bytes read for each byte rebuilt when one disk is lost, on average over the slots.
    pub(crate) fn reads_per_rebuilt_byte(&self) -> f64 {
        (0..self.width()).map(|slot| self.reads_to_rebuild(slot)).sum::<usize>() as f64 / self.n() as f64
    }
}

/// A lost cell and the check that recovers it.
type Peel = (u32, u32);

struct Planner<'a> {
    graph: &'a Graph,
    r: usize,
    cost: &'a dyn Fn(u32) -> u32,
    wanted: &'a [u32],
    is_wanted: Vec<bool>,
    is_lost: Vec<bool>,
    /// Scratch, by vertex, and all zero between uses.
    marks: Vec<u32>,
}

impl<'a> Planner<'a> {
    fn new(layout: &'a Layout, lost: &[u32], wanted: &'a [u32], cost: &'a dyn Fn(u32) -> u32) -> Planner<'a> {
        let set = |cells: &[u32]| {
            let mut set = vec![false; layout.n()];
            cells.iter().for_each(|&cell| set[cell as usize] = true);
            set
        };
        let (graph, marks) = (&layout.graph, vec![0; layout.graph.vertices()]);
        Planner { graph, r: layout.r(), cost, wanted, is_wanted: set(wanted), is_lost: set(lost), marks }
    }

    fn plan(mut self) -> Plan {
        let mut ways = Vec::new();
        let mut grouped = vec![false; self.graph.vertices()];
        for &cell in self.wanted {
            let (start, _) = self.graph.edges()[cell as usize];
            if self.is_lost[cell as usize] && !grouped[start as usize] {
                let group = self.reach(start, None).unwrap_or_default();
                group.iter().for_each(|&vertex| grouped[vertex as usize] = true);
                ways.push(self.ways_to_peel(&group));
            }
        }
        let reads: Vec<Vec<PricedReads>> =
            ways.iter().map(|ways| ways.iter().map(|way| self.reads(way)).collect()).collect();
        let chosen = share::cheapest(self.is_lost.len(), &reads);
        let peels = ways.iter().zip(chosen).flat_map(|(ways, way)| &ways[way]);
        let mut steps: Vec<Step> = peels.map(|&(cell, vertex)| Step::at(self.graph, vertex, cell)).collect();

        // The length of the chain that ends in each recovered cell.
        let mut depths = vec![0u32; self.is_lost.len()];
        let record = |step: &Step, depths: &mut [u32]| {
            depths[step.cell as usize] = 1 + step.helpers.iter().map(|&h| depths[h as usize]).max().unwrap_or(0);
        };
        steps.iter().for_each(|step| record(step, &mut depths));
        let mut unrecoverable = Vec::new();
        for &cell in self.wanted {
            if self.is_lost[cell as usize] && depths[cell as usize] == 0 {
                match self.peel_late(cell, &depths).or_else(|| self.cut(cell)) {
                    Some(step) => {
                        record(&step, &mut depths);
                        steps.push(step);
                    }
                    None => unrecoverable.push(cell),
                }
            }
        }

        let used = steps.iter().flat_map(|step| &step.helpers).chain(self.wanted);
        let mut reads: Vec<u32> = used.copied().filter(|&cell| !self.is_lost[cell as usize]).collect();
        for cells in [&mut reads, &mut unrecoverable] {
            cells.sort_unstable();
            cells.dedup();
        }
        let depth = steps.iter().map(|step| depths[step.cell as usize] as usize).max().unwrap_or(0);
        Plan { steps, reads, unrecoverable, depth }
    }

    fn lost_at(&self, vertex: u32) -> impl Iterator<Item = u32> {
        self.graph.at(vertex).iter().copied().filter(|&cell| self.is_lost[cell as usize])
    }

    /// Vertex 0 is as good a check as any when it is no wider than the others.
    fn is_local(&self, vertex: u32) -> bool {
        self.graph.at(vertex).len() <= self.r + 1
    }

    /// The vertices joined to `start` by lost cells other than `without`, or `None` if they include its far end.
    fn reach(&mut self, start: u32, without: Option<u32>) -> Option<Vec<u32>> {
        let far = without.map(|cell| self.graph.across(cell, start) as usize);
        let mut found = vec![start];
        self.marks[start as usize] = 1;
        let mut next = 0;
        while next < found.len() && far.is_none_or(|far| self.marks[far] == 0) {
            for &cell in self.graph.at(found[next]) {
                let v = self.graph.across(cell, found[next]);
                if self.is_lost[cell as usize] && Some(cell) != without && self.marks[v as usize] == 0 {
                    self.marks[v as usize] = 1;
                    found.push(v);
                }
            }
            next += 1;
        }
        let on_cycle = far.is_some_and(|far| self.marks[far] != 0);
        found.iter().for_each(|&vertex| self.marks[vertex as usize] = 0);
        (!on_cycle).then_some(found)
    }

    fn ways_to_peel(&mut self, group: &[u32]) -> Vec<Vec<Peel>> {
        let cells = group.iter().map(|&vertex| self.lost_at(vertex).count()).sum::<usize>() / 2;
        if cells >= group.len() || !group.iter().all(|&vertex| self.is_local(vertex)) {
            return vec![self.peel(group, None)];
        }
        // Moving the unused check along an unwanted cell changes nothing.
        let ends = group.iter().copied().filter(|&v| self.lost_at(v).any(|cell| self.is_wanted[cell as usize]));
        let ends: Vec<u32> = ends.collect();
        ends.iter().step_by(ends.len().div_ceil(MAX_WAYS)).map(|&unused| self.peel(group, Some(unused))).collect()
    }

    /// Peels a group as far as it goes without the check `unused`, and keeps what the wanted cells need.
    fn peel(&mut self, group: &[u32], unused: Option<u32>) -> Vec<Peel> {
        // The marks count the cells still lost at each vertex.
        for &vertex in group {
            self.marks[vertex as usize] = self.lost_at(vertex).count() as u32;
        }
        let mut peels = Vec::new();
        for &leaf in group {
            let mut vertex = leaf;
            while self.marks[vertex as usize] == 1 && Some(vertex) != unused && self.is_local(vertex) {
                let still_lost = |&cell: &u32| self.marks[self.graph.across(cell, vertex) as usize] > 0;
                let Some(cell) = self.lost_at(vertex).find(still_lost) else { break };
                peels.push((cell, vertex));
                self.marks[vertex as usize] = 0;
                vertex = self.graph.across(cell, vertex);
                self.marks[vertex as usize] -= 1;
            }
        }
        group.iter().for_each(|&vertex| self.marks[vertex as usize] = 0);

        // Now they flag the checks in use, which need every cell that was peeled towards them.
        peels.reverse();
        peels.retain(|&(cell, vertex)| {
            let needed = self.is_wanted[cell as usize] || self.marks[self.graph.across(cell, vertex) as usize] != 0;
            self.marks[vertex as usize] = u32::from(needed);
            needed
        });
        peels.reverse();
        group.iter().for_each(|&vertex| self.marks[vertex as usize] = 0);
        peels
    }

    /// A wanted cell is read in any case, so it costs nothing as a helper.
    fn price(&self, cell: u32) -> u32 {
        if self.is_wanted[cell as usize] { 0 } else { (self.cost)(cell) }
    }

    fn reads(&self, peels: &[Peel]) -> PricedReads {
        let around = peels.iter().flat_map(|&(_, vertex)| self.graph.at(vertex));
        let mut reads: PricedReads =
            around.filter(|&&c| !self.is_lost[c as usize]).map(|&c| (c, self.price(c))).collect();
        reads.sort_unstable();
        reads.dedup();
        reads
    }

    /// Peels a cell whose way was cleared by a cut.
    fn peel_late(&self, cell: u32, depths: &[u32]) -> Option<Step> {
        let ready = |&v: &u32| self.is_local(v) && self.lost_at(v).all(|c| c == cell || depths[c as usize] > 0);
        let ends: [u32; 2] = self.graph.edges()[cell as usize].into();
        ends.into_iter().find(ready).map(|vertex| Step::at(self.graph, vertex, cell))
    }

    /// Sums the checks on one side of a lost cell that is on no cycle of lost cells. Every cell within the side
    /// cancels, which leaves this one and the surviving cells that leave the side.
    fn cut(&mut self, cell: u32) -> Option<Step> {
        let (u, v) = self.graph.edges()[cell as usize];
        let sides = [self.reach(u, Some(cell))?, self.reach(v, Some(cell))?];
        let cuts = sides.map(|mut side| {
            side.sort_unstable();
            let mut helpers = Vec::new();
            for &vertex in &side {
                let leaves = |&&c: &&u32| c != cell && side.binary_search(&self.graph.across(c, vertex)).is_err();
                helpers.extend(self.graph.at(vertex).iter().filter(leaves));
            }
            helpers.sort_unstable();
            helpers
        });
        let price =
            |helpers: &Vec<u32>| (helpers.iter().map(|&c| u64::from(self.price(c))).sum::<u64>(), helpers.len());
        cuts.into_iter().min_by_key(price).map(|helpers| Step { cell, helpers })
    }
}
