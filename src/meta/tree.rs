//! The map as it is now: layers of changes in memory, over the index.
//!
//! A change moves down through the layers: `dirty` until a commit takes it, `committing` until it is durable, `recent`
//! until a checkpoint takes it, `frozen` until it is in the index.

mod gaps;

use std::sync::Arc;

use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::gaps::Gaps;
use super::entries::{Changes, Unindexed, decode, encode};
use super::folders::Folders;
use super::index::Index;
use super::key::{Key, Table};
use super::timeline::Timeline;
use crate::error::Result;

/// A scan that passes this many tombstones in a row looks for a known gap there, and notes the one that it finds.
const MANY_TOMBSTONES: usize = 8;

/// A value, or `None` for a delete.
type KeyChange = Option<Vec<u8>>;
type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

pub struct Tree {
    dirty: Changes,
    /// The bytes of the keys and values in `dirty`.
    dirty_bytes: usize,
    /// The bytes of all that has gone into commits since the last freeze, and for `frozen`.
    captured_bytes: usize,
    frozen_bytes: usize,
    undo: Vec<UndoEntry>,
    committing: Arc<Changes>,
    recent: Arc<Changes>,
    frozen: Arc<Changes>,
    index: Arc<Index>,
    timeline: Timeline,
    /// Whether the timeline has changed since `dirty` was last empty.
    is_timeline_dirty: bool,
    folders: Folders,
    gaps: RwLock<Gaps>,
}

/// A change of the open transaction, with what `dirty` held before it.
struct UndoEntry {
    key: Key,
    old: Option<KeyChange>,
    deletes: bool,
}

/// A key that the open transaction has changed.
pub(super) struct Changed {
    pub key: Key,
    pub is_absent: bool,
    /// The place of its first change.
    first: usize,
}

/// How much is held in memory.
pub struct Sizes {
    /// Entries: all of them, those that wait for a commit, and those that wait for a checkpoint.
    pub in_memory: usize,
    pub uncommitted: usize,
    pub recent: usize,
    /// The bytes that no commit has taken.
    pub dirty_bytes: usize,
}

fn decode_owned<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode(bytes)
}

/// Lays `newer` over `older`.
fn absorb(older: &mut Arc<Changes>, newer: Changes) {
    if older.is_empty() {
        *older = Arc::new(newer);
    } else {
        Arc::make_mut(older).extend(newer);
    }
}

/// The weight of an entry that will reach the checkpoint. File data that the journal carries is sealed before that.
fn lasting_weight(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    if key.starts_with(&Table::Tail.key()) { 0 } else { weight(key, value) }
}

fn weight(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    entry_len(key.len(), value.as_ref().map_or(0, Vec::len))
}

/// About the bytes of an entry on the disks, where it has its two lengths too.
pub fn entry_len(key_len: usize, value_len: usize) -> usize {
    key_len + value_len + 3
}

impl Tree {
    pub fn new(index: Arc<Index>, recent: Changes) -> Result<Tree> {
        let (committing, frozen, mut timeline) = (Arc::default(), Arc::default(), Timeline::default());
        let tree = Tree {
            dirty: Changes::new(),
            dirty_bytes: 0,
            captured_bytes: recent.iter().map(|(key, value)| lasting_weight(key, value)).sum(),
            frozen_bytes: 0,
            undo: Vec::new(),
            committing,
            recent: Arc::new(recent),
            frozen,
            index,
            timeline: Timeline::default(),
            is_timeline_dirty: false,
            folders: Folders::default(),
            gaps: RwLock::default(),
        };
        for table in Timeline::TABLES.map(Table::key) {
            tree.scan(&table, &table, |rest, value| {
                timeline.follow(&table.clone().name(rest), Some(value)).map(|()| true)
            })?;
        }
        let mut folders = Folders::default();
        for table in Folders::TABLES.map(Table::key) {
            tree.scan(&table, &table, |rest, value| {
                folders.follow(&table.clone().name(rest), Some(value)).map(|()| true)
            })?;
        }
        folders.sum_up();
        Ok(Tree { timeline, folders, ..tree })
    }

