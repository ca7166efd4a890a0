//! What a rollback leaves alone: the folders that snapshots leave out, now or when the snapshot was taken.
//!
//! Each key goes back or stays with its [owner](Key::owner). That alone could leave such a folder without a name, so a
//! rollback also has a few **patches**, which are values of keys that neither moment has. They are worked out before it
//! begins, and it is refused if the result would still not be a sound tree.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::directory::{self, MAX_NAME_LEN, NameEntry};
use super::{Ino, Inode, Kind, links, xattr_table};
use crate::error::{Error, Result, fail};
use crate::meta::{FolderTag, Key, Map, SnapshotId, SnapshotView, Table, Tree, decode, encode};
use crate::text::shown_bytes;

const DAMAGED: Error = Error::Damaged("the table of links");

pub(super) type Patches = BTreeMap<Key, Option<Vec<u8>>>;

/// The files as a rollback finds them, and as its snapshot has them.
pub(super) struct Spared<'a> {
    then: SnapshotView<'a>,
    now: SnapshotView<'a>,
}

fn load(files: &SnapshotView, ino: Ino) -> Result<Option<Inode>> {
    files.get(&Table::Inode.at(ino.0))
}

impl<'a> Spared<'a> {
    /// For a rollback to `to` that has not begun.
    pub fn planned(tree: &'a Tree, to: SnapshotId) -> Result<Spared<'a>> {
        Ok(Spared { then: SnapshotView::of(tree, Some(to))?, now: SnapshotView::of(tree, None)? })
    }

    /// For the rollback under way, if it may spare anything. The newest snapshot is the one that it took as it began, so
    /// its steps do not change the answers.
    pub fn under_way(tree: &'a Tree) -> Result<Option<Spared<'a>>> {
        let Some(to) = tree.timeline().rollback().filter(|_| tree.folders().is_used()) else { return Ok(None) };
        let newest = tree.timeline().all().last().map(|(id, _)| *id);
        Ok(Some(Spared { then: SnapshotView::of(tree, Some(to))?, now: SnapshotView::of(tree, newest)? }))
    }

    /// Whether an inode stays as it is. One that only one of the two moments has stays if every directory that it is in then does.
    pub fn has(&self, ino: Ino) -> Result<bool> {
        let (mut next, mut seen) = (vec![ino], BTreeSet::new());
        while let Some(ino) = next.pop() {
            let inodes = [load(&self.then, ino)?, load(&self.now, ino)?];
            let files = match &inodes {
                _ if inodes.iter().flatten().any(|inode| inode.tag.is_excluded()) => continue,
                [Some(_), None] => &self.then,
                [None, Some(_)] => &self.now,
                _ => return Ok(false),
            };
            let mut has_name = false;
            links::directories(files, ino, |directory| {
                has_name = true;
                next.extend(seen.insert(directory).then_some(directory));
                Ok(true)
            })?;
            if !has_name {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the snapshot has a file with `links` names both inside and outside of what is spared.
    fn straddles(&self, ino: Ino, links: u32) -> Result<bool> {
        let mut outside = 0;
        links::directories(&self.then, ino, |directory| {
            outside += u32::from(!self.has(directory)?);
            Ok(true)
        })?;
        Ok((1..links).contains(&outside))
    }

    /// The directories that an inode has names in after the rollback, apart from patches, once for each name.
    fn directories_after(&self, ino: Ino) -> Result<Vec<Ino>> {
        let mut all = Vec::new();
        for (files, is_spared) in [(&self.then, false), (&self.now, true)] {
            links::directories(files, ino, |directory| {
                all.extend((self.has(directory)? == is_spared).then_some(directory));
                Ok(true)
            })?;
        }
        Ok(all)
    }

    /// Adds the patches that an inode needs, or refuses the rollback if its names would not agree with it.
    pub fn check(&self, ino: Ino, patches: &mut Patches) -> Result<()> {
        let (is_spared, directories) = (self.has(ino)?, self.directories_after(ino)?);
        let inode = load(if is_spared { &self.now } else { &self.then }, ino)?;
        let is_sound = match (&inode, &directories[..]) {
            _ if ino == Ino::ROOT => true,
            (None | Some(Inode { links: 0, .. }), []) => true,
            (Some(Inode { kind: Kind::Directory, parent, links: 1.., .. }), [only]) if parent == only => true,
            (Some(inode @ Inode { kind: Kind::Directory, .. }), []) if is_spared => {
                // One that the snapshot left out, name and all, has been moved out of such a folder since.
                let was_inside = load(&self.then, ino)?.is_some_and(|then| then.tag.is_excluded());
                !was_inside && self.graft(ino, inode, patches)?
            }
            (None | Some(Inode { kind: Kind::Directory, .. }), [only]) if is_spared && !self.has(*only)? => {
                self.put_back(ino, inode.clone(), *only, patches)?
            }
            (None | Some(Inode { kind: Kind::Directory, .. }), _) => false,
            (Some(inode), names) if inode.links as usize == names.len() => true,
            // It goes back with its names outside, whichever it has gained or lost inside.
            (Some(inode), names) if !is_spared && self.straddles(ino, inode.links)? => {
                patch(patches, Table::Inode.at(ino.0), &Inode { links: names.len() as u32, ..inode.clone() });
                true
            }
            (Some(_), _) => false,
        };
        if !is_sound {
            let mut paths = [&self.now, &self.then].into_iter().filter_map(|files| {
                links::names(files, ino).ok()?.pop().and_then(|name| links::path(files, name).ok())
            });
            fail!(
                "since that snapshot, {} was moved, linked or unlinked across the border of a folder that a rollback leaves alone; copy what you need out of the snapshot instead",
                shown_bytes(&paths.next().unwrap_or("a file".into()))
            );
        }
        Ok(())
    }

    /// Gives a spared directory the name that the snapshot has for it, in `parent`. One that has been deleted comes back
    /// empty.
    fn put_back(&self, ino: Ino, now: Option<Inode>, parent: Ino, patches: &mut Patches) -> Result<bool> {
        // The snapshots since its deletion lack it, and have to be kept from what it gets next. So it is not excluded.
        let revive = |then: Inode| Inode { tag: FolderTag::default(), ..then.emptied() };
        let inode = now.or(load(&self.then, ino)?.map(revive));
        let Some(inode) = inode.filter(|inode| inode.kind == Kind::Directory) else { return Ok(false) };
        patches.insert(Table::Orphan.at(ino.0), None);
        patch(patches, Table::Inode.at(ino.0), &Inode { parent, links: inode.links.max(2), ..inode });
        Ok(true)
    }

    /// Keeps the name of a spared directory that the snapshot does not have, with any directories above it that are as new.
    fn graft(&self, ino: Ino, inode: &Inode, patches: &mut Patches) -> Result<bool> {
        let (mut chain, mut parent) = (vec![ino], inode.parent);
        while self.patched(patches, &Table::Inode.at(parent.0))?.is_none() {
            let above = Inode::load(&self.now, parent)?;
            for name in xattr_table::names(&self.now, parent, &above)? {
                let key = Table::Xattr.at(parent.0).name(&name);
                patches.insert(key.clone(), self.now.bytes(&key)?);
            }
            patch(patches, Table::Inode.at(parent.0), &Inode { links: 2, ..above.clone() });
            chain.push(std::mem::replace(&mut parent, above.parent));
        }
        for child in chain.into_iter().rev() {
            let (parent, name) = links::names(&self.now, child)?.pop().ok_or(DAMAGED)?;
            let mut inode: Inode = decode(&self.patched(patches, &Table::Inode.at(parent.0))?.ok_or(DAMAGED)?)?;
            if inode.links == 0 || self.has(parent)? {
                return Ok(false);
            }
            let (name, position) = (self.free_name(patches, parent, &name)?, inode.next_position()?);
            inode.links = inode.links.saturating_add(1);
            patch(patches, Table::Inode.at(parent.0), &inode);
            let entries = directory::entries(parent, &name, NameEntry { ino: child, position }, Kind::Directory);
            patches.extend(entries.map(|(key, value)| (key, Some(value))));
        }
        Ok(true)
    }

    /// `name`, or if the snapshot has that in `parent`, the first of `name.1`, `name.2` and so on that is free.
    fn free_name(&self, patches: &Patches, parent: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let (mut free, mut number) = (name.to_vec(), 0);
        while self.patched(patches, &Table::Entry.at(parent.0).name(&free))?.is_some() {
            number += 1;
            let suffix = format!(".{number}");
            free = [&name[..name.len().min(MAX_NAME_LEN - suffix.len())], suffix.as_bytes()].concat();
        }
        Ok(free)
    }

    fn patched(&self, patches: &Patches, key: &Key) -> Result<Option<Vec<u8>>> {
        patches.get(key).map_or_else(|| self.then.bytes(key), |value| Ok(value.clone()))
    }
}

fn patch(patches: &mut Patches, key: Key, value: &impl Serialize) {
    patches.insert(key, Some(encode(value)));
}
