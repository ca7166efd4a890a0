//! Finding room for a change on a pool that has none.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::Fs;
use super::relocate::Unmovable;
use crate::error::{Error, Result};
use crate::store::{Need, Txn};

/// How long a writer on a full pool waits for the last readers of dead segments.
const READER_DELAY: Duration = Duration::from_secs(2);

impl Fs {
    /// Runs a transaction that may be refused for want of room. On a full pool it first waits for all that can be freed.
    pub(super) fn with_room<T>(&self, need: Need, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.store.touch();
        let mut fruitless = 0;
        loop {
            match self.store.transact(need, &body) {
                Err(Error::NoSpace) if fruitless < 2 => {}
                result => return result,
            }
            let (began, queued) = (Instant::now(), self.compacting.is_locked());
            let mut unmovable = self.compacting.lock();
            // Whoever was ahead may have freed enough for both.
            if !(queued && self.store.admits(need)) {
                let freed = self.free_quickly(&mut unmovable, need)?
                    || (fruitless > 0 && self.free_patiently(&mut unmovable, need, began)?);
                fruitless = if freed { 0 } else { fruitless + 1 };
            }
        }
    }

    fn compact_for_room(&self, unmovable: &mut Unmovable) -> Result<bool> {
        let (merge, segment) = (self.store.is_short_of_inodes(), self.store.segment_len());
        self.compact_locked(unmovable, |usage| usage.reclaimable() > 0 || (merge && usage.is_short(segment)))
    }

    /// Frees what it can without waiting for others, and says whether there was any.
    fn free_quickly(&self, unmovable: &mut Unmovable, need: Need) -> Result<bool> {
        self.store.measure();
        if self.store.admits(need) {
            return Ok(false);
        }
        // Dead stripes cost nothing to free. Sealing what is in memory would, by its padding, so that comes last.
        let dead = self.store.has_graves() || self.store.view().usage().iter().any(|usage| usage.live == 0);
        if dead {
            self.store.commit()?;
        }
        if (dead && self.store.bury()) || self.compact_for_room(unmovable)? {
            return Ok(true);
        }
        self.store.flush()?;
        Ok(self.store.bury())
    }

    /// The last try: it waits for deleted files to be let go, for the readers of dead segments, and for the disks to
    /// give back what was removed. Says whether more may be freed by going on.
    fn free_patiently(&self, unmovable: &mut Unmovable, need: Need, began: Instant) -> Result<bool> {
        self.await_reclaiming(began);
        self.store.flush()?;
        let mut freed = self.store.bury();
        while !freed && self.store.has_graves() && began.elapsed() < READER_DELAY {
            sleep(Duration::from_millis(2));
            self.store.commit()?;
            freed = self.store.bury();
        }
        self.store.settle_space();
        if self.store.admits(need) {
            return Ok(freed);
        }
        if freed || self.compact_for_room(unmovable)? {
            return Ok(true);
        }
        self.store.squeeze()?;
        self.store.settle_space();
        Ok(false)
    }
}
