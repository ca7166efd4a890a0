//! Extents: where the bytes of a file are. What no extent covers is a hole.
//!
//! An extent is kept under the offset at which it ends, so the one that holds an offset is found by scanning forwards.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Ino, Inode};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode};
use crate::store::{Span, Txn};

/// The extents that one transaction changes, so that a file of very many neither stalls others nor outgrows a commit.
pub const AT_A_TIME: usize = 2048;

/// An enum, so that compressed or shared extents can be added beside these.
#[derive(Serialize, Deserialize)]
enum Stored {
    Plain(Span),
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

    /// The part that lies in `range` of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Extent> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let offset = self.span.offset + (start - self.start) as u32;
            Extent { start, span: Span { segment: self.span.segment, offset, len: (end - start) as u32 } }
        })
    }

    fn save(&self, tree: &mut Tree, ino: Ino) {
        tree.put(key(ino, self.end()), &Stored::Plain(self.span));
    }

    fn ending_at(end: u64, Stored::Plain(span): Stored) -> Result<Extent> {
        let start =
            end.checked_sub(span.len.into()).filter(|_| span.len > 0 && span.offset.checked_add(span.len).is_some());
        Ok(Extent { start: start.ok_or(Error::Damaged("an extent"))?, span })
    }
}

fn key(ino: Ino, end: u64) -> Key {
    Table::Extent.at(ino.0).number(end)
}

/// Visits the extents that end after `offset`, in order, until `visit` returns false.
pub fn scan(tree: &Tree, ino: Ino, offset: u64, mut visit: impl FnMut(Extent) -> bool) -> Result<()> {
    tree.scan(&Table::Extent.at(ino.0), &key(ino, offset.saturating_add(1)), |mut rest, value| {
        Ok(visit(Extent::ending_at(Key::take_number(&mut rest)?, decode(value)?)?))
    })
}

/// The extents that overlap `range`, whole.
fn overlapping(tree: &Tree, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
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
pub fn map(tree: &Tree, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
    Ok(overlapping(tree, ino, range)?.iter().filter_map(|extent| extent.within(range)).collect())
}

/// Where the first step of work on `range` ends: after as many extents as one transaction takes.
pub fn step_end(tree: &Tree, ino: Ino, range: &Range<u64>) -> Result<u64> {
    let (mut seen, mut end) = (0, range.end);
    scan(tree, ino, range.start, |extent| {
        seen += 1;
        if seen > AT_A_TIME {
            end = end.min(extent.start.max(range.start + 1));
        }
        seen <= AT_A_TIME && extent.end() < range.end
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

/// Saves `extent`, joined to the one before it if their bytes lie together.
fn insert(tree: &mut Tree, ino: Ino, mut extent: Extent) -> Result<()> {
    if extent.start > 0
        && let Some(stored) = tree.get(&key(ino, extent.start))?
        && let before = Extent::ending_at(extent.start, stored)?
        && (before.span.segment, before.span.offset + before.span.len) == (extent.span.segment, extent.span.offset)
    {
        tree.delete(key(ino, extent.start));
        extent = Extent { start: before.start, span: Span { len: before.span.len + extent.span.len, ..before.span } };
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

/// Puts `bytes` at `offset`, in place of whatever was there.
pub fn write(txn: &mut Txn, ino: Ino, inode: &mut Inode, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
    punch(txn, ino, inode, offset..offset + bytes.len() as u64)?;
    while !bytes.is_empty() {
        let extent = Extent { start: offset, span: txn.append(ino.0, offset, bytes) };
        let len = extent.span.len;
        insert(txn.tree(), ino, extent)?;
        inode.stored = inode.stored.saturating_add(len.into());
        (offset, bytes) = (extent.end(), &bytes[len as usize..]);
    }
    inode.size = inode.size.max(offset);
    Ok(())
}
