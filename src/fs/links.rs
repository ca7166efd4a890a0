//! From an inode back to its names, and so to its paths.

use std::sync::Arc;

use super::{Ino, Kind, Stepwise};
use crate::error::{Error, Result};
use crate::meta::{Key, Map, Table, Tree, decode};
use crate::store::{Need, Transactions};

/// Far deeper than any path, but finite if the parents on the disks form a loop.
pub(super) const MAX_DEPTH: usize = 1 << 20;
const DAMAGED: Error = Error::Damaged("the table of links");

/// A directory, and a name in it.
pub(super) type LinkName = (Ino, Vec<u8>);

pub(super) fn key(ino: Ino, directory: Ino, position: u64) -> Key {
    Table::Link.at(ino.0).number(directory.0).number(position)
}

pub(super) fn names(files: &impl Map, ino: Ino) -> Result<Vec<LinkName>> {
    let mut listings = Vec::new();
    files.scan(&Table::Link.at(ino.0), &Table::Link.at(ino.0), |mut rest, _| {
        listings.push((Key::take_number(&mut rest)?, Key::take_number(&mut rest)?));
        Ok(true)
    })?;
    let name = |(directory, position): (u64, u64)| {
        let listed: Option<(Ino, Kind, Vec<u8>)> = files.get(&Table::Listing.at(directory).number(position))?;
        listed.filter(|listed| listed.0 == ino).map(|listed| (Ino(directory), listed.2)).ok_or(DAMAGED)
    };
    listings.into_iter().map(name).collect()
}

/// The path of a name from the root.
pub(super) fn path(files: &impl Map, (mut directory, name): LinkName) -> Result<Vec<u8>> {
    let mut parts = vec![name];
    while directory != Ino::ROOT {
        let (parent, name) = names(files, directory)?.pop().filter(|_| parts.len() < MAX_DEPTH).ok_or(DAMAGED)?;
        parts.push(name);
        directory = parent;
    }
    Ok(parts.iter().rev().flat_map(|part| [b"/", &part[..]]).flatten().copied().collect())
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
