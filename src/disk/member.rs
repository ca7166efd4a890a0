//! A disk as the pool records it, and every way in which its state changes.

use serde::{Deserialize, Serialize};

use super::DiskId;

/// Whether a disk counts towards the quorum for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Active,
    /// It went missing, and all that it held was rebuilt on the others. It becomes active again if it returns.
    ///
    /// Of a disk and the one that replaces it, only one is active and the other stands like this: the new one while
    /// the old one works, and otherwise the old one. So a replace never adds to the disks that may be missed.
    Vacated,
    /// `force` declared it gone for good.
    Expelled,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: DiskId,
    /// Where it was last seen. This names a missing disk to people, and is never used to find one.
    pub path: Vec<u8>,
    pub state: MemberState,
}

impl Member {
    pub fn new(id: DiskId) -> Member {
        Member { id, path: Vec::new(), state: MemberState::Staying(Standing::Active) }
    }
}

/// What the pool means to do with a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub enum MemberState {
    Staying(Standing),
    /// Its shards are being moved to any other disks, after which it is dropped.
    Leaving(Standing),
    /// Its shards are being copied to this successor, after which it is dropped.
    BeingReplaced(Standing, DiskId),
    /// Its replace is being undone, so it takes its shards back from this successor, which leaves.
    Reinstated(Standing, DiskId),
}

/// The standing, whether it is leaving, and the successor.
type Stored = (Standing, bool, Option<DiskId>);

impl From<Stored> for MemberState {
    fn from(stored: Stored) -> MemberState {
        match stored {
            (standing, false, None) => MemberState::Staying(standing),
            (standing, true, None) => MemberState::Leaving(standing),
            (standing, true, Some(successor)) => MemberState::BeingReplaced(standing, successor),
            (standing, false, Some(successor)) => MemberState::Reinstated(standing, successor),
        }
    }
}

impl From<MemberState> for Stored {
    fn from(state: MemberState) -> Stored {
        match state {
            MemberState::Staying(standing) => (standing, false, None),
            MemberState::Leaving(standing) => (standing, true, None),
            MemberState::BeingReplaced(standing, successor) => (standing, true, Some(successor)),
            MemberState::Reinstated(standing, successor) => (standing, false, Some(successor)),
        }
    }
}

/// Each is made inside `Committer::configure`, or before writing begins, so that it is recorded at once.
#[derive(Clone, Copy)]
pub enum Transition {
    /// It counts towards the quorum: it is back, or stands in for the disk that it replaces.
    Activate,
    /// It ceases to count: it was rebuilt on the others, or its partner in a replace counts instead.
    Vacate,
    /// `force` declares it gone for good. No other transition undoes that.
    Expel,
    /// It begins to leave.
    Remove,
    /// It begins to leave for this successor.
    Replace(DiskId),
    /// Its remove or replace is undone.
    Keep,
    /// Its successor has been dropped from the pool.
    ForgetSuccessor,
}

impl MemberState {
    pub fn standing(self) -> Standing {
        Stored::from(self).0
    }

    pub fn is_leaving(self) -> bool {
        Stored::from(self).1
    }

    pub fn successor(self) -> Option<DiskId> {
        Stored::from(self).2
    }

    pub(super) fn after(self, transition: Transition) -> MemberState {
        let (standing, is_leaving, successor) = self.into();
        MemberState::from(match transition {
            Transition::Activate | Transition::Vacate if standing == Standing::Expelled => return self,
            Transition::Activate => (Standing::Active, is_leaving, successor),
            Transition::Vacate => (Standing::Vacated, is_leaving, successor),
            Transition::Expel => (Standing::Expelled, is_leaving, successor),
            Transition::Remove => (standing, true, successor),
            Transition::Replace(successor) => (standing, true, Some(successor)),
            Transition::Keep => (standing, false, successor),
            Transition::ForgetSuccessor => (standing, is_leaving, None),
        })
    }
}
