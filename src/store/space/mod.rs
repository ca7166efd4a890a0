//! Space: how much each disk has, and the reserve that it keeps.
//!
//! Every disk keeps a reserve of bytes and inodes, in two parts. The floor has room for the journal and for a whole new
//! checkpoint, and only deleting may use it. Above it lies working room for three shards, which rebuilding and
//! compaction use, and of which one is spare for changes that a full pool should not refuse at once. Part of the
//! reserve is held in a file, where other programs cannot take it.

pub(super) mod balance;
pub(super) mod candidates;
pub(super) mod limits;
pub(super) mod widths;

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::heads::Head;
use super::stripe::MAX_SEGMENT_LEN;
use super::stripe::geometry::Geometry;
use super::{Catalog, Configuration, LayoutId, StoreOptions};
use crate::code::Layout;
use crate::disk::{Disk, DiskId, Disks, Lane, Link};
use crate::meta::{Journal, Tree};
use crate::timeouts::FREEING_TIMEOUT;
use candidates::{Candidate, Candidates, Reserve};
use limits::{Capacity, Limits, MAX_SHARD, Pending, WORKING_SHARDS, scale};
use widths::{Width, Widths};

/// The reserve file that stays on a disk while the pool is closed, so that the next mount can start a journal.
const MIN_RESERVE_FILE_LEN: u64 = 512 << 10;
/// With more free than this, a disk has a reserve file only once that is small beside its shards.
const PLENTY: u64 = 2 << 30;
/// Disks whose room differs by no more than this many shards count as equal, until there are this many placement groups.
const SLACK_SHARDS: i128 = 16;
const MAX_GROUPS: usize = 2048;
/// The least share of the data yet to come that its metadata is expected to take.
const MIN_METADATA_SHARE: f64 = 1.0 / 256.0;

/// The bytes of data that a new pool of `layout` holds in each width, on disks that each have a size and some free bytes.
pub fn mix_of_new_pool(layout: &Layout, disks: &[(u64, u64)]) -> Vec<(Width, u64)> {
    let (options, sizes) = (StoreOptions::default(), Vec::from_iter(disks.iter().map(|(size, _)| *size)));
    let (shard, journal) = scale(sizes.iter().copied().min().unwrap_or(0));
    let widths = widths_of(layout, &sizes, shard, options.segment);
    let reserve = floor(journal.min(options.journal), 0) + WORKING_SHARDS * widths.widest().shard_len();
    let rooms = Vec::from_iter(disks.iter().map(|(_, free)| i128::from(*free) - i128::from(reserve)));
    widths.all().iter().cloned().zip(widths.mix(&rooms)).collect()
}

/// The widths of a layout that no pool need have.
fn widths_of(layout: &Layout, sizes: &[u64], shard: u64, segment: usize) -> Widths {
    let geometry = |layout| Arc::new(Geometry::new(LayoutId::default(), layout));
    Widths::new(&Vec::from_iter(layout.and_narrower().into_iter().map(geometry)), sizes, shard, segment, false)
}

pub(super) fn rooms(targets: &[Candidate]) -> Vec<i128> {
    targets.iter().map(|target| target.room).collect()
}

fn floor(journal: u64, checkpoint: u64) -> u64 {
    MIN_RESERVE_FILE_LEN + 2 * journal + checkpoint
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
    candidates: Candidates,
    longest_segment: usize,
    longest_journal: u64,
    limits: RwLock<Limits>,
    /// The widths of new stripes, and the one whose segments are opened now. No lock is taken while this is held.
    widths: RwLock<(Arc<Widths>, Width)>,
    /// It is locked before the catalog.
    freeing: Mutex<Option<Freeing>>,
}

