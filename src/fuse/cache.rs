//! Making the kernel give up what it has cached.
//!
//! Dropping a page waits for its write-back, and dropping a name waits for its directory's lock. Either may need the
//! answer to a request, so a request's own thread only ever asks for that to be done later.
//!
//! A drop can race with a write, and [`Refills`] tells the write so. See "The kernel's cache" in docs/design.md.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex};

use super::eviction::{Eviction, FuseDevice, not_dropped};
use super::pages::hull;
use super::refills::Refills;
use crate::disk::Workers;
use crate::error::Result;
use crate::fs::Ino;

const THREADS: usize = 2;

pub struct KernelCache {
    /// Set once there is a session.
    kernel: OnceLock<(Notifier, &'static FuseDevice)>,
    pub refills: Refills,
    workers: Workers,
    stale: Mutex<Stale>,
    dropped: Condvar,
}

/// What the kernel has wrong, and has yet to drop.
#[derive(Default)]
struct Stale {
    /// The files that a worker has in hand.
    files: HashMap<Ino, StaleFile>,
    /// How many names are being dropped, and pages by an [`Eviction`].
    others: usize,
}

#[derive(Default)]
struct StaleFile {
    /// The range that the worker has not begun.
    waiting: Option<Range<u64>>,
    /// What is to be done once the file is right again.
    afterwards: Vec<Box<dyn FnOnce() + Send>>,
}

impl KernelCache {
    pub fn new() -> Arc<KernelCache> {
        let (workers, (kernel, refills, stale, dropped)) = (Workers::new("cache", THREADS), Default::default());
        Arc::new(KernelCache { kernel, refills, workers, stale, dropped })
    }

    /// The device stays open for the life of the process, since a thread that was left behind may be using it.
    pub fn connect(&self, notifier: Notifier, device: FuseDevice) {
        self.kernel.get_or_init(|| (notifier, Box::leak(Box::new(device))));
    }

    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) -> Result<()> {
        self.kernel.get().map_or(Ok(()), |(notifier, _)| send(notifier)).map_err(not_dropped)
    }

    /// Has the changed pages in `range` written back, and all pages in it dropped. No write to the file may succeed
    /// meanwhile. Not for a request's own thread.
    pub fn evict(&self, file: Ino, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.notify(|kernel| kernel.inval_inode(INodeNo(file.0), range.start as i64, (range.end - range.start) as i64))
    }

    /// Begins to evict `range` for a caller who cannot be sure to see the end, and so to keep writes out until then.
    pub fn begin_eviction(self: &Arc<Self>, file: Ino, range: Range<u64>) -> Result<Eviction> {
        let (_, device) = self.kernel.get().ok_or_else(|| not_dropped(io::ErrorKind::NotConnected.into()))?;
        self.refills.begin_drop(file, &range);
        self.stale.lock().others += 1;
        let cache = Arc::downgrade(self);
        let end = move || {
            if let Some(cache) = cache.upgrade() {
                cache.refills.end_drop(file);
                cache.end_other();
            }
        };
        Eviction::begin(device, file, range, end.clone()).inspect_err(|_| end()).map_err(not_dropped)
    }

    fn end_other(&self) {
        self.stale.lock().others -= 1;
        self.dropped.notify_all();
    }

    /// Drops a file's attributes. That waits for nothing.
    pub fn expire_attributes(&self, file: Ino) -> Result<()> {
        self.notify(|kernel| kernel.inval_inode(INodeNo(file.0), -1, 0))
    }

    /// Drops a file's attributes now, and its pages in `range` soon.
    pub fn discard(self: &Arc<Self>, file: Ino, range: Range<u64>) {
        warn_if_failed(self.expire_attributes(file));
        let mut stale = self.stale.lock();
        let has_worker = stale.files.contains_key(&file);
        let waiting = &mut stale.files.entry(file).or_default().waiting;
        *waiting = Some(waiting.as_ref().map_or(range.clone(), |waiting| hull(waiting, &range)));
        drop(stale);
        if !has_worker {
            let cache = self.clone();
            self.workers.run(move || {
                while let Some(range) = cache.next_range(file) {
                    let evicted = cache.begin_eviction(file, range).map(|eviction| eviction.wait(Duration::MAX));
                    warn_if_failed(evicted.and_then(|ended| ended.unwrap_or(Ok(()))));
                }
            });
        }
    }

    fn next_range(&self, file: Ino) -> Option<Range<u64>> {
        let mut stale = self.stale.lock();
        let range = stale.files.get_mut(&file).and_then(|stale| stale.waiting.take());
        if range.is_none() {
            let done = stale.files.remove(&file).unwrap_or_default();
            drop(stale);
            self.dropped.notify_all();
            done.afterwards.into_iter().for_each(|action| action());
        }
        range
    }

    /// Drops a name now, or the knowledge that there is no such name. Not for a request's own thread.
    pub fn expire_name(&self, directory: Ino, name: &OsStr) -> Result<()> {
        self.stale.lock().others += 1;
        let expired = self.notify(|kernel| kernel.inval_entry(INodeNo(directory.0), name));
        self.end_other();
        expired
    }

    /// Drops a name soon, or the knowledge that there is no such name.
    pub fn discard_name(self: &Arc<Self>, directory: INodeNo, name: &OsStr) {
        self.stale.lock().others += 1;
        let (cache, name) = (self.clone(), name.to_owned());
        self.workers.run(move || {
            warn_if_failed(cache.notify(|kernel| kernel.inval_entry(directory, &name)));
            cache.end_other();
        });
    }

    /// Runs `action` as soon as the kernel holds no page of `file` that was discarded, which is mostly at once.
    pub fn when_current(&self, file: Ino, action: impl FnOnce() + Send + 'static) {
        if let Some(stale) = self.stale.lock().files.get_mut(&file) {
            return stale.afterwards.push(Box::new(action));
        }
        action();
    }

    /// Waits for all that was discarded to be dropped. A process cannot end while a worker waits for its answer.
    pub fn finish(&self) {
        self.dropped.wait_while(&mut self.stale.lock(), |stale| !stale.files.is_empty() || stale.others > 0);
    }
}

pub fn warn_if_failed(result: Result<()>) {
    if let Err(error) = result {
        tracing::warn!("{error}");
    }
}
