//! The table of segments, and how it is saved.
//!
//! A segment is open while it takes bytes, closed while it waits in memory to be sealed, and then a stripe until the
//! last of its bytes is released. The table's entries in the tree are written only here, straight into the commit in
//! progress.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::LayoutId;
use super::geometry::Geometry;
use super::stripe::{LONGEST_SEGMENT, Place, Record, Stripe};
use crate::disk::{Buf, DiskId, Serial};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode, encode};

const OWNERS_PER_LIST: usize = 128;
/// The bytes of a segment in one entry. Even with an owner for each, the entry fits a run.
const LONGEST_TAIL: usize = 64 << 10;
/// A segment is closed at this many owners, which bounds the memory and the metadata that one needs.
pub const MOST_OWNERS: usize = 1 << 18;
/// Compaction frees a segment's dead bytes only if they are at least this fraction of it.
const WORTH_COMPACTING: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

/// Some bytes of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub segment: SegmentId,
    pub offset: u32,
    pub len: u32,
}

/// A range of a file that was once written to a segment. It may since have been overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub inode: u64,
    pub offset: u64,
    pub len: u32,
}

/// How much of a stripe is in use.
#[derive(Clone, Copy)]
pub struct Usage {
    pub segment: SegmentId,
    pub layout: LayoutId,
    pub len: u32,
    pub live: u32,
    /// The bytes of its shards.
    pub stored: u64,
}

impl Usage {
    /// The bytes that compacting it would free, if that is worth doing.
    pub fn reclaimable(&self) -> u32 {
        Some(self.len.saturating_sub(self.live)).filter(|dead| *dead >= self.len / WORTH_COMPACTING).unwrap_or(0)
    }

    /// Whether it is so much shorter than a full `segment` that merging it is worth an inode.
    pub fn is_short(&self, segment: usize) -> bool {
        (self.len as usize) < segment - segment / 8
    }
}

pub struct Open {
    pub id: SegmentId,
    pub geometry: Arc<Geometry>,
    pub buf: Buf,
    pub len: usize,
}

pub struct Closed {
    pub id: SegmentId,
    /// The bytes, and zeros after them.
    pub buf: Arc<Buf>,
    pub len: usize,
    /// Held while it is sealed, and set once there is no more need to.
    pub done: Mutex<bool>,
}

/// What is kept of a segment until its stripe is recorded.
#[derive(Default)]
pub struct Summary {
    pub owners: Vec<Owner>,
    /// The bytes and the owners that the journal carries.
    pub journaled: usize,
    journaled_owners: usize,
    /// The offsets of those entries.
    tails: Vec<usize>,
    /// The most disks that the pool could lose at any time since the journal took some of its bytes. Its stripe takes
    /// the place of those bytes, and must survive as many.
    pub margin: Option<usize>,
}

impl Summary {
    pub fn own(&mut self, owner: Owner) {
        match self.owners[self.journaled_owners..].last_mut() {
            Some(last) if last.inode == owner.inode && last.offset + u64::from(last.len) == owner.offset => {
                last.len += owner.len
            }
            _ => self.owners.push(owner),
        }
    }

    pub fn owner_lists(&self) -> u32 {
        self.owners.len().div_ceil(OWNERS_PER_LIST) as u32
    }
}

/// Shards to remove once `version` is durable: all of a stripe, or the old copy of one that moved.
pub struct Grave {
    pub stripe: Arc<Stripe>,
    pub moved: Option<(usize, DiskId)>,
    pub version: u64,
}

