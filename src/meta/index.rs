//! The index: the checkpoint in a form that can be searched.
//!
//! sled is slow and hungry with many small keys, so entries are packed into pages of about 2 KiB, each stored under a
//! key that is not before any in it. If sled fails or hangs, the index is rebuilt in memory from the disks and the pool
//! goes on.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::cache::PageCache;
use super::entries::{self, Changes, Entries, Entry, encode};
use super::journal::Journal;
use super::key::Key;
use super::page::Page;
use super::pages::{Home, PageBytes, Pages};
use super::run;
use crate::disk::{Checksum, Workers};
use crate::error::{Error, Result};
use crate::text::shown;

const PAGE: usize = 2048;
const PAGES_A_BATCH: usize = 256;
/// So many pages are changed at a time, while searches wait.
const PAGES_A_STEP: usize = 16;
/// The key of the last page. No table starts with this byte.
const LAST: &[u8] = &[0xff];

#[derive(Clone, Default)]
pub struct IndexOptions {
    /// The directory that holds the indexes of pools. Without one the index is kept in memory.
    pub directory: Option<PathBuf>,
    pub cache: u64,
    /// Told the bytes done and the bytes in all, while the index is rebuilt.
    pub progress: Option<Arc<dyn Fn(u64, u64) + Send + Sync>>,
    /// How long a write to the index's drive may take. Without one, writes run on the caller's thread.
    pub timeout: Option<Duration>,
}

pub struct Index {
    journal: Arc<Journal>,
    /// `None` once closed, and after a change has failed.
    pages: RwLock<Option<Pages>>,
    /// It is filled under the read lock of `pages`, and a page that changes is taken out under the write lock.
    cache: Mutex<PageCache>,
    /// Set while `pages` are lost to a change that failed, and so must be rebuilt.
    is_torn: AtomicBool,
    /// Set while sled has writes that are not on its drive. A search may then wait for them, so it too goes to `writer`.
    is_unflushed: AtomicBool,
    trouble: Mutex<Option<String>>,
    /// The thread that writes to the index's drive, so that its caller can walk away.
    writer: Workers,
    timeout: Mutex<Duration>,
}

/// Cuts a stream of entries into pages.
#[derive(Default)]
struct Packer {
    page: Vec<u8>,
    last_key: Vec<u8>,
}

