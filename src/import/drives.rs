//! The drives that the sources lie on: which is the fullest, how much may be copied before something is deleted, and
//! waiting for the space of deleted files.

use std::fs::File;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;

use rustix::fs::{fstatvfs, syncfs};

use super::copier::Original;
use super::exclusions::RESERVE_FILE;
use super::source::Source;
use crate::mountinfo::device_of;
use crate::pool::{DiskStatus, Status};
use crate::text::unescaped;
use crate::timeouts::{FREE_SPACE_CHECK_PERIOD, SOURCE_FREEING_TIMEOUT};

/// The bytes of a batch. Each costs two commits and a short stripe, so it is as long as the drives allow.
pub const MAX_BATCH_LEN: u64 = 1 << 30;
/// About the most that the pool keeps free on a disk that holds little.
const MAX_RESERVE_LEN: u64 = 64 << 20;
const MIN_AWAITED_LEN: u64 = 256 << 10;

/// The major and minor number of a filesystem, if the kernel tells.
pub type DriveId = Option<(u32, u32)>;

fn path_of(disk: &DiskStatus) -> PathBuf {
    unescaped(disk.path.as_bytes()).into()
}

/// The filesystem that a disk of the pool lies on.
pub fn drive_of(disk: &DiskStatus) -> DriveId {
    device_of(&File::open(disk.is_online().then(|| path_of(disk))?).ok()?)
}

/// The bytes of a drive.
#[derive(Clone, Copy, Default)]
struct DriveSpace {
    total: u64,
    /// With the blocks that are kept for root, or else the first deletions from a full drive would not show.
    free: u64,
    available: u64,
    /// What the pool's reserve files hold. They grow and shrink, and are room for the pool all the same.
    reserved: u64,
}

struct SourceDrive {
    id: DriveId,
    directory: Rc<File>,
    /// The directories of the pool's disks on it.
    disks: Vec<PathBuf>,
    space: DriveSpace,
    /// What deleting the files of the batch will free.
    pending: u64,
    /// The free bytes that it should reach, if it has not yet freed what was last deleted.
    awaited: Option<u64>,
    /// Whether it was waited for in vain, as when snapshots hold its files.
    keeps_deleted: bool,
}

impl SourceDrive {
    fn new(id: DriveId, source: &Source, pool: &Status) -> SourceDrive {
        let disks = pool.disks.iter().filter(|disk| id.is_some() && drive_of(disk) == id).map(path_of).collect();
        let (directory, space) = (source.tree.root.clone(), DriveSpace::default());
        SourceDrive { id, directory, disks, space, pending: 0, awaited: None, keeps_deleted: false }
    }

    fn is_shared(&self) -> bool {
        !self.disks.is_empty()
    }

    fn measure(&mut self) {
        // A drive that fails at this fails its reads too, which are reported.
        if let Ok(space) = fstatvfs(&self.directory) {
            let [total, free, available] =
                [space.f_blocks, space.f_bfree, space.f_bavail].map(|blocks| blocks.saturating_mul(space.f_frsize));
            let files = self.disks.iter().filter_map(|disk| disk.join(RESERVE_FILE).metadata().ok());
            self.space = DriveSpace { total, free, available, reserved: files.map(|file| file.len()).sum() };
        }
        let free = self.free();
        self.awaited.take_if(|awaited| free >= *awaited);
    }

    fn free(&self) -> u64 {
        self.space.free.saturating_add(self.space.reserved)
    }

    /// What the pool will have on it once the batch is deleted, but for the batch's own shards.
    fn expected_room(&self) -> u64 {
        self.space.available.saturating_add(self.space.reserved).saturating_add(self.pending)
    }

    /// The bytes of shards that a batch may put on it. The pool's reserve is about a sixteenth of a small drive.
    fn shard_budget(&self) -> u64 {
        let reserve = (self.space.total / 16).min(MAX_RESERVE_LEN);
        let room = self.space.available.saturating_add(self.space.reserved).saturating_sub(reserve);
        (room / 4 * 3).max(reserve / 16)
    }
}

pub struct Drives {
    drives: Vec<SourceDrive>,
    /// The index of each source's drive.
    of_source: Vec<usize>,
    /// The bytes of data in a full-width stripe for each byte of one of its shards.
    data_shards: u64,
}

/// The bytes that deleting `original` frees. A hard link outside the sources keeps them all.
fn freed_by(original: &Original) -> u64 {
    if original.names.len() < original.stat.links as usize { 0 } else { original.stat.allocated }
}

impl Drives {
    pub fn new(sources: &[Source], pool: &Status) -> Drives {
        let mut drives = Vec::<SourceDrive>::new();
        let mut index_of = |source: &Source| {
            let id = device_of(&source.tree.root);
            drives.iter().position(|drive| id.is_some() && drive.id == id).unwrap_or_else(|| {
                drives.push(SourceDrive::new(id, source, pool));
                drives.len() - 1
            })
        };
        let of_source = sources.iter().map(&mut index_of).collect();
        drives.iter_mut().for_each(SourceDrive::measure);
        let data_shards = (pool.layout.width * pool.layout.k / pool.layout.n).max(1) as u64;
        Drives { drives, of_source, data_shards }
    }

    /// The one of `sources` to take the next file from: that whose drive will have the least room after this batch.
    /// Emptying a drive without a disk gains the pool nothing, so those come last.
    pub fn fullest(&self, sources: impl Iterator<Item = usize>) -> Option<usize> {
        sources.min_by_key(|source| {
            let drive = &self.drives[self.of_source[*source]];
            (!drive.is_shared(), drive.expected_room())
        })
    }

    /// The most bytes in a batch that takes a file of `source` next, so that each drive that it frees can take its
    /// shards meanwhile. A drive with nothing left to move may fill, since waiting would gain it nothing.
    pub fn batch_len(&self, source: usize) -> u64 {
        let drives = self.drives.iter().filter(|drive| drive.pending > 0).chain([&self.drives[self.of_source[source]]]);
        let budgets = drives.filter(|drive| drive.is_shared()).map(SourceDrive::shard_budget);
        budgets.map(|budget| budget.saturating_mul(self.data_shards)).fold(MAX_BATCH_LEN, u64::min)
    }

    /// Notes that `original` has joined the batch.
    pub fn expect(&mut self, original: &Original) {
        self.drives[self.of_source[original.names[0].source]].pending += freed_by(original);
    }

    /// Measures the drives, just before a batch is deleted.
    pub fn measure(&mut self) {
        self.drives.iter_mut().for_each(SourceDrive::measure);
    }

    /// Notes that the batch has ended, and that the originals `deleted` have gone.
    pub fn note_deleted(&mut self, deleted: &[Original]) {
        for (index, drive) in self.drives.iter_mut().enumerate() {
            let own = deleted.iter().filter(|original| self.of_source[original.names[0].source] == index);
            let freed: u64 = own.map(freed_by).sum();
            if freed > 0 {
                // Others write to the drive too, so half has to do, and a few blocks would not show.
                drive.awaited = (freed >= MIN_AWAITED_LEN).then(|| drive.free().saturating_add(freed / 2));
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
            if is_full || (drive.is_shared() && drive.expected_room() < MAX_BATCH_LEN.min(drive.space.total / 4)) {
                while drive.awaited.is_some() && began.elapsed() < SOURCE_FREEING_TIMEOUT {
                    std::thread::sleep(FREE_SPACE_CHECK_PERIOD);
                    drive.measure();
                }
                drive.keeps_deleted = drive.awaited.is_some();
                has_come |= !drive.keeps_deleted;
            }
        }
        has_come
    }
}
