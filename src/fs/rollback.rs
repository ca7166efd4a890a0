//! Putting the files back to how a snapshot has them.
//!
//! One transaction takes a snapshot of the present and records where to go back to. From then on reads are answered
//! from there, and no file changes until every key has been given its old value. That goes in steps, and any may be
//! repeated, so a crash leaves the rollback either not begun or as good as done.
//!
//! Folders that snapshots leave out are [`Spared`]. Folders' settings do not go back, so what is restored is retagged.

use std::sync::Arc;

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use super::extent::Load;
use super::spared::{Patches, Spared};
use super::{Ino, Inode, Kind, Stepwise, links, tags};
use crate::error::{Error, Result};
use crate::meta::{Key, Search, SnapshotId, SnapshotView, Table, Tree, decode, encode};
use crate::store::{Need, Span, Transactions, Txn};

/// The keys that are looked for at a time.
const LOOK: usize = 8;
/// About the bytes that listing an old value, and sharing its extent, adds to its keys and the value itself.
const OVERHEAD: usize = 48;

/// A place in a visit to the keys that may be otherwise than in a snapshot.
#[derive(Clone)]
pub(super) struct ChangedInode {
    /// Without one, every key is to go but that of the root.
    to: Option<SnapshotId>,
    /// Those that it has old values of, and then in each table, those of the inodes that are newer.
    old: Option<Search>,
    newer: Vec<(Table, Key)>,
}

impl ChangedInode {
    pub fn since(tree: &Tree, to: Option<SnapshotId>) -> Result<ChangedInode> {
        let first = to.map_or(Some(0), |to| Some(tree.timeline().get(to)?.next_inode));
        let first = first.ok_or(Error::Damaged("the record of a rollback"))?;
        let newer = Table::OF_FILES.into_iter().rev().map(|table| (table, table.at(first))).collect();
        Ok(ChangedInode { to, old: to.map(|to| Search::between(to, SnapshotId::END)), newer })
    }

    /// The next few keys, or `None` at the end.
    fn next(&mut self, tree: &Tree) -> Result<Option<Vec<Key>>> {
        if let Some(old) = self.old.as_mut().filter(|old| !old.is_over()) {
            return Ok(Some(old.next(tree, LOOK)?.into_iter().map(|old| old.key).collect()));
        }
        let Some((table, from)) = self.newer.pop() else { return Ok(None) };
        let mut keys = Vec::new();
        tree.scan(&table.key(), &from, |rest, _| {
            keys.push(table.key().name(rest));
            Ok(keys.len() <= LOOK)
        })?;
        self.newer.extend(keys.split_off(keys.len().min(LOOK)).pop().map(|next| (table, next)));
        Ok(Some(keys))
    }

    /// Puts back some keys, and says whether that was the end.
    pub fn restore_some(&mut self, txn: &mut Txn) -> Result<bool> {
        let mut load = Load::of_page(txn);
        while !load.is_full() {
            let Some(keys) = self.next(txn.tree())? else {
                apply_patches(txn.tree())?;
                txn.tree().delete(Table::Rollback.key());
                return Ok(true);
            };
            load.add(0);
            for key in keys {
                let tree = &*txn.tree();
                let files = SnapshotView::of(tree, self.to)?;
                let then = match Spared::under_way(tree)? {
                    Some(spared) if spared.has(Ino(key.owner().unwrap_or_default()))? => continue,
                    Some(_) => files.patched().bytes(&key)?,
                    None if self.to.is_some() => files.bytes(&key)?,
                    None if key == Table::Inode.at(Ino::ROOT.0) => {
                        Some(encode(&Inode::load(tree, Ino::ROOT)?.emptied()))
                    }
                    None => None,
                };
                let now = txn.tree().bytes(&key)?;
                if then != now {
                    request_retag(txn.tree(), self.to, &key, then.as_deref())?;
                    let (gained, lost) =
                        (Span::of_entry(&key, then.as_deref())?, Span::of_entry(&key, now.as_deref())?);
                    gained.into_iter().try_for_each(|span| txn.share(span))?;
                    lost.into_iter().for_each(|span| txn.release(span));
                    [gained, lost].into_iter().for_each(|span| load.add(span.map_or(0, |span| span.len)));
                    txn.tree().set(key, then);
                }
            }
        }
        Ok(false)
    }
}

