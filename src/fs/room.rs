//! Finding room for a user's change on a pool that has none.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::orphans::Orphans;
use super::{Pruner, Relocator, Stepwise};
use crate::clock::Clock;
use crate::disk::IoClass;
use crate::error::{Error, Result};
use crate::store::{
    Activity, Caller, Capacity, Catalog, Committer, Demand, Need, Reclaimer, Reservation, Space, Store,
};
use crate::store::{Transactions, Txn};
use crate::timeouts::LAST_READER_TIMEOUT;

#[derive(Clone)]
pub struct Room {
    clock: Clock,
    caller: Caller,
    activity: Arc<Activity>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    relocator: Arc<Relocator>,
    orphans: Arc<Orphans>,
    pruner: Arc<Pruner>,
    /// Held by the one writer who is freeing space.
    freeing: Arc<Mutex<()>>,
    /// While it is set, every change is refused. It is read inside the transaction, so none slips into a replica.
    is_closed: Arc<AtomicBool>,
}

impl Room {
    pub fn new(
        store: &Store,
        relocator: Arc<Relocator>,
        orphans: Arc<Orphans>,
        pruner: Arc<Pruner>,
        is_closed: Arc<AtomicBool>,
    ) -> Room {
        Room {
            clock: store.disks.clock,
            caller: Caller::Owner,
            activity: store.activity.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
            orphans,
            pruner,
            freeing: Arc::default(),
            is_closed,
        }
    }

    /// The room that `caller` may use.
    pub fn of(&self, caller: Caller) -> Room {
        Room { caller, ..self.clone() }
    }

    /// The room for changes that a replica makes too.
    pub fn of_the_pool(&self) -> Room {
        Room { is_closed: Arc::default(), ..self.clone() }
    }

    pub fn capacity(&self) -> Capacity {
        self.transactions.capacity_for(self.caller)
    }

    pub fn metadata_cost(&self) -> u64 {
        self.space.metadata_cost()
    }

    /// Like [`Room::capacity`], once the disks have been asked what they have free now.
    pub fn measure(&self) -> Capacity {
        self.space.measure();
        self.capacity()
    }

    /// Runs a transaction that may be refused for want of room. On a full pool it first waits for all that can be freed.
    pub fn run<T>(&self, need: Need, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.activity.note();
        let body = |txn: &mut Txn| if self.is_closed.load(SeqCst) { Err(Errno::EROFS.into()) } else { body(txn) };
        let mut fruitless = 0;
        loop {
            let demand = match self.transactions.attempt(self.caller, need, body)? {
                Ok(value) => return Ok(value),
                Err(_) if fruitless == 2 => return Err(self.refusal()),
                Err(demand) => demand,
            };
            let (began, queued) = (self.clock.now(), self.freeing.is_locked());
            let _freeing = self.freeing.lock();
            // Whoever was ahead may have freed enough for both.
            if !(queued && self.transactions.fits(demand)) {
                let freed = self.free_quickly(demand)? || (fruitless > 0 && self.free_patiently(demand, began)?);
                fruitless = if freed { 0 } else { fruitless + 1 };
            }
        }
    }

    fn refusal(&self) -> Error {
        if self.transactions.is_full() {
            self.activity.note_refusal();
        }
        Error::NoSpace
    }

    /// Finds room for `bytes` of metadata that a change will add in several steps, and keeps it for them.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation> {
        self.run(Need::Metadata, |txn| {
            txn.expect_growth(bytes);
            Ok(())
        })?;
        Ok(self.transactions.reserve(bytes))
    }

    /// Fails unless `bytes` of data would fit, once all that has been deleted is gone. Nothing is compacted for them.
    pub fn check(&self, bytes: u64) -> Result<()> {
        let fits = || self.capacity().available >= bytes;
        if !fits() {
            self.orphans.await_freeing(self.clock.now());
        }
        while !fits() {
            if !self.release_some()? {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Does a step of letting go of what deleted snapshots and files had. Says whether there was any.
    fn release_some(&self) -> Result<bool> {
        let jobs: [&dyn Stepwise; 2] = [&*self.pruner, &*self.orphans];
        jobs.into_iter().find(|job| job.is_due()).map_or(Ok(false), |job| job.step().map(|()| true))
    }

    fn compact_for_room(&self) -> Result<bool> {
        let _class = IoClass::Compaction.enter();
        let (merge, segment) = (self.space.is_short_of_inodes(), self.space.segment_len());
        self.relocator.compact_at_any_cost(|usage| usage.reclaimable() > 0 || (merge && usage.is_short(segment)))
    }

    /// Moves stripes off a disk that has no room for more metadata while others have. Says whether it could.
    fn relieve(&self, demand: Demand) -> Result<bool> {
        let _class = IoClass::Compaction.enter();
        let wanted = self.space.shard_len() + 2 * self.space.journal_len().saturating_add(demand.growth);
        self.space.disk_to_relieve(wanted).map_or(Ok(false), |disk| Ok(self.relocator.relieve(disk)? > 0))
    }

    /// Frees what it can without waiting for others, and says whether there was any.
    fn free_quickly(&self, demand: Demand) -> Result<bool> {
        self.space.measure();
        if self.transactions.fits(demand) {
            return Ok(false);
        }
        // Dead stripes cost nothing to free. Sealing what is in memory would, by its padding, so that comes last.
        let dead = self.catalog.shards().has_obsolete() || self.catalog.sums().has_dead();
        if dead {
            self.committer.commit()?;
        }
        if (dead && self.reclaimer.reclaim()) || self.release_some()? || self.compact_for_room()? {
            return Ok(true);
        }
        self.committer.flush()?;
        Ok(self.reclaimer.reclaim())
    }

    /// The last try: it waits for deleted files to be let go, for the readers of dead segments, and for the disks to
    /// give back what was removed. Says whether more may be freed by going on.
    fn free_patiently(&self, demand: Demand, began: Instant) -> Result<bool> {
        self.orphans.await_freeing(began);
        self.committer.flush()?;
        let (mut freed, mut has_readers) = (self.reclaimer.reclaim(), self.catalog.shards().has_obsolete());
        while !freed && has_readers && self.clock.since(began) < LAST_READER_TIMEOUT {
            has_readers = self.reclaimer.await_readers(began + LAST_READER_TIMEOUT);
            self.committer.commit()?;
            freed = self.reclaimer.reclaim();
        }
        self.space.await_freed();
        if self.transactions.fits(demand) {
            return Ok(freed);
        }
        if freed || self.release_some()? || self.compact_for_room()? || self.relieve(demand)? {
            return Ok(true);
        }
        // Compaction finds only the stripes that the upgrade has listed.
        if self.catalog.is_upgrading() && self.transactions.capacity().scattered > 0 {
            return self.committer.upgrade_page().map(|_| true);
        }
        self.committer.full_checkpoint()?;
        self.space.await_freed();
        // The checkpoint has taken more of each disk.
        self.relieve(demand)
    }
}
