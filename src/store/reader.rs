//! The reader: it reads bytes of a segment, goes around damage, and reports it.
//!
//! A healthy read touches only the blocks that it needs, and no parity. The exception is a cell in a bucket that the
//! pool's drives can work out, since that is faster and costs nothing.

use std::collections::BTreeSet;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cache::{Cache, Reading};
use super::geometry::{BLOCK, PIECE, Role};
use super::shard::{self, Part};
use super::solve::{self, REMOTE_PRICE, Solver, Source};
use super::stripe::Stripe;
use super::{Costs, Pinned, Span, Suspects, Tally};
use crate::code::Plan;
use crate::disk::{Buf, DiskId, Disks, Lane, Link};
use crate::error::{Error, Result};

/// How long a read waits for a disk before it goes around it.
const PATIENCE: Duration = Duration::from_millis(400);

/// Bytes that were read, in a buffer that may be shared.
#[derive(Clone)]
pub struct Slice {
    buf: Arc<Buf>,
    range: Range<usize>,
}

impl From<Buf> for Slice {
    fn from(buf: Buf) -> Self {
        Slice { range: 0..buf.len(), buf: Arc::new(buf) }
    }
}

impl Slice {
    pub(super) fn of(buf: Arc<Buf>, range: Range<usize>) -> Slice {
        Slice { buf, range }
    }

    /// Takes in `next` if it follows in the same buffer, which saves copying the two together.
    fn absorb(&mut self, next: &Slice) -> bool {
        let follows = Arc::ptr_eq(&self.buf, &next.buf) && self.range.end == next.range.start;
        if follows {
            self.range.end = next.range.end;
        }
        follows
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buf[self.range.clone()]
    }
}

/// Bytes of a segment that can be read after the view has gone.
pub enum Located {
    Memory(Slice),
    Striped(Pinned, Range<usize>),
}

impl Located {
    /// The bytes of `span` in its stripe, if that is long enough.
    pub fn in_stripe(stripe: Pinned, span: Span) -> Option<Located> {
        (span.range().end <= stripe.len as usize).then(|| Located::Striped(stripe, span.range()))
    }
}

pub struct Reader {
    disks: Arc<Disks>,
    suspects: Arc<Suspects>,
    costs: Arc<Costs>,
    cache: Arc<Cache>,
}

/// Some bytes of one piece of a cell.
struct Portion {
    cell: u32,
    bytes: Range<usize>,
    blocks: Range<usize>,
}

/// Those that it takes to read `range` of the segment.
fn portions(stripe: &Stripe, range: Range<usize>) -> impl Iterator<Item = Portion> {
    let range = stripe.packed(&range);
    let (cell, mut at) = (stripe.cell, range.start);
    std::iter::from_fn(move || {
        (at < range.end).then(|| {
            let start = at % cell.0;
            let end = cell.bytes(&cell.piece(start / BLOCK)).end.min(start + range.end - at);
            let portion = Portion {
                cell: stripe.geometry.data[at / cell.0],
                bytes: start..end,
                blocks: start / BLOCK..end.div_ceil(BLOCK),
            };
            at += end - start;
            portion
        })
    })
}

/// Reads through the cache.
struct Cached<'a> {
    reader: &'a Reader,
    stripe: &'a Arc<Stripe>,
}

