//! Writes, and keeping the kernel's pages true to what became of them.
//!
//! The kernel has copied a write into its pages before the daemon hears of it. If the write is refused, Linux 7.3 keeps
//! those bytes, and older kernels keep them in the pages that are mapped. So the pages are dropped before the refusal is
//! sent, while the kernel's lock on the file keeps other writes out.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::ReplyWrite;
use nix::errno::Errno;
use parking_lot::Mutex;

use super::cache::{Cache, warn_if_failed};
use super::convert::errno;
use super::mappings::Mappings;
use super::pages;
use crate::disk::Workers;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};

const THREADS: usize = 16;
const POLL_INTERVAL: Duration = Duration::from_micros(500);
/// An eviction that sleeps for this long, with no write-back to wait for, has met a page that the write itself has
/// locked. That is expected of a page that is written in part, and of others only if the kernel joins pages in folios.
const PARTIAL_PAGE_TIMEOUT: Duration = Duration::from_millis(10);
const WHOLE_PAGES_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Write<'a> {
    pub file: Ino,
    pub offset: u64,
    pub bytes: &'a [u8],
    pub drop_privileges: bool,
    /// Whether the kernel has taken the offset from its own idea of the file's size.
    pub is_append: bool,
}

impl Write<'_> {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.bytes.len() as u64)
    }
}

pub struct Writes {
    fs: Arc<Fs>,
    cache: Arc<Cache>,
    mappings: Arc<Mappings>,
    /// Dropping a page may need a free request thread, so none of those may wait for it.
    workers: Workers,
    /// The files whose size a failed call may have changed, and whether there has ever been one.
    resized: Mutex<HashSet<Ino>>,
    has_resized: AtomicBool,
}

impl Writes {
    pub fn new(fs: Arc<Fs>, cache: Arc<Cache>, mappings: Arc<Mappings>) -> Arc<Writes> {
        let (workers, (resized, has_resized)) = (Workers::new("write", THREADS), Default::default());
        Arc::new(Writes { fs, cache, mappings, workers, resized, has_resized })
    }

    /// Stores a write through `fs`, which is the filesystem as the caller gets it.
    pub fn answer(self: &Arc<Self>, fs: &Fs, write: Write, reply: ReplyWrite) {
        let Write { file, offset, bytes, drop_privileges, is_append } = write;
        let admitted = self.mappings.admit().and_then(|()| self.check_offset(&write));
        let is_misplaced = admitted == Err(Errno::ESTALE.into());
        let result = admitted.and_then(|()| fs.write(file, offset, bytes, drop_privileges));
        if result.is_ok() && !self.cache.refills.end_write(file, &write.range()) {
            self.mappings.end_write(file);
            return reply.written(bytes.len() as u32);
        }
        let (writes, bytes) = (self.clone(), bytes.to_vec());
        self.workers.run(move || {
            let write = Write { file, offset, bytes: &bytes, drop_privileges, is_append };
            let result = match result {
                Err(refusal) => writes.refuse(&write, refusal, !is_misplaced),
                Ok(()) => writes.reassert(&write).or(Ok(())),
            };
            writes.cache.refills.end_write(file, &write.range());
            writes.mappings.end_write(file);
            match result {
                Ok(()) => reply.written(bytes.len() as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    /// Takes a refused write out of the kernel's pages. If a mapping had changed one of them, its write-back has taken
    /// some of the bytes into the pool, and the old ones are nowhere. Then the write is finished, if it `may_finish`.
    fn refuse(&self, write: &Write, refusal: Error, may_finish: bool) -> Result<()> {
        self.evict(write);
        if may_finish && self.mappings.has_written_back(write.file, &write.range()) {
            return self.reassert(write);
        }
        Err(refusal)
    }

    /// Makes the pool and the kernel agree on a write, of which some pages were dropped and may have been filled again
    /// with the old bytes. A mapping may have stored into those, so their write-back must not undo the write.
    fn reassert(&self, write: &Write) -> Result<()> {
        let Write { file, offset, bytes, drop_privileges, .. } = *write;
        let _shield = self.mappings.shield(file, write.range());
        let result = match self.mappings.has_written_back(file, &write.range()) {
            true => self.fs.finish_write(file, offset, bytes, drop_privileges),
            false => Ok(()),
        };
        self.evict(write);
        result
    }

    /// Drops the pages of a write that has not been answered.
    ///
    /// A last page that it fills only in part stays locked until the answer, if the kernel lacked the rest of that page.
    /// Nobody can read such a page, so it is no harm that it is dropped late. But only trying tells whether it is locked.
    fn evict(&self, write: &Write) {
        let range = write.range();
        let last = pages::around(&range).end.saturating_sub(pages::size());
        let whole_end = if range.start <= last && range.end.is_multiple_of(pages::size()) { range.end } else { last };
        warn_if_failed(self.evict_unless_locked(write.file, range.start..whole_end, WHOLE_PAGES_TIMEOUT));
        warn_if_failed(self.evict_unless_locked(write.file, whole_end..range.end, PARTIAL_PAGE_TIMEOUT));
    }

    fn evict_unless_locked(&self, file: Ino, range: Range<u64>, timeout: Duration) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let (eviction, mut progressed) = (self.cache.begin_eviction(file, range)?, Instant::now());
        let mut write_backs = self.mappings.write_backs(file);
        while progressed.elapsed() < timeout {
            if let Some(result) = eviction.wait(POLL_INTERVAL) {
                return result.map_err(|error| Error::Failed(format!("the kernel kept a refused write: {error}")));
            }
            let before = std::mem::replace(&mut write_backs, self.mappings.write_backs(file));
            if !eviction.is_blocked() || write_backs.is_active_since(before) {
                progressed = Instant::now();
            }
        }
        Ok(())
    }

    /// Tells the kernel that a call which fails has changed `file` all the same.
    pub fn note_failed_change(&self, file: Ino) {
        self.has_resized.store(true, SeqCst);
        self.resized.lock().insert(file);
        self.cache.discard(file, pages::WHOLE_FILE);
    }

    /// The kernel appends at the size that it remembers, even once it has been told that this has expired. Such a write
    /// would leave zeros, or cover data. A `stat` or an `open` has the kernel ask again.
    fn check_offset(&self, write: &Write) -> Result<()> {
        if write.is_append && self.has_resized.load(SeqCst) && self.resized.lock().contains(&write.file) {
            if self.fs.inode(write.file)?.size != write.offset {
                return Err(Errno::ESTALE.into());
            }
            self.resized.lock().remove(&write.file);
        }
        Ok(())
    }

    /// Forgets a file that the kernel has let go of.
    pub fn forget(&self, file: Ino) {
        self.cache.refills.forget(file);
        if self.has_resized.load(SeqCst) {
            self.resized.lock().remove(&file);
        }
    }
}
