//! Which received snapshots expire. There is no I/O here.
//!
//! Their dates are the sender's word, and a sender that has been taken over must not be able to age the good ones out with
//! a flood of made-up ones. So each rule keeps two sets: one by those dates, and one by this machine's clock alone.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use super::keep::Keep;

/// A snapshot that a schedule or a backup took, here or in another pool.
#[derive(Clone, Copy)]
pub struct Dated<Id> {
    pub id: Id,
    pub created: i64,
    /// When it arrived, unless this pool took it.
    pub arrived: Option<i64>,
}

/// The received snapshots that no rule keeps. `all` are in the order in which this pool got them.
pub fn expired<Id: Ord + Copy>(all: &[Dated<Id>], keep: Keep, zone: &TimeZone, now: i64) -> BTreeSet<Id> {
    let arrival = |one: &Dated<Id>| one.arrived.unwrap_or(one.created);
    // None goes in the period in which it came, so no sender decides when one goes.
    let is_old = |one: &&Dated<Id>| one.arrived.is_some_and(|arrived| keep.separates(arrived, now, zone));
    let mut expired: BTreeSet<_> = all.iter().rev().skip(1).filter(is_old).map(|one| one.id).collect();
    for (period, count) in keep.rules() {
        // A date counts only between the latest before it and its own arrival, so no sender can make up periods at will.
        let mut latest = None;
        let is_first = |one: &&Dated<Id>| {
            let (number, before) = (Some(period.number(one.created.min(arrival(one)), zone)), latest);
            latest = latest.max(number);
            number > before
        };
        let firsts = Vec::from_iter(all.iter().filter(is_first));
        let successions = all.iter().zip(all.iter().skip(1).map(arrival).chain([now]));
        let outlasted = successions.filter(|(one, end)| period.number(arrival(one), zone) != period.number(*end, zone));
        let shown = Vec::from_iter(outlasted.map(|(one, _)| one));
        for kept in [firsts, shown] {
            kept.iter().rev().take(count).for_each(|one| _ = expired.remove(&one.id));
        }
    }
    expired
}

#[cfg(test)]
mod tests {
    use super::super::keep::DAY;
    use super::*;

    /// Lets each of `arrivals`, a date and a time of arrival, be followed by a turn. Returns the dates that are left.
    fn left(keep: Keep, arrivals: impl IntoIterator<Item = (i64, i64)>) -> Vec<i64> {
        let mut all = Vec::new();
        for (id, (created, arrived)) in arrivals.into_iter().enumerate() {
            all.push(Dated { id, created, arrived: Some(arrived) });
            let expired = expired(&all, keep, &TimeZone::UTC, arrived);
            all.retain(|one| !expired.contains(&one.id));
        }
        all.iter().map(|one| one.created).collect()
    }

    #[test]
    fn a_history_that_arrives_at_once_is_kept_by_its_dates() {
        let history = (0..30).map(|day| (day * DAY, 30 * DAY)).chain([(31 * DAY, 31 * DAY)]);
        assert_eq!(left(Keep { daily: 3, ..Keep::NONE }, history), [28 * DAY, 29 * DAY, 31 * DAY]);
    }

    #[test]
    fn a_flood_of_made_up_dates_does_not_push_out_the_last_good_snapshot() {
        // The source lay idle for a month after the good one, which was not the first of its day.
        let (keep, good) = (Keep { daily: 7, ..Keep::NONE }, 10 * DAY + 7200);
        let honest = [(10 * DAY, 10 * DAY), (good, good)];
        let flood = |day: i64| (0..200).map(move |made_up| (made_up * DAY / 2, day * DAY + made_up));
        assert!(left(keep, honest.into_iter().chain((40..=46).flat_map(flood))).contains(&good));
        assert!(!left(keep, honest.into_iter().chain((40..=47).flat_map(flood))).contains(&good));
    }

    #[test]
    fn a_flood_on_the_day_of_the_first_backup_does_not_push_that_out() {
        let flood = (0..200).map(|made_up| (made_up * DAY + 1, 100 * DAY + 9)).chain([(101 * DAY, 101 * DAY)]);
        assert!(
            left(Keep { daily: 7, ..Keep::NONE }, [(100 * DAY, 100 * DAY)].into_iter().chain(flood))
                .contains(&(100 * DAY))
        );
    }

    #[test]
    fn hourly_backups_do_not_pile_up() {
        let left =
            left(Keep { hourly: 4, daily: 3, ..Keep::NONE }, (0..500).map(|hour| (hour * 3600, hour * 3600 + 9)));
        assert!((7..=11).contains(&left.len()), "{left:?}");
    }
}
