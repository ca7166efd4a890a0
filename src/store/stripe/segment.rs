//! Segments as the other parts name them, and what is known of one that is not recorded as a stripe yet.
//!
//! A segment is open while it takes bytes, closed while it waits in memory to be sealed, and then a stripe until the
//! last of its bytes is released.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Stripe;
use super::ids::{LayoutId, SegmentId};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode, encode};

pub const OWNERS_PER_LIST: usize = 128;
/// The bytes of a segment in one entry. Even with an owner for each, the entry fits a run.
const MAX_TAIL_LEN: usize = 64 << 10;
/// Compaction frees a segment's dead bytes only if they are at least this fraction of it.
const WORTH_COMPACTING: u32 = 256;

/// Some bytes of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub segment: SegmentId,
    pub offset: u32,
    pub len: u32,
}

/// The value of an extent. An enum, so that other kinds can be added.
#[derive(Serialize, Deserialize)]
enum ExtentValue {
    Plain(Span),
}

impl Span {
    pub fn range(self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    pub fn end(self) -> u32 {
        self.offset + self.len
    }

    /// `len` of its bytes, after the first `skipped`.
    pub fn part(self, skipped: u32, len: u32) -> Span {
        Span { segment: self.segment, offset: self.offset + skipped, len }
    }

    /// The part that lies in `range` of the segment.
    pub fn within(self, range: std::ops::Range<u32>) -> Option<Span> {
        let (start, end) = (self.offset.max(range.start), self.end().min(range.end));
        (start < end).then(|| self.part(start - self.offset, end - start))
    }

    /// The value of an extent that refers to it.
    pub fn to_extent(self) -> Vec<u8> {
        encode(&ExtentValue::Plain(self))
    }

    pub fn of_extent(value: &[u8]) -> Result<Span> {
        let ExtentValue::Plain(span) = decode(value)?;
        let is_sound = span.len > 0 && span.offset.checked_add(span.len).is_some();
        if is_sound { Ok(span) } else { Err(Error::Damaged("an extent")) }
    }

    /// What an entry of the tree refers to, if it is an extent.
    pub fn of_entry(key: &Key, value: Option<&[u8]>) -> Result<Option<Span>> {
        key.after(Table::Extent).and(value).map(Span::of_extent).transpose()
    }
}

/// A range of a file that was once written to a segment. It may since have been overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub inode: u64,
    pub offset: u64,
    pub len: u32,
}

impl Owner {
    /// No file is this long.
    const OF_SEGMENT: u64 = 1 << 63;

    /// Stands for a range of another segment, of which shared bytes may have been moved here.
    pub fn of_shared(span: Span) -> Owner {
        Owner { inode: span.segment.0, offset: Owner::OF_SEGMENT + u64::from(span.offset), len: span.len }
    }

    pub fn shared(&self) -> Option<Span> {
        let offset = self.offset.checked_sub(Owner::OF_SEGMENT)?.min(u32::MAX.into()) as u32;
        Some(Span { segment: SegmentId(self.inode), offset, len: self.len.min(u32::MAX - offset) })
    }
}

/// The bytes of a segment that something refers to: as they were written, and what they take in its stripe.
///
/// The second can be too high by bytes that died in the journal before a crash, or before release 0.2 sealed them. A scrub
/// puts that right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub bytes: u32,
    pub packed: u32,
}

impl Count {
    /// This count, kept within a stripe whose segment takes `packed_len` bytes.
    pub(in crate::store) fn within(self, packed_len: u32) -> Count {
        Count { packed: self.packed.min(self.bytes).min(packed_len), ..self }
    }

    pub(in crate::store) fn saved(self) -> u32 {
        self.bytes - self.packed
    }
}

/// How much of a stripe is in use.
#[derive(Clone, Copy)]
pub struct Usage {
    pub segment: SegmentId,
    pub layout: LayoutId,
    pub len: u32,
    pub live: u32,
    /// Those two once compressed.
    pub packed_len: u32,
    pub packed_live: u32,
    /// The bytes of its shards.
    pub stored: u64,
    pub is_gathered: bool,
}

