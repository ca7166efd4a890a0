//! The settings of a pool as a whole: their names, the values that they take, and what those mean. There is no I/O here.
//!
//! Each is both a mount option and a name for `peelfs set`. Disks may come from another machine, so nothing that runs a program,
//! names a path or grants access belongs here.

use std::time::Duration;

use jiff::tz::TimeZone;

use super::Schedule;
use crate::fs::{PLACEMENT, PLACEMENT_CHOICES, parse_placement};
use crate::store::Codec;
use crate::text::parse_duration;
use crate::timeouts::{DEFAULT_GATHER_DELAY, DEFAULT_IO_TIMEOUT};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingValues {
    pub codec: Option<Codec>,
    pub io_timeout: Duration,
    pub schedule: Schedule,
    /// Where the days, weeks and months of scheduled snapshots begin.
    pub timezone: TimeZone,
    /// Whether only the pool's owner may enter `.peelfs`.
    pub are_snapshots_private: bool,
    /// Whether each file is gathered onto one disk, once it has been unchanged for this long.
    pub gathers_files: bool,
    pub gather_after: Duration,
}

impl Default for SettingValues {
    fn default() -> Self {
        SettingValues {
            codec: None,
            io_timeout: DEFAULT_IO_TIMEOUT,
            schedule: Schedule::default(),
            timezone: TimeZone::UTC,
            are_snapshots_private: false,
            gathers_files: false,
            gather_after: DEFAULT_GATHER_DELAY,
        }
    }
}

pub struct PoolSetting {
    pub name: &'static str,
    pub default: &'static str,
    /// The values that it takes, in words.
    pub choices: &'static str,
    /// Gives `None`, and changes nothing, if the text is not one of those.
    pub apply: fn(&mut SettingValues, &str) -> Option<()>,
}

fn positive(text: &str) -> Option<Duration> {
    parse_duration(text).filter(|duration| !duration.is_zero())
}

/// `Some(None)` for `off`.
fn or_off<T>(text: &str, parse: fn(&str) -> Option<T>) -> Option<Option<T>> {
    if text == "off" { Some(None) } else { parse(text).map(Some) }
}

const COUNT: &str = "a count of snapshots, from 0 to 65535";

pub const POOL_SETTINGS: [PoolSetting; 13] = [
    PoolSetting {
        name: "compress",
        default: "off",
        choices: Codec::CHOICES,
        apply: |values, text| or_off(text, Codec::parse).map(|codec| values.codec = codec),
    },
    PoolSetting {
        name: "keep_hourly",
        default: "0",
        choices: COUNT,
        apply: |values, text| text.parse().ok().map(|count| values.schedule.keep.hourly = count),
    },
    PoolSetting {
        name: "keep_daily",
        default: "0",
        choices: COUNT,
        apply: |values, text| text.parse().ok().map(|count| values.schedule.keep.daily = count),
    },
    PoolSetting {
        name: "keep_weekly",
        default: "0",
        choices: COUNT,
        apply: |values, text| text.parse().ok().map(|count| values.schedule.keep.weekly = count),
    },
    PoolSetting {
        name: "keep_monthly",
        default: "0",
        choices: COUNT,
        apply: |values, text| text.parse().ok().map(|count| values.schedule.keep.monthly = count),
    },
    PoolSetting {
        name: "timezone",
        default: "UTC",
        choices: "a time zone that this machine's tzdata has, such as Europe/Berlin, or UTC",
        // The name is only compared with those that the database lists, so it cannot lead to another file.
        apply: |values, text| {
            let zone = if text == "UTC" { Some(TimeZone::UTC) } else { TimeZone::get(text).ok() };
            zone.filter(|zone| !zone.is_unknown()).map(|zone| values.timezone = zone)
        },
    },
    PoolSetting {
        name: "snapshot_access",
        default: "all",
        choices: "all or owner",
        apply: |values, text| matches!(text, "all" | "owner").then(|| values.are_snapshots_private = text == "owner"),
    },
    PoolSetting {
        name: PLACEMENT,
        default: "striped",
        choices: PLACEMENT_CHOICES,
        apply: |values, text| parse_placement(text).map(|gathers| values.gathers_files = gathers),
    },
    PoolSetting {
        name: "gather_after",
        default: "1d",
        choices: "a duration, such as 1d",
        apply: |values, text| parse_duration(text).map(|time| values.gather_after = time),
    },
    PoolSetting {
        name: "scrub",
        default: "30d",
        choices: "a duration, such as 30d, or `off`",
        apply: |SettingValues { schedule, .. }, text| {
            or_off(text, positive).map(|time| (schedule.scrub, schedule.scrubs_buckets) = (time, time.is_some()))
        },
    },
    PoolSetting {
        name: "rebuild_after",
        default: "15m",
        choices: "a duration, such as 15m, or `off`",
        apply: |values, text| or_off(text, parse_duration).map(|time| values.schedule.rebuild_after = time),
    },
    PoolSetting {
        name: "commit",
        default: "5s",
        choices: "a duration, such as 5s",
        apply: |values, text| positive(text).map(|time| values.schedule.commit = time),
    },
    PoolSetting {
        name: "io_timeout",
        default: "30s",
        choices: "a duration, such as 30s",
        apply: |values, text| positive(text).map(|time| values.io_timeout = time),
    },
];

impl PoolSetting {
    pub fn named(name: &str) -> Option<&'static PoolSetting> {
        POOL_SETTINGS.iter().find(|setting| setting.name == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_that_are_shown_are_those_in_force() {
        let mut values = SettingValues::default();
        POOL_SETTINGS.iter().for_each(|setting| (setting.apply)(&mut values, setting.default).unwrap());
        // Buckets are scrubbed only if `scrub` is given.
        values.schedule.scrubs_buckets = false;
        assert_eq!(values, SettingValues::default());
    }

    #[test]
    fn a_time_zone_is_a_name_and_never_a_path() {
        let apply = PoolSetting::named("timezone").unwrap().apply;
        for bad in ["", "/usr/share/zoneinfo/UTC", "../zoneinfo/UTC", "Etc/Unknown", "Mars/Olympus"] {
            assert_eq!(apply(&mut SettingValues::default(), bad), None, "{bad}");
        }
    }
}
