//! Compaction in the background: choosing the stripes that are mostly dead or very small.

use std::sync::Arc;

use parking_lot::Mutex;

use super::scheduler::Task;
use crate::clock::Clock;
use crate::disk::Position;
use crate::error::Result;
use crate::fs::Relocator;
use crate::store::{
    Activity, Catalog, Committer, Configuration, Epoch, Need, Space, Store, Transactions, Usage, Versions, Writer,
};
use crate::timeouts::{COMPACTION_PAUSE, IDLE};
use crate::wakeup::{Due, Unchanged};

/// Small stripes are merged once there are this many.
const MANY_SMALL: usize = 8;

pub struct Compactor {
    clock: Clock,
    activity: Arc<Activity>,
    versions: Arc<Versions>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    relocator: Arc<Relocator>,
    pace: Mutex<CompactorState>,
}

struct CompactorState {
    activity: Unchanged<u64>,
    /// The commit at which nothing was last found to do, and whether the pool was idle then.
    examined: Option<(Position, bool)>,
    not_before: Due,
}

impl Compactor {
    pub(super) fn new(store: &Store, relocator: Arc<Relocator>) -> Compactor {
        Compactor {
            clock: store.disks.clock,
            activity: store.activity.clone(),
            versions: store.versions.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            relocator,
            pace: Mutex::new(CompactorState {
                activity: Unchanged::new(store.disks.clock, 0),
                examined: None,
                not_before: Due::Now,
            }),
        }
    }

    /// Tells whether a stripe is to be merged with others.
    fn is_to_merge(&self, wanted: bool) -> Result<impl Fn(&Usage) -> bool + use<>> {
        let (segment, short_of_inodes) = (self.space.segment_len(), self.space.is_short_of_inodes());
        let is_small =
            move |usage: &Usage| (usage.len as usize) < segment / 16 || (short_of_inodes && usage.is_short(segment));
        let are_many = wanted && self.catalog.victims().emptiest(is_small)?.len() >= MANY_SMALL;
        Ok(move |usage: &Usage| are_many && is_small(usage))
    }

    /// Writes one stripe out of those that are mostly dead or very small. While the pool is busy it only does so if
    /// much is dead. While no write would fit, any dead bytes will do: the pool's own records need that room too, and
    /// cannot wait for it as a user does. Says whether it found any.
    pub fn compact(&self, idle: bool) -> Result<bool> {
        let (capacity, segment) = (self.transactions.capacity(), self.space.segment_len() as u64);
        if !self.epoch.is_writable() || (!idle && capacity.scattered < (capacity.used / 4).max(4 * segment)) {
            return Ok(false);
        }
        let is_to_merge = self.is_to_merge(idle)?;
        let is_cramped = !self.transactions.admits(Need::Room(1));
        let choose = |usage: &Usage| {
            let is_mostly_dead = u64::from(usage.packed_live) * 5 <= u64::from(usage.packed_len) * 3;
            is_mostly_dead || (is_cramped && usage.reclaimable() > 0) || is_to_merge(usage)
        };
        if is_cramped { self.relocator.compact_at_any_cost(choose) } else { self.relocator.compact(choose) }
    }

    /// Whether stripes that would be compacted have to stay as they are, because new ones would be weaker.
    pub(super) fn is_waiting(&self) -> Result<bool> {
        if !self.epoch.is_writable() || self.config.margin() >= self.config.t() {
            return Ok(false);
        }
        let (is_to_merge, is_rewritable) = (self.is_to_merge(true)?, self.writer.rewritable());
        let victims = self.catalog.victims().emptiest(|usage| usage.reclaimable() > 0 || is_to_merge(usage))?;
        Ok(victims.iter().any(|usage| !is_rewritable(usage.segment)))
    }

    /// The last commit, whether the pool is idle, and if not, when it may be.
    fn look(&self, pace: &mut CompactorState) -> ((Position, bool), Due) {
        let since = pace.activity.since(self.activity.count());
        let has_rested = self.clock.since(since) >= IDLE;
        let idle = has_rested && self.versions.oldest_uncommitted().is_none();
        ((self.committer.position(), idle), if has_rested { Due::Never } else { Due::At(since + IDLE) })
    }
}

impl Task for Compactor {
    /// Nothing new can be worth compacting until there has been a commit, or the pool has fallen idle.
    fn due(&self) -> Due {
        let pace = &mut *self.pace.lock();
        match self.look(pace) {
            (now, next) if pace.examined == Some(now) => next,
            ((_, false), _) if pace.not_before > Due::At(self.clock.now()) => pace.not_before,
            _ => Due::Now,
        }
    }

    fn run_batch(&self) -> Result<()> {
        let pace = &mut *self.pace.lock();
        let (now @ (_, idle), _) = self.look(pace);
        pace.examined = (!self.compact(idle)?).then_some(now);
        pace.not_before = Due::after(self.clock, COMPACTION_PAUSE);
        Ok(())
    }
}
