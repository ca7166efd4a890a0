//! Space: how much each disk has, and the reserve that it keeps.
//!
//! Every disk keeps a reserve of bytes and inodes, in two parts. The floor has room for the journal and for a whole new
//! checkpoint, and only deleting may use it. Above it lies working room for three shards, which rebuilding and
//! compaction use, and of which one is spare for changes that a full pool should not refuse at once. Part of the
//! reserve is held in a file, where other programs cannot take it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::geometry::{Cell, Geometry};
use super::limits::{Limits, Pending, WORKING_SHARDS, full_cell};
use super::streams::Head;
use super::stripe::LONGEST_SEGMENT;
use super::{Capacity, Catalog, Configuration, StoreOptions};
use crate::code::usable_bytes;
use crate::disk::{self, CHECKSUM, Disk, Disks, Inodes, Lane, Link};
use crate::meta::Journal;

const LONGEST_SHARD: u64 = 8 << 20;
/// In a bucket each record is an object, which recovery and a scrub have to fetch.
const LONGEST_REMOTE_JOURNAL: u64 = 4 << 20;
/// The reserve file that stays on a disk while the pool is closed, so that the next mount can start a journal.
const LEAST_RESERVE_FILE: u64 = 512 << 10;
/// With more free than this, a disk has a reserve file only once that is small beside its shards.
const PLENTY: u64 = 2 << 30;
/// The inodes of the floor: a new journal, a new run, two directories of shards, and the reserve file.
const FLOOR_INODES: u64 = 5;
/// Disks whose room differs by no more than this many shards count as equal, until there are this many placement groups.
const SLACK_SHARDS: i128 = 16;
const MOST_GROUPS: usize = 2048;
/// How long a writer waits for a filesystem to give back the space of removed files.
const LONGEST_FREEING: Duration = Duration::from_secs(60);

/// A disk that takes new shards.
pub struct Candidate {
    pub disk: Arc<Disk>,
    /// Its share of its filesystem's free space, with the reserve files.
    pub free: u64,
    /// Its share of the inodes, where they are limited.
    pub inodes: Option<Inodes>,
    /// The bytes of full shards that fit above the floor of its reserve. It can be negative.
    pub spare: i128,
    /// Like `spare`, less the shards that it has yet to be given.
    unclaimed: i128,
    /// Like `unclaimed`, but of disks on one filesystem, greater for those that hold less.
    pub room: i128,
    /// Whether its inodes set `spare`, and not its bytes.
    pub short_of_inodes: bool,
    total: u64,
}

/// A filesystem, and the disks that share it.
#[derive(Default)]
struct Filesystem {
    disks: u64,
    /// The least that any of them has measured.
    space: Option<disk::Space>,
    reserve_files: u64,
    shards: u64,
}

/// Stripes whose shards are being removed, or whose space the disks have not given back yet.
#[derive(Clone, Copy)]
struct Freeing {
    /// What would fit without their space, and the bytes of data that it adds.
    fit: i128,
    bytes: u64,
    /// When the last of them was removed.
    removed: Option<Instant>,
}

pub struct Space {
    disks: Arc<Disks>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    longest_segment: usize,
    longest_journal: u64,
    limits: RwLock<Limits>,
    /// It is locked before the catalog.
    freeing: Mutex<Option<Freeing>>,
}

impl Space {
    pub(super) fn new(
        disks: Arc<Disks>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        options: &StoreOptions,
    ) -> Space {
        let (longest_segment, longest_journal) = (options.segment.min(LONGEST_SEGMENT), options.journal);
        let (limits, freeing) = Default::default();
        Space { disks, config, catalog, journal, longest_segment, longest_journal, limits, freeing }
    }

    /// The bytes of data that a byte of metadata displaces.
    pub fn metadata_cost(&self) -> u64 {
        self.limits.read().metadata_cost
    }

    /// The most bytes of metadata for which the floor of the reserve has room in a journal.
    pub fn journal_len(&self) -> u64 {
        self.limits.read().journal
    }

    pub(super) fn limits(&self) -> Limits {
        *self.limits.read()
    }

