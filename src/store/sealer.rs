//! Sealing: choosing the disks for a segment, and writing it to them as one shard a slot.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::catalog::Output;
use super::encode::encode;
use super::geometry::{Cell, Geometry};
use super::packing::Packed;
use super::shard::write_shard;
use super::stripe::{Record, Stripe, shard_name};
use super::{Candidate, Catalog, Codec, Configuration, Epoch, Place, Reclaimer, SegmentId, Space};
use crate::disk::{Buf, Disk, DiskError, DiskId, Disks, Lane, Link, Serial, Standing};
use crate::error::{Error, Result, fail};

/// How often a stripe is placed anew because a disk failed or filled under it.
const ATTEMPTS: usize = 3;

/// A segment to be sealed.
pub struct Draft<'a> {
    pub segment: SegmentId,
    pub packed: Packed,
    pub owner_lists: u32,
    /// Says whether a stripe of a layout will do if it lacks the shards of these disks.
    pub accept: &'a dyn Fn(&Geometry, &[DiskId]) -> bool,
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
        Sealer { disks, epoch, config, catalog, space, reclaimer, codec, turn: AtomicUsize::new(0) }
    }

    /// Prepares a segment, which has zeros after its `len` bytes. It is compressed no less than some of them `were`.
    pub fn pack(&self, segment: &Arc<Buf>, len: usize, were: Option<Codec>, is_hurried: &dyn Fn() -> bool) -> Packed {
        let compression = self.codec.max(were).map(|codec| (codec, is_hurried));
        Packed::new(segment, len, compression, &self.disks.keys, &self.config.writing_geometry())
    }

    /// Writes a stripe and makes it durable. The caller holds the output until the stripe is in the catalog.
    pub fn seal(&self, draft: &Draft) -> Result<(Stripe, Output<'_>)> {
        let mut attempt = 1;
        loop {
            self.epoch.check_writable()?;
            let serial = self.epoch.next_serial();
            let output = self.catalog.begin_output(serial);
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
        let geometry = self.config.writing_geometry();
        let (layout, cell) = (&geometry.layout, geometry.cell_for(draft.packed.packed_len()));
        let disks = self.place(&geometry, cell)?;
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
        let avoidable = absent.len() > layout.width().saturating_sub(self.disks.receivers().len());
        let refusal = if results.contains(&Err(DiskError::Full)) {
            Error::NoSpace
        } else if absent.len() > layout.t() || (avoidable && !last_attempt) {
            DiskError::Failed.into()
        } else if !(draft.accept)(&geometry, &absent) {
            Error::Weaker
        } else {
            let shards = places.into_iter().zip(shards.iter().map(|shard| shard.digest)).collect();
            let (len, owner_lists, packing) = (*len as u32, draft.owner_lists, packing.clone());
            let record = Record { serial, layout: geometry.id, len, shards, owner_lists, holes: Vec::new(), packing };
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

    /// The missing disks that get the slots for which there is no disk that works, unless there are too few disks.
    pub fn absentees(&self, geometry: &Geometry) -> Option<Vec<Arc<Disk>>> {
        let wanted = geometry.layout.width().saturating_sub(self.disks.receivers().len());
        let mut absent = self.disks.all();
        absent.retain(|disk| disk.online().is_none());
        absent.sort_by_key(|disk| (disk.is_leaving(), disk.standing() != Standing::Active));
        absent.truncate(wanted);
        (absent.len() == wanted && wanted <= geometry.layout.t()).then_some(absent)
    }

    /// Chooses a disk for each slot of a new stripe: those with the most room, which keeps the most space usable.
    /// Slots that are left over go to missing disks, to be filled when they return or are replaced.
    fn place(&self, geometry: &Geometry, cell: Cell) -> Result<Vec<Arc<Disk>>> {
        let width = geometry.layout.width();
        let turn = self.turn.fetch_add(1, Relaxed);
        let mut candidates = self.space.shuffled_candidates(turn as u64);
        candidates.truncate(width);
        let is_full = |candidate: &Candidate| {
            candidate.free < (geometry.depth() * cell.0) as u64
                || candidate.inodes.is_some_and(|inodes| inodes.free == 0)
        };
        if candidates.iter().any(is_full) {
            self.disks.each(Lane::Write, |_, link| link.measure());
            return Err(Error::NoSpace);
        }
        let present = candidates.len();
        let mut disks: Vec<_> = candidates.into_iter().map(|candidate| candidate.disk).collect();
        let mut absent = self.absentees(geometry).unwrap_or_default();
        absent.retain(|disk| disks.iter().all(|chosen| chosen.id != disk.id));
        disks.extend(absent.into_iter().take(width - present));
        if disks.len() < width {
            fail!("too few disks work to hold a stripe; reconnect or replace the others");
        }
        if geometry.shards.iter().all(|cells| cells.len() == geometry.depth()) || present < width {
            // Slots differ in how much of them is data, so they take turns on the disks.
            disks.sort_by_key(|disk| disk.id);
            disks.rotate_left(turn % width);
            return Ok(disks);
        }
        let mut slots: Vec<usize> = (0..width).collect();
        slots.sort_by_key(|slot| std::cmp::Reverse(geometry.shards[*slot].len()));
        let mut placed: Vec<_> = slots.into_iter().zip(disks).collect();
        placed.sort_by_key(|(slot, _)| *slot);
        Ok(placed.into_iter().map(|(_, disk)| disk).collect())
    }
}
