//! Jobs as the operator sees them: a request, its progress, and a report.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

use crate::clock::Clock;
use crate::disk::{Disk, DiskId, Disks, Traffic};
use crate::error::{Result, fail};
use crate::store::{Outcome, Tally};

/// What a job did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub tally: Tally,
    pub checked: u64,
    /// The bytes of data that went into new stripes.
    pub rewritten: u64,
    pub seconds: f64,
    pub damaged: Vec<Vec<u8>>,
    /// Disks that the job dropped from the pool, with their last paths.
    pub departed: Vec<(DiskId, Vec<u8>)>,
    /// What it had to leave undone, and why, as sentences.
    pub waiting: Vec<String>,
    /// What went to and from each bucket meanwhile.
    pub traffic: BTreeMap<DiskId, Traffic>,
}

/// A job that is running.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub job: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

pub struct Job {
    clock: Clock,
    name: Mutex<&'static str>,
    began: Instant,
    /// The bytes that an earlier run did.
    inherited: AtomicU64,
    done: AtomicU64,
    total: AtomicU64,
    report: Mutex<Report>,
    /// The disks as it began, with their traffic then.
    disks: Vec<(Arc<Disk>, Traffic)>,
}

impl Job {
    /// Says how much is left to do.
    pub fn expect(&self, bytes: u64) {
        self.total.store(self.done.load(Relaxed) + bytes, Relaxed);
    }

    /// Shows it under the name of another request.
    pub fn rename(&self, name: &'static str) {
        *self.name.lock() = name;
    }

    /// What it has done so far.
    pub fn report(&self) -> Report {
        Report { seconds: self.clock.since(self.began).as_secs_f64(), ..self.report.lock().clone() }
    }

    pub fn amend(&self, change: impl FnOnce(&mut Report)) {
        change(&mut self.report.lock());
    }

    pub fn inherit(&self, bytes: u64) {
        self.inherited.store(bytes, Relaxed);
    }

    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    pub fn record(&self, outcome: &Outcome) {
        let mut report = self.report.lock();
        report.tally.add(&outcome.tally);
        report.checked += outcome.checked;
    }

    /// Books a stripe's outcome, and counts the shards that were merely copied as progress too.
    pub fn record_move(&self, outcome: &Outcome) {
        self.record(outcome);
        self.report.lock().tally.add(&outcome.copied);
    }

    fn progress(&self) -> Progress {
        let (done, inherited) = (self.done.load(Relaxed), self.inherited.load(Relaxed));
        let total = self.total.load(Relaxed).max(done);
        let seconds_left = (done > 0)
            .then(|| (self.clock.since(self.began).as_secs_f64() * (total - done) as f64 / done as f64).ceil() as u64);
        Progress {
            job: (*self.name.lock()).into(),
            done_bytes: done.saturating_add(inherited),
            total_bytes: total.saturating_add(inherited),
            seconds_left,
        }
    }
}

/// A job that was asked for, and how it ended once it has. Nobody has to wait for that.
#[derive(Clone, Default)]
pub struct JobRequest(Arc<OnceLock<Result<Report>>>);

impl JobRequest {
    pub fn answer(&self) -> Option<Result<Report>> {
        self.0.get().cloned()
    }

    pub(super) fn finish(&self, answer: Result<Report>) {
        self.0.get_or_init(|| answer);
    }
}

/// The jobs that are under way, and the switch that stops them all.
pub struct Jobs {
    disks: Arc<Disks>,
    list: Mutex<Vec<Arc<Job>>>,
    /// Shared by whatever is at work.
    running: RwLock<()>,
    stopping: AtomicBool,
    /// How many commands wait for the batch of the repair to end.
    interruptions: AtomicU64,
    /// The requests that somebody sleeps on. No other lock is taken while this is held.
    awaited: Mutex<Vec<JobRequest>>,
}

impl Jobs {
    pub(super) fn new(disks: Arc<Disks>) -> Jobs {
        let (list, running, stopping, interruptions, awaited) = Default::default();
        Jobs { disks, list, running, stopping, interruptions, awaited }
    }

    pub fn progress(&self) -> Vec<Progress> {
        self.list.lock().iter().map(|job| job.progress()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.list.lock().is_empty()
    }

    pub(super) fn start(&self, name: &'static str) -> Arc<Job> {
        let (inherited, done, total, report) = Default::default();
        let disks =
            self.disks.all().into_iter().map(|disk| (disk.clone(), disk.traffic().unwrap_or_default())).collect();
        let job = Arc::new(Job {
            clock: self.disks.clock,
            name: Mutex::new(name),
            began: self.disks.clock.now(),
            inherited,
            done,
            total,
            report,
            disks,
        });
        self.list.lock().push(job.clone());
        job
    }

    pub(super) fn end(&self, job: &Arc<Job>) -> Report {
        self.list.lock().retain(|other| !Arc::ptr_eq(other, job));
        let joined = self.disks.all().into_iter().map(|disk| (disk, Traffic::default()));
        // The entry of a disk that was there at the start comes later, and takes the place of the other.
        let since = |(disk, start): (Arc<Disk>, Traffic)| Some((disk.id, disk.traffic()?.since(start)));
        Report { traffic: joined.chain(job.disks.iter().cloned()).filter_map(since).collect(), ..job.report() }
    }

    /// To be held while at work, so that [`Jobs::stop`] waits for it.
    pub(super) fn enter(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let running = self.running.read_recursive();
        self.check_running().map(|()| running)
    }

    /// Runs `body`, during which the repair ends its batch at the next stripe, and starts no other.
    pub(super) fn interrupt<T>(&self, body: impl FnOnce() -> T) -> T {
        self.interruptions.fetch_add(1, Relaxed);
        let result = body();
        self.interruptions.fetch_sub(1, Relaxed);
        result
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interruptions.load(Relaxed) > 0
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub(super) fn check_running(&self) -> Result<()> {
        if self.is_stopping() {
            fail!("the pool is being unmounted; the job goes on at the next mount, unless it is a drill");
        }
        Ok(())
    }

    /// Sleeps until `request` has been answered, or the jobs have been stopped.
    pub(super) fn await_answer(&self, request: &JobRequest) -> Result<Report> {
        let mut awaited = self.awaited.lock();
        awaited.retain(|other| other.0.get().is_none());
        awaited.push(request.clone());
        drop(awaited);
        request.answer().unwrap_or_else(|| self.check_running().and_then(|()| request.0.wait().clone()))
    }

    /// Ends every job at its next stripe, and waits for that.
    pub(super) fn stop(&self) {
        self.stopping.store(true, Relaxed);
        drop(self.running.write());
        if let Err(stopped) = self.check_running() {
            self.awaited.lock().drain(..).for_each(|request| request.finish(Err(stopped.clone())));
        }
    }
}
