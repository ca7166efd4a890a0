//! Made-up time. Each test's thread has its own, which passes only while something waits.
//!
//! A job runs at once on its caller's thread, unless calls can take time. Then it gets a thread, and the two hand a baton
//! back and forth. So only one runs at any moment, and a seed still replays a run.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use peelfs::clock::{Clock, Simulation, Time, Work};
use peelfs::disk::Timing;

/// How often a job that waits for another looks whether that has ended.
const TICK: Duration = Duration::from_millis(10);

thread_local! {
    static OWN: &'static MadeUpTime = Box::leak(Box::new(MadeUpTime::new()));
    /// On a job's thread: where it says until when it waits, and where it is told to go on.
    static BATON: RefCell<Option<(Sender<Instant>, Receiver<()>)>> = const { RefCell::new(None) };
}

pub struct MadeUpTime {
    state: Mutex<State>,
    last_spin_up: Mutex<Option<Instant>>,
}

struct State {
    now: Instant,
    date: i64,
    calls_take_time: bool,
    /// The jobs that wait for a time, and those that wait for their turn in a queue.
    sleepers: Vec<(Instant, Running)>,
    queued: BTreeMap<usize, VecDeque<Work>>,
}

struct Running {
    queue: usize,
    thread: JoinHandle<()>,
    resume: Sender<()>,
    paused: Receiver<Instant>,
}

impl MadeUpTime {
    fn new() -> MadeUpTime {
        let (sleepers, queued) = Default::default();
        let state = State { now: Instant::now(), date: 1 << 30, calls_take_time: false, sleepers, queued };
        MadeUpTime { state: Mutex::new(state), last_spin_up: Mutex::default() }
    }

    /// That of this thread.
    pub fn own() -> &'static MadeUpTime {
        OWN.with(|own| *own)
    }

    pub fn clock(&'static self) -> Clock {
        Clock::of(self)
    }

    pub fn timing(&'static self) -> Timing {
        Timing { clock: self.clock(), last_spin_up: &self.last_spin_up, ..Timing::default() }
    }

    /// Sets the date, in seconds from 1970. It stays so while time passes.
    pub fn set_date(&self, date: i64) {
        self.state.lock().date = date;
    }

    /// From now on a job that waits lets its caller go on.
    pub fn let_calls_take_time(&self) {
        self.state.lock().calls_take_time = true;
    }

    fn start(&self, queue: usize, job: Work) {
        let ((resume, resumed), (pause, paused)) = (channel(), channel());
        let thread = thread::spawn(move || {
            BATON.set(Some((pause, resumed)));
            job();
            BATON.take();
        });
        self.follow(Running { queue, thread, resume, paused });
    }

    /// Waits until a job that has the baton pauses or ends.
    fn follow(&self, job: Running) {
        if let Ok(until) = job.paused.recv() {
            return self.state.lock().sleepers.push((until, job));
        }
        job.thread.join().expect("no job panics");
        let next = self.state.lock().queued.get_mut(&job.queue).and_then(VecDeque::pop_front);
        next.into_iter().for_each(|next| self.start(job.queue, next));
    }

    /// Lets time pass up to the first job that is due, and runs it. Otherwise it passes up to `deadline`.
    fn step(&self, deadline: Instant) {
        let mut state = self.state.lock();
        let first = (0..state.sleepers.len()).min_by_key(|at| state.sleepers[*at].0);
        let due = first.filter(|at| state.sleepers[*at].0 <= deadline).map(|at| state.sleepers.remove(at));
        state.now = state.now.max(due.as_ref().map_or(deadline, |(until, _)| *until));
        drop(state);
        if let Some((_, job)) = due {
            job.resume.send(()).expect("a job that sleeps waits for the baton");
            self.follow(job);
        }
    }
}

impl Simulation for MadeUpTime {
    fn now(&self) -> Instant {
        self.state.lock().now
    }

    fn wall(&self) -> Time {
        Time { seconds: self.state.lock().date, nanos: 0 }
    }

    fn wait(&self, deadline: Instant, has_happened: &dyn Fn() -> bool) {
        while !has_happened() && self.now() < deadline {
            let pause = |(pause, resumed): &(Sender<Instant>, Receiver<()>)| {
                pause.send(deadline.min(self.now() + TICK)).expect("whoever passed the baton waits for it");
                resumed.recv().expect("the clock lasts for ever");
            };
            if BATON.with_borrow(|baton| baton.as_ref().map(pause)).is_none() {
                self.step(deadline);
            }
        }
    }

    fn run(&self, queue: usize, depth: usize, job: Work) {
        let mut state = self.state.lock();
        if state.sleepers.iter().filter(|(_, job)| job.queue == queue).count() >= depth {
            return state.queued.entry(queue).or_default().push_back(job);
        }
        let calls_take_time = state.calls_take_time;
        drop(state);
        if calls_take_time { self.start(queue, job) } else { job() }
    }
}
