//! Rebalancing: putting to use the room that is stranded on a few disks, since a stripe needs room on many.
//!
//! Moving a shard costs less than rewriting its stripe, so moves come first. After `disk add` they go on until the disks
//! have equal room. For `rebalance` they stop once they would gain no more. Then narrow stripes are rewritten wider as far
//! as that gains room, and the two take turns until neither does. Last of all, `rebalance` gathers the files that are to be.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Mender;
use super::batch::{BATCH, Batches, Manner};
use super::gatherer::{Gatherer, Gathering};
use super::job::Job;
use super::rewrite::{Rewrite, Rewriter, Selection};
use super::wait::Wait;
use crate::disk::{Disk, DiskId};
use crate::error::Result;
use crate::store::{Balance, Catalog, Committer, Configuration, Epoch, LayoutId, Members, Order, Pinned, Reclaimer};
use crate::store::{SegmentId, Space, Store, Walk, Widening};
use crate::timeouts::MAX_REBALANCE_BATCH;

/// A busy pool gives the moving of healthy data about half of its time.
pub const MANNER: Manner = Manner { width: 1, rest: 1, stripes: BATCH, longest: MAX_REBALANCE_BATCH };
const WORK: &str = "the rebalance";

/// A rebalance that is under way.
pub struct Rebalance {
    /// Whether `rebalance` or `reshape` has asked for it, and not only a new disk.
    is_for_room: bool,
    step: RebalanceStage,
    /// The room that was stranded when this round of moving and rewriting began.
    stranded: u64,
    /// The layouts that have yet to be rewritten in this round.
    layouts: VecDeque<LayoutId>,
    wait: Option<Wait>,
    columns: Columns,
}

/// Whether the columns of gathered stripes may move. That takes files off their disks, so their parity moves first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Columns {
    NoneMet,
    Spared,
    Movable,
}

enum RebalanceStage {
    Moving(Moves),
    Rewriting(LayoutId, Rewrite),
    Gathering(Gathering),
    Over,
}

impl Rebalance {
    pub fn is_over(&self) -> bool {
        matches!(self.step, RebalanceStage::Over)
    }
}

/// A pass over the stripes that moves shards from the disks with the least room to those with the most.
struct Moves {
    walk: Option<Walk>,
    /// Its rooms are those that the disks will have after the moves that have been planned.
    balance: Balance,
    /// What the pool is to hold. Without it, every disk is to have the same room.
    goal: Option<u64>,
    queue: VecDeque<Move>,
}

struct Move {
    segment: SegmentId,
    slot: usize,
    to: Arc<Disk>,
    len: u64,
}

impl Moves {
    /// Whether it helps towards the goal to move `len` bytes from the disk `from` to one that has `room`.
    ///
    /// Where several disks have about that room, nothing is gained until each has taken its turn, so they are judged
    /// together. A move that gains nothing yet also helps if it only uses room that is worth nothing.
    fn is_useful(&self, from: DiskId, room: i128, len: i128) -> bool {
        let peers =
            self.balance.rooms.iter().filter(|(id, (_, other))| **id != from && (other - room).abs() <= 2 * len);
        let taken = Vec::from_iter(peers.map(|(id, _)| (*id, -len)));
        let moved = [&taken[..], &[(from, len * taken.len() as i128)]].concat();
        let gain = |change| i128::from(self.balance.with_rooms(change)) - i128::from(self.balance.with_rooms(&[]));
        gain(&moved) > len / 8 || gain(&taken) > -len / 8
    }

