//! Reshaping: rewriting the stripes of other layouts in the pool's present one.

use std::collections::VecDeque;
use std::sync::Arc;

use super::job::Job;
use super::wait::Wait;
use crate::error::{Error, Result};
use crate::fs::Relocator;
use crate::store::{
    Catalog, Committer, Configuration, LayoutId, Reclaimer, SegmentId, Space, Store, Transactions, Writer,
};

const WORK: &str = "the reshape";

/// A reshape that is under way.
pub struct Reshape {
    layout: LayoutId,
    queue: VecDeque<SegmentId>,
    wait: Option<Wait>,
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

    /// Finds the stripes to rewrite, unless the pool is too short of disks for its own layout.
    pub fn begin(&self, job: &Job) -> Result<Option<Reshape>> {
        if !self.config.writes_own_layout() {
            return Ok(None);
        }
        let layout = self.config.get().layout;
        self.writer.await_seals();
        self.committer.flush()?;
        let (mut stripes, is_rewritable) = (self.catalog.usage(), self.writer.rewritable());
        stripes.retain(|usage| usage.layout != layout);
        job.expect(stripes.iter().map(|usage| u64::from(usage.live)).sum());
        let queue: VecDeque<_> =
            stripes.iter().map(|usage| usage.segment).filter(|segment| is_rewritable(*segment)).collect();
        Ok(Some(Reshape { layout, wait: (queue.len() < stripes.len()).then_some(Wait::Disks(WORK)), queue }))
    }

    /// Writes one new stripe, and says whether there may be more. A stripe with data that is lost stays as it is.
    pub fn advance(&self, reshape: &mut Reshape, job: &Job) -> Result<bool> {
        if reshape.queue.is_empty() {
            return Ok(false);
        }
        match self.relocator.relocate_some(&mut reshape.queue) {
            Ok(moved) => job.advance(moved as u64),
            Err(Error::Weaker) => (reshape.wait, reshape.queue) = (Some(Wait::Disks(WORK)), VecDeque::new()),
            Err(Error::NoSpace) => (reshape.wait, reshape.queue) = (Some(Wait::Room(WORK)), VecDeque::new()),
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
