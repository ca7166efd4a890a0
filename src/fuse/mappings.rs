//! Stores into shared mappings: the only changes that the kernel accepts without asking.
//!
//! The kernel does not say what is mapped. But such a mapping needs a handle that is open for reading and writing, and
//! that handle is released only after its last page has been written back. So only those files can have changed pages.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::cache::{KernelCache, warn_if_failed};
use super::handle::Handle;
use super::pages::{WHOLE_FILE, hull, overlap};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind};
use crate::timeouts::WRITE_BACK_GAP;

pub struct Mappings {
    fs: Arc<Fs>,
    cache: Arc<KernelCache>,
    serials: AtomicU64,
    closing: AtomicBool,
    state: Mutex<MappingState>,
    /// Notified when a write-back ends.
    written: Condvar,
}

#[derive(Default)]
struct MappingState {
    files: HashMap<Ino, Mappable>,
    /// The write that is under way on each file.
    writes: HashMap<Ino, Shielded>,
    /// Covers what write-backs have stored in each file since its last write was answered. It outlasts the mapping.
    stored: HashMap<Ino, Range<u64>>,
    /// The write-backs that are being stored now, and when the last one ended.
    writing: usize,
    written: Option<Instant>,
    /// Why pages were lost while closing, when no program can be told any more.
    lost_in_closing: Option<Error>,
}

#[derive(Default)]
struct Mappable {
    handles: usize,
    loss: Option<Loss>,
    write_backs: WriteBacks,
}

/// The range of a write. Its pages hold bytes that may yet be refused, or old ones if they were dropped and read again. So
/// write-backs leave it out until the write is answered, and a store there counts as made before the write.
struct Shielded {
    range: Range<u64>,
    /// Where the last bytes end that a write-back has left out.
    skipped_end: Option<u64>,
}

/// How many write-backs of a file have begun, and how many have ended.
#[derive(Clone, Copy, Default)]
pub(super) struct WriteBacks {
    begun: u64,
    ended: u64,
}

impl WriteBacks {
    /// Whether any has been under way since the counts were `before`.
    pub fn is_active_since(self, before: WriteBacks) -> bool {
        self.begun > before.ended
    }
}

/// The last time that pages of a file could not be stored.
struct Loss {
    /// The serial of the first handle that was opened afterwards.
    next_serial: u64,
    cause: Error,
}

fn is_all_hole(inode: &Inode) -> bool {
    inode.kind == Kind::File && inode.size > 0 && inode.stored == 0
}

impl Mappings {
    pub(super) fn new(fs: Arc<Fs>, cache: Arc<KernelCache>) -> Arc<Mappings> {
        let (serials, closing) = (AtomicU64::new(0), AtomicBool::new(false));
        Arc::new(Mappings { fs, cache, serials, closing, state: Mutex::default(), written: Condvar::new() })
    }

