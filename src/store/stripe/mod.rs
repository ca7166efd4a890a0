//! A sealed segment: which disks hold its shards, and what is known to be wrong with them.

pub(crate) mod encode;
pub(crate) mod frames;
pub(crate) mod geometry;
pub(super) mod ids;
pub(crate) mod packing;
pub(super) mod segment;
pub(crate) mod shard;
pub(super) mod slice;
mod unpack;
pub(super) mod weight;

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{ArcMutexGuard, Condvar, Mutex, RawMutex};
use serde::{Deserialize, Serialize};

use crate::disk::{Area, Checksum, DiskId, Keys, Name, Serial};
use frames::Codec;
use geometry::{Cell, Column, Geometry};
use ids::{LayoutId, SegmentId};
use packing::Packing;

/// No segment is longer.
pub const MAX_SEGMENT_LEN: usize = 64 << 20;

/// The start of the BLAKE3 of a shard's table. A rebuilt shard is checked against it, since its own table is gone.
pub type Digest = [u8; 16];

pub fn digest(table: &[u8]) -> Digest {
    let hash = blake3::hash(table);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// Where a shard belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub disk: DiskId,
    /// Whether the shard was made durable there. If not, any file of its name is not to be read.
    pub stored: bool,
    /// Whether damage was seen in it that has not been mended.
    #[serde(skip)]
    pub suspect: bool,
}

/// What a stripe's record says of damage that could not be mended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Damage {
    None,
    /// It has cost no data.
    Flaw,
    Lost,
}

/// A stripe as the pool records it.
#[derive(Serialize, Deserialize)]
pub struct StripeRecord {
    pub serial: Serial,
    pub layout: LayoutId,
    pub len: u32,
    pub shards: Vec<(Place, Digest)>,
    /// How many entries list the segment's owners.
    pub owner_lists: u32,
    /// Parts of its data cells that rot has put beyond recovery. An empty one stands for damage that has cost no data.
    pub holes: Vec<Range<u32>>,
    /// A record of format 1 ends before this.
    pub packing: Packing,
    /// The padding of a gathered stripe. The record of any other ends before this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gathered: Option<u32>,
}

/// Held while the shards of a stripe are written or removed.
pub type Claim = ArcMutexGuard<RawMutex, ()>;

pub struct Stripe {
    pub segment: SegmentId,
    /// Names the shards and keys their checksums. A segment that is sealed again gets a new one.
    pub serial: Serial,
    pub geometry: Arc<Geometry>,
    /// Of the segment as it was written, and as it is stored.
    pub len: u32,
    pub packed_len: u32,
    pub(super) packing: Packing,
    pub(super) keys: Keys,
    pub cell: Cell,
    pub digests: Box<[Digest]>,
    pub owner_lists: u32,
    /// If each column holds files that are to stay on its disk, the bytes that were left empty in the columns. Such a
    /// stripe is **gathered**, and is never compressed.
    gathered: Option<u32>,
    places: Mutex<Vec<Place>>,
    holes: Mutex<Vec<Range<u32>>>,
    /// Held by whoever writes, moves or removes its shards.
    claim: Arc<Mutex<()>>,
    pins: AtomicUsize,
    /// Tells that the last pin has gone. No other lock is taken while this is held.
    unpinned: (Mutex<()>, Condvar),
}

impl Stripe {
    pub fn new(segment: SegmentId, geometry: Arc<Geometry>, record: StripeRecord, keys: Keys) -> Stripe {
        let packed_len = record.packing.packed_len(record.len as usize);
        let (places, digests): (Vec<_>, Vec<_>) = record.shards.into_iter().unzip();
        Stripe {
            segment,
            serial: record.serial,
            len: record.len,
            packed_len: packed_len as u32,
            packing: record.packing,
            keys,
            cell: geometry.cell_for(packed_len),
            geometry,
            digests: digests.into(),
            owner_lists: record.owner_lists,
            gathered: record.gathered,
            places: Mutex::new(places),
            holes: Mutex::new(record.holes),
            claim: Arc::default(),
            pins: AtomicUsize::new(0),
            unpinned: Default::default(),
        }
    }

    pub fn record(&self) -> StripeRecord {
        StripeRecord {
            serial: self.serial,
            layout: self.geometry.id,
            len: self.len,
            shards: self.places().into_iter().zip(self.digests.iter().copied()).collect(),
            owner_lists: self.owner_lists,
            holes: self.holes.lock().clone(),
            packing: self.packing.clone(),
            gathered: self.gathered,
        }
    }

    pub fn codec(&self) -> Option<Codec> {
        self.packing.frames.as_ref().map(|frames| frames.codec)
    }

    pub fn is_gathered(&self) -> bool {
        self.gathered.is_some()
    }

    /// The part of a gathered stripe's padding that falls to `len` of its bytes.
    pub fn padding_of(&self, len: u32) -> u64 {
        let padding = self.gathered.unwrap_or(0);
        u64::from(padding) * u64::from(len) / u64::from(self.len.saturating_sub(padding).max(1))
    }

