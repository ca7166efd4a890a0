//! The pool's settings, as the tasks of upkeep get them.

use std::time::Duration;

use jiff::tz::TimeZone;

use super::Keep;

/// What a mounted pool does unasked. It follows the pool's settings, so tasks read it afresh each time.
#[derive(Clone)]
pub struct Policy {
    /// The time between scrubs, and when the pool was made, in seconds from 1970.
    pub scrub: Option<Duration>,
    pub born: Option<i64>,
    /// Whether those read the shards in buckets too.
    pub scrubs_buckets: bool,
    /// How long a disk is away before its shards are rebuilt on others. Without it, nothing is rebuilt unasked.
    pub rebuild_after: Option<Duration>,
    pub keep: Keep,
    /// Where the days, weeks and months of `keep` begin.
    pub timezone: TimeZone,
    /// Whether files are gathered unless their folder says otherwise, and how long they have to be unchanged for that.
    pub gathers_files: bool,
    pub gather_after: Duration,
}

impl Policy {
    pub(super) const NOTHING: Policy = Policy {
        scrub: None,
        born: None,
        scrubs_buckets: false,
        rebuild_after: None,
        keep: Keep::NONE,
        timezone: TimeZone::UTC,
        gathers_files: false,
        gather_after: Duration::MAX,
    };
}
