//! Extents: where the bytes of a file are. What no extent covers is a hole.
//!
//! An extent is kept under the offset at which it ends, so the one that holds an offset is found by scanning forwards.

use std::ops::Range;

use super::{Ino, Inode};
use crate::error::{Error, Result};
use crate::meta::{FolderTag, Key, Lifetime, Map, Table, Tree};
use crate::store::{Codec, Span, Txn, View};

/// The extents that one transaction changes, so that a file of very many neither stalls others nor outgrows a commit.
pub const AT_A_TIME: usize = 2048;

/// Their bytes, where some may be shared. One extent can then lie over a shared range for each block of it.
const BYTES_AT_A_TIME: u64 = 128 << 20;

/// What a transaction has taken on.
pub struct Load {
    has_shares: bool,
    /// How many more entries it takes, and the bytes that those so far refer to.
    room: usize,
    bytes: u64,
}

impl Load {
    pub fn new(has_shares: bool) -> Load {
        Load { has_shares, room: AT_A_TIME, bytes: 0 }
    }

    /// For a step of a job, which no user sees.
    pub fn of_page(txn: &Txn) -> Load {
        Load { room: txn.page(), ..Load::new(true) }
    }

    /// What a transaction that only deletes has taken on so far.
    pub fn of_released(txn: &Txn) -> Load {
        let (extents, bytes) = txn.released();
        Load { has_shares: true, room: AT_A_TIME.saturating_sub(extents), bytes }
    }

    /// Counts an entry that refers to `len` bytes.
    pub fn add(&mut self, len: u32) {
        (self.room, self.bytes) = (self.room.saturating_sub(1), self.bytes + u64::from(len));
    }

    pub fn is_full(&self) -> bool {
        self.room == 0 || (self.has_shares && self.bytes >= BYTES_AT_A_TIME)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub span: Span,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.span.len)
    }

    /// It and `next` as one, if that goes on where it ends, in the file and in the segment.
    fn join(&self, next: &Extent) -> Option<Extent> {
        let follows =
            (self.end(), self.span.segment, self.span.end()) == (next.start, next.span.segment, next.span.offset);
        follows.then(|| Extent { span: Span { len: self.span.len + next.span.len, ..self.span }, ..*self })
    }

    /// The part that lies in `range` of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Extent> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let offset = self.span.offset + (start - self.start) as u32;
            Extent { start, span: Span { segment: self.span.segment, offset, len: (end - start) as u32 } }
        })
    }

    /// The part that refers to `span`, which lies in its own.
    pub fn at(&self, span: Span) -> Extent {
        Extent { start: self.start + u64::from(span.offset - self.span.offset), span }
    }

    fn save(&self, tree: &mut Tree, ino: Ino) {
        tree.set(key(ino, self.end()), Some(self.span.to_extent()));
    }

    fn ending_at(end: u64, value: &[u8]) -> Result<Extent> {
        let span = Span::of_extent(value)?;
        Ok(Extent { start: end.checked_sub(span.len.into()).ok_or(Error::Damaged("an extent"))?, span })
    }
}

fn key(ino: Ino, end: u64) -> Key {
    Table::Extent.at(ino.0).number(end)
}

/// Visits the extents that end after `offset`, in order, until `visit` returns false.
pub fn scan(tree: &impl Map, ino: Ino, offset: u64, mut visit: impl FnMut(Extent) -> bool) -> Result<()> {
    tree.scan(&Table::Extent.at(ino.0), &key(ino, offset.saturating_add(1)), |mut rest, value| {
        Ok(visit(Extent::ending_at(Key::take_number(&mut rest)?, value)?))
    })
}

/// The extents that overlap `range`, whole.
fn overlapping(tree: &impl Map, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
    let mut found = Vec::new();
    if !range.is_empty() {
        scan(tree, ino, range.start, |extent| {
            found.extend((extent.start < range.end).then_some(extent));
            extent.end() < range.end
        })?;
    }
    Ok(found)
}

/// The extents in `range`, cut to it.
pub fn map(tree: &impl Map, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
    Ok(overlapping(tree, ino, range)?.iter().filter_map(|extent| extent.within(range)).collect())
}

/// The bytes of data in `range`.
pub fn stored_in(tree: &impl Map, ino: Ino, range: &Range<u64>) -> Result<u64> {
    Ok(map(tree, ino, range)?.iter().map(|extent| u64::from(extent.span.len)).sum())
}

