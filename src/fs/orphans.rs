//! Inodes without a name. One lives on while the kernel refers to it, and is listed in the tree so that a crash does
//! not leak it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::extent::Load;
use super::references::ReferenceCounts;
use super::{Ino, Inode, Kind, Stepwise, extent, xattr_table};
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::meta::Table;
use crate::store::{Caller, Demand, Need, Transactions, Txn};
use crate::timeouts::{CLOSE_DELAY, UNLINK_DELAY};

#[derive(Default)]
struct References {
    counts: ReferenceCounts,
    orphans: BTreeSet<Ino>,
    /// How many orphans are being freed now.
    freeing: usize,
    /// When an inode last lost its last name.
    abandoned: Option<Instant>,
    /// The orphans that could not be freed at once: the pool was read-only, or it was full and they are shared.
    stranded: BTreeMap<Ino, OrphanPass>,
    /// The orphans that are freed together in the background. Many clones of one file cut it into many shared ranges,
    /// and each transaction has to recount all of those.
    entangled: BTreeSet<Ino>,
}

/// A pass over the extents of an orphan.
#[derive(Clone, Copy, Default)]
struct OrphanPass {
    /// Where the next step begins, which spares it a search past all that was deleted.
    next: u64,
    /// The least that a step has asked for in vain. The pass goes on behind such a step, since later ones may be free.
    refused: Option<Demand>,
}

/// An orphan is entangled if one of its first few extents lies over this many shared ranges.
const MANY_RANGES: usize = 32;
const FIRST_EXTENTS: usize = 8;
/// The most of those that one transaction frees.
const MAX_BATCH: usize = 256;

/// Frees the extents from `start` on, as many as one transaction takes, and tells `ended` where those end. If they are
/// the last and `is_rest_gone`, the inode goes too.
fn free_some(txn: &mut Txn, ino: Ino, start: u64, is_rest_gone: bool, ended: &mut u64) -> Result<()> {
    if !may_free(txn, ino)? {
        return Ok(());
    }
    let mut inode = Inode::load(txn.tree(), ino)?;
    let load = Load::new(txn.has_shares());
    let (before, end) = (inode.stored, extent::step_end(txn.tree(), ino, &(start..u64::MAX), load)?);
    extent::punch(txn, ino, &mut inode, start..end)?;
    if inode.stored < before && (end < u64::MAX || !is_rest_gone) {
        *ended = end;
        inode.save(txn.tree(), ino);
    } else if is_rest_gone {
        for name in xattr_table::names(txn.tree(), ino, &inode)? {
            xattr_table::put(txn.tree(), ino, &mut inode, &name, None)?;
        }
        if inode.kind == Kind::Symlink {
            txn.tree().delete(Table::Target.at(ino.0));
        }
        txn.tree().delete(Table::Inode.at(ino.0));
        txn.tree().delete(Table::Orphan.at(ino.0));
    }
    Ok(())
}

/// Frees what it can of a `range` whose step was refused.
fn free_unshared(txn: &mut Txn, ino: Ino, range: Range<u64>) -> Result<()> {
    if may_free(txn, ino)? {
        let mut inode = Inode::load(txn.tree(), ino)?;
        let before = inode.stored;
        extent::punch_unshared(txn, ino, &mut inode, range)?;
        if inode.stored < before {
            inode.save(txn.tree(), ino);
        }
    }
    Ok(())
}

fn may_free(txn: &mut Txn, ino: Ino) -> Result<bool> {
    Ok(txn.tree().get::<()>(&Table::Orphan.at(ino.0))?.is_some() && txn.tree().timeline().rollback().is_none())
}

pub struct Orphans {
    clock: Clock,
    transactions: Arc<Transactions>,
    references: Mutex<References>,
    /// Notified when an orphan has been freed, or has a name again.
    settled: Condvar,
}

impl Orphans {
    pub fn new(transactions: Arc<Transactions>, clock: Clock) -> Orphans {
        Orphans { clock, transactions, references: Mutex::default(), settled: Condvar::new() }
    }

    /// The caller holds a view or a transaction, so the inode cannot lose its last name meanwhile.
    pub fn refer(&self, ino: Ino) {
        self.references.lock().counts.change(ino, |count| count + 1);
    }

    pub fn is_referenced(&self, ino: Ino) -> bool {
        self.references.lock().counts.get(ino) > 0
    }

    pub fn note(&self, ino: Ino, orphan: bool) {
        let References { orphans, stranded, entangled, .. } = &mut *self.references.lock();
        // A rollback can bring back an inode that was waiting to be freed.
        stranded.remove(&ino);
        entangled.remove(&ino);
        if orphan {
            orphans.insert(ino)
        } else {
            orphans.remove(&ino)
        };
        self.settled.notify_all();
    }

    /// Waits for space that may be about to come free, since the kernel lets go of a deleted file only after `unlink`
    /// has returned. A file that is still open looks the same, so the wait is bounded.
    pub fn await_freeing(&self, began: Instant) {
        let is_expected = |references: &References| {
            let unlinked = references.abandoned.map(|at| at.min(began) + UNLINK_DELAY);
            let until = unlinked.unwrap_or(began).max(began + CLOSE_DELAY);
            let is_awaited = !references.orphans.is_empty() && self.clock.now() < until;
            (references.freeing > 0).then(|| self.clock.now() + UNLINK_DELAY).or(is_awaited.then_some(until))
        };
        let next_look = || is_expected(&self.references.lock());
        while let Some(until) = next_look() {
            self.clock.wait(until, |time| {
                let mut references = self.references.lock();
                is_expected(&references).is_none() || !self.settled.wait_for(&mut references, time).timed_out()
            });
        }
    }