#[derive(Default)]
pub struct Segments {
    pub open: Option<Open>,
    pub closed: BTreeMap<SegmentId, Arc<Closed>>,
    pub stripes: BTreeMap<SegmentId, Arc<Stripe>>,
    pub summaries: BTreeMap<SegmentId, Summary>,
    /// Stripes that are being written and are not in the table yet.
    pub sealing: BTreeSet<Serial>,
    /// New stripes that stay although nothing refers to them yet.
    pub kept: BTreeSet<SegmentId>,
    pub graves: Vec<Grave>,
    /// The bytes of each segment that files refer to.
    live: BTreeMap<SegmentId, u32>,
    recounted: BTreeSet<SegmentId>,
    /// Stripes whose records are out of date.
    pub restated: BTreeSet<SegmentId>,
    pub live_bytes: u64,
    pub reclaimable: u64,
    /// The bytes of shards on each disk.
    held: BTreeMap<DiskId, u64>,
    /// The bytes of the shards that belong on each disk and are not stored yet.
    owed: BTreeMap<DiskId, u64>,
}

fn tail_key(segment: SegmentId, offset: usize) -> Key {
    Table::Tail.at(segment.0).number(offset as u64)
}

impl Segments {
    /// Reads the table of a history that ends in `epoch`.
    pub fn load(tree: &Tree, layouts: &BTreeMap<LayoutId, Arc<Geometry>>, epoch: u32) -> Result<Segments> {
        const DAMAGED: Error = Error::Damaged("the table of segments");
        let mut table = Segments::default();
        for (segment, live) in tree.numbered::<u32>(&Table::Live.key())? {
            table.live.insert(SegmentId(segment), live);
            table.live_bytes += u64::from(live);
        }
        let stripes = Table::Stripe.key();
        tree.scan(&stripes, &stripes, |mut key, value| {
            let (segment, record): (_, Record) = (SegmentId(Key::take_number(&mut key)?), decode(value)?);
            let geometry = layouts.get(&record.layout).filter(|known| known.layout.width() == record.shards.len());
            let sized = (1..=LONGEST_SEGMENT).contains(&(record.len as usize))
                && record.owner_lists <= record.len.div_ceil(OWNERS_PER_LIST as u32);
            table.insert(Arc::new(Stripe::new(segment, geometry.filter(|_| sized).ok_or(DAMAGED)?.clone(), record)));
            Ok(true)
        })?;
        table.recounted.retain(|segment| !table.live.contains_key(segment));

        let mut unsealed: BTreeMap<SegmentId, Vec<u8>> = BTreeMap::new();
        let tails = Table::Tail.key();
        tree.scan(&tails, &tails, |mut key, value| {
            let (segment, offset) = (SegmentId(Key::take_number(&mut key)?), Key::take_number(&mut key)?);
            let (owners, tail): (Vec<Owner>, &[u8]) = decode(value)?;
            let (bytes, summary) = (unsealed.entry(segment).or_default(), table.summaries.entry(segment).or_default());
            if offset != bytes.len() as u64
                || tail.is_empty()
                || bytes.len() + tail.len() > LONGEST_SEGMENT
                || table.stripes.contains_key(&segment)
            {
                return Err(DAMAGED);
            }
            summary.tails.push(bytes.len());
            bytes.extend(tail);
            summary.owners.extend(owners);
            summary.margin = Some(usize::MAX);
            (summary.journaled, summary.journaled_owners) = (bytes.len(), summary.owners.len());
            Ok(true)
        })?;
        // A serial that is yet to be handed out would come to name two things.
        let stripes = table.stripes.values().flat_map(|stripe| [stripe.serial.0, stripe.segment.0]);
        if stripes.chain(unsealed.keys().map(|segment| segment.0)).any(|serial| Serial(serial).epoch() > epoch) {
            return Err(DAMAGED);
        }
        for (id, bytes) in unsealed {
            table.add_closed(id, Buf::sectors(&bytes), bytes.len());
        }
        Ok(table)
    }

    pub fn usage(&self, stripe: &Stripe) -> Usage {
        let Stripe { segment, len, .. } = *stripe;
        Usage { segment, layout: stripe.geometry.id, len, live: self.live(segment), stored: stripe.stored_len() }
    }

    pub fn live(&self, segment: SegmentId) -> u32 {
        self.live.get(&segment).copied().unwrap_or(0)
    }

