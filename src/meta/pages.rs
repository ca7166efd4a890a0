//! Where the pages of the index lie: in sled, or in memory. This is the only file that names sled.
//!
//! sled writes a value several times over as its nodes split. So the pages that an index is filled with go into a plain
//! file, once, and sled only points to them until they change.
//!
//! sled does not sync its files, so after a crash it may be behind or damaged. It is therefore only opened when a
//! stamp says that it was closed cleanly, holds this very checkpoint, and has not been touched since.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Seek, Write};
use std::ops::Bound;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use sled::IVec;

use super::directory::PageDirectory;
use super::entries::{decode, encode};
use crate::disk::{Checksum, Keys};

/// The key under which sled holds the digest of its checkpoint. It sorts before every page.
const CHECKPOINT: &[u8] = &[0];
/// Changes with the way that pages are kept, so that an index of another version is rebuilt.
const VERSION: &[u8] = b"peelfs index 2";
/// The first byte of a value: the page follows, or its offset in the plain file, its length and its CRC-32.
const INLINE: u8 = 0;
const POINTER: u8 = 1;
/// No page is longer than two of the longest entries.
const MAX_PAGE_LEN: usize = 8 << 20;

/// A string of bytes that is cheap to clone.
pub type PageBytes = IVec;

pub enum Pages {
    Memory(BTreeMap<Vec<u8>, PageBytes>),
    Sled { db: sled::Db, plain: File, home: Home, directory: Option<PageDirectory> },
}

/// The directory of an index, locked against other processes.
pub struct Home {
    path: PathBuf,
    cache: u64,
    lock: File,
}

impl Home {
    pub fn claim(path: &Path, cache: u64) -> io::Result<Home> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let lock = File::open(path)?;
        let owner = lock.metadata()?;
        if owner.uid() != nix::unistd::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        }
        if owner.mode() & 0o077 != 0 {
            lock.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        }
        lock.try_lock().map_err(|_| io::Error::other("another process is using it"))?;
        Ok(Home { path: path.into(), cache, lock })
    }

    fn open(&self) -> io::Result<sled::Db> {
        let config = sled::Config::new().path(self.path.join("sled")).cache_capacity(self.cache).flush_every_ms(None);
        self.await_unlocked()?;
        Ok(config.open()?)
    }

    /// The file lock of a `Db` outlives it for a moment. Once that is free, sled has no thread left that could write.
    fn await_unlocked(&self) -> io::Result<()> {
        match File::open(self.path.join("sled/db")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            db => db.and_then(|db| db.lock().and_then(|()| db.unlock())),
        }
    }

    fn with(self, db: sled::Db, directory: Option<PageDirectory>) -> io::Result<Pages> {
        let plain = File::options().read(true).append(true).create(true).open(self.path.join("sled/plain"))?;
        Ok(Pages::Sled { db, plain, home: self, directory })
    }

    /// A digest of the checkpoint and of the identity, size and times of each of sled's files.
    fn stamp(&self, checkpoint: &Checksum, sync: bool) -> io::Result<Checksum> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(VERSION).update(checkpoint);
        let mut paths = vec![self.path.join("sled")];
        while let Some(path) = paths.pop() {
            let file = File::open(&path)?;
            if sync {
                file.sync_all()?;
            }
            let stat = file.metadata()?;
            hasher.update(format!("{:?}", (stat.ino(), stat.len(), stat.ctime(), stat.ctime_nsec())).as_bytes());
            if stat.is_dir() {
                paths.extend(fs::read_dir(&path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?);
                paths.sort();
            }
        }
        Ok(hasher.finalize().into())
    }

    /// Opens the index if it holds `checkpoint` and can be trusted, and otherwise an empty one. Says which.
    pub fn into_pages(self, checkpoint: &Checksum, keys: &Keys) -> io::Result<(Pages, bool)> {
        let stamp = self.path.join("stamp");
        let stamped = fs::read(&stamp).is_ok_and(|old| self.stamp(checkpoint, false).is_ok_and(|new| old == new));
        if fs::remove_file(&stamp).is_ok() {
            self.lock.sync_all()?;
        }
        let mut directory = PageDirectory::new(keys);
        if stamped
            && let Ok(db) = self.open()
            && let Ok(Some(held)) = db.remove(CHECKPOINT)
            && directory.as_mut().map_or(held == checkpoint, |directory| directory.restore(&held, checkpoint))
        {
            return Ok((self.with(db, directory)?, true));
        }
        match fs::remove_dir_all(self.path.join("sled")) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok((self.open().and_then(|db| self.with(db, directory))?, false)),
        }
    }
}

