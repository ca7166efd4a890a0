//! The users who wait for a commit. A commit seals everybody's bytes, so slow compression has to make way for them.

use std::time::Instant;

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::timeouts::COMPRESSION_TIMEOUT;

/// The inode that a user syncs, and since when.
type SyncWaiter = (u64, Instant);

pub struct Waiters(Mutex<Vec<SyncWaiter>>, Clock);

impl Waiters {
    pub fn new(clock: Clock) -> Waiters {
        Waiters(Mutex::default(), clock)
    }

    /// Runs `wait` for a user who syncs `file`.
    pub fn during<T>(&self, file: u64, wait: impl FnOnce() -> T) -> T {
        let waiter = (file, self.1.now());
        self.0.lock().push(waiter);
        let result = wait();
        let mut waiters = self.0.lock();
        waiters.iter().position(|other| *other == waiter).map(|at| waiters.swap_remove(at));
        result
    }

    /// Whether anybody has waited too long for a segment. Whoever syncs its `main_file` waits for their own bytes, and
    /// gets them compressed as the pool was told to.
    pub fn has_overdue(&self, main_file: impl Fn() -> Option<u64>) -> bool {
        let overdue: Vec<_> =
            self.0.lock().iter().filter(|(_, since)| self.1.since(since) > COMPRESSION_TIMEOUT).copied().collect();
        overdue.into_iter().any(|(file, _)| Some(file) != main_file())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_wait_for_the_bytes_of_another_file_hurries_a_segment() {
        let waiters = Waiters(Mutex::new(vec![(7, Instant::now() - 2 * COMPRESSION_TIMEOUT)]), Clock::default());
        assert!(!waiters.has_overdue(|| Some(7)));
        assert!(waiters.has_overdue(|| Some(8)) && waiters.has_overdue(|| None));
        waiters.0.lock()[0].1 = Instant::now() + 100 * COMPRESSION_TIMEOUT;
        assert!(!waiters.has_overdue(|| Some(8)));
        assert_eq!((waiters.during(8, || waiters.0.lock().len()), waiters.0.lock().len()), (2, 1));
    }
}
