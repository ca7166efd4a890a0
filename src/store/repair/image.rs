//! Reading whole shards from the medium, and working out from them what each should hold and what is lost.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::code::xor;
use crate::disk::{Buf, CHECKSUM, DiskResult, Lane, Link};
use crate::store::read::solve::{BlockSource, Solver};
use crate::store::stripe::encode::ShardPiece;
use crate::store::stripe::geometry::{BLOCK, Role};
use crate::store::stripe::shard::{self, Checksums, Part};
use crate::store::stripe::{Stripe, block_checksum, digest};

/// Reads straight from the disks, each shard's cells in the order that they lie.
pub struct Direct<'a> {
    pub stripe: &'a Arc<Stripe>,
    pub tables: BTreeMap<usize, DiskResult<Checksums>>,
}

impl BlockSource for Direct<'_> {
    fn load(&mut self, cells: &[(u32, Arc<Link>)], blocks: &Range<usize>, _: bool) -> Vec<Option<(Part, bool)>> {
        let geometry = &self.stripe.geometry;
        let mut by_slot: BTreeMap<usize, (Vec<u32>, &Arc<Link>)> = BTreeMap::new();
        for (cell, link) in cells {
            by_slot.entry(geometry.slot(*cell)).or_insert_with(|| (Vec::new(), link)).0.push(*cell);
        }
        let submit = |(slot, (mut cells, link)): (usize, (Vec<u32>, &Arc<Link>))| {
            cells.sort_by_key(|cell| geometry.rank(*cell));
            let (stripe, blocks, table) = (self.stripe.clone(), blocks.clone(), self.tables.get(&slot).cloned());
            let job = move |link: &Link| {
                let table = table.unwrap_or_else(|| shard::read_table(link, &stripe, slot))?;
                let whole = blocks.len() == stripe.cell.blocks();
                let neighbours =
                    cells.chunk_by(|a, b| whole && stripe.geometry.rank(*a) + 1 == stripe.geometry.rank(*b));
                let parts = neighbours.flat_map(|cells| shard::read_cells(link, &stripe, &table.bytes, cells, &blocks));
                let parts: Vec<_> = cells.iter().copied().zip(parts).collect();
                Ok((table, parts))
            };
            (slot, link.submit(Lane::Upkeep, job))
        };
        let tickets: Vec<_> = by_slot.into_iter().map(submit).collect();
        let mut parts = BTreeMap::new();
        for (slot, ticket) in tickets {
            let table = ticket.wait().map(|(table, read)| {
                parts.extend(read);
                table
            });
            if let Err(error) = &table {
                parts.extend(geometry.shards[slot].iter().map(|cell| (*cell, Part::unread(blocks.clone(), error))));
            }
            self.tables.insert(slot, table);
        }
        cells.iter().map(|(cell, _)| Some((parts.remove(cell)?, true))).collect()
    }
}

/// A shard as it should be.
pub struct Image {
    pub table: Arc<Buf>,
    pub parts: Vec<Part>,
    /// The offsets and bytes of the blocks that differ from what was read.
    pub mended: Vec<(u64, ShardPiece)>,
    pub complete: bool,
    /// Whether what was worked out matches the stripe's record, as far as that can be told.
    pub consistent: bool,
}

impl Image {
    /// Whether the shard that was read needs anything written.
    pub fn differs(&self, read: Option<&DiskResult<Checksums>>) -> bool {
        !self.mended.is_empty() || !matches!(read, Some(Ok(table)) if table.bytes[..] == self.table[..])
    }
}