    fn reclaimable(&self, segment: SegmentId) -> u64 {
        self.stripes.get(&segment).map_or(0, |stripe| self.usage(stripe).reclaimable().into())
    }

    pub fn held(&self, disk: DiskId) -> u64 {
        self.held.get(&disk).copied().unwrap_or(0)
    }

    pub fn owed(&self, disk: DiskId) -> u64 {
        self.owed.get(&disk).copied().unwrap_or(0)
    }

    /// About the bytes of metadata that the lists of owners in memory will become.
    pub fn unsaved_owners(&self) -> usize {
        self.summaries.values().map(|summary| summary.owners.len() * size_of::<Owner>() / 2).sum()
    }

    /// Whether `segment` has to stay in the journal, while a new stripe would survive the loss of only `margin` disks
    /// of the `t` that it is meant to.
    pub fn must_wait(&self, segment: SegmentId, margin: usize, t: usize) -> bool {
        self.summaries.get(&segment).and_then(|summary| summary.margin).is_some_and(|had| had.min(t) > margin)
    }

    /// The bytes in memory that will need room on the disks.
    pub fn unsealed(&self) -> u64 {
        self.closed.values().map(|closed| closed.len).chain(self.open.as_ref().map(|open| open.len)).sum::<usize>()
            as u64
    }

    pub fn adjust(&mut self, segment: SegmentId, change: i64) {
        self.reclaimable -= self.reclaimable(segment);
        let old = self.live(segment);
        let new = (i64::from(old) + change).clamp(0, u32::MAX.into()) as u32;
        self.live.insert(segment, new);
        self.live_bytes = self.live_bytes - u64::from(old) + u64::from(new);
        self.reclaimable += self.reclaimable(segment);
        self.recounted.insert(segment);
    }

    fn account(&mut self, stripe: &Stripe, slot: usize, place: Place, sign: i64) {
        let total = if place.stored { &mut self.held } else { &mut self.owed }.entry(place.disk).or_default();
        *total = total.saturating_add_signed(sign * stripe.shard_len(slot) as i64);
    }

    pub fn insert(&mut self, stripe: Arc<Stripe>) {
        let segment = stripe.segment;
        stripe.places().into_iter().enumerate().for_each(|(slot, place)| self.account(&stripe, slot, place, 1));
        self.stripes.insert(segment, stripe);
        self.reclaimable += self.reclaimable(segment);
        self.recounted.insert(segment);
    }

    /// Records where a shard now is.
    pub fn relocate(&mut self, stripe: &Stripe, slot: usize, place: Place) {
        let old = std::mem::replace(&mut stripe.places.lock()[slot], place);
        if self.stripes.contains_key(&stripe.segment) {
            self.account(stripe, slot, old, -1);
            self.account(stripe, slot, place, 1);
            self.restated.insert(stripe.segment);
        }
    }

    fn add_closed(&mut self, id: SegmentId, buf: Buf, len: usize) {
        self.closed.insert(id, Arc::new(Closed { id, buf: Arc::new(buf), len, done: Mutex::new(false) }));
        self.recounted.insert(id);
    }

    /// Closes the open segment, if there is one.
    pub fn close(&mut self) {
        if let Some(Open { id, geometry, mut buf, len }) = self.open.take() {
            buf.truncate(geometry.cell_for(len).0 * geometry.layout.k());
            buf[len..].fill(0);
            self.add_closed(id, buf, len);
        }
    }

    /// The bytes of a segment that is not sealed.
    pub fn in_memory(&self, segment: SegmentId) -> Option<&[u8]> {
        let open = self.open.as_ref().filter(|open| open.id == segment).map(|open| &open.buf[..open.len]);
        open.or_else(|| self.closed.get(&segment).map(|closed| &closed.buf[..closed.len]))
    }

    /// The bytes of a segment in memory that the journal does not carry.
    pub fn unjournaled(&self, segment: SegmentId) -> usize {
        let journaled = self.summaries.get(&segment).map_or(0, |summary| summary.journaled);
        self.in_memory(segment).map_or(0, |bytes| bytes.len() - journaled)
    }

