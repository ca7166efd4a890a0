//! Deciding when a mounted pool repairs and scrubs itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::duties::{Duty, Lateness};
use super::job::JobRequest;
use super::scheduler::Task;
use super::{Evacuate, Policy, Repairer, ScrubState, Scrubber};
use crate::clock::Clock;
use crate::disk::{Condition, DiskId, Disks, Health};
use crate::error::Result;
use crate::store::{Catalog, Epoch, Store};
use crate::timeouts::{FIRST_RETRY, MAX_BILLED_RETRY, MAX_JOB_RETRY};
use crate::wakeup::{Backoff, Due};

/// Deleting files shortens the pause before a retry that may be billed, but by no more than this factor.
const MAX_SHORTENING: u32 = 16;
/// The seconds by which a clock may be set back without making a scrub due.
const CLOCK_SLACK: i64 = 60;
/// The seconds for which a scrub that is due may give way to other work, before it counts as missed.
const MAX_SCRUB_DELAY: i64 = 86_400;

/// When a job that left work undone is run again.
#[derive(Clone, Copy)]
struct Retry {
    /// Deleting files may have made room, or freed a disk of what could not be read.
    used: u64,
    earliest: Instant,
    latest: Instant,
    backoff: Backoff,
}

fn max_pause(disks: &Disks) -> Duration {
    if disks.is_billed() { MAX_BILLED_RETRY } else { MAX_JOB_RETRY }
}

impl Retry {
    fn after(last: Option<Retry>, took: Duration, used: u64, disks: &Disks) -> Retry {
        let (now, least) = (disks.clock.now(), (10 * took).min(max_pause(disks)));
        let mut backoff = last.map(|last| last.backoff).unwrap_or_default();
        let pause = backoff.fail(disks.clock, FIRST_RETRY.max(least), max_pause(disks));
        let least = if disks.is_billed() { least.max(pause / MAX_SHORTENING) } else { least };
        Retry { used, earliest: now + least, latest: now + pause, backoff }
    }

    fn is_due(&self, used: u64, disks: &Disks) -> bool {
        disks.clock.now() >= if used < self.used { self.earliest } else { self.latest }
    }
}

/// Asks for a repair at the mount, when a disk comes or goes, when one has been away for long, and to try again.
pub struct RepairTrigger {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    repairer: Arc<Repairer>,
    policy: Arc<RwLock<Policy>>,
    disks_changed: Arc<AtomicBool>,
    memory: Mutex<TriggerState>,
}

#[derive(Default)]
struct TriggerState {
    /// Since when each disk has not worked.
    away: BTreeMap<DiskId, Instant>,
    /// Those that had been away for long at the last request.
    evacuated: Vec<DiskId>,
    /// The last request, when it was made, and the bytes in use then.
    request: Option<(JobRequest, Instant, u64)>,
    retry: Option<Retry>,
}

impl RepairTrigger {
    pub fn new(
        disks: Arc<Disks>,
        epoch: Arc<Epoch>,
        catalog: Arc<Catalog>,
        repairer: Arc<Repairer>,
        policy: Arc<RwLock<Policy>>,
        disks_changed: Arc<AtomicBool>,
    ) -> RepairTrigger {
        RepairTrigger { disks, epoch, catalog, repairer, policy, disks_changed, memory: Mutex::default() }
    }

    /// The disks that have been away for long enough to be rebuilt on the others. One that is offline is expected back.
    fn overdue(&self, memory: &mut TriggerState) -> Vec<DiskId> {
        let is_away = |condition: Condition| condition.health != Health::Online && !condition.is_offline;
        let away = self.disks.all().into_iter().filter(|disk| is_away(disk.condition()));
        memory.away = away
            .map(|disk| (disk.id, memory.away.get(&disk.id).copied().unwrap_or_else(|| self.disks.clock.now())))
            .collect();
        let rebuild_after = self.policy.read().rebuild_after;
        let is_overdue = |since: &Instant| rebuild_after.is_some_and(|time| self.disks.clock.since(since) >= time);
        memory.away.iter().filter(|(_, since)| is_overdue(since)).map(|(id, _)| *id).collect()
    }

    /// Whether it is time for another try at what the last repair left undone, whoever asked for that one.
    fn is_retry_due(&self, memory: &mut TriggerState) -> bool {
        if self.repairer.is_under_way() {
            return false;
        }
        let used = self.catalog.sums().live_bytes();
        if let Some((request, made, used)) = memory.request.take() {
            let is_done = request.answer().is_some_and(|answer| answer.is_ok_and(|report| report.waiting.is_empty()));
            memory.retry =
                (!is_done).then(|| Retry::after(memory.retry, self.disks.clock.since(made), used, &self.disks));
        } else if memory.retry.is_none() && self.repairer.unmet().is_some() {
            memory.retry = Some(Retry::after(None, Duration::ZERO, used, &self.disks));
        }
        memory.retry.is_some_and(|retry| retry.is_due(used, &self.disks))
    }
}

impl Task for RepairTrigger {
    fn due(&self) -> Due {
        let memory = &mut *self.memory.lock();
        let has_news = self.overdue(memory) != memory.evacuated || self.disks_changed.load(Relaxed);
        Due::now_if(self.epoch.is_writable() && (has_news || self.is_retry_due(memory)))
    }

