//! Which periods a scheduled snapshot stands for, and from that, which snapshots expire. There is no I/O here.
//!
//! No snapshot is taken while nothing changes, so the time of a snapshot does not tell what it is needed for. Instead,
//! when a period begins, the snapshot that has the files as they then are gets a mark, be it new or months old. A rule
//! keeps the last so many snapshots with its mark. The present time is never asked: a snapshot ages only by later marks.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::keep::{DAY, Keep, Period};

/// A snapshot that is taken within this many seconds of the start of a period has the state at its start.
const ON_TIME: i64 = 60;
/// A longer step of the clock between two turns may be an error, even if it only leads into the next week or month.
const MAX_STEP: i64 = 2 * DAY;
/// The marks that a wrong clock may add beyond the time that has passed: one as it jumps, and one just afterwards.
const JUMP_MARGIN: usize = 2;
/// Marks whose dates contradict those of later ones expire after twice a rule's count of periods, and this many more.
const CONTRADICTION_MARGIN: usize = 8;
/// How many marks a rule keeps that only come from the clock jumping to periods which have an earlier one.
const MAX_REPEATS: usize = 32;

/// That a snapshot has the state at the start of one or more periods of one length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Mark {
    /// The least and the greatest of their numbers.
    low: i64,
    high: i64,
    /// Whether the clock came to one of them from the period before.
    is_steady: bool,
    /// Whether it came to one by a jump. Downtime and a wrong clock look alike.
    has_jump: bool,
}

impl Mark {
    fn add_to(self, slot: &mut Option<Mark>) {
        let old = slot.unwrap_or(self);
        *slot = Some(Mark {
            low: old.low.min(self.low),
            high: old.high.max(self.high),
            is_steady: old.is_steady || self.is_steady,
            has_jump: old.has_jump || self.has_jump,
        });
    }
}

/// The record of a scheduled snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// In the order of [`Period::ALL`].
    marks: [Option<Mark>; 4],
    /// The last time at which the files were seen to be as it has them.
    pub checked: i64,
    /// Whether they are known to have changed before the next period began. An idle pool does not save its marks, so
    /// after a crash an open record may lack some.
    pub is_closed: bool,
    /// For each length of period, how many earlier snapshots have had a steady mark since the clock last went back, those that have expired included.
    steady_before: [u32; 4],
}

fn is_on_time(period: Period, time: i64, zone: &TimeZone) -> bool {
    period.number(time.saturating_sub(ON_TIME), zone) != period.number(time, zone)
}

impl Coverage {
    /// For the oldest snapshot, which stands for the periods that it was taken in.
    pub fn first(created: i64, zone: &TimeZone) -> Coverage {
        let mark = |period: Period| {
            let number = period.number(created, zone);
            Some(Mark { low: number, high: number, is_steady: is_on_time(period, created, zone), has_jump: false })
        };
        Coverage { marks: Period::ALL.map(mark), checked: created, is_closed: false, steady_before: [0; 4] }
    }

    /// Notes that the files are still as in the snapshot at `now`, in a schedule of `keep`.
    pub fn extend(&mut self, now: i64, keep: Keep, zone: &TimeZone) {
        let step = |period: Period| period.number(now, zone) - period.number(self.checked, zone);
        let has_leapt = now.saturating_sub(self.checked) > MAX_STEP && keep.rules().any(|(period, _)| step(period) > 1);
        for (period, slot) in Period::ALL.into_iter().zip(&mut self.marks).filter(|(period, _)| step(*period) != 0) {
            let (number, is_steady) = (period.number(now, zone), step(period) == 1);
            Mark { low: number, high: number, is_steady, has_jump: has_leapt || !is_steady }.add_to(slot);
            if step(period) < 0 {
                self.steady_before[period as usize] = 0;
            }
        }
        self.checked = now;
    }