/// The extents in `range`, cut to it, with the places of their bytes for spans.
pub fn places(view: &View, files: &impl Map, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
    let (extents, mut places) = (map(files, ino, range)?, Vec::<Extent>::new());
    if !view.has_shares() {
        return Ok(extents);
    }
    for extent in extents {
        places.extend(
            view.shares(extent.span)?.iter().map(|share| Extent { span: share.place, ..extent.at(share.span) }),
        );
    }
    places.dedup_by(|next, place| place.join(next).map(|both| *place = both).is_some());
    Ok(places)
}

/// The key of the extent that has the byte at `offset`.
pub fn key_at(tree: &Tree, ino: Ino, offset: u64) -> Result<Key> {
    let extent = overlapping(tree, ino, &(offset..offset + 1))?.pop().ok_or(Error::Damaged("an extent"))?;
    Ok(key(ino, extent.end()))
}

/// Where the first step of work on `range` ends: after as many extents as fill `load`.
pub fn step_end(tree: &impl Map, ino: Ino, range: &Range<u64>, mut load: Load) -> Result<u64> {
    let mut end = range.end;
    scan(tree, ino, range.start, |extent| {
        if load.is_full() {
            end = end.min(extent.start.max(range.start + 1));
            return false;
        }
        load.add(extent.span.len);
        extent.end() < range.end
    })?;
    Ok(end)
}

/// Makes `range` a hole.
pub fn punch(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
    if inode.stored == 0 || range.start >= inode.size {
        return Ok(());
    }
    for extent in overlapping(txn.tree(), ino, &range)? {
        txn.tree().delete(key(ino, extent.end()));
        for kept in [0..range.start, range.end..u64::MAX].iter().filter_map(|side| extent.within(side)) {
            kept.save(txn.tree(), ino);
        }
        if let Some(gone) = extent.within(&range) {
            inode.stored = inode.stored.saturating_sub(gone.span.len.into());
            txn.release(gone.span);
        }
    }
    Ok(())
}

/// Drops those extents in `range` that no snapshot or clone shares. That never makes the metadata larger.
pub fn punch_unshared(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
    let newest = txn.tree().timeline().newest_with(ino.0);
    for extent in overlapping(txn.tree(), ino, &range)? {
        let first = Lifetime::of_present(txn.tree(), key(ino, extent.end()))?.first;
        if newest.is_none_or(|newest| newest < first) && txn.shares(extent.span)?.iter().all(|share| !share.is_listed) {
            punch(txn, ino, inode, extent.start..extent.end())?;
        }
    }
    Ok(())
}

/// Saves `extent`, joined to the one before it if their bytes lie together.
fn insert(tree: &mut Tree, ino: Ino, mut extent: Extent) -> Result<()> {
    if extent.start > 0
        && let Some(value) = tree.bytes(&key(ino, extent.start))?
        && let Some(both) = Extent::ending_at(extent.start, &value)?.join(&extent)
    {
        tree.delete(key(ino, extent.start));
        extent = both;
    }
    extent.save(tree, ino);
    Ok(())
}

/// Points a range that holds data to another copy of the same bytes.
pub fn point(txn: &mut Txn, ino: Ino, inode: &mut Inode, extent: Extent) -> Result<()> {
    punch(txn, ino, inode, extent.start..extent.end())?;
    txn.retain(extent.span);
    insert(txn.tree(), ino, extent)
}

/// Fills a hole with bytes that another extent has.
pub fn share(txn: &mut Txn, ino: Ino, inode: &mut Inode, extent: Extent) -> Result<()> {
    txn.share(extent.span)?;
    inode.stored = inode.stored.saturating_add(extent.span.len.into());
    insert(txn.tree(), ino, extent)
}

/// Puts `bytes` at `offset`, in place of whatever was there.
pub fn write(txn: &mut Txn, ino: Ino, inode: &mut Inode, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
    punch(txn, ino, inode, offset..offset + bytes.len() as u64)?;
    let codec = folder_codec(txn.tree(), inode.tag).unwrap_or_else(|| txn.codec());
    while !bytes.is_empty() {
        let extent = Extent { start: offset, span: txn.append((ino.0, offset), bytes, codec) };
        let len = extent.span.len;
        insert(txn.tree(), ino, extent)?;
        inode.stored = inode.stored.saturating_add(len.into());
        (offset, bytes) = (extent.end(), &bytes[len as usize..]);
    }
    inode.size = inode.size.max(offset);
    Ok(())
}

/// The name of the folder setting that chooses a codec.
pub(super) const COMPRESS: &str = "compress";

/// How the folder of an inode wants its bytes compressed, if it says.
fn folder_codec(tree: &Tree, tag: FolderTag) -> Option<Option<Codec>> {
    tree.folders().setting(tag.folder, COMPRESS).map(Codec::parse)
}
