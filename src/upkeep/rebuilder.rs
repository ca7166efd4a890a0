//! Rebuilding what is missing and draining the disks that are leaving, the stripes nearest to loss first.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::batch::{Batches, Manner};
use super::job::Job;
use super::wait::Wait;
use super::{Evacuate, Mender, Retirer};
use crate::disk::{Disk, DiskId, Disks};
use crate::error::{Error, Result};
use crate::store::{
    Candidate, Catalog, Committer, Epoch, Order, Pinned, Reclaimer, Redundancy, SegmentId, Space, Store, Writer,
};

/// Redundancy comes before users' speed.
const MANNER: Manner = Manner { width: 3, rest: 0, longest: Duration::MAX };
/// Passes that got nowhere before the job gives up. A pass can fail for a reason that the next one avoids.
const MOST_IDLE_PASSES: usize = 2;
const NO_ROOM: Wait = Wait::Room("the rebuild");

/// A rebuild that is under way. It goes over the stripes in passes, until one finds nothing or gets nowhere.
#[derive(Default)]
pub struct Rebuild {
    /// What is left of this pass, each stripe with the bytes to be written.
    queue: VecDeque<(SegmentId, u64)>,
    /// The disks that worked when it began.
    online: Vec<DiskId>,
    /// The passes since a stripe was last restored, with this one.
    idle_passes: usize,
    /// Stripes that these disks cannot give in full, and those whose damage may lie on a disk that is away.
    hopeless: BTreeSet<SegmentId>,
    unverifiable: BTreeSet<SegmentId>,
    obstacles: BTreeSet<Wait>,
}

/// What became of one stripe.
enum Fate {
    Restored,
    Unchanged,
    Hopeless(SegmentId),
    Unverifiable(SegmentId),
    HeldUp(Wait),
}

pub struct Rebuilder {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    batches: Batches,
    mender: Arc<Mender>,
    retirer: Arc<Retirer>,
}

impl Rebuilder {
    pub fn new(store: &Store, batches: Batches, mender: Arc<Mender>, retirer: Arc<Retirer>) -> Rebuilder {
        Rebuilder {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            batches,
            mender,
            retirer,
        }
    }

    pub fn has_work(&self, evacuate: &Evacuate) -> bool {
        !self.pending(evacuate, &mut BTreeSet::new()).is_empty()
    }

    /// What the shards that have nowhere to go wait for.
    pub fn waits(&self, evacuate: &Evacuate) -> BTreeSet<Wait> {
        let mut waits = BTreeSet::new();
        self.pending(evacuate, &mut waits);
        waits
    }

