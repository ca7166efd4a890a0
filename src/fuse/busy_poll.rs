//! Serving a program that makes many small requests, one after another, on one thread that stays awake.
//!
//! Waking a sleeping core costs more than most requests do, and in a virtual machine on a busy host many times more. The
//! kernel wakes the thread that has waited longest, so while one program keeps up an exchange all threads but one step
//! aside, and that one looks out for the next request for a moment before it sleeps. Another program brings the others
//! back, and so does a pause, one at a time.
//!
//! That trips are slow must not end an exchange: they would stay slow for the lack of it. Reads that wait for a disk end it
//! where the [`Pace`] finds them slower within one.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::pace::Pace;
use crate::timeouts::{BUSY_POLL_TIME, EXCHANGE_TIMEOUT, SLOW_REQUEST};

/// The requests in a row that make an exchange.
const EXCHANGE: u64 = 16;

pub struct BusyPoll {
    threads: usize,
    /// The connection to the kernel. It stays unset if the operator says so, and on a single core, where looking out
    /// would keep the program waiting.
    device: OnceLock<OwnedFd>,
    state: Mutex<PollState>,
    recalled: Condvar,
}

#[derive(Default)]
struct PollState {
    program: u32,
    /// Counts all requests, and those of the exchange so far.
    requests: u64,
    streak: u64,
    replied: Option<Instant>,
    /// Whether the last request was slow, and was a read that is better off without an exchange or had others beside or
    /// behind it.
    was_misfit: bool,
    was_slow_read: bool,
    pace: Pace,
    /// The threads that are in a handler, and those that have stepped aside.
    working: usize,
    aside: usize,
    /// Whether one of those keeps watch for a pause.
    is_watched: bool,
    /// Counts the times that they were all brought back.
    recalls: u64,
}

/// Held by a handler until it has replied.
pub struct Turn<'a> {
    busy_poll: &'a BusyPoll,
    began: Instant,
    is_read: bool,
}

impl BusyPoll {
    pub fn new(threads: usize) -> BusyPoll {
        BusyPoll { threads, device: OnceLock::new(), state: Mutex::default(), recalled: Condvar::new() }
    }

    /// Gives it the connection to the kernel.
    pub fn watch(&self, device: BorrowedFd) -> std::io::Result<()> {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let device = device.try_clone_to_owned()?;
            self.device.get_or_init(|| device);
        }
        Ok(())
    }

    /// Begins a request of `program`. Only `small` ones make an exchange.
    pub fn begin(&self, program: u32, small: bool) -> Turn<'_> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        (state.working, state.requests) = (state.working + 1, state.requests + 1);
        if std::mem::replace(&mut state.program, program) == program && small {
            state.streak =
                if state.replied.is_some_and(|then| now - then < EXCHANGE_TIMEOUT) { state.streak + 1 } else { 0 };
        } else {
            self.recall(&mut state);
        }
        Turn { busy_poll: self, began: now, is_read: false }
    }

    /// Like [`BusyPoll::begin`], for a read.
    pub fn begin_read(&self, program: u32, small: bool) -> Turn<'_> {
        let mut turn = self.begin(program, small);
        turn.is_read = true;
        turn
    }

    /// Begins a request that names no program, such as the one that follows a `close`. It leaves an exchange going.
    pub fn follow(&self) -> Turn<'_> {
        self.state.lock().working += 1;
        Turn { busy_poll: self, began: Instant::now(), is_read: false }
    }

    fn recall(&self, state: &mut PollState) {
        state.streak = 0;
        if std::mem::take(&mut state.aside) > 0 {
            (state.recalls, state.is_watched) = (state.recalls + 1, false);
            self.recalled.notify_all();
        }
    }

    /// Waits until all are brought back, or this thread keeps watch and no request has begun for a while.
    fn step_aside(&self, mut state: MutexGuard<PollState>) {
        state.aside += 1;
        let recalls = state.recalls;
        self.recalled.wait_while(&mut state, |state| state.recalls == recalls && state.is_watched);
        while state.recalls == recalls {
            state.is_watched = true;
            let requests = state.requests;
            let has_waited = self.recalled.wait_for(&mut state, EXCHANGE_TIMEOUT).timed_out();
            if has_waited && (state.recalls, state.requests) == (recalls, requests) {
                (state.aside, state.is_watched) = (state.aside - 1, false);
                self.recalled.notify_one();
                return;
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (busy_poll, now) = (self.busy_poll, Instant::now());
        let Some(device) = busy_poll.device.get() else { return busy_poll.state.lock().working -= 1 };
        let is_pending = || poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0);
        let mut state = busy_poll.state.lock();
        state.working -= 1;
        let (is_slow, since_reply) =
            (now - self.began > SLOW_REQUEST, state.replied.replace(now).map(|then| now - then));
        let is_slow_read = is_slow && self.is_read && state.working == 0;
        if std::mem::replace(&mut state.was_slow_read, is_slow_read)
            && let Some(time) = since_reply.filter(|time| is_slow_read && *time < EXCHANGE_TIMEOUT)
        {
            state.pace.note(time);
        }
        let is_last = state.working + state.aside + 1 >= busy_poll.threads;
        let is_misfit = is_slow
            && ((self.is_read && !state.pace.wants_exchange()) || state.working > 1 || (is_last && is_pending()));
        if std::mem::replace(&mut state.was_misfit, is_misfit) && is_misfit {
            busy_poll.recall(&mut state);
        }
        if state.streak < EXCHANGE {
            return;
        } else if !is_last {
            return busy_poll.step_aside(state);
        }
        drop(state);
        while !is_pending() && now.elapsed() < BUSY_POLL_TIME {
            std::thread::yield_now();
        }
    }
}
