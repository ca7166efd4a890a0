//! Backups: the conversation between two pools, and what a pool remembers of its targets.
//!
//! The source speaks first, and the target only answers. So a source can add snapshots to a target, and nothing else.
//! `fs::transfer` works out and applies the records, and `wire.rs` has the bytes that carry them.

mod ledger;
mod link;
mod order;
mod receiver;
mod sender;
mod throttle;
mod verifier;
mod watch;
pub mod wire;

use std::sync::Arc;

pub use ledger::{BackupState, BackupStatus, ReplicaStatus};
pub use order::{BackupOrder, BackupReport};
pub use receiver::Receiver;
pub use sender::Sender;
pub use throttle::Throttled;
pub use watch::Watch;

use crate::error::Result;
use crate::fs::Fs;
use crate::store::Store;
use crate::upkeep::{Duties, EventSink};
use ledger::Ledger;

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
