//! Threads that sleep until something happens or is due, so that an idle pool has nothing to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};

use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::timeouts::{DEBOUNCE, FIRST_RETRY, MAX_RETRY};

/// When there is work to do. The earlier sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    Now,
    At(Instant),
    /// Not until something happens.
    Never,
}

impl Due {
    pub fn after(clock: Clock, time: Duration) -> Due {
        Due::At(clock.now() + time)
    }

    pub fn now_if(condition: bool) -> Due {
        if condition { Due::Now } else { Due::Never }
    }
}

/// What one thread sleeps on.
#[derive(Default)]
pub struct Waiter {
    notified: AtomicBool,
    stopped: Mutex<bool>,
    woken: Condvar,
}

impl Waiter {
    /// After the first, until the thread has run again, this costs one load.
    pub fn notify(&self) {
        if !self.notified.load(SeqCst) && !self.notified.swap(true, SeqCst) {
            let _stopped = self.stopped.lock();
            self.woken.notify_all();
        }
    }

    /// Sleeps until `due`, or until it is notified and `least` has passed. Says whether to go on.
    fn wait(&self, due: Due, least: Duration) -> bool {
        let (mut stopped, earliest) = (self.stopped.lock(), Due::At(Instant::now() + least));
        while !*stopped {
            match if self.notified.load(SeqCst) { due.min(earliest) } else { due } {
                Due::At(time) if time > Instant::now() => _ = self.woken.wait_until(&mut stopped, time),
                Due::Never => self.woken.wait(&mut stopped),
                _ => break,
            }
        }
        self.notified.store(false, SeqCst);
        !*stopped
    }
}

/// Tells any number of threads that something has happened.
#[derive(Default)]
pub struct Notifier(RwLock<Vec<Arc<Waiter>>>);

impl Notifier {
    pub fn subscribe(&self) -> Arc<Waiter> {
        let waiter = Arc::new(Waiter::default());
        self.0.write().push(waiter.clone());
        waiter
    }

    pub fn notify(&self) {
        self.0.read().iter().for_each(|waiter| waiter.notify());
    }
}

/// Background threads, which are stopped together.
#[derive(Default)]
pub struct Threads(Mutex<Vec<(Arc<Waiter>, JoinHandle<()>)>>);

impl Threads {
    /// Runs `work` now, whenever it says that it is due again, and when `waiter` is notified.
    pub fn spawn(
        &self,
        name: &'static str,
        waiter: Arc<Waiter>,
        mut work: impl FnMut() -> Result<Due> + Send + 'static,
    ) -> Result<()> {
        let (own, mut last_error, mut backoff) = (waiter.clone(), None, Backoff::default());
        let mut turn = move || match work() {
            Ok(due) => {
                (last_error, backoff) = Default::default();
                own.wait(due, DEBOUNCE)
            }
            Err(error) => {
                if last_error.replace(error.clone()).as_ref() != Some(&error) && !*own.stopped.lock() {
                    tracing::warn!("{name}: {error}");
                }
                let pause = backoff.fail(Clock::default(), FIRST_RETRY, MAX_RETRY);
                own.wait(Due::At(Instant::now() + pause), pause)
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(move || while turn() {});
        let thread = thread.map_err(|error| Error::Failed(format!("a thread cannot be started: {error}")))?;
        self.0.lock().push((waiter, thread));
        Ok(())
    }

    /// Lets each end its turn, and waits for that.
    pub fn stop(&self) {
        let threads = std::mem::take(&mut *self.0.lock());
        for (waiter, _) in &threads {
            *waiter.stopped.lock() = true;
            waiter.woken.notify_all();
        }
        // A thread that panicked has said so itself.
        threads.into_iter().for_each(|(_, thread)| _ = thread.join());
    }
}

/// The pauses between the tries of something that keeps failing. Each is twice as long as the last.
#[derive(Clone, Copy, Default)]
pub struct Backoff(Option<(Instant, Duration)>);

impl Backoff {
    /// Notes a try that has failed, and returns the pause before the next.
    pub fn fail(&mut self, clock: Clock, first: Duration, max: Duration) -> Duration {
        let pause = self.0.map_or(first, |(_, last)| first.max(2 * last)).min(max);
        self.0 = Some((clock.now(), pause));
        pause
    }

    /// When the pause ends, unless it has.
    pub fn paused_until(&self, clock: Clock) -> Option<Instant> {
        self.0.map(|(failed, pause)| failed + pause).filter(|end| *end > clock.now())
    }
}

/// Tells for how long a value has stayed the same.
pub struct Unchanged<T>(T, Instant, Clock);

impl<T: PartialEq> Unchanged<T> {
    pub fn new(clock: Clock, value: T) -> Unchanged<T> {
        Unchanged(value, clock.now(), clock)
    }

    /// When `value` was first seen.
    pub fn since(&mut self, value: T) -> Instant {
        if value != self.0 {
            *self = Unchanged::new(self.2, value);
        }
        self.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_their_limit() {
        let (mut backoff, hour) = (Backoff::default(), Duration::from_secs(3600));
        assert_eq!(backoff.paused_until(Clock::default()), None);
        assert_eq!(
            [(); 4].map(|()| backoff.fail(Clock::default(), hour, 5 * hour)),
            [1, 2, 4, 5].map(|hours| hours * hour)
        );
        assert!(backoff.paused_until(Clock::default()) > Some(Instant::now() + 4 * hour));
    }

    #[test]
    fn a_thread_with_nothing_due_runs_once_for_each_notification() {
        let (notifier, threads) = (Notifier::default(), Threads::default());
        let (sender, turns) = crossbeam_channel::unbounded();
        threads
            .spawn("test", notifier.subscribe(), move || Ok(sender.send(()).map_or(Due::Now, |()| Due::Never)))
            .unwrap();
        for _ in 0..3 {
            turns.recv().unwrap();
            assert!(turns.recv_timeout(3 * DEBOUNCE).is_err());
            notifier.notify();
        }
        threads.stop();
    }
}
