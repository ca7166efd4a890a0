//! Timing a device's calls, to tell whether it is slow, hangs, or is only starting to spin.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Profile;
use crate::clock::Clock;
use crate::timeouts::{self, MAX_SPIN_UP, MIN_SPIN_UP, MIN_STANDBY};

/// While other drives keep starting, a call waits for its own drive's turn for at most this many timeouts.
const MAX_TURN_TIMEOUTS: u32 = 8;

/// The time that a pool's disks go by.
#[derive(Clone, Copy)]
pub struct Timing {
    pub clock: Clock,
    /// A call that takes longer faults the disk.
    pub timeout: Duration,
    /// How long a bucket's lease lasts without a renewal, if not as long as is the bucket's default.
    pub lease: Option<Duration>,
    /// When any drive last finished starting. Many controllers start their drives one at a time, to spare the power supply.
    pub last_spin_up: &'static Mutex<Option<Instant>>,
}

impl Default for Timing {
    fn default() -> Timing {
        static LAST_SPIN_UP: Mutex<Option<Instant>> = Mutex::new(None);
        Timing {
            clock: Clock::default(),
            timeout: timeouts::DEFAULT_IO_TIMEOUT,
            lease: None,
            last_spin_up: &LAST_SPIN_UP,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Call {
    began: Instant,
    is_read: bool,
    /// Whether the drive may have been asleep when it began.
    may_wake: bool,
    /// Whether the device had been idle for long enough to stop, whatever kind it is.
    follows_rest: bool,
}

/// The ages of a device's oldest calls that are under way, without the time in which other drives have started.
#[derive(Clone, Copy, Debug, Default)]
pub struct OldestCalls {
    /// Of those that found it at work, and of those that found it idle for so long that it may have stopped.
    pub at_work: Duration,
    pub after_rest: Duration,
}

/// All that is known of one device's timing.
pub(super) struct Latency {
    profile: &'static Profile,
    timing: Timing,
    calls: Vec<Call>,
    /// How long the longer reads have taken lately.
    usual_read: Duration,
    can_sleep: bool,
    /// When a call last showed that the drive spins.
    last_spun: Option<Instant>,
}

impl Latency {
    pub fn new(profile: &'static Profile, timing: Timing) -> Latency {
        Latency {
            profile,
            timing,
            calls: Vec::new(),
            usual_read: 2 * timeouts::SEEK,
            can_sleep: profile.may_sleep,
            last_spun: None,
        }
    }

    /// Notes that the device has turned out to have no platters.
    pub fn rule_out_sleep(&mut self) {
        self.can_sleep = false;
    }

    /// Whether no call has shown it to spin in the `time` before `now`.
    pub fn has_rested(&self, time: Duration, now: Instant) -> bool {
        self.last_spun.is_none_or(|spun| now.saturating_duration_since(spun) >= time)
    }

    pub fn may_be_asleep(&self) -> bool {
        self.can_sleep && self.has_rested(MIN_STANDBY, self.timing.clock.now())
    }

    pub fn begin(&mut self, is_read: bool) -> Call {
        let began = self.timing.clock.now();
        let follows_rest = self.has_rested(MIN_STANDBY, began);
        let call = Call { began, is_read, may_wake: self.can_sleep && follows_rest, follows_rest };
        self.calls.push(call);
        call
    }

    /// Returns how long the call took, and unless it followed a rest, how many calls the device had with it.
    pub fn end(&mut self, call: Call, succeeded: bool) -> (Duration, Option<usize>) {
        let depth = (!call.follows_rest).then_some(self.calls.len());
        if let Some(at) = self.calls.iter().position(|other| *other == call) {
            self.calls.swap_remove(at);
        }
        let (took, usual) = (self.timing.clock.since(call.began), self.usual_read);
        if succeeded && call.may_wake && took >= MIN_SPIN_UP {
            *self.timing.last_spin_up.lock() = Some(self.timing.clock.now());
        }
        if succeeded && call.is_read {
            self.usual_read = if took > usual { (usual + took) / 2 } else { (usual * 15 + took) / 16 };
        }
        (took, depth)
    }

    /// Notes the end of a call that no cache could have answered.
    pub fn note_spinning(&mut self) {
        self.last_spun = Some(self.timing.clock.now());
    }

    /// How long a call has taken, without the time in which it may have waited for other drives to start.
    fn own_time(&self, call: &Call) -> Duration {
        let turn = call.may_wake.then(|| *self.timing.last_spin_up.lock()).flatten();
        self.timing.clock.since(turn.map_or(call.began, |turn| turn.max(call.began)))
    }

    pub fn oldest_calls(&self) -> OldestCalls {
        let oldest = |follows_rest: bool| {
            let calls = self.calls.iter().filter(|call| call.follows_rest == follows_rest);
            calls.map(|call| self.own_time(call)).max().unwrap_or_default()
        };
        OldestCalls { at_work: oldest(false), after_rest: oldest(true) }
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    /// Whether a call is waiting for what may be the drive's start.
    pub fn is_starting(&self) -> bool {
        self.calls.iter().any(|call| call.may_wake && self.own_time(call) <= MAX_SPIN_UP)
    }

    /// Whether a read has taken so long that others should be hedged. A drive that is starting is not slow, since
    /// hedging would start all its helpers too.
    pub fn is_slow(&self) -> bool {
        let slow = self.profile.slow_read.max(self.usual_read * self.profile.slow_factor);
        self.calls
            .iter()
            .any(|call| call.is_read && self.own_time(call) > if call.may_wake { MAX_SPIN_UP } else { slow })
    }

    /// Virtual drives claim to have platters too, so the time of its reads has the last word.
    pub fn seeks(&self) -> bool {
        self.can_sleep && self.usual_read >= timeouts::SEEK
    }

    /// Just after the first moment at which a call may have outlasted `timeout`.
    pub fn first_to_outlast(&self, timeout: Duration) -> Instant {
        let left = |call: &Call| {
            let in_all = (timeout * MAX_TURN_TIMEOUTS).saturating_sub(self.timing.clock.since(call.began));
            timeout.saturating_sub(self.own_time(call)).min(in_all)
        };
        self.timing.clock.now() + self.calls.iter().map(left).min().unwrap_or(timeout) + Duration::from_millis(1)
    }

    pub fn has_outlasted(&self, timeout: Duration) -> bool {
        let is_late = |call: &Call| {
            self.own_time(call) > timeout || self.timing.clock.since(call.began) > timeout * MAX_TURN_TIMEOUTS
        };
        self.calls.iter().any(is_late)
    }
}
