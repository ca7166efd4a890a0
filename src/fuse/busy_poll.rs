//! Serving a program that makes many small requests, one after another, on one thread that stays awake.
//!
//! Waking a sleeping core costs more than most requests do. The kernel wakes the thread that has waited longest, so
//! while one program keeps up a quick exchange all threads but one step aside, and that one looks out for the next
//! request for a moment before it sleeps. Anything else, a pause included, brings the others back.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// A request that comes this soon after the last reply keeps the exchange going, and is looked out for this long.
const QUICK: Duration = Duration::from_micros(200);
/// Two requests in a row that take longer than this are waiting for a disk, and gain nothing from an exchange.
const BRIEF: Duration = Duration::from_micros(70);
/// The requests in a row that make an exchange.
const EXCHANGE: u64 = 16;
/// The longest that other requests wait behind one that turns out to be slow.
const STALL: Duration = Duration::from_millis(3);

pub struct BusyPoll {
    threads: usize,
    /// The connection to the kernel. It stays unset on a single core, where looking out would keep the program waiting.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    recalled: Condvar,
}

struct State {
    program: u32,
    /// The requests of the exchange so far.
    streak: u64,
    replied: Instant,
    was_slow: bool,
    /// The threads that are in a handler, and those that have stepped aside.
    working: usize,
    aside: usize,
    /// Counts the times that they were brought back.
    recalls: u64,
}

/// Held by a handler until it has replied.
pub struct Turn<'a>(&'a BusyPoll, Instant);

impl BusyPoll {
    pub fn new(threads: usize) -> BusyPoll {
        let state =
            State { program: 0, streak: 0, replied: Instant::now(), was_slow: false, working: 0, aside: 0, recalls: 0 };
        BusyPoll { threads, device: OnceLock::new(), state: Mutex::new(state), recalled: Condvar::new() }
    }

    /// Begins a request of `program`. Only `small` ones make an exchange.
    pub fn begin(&self, program: u32, small: bool) -> Turn<'_> {
        let mut state = self.state.lock();
        state.working += 1;
        if std::mem::replace(&mut state.program, program) == program && small {
            // An exchange that has begun outlasts a short pause.
            state.streak =
                if state.streak >= EXCHANGE || state.replied.elapsed() < QUICK { state.streak + 1 } else { 0 };
        } else {
            self.recall(&mut state);
        }
        Turn(self, Instant::now())
    }

    /// Begins a request that names no program, such as the one that follows a `close`. It leaves an exchange going.
    pub fn follow(&self) -> Turn<'_> {
        self.state.lock().working += 1;
        Turn(self, Instant::now())
    }

    fn recall(&self, state: &mut State) {
        state.streak = 0;
        if std::mem::take(&mut state.aside) > 0 {
            state.recalls += 1;
            self.recalled.notify_all();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (busy_poll, now) = (self.0, Instant::now());
        let mut state = busy_poll.state.lock();
        (state.working, state.replied) = (state.working - 1, now);
        let slow = now - self.1 > BRIEF;
        if std::mem::replace(&mut state.was_slow, slow) && slow {
            busy_poll.recall(&mut state);
        }
        let Some(device) = busy_poll.device.get().filter(|_| state.streak >= EXCHANGE) else { return };
        if state.working + state.aside + 1 >= busy_poll.threads {
            drop(state);
            let pending = || poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0);
            while !pending() && now.elapsed() < QUICK {
                std::thread::yield_now();
            }
            return;
        }
        state.aside += 1;
        // The first to step aside keeps watch for the others.
        let (watching, recalls) = (state.aside == 1, state.recalls);
        while state.recalls == recalls {
            let streak = state.streak;
            if !watching {
                busy_poll.recalled.wait(&mut state);
            } else if busy_poll.recalled.wait_for(&mut state, STALL).timed_out() && state.streak == streak {
                busy_poll.recall(&mut state);
            }
        }
    }
}
