//! Space: what fits, how large a segment is, and which disks take a stripe.
//!
//! Every disk keeps a reserve of bytes and inodes, in two parts. The floor has room for the journal and for a whole new
//! checkpoint, and only deleting may use it. Above it lies working room for three shards, which rebuilding and
//! compaction use, and of which one is spare for changes that a full pool should not refuse at once. Part of the
//! reserve is held as ballast, where other programs cannot take it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::geometry::{BLOCK, Cell, Geometry, PIECE};
use super::seal::MOST_CLOSED;
use super::stripe::LONGEST_SEGMENT;
use super::{Need, State, Store};
use crate::code::usable_bytes;
use crate::disk::{CHECKSUM, Disk, Inodes, Lane, SECTOR, Space, Standing};
use crate::error::{Error, Result, fail};

const LONGEST_SHARD: u64 = 8 << 20;
/// The ballast that stays on a disk while the pool is closed, so that the next mount can start a journal.
const LEAST_BALLAST: u64 = 512 << 10;
/// With more free than this, a disk holds ballast only once that is small beside its shards.
const PLENTY: u64 = 2 << 30;
/// The inodes of the floor: a new journal, a new run, the directory of the shards, and the ballast.
const FLOOR_INODES: u64 = 4;
/// How long a writer waits for a filesystem to give back the space of removed files.
const SETTLING: Duration = Duration::from_secs(60);

/// Figures that follow from the disks' sizes.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// The bytes of data that the disks have room for.
    fit: u64,
    /// The bytes of data that a byte of metadata displaces. It is on every disk, and again in every reserve.
    metadata_cost: u64,
    pub journal: u64,
    shard: u64,
    segment: usize,
    /// The bytes above its reserve, or below, of the fullest disk that a new stripe would use.
    headroom: i128,
    /// The bytes of a full shard, and of the data of its stripe.
    full: (u64, u64),
    /// Whether that disk will run out of inodes before it does of bytes, unless stripes are written full.
    short_of_inodes: bool,
    /// How many disks a new stripe could lose, and how many the pool is meant to.
    pub margin: usize,
    pub t: usize,
}

impl Limits {
    /// The bytes of data that may still be accepted, once all that is in memory has its place. It can be negative.
    pub(super) fn room(&self, state: &State) -> i128 {
        i128::from(self.fit) - i128::from(state.segments.unsealed()) - growth(state) * i128::from(self.metadata_cost)
    }

    /// The headroom that is left once all that is in memory, and `bytes` more, has its place.
    fn headroom(&self, state: &State, bytes: usize) -> i128 {
        let data = i128::from(state.segments.unsealed()) + bytes as i128;
        self.headroom - data * i128::from(self.full.0) / i128::from(self.full.1.max(1)) - 2 * growth(state)
    }

    pub(super) fn admits(&self, state: &State, need: Need) -> bool {
        let has_spare = |bytes| self.headroom(state, bytes) + i128::from(self.full.0) >= 0;
        match need {
            Need::Nothing | Need::Upkeep => true,
            Need::Room(bytes) => self.room(state) >= bytes as i128,
            Need::Accepted(bytes) => self.room(state) >= bytes as i128 || has_spare(bytes),
            Need::Metadata | Need::Record => has_spare(0),
        }
    }

    pub fn full_cell(&self, geometry: &Geometry) -> Cell {
        let most = (self.shard as usize / geometry.depth()).min(self.segment / geometry.layout.k());
        let unit = [PIECE * BLOCK, BLOCK].into_iter().find(|unit| most >= *unit).unwrap_or(SECTOR);
        Cell((most - most % unit).max(SECTOR))
    }

    fn ballast(&self, geometry: &Geometry) -> u64 {
        (MOST_CLOSED * geometry.depth() * self.full_cell(geometry).0) as u64 + LEAST_BALLAST
    }
}

/// The most that the checkpoint will grow by.
fn growth(state: &State) -> i128 {
    (state.tree.growth() + state.segments.unsaved_owners()) as i128
}

/// The pool's space, in bytes of file data.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub used: u64,
    pub free: u64,
    /// The part of `free` that compaction has to gather first.
    pub scattered: u64,
}

