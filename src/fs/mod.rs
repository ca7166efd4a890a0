//! POSIX: inodes, directories, extents and extended attributes, as entries of the store's tree.
//!
//! Each operation is one transaction. The kernel has checked permissions before it gets here.

mod acl;
mod attributes;
mod data;
mod diff;
mod digest;
mod directory;
mod extent;
mod folders;
mod freed;
mod front_end;
mod gathering;
mod holds;
mod inode;
mod links;
mod live;
mod names;
mod orphans;
mod paths;
mod provenance;
mod pruner;
mod punching;
mod quota;
mod read_back;
mod readahead;
mod references;
mod relocator;
mod rename;
mod rollback;
mod room;
mod shown;
mod snapshots;
mod sorter;
mod spared;
mod stepwise;
mod stretches;
mod tags;
mod transfer;
mod usage;
mod whereabouts;
mod xattr;
mod xattr_table;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use nix::errno::Errno;
use parking_lot::Mutex;

pub use crate::clock::Time;
pub use acl::ACCESS as ACCESS_ACL;
pub use attributes::Attributes;
pub use data::{Allocate, Seek};
pub use diff::{Change, Difference};
pub use digest::{Digester, FileDigest};
pub use directory::{DirEntry, MAX_NAME_LEN};
pub use folders::{FOLDER_SETTINGS, SettingChanges};
pub use front_end::FrontEnd;
pub use gathering::{Census, Composer, Composing, GatherRule, GatheredShare, Haste, has_gathered_folders};
pub use gathering::{PLACEMENT, PLACEMENT_CHOICES, parse_placement};
pub use holds::Holder;
pub use inode::{Ino, Inode, Kind};
pub use links::Linker;
pub use names::NewNode;
pub use orphans::Orphans;
pub use paths::{Harm, Paths};
pub use provenance::{LeftOut, MAX_LEFT_OUT, Occasion, SnapshotUid, Traced};
pub use pruner::Pruner;
pub use quota::EXCEEDED as QUOTA_EXCEEDED;
pub use read_back::ReadBack;
pub use relocator::{Parity, Relocator};
pub use rename::Rename;
pub use rollback::Rollback;
pub use shown::{HIDDEN_NAME, may_appear, path_of_snapshot};
pub use snapshots::{Snapshots, Title};
pub use stepwise::Stepwise;
pub use tags::Retagger;
pub use transfer::{Arrival, Base, Cursor, Delta, InodeDigest, InodeFields, MAX_DATA_LEN, Record};
pub use transfer::{ReplicaState, Scope, StreamHeader};
pub use usage::FileFootprint;
pub use xattr::SetXattr;

use crate::clock::Clock;
use crate::disk::Disks;
use crate::error::Result;
use crate::meta::Table;
use crate::store::{Activity, Caller, Capacity, Committer, Epoch, Need, Reader, Store, Transactions};
use readahead::Readahead;
use room::Room;

/// The operations of the filesystem. What has to be remembered between them belongs to the parts that it holds.
#[derive(Clone)]
pub struct Fs {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    activity: Arc<Activity>,
    transactions: Arc<Transactions>,
    reader: Arc<Reader>,
    committer: Arc<Committer>,
    readahead: Arc<Readahead>,
    room: Arc<Room>,
    pub orphans: Arc<Orphans>,
    pub rollback: Arc<Rollback>,
    pub pruner: Arc<Pruner>,
    pub linker: Arc<Linker>,
    pub retagger: Arc<Retagger>,
    /// Whether only the pool's owner may enter `.peelfs`.
    are_snapshots_private: Arc<AtomicBool>,
    /// Whether users' changes are refused, because the pool is a replica or is about to become one.
    is_replica: Arc<AtomicBool>,
    front_end: Arc<Mutex<Option<Weak<dyn FrontEnd>>>>,
    clock: Clock,
}