    /// The folders, as they were when the last transaction ended.
    pub fn folders(&self) -> &Folders {
        &self.folders
    }

    /// The snapshots, as they were when the last transaction ended.
    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// Whether the snapshots have changed since a commit last took the changes.
    pub fn is_timeline_dirty(&self) -> bool {
        self.is_timeline_dirty
    }

    fn layers(&self) -> [&Changes; 4] {
        [&self.dirty, &self.committing, &self.recent, &self.frozen]
    }

    pub fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        self.find(&self.layers(), key, decode_owned)?.transpose()
    }

    pub fn bytes(&self, key: &Key) -> Result<Option<Vec<u8>>> {
        self.find(&self.layers(), key, <[u8]>::to_vec)
    }

    pub fn has_any(&self, prefix: &Key) -> Result<bool> {
        self.has_any_from(prefix, prefix)
    }

    pub fn has_any_from(&self, prefix: &Key, from: &Key) -> Result<bool> {
        let mut found = false;
        self.scan(prefix, from, |_, _| Ok(std::mem::replace(&mut found, true)))?;
        Ok(found)
    }

    /// Calls `read` with the value of `key` in the first of `layers` that has one, or else in the index.
    fn find<T>(&self, layers: &[&Changes], key: &Key, read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        if let Some(value) = layers.iter().find_map(|layer| layer.get(key)) {
            return Ok(value.as_deref().map(read));
        }
        let Some(page) = self.index.page(key)? else { return Ok(None) };
        let found = page.from(key).next().filter(|(found, _)| *found == &key[..]);
        Ok(found.and_then(|(_, value)| value).map(read))
    }

    /// The keys that the open transaction has changed, in order.
    pub(super) fn changed_keys(&self) -> Vec<Changed> {
        self.changed_keys_where(|_| true)
    }

    /// The keys of one table that the open transaction has changed, in order.
    pub(super) fn changed_keys_in(&self, table: Table) -> Vec<Changed> {
        self.changed_keys_where(|key| key[0] == table as u8)
    }

    fn changed_keys_where(&self, is_wanted: impl Fn(&Key) -> bool) -> Vec<Changed> {
        let changed =
            |(first, undo): (usize, &UndoEntry)| Changed { key: undo.key.clone(), is_absent: undo.deletes, first };
        let mut all: Vec<_> =
            self.undo.iter().enumerate().filter(|(_, undo)| is_wanted(&undo.key)).map(changed).collect();
        all.sort_by(|one, other| one.key.cmp(&other.key));
        all.dedup_by(|later, first| {
            later.key == first.key && {
                first.is_absent = later.is_absent;
                true
            }
        });
        all
    }

    /// The value that a key had before the open transaction.
    pub(super) fn value_before(&self, changed: &Changed) -> Result<Option<Vec<u8>>> {
        let old = self.undo[changed.first].old.clone();
        old.map_or_else(|| self.find(&self.layers()[1..], &changed.key, <[u8]>::to_vec), Ok)
    }

    /// Whether the value that `changed` replaces is known to be newer than every snapshot. No snapshot has it then, so
    /// the caller need not look for an old value to save.
    pub(super) fn was_put_lately(&self, changed: &Changed) -> bool {
        !self.is_timeline_dirty && matches!(self.undo[changed.first].old, Some(Some(_)))
    }

    /// The bytes by which the open transaction has made the map larger, or if negative, smaller.
    pub fn net_growth(&self) -> Result<i64> {
        let (mut before, mut after) = (0, 0);
        for changed in self.changed_keys() {
            let size = |value: KeyChange| value.map_or(0, |value| entry_len(changed.key.len(), value.len()));
            (before, after) = (before + size(self.value_before(&changed)?), after + size(self.bytes(&changed.key)?));
        }
        Ok(after as i64 - before as i64)
    }

    /// Visits in order the keys that start with `prefix` and are not before `from`, until `visit` returns false. It
    /// is given the rest of the key, and the value.
    pub fn scan(&self, prefix: &Key, from: &Key, mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        self.scan_dyn(prefix, from, &mut visit)
    }

    /// It is not generic, so that it is compiled once and not for each of some forty callers.
    fn scan_dyn(&self, prefix: &Key, from: &Key, visit: Visitor) -> Result<()> {
        // The first of the tombstones that are being passed, and how many they are.
        let (mut run, mut from): (Option<(Key, usize)>, _) = (None, from.clone());
        let end_run = |run: Option<(Key, usize)>, end: &[u8]| {
            if let Some((start, _)) = run.filter(|(start, count)| *count >= MANY_TOMBSTONES && start[..] < *end) {
                self.gaps.write().add(start..end.into());
            }
        };
        loop {
            let mut jump = None;
            let stop = self.merge(prefix, &from, |key, value| {
                if let Some(value) = value {
                    end_run(run.take(), key);
                    return visit(&key[prefix.len()..], value);
                }
                let (_, count) = run.get_or_insert_with(|| (key.into(), 0));
                *count += 1;
                if *count >= MANY_TOMBSTONES {
                    jump = self.gaps.read().end_of(&key.into());
                }
                Ok(jump.is_none())
            })?;
            match jump {
                Some(end) => from = end,
                None => {
                    end_run(run, &stop.map_or(from, |last| last.name(&[0])));
                    return Ok(());
                }
            }
        }
    }

    /// Like [`Tree::scan`], with whole keys, and with the tombstones. If the last key visited was one, it is returned.
    fn merge(
        &self,
        prefix: &Key,
        from: &Key,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<bool>,
    ) -> Result<Option<Key>> {
        let mut layers = self.layers().map(|layer| layer.range(from..).peekable());
        let (mut start, mut tombstone) = (from.clone(), None::<&Key>);
        loop {
            let page = self.index.page(&start)?;
            let mut entries = page.iter().flat_map(|page| page.from(&start));
            let mut stored = entries.next();
            loop {
                let in_page = |key: &&[u8]| page.as_ref().is_none_or(|page| *key <= &page.bound[..]);
                let changed = layers.iter_mut().filter_map(|layer| layer.peek().map(|&(key, _)| &key[..]));
                let Some(key) = changed.chain(stored.map(|(key, _)| key)).min().filter(in_page) else { break };
                if !key.starts_with(prefix) {
                    return Ok(tombstone.cloned());
                }
                let mut value = None;
                if let Some((_, old)) = stored.filter(|(found, _)| *found == key) {
                    (value, tombstone) = (old, None);
                    stored = entries.next();
                }
                for (found, newer) in
                    layers.iter_mut().rev().filter_map(|layer| layer.next_if(|(found, _)| found[..] == *key))
                {
                    (value, tombstone) = (newer.as_deref(), newer.is_none().then_some(found));
                }
                if !visit(key, value)? {
                    return Ok(tombstone.cloned());
                }
            }
            drop(entries);
            match page {
                Some(page) if page.bound.starts_with(prefix) => start = page.bound.clone().name(&[0]),
                _ => return Ok(tombstone.cloned()),
            }
        }
    }

    /// Every value whose key is `prefix` and one number, with that number.
    pub fn numbered<T: DeserializeOwned>(&self, prefix: &Key) -> Result<Vec<(u64, T)>> {
        self.numbered_from(prefix, 0, usize::MAX)
    }

    /// The first few of those, from the number `first` on. `most` is at least 1.
    pub fn numbered_from<T: DeserializeOwned>(&self, prefix: &Key, first: u64, most: usize) -> Result<Vec<(u64, T)>> {
        let mut found = Vec::new();
        self.scan(prefix, &prefix.clone().number(first), |mut rest, value| {
            found.push((Key::take_number(&mut rest)?, decode(value)?));
            Ok(found.len() < most)
        })?;
        Ok(found)
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) {
        self.set(key, Some(encode(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.set(key, None);
    }

    /// Puts a value that is encoded already, or without one, deletes the key.
    pub fn set(&mut self, key: Key, value: Option<Vec<u8>>) {
        self.dirty_bytes += weight(&key, &value);
        if value.is_some() {
            self.gaps.get_mut().fill(&key);
        }
        let (deletes, old) = (value.is_none(), self.dirty.insert(key.clone(), value));
        self.dirty_bytes -= old.as_ref().map_or(0, |old| weight(&key, old));
        self.undo.push(UndoEntry { key, old, deletes });
    }

    /// Ends a transaction, keeping its changes or taking them back. Says whether it changed anything.
    pub fn end_transaction(&mut self, keep: bool) -> bool {
        let changed = keep && !self.undo.is_empty();
        if !keep {
            while let Some(UndoEntry { key, old, .. }) = self.undo.pop() {
                self.dirty_bytes += old.as_ref().map_or(0, |old| weight(&key, old));
                self.gaps.get_mut().fill(&key);
                let undone = match old {
                    Some(old) => self.dirty.insert(key.clone(), old),
                    None => self.dirty.remove(&key),
                };
                self.dirty_bytes -= undone.map_or(0, |undone| weight(&key, &undone));
            }
        }
        for key in self.undo.iter().map(|undo| &undo.key) {
            let is_in = |tables: &[Table]| tables.iter().any(|table| key[0] == *table as u8);
            // The value was encoded a moment ago, so it cannot be damaged.
            let value = || self.dirty.get(key).and_then(Option::as_deref);
            if is_in(&Timeline::TABLES) {
                self.is_timeline_dirty = true;
                let _ = self.timeline.follow(key, value());
            } else if is_in(&Folders::TABLES) {
                let _ = self.folders.follow(key, value());
            }
        }
        self.folders.sum_up();
        self.undo.clear();
        self.undo.shrink_to(64);
        changed
    }

    pub fn sizes(&self) -> Sizes {
        Sizes {
            in_memory: self.layers().iter().map(|layer| layer.len()).sum(),
            uncommitted: self.dirty.len() + self.committing.len(),
            recent: self.recent.len(),
            dirty_bytes: self.dirty_bytes,
        }
    }

    /// While this is held, a change to one of its layers has to copy that layer.
    pub fn unindexed(&self) -> Unindexed {
        Unindexed { frozen: self.frozen.clone(), recent: self.recent.clone(), committing: self.committing.clone() }
    }

    /// Whether the index is known to hold the journal's checkpoint and nothing else.
    pub fn index_is_current(&self) -> bool {
        self.frozen.is_empty() && self.committing.is_empty()
    }

    /// The most that the changes in memory will add to the checkpoint.
    pub fn growth(&self) -> usize {
        self.dirty_bytes + self.captured_bytes + self.frozen_bytes
    }

    /// Moves the dirty changes into the commit in progress.
    pub fn capture(&mut self) {
        self.end_transaction(true);
        self.captured_bytes += std::mem::take(&mut self.dirty_bytes);
        absorb(&mut self.committing, std::mem::take(&mut self.dirty));
        self.is_timeline_dirty = false;
    }

    /// Adds a change to the commit in progress. The key must be one that transactions never touch.
    pub fn amend(&mut self, key: Key, value: Option<Vec<u8>>) {
        self.captured_bytes += lasting_weight(&key, &value);
        self.gaps.get_mut().fill(&key);
        Arc::make_mut(&mut self.committing).insert(key, value);
    }

    /// Notes that the commit in progress is durable.
    pub fn committed(&mut self) {
        absorb(&mut self.recent, Arc::unwrap_or_clone(std::mem::take(&mut self.committing)));
    }

    /// Sets the committed changes aside for a checkpoint, and returns them.
    pub fn freeze(&mut self) -> Arc<Changes> {
        absorb(&mut self.frozen, Arc::unwrap_or_clone(std::mem::take(&mut self.recent)));
        self.frozen_bytes += std::mem::take(&mut self.captured_bytes);
        self.frozen.clone()
    }

    /// Notes that the frozen changes are in the checkpoint and the index.
    pub fn checkpointed(&mut self) {
        (self.frozen, self.frozen_bytes, self.gaps) = Default::default();
    }
}
