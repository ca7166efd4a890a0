//! Small chores: mending what reads have found, surveying disks, and compacting.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::fs::Parity;
use crate::store::{Order, Outcome, Pinned, Usage};
use crate::text::shown;

/// Small stripes are merged once there are this many.
const MANY_SMALL: usize = 8;
/// Metadata that could not be mended is tried again no more often.
const METADATA_RETRY: Duration = Duration::from_secs(60);

fn is_mostly_dead(usage: &Usage) -> bool {
    u64::from(usage.live) * 5 <= u64::from(usage.len) * 3
}

impl Upkeep {
    /// Carries out an order, and rewrites a stripe that cannot be mended where it lies.
    pub(super) fn carry_out(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let mut outcome = self.store.restore(stripe, order);
        if outcome.inconsistent {
            tracing::error!(
                "a stripe's parity does not match its data, which points to faulty memory when it was written"
            );
        }
        // What is lost can never be mended, so once no file needs it the rest is moved out.
        let holes = [(stripe.segment, outcome.holes.clone())];
        let is_unneeded = || self.fs.owners_of(&holes).is_ok_and(|owners| owners.is_empty());
        if (outcome.inconsistent || !outcome.holes.is_empty()) && self.store.is_writable() && is_unneeded() {
            let parity = if outcome.inconsistent { Parity::Distrusted } else { Parity::Trusted };
            match self.fs.relocate(stripe.segment, parity) {
                Ok(()) => outcome = Outcome { tally: outcome.tally, checked: outcome.checked, ..Outcome::default() },
                Err(Error::Lost | Error::Weaker) => {}
                Err(error) => outcome.failure = Some(error),
            }
        }
        if let Some(error) = &outcome.failure {
            tracing::debug!("a stripe could not be restored: {error}");
        }
        outcome
    }

    /// Mends one stripe in which a read met damage. Returns false if there is none.
    pub fn mend(&self) -> Result<bool> {
        let Some(segment) = self.store.suspects.take() else {
            let mut tried = self.metadata_tried.lock();
            let due = self.store.is_writable() && tried.is_none_or(|tried| tried.elapsed() > METADATA_RETRY);
            if due && self.has_damaged_metadata() {
                *tried = Some(Instant::now());
                self.mend_metadata()?;
                *tried = tried.filter(|_| self.has_damaged_metadata());
                return Ok(true);
            }
            return Ok(false);
        };
        let Some(stripe) = self.store.view().stripe(segment) else { return Ok(true) };
        let check =
            stripe.places().iter().enumerate().filter(|(_, place)| place.suspect).map(|(slot, _)| slot).collect();
        if self.carry_out(&stripe, &Order { check, ..Order::default() }).incomplete && self.store.suspects.is_empty() {
            self.assess()?;
        }
        Ok(true)
    }

    /// The disks that work, and on which damage to a label, the journal or the checkpoint has not been mended.
    pub fn damaged_metadata(&self) -> Vec<Arc<Disk>> {
        let mut disks: Vec<_> = self.store.disks.online().into_iter().map(|(disk, _)| disk).collect();
        disks.retain(|disk| disk.counters.damaged_label.load(Relaxed) || disk.counters.damaged_metadata.load(Relaxed));
        disks
    }

    pub(super) fn has_damaged_metadata(&self) -> bool {
        !self.damaged_metadata().is_empty()
    }

    pub(super) fn mend_metadata(&self) -> Result<()> {
        self.store.scrub_labels()?;
        self.store.scrub_metadata().map(drop)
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
        let is_small = self.smallness();
        let merge = idle && self.store.view().usage().iter().filter(|usage| is_small(usage)).count() >= MANY_SMALL;
        self.fs.compact(|usage| is_mostly_dead(usage) || (merge && is_small(usage)))
    }

    /// Tells whether a stripe is small enough to be merged with others.
    fn smallness(&self) -> impl Fn(&Usage) -> bool {
        let (segment, short_of_inodes) = (self.store.segment_len(), self.store.is_short_of_inodes());
        move |usage| (usage.len as usize) < segment / 16 || (short_of_inodes && usage.is_short(segment))
    }

    /// Whether stripes that would be compacted have to stay as they are, because new ones would be weaker.
    pub(super) fn is_compaction_waiting(&self) -> bool {
        if !self.store.is_writable() || self.store.margin() >= self.store.layout().t() {
            return false;
        }
        let mut victims = self.store.view().usage();
        let is_small = self.smallness();
        let merge = victims.iter().filter(|usage| is_small(usage)).count() >= MANY_SMALL;
        victims.retain(|usage| usage.live > 0 && (usage.reclaimable() > 0 || (merge && is_small(usage))));
        self.store.rewritable(victims.iter().map(|usage| usage.segment).collect()).len() < victims.len()
    }
}
