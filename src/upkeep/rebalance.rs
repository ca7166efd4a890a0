//! Rebalancing: moving shards from the disks with the least room to those with the most, since a stripe needs room on
//! many.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Mender;
use super::batch::{Batches, Manner};
use super::job::Job;
use crate::disk::Disk;
use crate::error::Result;
use crate::store::{Catalog, Committer, Configuration, Epoch, Order, Reclaimer, SegmentId, Space, Store};

/// A busy pool gives the moving of healthy data about half of its time.
pub const MANNER: Manner = Manner { width: 1, rest: 1, longest: Duration::from_secs(1) };

pub struct Move {
    segment: SegmentId,
    slot: usize,
    to: Arc<Disk>,
    len: u64,
}

pub struct Rebalancer {
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    batches: Batches,
    mender: Arc<Mender>,
}

impl Rebalancer {
    pub fn new(store: &Store, batches: Batches, mender: Arc<Mender>) -> Rebalancer {
        Rebalancer {
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            batches,
            mender,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        self.config.get().rebalance
    }

    /// The moves after which the disks have equal room.
    pub fn plan(&self, job: &Job) -> Result<VecDeque<Move>> {
        self.committer.flush()?;
        self.reclaimer.reclaim();
        let candidates = self.space.candidates();
        let mut rooms: BTreeMap<_, _> =
            candidates.iter().map(|candidate| (candidate.disk.id, candidate.room)).collect();
        let mut moves = VecDeque::new();
        for stripe in self.catalog.usage().iter().filter_map(|usage| self.catalog.stripe(usage.segment)) {
            let mut holders: Vec<_> = stripe.places().iter().map(|place| place.disk).collect();
            loop {
                let from = holders.iter().enumerate().filter_map(|(slot, disk)| Some((*rooms.get(disk)?, slot))).min();
                let to =
                    candidates.iter().filter(|to| !holders.contains(&to.disk.id)).max_by_key(|to| rooms[&to.disk.id]);
                let (Some((room, slot)), Some(to)) = (from, to) else { break };
                let len = stripe.shard_len(slot);
                if rooms[&to.disk.id] - room <= i128::from(len) * 3 / 2 {
                    break;
                }
                rooms.entry(to.disk.id).and_modify(|room| *room -= i128::from(len));
                rooms
                    .entry(std::mem::replace(&mut holders[slot], to.disk.id))
                    .and_modify(|room| *room += i128::from(len));
                moves.push_back(Move { segment: stripe.segment, slot, to: to.disk.clone(), len });
            }
        }
        job.expect(moves.iter().map(|planned| planned.len).sum());
        Ok(moves)
    }

    /// Does one batch of `moves`.
    pub fn advance(&self, moves: &mut VecDeque<Move>, job: &Job) -> Result<()> {
        self.batches.run(
            moves,
            MANNER,
            || !self.batches.is_interrupted(),
            |Move { segment, slot, to, len }| {
                if let Some(stripe) = self.catalog.stripe(segment).filter(|_| to.online().is_some() && !to.is_leaving())
                {
                    job.record_move(
                        &self.mender.carry_out(&stripe, &Order { moves: [(slot, to)].into(), ..Order::default() }),
                    );
                }
                job.advance(len);
                self.epoch.check_writable()
            },
        )?;
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(())
    }

    /// Records that it is done, unless a disk has been added since it was planned.
    pub fn finish(&self, is_outdated: impl FnOnce() -> bool) -> Result<()> {
        self.committer.configure(|config| config.rebalance = is_outdated())
    }
}
