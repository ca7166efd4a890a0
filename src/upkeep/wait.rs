//! What upkeep cannot do yet without making data less safe, in words for the operator.

use std::sync::Arc;

use crate::disk::{Disk, DiskId, Disks};
use crate::text::shown;

/// An obstacle, and the work that it holds up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// Reads or writes keep failing.
    Errors,
    /// The disks that could take the shards have no room above their reserves.
    Room(&'static str),
    /// Too few disks work for a copy that is as safe as the old one.
    Disks(&'static str),
    /// Some bytes cannot be read from the disks that are present.
    Lost(&'static str),
    /// A disk that is leaving cannot be let go yet.
    Needed(DiskId),
}

fn paths(disks: &[Arc<Disk>]) -> String {
    disks.iter().map(|disk| shown(&disk.path())).collect::<Vec<_>>().join(", ")
}

impl Wait {
    pub fn explain(&self, disks: &Disks) -> String {
        // A disk that was declared gone for good is refused if it is reconnected.
        let (gone, away): (Vec<_>, Vec<_>) = disks.away().into_iter().partition(|disk| disks.is_gone_for_good(disk.id));
        let (gone, away) = (paths(&gone), paths(&away));
        match self {
            Wait::Errors => "the rebuild waits for reads or writes that keep failing, and is tried again by itself; \
                             check the drives that have errors"
                .into(),
            Wait::Room(work) => format!("{work} waits for room on the disks; add a disk, or delete files"),
            Wait::Disks(work) if !away.is_empty() => format!(
                "{work} waits for {away}, without which the data would be less safe; bring back or replace what is away"
            ),
            Wait::Disks(work) if !gone.is_empty() => format!("{work} waits for more disks; replace {gone}"),
            Wait::Disks(work) => format!("{work} waits for another disk; add one"),
            Wait::Lost(work) if away.is_empty() => {
                format!("{work} waits for data that cannot be read; delete the damaged files to give it up")
            }
            Wait::Lost(work) => format!(
                "{work} waits for data that cannot be read without {away}; bring back what is away, and only if that is gone for good, delete the damaged files"
            ),
            Wait::Needed(disk) => {
                let step = match disks.get(*disk) {
                    Some(disk) if disk.is_offline() => "take it back with `peelfs disk online`, and ",
                    Some(disk) if disk.link().is_some() => "leave it connected, and ",
                    _ => "",
                };
                let path = disks.get(*disk).map_or_else(|| disk.to_string(), |disk| shown(&disk.path()));
                format!(
                    "{path} stays in the pool until its shards are sound on enough other disks; {step}see to the rest of the status"
                )
            }
        }
    }
}
