//! The catalog: which stripes exist, where their shards are, and how much of each is live.
//!
//! Every shard file of the pool is accounted for here at every moment: as an output that is being written, as part of
//! a stripe, or as obsolete. So whatever else a disk holds is garbage. The catalog does no I/O. Its entries in the tree
//! are written only here, straight into the commit in progress.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::segment::{OWNERS_PER_LIST, Summary};
use super::stripe::{LONGEST_SEGMENT, Record, Stripe};
use super::version::{Version, Versions};
use super::{Configuration, LayoutId, Owner, Pinned, Place, SegmentId, Usage};
use crate::disk::{DiskId, Serial};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode, encode};

pub const DAMAGED: Error = Error::Damaged("the table of segments");

/// Shards that the pool no longer refers to as of `version`: all of a stripe, or an old copy of one.
#[derive(Clone)]
pub struct Obsolete {
    pub stripe: Arc<Stripe>,
    /// The slot, and the disk with the old copy.
    pub copy: Option<(usize, DiskId)>,
    pub version: Version,
    /// Of an old copy: whether the shard in its place has been written or checked since the copy was known of.
    pub is_confirmed: bool,
}

/// What the catalog knows of a shard file that was found on a disk.
#[derive(PartialEq, Eq)]
pub enum Found {
    Accounted,
    Garbage,
}

pub struct Catalog {
    versions: Arc<Versions>,
    table: RwLock<Stripes>,
}

#[derive(Default)]
struct Stripes {
    stripes: BTreeMap<SegmentId, Arc<Stripe>>,
    /// The bytes of each segment, sealed or not, that files refer to.
    live: BTreeMap<SegmentId, u32>,
    /// Stripes that are being written.
    outputs: BTreeSet<Serial>,
    obsolete: BTreeMap<Serial, Vec<Obsolete>>,
    /// Shards that have to be checked before an old copy of them may go.
    to_confirm: BTreeSet<(SegmentId, usize)>,
    /// New stripes that stay although nothing refers to them yet.
    kept: BTreeSet<SegmentId>,
    /// What the next commit has to save: counts of live bytes, records of stripes, and the owners of new ones.
    dirty_counts: BTreeSet<SegmentId>,
    dirty_records: BTreeSet<SegmentId>,
    summaries: BTreeMap<SegmentId, Summary>,
    /// When a shard was last found to be gone.
    last_loss: Version,
    live_bytes: u64,
    reclaimable: u64,
    shares: BTreeMap<DiskId, Share>,
}

/// The bytes of the shards that belong on a disk.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub stored: u64,
    /// Those that it has yet to be given.
    pub owed: u64,
}

impl Share {
    pub fn total(self) -> u64 {
        self.stored + self.owed
    }
}

/// Keeps the shards of a stripe that is being written from being taken for garbage.
pub struct Output<'a>(&'a Catalog, Serial);

impl Drop for Output<'_> {
    fn drop(&mut self) {
        self.0.table.write().outputs.remove(&self.1);
    }
}

impl Stripes {
    fn live(&self, segment: SegmentId) -> u32 {
        self.live.get(&segment).copied().unwrap_or(0)
    }

    fn usage(&self, stripe: &Stripe) -> Usage {
        let Stripe { segment, len, .. } = *stripe;
        Usage { segment, layout: stripe.geometry.id, len, live: self.live(segment), stored: stripe.stored_len() }
    }

    fn reclaimable(&self, segment: SegmentId) -> u64 {
        self.stripes.get(&segment).map_or(0, |stripe| Usage::reclaimable_of(stripe.len, self.live(segment)).into())
    }

    fn account(&mut self, stripe: &Stripe, slot: usize, place: Place, sign: i64) {
        let share = self.shares.entry(place.disk).or_default();
        let total = if place.stored { &mut share.stored } else { &mut share.owed };
        *total = total.saturating_add_signed(sign * stripe.shard_len(slot) as i64);
    }

    fn insert(&mut self, stripe: Stripe) {
        let segment = stripe.segment;
        stripe.places().into_iter().enumerate().for_each(|(slot, place)| self.account(&stripe, slot, place, 1));
        self.stripes.insert(segment, Arc::new(stripe));
        self.reclaimable += self.reclaimable(segment);
        self.dirty_counts.insert(segment);
    }

