//! Finding room for a change on a pool that has none.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::orphans::Orphans;
use super::{Pruner, Relocator, Stepwise};
use crate::error::{Error, Result};
use crate::store::{Activity, Catalog, Committer, Need, Reclaimer, Space, Store, Transactions, Txn};

/// How long a writer on a full pool waits for the last readers of dead segments.
const READER_DELAY: Duration = Duration::from_secs(2);

pub struct Room {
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
    freeing: Mutex<()>,
}

impl Room {
    pub fn new(store: &Store, relocator: Arc<Relocator>, orphans: Arc<Orphans>, pruner: Arc<Pruner>) -> Room {
        Room {
            activity: store.activity.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
            orphans,
            pruner,
            freeing: Mutex::default(),
        }
    }

    /// Runs a transaction that may be refused for want of room. On a full pool it first waits for all that can be freed.
    pub fn run<T>(&self, need: Need, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.activity.note();
        let mut fruitless = 0;
        loop {
            match self.transactions.run(need, &body) {
                Err(Error::NoSpace) if fruitless < 2 => {}
                result => return result,
            }
            let (began, queued) = (Instant::now(), self.freeing.is_locked());
            let (_freeing, need) = (self.freeing.lock(), need.beside_snapshots());
            // Whoever was ahead may have freed enough for both.
            if !(queued && self.transactions.admits(need)) {
                let freed = self.free_quickly(need)? || (fruitless > 0 && self.free_patiently(need, began)?);
                fruitless = if freed { 0 } else { fruitless + 1 };
            }
        }
    }

    fn compact_for_room(&self) -> Result<bool> {
        let (merge, segment) = (self.space.is_short_of_inodes(), self.space.segment_len());
        self.relocator.compact(|usage| usage.reclaimable() > 0 || (merge && usage.is_short(segment)))
    }

    /// Frees what it can without waiting for others, and says whether there was any.
    fn free_quickly(&self, need: Need) -> Result<bool> {
        self.space.measure();
        if self.transactions.admits(need) {
            return Ok(false);
        }
        // Dead stripes cost nothing to free. Sealing what is in memory would, by its padding, so that comes last.
        let dead = self.catalog.has_obsolete() || self.catalog.has_dead();
        if dead {
            self.committer.commit()?;
        }
        if dead && self.reclaimer.reclaim() {
            return Ok(true);
        } else if self.pruner.is_due() {
            return self.pruner.step().map(|()| true);
        } else if self.compact_for_room()? {
            return Ok(true);
        }
        self.committer.flush()?;
        Ok(self.reclaimer.reclaim())
    }

    /// The last try: it waits for deleted files to be let go, for the readers of dead segments, and for the disks to
    /// give back what was removed. Says whether more may be freed by going on.
    fn free_patiently(&self, need: Need, began: Instant) -> Result<bool> {
        self.orphans.await_freeing(began);
        self.committer.flush()?;
        let mut freed = self.reclaimer.reclaim();
        while !freed && self.catalog.has_obsolete() && began.elapsed() < READER_DELAY {
            sleep(Duration::from_millis(2));
            self.committer.commit()?;
            freed = self.reclaimer.reclaim();
        }
        self.space.await_freed();
        if self.transactions.admits(need) {
            return Ok(freed);
        }
        if freed || self.compact_for_room()? {
            return Ok(true);
        }
        // Compaction finds only the stripes that the upgrade has listed.
        if self.catalog.is_upgrading() && self.transactions.capacity().scattered > 0 {
            return self.committer.upgrade_page().map(|_| true);
        }
        self.committer.full_checkpoint()?;
        self.space.await_freed();
        Ok(false)
    }
}