/// A disk that takes new shards.
pub struct Candidate {
    pub disk: Arc<Disk>,
    /// Its share of its filesystem's free space, ballast included.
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

impl Store {
    /// The disks that take new shards, those with the most room first.
    pub fn candidates(&self) -> Vec<Candidate> {
        #[derive(Default)]
        struct Shared {
            disks: u64,
            space: Option<Space>,
            ballast: u64,
            held: u64,
        }
        let receivers = self.disks.receivers();
        let receivers: Vec<_> = {
            let segments = &self.state.read().segments;
            let describe = |(disk, link): (Arc<Disk>, Arc<crate::disk::Link>)| {
                let replaced =
                    self.disks.predecessor(disk.id).map_or(0, |old| segments.held(old.id) + segments.owed(old.id));
                (segments.held(disk.id), segments.owed(disk.id) + replaced, disk, link.space(), link.ballast())
            };
            receivers.into_iter().map(describe).collect()
        };
        let mut filesystems: BTreeMap<u64, Shared> = BTreeMap::new();
        for (held, _, _, space, ballast) in &receivers {
            let shared = filesystems.entry(space.filesystem).or_default();
            shared.disks += 1;
            shared.space = shared.space.filter(|least| least.free <= space.free).or(Some(*space));
            shared.ballast += ballast;
            shared.held += held;
        }
        // The journal that is on the disks now is part of the floor.
        let floor = i128::from(self.floor().saturating_sub(self.journal.bytes()));
        let shard = i128::from(self.limits.read().full.0);
        let candidate = |(held, owed, disk, space, ballast): (u64, u64, _, Space, u64)| {
            let shared = &filesystems[&space.filesystem];
            let space = shared.space.unwrap_or(space);
            let free = space.free.saturating_add(shared.ballast) / shared.disks;
            let inodes = space.inodes.map(|Inodes { total, free }| Inodes {
                total: total / shared.disks,
                free: free / shared.disks + u64::from(ballast > 0),
            });
            let by_inodes = inodes.map(|inodes| (i128::from(inodes.free) - i128::from(FLOOR_INODES)) * shard);
            let short_of_inodes = by_inodes.is_some_and(|by_inodes| by_inodes < i128::from(free) - floor);
            let spare = by_inodes.filter(|_| short_of_inodes).unwrap_or(i128::from(free) - floor);
            let unclaimed = spare - i128::from(owed);
            let room = unclaimed + i128::from(shared.held / shared.disks) - i128::from(held);
            Candidate { disk, free, inodes, spare, unclaimed, room, short_of_inodes, total: space.total / shared.disks }
        };
        let mut candidates: Vec<_> = receivers.into_iter().map(candidate).collect();
        candidates.sort_by_key(|candidate| -candidate.room);
        candidates
    }

    /// The layout that the next stripe gets.
    pub(super) fn writing_geometry(&self) -> Arc<Geometry> {
        let config = self.config();
        let geometry = self.geometry(config.layout);
        let online = self.disks.receivers().len();
        config
            .interim
            .filter(|_| online + geometry.layout.t() < geometry.layout.width())
            .map_or(geometry, |interim| self.geometry(interim))
    }

    /// Whether new stripes get the pool's own layout, and not an interim one.
    pub fn writes_own_layout(&self) -> bool {
        self.writing_geometry().id == self.config().layout
    }

    /// How many disks a stripe could lose if it was written now.
    pub fn margin(&self) -> usize {
        let layout = &self.writing_geometry().layout;
        layout.t().saturating_sub(layout.width().saturating_sub(self.disks.receivers().len()))
    }

    /// The bytes of each disk that only deleting may use.
    pub fn floor(&self) -> u64 {
        LEAST_BALLAST + 2 * self.limits.read().journal + self.journal.checkpoint_len()
    }

    /// Whether `disk` can take a shard of `len` bytes above the floor of its reserve.
    pub(super) fn has_spare_on(&self, disk: &Disk, len: u64) -> bool {
        self.candidates().iter().any(|candidate| candidate.disk.id == disk.id && candidate.spare >= len.into())
    }

    /// The same for the disks that a new stripe would use.
    pub(super) fn has_spare_for(&self, geometry: &Geometry, cell: Cell) -> bool {
        let len = geometry.shard_len(0, cell) as i128;
        self.candidates().iter().take(geometry.layout.width()).all(|candidate| candidate.spare >= len)
    }

    /// Whether the changes in memory take the pool into its reserve.
    pub(super) fn is_cramped(&self) -> bool {
        let state = self.state.read();
        self.limits.read().headroom(&state, 0) < 0
    }

