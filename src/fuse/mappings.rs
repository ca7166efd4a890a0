//! Stores into shared mappings: the only changes that the kernel accepts without asking.
//!
//! The kernel does not say what is mapped. But such a mapping needs a handle that is open for reading and writing, and
//! that handle is released only after its last page has been written back. So only those files can have changed pages.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::cache::{Cache, WHOLE_FILE, warn_if_failed};
use super::handle::Handle;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind};

/// The kernel sends a queued page as soon as an earlier one is answered, so a pause this long means that none is left.
const QUIET: Duration = Duration::from_millis(200);

pub struct Mappings {
    fs: Arc<Fs>,
    cache: Arc<Cache>,
    serials: AtomicU64,
    closing: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    files: HashMap<Ino, Mappable>,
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
    pub(super) fn new(fs: Arc<Fs>, cache: Arc<Cache>) -> Arc<Mappings> {
        let (serials, closing) = (AtomicU64::new(0), AtomicBool::new(false));
        Arc::new(Mappings { fs, cache, serials, closing, state: Mutex::default() })
    }

    /// Refuses a request that could give the kernel a page to store into, once the last ones are being collected.
    pub(super) fn admit(&self) -> Result<()> {
        if self.closing.load(SeqCst) { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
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
        self.state.lock().writing += 1;
        let result = self.fs.write_back(file, offset, bytes);
        if let Err(cause) = &result {
            self.note_loss(file, cause);
            self.cache.discard(file, offset..offset + bytes.len() as u64);
        }
        let mut state = self.state.lock();
        (state.writing, state.written) = (state.writing - 1, Some(Instant::now()));
        result
    }

    fn note_loss(&self, file: Ino, cause: &Error) {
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
        let began = Instant::now();
        let busy = |state: &State| {
            let recent = state.written.map_or(began, |written| written.max(began)).elapsed() < QUIET;
            state.writing > 0 || (recent && !state.files.is_empty())
        };
        while began.elapsed() < limit && busy(&self.state.lock()) {
            std::thread::sleep(Duration::from_millis(5));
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