impl Cached<'_> {
    fn find(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, using: bool) -> Option<Reading> {
        let get = |blocks| self.reader.cache.get(&(self.stripe.serial, cell, blocks), link, using);
        get(self.stripe.cell.piece(blocks.start)).or_else(|| get(blocks.clone()))
    }

    /// The read of `blocks`, which lie in one piece. Says whether it had to be started.
    fn start(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, lane: Lane) -> (Reading, bool) {
        let using = !matches!(lane, Lane::Ahead);
        match self.find(cell, link, blocks, using) {
            Some(reading) => (reading, false),
            None => (self.start_together(&[cell], link, blocks, lane), true),
        }
    }

    /// Starts one read of cells that lie next to each other, and returns the first's share of it.
    fn start_together(&self, cells: &[u32], link: &Arc<Link>, blocks: &Range<usize>, lane: Lane) -> Reading {
        let (stripe, cache) = (self.stripe.clone(), self.reader.cache.clone());
        let (slot, wanted) = (stripe.geometry.slot(cells[0]), (cells.to_vec(), blocks.clone()));
        let in_place = self.link(cells[0]).is_some_and(|own| Arc::ptr_eq(&own, link));
        let suspects = in_place.then(|| self.reader.suspects.clone());
        let ticket = link.submit(lane, move |link| {
            let read_table =
                || shard::read_table(link, &stripe, slot).inspect(|table| cache.keep_table(stripe.serial, slot, table));
            let table = cache.table(stripe.serial, slot).map_or_else(read_table, Ok)?;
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
            let reading = Reading { ticket: ticket.clone(), index };
            self.reader.cache.keep(
                (self.stripe.serial, *cell, blocks.clone()),
                reading,
                bytes,
                !matches!(lane, Lane::Ahead),
            );
        }
        Reading { ticket, index: 0 }
    }

    /// Starts to read a piece ahead. Short cells are read with the data cells after them, up to the size of a piece.
    fn start_ahead(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>) {
        let (geometry, size) = (&self.stripe.geometry, self.stripe.cell);
        let most = if blocks.len() == size.blocks() { PIECE * BLOCK / size.0 } else { 1 };
        let following = geometry.shards[geometry.slot(cell)][geometry.rank(cell)..].iter().take(most).copied();
        let is_due = |cell: &u32| {
            matches!(geometry.role(*cell), Role::Data(_)) && self.find(*cell, link, blocks, false).is_none()
        };
        let cells: Vec<u32> = following.take_while(is_due).collect();
        if !cells.is_empty() {
            self.start_together(&cells, link, blocks, Lane::Ahead);
        }
    }

    /// The link of a cell that can be read in the ordinary way.
    fn link(&self, cell: u32) -> Option<Arc<Link>> {
        let place = self.stripe.place(self.stripe.geometry.slot(cell));
        self.reader.disks.get(place.disk).filter(|_| place.stored)?.link().filter(|link| !solve::is_last_resort(link))
    }

    /// The same, unless the cell is in a bucket and the drives can do without it.
    fn nearest_link(&self, cell: u32) -> Option<Arc<Link>> {
        self.link(cell).filter(|link| !link.is_remote() || !self.is_on_drives(cell))
    }

    fn is_on_drives(&self, cell: u32) -> bool {
        let geometry = &self.stripe.geometry;
        let is_elsewhere = |slot: &usize| self.link(geometry.shards[*slot][0]).is_none_or(|link| link.is_remote());
        let elsewhere = geometry.cells_of((0..self.stripe.width()).filter(is_elsewhere));
        elsewhere.len() < geometry.layout.n() && geometry.plan(&elsewhere, &[cell]).unrecoverable.is_empty()
    }
}

impl Source for Cached<'_> {
    fn load(&mut self, cells: &[(u32, Arc<Link>)], blocks: &Range<usize>, patient: bool) -> Vec<Option<(Part, bool)>> {
        let started: Vec<_> = cells.iter().map(|(cell, link)| self.start(*cell, link, blocks, Lane::Read)).collect();
        let deadline = Instant::now() + PATIENCE;
        let finish = |(reading, fresh): (Reading, bool)| {
            let outcome = reading.wait((!patient).then_some(deadline))?;
            Some((outcome.unwrap_or_else(|error| Part::unread(blocks.clone(), &error)), fresh))
        };
        started.into_iter().map(finish).collect()
    }

    fn plan(
        &self,
        lost: &[u32],
        wanted: &[u32],
        blocks: &Range<usize>,
        known: &dyn Fn(u32) -> bool,
        remote: &[usize],
    ) -> Arc<Plan> {
        let at_hand =
            |cell| known(cell) || self.link(cell).is_some_and(|link| self.find(cell, &link, blocks, false).is_some());
        // A data cell is likely to be wanted for its own sake soon, and a parity cell is not.
        let price = |cell| match self.stripe.geometry.role(cell) {
            _ if remote.contains(&self.stripe.geometry.slot(cell)) => REMOTE_PRICE,
            Role::Data(_) => 2,
            Role::Parity(_) => 3,
        };
        Arc::new(self.stripe.geometry.layout.plan(lost, wanted, &|cell| if at_hand(cell) { 0 } else { price(cell) }))
    }
}

