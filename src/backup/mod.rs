//! Backups: the conversation between two pools, and what a pool remembers of its targets.
//!
//! The source speaks first, and the target only answers. So a source can add snapshots to a target, and nothing else.
//! `fs::transfer` works out and applies the records, and `wire.rs` has the bytes that carry them.

mod ledger;
mod link;
mod receiver;
mod sender;
mod throttle;
mod verifier;
mod watch;
pub mod wire;

use std::sync::Arc;

pub use ledger::{BackupState, BackupStatus, ReplicaStatus};
pub use receiver::Receiver;
pub use sender::{BackupReport, Sender};
pub use throttle::Throttled;
pub use watch::Watch;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::store::Store;
use crate::upkeep::{Duties, EventSink};
use ledger::Ledger;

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

/// The two ends of backups, as a pool has them.
pub struct Backups {
    pub sender: Sender,
    pub receiver: Receiver,
    ledger: Arc<Ledger>,
}

impl Backups {
    pub fn new(store: &Store, fs: Arc<Fs>, duties: &Duties, events: EventSink) -> Result<Backups> {
        let ledger = Arc::new(Ledger::load(store, fs.clone(), events)?);
        let (failed, overdue) = (ledger.clone(), ledger.clone());
        duties.add("backup", Arc::new(move || failed.failures()));
        duties.add(crate::upkeep::BACKUP_OVERDUE, Arc::new(move || overdue.delays()));
        let (sender, receiver) =
            (Sender::new(store, fs.clone(), ledger.clone()), Receiver::new(store, fs, ledger.clone()));
        Ok(Backups { sender, receiver, ledger })
    }

    /// The pools that this one is backed up to, and what it shows if it is a backup itself.
    pub fn status(&self) -> Result<(Vec<BackupStatus>, Option<ReplicaStatus>)> {
        Ok((self.ledger.targets(), self.ledger.replica()?))
    }

    /// Stops expecting backups to `target`, and frees the snapshots that were kept for it.
    pub fn forget(&self, target: &str) -> Result<()> {
        self.ledger.forget(target)
    }
}

/// An error of the `end` that met it, in words that make sense at the other one too.
fn explain(end: &str, error: Error) -> Error {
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
