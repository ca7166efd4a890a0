//! The threads that call the index's drive, so that their callers can walk away from one that hangs.

use std::cell::Cell;
use std::time::Duration;

use crossbeam_channel::Receiver;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::disk::Workers;
use crate::error::{Error, Result};

/// Cores share the queues of searches if there are more than this many.
const SEARCH_QUEUES: usize = 16;
const SEARCHES_A_QUEUE: usize = 4;

pub struct IndexThreads {
    writer: Workers,
    searchers: [Workers; SEARCH_QUEUES],
    timeout: Mutex<Duration>,
}

fn submit<T: Send + 'static>(workers: &Workers, work: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
    let (sender, outcome) = crossbeam_channel::bounded(1);
    workers.run(move || _ = sender.send(work()));
    outcome
}

impl IndexThreads {
    pub fn new(timeout: Duration) -> IndexThreads {
        let searchers = std::array::from_fn(|_| Workers::new("index-search", SEARCHES_A_QUEUE));
        IndexThreads { writer: Workers::new("index", 1), searchers, timeout: Mutex::new(timeout) }
    }

    /// Threads that were made without a limit stay so.
    pub fn set_timeout(&self, timeout: Duration) {
        let mut own = self.timeout.lock();
        *own = if *own == Duration::MAX { *own } else { timeout };
    }

    /// Starts `work` after all that was started before it.
    pub fn begin<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
        submit(&self.writer, work)
    }

    pub fn wait<T>(&self, outcome: &Receiver<Result<T>>) -> Result<T> {
        let timeout = *self.timeout.lock();
        let silence = |_| Err(Error::Failed(format!("no answer within {}", humantime::format_duration(timeout))));
        outcome.recv_timeout(timeout).unwrap_or_else(silence)
    }

    /// Runs `search` on the caller's own core, since waking another would take longer than most searches.
    pub fn search<T: Send + 'static>(&self, search: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        thread_local!(static CORE: Cell<Option<usize>> = const { Cell::new(None) });
        let (core, caller) = (sched_getcpu().unwrap_or(0), std::thread::current().id());
        let outcome = submit(&self.searchers[core % SEARCH_QUEUES], move || {
            // The job runs on its caller's thread if no other can be started.
            if std::thread::current().id() != caller && CORE.replace(Some(core)) != Some(core) {
                let mut cores = CpuSet::new();
                let _ = cores.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores));
            }
            search()
        });
        // The channel would first spin, and keep that thread from the core.
        std::thread::yield_now();
        self.wait(&outcome)
    }
}