    /// The disks that a healthy read of `range` of the segment goes to, each with the bytes of the packed segment that it
    /// gives, in their order.
    pub fn disks_of(&self, range: &Range<usize>) -> Vec<(DiskId, Range<usize>)> {
        let packed = self.packed(range);
        let within = |column: &Column| {
            let Range { start, end } = column.bytes(self.cell);
            let part = start.max(packed.start)..end.min(packed.end);
            (!part.is_empty()).then(|| (self.place(column.slot).disk, part))
        };
        let mut parts = Vec::from_iter(self.geometry.columns.iter().filter_map(within));
        parts.sort_by_key(|(_, part)| part.start);
        parts
    }

    pub fn places(&self) -> Vec<Place> {
        self.places.lock().clone()
    }

    pub fn place(&self, slot: usize) -> Place {
        self.places.lock()[slot]
    }

    /// The place and the length of each shard.
    pub fn shards(&self) -> Vec<(Place, u64)> {
        self.places.lock().iter().enumerate().map(|(slot, place)| (*place, self.shard_len(slot))).collect()
    }

    /// Only the catalog calls this, since it keeps totals and saves the change.
    pub(super) fn replace_place(&self, slot: usize, place: Place) {
        self.places.lock()[slot] = place;
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.places.lock().iter().any(|place| place.suspect)
    }

    /// Notes whether a shard has damage that is not mended, and returns what was noted before.
    pub(super) fn set_suspect(&self, slot: usize, suspect: bool) -> bool {
        std::mem::replace(&mut self.places.lock()[slot].suspect, suspect)
    }

    pub(super) fn holes(&self) -> Vec<Range<u32>> {
        self.holes.lock().clone()
    }

    /// Only the catalog calls this, since it keeps totals and saves the change.
    pub(super) fn replace_holes(&self, holes: Vec<Range<u32>>) {
        *self.holes.lock() = holes;
    }

    pub(super) fn damage(&self) -> Damage {
        match (self.has_lost_bytes(), self.has_holes()) {
            (true, _) => Damage::Lost,
            (false, true) => Damage::Flaw,
            (false, false) => Damage::None,
        }
    }

    pub(super) fn claim(&self) -> Claim {
        self.claim.lock_arc()
    }

    pub(super) fn try_claim(&self) -> Option<Claim> {
        self.claim.try_lock_arc()
    }

    pub fn width(&self) -> usize {
        self.digests.len()
    }

    pub fn shard_len(&self, slot: usize) -> u64 {
        self.geometry.shard_len(slot, self.cell) as u64
    }

    /// Where a cell starts in its shard.
    pub fn cell_offset(&self, cell: u32) -> usize {
        self.geometry.table_len(self.geometry.slot(cell), self.cell) + self.geometry.rank(cell) * self.cell.0
    }

    pub fn layout(&self) -> &crate::code::Layout {
        &self.geometry.layout
    }

    /// The bytes of its data cells.
    pub fn padded_len(&self) -> u64 {
        (self.geometry.layout.k() * self.cell.0) as u64
    }

    /// The bytes of all its shards.
    pub fn stored_len(&self) -> u64 {
        self.geometry.stripe_len(self.cell)
    }

    /// Whether some of its bytes were found to be beyond recovery, as opposed to damage that has cost none.
    pub fn has_lost_bytes(&self) -> bool {
        self.holes.lock().iter().any(|hole| !hole.is_empty())
    }

    pub fn has_holes(&self) -> bool {
        !self.holes.lock().is_empty()
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.load(Ordering::Acquire) > 0
    }

    /// Waits up to `time` for the last pin to go, and says whether it has.
    pub fn await_unpinned(&self, time: Duration) -> bool {
        self.unpinned.1.wait_while_for(&mut self.unpinned.0.lock(), |()| self.is_pinned(), time);
        !self.is_pinned()
    }
}

pub fn shard_name(serial: Serial, slot: usize) -> Name {
    Area::Shards.file(format!("{serial}.{slot}"))
}

/// Reads exactly what [`shard_name`] writes.
pub fn parse_shard_name(name: &str) -> Option<(Serial, usize)> {
    let (serial, slot) = name.split_once('.')?;
    Some((Serial::parse(serial)?, slot.parse().ok()?)).filter(|&(serial, slot)| shard_name(serial, slot).file == name)
}

pub fn block_checksum(keys: &Keys, serial: Serial, cell: u32, block: usize, bytes: &[u8]) -> Checksum {
    keys.checksum(serial, u64::from(cell) << 32 | block as u64, bytes)
}

/// A stripe whose shards stay on the disks for as long as this is held.
pub struct Pinned(Arc<Stripe>);

impl Pinned {
    /// The caller holds the lock of the tree, under which no stripe is dropped, or a pin.
    pub(super) fn new(stripe: &Arc<Stripe>) -> Pinned {
        stripe.pins.fetch_add(1, Ordering::Relaxed);
        Pinned(stripe.clone())
    }
}

impl Clone for Pinned {
    fn clone(&self) -> Pinned {
        Pinned::new(self)
    }
}

impl Deref for Pinned {
    type Target = Arc<Stripe>;

    fn deref(&self) -> &Arc<Stripe> {
        &self.0
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, Ordering::Release) == 1 {
            let _waiting = self.0.unpinned.0.lock();
            self.0.unpinned.1.notify_all();
        }
    }
}
