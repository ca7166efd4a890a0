//! The files as the mount shows them: those of now, those of each snapshot, and the two directories that lead there.
//!
//! An inode of a snapshot has the snapshot's number above its own. The tree has no key of such an inode, so a change
//! to one could not even begin.

use nix::errno::Errno;

use super::directory::{self, DirEntry};
use super::spared::Spared;
use super::{Ino, Inode, Kind, Time};
use crate::error::Result;
use crate::meta::{SnapshotId, SnapshotView, Table, Tree};

/// In the root, from the first snapshot on, unless a file has that name.
pub const HIDDEN_NAME: &[u8] = b".peelfs";
const SNAPSHOTS_NAME: &[u8] = b"snapshots";
const HIDDEN: Ino = Ino(1).in_snapshot(Some(SnapshotId::END));
const SNAPSHOTS: Ino = Ino(2).in_snapshot(Some(SnapshotId::END));

/// The path of a snapshot's root from the pool's.
pub fn path_of_snapshot(name: &[u8]) -> Vec<u8> {
    [b"", HIDDEN_NAME, SNAPSHOTS_NAME, name].join(&b'/')
}

impl Ino {
    /// Whether it may come, go or change without the kernel's knowledge.
    pub fn is_volatile(self) -> bool {
        self.snapshot().is_some_and(|snapshot| snapshot == SnapshotId::END || self.in_snapshot(None) == Ino::ROOT)
    }
}

/// Whether `name` may come to be in `parent` without the kernel's knowledge.
pub fn may_appear(parent: Ino, name: &[u8]) -> bool {
    parent == SNAPSHOTS || (parent, name) == (Ino::ROOT, HIDDEN_NAME)
}

/// An inode, and the tables that have it.
pub(super) struct Shown<'a> {
    pub files: SnapshotView<'a>,
    /// Its number in those.
    pub ino: Ino,
}

impl Shown<'_> {
    /// Until a rollback has ended, the files of now are those of its snapshot, apart from those that it spares. A
    /// replica's are those of its last whole snapshot.
    pub fn of(tree: &Tree, ino: Ino) -> Result<Shown<'_>> {
        let (snapshot, stand_in) = (ino.snapshot(), tree.timeline().stand_in());
        let files = match if snapshot.is_none() { Spared::under_way(tree)? } else { None } {
            Some(spared) if spared.has(ino)? => SnapshotView::of(tree, None)?.patched(),
            Some(_) => SnapshotView::of(tree, stand_in)?.patched(),
            None => SnapshotView::of(tree, snapshot.or(stand_in))?,
        };
        Ok(Shown { files, ino: ino.in_snapshot(None) })
    }

    /// A directory that the snapshot leaves out is empty there, and any other such inode is not there at all.
    pub fn inode(&self) -> Result<Inode> {
        let inode = Inode::load(&self.files, self.ino)?;
        match inode.kind {
            _ if !(self.files.is_past() && inode.tag.is_excluded()) => Ok(inode),
            Kind::Directory => Ok(inode.emptied()),
            _ => Err(Errno::ENOENT.into()),
        }
    }

    fn is_excluded(&self) -> Result<bool> {
        Ok(self.files.may_exclude() && Inode::load(&self.files, self.ino)?.tag.is_excluded())
    }

    /// With its size, and the tables for finding its extents.
    pub fn file(tree: &Tree, ino: Ino) -> Result<(Shown<'_>, u64)> {
        let Shown { mut files, ino } = Shown::of(tree, ino)?;
        let size = Inode::load_file(&files, ino)?.size;
        if files.is_past() {
            files = files.ending_at(Table::Extent.at(ino.0).number(size.saturating_add(1)));
        }
        Ok((Shown { files, ino }, size))
    }
}

/// Whether it is the root of a replica that has no whole snapshot yet.
fn is_blank(tree: &Tree, ino: Ino) -> bool {
    ino == Ino::ROOT && tree.timeline().is_blank()
}

