//! What all jobs share: progress, a report, working through stripes, and giving way to users.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::{Event, Upkeep};
use crate::disk::DiskId;
use crate::error::{Result, fail};
use crate::store::{Outcome, Tally};

/// What a job did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub tally: Tally,
    pub checked: u64,
    pub seconds: f64,
    pub damaged: Vec<Vec<u8>>,
    /// Disks that the job dropped from the pool, with their last paths.
    pub departed: Vec<(DiskId, Vec<u8>)>,
    /// What it had to leave undone, and why, as sentences.
    pub waiting: Vec<String>,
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
    name: &'static str,
    began: Instant,
    /// The bytes that an earlier run did.
    inherited: AtomicU64,
    done: AtomicU64,
    total: AtomicU64,
    pub report: Mutex<Report>,
}

impl Job {
    /// Says how much is left to do.
    pub fn expect(&self, bytes: u64) {
        self.total.store(self.done.load(Relaxed) + bytes, Relaxed);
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

    fn progress(&self) -> Progress {
        let (done, inherited) = (self.done.load(Relaxed), self.inherited.load(Relaxed));
        let total = self.total.load(Relaxed).max(done);
        let seconds_left = (done > 0)
            .then(|| (self.began.elapsed().as_secs_f64() * (total - done) as f64 / done as f64).ceil() as u64);
        Progress {
            job: self.name.into(),
            done_bytes: done.saturating_add(inherited),
            total_bytes: total.saturating_add(inherited),
            seconds_left,
        }
    }
}

/// How a job shares the disks.
#[derive(Clone, Copy)]
pub struct Manner {
    /// The stripes in flight, so that one is read while another is worked on or written.
    pub width: usize,
    /// While users are at work, each step is followed by a rest this many times as long.
    pub rest: u32,
}

/// Locks the place of a job that runs one at a time, and says whether another run had to be waited for.
pub fn take_turn<T>(place: &Mutex<T>) -> (MutexGuard<'_, T>, bool) {
    place.try_lock().map_or_else(|| (place.lock(), true), |turn| (turn, false))
}

impl Upkeep {
    pub fn progress(&self) -> Vec<Progress> {
        self.jobs.lock().iter().map(|job| job.progress()).collect()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub(super) fn run_job(&self, name: &'static str, body: impl FnOnce(&Job) -> Result<()>) -> Result<Report> {
        let _running = self.running.read_recursive();
        self.check_running()?;
        let job = Arc::new(Job {
            name,
            began: Instant::now(),
            inherited: 0.into(),
            done: 0.into(),
            total: 0.into(),
            report: Mutex::default(),
        });
        self.jobs.lock().push(job.clone());
        let result = body(&job);
        self.jobs.lock().retain(|other| !Arc::ptr_eq(other, &job));
        result.map(|()| Report { seconds: job.began.elapsed().as_secs_f64(), ..job.report.lock().clone() })
    }

    /// Ends a job that may have changed what is damaged.
    pub(super) fn conclude(&self, name: &'static str, result: Result<Report>) -> Result<Report> {
        let _running = self.running.read_recursive();
        self.check_running()?;
        let damaged = self.assess();
        self.chronicle(true);
        let result = result.and_then(|report| Ok(Report { damaged: damaged?, ..report }));
        let result =
            result.and_then(
                |report| if self.store.is_writable() { self.store.commit().map(|()| report) } else { Ok(report) },
            );
        let failure = match &result {
            Ok(report) => report.waiting.first().cloned(),
            Err(error) => Some(error.to_string()),
        };
        self.announce(Event::job_ended(name, failure));
        result
    }

    pub(super) fn check_running(&self) -> Result<()> {
        if self.is_stopping() {
            fail!("the pool is being unmounted; the job goes on at the next mount");
        }
        Ok(())
    }

    /// Runs `step` on each item, starting them in order, until one fails.
    pub(super) fn work_through<T: Sync>(
        &self,
        items: &[T],
        manner: Manner,
        step: impl Fn(&T) -> Result<()> + Sync,
    ) -> Result<()> {
        let next = AtomicUsize::new(0);
        let work = || {
            let mut seen = self.store.activity();
            while let Some(item) = items.get(next.fetch_add(1, Relaxed)) {
                let began = Instant::now();
                self.check_running().and_then(|()| step(item)).inspect_err(|_| next.store(items.len(), Relaxed))?;
                self.give_way(&mut seen, began.elapsed() * manner.rest);
            }
            Ok(())
        };
        let others = if self.store.has_threads() { manner.width.min(items.len()).saturating_sub(1) } else { 0 };
        thread::scope(|scope| {
            let others: Vec<_> = (0..others).map(|_| scope.spawn(work)).collect();
            others.into_iter().fold(work(), |result, other| result.and(other.join().expect("a panic ends the process")))
        })
    }

    /// Rests for up to `rest`, as long as users keep the pool busy. The rest is finite, so the job always ends.
    pub(super) fn give_way(&self, seen: &mut u64, rest: Duration) {
        const GLANCE: Duration = Duration::from_millis(100);
        let until = Instant::now() + rest.min(Duration::from_secs(10));
        while std::mem::replace(seen, self.store.activity()) != *seen && self.store.has_threads() && !self.is_stopping()
        {
            let Some(left) = until.checked_duration_since(Instant::now()) else { break };
            thread::sleep(left.min(GLANCE));
        }
    }
}
