//! The catalog as repair, surveys and the reclaimer use it: shards that move, are lost, or wait to be removed.

use std::ops::Range;
use std::sync::Arc;

use super::Catalog;
use super::obsolete::{Obsolete, ShardVerdict};
use crate::disk::{DiskId, Serial};
use crate::store::stripe::Stripe;
use crate::store::version::Version;
use crate::store::{Place, SegmentId};

pub struct ShardBooks<'a>(&'a Catalog);

impl Catalog {
    pub fn shards(&self) -> ShardBooks<'_> {
        ShardBooks(self)
    }
}

impl ShardBooks<'_> {
    /// Records where a shard of a claimed stripe now is. A copy on another disk becomes obsolete, unless `keep_old`.
    pub(in crate::store) fn set_place(&self, stripe: &Arc<Stripe>, slot: usize, place: Place, keep_old: bool) {
        debug_assert!(stripe.try_claim().is_none(), "only one job at a time moves the shards of a stripe");
        let (mut ledger, old) = (self.0.ledger.write(), stripe.place(slot));
        if (old.disk, old.stored) == (place.disk, place.stored) {
            return stripe.replace_place(slot, place);
        }
        ledger.amend(stripe, || stripe.replace_place(slot, place));
        let (version, mut obsolete) = (self.0.versions.advance(), self.0.obsolete.lock());
        let mut news = self.0.news.lock();
        if !place.stored {
            news.last_loss = version;
            news.losers.insert(place.disk);
        } else if old.disk != place.disk {
            news.last_move = version;
        }
        obsolete.take(stripe.serial, |old| old.copy == Some((slot, place.disk)));
        if old.disk != place.disk && !keep_old {
            obsolete.add(Obsolete {
                stripe: stripe.clone(),
                copy: Some((slot, old.disk)),
                version,
                is_confirmed: true,
            });
        }
    }

    /// Whether the record on the disks may still say of a shard that has gone that it is stored.
    pub(in crate::store) fn has_uncommitted_loss(&self) -> bool {
        !self.0.versions.is_durable(self.0.news.lock().last_loss)
    }

    pub(in crate::store) fn last_move(&self) -> Version {
        self.0.news.lock().last_move
    }

    /// Whether a shard has been found to be gone from `disk` since [`Self::note_surveyed`].
    pub(in crate::store) fn has_lost_shards(&self, disk: DiskId) -> bool {
        self.0.news.lock().losers.contains(&disk)
    }

    pub(in crate::store) fn note_surveyed(&self, disk: DiskId) {
        self.0.news.lock().losers.remove(&disk);
    }

    /// Notes what is beyond recovery in a stripe.
    pub(in crate::store) fn set_holes(&self, stripe: &Stripe, holes: Vec<Range<u32>>) {
        if stripe.holes() != holes {
            let mut ledger = self.0.ledger.write();
            ledger.amend(stripe, || stripe.replace_holes(holes));
            self.0.versions.advance();
        }
    }

    /// Accounts for a shard file that `disk` was seen to have. `stripe` is the one of that serial, claimed by the
    /// caller, if there was one after the listing.
    pub(in crate::store) fn account_for(
        &self,
        disk: DiskId,
        serial: Serial,
        slot: usize,
        stripe: Option<&Arc<Stripe>>,
    ) -> ShardVerdict {
        // A stripe that is being dropped is obsolete by the time that this is let go.
        let (_ledger, mut obsolete) = (self.0.ledger.read(), self.0.obsolete.lock());
        let stripe = stripe.or(obsolete.of(serial).first().map(|old| &old.stripe));
        match stripe.filter(|stripe| slot < stripe.width()).cloned() {
            Some(stripe) => obsolete.note_file(stripe, slot, disk, self.0.versions.latest()),
            None => ShardVerdict::Garbage,
        }
    }

    pub fn has_shards_to_confirm(&self) -> bool {
        self.0.obsolete.lock().has_shards_to_confirm()
    }

    /// A shard, as its segment and slot, that has an old copy which may go once it has been checked.
    pub fn take_shard_to_confirm(&self) -> Option<(SegmentId, usize)> {
        self.0.obsolete.lock().take_shard_to_confirm()
    }

    /// Notes that the shard of `slot` has just been seen to be sound in its place.
    pub(in crate::store) fn confirm(&self, stripe: &Stripe, slot: usize) {
        self.0.obsolete.lock().confirm(stripe, slot);
    }

    pub fn has_obsolete(&self) -> bool {
        !self.0.obsolete.lock().is_empty()
    }

    /// Whether so many stripes wait for their shards to be removed that no more should be deleted.
    pub(in crate::store) fn has_many_obsolete(&self) -> bool {
        self.0.obsolete.lock().stripes() > 4 * self.0.page
    }

    /// The obsolete shards whose end is durable, each with whether its whole stripe has durably gone.
    pub(in crate::store) fn durably_obsolete(&self) -> Vec<(Obsolete, bool)> {
        let (ledger, obsolete) = (self.0.ledger.read(), self.0.obsolete.lock());
        let is_durable = |old: &&Obsolete| self.0.versions.is_durable(old.version);
        let of_stripe = |all: &[Obsolete]| {
            let is_dying = all.iter().any(|old| old.copy.is_none() && !is_durable(&old));
            // They hold their stripe, so it is in the ledger unless it was dropped.
            let has_gone = !is_dying && all.iter().all(|old| ledger.stripe(old.stripe.segment).is_none());
            all.iter().filter(is_durable).map(|old| (old.clone(), has_gone)).collect::<Vec<_>>()
        };
        obsolete.all().flat_map(of_stripe).collect()
    }

    /// Takes an obsolete shard off the books, for the caller to remove. Says whether it still was obsolete.
    pub(in crate::store) fn take_obsolete(&self, Obsolete { stripe, copy, version, .. }: &Obsolete) -> bool {
        debug_assert!(self.0.versions.is_durable(*version), "space is freed only after the commit that drops it");
        self.0.obsolete.lock().take(stripe.serial, |old| (old.copy, old.version) == (*copy, *version))
    }
}
