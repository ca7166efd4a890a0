//! The snapshots that exist, in memory, since every change to a file has to know them.

use serde::{Deserialize, Serialize};

use super::entries::decode;
use super::key::{Key, Table};
use crate::disk::PoolId;
use crate::error::{Error, Result};

/// Snapshots are numbered from 1 in the order in which they are taken. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u32);

impl SnapshotId {
    /// Before every snapshot, and after every one.
    pub const BEGINNING: SnapshotId = SnapshotId(0);
    pub const END: SnapshotId = SnapshotId((1 << 24) - 1);

    pub fn next(self) -> SnapshotId {
        SnapshotId(self.0.saturating_add(1))
    }

    /// Takes one from the front of what is left of a key.
    pub fn take(rest: &mut &[u8]) -> Result<SnapshotId> {
        let number = u32::try_from(Key::take_number(rest)?).ok().filter(|number| *number < SnapshotId::END.0);
        number.map(SnapshotId).ok_or(Error::Damaged("the number of a snapshot"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    /// It has no inode from this number on.
    pub next_inode: u64,
    pub name: Vec<u8>,
    /// In seconds from 1970.
    pub created: i64,
    /// The bytes that its files refer to.
    pub bytes: u64,
    /// Whether a schedule took it, and so may expire it.
    pub is_scheduled: bool,
    /// What those bytes took once compressed. A record of release 0.2 ends before this.
    pub stored_bytes: Option<u64>,
}

/// The record of a pool that receives backups.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Replica {
    /// The pool that sends them.
    pub source: PoolId,
    /// The snapshot that its users see in place of the files of now. Without one they see no files.
    pub shown: Option<SnapshotId>,
    /// The snapshot that the files of now started from, if any.
    pub base: Option<SnapshotId>,
    /// The first snapshot since it became a replica.
    pub since: SnapshotId,
}

#[derive(Default)]
pub struct Timeline {
    /// The oldest first.
    snapshots: Vec<(SnapshotId, Snapshot)>,
    rollback: Option<SnapshotId>,
    replica: Option<Replica>,
}

impl Timeline {
    pub(super) const TABLES: [Table; 3] = [Table::Snapshot, Table::Rollback, Table::Replica];

    /// Follows a change to one of [`Timeline::TABLES`].
    pub(super) fn follow(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if key == [Table::Rollback as u8] {
            self.rollback = value.map(decode).transpose()?;
            return Ok(());
        } else if key[0] == Table::Replica as u8 {
            self.replica = value.map(decode).transpose()?;
            return Ok(());
        }
        let id = SnapshotId::take(&mut &key[1..])?;
        if *key != *Table::Snapshot.at(id.0.into()) {
            return Err(Error::Damaged("the table of snapshots"));
        }
        let place = self.search(id).map_or_else(|at| at..at, |at| at..at + 1);
        let snapshot: Option<Snapshot> = value.map(|value| decode(&[value, &[0]].concat())).transpose()?;
        self.snapshots.splice(place, snapshot.map(|snapshot| (id, snapshot)));
        Ok(())
    }

    fn search(&self, id: SnapshotId) -> std::result::Result<usize, usize> {
        self.snapshots.binary_search_by_key(&id, |(id, _)| *id)
    }

    pub fn all(&self) -> &[(SnapshotId, Snapshot)] {
        &self.snapshots
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.search(id).ok().map(|at| &self.snapshots[at].1)
    }

    pub fn named(&self, name: &[u8]) -> Option<SnapshotId> {
        self.snapshots.iter().find(|(_, snapshot)| snapshot.name == name).map(|(id, _)| *id)
    }

    /// The snapshot that the files are being put back to.
    pub fn rollback(&self) -> Option<SnapshotId> {
        self.rollback
    }

    pub fn replica(&self) -> Option<Replica> {
        self.replica
    }

    /// The snapshot that reads of the files of now are answered from, while those are being changed to or from it.
    pub fn stand_in(&self) -> Option<SnapshotId> {
        self.rollback.or(self.replica.and_then(|replica| replica.shown))
    }

    /// Whether the pool is a replica that has no whole snapshot yet, and so shows no files.
    pub fn is_blank(&self) -> bool {
        self.replica.is_some_and(|replica| replica.shown.is_none())
    }

    /// The newest snapshot, if it has `inode`. If it does not, none does.
    pub fn newest_with(&self, inode: u64) -> Option<SnapshotId> {
        self.snapshots.last().filter(|(_, newest)| inode < newest.next_inode).map(|(id, _)| *id)
    }

    /// Like [`Timeline::newest_with`], among the snapshots before `end`.
    pub(super) fn newest_before(&self, end: SnapshotId, inode: u64) -> Option<SnapshotId> {
        let before = &self.snapshots[..self.search(end).unwrap_or_else(|at| at)];
        before.last().filter(|(_, newest)| inode < newest.next_inode).map(|(id, _)| *id)
    }

    /// No snapshot before this number has `inode`, and it is older than all from there on.
    pub(super) fn birth(&self, inode: u64) -> SnapshotId {
        let without = self.snapshots.partition_point(|(_, snapshot)| snapshot.next_inode <= inode);
        self.snapshots[..without].last().map_or(SnapshotId::BEGINNING, |(id, _)| id.next())
    }

    /// The numbers around `id` that no snapshot has, if those that `are_gone` are left out.
    pub fn gap(&self, id: SnapshotId, are_gone: impl Fn(SnapshotId) -> bool) -> std::ops::Range<SnapshotId> {
        let (before, after) = self.snapshots.split_at(self.search(id).unwrap_or_else(|at| at));
        let stays = |(id, _): &(SnapshotId, Snapshot)| Some(*id).filter(|id| !are_gone(*id));
        let start = before.iter().rev().find_map(stays).map_or(SnapshotId::BEGINNING, SnapshotId::next);
        start..after.iter().find_map(stays).unwrap_or(SnapshotId::END)
    }
}
