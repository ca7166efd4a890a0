//! Checking the shards of which a survey has found old copies, so that those copies may go.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Mender;
use super::batch::{Batches, Rest};
use super::rebalance::MANNER;
use super::scheduler::Task;
use crate::error::Result;
use crate::store::{Catalog, Epoch, Order, Reclaimer, Store};
use crate::wakeup::Due;

/// The shards that are checked before their old copies are removed.
const BATCH: usize = 8;

pub struct Confirmer {
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    reclaimer: Arc<Reclaimer>,
    batches: Batches,
    mender: Arc<Mender>,
    rest: Mutex<Rest>,
}

impl Confirmer {
    pub(super) fn new(store: &Store, batches: Batches, mender: Arc<Mender>) -> Confirmer {
        let (epoch, catalog, reclaimer) = (store.epoch.clone(), store.catalog.clone(), store.reclaimer.clone());
        Confirmer { epoch, catalog, reclaimer, rest: Mutex::new(batches.no_rest()), batches, mender }
    }

    /// Checks a few, and says whether there were any.
    pub fn confirm_some(&self) -> bool {
        let shards: Vec<_> = std::iter::from_fn(|| self.catalog.shards().take_shard_to_confirm()).take(BATCH).collect();
        // The old copy of a shard that cannot be looked up stays.
        let find = |(segment, slot): &(_, usize)| Some((self.catalog.stripe(*segment).ok()??, *slot));
        for (stripe, slot) in shards.iter().filter_map(find) {
            self.mender.carry_out(&stripe, &Order { check: [slot].into(), ..Order::default() });
        }
        self.reclaimer.reclaim();
        !shards.is_empty()
    }
}

impl Task for Confirmer {
    fn due(&self) -> Due {
        let has_work = self.epoch.is_writable() && self.catalog.shards().has_shards_to_confirm();
        if has_work { self.batches.due(&mut self.rest.lock()) } else { Due::Never }
    }

    fn run_batch(&self) -> Result<()> {
        let began = self.batches.clock.now();
        self.confirm_some();
        self.batches.rest(&mut self.rest.lock(), began, MANNER);
        Ok(())
    }
}
