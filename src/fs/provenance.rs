//! What backups have to know of a snapshot: which one it is in any pool, and where it came from.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Ino;
use super::tags::SNAPSHOTS;
use crate::disk::PoolId;
use crate::error::Result;
use crate::meta::{Key, Snapshot, SnapshotId, Table, Tree};

/// The folder setting that keeps files out of backups. It is stored only when it is off.
pub(super) const BACKUP: &str = "backup";

/// The most directories that a backup can leave out.
pub const MAX_LEFT_OUT: usize = 4096;

/// Names a snapshot in every pool that has it. Its number does not, since each pool counts for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotUid(pub [u8; 16]);

/// The directories that are sent as if they were empty.
pub type LeftOut = BTreeSet<Ino>;

/// Why a snapshot was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Occasion {
    Request,
    Schedule,
    Backup,
    /// The files of a pool as it became a replica. It stands in for the snapshot whose uid it has.
    Demotion,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Provenance {
    pub uid: SnapshotUid,
    pub occasion: Occasion,
    /// When it arrived, in seconds from 1970 by this machine's clock, if another pool took it. A backup's snapshot also
    /// counts as arrived once this pool has become a replica with it.
    pub arrived: Option<i64>,
    /// The directories whose contents it came without.
    pub lacks: LeftOut,
    /// The folders that had `backup=off` or `snapshots=off` when it was taken.
    pub unwanted: LeftOut,
    /// What was left out when it was last sent.
    pub sent_without: Option<LeftOut>,
}

pub(super) fn key(id: SnapshotId) -> Key {
    Table::Provenance.at(id.0.into())
}

/// The folders that have one of `settings`. One more than the limit is enough for a backup to refuse them.
pub(super) fn folders_with(tree: &Tree, settings: &[&str]) -> LeftOut {
    let found = tree.folders().all().filter(|(_, it)| settings.iter().any(|name| it.settings.contains_key(*name)));
    found.map(|(id, _)| Ino(id.0)).take(MAX_LEFT_OUT + 1).collect()
}

impl Provenance {
    /// For a snapshot that this pool takes now.
    pub(super) fn new(tree: &Tree, occasion: Occasion) -> Provenance {
        let (uid, unwanted) = (SnapshotUid(crate::crypto::random()), folders_with(tree, &[BACKUP, SNAPSHOTS]));
        Provenance { uid, occasion, arrived: None, lacks: LeftOut::new(), unwanted, sent_without: None }
    }

    /// A snapshot that release 0.2 took has no record, so its uid is worked out from what is known of it.
    pub(super) fn load(tree: &Tree, pool: PoolId, (id, snapshot): (SnapshotId, &Snapshot)) -> Result<Provenance> {
        Ok(tree.get(&key(id))?.unwrap_or_else(|| Provenance {
            uid: SnapshotUid(short_hash(&(pool, id, snapshot.next_inode, &snapshot.name, snapshot.created))),
            occasion: if snapshot.is_scheduled { Occasion::Schedule } else { Occasion::Request },
            arrived: None,
            lacks: LeftOut::new(),
            unwanted: LeftOut::new(),
            sent_without: None,
        }))
    }
}

/// The first 16 bytes of the BLAKE3 of a value's encoding.
pub(super) fn short_hash(value: &impl Serialize) -> [u8; 16] {
    let hash = blake3::hash(&crate::meta::encode(value));
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// A snapshot with all that is known of it.
#[derive(Clone)]
pub struct Traced {
    pub id: SnapshotId,
    pub snapshot: Snapshot,
    pub provenance: Provenance,
}

impl Traced {
    /// Whether a backup from this pool took it, and so deletes it once no target needs it.
    pub fn is_own_backup(&self) -> bool {
        self.provenance.occasion == Occasion::Backup && self.provenance.arrived.is_none()
    }
}
