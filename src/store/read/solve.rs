//! Working out lost blocks of a stripe from their helpers.
//!
//! What is lost differs from block to block and is only learnt by reading, so the blocks are taken in runs that have
//! the same cells missing, and a plan is made again whenever a helper turns out to be bad.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::tally::Tally;
use crate::code::{Plan, xor};
use crate::disk::{Buf, DiskResult, Disks, Lane, Link};
use crate::store::stripe::geometry::{BLOCK, Geometry};
use crate::store::stripe::shard::Part;
use crate::store::stripe::{Place, Stripe, shard_name};
use crate::timeouts::READ_RETRIES;

/// How the solver gets at blocks.
pub trait BlockSource {
    /// Reads `blocks` of each cell through its link. Unless `patient`, it gives `None` for a disk that takes long.
    /// With each part it says whether a disk was read for it.
    fn load(&mut self, cells: &[(u32, Arc<Link>)], blocks: &Range<usize>, patient: bool) -> Vec<Option<(Part, bool)>>;

    /// What reading `blocks` of `cell` from a drive would cost: about 1, or 0 if the source has them at hand.
    fn price(&self, _cell: u32, _blocks: &Range<usize>) -> u32 {
        1
    }
}

struct Known {
    part: Part,
    /// Whether it was read to be checked, and so is not yet counted as a helper.
    uncounted: bool,
}

pub struct Solver<'a, S> {
    stripe: &'a Stripe,
    pub source: S,
    pub places: Vec<Place>,
    /// The link of each slot that can be read.
    pub links: Vec<Option<Arc<Link>>>,
    /// Slots that are read only if nothing else will do.
    avoided: BTreeSet<usize>,
    /// Slots that are read from a file which the stripe's record does not vouch for.
    pub strays: BTreeSet<usize>,
    known: BTreeMap<u32, Vec<Known>>,
    pub tally: Tally,
}

/// The link of each slot that can be read.
pub fn links(disks: &Disks, places: &[Place]) -> Vec<Option<Arc<Link>>> {
    places
        .iter()
        .map(|place| disks.get(place.disk).filter(|_| place.stored)?.link().filter(|link| !link.is_hung()))
        .collect()
}

/// The cheapest plan at the prices of a [`BlockSource`], which shuns costly `links` if there are cheaper ones.
pub fn plan(
    geometry: &Geometry,
    links: &[Option<Arc<Link>>],
    (lost, wanted): (&[u32], &[u32]),
    price: impl Fn(u32) -> u32,
) -> Arc<Plan> {
    let cost = |link: &Arc<Link>| link.profile().request_cost;
    let cheapest = links.iter().flatten().map(cost).min().unwrap_or(1);
    let price = |cell| price(cell) * links[geometry.slot(cell)].as_ref().map_or(1, |link| cost(link) / cheapest);
    let usual = geometry.plan(lost, wanted);
    if usual.reads.iter().all(|cell| price(*cell) == 0) || (0..geometry.layout.n() as u32).all(|cell| price(cell) == 1)
    {
        return usual;
    }
    Arc::new(geometry.layout.plan(lost, wanted, &price))
}

pub fn is_last_resort(link: &Link) -> bool {
    link.fault().is_some() || link.is_slow()
}

impl<'a, S: BlockSource> Solver<'a, S> {
    pub fn new(disks: &Disks, stripe: &'a Stripe, source: S) -> Self {
        let places = stripe.places();
        let links = links(disks, &places);
        let avoided = (0..links.len()).filter(|slot| links[*slot].as_deref().is_some_and(is_last_resort)).collect();
        let (strays, known, tally) = Default::default();
        Solver { stripe, source, places, links, avoided, strays, known, tally }
    }

