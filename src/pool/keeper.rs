//! The threads that look after a pool while it is open. Each has one duty, so that a slow one cannot hold up another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Pool;
use crate::disk::Buf;
use crate::error::{Error, Result};
use crate::upkeep::Evacuate;

const QUICK: Duration = Duration::from_millis(50);
const SLOW: Duration = Duration::from_secs(1);
/// A pool that nobody has used for this long is idle.
const IDLE: Duration = Duration::from_millis(500);
/// How long a chore that failed waits before it is tried again.
const RETRY: Duration = Duration::from_secs(5);
/// The same for a job.
const JOB_RETRY: Duration = Duration::from_secs(600);

/// When a pool does things by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The longest that a change waits for a commit.
    pub commit: Duration,
    /// The time between scrubs.
    pub scrub: Option<Duration>,
    /// How long a disk is away before its shards are rebuilt on others. Without it, nothing is rebuilt unasked.
    pub rebuild_after: Option<Duration>,
}

impl Default for Schedule {
    fn default() -> Self {
        Schedule {
            commit: Duration::from_secs(5),
            scrub: Some(Duration::from_secs(30 * 86_400)),
            rebuild_after: Some(Duration::from_secs(15 * 60)),
        }
    }
}

#[derive(Default)]
pub(super) struct Keeper {
    threads: Mutex<Vec<JoinHandle<()>>>,
    stopping: Mutex<bool>,
    stopped: Condvar,
    repair: AtomicBool,
    assessment: AtomicBool,
}

impl Keeper {
    pub fn ask_for_repair(&self) {
        self.repair.store(true, Relaxed);
    }

    pub fn ask_for_assessment(&self) {
        self.assessment.store(true, Relaxed);
    }

    /// Waits for `time`, and says whether to go on.
    fn rest(&self, time: Duration) -> bool {
        let mut stopping = self.stopping.lock();
        self.stopped.wait_while_for(&mut stopping, |stopping| !*stopping, time);
        !*stopping
    }

    pub fn stop(&self) {
        *self.stopping.lock() = true;
        self.stopped.notify_all();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}

/// Tells for how long a number has stayed the same.
struct Still<T>(T, Instant);

impl<T: PartialEq> Still<T> {
    fn since(&mut self, now: T) -> Duration {
        if now != self.0 {
            *self = Still(now, Instant::now());
        }
        self.1.elapsed()
    }
}

/// When a job that left work undone is run again.
struct Retry {
    /// Deleting files may have made room, or freed a disk of what could not be read.
    used: u64,
    earliest: Instant,
    latest: Instant,
    pause: Duration,
}

impl Retry {
    fn after(last: Option<Retry>, took: Duration, used: u64) -> Retry {
        let pause = last.map_or(RETRY, |last| last.pause * 2).max(10 * took).min(JOB_RETRY);
        let now = Instant::now();
        Retry { used, earliest: now + (10 * took).min(JOB_RETRY), latest: now + pause, pause }
    }