    fn run_batch(&self) -> Result<()> {
        let memory = &mut *self.memory.lock();
        self.disks_changed.store(false, Relaxed);
        memory.evacuated = self.overdue(memory);
        // A rebuild that the operator asked for goes on when it can, however lately its disk went.
        let mut unmet = self.repairer.unmet().unwrap_or_default();
        unmet.retain(|disk| memory.away.contains_key(disk));
        let is_wanted = self.policy.read().rebuild_after.is_some() || !unmet.is_empty();
        let evacuate = Evacuate::Only([memory.evacuated.clone(), unmet].concat());
        let (is_needed, waits) = self.repairer.outlook(&evacuate);
        if self.repairer.has_unfinished_change() || (is_wanted && is_needed) {
            memory.request = Some((
                self.repairer.request("repair", evacuate)?,
                self.disks.clock.now(),
                self.catalog.sums().live_bytes(),
            ));
        } else {
            let is_waiting = self.repairer.review_waits(waits);
            memory.retry = is_waiting
                .then(|| Retry::after(memory.retry, Duration::ZERO, self.catalog.sums().live_bytes(), &self.disks));
        }
        Ok(())
    }
}

/// Asks for a scrub when one was interrupted, or the last is long ago.
pub struct ScrubTrigger {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    repairer: Arc<Repairer>,
    scrubber: Arc<Scrubber>,
    policy: Arc<RwLock<Policy>>,
    clock: Clock,
    /// The last request, and the pause that follows if it fails.
    request: Mutex<Option<(JobRequest, Backoff)>>,
    lateness: Lateness,
}

impl ScrubTrigger {
    pub fn new(
        store: &Store,
        repairer: Arc<Repairer>,
        scrubber: Arc<Scrubber>,
        policy: Arc<RwLock<Policy>>,
    ) -> ScrubTrigger {
        let (disks, epoch, request) = (store.disks.clone(), store.epoch.clone(), Mutex::default());
        ScrubTrigger {
            disks,
            epoch,
            repairer,
            scrubber,
            policy,
            clock: store.disks.clock,
            request,
            lateness: Lateness::default(),
        }
    }

    /// The seconds since the last scrub and those that are wanted between two, if there is anything to scrub.
    fn age_and_interval(&self, state: &ScrubState) -> Option<(i64, i64)> {
        let Policy { scrub, scrubs_buckets, born, .. } = *self.policy.read();
        let (interval, since) = scrub.zip(state.last.map(|last| last.ended).or(born))?;
        let has_work = scrubs_buckets || self.disks.online().iter().any(|(_, link)| !link.profile().is_billed);
        has_work.then(|| (self.clock.wall().seconds.saturating_sub(since), interval.as_secs().max(1) as i64))
    }

    fn is_wanted(&self, state: &ScrubState) -> bool {
        // A date in the future was taken from a wrong clock, or is being compared with one, and says nothing.
        let is_overdue = |(age, interval)| !(-CLOCK_SLACK..interval).contains(&age);
        !state.paused && (state.unfinished.is_some() || self.age_and_interval(state).is_some_and(is_overdue))
    }

    /// Whether a scrub that is due waits for drives that may sleep to be started by somebody else.
    fn lets_drives_sleep(&self, state: &ScrubState) -> bool {
        let is_in_time = |(age, interval): (i64, i64)| {
            (interval..interval + (interval / 30).min(MAX_SCRUB_DELAY / 2)).contains(&age)
        };
        self.age_and_interval(state).is_some_and(is_in_time)
            && state.unfinished.is_none()
            && self.disks.online().iter().any(|(_, link)| link.may_be_asleep())
    }

    fn has_just_failed(&self) -> bool {
        self.backoff_after_failure().is_some_and(|backoff| backoff.paused_until(self.disks.clock).is_some())
    }

    fn backoff_after_failure(&self) -> Option<Backoff> {
        let request = self.request.lock();
        request.as_ref().filter(|(request, _)| matches!(request.answer(), Some(Err(_)))).map(|(_, backoff)| *backoff)
    }
}

impl Task for ScrubTrigger {
    fn due(&self) -> Due {
        let state = self.scrubber.state();
        let is_wanted = self.is_wanted(&state) && !self.lets_drives_sleep(&state);
        let is_held_up = || self.scrubber.is_requested() || self.repairer.is_under_way() || self.has_just_failed();
        Due::now_if(is_wanted && self.epoch.is_writable() && !is_held_up())
    }

    fn run_batch(&self) -> Result<()> {
        let mut backoff = self.backoff_after_failure().unwrap_or_default();
        backoff.fail(self.disks.clock, MAX_JOB_RETRY, max_pause(&self.disks));
        let scrubs_buckets = self.policy.read().scrubs_buckets;
        *self.request.lock() = Some((self.scrubber.request_unasked(scrubs_buckets)?, backoff));
        Ok(())
    }
}

impl Duty for ScrubTrigger {
    fn lapse(&self) -> Option<String> {
        let state = self.scrubber.try_state()?;
        let is_idle = self.epoch.has_begun() && !self.scrubber.is_requested();
        let delay = self.lateness.seconds(is_idle && self.is_wanted(&state), self.clock.wall().seconds);
        // A pause is asked for too, so it counts only once a whole scrub has been left out.
        let is_skipped = |(age, interval): (i64, i64)| age >= interval + interval.max(MAX_SCRUB_DELAY);
        match self.scrubber.failure() {
            _ if !is_idle => None,
            Some(error) => Some(format!("the last scrub has failed: {error}")),
            None if state.paused && self.age_and_interval(&state).is_some_and(is_skipped) => {
                Some("no scrub runs as scheduled while one is paused; let it go on with `peelfs scrub --resume`".into())
            }
            None => (delay >= MAX_SCRUB_DELAY).then(|| "a scrub has been due for a day, and cannot begin".into()),
        }
    }
}
