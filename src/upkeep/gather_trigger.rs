//! Deciding when a mounted pool gathers its files unasked.
//!
//! A census follows changes, and starts no drive. The files that it finds are moved once all the drives spin anyway.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Repairer;
use super::batch::{Batches, Rest};
use super::duties::Duty;
use super::gatherer::{Gatherer, Gathering};
use super::job::{Job, Jobs};
use super::rebalance::MANNER;
use super::scheduler::Task;
use crate::disk::{Disks, Position};
use crate::error::{Error, Result};
use crate::store::{Committer, Store};
use crate::timeouts::{MAX_CENSUS_PAUSE, MIN_CENSUS_PAUSE};
use crate::wakeup::Due;

/// The pause after a census is this many times as long as the census was, so that a busy pool spends little on them.
const PAUSE_FACTOR: u32 = 1000;

struct Run {
    gathering: Gathering,
    /// The count of the operator's requests as it began.
    requests: u64,
    /// It is shown once it has moved anything.
    job: Option<Arc<Job>>,
    /// The time that its first census has taken, until that is over.
    counting: Option<Duration>,
}

struct TriggerState {
    run: Option<Run>,
    rest: Rest,
    /// The commit at which the last census began, and the earliest time for one after a later commit.
    counted: Option<(Position, Instant)>,
    /// When the next file will have been unchanged for long enough.
    ripe: Due,
}

pub struct GatherTrigger {
    disks: Arc<Disks>,
    committer: Arc<Committer>,
    jobs: Arc<Jobs>,
    batches: Batches,
    gatherer: Arc<Gatherer>,
    repairer: Arc<Repairer>,
    state: Mutex<TriggerState>,
    failure: Mutex<Option<Error>>,
}

impl GatherTrigger {
    pub(super) fn new(
        store: &Store,
        (jobs, batches): (Arc<Jobs>, Batches),
        gatherer: Arc<Gatherer>,
        repairer: Arc<Repairer>,
    ) -> GatherTrigger {
        let state = Mutex::new(TriggerState { run: None, rest: batches.no_rest(), counted: None, ripe: Due::Never });
        let (disks, committer) = (store.disks.clone(), store.committer.clone());
        GatherTrigger { disks, committer, jobs, batches, gatherer, repairer, state, failure: Mutex::default() }
    }

    fn end(&self, state: &mut TriggerState) {
        state.run.take().and_then(|run| run.job).inspect(|job| _ = self.jobs.end(job));
    }

    fn may_start_moving(&self) -> bool {
        self.gatherer.may_write() && !self.disks.online().iter().any(|(_, link)| link.may_be_asleep())
    }

    fn census_due(&self, state: &TriggerState) -> Due {
        let Some((position, earliest)) = state.counted else { return Due::Now };
        let next =
            if position == self.committer.position() { state.ripe.max(Due::At(earliest)) } else { Due::At(earliest) };
        if next <= Due::At(self.disks.clock.now()) { Due::Now } else { next }
    }

    fn waits_for_drives(&self, run: &Run) -> bool {
        run.job.is_none() && run.gathering.is_ready() && !self.may_start_moving()
    }
}

impl Task for GatherTrigger {
    fn due(&self) -> Due {
        let state = &mut *self.state.lock();
        // A repair may move the very stripes, and a rebalance gathers by itself.
        let is_off = !self.gatherer.is_wanted() || self.repairer.is_under_way();
        if is_off || state.run.as_ref().is_some_and(|run| run.requests != self.gatherer.requests()) {
            state.counted.take_if(|_| state.run.is_some());
            self.end(state);
        }
        match &state.run {
            _ if is_off => Due::Never,
            Some(run) if !self.waits_for_drives(run) => self.batches.due(&mut state.rest),
            _ => self.census_due(state),
        }
    }

    fn run_batch(&self) -> Result<()> {
        let (state, clock) = (&mut *self.state.lock(), self.disks.clock);
        let began = clock.now();
        if state.run.as_ref().is_none_or(|run| self.waits_for_drives(run)) {
            if self.census_due(state) != Due::Now {
                return Ok(());
            }
            let (gathering, requests) = (self.gatherer.begin(false), self.gatherer.requests());
            state.run = Some(Run { gathering, requests, job: None, counting: Some(Duration::ZERO) });
            state.counted = Some((self.committer.position(), began));
        }
        let Some(Run { gathering, job, counting, .. }) = &mut state.run else { return Ok(()) };
        let result = self.gatherer.advance(gathering, job.as_deref());
        if gathering.rewritten > 0 {
            job.get_or_insert_with(|| self.jobs.start("gather"));
        }
        counting.iter_mut().for_each(|time| *time += clock.since(began));
        if let Some(time) = counting.take_if(|_| gathering.is_ready() || gathering.is_over()) {
            let pause = (time * PAUSE_FACTOR).clamp(MIN_CENSUS_PAUSE, MAX_CENSUS_PAUSE);
            state.counted.iter_mut().for_each(|(_, earliest)| *earliest = clock.now() + pause);
            state.ripe = gathering.next_due.map_or(Due::Never, |wait| Due::after(clock, wait));
        }
        if gathering.is_over() {
            // Having too few disks is reported by other means.
            *self.failure.lock() = result.clone().err().filter(|error| *error != Error::ReadOnly);
            state.counted.take_if(|_| result.is_err());
            self.end(state);
        }
        self.batches.rest(&mut state.rest, began, MANNER);
        result
    }
}

impl Duty for GatherTrigger {
    fn lapse(&self) -> Option<String> {
        let failure = self.failure.lock().clone().filter(|_| self.gatherer.is_wanted())?;
        Some(format!("files are not being gathered: {failure}"))
    }
}
