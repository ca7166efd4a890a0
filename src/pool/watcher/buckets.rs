//! What the watcher does only for buckets: pacing the tries that may be billed, and giving way to another machine.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::{Disk, Disks, Health, Hindrance, Lane, Link, Service, Ticket, Timing};
use crate::timeouts::{FIRST_DISK_RETRY, MAX_BILLED_RETRY, MAX_BUCKET_RETRY};
use crate::wakeup::Backoff;

/// A bucket that fails within so many times `io_timeout` of its return has relapsed.
const RELAPSE_TIMEOUTS: u32 = 10;
/// A pool that has lacked its quorum for so many times `io_timeout` offers its leases to others.
const QUORUM_TIMEOUTS: u32 = 10;

fn first_retry(timing: Timing) -> Duration {
    FIRST_DISK_RETRY.min(timing.timeout / 3)
}

/// The pause before the next try of a bucket that has been away `since` then. It grows slowly, so that an outage is made
/// at most a tenth longer.
pub(super) fn retry_pause(timing: Timing, since: Instant) -> Duration {
    (timing.clock.since(since) / 10).clamp(first_retry(timing), MAX_BUCKET_RETRY)
}

#[derive(Default)]
pub(super) struct BucketWatch {
    /// When it last came back or ceased to work.
    changed: Option<Instant>,
    /// Each return begins a rebuild, whose fetches are wasted if the bucket fails again.
    relapses: Backoff,
    pause_for_relapse: Duration,
    is_quota_full: bool,
    quota_tries: Backoff,
    quota_try: Option<Ticket<()>>,
}

impl BucketWatch {
    pub fn note_health(&mut self, was: Health, health: Health, timing: Timing) {
        if was == Health::Online {
            if self.changed.is_some_and(|returned| timing.clock.since(returned) < RELAPSE_TIMEOUTS * timing.timeout) {
                self.pause_for_relapse = self.relapses.fail(timing.clock, 2 * first_retry(timing), MAX_BILLED_RETRY);
            } else {
                (self.relapses, self.pause_for_relapse) = Default::default();
            }
        }
        if was == Health::Online || health == Health::Online {
            self.changed = Some(timing.clock.now());
        }
    }

    /// How long a faulted bucket is left alone. One that `is_urgent` does not wait for hours.
    pub fn pause(&self, timing: Timing, is_urgent: bool) -> Duration {
        let pause = retry_pause(timing, self.changed.unwrap_or_else(|| timing.clock.now())).max(self.pause_for_relapse);
        if is_urgent { pause.min(MAX_BUCKET_RETRY) } else { pause }
    }

    /// Says whether its quota has become full, or has ceased to be.
    pub fn note_quota(&mut self, link: &Link) -> bool {
        let is_full = link.space().quota_full;
        if std::mem::replace(&mut self.is_quota_full, is_full) == is_full {
            return false;
        }
        if is_full {
            // The pauses go on growing, since a server may take the trial write and still refuse the next.
            self.quota_tries.fail(link.timing().clock, first_retry(link.timing()), MAX_BILLED_RETRY);
        }
        true
    }

    /// Tries whether a full quota has been raised, if that is due. If `eager`, it tries now and waits for the answer.
    pub fn retry_quota(&mut self, link: &Arc<Link>, eager: bool) {
        let is_under_way = self.quota_try.as_ref().is_some_and(|last| last.poll().is_none());
        let is_due =
            self.is_quota_full && self.quota_tries.paused_until(link.timing().clock).is_none() && !is_under_way;
        if link.space().quota_full && (eager || is_due) {
            let retry = |link: &Link| {
                link.timed(false, |medium| medium.service().map_or(Ok(()), Service::retry_quota))
                    .and_then(|()| link.measure())
            };
            let ticket = self.quota_try.insert(link.submit(Lane::Write, retry));
            // If it fails, the quota still counts as full.
            match eager {
                true => _ = ticket.wait(),
                false => _ = self.quota_tries.fail(link.timing().clock, first_retry(link.timing()), MAX_BILLED_RETRY),
            }
        }
    }
}

#[derive(Default)]
pub(super) struct LeaseWatch {
    without_quorum_since: Option<Instant>,
}

impl LeaseWatch {
    /// A pool that cannot write offers the leases that it still has, since the machine with its other buckets needs them.
    pub fn review(&mut self, disks: &Disks, timing: Timing) {
        let since =
            (!disks.quorum().may_continue()).then(|| self.without_quorum_since.unwrap_or_else(|| timing.clock.now()));
        self.without_quorum_since = since;
        let all = disks.all();
        let is_taken = |disk: &Arc<Disk>| disk.condition().hindrance == Some(Hindrance::TakenOver);
        let is_offered = since.is_some_and(|since| {
            all.iter().any(is_taken) || timing.clock.since(since) > QUORUM_TIMEOUTS * timing.timeout
        });
        all.iter()
            .filter_map(|disk| disk.link())
            .for_each(|link| _ = link.service().inspect(|service| service.offer(is_offered)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_that_keeps_failing_after_its_return_is_tried_ever_more_seldom() {
        let timing = Timing::default();
        let mut watch = BucketWatch::default();
        let pauses = [(); 14].map(|()| {
            watch.note_health(Health::Online, Health::Faulted, timing);
            let pause = watch.pause(timing, false);
            watch.note_health(Health::Faulted, Health::Online, timing);
            pause.as_secs()
        });
        assert_eq!((&pauses[..4], pauses[13]), (&[10, 20, 40, 80][..], 6 * 3600));
        assert_eq!(watch.pause(timing, true), MAX_BUCKET_RETRY);
    }
}
