//! Relief for a disk that is full while others are not: stripes leave it, so that its copy of the metadata can grow.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::scheduler::Task;
use crate::disk::{DiskId, Position};
use crate::error::{Error, Result};
use crate::fs::Relocator;
use crate::store::{Catalog, Committer, Configuration, Credit, Epoch, Reclaimer, Space, Store, Walk, Writer};
use crate::wakeup::Due;

/// The other disks must have room for this many segments.
const MIN_SEGMENTS: u64 = 4;
/// The most stripes that are gathered into one.
const MAX_QUEUED: usize = 64;

pub struct Relief {
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    relocator: Arc<Relocator>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// The commit at which nothing was last found to do.
    examined: Option<Position>,
    /// The bytes of shards that have left each disk since the mount.
    freed: BTreeMap<DiskId, u64>,
}

impl Relief {
    pub(super) fn new(store: &Store, relocator: Arc<Relocator>) -> Relief {
        Relief {
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            relocator,
            memory: Mutex::default(),
        }
    }

    /// The disks that are well into their reserves. No disk gives up more than the checkpoint and the room for another
    /// take, or a program that fills a drive would drive the pool off it.
    fn cramped(&self, freed: &BTreeMap<DiskId, u64>) -> Vec<DiskId> {
        let (shard, most) = (self.space.shard_len(), self.space.checkpoint_len().saturating_mul(2));
        let has_room = self.space.fit() >= MIN_SEGMENTS * self.space.segment_len() as u64;
        if most < shard || !has_room || !self.epoch.is_writable() || self.config.margin() < self.config.t() {
            return Vec::new();
        }
        let cramped = self.space.candidates().into_iter().rev().filter(|one| one.room < -i128::from(shard / 2));
        cramped.map(|one| one.disk.id).filter(|disk| freed.get(disk).is_none_or(|freed| *freed < most)).collect()
    }

    /// Rewrites some stripes that have a shard on `disk`, and returns the bytes that this frees there.
    fn relieve(&self, disk: DiskId) -> Result<u64> {
        let (before, is_rewritable) = (self.catalog.share(disk).stored, self.writer.rewritable());
        let mut queue = VecDeque::new();
        for (members, _) in self.catalog.census().into_iter().filter(|(_, group)| group.uses(disk)) {
            let stripes = self.catalog.next(&mut Walk::of(members), MAX_QUEUED - queue.len())?;
            let sound = stripes.iter().filter(|stripe| !stripe.has_holes() && is_rewritable(stripe.segment));
            queue.extend(sound.map(|stripe| stripe.segment));
            if queue.len() >= MAX_QUEUED {
                break;
            }
        }
        // A wide stripe takes several narrow ones, and frees nothing before the last.
        let first = queue.front().copied();
        while first.is_some() && queue.front().copied() == first {
            match self.relocator.relocate_some(&mut queue, Credit::None) {
                Ok(_) => {}
                Err(Error::Weaker | Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(before.saturating_sub(self.catalog.share(disk).stored))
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
            if let freed @ 1.. = self.relieve(disk)? {
                *memory.freed.entry(disk).or_default() += freed;
                return Ok(());
            }
        }
        memory.examined = Some(self.committer.position());
        Ok(())
    }
}
