//! A queue of jobs with threads that start when they are needed.
//!
//! Nobody joins these threads, since one may be stuck in the kernel for good. The newest idle thread is woken first:
//! its stack and its core's caches are still warm.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, Thread};

use parking_lot::Mutex;

use crate::clock::{Clock, Work};

pub struct Workers {
    name: &'static str,
    most: usize,
    clock: Clock,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Work>,
    idle: Vec<Thread>,
    threads: usize,
    closed: bool,
}

impl Workers {
    /// Up to `most` threads. With none, a job runs at once on the caller's thread.
    pub fn new(name: &'static str, most: usize) -> Workers {
        Workers::on(Clock::default(), name, most)
    }

    /// Like [`Workers::new`], for jobs that take their time on `clock`.
    pub fn on(clock: Clock, name: &'static str, most: usize) -> Workers {
        Workers { name, most, clock, queue: Arc::default() }
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        self.run_boxed(Box::new(job));
    }

    /// It is not generic, so that starting a thread is compiled once and not for each caller.
    fn run_boxed(&self, job: Work) {
        if self.most == 0 {
            return job();
        } else if let Some(simulation) = self.clock.simulation() {
            return simulation.run(Arc::as_ptr(&self.queue).addr(), self.most, job);
        }
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        if let Some(thread) = queue.idle.pop() {
            drop(queue);
            thread.unpark();
        } else if queue.threads < self.most {
            let shared = self.queue.clone();
            if thread::Builder::new().name(self.name.into()).spawn(move || work(&shared)).is_ok() {
                queue.threads += 1;
            } else if queue.threads == 0 {
                let job = queue.jobs.pop_back();
                drop(queue);
                job.into_iter().for_each(|job| job());
            }
        }
    }
}

fn work(shared: &Mutex<Queue>) {
    let me = thread::current();
    loop {
        let mut queue = shared.lock();
        queue.idle.retain(|thread| thread.id() != me.id());
        if let Some(job) = queue.jobs.pop_front() {
            drop(queue);
            job();
        } else if queue.closed {
            return;
        } else {
            queue.idle.push(me.clone());
            drop(queue);
            thread::park();
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        queue.idle.drain(..).for_each(|thread| thread.unpark());
    }
}
