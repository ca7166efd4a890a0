//! Sealing: choosing the width and the disks for a segment, and writing it to them as one shard a slot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::RwLock;

use crate::disk::{Buf, Disk, DiskError, DiskId, Disks, Lane, Link, Serial};
use crate::error::{Error, Result, fail};
use crate::store::catalog::outputs::Output;
use crate::store::space::rooms;
use crate::store::stripe::encode::encode;
use crate::store::stripe::geometry::Geometry;
use crate::store::stripe::packing::Packed;
use crate::store::stripe::shard::write_shard;
use crate::store::stripe::{Stripe, StripeRecord, shard_name};
use crate::store::{Candidate, Catalog, Codec, Configuration, Epoch, Place, Reclaimer, SegmentId, Space};

/// How often a stripe is placed anew because a disk failed or filled under it.
const ATTEMPTS: usize = 3;

/// A segment to be sealed.
pub struct Draft<'a> {
    pub segment: SegmentId,
    pub packed: Packed,
    pub owner_lists: u32,
    /// Says whether a stripe of a layout will do if it lacks the shards of these disks.
    pub accept: &'a dyn Fn(&Geometry, &[DiskId]) -> bool,
    /// If it takes over the bytes of older stripes, what that frees.
    pub replaces: Option<&'a Freed>,
}

/// The room that comes back once a new stripe has taken over from older ones.
#[derive(Default)]
pub struct Freed {
    /// What each disk is counted as getting back, when the new stripe's width and disks are chosen.
    pub credit: BTreeMap<DiskId, u64>,
    /// The bytes of the shards that go. The new stripe may use the floor of the reserve only if it takes no more.
    pub bytes: u64,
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
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    /// How new bytes are compressed.
    pub codec: Option<Codec>,
    /// Counts stripes, so that slots take turns on the disks.
    turn: AtomicUsize,
    /// Shared while a stripe is written. One that may take the last room of a disk holds it alone, since the disks show
    /// the others only afterwards.
    writing: RwLock<()>,
}

