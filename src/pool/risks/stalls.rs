//! Noticing a disk that leaves a call unanswered, long before `io_timeout` faults it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::finding::{Finding, RiskKind};
use crate::disk::{Disk, DiskId, Disks, Link, OldestCalls};
use crate::text::shown;
use crate::timeouts::{STALL_TIME, STARTING_STALL_TIME};

/// A disk's stalls since the mount.
#[derive(Clone, Copy, Default)]
pub struct StallRecord {
    /// For how long it has left a call unanswered, if it is stalled now.
    pub now: Option<Duration>,
    pub count: u64,
    pub longest: Duration,
    /// Whether a call was overdue at the last look. One look proves nothing: the whole daemon may have stood still.
    was_overdue: bool,
}

#[derive(Default)]
pub struct StallWatch(BTreeMap<DiskId, StallRecord>);

/// Whether the first call after a rest may be waiting for platters. A drive that starts has a request in hand, and one
/// under a filesystem that is frozen or stuck has none. Of drives that are not known, anything may be true.
fn may_be_starting(link: &Link) -> bool {
    let drives = link.drives().unwrap_or_default();
    drives.is_empty() || drives.iter().any(|drive| drive.is_rotational && drive.may_be_busy())
}

/// The age of the oldest call, if a disk that works would have answered it.
fn overdue(OldestCalls { at_work, after_rest }: OldestCalls, may_be_starting: impl Fn() -> bool) -> Option<Duration> {
    let is_overdue =
        at_work >= STALL_TIME || after_rest >= STARTING_STALL_TIME || (after_rest >= STALL_TIME && !may_be_starting());
    is_overdue.then_some(at_work.max(after_rest))
}

impl StallRecord {
    fn note(&mut self, overdue: Option<Duration>) {
        let was_overdue = std::mem::replace(&mut self.was_overdue, overdue.is_some());
        let was_stalled = std::mem::replace(&mut self.now, overdue.filter(|_| was_overdue)).is_some();
        self.count += u64::from(self.now.is_some() && !was_stalled);
        self.longest = self.longest.max(self.now.unwrap_or_default());
    }
}

impl StallWatch {
    pub fn look(&mut self, disks: &Disks) {
        for disk in disks.all() {
            // A transfer to a bucket may take minutes, and the bucket gives up by itself on one that does not move.
            let link = disk.online().filter(|link| !link.profile().retries_calls);
            let overdue = link.and_then(|link| overdue(link.oldest_calls(), || may_be_starting(&link)));
            self.0.entry(disk.id).or_default().note(overdue);
        }
    }

    pub fn record(&self, disk: DiskId) -> StallRecord {
        self.0.get(&disk).copied().unwrap_or_default()
    }

    pub(super) fn finding(&self, disk: &Arc<Disk>) -> Option<Finding> {
        let (path, seconds) = (shown(&disk.path()), self.record(disk.id).now?.as_secs());
        let text = format!(
            "{path} is stalled, and has not answered for {seconds} s; check its drive and cable, and that its filesystem is not frozen"
        );
        Some(Finding::new(RiskKind::DiskStalled, Some(disk), text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_that_starts_is_not_stalled() {
        for (at_work, after_rest, is_starting, is_overdue) in
            [(4, 0, false, false), (5, 0, true, true), (0, 20, true, false), (0, 5, false, true), (0, 25, true, true)]
        {
            let [at_work, after_rest] = [at_work, after_rest].map(Duration::from_secs);
            assert_eq!(overdue(OldestCalls { at_work, after_rest }, || is_starting).is_some(), is_overdue);
        }
    }

    #[test]
    fn a_stall_takes_two_looks_and_counts_once() {
        let mut record = StallRecord::default();
        for seconds in [Some(600), None, Some(5), Some(6), Some(7), None] {
            record.note(seconds.map(Duration::from_secs));
        }
        assert_eq!((record.now, record.count, record.longest.as_secs()), (None, 1, 7));
    }
}
