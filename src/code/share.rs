//! Picks one way to repair each group of lost cells, so that the groups share their helpers.
//!
//! A helper is paid for once however many steps use it. With two ways a group that is a weighted MAX-2-SAT, so this
//! anneals, from a fixed seed.

/// The surviving cells that one way of repairing a group reads, each with its price.
pub(super) type PricedReads = Vec<(u32, u32)>;

const SWEEPS_PER_GROUP: usize = 12;
const MAX_SWEEPS: usize = 400;

struct ReadCosts {
    users: Vec<u32>,
    total: u64,
}

impl ReadCosts {
    fn add(&mut self, reads: &PricedReads) {
        for &(cell, price) in reads {
            self.total += if self.users[cell as usize] == 0 { u64::from(price) } else { 0 };
            self.users[cell as usize] += 1;
        }
    }

    fn remove(&mut self, reads: &PricedReads) {
        for &(cell, price) in reads {
            self.users[cell as usize] -= 1;
            self.total -= if self.users[cell as usize] == 0 { u64::from(price) } else { 0 };
        }
    }

    /// What these reads would add, with their number to break ties.
    fn quote(&self, reads: &PricedReads) -> (u64, usize) {
        let new = reads.iter().filter(|&&(cell, _)| self.users[cell as usize] == 0);
        (new.map(|&(_, price)| u64::from(price)).sum(), reads.len())
    }
}

/// The index of the way chosen for each group, in a code of `cells` cells.
pub(super) fn cheapest(cells: usize, groups: &[Vec<PricedReads>]) -> Vec<usize> {
    let mut bill = ReadCosts { users: vec![0; cells], total: 0 };
    let mut chosen = Vec::with_capacity(groups.len());
    for ways in groups {
        let way = (0..ways.len()).min_by_key(|&way| bill.quote(&ways[way])).unwrap_or(0);
        bill.add(&ways[way]);
        chosen.push(way);
    }
    if groups.len() < 2 || bill.total == 0 {
        return chosen;
    }

    let mut rng = fastrand::Rng::with_seed(0);
    let mut best = (bill.total, chosen.clone());
    let sweeps = (SWEEPS_PER_GROUP * groups.len()).min(MAX_SWEEPS);
    for sweep in 0..sweeps {
        // The chance of accepting one more read falls from 0.4 to nothing.
        let heat = 0.4 * (sweeps - 1 - sweep) as f32 / sweeps as f32;
        for (group, ways) in groups.iter().enumerate().filter(|(_, ways)| ways.len() > 1) {
            let before = bill.total;
            bill.remove(&ways[chosen[group]]);
            let way = rng.u32(..ways.len() as u32) as usize;
            let extra = (bill.total + bill.quote(&ways[way]).0).saturating_sub(before);
            if (0..extra).all(|_| rng.f32() < heat) {
                chosen[group] = way;
            }
            bill.add(&ways[chosen[group]]);
            if bill.total < best.0 {
                best.0 = bill.total;
                best.1.clone_from(&chosen);
            }
        }
    }
    best.1
}
