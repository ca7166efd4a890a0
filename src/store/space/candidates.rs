//! The room of each disk that new shards may go to.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::limits::WORKING_SHARDS;
use crate::disk::{self, Disk, DiskId, Disks, Inodes, Link, Standing};
use crate::meta::{Table, Tree};
use crate::store::Catalog;

/// The inodes of the floor: a new journal, a new run, two directories of shards, and the reserve file.
const FLOOR_INODES: u64 = 5;
/// A disk's capacity is saved again once it has changed by one part in this many.
const CAPACITY_SLACK: u64 = 256;

/// A disk that takes new shards.
pub struct Candidate {
    pub disk: Arc<Disk>,
    /// Whether it does not work now, and is to get its shards later.
    pub is_away: bool,
    /// Its share of its filesystem's size.
    pub size: u64,
    /// Its share of its filesystem's free space, with the reserve files.
    pub free: u64,
    /// Its share of the inodes, where they are limited.
    pub inodes: Option<Inodes>,
    /// The bytes of full shards that fit above the floor of its reserve. It can be negative.
    pub spare: i128,
    /// The bytes above its whole reserve, less the shards that it has yet to be given. It can be negative.
    pub room: i128,
    /// Like `room`, but of disks on one filesystem, greater for those that hold less. Shards go to the highest.
    pub rank: i128,
    /// Whether its inodes set `spare`, and not its bytes.
    pub short_of_inodes: bool,
}

impl Candidate {
    /// Whether its filesystem would take a file of `len` bytes.
    pub(in crate::store) fn can_take(&self, len: u64) -> bool {
        self.free >= len && self.inodes.is_none_or(|inodes| inodes.free > 0)
    }
}

/// What each disk keeps back.
#[derive(Clone, Copy)]
pub(super) struct Reserve {
    /// The part of the floor that no file takes yet.
    pub floor: u64,
    pub shard: u64,
    pub checkpoint: u64,
}

/// A filesystem, and the disks that share it.
#[derive(Default)]
struct Filesystem {
    disks: u64,
    /// The least that any of them has measured.
    space: Option<disk::DiskSpace>,
    reserve_files: u64,
    shards: u64,
}

/// The bytes that a disk has for shards and checkpoints together: as last seen, and as the tree has them.
#[derive(Clone, Copy)]
struct DiskCapacity {
    seen: u64,
    saved: Option<u64>,
    /// The most that this mount has seen while the disk was above its floor.
    peak: Option<u64>,
}

pub(super) struct Candidates {
    disks: Arc<Disks>,
    catalog: Arc<Catalog>,
    /// No other lock is taken while this is held.
    capacities: Mutex<BTreeMap<DiskId, DiskCapacity>>,
}

impl Candidates {
    pub fn load(disks: Arc<Disks>, catalog: Arc<Catalog>, tree: &Tree) -> Candidates {
        // The entries only guide placement, so a pool opens without them.
        let saved = tree.numbered::<u64>(&Table::DiskSize.key()).unwrap_or_default().into_iter();
        let capacity =
            |(id, seen)| Some((DiskId(u32::try_from(id).ok()?), DiskCapacity { seen, saved: Some(seen), peak: None }));
        Candidates { disks, catalog, capacities: Mutex::new(saved.filter_map(capacity).collect()) }
    }

    /// The disks that work and take new shards, the highest rank first.
    pub fn present(&self, reserve: Reserve) -> Vec<Candidate> {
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
            .map(|(disk, space, link)| self.candidate(disk, &link, &filesystems[&space.filesystem], reserve))
            .collect();
        candidates.sort_by_key(|candidate| -candidate.rank);
        candidates
    }

    fn candidate(&self, disk: Arc<Disk>, link: &Link, shared: &Filesystem, reserve: Reserve) -> Candidate {
        let space = shared.space.unwrap_or_default();
        let free = space.free.saturating_add(shared.reserve_files) / shared.disks;
        let inodes = space.inodes.map(|Inodes { total, free }| Inodes {
            total: total / shared.disks,
            free: free / shared.disks + u64::from(link.reserve_len() > 0),
        });
        let by_bytes = i128::from(free) - i128::from(reserve.floor);
        let by_inodes =
            inodes.map(|inodes| (i128::from(inodes.free) - i128::from(FLOOR_INODES)) * i128::from(reserve.shard));
        let spare = by_inodes.map_or(by_bytes, |by_inodes| by_inodes.min(by_bytes));

        let share = self.catalog.share(disk.id);
        let room = spare - i128::from(share.owed + self.inherited(&disk) + WORKING_SHARDS * reserve.shard);
        let rank = room + i128::from(shared.shards / shared.disks) - i128::from(share.stored);
        let (short_of_inodes, size) = (spare < by_bytes, space.total / shared.disks);
        Candidate { disk, is_away: false, size, free, inodes, spare, room, rank, short_of_inodes }
    }

