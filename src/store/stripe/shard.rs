//! Writing a shard, and reading and checking its blocks. These run on the disk's own threads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::encode::ShardPiece;
use super::geometry::{BLOCK, Cell};
use super::slice::Slice;
use super::{Stripe, block_checksum, shard_name};
use crate::disk::{Area, Buf, CHECKSUM, DiskError, DiskResult, Lane, Link, Name};

/// Some blocks of a cell.
#[derive(Clone)]
pub struct Part {
    pub buf: Arc<Buf>,
    /// Where the first block is in `buf`.
    pub at: usize,
    pub blocks: Range<usize>,
    /// The blocks that must not be used, in order.
    pub bad: Vec<usize>,
    /// Whether some of those were not read, and so may be sound. The others are damaged.
    pub failed: bool,
}

impl Part {
    /// Blocks that could not be read at all.
    pub fn unread(blocks: Range<usize>, error: &DiskError) -> Part {
        let failed = *error != DiskError::NotFound;
        Part { buf: Arc::new(Buf::dirty(0)), at: 0, bad: blocks.clone().collect(), blocks, failed }
    }

    pub fn covers(&self, blocks: &Range<usize>) -> bool {
        self.blocks.start <= blocks.start && blocks.end <= self.blocks.end
    }

    pub fn is_bad(&self, block: usize) -> bool {
        self.bad.binary_search(&block).is_ok()
    }

    pub fn is_sound(&self, blocks: &Range<usize>) -> bool {
        !self.bad.iter().any(|block| blocks.contains(block))
    }

    /// Where these bytes of the cell are in `buf`.
    pub fn locate(&self, bytes: Range<usize>) -> Range<usize> {
        let start = self.at + bytes.start - self.blocks.start * BLOCK;
        start..start + bytes.len()
    }

    /// These bytes of the cell, without a copy.
    pub fn slice(&self, bytes: Range<usize>) -> Slice {
        Slice::of(self.buf.clone(), self.locate(bytes))
    }

    pub fn bytes(&self, cell: Cell, blocks: &Range<usize>) -> &[u8] {
        &self.buf[self.locate(cell.bytes(blocks))]
    }
}

/// A shard's checksums as they were read.
#[derive(Clone)]
pub struct Checksums {
    pub bytes: Arc<Buf>,
    /// Whether they match the stripe's record. If not, a block that matches its own entry is still right.
    pub intact: bool,
}

/// Writes a whole shard, and if `sync` makes it durable.
pub fn write_shard(link: &Link, name: &Name, pieces: &[ShardPiece], sync: bool) -> DiskResult<()> {
    let parts: Vec<&[u8]> = pieces.iter().map(|(buf, range)| &buf[range.clone()]).collect();
    link.write(name, 0, &parts)?;
    if sync {
        link.sync_new(name)?;
    }
    // The shard is written, whatever becomes of this.
    let _ = link.measure();
    Ok(())
}

/// Makes new shards durable, with one job for each disk, which costs it little more than one shard would. Returns what
/// became of each. Only the link that wrote a shard can vouch for it, even if its disk has a newer one.
pub fn sync_shards(shards: &[(Arc<Link>, Name)]) -> Vec<DiskResult<()>> {
    let mut by_link: Vec<(&Arc<Link>, Vec<usize>)> = Vec::new();
    for (at, (link, _)) in shards.iter().enumerate() {
        match by_link.iter_mut().find(|(other, _)| Arc::ptr_eq(other, link)) {
            Some((_, places)) => places.push(at),
            None => by_link.push((link, vec![at])),
        }
    }
    let start = |(link, places): &(&Arc<Link>, Vec<usize>)| {
        let names = Vec::from_iter(places.iter().map(|at| shards[*at].1.clone()));
        link.submit(Lane::Sync, move |link| {
            // On ext4 the names take a commit of its journal, which then serves the files too. The other order may take two.
            let named = link.sync_names(Area::Shards, &names);
            let synced = Vec::from_iter(names.iter().map(|name| link.sync(name).and(named.clone())));
            // The shards are durable, whatever becomes of this.
            let _ = link.measure();
            Ok(synced)
        })
    };
    let syncs: Vec<_> = by_link.iter().map(start).collect();
    let mut results = vec![Err(DiskError::Failed); shards.len()];
    for ((_, places), sync) in by_link.iter().zip(syncs) {
        let synced = sync.wait().unwrap_or_else(|error| vec![Err(error); places.len()]);
        places.iter().zip(synced).for_each(|(at, synced)| results[*at] = synced);
    }
    results
}

pub fn read_table(link: &Link, stripe: &Stripe, slot: usize) -> Result<Checksums, DiskError> {
    let mut table = Buf::dirty(stripe.geometry.table_len(slot, stripe.cell));
    link.read(&shard_name(stripe.serial, slot), 0, &mut table)?;
    Ok(Checksums { intact: super::digest(&table) == stripe.digests[slot], bytes: Arc::new(table) })
}

/// Reads `blocks` of each of `cells` in one call, so the cells must be whole and next to each other, or be one.
pub fn read_cells(link: &Link, stripe: &Stripe, table: &[u8], cells: &[u32], blocks: &Range<usize>) -> Vec<Part> {
    let (geometry, bytes) = (&stripe.geometry, stripe.cell.bytes(blocks));
    let name = shard_name(stripe.serial, geometry.slot(cells[0]));
    let mut buf = Buf::dirty(cells.len() * bytes.len());
    let offset = (stripe.cell_offset(cells[0]) + bytes.start) as u64;
    let (read, unread) = match link.read(&name, offset, &mut buf) {
        Ok(read) => (read, Vec::new()),
        Err(DiskError::Io(_)) if buf.len() > BLOCK && !link.profile().retries_calls => {
            (buf.len(), salvage(link, &name, offset, &mut buf))
        }
        Err(error) => return cells.iter().map(|_| Part::unread(blocks.clone(), &error)).collect(),
    };
    let buf = Arc::new(buf);
    let check = |(index, &cell): (usize, &u32)| {
        let at = index * bytes.len();
        let mut part = Part { buf: buf.clone(), at, blocks: blocks.clone(), bad: Vec::new(), failed: false };
        for block in blocks.clone() {
            let range = part.locate(stripe.cell.bytes(&(block..block + 1)));
            let entry = &table[(geometry.rank(cell) * stripe.cell.blocks() + block) * CHECKSUM..][..CHECKSUM];
            if unread.iter().any(|unread| unread.start < range.end && range.start < unread.end) {
                part.failed = true;
                part.bad.push(block);
            } else if range.end > read || block_checksum(&stripe.keys, stripe.serial, cell, block, &buf[range]) != entry
            {
                link.counters().checksum_errors.fetch_add(1, Relaxed);
                part.bad.push(block);
            }
        }
        part
    };
    cells.iter().enumerate().map(check).collect()
}

/// After a long read failed, reads a block at a time, so that one bad sector does not cost its neighbours. A drive can
/// take seconds over each failure, so it gives up after a few. Returns the parts of `buf` that were not read.
fn salvage(link: &Link, name: &Name, offset: u64, buf: &mut [u8]) -> Vec<Range<usize>> {
    const MAX_FAILURES: usize = 4;
    let (mut unread, len) = (Vec::new(), buf.len());
    for (start, block) in (0..).step_by(BLOCK).zip(buf.chunks_mut(BLOCK)) {
        if link.read(name, offset + start as u64, block).is_err() {
            if unread.len() + 1 == MAX_FAILURES {
                unread.push(start..len);
                break;
            }
            unread.push(start..start + block.len());
        }
    }
    unread
}
