//! Short chores that follow a commit, or a look at the disks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use super::History;
use super::scheduler::Task;
use crate::clock::Clock;
use crate::disk::{Buf, Position};
use crate::error::Result;
use crate::store::{Activity, Catalog, Committer, Epoch, Reader, Reclaimer, Space, Store};
use crate::timeouts::{DEBOUNCE, LONG_IDLE};
use crate::wakeup::{Due, Unchanged};

pub struct Housekeeping {
    clock: Clock,
    activity: Arc<Activity>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    history: Arc<History>,
    requested: AtomicBool,
    /// The last commit after which obsolete shards were reclaimed, and when.
    reclaimed: Mutex<(Position, Instant)>,
    last_activity: Mutex<Unchanged<u64>>,
}

impl Housekeeping {
    pub(super) fn new(store: &Store, history: Arc<History>) -> Housekeeping {
        Housekeeping {
            clock: store.disks.clock,
            activity: store.activity.clone(),
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reader: store.reader.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            history,
            requested: AtomicBool::new(true),
            reclaimed: Mutex::new((Position::default(), store.disks.clock.now())),
            last_activity: Mutex::new(Unchanged::new(store.disks.clock, 0)),
        }
    }

    /// Has all the chores done once.
    pub(super) fn request(&self) {
        self.requested.store(true, Relaxed);
    }
}

impl Task for Housekeeping {
    fn due(&self) -> Due {
        let (position, time) = *self.reclaimed.lock();
        match self.catalog.shards().has_obsolete() && self.committer.position() != position {
            _ if self.requested.load(Relaxed) => Due::Now,
            true if self.clock.since(time) < DEBOUNCE => Due::At(time + DEBOUNCE),
            may_reclaim => Due::now_if(may_reclaim),
        }
    }

    fn run_batch(&self) -> Result<()> {
        let position = self.committer.position();
        self.reclaimer.reclaim();
        if self.requested.swap(false, Relaxed) {
            self.history.update(false);
            if self.epoch.is_writable() {
                self.space.grow_reserve_files();
            }
            self.committer.copy_checkpoint();
            self.committer.catch_up();
            self.reader.expire_cache();
            if self.clock.since(self.last_activity.lock().since(self.activity.count())) > LONG_IDLE {
                Buf::release_spare();
            }
        }
        *self.reclaimed.lock() = (position, self.clock.now());
        Ok(())
    }
}
