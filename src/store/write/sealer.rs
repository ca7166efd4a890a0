//! Sealing: choosing the width and the disks for a segment, and writing it to them as one shard a slot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::clock::Clock;
use crate::disk::{Buf, Disk, DiskError, DiskId, DiskResult, Disks, Keys, Lane, Link, Serial, Ticket};
use crate::error::{Error, Result, fail};
use crate::store::catalog::outputs::Output;
use crate::store::space::rooms;
use crate::store::space::widths::MAX_CONCURRENT;
use crate::store::stripe::encode::{Encoded, encode};
use crate::store::stripe::frames::FrameCodecs;
use crate::store::stripe::geometry::{Geometry, Role};
use crate::store::stripe::packing::Packed;
use crate::store::stripe::shard::{sync_shards, write_shard};
use crate::store::stripe::{Stripe, StripeRecord, shard_name};
use crate::store::{Candidate, Catalog, Codec, Configuration, Epoch, Place, Reclaimer, SegmentId, Space};

/// How often a stripe is placed anew because a disk failed or filled under it.
const ATTEMPTS: usize = 3;

/// Says whether a stripe of a layout will do if it lacks the shards of these disks.
pub type Accept<'a> = &'a dyn Fn(&Geometry, &[DiskId]) -> bool;

/// A segment to be sealed.
pub struct Draft<'a> {
    pub segment: SegmentId,
    pub packed: Packed,
    pub owner_lists: u32,
    pub accept: Accept<'a>,
    /// If it takes over the bytes of older stripes, what that frees.
    pub replaces: Option<&'a Freed>,
    /// Given if the stripe is to be a gathered one.
    pub homes: Option<&'a Homes>,
}

/// The layout of a gathered stripe, and the disks that its columns have to go to.
pub struct Homes {
    pub geometry: Arc<Geometry>,
    /// By slot. The other slots may go to any disk.
    pub disks: BTreeMap<usize, DiskId>,
    /// The bytes of the segment that are left empty.
    pub padding: u32,
}

/// The room that comes back once a new stripe has taken over from older ones.
#[derive(Default)]
pub struct Freed {
    /// What each disk is counted as getting back, when the new stripe's width and disks are chosen.
    pub credit: BTreeMap<DiskId, u64>,
    /// The bytes of the shards that go from each disk. The new stripe may use the floor of the reserve only if it takes no more.
    pub shards: BTreeMap<DiskId, u64>,
}

/// A stripe whose shards have been written, or have failed to be. Nothing names it yet.
pub struct WrittenStripe {
    segment: SegmentId,
    geometry: Arc<Geometry>,
    record: StripeRecord,
    keys: Keys,
    /// By slot: the link that was given the shard, and what has become of that.
    links: Vec<Option<Arc<Link>>>,
    results: Vec<DiskResult<()>>,
    is_synced: bool,
    output: Output,
}

impl WrittenStripe {
    pub fn is_synced(&self) -> bool {
        self.is_synced
    }

    fn has_failed_writes(&self) -> bool {
        self.links.iter().zip(&self.results).any(|(link, result)| link.is_some() && result.is_err())
    }

    /// The caller holds the output until the stripe is in the catalog.
    pub fn into_stripe(self) -> (Stripe, Output) {
        let WrittenStripe { segment, geometry, mut record, keys, results, is_synced, output, .. } = self;
        debug_assert!(is_synced, "shards are durable before a commit names them (invariant 2)");
        record.shards.iter_mut().zip(results).for_each(|((place, _), result)| place.stored = result.is_ok());
        (Stripe::new(segment, geometry, record, keys), output)
    }
}

/// Where a new stripe goes.
struct Placed {
    geometry: Arc<Geometry>,
    /// By slot.
    disks: Vec<Arc<Disk>>,
    /// Whether it might have gone elsewhere if the stripes that are being written were counted.
    is_close: bool,
}

pub struct Sealer {
    pub disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    /// How new bytes are compressed, unless their folder says otherwise.
    pub codec: RwLock<Option<Codec>>,
    /// Counts stripes, so that slots take turns on the disks.
    turn: AtomicUsize,
    /// Shared while a stripe is written. One that may take the last room of a disk holds it alone, since the disks show
    /// the others only afterwards.
    writing: RwLock<()>,
}

