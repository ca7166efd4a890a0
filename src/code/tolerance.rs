//! Which losses a layout survives: exactly those whose cells form a forest.

use std::ops::ControlFlow;

use super::error::Error;
use super::forest::Forest;
use super::layout::Layout;

/// The most cells that `verify` will add to its forest, over all sets of slots: a few seconds' work.
const MAX_PROOF: f64 = 3e8;

/// The most sets of slots that `survival` tries.
const MAX_TRIALS: usize = 60_000;

/// The share of some kind of loss that a layout survives.
#[derive(Clone, Copy)]
pub(crate) struct Survival {
    pub share: f64,
    /// Whether it is an estimate from a seeded sample, there being too many losses to try them all.
    pub sampled: bool,
}

impl Layout {
    /// Proves that every loss of `t` slots is survived.
    ///
    /// With one cell a slot this measures the [girth](Self::girth). Otherwise it tries every set of `t` slots, and refuses with
    /// [`Error::TooLarge`] if that would take more than a few seconds.
    pub fn verify(&self) -> Result<(), Error> {
        if self.width() == self.n() {
            return match self.graph.shortest_cycle(self.t()) {
                Some(cycle) => Err(Error::Fragile(cycle.iter().map(|&c| self.slots()[c as usize] as usize).collect())),
                None => Ok(()),
            };
        }
        let largest = (0..self.width()).map(|slot| self.cells_in_slot(slot).len()).max().unwrap_or(0);
        // The walk visits every prefix of a set, and there are as many of those as sets among one more slot.
        if choose(self.width() + 1, self.t()) * largest as f64 > MAX_PROOF {
            let (t, width) = (self.t(), self.width());
            return Err(Error::TooLarge(format!(
                "there are too many ways to lose {t} of {width} slots to try them all"
            )));
        }
        let mut forest = Forest::new(self.graph.vertices());
        match self.find_fatal(&mut Vec::new(), &mut forest) {
            ControlFlow::Break(slots) => Err(Error::Fragile(slots)),
            ControlFlow::Continue(()) => Ok(()),
        }
    }

    /// Extends `lost`, whose cells are in `forest`, to every set of `t` slots until one holds a cycle.
    fn find_fatal(&self, lost: &mut Vec<usize>, forest: &mut Forest) -> ControlFlow<Vec<usize>> {
        if lost.len() == self.t() {
            return ControlFlow::Continue(());
        }
        let before = forest.len();
        for slot in lost.last().map_or(0, |last| last + 1)..=self.width() - (self.t() - lost.len()) {
            lost.push(slot);
            if !self.lose(slot, forest) {
                return ControlFlow::Break(lost.clone());
            }
            self.find_fatal(lost, forest)?;
            lost.pop();
            forest.truncate(before);
        }
        ControlFlow::Continue(())
    }

    /// Adds a slot's cells to the forest, and returns false if one closes a cycle.
    fn lose(&self, slot: usize, forest: &mut Forest) -> bool {
        self.cells_in_slot(slot).iter().all(|&cell| forest.add(self.edges()[cell as usize]))
    }

    /// The number of cells in a shortest cycle: the fewest cells whose loss destroys data.
    ///
    /// This can take time quadratic in `n`: minutes for the largest generalised polygons.
    pub fn girth(&self) -> usize {
        self.graph.shortest_cycle(self.n()).map_or(self.n(), |cycle| cycle.len())
    }

    /// Whether every cell survives the loss of these slots.
    ///
    /// # Panics
    /// If one of the slots does not exist.
    pub fn survives(&self, lost_slots: &[usize]) -> bool {
        let mut slots = lost_slots.to_vec();
        slots.sort_unstable();
        slots.dedup();
        let mut forest = Forest::new(self.graph.vertices());
        slots.into_iter().all(|slot| self.lose(slot, &mut forest))
    }

    /// How many of the ways to lose t+1 slots destroy no data.
    pub(crate) fn survival(&self) -> Survival {
        let (width, size) = (self.width(), self.t() + 1);
        // A forest has no more cells than the layout has parity cells.
        let mut sizes: Vec<usize> = (0..width).map(|slot| self.cells_in_slot(slot).len()).collect();
        sizes.sort_unstable();
        if sizes[..size].iter().sum::<usize>() > self.n() - self.k() {
            return Survival { share: 0.0, sampled: false };
        }
        let mut forest = Forest::new(self.graph.vertices());
        let ways = choose(width, size);
        if ways <= MAX_TRIALS as f64 {
            return Survival { share: self.count_survived(0, size, &mut forest) as f64 / ways.round(), sampled: false };
        }
        let mut rng = fastrand::Rng::with_seed(0);
        let mut slots: Vec<usize> = (0..width).collect();
        let trial = |_: &usize| {
            forest.truncate(0);
            (0..size).all(|drawn| {
                slots.swap(drawn, rng.u32(drawn as u32..width as u32) as usize);
                self.lose(slots[drawn], &mut forest)
            })
        };
        Survival { share: (0..MAX_TRIALS).filter(trial).count() as f64 / MAX_TRIALS as f64, sampled: true }
    }

    /// The number of ways to add `more` slots, from `first` on, to the forest.
    fn count_survived(&self, first: usize, more: usize, forest: &mut Forest) -> usize {
        if more == 0 {
            return 1;
        }
        let before = forest.len();
        let mut survived = 0;
        for slot in first..=self.width() - more {
            if self.lose(slot, forest) {
                survived += self.count_survived(slot + 1, more - 1, forest);
            }
            forest.truncate(before);
        }
        survived
    }
}

/// The binomial coefficient, roughly when it is large.
fn choose(n: usize, k: usize) -> f64 {
    (0..k).fold(1.0, |ways, i| ways * n.saturating_sub(i) as f64 / (i + 1) as f64)
}
