//! Looking up, listing, adding and removing names.

use nix::errno::Errno;

use super::directory::{DirEntry, NameEntry, delete, find, list, put};
use super::inode::SETGID;
use super::shown::{self, Shown};
use super::{Fs, Ino, Inode, Kind, Time, acl, quota, tags, xattr_table};
use crate::error::{Error, Result};
use crate::meta::{Map, Table, Tree};
use crate::store::{Need, Transactions};

pub(super) const MAX_TARGET_LEN: usize = 4095;
/// How many names are listed under one view.
const AT_A_TIME: usize = 1024;
/// The room that the pool must have for a new name.
pub(super) const NAME_ROOM: usize = 4096;

/// An inode to make.
#[derive(Clone, Copy)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub mode: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// What a symlink points to.
    pub target: &'a [u8],
}

/// The next few names of a directory after position `after`, which it advances. None at the end.
pub(super) fn next(transactions: &Transactions, directory: Ino, after: &mut u64) -> Result<Vec<(Vec<u8>, Ino, Kind)>> {
    let mut names = Vec::new();
    shown::list(transactions.view().tree(), directory, *after, |entry| {
        names.push((entry.name.to_vec(), entry.ino, entry.kind));
        *after = entry.position;
        Ok(names.len() < AT_A_TIME)
    })?;
    Ok(names)
}

/// Visits every name below `top`, with its path from there. Changes go on meanwhile.
pub(super) fn walk(
    transactions: &Transactions,
    top: Ino,
    mut visit: impl FnMut(&[u8], Ino, Kind) -> Result<()>,
) -> Result<()> {
    let (mut directories, mut seen) = (vec![(top, Vec::new())], std::collections::BTreeSet::from([top]));
    while let Some((directory, path)) = directories.pop() {
        let mut after = 0;
        while let names = next(transactions, directory, &mut after)?
            && !names.is_empty()
        {
            for (name, ino, kind) in names {
                let path = [&path[..], b"/", &name].concat();
                visit(&path, ino, kind)?;
                directories.extend((kind == Kind::Directory && seen.insert(ino)).then_some((ino, path)));
            }
        }
    }
    Ok(())
}

/// Loads a directory that has not been removed, lets `change` work on it, and saves it as modified.
pub(super) fn edit_directory<T>(
    tree: &mut Tree,
    ino: Ino,
    now: Time,
    change: impl FnOnce(&mut Inode) -> T,
) -> Result<T> {
    let mut directory = Inode::load(tree, ino)?;
    match (directory.kind, directory.links) {
        (Kind::Directory, 1..) => {}
        (Kind::Directory, 0) => return Err(Errno::ENOENT.into()),
        _ => return Err(Errno::ENOTDIR.into()),
    }
    let result = change(&mut directory);
    directory.modified(now);
    directory.save(tree, ino);
    Ok(result)
}

fn attach(tree: &mut Tree, parent: Ino, name: &[u8], ino: Ino, kind: Kind, now: Time) -> Result<()> {
    if find(tree, parent, name)?.is_some() {
        return Err(Errno::EEXIST.into());
    }
    let position = edit_directory(tree, parent, now, |directory| {
        directory.links = directory.links.saturating_add((kind == Kind::Directory).into());
        directory.next_position()
    })??;
    put(tree, parent, name, NameEntry { ino, position }, kind);
    Ok(())
}

/// Takes a link from an inode whose name is going. Returns whether that was its last.
pub(super) fn unlink(tree: &mut Tree, ino: Ino, as_directory: bool, now: Time) -> Result<bool> {
    let mut inode = Inode::load(tree, ino)?;
    match (inode.kind == Kind::Directory, as_directory) {
        (true, false) => return Err(Errno::EISDIR.into()),
        (false, true) => return Err(Errno::ENOTDIR.into()),
        (true, true) => list(tree, ino, 0, |_| Err(Errno::ENOTEMPTY.into()))?,
        (false, false) => {}
    }
    inode.links = if as_directory { 0 } else { inode.links.saturating_sub(1) };
    inode.ctime = now;
    inode.save(tree, ino);
    if inode.links == 0 {
        tree.put(Table::Orphan.at(ino.0), &());
    }
    Ok(inode.links == 0)
}