impl Sealer {
    pub(super) fn clock(&self) -> Clock {
        self.disks.clock
    }

    pub fn new(
        disks: Arc<Disks>,
        epoch: Arc<Epoch>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
        reclaimer: Arc<Reclaimer>,
        codec: Option<Codec>,
    ) -> Sealer {
        Sealer {
            disks,
            epoch,
            config,
            catalog,
            space,
            reclaimer,
            codec: RwLock::new(codec),
            turn: AtomicUsize::new(0),
            writing: RwLock::default(),
        }
    }

    /// Prepares a segment, which has zeros after its `len` bytes, and pads it for the `expected` layout.
    pub fn pack(
        &self,
        (segment, len): (&Arc<Buf>, usize),
        expected: &Geometry,
        codecs: &FrameCodecs,
        is_hurried: &dyn Fn() -> bool,
    ) -> Packed {
        Packed::new(segment, len, (codecs, is_hurried), &self.disks.keys, expected)
    }

    /// Writes a stripe, and makes it durable. If it `may_defer` the syncs of its shards, it does so where that
    /// is safe, and the caller keeps the bytes until [`Sealer::sync`] has shown whether they are needed again.
    pub fn write(&self, draft: &Draft, may_defer: bool) -> Result<WrittenStripe> {
        let mut attempt = 1;
        loop {
            let judge = |mut written: WrittenStripe| {
                if written.is_synced || written.has_failed_writes() {
                    self.sync([&mut written]);
                    self.judge(&written, draft.accept, attempt == ATTEMPTS)?;
                }
                Ok(written)
            };
            match self.write_once(draft, may_defer && attempt == 1).and_then(judge) {
                Err(error) if attempt < ATTEMPTS && !matches!(error, Error::Weaker | Error::ReadOnly) => attempt += 1,
                written => return written,
            }
        }
    }

    fn write_once(&self, draft: &Draft, may_defer: bool) -> Result<WrittenStripe> {
        self.epoch.check_writable()?;
        let serial = self.epoch.next_serial();
        let output = self.catalog.outputs.begin(serial);
        let (turn, shared) = (self.turn.fetch_add(1, Relaxed), self.writing.read());
        let written = match self.place(draft, turn) {
            Ok(Placed { is_close: true, .. }) => {
                drop(shared);
                let _alone = self.writing.write();
                self.place(draft, turn).and_then(|placed| self.write_to(placed, draft, (serial, output), false))
            }
            placed => placed.and_then(|placed| self.write_to(placed, draft, (serial, output), may_defer)),
        };
        self.space.recount();
        written
    }

    fn write_to(
        &self,
        Placed { geometry, disks, .. }: Placed,
        draft: &Draft,
        (serial, output): (Serial, Output),
        may_defer: bool,
    ) -> Result<WrittenStripe> {
        let (layout, cell) = (&geometry.layout, geometry.cell_for(draft.packed.packed_len()));
        let away: Vec<_> = disks.iter().filter(|disk| disk.online().is_none()).map(|disk| disk.id).collect();
        if !(draft.accept)(&geometry, &away) {
            return Err(Error::Weaker);
        }
        let padded = layout.k() * cell.0;
        let Packed { bytes, len, packing, keys } = &draft.packed;
        let data = if bytes.len() >= padded { bytes.clone() } else { Arc::new(Buf::padded(bytes, padded)) };
        let encoded = encode(keys, serial, &geometry, cell, &data);

        // Some filesystems count a file's room only once it is synced, so a pool that is nearly full defers nothing.
        let is_synced = !may_defer || self.disks.is_billed() || !self.space.limits().has_plenty();
        let start = |(slot, (disk, shard)): (usize, (&Arc<Disk>, &Encoded))| {
            let pieces = shard.pieces.clone();
            let write = move |link: &Link| write_shard(link, &shard_name(serial, slot), &pieces, is_synced);
            disk.online().map(|link| link.submit(Lane::Write, write))
        };
        let writes: Vec<_> = disks.iter().zip(&encoded).enumerate().map(start).collect();
        let finish = |write: Option<Ticket<()>>| {
            (
                write.as_ref().map(|write| write.link().clone()),
                write.map_or(Err(DiskError::Failed), |write| write.wait()),
            )
        };
        let (links, results): (_, Vec<_>) = writes.into_iter().map(finish).unzip();
        if results.iter().any(DiskResult::is_ok) {
            self.space.note_stripe(padded as u64);
        }
        let place = |disk: &Arc<Disk>| Place { disk: disk.id, stored: false, suspect: false };
        let shards = disks.iter().map(place).zip(encoded.iter().map(|shard| shard.digest)).collect();
        let (len, owner_lists, packing) = (*len as u32, draft.owner_lists, packing.clone());
        let (layout, holes, gathered) = (geometry.id, Vec::new(), draft.homes.map(|homes| homes.padding));
        let record = StripeRecord { serial, layout, len, shards, owner_lists, holes, packing, gathered };
        let (segment, keys) = (draft.segment, keys.clone());
        Ok(WrittenStripe { segment, geometry, record, keys, links, results, is_synced, output })
    }

