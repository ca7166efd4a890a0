//! Whose shards a repair may rebuild on other disks, beside those of disks that are leaving.

use crate::disk::DiskId;

#[derive(Clone)]
pub enum Evacuate {
    /// Those of every disk that is missing or faulted.
    All,
    Only(Vec<DiskId>),
}

impl Evacuate {
    pub(super) fn covers(&self, disk: DiskId) -> bool {
        match self {
            Evacuate::All => true,
            Evacuate::Only(disks) => disks.contains(&disk),
        }
    }

    pub(super) fn and(self, other: &Evacuate) -> Evacuate {
        match (self, other) {
            (Evacuate::Only(these), Evacuate::Only(those)) => Evacuate::Only([&these[..], those].concat()),
            _ => Evacuate::All,
        }
    }
}