    /// For each slot that cannot be read in its place, or is `distrusted` there, takes a file of its name from any disk
    /// that has one: the copy on a disk that is being replaced, say. Every block is checked, so a file that is not
    /// whole does no harm.
    pub fn find_strays(&mut self, disks: &Disks, distrusted: &BTreeSet<usize>) {
        for slot in 0..self.links.len() {
            let works = self.links[slot].as_ref().is_some_and(|link| link.fault().is_none());
            if works && !distrusted.contains(&slot) {
                continue;
            }
            let holds_another = |disk| {
                self.places.iter().enumerate().any(|(other, place)| (other != slot || works) && place.disk == disk)
            };
            let mut online = disks.online().into_iter().filter(|(disk, _)| !holds_another(disk.id));
            if let Some((_, link)) = online.find(|(_, link)| self.has_file(link, slot)) {
                self.use_stray(slot, link);
                self.avoid(slot);
            }
        }
    }

    pub fn file_len(&self, link: &Arc<Link>, slot: usize) -> DiskResult<u64> {
        let name = shard_name(self.stripe.serial, slot);
        link.submit(Lane::Read, move |link| link.len(&name)).wait()
    }

    pub fn has_file(&self, link: &Arc<Link>, slot: usize) -> bool {
        self.file_len(link, slot).is_ok()
    }

    pub fn use_stray(&mut self, slot: usize, link: Arc<Link>) {
        self.links[slot] = Some(link);
        self.strays.insert(slot);
        self.avoided.remove(&slot);
    }

    /// Has `slot` read however slow its disk is, unless that is faulted.
    pub fn insist(&mut self, slot: usize) {
        if self.links[slot].as_ref().is_some_and(|link| link.fault().is_none()) {
            self.avoided.remove(&slot);
        }
    }

    /// Whether a read of `slot` failed, so that nothing is known of some of its blocks.
    pub fn has_failed(&self, slot: usize) -> bool {
        let mut parts = self.stripe.geometry.shards[slot].iter().filter_map(|cell| self.known.get(cell)).flatten();
        parts.any(|known| known.part.failed)
    }

    /// Waits if a read failed in a way that may pass, and says whether to try again after `tries` so far.
    pub fn await_retry(&self, tries: usize) -> bool {
        let working = |slot: usize| self.links[slot].as_ref().filter(|link| link.fault().is_none());
        let failing = (0..self.links.len()).filter(|slot| self.has_failed(*slot)).find_map(working);
        failing.zip(READ_RETRIES.get(tries - 1)).map(|(link, pause)| link.timing().clock.sleep(*pause)).is_some()
    }

    /// Reads all that has not been read of every slot that can be.
    pub fn load_all(&mut self) {
        let slots = (0..self.links.len()).filter(|slot| self.links[*slot].is_some());
        let mut cells = self.stripe.geometry.cells_of(slots);
        let blocks = 0..self.stripe.cell.blocks();
        cells.retain(|cell| self.part(*cell, 0).is_none_or(|part| !part.covers(&blocks)));
        self.load(&cells, &blocks, false, true);
    }

    pub fn avoid(&mut self, slot: usize) {
        self.avoided.insert(slot);
    }

    fn find(&self, cell: u32, block: usize) -> Option<&Known> {
        self.known.get(&cell)?.iter().rev().find(|known| known.part.blocks.contains(&block))
    }

    /// What was read of `cell` at `block`.
    pub fn part(&self, cell: u32, block: usize) -> Option<&Part> {
        self.find(cell, block).map(|known| &known.part)
    }

    /// The slots in which bad blocks were met.
    pub fn flawed(&self) -> BTreeSet<usize> {
        let flawed = self.known.iter().filter(|(_, parts)| parts.iter().any(|known| !known.part.bad.is_empty()));
        flawed.map(|(cell, _)| self.stripe.geometry.slot(*cell)).filter(|slot| !self.strays.contains(slot)).collect()
    }