    /// Syncs the shards of these stripes, with one job for each disk.
    pub fn sync<'a>(&self, stripes: impl IntoIterator<Item = &'a mut WrittenStripe>) {
        let (mut shards, mut results) = (Vec::new(), Vec::new());
        for stripe in stripes.into_iter().filter(|stripe| !stripe.is_synced) {
            stripe.is_synced = true;
            for (slot, (link, result)) in stripe.links.iter().zip(&mut stripe.results).enumerate() {
                if let Some(link) = link.clone().filter(|_| result.is_ok()) {
                    shards.push((link, shard_name(stripe.record.serial, slot)));
                    results.push(result);
                }
            }
        }
        results.into_iter().zip(sync_shards(&shards)).for_each(|(result, synced)| *result = synced);
    }

    /// Removes the shards of a stripe that has been synced, and fails, if it lacks too many to be `accept`ed.
    pub fn judge(&self, written: &WrittenStripe, accept: Accept, last_attempt: bool) -> Result<()> {
        let WrittenStripe { geometry, record, links, results, .. } = written;
        let failed = record.shards.iter().zip(results).filter(|(_, result)| result.is_err());
        let absent = Vec::from_iter(failed.map(|((place, _), _)| place.disk));
        // A full disk is no reason to store less, and nor is a failed one while another could stand in for it.
        let widest = self.config.widest_geometry().layout.width();
        let avoidable = absent.len() > widest.saturating_sub(self.disks.receivers().len());
        let refusal = if results.contains(&Err(DiskError::Full)) {
            Error::NoSpace
        } else if absent.len() > geometry.layout.t() || (avoidable && !last_attempt) {
            DiskError::Failed.into()
        } else if !accept(geometry, &absent) {
            Error::Weaker
        } else {
            return Ok(());
        };
        // A disk that has come back since has a new link, and its survey has passed over this stripe.
        let discard = |(slot, (link, (place, _))): (usize, (&Option<Arc<Link>>, &(Place, _)))| {
            let link = link.as_ref().and(self.disks.get(place.disk))?.online()?;
            Some(self.reclaimer.discard(&link, record.serial, slot))
        };
        let removals: Vec<_> = links.iter().zip(&record.shards).enumerate().filter_map(discard).collect();
        // What a failing disk keeps goes with the next sweep.
        removals.iter().for_each(|removal| _ = removal.wait());
        self.space.recount();
        Err(refusal)
    }

    /// The disks that a stripe may go to, the roomiest first, with the `credit` added to their rooms. A disk that cannot
    /// take a shard now gets none, since what it is owed comes only afterwards.
    pub fn targets(&self, credit: &BTreeMap<DiskId, u64>, seed: Option<u64>) -> Vec<Candidate> {
        let (mut targets, shard) = (self.space.targets(seed), self.space.shard_len());
        for target in targets.iter_mut().filter(|target| target.can_take(shard)) {
            let credit = i128::from(credit.get(&target.disk.id).copied().unwrap_or(0));
            (target.room, target.rank) = (target.room + credit, target.rank + credit);
        }
        targets.sort_by_key(|target| -target.rank);
        targets
    }

    /// Chooses a width, and a disk for each slot: those with the most room, which keeps the most space usable.
    fn place(&self, draft: &Draft, turn: usize) -> Result<Placed> {
        let (widths, len, nothing) = (self.space.widths(), draft.packed.packed_len(), Freed::default());
        let freed @ Freed { credit, .. } = draft.replaces.unwrap_or(&nothing);
        let mut targets = self.targets(credit, Some(turn as u64));
        if let Some(homes) = draft.homes {
            return self.place_at_homes(homes, len, targets, freed);
        }
        let choice = widths.choose(&rooms(&targets), len, if credit.is_empty() { self.space.holdback() } else { 0.0 });
        let geometry = choice.width.geometry.clone();
        let (width, cell) = (geometry.layout.width(), geometry.cell_for(len));
        targets.truncate(width);
        if targets.len() < width || targets.iter().filter(|target| target.is_away).count() > geometry.layout.t() {
            fail!("too few disks work to hold a stripe; reconnect or replace the others");
        }
        if targets.iter().any(|target| !target.can_take((geometry.depth() * cell.0) as u64)) {
            self.disks.each(Lane::Write, |_, link| link.measure());
            return Err(Error::NoSpace);
        }
        let takes_floor = targets.iter().any(|target| target.spare < geometry.shard_len(0, cell) as i128);
        if takes_floor
            && draft.replaces.is_some_and(|freed| freed.shards.values().sum::<u64>() < geometry.stripe_len(cell))
        {
            return Err(Error::NoSpace);
        }
        Ok(Placed { disks: by_slot(&geometry, targets, turn), geometry, is_close: choice.is_close })
    }

    /// Gives each column its home, and the other slots the first of the other `targets`. The homes are not the roomiest
    /// disks, so each disk has to keep a shard above its floor, or else get back what it takes.
    fn place_at_homes(&self, homes: &Homes, len: usize, targets: Vec<Candidate>, freed: &Freed) -> Result<Placed> {
        let (geometry, cell, shard) =
            (&homes.geometry, homes.geometry.cell_for(len), i128::from(self.space.shard_len()));
        let is_home = |target: &Candidate| homes.disks.values().any(|home| *home == target.disk.id);
        let (mut others, mut disks, mut is_close) = (targets.iter().filter(|one| !is_home(one)), Vec::new(), false);
        for slot in 0..geometry.layout.width() {
            let target = match homes.disks.get(&slot) {
                Some(home) => targets.iter().find(|target| target.disk.id == *home && !target.is_away),
                None => others.next(),
            };
            let (target, taken) = (target.ok_or(Error::Weaker)?, geometry.shard_len(slot, cell) as u64);
            let gain = i128::from(freed.shards.get(&target.disk.id).copied().unwrap_or(0)) - i128::from(taken);
            if !target.can_take(taken) || (gain < 0 && target.spare + gain < shard) {
                self.disks.each(Lane::Write, |_, link| link.measure());
                return Err(Error::NoSpace);
            }
            is_close |= target.room < i128::from(MAX_CONCURRENT) * shard;
            disks.push(target.disk.clone());
        }
        Ok(Placed { geometry: geometry.clone(), disks, is_close })
    }
}