    /// Called when an inode has lost its last name.
    pub fn abandon(&self, ino: Ino) {
        self.references.lock().abandoned = Some(self.clock.now());
        self.note(ino, true);
        self.forget(ino, 0);
    }

    /// Gives back `count` references.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut references = self.references.lock();
        if references.counts.change(ino, |held| held.saturating_sub(count)) == 0 && references.orphans.remove(&ino) {
            references.freeing += 1;
            drop(references);
            if self.is_entangled(ino) {
                self.references.lock().entangled.insert(ino);
            } else if let Err(error) = self.free(ino, usize::MAX) {
                tracing::warn!("a deleted file keeps its space for now: {error}");
            }
            self.references.lock().freeing -= 1;
            self.settled.notify_all();
        }
    }

    fn is_entangled(&self, ino: Ino) -> bool {
        let (view, mut looks, mut is_entangled) = (self.transactions.view(), 1..FIRST_EXTENTS, false);
        // An error is met again when the orphan is freed.
        let _ = view.has_shares().then(|| {
            extent::scan(view.tree(), ino, 0, |extent| {
                is_entangled = view.has_ranges(extent.span, MANY_RANGES) == Ok(true);
                !is_entangled && looks.next().is_some()
            })
        });
        is_entangled
    }

    /// Frees as many of `batch` as one transaction takes. If that fails, they are left to be freed one by one.
    fn free_together(&self, batch: &[Ino]) {
        let free = |txn: &mut Txn| {
            for (done, ino) in batch.iter().enumerate() {
                let mut end = u64::MAX;
                free_some(txn, *ino, 0, true, &mut end)?;
                if end < u64::MAX || Load::of_released(txn).is_full() {
                    return Ok(done + usize::from(end == u64::MAX));
                }
            }
            Ok(batch.len())
        };
        let result = self.transactions.run(Need::Upkeep, free);
        let mut references = self.references.lock();
        for ino in &batch[..*result.as_ref().unwrap_or(&batch.len())] {
            references.entangled.remove(ino);
            references.stranded.extend(result.is_err().then_some((*ino, OrphanPass::default())));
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
        orphans.retain(|(ino, ())| !self.is_referenced(Ino(*ino)));
        orphans.into_iter().try_for_each(|(ino, ())| self.free(Ino(ino), usize::MAX))
    }

    /// Has the stranded ones tried again, since a snapshot that may have had them has gone.
    pub fn retry(&self) {
        self.references.lock().stranded.values_mut().for_each(|pass| *pass = OrphanPass::default());
    }

    fn free(&self, ino: Ino, steps: usize) -> Result<()> {
        self.advance(ino, OrphanPass::default(), steps)
    }

    /// Takes up to `steps` steps of a pass. An orphan that is left then is stranded, unless it is damaged.
    fn advance(&self, ino: Ino, mut pass: OrphanPass, steps: usize) -> Result<()> {
        let mut result = Ok(());
        for _ in 0..steps {
            let mut end = u64::MAX;
            let step = |txn: &mut Txn| free_some(txn, ino, pass.next, pass.refused.is_none(), &mut end);
            match self.transactions.attempt(Caller::Owner, Need::Upkeep, step) {
                Ok(Ok(())) => {}
                Ok(Err(demand)) => {
                    pass.refused = Some(pass.refused.filter(|least| least.growth < demand.growth).unwrap_or(demand));
                    // Whatever this leaves goes with the next pass.
                    let _ = self.transactions.run(Need::Upkeep, |txn| free_unshared(txn, ino, pass.next..end));
                }
                Err(error @ Error::ReadOnly) => {
                    result = Err(error);
                    break;
                }
                Err(error) => return Err(error),
            }
            pass.next = end;
            if end == u64::MAX {
                break;
            }
        }
        if pass.next < u64::MAX || pass.refused.is_some() {
            self.references.lock().stranded.insert(ino, pass);
        }
        result
    }

    /// A stranded orphan whose pass has not ended, or for which there is room now.
    fn next_stranded(&self) -> Option<Ino> {
        let references = self.references.lock();
        if let Some((ino, _)) = references.stranded.iter().find(|(_, pass)| pass.next < u64::MAX) {
            return Some(*ino);
        }
        let least = references.stranded.iter().filter_map(|(ino, pass)| Some((*ino, pass.refused?)));
        let least = least.min_by_key(|(_, demand)| demand.growth);
        drop(references);
        least.filter(|(_, demand)| self.transactions.fits(*demand)).map(|(ino, _)| ino)
    }
}

impl Stepwise for Orphans {
    fn is_due(&self) -> bool {
        let has_entangled = !self.references.lock().entangled.is_empty();
        has_entangled || self.next_stranded().is_some()
    }

    fn step(&self) -> Result<()> {
        let batch: Vec<_> = self.references.lock().entangled.iter().take(MAX_BATCH).copied().collect();
        if !batch.is_empty() {
            self.free_together(&batch);
            return Ok(());
        }
        let stranded = self.next_stranded().and_then(|ino| self.references.lock().stranded.remove_entry(&ino));
        let Some((ino, pass)) = stranded else { return Ok(()) };
        self.advance(ino, if pass.next < u64::MAX { pass } else { OrphanPass::default() }, 1)
    }
}
