//! Inodes without a name. One lives on while the kernel refers to it, and is listed in the tree so that a crash does
//! not leak it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::extent::Load;
use super::references::Counts;
use super::{Ino, Inode, Kind, extent, xattr};
use crate::error::{Error, Result};
use crate::meta::Table;
use crate::store::{Need, Transactions, Txn};

/// How long the kernel is given to let go of a file that has just lost its last name, and of one that was just closed.
const UNLINK_DELAY: Duration = Duration::from_millis(500);
const CLOSE_DELAY: Duration = Duration::from_millis(30);

#[derive(Default)]
struct References {
    counts: Counts,
    orphans: BTreeSet<Ino>,
    /// How many orphans are being freed now.
    freeing: usize,
    /// When an inode last lost its last name.
    abandoned: Option<Instant>,
    /// Whether a full pool has kept an orphan from being freed, since a snapshot has it.
    has_stranded: bool,
}

pub struct Orphans {
    transactions: Arc<Transactions>,
    references: Mutex<References>,
}

impl Orphans {
    pub fn new(transactions: Arc<Transactions>) -> Orphans {
        Orphans { transactions, references: Mutex::default() }
    }

    /// The caller holds a view or a transaction, so the inode cannot lose its last name meanwhile.
    pub fn refer(&self, ino: Ino) {
        self.references.lock().counts.change(ino, |count| count + 1);
    }

    pub fn note(&self, ino: Ino, orphan: bool) {
        let orphans = &mut self.references.lock().orphans;
        if orphan {
            orphans.insert(ino)
        } else {
            orphans.remove(&ino)
        };
    }

    /// Waits for space that may be about to come free, since the kernel lets go of a deleted file only after `unlink`
    /// has returned. A file that is still open looks the same, so the wait is bounded.
    pub fn await_freeing(&self, began: Instant) {
        let expected = |references: &References| {
            let recent = references.abandoned.is_some_and(|at| at.min(began).elapsed() < UNLINK_DELAY);
            references.freeing > 0 || (!references.orphans.is_empty() && (recent || began.elapsed() < CLOSE_DELAY))
        };
        while expected(&self.references.lock()) {
            sleep(Duration::from_millis(2));
        }
    }

    /// Called when an inode has lost its last name.
    pub fn abandon(&self, ino: Ino) {
        self.references.lock().abandoned = Some(Instant::now());
        self.note(ino, true);
        self.forget(ino, 0);
    }

    /// Gives back `count` references.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut references = self.references.lock();
        if references.counts.change(ino, |held| held.saturating_sub(count)) == 0 && references.orphans.remove(&ino) {
            references.freeing += 1;
            drop(references);
            if let Err(error) = self.free(ino, usize::MAX) {
                tracing::warn!("a deleted file keeps its space until the pool is unmounted: {error}");
            }
            self.references.lock().freeing -= 1;
        }
    }

    /// Frees every orphan, as far as `steps` go for each. Nothing may refer to them: the pool is not mounted yet, or no
    /// longer.
    pub fn free_all(&self, steps: usize) -> Result<()> {
        let orphans = self.transactions.view().tree().numbered::<()>(&Table::Orphan.key())?;
        orphans.into_iter().try_for_each(|(ino, ())| self.free(Ino(ino), steps))
    }

    /// Frees the orphans that nothing refers to. No new reference can come, since they have no name.
    pub fn free_unreferenced(&self) -> Result<()> {
        let mut orphans = self.transactions.view().tree().numbered::<()>(&Table::Orphan.key())?;
        orphans.retain(|(ino, ())| self.references.lock().counts.get(Ino(*ino)) == 0);
        orphans.into_iter().try_for_each(|(ino, ())| self.free(Ino(ino), usize::MAX))
    }

    /// Frees those that a snapshot kept from it, now that one has gone.
    pub fn retry(&self) {
        let has_stranded = std::mem::take(&mut self.references.lock().has_stranded);
        if has_stranded && let Err(error) = self.free_unreferenced() {
            tracing::warn!("deleted files keep their space for now: {error}");
        }
    }

    fn free(&self, ino: Ino, steps: usize) -> Result<()> {
        // Each step says where the next begins, which spares that one a search past all that was deleted.
        let step = |txn: &mut Txn, start: u64| {
            if txn.tree().get::<()>(&Table::Orphan.at(ino.0))?.is_none() || txn.tree().timeline().rollback().is_some() {
                return Ok(None);
            }
            let mut inode = Inode::load(txn.tree(), ino)?;
            let load = Load::new(txn.has_shares());
            let (before, end) = (inode.stored, extent::step_end(txn.tree(), ino, &(start..u64::MAX), load)?);
            extent::punch(txn, ino, &mut inode, start..end)?;
            if end < u64::MAX && inode.stored < before {
                inode.save(txn.tree(), ino);
                return Ok(Some(end));
            }
            for name in xattr::names(txn.tree(), ino, &inode)? {
                xattr::put(txn.tree(), ino, &mut inode, &name, None)?;
            }
            if inode.kind == Kind::Symlink {
                txn.tree().delete(Table::Target.at(ino.0));
            }
            txn.tree().delete(Table::Inode.at(ino.0));
            txn.tree().delete(Table::Orphan.at(ino.0));
            Ok(None)
        };
        let mut next = Some(0);
        for _ in 0..steps {
            let Some(start) = next else { break };
            next = match self.transactions.run(Need::Upkeep, |txn| step(txn, start)) {
                Err(Error::NoSpace) if self.transactions.view().tree().timeline().newest_with(ino.0).is_some() => {
                    self.references.lock().has_stranded = true;
                    None
                }
                next => next?,
            };
        }
        Ok(())
    }
}