impl Sealer {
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
            codec,
            turn: AtomicUsize::new(0),
            writing: RwLock::default(),
        }
    }

    /// Prepares a segment, which has zeros after its `len` bytes, and pads it for the `expected` layout. It is compressed
    /// no less than some of those bytes `were`.
    pub fn pack(
        &self,
        (segment, len): (&Arc<Buf>, usize),
        expected: &Geometry,
        were: Option<Codec>,
        is_hurried: &dyn Fn() -> bool,
    ) -> Packed {
        let compression = self.codec.max(were).map(|codec| (codec, is_hurried));
        Packed::new(segment, len, compression, &self.disks.keys, expected)
    }

    /// Writes a stripe and makes it durable. The caller holds the output until the stripe is in the catalog.
    pub fn seal(&self, draft: &Draft) -> Result<(Stripe, Output<'_>)> {
        let mut attempt = 1;
        loop {
            self.epoch.check_writable()?;
            let serial = self.epoch.next_serial();
            let output = self.catalog.outputs.begin(serial);
            let written = self.write(draft, serial, attempt == ATTEMPTS);
            written.iter().for_each(|stripe| self.space.note_stripe(stripe.padded_len()));
            self.space.recount();
            match written {
                Ok(stripe) => return Ok((stripe, output)),
                Err(error) if attempt == ATTEMPTS || error == Error::Weaker => return Err(error),
                Err(_) => attempt += 1,
            }
        }
    }

    fn write(&self, draft: &Draft, serial: Serial, last_attempt: bool) -> Result<Stripe> {
        let (turn, shared) = (self.turn.fetch_add(1, Relaxed), self.writing.read());
        match self.place(draft, turn)? {
            Placed { is_close: true, .. } => {
                drop(shared);
                let _alone = self.writing.write();
                self.write_to(self.place(draft, turn)?, draft, serial, last_attempt)
            }
            placed => self.write_to(placed, draft, serial, last_attempt),
        }
    }

    fn write_to(&self, placed: Placed, draft: &Draft, serial: Serial, last_attempt: bool) -> Result<Stripe> {
        let Placed { geometry, disks, .. } = placed;
        let (layout, cell) = (&geometry.layout, geometry.cell_for(draft.packed.packed_len()));
        let away: Vec<_> = disks.iter().filter(|disk| disk.online().is_none()).map(|disk| disk.id).collect();
        if !(draft.accept)(&geometry, &away) {
            return Err(Error::Weaker);
        }
        let padded = layout.k() * cell.0;
        let Packed { bytes, len, packing, keys } = &draft.packed;
        let data = if bytes.len() >= padded { bytes.clone() } else { Arc::new(Buf::padded(bytes, padded)) };
        let shards = encode(keys, serial, &geometry, cell, &data);

        let mut writes = Vec::new();
        for (slot, (disk, shard)) in disks.iter().zip(&shards).enumerate() {
            let pieces = shard.pieces.clone();
            let write = move |link: &Link| write_shard(link, &shard_name(serial, slot), &pieces, true);
            writes.push(disk.online().map(|link| link.submit(Lane::Write, write)));
        }
        let results: Vec<_> =
            writes.iter().map(|write| write.as_ref().map_or(Err(DiskError::Failed), |write| write.wait())).collect();
        let places: Vec<_> = disks
            .iter()
            .zip(&results)
            .map(|(disk, result)| Place { disk: disk.id, stored: result.is_ok(), suspect: false })
            .collect();

        // A full disk is no reason to store less, and nor is a failed one while another could stand in for it.
        let absent: Vec<_> = places.iter().filter(|place| !place.stored).map(|place| place.disk).collect();
        let widest = self.config.widest_geometry().layout.width();
        let avoidable = absent.len() > widest.saturating_sub(self.disks.receivers().len());
        let refusal = if results.contains(&Err(DiskError::Full)) {
            Error::NoSpace
        } else if absent.len() > layout.t() || (avoidable && !last_attempt) {
            DiskError::Failed.into()
        } else if !(draft.accept)(&geometry, &absent) {
            Error::Weaker
        } else {
            let shards = places.into_iter().zip(shards.iter().map(|shard| shard.digest)).collect();
            let (len, owner_lists, packing) = (*len as u32, draft.owner_lists, packing.clone());
            let record =
                StripeRecord { serial, layout: geometry.id, len, shards, owner_lists, holes: Vec::new(), packing };
            return Ok(Stripe::new(draft.segment, geometry, record, keys.clone()));
        };
        let discard = |(slot, write): (usize, Option<crate::disk::Ticket<()>>)| {
            Some(self.reclaimer.discard(write?.link(), serial, slot))
        };
        let removals: Vec<_> = writes.into_iter().enumerate().filter_map(discard).collect();
        // What a failing disk keeps goes with the next sweep.
        removals.iter().for_each(|removal| _ = removal.wait());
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
        let credit = &draft.replaces.unwrap_or(&nothing).credit;
        let mut targets = self.targets(credit, Some(turn as u64));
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
        if takes_floor && draft.replaces.is_some_and(|freed| freed.bytes < geometry.stripe_len(cell)) {
            return Err(Error::NoSpace);
        }
        Ok(Placed { disks: by_slot(&geometry, targets, turn), geometry, is_close: choice.is_close })
    }
}

/// Gives each of `targets`, which come roomiest first, a slot.
fn by_slot(geometry: &Geometry, targets: Vec<Candidate>, turn: usize) -> Vec<Arc<Disk>> {
    let (width, has_absent) = (targets.len(), targets.iter().any(|target| target.is_away));
    let mut disks: Vec<_> = targets.into_iter().map(|target| target.disk).collect();
    if geometry.shards.iter().all(|cells| cells.len() == geometry.depth()) || has_absent {
        // Slots differ in how much of them is data, so they take turns on the disks.
        disks.sort_by_key(|disk| disk.id);
        disks.rotate_left(turn % width);
        return disks;
    }
    let mut slots: Vec<usize> = (0..width).collect();
    slots.sort_by_key(|slot| std::cmp::Reverse(geometry.shards[*slot].len()));
    let mut placed: Vec<_> = slots.into_iter().zip(disks).collect();
    placed.sort_by_key(|(slot, _)| *slot);
    placed.into_iter().map(|(_, disk)| disk).collect()
}