pub fn image(solver: &Solver<Direct>, slot: usize, parts: Vec<Part>) -> Image {
    let Direct { stripe, tables } = &solver.source;
    let old = tables.get(&slot).and_then(|table| table.as_ref().ok());
    let complete = parts.iter().all(|part| part.bad.is_empty());
    // The checksum of a block that is beyond recovery today is kept, since the block may be readable tomorrow.
    let mut table = Buf::padded(
        old.filter(|old| old.intact || !complete).map_or(&[], |old| &old.bytes),
        stripe.geometry.table_len(slot, stripe.cell),
    );
    let mut mended: Vec<(u64, ShardPiece)> = Vec::new();
    for (rank, (&cell, part)) in stripe.geometry.shards[slot].iter().zip(&parts).enumerate() {
        for block in (0..stripe.cell.blocks()).filter(|block| !part.is_bad(*block)) {
            let was_sound = solver.part(cell, block).is_some_and(|read| !read.is_bad(block));
            if was_sound && old.is_some_and(|old| old.intact) {
                continue;
            }
            let range = part.locate(stripe.cell.bytes(&(block..block + 1)));
            let checksum = block_checksum(&stripe.keys, stripe.serial, cell, block, &part.buf[range.clone()]);
            table[(rank * stripe.cell.blocks() + block) * CHECKSUM..][..CHECKSUM].copy_from_slice(&checksum);
            match mended.last_mut() {
                _ if was_sound => {}
                Some((_, (buf, last))) if Arc::ptr_eq(buf, &part.buf) && last.end == range.start => {
                    last.end = range.end
                }
                _ => mended.push(((stripe.cell_offset(cell) + block * BLOCK) as u64, (part.buf.clone(), range))),
            }
        }
    }
    let can_tell = complete || old.is_some_and(|old| old.intact);
    let consistent = !can_tell || digest(&table) == stripe.digests[slot];
    Image { table: Arc::new(table), parts, mended, complete, consistent }
}

/// Whether every check whose cells were all read sound comes to zero.
pub fn is_consistent(solver: &Solver<Direct>) -> bool {
    let stripe = solver.source.stripe;
    let mut sum = vec![0; BLOCK];
    (0..stripe.cell.blocks()).all(|block| {
        let sound = |cell: &u32| {
            solver
                .part(*cell, block)
                .filter(|part| !part.is_bad(block))
                .map(|part| part.bytes(stripe.cell, &(block..block + 1)))
        };
        stripe.geometry.layout.encoding().iter().all(|step| {
            let (Some(parity), Some(helpers)) =
                (sound(&step.cell), step.helpers.iter().map(sound).collect::<Option<Vec<_>>>())
            else {
                return true;
            };
            xor(&mut sum[..parity.len()], &helpers);
            sum[..parity.len()] == *parity
        })
    })
}

/// The parts of the segment that cannot be recovered. Unless `all`, it leaves out those that the absent slots alone
/// account for. Every readable slot must have been read.
pub fn holes(solver: &Solver<Direct>, all: bool) -> Vec<Range<u32>> {
    /// Past this many, a record would be too long, and the holes are joined into one.
    const MAX_HOLES: usize = 256;
    let stripe = solver.source.stripe;
    let (geometry, mut holes, mut start) = (&stripe.geometry, Vec::new(), 0);
    while start < stripe.cell.blocks() {
        let run = start..solver.run_end(&(start..stripe.cell.blocks()));
        let lost = solver.lost(start, true);
        let is_damaged =
            |cell: &u32| !solver.strays.contains(&geometry.slot(*cell)) && solver.part(*cell, start).is_some();
        if all || lost.iter().any(is_damaged) {
            for cell in &geometry.plan(&lost, &lost).unrecoverable {
                if let Role::Data(at) = geometry.role(*cell) {
                    let bytes = stripe.cell.bytes(&run);
                    holes.push((at * stripe.cell.0 + bytes.start) as u32..(at * stripe.cell.0 + bytes.end) as u32);
                }
            }
        }
        start = run.end;
    }
    holes.sort_by_key(|hole| hole.start);
    holes.dedup_by(|next, hole| {
        next.start == hole.end && {
            hole.end = next.end;
            true
        }
    });
    if holes.len() > MAX_HOLES {
        holes[0].end = holes[holes.len() - 1].end;
        holes.truncate(1);
    }
    holes
}