    /// The most bytes in a new segment.
    pub fn segment_len(&self) -> usize {
        self.limits.read().segment as usize
    }

    /// Whether stripes that are not full cost the pool space, because each takes an inode.
    pub fn is_short_of_inodes(&self) -> bool {
        self.limits.read().short_of_inodes
    }

    /// The bytes of each disk that only deleting may use.
    pub fn floor(&self) -> u64 {
        let journal = self.limits.read().journal;
        LEAST_RESERVE_FILE + 2 * journal + self.journal.checkpoint_len()
    }

    /// The bytes of each disk that file data may not use.
    pub fn reserve(&self) -> u64 {
        self.floor() + WORKING_SHARDS * self.limits().shard
    }

    /// The bytes of the shards that `len` bytes of data would take.
    pub fn stored_len(&self, len: u64) -> u64 {
        let (geometry, segment) = (self.config.writing_geometry(), self.segment_len() as u64);
        let stripe = |len: u64| if len == 0 { 0 } else { geometry.stripe_len(geometry.cell_for(len as usize)) };
        len / segment * stripe(segment) + stripe(len % segment)
    }

    pub(super) fn capacity(&self, pending: Pending) -> Capacity {
        let (freeing, limits) = (self.freeing.lock(), self.limits());
        let (used, reclaimable, dropped) = self.catalog.usage();
        // Compaction waits while disks are away.
        let scattered = if limits.margin < limits.t { 0 } else { reclaimable };
        let expected = freeing.filter(|freeing| freeing.removed.is_none_or(|at| at.elapsed() < LONGEST_FREEING));
        let late =
            expected.map_or(0, |freeing| freeing.fit + i128::from(freeing.bytes) - i128::from(limits.fit)).max(0);
        let free = limits.room(pending) + late + i128::from(scattered) + i128::from(dropped);
        let free = free.clamp(0, (u64::MAX - used).into()) as u64;
        let metadata = self.journal.checkpoint_len().saturating_mul(limits.metadata_cost);
        Capacity { used, free, available: free, scattered, metadata }
    }

    /// Lets `take` hand over stripes for removal, and say how many bytes of data they held. Those count as free until
    /// the disks show it, so that `df` is steady.
    pub(super) fn begin_removal(&self, take: impl FnOnce() -> u64) {
        let (mut freeing, limits) = (self.freeing.lock(), self.limits());
        let bytes = take();
        // Space that only refills the reserve is not free.
        let deficit = limits.headroom.min(0) * i128::from(limits.segment) / i128::from(limits.shard.max(1));
        let fit = i128::from(limits.fit) + deficit;
        let late = freeing.filter(|freeing| freeing.removed.is_some_and(|at| at.elapsed() < LONGEST_FREEING));
        let late = late.map_or(0, |late| (late.fit + i128::from(late.bytes) - fit).clamp(0, late.bytes.into()) as u64);
        if bytes > 0 {
            *freeing = Some(Freeing { fit, bytes: bytes + late, removed: None });
        }
    }

    /// Measures the disks once the shards of [`Space::begin_removal`] have gone.
    pub(super) fn end_removal(&self) {
        self.freeing.lock().iter_mut().for_each(|freeing| _ = freeing.removed.get_or_insert_with(Instant::now));
        self.measure();
    }

    /// Notes that a new stripe has taken the room of `len` bytes of data.
    pub(super) fn note_stripe(&self, len: u64) {
        self.freeing.lock().iter_mut().for_each(|freeing| freeing.fit -= i128::from(len));
    }

    /// Whether `disk` can take a shard of `len` bytes above the floor of its reserve.
    pub(super) fn has_spare_on(&self, disk: &Disk, len: u64) -> bool {
        self.candidates().iter().any(|candidate| candidate.disk.id == disk.id && candidate.spare >= len.into())
    }

    /// The same beside all the shards that it has yet to be given.
    pub(super) fn has_unclaimed_on(&self, disk: &Disk, len: u64) -> bool {
        self.candidates().iter().any(|candidate| candidate.disk.id == disk.id && candidate.unclaimed >= len.into())
    }