    /// Closes it, and returns the record of the next snapshot, which was taken at `created`.
    pub fn succeed(&mut self, created: i64, keep: Keep, zone: &TimeZone) -> Coverage {
        let is_steady = self.marks.map(|mark| mark.is_some_and(|mark| mark.is_steady));
        let steady_before = std::array::from_fn(|at| self.steady_before[at].saturating_add(is_steady[at].into()));
        let mut next = Coverage { marks: [None; 4], checked: self.checked, is_closed: false, steady_before };
        next.extend(created, keep, zone);
        if !std::mem::replace(&mut self.is_closed, true) {
            // Nobody knows when the files changed, so either of the two may have the state at the start of a period.
            for ((period, own), mark) in Period::ALL.into_iter().zip(&mut self.marks).zip(next.marks) {
                mark.filter(|mark| !(mark.is_steady && is_on_time(period, created, zone)))
                    .inspect(|mark| mark.add_to(own));
            }
        }
        next
    }
}

/// Which of `marks`, in the order of taking, a rule with `count` keeps. Each comes with its count of steady marks before it.
fn kept(marks: &[(Mark, u32)], count: usize) -> Vec<bool> {
    let Some(&(newest, steady_run)) = marks.last() else { return Vec::new() };
    let mut seen = BTreeSet::new();
    let is_repeat = |(mark, _): &(Mark, u32)| !(seen.insert(mark.low) | seen.insert(mark.high) | mark.is_steady);
    let repeats = Vec::from_iter(marks.iter().map(is_repeat));
    // Of the later marks: the periods that the clock has not gone back on since, the latest first; and for each length
    // of a rising sequence of periods, the latest at which one starts.
    let (mut standing, mut rising) = (Vec::<i64>::new(), Vec::<i64>::new());
    let (mut has_jump, mut later_repeats, mut kept) = (false, 0, Vec::new());
    for ((mark, _), is_repeat) in marks.iter().zip(repeats).rev() {
        let age = standing.partition_point(|later| *later > mark.high);
        // A mark with neither is that of the first snapshot of all, which has the state at the start of no period.
        let margin = if has_jump && (mark.is_steady || mark.has_jump) { JUMP_MARGIN } else { 0 };
        // No later mark ages one from the future, and most of those have expired, so only their count tells.
        let outlived = if mark.high > newest.high { steady_run as usize } else { 0 };
        let is_surplus = rising.len().max(outlived) >= 2 * count + CONTRADICTION_MARGIN
            || (is_repeat && later_repeats >= MAX_REPEATS);
        kept.push(age < count + margin && !is_surplus);
        standing.extend((age == standing.len()).then_some(mark.high));
        let length = rising.partition_point(|start| *start > mark.high);
        rising.splice(length..rising.len().min(length + 1), [mark.high]);
        (has_jump, later_repeats) = (has_jump || mark.has_jump, later_repeats + usize::from(is_repeat));
    }
    kept.reverse();
    kept
}

