//! The scrub: reading every block from the medium, checking it, and mending what is wrong.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::batch::{BATCH, Batches, Manner, Rest};
use super::job::{Job, JobRequest};
use super::scheduler::Task;
use super::{Assessor, Jobs, Mender};
use crate::bucket::is_bucket;
use crate::clock::Clock;
use crate::disk::{Disk, DiskId, Disks, SECTOR};
use crate::error::{Error, Result};
use crate::meta::{MetadataScrub, Table};
use crate::store::{Catalog, Committer, Epoch, Members, Need, Order, SegmentId, Store, Surveyor, Transactions, Walk};
use crate::timeouts::{MAX_SCRUB_BATCH, SCRUB_SAVE_PERIOD, SCRUB_STATE_TIMEOUT};
use crate::wakeup::Due;

/// A busy pool gives the scrub about a tenth of its time.
const MANNER: Manner = Manner { width: 2, rest: 16, stripes: BATCH, longest: MAX_SCRUB_BATCH };

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubState {
    pub last: Option<LastScrub>,
    pub unfinished: Option<Unfinished>,
    pub paused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// When it ended, in seconds from 1970.
    pub ended: i64,
    pub checked_bytes: u64,
    pub mended_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    /// Segments up to this one are done.
    after: SegmentId,
    /// Segments past this one were written after the scrub began, and wait for the next.
    until: SegmentId,
    pub checked_bytes: u64,
    mended_bytes: u64,
}

/// Whether the last scrub, and the unfinished one, leave out the buckets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skipped {
    pub last: bool,
    unfinished: bool,
}

/// A scrub that is under way.
struct ScrubRun {
    job: Arc<Job>,
    start: Unfinished,
    /// The stripes that are next, and where to find those after them. The queue is empty only at the end.
    queue: VecDeque<SegmentId>,
    walk: Walk,
    /// The check of the journals and checkpoints, once that of the labels is done.
    metadata: Option<MetadataScrub>,
    saved: Instant,
    rest: Rest,
}

impl ScrubRun {
    fn position(&self) -> Unfinished {
        let (report, start) = (self.job.report(), self.start);
        Unfinished {
            after: self.queue.front().map_or(start.until, |next| SegmentId(next.0.saturating_sub(1))),
            checked_bytes: start.checked_bytes.saturating_add(report.checked),
            mended_bytes: start.mended_bytes.saturating_add(report.tally.rebuilt),
            ..start
        }
    }
}

pub struct Scrubber {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    surveyor: Arc<Surveyor>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    jobs: Arc<Jobs>,
    batches: Batches,
    mender: Arc<Mender>,
    assessor: Arc<Assessor>,
    clock: Clock,
    state: Mutex<ScrubState>,
    skipped: Mutex<Skipped>,
    requests: Mutex<Vec<JobRequest>>,
    /// Why the last scrub of this mount failed, if it did.
    failure: Mutex<Option<Error>>,
    /// Held for the length of a batch.
    run: Mutex<Option<ScrubRun>>,
}

impl Scrubber {
    pub(super) fn load(
        store: &Store,
        jobs: Arc<Jobs>,
        batches: Batches,
        mender: Arc<Mender>,
        assessor: Arc<Assessor>,
    ) -> Result<Scrubber> {
        let state = store.transactions.view().tree().get(&Table::Scrub.key())?.unwrap_or_default();
        let skipped = store.transactions.view().tree().get(&Table::Skipped.key())?.unwrap_or_default();
        Ok(Scrubber {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            surveyor: store.surveyor.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            jobs,
            batches,
            mender,
            assessor,
            clock: store.disks.clock,
            state: Mutex::new(state),
            skipped: Mutex::new(skipped),
            requests: Mutex::default(),
            failure: Mutex::default(),
            run: Mutex::default(),
        })
    }

    pub fn state(&self) -> ScrubState {
        self.state.lock().clone()
    }

    pub fn skipped(&self) -> Skipped {
        *self.skipped.lock()
    }

    pub(super) fn is_requested(&self) -> bool {
        !self.requests.lock().is_empty()
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.lock().clone()
    }

    /// The state, unless it is being saved, which may wait for a disk.
    pub(super) fn try_state(&self) -> Option<ScrubState> {
        self.state.try_lock_for(SCRUB_STATE_TIMEOUT).map(|state| state.clone())
    }