    /// Does one batch. After the last, it returns what the stripes that are left wait for.
    pub fn advance(&self, rebuild: &mut Rebuild, job: &Job, evacuate: &Evacuate) -> Result<Option<BTreeSet<Wait>>> {
        // Another failure changes which stripes are nearest to loss.
        if rebuild.queue.is_empty() || rebuild.online != self.online() {
            let waits = self.begin_pass(rebuild, job, evacuate)?;
            if rebuild.queue.is_empty() {
                return Ok(Some(waits));
            }
        }
        let fates = self.batches.run(
            &mut rebuild.queue,
            MANNER,
            || !self.batches.is_interrupted(),
            |(segment, bytes)| {
                let fate = self.restore(segment, job, evacuate);
                job.advance(bytes);
                self.epoch.check_writable().map(|()| fate)
            },
        )?;
        for fate in fates {
            match fate {
                Fate::Restored => rebuild.idle_passes = 0,
                Fate::Unchanged => {}
                Fate::Hopeless(segment) => drop(rebuild.hopeless.insert(segment)),
                Fate::Unverifiable(segment) => drop(rebuild.unverifiable.insert(segment)),
                Fate::HeldUp(wait) => drop(rebuild.obstacles.insert(wait)),
            }
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(None)
    }

    fn online(&self) -> Vec<DiskId> {
        self.disks.online().iter().map(|(disk, _)| disk.id).collect()
    }

    /// Fills the queue, unless another pass is pointless. Returns what the stripes that are not in it wait for.
    fn begin_pass(&self, rebuild: &mut Rebuild, job: &Job, evacuate: &Evacuate) -> Result<BTreeSet<Wait>> {
        self.retirer.review_replacements(evacuate)?;
        // Stripes that are being sealed were placed before the disks changed.
        self.writer.await_seals();
        self.committer.flush()?;
        if std::mem::replace(&mut rebuild.online, self.online()) != rebuild.online {
            (rebuild.hopeless, rebuild.unverifiable) = Default::default();
        }
        if rebuild.obstacles.contains(&NO_ROOM) {
            self.space.await_freed();
        }
        let (obstacles, mut waits) = (std::mem::take(&mut rebuild.obstacles), BTreeSet::new());
        let (hopeless, queue): (VecDeque<_>, _) =
            self.pending(evacuate, &mut waits).into_iter().partition(|(segment, _)| rebuild.hopeless.contains(segment));
        rebuild.queue = queue;
        rebuild.queue.retain(|(segment, _)| !rebuild.unverifiable.contains(segment));
        waits.extend((!hopeless.is_empty()).then_some(Wait::Lost("the rebuild")));
        if rebuild.idle_passes == MOST_IDLE_PASSES && !std::mem::take(&mut rebuild.queue).is_empty() {
            waits.extend(obstacles);
        }
        rebuild.idle_passes += 1;
        job.expect(rebuild.queue.iter().map(|(_, bytes)| bytes).sum());
        Ok(waits)
    }

    fn restore(&self, segment: SegmentId, job: &Job, evacuate: &Evacuate) -> Fate {
        let Some(stripe) = self.catalog.stripe(segment) else { return Fate::Unchanged };
        let before = stripe.places();
        let outcome = self.mender.carry_out(&stripe, &self.order(&stripe, evacuate, &mut BTreeSet::new()));
        job.record_move(&outcome);
        let is_dead = self.catalog.is_dead(segment);
        let is_stuck = !is_dead && (outcome.incomplete || outcome.inconsistent || stripe.has_lost_bytes());
        match outcome.failure {
            Some(Error::NoSpace) => Fate::HeldUp(NO_ROOM),
            Some(_) => Fate::HeldUp(Wait::Errors),
            None if is_stuck && outcome.unread => Fate::HeldUp(Wait::Errors),
            None if is_stuck => Fate::Hopeless(segment),
            None if is_dead || stripe.places() != before => Fate::Restored,
            None if stripe.has_holes() => Fate::Unverifiable(segment),
            None => Fate::Unchanged,
        }
    }

    /// The stripes that need something, those nearest to loss first, each with the bytes to be written.
    fn pending(&self, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> Vec<(SegmentId, u64)> {
        let mut margins: BTreeMap<SegmentId, isize> =
            Redundancy::of(&self.catalog, &self.disks, &[]).degraded.into_iter().collect();
        if self.disks.all().iter().any(|disk| disk.is_leaving()) {
            self.catalog.usage().iter().for_each(|usage| _ = margins.entry(usage.segment).or_insert(isize::MAX));
        }
        let mut stripes: Vec<_> = margins.into_iter().collect();
        stripes.sort_by_key(|(_, margin)| *margin);
        let mut bytes = |segment| {
            let stripe = self.catalog.stripe(segment)?;
            let order = self.order(&stripe, evacuate, waits);
            let bytes: u64 = order.moves.keys().chain(&order.check).map(|slot| stripe.shard_len(*slot)).sum();
            (bytes > 0 || stripe.has_holes()).then_some(bytes)
        };
        stripes.into_iter().filter_map(|(segment, _)| Some((segment, bytes(segment)?))).collect()
    }

    /// What a stripe needs, as far as there are disks for it. Adds to `waits` what there are none for.
    fn order(&self, stripe: &Pinned, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> Order {
        let (places, mut spares, mut order) = (stripe.places(), self.space.candidates(), Order::default());
        spares.retain(|spare| !spare.disk.is_leaving() && places.iter().all(|place| place.disk != spare.disk.id));
        for (slot, place) in places.iter().enumerate() {
            let disk = self.disks.get(place.disk);
            if self.must_move(disk.as_deref(), evacuate) {
                match self.choose(&spares, place.disk, stripe.shard_len(slot)) {
                    Ok(at) => drop(order.moves.insert(slot, spares.remove(at).disk)),
                    Err(wait) => waits.extend(wait),
                }
            }
            match disk.filter(|disk| disk.online().is_some() && !order.moves.contains_key(&slot)) {
                Some(disk) if !place.stored => drop(order.moves.insert(slot, disk)),
                Some(_) if place.suspect => drop(order.check.insert(slot)),
                _ => {}
            }
        }
        order
    }

    /// Whether the shards of a disk are to go to others. One that the pool does not list will never bring them back.
    fn must_move(&self, disk: Option<&Disk>, evacuate: &Evacuate) -> bool {
        let Some(disk) = disk else { return true };
        if disk.online().is_none() {
            return disk.is_leaving() || (evacuate.covers(disk.id) && !disk.is_blameless());
        }
        // A disk that works keeps its shards while it is not known whether its successor will come back.
        let successor = disk.successor().and_then(|id| self.disks.get(id));
        disk.is_leaving() && successor.is_none_or(|successor| successor.online().is_some())
    }

    /// Which of `spares` takes a shard of `len` bytes from the disk `from`, or else what that waits for.
    fn choose(&self, spares: &[Candidate], from: DiskId, len: u64) -> std::result::Result<usize, Option<Wait>> {
        let from_disk = self.disks.get(from);
        let (is_leaving, successor) = from_disk.map_or((true, None), |disk| (disk.is_leaving(), disk.successor()));
        let fits = |spare: &Candidate| spare.spare >= len.into();
        // A replace that is undone gives the shards back to the disk that still has them.
        let origin = spares.iter().position(|spare| spare.disk.successor() == Some(from));
        let heir = spares.iter().position(|spare| fits(spare) && Some(spare.disk.id) == successor);
        // A disk that replaces another is kept for that one's shards.
        let other = spares
            .iter()
            .position(|spare| fits(spare) && (is_leaving || self.disks.predecessor(spare.disk.id).is_none()));
        let wait = if spares.iter().all(fits) {
            is_leaving.then_some(Wait::Disks("moving shards off a disk"))
        } else {
            Some(NO_ROOM)
        };
        origin.or(heir).or(other).ok_or(wait)
    }
}