/// The snapshots that no rule keeps. `records` are in the order of taking, and the newest always stays.
pub fn expired<Id: Ord + Copy>(records: &[(Id, &Coverage)], keep: Keep) -> BTreeSet<Id> {
    let mut expired: BTreeSet<_> = records.iter().rev().skip(1).map(|(id, _)| *id).collect();
    for (period, count) in keep.rules() {
        let marked = records.iter().filter_map(|(id, record)| {
            Some((*id, (record.marks[period as usize]?, record.steady_before[period as usize])))
        });
        let (ids, marks): (Vec<_>, Vec<_>) = marked.unzip();
        ids.iter().zip(kept(&marks, count)).filter(|(_, is_kept)| *is_kept).for_each(|(id, _)| _ = expired.remove(id));
    }
    expired
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::date;

    /// 1 January 2026.
    const NEW_YEAR: i64 = 1_767_225_600;

    /// What is left after a snapshot at each of `times`.
    fn left(keep: Keep, times: impl IntoIterator<Item = i64>) -> Vec<String> {
        left_in(&TimeZone::UTC, keep, times)
    }

    fn left_in(zone: &TimeZone, keep: Keep, times: impl IntoIterator<Item = i64>) -> Vec<String> {
        let mut taken: Vec<((usize, i64), Coverage)> = Vec::new();
        for id in times.into_iter().enumerate() {
            let next = taken.last_mut().map(|(_, last)| {
                last.is_closed = true;
                last.succeed(id.1, keep, zone)
            });
            taken.push((id, next.unwrap_or_else(|| Coverage::first(id.1, zone))));
            let expired = expired(&Vec::from_iter(taken.iter().map(|(id, record)| (*id, record))), keep);
            taken.retain(|(id, _)| !expired.contains(id));
        }
        taken.into_iter().map(|((_, time), _)| date(time)[..13].into()).collect()
    }

    #[test]
    fn the_first_snapshot_of_each_of_the_last_periods_is_kept() {
        // To Wednesday, 18 March.
        let hours = (0..76 * 24 + 6).map(|hour| NEW_YEAR + hour * 3600);
        assert_eq!(
            left(Keep { hourly: 2, daily: 2, weekly: 2, monthly: 2 }, hours),
            ["02-01T00", "03-01T00", "03-09T00", "03-16T00", "03-17T00", "03-18T00", "03-18T04", "03-18T05"]
                .map(|time| format!("2026-{time}"))
        );
    }

    #[test]
    fn days_and_months_begin_at_local_midnight_across_the_change_to_summer_time() {
        // That of New York, whose clocks go forward on 8 March. The hours run to 9 March.
        let (zone, hours) = (TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap(), 0..67 * 24 + 12);
        assert_eq!(
            left_in(&zone, Keep { daily: 3, monthly: 2, ..Keep::NONE }, hours.map(|hour| NEW_YEAR + hour * 3600)),
            ["02-01T05", "03-01T05", "03-07T05", "03-08T05", "03-09T04", "03-09T11"].map(|time| format!("2026-{time}"))
        );
    }

    #[test]
    fn a_machine_that_runs_once_a_week_still_expires_its_snapshots() {
        let weeks = (0..50).map(|week| NEW_YEAR + week * 7 * DAY + 36_000);
        assert_eq!(left(Keep { daily: 7, ..Keep::default() }, weeks).len(), 7 + JUMP_MARGIN);
    }

    #[test]
    fn a_clock_that_starts_from_1970_each_day_costs_no_month_and_piles_nothing_up() {
        let boots = (0..4 * 365).flat_map(|day| [30, NEW_YEAR + day * DAY + 36_000]);
        let left = left(Keep { monthly: 12, ..Keep::default() }, boots);
        assert!((1..=12).all(|month| left.contains(&format!("2029-{month:02}-01T10"))), "{left:?}");
        assert!(left.len() <= 2 * 12 + CONTRADICTION_MARGIN + MAX_REPEATS + 2, "{left:?}");
    }

    #[test]
    fn a_clock_that_crosses_the_same_new_year_at_each_boot_costs_no_month() {
        // 1 January 2000, and 1 May 2026.
        let (reset, may) = (946_684_800, NEW_YEAR + 120 * DAY);
        let months = [0, 31, 59, 90, 120].map(|day| NEW_YEAR + day * DAY);
        let boots = (1..30).flat_map(|day| [reset - 3600, reset + 5, may + day * DAY]);
        let left = left(Keep { monthly: 3, ..Keep::default() }, months.into_iter().chain(boots));
        assert!((3..=5).all(|month| left.contains(&format!("2026-{month:02}-01T00"))), "{left:?}");
    }

    #[test]
    fn a_snapshot_from_the_future_goes_in_the_end() {
        let days = [NEW_YEAR + 9000 * DAY].into_iter().chain((0..20).map(|day| NEW_YEAR + day * DAY));
        assert_eq!(left(Keep { daily: 2, ..Keep::default() }, days), ["2026-01-19T00", "2026-01-20T00"]);
    }
}
