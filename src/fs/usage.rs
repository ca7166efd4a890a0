//! Adding up what the files below a directory take. It goes a few at a time, so changes go on meanwhile.

use std::ops::AddAssign;

use roaring::RoaringTreemap;

use super::shown::{self, Shown};
use super::{Fs, Ino, Inode, Kind};
use crate::error::{Error, Result};
use crate::meta::{Key, Map, Table, entry_len};

/// The most entries that are read under one view.
const AT_A_TIME: usize = 1024;

/// What some inodes take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileFootprint {
    pub inodes: u64,
    /// The bytes of their data, as a quota counts them.
    pub data: u64,
    /// The bytes of their entries in one copy of the metadata.
    pub metadata: u64,
}

impl AddAssign for FileFootprint {
    fn add_assign(&mut self, other: FileFootprint) {
        self.inodes += other.inodes;
        self.data = self.data.saturating_add(other.data);
        self.metadata += other.metadata;
    }
}

/// `None` for what has been deleted since it was listed.
pub(super) fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Posix(nix::errno::Errno::ENOENT)) => Ok(None),
        result => result.map(Some),
    }
}

impl Fs {
    /// The bytes of the entries of `table` that belong to an inode.
    fn entries_len(&self, ino: Ino, table: Table) -> Result<u64> {
        let prefix = table.at(ino.in_snapshot(None).0);
        let (mut bytes, mut next) = (0, Some(prefix.clone()));
        while let Some(from) = next.take() {
            let (view, mut left) = (self.transactions.view(), AT_A_TIME);
            Shown::of(view.tree(), ino)?.files.scan(&prefix, &from, |rest, value| {
                if left == 0 {
                    next = Some::<Key>(prefix.clone().name(rest));
                    return Ok(false);
                }
                (bytes, left) = (bytes + entry_len(prefix.len() + rest.len(), value.len()) as u64, left - 1);
                Ok(true)
            })?;
        }
        Ok(bytes)
    }

    fn footprint(&self, ino: Ino, inode: &Inode) -> Result<FileFootprint> {
        // A snapshot has no entries of a folder that it leaves out.
        let has_names = inode.kind == Kind::Directory && !(ino.snapshot().is_some() && inode.tag.is_excluded());
        let tables = [
            (Table::Inode, true),
            (Table::Link, true),
            (Table::Entry, has_names),
            (Table::Listing, has_names),
            (Table::Extent, inode.stored > 0),
            (Table::Xattr, inode.xattrs > 0),
            (Table::Target, inode.kind == Kind::Symlink),
        ];
        let used = tables.into_iter().filter(|(_, is_used)| *is_used && !shown::is_made_up(ino));
        let metadata = used.map(|(table, _)| self.entries_len(ino, table)).sum::<Result<_>>()?;
        Ok(FileFootprint { inodes: 1, data: inode.stored, metadata })
    }

    /// Visits `top` and every inode below it once. `visit` also gets the subdirectory of `top` that the inode is, or lies in.
    pub fn measure(&self, top: Ino, mut visit: impl FnMut(Option<(&[u8], Ino)>, &Inode, FileFootprint)) -> Result<()> {
        let (mut subdirectories, mut seen) = (Vec::<(Vec<u8>, Ino)>::new(), RoaringTreemap::from([top.0]));
        let (inode, mut directories) = (self.inode(top)?, vec![(top, None)]);
        visit(None, &inode, self.footprint(top, &inode)?);
        while let Some((directory, branch)) = directories.pop() {
            let mut after = 0;
            while let Some(names) = unless_gone(self.next_names(directory, &mut after))?.filter(|it| !it.is_empty()) {
                for (name, ino, kind) in names.into_iter().filter(|(_, ino, _)| seen.insert(ino.0)) {
                    let Some(inode) = unless_gone(self.inode(ino))? else { continue };
                    let is_branch = directory == top && kind == Kind::Directory;
                    let branch = if is_branch { Some(subdirectories.len()) } else { branch };
                    subdirectories.extend(is_branch.then_some((name, ino)));
                    directories.extend((kind == Kind::Directory).then_some((ino, branch)));
                    let branch = branch.map(|at| (&subdirectories[at].0[..], subdirectories[at].1));
                    visit(branch, &inode, self.footprint(ino, &inode)?);
                }
            }
        }
        Ok(())
    }
}
