//! The periods of a schedule, how many of each it keeps, and the delay before a lower count takes effect.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::text::date;

pub const DAY: i64 = 86_400;
/// A clock that says a lowering has waited longer than this was wrong at one end, so the wait starts again.
const MAX_WAIT: i64 = 366 * DAY;

/// A week starts on Monday. Hours are those of UTC in every zone, so that none is skipped or repeated as summer time changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Hour,
    Day,
    Week,
    Month,
}

impl Period {
    pub const ALL: [Period; 4] = [Period::Hour, Period::Day, Period::Week, Period::Month];

    /// The number of the period that a time is in. The next period has the next number.
    pub fn number(self, utc: i64, zone: &TimeZone) -> i64 {
        let offset = Timestamp::from_second(utc).map_or(0, |time| zone.to_offset(time).seconds());
        let seconds = utc.saturating_add(offset.into());
        match self {
            Period::Hour => utc.div_euclid(3600),
            Period::Day => seconds.div_euclid(DAY),
            // 1970 began on a Thursday.
            Period::Week => (seconds.div_euclid(DAY) + 3).div_euclid(7),
            Period::Month => {
                let date = date(seconds);
                let [year, month] = [&date[..4], &date[5..7]].map(|digits| digits.parse::<i64>().unwrap_or_default());
                12 * (year - 1970) + month - 1
            }
        }
    }
}

/// For how many periods of each length the state at the start is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
    pub monthly: u16,
}

impl Keep {
    pub const NONE: Keep = Keep::of([0; 4]);
    const ALL: Keep = Keep::of([u16::MAX; 4]);

    const fn of([hourly, daily, weekly, monthly]: [u16; 4]) -> Keep {
        Keep { hourly, daily, weekly, monthly }
    }

    fn counts(self) -> [u16; 4] {
        [self.hourly, self.daily, self.weekly, self.monthly]
    }

    /// The higher of each two counts.
    pub(super) fn or(self, other: Keep) -> Keep {
        Keep::of(std::array::from_fn(|at| self.counts()[at].max(other.counts()[at])))
    }

    /// The periods that it names, the shortest first, with their counts.
    pub(super) fn rules(self) -> impl Iterator<Item = (Period, usize)> {
        Period::ALL.into_iter().zip(self.counts().map(usize::from)).filter(|(_, count)| *count > 0)
    }

    /// Whether two times are in different periods of a length that it names.
    pub(super) fn separates(self, one: i64, other: i64, zone: &TimeZone) -> bool {
        self.rules().any(|(period, _)| period.number(one, zone) != period.number(other, zone))
    }
}

/// The counts by which snapshots expire. They follow a mount's at once upwards, and after a day downwards, so that a
/// slip in the options can be put right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub in_force: Keep,
    /// The lower counts that have been asked for, and since when.
    lowered: Option<(Keep, i64)>,
    /// The epoch of the last mount that had a schedule.
    epoch: u32,
}

impl Counts {
    /// For snapshots that were taken under counts which nobody has recorded.
    pub const UNKNOWN: Counts = Counts { in_force: Keep::ALL, lowered: None, epoch: 0 };

    /// Takes the counts of the mount of `epoch` at the time `now`.
    pub fn follow(&mut self, asked: Keep, epoch: u32, now: i64) {
        // A mount that has left no record may have put the slip right, so the wait starts again.
        if std::mem::replace(&mut self.epoch, epoch).saturating_add(1) < epoch {
            self.lowered = None;
        }
        self.in_force = self.in_force.or(asked);
        let waited = self.lowered.filter(|(keep, _)| *keep == asked).map(|(_, since)| now.saturating_sub(since));
        match waited {
            _ if self.in_force == asked => self.lowered = None,
            Some(0..DAY) => {}
            Some(DAY..MAX_WAIT) => *self = Counts { in_force: asked, lowered: None, epoch },
            _ => self.lowered = Some((asked, now)),
        }
    }

    /// Notes that the clock has leapt, so that nobody knows how long lower counts have waited.
    pub fn restart_wait(&mut self) {
        self.lowered = None;
    }

    /// What the operator is told while lower counts wait.
    pub fn warning(&self) -> Option<String> {
        let (asked, since) = self.lowered?;
        let names =
            ["hourly", "daily", "weekly", "monthly"].into_iter().zip(self.in_force.counts()).zip(asked.counts());
        let lower = names.filter(|((_, was), is)| is < was).map(|((name, was), _)| format!("keep_{name}={was}"));
        let former = match self.in_force {
            Keep::ALL => "higher counts".into(),
            _ => lower.collect::<Vec<_>>().join(","),
        };
        Some(format!(
            "this mount keeps fewer scheduled snapshots than the last, and deletes the others at {}; to keep them, mount the pool with {former} before then, or set that",
            date(since.saturating_add(DAY))
        ))
    }
}
