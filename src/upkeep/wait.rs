//! What upkeep cannot do yet without making data less safe, in words for the operator.

use crate::disk::{DiskId, Disks};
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

impl Wait {
    pub fn explain(&self, disks: &Disks) -> String {
        let away = disks.away().iter().map(|disk| shown(&disk.path())).collect::<Vec<_>>().join(", ");
        match self {
            Wait::Errors => "the rebuild waits for reads or writes that keep failing, and is tried again by itself; \
                             check the drives that have errors"
                .into(),
            Wait::Room(work) => format!("{work} waits for room on the disks; delete files or add a disk"),
            Wait::Disks(work) if away.is_empty() => format!("{work} waits for another disk; add one"),
            Wait::Disks(work) => {
                format!(
                    "{work} waits for {away}, without which the data would be less safe; reconnect or replace what is away"
                )
            }
            Wait::Lost(work) if away.is_empty() => {
                format!("{work} waits for data that cannot be read; delete the damaged files to give it up")
            }
            Wait::Lost(work) => format!(
                "{work} waits for data that cannot be read without {away}; reconnect what is away, or delete the damaged files to give it up"
            ),
            Wait::Needed(disk) => {
                let path = disks.get(*disk).map_or_else(|| disk.to_string(), |disk| shown(&disk.path()));
                format!(
                    "{path} stays in the pool while it has shards that are not sound on the others, or they are too few"
                )
            }
        }
    }
}