    /// Plans the moves of one stripe.
    fn plan(&mut self, stripe: &Pinned, columns: &mut Columns) {
        let spares_columns = stripe.is_gathered() && *columns != Columns::Movable;
        let may_move =
            |slot: &usize| !spares_columns || stripe.geometry.columns.iter().all(|column| column.slot != *slot);
        if spares_columns {
            *columns = Columns::Spared;
        }
        let mut holders: Vec<_> = stripe.places().iter().map(|place| place.disk).collect();
        while self.walk.is_some() {
            let rooms = &self.balance.rooms;
            let from =
                (0..holders.len()).filter(may_move).filter_map(|slot| Some((rooms.get(&holders[slot])?.1, slot))).min();
            let to = rooms.values().filter(|(to, _)| !holders.contains(&to.id)).max_by_key(|(_, room)| *room);
            let (Some((least, slot)), Some((to, most))) = (from, to.cloned()) else { return };
            let len = stripe.shard_len(slot);
            let change = [(holders[slot], i128::from(len)), (to.id, -i128::from(len))];
            if most - least <= i128::from(len) * 3 / 2
                || (self.goal.is_some() && !self.is_useful(holders[slot], most, len.into()))
            {
                return;
            }
            for (disk, bytes) in change {
                self.balance.rooms.entry(disk).and_modify(|(_, room)| *room += bytes);
            }
            holders[slot] = to.id;
            self.queue.push_back(Move { segment: stripe.segment, slot, to, len });
            self.walk.take_if(|_| self.goal.is_some_and(|goal| self.balance.with_rooms(&[]) >= goal));
        }
    }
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
    rewriter: Arc<Rewriter>,
    gatherer: Arc<Gatherer>,
}

impl Rebalancer {
    pub fn new(
        store: &Store,
        batches: Batches,
        mender: Arc<Mender>,
        rewriter: Arc<Rewriter>,
        gatherer: Arc<Gatherer>,
    ) -> Rebalancer {
        Rebalancer {
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            batches,
            mender,
            rewriter,
            gatherer,
        }
    }

    pub fn is_unfinished(&self) -> bool {
        self.config.get().rebalance || self.is_for_room()
    }

    /// Whether `rebalance` or `reshape` has asked for one.
    pub fn is_for_room(&self) -> bool {
        self.config.get().shaping.widening != Widening::None && self.config.writes_own_layout()
    }

    /// Whether disks that were added are still getting their share.
    pub fn is_for_new_disks(&self) -> bool {
        !self.config.get().undo.added.is_empty()
    }

    /// Keeps upkeep from going on with the gathering that a rebalance has begun. What is gathered stays so.
    pub fn cancel(&self) {
        self.gatherer.cancel();
    }

    fn balance(&self) -> Balance {
        Balance::of(&self.space, &self.catalog)
    }

    pub fn begin(&self, job: &Job) -> Result<Rebalance> {
        let (is_for_room, evens_out) = (self.is_for_room(), self.config.get().rebalance);
        let mut rebalance = Rebalance {
            is_for_room,
            step: RebalanceStage::Over,
            stranded: u64::MAX,
            layouts: VecDeque::new(),
            wait: None,
            columns: Columns::NoneMet,
        };
        self.begin_round(&mut rebalance, evens_out, job)?;
        Ok(rebalance)
    }

    /// Goes on to a pass of moves, unless nothing is left to gain, or the last round has gained nothing.
    fn begin_round(&self, rebalance: &mut Rebalance, evens_out: bool, job: &Job) -> Result<()> {
        self.rewriter.settle()?;
        let balance = self.balance();
        let stranded = balance.ideal().saturating_sub(balance.now());
        let mut may_gain = stranded.saturating_add(self.space.shard_len()) < rebalance.stranded;
        if !may_gain && rebalance.columns == Columns::Spared && balance.noticeable_gain(balance.ideal()) > 0 {
            (may_gain, rebalance.columns) = (true, Columns::Movable);
        }
        if !(evens_out || (rebalance.is_for_room && may_gain && stranded > balance.negligible())) {
            let gathering = (rebalance.is_for_room && self.gatherer.is_wanted()).then(|| self.gatherer.begin(true));
            rebalance.step = gathering.map_or(RebalanceStage::Over, RebalanceStage::Gathering);
            return Ok(());
        }
        // After moves that even out, a whole round is due whatever they have gained.
        rebalance.stranded = if evens_out { u64::MAX } else { stranded };
        rebalance.layouts = if evens_out { VecDeque::new() } else { balance.layouts_by_gain().into() };
        let goal = (!evens_out).then(|| balance.after_moves().saturating_sub(balance.negligible() / 2));
        let left = goal.map_or_else(|| self.bytes_to_even_out(&balance), |goal| goal.saturating_sub(balance.now()));
        job.expect(left);
        let walk = (goal.is_none() || left > 0).then(|| Walk::of(Members::All).until(self.catalog.sums().newest()));
        rebalance.step = RebalanceStage::Moving(Moves { walk, balance, goal, queue: VecDeque::new() });
        Ok(())
    }