    fn save(&self, change: impl FnOnce(&mut ScrubState)) -> Result<()> {
        let mut state = self.state.lock();
        change(&mut state);
        if !self.epoch.is_writable() {
            return Ok(());
        }
        self.transactions.run(Need::Upkeep, |txn| {
            txn.tree().put(Table::Scrub.key(), &*state);
            match self.skipped() {
                skipped if skipped == Skipped::default() => txn.tree().delete(Table::Skipped.key()),
                skipped => txn.tree().put(Table::Skipped.key(), &skipped),
            }
            Ok(())
        })
    }

    fn beginning(&self) -> Unfinished {
        Unfinished { after: SegmentId(0), until: self.catalog.sums().newest(), checked_bytes: 0, mended_bytes: 0 }
    }

    /// Records that a scrub of every disk is to run: the unfinished one if it is such, or else a new one.
    pub fn prepare(&self) -> Result<()> {
        let mut partial = self.skipped().unfinished.then(|| self.run.lock());
        partial.as_mut().and_then(|run| run.take()).inspect(|run| drop(self.jobs.end(&run.job)));
        let beginning = self.beginning();
        self.save(|state| {
            let is_partial = std::mem::take(&mut self.skipped.lock().unfinished);
            (state.paused, state.unfinished) = (false, state.unfinished.filter(|_| !is_partial).or(Some(beginning)));
        })
    }

    /// Asks for a scrub, or for the end of the one that is under way.
    pub(super) fn request(&self) -> Result<JobRequest> {
        self.prepare().map(|()| self.enqueue())
    }

    /// Asks for a scheduled scrub. An unfinished scrub goes on as it began.
    pub(super) fn request_unasked(&self, with_buckets: bool) -> Result<JobRequest> {
        let (beginning, skips) =
            (self.beginning(), !with_buckets && self.disks.all().iter().any(|disk| is_bucket(disk.path())));
        self.save(|state| {
            if state.unfinished.is_none() {
                (state.unfinished, self.skipped.lock().unfinished) = (Some(beginning), skips);
            }
        })?;
        Ok(self.enqueue())
    }

    fn enqueue(&self) -> JobRequest {
        let request = JobRequest::default();
        self.requests.lock().push(request.clone());
        request
    }

    /// Stops the scrub where it is. Returns false if there is none.
    pub fn pause(&self) -> Result<bool> {
        if self.state.lock().unfinished.is_none() {
            return Ok(false);
        }
        self.save(|state| state.paused = state.unfinished.is_some())?;
        let suspended = self.suspend(paused());
        suspended.and_then(|()| if self.epoch.is_writable() { self.committer.commit() } else { Ok(()) }).map(|()| true)
    }

    /// Records how far the scrub has got, and tells those who wait for it the `reason` why it ends there.
    pub(super) fn suspend(&self, reason: Error) -> Result<()> {
        let mut run = self.run.lock();
        let saved = run.take().map_or(Ok(()), |run| {
            self.jobs.end(&run.job);
            self.save(|state| state.unfinished = Some(run.position()))
        });
        self.requests.lock().drain(..).for_each(|request| request.finish(Err(reason.clone())));
        saved
    }

    fn begin(&self) -> ScrubRun {
        let start = *self.state.lock().unfinished.get_or_insert(self.beginning());
        let (job, all) = (self.jobs.start("scrub"), self.catalog.sums().sealed_bytes());
        let stored: u128 = self.disks.all().iter().map(|disk| u128::from(self.catalog.share(disk.id).total())).sum();
        let done = (u128::from(start.checked_bytes) * u128::from(all) / stored.max(1)).min(all.into()) as u64;
        job.inherit(done);
        job.expect(all - done);
        let walk = Walk::of(Members::All).after(start.after).until(start.until);
        ScrubRun {
            job,
            start,
            queue: VecDeque::new(),
            walk,
            metadata: None,
            saved: self.clock.now(),
            rest: self.batches.no_rest(),
        }
    }

