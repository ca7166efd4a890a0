//! Rewriting stripes in the widths that the disks now call for. A reshape and a rebalance each choose which.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::job::Job;
use super::wait::Wait;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::fs::Relocator;
use crate::store::{Catalog, Committer, Credit, LayoutId, Members, Pinned, Reclaimer, SegmentId, Space, Store};
use crate::store::{Transactions, Walk, Writer};

/// More stripes are looked for while fewer are queued, so that short ones are merged into full ones.
const QUEUED: usize = 256;

/// Which stripes are rewritten.
#[derive(Default)]
pub struct Selection {
    /// Layouts whose stripes all go.
    pub all_of: BTreeSet<LayoutId>,
    /// Layouts whose stripes go if they would get a wider one.
    pub to_widen: BTreeSet<LayoutId>,
    /// Layouts whose stripes go if they would get any other.
    pub to_change: BTreeSet<LayoutId>,
    /// Disks that have no room for the shards that they are owed. Those stripes go, while the pool has room.
    pub overfull: BTreeSet<DiskId>,
    /// Disks whose shards no other disk has room for. Their stripes go, while the pool has room.
    pub undrained: BTreeSet<DiskId>,
}

impl Selection {
    fn has_layout(&self, layout: LayoutId) -> bool {
        [&self.all_of, &self.to_widen, &self.to_change].iter().any(|layouts| layouts.contains(&layout))
    }

    fn is_homeless(&self, stripe: &Pinned) -> bool {
        let has_no_home =
            |disk, stored: bool| self.undrained.contains(&disk) || (!stored && self.overfull.contains(&disk));
        stripe.places().iter().any(|place| has_no_home(place.disk, place.stored))
    }
}

/// One pass over the stripes.
pub struct Rewrite {
    /// What the operator calls the work.
    work: &'static str,
    selection: Selection,
    /// Where the search for stripes goes on, unless there is no point to that.
    walk: Option<Walk>,
    queue: VecDeque<SegmentId>,
    /// What some of the stripes wait for.
    pub wait: Option<Wait>,
    /// Whether it has written any stripe.
    pub has_written: bool,
}

impl Rewrite {
    fn give_up(&mut self, wait: Wait) {
        (self.walk, self.queue, self.wait) = (None, VecDeque::new(), Some(wait));
    }
}

pub struct Rewriter {
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    relocator: Arc<Relocator>,
}

impl Rewriter {
    pub fn new(store: &Store, relocator: Arc<Relocator>) -> Rewriter {
        Rewriter {
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
        }
    }

    /// Has every stripe that was placed so far counted in the catalog, and those that are dead removed.
    pub fn settle(&self) -> Result<()> {
        self.writer.await_seals();
        self.committer.flush()?;
        self.reclaimer.reclaim();
        Ok(())
    }

    /// Begins a pass over the stripes that there are now.
    pub fn begin(&self, work: &'static str, selection: Selection) -> Rewrite {
        let is_wanted = self.catalog.sums().layouts().into_keys().any(|layout| selection.has_layout(layout))
            || !(selection.overfull.is_empty() && selection.undrained.is_empty());
        let walk = is_wanted.then(|| Walk::of(Members::All).until(self.catalog.sums().newest()));
        Rewrite { work, selection, walk, queue: VecDeque::new(), wait: None, has_written: false }
    }

    fn layout_of(&self, stripe: &Pinned) -> LayoutId {
        self.catalog.counterpart(stripe.geometry.id)
    }

    /// Queues those of the next page of stripes that are selected, and can be rewritten.
    fn search(&self, rewrite: &mut Rewrite) -> Result<()> {
        let Rewrite { walk: Some(walk), selection, .. } = rewrite else { return Ok(()) };
        let is_rewritable = self.writer.rewritable();
        for stripe in self.catalog.next(walk, usize::MAX)? {
            match (selection.has_layout(self.layout_of(&stripe)), is_rewritable(stripe.segment)) {
                (true, true) => rewrite.queue.push_back(stripe.segment),
                (true, false) => rewrite.wait = Some(Wait::Disks(rewrite.work)),
                (false, true) if selection.is_homeless(&stripe) => rewrite.queue.push_back(stripe.segment),
                (false, _) => {}
            }
        }
        rewrite.walk.take_if(|walk| walk.is_over());
        Ok(())
    }

    /// Whether a stripe that was selected is to go, given the room that the disks have now.
    fn is_to_go(&self, selection: &Selection, stripe: &Pinned) -> bool {
        let (id, width) = (self.layout_of(stripe), stripe.width());
        let successor = || self.writer.successor_width(stripe, Credit::OfLayout).geometry;
        selection.all_of.contains(&id)
            || (selection.is_homeless(stripe) && self.space.fit() >= stripe.padded_len())
            || (selection.to_widen.contains(&id) && successor().layout.width() > width)
            || (selection.to_change.contains(&id) && successor().id != id)
    }

    /// Writes at most one new stripe, and says whether there may be more. A stripe with data that is lost stays as it is.
    pub fn advance(&self, rewrite: &mut Rewrite, job: &Job) -> Result<bool> {
        if rewrite.queue.len() < QUEUED {
            self.search(rewrite)?;
        }
        if rewrite.queue.len() < QUEUED && rewrite.walk.is_some() {
            return Ok(true);
        }
        let Some(&first) = rewrite.queue.front() else {
            // Until then `df` counts the old stripes as the data that they held, which their room may no longer hold.
            rewrite.has_written.then(|| self.space.await_freed());
            return Ok(false);
        };
        let Some(stripe) = self.catalog.stripe(first)?.filter(|stripe| self.is_to_go(&rewrite.selection, stripe))
        else {
            rewrite.queue.pop_front();
            return Ok(true);
        };
        let credit = if rewrite.selection.has_layout(self.layout_of(&stripe)) { Credit::OfLayout } else { Credit::Own };
        drop(stripe);
        let queued = Vec::from_iter(rewrite.queue.iter().copied());
        match self.relocator.relocate_some(&mut rewrite.queue, credit) {
            Ok(moved) => {
                job.advance(moved as u64);
                job.amend(|report| report.rewritten += moved as u64);
                rewrite.has_written |= moved > 0;
                for done in &queued[..queued.len() - rewrite.queue.len()] {
                    if !self.catalog.is_dead(*done)? {
                        rewrite.wait.get_or_insert(Wait::Lost(rewrite.work));
                    }
                }
            }
            Err(Error::Weaker) => rewrite.give_up(Wait::Disks(rewrite.work)),
            Err(Error::NoSpace) => rewrite.give_up(Wait::Room(rewrite.work)),
            Err(error) => return Err(error),
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        if self.transactions.capacity().free == 0 {
            self.space.await_freed();
        }
        Ok(true)
    }
}