    fn load(&mut self, cells: &[u32], blocks: &Range<usize>, helpers: bool, patient: bool) {
        let geometry = &self.stripe.geometry;
        let cells: Vec<_> =
            cells.iter().filter_map(|&cell| Some((cell, self.links[geometry.slot(cell)].clone()?))).collect();
        for ((cell, _), loaded) in cells.iter().zip(self.source.load(&cells, blocks, patient)) {
            let slot = geometry.slot(*cell);
            let Some((part, fresh)) = loaded else {
                self.avoided.insert(slot);
                continue;
            };
            if fresh && helpers && !part.buf.is_empty() {
                self.tally.note_read(self.places[slot].disk, self.stripe.cell.bytes(&part.blocks).len() as u64);
            }
            self.known.entry(*cell).or_default().push(Known { part, uncounted: fresh && !helpers });
        }
    }

    /// The cells that cannot be used at `block`, as far as is known.
    pub fn lost(&self, block: usize, patient: bool) -> Vec<u32> {
        let geometry = &self.stripe.geometry;
        let closed = (0..self.links.len())
            .filter(|slot| self.links[*slot].is_none() || (!patient && self.avoided.contains(slot)));
        let mut lost = geometry.cells_of(closed);
        lost.retain(|cell| self.part(*cell, block).is_none());
        lost.extend(self.known.keys().filter(|cell| self.part(**cell, block).is_some_and(|part| part.is_bad(block))));
        lost.sort_unstable();
        lost
    }

    /// The first block of `blocks` at which anything known changes.
    pub fn run_end(&self, blocks: &Range<usize>) -> usize {
        let end = |part: &Part| {
            let first = part.is_bad(blocks.start);
            let within = blocks.start + 1..blocks.end.min(part.blocks.end);
            if part.bad.is_empty() {
                within.end
            } else {
                within.clone().find(|block| part.is_bad(*block) != first).unwrap_or(within.end)
            }
        };
        self.known.keys().filter_map(|cell| self.part(*cell, blocks.start)).map(end).min().unwrap_or(blocks.end)
    }

    /// `blocks` of each of `wanted`. The bad blocks of what it returns are beyond recovery.
    pub fn solve(&mut self, wanted: &[u32], blocks: Range<usize>) -> Vec<Part> {
        let mut outputs: BTreeMap<u32, (Buf, Vec<usize>)> = BTreeMap::new();
        let (mut start, mut patient) = (blocks.start, false);
        while start < blocks.end {
            let run = start..self.run_end(&(start..blocks.end));
            let lost = self.lost(start, patient);
            let (needed, present): (Vec<u32>, Vec<u32>) =
                wanted.iter().partition(|cell| lost.binary_search(cell).is_ok());
            let unread: Vec<u32> = present.into_iter().filter(|cell| self.part(*cell, start).is_none()).collect();
            if !unread.is_empty() {
                self.load(&unread, &(start..blocks.end), false, patient);
                continue;
            }
            if !needed.is_empty() {
                let price = |cell| if self.part(cell, start).is_some() { 0 } else { self.source.price(cell, &run) };
                let plan = plan(&self.stripe.geometry, &self.links, (&lost, &needed), price);
                if !plan.unrecoverable.is_empty() && !patient && !self.avoided.is_empty() {
                    patient = true;
                    continue;
                }
                let unread: Vec<u32> =
                    plan.reads.iter().copied().filter(|cell| self.part(*cell, start).is_none()).collect();
                if !unread.is_empty() {
                    self.load(&unread, &run, true, patient);
                    continue;
                }
                for cell in needed {
                    let len = self.stripe.cell.bytes(&blocks).len();
                    let output = outputs.entry(cell).or_insert_with(|| (Buf::dirty(len), Vec::new()));
                    if plan.unrecoverable.contains(&cell) {
                        output.1.extend(run.clone());
                    }
                }
                self.execute(&plan, &run, blocks.start, &mut outputs);
            }
            start = run.end;
        }
        wanted.iter().map(|&cell| self.assemble(cell, &blocks, outputs.remove(&cell))).collect()
    }

