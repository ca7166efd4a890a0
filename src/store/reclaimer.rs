//! The reclaimer: the one place that deletes a shard, and so the one that decides when a copy may be given up.
//!
//! Upkeep never makes a byte less safe. A copy goes only once its successor is whole and survives every loss that it
//! would have, counting the disks that may yet come back. The rules come first here, then the deleting.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::catalog::obsolete::{Obsolete, ShardVerdict};
use super::stripe::geometry::Geometry;
use super::stripe::{Stripe, shard_name};
use super::{Catalog, Configuration, Damage, Epoch, Group, Pinned, Place, Space};
use crate::disk::{
    Disk, DiskError, DiskId, DiskResult, Disks, Lane, Link, Name, Quorum, Serial, Standing, Ticket, Wipe,
};

/// What came of reading a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seen {
    /// It was not read in its place.
    Nothing,
    /// A read failed, so some of it may yet be sound.
    Failure,
    /// Its disk works and has no such file.
    NoFile,
    /// All of it was read, sound or not.
    Bytes,
}

pub struct Reclaimer {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    /// Held while shards are removed, so that a writer who waits for the space knows when it is free.
    removing: Mutex<()>,
}

impl Reclaimer {
    pub(super) fn new(
        disks: Arc<Disks>,
        epoch: Arc<Epoch>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
    ) -> Reclaimer {
        Reclaimer { disks, epoch, config, catalog, space, removing: Mutex::default() }
    }

    /// Whether a stripe of `geometry` without the shards of `absent` may take over the bytes of `old`: it survives
    /// every loss that `old` does, or as many as the pool is meant to.
    pub(super) fn is_no_weaker(&self, old: &Stripe, geometry: &Geometry, absent: &[DiskId]) -> bool {
        let mut lacking = old.places();
        lacking.retain(|place| !place.stored || self.disks.is_gone_for_good(place.disk));
        let wanted = old.layout().t().saturating_sub(lacking.len()).min(self.config.t());
        let is_no_loss =
            |disk: &DiskId| self.disks.is_gone_for_good(*disk) || lacking.iter().any(|old| old.disk == *disk);
        geometry.layout.t() >= wanted + absent.len() && absent.iter().all(is_no_loss)
    }

    /// Whether a shard of which some blocks cannot be worked out may be written afresh all the same. That gives up the
    /// old copy of those blocks, so there must be none that could yet be read.
    pub(super) fn may_salvage(&self, places: &[Place], seen: &[Seen], slot: usize) -> bool {
        let is_settled = |slot: usize| match seen[slot] {
            Seen::Failure => false,
            Seen::Nothing => !places[slot].stored || self.disks.is_gone_for_good(places[slot].disk),
            Seen::NoFile | Seen::Bytes => true,
        };
        // Unless its disk has to be emptied, it is better to wait for the helpers that may yet be read.
        let is_leaving = self.disks.get(places[slot].disk).is_none_or(|disk| disk.is_leaving());
        let is_absent = !places[slot].stored || seen[slot] == Seen::NoFile;
        is_settled(slot) && (is_leaving || (is_absent && (0..places.len()).all(is_settled)))
    }

    /// Whether `disk` keeps the shards that have moved off it. One that is being replaced stays whole until the end.
    pub(super) fn keeps_old_copies(&self, disk: DiskId) -> bool {
        self.disks.get(disk).is_some_and(|disk| disk.successor().is_some())
    }

    /// Whether nothing is known against the shard of `slot` in its place.
    fn is_sound(&self, stripe: &Stripe, slot: usize) -> bool {
        self.is_sound_place(stripe.place(slot)) && !stripe.has_lost_bytes()
    }

    fn is_sound_place(&self, place: Place) -> bool {
        place.stored && !place.suspect && self.disks.get(place.disk).is_some_and(|disk| disk.online().is_some())
    }

    /// Whether an obsolete shard whose end is durable may go. An old copy waits until the one in its place is sound.
    fn may_remove(&self, Obsolete { stripe, copy, is_confirmed, .. }: &Obsolete, stripe_has_gone: bool) -> bool {
        let is_superseded = |(slot, _)| stripe_has_gone || (*is_confirmed && self.is_sound(stripe, slot));
        !stripe.is_pinned() && copy.is_none_or(is_superseded)
    }

    /// Waits until `deadline` for the readers of one obsolete stripe. Says whether any has readers.
    pub fn await_readers(&self, deadline: Instant) -> bool {
        let read = self.catalog.shards().durably_obsolete().into_iter().find(|(old, _)| old.stripe.is_pinned());
        read.map(|(old, _)| self.disks.clock.wait(deadline, |time| old.stripe.await_unpinned(time))).is_some()
    }

    /// Whether the pool is as safe and as writable without a disk that is leaving. If it is known on which disks the
    /// shards belong that it has copies of, they are its `heirs`.
    pub fn may_drop(&self, disk: &Disk, heirs: Option<&BTreeSet<DiskId>>) -> bool {
        let Quorum { present, absent, .. } = self.disks.quorum();
        let is_writable_without = || match disk.successor().and_then(|id| self.disks.get(id)) {
            Some(successor) => successor.online().is_some(),
            None if disk.standing() != Standing::Active => true,
            None => absent == 0 || present > (absent + 1).max(self.disks.tolerance() + 1),
        };
        self.catalog.share(disk.id).total() == 0
            && match disk.online() {
                Some(link) => is_writable_without() && self.holds_only_spare_copies(&link, heirs),
                None => !self.may_bring_back_lost_bytes(disk),
            }
    }

