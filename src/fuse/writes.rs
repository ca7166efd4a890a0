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

use super::cache::{KernelCache, warn_if_failed};
use super::convert::errno;
use super::mappings::Mappings;
use super::pages;
use crate::disk::Workers;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, QUOTA_EXCEEDED};
use crate::timeouts::{EVICTION_CHECK_PERIOD, PARTIAL_PAGE_TIMEOUT, WHOLE_PAGES_TIMEOUT};

const THREADS: usize = 16;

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
    cache: Arc<KernelCache>,
    mappings: Arc<Mappings>,
    /// Dropping a page may need a free request thread, so none of those may wait for it.
    workers: Workers,
    /// The files whose size a failed call may have changed, and whether there has ever been one.
    resized: Mutex<HashSet<Ino>>,
    has_resized: AtomicBool,
}

impl Writes {
    pub fn new(fs: Arc<Fs>, cache: Arc<KernelCache>, mappings: Arc<Mappings>) -> Arc<Writes> {
        let (workers, (resized, has_resized)) = (Workers::new("write", THREADS), Default::default());
        Arc::new(Writes { fs, cache, mappings, workers, resized, has_resized })
    }

    /// Stores a write through `fs`, which is the filesystem as the caller gets it.
    pub fn answer(self: &Arc<Self>, fs: &Fs, write: Write, reply: ReplyWrite) {
        let Write { file, offset, bytes, drop_privileges, is_append } = write;
        let has_company = self.mappings.shield(file, write.range());
        let result = self.mappings.admit().and_then(|()| self.check_offset(&write));
        let result = result.and_then(|()| fs.write(file, offset, bytes, drop_privileges));
        let is_caught = result.is_ok() && self.cache.refills.end_write(file, &write.range());
        if result.is_ok() && !is_caught && self.mappings.lift_shield(file, false) {
            return reply.written(bytes.len() as u32);
        }
        let (writes, bytes) = (self.clone(), bytes.to_vec());
        self.workers.run(move || {
            let write = Write { file, offset, bytes: &bytes, drop_privileges, is_append };
            let result = match result {
                Err(refusal) => writes.refuse(&write, refusal),
                Ok(()) => writes.reassert(&write, is_caught && has_company),
            };
            writes.cache.refills.end_write(file, &write.range());
            writes.mappings.lift_shield(file, true);
            match result {
                Ok(len) => reply.written(len as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    /// Takes a refused write out of the kernel's pages.
    ///
    /// If a mapping had changed one of them, what it stored in the write's range is nowhere any more. Then the write is
    /// made as far as that page, with the room that the page may use, and its length is returned. Or else the page is lost.
    fn refuse(&self, write: &Write, refusal: Error) -> Result<usize> {
        let Write { file, offset, bytes, drop_privileges, .. } = *write;
        self.evict(write);
        let leaked = self.leaked_end(write);
        let len = (self.mappings.narrow_shield(file, leaked.unwrap_or(offset)) - offset) as usize;
        if len == 0 {
            return Err(refusal);
        }
        let result = if refusal == Error::NoSpace || refusal == QUOTA_EXCEEDED {
            self.fs.finish_write(file, offset, &bytes[..len], drop_privileges, leaked.is_some())
        } else {
            Err(refusal)
        };
        if let Err(cause) = &result {
            self.mappings.lift_shield(file, true);
            self.mappings.note_loss(file, cause);
        }
        self.evict(write);
        result.map(|()| len)
    }

    /// Where the last page of `write` ends that was written back between the kernel's copy and the write's arrival.
    fn leaked_end(&self, write: &Write) -> Option<u64> {
        let (stored, range) = (self.mappings.await_stored(write.file)?, write.range());
        let pages = pages::around(&(stored.start.max(range.start)..stored.end.min(range.end)));
        let has_leaked = |part: &Range<u64>| {
            let new = &write.bytes[(part.start - range.start) as usize..(part.end - range.start) as usize];
            self.fs.read(write.file, part.start, new.len()).is_ok_and(|found| *found == *new)
        };
        let parts = (pages.start / pages::size()..pages.end / pages::size()).map(|page| page * pages::size());
        let parts = parts.map(|start| start.max(range.start)..range.end.min(start + pages::size()));
        parts.filter(|part| pages::overlap(part, &stored)).rfind(has_leaked).map(|part| part.end)
    }

    /// Makes the kernel agree with a write that has been stored, whose pages may hold other bytes. If a write-back of old
    /// bytes `may_be_undoing` it, it is stored once more.
    fn reassert(&self, write: &Write, may_be_undoing: bool) -> Result<usize> {
        let Write { file, offset, bytes, drop_privileges, .. } = *write;
        let is_undone = may_be_undoing
            && self.mappings.await_stored(file).is_some_and(|stored| pages::overlap(&stored, &write.range()));
        let result = if is_undone { self.fs.finish_write(file, offset, bytes, drop_privileges, true) } else { Ok(()) };
        self.evict(write);
        result.map(|()| bytes.len())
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
            if let Some(result) = eviction.wait(EVICTION_CHECK_PERIOD) {
                return result;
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
        self.mappings.forget(file);
        if self.has_resized.load(SeqCst) {
            self.resized.lock().remove(&file);
        }
    }
}