impl Space {
    pub(super) fn new(
        disks: Arc<Disks>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        journal: Arc<Journal>,
        tree: &Tree,
        options: &StoreOptions,
    ) -> Space {
        let (longest_segment, longest_journal) = (options.segment.min(MAX_SEGMENT_LEN), options.journal);
        let (limits, freeing) = Default::default();
        let candidates = Candidates::load(disks.clone(), catalog.clone(), tree);
        let widths = Arc::new(Widths::new(&config.writing_geometries(), &[], MAX_SHARD, longest_segment, false));
        let widths = RwLock::new((widths.clone(), widths.widest().clone()));
        Space { disks, config, catalog, journal, candidates, longest_segment, longest_journal, limits, widths, freeing }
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

    pub fn widths(&self) -> Arc<Widths> {
        self.widths.read().0.clone()
    }

    /// The width that a segment which is opened now is expected to get.
    pub(super) fn next_width(&self) -> Width {
        self.widths.read().1.clone()
    }

    /// The bytes of data that the disks have room for, apart from any that are in memory.
    pub fn fit(&self) -> u64 {
        self.limits.read().fit
    }

    /// The most bytes in a new shard.
    pub fn shard_len(&self) -> u64 {
        self.limits.read().shard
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
        floor(self.journal_len(), self.checkpoint_len())
    }

    /// What [`Space::floor`] would be at most, if the pool had a disk of `size` bytes.
    pub fn floor_with(&self, size: u64) -> u64 {
        floor(self.journal_len().min(scale(size).1), self.checkpoint_len())
    }

    /// The disk that the pool itself has brought nearest to its floor, if that has less than `spare` bytes above it, and
    /// stripes can leave it.
    pub fn disk_to_relieve(&self, spare: u64) -> Option<DiskId> {
        let tightest = self.limits().tightest.filter(|(left, _)| *left < spare.into() && self.can_relieve());
        tightest.map(|(_, disk)| disk)
    }

    /// Whether stripes can leave a full disk: the others have room, and new stripes are as safe.
    pub fn can_relieve(&self) -> bool {
        let Limits { fit, segment, margin, t, .. } = self.limits();
        fit >= 2 * segment && margin >= t
    }

    /// The bytes of the checkpoint on each disk.
    pub fn checkpoint_len(&self) -> u64 {
        self.journal.checkpoint_len()
    }

    /// The bytes of each disk that file data may not use.
    pub fn reserve(&self) -> u64 {
        self.floor() + WORKING_SHARDS * self.limits().shard
    }

    /// The bytes of data that disks with these `rooms` would hold under `layout`, on drives like the pool's.
    pub fn fit_with(&self, layout: &Layout, rooms: &[u64]) -> u64 {
        let sizes = Vec::from_iter(self.candidates().iter().map(|candidate| candidate.size));
        let widths = widths_of(layout, &sizes, self.shard_len(), self.longest_segment);
        widths.fit(&Vec::from_iter(rooms.iter().map(|room| i128::from(*room))))
    }

    /// Each width of new stripes, with the bytes of data that are yet to get it.
    pub fn mix(&self) -> Vec<(Width, u64)> {
        let widths = self.widths();
        widths.all().iter().cloned().zip(widths.mix(&rooms(&self.targets(None)))).collect()
    }

    /// The bytes that each disk needs for the metadata of a byte of data. The checkpoint is in the reserve again, and
    /// the data to come is allowed twice as much as there has been.
    pub(super) fn holdback(&self) -> f64 {
        let data = self.catalog.sums().used_bytes().saturating_add(self.fit() / 16).max(1);
        2.0 * (2.0 * self.checkpoint_len() as f64 / data as f64).max(MIN_METADATA_SHARE)
    }

    pub(super) fn capacity(&self, pending: Pending) -> Capacity {
        let (freeing, limits) = (self.freeing.lock(), self.limits());
        let (used, reclaimable, dropped) = self.catalog.sums().usage();
        // Compaction waits while disks are away.
        let scattered = if limits.margin < limits.t { 0 } else { reclaimable };
        let expected =
            freeing.filter(|freeing| freeing.removed.is_none_or(|at| self.disks.clock.since(at) < FREEING_TIMEOUT));
        let late =
            expected.map_or(0, |freeing| freeing.fit + i128::from(freeing.bytes) - i128::from(limits.fit)).max(0);
        let free = limits.room(pending) + late + i128::from(scattered) + i128::from(dropped);
        // While disks are away no stripe can leave a disk that is full, so that one ends all writing.
        let is_blocked = limits.margin < limits.t && !limits.has_room_for_metadata(pending);
        let free = if is_blocked { 0 } else { free.clamp(0, (u64::MAX - used).into()) as u64 };
        let metadata = self.journal.checkpoint_len().saturating_mul(limits.metadata_cost);
        Capacity { used, free, available: free, scattered, metadata }
    }

    /// Lets `take` hand over stripes for removal, and say how many bytes of data they held. Those count as free until
    /// the disks show it, so that `df` is steady.
    pub(super) fn begin_removal(&self, take: impl FnOnce() -> u64) {
        let (mut freeing, limits) = (self.freeing.lock(), self.limits());
        let bytes = take();
        // Space that only refills the reserve is not free.
        let deficit = limits.headroom.min(0) * i128::from(limits.headroom_segment) / i128::from(limits.shard.max(1));
        let fit = i128::from(limits.fit) + deficit;
        let late =
            freeing.filter(|freeing| freeing.removed.is_some_and(|at| self.disks.clock.since(at) < FREEING_TIMEOUT));
        let late = late.map_or(0, |late| (late.fit + i128::from(late.bytes) - fit).clamp(0, late.bytes.into()) as u64);
        if bytes > 0 {
            *freeing = Some(Freeing { fit, bytes: bytes + late, removed: None });
        }
    }

    /// Measures the disks once the shards of [`Space::begin_removal`] have gone.
    pub(super) fn end_removal(&self) {
        self.freeing
            .lock()
            .iter_mut()
            .for_each(|freeing| _ = freeing.removed.get_or_insert_with(|| self.disks.clock.now()));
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

    /// Whether `disk` has `len` bytes above the floor of its reserve, beside all the shards that it has yet to be given.
    pub(super) fn has_unclaimed_on(&self, disk: &Disk, len: u64) -> bool {
        let least = i128::from(len) - i128::from(WORKING_SHARDS * self.shard_len());
        self.candidates().iter().any(|candidate| candidate.disk.id == disk.id && candidate.room >= least)
    }

    fn reserve_now(&self) -> Reserve {
        // The journal that is on the disks now is part of the floor.
        let floor = self.floor().saturating_sub(self.journal.bytes());
        Reserve { floor, shard: self.shard_len(), checkpoint: self.checkpoint_len() }
    }

    /// The disks that take new shards, those with the most room first.
    pub fn candidates(&self) -> Vec<Candidate> {
        self.candidates.present(self.reserve_now())
    }

    /// The disks that take new shards, with those of about equal room in an order that follows from `seed`. Otherwise
    /// the same few would always share their stripes, and a rebuild would wait for them.
    pub fn shuffled_candidates(&self, seed: u64) -> Vec<Candidate> {
        let (mut candidates, mut random) = (self.candidates(), fastrand::Rng::with_seed(seed));
        if candidates.len() > self.config.width() && self.catalog.sums().group_count() < MAX_GROUPS {
            let most = SLACK_SHARDS * i128::from(self.shard_len());
            candidates.iter_mut().for_each(|one| one.rank += random.i128(0..=(one.room / 256).clamp(0, most)));
            candidates.sort_by_key(|one| -one.rank);
        }
        candidates
    }

    /// The disks that a new stripe may give its slots to, shuffled if there is a `seed`. Where too few work for the
    /// widest layout, disks that are away come after them, to get their shards when they return or are replaced.
    pub(super) fn targets(&self, seed: Option<u64>) -> Vec<Candidate> {
        let mut targets = seed.map_or_else(|| self.candidates(), |seed| self.shuffled_candidates(seed));
        let widths = Vec::from_iter(self.config.writing_geometries().iter().map(|one| one.layout.width()));
        let has_choice = widths.iter().any(|width| *width <= targets.len());
        let absent = self.candidates.absent(widths[0], &targets, has_choice.then(|| self.reserve_now()));
        targets.extend(absent);
        targets
    }

    /// Puts into `tree` how much each disk can hold, for a mount that begins without it.
    pub(super) fn save_sizes(&self, tree: &mut Tree) {
        self.candidates.save(tree);
    }

    /// Works out the limits from the disks as they were last measured.
    pub fn recount(&self) {
        self.recount_room(self.recount_sizes());
        let mut freeing = self.freeing.lock();
        let fit = i128::from(self.limits().fit);
        freeing.take_if(|freeing| freeing.removed.is_some() && fit >= freeing.fit + i128::from(freeing.bytes / 8 * 7));
    }

    fn recount_sizes(&self) -> Widths {
        let (candidates, margin, t) = (self.candidates(), self.config.margin(), self.config.t());
        let sizes = Vec::from_iter(self.targets(None).iter().map(|target| target.size));
        let smallest = candidates.iter().map(|candidate| candidate.size).min().unwrap_or(0);
        let (shard, journal) = scale(smallest);
        // Where inodes are few, shards are made so long that the bytes can still be used.
        let per_inode = |candidate: &Candidate| Some(candidate.size / candidate.inodes?.total.max(1));
        let per_inode = candidates.iter().filter_map(per_inode).max().unwrap_or(0);
        let shard = shard.max((2 * per_inode).min(smallest / 32)).min(MAX_SHARD);
        let widths = Widths::new(
            &self.config.writing_geometries(),
            &sizes,
            shard,
            self.longest_segment,
            self.disks.has_platters(),
        );
        let (shard, segment) = (widths.widest().shard_len(), widths.widest().segment_len() as u64);
        let journal = journal.min(self.longest_journal);
        let journal = self.disks.profiles().iter().map(|profile| profile.max_journal_len).fold(journal, u64::min);
        let mut limits = self.limits.write();
        *limits = Limits { journal, shard, segment, margin, t, ..*limits };
        widths
    }

    fn recount_room(&self, widths: Widths) {
        let targets = self.targets(None);
        let tightest = self.candidates.note_sizes(&targets, self.reserve_now());
        let (rooms, layout) = (rooms(&targets), &widths.widest().geometry.layout);
        // The last stripes of a full pool are as wide as they can be without the disks that are below their floors.
        let fullest_of = |width: &Width| {
            let used = targets.iter().filter(|one| !one.is_away);
            let absent = targets.iter().filter(|one| one.is_away).count();
            used.take(width.geometry.layout.width().saturating_sub(absent)).min_by_key(|candidate| candidate.spare)
        };
        let last = widths.all().iter().find(|width| fullest_of(width).is_some_and(|fullest| fullest.spare >= 0));
        let last = last.unwrap_or(widths.widest());
        let (fullest, fit, next) = (fullest_of(last), widths.fit(&rooms), widths.next(&rooms, self.holdback()).clone());
        let shard = i128::from(widths.widest().shard_len());
        let spare_fit = widths.fit(&Vec::from_iter(rooms.iter().map(|room| room + shard)));
        {
            let mut limits = self.limits.write();
            (limits.fit, limits.spare_fit, limits.tightest) = (fit, spare_fit, tightest);
            limits.metadata_cost = (2 * rooms.len().max(layout.width()) * layout.k()).div_ceil(layout.n()) as u64;
            limits.headroom = fullest.map_or(0, |fullest| fullest.spare) - i128::from(WORKING_SHARDS * limits.shard);
            limits.headroom_segment = last.segment_len() as u64;
            limits.short_of_inodes = targets.iter().any(|target| target.short_of_inodes);
        }
        *self.widths.write() = (Arc::new(widths), next);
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
        let deadline = self.disks.clock.now() + FREEING_TIMEOUT;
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
        let least = WORKING_SHARDS * limits.shard + MIN_RESERVE_FILE_LEN;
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
        self.disks.each(Lane::Write, |_, link| match link.reserve_len() > MIN_RESERVE_FILE_LEN {
            true => link.release_reserve().and_then(|()| link.grow_reserve(MIN_RESERVE_FILE_LEN)),
            false => Ok(()),
        });
    }
}
