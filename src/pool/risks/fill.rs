//! Noticing a pool that is nearly full, or full.

use std::sync::Arc;

use parking_lot::Mutex;

use super::finding::{Finding, RiskKind};
use crate::store::{Activity, Capacity, Epoch, Store, Transactions};
use crate::text::size;

/// The percentages of `df` from which a pool is nearly full, and below which it ceases to be.
const NEARLY_FULL: u64 = 90;
const ROOMY_AGAIN: u64 = 88;
/// A small pool has little room long before it is full. So until it refuses a change, it also has to reach this.
const FULL: u64 = 99;

pub struct FillWatch {
    epoch: Arc<Epoch>,
    activity: Arc<Activity>,
    transactions: Arc<Transactions>,
    fill: Mutex<Fill>,
}

#[derive(Clone, Copy, Default)]
struct Fill {
    percent: u64,
    free: u64,
    is_nearly_full: bool,
    is_full: bool,
    /// The changes that had been refused for want of room at the last look.
    refusals: u64,
}

impl Fill {
    fn after(self, (used, free): (u64, u64), has_little_room: bool, refusals: u64) -> Fill {
        let percent = (u128::from(used) * 100).checked_div(u128::from(used) + u128::from(free)).unwrap_or(100) as u64;
        let is_nearly_full = percent >= if self.is_nearly_full { ROOMY_AGAIN } else { NEARLY_FULL };
        let is_full = has_little_room && (self.is_full || percent >= FULL || refusals > self.refusals);
        Fill { percent, free, is_nearly_full, is_full, refusals: refusals.max(self.refusals) }
    }
}

impl FillWatch {
    pub fn new(store: &Store) -> FillWatch {
        FillWatch {
            epoch: store.epoch.clone(),
            activity: store.activity.clone(),
            transactions: store.transactions.clone(),
            fill: Mutex::default(),
        }
    }

    /// Returns a finding if the pool has been full since the last look and is no more, as when a copy that ran out of
    /// room has deleted its file.
    pub(super) fn look(&self) -> Option<Finding> {
        let refusals = self.activity.refusals();
        let (Capacity { used, free, .. }, has_little_room) =
            (self.transactions.capacity(), self.transactions.is_full());
        // A pool that lacks disks may have no room for that reason alone.
        let is_writable = self.epoch.is_writable();
        let fill = &mut *self.fill.lock();
        let has_refused = refusals > fill.refusals;
        *fill = match is_writable {
            true => fill.after((used, free), has_little_room, refusals),
            false => Fill { refusals, ..Fill::default() },
        };
        let text = || format!("the pool was full and refused a change, and now has {} free", size(free));
        (has_refused && is_writable && !fill.is_full).then(|| Finding::new(RiskKind::PoolFull, None, text()))
    }

    pub(super) fn findings(&self) -> Vec<Finding> {
        let Fill { percent, free, is_nearly_full, is_full, .. } = *self.fill.lock();
        let finding = |kind, state: String| {
            Finding::new(kind, None, format!("the pool is {state}; delete what you can spare, or give it another disk"))
        };
        let nearly = is_nearly_full
            .then(|| finding(RiskKind::PoolNearlyFull, format!("{percent}% full, with {} free", size(free))));
        nearly.into_iter().chain(is_full.then(|| finding(RiskKind::PoolFull, "full".into()))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_hovers_at_a_mark_does_not_cross_it_again_and_again() {
        let mut fill = Fill::default();
        let steps = [
            (89, false, 0),
            (90, true, 0),
            (89, true, 0),
            (96, true, 1),
            (93, true, 1),
            (88, false, 1),
            (87, false, 1),
        ];
        let states = steps.map(|(used, has_little_room, refusals)| {
            fill = fill.after((used, 100 - used), has_little_room, refusals);
            u8::from(fill.is_nearly_full) + u8::from(fill.is_full)
        });
        assert_eq!(states, [0, 1, 1, 2, 2, 1, 0]);
        assert!(Fill::default().after((0, 0), true, 0).is_full && !Fill::default().after((995, 5), false, 0).is_full);
    }
}