    /// Does one batch, and says whether that was the last.
    fn advance(&self, run: &mut ScrubRun) -> Result<bool> {
        while run.queue.len() <= BATCH && !run.walk.is_over() {
            run.queue.extend(self.catalog.next(&mut run.walk, 2 * BATCH)?.iter().map(|stripe| stripe.segment));
        }
        let (began, job) = (self.clock.now(), &run.job);
        let metadata = run.metadata.get_or_insert_with(|| self.scrub_labels(job));
        if !metadata.is_over() {
            self.scrub_metadata(metadata, job)?;
        }
        if metadata.is_over() {
            self.batches.run(
                &mut run.queue,
                MANNER,
                || !self.state.lock().paused,
                |segment| self.scrub_stripe(segment, job),
            )?;
        }
        let is_over = metadata.is_over() && run.queue.is_empty();
        self.batches.rest(&mut run.rest, began, MANNER);
        let at @ Unfinished { checked_bytes, mended_bytes, .. } = run.position();
        if is_over {
            if !self.surveyor.is_small() {
                self.surveyor.survey_all();
            }
            let last = LastScrub { ended: self.clock.wall().seconds, checked_bytes, mended_bytes };
            self.save(|state| {
                *state = ScrubState { last: Some(last), unfinished: None, paused: false };
                let skipped = &mut *self.skipped.lock();
                skipped.last = std::mem::take(&mut skipped.unfinished);
            })?;
        } else if self.clock.since(run.saved) >= SCRUB_SAVE_PERIOD {
            run.saved = self.clock.now();
            self.save(|state| state.unfinished = Some(at))?;
        }
        Ok(is_over)
    }

    fn note_mended(&self, job: &Job, disk: DiskId, bytes: u64) {
        if bytes > 0 && self.epoch.is_writable() {
            job.amend(|report| report.tally.note_written(disk, bytes));
        }
    }

    /// The first step, in which a small pool is surveyed too. For a large one that is the last.
    fn scrub_labels(&self, job: &Job) -> MetadataScrub {
        self.surveyor.survey_if_small();
        self.epoch.scrub_labels().into_iter().for_each(|disk| self.note_mended(job, disk, SECTOR as u64));
        MetadataScrub::new(self.skipped().unfinished)
    }

    fn scrub_metadata(&self, scrub: &mut MetadataScrub, job: &Job) -> Result<()> {
        let before = scrub.findings().clone();
        self.committer.scrub_metadata(scrub)?;
        for (disk, found) in scrub.findings() {
            let before = before.get(disk).copied().unwrap_or_default();
            job.amend(|report| report.checked += found.bytes - before.bytes);
            self.note_mended(job, *disk, found.wrong - before.wrong);
        }
        Ok(())
    }

    fn scrub_stripe(&self, segment: SegmentId, job: &Job) -> Result<()> {
        let Some(stripe) = self.catalog.stripe(segment)? else { return Ok(()) };
        let (mut order, skips_buckets) = (Order::default(), self.skipped().unfinished);
        let is_due = |disk: &Arc<Disk>| disk.online().is_some_and(|link| !(skips_buckets && link.profile().is_billed));
        for (slot, place) in stripe.places().into_iter().enumerate() {
            match self.disks.get(place.disk).filter(is_due) {
                Some(_) if place.stored => drop(order.check.insert(slot)),
                Some(disk) if self.epoch.is_writable() => drop(order.moves.insert(slot, disk)),
                _ => {}
            }
        }
        job.record(&self.mender.carry_out(&stripe, &order));
        self.mender.reweigh(&stripe);
        job.advance(stripe.len.into());
        Ok(())
    }
}

impl Task for Scrubber {
    fn due(&self) -> Due {
        match &mut *self.run.lock() {
            Some(run) => self.batches.due(&mut run.rest),
            None => Due::now_if(self.is_requested()),
        }
    }

    fn run_batch(&self) -> Result<()> {
        if self.state.lock().paused {
            return self.suspend(paused());
        }
        let mut slot = self.run.lock();
        let run = slot.get_or_insert_with(|| self.begin());
        let result = match self.advance(run) {
            Ok(false) => return Ok(()),
            ended => ended.map(drop),
        };
        let report = self.jobs.end(&run.job);
        *slot = None;
        let answer = self.assessor.conclude("scrub", result.map(|()| report));
        *self.failure.lock() = answer.as_ref().err().cloned();
        self.requests.lock().drain(..).for_each(|request| request.finish(answer.clone()));
        Ok(())
    }
}

fn paused() -> Error {
    Error::Failed("the scrub was paused; `peelfs scrub --resume` takes it up again".into())
}
