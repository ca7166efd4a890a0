//! Moving healthy data: to the pool's present layout, and to the disks that have the most room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use super::Upkeep;
use super::job::{Job, Manner};
use super::repair::BATCH;
use super::wait::Wait;
use crate::error::{Error, Result};
use crate::store::{Order, SegmentId};

/// A busy pool gives these about half of its time.
const MANNER: Manner = Manner { width: 1, rest: 1 };

impl Upkeep {
    /// Rewrites the stripes of other layouts. An old stripe goes only when the new one is durable, and no weaker.
    pub(super) fn reshape(&self, job: &Job, waits: &mut BTreeSet<Wait>) -> Result<()> {
        let (config, t) = (self.store.config(), self.store.layout().t() as u32);
        if !self.store.writes_own_layout() {
            return Ok(());
        }
        let outdated = || {
            self.store.await_seals();
            self.store.flush()?;
            Ok::<_, Error>(
                self.store.view().usage().into_iter().filter(|usage| usage.layout != config.layout).collect::<Vec<_>>(),
            )
        };
        let stripes = outdated()?;
        job.expect(stripes.iter().map(|usage| u64::from(usage.live)).sum());
        let rewritable = self.store.rewritable(stripes.iter().map(|usage| usage.segment).collect());
        if rewritable.len() < stripes.len() {
            waits.insert(Wait::Disks("the reshape"));
        }
        // A stripe with data that is lost stays as it is, and its files are named at the end.
        let (mut queue, mut seen) = (VecDeque::from(rewritable), self.store.activity());
        while !queue.is_empty() {
            self.check_running()?;
            let began = Instant::now();
            match self.fs.relocate_some(&mut queue) {
                Ok(moved) => job.advance(moved as u64),
                Err(error @ (Error::Weaker | Error::NoSpace)) => {
                    waits.insert(if error == Error::Weaker {
                        Wait::Disks("the reshape")
                    } else {
                        Wait::Room("the reshape")
                    });
                    break;
                }
                Err(error) => return Err(error),
            }
            self.store.commit()?;
            self.store.bury();
            if self.store.capacity().free == 0 {
                self.store.settle_space();
            }
            self.give_way(&mut seen, began.elapsed() * MANNER.rest);
        }
        let finished = outdated()?.is_empty();
        if !finished && waits.is_empty() {
            waits.insert(Wait::Lost("the reshape"));
        }
        self.store.bury();
        if finished && (config.tolerance != t || config.interim.is_some()) {
            self.store.configure(|now| {
                if now.layout == config.layout {
                    (now.tolerance, now.interim) = (t, None);
                }
            })?;
        }
        Ok(())
    }

    /// Moves shards from the disks with the least room to those with the most, since a stripe needs room on many.
    pub(super) fn rebalance(&self, job: &Job) -> Result<()> {
        if !self.store.config().rebalance {
            return Ok(());
        }
        self.store.flush()?;
        self.store.bury();
        let candidates = self.store.candidates();
        let mut rooms: BTreeMap<_, _> =
            candidates.iter().map(|candidate| (candidate.disk.id, candidate.room)).collect();
        let mut moves: Vec<(SegmentId, usize, _, u64)> = Vec::new();
        let stripes = self.store.view().usage();
        for usage in stripes {
            let Some(stripe) = self.store.view().stripe(usage.segment) else { continue };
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
                moves.push((usage.segment, slot, to.disk.clone(), len));
            }
        }
        job.expect(moves.iter().map(|(.., len)| len).sum());
        for batch in moves.chunks(BATCH) {
            self.work_through(batch, MANNER, |(segment, slot, to, len)| {
                let stripe = self.store.view().stripe(*segment);
                if let Some(stripe) = stripe.filter(|_| to.online().is_some() && !to.is_leaving()) {
                    let outcome =
                        self.carry_out(&stripe, &Order { moves: [(*slot, to.clone())].into(), ..Order::default() });
                    job.record(&outcome);
                    job.report.lock().tally.add(&outcome.copied);
                }
                job.advance(*len);
                self.store.check_writable()
            })?;
            self.store.commit()?;
            self.store.bury();
        }
        self.store.configure(|config| config.rebalance = false)
    }
}
