//! How far a transfer has come, for those who wait for it, and their way to end it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::error::{Result, fail};

#[derive(Default)]
pub struct Watch {
    done: AtomicU64,
    total: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Watch {
    /// The work that is done and all of it, in about bytes.
    pub fn progress(&self) -> (u64, u64) {
        let done = self.done.load(Relaxed);
        (done, self.total.load(Relaxed).max(done))
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    /// Fails if nobody waits for the rest.
    pub(super) fn check(&self) -> Result<()> {
        if self.is_cancelled.load(Relaxed) {
            fail!("it was interrupted");
        }
        Ok(())
    }

    pub(super) fn expect(&self, total: u64) {
        self.total.store(total, Relaxed);
    }

    /// Notes how much is done, and fails if nobody waits for the rest.
    pub(super) fn reach(&self, done: u64) -> Result<()> {
        self.done.store(done, Relaxed);
        self.check()
    }
}