    /// A disk takes shards until it has the average room, or one of every stripe.
    fn bytes_to_even_out(&self, Balance { rooms, .. }: &Balance) -> u64 {
        let average = rooms.values().map(|(_, room)| room).sum::<i128>() / rooms.len().max(1) as i128;
        let shares = || rooms.keys().map(|disk| i128::from(self.catalog.share(*disk).total()));
        let most = shares().sum::<i128>() / self.config.width() as i128;
        let taken = rooms.values().zip(shares()).map(|((_, room), share)| (room - average).min(most - share).max(0));
        taken.sum::<i128>() as u64
    }

    /// The bytes of the stripes of `layout` that are left to rewrite, if rewriting them gains enough.
    fn left_to_rewrite(&self, layout: LayoutId) -> Option<u64> {
        let balance = self.balance();
        let (held, gain) = balance.gain_of_rewriting(layout);
        (gain > balance.negligible() / 2).then_some(held)
    }

    /// Does one batch.
    pub fn advance(&self, rebalance: &mut Rebalance, job: &Job) -> Result<()> {
        let goes_on = match &mut rebalance.step {
            RebalanceStage::Moving(moves) => self.move_some(moves, &mut rebalance.columns, job)?,
            RebalanceStage::Rewriting(layout, rewrite) => {
                let goes_on = self.left_to_rewrite(*layout).is_some() && self.rewriter.advance(rewrite, job)?;
                // Stripes that have lost bytes, or no room to be rewritten in, may as well stay as they are.
                rebalance.wait = rebalance.wait.or(rewrite.wait.filter(|wait| matches!(wait, Wait::Disks(_))));
                goes_on
            }
            RebalanceStage::Gathering(gathering) => {
                self.gatherer.advance(gathering, Some(job))?;
                if gathering.is_over() {
                    // Files that there is no room to gather may as well stay striped.
                    rebalance.wait = rebalance.wait.or(gathering.wait.filter(|wait| matches!(wait, Wait::Disks(_))));
                    rebalance.step = RebalanceStage::Over;
                }
                true
            }
            RebalanceStage::Over => true,
        };
        if goes_on {
            return Ok(());
        }
        while let Some(layout) = rebalance.layouts.pop_front() {
            if let Some(left) = self.left_to_rewrite(layout) {
                job.expect(left);
                let selection = Selection { to_change: [layout].into(), ..Selection::default() };
                rebalance.step = RebalanceStage::Rewriting(layout, self.rewriter.begin(WORK, selection));
                return Ok(());
            }
        }
        self.begin_round(rebalance, false, job)
    }

    /// Does one batch of moves, and says whether there may be more.
    fn move_some(&self, moves: &mut Moves, columns: &mut Columns, job: &Job) -> Result<bool> {
        if let Some(walk) = moves.walk.as_mut().filter(|_| moves.queue.len() < BATCH) {
            self.catalog.next(walk, usize::MAX)?.iter().for_each(|stripe| moves.plan(stripe, columns));
            moves.walk.take_if(|walk| walk.is_over());
        }
        if moves.walk.is_none() {
            job.expect(moves.queue.iter().map(|planned| planned.len).sum());
        }
        if moves.queue.is_empty() {
            return Ok(moves.walk.is_some());
        }
        self.batches.run(
            &mut moves.queue,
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
        Ok(true)
    }

    /// Records that it is done, unless it `is_outdated` by a later request. Returns what it has to wait for instead.
    pub fn finish(&self, rebalance: &Rebalance, is_outdated: impl FnOnce() -> bool) -> Result<Option<Wait>> {
        self.committer.configure(|config| {
            if !is_outdated() {
                config.rebalance = false;
                if rebalance.is_for_room && rebalance.wait.is_none() && config.shaping.widening == Widening::ForRoom {
                    (config.shaping.widening, config.undo.layout) = (Widening::None, None);
                }
            }
        })?;
        Ok(rebalance.wait)
    }
}
