//! Old values: what a key of the filesystem held before it changed, kept for the snapshots that have it.
//!
//! The first change to a key after a snapshot saves its value, or its absence, with the first and the last snapshot
//! that it is for. The lifetimes of a key's old values follow each other, and the present value is for all snapshots
//! after them. Keys of inodes that are newer than every snapshot are left alone, and nothing is saved for a snapshot that
//! leaves an inode out.
//!
//! Each old value is listed twice: by key, the newest first, for reading; and by lifetime, for finding what changed
//! between two snapshots, and what only a deleted one had.

use std::ops::Range;

use super::entries::decode;
use super::folders::{FolderId, TaggedInode};
use super::key::{Key, Table};
use super::timeline::SnapshotId;
use super::tree::{Changed, Tree};
use crate::error::{Error, Result};

const DAMAGED: Error = Error::Damaged("an old value");

/// A key, and the snapshots for which it has one value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lifetime {
    pub key: Key,
    pub first: SnapshotId,
    pub last: SnapshotId,
}

/// Where the old values of the keys that start with `key` are.
pub(super) fn below(key: &Key) -> Key {
    Table::Old.key().name(key)
}

/// No name holds a zero, so this keeps the order of the keys.
fn place(key: &Key, first: SnapshotId) -> Key {
    below(key).name(&[0]).name(&(!first.0).to_be_bytes())
}

/// An old value as the table has it.
pub(super) struct Old<'a> {
    /// The end of its key, as far as the scan that found it has not taken that.
    pub rest: &'a [u8],
    pub first: SnapshotId,
    pub last: SnapshotId,
    pub value: Option<&'a [u8]>,
}

impl Old<'_> {
    pub fn parse<'a>(rest: &'a [u8], entry: &'a [u8]) -> Result<Old<'a>> {
        let (rest, [0, first @ ..]) = rest.split_last_chunk::<5>().ok_or(DAMAGED)? else { return Err(DAMAGED) };
        let (last, value) = decode(entry)?;
        Ok(Old { rest, first: SnapshotId(!u32::from_be_bytes(*first)), last, value })
    }
}

/// Reads the newest old value of `key` whose lifetime does not begin after `snapshot`.
pub(super) fn find<T>(tree: &Tree, key: &Key, snapshot: SnapshotId, read: impl Fn(Old) -> T) -> Result<Option<T>> {
    let mut found = None;
    tree.scan(&below(key), &place(key, snapshot), |rest, entry| {
        found = Some(Old::parse(rest, entry)?).filter(|old| old.rest.is_empty()).map(&read);
        Ok(false)
    })?;
    Ok(found)
}

impl Lifetime {
    /// That of the present value.
    pub fn of_present(tree: &Tree, key: Key) -> Result<Lifetime> {
        let after = find(tree, &key, SnapshotId::END, |old| old.last.next())?.unwrap_or(SnapshotId::BEGINNING);
        let first = key.inode().map_or(after, |inode| tree.timeline().birth(inode).max(after));
        Ok(Lifetime { key, first, last: SnapshotId::END })
    }

    fn listing(&self) -> Key {
        Table::Lifetime.at(self.last.0.into()).number(self.first.0.into()).name(&self.key)
    }

    fn save(&self, tree: &mut Tree, value: Option<&[u8]>) {
        tree.put(place(&self.key, self.first), &(self.last, value));
        tree.put(self.listing(), &());
    }

    /// The old value, or `None` if the key was absent.
    pub fn value(&self, tree: &Tree) -> Result<Option<Vec<u8>>> {
        let found = tree.get::<(SnapshotId, Option<Vec<u8>>)>(&place(&self.key, self.first))?;
        found.filter(|(last, _)| *last == self.last).map(|(_, value)| value).ok_or(DAMAGED)
    }

    pub fn delete(&self, tree: &mut Tree) {
        tree.delete(place(&self.key, self.first));
        tree.delete(self.listing());
    }
}

/// The first snapshot that leaves out a key which the open transaction has changed. `all` are those keys, in order.
///
/// A snapshot tells by the inode whether it has the rest. So it does get the inode of a folder's own directory, which it
/// shows empty, and that of any inode which later snapshots are to have again.
fn excluded_since(tree: &Tree, all: &[Changed], key: &Key) -> Result<Option<SnapshotId>> {
    let Some(owner) = key.owner().filter(|_| tree.folders().is_used()) else { return Ok(None) };
    let inode = Table::Inode.at(owner);
    let before = match all.binary_search_by(|changed| changed.key.cmp(&inode)) {
        Ok(at) => tree.value_before(&all[at])?,
        Err(_) => tree.bytes(&inode)?,
    };
    let tag = TaggedInode::of(before.as_deref())?.tag;
    if *key == inode && tag.is_excluded() {
        let after = tree.bytes(key)?;
        if tag.folder == FolderId(owner) || (after.is_some() && !TaggedInode::of(after.as_deref())?.tag.is_excluded()) {
            return Ok(None);
        }
    }
    Ok(tag.excluded_since)
}

