//! From an inode back to its names, and so to its paths.

use std::sync::Arc;

use super::{Ino, Inode, Kind, Stepwise};
use crate::error::{Error, Result};
use crate::meta::{Key, Map, SnapshotView, Table, Tree, decode};
use crate::store::{Need, Transactions};

/// Far deeper than any path, but finite if the parents on the disks form a loop.
pub(super) const MAX_DEPTH: usize = 1 << 20;
const DAMAGED: Error = Error::Damaged("the table of links");

/// A directory, and a name in it.
pub(super) type LinkName = (Ino, Vec<u8>);

pub(super) fn key(ino: Ino, directory: Ino, position: u64) -> Key {
    Table::Link.at(ino.0).number(directory.0).number(position)
}

/// Visits the directory of each name of an inode, until `visit` returns false.
pub(super) fn directories(files: &impl Map, ino: Ino, mut visit: impl FnMut(Ino) -> Result<bool>) -> Result<()> {
    files.scan(&Table::Link.at(ino.0), &Table::Link.at(ino.0), |mut rest, _| visit(Ino(Key::take_number(&mut rest)?)))
}

/// The names of an inode. A snapshot has none in the directories that it leaves out.
pub(super) fn names(files: &SnapshotView, ino: Ino) -> Result<Vec<LinkName>> {
    let mut listings = Vec::new();
    files.scan(&Table::Link.at(ino.0), &Table::Link.at(ino.0), |mut rest, _| {
        let (directory, position) = (Key::take_number(&mut rest)?, Key::take_number(&mut rest)?);
        let is_included = |inode: Inode| !inode.tag.is_excluded();
        if !files.may_exclude() || files.get(&Table::Inode.at(directory))?.is_some_and(is_included) {
            listings.push((directory, position));
        }
        Ok(true)
    })?;
    let name = |(directory, position): (u64, u64)| {
        let listed: Option<(Ino, Kind, Vec<u8>)> = files.get(&Table::Listing.at(directory).number(position))?;
        listed.filter(|listed| listed.0 == ino).map(|listed| (Ino(directory), listed.2)).ok_or(DAMAGED)
    };
    listings.into_iter().map(name).collect()
}

/// The path of a name from the root.
pub(super) fn path(files: &SnapshotView, (mut directory, name): LinkName) -> Result<Vec<u8>> {
    let mut parts = vec![name];
    while directory != Ino::ROOT {
        let (parent, name) = names(files, directory)?.pop().filter(|_| parts.len() < MAX_DEPTH).ok_or(DAMAGED)?;
        parts.push(name);
        directory = parent;
    }
    Ok(parts.iter().rev().flat_map(|part| [b"/", &part[..]]).flatten().copied().collect())
}

/// The path of a directory of now from the root, whose own is empty.
pub(super) fn path_of_directory(tree: &Tree, directory: Ino) -> Result<Vec<u8>> {
    let files = SnapshotView::of(tree, None)?;
    names(&files, directory)?.pop().map_or(Ok(Vec::new()), |name| path(&files, name))
}

/// The directory and the position from which on names may not be linked yet, as none is in format 1.
pub(super) fn unlinked(tree: &Tree) -> Result<Option<(u64, u64)>> {
    Ok(tree.get(&Table::Linked.key())?.unwrap_or(Some((0, 0))))
}

pub(super) fn set_unlinked(tree: &mut Tree, next: Option<(u64, u64)>) {
    tree.put(Table::Linked.key(), &next);
}

/// Links the names that were made in format 1. No snapshot is taken before it has ended.
pub struct Linker {
    transactions: Arc<Transactions>,
}

impl Linker {
    pub(super) fn new(transactions: Arc<Transactions>) -> Linker {
        Linker { transactions }
    }

    pub fn is_done(&self) -> bool {
        unlinked(self.transactions.view().tree()) == Ok(None)
    }
}

impl Stepwise for Linker {
    /// The links would take the reserve of a full pool, so they wait until files are deleted.
    fn is_due(&self) -> bool {
        !self.is_done() && self.transactions.admits(Need::Record)
    }

    fn step(&self) -> Result<()> {
        self.transactions.run(Need::Record, |txn| {
            let Some((directory, position)) = unlinked(txn.tree())? else { return Ok(()) };
            let (mut found, page) = (Vec::new(), txn.page());
            txn.tree().scan(
                &Table::Listing.key(),
                &Table::Listing.at(directory).number(position),
                |mut rest, value| {
                    found.push((decode(value)?, Key::take_number(&mut rest)?, Key::take_number(&mut rest)?));
                    Ok(found.len() <= page)
                },
            )?;
            set_unlinked(txn.tree(), found.get(page).map(|(_, directory, position)| (*directory, *position)));
            for (ino, directory, position) in found {
                txn.tree().put(key(ino, Ino(directory), position), &());
            }
            Ok(())
        })
    }
}
