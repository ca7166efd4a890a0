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
use super::solve::Solver;
use super::stripe::{Stripe, shard_name};
use super::{Pinned, Place, Store, Tally};
use crate::disk::{Disk, DiskError, Lane, Link, Standing, Ticket};
use crate::error::{Error, Result};

/// The hole that stands for damage which has cost no data.
const FLAW: Range<u32> = 0..0;

/// What to do with a stripe.
#[derive(Clone, Default)]
pub struct Order {
    /// Slots to read and check, and to mend where they lie.
    pub check: BTreeSet<usize>,
    /// Slots to write afresh to a disk, copied if they can be read and otherwise rebuilt.
    pub moves: BTreeMap<usize, Arc<Disk>>,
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
    /// Whether a read failed, so that another try may get further.
    pub unread: bool,
    /// The parts of the segment that are beyond recovery, if every slot was read.
    pub holes: Vec<Range<u32>>,
    /// Whether cells that pass their checksums break a check of the code, so that the parity cannot be trusted.
    pub inconsistent: bool,
    /// The first write that failed.
    pub failure: Option<Error>,
}

/// What was read of a stripe, and what its shards should hold.
struct Examination<'a> {
    solver: Solver<'a, Direct<'a>>,
    images: BTreeMap<usize, Image>,
    /// Whether every slot that can be read was.
    thorough: bool,
}

impl Examination<'_> {
    fn is_complete(&self) -> bool {
        self.images.values().all(|image| image.complete)
    }

    /// Whether `slot` was read in its place, and is not as it should be.
    fn is_damaged(&self, slot: usize) -> bool {
        let read = self.solver.source.tables.get(&slot).filter(|_| !self.solver.strays.contains(&slot));
        read.is_some() && (self.images[&slot].differs(read) || !self.images[&slot].complete)
    }
}

