//! What upkeep cannot do yet without making data less safe, in words for the operator.

use super::Upkeep;
use crate::disk::DiskId;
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

impl Upkeep {
    pub(super) fn explain(&self, wait: &Wait) -> String {
        let disks = &self.store.disks;
        let mut away = disks.all();
        away.retain(|disk| disk.online().is_none() && !disks.is_vacated(disk));
        let away = away.iter().map(|disk| shown(&disk.path())).collect::<Vec<_>>().join(", ");
        match wait {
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
                format!("{path} stays in the pool until the other disks can do without it")
            }
        }
    }

    /// Whether the last repair left work undone.
    pub fn has_waits(&self) -> bool {
        !self.waits.lock().is_empty()
    }

    /// Notes that a repair would find nothing to do.
    pub fn clear_waits(&self) {
        self.waits.lock().clear();
    }

    /// All that is held up now.
    pub fn waiting(&self) -> Vec<String> {
        let mut waits = self.waits.lock().clone();
        waits.extend(self.is_compaction_waiting().then_some(Wait::Disks("compaction")));
        waits
            .extend(self.store.has_waiting_segments().then_some(Wait::Disks("moving small writes out of the journal")));
        waits.iter().map(|wait| self.explain(wait)).collect()
    }
}
