//! Rebuilding what is missing and draining the disks that are leaving, the stripes nearest to loss first.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use super::batch::{BATCH, Batches, Manner};
use super::job::Job;
use super::pass::Pass;
use super::wait::Wait;
use super::{Evacuate, Mender, Retirer};
use crate::disk::{Disk, DiskId, Disks, Health};
use crate::error::{Error, Result};
use crate::store::{Candidate, Catalog, Committer, Configuration, Damage, Epoch, Order, Place, Reach, Reclaimer};
use crate::store::{Restorer, SegmentId, Space, Store, Unsynced, Writer};
use crate::timeouts::HARD_DRIVE_BATCH;

/// Redundancy comes before users' speed.
const MANNER: Manner = Manner { width: 3, rest: 0, stripes: BATCH, longest: Duration::MAX };
/// Each end of a batch leaves hard drives idle for about 0.1 s.
const ON_HARD_DRIVES: Manner = Manner { stripes: 4 * BATCH, longest: HARD_DRIVE_BATCH, ..MANNER };
/// More disks take more stripes at once to be kept busy, and each stripe takes about a segment of memory.
const MAX_CONCURRENT_STRIPES: usize = 8;
/// Passes that got nowhere before the job gives up. A pass can fail for a reason that the next one avoids.
const MAX_IDLE_PASSES: usize = 2;
const NO_ROOM: Wait = Wait::Room("the rebuild");
const LOST: Wait = Wait::Lost("the rebuild");

/// A rebuild that is under way. It goes over the stripes in passes, until one finds nothing or gets nowhere.
#[derive(Default)]
pub struct Rebuild {
    pass: Pass,
    /// The disks that worked when it began.
    online: Vec<DiskId>,
    /// The passes since a stripe was last restored, with this one.
    idle_passes: usize,
    /// Stripes that these disks cannot give in full, and those whose damage may lie on a disk that is away.
    hopeless: RoaringTreemap,
    unverifiable: RoaringTreemap,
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
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    restorer: Arc<Restorer>,
    batches: Batches,
    mender: Arc<Mender>,
    retirer: Arc<Retirer>,
}

impl Rebuilder {
    pub fn new(store: &Store, batches: Batches, mender: Arc<Mender>, retirer: Arc<Retirer>) -> Rebuilder {
        Rebuilder {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            restorer: store.restorer.clone(),
            batches,
            mender,
            retirer,
        }
    }

    /// Whether a rebuild could do anything, and what the shards that have nowhere to go wait for.
    pub fn outlook(&self, evacuate: &Evacuate) -> (bool, BTreeSet<Wait>) {
        let mut waits = BTreeSet::new();
        (!self.plan(evacuate, &mut waits).0.is_over(), waits)
    }