impl Packer {
    /// `put` is given each page that is full, with its last key.
    fn push(&mut self, entry: Entry, limit: usize, put: impl FnOnce(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        if entry.1.is_none() {
            return Ok(());
        }
        if self.page.len() >= limit {
            put(&self.last_key, &self.page)?;
            self.page.clear();
        }
        entries::push(&mut self.page, entry);
        entry.0.clone_into(&mut self.last_key);
        Ok(())
    }
}

fn digest(journal: &Journal) -> Checksum {
    blake3::hash(&encode(&journal.runs())).into()
}

fn unusable(error: io::Error) -> Error {
    // sled wraps this one in its debugging form.
    Error::Failed(if error.kind() == io::ErrorKind::StorageFull { "no space left".into() } else { error.to_string() })
}

/// Loads the checkpoint into an empty store of pages. Storing them takes as long as reading it, so both go on at once.
fn fill(journal: &Journal, pages: &mut Pages, progress: &dyn Fn(u64, u64)) -> Result<()> {
    if matches!(pages, Pages::Memory(_)) {
        return cut_into_pages(journal, progress, |key, page| pages.put(key, page));
    }
    let (sender, batches) = crossbeam_channel::bounded(4);
    std::thread::scope(|scope| {
        let store = move || batches.into_iter().try_for_each(|batch| pages.load(batch));
        let storing = std::thread::Builder::new().name("index".into()).spawn_scoped(scope, store).map_err(unusable)?;
        let mut batch = Vec::new();
        let read = cut_into_pages(journal, progress, move |key, page| {
            batch.push((key.to_vec(), page.to_vec()));
            let is_due = batch.len() == PAGES_A_BATCH || key == LAST;
            if is_due { sender.send(std::mem::take(&mut batch)).map_err(io::Error::other) } else { Ok(()) }
        });
        // If storing has failed, that is why the reading has.
        storing.join().unwrap_or_else(|_| Err(io::Error::other("it could not be filled"))).map_err(unusable).and(read)
    })
}

fn cut_into_pages(
    journal: &Journal,
    progress: &dyn Fn(u64, u64),
    mut put: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> Result<()> {
    let (total, mut done, mut told) = (journal.checkpoint_len(), 0, 0);
    // A long checkpoint starts with longer pages, since sled takes its time over each.
    let (mut packer, limit) = (Packer::default(), PAGE * (total >> 27).clamp(1, 4) as usize);
    run::merge(journal.disks(), &journal.runs(), &Changes::new(), |entry| {
        if entry.0 >= LAST {
            return Err(Error::Damaged("a key of the checkpoint"));
        }
        done += (entry.0.len() + entry.1.map_or(0, <[u8]>::len) + 3) as u64;
        if done >= told + (1 << 20) {
            told = done;
            progress(done.min(total), total);
        }
        packer.push(entry, limit, &mut put).map(|()| true).map_err(unusable)
    })?;
    put(LAST, &packer.page).map_err(unusable)
}

impl Index {
    /// Opens the index of the journal's checkpoint, rebuilding it unless it is exactly that.
    pub fn open(journal: Arc<Journal>, options: &IndexOptions) -> Result<Index> {
        let progress = |done, total| options.progress.iter().for_each(|progress| progress(done, total));
        let cache = Mutex::new(PageCache::new(options.cache as usize));
        let index = Index {
            journal,
            pages: RwLock::new(None),
            cache,
            is_torn: AtomicBool::new(false),
            is_unflushed: AtomicBool::new(false),
            trouble: Mutex::new(None),
            writer: Workers::new("index", options.timeout.map_or(0, |_| 1)),
            timeout: Mutex::new(options.timeout.unwrap_or_default()),
        };
        let journal = &*index.journal;
        let on_drive = options.directory.as_ref().and_then(|directory| {
            let path = directory.join(journal.disks().pool.to_string());
            let claimed = Home::claim(&path, options.cache)
                .and_then(|home| home.into_pages(&digest(journal), &journal.disks().keys));
            let filled = claimed.map_err(unusable).and_then(|(mut pages, current)| {
                if !current {
                    tracing::debug!("rebuilding the index in {}", shown(&path));
                    fill(journal, &mut pages, &progress)?;
                }
                pages.flush().map(|()| pages).map_err(unusable)
            });
            filled.inspect_err(|error| index.report(format!("{}: {error}", shown(&path)))).ok()
        });
        let pages = on_drive.map_or_else(|| index.in_memory(&progress), Ok)?;
        *index.pages.write() = Some(pages);
        Ok(index)
    }

    fn in_memory(&self, progress: &dyn Fn(u64, u64)) -> Result<Pages> {
        let mut pages = Pages::Memory(BTreeMap::new());
        fill(&self.journal, &mut pages, progress)?;
        Ok(pages)
    }

    fn report(&self, cause: String) {
        tracing::warn!("the index cannot be kept on its drive ({cause}), so it is held in memory");
        *self.trouble.lock() = Some(cause);
    }

    /// Changes how long its drive may take to answer, if it was opened with such a limit.
    pub fn set_timeout(&self, timeout: Duration) {
        let mut own = self.timeout.lock();
        *own = if own.is_zero() { *own } else { timeout };
    }

    /// Why the index is in memory instead of where it was meant to be.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Replaces a store of pages that failed. Changes that were being applied still lie over the index, so it does not matter
    /// whether the checkpoint that is loaded has them.
    fn rescue(&self, pages: &mut Option<Pages>, cause: &Error) -> Result<()> {
        if matches!(pages, Some(Pages::Sled { .. })) || self.is_torn.load(Relaxed) {
            self.report(cause.to_string());
            // A checkpoint that ends meanwhile removes the runs that are being read.
            let rebuilt = self.in_memory(&|_, _| ()).or_else(|_| self.in_memory(&|_, _| ()))?;
            self.cache.lock().clear();
            self.is_unflushed.store(false, Relaxed);
            // sled writes as it is dropped.
            let old = pages.replace(rebuilt);
            self.writer.run(move || drop(old));
        }
        self.is_torn.store(false, Relaxed);
        Ok(())
    }

    fn check_whole(&self) -> Result<()> {
        if self.is_torn.load(Relaxed) { Err(Error::Failed("a change to it failed".into())) } else { Ok(()) }
    }

    /// The page that would hold `key`.
    pub(super) fn page(&self, key: &Key) -> Result<Option<Arc<Page>>> {
        if let Some(page) = self.cache.lock().get(key) {
            return Ok(Some(page));
        }
        self.load(key).or_else(|cause| {
            self.rescue(&mut self.pages.write(), &cause)?;
            self.load(key)
        })
    }

    fn load(&self, key: &Key) -> Result<Option<Arc<Page>>> {
        let keep = |found: Option<(PageBytes, PageBytes)>| {
            let page = found.map(|(bound, bytes)| Page::new(&bound, &bytes)).transpose()?.map(Arc::new);
            Ok(page.inspect(|page| self.cache.lock().keep(key, page.clone())))
        };
        let pages = self.pages.read();
        self.check_whole()?;
        if !self.is_unflushed.load(Relaxed) {
            return keep(pages.as_ref().ok_or_else(closed)?.seek(key).map_err(unusable)?);
        }
        drop(pages);
        let (mut pages, from) = (self.pages.write(), key.clone());
        keep(self.lend(&mut pages, move |pages| pages.seek(&from).map_err(unusable))?)
    }

    /// Brings the index from the previous checkpoint to the journal's present one, which differs by `changes`.
    pub fn apply(&self, changes: &Arc<Changes>) -> Result<()> {
        let mut next = changes.keys().next().cloned();
        while let Some(first) = next {
            let (mut pages, changes) = (self.pages.write(), changes.clone());
            if pages.is_none() && !self.is_torn.load(Relaxed) {
                return Err(closed());
            }
            match self.lend(&mut pages, move |pages| apply_step(pages, &changes, &first)) {
                Ok((changed, left)) => {
                    let mut cache = self.cache.lock();
                    changed.iter().for_each(|key| cache.forget(key));
                    self.is_unflushed.store(left.is_some(), Relaxed);
                    next = left;
                }
                Err(cause) => return self.rescue(&mut pages, &cause),
            }
            parking_lot::RwLockWriteGuard::unlock_fair(pages);
        }
        Ok(())
    }

    /// Hands `pages` to `work` for as long as it may take. If it fails, they are gone, and have to be rebuilt.
    fn lend<T: Send + 'static>(
        &self,
        pages: &mut Option<Pages>,
        work: impl FnOnce(&mut Pages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.check_whole()?;
        let done = self.on_drive(pages.take().ok_or_else(closed)?, |mut pages| Ok((work(&mut pages)?, pages)));
        let (result, returned) = done.inspect_err(|_| self.is_torn.store(true, Relaxed))?;
        *pages = Some(returned);
        Ok(result)
    }

    /// Runs `work`, which may write to the drive of `pages`. If that takes too long, they are left to it.
    fn on_drive<T: Send + 'static>(
        &self,
        pages: Pages,
        work: impl FnOnce(Pages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if matches!(pages, Pages::Memory(_)) {
            return work(pages);
        }
        let (sender, outcome) = crossbeam_channel::bounded(1);
        self.writer.run(move || _ = sender.send(work(pages)));
        let timeout = humantime::format_duration(*self.timeout.lock());
        outcome
            .recv_timeout(*timeout.get_ref())
            .unwrap_or_else(|_| Err(Error::Failed(format!("no answer within {timeout}"))))
    }

    /// Closes the index. If it is `current`, the next mount may use it.
    pub fn close(&self, current: bool) {
        let (mut pages, checkpoint) = (self.pages.write(), digest(&self.journal));
        self.cache.lock().clear();
        self.is_torn.store(false, Relaxed);
        let close = move |pages: Pages| if current { pages.close(&checkpoint).map_err(unusable) } else { Ok(()) };
        if let Some(Err(error)) = pages.take().map(|pages| self.on_drive(pages, close)) {
            tracing::warn!("the index could not be saved ({error}); the next mount rebuilds it");
        }
    }
}

/// Applies `changes` from `first` on, to a few pages. Returns a key of each, and the first change that is left.
fn apply_step(pages: &mut Pages, changes: &Changes, first: &Key) -> Result<(Vec<Key>, Option<Key>)> {
    let mut left = changes.range::<Key, _>(first..).map(|(key, value)| (&key[..], value.as_deref())).peekable();
    let mut changed = Vec::new();
    while let Some(&(key, _)) = left.peek().filter(|_| changed.len() < PAGES_A_STEP) {
        changed.push(key.into());
        apply_page(pages, &mut left)?;
    }
    if left.peek().is_none() {
        pages.flush().map_err(unusable)?;
    }
    Ok((changed, left.peek().map(|(key, _)| (*key).into())))
}

fn closed() -> Error {
    Error::Failed("the pool is closed".into())
}

/// Applies those of `changes` that fall into the same page as the first.
fn apply_page<'a>(pages: &mut Pages, changes: &mut std::iter::Peekable<impl Iterator<Item = Entry<'a>>>) -> Result<()> {
    let Some((first, _)) = changes.peek() else { return Ok(()) };
    let (bound, old) = pages.seek(first).map_err(unusable)?.unwrap_or_else(|| (LAST.into(), PageBytes::default()));
    let mut merged: Vec<Entry> = Vec::new();
    let mut entries = Entries(&old).collect::<Result<Vec<_>>>()?.into_iter().peekable();
    while let Some(change) = changes.next_if(|(key, _)| *key <= &bound[..] || bound == LAST) {
        merged.extend(std::iter::from_fn(|| entries.next_if(|(key, _)| *key < change.0)));
        entries.next_if(|(key, _)| *key == change.0);
        merged.push(change);
    }
    merged.extend(entries);
    // A page is only split when it has doubled, and then evenly, so that no slivers are left.
    let size: usize = merged.iter().filter_map(|(key, value)| Some(key.len() + value.as_ref()?.len() + 3)).sum();
    let limit = size / (size / PAGE).max(1) + 1;
    let mut packer = Packer::default();
    merged
        .into_iter()
        .try_for_each(|entry| packer.push(entry, limit, |key, page| pages.put(key, page)))
        .map_err(unusable)?;
    if old == packer.page { Ok(()) } else { pages.put(&bound, &packer.page).map_err(unusable) }
}