    pub fn admits(&self, need: Need) -> bool {
        let state = self.state.read();
        self.limits.read().admits(&state, need)
    }

    /// Whether stripes that are not full cost the pool space, because each takes an inode.
    pub fn is_short_of_inodes(&self) -> bool {
        self.limits.read().short_of_inodes
    }

    /// The bytes of the shards that `len` bytes of data would take.
    pub fn stored_len(&self, len: u64) -> u64 {
        let (geometry, segment) = (self.writing_geometry(), self.segment_len() as u64);
        let stripe = |len: u64| if len == 0 { 0 } else { geometry.stripe_len(geometry.cell_for(len as usize)) };
        len / segment * stripe(segment) + stripe(len % segment)
    }

    /// The bytes of each disk that file data may not use.
    pub fn reserve(&self) -> u64 {
        let shard = self.limits.read().full.0;
        self.floor() + MOST_CLOSED as u64 * shard
    }

    /// The most bytes in a new segment.
    pub fn segment_len(&self) -> usize {
        let geometry = self.writing_geometry();
        self.limits.read().full_cell(&geometry).0 * geometry.layout.k()
    }

    /// Works out the limits from the disks as they were last measured.
    pub fn recount(&self) {
        let (candidates, geometry) = (self.candidates(), self.writing_geometry());
        let (margin, t) = (self.margin(), self.geometry(self.config().layout).layout.t());
        let smallest = candidates.iter().map(|candidate| candidate.total).min().unwrap_or(0);
        // Where inodes are few, shards are made so long that the bytes can still be used.
        let per_inode = |candidate: &Candidate| Some(candidate.total / candidate.inodes?.total.max(1));
        let per_inode = candidates.iter().filter_map(per_inode).max().unwrap_or(0);
        {
            let mut limits = self.limits.write();
            limits.shard = (smallest / 128).max((2 * per_inode).min(smallest / 32)).clamp(64 << 10, LONGEST_SHARD);
            limits.journal = (smallest / 64).max(256 << 10).min(self.options.journal);
            limits.segment = self.options.segment.min(LONGEST_SEGMENT);
            let cell = limits.full_cell(&geometry).0 as u64;
            limits.full = (geometry.depth() as u64 * cell, geometry.layout.k() as u64 * cell);
            (limits.margin, limits.t) = (margin, t);
        }
        self.raise_margins(margin);
        let (candidates, working) = (self.candidates(), i128::from(self.limits.read().full.0) * MOST_CLOSED as i128);
        let fullest = candidates.iter().take(geometry.layout.width()).min_by_key(|candidate| candidate.spare);
        let mut rooms: Vec<u64> = candidates
            .iter()
            .map(|candidate| (candidate.unclaimed - working).clamp(0, u64::MAX.into()) as u64)
            .collect();
        // A slot on a missing disk needs no room now.
        rooms.resize(rooms.len().max(geometry.layout.width()), rooms.iter().copied().max().unwrap_or(0));
        let raw = usable_bytes(&geometry.layout, &rooms);
        let cell = self.limits.read().full_cell(&geometry);
        let (payload, shard) = (geometry.shards[0].len() * cell.0, geometry.shard_len(0, cell) + CHECKSUM);
        let mut limits = self.limits.write();
        limits.fit = (u128::from(raw) * payload as u128 / shard as u128) as u64;
        limits.metadata_cost = (2 * rooms.len() * geometry.layout.k()).div_ceil(geometry.layout.n()) as u64;
        limits.headroom = fullest.map_or(0, |fullest| fullest.spare) - working;
        limits.short_of_inodes = fullest.is_some_and(|fullest| fullest.short_of_inodes);
    }

    /// Notes that the bytes in the journal have been as safe as a stripe with this margin.
    fn raise_margins(&self, margin: usize) {
        let is_lower = |had: Option<usize>| had.is_some_and(|had| had < margin);
        if self.state.read().segments.summaries.values().any(|summary| is_lower(summary.margin)) {
            for summary in self.state.write().segments.summaries.values_mut().filter(|summary| is_lower(summary.margin))
            {
                summary.margin = Some(margin);
            }
        }
    }

    /// Whether some bytes stay in the journal until a stripe can be as safe.
    pub fn has_waiting_segments(&self) -> bool {
        let (segments, limits) = (&self.state.read().segments, *self.limits.read());
        segments.closed.keys().any(|segment| segments.must_wait(*segment, limits.margin, limits.t))
    }

