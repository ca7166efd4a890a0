//! Reading bytes of a segment. A healthy read touches only the blocks that it needs, and no parity.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::geometry::BLOCK;
use super::shard::{self, Part};
use super::solve::{self, Solver, Source};
use super::stripe::Stripe;
use super::{Pinned, Span, Store, Tally, View};
use crate::code::Plan;
use crate::disk::{Buf, Lane, Link, Ticket};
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

impl View<'_> {
    pub fn locate(&self, span: Span) -> Result<Located> {
        let segments = &self.0.segments;
        let range = span.offset as usize..span.offset as usize + span.len as usize;
        let located = if let Some(stripe) = self.stripe(span.segment) {
            (range.end <= stripe.len as usize).then(|| Located::Striped(stripe, range))
        } else if let Some(closed) = segments.closed.get(&span.segment) {
            (range.end <= closed.len).then(|| Located::Memory(Slice { buf: closed.buf.clone(), range }))
        } else {
            let bytes = segments.in_memory(span.segment).and_then(|bytes| bytes.get(range));
            bytes.map(|bytes| Located::Memory(Buf::padded(bytes, bytes.len()).into()))
        };
        located.ok_or(Error::Damaged("an extent"))
    }
}

/// Some bytes of one piece of a cell.
struct Portion {
    cell: u32,
    bytes: Range<usize>,
    blocks: Range<usize>,
}

fn portions(stripe: &Stripe, range: Range<usize>) -> impl Iterator<Item = Portion> {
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
    store: &'a Store,
    stripe: &'a Arc<Stripe>,
}

impl Cached<'_> {
    fn find(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, using: bool) -> Option<Ticket<Part>> {
        let get = |blocks| self.store.cache.get(&(self.stripe.serial, cell, blocks), link, using);
        get(self.stripe.cell.piece(blocks.start)).or_else(|| get(blocks.clone()))
    }

    /// The read of `blocks`, which lie in one piece. Says whether it had to be started.
    fn start(&self, cell: u32, link: &Arc<Link>, blocks: &Range<usize>, lane: Lane) -> (Ticket<Part>, bool) {
        let using = !matches!(lane, Lane::Ahead);
        if let Some(ticket) = self.find(cell, link, blocks, using) {
            return (ticket, false);
        }
        let (store, stripe, blocks) = (self.store, self.stripe.clone(), blocks.clone());
        let (key, bytes) = ((stripe.serial, cell, blocks.clone()), stripe.cell.bytes(&blocks).len());
        let (cache, pool) = (store.cache.clone(), store.disks.pool);
        let job = move |link: &Link| {
            let slot = stripe.geometry.slot(cell);
            let read_table =
                || shard::read_table(link, &stripe, slot).inspect(|table| cache.keep_table(stripe.serial, slot, table));
            Ok(match cache.table(stripe.serial, slot).map_or_else(read_table, Ok) {
                Ok(table) => shard::read_cells(link, pool, &stripe, &table.bytes, &[cell], &blocks).remove(0),
                Err(_) => Part::unread(blocks),
            })
        };
        store.cache.get_or_start(key, link, bytes, using, || link.submit(lane, job))
    }

    /// The link of a cell that can be read in the ordinary way.
    fn link(&self, cell: u32) -> Option<Arc<Link>> {
        let place = self.stripe.place(self.stripe.geometry.slot(cell));
        self.store.disks.get(place.disk).filter(|_| place.stored)?.link().filter(|link| !solve::is_shy(link))
    }
}

impl Source for Cached<'_> {
    fn load(&mut self, cells: &[(u32, Arc<Link>)], blocks: &Range<usize>, patient: bool) -> Vec<Option<(Part, bool)>> {
        let started: Vec<_> = cells.iter().map(|(cell, link)| self.start(*cell, link, blocks, Lane::Read)).collect();
        let deadline = Instant::now() + PATIENCE;
        let finish = |(ticket, fresh): (Ticket<Part>, bool)| {
            let outcome = if patient { ticket.wait() } else { ticket.wait_until(deadline)? };
            Some((outcome.unwrap_or_else(|_| Part::unread(blocks.clone())), fresh))
        };
        started.into_iter().map(finish).collect()
    }

    fn plan(&self, lost: &[u32], wanted: &[u32], blocks: &Range<usize>, known: &dyn Fn(u32) -> bool) -> Arc<Plan> {
        let at_hand =
            |cell| known(cell) || self.link(cell).is_some_and(|link| self.find(cell, &link, blocks, false).is_some());
        // A data cell is likely to be wanted for its own sake soon, and a parity cell is not.
        let price =
            |cell| if matches!(self.stripe.geometry.role(cell), super::geometry::Role::Data(_)) { 2 } else { 3 };
        Arc::new(self.stripe.geometry.layout.plan(lost, wanted, &|cell| if at_hand(cell) { 0 } else { price(cell) }))
    }
}

