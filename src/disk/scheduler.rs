//! The I/O scheduler of one device: its lanes of jobs, which lane gives way to which, and the timing and counting of its calls.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::latency::Latency;
use super::meter::Completion;
use super::{IoClass, Meter, Operation, Profile, Timing, Workers};
use crate::clock::Clock;
use crate::timeouts;

/// A kind of job. Each has its own queue and threads, so a job that hangs holds up only its own kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Reads that somebody is waiting for.
    Read,
    /// Readahead, in order, so that a drive streams.
    Ahead,
    /// Shards and checkpoints.
    Write,
    /// One sync for many shards.
    Sync,
    /// The journal, in order.
    Journal,
    /// Reads of scrub and repair.
    Upkeep,
    /// Labels and probes.
    Watch,
    /// The caller's own thread, which is quickest, and hangs if the disk does.
    Here,
}

impl Lane {
    const ALL: [Lane; 8] =
        [Lane::Read, Lane::Ahead, Lane::Write, Lane::Sync, Lane::Journal, Lane::Upkeep, Lane::Watch, Lane::Here];

    fn workers(self, Profile { depths, .. }: &Profile, clock: Clock) -> Workers {
        let (name, threads) = match self {
            Lane::Read => ("read", depths.read),
            Lane::Ahead => ("ahead", depths.ahead),
            Lane::Write => ("write", depths.write),
            Lane::Sync => ("sync", 1),
            Lane::Journal => ("journal", 1),
            Lane::Upkeep => ("upkeep", depths.upkeep),
            Lane::Watch => ("watch", 1),
            Lane::Here => ("here", 0),
        };
        Workers::on(clock, name, threads)
    }

    /// The lanes whose jobs go first on a drive, and the longest that a job of this one waits for them.
    fn yields_to(self) -> (&'static [Lane], Duration) {
        match self {
            // A drive's flush waits for all that its cache holds. Each shard's would wait anew if writes went on, so the
            // two take turns.
            Lane::Write => (&[Lane::Sync], timeouts::SYNC_YIELD),
            Lane::Sync => (&[Lane::Write], timeouts::SYNC_YIELD),
            Lane::Upkeep => (&[Lane::Read, Lane::Here, Lane::Ahead, Lane::Journal], timeouts::UPKEEP_YIELD),
            _ => (&[], Duration::ZERO),
        }
    }
}

pub(super) struct IoScheduler {
    profile: &'static Profile,
    clock: Clock,
    lanes: [Workers; Lane::ALL.len()],
    backlog: Arc<Backlog>,
    latency: Mutex<Latency>,
}

struct Backlog {
    meter: Arc<Meter>,
    /// No other lock is taken while this one is held.
    jobs: Mutex<PendingCalls>,
    drained: Condvar,
}

/// How many jobs of each lane have not ended, and how many of those have begun.
#[derive(Default)]
struct PendingCalls {
    queued: [usize; Lane::ALL.len()],
    running: [usize; Lane::ALL.len()],
}

impl PendingCalls {
    /// A sync waits only for the writes that have begun, since the others wait for it.
    fn holds_up(&self, lane: Lane) -> bool {
        let counts = if lane == Lane::Sync { self.running } else { self.queued };
        lane.yields_to().0.iter().any(|first| counts[*first as usize] > 0)
    }
}

impl Backlog {
    /// Waits until `deadline` at most, and says whether the jobs are no longer `is_busy`.
    fn wait_while(&self, is_busy: impl Fn(&PendingCalls) -> bool, clock: Clock, deadline: Instant) -> bool {
        clock.wait(deadline, |time| {
            let mut jobs = self.jobs.lock();
            self.drained.wait_while_for(&mut jobs, |jobs| is_busy(jobs), time);
            !is_busy(&jobs)
        });
        !is_busy(&self.jobs.lock())
    }
}

impl IoScheduler {
    pub fn new(profile: &'static Profile, timing: Timing, meter: Arc<Meter>) -> IoScheduler {
        IoScheduler {
            profile,
            clock: timing.clock,
            lanes: Lane::ALL.map(|lane| lane.workers(profile, timing.clock)),
            backlog: Arc::new(Backlog { meter, jobs: Mutex::default(), drained: Condvar::new() }),
            latency: Mutex::new(Latency::new(profile, timing)),
        }
    }

    /// Queues `job`, and gives its result to `finish` once it no longer counts towards the backlog.
    pub fn run<T: 'static>(
        &self,
        lane: Lane,
        job: impl FnOnce() -> T + Send + 'static,
        finish: impl FnOnce(T) + Send + 'static,
    ) {
        let (backlog, clock, (first, longest)) = (self.backlog.clone(), self.clock, lane.yields_to());
        let yields = !first.is_empty() && !self.profile.is_costly();
        backlog.jobs.lock().queued[lane as usize] += 1;
        // Probes come every second, and ask nothing of the drive.
        let (class, is_metered) = (IoClass::current(), lane != Lane::Watch);
        if is_metered {
            backlog.meter.note_queued(class, clock.now());
        }
        self.lanes[lane as usize].run(move || {
            let _class = class.enter();
            if yields {
                backlog.wait_while(|jobs| jobs.holds_up(lane), clock, clock.now() + longest);
            }
            backlog.jobs.lock().running[lane as usize] += 1;
            let result = job();
            if is_metered {
                backlog.meter.note_dequeued(class, clock.now());
            }
            {
                let PendingCalls { queued, running } = &mut *backlog.jobs.lock();
                [queued, running].into_iter().for_each(|jobs| jobs[lane as usize] -= 1);
            }
            backlog.drained.notify_all();
            finish(result);
        });
    }

    /// Makes one call of the device, inside a job. `moved` tells the meter what a call that has succeeded has done.
    pub fn call<T>(
        &self,
        is_read: bool,
        call: impl FnOnce() -> io::Result<T>,
        moved: impl FnOnce(&T) -> Option<(Operation, usize)>,
    ) -> io::Result<T> {
        let begun = self.latency().begin(is_read);
        let result = call();
        let (took, depth) = self.latency().end(begun, result.is_ok());
        if let Some((operation, bytes)) = result.as_ref().ok().and_then(moved) {
            self.backlog.meter.note_call(IoClass::current(), Completion { operation, bytes, took, depth });
        }
        result
    }

    /// Waits until no job is queued or running, and says whether that came before `deadline`.
    pub fn await_idle(&self, deadline: Instant) -> bool {
        self.backlog.wait_while(|jobs| jobs.queued.iter().any(|count| *count > 0), self.clock, deadline)
    }

    pub fn latency(&self) -> MutexGuard<'_, Latency> {
        self.latency.lock()
    }
}