    /// Waits for the space of the files that were removed, and works out the limits.
    pub fn settle_space(&self) {
        let online = self.disks.online();
        let settling: Vec<_> = online.iter().map(|(_, link)| link.submit(Lane::Upkeep, |link| link.settle())).collect();
        let deadline = Instant::now() + SETTLING;
        settling.iter().for_each(|settled| _ = settled.wait_until(deadline));
        self.measure();
    }

    /// Asks the disks for their space, and works out the limits.
    pub fn measure(&self) {
        self.disks.each(Lane::Watch, |_, link| link.measure());
        self.recount();
    }

    /// Starts to grow the ballast of disks that should hold it and do not.
    pub fn hold_ballast(&self) {
        let wanted = self.limits.read().ballast(&self.writing_geometry());
        for (disk, link) in self.disks.online() {
            let free = link.space().free;
            let due = free < PLENTY || self.state.read().segments.held(disk.id) / 100 > wanted;
            if due && link.can_grow_ballast(wanted) && link.is_idle() {
                link.submit(Lane::Write, move |link| link.hold_ballast(wanted));
            }
        }
    }

    pub(super) fn shrink_ballast(&self) {
        self.disks.each(Lane::Write, |_, link| {
            if link.ballast() > LEAST_BALLAST {
                link.drop_ballast().and_then(|()| link.hold_ballast(LEAST_BALLAST))
            } else {
                Ok(())
            }
        });
    }

    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.segments;
        let limits = self.limits.read();
        // Compaction waits while disks are away.
        let scattered = if limits.margin < limits.t { 0 } else { segments.reclaimable };
        let free = limits.room(&state) + i128::from(scattered);
        let free = free.clamp(0, u64::MAX.into()) as u64;
        Capacity { used: segments.live_bytes, free, scattered }
    }

    /// The missing disks that get the slots of a new stripe for which there is no disk that works.
    pub(super) fn absentees(&self, geometry: &Geometry) -> Vec<Arc<Disk>> {
        let mut absent = self.disks.all();
        absent.retain(|disk| disk.online().is_none());
        absent.sort_by_key(|disk| (disk.is_leaving(), disk.standing() != Standing::Active));
        absent.truncate(geometry.layout.width().saturating_sub(self.disks.receivers().len()));
        absent
    }

    /// Chooses a disk for each slot of a new stripe: those with the most room, which keeps the most space usable.
    /// Slots that are left over go to missing disks, to be filled when they return or are replaced.
    pub(super) fn place(&self, geometry: &Geometry, cell: Cell) -> Result<Vec<Arc<Disk>>> {
        let layout = &geometry.layout;
        let mut candidates = self.candidates();
        candidates.truncate(layout.width());
        let is_full = |candidate: &Candidate| {
            candidate.free < (geometry.depth() * cell.0) as u64
                || candidate.inodes.is_some_and(|inodes| inodes.free == 0)
        };
        if candidates.iter().any(is_full) {
            self.disks.each(Lane::Write, |_, link| link.measure());
            return Err(Error::NoSpace);
        }
        let present = candidates.len();
        let mut disks: Vec<_> = candidates.into_iter().map(|candidate| candidate.disk).collect();
        let mut absent = self.absentees(geometry);
        absent.retain(|disk| disks.iter().all(|chosen| chosen.id != disk.id));
        disks.extend(absent.into_iter().take(layout.width() - present));
        if disks.len() < layout.width() || present + layout.t() < layout.width() {
            fail!("too few disks work to hold a stripe; reconnect or replace the others");
        }
        if geometry.shards.iter().all(|cells| cells.len() == geometry.depth()) || present < layout.width() {
            // Slots differ in how much of them is data, so they take turns on the disks.
            disks.sort_by_key(|disk| disk.id);
            let turn = self.turn.fetch_add(1, std::sync::atomic::Ordering::Relaxed) % disks.len();
            disks.rotate_left(turn);
            return Ok(disks);
        }
        let mut slots: Vec<usize> = (0..layout.width()).collect();
        slots.sort_by_key(|slot| std::cmp::Reverse(geometry.shards[*slot].len()));
        let mut placed: Vec<_> = slots.into_iter().zip(disks).collect();
        placed.sort_by_key(|(slot, _)| *slot);
        Ok(placed.into_iter().map(|(_, disk)| disk).collect())
    }
}
