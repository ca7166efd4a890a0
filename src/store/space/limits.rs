//! What fits: the figures that follow from the disks' sizes, and admitting a change against them.

use crate::disk::{DiskId, SECTOR};
use crate::store::heads::Head;
use crate::store::stripe::geometry::{BLOCK, Cell, Geometry, PIECE};

/// What a transaction asks of the pool's space.
#[derive(Clone, Copy)]
pub enum Need {
    /// A user's change that only deletes, so it works on a full pool.
    Nothing,
    /// Room for this many more bytes.
    Room(usize),
    /// Room for bytes that the kernel has accepted, and that would be lost. A full pool has some to spare.
    Accepted(usize),
    /// Whatever a user's change adds to the metadata. A full pool has some to spare.
    Metadata,
    /// A step of a user's change for which a reservation holds the room.
    Reserved,
    /// Room for a write of which some bytes are in the file already. It may use all the working room, since it can no
    /// longer fail as if nothing had happened.
    Rest(usize),
    /// Like [`Need::Metadata`], for what the pool records about itself.
    Record,
    /// A step of a job that has been admitted as a whole, or that frees more than it takes.
    Promised,
    /// Little or nothing, for a change that the pool makes by itself and could make again.
    Upkeep,
}

impl Need {
    pub(in crate::store) fn data(self) -> usize {
        if let Need::Room(bytes) | Need::Accepted(bytes) | Need::Rest(bytes) = self { bytes } else { 0 }
    }

    /// Whether it is admitted before it is made. Any other change is refused only once it is seen to take room.
    pub(in crate::store) fn adds_data(self) -> bool {
        matches!(self, Need::Room(_) | Need::Accepted(_) | Need::Rest(_))
    }

    pub(in crate::store) fn is_users(self) -> bool {
        !matches!(self, Need::Record | Need::Upkeep | Need::Promised)
    }

    /// Whether it is a user's change that takes room, and of which a refusal loses nothing.
    pub(in crate::store) fn may_be_refused(self) -> bool {
        matches!(self, Need::Room(_) | Need::Metadata)
    }

    /// What a change needs that has saved old values for a snapshot, or cut up shared ranges. Then even a deletion may
    /// take room.
    pub(in crate::store) fn beside_sharing(self) -> Need {
        match self {
            Need::Nothing => Need::Metadata,
            Need::Upkeep => Need::Record,
            other => other,
        }
    }
}

/// The bytes that are in memory, and will need room on the disks.
#[derive(Clone, Copy, Default)]
pub struct Pending {
    pub data: u64,
    /// The most that the checkpoint will grow by.
    pub metadata: u64,
}

/// The pool's space, in bytes of file data.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub used: u64,
    pub free: u64,
    /// The part of `free` that the caller may use.
    pub available: u64,
    /// The part of `free` that compaction has to gather first.
    pub scattered: u64,
    /// What the metadata has displaced. It is in neither `used` nor `free`.
    pub metadata: u64,
}

/// The full shards of each disk's working room.
pub const WORKING_SHARDS: u64 = 3;
const MIN_SHARD: u64 = 64 << 10;
pub const MAX_SHARD: u64 = 8 << 20;
/// With its checksums such a shard just fits in 8 MiB, so ext4 lays one right behind the other, and reuses their holes.
const HARD_DRIVE_SHARD: u64 = MAX_SHARD - (32 << 10);
const MIN_JOURNAL: u64 = 256 << 10;
/// Less than this could be lost in the padding of stripes and checkpoints.
const MIN_OWNERS_ROOM: u64 = 512 << 10;

#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// The bytes of data that the disks have room for.
    pub fit: u64,
    /// What they would have room for with one more shard on each.
    pub spare_fit: u64,
    /// The bytes of data that a byte of metadata displaces. It is on every disk, and again in every reserve.
    pub metadata_cost: u64,
    /// The longest that the journal may grow.
    pub journal: u64,
    /// The length of the longest shard of a full stripe of the widest layout, and of its segment.
    pub shard: u64,
    pub segment: u64,
    /// The bytes above its reserve, or below, of the fullest disk that a stripe would use once the pool is full.
    pub headroom: i128,
    /// The bytes of data that such a stripe has for each full shard.
    pub headroom_segment: u64,
    /// The disk that the pool itself has brought nearest to its floor, with the bytes that it has left above that.
    pub tightest: Option<(i128, DiskId)>,
    /// Whether any disk will run out of inodes before it does of bytes, unless stripes are written full.
    pub short_of_inodes: bool,
    /// How many disks a new stripe could lose, and how many the pool is meant to.
    pub margin: usize,
    pub t: usize,
}

