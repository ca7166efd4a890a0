//! A bucket as a [`Medium`].
//!
//! A write stores a piece, which is durable at once. A sync asks whether the lease still holds, which is what makes a
//! commit count. A removal asks first, and then deletes only pieces that were known before it asked.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::files::{Files, Listed};
use super::lease::Lease;
use super::piece::{Piece, file_len};
use super::usage::BucketUsage;
use super::{Address, Objects, record};
use crate::disk::{Area, DiskSpace, Label, Medium, Name, NamePage, Profile, Service, Timing, Traffic};
use crate::timed::within;
use crate::timeouts::RELEASE_TIMEOUT;

/// The frames of a checkpoint are gathered into pieces of this size.
const GATHERED: usize = 4 << 20;
const MAX_SHARD_LEN: u64 = 1 << 30;

pub struct Bucket {
    path: PathBuf,
    objects: Arc<dyn Objects>,
    usage: Arc<BucketUsage>,
    files: Arc<Files>,
    lease: Arc<Lease>,
    is_attached: AtomicBool,
    has_threads: AtomicBool,
    writes: AtomicU64,
    /// Written to a checkpoint, and not stored yet. It stays until it is, so that no sync passes without it.
    gathered: Mutex<Option<GatheredFrames>>,
    /// The thread that renews the lease does so at once on a message, and ends when this is dropped.
    renewer: Mutex<Option<Sender<()>>>,
}

struct GatheredFrames {
    name: Name,
    offset: u64,
    bytes: Vec<u8>,
}

impl Bucket {
    pub fn new(address: &Address, objects: Arc<dyn Objects>) -> Bucket {
        let usage = Arc::new(BucketUsage::default());
        let files = Arc::new(Files::new(objects.clone(), usage.clone()));
        let lease = Arc::new(Lease::new(objects.clone(), files.clone(), usage.clone(), address.size));
        let (is_attached, has_threads, writes, gathered, renewer) = Default::default();
        let path = address.path();
        Bucket { path, objects, usage, files, lease, is_attached, has_threads, writes, gathered, renewer }
    }

    /// The key of one object that it holds, other than a lease.
    pub fn any_key(&self) -> io::Result<Option<String>> {
        let past_leases = format!("{}~", record::FOLDER);
        for after in ["", &past_leases] {
            let first = self.objects.list("", after, 1)?.objects.pop();
            if let Some(object) = first.filter(|object| !object.key.starts_with(record::FOLDER)) {
                return Ok(Some(object.key));
            }
        }
        Ok(None)
    }

    fn begin_use(&self) {
        // What was seen before the lease was taken may have been changed by its last holder.
        self.files.forget();
        self.is_attached.store(true, Relaxed);
    }

    fn begin_alone(&self, is_joining: bool) -> io::Result<()> {
        self.lease.take(is_joining)?;
        self.begin_use();
        if self.has_threads.load(Relaxed) { self.start_renewing().inspect_err(|_| self.detach()) } else { Ok(()) }
    }

    fn start_renewing(&self) -> io::Result<()> {
        let ((sender, woken), lease) = (crossbeam_channel::bounded(1), self.lease.clone());
        let renew = move || {
            while woken.recv_timeout(lease.renewal_interval()) != Err(RecvTimeoutError::Disconnected) {
                lease.renew();
            }
        };
        thread::Builder::new().name("lease".into()).spawn(renew)?;
        *self.renewer.lock() = Some(sender);
        Ok(())
    }

    fn files(&self) -> io::Result<&Files> {
        if self.is_attached.load(Relaxed) { Ok(&self.files) } else { Err(io::Error::other("it has been let go")) }
    }

    fn store(&self, name: &Name, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        let (term, number) = (self.lease.term()?, self.writes.fetch_add(1, Relaxed));
        let piece = Piece { term, number, offset, len: bytes.len() as u64 };
        // A label is written whole, and an old one may hold a key that has been removed. So none may be left.
        let older = (name.area == Area::Root).then(|| self.files()?.ask(name)).transpose()?;
        let covered = self.files()?.add(name, piece, bytes)?;
        let older = older.map(|older| older.into_iter().filter(|old| *old < piece).collect());
        self.delete(Listed::from([(name.clone(), older.unwrap_or(covered))]))
    }

    fn delete(&self, mut doomed: Listed) -> io::Result<()> {
        doomed.retain(|_, pieces| !pieces.is_empty());
        if doomed.is_empty() {
            return Ok(());
        }
        self.lease.confirm()?;
        self.files()?.delete(&doomed)
    }

    fn store_gathered(&self, gathered: &mut Option<GatheredFrames>) -> io::Result<()> {
        if let Some(GatheredFrames { name, offset, bytes }) = gathered {
            self.store(name, *offset, bytes.clone())?;
        }
        *gathered = None;
        Ok(())
    }

    fn gather(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut gathered = self.gathered.lock();
        let goes_on = |last: &GatheredFrames| {
            last.name == *name && last.offset + last.bytes.len() as u64 == offset && last.bytes.len() < GATHERED
        };
        if !gathered.as_ref().is_some_and(goes_on) {
            self.store_gathered(&mut gathered)?;
            self.check_exists(name, offset)?;
        }
        let gathered = gathered.get_or_insert_with(|| GatheredFrames { name: name.clone(), offset, bytes: Vec::new() });
        parts.iter().for_each(|part| gathered.bytes.extend_from_slice(part));
        Ok(())
    }

