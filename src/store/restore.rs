//! Whole shards: checking them, mending them where they lie, and writing them to other disks.
//!
//! Scrub, rebuild, replace, rebalance and drill are all one [`Order`]. These reads bypass the cache, so what is checked
//! is the medium, and what is counted is what the repair really costs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::examine::{Direct, Image, holes, image, is_consistent};
use super::seal::{Piece, write_shard};
use super::segments::Grave;
use super::shard::Checksums;
use super::solve::Solver;
use super::stripe::{self, Stripe, shard_name};
use super::{Pinned, Place, SegmentId, Store, Tally};
use crate::disk::{Disk, DiskError, DiskResult, Lane, Link, Ticket};
use crate::error::{Error, Result};

/// What to do with a stripe.
#[derive(Clone, Default)]
pub struct Order {
    /// Slots to read and check, and to mend where they lie.
    pub check: BTreeSet<usize>,
    /// Slots to write afresh to a disk, copied if they can be read and otherwise rebuilt.
    pub moves: BTreeMap<usize, Arc<Disk>>,
    /// Whether to move a shard even though some of its blocks are beyond recovery.
    pub salvage: bool,
    /// Slots to rebuild in memory as if their disks were gone. With any, nothing is written or recorded.
    pub rehearse: BTreeSet<usize>,
}

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    /// Bytes that were read only to be checked.
    pub checked: u64,
    /// Shards that were copied as they were: what was read and written.
    pub copied: Tally,
    /// Whether some blocks were beyond recovery.
    pub incomplete: bool,
    /// The parts of the segment that rot has put beyond recovery, if every slot was read.
    pub holes: Vec<Range<u32>>,
    /// Whether cells that pass their checksums break a check of the code, so that the parity cannot be trusted.
    pub inconsistent: bool,
    /// The first write that failed.
    pub failure: Option<Error>,
}

impl Store {
    /// Carries out `order`. A move is durable with the next commit, and the old shard stays until then.
    pub fn restore(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let _claim = stripe.claim.lock();
        let began = Instant::now();
        let blocks = 0..stripe.cell.blocks();
        let rehearsal = !order.rehearse.is_empty();
        let mut solver =
            Solver::new(&self.disks, stripe, Direct { pool: self.disks.pool, stripe, tables: BTreeMap::new() });
        order.rehearse.iter().for_each(|slot| solver.links[*slot] = None);
        let readable: BTreeSet<usize> = (0..solver.links.len()).filter(|slot| solver.links[*slot].is_some()).collect();
        let mut slots: BTreeSet<usize> =
            (&order.check & &readable).iter().chain(order.moves.keys()).chain(&order.rehearse).copied().collect();
        let mut parts = solver.solve(&stripe.geometry.cells_of(slots.iter().copied()), blocks.clone());

        // To say exactly what is lost, all that is left has to be read.
        let lossy = parts.iter().any(|part| !part.bad.is_empty()) || stripe.has_holes();
        if lossy && !slots.is_superset(&readable) {
            slots.extend(&readable);
            solver.tally.rebuilt = 0;
            parts = solver.solve(&stripe.geometry.cells_of(slots.iter().copied()), blocks);
        }
        let mut outcome = Outcome::default();
        if slots.is_superset(&readable) {
            (outcome.inconsistent, outcome.holes) = (!is_consistent(&solver), holes(&solver, !order.moves.is_empty()));
            if !rehearsal {
                self.record_holes(stripe, outcome.holes.clone());
            }
        }

        let (mut parts, mut writes, mut failed) = (parts.into_iter(), Vec::new(), Vec::new());
        for &slot in &slots {
            let image = image(&solver, slot, parts.by_ref().take(stripe.geometry.shards[slot].len()).collect());
            let read = solver.source.tables.get(&slot);
            let differs = image.differs(read);
            outcome.incomplete |= !image.complete;
            failed.extend(differs.then_some(solver.places[slot].disk));
            if image.complete && stripe::digest(&image.table) != stripe.digests[slot] {
                outcome.inconsistent = true;
                continue;
            }
            let target = order.moves.get(&slot);
            if target.is_none() && readable.contains(&slot) && !rehearsal {
                outcome.checked += stripe.shard_len(slot);
                stripe.places.lock()[slot].suspect = differs || !image.complete;
            }
            if !rehearsal && self.is_writable() && (target.is_some() || differs) {
                match self.put_back(stripe, slot, target, image, read, order.salvage) {
                    Ok(write) => writes.extend(write.map(|write| (slot, !differs, write))),
                    Err(error) => outcome.failure = Some(error),
                }
            }
        }
        let helpers_flawed = &solver.flawed() - &slots;
        outcome.tally = solver.tally;
        for (slot, copied, Write { ticket, place, bytes }) in writes {
            match ticket.wait() {
                Ok(()) => {
                    let tally = if copied { &mut outcome.copied } else { &mut outcome.tally };
                    tally.note_written(place.disk, bytes);
                    if copied {
                        tally.rebuilt += bytes;
                        tally.note_read(solver.places[slot].disk, bytes);
                    }
                    self.settle(stripe, slot, place);
                }
                Err(error) => outcome.failure = Some(error.into()),
            }
        }
        outcome.tally.micros = began.elapsed().as_micros() as u64;
        if rehearsal {
            return outcome;
        }
        self.suspect(stripe, helpers_flawed);
        if !failed.is_empty() {
            self.charge(&outcome.tally, &failed);
            self.cache.forget(stripe.serial);
        }
        outcome
    }

