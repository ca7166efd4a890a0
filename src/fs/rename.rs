//! Renaming, in one transaction.

use nix::errno::Errno;

use super::directory::{self, NameEntry};
use super::names::{self, NAME_ROOM};
use super::{Fs, Ino, Inode, Kind, NewNode, Time, links, shown, tags};
use crate::error::Result;
use crate::meta::Tree;
use crate::store::Need;

/// What happens if the new name exists, and what becomes of the old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
    /// The old name is left to a whiteout of this owner: the device 0:0, by which an overlay hides a lower file.
    Whiteout {
        replace: bool,
        uid: u32,
        gid: u32,
    },
}

/// Refuses to move a directory into itself.
fn check_outside(tree: &Tree, moved: Ino, mut destination: Ino) -> Result<()> {
    for _ in 0..links::MAX_DEPTH {
        if destination == moved {
            return Err(Errno::EINVAL.into());
        }
        if destination == Ino::ROOT {
            return Ok(());
        }
        destination = Inode::load(tree, destination)?.parent;
    }
    Err(Errno::ELOOP.into())
}

/// Updates an inode that goes from one directory to another, and the two directories. Returns its kind.
fn carry(tree: &mut Tree, ino: Ino, from: Ino, to: Ino, now: Time) -> Result<Kind> {
    let mut inode = Inode::load(tree, ino)?;
    let subdirectory = u32::from(inode.kind == Kind::Directory);
    if inode.kind == Kind::Directory && from != to {
        check_outside(tree, ino, to)?;
        inode.parent = to;
    }
    inode.ctime = now;
    inode.save(tree, ino);
    names::edit_directory(tree, to, now, |to| to.links = to.links.saturating_add(subdirectory))?;
    names::edit_directory(tree, from, now, |from| from.links -= subdirectory)?;
    Ok(inode.kind)
}

impl Fs {
    /// Returns the whiteout, if it made one. The caller gets no reference to it.
    pub fn rename(&self, (from, old): (Ino, &[u8]), (to, new): (Ino, &[u8]), how: Rename) -> Result<Option<Ino>> {
        self.prepare_change(&[from, to])?;
        let leaves_whiteout = matches!(how, Rename::Whiteout { .. });
        let need = if leaves_whiteout { Need::Room(NAME_ROOM) } else { Need::Metadata };
        let (orphan, whiteout) = self.room.run(need, |txn| {
            let (tree, now) = (txn.tree(), self.now());
            let source = directory::find(tree, from, old)?.ok_or_else(|| shown::absence(tree, from, old))?;
            let target = match (directory::find(tree, to, new)?, how) {
                (None, _) if shown::absence(tree, to, new) == Errno::EROFS => return Err(Errno::EROFS.into()),
                (Some(_), Rename::NoReplace | Rename::Whiteout { replace: false, .. }) => {
                    return Err(Errno::EEXIST.into());
                }
                (None, Rename::Exchange) => return Err(Errno::ENOENT.into()),
                (Some(target), _) if target.ino == source.ino => return Ok((None, None)),
                (target, _) => target,
            };
            tags::check_move(tree, from, to)?;
            let kind = carry(tree, source.ino, from, to, now)?;
            // A name that is reused keeps its position, so a listing in progress meets it once.
            let (position, orphan) = match target {
                Some(target) if how == Rename::Exchange => {
                    let kind = carry(tree, target.ino, to, from, now)?;
                    directory::delete(tree, from, old, source);
                    directory::put(tree, from, old, NameEntry { ino: target.ino, ..source }, kind);
                    (target.position, None)
                }
                Some(target) => {
                    let last = names::unlink(tree, target.ino, kind == Kind::Directory, now)?;
                    names::edit_directory(tree, to, now, |to| to.links -= u32::from(kind == Kind::Directory))?;
                    (target.position, last.then_some(target.ino))
                }
                None if from == to && !leaves_whiteout => (source.position, None),
                None => (names::edit_directory(tree, to, now, Inode::next_position)??, None),
            };
            // The old name goes only now, so that its own directory cannot pass for an empty one that may be replaced.
            if how != Rename::Exchange {
                directory::delete(tree, from, old, source);
            }
            target.inspect(|target| directory::delete(tree, to, new, *target));
            directory::put(tree, to, new, NameEntry { ino: source.ino, position }, kind);
            // Even within one directory, the new position may be one that retagging has passed.
            tags::name_added(tree, source.ino, to)?;
            match target {
                Some(target) if how == Rename::Exchange => tags::name_added(tree, target.ino, from)?,
                Some(target) if orphan.is_none() => tags::name_removed(tree, target.ino)?,
                _ => {}
            }
            let Rename::Whiteout { uid, gid, .. } = how else { return Ok((orphan, None)) };
            let node = NewNode { kind: Kind::CharDevice, mode: 0, umask: 0, uid, gid, device: 0, target: b"" };
            let (ino, inode) = self.new_inode(tree, from, node, now)?;
            inode.save(tree, ino);
            directory::put(tree, from, old, NameEntry { ino, ..source }, node.kind);
            Ok((orphan, Some(ino)))
        })?;
        orphan.into_iter().for_each(|orphan| self.orphans.abandon(orphan));
        Ok(whiteout)
    }
}