impl Store {
    /// Carries out `order`. A move is durable with the next commit, and the old shard stays until then.
    pub fn restore(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let _claim = stripe.claim.lock();
        let began = Instant::now();
        let examination = self.examine(stripe, order);
        let Examination { solver, images, thorough } = &examination;
        let mut outcome = Outcome {
            tally: solver.tally.clone(),
            incomplete: !examination.is_complete(),
            unread: (0..solver.links.len()).any(|slot| solver.has_failed(slot)),
            holes: if *thorough { holes(solver, true) } else { Vec::new() },
            inconsistent: images.values().any(|image| !image.consistent) || (*thorough && !is_consistent(solver)),
            ..Outcome::default()
        };
        let damaged: BTreeSet<usize> = images.keys().copied().filter(|slot| examination.is_damaged(*slot)).collect();
        let flawed = &solver.flawed() | &damaged;
        if !order.rehearse.is_empty() {
            self.suspects.note(stripe, flawed);
            self.suspects.note(stripe, order.rehearse.iter().copied().filter(|_| outcome.inconsistent));
            outcome.tally.micros = began.elapsed().as_micros() as u64;
            return outcome;
        }

        let mut writes = Vec::new();
        for (&slot, image) in images {
            let target = order.moves.get(&slot);
            if solver.source.tables.contains_key(&slot) && !solver.strays.contains(&slot) {
                outcome.checked += if target.is_none() { stripe.shard_len(slot) } else { 0 };
                stripe.places.lock()[slot].suspect = damaged.contains(&slot);
            }
            if image.consistent && self.is_writable() {
                match self.put_back(&examination, slot, target) {
                    Ok(write) => writes.extend(write),
                    Err(error) => outcome.failure = Some(error),
                }
            }
        }
        self.note_holes(&examination, &outcome, writes.iter().any(|write| write.place.suspect));
        for Write { ticket, slot, place, bytes, copied } in writes {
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
        self.suspects.note(stripe, flawed.into_iter().filter(|slot| !images.contains_key(slot)));
        let differs = |(slot, image): &(&usize, &Image)| image.differs(solver.source.tables.get(slot));
        let failed: Vec<_> = images.iter().filter(differs).map(|(slot, _)| solver.places[*slot].disk).collect();
        if !failed.is_empty() {
            self.charge(&outcome.tally, &failed);
            self.cache.forget(stripe.serial);
        }
        outcome
    }

    /// Reads what `order` needs. What could not be read or worked out is tried again, with any stray copies too.
    fn examine<'a>(&self, stripe: &'a Arc<Stripe>, order: &Order) -> Examination<'a> {
        let mut tries = 1;
        loop {
            let examination = self.examine_once(stripe, order, tries > 1);
            let first_loss = tries == 1 && !examination.is_complete();
            if !examination.solver.await_retry(tries) && !first_loss {
                return examination;
            }
            tries += 1;
        }
    }

    fn examine_once<'a>(&self, stripe: &'a Arc<Stripe>, order: &Order, with_strays: bool) -> Examination<'a> {
        let (geometry, blocks) = (&stripe.geometry, 0..stripe.cell.blocks());
        let mut solver =
            Solver::new(&self.disks, stripe, Direct { pool: self.disks.pool, stripe, tables: BTreeMap::new() });
        if with_strays {
            solver.find_strays(&self.disks);
        }
        for (&slot, target) in order.moves.iter().filter(|(slot, to)| to.successor() == Some(stripe.place(**slot).disk))
        {
            // A replace is being undone, and the old disk should still have the shard.
            target
                .online()
                .filter(|link| solver.has_file(link, slot))
                .inspect(|link| solver.use_stray(slot, link.clone()));
        }
        order.rehearse.iter().for_each(|slot| solver.links[*slot] = None);
        let readable: BTreeSet<usize> = (0..solver.links.len())
            .filter(|slot| solver.links[*slot].is_some() && !solver.strays.contains(slot))
            .collect();
        let checked = &order.check & &readable;
        checked.iter().for_each(|slot| solver.insist(*slot));
        let mut slots: BTreeSet<usize> =
            checked.iter().chain(order.moves.keys()).chain(&order.rehearse).copied().collect();
        let mut parts = solver.solve(&geometry.cells_of(slots.iter().copied()), blocks.clone());

        // To say exactly what is lost, all that is left has to be read.
        if parts.iter().any(|part| !part.bad.is_empty()) || stripe.has_holes() {
            slots.extend(&readable);
            solver.load_all();
            solver.tally.rebuilt = 0;
            parts = solver.solve(&geometry.cells_of(slots.iter().copied()), blocks);
        }
        let thorough = readable.iter().all(|slot| slots.contains(slot) && solver.source.tables.contains_key(slot));
        let mut parts = parts.into_iter();
        let image =
            |slot: usize| (slot, image(&solver, slot, parts.by_ref().take(geometry.shards[slot].len()).collect()));
        Examination { images: slots.into_iter().map(image).collect(), solver, thorough }
    }

    /// Records what could not be mended, so that it is still known at the next mount.
    fn note_holes(&self, examination: &Examination, outcome: &Outcome, salvaging: bool) {
        let Examination { solver, images, thorough } = examination;
        let stripe = solver.source.stripe;
        // A salvaged shard counts as stored, so its absence no longer accounts for what is lost.
        let mut found = if *thorough { holes(solver, salvaging) } else { stripe.holes.lock().clone() };
        let unmended = images.iter().any(|(slot, image)| !image.complete && examination.is_damaged(*slot));
        let is_unseen = |slot: usize| solver.places[slot].stored && !solver.source.tables.contains_key(&slot);
        let may_hide = stripe.has_holes() && (0..solver.places.len()).any(is_unseen);
        if found.is_empty() && (unmended || salvaging || outcome.inconsistent || may_hide) {
            found.push(FLAW);
        }
        self.record_holes(stripe, found);
    }

    /// Records the damage that nobody has had time to mend.
    pub fn record_suspects(&self) {
        while let Some(segment) = self.suspects.take() {
            let stripe = self.view().stripe(segment);
            if let Some(stripe) = stripe.filter(|stripe| !stripe.has_holes()) {
                self.record_holes(&stripe, vec![FLAW]);
            }
        }
    }

    /// Whether a shard of which some blocks cannot be worked out may be written afresh all the same. That gives up the
    /// old copy of those blocks, so there must be none that could yet be read.
    fn may_salvage(&self, solver: &Solver<Direct>, slot: usize) -> bool {
        let is_gone =
            |place: Place| self.disks.get(place.disk).is_none_or(|disk| disk.standing() == Standing::Expelled);
        let is_known = |slot: usize| {
            let (place, was_read) = (solver.places[slot], solver.source.tables.contains_key(&slot));
            let was_read_in_place = was_read && !solver.strays.contains(&slot);
            !solver.has_failed(slot) && (was_read_in_place || !place.stored || is_gone(place))
        };
        // Unless its disk has to be emptied, it is better to wait for the helpers that may yet be read.
        let is_leaving = self.disks.get(solver.places[slot].disk).is_none_or(|disk| disk.is_leaving());
        let is_absent = !solver.places[slot].stored || matches!(solver.source.tables.get(&slot), Some(Err(_)));
        is_known(slot) && (is_leaving || (is_absent && (0..solver.places.len()).all(is_known)))
    }

    /// Starts to write a shard to `target`, or its mended blocks to where it is.
    fn put_back(&self, examination: &Examination, slot: usize, target: Option<&Arc<Disk>>) -> Result<Option<Write>> {
        let (solver, image) = (&examination.solver, &examination.images[&slot]);
        let (stripe, read) = (solver.source.stripe, solver.source.tables.get(&slot));
        let (old, name) = (stripe.place(slot), shard_name(stripe.serial, slot));
        let Some(disk) = target.cloned().or_else(|| self.disks.get(old.disk)) else { return Ok(None) };
        let Some(link) = disk.online() else { return target.map_or(Ok(None), |_| Err(DiskError::Failed.into())) };
        let place = Place { disk: disk.id, stored: true, suspect: !image.complete };
        let table: Piece = (image.table.clone(), 0..image.table.len());
        let (differs, vanished) = (image.differs(read), matches!(read, Some(Err(DiskError::NotFound))));
        if disk.id == old.disk && old.stored && !vanished {
            // Checksums that could not be read must not be replaced by an incomplete table.
            if !differs || !examination.is_damaged(slot) || (!image.complete && !matches!(read, Some(Ok(_)))) {
                return Ok(None);
            }
            let bytes = image.mended.iter().map(|(_, (_, range))| range.len() as u64).sum();
            let pieces: Vec<_> = [(0, table)].into_iter().chain(image.mended.iter().cloned()).collect();
            let job = move |link: &Link| {
                for (offset, (buf, range)) in &pieces {
                    link.write(&name, *offset, &[&buf[range.clone()]])?;
                }
                link.sync_new(&name)
            };
            return Ok(Some(Write { ticket: link.submit(Lane::Write, job), slot, place, bytes, copied: false }));
        }
        if vanished && old.stored && !solver.strays.contains(&slot) {
            solver.links[slot].iter().for_each(|link| _ = link.counters().checksum_errors.fetch_add(1, Relaxed));
            self.settle(stripe, slot, Place { stored: false, ..old });
        }
        // Since the order was made, another job may have given that disk a shard of this stripe, or begun to drain it.
        let taken =
            disk.id != old.disk && (disk.is_leaving() || stripe.places().iter().any(|place| place.disk == disk.id));
        if taken || (!image.complete && !self.may_salvage(solver, slot)) {
            return Ok(None);
        }
        // If the power fails while the file is half written, the record must not say that it is whole.
        if disk.id == old.disk && self.state.read().last_loss > self.committed.load(Relaxed) {
            self.commit()?;
        }
        let is_there = solver.links[slot].as_ref().is_some_and(|source| Arc::ptr_eq(source, &link)) && !differs;
        if is_there {
            let ticket = link.submit(Lane::Write, move |link| link.sync_new(&name));
            return Ok(Some(Write { ticket, slot, place, bytes: 0, copied: true }));
        }
        let existed = solver.has_file(&link, slot);
        if !existed && !self.has_spare_on(&disk, stripe.shard_len(slot)) {
            return Err(Error::NoSpace);
        }
        let whole = stripe.cell.bytes(&(0..stripe.cell.blocks()));
        let pieces: Vec<Piece> = [table]
            .into_iter()
            .chain(image.parts.iter().map(|part| (part.buf.clone(), part.locate(whole.clone()))))
            .collect();
        let job = move |link: &Link| {
            let written = write_shard(link, &name, &pieces);
            if written == Err(DiskError::Full) && !existed {
                link.remove(&name).and_then(|()| link.measure())?;
            }
            written
        };
        let bytes = (image.parts.len() * whole.len()) as u64;
        Ok(Some(Write { ticket: link.submit(Lane::Write, job), slot, place, bytes, copied: !differs }))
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
        // A disk that is being replaced stays whole until the end.
        let is_kept = self.disks.get(old.disk).is_some_and(|disk| disk.successor().is_some());
        if let Some(stripe) = known.filter(|_| old.disk != place.disk && !is_kept) {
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
}

/// A write in progress, and what will be true when it ends.
struct Write {
    ticket: Ticket<()>,
    slot: usize,
    place: Place,
    bytes: u64,
    /// Whether the shard was read as it is written, and not worked out.
    copied: bool,
}