    /// Whether the disks that a new stripe would use can take its shards above their floors.
    pub(super) fn has_spare_for(&self, geometry: &Geometry, cell: Cell) -> bool {
        let len = geometry.shard_len(0, cell) as i128;
        self.candidates().iter().take(geometry.layout.width()).all(|candidate| candidate.spare >= len)
    }

    /// The disks that take new shards, those with the most room first.
    pub fn candidates(&self) -> Vec<Candidate> {
        let receivers: Vec<_> =
            self.disks.receivers().into_iter().map(|(disk, link)| (disk, link.space(), link)).collect();
        let mut filesystems: BTreeMap<u64, Filesystem> = BTreeMap::new();
        for (disk, space, link) in &receivers {
            let shared = filesystems.entry(space.filesystem).or_default();
            shared.disks += 1;
            shared.space = shared.space.filter(|least| least.free <= space.free).or(Some(*space));
            shared.reserve_files += link.reserve_len();
            shared.shards += self.catalog.share(disk.id).stored;
        }
        let mut candidates: Vec<_> = receivers
            .into_iter()
            .map(|(disk, space, link)| self.candidate(disk, &link, &filesystems[&space.filesystem]))
            .collect();
        candidates.sort_by_key(|candidate| -candidate.room);
        candidates
    }

    /// The same, but disks of about equal room come in an order that follows from `seed`. Otherwise the same few would
    /// always share their stripes, and a rebuild would wait for them.
    pub fn shuffled_candidates(&self, seed: u64) -> Vec<Candidate> {
        let (mut candidates, mut random) = (self.candidates(), fastrand::Rng::with_seed(seed));
        if candidates.len() > self.config.width() && self.catalog.group_count() < MOST_GROUPS {
            let most = SLACK_SHARDS * i128::from(self.limits().shard);
            candidates.sort_by_cached_key(|disk| -disk.room - random.i128(0..=(disk.unclaimed / 256).clamp(0, most)));
        }
        candidates
    }

    fn candidate(&self, disk: Arc<Disk>, link: &Link, shared: &Filesystem) -> Candidate {
        let space = shared.space.unwrap_or_default();
        let free = space.free.saturating_add(shared.reserve_files) / shared.disks;
        let inodes = space.inodes.map(|Inodes { total, free }| Inodes {
            total: total / shared.disks,
            free: free / shared.disks + u64::from(link.reserve_len() > 0),
        });
        // The journal that is on the disks now is part of the floor.
        let by_bytes = i128::from(free) - i128::from(self.floor().saturating_sub(self.journal.bytes()));
        let by_inodes =
            inodes.map(|inodes| (i128::from(inodes.free) - i128::from(FLOOR_INODES)) * i128::from(self.limits().shard));
        let spare = by_inodes.map_or(by_bytes, |by_inodes| by_inodes.min(by_bytes));

        let share = self.catalog.share(disk.id);
        let inherited = self.disks.predecessor(disk.id).map_or(0, |old| self.catalog.share(old.id).total());
        let unclaimed = spare - i128::from(share.owed + inherited);
        let room = unclaimed + i128::from(shared.shards / shared.disks) - i128::from(share.stored);
        let (short_of_inodes, total) = (spare < by_bytes, space.total / shared.disks);
        Candidate { disk, free, inodes, spare, unclaimed, room, short_of_inodes, total }
    }

    /// Works out the limits from the disks as they were last measured.
    pub fn recount(&self) {
        let geometry = self.config.writing_geometry();
        self.recount_sizes(&geometry);
        self.recount_room(&geometry);
        let mut freeing = self.freeing.lock();
        let fit = i128::from(self.limits().fit);
        freeing.take_if(|freeing| freeing.removed.is_some() && fit >= freeing.fit + i128::from(freeing.bytes / 8 * 7));
    }

