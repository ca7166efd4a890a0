//! Reshaping: rewriting the stripes of other layouts in the pool's present one.

use std::collections::VecDeque;
use std::sync::Arc;

use super::job::Job;
use super::wait::Wait;
use crate::error::{Error, Result};
use crate::fs::Relocator;
use crate::store::{
    Catalog, Committer, Configuration, LayoutId, Members, Reclaimer, SegmentId, Space, Store, Transactions, Walk,
    Writer,
};

const WORK: &str = "the reshape";
/// More stripes are looked for while fewer are queued, so that short ones are merged into full ones.
const QUEUED: usize = 256;

/// A reshape that is under way.
pub struct Reshape {
    layout: LayoutId,
    /// Where the search for stripes to rewrite goes on, unless there is no point to that.
    walk: Option<Walk>,
    queue: VecDeque<SegmentId>,
    wait: Option<Wait>,
}

impl Reshape {
    fn give_up(&mut self, wait: Wait) {
        (self.walk, self.queue, self.wait) = (None, VecDeque::new(), Some(wait));
    }
}

pub struct Reshaper {
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    relocator: Arc<Relocator>,
}

impl Reshaper {
    pub fn new(store: &Store, relocator: Arc<Relocator>) -> Reshaper {
        Reshaper {
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        let config = self.config.get();
        self.config.writes_own_layout()
            && (config.tolerance as usize != self.config.t() || self.catalog.has_layout_other_than(config.layout))
    }

    /// Begins one, unless the pool is too short of disks for its own layout.
    pub fn begin(&self, job: &Job) -> Result<Option<Reshape>> {
        if !self.config.writes_own_layout() {
            return Ok(None);
        }
        let layout = self.config.get().layout;
        self.writer.await_seals();
        self.committer.flush()?;
        let others = self.catalog.census().into_iter().filter(|(_, group)| group.layout != layout);
        let len = others.fold(0, |sum: u64, (_, group)| sum.saturating_add(group.len));
        job.expect(len.min(self.catalog.live_bytes()));
        Ok(Some(Reshape {
            layout,
            walk: (len > 0).then(|| Walk::of(Members::All)),
            queue: VecDeque::new(),
            wait: None,
        }))
    }

    /// Queues those of the next page of stripes that are to be rewritten, and can be.
    fn search(&self, reshape: &mut Reshape) -> Result<()> {
        let Some(walk) = &mut reshape.walk else { return Ok(()) };
        let is_rewritable = self.writer.rewritable();
        for stripe in self.catalog.next(walk, usize::MAX)?.iter().filter(|stripe| stripe.geometry.id != reshape.layout)
        {
            match is_rewritable(stripe.segment) {
                true => reshape.queue.push_back(stripe.segment),
                false => reshape.wait = Some(Wait::Disks(WORK)),
            }
        }
        reshape.walk.take_if(|walk| walk.is_over());
        Ok(())
    }

    /// Writes one new stripe, and says whether there may be more. A stripe with data that is lost stays as it is.
    pub fn advance(&self, reshape: &mut Reshape, job: &Job) -> Result<bool> {
        if reshape.queue.len() < QUEUED {
            self.search(reshape)?;
        }
        if reshape.queue.is_empty() || (reshape.queue.len() < QUEUED && reshape.walk.is_some()) {
            return Ok(reshape.walk.is_some());
        }
        match self.relocator.relocate_some(&mut reshape.queue) {
            Ok(moved) => job.advance(moved as u64),
            Err(Error::Weaker) => reshape.give_up(Wait::Disks(WORK)),
            Err(Error::NoSpace) => reshape.give_up(Wait::Room(WORK)),
            Err(error) => return Err(error),
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        if self.transactions.capacity().free == 0 {
            self.space.await_freed();
        }
        Ok(true)
    }

    /// Gives the pool the tolerance of its layout if no other is left, and otherwise says what those wait for.
    pub fn finish(&self, reshape: &Reshape) -> Result<Option<Wait>> {
        self.writer.await_seals();
        self.committer.flush()?;
        self.reclaimer.reclaim();
        if self.config.get().layout != reshape.layout {
            // Whoever has changed the layout again asks for another reshape.
            return Ok(None);
        } else if self.catalog.has_layout_other_than(reshape.layout) {
            return Ok(reshape.wait.or(Some(Wait::Lost(WORK))));
        }
        let (config, t) = (self.config.get(), self.config.t() as u32);
        if config.tolerance != t || config.interim.is_some() || config.undo.layout.is_some() {
            self.committer.configure(|now| {
                if now.layout == reshape.layout {
                    (now.tolerance, now.interim, now.undo.layout) = (t, None, None);
                }
            })?;
        }
        Ok(None)
    }
}