    /// Lets the journal carry the new bytes of a segment that is in memory.
    pub fn save_tail(&mut self, tree: &mut Tree, segment: SegmentId, margin: usize) {
        let Some(mut summary) = self.summaries.remove(&segment) else { return };
        summary.margin = summary.margin.max(Some(margin));
        for tail in self.in_memory(segment).map_or(&[][..], |bytes| &bytes[summary.journaled..]).chunks(LONGEST_TAIL) {
            // An owner covers at least a byte, so taking up to one a byte leaves none behind.
            let owners = &summary.owners[summary.journaled_owners..];
            let owners = &owners[..owners.len().min(tail.len())];
            let mut value = encode(&(owners, tail.len()));
            value.extend(tail);
            tree.amend(tail_key(segment, summary.journaled), Some(value));
            summary.tails.push(summary.journaled);
            summary.journaled += tail.len();
            summary.journaled_owners += owners.len();
        }
        self.summaries.insert(segment, summary);
    }

    fn take_summary(&mut self, tree: &mut Tree, segment: SegmentId) -> Option<Summary> {
        let summary = self.summaries.remove(&segment)?;
        summary.tails.iter().for_each(|offset| tree.amend(tail_key(segment, *offset), None));
        Some(summary)
    }

    /// Saves the counts of live bytes, which must be those of the captured `version`, and drops dead segments.
    pub fn save_counts(&mut self, tree: &mut Tree, version: u64) {
        for segment in std::mem::take(&mut self.recounted) {
            let live = self.live(segment);
            tree.amend(Table::Live.at(segment.0), (live > 0).then(|| encode(&live)));
            if self.kept.contains(&segment) {
                self.recounted.insert(segment);
                continue;
            } else if live > 0 {
                continue;
            }
            self.reclaimable -= self.reclaimable(segment);
            self.live.remove(&segment);
            if let Some(stripe) = self.stripes.remove(&segment) {
                stripe
                    .places()
                    .into_iter()
                    .enumerate()
                    .for_each(|(slot, place)| self.account(&stripe, slot, place, -1));
                self.take_summary(tree, segment);
                tree.amend(Table::Stripe.at(segment.0), None);
                (0..stripe.owner_lists)
                    .for_each(|list| tree.amend(Table::Owners.at(segment.0).number(list.into()), None));
                self.graves.push(Grave { stripe, moved: None, version });
            } else if let Some(closed) = self.closed.get(&segment).cloned() {
                // One that is being sealed is looked at again by the next commit.
                match closed.done.try_lock() {
                    Some(mut done) => {
                        *done = true;
                        self.closed.remove(&segment);
                        self.take_summary(tree, segment);
                    }
                    None => drop(self.recounted.insert(segment)),
                }
            }
        }
    }

    /// Saves the records of stripes that are new or have changed. Their shards are durable by now.
    pub fn save_stripes(&mut self, tree: &mut Tree) {
        for segment in std::mem::take(&mut self.restated) {
            let Some(stripe) = self.stripes.get(&segment) else { continue };
            tree.amend(Table::Stripe.at(segment.0), Some(encode(&stripe.record())));
            let owners = self.take_summary(tree, segment).map(|summary| summary.owners).unwrap_or_default();
            for (list, owners) in owners.chunks(OWNERS_PER_LIST).enumerate() {
                tree.amend(Table::Owners.at(segment.0).number(list as u64), Some(encode(owners)));
            }
        }
    }

    /// Every range of a file that was written to `segment`.
    pub fn owners(&self, tree: &Tree, segment: SegmentId) -> Result<Vec<Owner>> {
        match self.summaries.get(&segment) {
            Some(summary) => Ok(summary.owners.clone()),
            None => Ok(tree
                .numbered::<Vec<Owner>>(&Table::Owners.at(segment.0))?
                .into_iter()
                .flat_map(|(_, list)| list)
                .collect()),
        }
    }
}