/// Gives each of `targets`, which come roomiest first, a slot.
fn by_slot(geometry: &Geometry, targets: Vec<Candidate>, turn: usize) -> Vec<Arc<Disk>> {
    let (width, has_absent) = (targets.len(), targets.iter().any(|target| target.is_away));
    let mut disks: Vec<_> = targets.into_iter().map(|target| target.disk).collect();
    if geometry.shards.iter().all(|cells| cells.len() == geometry.depth()) || has_absent {
        // Slots differ in how much of them is data, so they take turns on the disks. Those with none move on together,
        // so that a few stripes in a row keep all the drives equally busy.
        let is_parity = |cells: &&Vec<u32>| matches!(geometry.role(cells[0]), Role::Parity(_));
        let step = geometry.shards.iter().filter(is_parity).count().max(1);
        disks.sort_by_key(|disk| disk.id);
        disks.rotate_left(turn % width * step % width);
        return disks;
    }
    let mut slots: Vec<usize> = (0..width).collect();
    slots.sort_by_key(|slot| std::cmp::Reverse(geometry.shards[*slot].len()));
    let mut placed: Vec<_> = slots.into_iter().zip(disks).collect();
    placed.sort_by_key(|(slot, _)| *slot);
    placed.into_iter().map(|(_, disk)| disk).collect()
}
