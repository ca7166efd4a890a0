//! Keeping the shards on the disks and the table in step: removing the dead, and noticing the absent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use super::segments::Grave;
use super::stripe::{Stripe, parse_shard_name, shard_name};
use super::{Place, Store};
use crate::disk::{Area, Disk, DiskError, Lane};
use crate::error::Result;

impl Store {
    /// Whether the shard of `slot` is sound in its place, so that a copy elsewhere may go.
    fn is_safe(&self, stripe: &Stripe, slot: usize) -> bool {
        let place = stripe.place(slot);
        place.stored && !place.suspect && self.disks.get(place.disk).is_some_and(|disk| disk.online().is_some())
    }

    /// Removes the shards whose end is durable and whose readers have gone. Says whether it removed any.
    pub fn bury(&self) -> bool {
        let _undertaker = self.undertaker.lock();
        let committed = self.committed.load(Relaxed);
        let dropped: BTreeSet<_> = {
            let segments = &self.state.read().segments;
            let is_alive = |stripe: &Stripe| segments.stripes.contains_key(&stripe.segment);
            let is_dying = |stripe: &Stripe| {
                let is_pending = |grave: &Grave| grave.moved.is_none() && grave.version > committed;
                segments.graves.iter().any(|grave| grave.stripe.serial == stripe.serial && is_pending(grave))
            };
            let moved = segments.graves.iter().filter(|grave| grave.moved.is_some()).map(|grave| &grave.stripe);
            moved.filter(|stripe| !is_alive(stripe) && !is_dying(stripe)).map(|stripe| stripe.serial).collect()
        };
        let is_superseded = |Grave { stripe, moved, .. }: &Grave| {
            moved.is_none_or(|(slot, _)| dropped.contains(&stripe.serial) || self.is_safe(stripe, slot))
        };
        let is_due = |grave: &Grave| grave.version <= committed && !grave.stripe.is_pinned() && is_superseded(grave);
        let stripes: BTreeMap<_, _> = {
            let state = self.state.read();
            state
                .segments
                .graves
                .iter()
                .filter(|grave| is_due(grave))
                .map(|grave| (grave.stripe.serial, grave.stripe.clone()))
                .collect()
        };
        if stripes.is_empty() || !self.is_writable() {
            return false;
        }
        // While a stripe is claimed, no shard of it can move back to where its old copy is being removed.
        let claims: BTreeMap<_, _> =
            stripes.iter().filter_map(|(serial, stripe)| Some((*serial, stripe.claim.try_lock()?))).collect();
        let due: Vec<Grave> = self
            .state
            .write()
            .segments
            .graves
            .extract_if(.., |grave| is_due(grave) && claims.contains_key(&grave.stripe.serial))
            .collect();
        let mut doomed: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for Grave { stripe, moved, .. } in &due {
            let all = || stripe.places().iter().map(|place| place.disk).enumerate().collect();
            for (slot, disk) in moved.map_or_else(all, |moved| vec![moved]) {
                let replaced = self.disks.predecessor(disk).filter(|_| moved.is_none()).map(|old| old.id);
                for disk in replaced.into_iter().chain([disk]) {
                    doomed.entry(disk).or_default().push(shard_name(stripe.serial, slot));
                }
            }
        }
        // What is left on a disk that fails or is away goes with the survey when it returns.
        let doomed = std::sync::Arc::new(doomed);
        self.disks.each(Lane::Write, move |disk, link| {
            doomed.get(&disk).into_iter().flatten().try_for_each(|name| link.remove(name))?;
            link.measure()
        });
        drop(claims);
        self.measure();
        !due.is_empty()
    }

    /// Whether some shards wait to be removed.
    pub fn has_graves(&self) -> bool {
        !self.state.read().segments.graves.is_empty()
    }

    /// Compares a disk's shards with the table. Those that it lacks are marked as not stored, and, if the pool is
    /// writable, those that nothing refers to are removed. Returns how many it lacked.
    pub fn survey(&self, disk: &Disk) -> Result<usize> {
        let link = disk.online().ok_or(DiskError::Failed)?;
        let here = |place: &Place| place.disk == disk.id;
        // Only a shard that was stored before the listing can be missed in it.
        let expected: Vec<_> = {
            let state = self.state.read();
            let stripes = state.segments.stripes.values();
            stripes
                .filter_map(|stripe| {
                    Some((
                        stripe.segment,
                        stripe.serial,
                        stripe.places.lock().iter().position(|place| here(place) && place.stored)?,
                    ))
                })
                .collect()
        };
        let names = link.submit(Lane::Upkeep, |link| link.list(Area::Shards)).wait()?;
        let mut found: BTreeSet<_> = names.iter().filter_map(|name| parse_shard_name(name)).collect();

        let mut lacking = 0;
        for (segment, serial, slot) in expected.into_iter().filter(|(_, serial, slot)| !found.remove(&(*serial, *slot)))
        {
            let Some(stripe) = self.view().stripe(segment) else { continue };
            let _claim = stripe.claim.lock();
            let place = stripe.place(slot);
            let absent = || {
                link.submit(Lane::Upkeep, move |link| link.len(&shard_name(serial, slot))).wait()
                    == Err(DiskError::NotFound)
            };
            if here(&place) && place.stored && absent() {
                self.settle(&stripe, slot, Place { stored: false, suspect: false, ..place });
                lacking += 1;
            }
        }
        if found.is_empty() || !self.is_writable() {
            return Ok(lacking);
        }

        // Whatever was listed is by now being sealed, in the table, in a grave, or garbage.
        let stripes: BTreeMap<_, _> = {
            let segments = &self.state.read().segments;
            found.retain(|(serial, _)| !segments.sealing.contains(serial));
            segments.stripes.values().map(|stripe| (stripe.serial, stripe.clone())).collect()
        };
        for (serial, slot) in found {
            let stripe = stripes.get(&serial);
            let _claim = stripe.map(|stripe| stripe.claim.lock());
            let place = stripe.and_then(|stripe| stripe.places().get(slot).copied());
            // A disk that is being replaced stays whole until the end.
            if place.is_some_and(|place| here(&place) || disk.successor().is_some()) {
                continue;
            }
            let mut state = self.state.write();
            let covers = |grave: &Grave| {
                let is_placed_here = || grave.stripe.places().get(slot).is_some_and(here);
                grave.stripe.serial == serial
                    && grave.moved.map_or_else(is_placed_here, |moved| moved == (slot, disk.id))
            };
            if state.segments.graves.iter().any(covers) {
                continue;
            }
            let dead =
                state.segments.graves.iter().find(|grave| grave.stripe.serial == serial).map(|grave| &grave.stripe);
            match stripe.or(dead).filter(|stripe| slot < stripe.digests.len()).cloned() {
                // An old copy goes the way of any other: once the one in its place is sound, or the stripe has gone.
                Some(stripe) => {
                    let version = state.version;
                    state.segments.graves.push(Grave { stripe, moved: Some((slot, disk.id)), version });
                }
                None => {
                    drop(state);
                    link.submit(Lane::Upkeep, move |link| link.remove(&shard_name(serial, slot))).wait()?;
                }
            }
        }
        self.bury();
        self.measure();
        Ok(lacking)
    }
}
