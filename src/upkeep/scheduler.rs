//! The scheduler: it runs all upkeep, one batch at a time, always of the most urgent task that is due.
//!
//! A task keeps its place between batches, so any can be overtaken, paused or stopped there. On a mounted pool a thread
//! takes the turns, and sleeps until something happens. Where there is no such thread, whoever waits for a job takes
//! the turns.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::job::{JobRequest, Jobs, Report};
use crate::disk::{Disks, IoClass};
use crate::error::{Error, Result};
use crate::timeouts::{FIRST_RETRY, JOB_CHECK_PERIOD, MAX_BILLED_RETRY, MAX_RETRY};
use crate::wakeup::{Backoff, Due, Threads, Waiter};

/// The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Short chores, and deciding that a job is due.
    Housekeeping,
    /// Damage that a read has just met.
    Mend,
    /// Freeing what deleted snapshots had, which spares the jobs below those bytes.
    Prune,
    /// It is short beside a rebuild, and lets that find its stripes.
    Upgrade,
    /// In its own order: rebuild, drain, reshape, rebalance.
    Repair,
    /// Checking the shards of which a disk that came back has old copies.
    Confirm,
    /// Applying a folder's settings to the files that it has, which snapshots and its quota wait for.
    Retag,
    /// The part of the upgrade that only snapshots wait for.
    Link,
    Survey,
    Scrub,
    /// It comes before compaction, which would copy the files that it is about to move.
    Gather,
    Compaction,
}

impl Urgency {
    /// What the I/O of a task counts as.
    fn class(self) -> IoClass {
        match self {
            // These change only metadata.
            Urgency::Housekeeping | Urgency::Upgrade | Urgency::Retag | Urgency::Link => IoClass::Users,
            Urgency::Mend | Urgency::Repair | Urgency::Confirm => IoClass::Rebuild,
            Urgency::Survey | Urgency::Scrub => IoClass::Scrub,
            // The rest move live bytes, or free dead ones.
            _ => IoClass::Compaction,
        }
    }
}

pub trait Task: Send + Sync {
    /// It must be quick, since it is asked before every batch.
    fn due(&self) -> Due;

    fn run_batch(&self) -> Result<()>;
}

struct ScheduledTask {
    urgency: Urgency,
    task: Arc<dyn Task>,
    /// Why its last batch failed, and for how long it is passed over for that.
    failure: Option<Error>,
    backoff: Backoff,
}

pub struct Scheduler {
    disks: Arc<Disks>,
    jobs: Arc<Jobs>,
    /// Held for the length of a batch.
    tasks: Mutex<Vec<ScheduledTask>>,
    /// Set when the tasks that have been failing are to get a new try at once.
    is_retry_due: AtomicBool,
    /// What wakes the thread that takes the turns, once there is one.
    thread: OnceLock<Arc<Waiter>>,
}

impl Scheduler {
    pub fn new(disks: Arc<Disks>, jobs: Arc<Jobs>) -> Scheduler {
        Scheduler { disks, jobs, tasks: Mutex::default(), is_retry_due: false.into(), thread: OnceLock::new() }
    }

    /// Starts the thread that takes the turns, whenever a task is due or `waiter` is notified.
    pub fn start(self: Arc<Self>, threads: &Threads, waiter: Arc<Waiter>) -> Result<()> {
        let scheduler = self.clone();
        threads.spawn("scheduler", waiter.clone(), move || Ok(scheduler.take_turn()))?;
        self.thread.get_or_init(|| waiter);
        Ok(())
    }

    pub fn add(&self, urgency: Urgency, task: Arc<dyn Task>) {
        let mut tasks = self.tasks.lock();
        tasks.push(ScheduledTask { urgency, task, failure: None, backoff: Backoff::default() });
        tasks.sort_by_key(|entry| entry.urgency);
    }

    /// Runs one batch if any is due, and says when the next may be.
    pub fn take_turn(&self) -> Due {
        let mut tasks = self.tasks.lock();
        if self.is_retry_due.swap(false, SeqCst) {
            tasks.iter_mut().for_each(|entry| entry.backoff = Backoff::default());
        }
        let Ok(_running) = self.jobs.enter() else { return Due::Never };
        let mut next = Due::Never;
        for entry in tasks.iter_mut() {
            next = next.min(entry.backoff.paused_until(self.disks.clock).map_or_else(|| entry.task.due(), Due::At));
            if next == Due::Now {
                let _class = entry.urgency.class().enter();
                let error = entry.task.run_batch().err();
                if let Some(error) = error.as_ref().filter(|_| entry.failure != error) {
                    tracing::warn!("upkeep: {error}");
                }
                let is_billed = entry.urgency != Urgency::Housekeeping && self.disks.is_billed();
                let max_pause = if is_billed { MAX_BILLED_RETRY } else { MAX_RETRY };
                match error {
                    Some(_) => _ = entry.backoff.fail(self.disks.clock, FIRST_RETRY, max_pause),
                    None => entry.backoff = Backoff::default(),
                }
                entry.failure = error;
                break;
            }
        }
        next
    }

    /// Waits until `request` has been answered. A task that has been failing gets a new try for it.
    pub fn wait_for(&self, request: &JobRequest) -> Result<Report> {
        self.is_retry_due.store(true, SeqCst);
        if let Some(thread) = self.thread.get() {
            thread.notify();
            return self.jobs.await_answer(request);
        }
        loop {
            if let Some(answer) = request.answer() {
                return answer;
            }
            self.jobs.check_running()?;
            // A pool without threads has nothing that would tell of a change.
            if self.take_turn() != Due::Now {
                self.disks.clock.sleep(JOB_CHECK_PERIOD);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Keys, PoolId};

    /// Has some batches to run, and logs each under its name.
    struct Counted(char, Mutex<usize>, Arc<Mutex<String>>);

    impl Task for Counted {
        fn due(&self) -> Due {
            Due::now_if(*self.1.lock() > 0)
        }

        fn run_batch(&self) -> Result<()> {
            *self.1.lock() -= 1;
            self.2.lock().push(self.0);
            if self.0 == '!' { Err(Error::Lost) } else { Ok(()) }
        }
    }

    #[test]
    fn the_most_urgent_task_overtakes_at_the_next_batch_and_a_failing_one_holds_up_none() {
        let disks = Disks::new(PoolId([0; 16]), (Keys::Plain(PoolId([0; 16])), None), Vec::new(), Default::default());
        let jobs = Jobs::new(disks.clone());
        let (scheduler, log) = (Scheduler::new(disks, Arc::new(jobs)), Arc::new(Mutex::new(String::new())));
        let task = |name, batches| Arc::new(Counted(name, Mutex::new(batches), log.clone()));
        let repair = task('r', 0);
        scheduler.add(Urgency::Scrub, task('s', 3));
        scheduler.add(Urgency::Repair, repair.clone());
        scheduler.take_turn();
        *repair.1.lock() = 2;
        scheduler.add(Urgency::Mend, task('!', 9));
        while scheduler.take_turn() == Due::Now {}
        assert_eq!(*log.lock(), "s!rrss");
    }
}
