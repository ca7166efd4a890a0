//! The entries that hold the names of a directory.
//!
//! Each name is kept twice: by name, and by a position that never changes. Listing goes by position, so it can resume
//! anywhere while the directory changes, and meets files in the order in which they lie on the disks.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::{Ino, Kind, links};
use crate::error::{Error, Result};
use crate::meta::{Key, Map, Table, Tree, decode, encode};

pub const MAX_NAME_LEN: usize = 255;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct NameEntry {
    pub ino: Ino,
    pub position: u64,
}

/// A name in a listing.
pub struct DirEntry<'a> {
    pub position: u64,
    pub name: &'a [u8],
    pub ino: Ino,
    pub kind: Kind,
}

pub(super) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME_LEN
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

pub(super) fn find(tree: &impl Map, directory: Ino, name: &[u8]) -> Result<Option<NameEntry>> {
    match name.len() {
        0..=MAX_NAME_LEN if is_name(name) => tree.get(&Table::Entry.at(directory.0).name(name)),
        0..=MAX_NAME_LEN => Err(Errno::EINVAL.into()),
        _ => Err(Errno::ENAMETOOLONG.into()),
    }
}

/// The keys and values that make up a name.
pub(super) fn entries(directory: Ino, name: &[u8], entry: NameEntry, kind: Kind) -> [(Key, Vec<u8>); 3] {
    [
        (Table::Entry.at(directory.0).name(name), encode(&entry)),
        (Table::Listing.at(directory.0).number(entry.position), encode(&(entry.ino, kind, name))),
        (links::key(entry.ino, directory, entry.position), Vec::new()),
    ]
}

pub(super) fn put(tree: &mut Tree, directory: Ino, name: &[u8], entry: NameEntry, kind: Kind) {
    entries(directory, name, entry, kind).into_iter().for_each(|(key, value)| tree.set(key, Some(value)));
}

pub(super) fn delete(tree: &mut Tree, directory: Ino, name: &[u8], entry: NameEntry) {
    tree.delete(Table::Entry.at(directory.0).name(name));
    tree.delete(Table::Listing.at(directory.0).number(entry.position));
    tree.delete(links::key(entry.ino, directory, entry.position));
}

/// Visits the names after position `after`, until `visit` returns false.
pub(super) fn list(
    tree: &impl Map,
    directory: Ino,
    after: u64,
    mut visit: impl FnMut(DirEntry) -> Result<bool>,
) -> Result<()> {
    let prefix = Table::Listing.at(directory.0);
    let Some(first) = after.checked_add(1) else { return Ok(()) };
    tree.scan(&prefix, &prefix.clone().number(first), |mut rest, value| {
        let (ino, kind, name) = decode(value)?;
        if !is_name(name) {
            return Err(Error::Damaged("a name in a directory"));
        }
        visit(DirEntry { position: Key::take_number(&mut rest)?, name, ino, kind })
    })
}
