//! Relief for a disk that is full while others are not: stripes leave it, so that its copy of the metadata can grow.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::scheduler::Task;
use crate::disk::{DiskId, Position};
use crate::error::Result;
use crate::fs::Relocator;
use crate::store::{Committer, Epoch, Space, Store};
use crate::wakeup::Due;

pub struct Relief {
    epoch: Arc<Epoch>,
    space: Arc<Space>,
    committer: Arc<Committer>,
    relocator: Arc<Relocator>,
    memory: Mutex<ReliefState>,
}

#[derive(Default)]
struct ReliefState {
    /// The commit at which nothing was last found to do.
    examined: Option<Position>,
    /// The bytes of shards that have left each disk since the mount.
    freed: BTreeMap<DiskId, u64>,
}

impl Relief {
    pub(super) fn new(store: &Store, relocator: Arc<Relocator>) -> Relief {
        Relief {
            epoch: store.epoch.clone(),
            space: store.space.clone(),
            committer: store.committer.clone(),
            relocator,
            memory: Mutex::default(),
        }
    }

    /// The disks that are half a shard into their reserves. Where another program has done that, a disk gives up no more
    /// than the checkpoint and the room for another take, or that program would drive the pool off it.
    fn cramped(&self, freed: &BTreeMap<DiskId, u64>) -> Vec<DiskId> {
        if !self.epoch.is_writable() || !self.space.can_relieve() {
            return Vec::new();
        }
        let (shard, most) = (self.space.shard_len(), self.space.checkpoint_len().saturating_mul(2));
        let cramped = self.space.candidates().into_iter().rev().filter(|one| one.room < -i128::from(shard / 2));
        let has_given_little = |disk: &DiskId| most >= shard && freed.get(disk).is_none_or(|freed| *freed < most);
        let own = self.space.disk_to_relieve(self.space.reserve().saturating_sub(self.space.floor() + shard));
        own.into_iter().chain(cramped.map(|one| one.disk.id).filter(has_given_little)).collect()
    }
}

impl Task for Relief {
    /// The metadata grows only with a commit.
    fn due(&self) -> Due {
        let (memory, position) = (&mut *self.memory.lock(), Some(self.committer.position()));
        if memory.examined != position && self.cramped(&memory.freed).is_empty() {
            memory.examined = position;
        }
        Due::now_if(memory.examined != position)
    }

    fn run_batch(&self) -> Result<()> {
        let memory = &mut *self.memory.lock();
        for disk in self.cramped(&memory.freed) {
            if let freed @ 1.. = self.relocator.relieve(disk)? {
                *memory.freed.entry(disk).or_default() += freed;
                return Ok(());
            }
        }
        memory.examined = Some(self.committer.position());
        Ok(())
    }
}
