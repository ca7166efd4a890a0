//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! The kernel asks without first writing back pages that were changed through a mapping. A program that copies a file
//! by its holes would put zeros in their place, so the kernel is made to give them up before a hole is reported.

use std::ops::Range;
use std::sync::Arc;

use fuser::ReplyLseek;
use nix::errno::Errno;

use super::cache::KernelCache;
use super::convert::errno;
use crate::disk::Workers;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Seek};

const THREADS: usize = 4;

pub struct Holes {
    fs: Arc<Fs>,
    cache: Arc<KernelCache>,
    /// Writing back needs a free request thread, so none of those may wait for it.
    workers: Workers,
}

impl Holes {
    pub fn new(fs: Arc<Fs>, cache: Arc<KernelCache>) -> Arc<Holes> {
        Arc::new(Holes { fs, cache, workers: Workers::new("seek", THREADS) })
    }

    pub fn answer(self: &Arc<Self>, file: Ino, offset: u64, what: Seek, reply: ReplyLseek) {
        let holes = self.clone();
        self.workers.run(move || match holes.seek(file, offset, what) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn seek(&self, file: Ino, offset: u64, what: Seek) -> Result<u64> {
        // The kernel holds the inode's lock, so the size cannot change.
        let size = self.fs.inode(file)?.size;
        if what == Seek::Data {
            self.write_back(file, offset, size)?;
            return self.fs.seek(file, offset, what);
        }
        let (mut hole, mut clean) = (self.fs.seek(file, offset, what)?, 0..0);
        while hole < size && !clean.contains(&hole) {
            clean = self.write_back(file, hole, size)?;
            hole = self.fs.seek(file, hole, what)?;
        }
        Ok(hole)
    }

    /// Has the changed pages from `start` to the next data written, and returns that range.
    fn write_back(&self, file: Ino, start: u64, size: u64) -> Result<Range<u64>> {
        let end = match self.fs.seek(file, start, Seek::Data) {
            Err(Error::Posix(Errno::ENXIO)) => size,
            found => found?,
        };
        self.cache.evict(file, start..end)?;
        Ok(start..end)
    }
}
