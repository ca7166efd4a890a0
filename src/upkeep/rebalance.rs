//! Rebalancing: moving shards from the disks with the least room to those with the most, since a stripe needs room on
//! many.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::Mender;
use super::batch::{BATCH, Batches, Manner};
use super::job::Job;
use crate::disk::{Disk, DiskId};
use crate::error::Result;
use crate::store::{
    Catalog, Committer, Configuration, Epoch, Members, Order, Pinned, Reclaimer, SegmentId, Space, Store, Walk,
};

/// A busy pool gives the moving of healthy data about half of its time.
pub const MANNER: Manner = Manner { width: 1, rest: 1, longest: Duration::from_secs(1) };

/// A rebalance that is under way.
pub struct Rebalance {
    walk: Walk,
    /// The disks, each with the room that it will have after the moves that have been planned.
    rooms: BTreeMap<DiskId, (Arc<Disk>, i128)>,
    moves: VecDeque<Move>,
}

impl Rebalance {
    pub fn is_over(&self) -> bool {
        self.walk.is_over() && self.moves.is_empty()
    }

    /// Plans the moves of one stripe.
    fn plan(&mut self, stripe: &Pinned) {
        let mut holders: Vec<_> = stripe.places().iter().map(|place| place.disk).collect();
        loop {
            let from =
                holders.iter().enumerate().filter_map(|(slot, disk)| Some((self.rooms.get(disk)?.1, slot))).min();
            let to = self.rooms.values_mut().filter(|(to, _)| !holders.contains(&to.id)).max_by_key(|(_, room)| *room);
            let (Some((least, slot)), Some((to, most))) = (from, to) else { return };
            let (to, len) = (to.clone(), stripe.shard_len(slot));
            if *most - least <= i128::from(len) * 3 / 2 {
                return;
            }
            *most -= i128::from(len);
            self.rooms.entry(std::mem::replace(&mut holders[slot], to.id)).and_modify(|from| from.1 += i128::from(len));
            self.moves.push_back(Move { segment: stripe.segment, slot, to, len });
        }
    }
}

struct Move {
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

    pub fn begin(&self, job: &Job) -> Result<Rebalance> {
        self.committer.flush()?;
        self.reclaimer.reclaim();
        let candidates = self.space.candidates();
        // A disk takes shards until it has the average room, or one of every stripe.
        let average = candidates.iter().map(|to| to.room).sum::<i128>() / candidates.len().max(1) as i128;
        let shares = || candidates.iter().map(|to| i128::from(self.catalog.share(to.disk.id).total()));
        let most = shares().sum::<i128>() / self.config.width() as i128;
        let taken = candidates.iter().zip(shares()).map(|(to, share)| (to.room - average).min(most - share).max(0));
        job.expect(taken.sum::<i128>() as u64);
        let rooms = candidates.into_iter().map(|to| (to.disk.id, (to.disk, to.room))).collect();
        Ok(Rebalance { walk: Walk::of(Members::All).until(self.catalog.newest()), rooms, moves: VecDeque::new() })
    }

    /// Does one batch of moves towards equal room on all disks.
    pub fn advance(&self, rebalance: &mut Rebalance, job: &Job) -> Result<()> {
        if rebalance.moves.len() < BATCH {
            self.catalog.next(&mut rebalance.walk, usize::MAX)?.iter().for_each(|stripe| rebalance.plan(stripe));
        }
        if rebalance.walk.is_over() {
            job.expect(rebalance.moves.iter().map(|planned| planned.len).sum());
        }
        if rebalance.moves.is_empty() {
            return Ok(());
        }
        self.batches.run(
            &mut rebalance.moves,
            MANNER,
            || !self.batches.is_interrupted(),
            |Move { segment, slot, to, len }| {
                if let Some(stripe) =
                    self.catalog.stripe(segment)?.filter(|_| to.online().is_some() && !to.is_leaving())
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
