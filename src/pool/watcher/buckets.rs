//! What the watcher does only for buckets: pacing the tries that may be billed, and giving way to another machine.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::{Disk, Disks, Health, Hindrance, Lane, Link, Pace, Service, Ticket};
use crate::wakeup::Backoff;

/// A bucket that is missed or faulted is first asked for this often, or three times within `io_timeout` if that is more.
const FIRST_RETRY: Duration = Duration::from_secs(10);
/// The longest pause between tries of a bucket that stays away. Such a try fetches nothing.
const MAX_RETRY: Duration = Duration::from_secs(300);
/// A bucket that fails within so many times `io_timeout` of its return has relapsed.
const RELAPSE_TIMEOUTS: u32 = 10;
/// A pool that has lacked its quorum for so many times `io_timeout` offers its leases to others.
const QUORUM_TIMEOUTS: u32 = 10;

fn first_retry(pace: Pace) -> Duration {
    FIRST_RETRY.min(pace.timeout / 3)
}

/// The pause before the next try of a bucket that has been away `since` then. It grows slowly, so that an outage is made
/// at most a tenth longer.
pub(super) fn retry_pause(pace: Pace, since: Instant) -> Duration {
    (since.elapsed() / 10).clamp(first_retry(pace), MAX_RETRY)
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
    pub fn note_health(&mut self, was: Health, health: Health, pace: Pace) {
        if was == Health::Online {
            if self.changed.is_some_and(|returned| returned.elapsed() < RELAPSE_TIMEOUTS * pace.timeout) {
                self.pause_for_relapse = self.relapses.fail(2 * first_retry(pace), Backoff::MAX_BILLED);
            } else {
                (self.relapses, self.pause_for_relapse) = Default::default();
            }
        }
        if was == Health::Online || health == Health::Online {
            self.changed = Some(Instant::now());
        }
    }

    /// How long a faulted bucket is left alone. One that `is_urgent` does not wait for hours.
    pub fn pause(&self, pace: Pace, is_urgent: bool) -> Duration {
        let pause = retry_pause(pace, self.changed.unwrap_or_else(Instant::now)).max(self.pause_for_relapse);
        if is_urgent { pause.min(MAX_RETRY) } else { pause }
    }

    /// Says whether its quota has become full, or has ceased to be.
    pub fn note_quota(&mut self, link: &Link) -> bool {
        let is_full = link.space().quota_full;
        if std::mem::replace(&mut self.is_quota_full, is_full) == is_full {
            return false;
        }
        if is_full {
            // The pauses go on growing, since a server may take the trial write and still refuse the next.
            self.quota_tries.fail(first_retry(link.pace()), Backoff::MAX_BILLED);
        }
        true
    }

    /// Tries whether a full quota has been raised, if that is due. If `eager`, it tries now and waits for the answer.
    pub fn retry_quota(&mut self, link: &Arc<Link>, eager: bool) {
        let is_under_way = self.quota_try.as_ref().is_some_and(|last| last.poll().is_none());
        let is_due = self.is_quota_full && self.quota_tries.paused_until().is_none() && !is_under_way;
        if link.space().quota_full && (eager || is_due) {
            let retry = |link: &Link| {
                link.timed(false, |medium| medium.service().map_or(Ok(()), Service::retry_quota))
                    .and_then(|()| link.measure())
            };
            let ticket = self.quota_try.insert(link.submit(Lane::Write, retry));
            // If it fails, the quota still counts as full.
            match eager {
                true => _ = ticket.wait(),
                false => _ = self.quota_tries.fail(first_retry(link.pace()), Backoff::MAX_BILLED),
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
    pub fn review(&mut self, disks: &Disks, pace: Pace) {
        let since = (!disks.may_continue()).then(|| self.without_quorum_since.unwrap_or_else(Instant::now));
        self.without_quorum_since = since;
        let all = disks.all();
        let is_taken = |disk: &Arc<Disk>| disk.condition().hindrance == Some(Hindrance::TakenOver);
        let is_offered =
            since.is_some_and(|since| all.iter().any(is_taken) || since.elapsed() > QUORUM_TIMEOUTS * pace.timeout);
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
        let pace = Pace { timeout: Duration::from_secs(30), lease: None, threads: true };
        let mut watch = BucketWatch::default();
        let pauses = [(); 14].map(|()| {
            watch.note_health(Health::Online, Health::Faulted, pace);
            let pause = watch.pause(pace, false);
            watch.note_health(Health::Faulted, Health::Online, pace);
            pause.as_secs()
        });
        assert_eq!((&pauses[..4], pauses[13]), (&[10, 20, 40, 80][..], 6 * 3600));
        assert_eq!(watch.pause(pace, true), MAX_RETRY);
    }
}
