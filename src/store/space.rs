//! Space: what fits, how large a segment is, and which disks take a stripe.
//!
//! Every disk keeps a reserve that file data may not use. It has room for the segments in memory, the journal and the
//! next checkpoint, so that what was accepted can be stored and a full pool can still delete. Part of it is held as
//! ballast, where other programs cannot take it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::geometry::{BLOCK, Cell, Geometry, PIECE};
use super::seal::MOST_CLOSED;
use super::stripe::LONGEST_SEGMENT;
use super::{State, Store};
use crate::code::usable_bytes;
use crate::disk::{CHECKSUM, Disk, Lane, SECTOR, Standing};
use crate::error::{Error, Result, fail};

const LONGEST_SHARD: u64 = 8 << 20;
/// The ballast that stays on a disk while the pool is closed, so that the next mount can start a journal.
const LEAST_BALLAST: u64 = 512 << 10;
/// With more free than this, a disk holds ballast only once that is small beside its shards.
const PLENTY: u64 = 2 << 30;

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
}

impl Limits {
    /// The bytes of data that may still be accepted, once all that is in memory has its place. It can be negative.
    pub(super) fn room(&self, state: &State) -> i128 {
        let metadata = state.tree.growth() as i128 * i128::from(self.metadata_cost);
        i128::from(self.fit) - i128::from(state.segments.unsealed()) - metadata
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
    /// Like `free`, but of disks on one filesystem, greater for those that hold less.
    pub room: i128,
    total: u64,
}

impl Store {
    /// The disks that take new shards, those with the most room first.
    pub fn candidates(&self) -> Vec<Candidate> {
        #[derive(Default)]
        struct Shared {
            disks: u64,
            free: Option<u64>,
            ballast: u64,
            held: u64,
        }
        let mut online = self.disks.online();
        online.retain(|(disk, _)| !disk.is_leaving() && disk.standing() == Standing::Active);
        let online: Vec<_> = {
            let segments = &self.state.read().segments;
            online
                .into_iter()
                .map(|(disk, link)| (segments.held(disk.id), disk, link.space(), link.ballast()))
                .collect()
        };
        let mut filesystems: BTreeMap<u64, Shared> = BTreeMap::new();
        for (held, _, space, ballast) in &online {
            let shared = filesystems.entry(space.filesystem).or_default();
            shared.disks += 1;
            shared.free = Some(shared.free.map_or(space.free, |free| free.min(space.free)));
            shared.ballast += ballast;
            shared.held += held;
        }
        let candidate = |(held, disk, space, _): (u64, _, crate::disk::Space, _)| {
            let shared = &filesystems[&space.filesystem];
            let free = shared.free.unwrap_or(0).saturating_add(shared.ballast) / shared.disks;
            let room = i128::from(free) + i128::from(shared.held / shared.disks) - i128::from(held);
            Candidate { disk, free, room, total: space.total / shared.disks }
        };
        let mut candidates: Vec<_> = online.into_iter().map(candidate).collect();
        candidates.sort_by_key(|candidate| -candidate.room);
        candidates
    }

    /// The layout that the next stripe gets.
    pub(super) fn writing_geometry(&self) -> Arc<Geometry> {
        let config = self.config();
        let geometry = self.geometry(config.layout);
        let online = self.disks.online().iter().filter(|(disk, _)| !disk.is_leaving()).count();
        config
            .interim
            .filter(|_| online + geometry.layout.t() < geometry.layout.width())
            .map_or(geometry, |interim| self.geometry(interim))
    }

    /// Whether new stripes get the pool's own layout, and not an interim one.
    pub fn writes_own_layout(&self) -> bool {
        self.writing_geometry().id == self.config().layout
    }

    /// The bytes of each disk that file data may not use.
    pub fn reserve(&self) -> u64 {
        let limits = *self.limits.read();
        limits.ballast(&self.writing_geometry()) + 2 * limits.journal + self.journal.checkpoint_len()
    }

    /// The most bytes in a new segment.
    pub fn segment_len(&self) -> usize {
        let geometry = self.writing_geometry();
        self.limits.read().full_cell(&geometry).0 * geometry.layout.k()
    }

    /// Works out the limits from the disks as they were last measured.
    pub fn recount(&self) {
        let candidates = self.candidates();
        let smallest = candidates.iter().map(|candidate| candidate.total).min().unwrap_or(0);
        {
            let mut limits = self.limits.write();
            limits.shard = (smallest / 128).clamp(64 << 10, LONGEST_SHARD);
            limits.journal = (smallest / 64).max(256 << 10).min(self.options.journal);
            limits.segment = self.options.segment.min(LONGEST_SEGMENT);
        }
        // The journal that is on the disks now is part of the reserve.
        let kept = self.reserve().saturating_sub(self.journal.bytes());
        let mut rooms: Vec<u64> = candidates.iter().map(|candidate| candidate.free.saturating_sub(kept)).collect();
        let geometry = self.writing_geometry();
        // A slot on a missing disk needs no room now.
        rooms.resize(rooms.len().max(geometry.layout.width()), rooms.iter().copied().max().unwrap_or(0));
        let raw = usable_bytes(&geometry.layout, &rooms);
        let cell = self.limits.read().full_cell(&geometry);
        let (payload, shard) = (geometry.shards[0].len() * cell.0, geometry.shard_len(0, cell) + CHECKSUM);
        let mut limits = self.limits.write();
        limits.fit = (u128::from(raw) * payload as u128 / shard as u128) as u64;
        limits.metadata_cost = (2 * rooms.len() * geometry.layout.k()).div_ceil(geometry.layout.n()) as u64;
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
            if due && link.ballast() < wanted && free > wanted - link.ballast() && link.is_idle() {
                link.submit(Lane::Write, move |link| link.hold_ballast(wanted));
            }
        }
    }

    pub(super) fn shrink_ballast(&self) {
        self.disks.each(Lane::Write, |_, link| {
            if link.ballast() > LEAST_BALLAST {
                link.drop_ballast().and_then(|()| link.measure()).and_then(|()| link.hold_ballast(LEAST_BALLAST))
            } else {
                Ok(())
            }
        });
    }

    pub fn capacity(&self) -> Capacity {
        let state = self.state.read();
        let segments = &state.segments;
        let free = self.limits.read().room(&state) + i128::from(segments.reclaimable);
        let free = free.clamp(0, u64::MAX.into()) as u64;
        Capacity { used: segments.live_bytes, free, scattered: segments.reclaimable }
    }

    /// Chooses a disk for each slot of a new stripe: those with the most room, which keeps the most space usable.
    /// Slots that are left over go to missing disks, to be filled when they return or are replaced.
    pub(super) fn place(&self, geometry: &Geometry, cell: Cell) -> Result<Vec<Arc<Disk>>> {
        let layout = &geometry.layout;
        let mut candidates = self.candidates();
        candidates.truncate(layout.width());
        if candidates.iter().any(|candidate| candidate.free < (geometry.depth() * cell.0) as u64) {
            self.disks.each(Lane::Write, |_, link| link.measure());
            return Err(Error::NoSpace);
        }
        let present = candidates.len();
        let mut disks: Vec<_> = candidates.into_iter().map(|candidate| candidate.disk).collect();
        let mut absent = self.disks.all();
        absent.retain(|disk| disk.online().is_none() && disks.iter().all(|chosen| chosen.id != disk.id));
        absent.sort_by_key(|disk| (disk.is_leaving(), disk.standing() != Standing::Active));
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