    /// Runs `plan` over the blocks of `run`, a block at a time so that helpers stay in the processor's cache.
    fn execute(
        &mut self,
        plan: &Plan,
        run: &Range<usize>,
        first: usize,
        outputs: &mut BTreeMap<u32, (Buf, Vec<usize>)>,
    ) {
        let cell = self.stripe.cell;
        let mut made: Vec<Vec<u8>> = Vec::with_capacity(plan.steps.len());
        let step_of: BTreeMap<u32, usize> = plan.steps.iter().enumerate().map(|(at, step)| (step.cell, at)).collect();
        made.resize(plan.steps.len(), vec![0; BLOCK]);
        for block in run.clone().map(|block| block..block + 1) {
            let bytes = cell.bytes(&block);
            for (at, step) in plan.steps.iter().enumerate() {
                let (earlier, rest) = made.split_at_mut(at);
                let source = |helper: &u32| match step_of.get(helper) {
                    Some(&made_at) => &earlier[made_at][..bytes.len()],
                    None => {
                        self.part(*helper, run.start).expect("every helper of a plan was loaded").bytes(cell, &block)
                    }
                };
                let result = &mut rest[0][..bytes.len()];
                xor(result, &step.helpers.iter().map(source).collect::<Vec<_>>());
                if let Some((output, _)) = outputs.get_mut(&step.cell) {
                    output[bytes.start - first * BLOCK..][..bytes.len()].copy_from_slice(result);
                }
            }
        }
        let len = cell.bytes(run).len() as u64;
        for &helper in &plan.reads {
            if self.find(helper, run.start).is_some_and(|known| known.uncounted) {
                self.tally.note_read(self.places[self.stripe.geometry.slot(helper)].disk, len);
            }
        }
        let (geometry, mut rebuilt) = (&self.stripe.geometry, BTreeMap::<usize, u64>::new());
        for step in plan.steps.iter().filter(|step| outputs.contains_key(&step.cell)) {
            *rebuilt.entry(geometry.slot(step.cell)).or_default() += len;
        }
        self.tally.rebuilt += rebuilt.values().sum::<u64>();
        // To rebuild a part of any number of shards, Reed-Solomon reads that part of the whole segment once.
        let share =
            |(slot, bytes): (&usize, &u64)| bytes * geometry.layout.k() as u64 / geometry.shards[*slot].len() as u64;
        self.tally.reed_solomon_read += rebuilt.iter().map(share).max().unwrap_or(0);
        self.tally.max_helpers =
            plan.steps.iter().map(|step| step.helpers.len() as u32).fold(self.tally.max_helpers, u32::max);
        self.tally.depth = self.tally.depth.max(plan.depth as u32);
    }

    /// Joins what was read of a cell with what was worked out. A cell that was read whole is not copied.
    fn assemble(&self, cell: u32, blocks: &Range<usize>, output: Option<(Buf, Vec<usize>)>) -> Part {
        if let Some(part) = self.part(cell, blocks.start).filter(|part| part.covers(blocks) && part.is_sound(blocks)) {
            return part.clone();
        }
        let (mut buf, mut bad) =
            output.unwrap_or_else(|| (Buf::dirty(self.stripe.cell.bytes(blocks).len()), Vec::new()));
        for block in blocks.clone() {
            let bytes = self.stripe.cell.bytes(&(block..block + 1));
            let target = &mut buf[bytes.start - blocks.start * BLOCK..][..bytes.len()];
            let sound = self
                .known
                .get(&cell)
                .into_iter()
                .flatten()
                .find(|known| known.part.blocks.contains(&block) && !known.part.is_bad(block));
            if let Some(known) = sound {
                target.copy_from_slice(known.part.bytes(self.stripe.cell, &(block..block + 1)));
                bad.retain(|other| *other != block);
            } else if bad.contains(&block) {
                target.fill(0);
            }
        }
        Part { buf: Arc::new(buf), at: 0, blocks: blocks.clone(), bad, failed: false }
    }
}
