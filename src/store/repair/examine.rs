//! Examining a stripe: reading what an order needs of it, and judging what was read. Nothing is written here.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::image::{Direct, Image, holes, image, is_consistent};
use crate::disk::{Disk, DiskError, DiskId, DiskResult, Disks, Link};
use crate::store::read::solve::Solver;
use crate::store::reclaimer::Seen;
use crate::store::stripe::Stripe;
use crate::store::stripe::shard::Checksums;
use crate::store::{Place, Tally};

/// The hole that stands for damage which has cost no data.
pub const FLAW: Range<u32> = 0..0;

/// What to do with a stripe.
#[derive(Clone, Default)]
pub struct Order {
    /// Slots to read and check, and to mend where they lie.
    pub check: BTreeSet<usize>,
    /// Slots to write afresh to a disk, copied if they can be read and otherwise rebuilt.
    pub moves: BTreeMap<usize, Arc<Disk>>,
    /// Slots to rebuild in memory as if their disks were gone. With any, nothing is written.
    pub rehearse: BTreeSet<usize>,
    /// Whether new shards may be left for the caller to sync, together with those of other stripes.
    pub share_syncs: bool,
}

/// What was read of a stripe, and what its shards should hold.
pub struct Examination<'a> {
    solver: Solver<'a, Direct<'a>>,
    images: BTreeMap<usize, Image>,
    /// Whether every slot that can be read was.
    thorough: bool,
    /// Slots that are damaged in their places, and were read from a stray copy instead.
    borrowed: BTreeSet<usize>,
    /// Whether a shard that is to be written was thought to be on a disk that is being replaced.
    expects_copy: bool,
}

impl<'a> Examination<'a> {
    /// Reads what `order` needs. What could not be read or worked out is tried again, with any stray copies too.
    pub fn of(disks: &Disks, stripe: &'a Arc<Stripe>, order: &Order) -> Examination<'a> {
        let mut tries = 1;
        loop {
            let examination = Examination::once(disks, stripe, order, (tries > 1).then(BTreeSet::new));
            let first_loss = tries == 1 && !examination.is_complete();
            if !examination.solver.await_retry(tries) && !first_loss {
                return examination.or_borrowed(disks, order);
            }
            tries += 1;
        }
    }

    /// If this could not work everything out, and stray copies of the damaged slots can, what they give.
    fn or_borrowed(self, disks: &Disks, order: &Order) -> Examination<'a> {
        let (stripe, flawed) = (self.solver.source.stripe, self.flawed());
        if self.is_complete() || flawed.is_empty() {
            return self;
        }
        let mut probe = Solver::new(disks, stripe, Direct { stripe, tables: BTreeMap::new() });
        probe.find_strays(disks, &flawed);
        if probe.strays.is_disjoint(&flawed) {
            return self;
        }
        Some(Examination::once(disks, stripe, order, Some(flawed))).filter(Examination::is_complete).unwrap_or(self)
    }

    /// With `distrusted`, it looks for stray copies: of those slots, and of any that cannot be read in their places.
    fn once(
        disks: &Disks,
        stripe: &'a Arc<Stripe>,
        order: &Order,
        distrusted: Option<BTreeSet<usize>>,
    ) -> Examination<'a> {
        let (geometry, blocks) = (&stripe.geometry, 0..stripe.cell.blocks());
        let mut solver = Solver::new(disks, stripe, Direct { stripe, tables: BTreeMap::new() });
        distrusted.iter().for_each(|distrusted| solver.find_strays(disks, distrusted));
        let (is_first, distrusted) = (distrusted.is_none(), distrusted.unwrap_or_default());
        let borrowed = &distrusted & &solver.strays;
        let expects_copy = order.moves.keys().any(|slot| disks.predecessor(stripe.place(*slot).disk).is_some());
        for (&slot, target) in &order.moves {
            // When a replace is undone, the old disk should still have the shard. If that copy will not do, the next try
            // reads the one in its place.
            let is_preferred = is_first || solver.links[slot].is_none();
            let origin =
                target.online().filter(|_| is_preferred && target.successor() == Some(stripe.place(slot).disk));
            if let Some(link) = origin.filter(|link| solver.has_file(link, slot)) {
                solver.use_stray(slot, link);
            }
        }
        order.rehearse.iter().for_each(|slot| solver.links[*slot] = None);
        let is_in_place = |slot: &usize| solver.links[*slot].is_some() && !solver.strays.contains(slot);
        let readable: BTreeSet<usize> = (0..stripe.width()).filter(is_in_place).collect();
        let checked = &(&(&order.check | &distrusted) & &readable) | &borrowed;
        checked.iter().for_each(|slot| solver.insist(*slot));
        let mut slots: BTreeSet<usize> =
            checked.iter().chain(order.moves.keys()).chain(&order.rehearse).copied().collect();
        let mut parts = solver.solve(&geometry.cells_of(slots.iter().copied()), blocks.clone());

