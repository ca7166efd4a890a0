//! Freeing what only deleted snapshots had.
//!
//! A snapshot is deleted by one small change, which also lists it as deleted. Its old values go afterwards, in steps,
//! and the last step takes it off that list. So after a crash the work is simply begun again.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Stepwise;
use super::extent::Load;
use super::orphans::Orphans;
use crate::error::{Error, Result};
use crate::meta::{Search, SnapshotId, Table};
use crate::store::{Catalog, Need, Span, Transactions, Txn};

/// The old values that are looked for at a time.
const LOOK: usize = 8;
const DAMAGED: Error = Error::Damaged("the table of deleted snapshots");

/// Some numbers that no snapshot has any more, and the search for the values that were only for those.
type Sweep = (Range<SnapshotId>, Search);

pub struct Pruner {
    transactions: Arc<Transactions>,
    catalog: Arc<Catalog>,
    orphans: Arc<Orphans>,
    sweep: Mutex<Option<Sweep>>,
}

/// Drops some of the old values in the gap of the first deleted snapshot. Returns what is left of that.
fn advance(txn: &mut Txn, sweep: Option<Sweep>) -> Result<Option<Sweep>> {
    let deleted = txn.tree().numbered_from::<()>(&Table::Deleted.key(), 0, 1)?;
    let Some(&(number, ())) = deleted.first() else {
        // A key without a number would keep this due for ever.
        return if txn.tree().has_any(&Table::Deleted.key())? { Err(DAMAGED) } else { Ok(None) };
    };
    txn.tree().get::<()>(&Table::Deleted.at(number))?.ok_or(DAMAGED)?;
    let gap = txn.tree().timeline().gap(SnapshotId(number as u32), |_| false);
    let (gap, mut search) = sweep.filter(|sweep| sweep.0 == gap).unwrap_or((gap.clone(), Search::within(gap)));
    let mut load = Load::of_page(txn);
    while !search.is_over() && !load.is_full() {
        load.add(0);
        for old in search.next(txn.tree(), LOOK)? {
            let span = Span::of_entry(&old.key, old.value(txn.tree())?.as_deref())?;
            span.into_iter().for_each(|span| txn.release_old(span));
            old.delete(txn.tree());
            load.add(span.map_or(0, |span| span.len));
        }
    }
    if search.is_over() {
        txn.tree().delete(Table::Deleted.at(number));
    }
    Ok((!search.is_over()).then_some((gap, search)))
}

impl Pruner {
    pub(super) fn new(transactions: Arc<Transactions>, catalog: Arc<Catalog>, orphans: Arc<Orphans>) -> Pruner {
        Pruner { transactions, catalog, orphans, sweep: Mutex::default() }
    }
}

impl Stepwise for Pruner {
    fn is_due(&self) -> bool {
        self.transactions.view().tree().has_any(&Table::Deleted.key()) == Ok(true)
    }

    fn step(&self) -> Result<()> {
        let mut sweep = self.sweep.lock();
        let begun = sweep.take();
        // This is the way back from a full pool, so it is never refused.
        *sweep = self.transactions.run(Need::Promised, |txn| advance(txn, begun))?;
        drop(sweep);
        if !self.is_due() {
            self.catalog.victims().reconsider_costly();
            self.orphans.retry();
        }
        Ok(())
    }
}
