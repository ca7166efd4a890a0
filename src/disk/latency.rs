//! Timing a device's calls, to tell whether it is slow, hangs, or is only starting to spin.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Profile;

/// A drive that has not been read or synced for this long may have stopped.
const MIN_STANDBY: Duration = Duration::from_secs(10);
/// A drive that had stopped takes about this long to start, at least and at most.
const MIN_SPIN_UP: Duration = Duration::from_secs(1);
const MAX_SPIN_UP: Duration = Duration::from_secs(15);
/// While other drives keep starting, a call waits for its own drive's turn for at most this many timeouts.
const MAX_TURN_TIMEOUTS: u32 = 8;

/// When any drive last finished starting. Many controllers start their drives one at a time, to spare the power supply.
static LAST_SPIN_UP: Mutex<Option<Instant>> = Mutex::new(None);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Call {
    began: Instant,
    is_read: bool,
    /// Whether the drive may have been asleep when it began.
    may_wake: bool,
}

impl Call {
    /// How long it has taken, without the time in which it may have waited for other drives to start.
    fn own_time(&self, now: Instant) -> Duration {
        let turn = self.may_wake.then(|| *LAST_SPIN_UP.lock()).flatten();
        now.saturating_duration_since(turn.map_or(self.began, |turn| turn.max(self.began)))
    }
}

/// All that is known of one device's timing. Each method is told the time.
pub(super) struct Latency {
    profile: &'static Profile,
    calls: Vec<Call>,
    /// How long the longer reads have taken lately.
    usual_read: Duration,
    can_sleep: bool,
    /// When a call last showed that the drive spins.
    last_spun: Option<Instant>,
}

impl Latency {
    pub fn new(profile: &'static Profile) -> Latency {
        Latency {
            profile,
            calls: Vec::new(),
            usual_read: Duration::ZERO,
            can_sleep: profile.may_sleep,
            last_spun: None,
        }
    }

    /// Notes that the device has turned out to have no platters.
    pub fn rule_out_sleep(&mut self) {
        self.can_sleep = false;
    }

    pub fn may_be_asleep(&self, now: Instant) -> bool {
        self.can_sleep && self.last_spun.is_none_or(|spun| now.saturating_duration_since(spun) >= MIN_STANDBY)
    }

    pub fn begin(&mut self, is_read: bool, now: Instant) -> Call {
        let call = Call { began: now, is_read, may_wake: self.may_be_asleep(now) };
        self.calls.push(call);
        call
    }

    pub fn end(&mut self, call: Call, succeeded: bool, now: Instant) {
        if let Some(at) = self.calls.iter().position(|other| *other == call) {
            self.calls.swap_remove(at);
        }
        let (took, usual) = (now - call.began, self.usual_read);
        if succeeded && call.may_wake && took >= MIN_SPIN_UP {
            *LAST_SPIN_UP.lock() = Some(now);
        }
        if succeeded && call.is_read {
            self.usual_read = if took > usual { (usual + took) / 2 } else { (usual * 15 + took) / 16 };
        }
    }

    /// Notes the end of a call that no cache could have answered.
    pub fn note_spinning(&mut self, now: Instant) {
        self.last_spun = Some(now);
    }

    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    /// Whether a call is waiting for what may be the drive's start.
    pub fn is_starting(&self, now: Instant) -> bool {
        self.calls.iter().any(|call| call.may_wake && call.own_time(now) <= MAX_SPIN_UP)
    }

    /// Whether a read has taken so long that others should be hedged. A drive that is starting is not slow, since
    /// hedging would start all its helpers too.
    pub fn is_slow(&self, now: Instant) -> bool {
        let slow = self.profile.slow_read.max(self.usual_read * self.profile.slow_factor);
        self.calls
            .iter()
            .any(|call| call.is_read && call.own_time(now) > if call.may_wake { MAX_SPIN_UP } else { slow })
    }

    pub fn has_outlasted(&self, timeout: Duration, now: Instant) -> bool {
        let is_late = |call: &Call| call.own_time(now) > timeout || now - call.began > timeout * MAX_TURN_TIMEOUTS;
        self.calls.iter().any(is_late)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(30);

    /// The cases share `LAST_SPIN_UP`, so they are one test. Its times lie in the past, where no other test meets them.
    #[test]
    fn drives_that_start_one_after_another_are_waited_for_and_one_that_hangs_is_not() {
        let start = Instant::now() - Duration::from_secs(3600);
        let at = |seconds: u64| start + Duration::from_secs(seconds);
        let mut drives = [(); 7].map(|()| Latency::new(&Profile::DRIVE));
        let calls = drives.each_mut().map(|drive| drive.begin(true, at(0)));
        for turn in 0..6 {
            let now = at(10 * (turn as u64 + 1));
            assert!(drives.iter().all(|drive| !drive.is_slow(now) && !drive.has_outlasted(TIMEOUT, now)));
            drives[turn].end(calls[turn], true, now);
            drives[turn].note_spinning(now);
        }
        let [.., spinning, hung] = &mut drives;
        assert!(hung.is_slow(at(76)) && !hung.has_outlasted(TIMEOUT, at(89)) && hung.has_outlasted(TIMEOUT, at(91)));

        spinning.begin(true, at(65));
        assert!(spinning.is_slow(at(66)) && spinning.has_outlasted(TIMEOUT, at(96)));
        let mut solid = Latency::new(&Profile::DRIVE);
        solid.rule_out_sleep();
        solid.begin(true, at(0));
        assert!(solid.is_slow(at(1)) && !solid.is_starting(at(1)) && solid.has_outlasted(TIMEOUT, at(31)));
    }
}