    /// Drops a stripe that nothing refers to as of `version`.
    fn remove(&mut self, tree: &mut Tree, segment: SegmentId, version: Version) {
        self.reclaimable -= self.reclaimable(segment);
        self.live.remove(&segment);
        let Some(stripe) = self.stripes.remove(&segment) else { return };
        stripe.places().into_iter().enumerate().for_each(|(slot, place)| self.account(&stripe, slot, place, -1));
        self.summaries.remove(&segment).inspect(|summary| summary.delete_tails(tree, segment));
        tree.amend(Table::Stripe.at(segment.0), None);
        (0..stripe.owner_lists).for_each(|list| tree.amend(Table::Owners.at(segment.0).number(list.into()), None));
        self.add_obsolete(Obsolete { stripe, copy: None, version, is_confirmed: true });
    }

    fn add_obsolete(&mut self, obsolete: Obsolete) {
        self.obsolete.entry(obsolete.stripe.serial).or_default().push(obsolete);
    }

    fn obsolete_of(&self, serial: Serial) -> &[Obsolete] {
        self.obsolete.get(&serial).map_or(&[], Vec::as_slice)
    }

    fn take_obsolete(&mut self, serial: Serial, chosen: impl Fn(&Obsolete) -> bool) -> Vec<Obsolete> {
        let (taken, kept): (_, Vec<_>) =
            self.obsolete.remove(&serial).unwrap_or_default().into_iter().partition(chosen);
        self.obsolete.extend((!kept.is_empty()).then_some((serial, kept)));
        taken
    }
}

impl Catalog {
    /// Reads the catalog of a history that ends in `epoch`.
    pub(super) fn load(tree: &Tree, config: &Configuration, epoch: u32, versions: Arc<Versions>) -> Result<Catalog> {
        let mut table = Stripes::default();
        for (segment, live) in tree.numbered::<u32>(&Table::Live.key())? {
            table.live.insert(SegmentId(segment), live);
            table.live_bytes += u64::from(live);
        }
        let stripes = Table::Stripe.key();
        tree.scan(&stripes, &stripes, |mut key, value| {
            let (segment, record): (_, Record) = (SegmentId(Key::take_number(&mut key)?), decode(value)?);
            let geometry = config.geometry(record.layout).filter(|known| known.layout.width() == record.shards.len());
            let sized = (1..=LONGEST_SEGMENT).contains(&(record.len as usize))
                && record.owner_lists <= record.len.div_ceil(OWNERS_PER_LIST as u32);
            // A serial that is yet to be handed out would come to name two things.
            let past = record.serial.epoch().max(Serial(segment.0).epoch()) <= epoch;
            table.insert(Stripe::new(segment, geometry.filter(|_| sized && past).ok_or(DAMAGED)?, record));
            Ok(true)
        })?;
        table.dirty_counts.retain(|segment| !table.live.contains_key(segment));
        Ok(Catalog { versions, table: RwLock::new(table) })
    }

    pub fn stripe(&self, segment: SegmentId) -> Option<Pinned> {
        self.table.read().stripes.get(&segment).map(Pinned::new)
    }

    pub(super) fn stripes(&self) -> Vec<Arc<Stripe>> {
        self.table.read().stripes.values().cloned().collect()
    }

    /// Every stripe, the oldest first.
    pub fn usage(&self) -> Vec<Usage> {
        let table = self.table.read();
        table.stripes.values().map(|stripe| table.usage(stripe)).collect()
    }

    pub fn stripe_count(&self) -> usize {
        self.table.read().stripes.len()
    }

    pub fn newest(&self) -> Option<SegmentId> {
        self.table.read().stripes.last_key_value().map(|(segment, _)| *segment)
    }

    pub fn has_layout_other_than(&self, layout: LayoutId) -> bool {
        self.table.read().stripes.values().any(|stripe| stripe.geometry.id != layout)
    }

    /// Whether nothing refers to `segment` any more.
    pub fn is_dead(&self, segment: SegmentId) -> bool {
        self.table.read().live(segment) == 0
    }

    /// Whether the next commit will drop a stripe.
    pub fn has_dead(&self) -> bool {
        let table = self.table.read();
        table.dirty_counts.iter().any(|segment| table.live(*segment) == 0 && table.stripes.contains_key(segment))
    }

    pub fn live_bytes(&self) -> u64 {
        self.table.read().live_bytes
    }

