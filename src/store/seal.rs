//! Sealing: encoding a closed segment and writing it as one shard a slot.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::geometry::{Cell, Geometry, Role};
use super::segments::Closed;
use super::stripe::{self, Place, Record, Stripe, block_checksum, shard_name};
use crate::code::xor;
use crate::disk::{Buf, CHECKSUM, DiskError, DiskResult, Lane, Link, Name, PoolId, Serial};
use crate::error::{Error, Result};

/// A writer waits while this many segments are closed and not sealed.
pub const MOST_CLOSED: usize = 3;
/// How often a stripe is placed anew because a disk failed or filled under it.
const ATTEMPTS: usize = 3;

/// Bytes for a disk's thread to write.
pub type Piece = (Arc<Buf>, Range<usize>);

/// Writes a whole shard and makes it durable.
pub fn write_shard(link: &Link, name: &Name, pieces: &[Piece]) -> DiskResult<()> {
    let parts: Vec<&[u8]> = pieces.iter().map(|(buf, range)| &buf[range.clone()]).collect();
    link.write(name, 0, &parts)?;
    link.sync_new(name)?;
    // The shard is stored, whatever becomes of this.
    let _ = link.measure();
    Ok(())
}

/// Computes the parity cells and each slot's table. It works through all the cells a block at a time, so that a block
/// is still in the processor's cache when it is hashed.
fn encode(pool: PoolId, serial: Serial, geometry: &Geometry, cell: Cell, data: &[u8]) -> (Buf, Vec<Buf>) {
    let layout = &geometry.layout;
    let mut parity = Buf::dirty((layout.n() - layout.k()) * cell.0);
    let mut tables: Vec<Buf> =
        (0..layout.width()).map(|slot| Buf::padded(&[], geometry.table_len(slot, cell))).collect();
    let mut cells: Vec<&mut [u8]> = parity.chunks_mut(cell.0).collect();
    for block in 0..cell.blocks() {
        let bytes = cell.bytes(&(block..block + 1));
        let mut hash = |of: u32, bytes: &[u8]| {
            let entry = (geometry.rank(of) * cell.blocks() + block) * CHECKSUM;
            tables[geometry.slot(of)][entry..][..CHECKSUM]
                .copy_from_slice(&block_checksum(pool, serial, of, block, bytes));
        };
        let mut hashed = vec![false; layout.k()];
        for step in layout.encoding() {
            let Role::Parity(target) = geometry.role(step.cell) else { continue };
            let output = std::mem::take(&mut cells[target]);
            let source = |helper: &u32| match geometry.role(*helper) {
                Role::Data(at) => &data[at * cell.0..][bytes.clone()],
                Role::Parity(at) => &cells[at][bytes.clone()],
            };
            xor(&mut output[bytes.clone()], &step.helpers.iter().map(source).collect::<Vec<_>>());
            hash(step.cell, &output[bytes.clone()]);
            for helper in &step.helpers {
                if let Role::Data(at) = geometry.role(*helper)
                    && !std::mem::replace(&mut hashed[at], true)
                {
                    hash(*helper, source(helper));
                }
            }
            cells[target] = output;
        }
        for (at, of) in geometry.data.iter().enumerate().filter(|(at, _)| !hashed[*at]) {
            hash(*of, &data[at * cell.0..][bytes.clone()]);
        }
    }
    (parity, tables)
}

impl Store {
    pub(super) fn seal_soon(&self, closed: Vec<Arc<Closed>>) {
        for closed in closed {
            let store = self.me.clone();
            // Whoever needs the segment sealed tries again, and gets the error.
            self.sealers.run(move || _ = store.upgrade().map(|store| store.seal(&closed)));
        }
    }