/// The operations that return an inode give the caller a reference to it, to be given back with [`Fs::forget`].
impl Fs {
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        self.activity.note();
        let view = self.transactions.view();
        // An NFS server finds an inode that the kernel has forgotten through these two.
        let ino = match name {
            b"." => parent,
            b".." => shown::inode(view.tree(), parent)?.parent,
            name => shown::find(view.tree(), parent, name)?.ok_or(Errno::ENOENT)?,
        };
        let inode = Some(shown::inode(view.tree(), ino)?).filter(|inode| inode.links > 0).ok_or(Errno::ENOENT)?;
        self.orphans.refer(ino);
        Ok((ino, inode))
    }

    /// Visits the names after position `after`, until `visit` returns false.
    pub fn list(&self, directory: Ino, after: u64, mut visit: impl FnMut(DirEntry) -> bool) -> Result<()> {
        self.activity.note();
        shown::list(self.transactions.view().tree(), directory, after, |entry| Ok(visit(entry)))
    }

    /// Like [`Fs::list`], with the inodes. The caller gets a reference to each that it returns true for.
    pub fn list_inodes(
        &self,
        directory: Ino,
        after: u64,
        mut visit: impl FnMut(DirEntry, &Inode) -> bool,
    ) -> Result<()> {
        self.activity.note();
        let view = self.transactions.view();
        shown::list(view.tree(), directory, after, |entry| {
            let ino = entry.ino;
            let taken = visit(entry, &shown::inode(view.tree(), ino)?);
            if taken {
                self.orphans.refer(ino);
            }
            Ok(taken)
        })
    }

    /// Numbers an inode, and gives it what it inherits from `parent`. The caller names and saves it.
    pub(super) fn new_inode(&self, tree: &mut Tree, parent: Ino, node: NewNode, now: Time) -> Result<(Ino, Inode)> {
        let directory = Inode::load(tree, parent)?;
        let ino = Ino(tree.get(&Table::NextInode.key())?.ok_or(Error::Damaged("the count of inodes"))?);
        if ino >= Ino::END {
            return Err(Errno::ENOSPC.into());
        }
        tree.put(Table::NextInode.key(), &(ino.0 + 1));
        let mut inode = Inode::new(node.kind, node.mode & 0o7777, node.uid, node.gid, now);
        (inode.device, inode.generation) = (node.device, self.epoch.number());
        inode.tag = tags::of_new_inode(tree, directory.tag)?;
        if directory.mode & SETGID != 0 {
            inode.gid = directory.gid;
            inode.mode |= if node.kind == Kind::Directory { SETGID } else { 0 };
        }
        match (node.kind, xattr_table::get(tree, parent, &directory, acl::DEFAULT)?) {
            (Kind::Symlink, _) => {
                (inode.mode, inode.size) = (0o777, node.target.len() as u64);
                tree.put(Table::Target.at(ino.0), node.target);
            }
            (_, None) => inode.mode &= !(node.umask & 0o777),
            (kind, Some(default)) => {
                let access = acl::inherit(&default, &mut inode.mode)?;
                xattr_table::put(tree, ino, &mut inode, acl::ACCESS, access.as_deref())?;
                xattr_table::put(tree, ino, &mut inode, acl::DEFAULT, (kind == Kind::Directory).then_some(&default))?;
            }
        }
        if node.kind == Kind::Directory {
            (inode.links, inode.parent) = (2, parent);
        }
        Ok((ino, inode))
    }

    /// Makes an inode in `parent`. Without a name it lives only until it is forgotten, unless it is linked first.
    pub fn create(&self, parent: Ino, name: Option<&[u8]>, node: NewNode) -> Result<(Ino, Inode)> {
        self.prepare_change(&[parent])?;
        if node.target.len() > MAX_TARGET_LEN {
            return Err(Errno::ENAMETOOLONG.into());
        }
        self.room.run(Need::Room(NAME_ROOM), |txn| {
            let (tree, now) = (txn.tree(), self.now());
            let (ino, mut inode) = self.new_inode(tree, parent, node, now)?;
            if let Some(name) = name {
                attach(tree, parent, name, ino, node.kind, now)?;
            } else {
                inode.links = 0;
                tree.put(Table::Orphan.at(ino.0), &());
                self.orphans.note(ino, true);
            }
            inode.save(tree, ino);
            self.orphans.refer(ino);
            Ok((ino, inode))
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.prepare_change(&[ino, parent])?;
        self.room.run(Need::Room(NAME_ROOM), |txn| {
            let tree = txn.tree();
            let mut inode = Inode::load(tree, ino)?;
            if inode.kind == Kind::Directory {
                return Err(Errno::EPERM.into());
            }
            if inode.links > 0 {
                tags::check_link(tree, ino, parent)?;
            } else if let tag = Inode::load(tree, parent)?.tag
                && tag.folder != inode.tag.folder
            {
                quota::check(tree, tag, inode.stored, || Ok(inode.stored))?;
            }
            inode.links = inode.links.checked_add(1).ok_or(Errno::EMLINK)?;
            inode.ctime = self.now();
            attach(tree, parent, name, ino, inode.kind, inode.ctime)?;
            inode.save(tree, ino);
            tags::name_added(tree, ino, parent)?;
            if inode.links == 1 {
                tree.delete(Table::Orphan.at(ino.0));
                self.orphans.note(ino, false);
            }
            self.orphans.refer(ino);
            Ok(inode)
        })
    }

    /// `rmdir` if `directory`, and otherwise `unlink`.
    pub fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        self.prepare_change(&[parent])?;
        let orphan = self.room.run(Need::Nothing, |txn| {
            let (tree, now) = (txn.tree(), self.now());
            let entry = find(tree, parent, name)?.ok_or_else(|| shown::absence(tree, parent, name))?;
            let last = unlink(tree, entry.ino, directory, now)?;
            delete(tree, parent, name, entry);
            if !last {
                tags::name_removed(tree, entry.ino)?;
            }
            edit_directory(tree, parent, now, |parent| parent.links -= u32::from(directory))?;
            Ok(last.then_some(entry.ino))
        })?;
        orphan.into_iter().for_each(|orphan| self.orphans.abandon(orphan));
        Ok(())
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let view = self.transactions.view();
        let Shown { files, ino } = Shown::of(view.tree(), ino)?;
        Ok(files.get(&Table::Target.at(ino.0))?.ok_or(Errno::EINVAL)?)
    }

    /// The next few names of a directory after position `after`, which it advances. None at the end.
    pub fn next_names(&self, directory: Ino, after: &mut u64) -> Result<Vec<(Vec<u8>, Ino, Kind)>> {
        next(&self.transactions, directory, after)
    }
}