impl Reader {
    /// `cache` is the memory for blocks that were read.
    pub(super) fn new(disks: Arc<Disks>, suspects: Arc<Suspects>, costs: Arc<Costs>, cache: usize) -> Reader {
        Reader { disks, suspects, costs, cache: Arc::new(Cache::new(cache)) }
    }

    /// Leaves word of the `flawed` slots for the mender, and books the cost of working out the shards of `failed`.
    pub(super) fn report(&self, stripe: &Stripe, flawed: BTreeSet<usize>, cost: &Tally, failed: &[DiskId]) {
        self.suspects.note(stripe, flawed);
        if !failed.is_empty() {
            self.costs.charge(cost, failed);
        }
    }

    /// Drops what was read of a stripe, so that the next read asks the disks again.
    pub(super) fn forget(&self, stripe: &Stripe) {
        self.cache.forget(stripe.serial);
    }

    /// The bytes of each of `located`, in pieces. All the reads start before any is waited for.
    pub fn read(&self, lane: Lane, located: &[Located]) -> Result<Vec<Vec<Slice>>> {
        let start = |located: &Located| {
            let Located::Striped(stripe, range) = located else { return Vec::new() };
            let cached = Cached { reader: self, stripe };
            let start = |portion: Portion| {
                let reading = cached.nearest_link(portion.cell).map(|link| {
                    cached.find(portion.cell, &link, &portion.blocks, true).unwrap_or_else(|| {
                        let in_turn =
                            self.cache.follows_last_miss(&(stripe.serial, portion.cell, portion.blocks.clone()));
                        let blocks =
                            if in_turn { stripe.cell.piece(portion.blocks.start) } else { portion.blocks.clone() };
                        cached.start(portion.cell, &link, &blocks, lane).0
                    })
                });
                (portion, reading)
            };
            portions(stripe, range.clone()).map(start).collect()
        };
        let started: Vec<Vec<_>> = located.iter().map(start).collect();
        let deadline = Instant::now() + PATIENCE;
        let finish = |(located, started): (&Located, Vec<_>)| match located {
            Located::Memory(slice) => Ok(vec![slice.clone()]),
            Located::Striped(stripe, range) => {
                let finish = |(portion, reading): (Portion, Option<Reading>)| {
                    let part = match reading.map(|reading| reading.wait(Some(deadline))) {
                        Some(Some(Ok(part))) if part.is_sound(&portion.blocks) => part,
                        outcome => self.repair(stripe, &portion, matches!(outcome, Some(None)))?,
                    };
                    Ok(Slice { range: part.locate(portion.bytes), buf: part.buf })
                };
                let mut slices = started.into_iter().map(finish).collect::<Result<Vec<_>>>()?;
                slices.dedup_by(|next, slice| slice.absorb(next));
                stripe.unpack(range, slices)
            }
        };
        located.iter().zip(started).map(finish).collect()
    }

