//! What the operator asks of a backup, and is told of it.

use serde::{Deserialize, Serialize};

use super::verifier::Mismatch;
use crate::error::Error;

/// What the operator asks of one backup.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupOrder {
    /// The name by which the target is known in the status.
    pub target: String,
    /// The only snapshot to send, in place of a new one and those before it.
    pub snapshot: Option<Vec<u8>>,
    /// Whether to compare the last common snapshot, and send none.
    pub verify: bool,
    /// The most bytes to send in a second.
    pub limit: Option<u64>,
    /// The seconds after which the next backup is overdue, or 0 for never. It is remembered.
    pub overdue: Option<u64>,
}

/// What a backup or a comparison has done, as programs get it. Fields are only ever added.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupReport {
    /// The newest snapshot that both pools have, by its name in the source.
    pub snapshot: String,
    pub sent_bytes: u64,
    pub sent_snapshots: Vec<String>,
    /// The paths of the folders whose contents are not in the backup.
    pub left_out: Vec<String>,
    pub verified_files: u64,
    pub differing_files: u64,
    /// The first 1,000 of those.
    pub differences: Vec<Mismatch>,
    pub warnings: Vec<String>,
}

/// An error of the `end` that met it, in words that make sense at the other one too.
pub(super) fn explain(end: &str, error: Error) -> Error {
    Error::Failed(match error {
        Error::NoSpace => {
            format!("the {end} is full; delete some of its snapshots or add a disk to it, and run this again")
        }
        Error::ReadOnly => format!("the {end} cannot be written; mount it without `ro`, or do as its status says"),
        Error::Posix(nix::errno::Errno::ESTALE) => format!("a snapshot of the {end} was deleted while it was in use"),
        Error::Failed(text) => text,
        error => format!("in the {end}, {error}"),
    })
}
