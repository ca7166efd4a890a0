//! Keeping each inode's [`FolderTag`] true to where it lies.
//!
//! A new inode takes the tag of its directory. When a directory gets or loses settings, the tags below it change in steps,
//! while users go on working. One rule makes that safe: the tags of a directory's children follow from its own, unless it
//! is queued for retagging and the job has yet to reach them.

use std::sync::Arc;

use nix::errno::Errno;

use super::{Ino, Inode, Kind, Stepwise, directory, links};
use crate::error::{Error, Result};
use crate::meta::{Folder, FolderId, FolderTag, SnapshotId, Table, Tree};
use crate::store::{Need, Transactions, Txn};

/// The folder setting that keeps files out of snapshots. It is stored only when it is off.
pub(super) const SNAPSHOTS: &str = "snapshots";
/// The most inodes that one step looks at. Every other change waits for a step.
const AT_A_TIME: usize = 128;

/// Has a directory and its children retagged, from the beginning.
pub(super) fn enqueue(tree: &mut Tree, directory: Ino) {
    tree.put(Table::Retag.at(directory.0), &0_u64);
}

/// Whether some tags may be out of date.
pub(super) fn is_pending(tree: &Tree) -> Result<bool> {
    Ok(tree.folders().is_used() && tree.has_any(&Table::Retag.key())?)
}

/// A directory and those above it, up to the root.
pub(super) fn ancestry(tree: &Tree, mut directory: Ino) -> Result<Vec<Ino>> {
    let mut all = vec![directory];
    while directory != Ino::ROOT {
        if all.len() > links::MAX_DEPTH {
            return Err(Errno::ELOOP.into());
        }
        directory = Inode::load(tree, directory)?.parent;
        all.push(directory);
    }
    Ok(all)
}

/// The folder that the children of a directory lie in, whether or not the tags say so yet.
pub(super) fn folder_of(tree: &Tree, directory: Ino) -> Result<FolderId> {
    if !is_pending(tree)? {
        return Ok(Inode::load(tree, directory)?.tag.folder);
    }
    let mut above = ancestry(tree, directory)?.into_iter().map(|ino| FolderId(ino.0));
    Ok(above.find(|id| tree.folders().get(*id).is_some()).unwrap_or_default())
}

/// Refuses to move a name from one folder to another. The caller copies instead, which is counted and checked like any write.
pub(super) fn check_move(tree: &Tree, from: Ino, to: Ino) -> Result<()> {
    if from != to && tree.folders().is_used() && folder_of(tree, from)? != folder_of(tree, to)? {
        return Err(Errno::EXDEV.into());
    }
    Ok(())
}

/// Refuses to give a file a name in a folder where it has none.
pub(super) fn check_link(tree: &Tree, ino: Ino, to: Ino) -> Result<()> {
    if tree.folders().is_used() {
        let (folder, mut is_there) = (folder_of(tree, to)?, false);
        links::directories(tree, ino, |directory| {
            is_there = folder_of(tree, directory)? == folder;
            Ok(!is_there)
        })?;
        if !is_there {
            return Err(Errno::EXDEV.into());
        }
    }
    Ok(())
}

pub(super) fn next_snapshot(tree: &Tree) -> Result<SnapshotId> {
    Ok(tree.get(&Table::NextSnapshot.key())?.unwrap_or(SnapshotId::BEGINNING.next()))
}

/// The tag of an inode that is made in a directory with the tag `outer`. No earlier snapshot counts as leaving it out: it lacks
/// the inode altogether, and so must not get the links that older files come to have in it.
pub(super) fn of_new_inode(tree: &Tree, outer: FolderTag) -> Result<FolderTag> {
    Ok(FolderTag { excluded_since: outer.is_excluded().then(|| next_snapshot(tree)).transpose()?, ..outer })
}

/// What two tags must share for one to follow from the other. A file with names in several folders gets the greatest, so it is
/// left out of snapshots only if all of its names are.
fn rank(tag: FolderTag) -> (bool, FolderId) {
    (!tag.is_excluded(), tag.folder)
}

/// Gives an inode the tag of this rank, and saves it. Says whether that was a change.
fn assign(tree: &mut Tree, ino: Ino, mut inode: Inode, (is_included, folder): (bool, FolderId)) -> Result<bool> {
    if rank(inode.tag) == (is_included, folder) {
        return Ok(false);
    }
    let next = next_snapshot(tree)?;
    inode.tag = FolderTag { folder, excluded_since: inode.tag.excluded_since.or(Some(next)).filter(|_| !is_included) };
    inode.save(tree, ino);
    Ok(true)
}

