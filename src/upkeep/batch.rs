//! Working through stripes a batch at a time, and giving way to users between batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::job::Jobs;
use crate::clock::Clock;
use crate::disk::IoClass;
use crate::error::Result;
use crate::store::Activity;
use crate::timeouts::{MAX_REST, REST_CHECK_PERIOD};
use crate::wakeup::Due;

/// The usual number of stripes in a batch. That is the most work that a crash undoes, or that a more urgent task waits for.
pub const BATCH: usize = 64;

#[derive(Clone)]
pub struct Batches {
    jobs: Arc<Jobs>,
    activity: Arc<Activity>,
    pub clock: Clock,
}

/// How a job shares the disks.
#[derive(Clone, Copy)]
pub struct Manner {
    /// The stripes in flight, so that one is read while another is worked on or written.
    pub width: usize,
    /// While users are at work, a batch ends early and is followed by a rest this many times as long.
    pub rest: u32,
    /// The most stripes in a batch.
    pub stripes: usize,
    /// A batch that has taken this long ends early too.
    pub longest: Duration,
}

/// The pause of a job that gives way. It is finite, so the job always ends.
pub struct Rest {
    /// The count of users' activity at the last look.
    seen: u64,
    until: Instant,
    next_glance: Instant,
}

impl Batches {
    pub fn new(jobs: Arc<Jobs>, activity: Arc<Activity>, clock: Clock) -> Batches {
        Batches { jobs, activity, clock }
    }

    /// Runs `step` on items from the front of `queue`, starting them in order, until the batch is full, one fails, or
    /// `go_on` says no. Every item that it takes has ended when it returns.
    pub fn run<T: Send, R: Send>(
        &self,
        queue: &mut VecDeque<T>,
        manner: Manner,
        go_on: impl Fn() -> bool + Sync,
        step: impl Fn(T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let (began, seen, others) =
            (self.clock.now(), self.activity.count(), manner.width.min(queue.len()).saturating_sub(1));
        let is_due_to_end =
            || self.clock.since(began) > manner.longest || (manner.rest > 0 && self.activity.count() != seen);
        let (shared, results) = (Mutex::new((queue, 0)), Mutex::new(Vec::new()));
        let take = || {
            let (queue, taken) = &mut *shared.lock();
            *taken += 1;
            let may = *taken <= manner.stripes
                && (*taken <= manner.width || !is_due_to_end())
                && go_on()
                && !self.jobs.is_stopping();
            if may { queue.pop_front() } else { None }
        };
        let class = IoClass::current();
        let work = || {
            let _class = class.enter();
            while let Some(item) = take() {
                let result = step(item).inspect_err(|_| shared.lock().1 = manner.stripes);
                results.lock().push(result);
            }
        };
        thread::scope(|scope| {
            (0..if self.clock.has_threads() { others } else { 0 }).for_each(|_| _ = scope.spawn(work));
            work();
        });
        results.into_inner().into_iter().collect()
    }

    /// Whether a command waits for the batch of the repair to end.
    pub fn is_interrupted(&self) -> bool {
        self.jobs.is_interrupted()
    }

    pub fn is_stopping(&self) -> bool {
        self.jobs.is_stopping()
    }

    pub fn no_rest(&self) -> Rest {
        Rest { seen: self.activity.count(), until: self.clock.now(), next_glance: self.clock.now() }
    }

    /// Begins a rest after a batch that started at `began`, if users have been at work since the last.
    pub fn rest(&self, rest: &mut Rest, began: Instant, manner: Manner) {
        if std::mem::replace(&mut rest.seen, self.activity.count()) != rest.seen {
            rest.until = self.clock.now() + (self.clock.since(began) * manner.rest).min(MAX_REST);
            rest.next_glance = self.clock.now() + REST_CHECK_PERIOD;
        }
    }

    /// When the next batch is due: once the rest is over, or users have paused.
    pub fn due(&self, rest: &mut Rest) -> Due {
        let now = self.clock.now();
        if now < rest.until && now >= rest.next_glance {
            let is_busy = std::mem::replace(&mut rest.seen, self.activity.count()) != rest.seen;
            (rest.until, rest.next_glance) = (if is_busy { rest.until } else { now }, now + REST_CHECK_PERIOD);
        }
        if now < rest.until { Due::At(rest.until.min(rest.next_glance)) } else { Due::Now }
    }
}
