//! Refusing data that would take a folder past its quota.
//!
//! What counts is the bytes in each file's extents, as they were written, whoever shares them. A change that adds none is
//! never refused, even in a folder that is over its quota.

use nix::errno::Errno;

use super::{Fs, Ino, Inode, Stepwise};
use crate::error::{Error, Result};
use crate::meta::{FolderId, FolderTag, Quota, Table, Tree};
use crate::store::Capacity;

pub const EXCEEDED: Error = Error::Posix(Errno::EDQUOT);

/// Fails unless a file with `tag` may grow by `growth` bytes. That is only worked out if `most`, its upper limit, is too much.
pub(super) fn check(tree: &Tree, tag: FolderTag, most: u64, growth: impl FnOnce() -> Result<u64>) -> Result<()> {
    match tree.folders().quotas(tag.folder).map(Quota::left).min() {
        Some(left) if most > left && growth()? > left => Err(EXCEEDED),
        _ => Ok(()),
    }
}

impl Fs {
    /// Makes a change, and if a quota refuses it, tries once more when the files that were just deleted have been freed.
    pub(super) fn within_quota<T>(&self, change: impl Fn() -> Result<T>) -> Result<T> {
        match change() {
            Err(error) if error == EXCEEDED => self.orphans.await_freeing(self.clock.now()),
            result => return result,
        }
        while self.orphans.is_due() {
            self.orphans.step()?;
        }
        change()
    }

    /// The quota that a directory has of its own.
    pub fn own_quota(&self, directory: Ino) -> Option<Quota> {
        let (view, id) = (self.transactions.view(), FolderId(directory.0));
        let folders = view.tree().folders();
        folders.get(id)?.settings.get(Quota::SETTING).and(folders.quotas(id).next())
    }

    /// The space as `df` shows it at an inode. Under a quota the size and the used bytes are those of the innermost, and no
    /// more is available than any of them, or the pool, has left.
    pub fn capacity_at(&self, ino: Ino) -> Result<Capacity> {
        let (pool, view) = (self.capacity(), self.transactions.view());
        let folders = view.tree().folders();
        let inode: Option<Inode> = if folders.is_used() { view.tree().get(&Table::Inode.at(ino.0))? } else { None };
        let quotas = || folders.quotas(inode.as_ref().map(|inode| inode.tag.folder).unwrap_or_default());
        let available = quotas().map(Quota::left).fold(pool.available, u64::min);
        Ok(quotas().next().map_or(pool, |quota| Capacity { used: quota.used, free: quota.left(), available, ..pool }))
    }
}
