//! The reader: it reads bytes of a segment, works out what is damaged, and reports it.
//!
//! A healthy read touches only the blocks that it needs, and no parity. The exception is a cell in a bucket that the
//! pool's drives can work out, since that is faster and costs nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::cache::{BlockCache, PendingRead};
use super::cached::Cached;
use super::solve::{self, BlockSource, Solver};
use super::suspects::Suspects;
use super::tally::{Costs, Tally};
use crate::disk::{DiskId, Disks, Lane};
use crate::error::{Error, Result};
use crate::store::stripe::Stripe;
use crate::store::stripe::geometry::{BLOCK, PIECE, STRIP};
use crate::store::stripe::shard::Part;
use crate::store::{Pinned, Slice, Span};
use crate::timeouts::READ_HEDGE_DELAY;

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
    cache: Arc<BlockCache>,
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

impl Reader {
    /// `cache` is the memory for blocks that were read.
    pub(in crate::store) fn new(disks: Arc<Disks>, suspects: Arc<Suspects>, costs: Arc<Costs>, cache: usize) -> Reader {
        Reader { cache: Arc::new(BlockCache::new(cache, disks.clock)), disks, suspects, costs }
    }

    /// A reader of the same disks that has read nothing yet, with `cache` bytes of memory of its own.
    pub fn with_empty_cache(&self, cache: usize) -> Reader {
        Reader::new(self.disks.clone(), self.suspects.clone(), self.costs.clone(), cache)
    }

    /// Whether `located` is in a stripe of which every shard is on a disk that works, with no known damage.
    pub fn is_whole(&self, located: &Located) -> bool {
        let Located::Striped(stripe, _) = located else { return false };
        let is_online = |disk| self.disks.get(disk).is_some_and(|disk| disk.online().is_some());
        stripe.places().iter().all(|place| place.stored && !place.suspect && is_online(place.disk))
    }

    fn cached<'a>(&'a self, stripe: &'a Arc<Stripe>) -> Cached<'a> {
        Cached { disks: &self.disks, cache: &self.cache, suspects: &self.suspects, stripe }
    }

    /// Leaves word of the `flawed` slots for the mender, and books the cost of working out the shards of `failed`.
    pub(in crate::store) fn report(&self, stripe: &Stripe, flawed: BTreeSet<usize>, cost: &Tally, failed: &[DiskId]) {
        self.suspects.note(stripe, flawed);
        if !failed.is_empty() {
            self.costs.charge(cost, failed);
        }
    }

    /// Drops what was read of a stripe, so that the next read asks the disks again.
    pub(in crate::store) fn forget(&self, stripe: &Stripe) {
        self.cache.forget(stripe.serial);
    }