    /// Whether a disk that is offline, and so expected back, kept copies of shards that its successor has lost.
    fn may_bring_back_lost_bytes(&self, disk: &Disk) -> bool {
        let Some(successor) = disk.successor().filter(|_| disk.is_offline()) else { return false };
        self.catalog.census().iter().any(|(_, group)| group.damage == Damage::Lost && group.uses(successor))
    }

    /// Whether every shard that a disk has, of any stripe that is alive, is sound in its place elsewhere.
    fn holds_only_spare_copies(&self, link: &Arc<Link>, heirs: Option<&BTreeSet<DiskId>>) -> bool {
        let is_settled =
            |place: Place| self.is_sound_place(place) || heirs.is_some_and(|heirs| !heirs.contains(&place.disk));
        let is_sound =
            |group: &Group| group.damage != Damage::Lost && group.shards.iter().all(|(place, _)| is_settled(*place));
        let lacks =
            |name: Name| link.submit(Lane::Upkeep, move |link| link.len(&name)).wait() == Err(DiskError::NotFound);
        let is_spare = |stripe: &Pinned| {
            Ok((0..stripe.width()).all(|slot| self.is_sound(stripe, slot) || lacks(shard_name(stripe.serial, slot))))
        };
        let mut census = self.catalog.census().into_iter();
        census.all(|(members, group)| is_sound(&group) || self.catalog.all(members, is_spare) == Ok(true))
    }

    /// Removes the obsolete shards that may go. Says whether there were any.
    pub fn reclaim(&self) -> bool {
        let _removing = self.removing.lock();
        let mut due = self.catalog.shards().durably_obsolete();
        due.retain(|(old, has_gone)| self.may_remove(old, *has_gone));
        if due.is_empty() || !self.epoch.is_writable() {
            return false;
        }
        // While a stripe is claimed, no shard of it can move back to where its old copy is being removed.
        let stripes: BTreeMap<_, _> = due.iter().map(|(old, _)| (old.stripe.serial, &old.stripe)).collect();
        let claims: BTreeMap<_, _> =
            stripes.iter().filter_map(|(serial, stripe)| Some((*serial, stripe.try_claim()?))).collect();
        let claimed =
            due.iter().filter(|(old, gone)| claims.contains_key(&old.stripe.serial) && self.may_remove(old, *gone));
        let mut taken: Vec<_> = claimed.map(|(old, _)| old.clone()).collect();
        self.space.begin_removal(|| {
            taken.retain(|old| self.catalog.shards().take_obsolete(old));
            taken.iter().map(Obsolete::data_len).sum()
        });

        // What is left on a disk that fails or is away goes with the sweep when it returns.
        let files = Arc::new(self.files_of(&taken));
        self.disks.each(Lane::Write, move |disk, link| link.remove_all(files.get(&disk).map_or(&[], Vec::as_slice)));
        drop(claims);
        self.space.end_removal();
        !taken.is_empty()
    }

    fn files_of(&self, obsolete: &[Obsolete]) -> BTreeMap<DiskId, Vec<Name>> {
        let mut files: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for Obsolete { stripe, copy, .. } in obsolete {
            let with_kept_copy = |(slot, place): (usize, Place)| {
                let replaced = self.disks.predecessor(place.disk).map(|old| old.id);
                replaced.into_iter().chain([place.disk]).map(move |disk| (slot, disk))
            };
            let all = || stripe.places().into_iter().enumerate().flat_map(with_kept_copy).collect();
            for (slot, disk) in copy.map_or_else(all, |copy| vec![copy]) {
                files.entry(disk).or_default().push(shard_name(stripe.serial, slot));
            }
        }
        files
    }

    /// Removes a file that a survey has found on `disk`, if nothing needs it. It is not an output, and `stripe` is the
    /// one of its serial, unless there has been none since it was listed.
    pub(super) fn sweep(
        &self,
        disk: &Disk,
        serial: Serial,
        slot: usize,
        stripe: Option<&Arc<Stripe>>,
    ) -> DiskResult<ShardVerdict> {
        let _claim = stripe.map(|stripe| stripe.claim());
        if !self.epoch.is_writable() || (stripe.is_some() && self.keeps_old_copies(disk.id)) {
            return Ok(ShardVerdict::Left);
        }
        let found = self.catalog.shards().account_for(disk.id, serial, slot, stripe);
        if found == ShardVerdict::Garbage {
            self.discard(&disk.online().ok_or(DiskError::Failed)?, serial, slot).wait()?;
            self.space.recount();
        }
        Ok(found)
    }

    /// Starts to remove a shard that no record names, such as one that the caller has just tried to make.
    pub(super) fn discard(&self, link: &Arc<Link>, serial: Serial, slot: usize) -> Ticket<()> {
        link.submit(Lane::Write, move |link| link.remove(&shard_name(serial, slot)).and_then(|()| link.measure()))
    }

    /// Empties a disk a page at a time, unless the pool lists it or has shards on it. Returns what is left to do.
    pub fn wipe(&self, disk: &Disk, wipe: Wipe) -> DiskResult<Option<Wipe>> {
        let is_needed = self.disks.get(disk.id).is_some() || self.catalog.share(disk.id).total() > 0;
        let link = disk.online().filter(|_| !is_needed).ok_or(DiskError::Failed)?;
        link.submit(Lane::Write, move |link| wipe.step(link)).wait()
    }
}