/// The lengths of a shard and a journal for a pool whose smallest disk has this size. Each disk's reserve is a few of each.
pub fn scale(smallest: u64) -> (u64, u64) {
    // Below this, checksums and checkpoints would cost more than a smaller reserve saves.
    const SMALL: u64 = 512 << 10;
    let shard = (smallest / 128).min(SMALL).max(smallest / 256).clamp(MIN_SHARD, MAX_SHARD);
    (shard, (smallest / 64).min(SMALL).max(smallest / 512).max(MIN_JOURNAL))
}

/// The cell of the longest stripe that keeps within these lengths of a shard and a segment. Cells of whole pieces
/// cost the least processor time, and on hard drives long shards cost the fewest seeks.
pub fn full_cell(geometry: &Geometry, shard: u64, segment: usize, has_platters: bool) -> Cell {
    let shard = if has_platters { shard.min(HARD_DRIVE_SHARD) } else { shard };
    let most = (shard as usize / geometry.depth()).min(segment / geometry.layout.k());
    let unit =
        [PIECE * BLOCK, BLOCK].into_iter().skip(has_platters.into()).find(|unit| most >= *unit).unwrap_or(SECTOR);
    Cell((most - most % unit).max(SECTOR))
}

impl Limits {
    /// The bytes of data that may still be accepted, once all that is in memory has its place. It can be negative.
    pub fn room(&self, pending: Pending) -> i128 {
        i128::from(self.fit) - i128::from(pending.data) - i128::from(pending.metadata) * i128::from(self.metadata_cost)
    }

    /// Whether the stripes of many open segments, with their padding and inodes, would be nothing beside what fits.
    pub fn has_plenty(&self) -> bool {
        !self.short_of_inodes && self.fit >= self.segment * 2 * Head::COUNT as u64
    }

    /// The bytes of data that only root and the user who mounted the pool may write.
    pub fn owners_room(&self) -> u64 {
        self.segment.max(MIN_OWNERS_ROOM)
    }

    /// The headroom that is left once all that is `pending` has its place.
    pub fn headroom_after(&self, pending: Pending) -> i128 {
        let data = i128::from(pending.data) * i128::from(self.shard) / i128::from(self.headroom_segment.max(1));
        self.headroom - data - 2 * i128::from(pending.metadata)
    }

    /// Whether every disk keeps a shard above its floor once it has the metadata that is `pending`. Large disks may have
    /// room long after the small ones are full, but a commit needs t+1 of whichever are left after a failure.
    pub fn has_room_for_metadata(&self, pending: Pending) -> bool {
        self.tightest.is_none_or(|(spare, _)| spare >= i128::from(self.shard) + 2 * i128::from(pending.metadata))
    }

    pub fn admits(&self, pending: Pending, need: Need) -> bool {
        let has_room = |bytes: usize| self.room(pending) >= bytes as i128;
        let is_within = |shards: u64| {
            let pending = Pending { data: pending.data + need.data() as u64, ..pending };
            self.headroom_after(pending) + i128::from(shards * self.shard) >= 0
        };
        // A narrower stripe may pass over the fullest disks.
        let has_spare =
            |bytes: usize| self.room(pending) + i128::from(self.spare_fit.saturating_sub(self.fit)) >= bytes as i128;
        match need {
            Need::Nothing | Need::Reserved | Need::Upkeep | Need::Promised => true,
            Need::Room(bytes) => has_room(bytes) && self.has_room_for_metadata(pending),
            Need::Accepted(bytes) => has_spare(bytes) || is_within(1),
            Need::Metadata => (has_spare(1) || is_within(1)) && self.has_room_for_metadata(pending),
            Need::Record => has_room(1) || is_within(1),
            Need::Rest(bytes) => has_spare(bytes) || is_within(WORKING_SHARDS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_spares_one_shard_and_then_only_deletes() {
        let full = Limits { shard: 1000, headroom_segment: 4000, metadata_cost: 8, ..Limits::default() };
        let admitted = |data, metadata| {
            [Need::Room(1), Need::Accepted(4), Need::Metadata, Need::Nothing]
                .map(|need| full.admits(Pending { data, metadata }, need))
        };
        assert_eq!(admitted(0, 0), [false, true, true, true]);
        assert_eq!(admitted(0, 500), [false, false, true, true]);
        assert_eq!(admitted(4000, 0), [false, false, true, true]);
        assert_eq!(admitted(2000, 251), [false, false, false, true]);
    }
}
