//! Small chores: mending what reads have found, surveying disks, and compacting.

use super::Upkeep;
use crate::error::{Error, Result};
use crate::store::{Order, Outcome, Pinned, Usage};
use crate::text::shown;

/// Small stripes are merged once there are this many.
const MANY_SMALL: usize = 8;

impl Upkeep {
    /// Carries out an order, and rewrites a stripe that cannot be mended where it lies.
    pub(super) fn carry_out(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let mut outcome = self.store.restore(stripe, order);
        if outcome.inconsistent {
            tracing::error!(
                "a stripe's parity does not match its data, which points to faulty memory when it was written"
            );
            // Its data cells still pass their checksums only if they were read, not worked out from that parity.
            let intact = outcome.tally.rebuilt == 0
                && stripe.places().iter().all(|place| {
                    place.stored && self.store.disks.get(place.disk).is_some_and(|disk| disk.online().is_some())
                });
            if intact && self.store.is_writable() {
                outcome.failure = self.fs.relocate(stripe.segment).err();
            }
        }
        // What is lost can never be mended, so once no file needs it the rest is moved out.
        let holes = [(stripe.segment, outcome.holes.clone())];
        if !outcome.holes.is_empty()
            && self.store.is_writable()
            && self.fs.owners_of(&holes).is_ok_and(|owners| owners.is_empty())
        {
            outcome.failure = self.fs.relocate(stripe.segment).err().filter(|error| *error != Error::Lost);
        }
        if let Some(error) = &outcome.failure {
            tracing::debug!("a stripe could not be restored: {error}");
        }
        outcome
    }

    /// Mends one stripe in which a read met damage. Returns false if there is none.
    pub fn mend(&self) -> Result<bool> {
        let Some(segment) = self.store.take_suspect() else { return Ok(false) };
        let Some(stripe) = self.store.view().stripe(segment) else { return Ok(true) };
        let check =
            stripe.places().iter().enumerate().filter(|(_, place)| place.suspect).map(|(slot, _)| slot).collect();
        if self.carry_out(&stripe, &Order { check, ..Order::default() }).incomplete && !self.store.has_suspects() {
            self.assess()?;
        }
        Ok(true)
    }

    /// Compares every disk's shards with the table.
    pub fn survey(&self) {
        for (disk, _) in self.store.disks.online() {
            if let Err(error) = self.store.survey(&disk) {
                tracing::warn!("the shards on {} cannot be listed: {error}", shown(&disk.path()));
            }
        }
    }

    /// Compacts about one segment's worth of stripes that are mostly dead or very small. While the pool is busy it
    /// only does so if much is dead. Says whether it found any.
    pub fn compact(&self, idle: bool) -> Result<bool> {
        let (capacity, segment) = (self.store.capacity(), self.store.segment_len());
        if !self.store.is_writable() || (!idle && capacity.scattered < (capacity.used / 4).max(4 * segment as u64)) {
            return Ok(false);
        }
        let is_small = |usage: &Usage| (usage.len as usize) < segment / 16;
        let merge = idle && self.store.view().usage().iter().filter(|usage| is_small(usage)).count() >= MANY_SMALL;
        self.fs.compact(|usage| u64::from(usage.live) * 5 <= u64::from(usage.len) * 3 || (merge && is_small(usage)))
    }
}