    /// The dead bytes that compaction would free.
    pub(super) fn reclaimable_bytes(&self) -> u64 {
        self.table.read().reclaimable
    }

    pub fn share(&self, disk: DiskId) -> Share {
        self.table.read().shares.get(&disk).copied().unwrap_or_default()
    }

    /// About the bytes of metadata that the next commit adds for new stripes.
    pub(super) fn unsaved_len(&self) -> usize {
        self.table.read().summaries.values().map(Summary::metadata_len).sum()
    }

    /// Every range of a file that was written to the stripe of `segment`.
    pub(super) fn owners(&self, tree: &Tree, segment: SegmentId) -> Result<Vec<Owner>> {
        if let Some(summary) = self.table.read().summaries.get(&segment) {
            return Ok(summary.owners().to_vec());
        }
        Ok(tree.numbered::<Vec<Owner>>(&Table::Owners.at(segment.0))?.into_iter().flat_map(|(_, list)| list).collect())
    }

    /// Changes the counts of live bytes, as a transaction ends.
    pub(super) fn adjust(&self, changes: &[(SegmentId, i64)]) {
        let table = &mut *self.table.write();
        for &(segment, change) in changes {
            table.reclaimable -= table.reclaimable(segment);
            let old = table.live(segment);
            let new = (i64::from(old) + change).clamp(0, u32::MAX.into()) as u32;
            table.live.insert(segment, new);
            table.live_bytes = table.live_bytes - u64::from(old) + u64::from(new);
            table.reclaimable += table.reclaimable(segment);
            table.dirty_counts.insert(segment);
        }
    }