    /// Only a write at the start makes a file.
    fn check_exists(&self, name: &Name, offset: u64) -> io::Result<()> {
        if offset > 0 && self.files()?.find(name)?.is_empty() { Err(io::ErrorKind::NotFound.into()) } else { Ok(()) }
    }
}

impl Medium for Bucket {
    fn path(&self) -> &Path {
        &self.path
    }

    fn profile(&self) -> &'static Profile {
        &Profile::BUCKET
    }

    fn service(&self) -> Option<&dyn Service> {
        Some(self)
    }

    fn marker(&self) -> Option<Label> {
        self.files.page(Area::Root, 0).ok()?.names.iter().find_map(|name| Label::from_marker(name))
    }

    fn labels(&self) -> Vec<Label> {
        let read = |copy: &str| Label::fetch(|buf| self.files.read(&Area::Root.file(copy), 0, buf)).ok()?.label();
        let names = self.files.page(Area::Root, 0).unwrap_or_default().names;
        Label::COPIES.into_iter().filter(|copy| names.iter().any(|name| name == copy)).filter_map(read).collect()
    }

    fn attach(&self, exclusive: bool) -> io::Result<()> {
        if exclusive { self.begin_alone(false) } else { self.lease.check_free().map(|()| self.begin_use()) }
    }

    fn detach(&self) {
        self.is_attached.store(false, Relaxed);
        self.share();
    }

    fn probe(&self, _: &Name) -> io::Result<()> {
        self.files()?;
        if !self.has_threads.load(Relaxed) {
            self.lease.renew();
        }
        self.lease.health()
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let digest = blake3::hash(self.path.as_os_str().as_encoded_bytes());
        let filesystem = u64::from_le_bytes(std::array::from_fn(|at| digest.as_bytes()[at]));
        let (quota_full, keeps_deleted) = (self.usage.refused_len().is_some(), self.objects.keeps_deleted());
        let (total, free) = (self.usage.totals().size, self.usage.free());
        Ok(DiskSpace { total, free, filesystem, quota_full, keeps_deleted, ..DiskSpace::default() })
    }

    fn list(&self, area: Area, from: u64) -> io::Result<NamePage> {
        self.files()?.page(area, from)
    }

    fn len(&self, name: &Name) -> io::Result<u64> {
        let pieces = self.files()?.ask(name)?;
        if pieces.is_empty() { Err(io::ErrorKind::NotFound.into()) } else { Ok(file_len(&pieces)) }
    }

    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        match self.files()?.read(name, offset, buf) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.lease.check_unwritten().and(Err(error)),
            read => read,
        }
    }

    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if name.area == Area::Checkpoint {
            return self.gather(name, offset, parts);
        }
        self.check_exists(name, offset)?;
        self.store(name, offset, parts.concat())
    }

    fn allocate(&self, _: &Name, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self, name: &Name) -> io::Result<()> {
        if name.area == Area::Checkpoint {
            self.store_gathered(&mut self.gathered.lock())?;
        }
        // A shard or a run counts only once a record names it.
        if matches!(name.area, Area::Journal | Area::Root) { self.lease.confirm() } else { self.lease.term().map(drop) }
    }

    fn sync_names(&self, _: Area, _: &[Name]) -> io::Result<()> {
        self.lease.term().map(drop)
    }

    fn remove(&self, name: &Name) -> io::Result<()> {
        self.remove_all(std::slice::from_ref(name))
    }

    fn settle(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Service for Bucket {
    fn traffic(&self) -> Traffic {
        self.objects.traffic()
    }

    fn set_timing(&self, timing: Timing) {
        self.objects.set_timeout(timing.timeout);
        self.lease.set_length(timing.lease);
        self.has_threads.store(timing.clock.has_threads(), Relaxed);
    }

    fn attach_new(&self) -> io::Result<()> {
        self.begin_alone(true)
    }

    fn share(&self) {
        self.renewer.lock().take();
        self.gathered.try_lock().map(|mut gathered| gathered.take());
        let Some(release) = self.lease.give_up() else { return };
        if !self.has_threads.load(Relaxed) {
            return release();
        }
        // Without a thread, or without an answer, the lease runs out instead.
        within("lease", RELEASE_TIMEOUT, release);
    }

    fn is_shared(&self) -> bool {
        self.lease.is_free()
    }

    fn offer(&self, is_offered: bool) {
        if self.lease.set_offered(is_offered) {
            // If the channel is full, a renewal is about to begin anyway.
            self.renewer.lock().iter().for_each(|renewer| _ = renewer.try_send(()));
        }
    }

    fn retry_quota(&self) -> io::Result<()> {
        self.files()?.retry_quota(self.lease.term()?, self.writes.fetch_add(1, Relaxed))
    }

    /// A request to delete the file may still be on its way. So it is stored again, under a key that none can name.
    fn adopt(&self, name: &Name) -> io::Result<()> {
        let mut bytes = vec![0; self.len(name)?.min(MAX_SHARD_LEN) as usize];
        self.read(name, 0, &mut bytes)?;
        self.store(name, 0, bytes)
    }

    fn remove_all(&self, names: &[Name]) -> io::Result<()> {
        if names.iter().any(|name| name.area == Area::Checkpoint) {
            self.gathered.lock().take_if(|gathered| names.contains(&gathered.name));
        }
        let pieces = names.iter().map(|name| Ok((name.clone(), self.files()?.find(name)?)));
        self.delete(pieces.collect::<io::Result<_>>()?)
    }
}
