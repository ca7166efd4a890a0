//! The index: the checkpoint in a form that can be searched.
//!
//! sled is slow and hungry with many small keys, so entries are packed into pages of about 2 KiB, each stored under a
//! key that is not before any in it. If sled fails or hangs, the index is rebuilt in memory from the disks and the pool
//! goes on.

mod threads;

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
use crate::disk::Checksum;
use crate::error::{Error, Result};
use crate::text::shown;
use threads::IndexThreads;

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
    /// How long a call to the index's drive may take.
    pub timeout: Option<Duration>,
}

pub struct Index {
    journal: Arc<Journal>,
    /// `None` once closed, and after a change has failed. Only a search that hangs keeps a clone past its read lock.
    pages: RwLock<Option<Arc<Pages>>>,
    /// It is filled under the read lock of `pages`, and a page that changes is taken out under the write lock.
    cache: Mutex<PageCache>,
    /// Set while `pages` are lost to a change that failed, and so must be rebuilt.
    is_torn: AtomicBool,
    trouble: Mutex<Option<String>>,
    threads: IndexThreads,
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
            trouble: Mutex::new(None),
            threads: IndexThreads::new(options.timeout.unwrap_or(Duration::MAX)),
        };
        let on_drive = options.directory.as_ref().and_then(|directory| {
            let path = directory.join(index.journal.disks().pool.to_string());
            let opened = index.on_drive(path.clone(), options.cache, &progress);
            opened.inspect_err(|error| index.report(format!("{}: {error}", shown(&path)))).ok()
        });
        let pages = on_drive.map_or_else(|| index.in_memory(&progress), Ok)?;
        *index.pages.write() = Some(Arc::new(pages));
        Ok(index)
    }

    fn on_drive(&self, path: PathBuf, cache: u64, progress: &dyn Fn(u64, u64)) -> Result<Pages> {
        let (threads, checkpoint, keys) = (&self.threads, digest(&self.journal), self.journal.disks().keys.clone());
        let open = move || Home::claim(&path, cache).and_then(|home| home.into_pages(&checkpoint, &keys));
        let (pages, is_current) = threads.wait(&threads.begin(move || open().map_err(unusable)))?;
        let store = |mut pages: Pages, batch, is_last: bool| {
            threads.begin(move || {
                pages.load(batch).and_then(|()| if is_last { pages.flush() } else { Ok(()) }).map_err(unusable)?;
                Ok(pages)
            })
        };
        let (mut storing, mut batch) = (store(pages, Vec::new(), is_current), Vec::new());
        if !is_current {
            tracing::debug!("rebuilding the index");
            // Storing pages takes as long as reading them, so each batch is stored while the next is read.
            let filled = cut_into_pages(&self.journal, progress, |key, page| {
                batch.push((key.to_vec(), page.to_vec()));
                if batch.len() == PAGES_A_BATCH || key == LAST {
                    let pages = threads.wait(&storing).map_err(io::Error::other)?;
                    storing = store(pages, std::mem::take(&mut batch), key == LAST);
                }
                Ok(())
            });
            if let Err(error) = filled {
                threads.begin(move || drop(storing));
                return Err(error);
            }
        }
        threads.wait(&storing)
    }

    fn in_memory(&self, progress: &dyn Fn(u64, u64)) -> Result<Pages> {
        let mut pages = Pages::Memory(BTreeMap::new());
        cut_into_pages(&self.journal, progress, |key, page| pages.put(key, page))?;
        Ok(pages)
    }

    fn report(&self, cause: String) {
        tracing::warn!("the index cannot be kept on its drive ({cause}), so it is held in memory");
        *self.trouble.lock() = Some(cause);
    }

    /// Changes how long its drive may take to answer, if it was opened with such a limit.
    pub fn set_timeout(&self, timeout: Duration) {
        self.threads.set_timeout(timeout);
    }

    /// Why the index is in memory instead of where it was meant to be.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Replaces a store of pages that failed. Changes that were being applied still lie over the index, so it does not matter
    /// whether the checkpoint that is loaded has them.
    fn rescue(&self, pages: &mut Option<Arc<Pages>>, cause: &Error) -> Result<()> {
        if matches!(pages.as_deref(), Some(Pages::Sled { .. })) || self.is_torn.load(Relaxed) {
            self.report(cause.to_string());
            // A checkpoint that ends meanwhile removes the runs that are being read.
            let rebuilt = self.in_memory(&|_, _| ()).or_else(|_| self.in_memory(&|_, _| ()))?;
            self.cache.lock().clear();
            // sled writes as it is dropped.
            pages.replace(Arc::new(rebuilt)).map(|old| self.threads.begin(move || drop(old)));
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
        let guard = self.pages.read();
        self.check_whole()?;
        let (pages, from) = (guard.clone().ok_or_else(closed)?, key.clone());
        let is_in_memory = matches!(*pages, Pages::Memory(_));
        let seek = move || pages.seek(&from).map_err(unusable);
        let found = if is_in_memory { seek() } else { self.threads.search(seek) }?;
        let page = found.map(|(bound, bytes)| Page::new(&bound, &bytes)).transpose()?.map(Arc::new);
        Ok(page.inspect(|page| self.cache.lock().keep(key, page.clone())))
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
        pages: &mut Option<Arc<Pages>>,
        work: impl FnOnce(&mut Pages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.check_whole()?;
        let done = self.hand_over(pages.take().ok_or_else(closed)?, |mut pages| Ok((work(&mut pages)?, pages)));
        let (result, returned) = done.inspect_err(|_| self.is_torn.store(true, Relaxed))?;
        *pages = Some(Arc::new(returned));
        Ok(result)
    }

    /// Runs `work`, which may write to the drive of `pages`. If that takes too long, they are left to it.
    fn hand_over<T: Send + 'static>(
        &self,
        pages: Arc<Pages>,
        work: impl FnOnce(Pages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_in_memory = matches!(*pages, Pages::Memory(_));
        let work = move || work(Arc::into_inner(pages).ok_or_else(|| Error::Failed("a search of it hangs".into()))?);
        if is_in_memory { work() } else { self.threads.wait(&self.threads.begin(work)) }
    }

    /// Closes the index. If it is `current`, the next mount may use it.
    pub fn close(&self, current: bool) {
        let (mut pages, checkpoint) = (self.pages.write(), digest(&self.journal));
        self.cache.lock().clear();
        self.is_torn.store(false, Relaxed);
        let close = move |pages: Pages| if current { pages.close(&checkpoint).map_err(unusable) } else { Ok(()) };
        if let Some(Err(error)) = pages.take().map(|pages| self.hand_over(pages, close)) {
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