    /// The bytes that a disk has yet to take over from the one that it replaces.
    fn inherited(&self, disk: &Disk) -> u64 {
        self.disks.predecessor(disk.id).map_or(0, |old| self.catalog.share(old.id).total())
    }

    /// What a disk holds or will hold. The checkpoint counts twice, since the reserve has room for another.
    fn load_of(&self, disk: &Disk, reserve: Reserve) -> i128 {
        i128::from(self.catalog.share(disk.id).total() + self.inherited(disk)) + 2 * i128::from(reserve.checkpoint)
    }

    /// As many disks that are away as `present` lacks of `width`.
    ///
    /// With a `reserve`, each has the room that it had when it was last seen, so that it is not owed more than it can
    /// hold. Otherwise, or if that is not known, it limits nothing.
    pub fn absent(&self, width: usize, present: &[Candidate], reserve: Option<Reserve>) -> Vec<Candidate> {
        let mut absent = self.disks.all();
        absent.retain(|disk| disk.online().is_none() && present.iter().all(|other| other.disk.id != disk.id));
        absent.sort_by_key(|disk| (disk.is_leaving(), disk.standing() != Standing::Active));
        absent.truncate(width.saturating_sub(present.len()));
        let most = present.iter().map(|candidate| candidate.room).max().unwrap_or(0);
        let describe = |disk: Arc<Disk>| {
            let known = self.capacities.lock().get(&disk.id).map(|capacity| capacity.seen);
            let room = known.zip(reserve).map_or(most, |(all, reserve)| i128::from(all) - self.load_of(&disk, reserve));
            let (free, spare) = (u64::MAX, u64::MAX.into());
            Candidate {
                disk,
                is_away: true,
                size: known.unwrap_or(u64::MAX),
                free,
                inodes: None,
                spare,
                room,
                rank: room,
                short_of_inodes: false,
            }
        };
        absent.into_iter().map(describe).collect()
    }

    /// Remembers how much each of `candidates` that works can hold.
    ///
    /// Returns the one with the least `spare` bytes, not counting what other programs have taken during this mount. So
    /// it is the disk that the pool's own shards and metadata have brought nearest to its floor. A disk is left out if
    /// moving shards off it would not help: it has none, is short of inodes, or is replacing another.
    pub fn note_sizes(&self, candidates: &[Candidate], reserve: Reserve) -> Option<(i128, DiskId)> {
        let own_spare = |candidate: &Candidate| {
            let (disk, load) = (&candidate.disk, self.load_of(&candidate.disk, reserve));
            let is_exempt = self.catalog.share(disk.id).stored == 0
                || candidate.short_of_inodes
                || self.disks.predecessor(disk.id).is_some();
            let seen = (candidate.rank + load).clamp(0, u64::MAX.into()) as u64;
            let mut capacities = self.capacities.lock();
            let known = capacities.entry(disk.id).or_insert(DiskCapacity { seen, saved: None, peak: None });
            known.seen = seen;
            known.peak = known.peak.max(Some(seen).filter(|_| candidate.spare >= 0));
            Some((candidate.spare + i128::from(known.peak?.saturating_sub(seen)), disk.id)).filter(|_| !is_exempt)
        };
        candidates.iter().filter(|candidate| !candidate.is_away).filter_map(own_spare).min()
    }

    /// Puts the capacities that have changed into `tree`, and takes out those of disks that have left.
    pub fn save(&self, tree: &mut Tree) {
        let members = Vec::from_iter(self.disks.all().iter().map(|disk| disk.id));
        self.capacities.lock().retain(|id, DiskCapacity { seen, saved, .. }| {
            let (key, is_member) = (Table::DiskSize.at(id.0.into()), members.contains(id));
            if !is_member {
                tree.delete(key);
            } else if saved.is_none_or(|saved| saved.abs_diff(*seen) > saved / CAPACITY_SLACK) {
                tree.put(key, seen);
                *saved = Some(*seen);
            }
            is_member
        });
        tree.end_transaction(true);
    }
}
