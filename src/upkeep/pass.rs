//! One pass of a rebuild over the stripes that need it: those nearest to loss first, and of those each group in turn,
//! so that all the disks that can help are busy at once.

use std::collections::{BTreeSet, VecDeque};

use super::batch::BATCH;
use crate::error::Result;
use crate::store::{Catalog, Members, SegmentId, Walk};

/// The most groups that are asked for a stripe before a batch starts with what there is.
const MAX_TRIES: usize = 64 * BATCH;

#[derive(Default)]
pub struct Pass {
    /// By how many more disks their stripes may lose, and then by the turns that they have had.
    walks: BTreeSet<(isize, u64, Walk)>,
    /// The stripes that are next. None is there twice, since a batch keeps its claims to the end.
    pub queue: VecDeque<SegmentId>,
}

impl Pass {
    pub fn add(&mut self, members: Members, margin: isize) {
        self.walks.insert((margin, 0, Walk::of(members)));
    }

    pub fn is_over(&self) -> bool {
        self.walks.is_empty() && self.queue.is_empty()
    }

    pub fn fill_queue(&mut self, catalog: &Catalog, len: usize) -> Result<()> {
        for _ in 0..MAX_TRIES {
            let next = if self.queue.len() < len { self.walks.pop_first() } else { None };
            let Some((margin, turns, mut walk)) = next else { break };
            let segment = catalog.next(&mut walk, 1)?.pop().map(|stripe| stripe.segment);
            self.queue.extend(segment.filter(|segment| !self.queue.contains(segment)));
            self.walks.extend((!walk.is_over()).then_some((margin, turns + 1, walk)));
        }
        Ok(())
    }
}