/// Queues the directories in which a tag may be wrong once `key` has the `value` that snapshot `to` has.
fn request_retag(tree: &mut Tree, to: Option<SnapshotId>, key: &Key, value: Option<&[u8]>) -> Result<()> {
    let Some((ino, value)) = key.inode().map(Ino).zip(value).filter(|_| tree.folders().is_used()) else {
        return Ok(());
    };
    let mut directories = Vec::new();
    match key.after(Table::Inode).map(|_| decode::<Inode>(value)).transpose()? {
        Some(Inode { kind: Kind::Directory, .. }) => directories.push(ino),
        // A file keeps its present names in the directories that are spared.
        Some(_) => [to, None].into_iter().try_for_each(|moment| {
            links::directories(&SnapshotView::of(tree, moment)?, ino, |directory| {
                directories.push(directory);
                Ok(true)
            })
        })?,
        None => directories.extend(key.after(Table::Listing).map(|_| ino)),
    }
    directories.into_iter().for_each(|directory| tags::enqueue(tree, directory));
    Ok(())
}

/// Gives the keys that have patches those values, and drops the patches.
fn apply_patches(tree: &mut Tree) -> Result<()> {
    let mut patches = Patches::new();
    tree.scan(&Table::Patch.key(), &Table::Patch.key(), |key, value| {
        patches.insert(key.into(), decode(value)?);
        Ok(true)
    })?;
    for (key, value) in patches {
        let ino = key.inode().filter(|_| key.after(Table::Extent).is_none()).ok_or(Error::Damaged("a rollback"))?;
        let inode = key.after(Table::Inode).and(value.as_deref()).map(decode::<Inode>).transpose()?;
        if inode.is_some_and(|inode| inode.kind == Kind::Directory) {
            tags::enqueue(tree, Ino(ino));
        }
        tree.delete(Table::Patch.key().name(&key));
        tree.set(key, value);
    }
    Ok(())
}

pub struct Rollback {
    transactions: Arc<Transactions>,
    left: Mutex<Option<ChangedInode>>,
}

impl Rollback {
    pub(super) fn new(transactions: Arc<Transactions>) -> Rollback {
        Rollback { transactions, left: Mutex::default() }
    }

    /// About the most bytes by which going back to `to` makes the metadata grow, and the patches that it needs.
    pub(super) fn plan(&self, to: SnapshotId) -> Result<(u64, Patches)> {
        let (mut changed, mut bytes) = (ChangedInode::since(self.transactions.view().tree(), Some(to))?, 0);
        let (mut patches, mut checked) = (Patches::new(), RoaringTreemap::new());
        loop {
            let view = self.transactions.view();
            let Some(keys) = changed.next(view.tree())? else { return Ok((bytes, patches)) };
            for key in keys {
                if let Some((ino, owner)) = key.inode().zip(key.owner()).filter(|_| view.tree().folders().is_used()) {
                    let spared = Spared::planned(view.tree(), to)?;
                    if checked.insert(ino) {
                        spared.check(Ino(ino), &mut patches)?;
                    }
                    if spared.has(Ino(owner))? {
                        continue;
                    }
                }
                let values = [SnapshotView::of(view.tree(), Some(to))?.bytes(&key)?, view.tree().bytes(&key)?];
                bytes += (3 * key.len() + values.iter().flatten().map(Vec::len).sum::<usize>() + OVERHEAD) as u64;
            }
        }
    }

    /// Ends the rollback that has begun, if any has.
    pub fn finish(&self) -> Result<()> {
        while self.is_due() {
            self.step()?;
        }
        Ok(())
    }
}

impl Stepwise for Rollback {
    fn is_due(&self) -> bool {
        self.transactions.view().tree().timeline().rollback().is_some()
    }

    fn step(&self) -> Result<()> {
        let mut left = self.left.lock();
        let begun = left.take();
        *left = self.transactions.run(Need::Promised, |txn| {
            let Some(to) = txn.tree().timeline().rollback() else { return Ok(None) };
            let mut changed = begun.map_or_else(|| ChangedInode::since(txn.tree(), Some(to)), Ok)?;
            Ok((!changed.restore_some(txn)?).then_some(changed))
        })?;
        Ok(())
    }
}
