//! Waiting for the jobs of links. A caller can walk away from one that hangs.

use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{DiskError, DiskResult, Link};

/// The outcome of a job, once it has one.
pub struct Ticket<T> {
    link: Arc<Link>,
    state: Arc<Mutex<JobState<T>>>,
}

struct JobState<T> {
    outcome: Option<DiskResult<T>>,
    waiters: Vec<Thread>,
}

impl<T> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        Ticket { link: self.link.clone(), state: self.state.clone() }
    }
}

impl<T> Ticket<T> {
    pub(super) fn new(link: Arc<Link>) -> Ticket<T> {
        Ticket { link, state: Arc::new(Mutex::new(JobState { outcome: None, waiters: Vec::new() })) }
    }

    pub(super) fn finisher(&self) -> impl FnOnce(DiskResult<T>) + use<T> {
        let state = self.state.clone();
        move |outcome| {
            let ended = JobState { outcome: Some(outcome), waiters: Vec::new() };
            let JobState { waiters, .. } = std::mem::replace(&mut *state.lock(), ended);
            waiters.iter().for_each(Thread::unpark);
        }
    }

    pub fn link(&self) -> &Arc<Link> {
        &self.link
    }

    /// Whether the job has ended. If not, and the caller `will_park`, its end wakes this thread.
    fn has_ended(&self, will_park: bool) -> bool {
        let JobState { outcome, waiters } = &mut *self.state.lock();
        if outcome.is_none() && will_park && waiters.iter().all(|waiter| waiter.id() != thread::current().id()) {
            waiters.push(thread::current());
        }
        outcome.is_some()
    }

    fn await_first(tickets: &[Ticket<T>], deadline: Instant) {
        let Some(first) = tickets.first() else { return };
        first.link.timing.clock.wait(deadline, |time: Duration| {
            loop {
                let has_ended = tickets.iter().any(|ticket| ticket.has_ended(!time.is_zero()));
                // Only the system's clock gives time to wait.
                let left = if time.is_zero() { time } else { deadline.saturating_duration_since(Instant::now()) };
                if has_ended || left.is_zero() {
                    return has_ended;
                }
                thread::park_timeout(left);
            }
        });
    }

    /// Waits until one of `tickets` has ended, or one of their disks may have come to count as hung.
    pub fn await_any(tickets: &[Ticket<T>]) {
        let deadline = tickets.iter().map(|ticket| ticket.link.next_timeout()).min();
        deadline.inspect(|deadline| Ticket::await_first(tickets, *deadline));
    }
}

impl<T: Clone> Ticket<T> {
    /// The outcome, if there is one yet. A job on a hung disk has failed.
    pub fn poll(&self) -> Option<DiskResult<T>> {
        let outcome = self.state.lock().outcome.clone();
        outcome.or_else(|| self.link.is_hung().then_some(Err(DiskError::Failed)))
    }

    /// The outcome, or `None` if there is none by `deadline`.
    pub fn wait_until(&self, deadline: Instant) -> Option<DiskResult<T>> {
        Ticket::await_first(std::slice::from_ref(self), deadline);
        self.poll()
    }

    /// Like [`Ticket::wait_until`], for a read that others could stand in for. A disk that is only busy or
    /// starting is waited for longer.
    pub fn wait_unless_slow(&self, deadline: Instant) -> Option<DiskResult<T>> {
        let (mut outcome, Link { timing, profile, scheduler, .. }) = (self.wait_until(deadline), &*self.link);
        let mut queued_since = timing.clock.now();
        while outcome.is_none() && !self.link.is_slow() {
            if scheduler.latency().is_starting() {
                queued_since = timing.clock.now();
            } else if timing.clock.since(queued_since) >= profile.max_queue_wait {
                break;
            }
            // Any other read of the disk may turn out to be slow meanwhile.
            outcome = self.wait_until(timing.clock.now() + profile.slow_read / 8);
        }
        outcome
    }

    pub fn wait(&self) -> DiskResult<T> {
        loop {
            if let Some(outcome) = self.poll() {
                return outcome;
            }
            Ticket::await_any(std::slice::from_ref(self));
        }
    }
}
