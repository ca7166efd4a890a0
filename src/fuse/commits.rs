//! The commits that `sync`, `dirsync` and `O_SYNC` ask for, and that the kernel does not send.
//!
//! If one fails the change stays, though the kernel takes it for not made. So what the kernel has cached is dropped.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::{FileHandle, INodeNo};

use super::KernelOptions;
use super::cache::{KernelCache, warn_if_failed};
use super::handle::Handle;
use super::writes::Writes;
use crate::error::Result;
use crate::fs::{Fs, Ino, Inode};

pub struct Commits {
    fs: Arc<Fs>,
    cache: Arc<KernelCache>,
    writes: Arc<Writes>,
    of_files: bool,
    of_names: bool,
}

impl Commits {
    pub fn new(fs: Arc<Fs>, cache: Arc<KernelCache>, writes: Arc<Writes>, options: &KernelOptions) -> Commits {
        Commits { fs, cache, writes, of_files: options.sync, of_names: options.sync || options.dirsync }
    }

    /// Ends a change to `names`.
    pub fn names(&self, names: &[(INodeNo, &OsStr)]) -> Result<()> {
        if !self.of_names {
            return Ok(());
        }
        let discard = |&(directory, name): &(INodeNo, &OsStr)| {
            warn_if_failed(self.cache.expire_attributes(Ino(directory.0)));
            self.cache.discard_name(directory, name);
        };
        self.fs.sync_file(Ino(names[0].0.0)).inspect_err(|_| names.iter().for_each(discard))
    }

    /// Ends a change to a file, other than a write: the kernel follows only those with an `fsync`.
    pub fn file(&self, file: INodeNo, handle: Option<FileHandle>) -> Result<()> {
        if !self.of_files && !handle.is_some_and(|handle| Handle(handle).is_sync()) {
            return Ok(());
        }
        self.fs.sync_file(Ino(file.0)).inspect_err(|_| self.writes.note_failed_change(Ino(file.0)))
    }

    /// Ends the making of a name. The kernel holds the new reference to `file` only if it is told of it.
    pub fn entry(&self, parent: INodeNo, name: &OsStr, (file, inode): (Ino, Inode)) -> Result<(Ino, Inode)> {
        self.names(&[(parent, name)]).inspect_err(|_| self.fs.forget(file, 1))?;
        Ok((file, inode))
    }
}