impl Usage {
    pub(in crate::store) fn of(stripe: &Stripe, Count { bytes: live, packed: packed_live }: Count) -> Usage {
        let (len, packed_len, stored) = (stripe.len, stripe.packed_len, stripe.stored_len());
        let (segment, layout, is_gathered) = (stripe.segment, stripe.geometry.id, stripe.is_gathered());
        Usage { segment, layout, len, live, packed_len, packed_live, stored, is_gathered }
    }

    /// The bytes that compacting it would free, if that is worth doing.
    pub fn reclaimable(&self) -> u32 {
        Usage::reclaimable_of(self.packed_len, self.packed_live)
    }

    pub(in crate::store) fn reclaimable_of(len: u32, live: u32) -> u32 {
        Some(len.saturating_sub(live)).filter(|dead| *dead >= len / WORTH_COMPACTING).unwrap_or(0)
    }

    /// Whether it is so much shorter than a full `segment` that merging it is worth an inode.
    pub fn is_short(&self, segment: usize) -> bool {
        (self.len as usize) < segment - segment / 8
    }
}

/// A segment's owners, and how much of it the journal carries as tails.
#[derive(Default)]
pub struct Summary {
    owners: Vec<Owner>,
    journaled: usize,
    journaled_owners: usize,
    /// The offsets of the tails.
    tails: Vec<usize>,
    /// The most disks that the pool could lose at any time since the journal took some of its bytes. Its stripe takes
    /// the place of those bytes, and must survive as many.
    margin: Option<usize>,
}

fn tail_key(segment: SegmentId, offset: usize) -> Key {
    Table::Tail.at(segment.0).number(offset as u64)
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

    pub fn owners(&self) -> &[Owner] {
        &self.owners
    }

    /// The inode that has written more than half of the segment, if any has.
    pub fn main_file(&self) -> Option<u64> {
        let mut written = BTreeMap::<u64, u64>::new();
        self.owners.iter().for_each(|owner| *written.entry(owner.inode).or_default() += u64::from(owner.len));
        let all: u64 = written.values().sum();
        written.into_iter().find(|(_, bytes)| *bytes > all / 2).map(|(inode, _)| inode)
    }

    pub fn owner_lists(&self) -> u32 {
        self.owners.len().div_ceil(OWNERS_PER_LIST) as u32
    }

    /// About the bytes of metadata that its owners will become.
    pub fn metadata_len(&self) -> usize {
        self.owners.len() * size_of::<Owner>() / 2
    }

    /// The bytes that the journal carries.
    pub fn journaled(&self) -> usize {
        self.journaled
    }

    /// Takes in a tail that an earlier mount left. How safe it has been is not known, so it counts as fully so.
    pub fn load_tail(&mut self, owners: Vec<Owner>, len: usize) {
        self.tails.push(self.journaled);
        self.owners.extend(owners);
        (self.journaled, self.journaled_owners, self.margin) =
            (self.journaled + len, self.owners.len(), Some(usize::MAX));
    }

    /// Adds those of the segment's `bytes` that the journal does not carry to the commit in progress.
    pub fn save_tails(&mut self, tree: &mut Tree, segment: SegmentId, bytes: &[u8], margin: usize) {
        self.margin = self.margin.max(Some(margin));
        for tail in bytes[self.journaled..].chunks(MAX_TAIL_LEN) {
            // An owner covers at least a byte, so taking up to one a byte leaves none behind.
            let owners = &self.owners[self.journaled_owners..];
            let owners = &owners[..owners.len().min(tail.len())];
            let mut value = encode(&(owners, tail.len()));
            value.extend(tail);
            tree.amend(tail_key(segment, self.journaled), Some(value));
            self.tails.push(self.journaled);
            self.journaled += tail.len();
            self.journaled_owners += owners.len();
        }
    }

    pub fn delete_tails(&self, tree: &mut Tree, segment: SegmentId) {
        self.tails.iter().for_each(|offset| tree.amend(tail_key(segment, *offset), None));
    }

    /// Notes that the pool may lose `margin` disks now.
    pub fn raise_margin(&mut self, margin: usize) {
        self.margin = self.margin.map(|had| had.max(margin));
    }

    /// Whether the segment has to stay in the journal, while a new stripe would survive the loss of only `margin` disks
    /// of the `t` that it is meant to.
    pub fn must_wait(&self, margin: usize, t: usize) -> bool {
        self.margin.is_some_and(|had| had.min(t) > margin)
    }
}