    /// Starts to write a shard to `target`, or its mended blocks to where it is.
    fn put_back(
        &self,
        stripe: &Stripe,
        slot: usize,
        target: Option<&Arc<Disk>>,
        image: Image,
        read: Option<&DiskResult<Checksums>>,
        salvage: bool,
    ) -> Result<Option<Write>> {
        let (old, name) = (stripe.place(slot), shard_name(stripe.serial, slot));
        let Some(disk) = target.cloned().or_else(|| self.disks.get(old.disk)) else { return Ok(None) };
        let Some(link) = disk.online() else { return target.map_or(Ok(None), |_| Err(DiskError::Failed.into())) };
        let place = Place { disk: disk.id, stored: true, suspect: !image.complete };
        let table: Piece = (image.table.clone(), 0..image.table.len());
        let vanished = matches!(read, Some(Err(DiskError::NotFound)));
        if disk.id == old.disk && old.stored && !vanished {
            // Checksums that could not be read must not be replaced by an incomplete table.
            if !image.complete && !matches!(read, Some(Ok(_))) {
                return Ok(None);
            }
            let bytes = image.mended.iter().map(|(_, (_, range))| range.len() as u64).sum();
            let job = move |link: &Link| {
                for (offset, (buf, range)) in [(0, table)].iter().chain(&image.mended) {
                    link.write(&name, *offset, &[&buf[range.clone()]])?;
                }
                link.sync_new(&name)
            };
            return Ok(Some(Write { ticket: link.submit(Lane::Write, job), place, bytes }));
        }
        // Since the order was made, another job may have given that disk a shard of this stripe, or begun to drain it.
        let taken =
            disk.id != old.disk && (disk.is_leaving() || stripe.places().iter().any(|place| place.disk == disk.id));
        if taken || (!image.complete && !salvage && disk.id != old.disk) {
            return Ok(None);
        }
        if disk.id == old.disk && old.stored {
            link.counters().checksum_errors.fetch_add(1, Relaxed);
            self.settle(stripe, slot, Place { stored: false, ..old });
        }
        // If the power fails while the file is half written, the record must not say that it is whole.
        if disk.id == old.disk && self.state.read().last_loss > self.committed.load(Relaxed) {
            self.commit()?;
        }
        let whole = stripe.cell.bytes(&(0..stripe.cell.blocks()));
        let pieces: Vec<Piece> = [table]
            .into_iter()
            .chain(image.parts.iter().map(|part| (part.buf.clone(), part.locate(whole.clone()))))
            .collect();
        let job = move |link: &Link| {
            let written = write_shard(link, &name, &pieces);
            if written == Err(DiskError::Full) {
                link.remove(&name).and_then(|()| link.measure())?;
            }
            written
        };
        Ok(Some(Write {
            ticket: link.submit(Lane::Write, job),
            place,
            bytes: (image.parts.len() * whole.len()) as u64,
        }))
    }

    /// Notes where a shard is now, and that its old copy is to go.
    pub(super) fn settle(&self, stripe: &Stripe, slot: usize, place: Place) {
        let old = stripe.place(slot);
        if (old.disk, old.stored) == (place.disk, place.stored) {
            stripe.places.lock()[slot] = place;
            return;
        }
        let state = &mut *self.state.write();
        state.version += 1;
        if !place.stored {
            state.last_loss = state.version;
        }
        state.segments.relocate(stripe, slot, place);
        let graves = &mut state.segments.graves;
        graves.retain(|grave| grave.stripe.serial != stripe.serial || grave.moved != Some((slot, place.disk)));
        let alive = state.segments.stripes.get(&stripe.segment);
        let known =
            alive.or(graves.iter().map(|grave| &grave.stripe).find(|dead| dead.serial == stripe.serial)).cloned();
        if let Some(stripe) = known.filter(|_| old.disk != place.disk) {
            graves.push(Grave { stripe, moved: Some((slot, old.disk)), version: state.version });
        }
    }

    fn record_holes(&self, stripe: &Stripe, holes: Vec<Range<u32>>) {
        if std::mem::replace(&mut *stripe.holes.lock(), holes.clone()) != holes && self.has_begun() {
            let mut state = self.state.write();
            state.segments.restated.insert(stripe.segment);
            state.version += 1;
        }
    }

    /// Notes that damage was met in these slots.
    pub(super) fn suspect(&self, stripe: &Stripe, slots: BTreeSet<usize>) {
        for slot in slots {
            if !std::mem::replace(&mut stripe.places.lock()[slot].suspect, true) {
                self.suspects.lock().insert(stripe.segment);
            }
        }
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.lock().is_empty()
    }

    /// A segment in which a read met damage, for somebody to mend.
    pub fn take_suspect(&self) -> Option<SegmentId> {
        self.suspects.lock().pop_first()
    }
}

/// A write in progress, and what will be true when it ends.
struct Write {
    ticket: Ticket<()>,
    place: Place,
    bytes: u64,
}
