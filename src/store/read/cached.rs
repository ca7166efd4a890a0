//! Reading blocks of one stripe through the cache.

use std::ops::Range;
use std::sync::Arc;

use super::cache::{BlockCache, PendingRead};
use super::solve::{self, BlockSource};
use super::suspects::Suspects;
use crate::disk::{DiskResult, Disks, Lane, Link};
use crate::store::stripe::Stripe;
use crate::store::stripe::geometry::{BLOCK, PIECE, Role};
use crate::store::stripe::shard::{self, Checksums, Part};
use crate::timeouts::READ_HEDGE_DELAY;

#[derive(Clone, Copy)]
pub struct Cached<'a> {
    pub disks: &'a Disks,
    pub cache: &'a Arc<BlockCache>,
    pub suspects: &'a Arc<Suspects>,
    pub stripe: &'a Arc<Stripe>,
}

/// The checksums of a shard, from the cache or else through `link`.
fn table(cache: &BlockCache, link: &Link, stripe: &Stripe, slot: usize) -> DiskResult<Checksums> {
    let read = || shard::read_table(link, stripe, slot).inspect(|table| cache.keep_table(stripe.serial, slot, table));
    cache.table(stripe.serial, slot).map_or_else(read, Ok)
}

impl Cached<'_> {
    pub fn find(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, using: bool) -> Option<PendingRead> {
        let (piece, strip) = (self.stripe.cell.piece(blocks.start), self.stripe.cell.strip(blocks.start));
        let around = [piece, strip, blocks.clone()].into_iter().filter(|around| around.end >= blocks.end);
        self.cache.get((self.stripe.serial, cell), around, link, using)
    }

    /// The read of `blocks`, which lie in one piece. Says whether it had to be started.
    pub fn start(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, lane: Lane) -> (PendingRead, bool) {
        let using = !matches!(lane, Lane::Ahead);
        match self.find(cell, link, blocks, using) {
            Some(reading) => (reading, false),
            None => (self.start_together(&[cell], link, blocks, lane), true),
        }
    }

    /// Starts one read of cells that lie next to each other, and returns the first's share of it.
    fn start_together(&self, cells: &[u32], link: &Arc<Link>, blocks: &Range<usize>, lane: Lane) -> PendingRead {
        let (stripe, cache) = (self.stripe.clone(), self.cache.clone());
        let (slot, wanted) = (stripe.geometry.slot(cells[0]), (cells.to_vec(), blocks.clone()));
        let in_place = self.link(cells[0]).is_some_and(|own| Arc::ptr_eq(&own, link));
        let suspects = in_place.then(|| self.suspects.clone());
        // The other drives of a gathered stripe have other files, and are left to fall asleep.
        if lane != Lane::Ahead
            && !stripe.is_gathered()
            && link.seeks()
            && cache.table(stripe.serial, slot).is_none()
            && self.disks.has_hard_drives()
        {
            self.start_other_tables(slot);
        }
        let ticket = link.submit(lane, move |link| {
            let table = table(&cache, link, &stripe, slot)?;
            let parts = shard::read_cells(link, &stripe, &table.bytes, &wanted.0, &wanted.1);
            // Nobody may ever ask for the blocks that are damaged, so the damage is reported here.
            let is_damaged = |part: &Part| !part.bad.is_empty() && !part.buf.is_empty();
            if let Some(suspects) = suspects.filter(|_| !table.intact || parts.iter().any(is_damaged)) {
                suspects.note(&stripe, [slot]);
            }
            Ok(parts.into())
        });
        // A buffer is rounded up to a power of two.
        let bytes = (self.stripe.cell.bytes(blocks).len() * cells.len()).next_power_of_two() / cells.len();
        for (index, cell) in cells.iter().enumerate() {
            let reading = PendingRead { ticket: ticket.clone(), index };
            self.cache.keep((self.stripe.serial, *cell, blocks.clone()), reading, bytes, !matches!(lane, Lane::Ahead));
        }
        PendingRead { ticket, index: 0 }
    }

    /// Starts to read the checksums of the stripe's other data, on those hard drives that spin and have nothing to do.
    /// That takes no longer than the read of `own` slot, and saves each later read in the stripe one of its two seeks.
    fn start_other_tables(&self, own: usize) {
        let geometry = &self.stripe.geometry;
        for (slot, cells) in geometry.shards.iter().enumerate() {
            let is_wanted = slot != own && matches!(geometry.role(cells[0]), Role::Data(_));
            let is_free = |link: &Arc<Link>| link.seeks() && link.is_idle() && !link.may_be_asleep();
            if let Some(link) = self.link(cells[0]).filter(|link| is_wanted && is_free(link)) {
                let (stripe, cache) = (self.stripe.clone(), self.cache.clone());
                link.submit(Lane::Ahead, move |link| table(&cache, link, &stripe, slot).map(drop));
            }
        }
    }

    /// Starts to read a piece ahead. Short cells are read with the data cells after them, up to the size of a piece.
    /// A bucket is asked at once for all of those that are wanted, since each request has its price.
    pub fn start_ahead(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, is_wanted: impl Fn(u32) -> bool) {
        let (geometry, size) = (&self.stripe.geometry, self.stripe.cell);
        let joins = |(at, cell): &(usize, u32)| {
            let is_worth_it = (at + 1) * size.0 <= PIECE * BLOCK || (link.profile().is_costly() && is_wanted(*cell));
            *at == 0 || (blocks.len() == size.blocks() && is_worth_it)
        };
        let rest = geometry.shards[geometry.slot(cell)][geometry.rank(cell)..].iter().copied();
        let following = rest.enumerate().take_while(joins).map(|(_, cell)| cell);
        let is_due = |cell: &u32| {
            matches!(geometry.role(*cell), Role::Data(_)) && self.find(*cell, link, blocks, false).is_none()
        };
        let cells: Vec<u32> = following.take_while(is_due).collect();
        if !cells.is_empty() {
            self.start_together(&cells, link, blocks, Lane::Ahead);
        }
    }

    /// What to read ahead for a few `blocks`: their strip if the two before them were wanted too, as sorted scraps are.
    pub fn around_scrap(&self, cell: u32, blocks: &Range<usize>) -> Range<usize> {
        let (strip, link) = (self.stripe.cell.strip(blocks.start), self.link(cell));
        let was_read = |back| {
            let both = blocks.start.checked_sub(back).zip(link.as_ref());
            both.is_some_and(|(block, link)| self.find(cell, link, &(block..block + 1), false).is_some())
        };
        if blocks.end <= strip.end && (1..=2).all(was_read) { strip } else { blocks.clone() }
    }

    /// The link of a cell that can be read in the ordinary way.
    pub fn link(&self, cell: u32) -> Option<Arc<Link>> {
        let place = self.stripe.place(self.stripe.geometry.slot(cell));
        self.disks.get(place.disk).filter(|_| place.stored)?.link().filter(|link| !solve::is_last_resort(link))
    }

    /// A cell's link, unless the cell is in a bucket and the drives can do without it.
    pub fn nearest_link(&self, cell: u32) -> Option<Arc<Link>> {
        self.link(cell).filter(|link| !link.profile().is_costly() || !self.is_on_drives(cell))
    }

    fn is_on_drives(&self, cell: u32) -> bool {
        let geometry = &self.stripe.geometry;
        let is_elsewhere =
            |slot: &usize| self.link(geometry.shards[*slot][0]).is_none_or(|link| link.profile().is_costly());
        let slots = 0..self.stripe.width();
        !slots.clone().all(|slot| is_elsewhere(&slot))
            && geometry.plan(&geometry.cells_of(slots.filter(is_elsewhere)), &[cell]).unrecoverable.is_empty()
    }
}

impl BlockSource for Cached<'_> {
    fn load(&mut self, cells: &[(u32, Arc<Link>)], blocks: &Range<usize>, patient: bool) -> Vec<Option<(Part, bool)>> {
        let started: Vec<_> = cells.iter().map(|(cell, link)| self.start(*cell, link, blocks, Lane::Read)).collect();
        let deadline = self.disks.clock.now() + READ_HEDGE_DELAY;
        let finish = |(reading, fresh): (PendingRead, bool)| {
            let outcome = reading.wait((!patient).then_some(deadline))?;
            Some((outcome.unwrap_or_else(|error| Part::unread(blocks.clone(), &error)), fresh))
        };
        started.into_iter().map(finish).collect()
    }

    /// A data cell is likely to be wanted for its own sake soon, and a parity cell is not.
    fn price(&self, cell: u32, blocks: &Range<usize>) -> u32 {
        match self.stripe.geometry.role(cell) {
            _ if self.link(cell).is_some_and(|link| self.find(cell, &link, blocks, false).is_some()) => 0,
            Role::Data(_) => 2,
            Role::Parity(_) => 3,
        }
    }
}