        // To say exactly what is lost, all that is left has to be read.
        if parts.iter().any(|part| !part.bad.is_empty()) || stripe.has_holes() {
            slots.extend(&readable);
            solver.load_all();
            (solver.tally.rebuilt, solver.tally.reed_solomon_read) = (0, 0);
            parts = solver.solve(&geometry.cells_of(slots.iter().copied()), blocks);
        }
        let thorough = readable.iter().all(|slot| slots.contains(slot) && solver.source.tables.contains_key(slot));
        let mut parts = parts.into_iter();
        let image =
            |slot: usize| (slot, image(&solver, slot, parts.by_ref().take(geometry.shards[slot].len()).collect()));
        Examination { images: slots.into_iter().map(image).collect(), solver, thorough, borrowed, expects_copy }
    }

    pub fn stripe(&self) -> &Arc<Stripe> {
        self.solver.source.stripe
    }

    /// Where the shards were when they were read.
    pub fn places(&self) -> &[Place] {
        &self.solver.places
    }

    /// What the shards that were looked at should hold, by slot.
    pub fn images(&self) -> &BTreeMap<usize, Image> {
        &self.images
    }

    pub fn cost(&self) -> Tally {
        self.solver.tally.clone()
    }

    fn table(&self, slot: usize) -> Option<&DiskResult<Checksums>> {
        self.solver.source.tables.get(&slot)
    }

    pub fn has_table(&self, slot: usize) -> bool {
        matches!(self.table(slot), Some(Ok(_)))
    }

    /// Whether `slot` was read in its place, with whatever result.
    pub fn was_read(&self, slot: usize) -> bool {
        self.table(slot).is_some() && !self.solver.strays.contains(&slot)
    }

    pub fn seen(&self, slot: usize) -> Seen {
        match self.table(slot) {
            _ if self.solver.has_failed(slot) => Seen::Failure,
            _ if !self.was_read(slot) => Seen::Nothing,
            Some(Err(DiskError::NotFound)) => Seen::NoFile,
            _ => Seen::Bytes,
        }
    }

    /// Whether the shard of `slot` had to be worked out, in whole or in part.
    pub fn differs(&self, slot: usize) -> bool {
        self.images[&slot].differs(self.table(slot))
    }

    /// Whether the disk of `link` was found to have the whole shard of `slot`.
    pub fn is_whole_on(&self, slot: usize, link: &Arc<Link>) -> bool {
        let is_source = self.solver.links[slot].as_ref().is_some_and(|source| Arc::ptr_eq(source, link));
        is_source && !self.differs(slot) && self.images[&slot].complete
    }

    pub fn is_borrowed(&self, slot: usize) -> bool {
        self.borrowed.contains(&slot)
    }

    /// Whether the disk of `link` says that it has no file for `slot`. One that gives an error may have it.
    pub fn lacks_file(&self, slot: usize, link: &Arc<Link>) -> bool {
        self.solver.file_len(link, slot) == Err(DiskError::NotFound)
    }

    /// Whether `slot` was read in its place, and is not as it should be.
    pub fn is_damaged(&self, slot: usize) -> bool {
        self.was_read(slot) && (self.differs(slot) || !self.images[&slot].complete)
    }

    /// The slots in which damage was met, helpers included.
    pub fn flawed(&self) -> BTreeSet<usize> {
        self.images
            .keys()
            .copied()
            .filter(|slot| self.is_damaged(*slot) || self.is_borrowed(*slot))
            .chain(self.solver.flawed())
            .collect()
    }

    /// The disks whose shards had to be worked out.
    pub fn failed_disks(&self) -> Vec<DiskId> {
        self.images.keys().filter(|slot| self.differs(**slot)).map(|slot| self.places()[*slot].disk).collect()
    }

    pub fn is_complete(&self) -> bool {
        self.images.values().all(|image| image.complete)
    }

    pub fn has_failed_reads(&self) -> bool {
        (0..self.places().len()).any(|slot| self.solver.has_failed(slot))
    }

    /// Whether cells that pass their checksums break a check of the code, so that the parity cannot be trusted.
    pub fn is_inconsistent(&self) -> bool {
        self.images.values().any(|image| !image.consistent) || (self.thorough && !is_consistent(&self.solver))
    }

    /// The parts of the segment that are beyond recovery, if every slot was read.
    pub fn holes(&self) -> Vec<Range<u32>> {
        if self.thorough { holes(&self.solver, true) } else { Vec::new() }
    }

    /// What the stripe's record is to say of damage that cannot be mended, so that it is known at the next mount. A
    /// shard that is being salvaged will count as stored, so its absence no longer accounts for what is lost.
    pub fn lasting_holes(&self, salvaging: bool, inconsistent: bool) -> Vec<Range<u32>> {
        let mut found =
            if self.thorough { holes(&self.solver, salvaging || self.expects_copy) } else { self.stripe().holes() };
        let unmended = self.images.iter().any(|(slot, image)| !image.complete && self.is_damaged(*slot));
        let is_unseen =
            |slot: usize| self.places()[slot].stored && self.table(slot).is_none() && !self.images.contains_key(&slot);
        let may_hide = self.stripe().has_holes() && (0..self.places().len()).any(is_unseen);
        if found.is_empty() && (unmended || salvaging || inconsistent || may_hide) {
            found.push(FLAW);
        }
        found
    }
}
