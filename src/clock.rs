//! The one clock of a pool. It is handed in with the pool's options, so that a simulation can run the rules that ship,
//! with their timeouts, in made-up time.
//!
//! Only what waits for the real world asks the system's clock instead: a bucket's requests and leases, sled, the
//! kernel, and threads that a simulation does not have.

use std::borrow::Borrow;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub type Work = Box<dyn FnOnce() + Send>;

/// Made-up time, in which only one thing happens at once.
pub trait Simulation: Sync {
    fn now(&self) -> Instant;

    fn wall(&self) -> Time;

    /// Lets time pass until `has_happened`, or until `deadline`.
    fn wait(&self, deadline: Instant, has_happened: &dyn Fn() -> bool);

    /// Runs `job` after the earlier jobs of `queue`, of which `depth` may be under way together. It returns once the job
    /// has ended, or has to wait.
    fn run(&self, queue: usize, depth: usize, job: Work);
}

/// Real time, with each job run as it is submitted.
struct OneThread;

impl Simulation for OneThread {
    fn now(&self) -> Instant {
        Clock::default().now()
    }

    fn wall(&self) -> Time {
        Clock::default().wall()
    }

    fn wait(&self, deadline: Instant, has_happened: &dyn Fn() -> bool) {
        if !has_happened() {
            std::thread::sleep(deadline - self.now());
        }
    }

    fn run(&self, _: usize, _: usize, job: Work) {
        job();
    }
}

/// The system's clock by default.
#[derive(Clone, Copy, Default)]
pub struct Clock(Option<&'static dyn Simulation>);

impl Clock {
    pub fn of(simulation: &'static dyn Simulation) -> Clock {
        Clock(Some(simulation))
    }

    pub fn without_threads() -> Clock {
        Clock::of(&OneThread)
    }

    /// Whoever would start a thread leaves that to the simulation, or does the work itself.
    pub fn simulation(self) -> Option<&'static dyn Simulation> {
        self.0
    }

    pub fn has_threads(self) -> bool {
        self.0.is_none()
    }

    pub fn now(self) -> Instant {
        self.0.map_or_else(Instant::now, Simulation::now)
    }

    /// The date, which may jump either way.
    pub fn wall(self) -> Time {
        self.0.map_or_else(|| SystemTime::now().into(), Simulation::wall)
    }

    pub fn since(self, then: impl Borrow<Instant>) -> Duration {
        self.now().saturating_duration_since(*then.borrow())
    }

    /// Waits for an event until `deadline`. `event` waits for it for at most the time that it is given, and says whether
    /// it has happened.
    pub fn wait(self, deadline: Instant, event: impl Fn(Duration) -> bool) {
        match self.0 {
            Some(simulation) => simulation.wait(deadline, &|| event(Duration::ZERO)),
            None => _ = event(deadline.saturating_duration_since(Instant::now())),
        }
    }

    pub fn sleep(self, time: Duration) {
        self.wait(self.now() + time, |time| {
            std::thread::sleep(time);
            false
        });
    }
}

/// Seconds from 1970, which may be negative, and nanoseconds after them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS: i128 = 1_000_000_000;

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
        Time { seconds: nanos.div_euclid(NANOS) as i64, nanos: nanos.rem_euclid(NANOS) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}
