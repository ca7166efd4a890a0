//! Comparing the shards on a disk with the catalog: noticing those that are missing, and having garbage swept.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::stripe::{Stripe, parse_shard_name, shard_name};
use super::{Catalog, Place, Reclaimer};
use crate::disk::{Area, Disk, DiskError, Disks, Lane};
use crate::error::Result;
use crate::text::shown;

pub struct Surveyor {
    disks: Arc<Disks>,
    catalog: Arc<Catalog>,
    reclaimer: Arc<Reclaimer>,
}

impl Surveyor {
    pub(super) fn new(disks: Arc<Disks>, catalog: Arc<Catalog>, reclaimer: Arc<Reclaimer>) -> Surveyor {
        Surveyor { disks, catalog, reclaimer }
    }

    /// Surveys every disk that works.
    pub fn survey_all(&self) {
        for (disk, _) in self.disks.online() {
            if let Err(error) = self.survey(&disk) {
                tracing::warn!("the shards on {} cannot be listed: {error}", shown(&disk.path()));
            }
        }
    }

    /// Marks the shards that `disk` lacks as not stored, and has those removed that nothing refers to.
    pub fn survey(&self, disk: &Disk) -> Result<()> {
        let link = disk.online().ok_or(DiskError::Failed)?;
        let is_stored_here = |place: &Place| place.disk == disk.id && place.stored;
        // Only a shard that was stored before the listing can be missed in it.
        let expectation = |stripe: &Arc<Stripe>| {
            Some((stripe.segment, stripe.serial, stripe.places().iter().position(is_stored_here)?))
        };
        let mut missed: Vec<_> = self.catalog.stripes().iter().filter_map(expectation).collect();
        let names = link.submit(Lane::Upkeep, |link| link.list(Area::Shards)).wait()?;
        let mut unexpected: BTreeSet<_> = names.iter().filter_map(|name| parse_shard_name(name)).collect();
        missed.retain(|(_, serial, slot)| !unexpected.remove(&(*serial, *slot)));

        for (segment, serial, slot) in missed {
            let Some(stripe) = self.catalog.stripe(segment) else { continue };
            let _claim = stripe.claim();
            let (place, name) = (stripe.place(slot), shard_name(serial, slot));
            let is_absent =
                || link.submit(Lane::Upkeep, move |link| link.len(&name)).wait() == Err(DiskError::NotFound);
            if is_stored_here(&place) && is_absent() {
                self.catalog.set_place(&stripe, slot, Place { stored: false, suspect: false, ..place }, false);
            }
        }
        Ok(self.reclaimer.sweep(disk, unexpected)?)
    }
}