impl Store {
    /// The bytes of each of `located`, in pieces. All the reads start before any is waited for.
    pub fn read(&self, lane: Lane, located: &[Located]) -> Result<Vec<Vec<Slice>>> {
        let start = |located: &Located| {
            let Located::Striped(stripe, range) = located else { return Vec::new() };
            let cached = Cached { store: self, stripe };
            let start = |portion: Portion| {
                let ticket = cached.link(portion.cell).map(|link| {
                    cached.find(portion.cell, &link, &portion.blocks, true).unwrap_or_else(|| {
                        let in_turn =
                            self.cache.follows_last_miss(&(stripe.serial, portion.cell, portion.blocks.clone()));
                        let blocks =
                            if in_turn { stripe.cell.piece(portion.blocks.start) } else { portion.blocks.clone() };
                        cached.start(portion.cell, &link, &blocks, lane).0
                    })
                });
                (portion, ticket)
            };
            portions(stripe, range.clone()).map(start).collect()
        };
        let started: Vec<Vec<_>> = located.iter().map(start).collect();
        let deadline = Instant::now() + PATIENCE;
        let finish = |(located, started): (&Located, Vec<_>)| match located {
            Located::Memory(slice) => Ok(vec![slice.clone()]),
            Located::Striped(stripe, _) => {
                let finish = |(portion, ticket): (Portion, Option<Ticket<Part>>)| {
                    let part = match ticket.map(|ticket| ticket.wait_until(deadline)) {
                        Some(Some(Ok(part))) if part.is_sound(&portion.blocks) => part,
                        outcome => self.repair(stripe, &portion, matches!(outcome, Some(None)))?,
                    };
                    Ok(Slice { range: part.locate(portion.bytes), buf: part.buf })
                };
                started.into_iter().map(finish).collect()
            }
        };
        located.iter().zip(started).map(finish).collect()
    }

    /// Works out a portion that its own disk did not give, and leaves word of any damage for the mender.
    fn repair(&self, stripe: &Arc<Stripe>, portion: &Portion, late: bool) -> Result<Part> {
        let began = Instant::now();
        let slot = stripe.geometry.slot(portion.cell);
        let mut solver = Solver::new(&self.disks, stripe, Cached { store: self, stripe });
        if late {
            solver.avoid(slot);
        }
        let part = solver.solve(&[portion.cell], portion.blocks.clone()).remove(0);
        solver.tally.micros = began.elapsed().as_micros() as u64;
        self.charge(&solver.tally, &[solver.places[slot].disk]);
        self.suspect(stripe, solver.flawed());
        if part.is_sound(&portion.blocks) {
            return Ok(part);
        }
        // An error may pass, so it must not be remembered.
        self.cache.forget(stripe.serial);
        Err(Error::Lost)
    }

    /// Starts to read the pieces that `located` lies in, or the helpers of those that are lost.
    pub fn read_ahead(&self, located: &Located) {
        let Located::Striped(stripe, range) = located else { return };
        let cached = Cached { store: self, stripe };
        for Portion { cell, blocks, .. } in portions(stripe, range.clone()) {
            // A scrap of a fragmented file is not worth the piece around it.
            let blocks = if range.len() >= 16 * BLOCK { stripe.cell.piece(blocks.start) } else { blocks };
            if let Some(link) = cached.link(cell) {
                cached.start(cell, &link, &blocks, Lane::Ahead);
                continue;
            }
            let places = stripe.places();
            let links = solve::links(&self.disks, &places);
            let lost = stripe
                .geometry
                .cells_of((0..links.len()).filter(|slot| links[*slot].as_deref().is_none_or(solve::is_shy)));
            let mut tally = Tally::default();
            for &helper in &cached.plan(&lost, &[cell], &blocks, &|_| false).reads {
                let slot = stripe.geometry.slot(helper);
                if links[slot].as_ref().is_some_and(|link| cached.start(helper, link, &blocks, Lane::Ahead).1) {
                    tally.note_read(places[slot].disk, stripe.cell.bytes(&blocks).len() as u64);
                }
            }
            self.charge(&tally, &[places[stripe.geometry.slot(cell)].disk]);
        }
    }

    /// The most that all readers together should read ahead. The rest of the cache keeps helpers that were served.
    pub fn readahead_budget(&self) -> u64 {
        self.cache.capacity() as u64 / 2
    }

    /// Frees cached blocks that have had their time.
    pub fn expire_cache(&self) {
        self.cache.expire();
    }
}
