//! How much data fits on disks of different sizes.
//!
//! A stripe puts each slot on its own disk. The m largest disks can at best take the m largest slots of every stripe, so
//! the other disks must hold the other slots. That is one limit for each m, and any stripes that keep all the limits
//! can be placed, in any order, by always giving the largest slots to the disks with the most room.

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use super::layout::Layout;

/// The widest stripes come first unless another order holds more by at least one part in this many.
const MIN_GAIN: u128 = 100;

/// What a stripe takes of the disks.
#[derive(Clone)]
pub struct Footprint {
    /// For each m below its width, the cells outside its m largest slots.
    outside: Vec<u128>,
    k: u128,
}

impl Footprint {
    /// For a stripe whose slots hold these numbers of cells, `k` of them data.
    pub fn new(mut slots: Vec<usize>, k: usize) -> Footprint {
        slots.sort_unstable();
        Footprint { outside: tails(slots.into_iter().map(|cells| cells as u128)), k: k as u128 }
    }

    pub fn of(layout: &Layout) -> Footprint {
        Footprint::new((0..layout.width()).map(|slot| layout.cells_in_slot(slot).len()).collect(), layout.k())
    }

    /// The data bytes that fit on disks with these free bytes, in stripes of this kind alone.
    pub fn usable_bytes(&self, free: &[u64]) -> u64 {
        Leftovers::of(free).most(self)
    }
}

/// For each m, the sum of all but the last m of `ascending`.
fn tails(ascending: impl Iterator<Item = u128>) -> Vec<u128> {
    let add = |sum: &mut u128, next| {
        *sum += next;
        Some(*sum)
    };
    let mut sums: Vec<_> = ascending.scan(0, add).collect();
    sums.reverse();
    sums
}

/// For each m, the bytes that are left on all but the m largest disks.
#[derive(Clone)]
struct Leftovers(Vec<u128>);

impl Leftovers {
    fn of(free: &[u64]) -> Leftovers {
        let mut free = free.to_vec();
        free.sort_unstable();
        Leftovers(tails(free.into_iter().map(u128::from)))
    }

    fn at(&self, m: usize) -> u128 {
        self.0.get(m).copied().unwrap_or(0)
    }

    fn most(&self, stripe: &Footprint) -> u64 {
        let each = stripe.outside.iter().enumerate().map(|(m, cells)| self.at(m) * stripe.k / cells);
        each.min().unwrap_or(0).try_into().unwrap_or(u64::MAX)
    }

    fn take(&mut self, stripe: &Footprint, data: u64) {
        for (left, cells) in self.0.iter_mut().zip(&stripe.outside) {
            *left = left.saturating_sub((u128::from(data) * cells).div_ceil(stripe.k));
        }
    }
}

/// The data bytes that fit on disks with these free bytes, in stripes of `layout` alone.
pub fn usable_bytes(layout: &Layout, free: &[u64]) -> u64 {
    Footprint::of(layout).usable_bytes(free)
}

pub fn total(amounts: &[u64]) -> u64 {
    amounts.iter().fold(0, |sum, amount| sum.saturating_add(*amount))
}

/// Shares the room of some disks among layouts of one tolerance.
///
/// Up to t = 2 a stripe of any width has t slots of parity, so it is best to use each width, the widest first, for as
/// long as it fits. From t = 3 a narrow stripe may make more of a small disk, and the best mix is a linear program.
#[derive(Clone)]
pub struct Mixer {
    /// The widest first.
    stripes: Vec<Footprint>,
    is_widest_first: bool,
}

impl Mixer {
    /// `layouts` come widest first. Narrow ones go first only if that pays on drives of these whole `sizes`, since the
    /// room that other files take on a drive may yet come free.
    pub fn new<'a>(layouts: impl IntoIterator<Item = &'a Layout>, sizes: &[u64]) -> Mixer {
        let (stripes, tolerances): (_, Vec<_>) = layouts.into_iter().map(|one| (Footprint::of(one), one.t())).unzip();
        let mixer = Mixer { stripes, is_widest_first: tolerances.len() == 1 || tolerances.iter().all(|t| *t <= 2) };
        let is_widest_first = mixer.mix(sizes) == mixer.widest_first(Leftovers::of(sizes));
        Mixer { is_widest_first, ..mixer }
    }

    /// The data bytes of each layout that fill disks with these free bytes.
    pub fn mix(&self, free: &[u64]) -> Vec<u64> {
        self.mix_beside(free, &[])
    }

    /// The data bytes of each layout that fill disks of these `sizes`, beside stripes that have the data bytes in `held`
    /// and whose shards may be moved to any disks.
    pub fn mix_beside(&self, sizes: &[u64], held: &[u64]) -> Vec<u64> {
        let mut limits = Leftovers::of(sizes);
        self.stripes.iter().zip(held).for_each(|(stripe, data)| limits.take(stripe, *data));
        let plain = self.widest_first(limits.clone());
        let is_better =
            |best: &Vec<u64>| u128::from(total(best)) * MIN_GAIN > u128::from(total(&plain)) * (MIN_GAIN + 1);
        let best = if self.is_widest_first { None } else { self.best(&limits).filter(is_better) };
        best.unwrap_or(plain)
    }

    fn widest_first(&self, mut limits: Leftovers) -> Vec<u64> {
        let fill = |stripe| {
            let data = limits.most(stripe);
            limits.take(stripe, data);
            data
        };
        self.stripes.iter().map(fill).collect()
    }

    fn best(&self, limits: &Leftovers) -> Option<Vec<u64>> {
        // The solver's errors are absolute, so the unit is what the best single layout holds.
        let unit = self.stripes.iter().map(|stripe| limits.most(stripe)).max().filter(|most| *most > 0)? as f64;
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let amounts: Vec<_> = self.stripes.iter().map(|_| problem.add_var(1.0, (0.0, 1.0))).collect();
        for m in 0..self.stripes[0].outside.len() {
            let load =
                |(amount, stripe): (&_, &Footprint)| Some((*amount, *stripe.outside.get(m)? as f64 / stripe.k as f64));
            let loads: Vec<_> = amounts.iter().zip(&self.stripes).filter_map(load).collect();
            problem.add_constraint(loads, ComparisonOp::Le, limits.at(m) as f64 / unit);
        }
        let (solution, mut left) = (problem.solve().ok()?.into_solution().ok()?, limits.clone());
        // The limits are checked again in whole numbers, so no rounding promises room that is not there.
        let settle = |(amount, stripe): (&_, &Footprint)| {
            let data = ((solution.var_value(*amount) * unit) as u64).min(left.most(stripe));
            left.take(stripe, data);
            data
        };
        Some(amounts.iter().zip(&self.stripes).map(settle).collect())
    }
}
