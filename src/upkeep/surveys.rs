//! Surveying the disks of a large pool in the background.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use super::Assessor;
use super::batch::{Batches, Rest};
use super::rebalance::MANNER;
use super::scheduler::Task;
use crate::error::Result;
use crate::store::{Catalog, Store, Surveyor};
use crate::timeouts::SURVEY_PAUSE;
use crate::wakeup::Due;

pub struct Surveys {
    catalog: Arc<Catalog>,
    surveyor: Arc<Surveyor>,
    batches: Batches,
    assessor: Arc<Assessor>,
    /// Tells the trigger of repairs to look at the pool.
    disks_changed: Arc<AtomicBool>,
    pace: Mutex<(Rest, Instant)>,
}

impl Surveys {
    pub fn new(store: &Store, batches: Batches, assessor: Arc<Assessor>, disks_changed: Arc<AtomicBool>) -> Surveys {
        let (catalog, surveyor) = (store.catalog.clone(), store.surveyor.clone());
        Surveys {
            catalog,
            surveyor,
            pace: Mutex::new((batches.no_rest(), batches.clock.now())),
            batches,
            assessor,
            disks_changed,
        }
    }

    /// Old copies are held in memory until their shards have been checked, so the search for more waits for that.
    fn has_work(&self) -> bool {
        self.surveyor.is_due() && !self.catalog.shards().has_shards_to_confirm()
    }
}

impl Task for Surveys {
    fn due(&self) -> Due {
        match &mut *self.pace.lock() {
            _ if !self.has_work() => Due::Never,
            (_, not_before) if self.batches.clock.now() < *not_before => Due::At(*not_before),
            (rest, _) => self.batches.due(rest),
        }
    }

    fn run_batch(&self) -> Result<()> {
        let (began, mut has_found_loss) = (self.batches.clock.now(), false);
        while self.has_work() && self.batches.clock.since(began) < MANNER.longest && !self.batches.is_stopping() {
            has_found_loss |= self.surveyor.step();
        }
        if has_found_loss {
            self.disks_changed.store(true, Relaxed);
            self.assessor.request();
        }
        let (rest, not_before) = &mut *self.pace.lock();
        self.batches.rest(rest, began, MANNER);
        *not_before = self.batches.clock.now() + SURVEY_PAUSE;
        Ok(())
    }
}
