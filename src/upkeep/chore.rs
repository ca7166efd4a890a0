//! Long work on the metadata alone, which goes in steps and gives way to users between them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::batch::{Batches, Rest};
use super::rebalance::MANNER;
use super::scheduler::Task;
use crate::error::{Error, Result};
use crate::fs::Stepwise;
use crate::store::Epoch;
use crate::wakeup::Due;

pub struct Chore {
    epoch: Arc<Epoch>,
    work: Arc<dyn Stepwise>,
    batches: Batches,
    rest: Mutex<Rest>,
    failure: Mutex<Option<Error>>,
}

impl Chore {
    pub(super) fn new(epoch: Arc<Epoch>, work: Arc<dyn Stepwise>, batches: Batches) -> Chore {
        Chore { epoch, work, rest: Mutex::new(batches.no_rest()), batches, failure: Mutex::default() }
    }

    /// Why its last step failed, if work is left.
    pub(super) fn failure(&self) -> Option<Error> {
        let failure = self.failure.lock().clone();
        failure.filter(|_| self.work.is_due())
    }
}

impl Task for Chore {
    fn due(&self) -> Due {
        if self.epoch.is_writable() && self.work.is_due() {
            self.batches.due(&mut self.rest.lock())
        } else {
            Due::Never
        }
    }

    fn run_batch(&self) -> Result<()> {
        let began = self.batches.clock.now();
        let stepped = self.work.step();
        // Having too few disks is reported by other means.
        *self.failure.lock() = stepped.clone().err().filter(|error| *error != Error::ReadOnly);
        stepped?;
        self.batches.rest(&mut self.rest.lock(), began, MANNER);
        Ok(())
    }
}