    pub(super) fn begin_output(&self, serial: Serial) -> Output<'_> {
        self.table.write().outputs.insert(serial);
        Output(self, serial)
    }

    pub(super) fn outputs(&self) -> BTreeSet<Serial> {
        self.table.read().outputs.clone()
    }

    /// Adds a stripe whose shards are durable. With `keep`, it stays until [`Catalog::let_go`] even if it is dead.
    pub(super) fn insert(&self, stripe: Stripe, summary: Summary, keep: bool) {
        let (table, segment) = (&mut *self.table.write(), stripe.segment);
        table.insert(stripe);
        table.summaries.insert(segment, summary);
        table.dirty_records.insert(segment);
        table.kept.extend(keep.then_some(segment));
        self.versions.advance();
    }

    pub(super) fn let_go(&self, segment: SegmentId) {
        let mut table = self.table.write();
        table.kept.remove(&segment);
        self.versions.advance();
    }

    /// Records where a shard now is. A copy on another disk becomes obsolete, unless `keep_old`.
    pub(super) fn set_place(&self, stripe: &Stripe, slot: usize, place: Place, keep_old: bool) {
        let table = &mut *self.table.write();
        let old = stripe.replace_place(slot, place);
        if (old.disk, old.stored) == (place.disk, place.stored) {
            return;
        }
        let version = self.versions.advance();
        if !place.stored {
            table.last_loss = version;
        }
        if table.stripes.contains_key(&stripe.segment) {
            table.account(stripe, slot, old, -1);
            table.account(stripe, slot, place, 1);
            table.dirty_records.insert(stripe.segment);
        }
        let known = table
            .stripes
            .get(&stripe.segment)
            .or(table.obsolete_of(stripe.serial).first().map(|old| &old.stripe))
            .cloned();
        table.take_obsolete(stripe.serial, |old| old.copy == Some((slot, place.disk)));
        if let Some(stripe) = known.filter(|_| old.disk != place.disk && !keep_old) {
            table.add_obsolete(Obsolete { stripe, copy: Some((slot, old.disk)), version, is_confirmed: true });
        }
    }

    /// Whether the record on the disks may still say of a shard that has gone that it is stored.
    pub(super) fn has_uncommitted_loss(&self) -> bool {
        !self.versions.is_durable(self.table.read().last_loss)
    }

    /// Notes what is beyond recovery in a stripe. It is saved with the next commit if `save`.
    pub(super) fn set_holes(&self, stripe: &Stripe, holes: Vec<Range<u32>>, save: bool) {
        let mut table = self.table.write();
        if stripe.replace_holes(holes) && save {
            table.dirty_records.insert(stripe.segment);
            self.versions.advance();
        }
    }

    /// Accounts for a shard file that `disk` was seen to have. `stripe` is the one of that serial, claimed by the
    /// caller, if there was one after the listing. A copy that is not in its place becomes obsolete, unconfirmed.
    pub(super) fn account_for(&self, disk: DiskId, serial: Serial, slot: usize, stripe: Option<&Arc<Stripe>>) -> Found {
        let table = &mut *self.table.write();
        let obsolete = table.obsolete_of(serial);
        let stripe = stripe.or(obsolete.first().map(|old| &old.stripe)).filter(|stripe| slot < stripe.width()).cloned();
        let Some(stripe) = stripe else { return Found::Garbage };
        let known = obsolete.iter().find(|old| old.copy == Some((slot, disk))).map(|old| old.is_confirmed);
        if stripe.place(slot).disk != disk && known != Some(true) {
            table.to_confirm.insert((stripe.segment, slot));
            if known.is_none() {
                let version = self.versions.latest();
                table.add_obsolete(Obsolete { stripe, copy: Some((slot, disk)), version, is_confirmed: false });
            }
        }
        Found::Accounted
    }

    pub fn has_shards_to_confirm(&self) -> bool {
        !self.table.read().to_confirm.is_empty()
    }

    /// A shard, as its segment and slot, that has an old copy which may go once it has been checked.
    pub fn take_shard_to_confirm(&self) -> Option<(SegmentId, usize)> {
        self.table.write().to_confirm.pop_first()
    }

    /// Notes that the shard of `slot` has just been seen to be sound in its place.
    pub(super) fn confirm(&self, stripe: &Stripe, slot: usize) {
        let table = &mut *self.table.write();
        table.to_confirm.remove(&(stripe.segment, slot));
        let copies = table.obsolete.get_mut(&stripe.serial).into_iter().flatten();
        copies.filter(|old| old.copy.is_some_and(|copy| copy.0 == slot)).for_each(|old| old.is_confirmed = true);
    }

    pub fn has_obsolete(&self) -> bool {
        !self.table.read().obsolete.is_empty()
    }

    /// The obsolete shards whose end is durable, each with whether its whole stripe has durably gone.
    pub(super) fn durably_obsolete(&self) -> Vec<(Obsolete, bool)> {
        let table = self.table.read();
        let is_durable = |old: &&Obsolete| self.versions.is_durable(old.version);
        let of_stripe = |all: &Vec<Obsolete>| {
            let is_dying = all.iter().any(|old| old.copy.is_none() && !is_durable(&old));
            let has_gone = !is_dying && all.iter().all(|old| !table.stripes.contains_key(&old.stripe.segment));
            all.iter().filter(is_durable).map(|old| (old.clone(), has_gone)).collect::<Vec<_>>()
        };
        table.obsolete.values().flat_map(of_stripe).collect()
    }

    /// Takes an obsolete shard off the books, for the caller to remove. Says whether it still was obsolete.
    pub(super) fn take_obsolete(&self, Obsolete { stripe, copy, version, .. }: &Obsolete) -> bool {
        !self.table.write().take_obsolete(stripe.serial, |old| (old.copy, old.version) == (*copy, *version)).is_empty()
    }

    /// Saves the counts of live bytes, which must be those of the captured `version`, and drops dead stripes.
    pub(super) fn save_counts(&self, tree: &mut Tree, version: Version) {
        let table = &mut *self.table.write();
        for segment in std::mem::take(&mut table.dirty_counts) {
            let live = table.live(segment);
            tree.amend(Table::Live.at(segment.0), (live > 0).then(|| encode(&live)));
            if table.kept.contains(&segment) {
                table.dirty_counts.insert(segment);
            } else if live == 0 {
                table.remove(tree, segment, version);
            }
        }
    }

    /// Saves the records of stripes that are new or have changed. A new one takes the place of its tails.
    pub(super) fn save_records(&self, tree: &mut Tree) {
        let table = &mut *self.table.write();
        for segment in std::mem::take(&mut table.dirty_records) {
            let Some(stripe) = table.stripes.get(&segment) else { continue };
            tree.amend(Table::Stripe.at(segment.0), Some(encode(&stripe.record())));
            let Some(summary) = table.summaries.remove(&segment) else { continue };
            summary.delete_tails(tree, segment);
            for (list, owners) in summary.owners().chunks(OWNERS_PER_LIST).enumerate() {
                tree.amend(Table::Owners.at(segment.0).number(list as u64), Some(encode(owners)));
            }
        }
    }
}