/// The page that a value of sled's holds, or points to.
fn page_of(value: PageBytes, plain: &File) -> io::Result<PageBytes> {
    let damaged = || io::Error::other("a page of it is damaged");
    match value.split_first() {
        Some((&INLINE, page)) => Ok(value.subslice(1, page.len())),
        Some((&POINTER, pointer)) => {
            let (offset, len, crc): (u64, usize, u32) = decode(pointer).map_err(|_| damaged())?;
            let mut page = vec![0; len.min(MAX_PAGE_LEN)];
            plain.read_exact_at(&mut page, offset)?;
            if crc32fast::hash(&page) == crc { Ok(page.into()) } else { Err(damaged()) }
        }
        _ => Err(damaged()),
    }
}

impl Pages {
    /// The first page whose key is not before `from`.
    pub fn seek(&self, from: &[u8]) -> io::Result<Option<(PageBytes, PageBytes)>> {
        match self {
            Pages::Memory(pages) => {
                let first = pages.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next();
                Ok(first.map(|(key, page)| (key[..].into(), page.clone())))
            }
            Pages::Sled { db, plain, directory: Some(directory), .. } => {
                let found =
                    directory.seek(from, |name| db.get(name)?.map(|value| page_of(value, plain)).transpose())?;
                Ok(found.map(|(key, page)| (key.into(), page.into())))
            }
            Pages::Sled { db, plain, .. } => {
                let first = db.range(from..).next().transpose()?;
                first.map(|(key, value)| Ok((key, page_of(value, plain)?))).transpose()
            }
        }
    }

    /// What to store instead of a page and its key, if the pool is encrypted.
    fn encrypt(&mut self, key: &[u8], page: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
        if let Pages::Sled { directory: Some(directory), .. } = self { Some(directory.put(key, page)) } else { None }
    }

    /// Stores a page, or removes it if it is empty.
    pub fn put(&mut self, key: &[u8], page: &[u8]) -> io::Result<()> {
        let hidden = self.encrypt(key, page);
        let (key, page) = hidden.as_ref().map_or((key, page), |(key, page)| (key, page));
        match (self, page.is_empty()) {
            (Pages::Memory(pages), true) => drop(pages.remove(key)),
            (Pages::Memory(pages), false) => drop(pages.insert(key.to_vec(), page.into())),
            (Pages::Sled { db, .. }, true) => drop(db.remove(key)?),
            (Pages::Sled { db, .. }, false) => drop(db.insert(key, [&[INLINE], page].concat())?),
        }
        Ok(())
    }

    /// Stores pages of an index that is being filled, each with its key.
    pub fn load(&mut self, mut pages: Vec<(Vec<u8>, Vec<u8>)>) -> io::Result<()> {
        pages.retain(|(_, page)| !page.is_empty());
        pages = pages.into_iter().map(|(key, page)| self.encrypt(&key, &page).unwrap_or((key, page))).collect();
        let Pages::Sled { db, plain, .. } = self else {
            return pages.iter().try_for_each(|(key, page)| self.put(key, page));
        };
        let (start, mut bytes) = (plain.stream_position()?, Vec::new());
        for (key, page) in pages {
            db.insert(key, encode(&(POINTER, start + bytes.len() as u64, page.len(), crc32fast::hash(&page))))?;
            bytes.extend(page);
        }
        plain.write_all(&bytes)
    }

    /// Waits until all that was stored is on the drive.
    pub fn flush(&self) -> io::Result<()> {
        if let Pages::Sled { db, .. } = self { Ok(db.flush().map(drop)?) } else { Ok(()) }
    }

    /// Closes the pages so that the next mount can trust them to hold `checkpoint`.
    pub fn close(self, checkpoint: &Checksum) -> io::Result<()> {
        let Pages::Sled { db, home, directory, .. } = self else { return Ok(()) };
        db.insert(CHECKPOINT, directory.map_or(checkpoint.to_vec(), |directory| directory.save(checkpoint)))?;
        db.flush()?;
        drop(db);
        // sled replays its log when it opens. Doing that now keeps the next mount short.
        drop(home.open()?);
        home.await_unlocked()?;
        fs::write(home.path.join("stamp"), home.stamp(checkpoint, true)?)?;
        home.lock.unlock()
    }
}
