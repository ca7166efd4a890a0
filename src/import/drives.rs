//! The drives that the sources lie on: which is the fullest, how much may be copied before something is deleted, and
//! waiting for the space of deleted files.

use std::fs::File;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::fs::{fstatvfs, syncfs};

use super::copier::Original;
use super::source::Source;
use crate::mountinfo::device_of;
use crate::pool::{DiskStatus, Status};
use crate::text::unescaped;

/// The bytes of a batch. Each costs two commits and a short stripe, so it is as long as the drives allow.
pub const MAX_BATCH_LEN: u64 = 1 << 30;
/// How long a filesystem is given to free the space of deleted files. ZFS takes a few transaction groups of 5 s.
const FREEING_TIMEOUT: Duration = Duration::from_secs(20);
const MIN_AWAITED_LEN: u64 = 256 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The major and minor number of a filesystem, if the kernel tells.
pub type DriveId = Option<(u32, u32)>;

/// The filesystem that a disk of the pool lies on.
pub fn drive_of(disk: &DiskStatus) -> DriveId {
    device_of(&File::open(disk.is_online().then(|| unescaped(disk.path.as_bytes()))?).ok()?)
}

struct Drive {
    id: DriveId,
    directory: Rc<File>,
    /// Whether the pool has a disk on it.
    is_shared: bool,
    total: u64,
    free: u64,
    available: u64,
    /// What deleting the files of the batch will free.
    pending: u64,
    /// The free bytes that it should reach, if it has not yet freed what was last deleted.
    awaited: Option<u64>,
    /// Whether it was waited for in vain, as when snapshots hold its files.
    keeps_deleted: bool,
}

impl Drive {
    fn measure(&mut self) {
        // A drive that fails at this fails its reads too, which are reported.
        if let Ok(space) = fstatvfs(&self.directory) {
            // The blocks that are kept for root count, or else the first deletions from a full drive would not show.
            [self.total, self.free] =
                [space.f_blocks, space.f_bfree].map(|blocks| blocks.saturating_mul(space.f_frsize));
            self.available = space.f_bavail.saturating_mul(space.f_frsize);
        }
        self.awaited.take_if(|awaited| self.free >= *awaited);
    }

    /// The longest batch whose shards leave it room, even in a mirror.
    fn batch_len(&self) -> u64 {
        (self.available / 2).max((self.total / 128).min(MAX_BATCH_LEN / 16))
    }
}

pub struct Drives {
    drives: Vec<Drive>,
    /// The index of each source's drive.
    of_source: Vec<usize>,
}

/// The bytes that deleting `original` frees. A hard link outside the sources keeps them all.
fn freed_by(original: &Original) -> u64 {
    if original.names.len() < original.stat.links as usize { 0 } else { original.stat.allocated }
}

impl Drives {
    pub fn new(sources: &[Source], pool: &Status) -> Drives {
        let (shared, mut drives) = (Vec::from_iter(pool.disks.iter().filter_map(drive_of)), Vec::<Drive>::new());
        let mut index_of = |source: &Source| {
            let (id, directory) = (device_of(&source.tree.root), source.tree.root.clone());
            drives.iter().position(|drive| id.is_some() && drive.id == id).unwrap_or_else(|| {
                let is_shared = id.is_some_and(|id| shared.contains(&id));
                drives.push(Drive {
                    id,
                    directory,
                    is_shared,
                    total: 0,
                    free: 0,
                    available: 0,
                    pending: 0,
                    awaited: None,
                    keeps_deleted: false,
                });
                drives.len() - 1
            })
        };
        let of_source = sources.iter().map(&mut index_of).collect();
        drives.iter_mut().for_each(Drive::measure);
        Drives { drives, of_source }
    }

    /// The one of `sources` to take the next file from: that whose drive will have the least room after this batch.
    /// Emptying a drive without a disk gains the pool nothing, so those come last.
    pub fn fullest(&self, sources: impl Iterator<Item = usize>) -> Option<usize> {
        sources.min_by_key(|source| {
            let drive = &self.drives[self.of_source[*source]];
            (!drive.is_shared, drive.keeps_deleted, drive.available.saturating_add(drive.pending))
        })
    }

    /// The most bytes to copy before their originals are deleted.
    pub fn batch_len(&self) -> u64 {
        self.drives.iter().filter(|drive| drive.is_shared).map(Drive::batch_len).fold(MAX_BATCH_LEN, u64::min)
    }

    /// Notes that `original` has joined the batch.
    pub fn expect(&mut self, original: &Original) {
        self.drives[self.of_source[original.names[0].source]].pending += freed_by(original);
    }

    /// Measures the drives, just before a batch is deleted.
    pub fn measure(&mut self) {
        self.drives.iter_mut().for_each(Drive::measure);
    }

    /// Notes that the batch has ended, and that the originals `deleted` have gone.
    pub fn note_deleted(&mut self, deleted: &[Original]) {
        for (index, drive) in self.drives.iter_mut().enumerate() {
            let own = deleted.iter().filter(|original| self.of_source[original.names[0].source] == index);
            let freed: u64 = own.map(freed_by).sum();
            if freed > 0 {
                // Others write to the drive too, so half has to do, and a few blocks would not show.
                drive.awaited = (freed >= MIN_AWAITED_LEN).then(|| drive.free.saturating_add(freed / 2));
                // Several filesystems free space only as they commit. An error shows in the next read.
                let _ = syncfs(&drive.directory);
            }
            drive.pending = 0;
            drive.measure();
            drive.keeps_deleted &= freed == 0 || drive.awaited.is_some();
        }
    }

    /// Waits for the space that drives have not freed yet: on all if the pool `is_full`, else on those of its own that
    /// are short of room. Says whether any came.
    pub fn await_freed(&mut self, is_full: bool) -> bool {
        let (began, mut has_come) = (Instant::now(), false);
        for drive in self.drives.iter_mut().filter(|drive| drive.awaited.is_some() && !drive.keeps_deleted) {
            if is_full || (drive.is_shared && drive.available < MAX_BATCH_LEN.min(drive.total / 32)) {
                while drive.awaited.is_some() && began.elapsed() < FREEING_TIMEOUT {
                    std::thread::sleep(POLL_INTERVAL);
                    drive.measure();
                }
                drive.keeps_deleted = drive.awaited.is_some();
                has_come |= !drive.keeps_deleted;
            }
        }
        has_come
    }
}
