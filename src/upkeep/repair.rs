//! Repair: bringing the stripes to what the pool's configuration asks for.
//!
//! One job does it all, in order of urgency: rebuild what is missing and drain the disks that are leaving, drop the
//! disks that hold nothing, move stripes to the present layout, and even out the disks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::job::{self, Job, Manner};
use super::wait::Wait;
use super::{Report, Upkeep};
use crate::disk::{Disk, DiskId, Standing};
use crate::error::{Error, Result};
use crate::store::{Candidate, Order, Pinned, SegmentId};

/// Redundancy comes before users' speed.
const MANNER: Manner = Manner { width: 3, rest: 0 };
/// The stripes between commits, which is the most work that a crash undoes.
pub(super) const BATCH: usize = 64;
/// Passes that got nowhere before the job gives up. A pass can fail for a reason that the next one avoids.
const MOST_IDLE_PASSES: usize = 2;

/// Whose shards may be rebuilt on other disks, beside those of disks that are leaving.
#[derive(Clone)]
pub enum Evacuate {
    /// Those of every disk that is missing or faulted.
    All,
    Only(Vec<DiskId>),
}

impl Evacuate {
    pub(super) fn covers(&self, disk: DiskId) -> bool {
        match self {
            Evacuate::All => true,
            Evacuate::Only(disks) => disks.contains(&disk),
        }
    }
}

impl Upkeep {
    /// Whether a change to the pool was begun and is not finished.
    pub fn has_unfinished_change(&self) -> bool {
        let config = self.store.config();
        let reshaping = self.store.writes_own_layout()
            && (config.tolerance as usize != self.store.layout().t()
                || self.store.view().usage().iter().any(|usage| usage.layout != config.layout));
        config.rebalance || reshaping || self.store.disks.all().iter().any(|disk| disk.is_leaving())
    }

    /// Whether a repair would find anything to do, changes to the pool aside.
    pub fn needs_repair(&self, evacuate: &Evacuate) -> bool {
        let assigned = self.store.redundancy(&[]).assigned;
        let excusable = |disk: &Arc<Disk>| !assigned.contains_key(&disk.id) && self.may_excuse(disk, evacuate);
        self.store.disks.all().iter().any(excusable) || !self.pending(evacuate, &mut BTreeSet::new()).is_empty()
    }

    /// Whether the pool could do without a disk that does not work, once it holds nothing.
    pub(super) fn may_excuse(&self, disk: &Disk, evacuate: &Evacuate) -> bool {
        let enough = self.store.candidates().len() >= self.store.layout().width();
        enough && evacuate.covers(disk.id) && disk.standing() == Standing::Active && disk.online().is_none()
    }

    /// Runs the job under `name`. The report includes that of a run that had to be waited for.
    pub fn repair(&self, name: &'static str, evacuate: &Evacuate) -> Result<Report> {
        self.store.check_writable()?;
        let (mut last, waited) = job::take_turn(&self.repairing);
        let earlier = last.take().filter(|_| waited).unwrap_or_default();
        let result = self.run_job(name, |job| {
            *job.report.lock() = earlier.clone();
            self.survey();
            if self.has_damaged_metadata() {
                self.mend_metadata()?;
            }
            let mut waits = self.rebuild(job, evacuate)?;
            self.reshape(job, &mut waits)?;
            self.release_disks(job, evacuate, &mut waits)?;
            self.rebalance(job)?;
            job.report.lock().waiting = waits.iter().map(|wait| self.explain(wait)).collect();
            *self.waits.lock() = waits;
            Ok(())
        });
        let result =
            self.conclude(name, result.map(|report| Report { seconds: report.seconds + earlier.seconds, ..report }));
        *last = result.clone().ok();
        result
    }

    pub fn is_repairing(&self) -> bool {
        self.repairing.is_locked()
    }