    fn is_due(&self, used: u64) -> bool {
        Instant::now() >= if used < self.used { self.earliest } else { self.latest }
    }
}

impl Pool {
    /// Runs `duty` again and again, resting for as long as it says.
    fn keep(
        self: &Arc<Self>,
        name: &'static str,
        mut duty: impl FnMut(&Pool) -> Result<Duration> + Send + 'static,
    ) -> Result<()> {
        let pool = self.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            let mut last_error = None;
            loop {
                let result = duty(&pool);
                let error = result.as_ref().err().cloned();
                if let Some(error) =
                    error.as_ref().filter(|error| last_error.as_ref() != Some(*error) && !*pool.keeper.stopping.lock())
                {
                    tracing::warn!("{name}: {error}");
                }
                last_error = error;
                if !pool.keeper.rest(result.unwrap_or(RETRY)) {
                    break;
                }
            }
        });
        self.keeper
            .threads
            .lock()
            .push(thread.map_err(|error| Error::Failed(format!("a thread cannot be started: {error}")))?);
        Ok(())
    }

    /// Starts the threads that a mounted pool needs.
    pub fn start(self: &Arc<Self>, schedule: Schedule) -> Result<()> {
        self.keep("watch", |pool| {
            pool.look(false);
            pool.store.expire_cache();
            Ok(SLOW)
        })?;
        self.start_commits(schedule.commit)?;
        self.start_chores()?;
        self.start_jobs(schedule)
    }

    fn start_commits(self: &Arc<Self>, interval: Duration) -> Result<()> {
        let (mut waiting, mut spread) = (Still(None, Instant::now()), Instant::now());
        let (mut commits, mut spread_to) = (Still(self.store.position(), Instant::now()), None);
        self.keep("commit", move |pool| {
            let store = &pool.store;
            let oldest = store.oldest_uncommitted();
            let due = waiting.since(oldest) + 2 * QUICK >= interval || store.wants_commit();
            if oldest.is_some() && due && store.is_writable() {
                store.commit()?;
                store.spread();
            }
            // While commits keep coming, the other disks get them in batches.
            let position = store.position();
            let paused = commits.since(position) > QUICK / 2 && spread_to.replace(position) != Some(position);
            if paused || spread.elapsed() >= SLOW {
                store.spread();
                spread = Instant::now();
            }
            Ok(QUICK)
        })?;
        let mut busy = Still(0, Instant::now());
        self.keep("checkpoint", move |pool| {
            let store = &pool.store;
            let idle = busy.since(store.activity()) > IDLE && store.oldest_uncommitted().is_none();
            if store.is_writable() && store.wants_checkpoint(idle) {
                store.checkpoint()?;
            }
            Ok(QUICK)
        })
    }

    fn start_chores(self: &Arc<Self>) -> Result<()> {
        let mut mended = false;
        self.keep("mend", move |pool| {
            while pool.keeper.rest(Duration::ZERO) && pool.upkeep.mend()? {
                mended = true;
            }
            if pool.keeper.assessment.swap(false, Relaxed) {
                pool.upkeep.assess()?;
            }
            if std::mem::take(&mut mended) {
                pool.upkeep.chronicle(true);
            }
            Ok(2 * QUICK)
        })?;
        let (mut busy, mut examined, mut chored) = (Still(0, Instant::now()), None, None::<Instant>);
        self.keep("tidy", move |pool| {
            let store = &pool.store;
            store.bury();
            let rested = busy.since(store.activity());
            if chored.is_none_or(|chored| chored.elapsed() >= SLOW) {
                chored = Some(Instant::now());
                pool.upkeep.chronicle(false);
                if store.is_writable() {
                    store.hold_ballast();
                    store.equip();
                }
                if rested > RETRY {
                    Buf::release_spare();
                }
            }
            // Nothing new can be worth compacting until there has been a commit, or the pool has fallen idle.
            let idle = rested > IDLE && store.oldest_uncommitted().is_none();
            let now = Some((store.position(), idle));
            if examined != now && pool.upkeep.compact(idle)? {
                return Ok(if idle { Duration::ZERO } else { 4 * QUICK });
            }
            examined = now;
            Ok(4 * QUICK)
        })
    }

    fn start_jobs(self: &Arc<Self>, schedule: Schedule) -> Result<()> {
        let (mut first, mut evacuated, mut failed) = (true, Vec::new(), None::<Retry>);
        self.keep("repair", move |pool| {
            if first && pool.is_large() {
                pool.upkeep.survey();
            }
            let down = schedule.rebuild_after.map(|time| pool.watch.lock().down_for(time)).unwrap_or_default();
            let used = pool.store.capacity().used;
            if failed.is_none() && pool.upkeep.has_waits() && !pool.upkeep.is_repairing() {
                failed = Some(Retry::after(None, Duration::ZERO, used));
            }
            let retry = failed.as_ref().is_some_and(|failed| failed.is_due(used));
            if !pool.store.is_writable()
                || !(pool.keeper.repair.swap(false, Relaxed) | std::mem::take(&mut first) | retry | (down != evacuated))
            {
                return Ok(4 * QUICK);
            }
            evacuated.clone_from(&down);
            let evacuate = Evacuate::Only(down);
            if pool.upkeep.has_unfinished_change()
                || (schedule.rebuild_after.is_some() && pool.upkeep.needs_repair(&evacuate))
            {
                // The failure has been announced.
                let began = Instant::now();
                let done = pool.upkeep.repair("repair", &evacuate).is_ok_and(|report| report.waiting.is_empty());
                failed = (!done).then(|| Retry::after(failed.take(), began.elapsed(), used));
            } else {
                pool.upkeep.clear_waits();
                failed = None;
            }
            Ok(4 * QUICK)
        })?;
        self.keep("scrub", move |pool| {
            let due =
                pool.store.is_writable() && !pool.upkeep.is_repairing() && pool.upkeep.scrub_is_due(schedule.scrub);
            Ok(if due && pool.upkeep.scrub().is_err() && !pool.upkeep.scrub_state().paused { JOB_RETRY } else { SLOW })
        })
    }
}
