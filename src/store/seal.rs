//! Sealing: encoding a closed segment and writing it as one shard a slot.

use std::ops::Range;
use std::sync::Arc;

use super::geometry::{Cell, Geometry, Role};
use super::segments::{Closed, Summary};
use super::stripe::{self, Place, Record, Stripe, block_checksum, shard_name};
use super::{Owner, Pinned, SegmentId, Store};
use crate::code::xor;
use crate::disk::{Buf, CHECKSUM, DiskError, DiskId, DiskResult, Lane, Link, Name, PoolId, Serial, Standing};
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

/// Says whether a stripe of a layout will do if it lacks the shards of these disks.
type Accept<'a> = &'a dyn Fn(&Geometry, &[DiskId]) -> bool;

/// A new stripe that holds bytes of older ones. Whatever has not been pointed to it when this is dropped is dead.
pub struct Successor<'a> {
    store: &'a Store,
    pub segment: SegmentId,
}

impl Drop for Successor<'_> {
    fn drop(&mut self) {
        let mut state = self.store.state.write();
        state.segments.kept.remove(&self.segment);
        state.version += 1;
    }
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
        if !*done {
            let accept = |geometry: &Geometry, absent: &[DiskId]| {
                let margin = geometry.layout.t().saturating_sub(absent.len());
                let t = self.geometry(self.config().layout).layout.t();
                !self.state.read().segments.must_wait(closed.id, margin, t)
            };
            self.add_stripe(closed, &accept)?;
            *done = true;
        }
        Ok(())
    }

    /// Whether a stripe of `geometry` without the shards of `absent` survives every loss that `old` does, or as many
    /// as the pool is meant to. A disk that is away may come back, so its shard of `old` counts.
    fn is_no_weaker(&self, old: &Stripe, geometry: &Geometry, absent: &[DiskId]) -> bool {
        let is_gone = |disk: DiskId| self.disks.get(disk).is_none_or(|disk| disk.standing() == Standing::Expelled);
        let mut lacking = old.places();
        lacking.retain(|place| !place.stored || is_gone(place.disk));
        let wanted = old.layout().t().saturating_sub(lacking.len()).min(self.geometry(self.config().layout).layout.t());
        geometry.layout.t() >= wanted + absent.len()
            && absent.iter().all(|disk| is_gone(*disk) || lacking.iter().any(|place| place.disk == *disk))
    }

    /// Those of `segments` whose bytes would be no less safe in a stripe that was written now.
    pub fn rewritable(&self, mut segments: Vec<SegmentId>) -> Vec<SegmentId> {
        let geometry = self.writing_geometry();
        let absent: Vec<_> = self.absentees(&geometry).iter().map(|disk| disk.id).collect();
        let is_possible = self.disks.receivers().len() + absent.len() >= geometry.layout.width();
        segments.retain(|segment| {
            let stripe = self.view().stripe(*segment);
            is_possible && stripe.is_some_and(|stripe| self.is_no_weaker(&stripe, &geometry, &absent))
        });
        segments
    }

    /// Writes `bytes`, which `owners` have in the stripes `old`, as a stripe that is no weaker than any of those. The
    /// stripes that it empties take `freed` bytes, and only if that is a gain may it use the last of the reserve.
    pub fn write_successor(
        &self,
        mut bytes: Buf,
        len: usize,
        owners: &[Owner],
        old: &[Pinned],
        freed: u64,
    ) -> Result<Successor<'_>> {
        let geometry = self.writing_geometry();
        let cell = geometry.cell_for(len);
        if freed < geometry.stripe_len(cell) && !self.has_spare_for(&geometry, cell) {
            return Err(Error::NoSpace);
        }
        bytes.truncate(cell.0 * geometry.layout.k());
        bytes[len..].fill(0);
        let closed = Closed { id: SegmentId(self.serials.next().0), buf: Arc::new(bytes), len, done: false.into() };
        let mut summary = Summary::default();
        owners.iter().for_each(|owner| summary.own(*owner));
        {
            let segments = &mut self.state.write().segments;
            segments.summaries.insert(closed.id, summary);
            segments.kept.insert(closed.id);
        }
        let successor = Successor { store: self, segment: closed.id };
        let accept =
            |geometry: &Geometry, absent: &[DiskId]| old.iter().all(|old| self.is_no_weaker(old, geometry, absent));
        self.add_stripe(&closed, &accept)
            .inspect_err(|_| _ = self.state.write().segments.summaries.remove(&closed.id))?;
        Ok(successor)
    }

    /// Waits for the stripes that are being written, which were placed by the disks as they were then.
    pub fn await_seals(&self) {
        let begun = self.state.read().segments.sealing.clone();
        while !self.state.read().segments.sealing.is_disjoint(&begun) {
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    }

    fn add_stripe(&self, closed: &Closed, accept: Accept) -> Result<()> {
        let mut attempt = 1;
        loop {
            self.check_writable()?;
            let serial = self.serials.next();
            self.state.write().segments.sealing.insert(serial);
            let written = self.write_stripe(closed, serial, accept, attempt == ATTEMPTS);
            self.recount();
            let mut state = self.state.write();
            state.segments.sealing.remove(&serial);
            match written {
                Ok(stripe) => {
                    state.segments.closed.remove(&closed.id);
                    state.segments.insert(Arc::new(stripe));
                    state.segments.restated.insert(closed.id);
                    state.version += 1;
                    return Ok(());
                }
                Err(error) if attempt == ATTEMPTS || error == Error::Weaker => return Err(error),
                Err(_) => attempt += 1,
            }
        }
    }

    fn write_stripe(&self, closed: &Closed, serial: Serial, accept: Accept, last_attempt: bool) -> Result<Stripe> {
        let geometry = self.writing_geometry();
        let (layout, cell) = (&geometry.layout, geometry.cell_for(closed.len));
        let disks = self.place(&geometry, cell)?;
        let away: Vec<_> = disks.iter().filter(|disk| disk.online().is_none()).map(|disk| disk.id).collect();
        if !accept(&geometry, &away) {
            return Err(Error::Weaker);
        }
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
        let absent: Vec<_> =
            disks.iter().zip(&results).filter(|(_, result)| result.is_err()).map(|(disk, _)| disk.id).collect();
        let full = results.contains(&Err(DiskError::Full));
        let avoidable = absent.len() > layout.width().saturating_sub(self.disks.receivers().len());
        let refusal = if full {
            Some(Error::NoSpace)
        } else if absent.len() > layout.t() || (avoidable && !last_attempt) {
            Some(DiskError::Failed.into())
        } else {
            (!accept(&geometry, &absent)).then_some(Error::Weaker)
        };
        if let Some(refusal) = refusal {
            let remove = |(slot, write): (usize, &Option<crate::disk::Ticket<()>>)| {
                let job = move |link: &Link| link.remove(&shard_name(serial, slot)).and_then(|()| link.measure());
                Some(write.as_ref()?.link().submit(Lane::Write, job))
            };
            let removals: Vec<_> = writes.iter().enumerate().filter_map(remove).collect();
            removals.iter().for_each(|removal| _ = removal.wait());
            return Err(refusal);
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