    /// The bytes of each of `located`, in pieces. All the reads start before any is waited for.
    pub fn read(&self, lane: Lane, located: &[Located]) -> Result<Vec<Vec<Slice>>> {
        let start = |located: &Located| {
            let Located::Striped(stripe, range) = located else { return Vec::new() };
            let cached = self.cached(stripe);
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
        let deadline = self.disks.clock.now() + READ_HEDGE_DELAY;
        let finish = |(located, started): (&Located, Vec<_>)| match located {
            Located::Memory(slice) => Ok(vec![slice.clone()]),
            Located::Striped(stripe, range) => {
                let finish = |(portion, reading): (Portion, Option<PendingRead>)| {
                    let part = match reading.map(|reading| reading.wait(Some(deadline))) {
                        Some(Some(Ok(part))) if part.is_sound(&portion.blocks) => part,
                        outcome => self.repair(stripe, &portion, matches!(outcome, Some(None)))?,
                    };
                    Ok(part.slice(portion.bytes))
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
        let cached = self.cached(stripe);
        let is_by_choice = cached.link(portion.cell).is_some() && cached.nearest_link(portion.cell).is_none();
        let mut distrusted = BTreeSet::new();
        for tries in 1.. {
            let began = self.disks.clock.now();
            let mut solver = Solver::new(&self.disks, stripe, cached);
            if late || is_by_choice {
                solver.avoid(slot);
            }
            if tries > 1 {
                solver.find_strays(&self.disks, &distrusted);
            }
            let part = solver.solve(&[portion.cell], portion.blocks.clone()).remove(0);
            solver.tally.micros = self.disks.clock.since(began).as_micros() as u64;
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
            let cached = self.cached(stripe);
            let read = |portion: Portion| {
                let link = cached.link(portion.cell)?;
                let part = cached.start(portion.cell, &link, &portion.blocks, Lane::Read).0.wait(None)?.ok()?;
                part.is_sound(&portion.blocks).then(|| part.slice(portion.bytes))
            };
            stripe.unpack(range, portions(stripe, range.clone()).map(read).collect::<Option<_>>().ok_or(Error::Lost)?)
        };
        located.iter().map(read).collect()
    }

    /// Whether the first of `located` lies on a drive that may have to start.
    pub fn may_be_asleep(&self, located: &[Located]) -> bool {
        let Some(Located::Striped(stripe, range)) = located.first() else { return false };
        let link = portions(stripe, range.clone()).next().and_then(|first| self.cached(stripe).link(first.cell));
        link.is_some_and(|link| link.may_be_asleep())
    }

    /// Starts the drives that `located` lies on, in its order, by reading one block of each that may be asleep.
    pub fn wake(&self, located: &[Located]) {
        let mut seen = BTreeSet::new();
        for located in located {
            let Located::Striped(stripe, range) = located else { continue };
            for Portion { cell, blocks, .. } in portions(stripe, range.clone()) {
                if seen.insert(stripe.place(stripe.geometry.slot(cell)).disk)
                    && let Some(link) = self.cached(stripe).link(cell).filter(|link| link.may_be_asleep())
                {
                    self.cached(stripe).start(cell, &link, &(blocks.start..blocks.start + 1), Lane::Ahead);
                }
            }
        }
    }

    /// Starts to read what `located` lies in, or the helpers of what is lost, for one of so many `streams`.
    pub fn read_ahead(&self, located: &[Located], streams: usize) {
        let striped = located.iter().filter_map(|located| match located {
            Located::Striped(stripe, range) => Some((stripe, range)),
            Located::Memory(_) => None,
        });
        let (mut all, mut wanted) = (Vec::new(), BTreeMap::new());
        let piece = |stripe: &Stripe, portion: &Portion| (stripe.serial, portion.cell, portion.blocks.start / PIECE);
        for (stripe, range) in striped {
            for portion in portions(stripe, range.clone()) {
                *wanted.entry(piece(stripe, &portion)).or_insert(0) += range.len();
                all.push((stripe, portion));
            }
        }
        let is_lost =
            |(stripe, portion): &&(&Pinned, Portion)| self.cached(stripe).nearest_link(portion.cell).is_none();
        let lost = all.iter().find(is_lost);
        if let Some((stripe, _)) = lost {
            // Helpers lie all over a stripe. Unless each stream keeps its whole one, they are fetched again and again.
            self.cache.widen(streams * stripe.cell.0 * stripe.geometry.layout.k() + self.cache.capacity() * 2 / 3);
        }
        // A scrap of a fragmented file is not worth the piece around it.
        let is_worth = |stripe: &Stripe, piece| {
            wanted.get(&piece).is_some_and(|len: &usize| *len >= stripe.cell.0.min(STRIP * BLOCK))
        };
        // Helpers, and the blocks around scraps, have to stay after their first use.
        let is_used_again =
            lost.is_some() || all.iter().any(|(stripe, portion)| !is_worth(stripe, piece(stripe, portion)));
        // Other reads leave only a few pieces, since those of a wide code may take almost twice their size in buffers.
        let reserve = if is_used_again { usize::MAX } else { streams * 4 * PIECE * BLOCK };
        let mut started = BTreeSet::new();
        for (stripe, portion @ Portion { cell, blocks, .. }) in
            all.iter().take_while(|_| self.cache.has_room_ahead(reserve))
        {
            let (cached, piece @ (serial, _, number)) = (self.cached(stripe), piece(stripe, portion));
            let is_wanted = |cell| is_worth(stripe, (serial, cell, number));
            if !is_wanted(*cell) {
                self.start_ahead(cached, *cell, &cached.around_scrap(*cell, blocks), |_| false);
            } else if started.insert(piece) {
                self.start_ahead(cached, *cell, &stripe.cell.piece(blocks.start), is_wanted);
            }
        }
    }

    fn start_ahead(&self, cached: Cached, cell: u32, blocks: &Range<usize>, is_wanted: impl Fn(u32) -> bool) {
        if let Some(link) = cached.nearest_link(cell) {
            return cached.start_ahead(cell, &link, blocks, is_wanted);
        }
        let (stripe, geometry) = (cached.stripe, &cached.stripe.geometry);
        let (places, own, mut tally) = (stripe.places(), geometry.slot(cell), Tally::default());
        let links = solve::links(&self.disks, &places);
        let is_lost = |slot: &usize| *slot == own || links[*slot].as_deref().is_none_or(solve::is_last_resort);
        let lost = geometry.cells_of((0..links.len()).filter(is_lost));
        for &helper in &solve::plan(geometry, &links, (&lost, &[cell]), |cell| cached.price(cell, blocks)).reads {
            let slot = geometry.slot(helper);
            if links[slot].as_ref().is_some_and(|link| cached.start(helper, link, blocks, Lane::Ahead).1) {
                tally.note_read(places[slot].disk, stripe.cell.bytes(blocks).len() as u64);
            }
        }
        if cached.link(cell).is_none() {
            self.costs.charge(&tally, &[places[own].disk]);
        }
    }

    pub fn has_hard_drives(&self) -> bool {
        self.disks.has_hard_drives()
    }

    /// How far to read ahead of a stream that has read `len` bytes, and is one of so many `streams`.
    pub fn readahead_window(&self, len: u64, streams: usize) -> u64 {
        // The rest of the cache has room for helpers, and for buffers that take more than they hold.
        let (budget, streams) = (self.cache.capacity() as u64 / 2, streams as u64);
        if !self.has_hard_drives() {
            return (4 * len).min(budget / streams);
        }
        // A hard drive streams only while it has whole shards of several stripes in its queue.
        let budget = budget * (streams + 3).min(7) / 2;
        let window = (32 * len).min(budget / streams);
        self.cache.widen((2 * window * streams) as usize);
        window
    }

    /// How many bytes of its segment follow `located` in the same shard, if that is on hard drives and not compressed.
    pub fn rest_of_shard(&self, located: &Located) -> u64 {
        let Located::Striped(stripe, range) = located else { return 0 };
        let (geometry, last) = (&stripe.geometry, range.end.saturating_sub(1) / stripe.cell.0);
        let Some(&cell) = geometry.data.get(last).filter(|_| stripe.codec().is_none() && self.has_hard_drives()) else {
            return 0;
        };
        let cells =
            geometry.data[last..].iter().take_while(|other| geometry.slot(**other) == geometry.slot(cell)).count();
        let end = ((last + cells) * stripe.cell.0).min(stripe.len as usize);
        end.saturating_sub(range.end) as u64
    }

    /// Frees cached blocks that have had their time.
    pub fn expire_cache(&self) {
        self.cache.expire();
    }
}