    /// Refuses a request that could give the kernel a page to store into, once the last ones are being collected.
    pub(super) fn admit(&self) -> Result<()> {
        if self.closing.load(SeqCst) { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
    }

    /// Whether any file is open in a way that lets a mapping change it.
    pub(super) fn has_any(&self) -> bool {
        self.state.lock().files.values().any(|file| file.handles > 0)
    }

    pub(super) fn open(&self, file: Ino, flags: i32) -> Result<Handle> {
        let handle = Handle::new(self.serials.fetch_add(1, SeqCst), flags);
        let mut state = self.state.lock();
        // Under the lock, so that `close` either sees this file or keeps it from being opened.
        self.admit()?;
        if handle.is_mappable() {
            state.files.entry(file).or_default().handles += 1;
            drop(state);
            self.refresh_blocks(file);
        }
        Ok(handle)
    }

    pub(super) fn release(&self, file: Ino, handle: Handle) {
        if !handle.is_mappable() {
            return;
        }
        let mut state = self.state.lock();
        match state.files.get_mut(&file) {
            Some(mappable) if mappable.handles > 1 => mappable.handles -= 1,
            _ => {
                state.files.remove(&file);
                self.written.notify_all();
                drop(state);
                self.refresh_blocks(file);
            }
        }
    }

    /// Whether a file without any data here may have some in the kernel.
    pub(super) fn may_hide_data(&self, file: Ino, inode: &Inode) -> bool {
        is_all_hole(inode) && self.state.lock().files.contains_key(&file)
    }

    /// Has the kernel ask for the attributes again, if [`Mappings::may_hide_data`] may have changed them.
    fn refresh_blocks(&self, file: Ino) {
        if self.fs.inode(file).is_ok_and(|inode| is_all_hole(&inode)) {
            warn_if_failed(self.cache.expire_attributes(file));
        }
    }

    /// Stores pages that the kernel writes back. It takes them for clean even if that fails, and never tries again.
    pub(super) fn write_back(&self, file: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        let mut state = self.state.lock();
        state.writing += 1;
        state.files.entry(file).and_modify(|mappable| mappable.write_backs.begun += 1);
        let skipped = state.writes.get_mut(&file).filter(|write| overlap(&write.range, &range)).map(|write| {
            write.skipped_end = write.skipped_end.max(Some(range.end.min(write.range.end)));
            write.range.clone()
        });
        drop(state);
        let skipped = skipped.unwrap_or(range.end..range.end);
        let mut parts = [offset..skipped.start, skipped.end..range.end].into_iter().filter(|part| !part.is_empty());
        let result = parts.try_for_each(|part| {
            self.fs.write_back(file, part.start, &bytes[(part.start - offset) as usize..(part.end - offset) as usize])
        });
        if let Err(cause) = &result {
            self.note_loss(file, cause);
            self.cache.discard(file, range.clone());
        }
        let mut state = self.state.lock();
        (state.writing, state.written) = (state.writing - 1, Some(Instant::now()));
        state.files.entry(file).and_modify(|mappable| mappable.write_backs.ended += 1);
        if result.is_ok() && skipped.is_empty() {
            state.stored.entry(file).and_modify(|stored| *stored = hull(stored, &range)).or_insert(range);
        }
        self.written.notify_all();
        result
    }

    pub(super) fn write_backs(&self, file: Ino) -> WriteBacks {
        self.state.lock().files.get(&file).map(|mappable| mappable.write_backs).unwrap_or_default()
    }

    /// Keeps write-backs out of `range`, for the one write to `file` that is under way. Says whether any that began
    /// earlier has yet to end.
    pub(super) fn shield(&self, file: Ino, range: Range<u64>) -> bool {
        let mut state = self.state.lock();
        state.writes.insert(file, Shielded { range, skipped_end: None });
        state.files.get(&file).is_some_and(|mappable| mappable.write_backs.ended < mappable.write_backs.begun)
    }

    /// Waits for the write-backs of `file` that have begun, and returns a range that covers what any of them has stored
    /// without meeting a shield since the last write was answered.
    pub(super) fn await_stored(&self, file: Ino) -> Option<Range<u64>> {
        let mut state = self.state.lock();
        let is_writing = |state: &mut MappingState| {
            state.files.get(&file).is_some_and(|mappable| mappable.write_backs.ended < mappable.write_backs.begun)
        };
        self.written.wait_while(&mut state, is_writing);
        state.stored.get(&file).cloned()
    }

    /// Shortens the shield to the bytes that write-backs have left out, but not to before `least`. Returns its new end.
    pub(super) fn narrow_shield(&self, file: Ino, least: u64) -> u64 {
        let mut state = self.state.lock();
        let Some(write) = state.writes.get_mut(&file) else { return least };
        write.range.end = write.skipped_end.map_or(least, |end| end.max(least));
        write.range.end
    }

    /// Lifts the shield, `even_if_met` or else only if no write-back has met it. Says whether it did.
    pub(super) fn lift_shield(&self, file: Ino, even_if_met: bool) -> bool {
        let mut state = self.state.lock();
        let may_lift = even_if_met || state.writes.get(&file).is_none_or(|write| write.skipped_end.is_none());
        if may_lift {
            state.writes.remove(&file);
            state.stored.remove(&file);
        }
        may_lift
    }

    /// Forgets a file that the kernel has let go of.
    pub(super) fn forget(&self, file: Ino) {
        self.state.lock().stored.remove(&file);
    }

    /// Has `fsync` fail from now on for the handles that are open, since stores into a mapping of `file` are lost.
    pub(super) fn note_loss(&self, file: Ino, cause: &Error) {
        let mut state = self.state.lock();
        if self.closing.load(SeqCst) {
            state.lost_in_closing = Some(cause.clone());
        }
        let loss = Loss { next_serial: self.serials.load(SeqCst), cause: cause.clone() };
        let earlier = state.files.get_mut(&file).and_then(|mappable| mappable.loss.replace(loss));
        drop(state);
        if earlier.is_none() {
            tracing::error!("stores into a mapping of inode {} are lost: {cause}", file.0);
        }
    }

    /// Fails if pages of `file` were lost while `handle` was open. The kernel itself reports that only once.
    pub(super) fn check_kept(&self, file: Ino, handle: Handle) -> Result<()> {
        match self.state.lock().files.get(&file).and_then(|mappable| mappable.loss.as_ref()) {
            Some(loss) if handle.serial() < loss.next_serial => Err(loss.cause.clone()),
            _ => Ok(()),
        }
    }

    /// Waits up to `limit` for the pages that the kernel has queued. Older kernels write back copies of pages, and
    /// wait for those only in `fsync` and `close` of their file.
    pub(super) fn await_queued(&self, limit: Duration) {
        let (began, mut state) = (Instant::now(), self.state.lock());
        loop {
            let quiet = state.written.map_or(began, |written| written.max(began)).elapsed();
            let gap = if state.files.is_empty() { Duration::ZERO } else { WRITE_BACK_GAP.saturating_sub(quiet) };
            let left = limit.saturating_sub(began.elapsed());
            match if state.writing > 0 { left } else { left.min(gap) } {
                Duration::ZERO => return,
                time => _ = self.written.wait_for(&mut state, time),
            }
        }
    }

    /// Collects every changed page, while requests are still being served. No page is handed out from now on, so a
    /// later store raises `SIGBUS` instead of being lost in silence.
    ///
    /// `hasten` is called first if there may be any, to start their write-back in bulk: eviction goes page by page.
    pub fn close(&self, hasten: impl FnOnce()) -> Result<()> {
        self.closing.store(true, SeqCst);
        let files: Vec<Ino> = self.state.lock().files.keys().copied().collect();
        if !files.is_empty() {
            hasten();
        }
        for file in files {
            // This fails only if the connection has ended, and an unmount leaves nothing mapped.
            let _ = self.cache.evict(file, WHOLE_FILE);
        }
        self.await_queued(Duration::MAX);
        self.cache.finish();
        self.state.lock().lost_in_closing.take().map_or(Ok(()), Err)
    }
}