fn made_up(tree: &Tree, ino: Ino) -> Result<Inode> {
    let (root, snapshots) = (inode(tree, Ino::ROOT)?, tree.timeline().all());
    let time = snapshots.last().map_or(root.born, |(_, newest)| Time { seconds: newest.created, nanos: 0 });
    let (parent, subdirectories, last_position) = match ino {
        HIDDEN => (Ino::ROOT, 1, 1),
        _ => (HIDDEN, snapshots.len() as u32, snapshots.last().map_or(0, |(id, _)| id.0.into())),
    };
    let directory = Inode::new(Kind::Directory, 0o555, root.uid, root.gid, time);
    Ok(Inode { links: 2 + subdirectories, parent, last_position, ..directory })
}

pub(super) fn is_made_up(ino: Ino) -> bool {
    ino == HIDDEN || ino == SNAPSHOTS
}

pub(super) fn inode(tree: &Tree, shown: Ino) -> Result<Inode> {
    if is_made_up(shown) {
        return made_up(tree, shown);
    }
    let (mut inode, ino) = (Shown::of(tree, shown)?.inode()?, shown.in_snapshot(None));
    if is_blank(tree, shown) {
        return Ok(inode.emptied());
    } else if shown != ino && inode.kind == Kind::Directory {
        inode.parent = if ino == Ino::ROOT { SNAPSHOTS } else { inode.parent.in_snapshot(shown.snapshot()) };
    }
    Ok(inode)
}

pub(super) fn find(tree: &Tree, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
    match parent {
        HIDDEN => Ok((name == SNAPSHOTS_NAME).then_some(SNAPSHOTS)),
        SNAPSHOTS => Ok(tree.timeline().named(name).map(|id| Ino::ROOT.in_snapshot(Some(id)))),
        _ => {
            let shown = Shown::of(tree, parent)?;
            match directory::find(&shown.files, shown.ino, name)? {
                Some(_) if is_blank(tree, parent) || shown.is_excluded()? => Ok(None),
                Some(entry) => Ok(Some(entry.ino.in_snapshot(parent.snapshot()))),
                None if may_appear(parent, name) => Ok(tree.bytes(&Table::NextSnapshot.key())?.map(|_| HIDDEN)),
                None => Ok(None),
            }
        }
    }
}

/// The error for a name that `parent` has no entry of, and that is to be removed, renamed or replaced.
pub(super) fn absence(tree: &Tree, parent: Ino, name: &[u8]) -> Errno {
    if may_appear(parent, name) && find(tree, parent, name) == Ok(Some(HIDDEN)) { Errno::EROFS } else { Errno::ENOENT }
}

/// Visits the names after position `after`, until `visit` returns false.
pub(super) fn list(
    tree: &Tree,
    directory: Ino,
    after: u64,
    mut visit: impl FnMut(DirEntry) -> Result<bool>,
) -> Result<()> {
    let mut subdirectory = |position, name: &[u8], ino| {
        Ok(position <= after || visit(DirEntry { position, name, ino, kind: Kind::Directory })?)
    };
    match directory {
        HIDDEN => subdirectory(1, SNAPSHOTS_NAME, SNAPSHOTS).map(drop),
        SNAPSHOTS => {
            for (id, snapshot) in tree.timeline().all() {
                if !subdirectory(id.0.into(), &snapshot.name, Ino::ROOT.in_snapshot(Some(*id)))? {
                    break;
                }
            }
            Ok(())
        }
        _ if is_blank(tree, directory) => Ok(()),
        _ => {
            let Shown { mut files, ino } = Shown::of(tree, directory)?;
            if files.is_past() {
                let Inode { last_position: last, tag, .. } = Inode::load(&files, ino)?;
                if tag.is_excluded() {
                    return Ok(());
                }
                files = files.ending_at(Table::Listing.at(ino.0).number(last.saturating_add(1)));
            }
            directory::list(&files, ino, after, |entry| {
                visit(DirEntry { ino: entry.ino.in_snapshot(directory.snapshot()), ..entry })
            })
        }
    }
}