impl Fs {
    pub fn new(store: &Store, relocator: Arc<Relocator>) -> Fs {
        let orphans = Arc::new(Orphans::new(store.transactions.clone(), store.disks.clock));
        let pruner = Arc::new(Pruner::new(store.transactions.clone(), store.catalog.clone(), orphans.clone()));
        let is_replica = Arc::new(AtomicBool::new(store.transactions.view().tree().timeline().replica().is_some()));
        Fs {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            activity: store.activity.clone(),
            transactions: store.transactions.clone(),
            reader: store.reader.clone(),
            committer: store.committer.clone(),
            readahead: Arc::new(Readahead::new(store.transactions.clone(), store.reader.clone(), store.disks.clock)),
            room: Arc::new(Room::new(store, relocator, orphans.clone(), pruner.clone(), is_replica.clone())),
            rollback: Arc::new(Rollback::new(store.transactions.clone())),
            linker: Arc::new(Linker::new(store.transactions.clone())),
            retagger: Arc::new(Retagger::new(store.transactions.clone())),
            are_snapshots_private: Arc::default(),
            is_replica,
            front_end: Arc::default(),
            pruner,
            orphans,
            clock: store.disks.clock,
        }
    }

    /// This filesystem for users who are neither root nor the one who mounted the pool, and so get less of its room.
    pub fn for_other_users(&self) -> Fs {
        Fs { room: Arc::new(self.room.of(Caller::Other)), ..self.clone() }
    }

    pub fn now(&self) -> Time {
        self.clock.wall()
    }

    /// Comes before any change to these inodes.
    pub fn prepare_change(&self, inodes: &[Ino]) -> Result<()> {
        if inodes.iter().any(|ino| ino.snapshot().is_some() || self.is_replica()) {
            return Err(Errno::EROFS.into());
        }
        self.rollback.finish()
    }

    /// Closes `.peelfs` to all but the pool's owner, or opens it.
    pub fn set_snapshots_private(&self, are_private: bool) {
        self.are_snapshots_private.store(are_private, Relaxed);
    }

    /// Whether an inode is to be shown as one that only the pool's owner may enter.
    pub fn is_private(&self, ino: Ino) -> bool {
        shown::is_made_up(ino) && self.are_snapshots_private.load(Relaxed)
    }

    /// Makes the root directory of a new pool.
    pub fn format(&self, uid: u32, gid: u32) -> Result<()> {
        let root = Inode { links: 2, parent: Ino::ROOT, ..Inode::new(Kind::Directory, 0o755, uid, gid, self.now()) };
        self.transactions.run(Need::Nothing, |txn| {
            root.save(txn.tree(), Ino::ROOT);
            txn.tree().put(Table::NextInode.key(), &(Ino::ROOT.0 + 1));
            links::set_unlinked(txn.tree(), None);
            Ok(())
        })
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> Result<()> {
        self.committer.sync()
    }

    /// Like [`Fs::sync`], for one who does not want to wait long for the compression of other files. Whoever syncs the
    /// root means the whole pool.
    pub fn sync_file(&self, file: Ino) -> Result<()> {
        if file == Ino::ROOT { self.sync() } else { self.transactions.sync_file(file.0) }
    }

    pub fn capacity(&self) -> Capacity {
        self.room.capacity()
    }

    /// The bytes of file data that a byte of metadata takes the room of.
    pub fn metadata_cost(&self) -> u64 {
        self.room.metadata_cost()
    }

    /// Like [`Fs::capacity`], for one who has just freed space on the drives, and cannot wait until that is noticed.
    pub fn measure_capacity(&self) -> Capacity {
        self.room.measure()
    }

    /// Gives back `count` references to an inode.
    pub fn forget(&self, ino: Ino, count: u64) {
        self.orphans.forget(ino, count);
    }

    /// Whether any reference to an inode has not been given back.
    pub fn is_referenced(&self, ino: Ino) -> bool {
        self.orphans.is_referenced(ino)
    }

    /// Frees every inode without a name. Nothing may refer to them: the pool is not mounted yet, or no longer.
    pub fn free_orphans(&self) -> Result<()> {
        self.orphans.free_all(usize::MAX)
    }

    /// Like [`Fs::free_orphans`], but a file of very many extents is only begun.
    pub fn free_short_orphans(&self) -> Result<()> {
        const STEPS: usize = 16;
        self.orphans.free_all(STEPS)
    }

    /// Like [`Fs::free_orphans`], for a pool that is in use.
    pub fn free_unreferenced_orphans(&self) -> Result<()> {
        self.orphans.free_unreferenced()
    }
}