    /// Turns `closed` into a stripe, or waits for the thread that is doing so.
    pub(super) fn seal(&self, closed: &Closed) -> Result<()> {
        let mut done = closed.done.lock();
        let mut attempt = 1;
        while !*done {
            self.check_writable()?;
            let serial = self.serials.next();
            self.state.write().segments.sealing.insert(serial);
            let written = self.write_stripe(closed, serial, attempt == ATTEMPTS);
            self.recount();
            let mut state = self.state.write();
            state.segments.sealing.remove(&serial);
            match written {
                Ok(stripe) => {
                    state.segments.closed.remove(&closed.id);
                    state.segments.insert(Arc::new(stripe));
                    state.segments.restated.insert(closed.id);
                    state.version += 1;
                    *done = true;
                }
                Err(error) if attempt == ATTEMPTS => return Err(error),
                Err(_) => attempt += 1,
            }
        }
        Ok(())
    }

    fn write_stripe(&self, closed: &Closed, serial: Serial, last_attempt: bool) -> Result<Stripe> {
        let geometry = self.writing_geometry();
        let (layout, cell) = (&geometry.layout, geometry.cell_for(closed.len));
        let disks = self.place(&geometry, cell)?;
        let padded = layout.k() * cell.0;
        let data =
            if closed.buf.len() >= padded { closed.buf.clone() } else { Arc::new(Buf::padded(&closed.buf, padded)) };
        let (parity, tables) = encode(self.disks.pool, serial, &geometry, cell, &data);
        let digests: Vec<_> = tables.iter().map(|table| stripe::digest(table)).collect();

        let (parity, mut data_at, mut parity_at) = (Arc::new(parity), 0, 0);
        let mut writes = Vec::new();
        for (slot, table) in tables.into_iter().enumerate() {
            let cells = &geometry.shards[slot];
            let data_len = cells.iter().filter(|cell| matches!(geometry.role(**cell), Role::Data(_))).count() * cell.0;
            let (table_len, parity_len) = (table.len(), cells.len() * cell.0 - data_len);
            let pieces = [
                (Arc::new(table), 0..table_len),
                (data.clone(), data_at..data_at + data_len),
                (parity.clone(), parity_at..parity_at + parity_len),
            ];
            (data_at, parity_at) = (data_at + data_len, parity_at + parity_len);
            let write = move |link: &Link| write_shard(link, &shard_name(serial, slot), &pieces);
            writes.push(disks[slot].online().map(|link| link.submit(Lane::Write, write)));
        }
        let results: Vec<_> =
            writes.iter().map(|write| write.as_ref().map_or(Err(DiskError::Failed), |write| write.wait())).collect();

        // A full disk is no reason to store less, and nor is a failed one while another could stand in for it.
        let absent = results.iter().filter(|result| result.is_err()).count();
        let full = results.contains(&Err(DiskError::Full));
        let avoidable = absent > layout.width().saturating_sub(self.candidates().len());
        if full || absent > layout.t() || (avoidable && !last_attempt) {
            let remove = |(slot, write): (usize, &Option<crate::disk::Ticket<()>>)| {
                let job = move |link: &Link| link.remove(&shard_name(serial, slot)).and_then(|()| link.measure());
                Some(write.as_ref()?.link().submit(Lane::Write, job))
            };
            let removals: Vec<_> = writes.iter().enumerate().filter_map(remove).collect();
            removals.iter().for_each(|removal| _ = removal.wait());
            return Err(if full { Error::NoSpace } else { DiskError::Failed.into() });
        }
        let places = disks.iter().zip(&results).map(|(disk, result)| Place {
            disk: disk.id,
            stored: result.is_ok(),
            suspect: false,
        });
        let record = Record {
            serial,
            layout: geometry.id,
            len: closed.len as u32,
            shards: places.zip(digests).collect(),
            owner_lists: self
                .state
                .read()
                .segments
                .summaries
                .get(&closed.id)
                .map_or(0, |summary| summary.owner_lists()),
            holes: Vec::new(),
        };
        Ok(Stripe::new(closed.id, geometry, record))
    }
}