    fn recount_sizes(&self, geometry: &Geometry) {
        let (candidates, margin, t) = (self.candidates(), self.config.margin(), self.config.t());
        let smallest = candidates.iter().map(|candidate| candidate.total).min().unwrap_or(0);
        // Where inodes are few, shards are made so long that the bytes can still be used.
        let per_inode = |candidate: &Candidate| Some(candidate.total / candidate.inodes?.total.max(1));
        let per_inode = candidates.iter().filter_map(per_inode).max().unwrap_or(0);
        let shard = (smallest / 128).max((2 * per_inode).min(smallest / 32)).clamp(64 << 10, LONGEST_SHARD);
        let cell = full_cell(geometry, shard, self.longest_segment).0;
        let (shard, segment) = ((geometry.depth() * cell) as u64, (geometry.layout.k() * cell) as u64);
        let journal = (smallest / 64).max(256 << 10).min(self.longest_journal);
        let journal = if self.disks.has_remote() { journal.min(LONGEST_REMOTE_JOURNAL) } else { journal };
        let mut limits = self.limits.write();
        *limits = Limits { journal, cell, shard, segment, margin, t, ..*limits };
    }

    fn recount_room(&self, geometry: &Geometry) {
        let (candidates, layout, Limits { cell, shard, .. }) = (self.candidates(), &geometry.layout, self.limits());
        let working = i128::from(WORKING_SHARDS * shard);
        let room = |candidate: &Candidate| (candidate.unclaimed - working).clamp(0, u64::MAX.into()) as u64;
        let mut rooms: Vec<u64> = candidates.iter().map(room).collect();
        // A slot on a missing disk needs no room now.
        rooms.resize(rooms.len().max(layout.width()), rooms.iter().copied().max().unwrap_or(0));
        let (payload, file) = (geometry.shards[0].len() * cell, geometry.shard_len(0, Cell(cell)) + CHECKSUM);
        let fullest = candidates.iter().take(layout.width()).min_by_key(|candidate| candidate.spare);

        let mut limits = self.limits.write();
        limits.fit = (u128::from(usable_bytes(layout, &rooms)) * payload as u128 / file as u128) as u64;
        limits.metadata_cost = (2 * rooms.len() * layout.k()).div_ceil(layout.n()) as u64;
        limits.headroom = fullest.map_or(0, |fullest| fullest.spare) - working;
        limits.short_of_inodes = fullest.is_some_and(|fullest| fullest.short_of_inodes);
    }

    /// Asks the disks for their space, and works out the limits.
    pub fn measure(&self) {
        self.disks.each(Lane::Watch, |_, link| link.measure());
        self.recount();
    }

    /// Like [`Space::measure`], once the filesystems have given back the space of the files that were removed.
    pub fn await_freed(&self) {
        let online = self.disks.online();
        let freeing: Vec<_> = online.iter().map(|(_, link)| link.submit(Lane::Upkeep, Link::await_freed)).collect();
        let deadline = Instant::now() + LONGEST_FREEING;
        // A disk that fails at this has no more to give.
        freeing.iter().for_each(|freed| _ = freed.wait_until(deadline));
        self.measure();
        self.freeing.lock().take_if(|freeing| freeing.removed.is_some());
    }

    /// The free bytes of all the disks.
    pub(super) fn free_bytes(&self) -> u64 {
        self.disks.online().iter().fold(0, |sum, (_, link)| sum.saturating_add(link.space().free))
    }

    /// Starts to grow the reserve files of the disks that should have one.
    pub fn grow_reserve_files(&self) {
        let limits = self.limits();
        let least = WORKING_SHARDS * limits.shard + LEAST_RESERVE_FILE;
        // It has room for all that may be in memory.
        let wanted = least + if limits.has_plenty() { Head::COUNT as u64 * limits.shard } else { 0 };
        for (disk, link) in self.disks.online() {
            let due = link.space().free < PLENTY || self.catalog.share(disk.id).stored / 100 > least;
            if due && link.can_grow_reserve(wanted) && link.is_idle() {
                link.submit(Lane::Write, move |link| link.grow_reserve(wanted));
            }
        }
    }

    pub(super) fn shrink_reserve_files(&self) {
        self.disks.each(Lane::Write, |_, link| match link.reserve_len() > LEAST_RESERVE_FILE {
            true => link.release_reserve().and_then(|()| link.grow_reserve(LEAST_RESERVE_FILE)),
            false => Ok(()),
        });
    }
}