/// Tags an inode that is no directory by its names. Nothing changes if one of them is in a directory with its tag and it
/// `may_stay`, which spares a look at the others.
fn retag_file(tree: &mut Tree, ino: Ino, inode: Inode, may_stay: bool) -> Result<()> {
    let (own, mut best) = (rank(inode.tag), None);
    links::directories(tree, ino, |directory| {
        best = best.max(Some(rank(Inode::load(tree, directory)?.tag)));
        Ok(!may_stay || best != Some(own))
    })?;
    assign(tree, ino, inode, best.unwrap_or(own)).map(drop)
}

/// Tags an inode that has a name in a directory with the tag `outer`. Says whether it is a directory whose tag has changed.
fn retag(tree: &mut Tree, ino: Ino, outer: FolderTag) -> Result<bool> {
    let (inode, id) = (Inode::load(tree, ino)?, FolderId(ino.0));
    if inode.kind != Kind::Directory {
        match inode.links {
            _ if rank(inode.tag) == rank(outer) => {}
            1 => _ = assign(tree, ino, inode, rank(outer))?,
            _ => retag_file(tree, ino, inode, false)?,
        }
        return Ok(false);
    } else if tree.folders().get(id).is_none() {
        return assign(tree, ino, inode, rank(outer));
    }
    let folder: Folder = tree.get(&Table::Folder.at(id.0))?.ok_or(Error::Damaged("the table of folders"))?;
    let is_included = !outer.is_excluded() && !folder.settings.contains_key(SNAPSHOTS);
    if folder.outer != outer.folder {
        tree.put(Table::Folder.at(id.0), &Folder { outer: outer.folder, ..folder });
    }
    assign(tree, ino, inode, (is_included, id))
}

/// Follows a new name of `ino` in `directory`.
pub(super) fn name_added(tree: &mut Tree, ino: Ino, directory: Ino) -> Result<()> {
    if tree.folders().is_used() && retag(tree, ino, Inode::load(tree, directory)?.tag)? {
        enqueue(tree, ino);
    }
    Ok(())
}

/// Follows the loss of a name of a file that has others.
pub(super) fn name_removed(tree: &mut Tree, ino: Ino) -> Result<()> {
    if tree.folders().is_used() { retag_file(tree, ino, Inode::load(tree, ino)?, true) } else { Ok(()) }
}

/// Retags some children of the first directories in the queue.
pub(super) fn advance(txn: &mut Txn) -> Result<()> {
    let (mut left, tree) = (txn.page().min(AT_A_TIME), txn.tree());
    while left > 0 && tree.timeline().rollback().is_none() {
        let Some((number, after)) = tree.numbered_from::<u64>(&Table::Retag.key(), 0, 1)?.pop() else { break };
        let (directory, mut children) = (Ino(number), Vec::new());
        let inode = tree.get::<Inode>(&Table::Inode.at(number))?;
        if let Some(inode) = inode.filter(|inode| inode.links > 0) {
            if after == 0 {
                let outer =
                    if directory == Ino::ROOT { Default::default() } else { Inode::load(tree, inode.parent)?.tag };
                retag(tree, directory, outer)?;
            }
            directory::list(tree, directory, after, |entry| {
                children.push((entry.ino, entry.position));
                Ok(children.len() < left)
            })?;
        }
        match children.last().filter(|_| children.len() == left) {
            Some((_, position)) => tree.put(Table::Retag.at(number), position),
            None => tree.delete(Table::Retag.at(number)),
        }
        left -= children.len().max(1);
        children.into_iter().try_for_each(|(child, _)| name_added(tree, child, directory))?;
    }
    Ok(())
}

/// While a replica changes the files of now, they may not form a tree. It retags them itself once they do.
fn is_receiving(tree: &Tree) -> Result<bool> {
    Ok(tree.timeline().replica().is_some() && tree.has_any(&Table::Receiving.key())?)
}

pub(super) fn advance_unless_receiving(txn: &mut Txn) -> Result<()> {
    if is_receiving(txn.tree())? { Ok(()) } else { advance(txn) }
}

/// Works through the queue of directories. No snapshot is taken before it has ended.
pub struct Retagger {
    transactions: Arc<Transactions>,
}

impl Retagger {
    pub(super) fn new(transactions: Arc<Transactions>) -> Retagger {
        Retagger { transactions }
    }
}

impl Stepwise for Retagger {
    fn is_due(&self) -> bool {
        let view = self.transactions.view();
        is_pending(view.tree()) == Ok(true)
            && view.tree().timeline().rollback().is_none()
            && is_receiving(view.tree()) == Ok(false)
    }

    fn step(&self) -> Result<()> {
        self.transactions.run(Need::Record, advance_unless_receiving)
    }
}