    /// What a stripe needs, as far as there are disks for it. Adds to `waits` what there are none for.
    fn order(&self, stripe: &Pinned, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> Order {
        let (places, disks) = (stripe.places(), &self.store.disks);
        let mut spares = self.store.candidates();
        spares.retain(|spare| !spare.disk.is_leaving() && places.iter().all(|place| place.disk != spare.disk.id));
        let mut order = Order::default();
        for (slot, place) in places.iter().enumerate() {
            let disk = disks.get(place.disk);
            let (leaving, online) =
                disk.as_ref().map_or((true, false), |disk| (disk.is_leaving(), disk.online().is_some()));
            // A disk that works keeps its shards while it is not known whether its successor will come back.
            let successor = disk.as_ref().and_then(|disk| disks.get(disk.successor()?));
            let is_held_up = online && leaving && successor.as_ref().is_some_and(|new| new.online().is_none());
            if (leaving || (!online && evacuate.covers(place.disk))) && !is_held_up {
                let fits = |spare: &Candidate| spare.spare >= stripe.shard_len(slot).into();
                // A replace that is undone gives the shards back to the disk that still has them.
                let origin = |spare: &Candidate| spare.disk.successor() == Some(place.disk);
                let heir =
                    |spare: &Candidate| fits(spare) && successor.as_ref().is_some_and(|new| new.id == spare.disk.id);
                // A disk that replaces another is kept for that one's shards.
                let other = |spare: &Candidate| fits(spare) && (leaving || disks.predecessor(spare.disk.id).is_none());
                let chosen =
                    spares.iter().position(origin).or(spares.iter().position(heir)).or(spares.iter().position(other));
                match chosen {
                    Some(at) => drop(order.moves.insert(slot, spares.remove(at).disk)),
                    None if spares.iter().any(|spare| !fits(spare)) => drop(waits.insert(Wait::Room("the rebuild"))),
                    None if leaving => drop(waits.insert(Wait::Disks("moving shards off a disk"))),
                    None => {}
                }
            }
            match disk.filter(|_| online && !order.moves.contains_key(&slot)) {
                Some(disk) if !place.stored => drop(order.moves.insert(slot, disk)),
                Some(_) if place.suspect => drop(order.check.insert(slot)),
                _ => {}
            }
        }
        order
    }

    /// The stripes that need something, those nearest to loss first, each with the bytes to be written.
    fn pending(&self, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> Vec<(SegmentId, u64)> {
        let mut margins: BTreeMap<SegmentId, isize> = self.store.redundancy(&[]).degraded.into_iter().collect();
        if self.store.disks.all().iter().any(|disk| disk.is_leaving()) {
            self.store.view().usage().iter().for_each(|usage| _ = margins.entry(usage.segment).or_insert(isize::MAX));
        }
        let mut stripes: Vec<_> = margins.into_iter().collect();
        stripes.sort_by_key(|(_, margin)| *margin);
        let mut bytes = |segment| {
            let stripe = self.store.view().stripe(segment)?;
            let order = self.order(&stripe, evacuate, waits);
            let bytes: u64 = order.moves.keys().chain(&order.check).map(|slot| stripe.shard_len(*slot)).sum();
            (bytes > 0 || stripe.has_holes()).then_some(bytes)
        };
        stripes.into_iter().filter_map(|(segment, _)| Some((segment, bytes(segment)?))).collect()
    }

    /// Works through the stripes until a pass gets nowhere, and returns what the rest wait for.
    fn rebuild(&self, job: &Job, evacuate: &Evacuate) -> Result<BTreeSet<Wait>> {
        let (mut idle_passes, mut last_attendance) = (0, None);
        let (hopeless, obstacles) = (Mutex::new(BTreeSet::new()), Mutex::new(BTreeSet::new()));
        loop {
            self.review_replacements(evacuate)?;
            // Stripes that are being sealed were placed before the disks changed.
            self.store.await_seals();
            self.store.flush()?;
            let attendance = self.store.disks.online().iter().map(|(disk, _)| disk.id).collect::<Vec<_>>();
            if last_attendance.replace(attendance.clone()).is_some_and(|last| last != attendance) {
                hopeless.lock().clear();
            }
            let mut waits = BTreeSet::new();
            let mut stripes = self.pending(evacuate, &mut waits);
            let due = stripes.len();
            stripes.retain(|(segment, _)| !hopeless.lock().contains(segment));
            if stripes.len() < due {
                waits.insert(Wait::Lost("the rebuild"));
            }
            if stripes.is_empty() {
                return Ok(waits);
            } else if idle_passes == MOST_IDLE_PASSES {
                waits.extend(obstacles.into_inner());
                return Ok(waits);
            } else if obstacles.lock().contains(&Wait::Room("the rebuild")) {
                self.store.settle_space();
            }
            obstacles.lock().clear();
            job.expect(stripes.iter().map(|(_, bytes)| bytes).sum());
            let restored = AtomicUsize::new(0);
            for batch in stripes.chunks(BATCH) {
                self.work_through(batch, MANNER, |&(segment, bytes)| {
                    let Some(stripe) = self.store.view().stripe(segment) else { return Ok(()) };
                    let before = stripe.places();
                    let outcome = self.carry_out(&stripe, &self.order(&stripe, evacuate, &mut BTreeSet::new()));
                    job.record(&outcome);
                    job.report.lock().tally.add(&outcome.copied);
                    job.advance(bytes);
                    let is_dead = self.store.view().is_dead(segment);
                    let is_stuck = !is_dead && (outcome.incomplete || outcome.inconsistent || stripe.has_holes());
                    match outcome.failure {
                        Some(Error::NoSpace) => drop(obstacles.lock().insert(Wait::Room("the rebuild"))),
                        Some(_) => drop(obstacles.lock().insert(Wait::Errors)),
                        None if is_stuck && outcome.unread => drop(obstacles.lock().insert(Wait::Errors)),
                        None if is_stuck => drop(hopeless.lock().insert(segment)),
                        None => _ = restored.fetch_add((is_dead || stripe.places() != before).into(), Relaxed),
                    }
                    self.store.check_writable()
                })?;
                self.store.commit()?;
                self.store.bury();
                // Another failure changes which stripes are nearest to loss.
                if self.store.disks.online().iter().map(|(disk, _)| disk.id).ne(attendance.iter().copied()) {
                    break;
                }
            }
            idle_passes = if restored.into_inner() > 0 { 0 } else { idle_passes + 1 };
        }
    }
}