    /// Does one batch. After the last, it returns what the stripes that are left wait for.
    pub fn advance(&self, rebuild: &mut Rebuild, job: &Job, evacuate: &Evacuate) -> Result<Option<BTreeSet<Wait>>> {
        // Another failure changes which stripes are nearest to loss.
        if rebuild.pass.is_over() || rebuild.online != self.online() {
            let waits = self.begin_pass(rebuild, job, evacuate)?;
            if rebuild.pass.is_over() {
                return Ok(Some(waits));
            }
        }
        let Rebuild { pass, hopeless, unverifiable, online, .. } = rebuild;
        let manner = if self.disks.has_hard_drives() { ON_HARD_DRIVES } else { MANNER };
        let manner = Manner { width: (online.len() * 3 / 4).clamp(MANNER.width, MAX_CONCURRENT_STRIPES), ..manner };
        pass.fill_queue(&self.catalog, manner.stripes)?;
        let (written, synced) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
        let restore = |segment: SegmentId| match segment {
            _ if hopeless.contains(segment.0) => Ok(Fate::Hopeless(segment)),
            _ if unverifiable.contains(segment.0) => Ok(Fate::Unchanged),
            _ => self.restore(segment, job, evacuate, &written).inspect(|_| {
                let due = Some(written.lock()).filter(|written| self.restorer.is_sync_due(written));
                let results = self.restorer.sync(due.map(|mut due| std::mem::take(&mut *due)).unwrap_or_default());
                synced.lock().extend(results);
            }),
        };
        let fates = self.batches.run(&mut pass.queue, manner, || !self.batches.is_interrupted(), restore);
        let synced = synced.into_inner().into_iter().chain(self.restorer.sync(written.into_inner()));
        let synced =
            synced.map(|synced| synced.map_or_else(|error| Fate::HeldUp(obstacle(&error)), |()| Fate::Restored));
        for fate in fates?.into_iter().chain(synced) {
            match fate {
                Fate::Restored => rebuild.idle_passes = 0,
                Fate::Unchanged => {}
                Fate::Hopeless(segment) => _ = (rebuild.hopeless.insert(segment.0), rebuild.obstacles.insert(LOST)),
                Fate::Unverifiable(segment) => _ = rebuild.unverifiable.insert(segment.0),
                Fate::HeldUp(wait) => _ = rebuild.obstacles.insert(wait),
            }
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(None)
    }

    fn online(&self) -> Vec<DiskId> {
        self.disks.online().iter().map(|(disk, _)| disk.id).collect()
    }

    /// Plans a pass, unless another pass is pointless. Returns what the stripes that are not in it wait for.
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
        let (pass, bytes) = self.plan(evacuate, &mut waits);
        rebuild.pass = pass;
        if rebuild.idle_passes == MAX_IDLE_PASSES && !std::mem::take(&mut rebuild.pass).is_over() {
            waits.extend(obstacles);
        }
        rebuild.idle_passes += 1;
        job.expect(if rebuild.pass.is_over() { 0 } else { bytes });
        Ok(waits)
    }

    /// What it leaves unsynced is added to `written`, and changes nothing yet.
    fn restore(
        &self,
        segment: SegmentId,
        job: &Job,
        evacuate: &Evacuate,
        written: &Mutex<Vec<Unsynced>>,
    ) -> Result<Fate> {
        let Some(stripe) = self.catalog.stripe(segment)? else { return Ok(Fate::Unchanged) };
        let (before, shards, mut waits) = (stripe.places(), stripe.shards(), BTreeSet::new());
        let order = Order {
            share_syncs: true,
            ..self.order(&shards, &self.space.shuffled_candidates(segment.0), evacuate, &mut waits)
        };
        let bytes = bytes_of(&order, &shards);
        if bytes == 0 && !stripe.has_holes() {
            return Ok(waits.pop_first().map_or(Fate::Unchanged, Fate::HeldUp));
        }
        let outcome = self.mender.carry_out(&stripe, &order);
        job.record_move(&outcome);
        job.advance(bytes);
        written.lock().extend(outcome.unsynced);
        self.epoch.check_writable()?;
        let is_dead = self.catalog.is_dead(segment)?;
        let is_stuck = !is_dead && (outcome.incomplete || outcome.inconsistent || stripe.has_lost_bytes());
        Ok(match outcome.failure {
            Some(error) => Fate::HeldUp(obstacle(&error)),
            _ if is_stuck && outcome.unread => Fate::HeldUp(Wait::Errors),
            _ if is_stuck => Fate::Hopeless(segment),
            _ if is_dead || stripe.places() != before => Fate::Restored,
            _ if stripe.has_holes() => Fate::Unverifiable(segment),
            _ => Fate::Unchanged,
        })
    }