/// Whether a key is that of an inode which snapshots left out until now. Its earlier changes have then saved nothing for those.
fn was_excluded_inode(tree: &Tree, changed: &Changed) -> Result<bool> {
    let is_inode = tree.folders().is_used() && changed.key.after(Table::Inode).is_some();
    Ok(is_inode && TaggedInode::of(tree.value_before(changed)?.as_deref())?.tag.is_excluded())
}

/// Saves what the open transaction has changed that a snapshot has. Returns those keys with their old values.
pub fn preserve(tree: &mut Tree) -> Result<Vec<(Key, Option<Vec<u8>>)>> {
    let mut saved = Vec::new();
    if tree.timeline().all().is_empty() {
        return Ok(saved);
    }
    let all = tree.changed_keys();
    for changed in &all {
        let Some(inode) = changed.key.inode() else { continue };
        let Some(last) = tree.timeline().newest_with(inode) else { continue };
        let (key, is_absent) = (changed.key.clone(), changed.is_absent);
        // The transaction that put it there saved what the snapshots have.
        if !is_absent && tree.was_put_lately(changed) && !was_excluded_inode(tree, changed)? {
            continue;
        }
        let excluded = excluded_since(tree, &all, &key)?;
        let Some(last) = excluded.map_or(Some(last), |end| tree.timeline().newest_before(end, inode)) else { continue };
        let newest = find(tree, &key, SnapshotId::END, |old| (old.first, old.last, old.value.is_none()))?;
        match newest {
            // Otherwise each write that lengthens a file would leave an entry behind.
            Some((first, saved, true)) if saved >= last && is_absent => {
                Lifetime { key, first, last: saved }.delete(tree)
            }
            Some((_, saved, _)) if saved >= last => {}
            _ => {
                let value = tree.value_before(changed)?;
                if value.is_some() || !is_absent {
                    let after = newest.map_or(SnapshotId::BEGINNING, |(_, saved, _)| saved.next());
                    let lifetime = Lifetime { key, first: tree.timeline().birth(inode).max(after), last };
                    lifetime.save(tree, value.as_deref());
                    saved.push((lifetime.key, value));
                }
            }
        }
    }
    Ok(saved)
}

/// A place in a search for old values by their lifetimes. It passes over the others a lifetime at a time.
#[derive(Clone)]
pub struct Search {
    first: Range<SnapshotId>,
    last: Range<SnapshotId>,
    table: Option<Table>,
    next: Option<Key>,
}

impl Search {
    fn new(first: Range<SnapshotId>, last: Range<SnapshotId>) -> Search {
        Search { next: Some(Table::Lifetime.at(last.start.0.into())), first, last, table: None }
    }

    /// The values that are for no snapshot outside `numbers`.
    pub fn within(numbers: Range<SnapshotId>) -> Search {
        Search::new(numbers.clone(), numbers)
    }

    /// The values that snapshot `old` has, and that had changed by the time of `new`.
    pub fn between(old: SnapshotId, new: SnapshotId) -> Search {
        Search::new(SnapshotId::BEGINNING..old.next(), old..new)
    }

    pub fn only(self, table: Table) -> Search {
        Search { table: Some(table), ..self }
    }

    pub fn is_over(&self) -> bool {
        self.next.is_none()
    }

    /// Where to go on if `found` is not wanted.
    fn skip(&self, found: &Lifetime) -> Option<Key> {
        let at = |last: SnapshotId, first: SnapshotId| Table::Lifetime.at(last.0.into()).number(first.0.into());
        match self.table.map(Table::key) {
            _ if found.first < self.first.start => Some(at(found.last, self.first.start)),
            _ if found.first >= self.first.end => Some(at(found.last.next(), self.first.start)),
            Some(table) if found.key < table => Some(at(found.last, found.first).name(&table)),
            Some(table) if !found.key.starts_with(&table) => Some(at(found.last, found.first.next())),
            _ => None,
        }
    }

    /// The next ones, in up to `steps` steps. There may be none before it is over.
    pub fn next(&mut self, tree: &Tree, mut steps: usize) -> Result<Vec<Lifetime>> {
        let mut all = Vec::new();
        while let Some(from) = self.next.clone().filter(|_| steps > 0) {
            let mut next = None;
            tree.scan(&Table::Lifetime.key(), &from, |mut rest, _| {
                let (last, first) = (SnapshotId::take(&mut rest)?, SnapshotId::take(&mut rest)?);
                let found = Lifetime { key: rest.into(), first, last };
                if last >= self.last.end {
                    return Ok(false);
                }
                next = if steps == 0 { Some(found.listing()) } else { self.skip(&found) };
                steps = steps.saturating_sub(1);
                if next.is_none() {
                    found.key.inode().ok_or(DAMAGED)?;
                    all.push(found);
                }
                Ok(next.is_none())
            })?;
            self.next = next;
        }
        Ok(all)
    }
}
