//! Taking snapshots by the clock, and expiring those.
//!
//! Periods are those of UTC, and a week starts on Monday. Only periods that have a snapshot are counted, so a pool
//! that was idle or unmounted for a year keeps all that it had.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scheduler::Task;
use crate::error::Result;
use crate::fs::{Snapshots, Time, Title};
use crate::meta::SnapshotId;
use crate::store::Epoch;
use crate::text::date;
use crate::wakeup::Due;

const DAY: i64 = 86_400;

/// For how many periods of each length the first snapshot is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keep {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
    pub monthly: u16,
}

/// Gives the times of one period the same number.
type Period = fn(i64) -> i64;

fn month(seconds: i64) -> i64 {
    date(seconds)[..7].replace('-', "").parse().unwrap_or_default()
}

impl Keep {
    fn rules(self) -> impl Iterator<Item = (Period, usize)> {
        let rules: [(Period, u16); 4] = [
            (|seconds| seconds.div_euclid(3600), self.hourly),
            (|seconds| seconds.div_euclid(DAY), self.daily),
            // 1970 began on a Thursday.
            (|seconds| (seconds.div_euclid(DAY) + 3).div_euclid(7), self.weekly),
            (month, self.monthly),
        ];
        rules.into_iter().filter(|(_, count)| *count > 0).map(|(period, count)| (period, count.into()))
    }

    /// Whether a new period has begun from one time to the other.
    fn separates(self, one: i64, other: i64) -> bool {
        self.rules().any(|(period, _)| period(one) != period(other))
    }

    /// Those of `taken` that no rule keeps. They are in the order of taking, which a wrong clock cannot upset.
    fn expired(self, taken: &[(SnapshotId, i64)]) -> BTreeSet<SnapshotId> {
        let mut expired: BTreeSet<_> = taken.iter().rev().skip(1).map(|(id, _)| *id).collect();
        for (period, count) in self.rules() {
            for of_period in taken.chunk_by(|one, next| period(one.1) == period(next.1)).rev().take(count) {
                expired.remove(&of_period[0].0);
            }
        }
        expired
    }
}

pub struct Retention {
    epoch: Arc<Epoch>,
    snapshots: Snapshots,
    keep: Keep,
    clock: fn() -> Time,
    last_turn: Mutex<Option<i64>>,
}

impl Retention {
    /// Without any rule there is none, so nothing expires.
    pub(super) fn new(epoch: Arc<Epoch>, snapshots: Snapshots, keep: Keep, clock: fn() -> Time) -> Option<Retention> {
        keep.rules().next().map(|_| Retention { epoch, snapshots, keep, clock, last_turn: Mutex::default() })
    }

    fn taken(&self) -> Vec<(SnapshotId, i64)> {
        let scheduled = self.snapshots.all().into_iter().filter(|(_, snapshot)| snapshot.is_scheduled);
        scheduled.map(|(id, snapshot)| (id, snapshot.created)).collect()
    }
}

impl Task for Retention {
    /// The scheduler is woken by each look at the disks, so this needs no timer that a suspend would stop.
    fn due(&self) -> Due {
        let is_time = self.last_turn.lock().is_none_or(|last| self.keep.separates(last, (self.clock)().seconds));
        Due::now_if(is_time && self.epoch.is_writable() && self.snapshots.is_ready())
    }

    fn run_batch(&self) -> Result<()> {
        let now = (self.clock)().seconds;
        let is_wanted = match self.taken().last() {
            Some(&(id, created)) => self.keep.separates(created, now) && self.snapshots.has_changed_since(id)?,
            None => true,
        };
        let created = if is_wanted && self.snapshots.is_pool_full() {
            // It would keep whatever has filled the pool from being deleted.
            tracing::warn!("the pool is full, so no snapshot is taken this time");
            Ok(())
        } else if is_wanted {
            self.snapshots.create(Title::Scheduled).map(drop)
        } else {
            Ok(())
        };
        let expired = self.keep.expired(&self.taken());
        if !expired.is_empty() {
            self.snapshots.delete(&expired)?;
        }
        created.map(|()| *self.last_turn.lock() = Some(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(keep: Keep, times: impl Iterator<Item = i64>) -> Vec<String> {
        let mut taken = Vec::new();
        for (id, time) in times.enumerate() {
            taken.push((SnapshotId(id as u32), time));
            let expired = keep.expired(&taken);
            taken.retain(|(id, _)| !expired.contains(id));
        }
        taken.into_iter().map(|(_, time)| date(time)[..13].into()).collect()
    }

    #[test]
    fn the_first_snapshot_of_each_of_the_last_periods_is_kept() {
        // From 1 January to Wednesday, 18 March 2026.
        let hours = (0..76 * 24 + 6).map(|hour| 1_767_225_600 + hour * 3600);
        assert_eq!(
            kept(Keep { hourly: 2, daily: 2, weekly: 2, monthly: 2 }, hours),
            ["02-01T00", "03-01T00", "03-09T00", "03-16T00", "03-17T00", "03-18T00", "03-18T04", "03-18T05"]
                .map(|time| format!("2026-{time}"))
        );
    }

    #[test]
    fn a_pause_or_a_wrong_clock_costs_no_more_than_one_snapshot() {
        let (keep, year) = (Keep { daily: 3, ..Keep::default() }, 365 * DAY);
        assert_eq!(
            kept(keep, [0, DAY, 2 * DAY, year].into_iter()),
            ["1970-01-02T00", "1970-01-03T00", "1971-01-01T00"]
        );
        assert_eq!(
            kept(keep, [year, 0, DAY, 2 * DAY].into_iter()),
            ["1970-01-01T00", "1970-01-02T00", "1970-01-03T00"]
        );
    }
}