    /// A pass over the groups that need something, and the bytes to be written. A group is judged by its average stripe.
    fn plan(&self, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> (Pass, u64) {
        let (reach, candidates) = (Reach::of(&self.disks, &[]), self.space.candidates());
        let (mut pass, mut total) = (Pass::default(), 0_u64);
        for (members, group) in self.catalog.census() {
            let average: Vec<_> = group.shards.iter().map(|(place, bytes)| (*place, bytes / group.stripes)).collect();
            let bytes = bytes_of(&self.order(&average, &candidates, evacuate, waits), &group.shards);
            if bytes > 0 || group.damage != Damage::None {
                pass.add(members, reach.margin(&group, self.catalog.t_of(group.layout)));
                total = total.saturating_add(bytes);
            }
        }
        (pass, total)
    }

    /// What a stripe with these `shards` needs, as far as there are disks for it. Adds to `waits` what there are none for.
    fn order(
        &self,
        shards: &[(Place, u64)],
        candidates: &[Candidate],
        evacuate: &Evacuate,
        waits: &mut BTreeSet<Wait>,
    ) -> Order {
        let is_spare = |spare: &&Candidate| {
            !spare.disk.is_leaving() && shards.iter().all(|(place, _)| place.disk != spare.disk.id)
        };
        let (mut spares, mut order): (Vec<_>, _) = (candidates.iter().filter(is_spare).collect(), Order::default());
        for (slot, (place, len)) in shards.iter().enumerate() {
            let disk = self.disks.get(place.disk);
            if self.must_move(disk.as_deref(), evacuate) {
                match self.choose(&spares, place.disk, *len) {
                    Ok(at) => drop(order.moves.insert(slot, spares.remove(at).disk.clone())),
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
        let condition = disk.condition();
        if condition.health != Health::Online {
            return disk.is_leaving() || (evacuate.covers(disk.id) && !condition.is_blameless());
        }
        // A disk that works keeps its shards while it is not known whether its successor will come back.
        let successor = disk.successor().and_then(|id| self.disks.get(id));
        disk.is_leaving() && successor.is_none_or(|successor| successor.online().is_some())
    }

    /// Which of `spares` takes a shard of `len` bytes from the disk `from`, or else what that waits for.
    fn choose(&self, spares: &[&Candidate], from: DiskId, len: u64) -> std::result::Result<usize, Option<Wait>> {
        let from_disk = self.disks.get(from);
        let is_drained = from_disk.as_ref().is_some_and(|disk| disk.online().is_some() && disk.successor().is_none());
        let (is_leaving, successor) = from_disk.map_or((true, None), |disk| (disk.is_leaving(), disk.successor()));
        let fits = |spare: &&Candidate| spare.spare >= len.into();
        // Where the pool is too narrow to do without a disk that is away, only narrow stripes have spares, and the disk
        // has to be replaced in any case. Where one that works is removed, its stripes can be rewritten narrower instead.
        // Neither is worth another disk's reserve.
        let is_optional = !is_leaving && self.disks.receivers().len() < self.config.width();
        let may_rewrite = is_drained && self.space.fit() >= 2 * self.space.segment_len() as u64;
        let has_room = |spare: &&Candidate| fits(spare) && (!(is_optional || may_rewrite) || spare.room >= len.into());
        // A replace that is undone gives the shards back to the disk that still has them.
        let origin = spares.iter().position(|spare| spare.disk.successor() == Some(from));
        let heir = spares.iter().position(|spare| fits(spare) && Some(spare.disk.id) == successor);
        // A disk that replaces another is kept for that one's shards.
        let other = spares
            .iter()
            .position(|spare| has_room(spare) && (is_leaving || self.disks.predecessor(spare.disk.id).is_none()));
        let wait = if is_optional || spares.iter().all(has_room) {
            is_leaving.then_some(Wait::Disks("moving shards off a disk"))
        } else {
            Some(NO_ROOM)
        };
        origin.or(heir).or(other).ok_or(wait)
    }
}

fn obstacle(error: &Error) -> Wait {
    if *error == Error::NoSpace { NO_ROOM } else { Wait::Errors }
}

/// The bytes of those of `shards` that `order` names.
fn bytes_of(order: &Order, shards: &[(Place, u64)]) -> u64 {
    order.moves.keys().chain(&order.check).fold(0, |sum, slot| sum.saturating_add(shards[*slot].1))
}