    /// Works out a portion that its own disk did not give, and leaves word of any damage for the mender.
    fn repair(&self, stripe: &Arc<Stripe>, portion: &Portion, late: bool) -> Result<Part> {
        let slot = stripe.geometry.slot(portion.cell);
        let cached = Cached { reader: self, stripe };
        let is_by_choice = cached.link(portion.cell).is_some() && cached.nearest_link(portion.cell).is_none();
        let mut distrusted = BTreeSet::new();
        for tries in 1.. {
            let began = Instant::now();
            let mut solver = Solver::new(&self.disks, stripe, Cached { reader: self, stripe });
            if late || is_by_choice {
                solver.avoid(slot);
            }
            if tries > 1 {
                solver.find_strays(&self.disks, &distrusted);
            }
            let part = solver.solve(&[portion.cell], portion.blocks.clone()).remove(0);
            solver.tally.micros = began.elapsed().as_micros() as u64;
            let failed = (!is_by_choice).then_some(solver.places[slot].disk);
            self.report(stripe, solver.flawed(), &solver.tally, failed.as_slice());
            if part.is_sound(&portion.blocks) {
                return Ok(part);
            }
            // An error may pass, so it must not be remembered.
            self.forget(stripe);
            distrusted = solver.flawed();
            if !solver.await_retry(tries) && tries > 1 {
                break;
            }
        }
        Err(Error::Lost)
    }

    /// Like [`Reader::read`], for a stripe whose parity is wrong: nothing is worked out from helpers.
    pub fn read_unaided(&self, located: &[Located]) -> Result<Vec<Vec<Slice>>> {
        let read = |located: &Located| {
            let Located::Striped(stripe, range) = located else { return Err(Error::Lost) };
            let cached = Cached { reader: self, stripe };
            let read = |portion: Portion| {
                let link = cached.link(portion.cell)?;
                let part = cached.start(portion.cell, &link, &portion.blocks, Lane::Read).0.wait(None)?.ok()?;
                part.is_sound(&portion.blocks).then(|| Slice { range: part.locate(portion.bytes), buf: part.buf })
            };
            stripe.unpack(range, portions(stripe, range.clone()).map(read).collect::<Option<_>>().ok_or(Error::Lost)?)
        };
        located.iter().map(read).collect()
    }

    /// Starts to read the pieces that `located` lies in, or the helpers of those that are lost.
    pub fn read_ahead(&self, located: &Located) {
        let Located::Striped(stripe, range) = located else { return };
        let cached = Cached { reader: self, stripe };
        for Portion { cell, blocks, .. } in portions(stripe, range.clone()) {
            // A scrap of a fragmented file is not worth the piece around it.
            let blocks =
                if range.len() >= (16 * BLOCK).min(stripe.cell.0) { stripe.cell.piece(blocks.start) } else { blocks };
            if let Some(link) = cached.nearest_link(cell) {
                cached.start_ahead(cell, &link, &blocks);
                continue;
            }
            let places = stripe.places();
            let links = solve::links(&self.disks, &places);
            let own = stripe.geometry.slot(cell);
            let is_lost = |slot: &usize| *slot == own || links[*slot].as_deref().is_none_or(solve::is_last_resort);
            let lost = stripe.geometry.cells_of((0..links.len()).filter(is_lost));
            let mut tally = Tally::default();
            for &helper in &cached.plan(&lost, &[cell], &blocks, &|_| false, &solve::remote_slots(&links)).reads {
                let slot = stripe.geometry.slot(helper);
                if links[slot].as_ref().is_some_and(|link| cached.start(helper, link, &blocks, Lane::Ahead).1) {
                    tally.note_read(places[slot].disk, stripe.cell.bytes(&blocks).len() as u64);
                }
            }
            if cached.link(cell).is_none() {
                self.costs.charge(&tally, &[places[own].disk]);
            }
        }
    }

    /// The most that all readers together should read ahead. Buffers can take twice what they hold, and the rest
    /// of the cache keeps helpers that were served.
    pub fn readahead_budget(&self) -> u64 {
        self.cache.capacity() as u64 * 3 / 8
    }

    /// Frees cached blocks that have had their time.
    pub fn expire_cache(&self) {
        self.cache.expire();
    }
}
