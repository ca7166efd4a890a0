//! The restorer: it checks whole shards, mends them where they lie, and writes them to other disks.
//!
//! Scrub, rebuild, replace, rebalance and drill are all one [`Order`]. These reads bypass the cache, so what is checked
//! is the medium, and what is counted is what the repair really costs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::examine::{Examination, FLAW, Order};
use crate::disk::{Disk, DiskError, DiskResult, Disks, Lane, Link, Ticket};
use crate::error::{Error, Result};
use crate::store::reclaimer::Seen;
use crate::store::stripe::encode::ShardPiece;
use crate::store::stripe::shard::{sync_shards, write_shard};
use crate::store::stripe::{Claim, Stripe, shard_name};
use crate::store::{Catalog, Committer, Epoch, Pinned, Place, Reader, Reclaimer, Space, Tally};

/// A shard that is not synced takes its room twice, as a file and as a debt. So that is left to disks with room for this
/// many more, and they are synced before they take a quarter of it.
const PLENTY: u64 = 12;

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    /// Bytes that were read only to be checked.
    pub checked: u64,
    /// Shards that were copied as they were: what was read and written.
    pub copied: Tally,
    /// Whether some blocks were beyond recovery.
    pub incomplete: bool,
    /// Whether a read failed, so that another try may get further.
    pub unread: bool,
    /// The parts of the segment that are beyond recovery, if every slot was read.
    pub holes: Vec<Range<u32>>,
    /// Whether cells that pass their checksums break a check of the code, so that the parity cannot be trusted.
    pub inconsistent: bool,
    /// A write that failed.
    pub failure: Option<Error>,
    /// What [`Restorer::sync`] has to finish, if the order allowed that.
    pub unsynced: Option<Unsynced>,
}

/// Shards that are written, and that no record names until they are synced. Their stripe stays claimed.
pub struct Unsynced {
    stripe: Pinned,
    writes: Vec<ShardWrite>,
    _claim: Claim,
}

/// A write in progress, and what will be true when it ends.
struct ShardWrite {
    ticket: Ticket<()>,
    slot: usize,
    place: Place,
    bytes: u64,
    /// Whether it makes a file where there was none.
    is_new: bool,
    is_synced: bool,
}

pub struct Restorer {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
}

impl Restorer {
    pub(in crate::store) fn new(
        disks: Arc<Disks>,
        epoch: Arc<Epoch>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
        reader: Arc<Reader>,
        reclaimer: Arc<Reclaimer>,
        committer: Arc<Committer>,
    ) -> Restorer {
        Restorer { disks, epoch, catalog, space, reader, reclaimer, committer }
    }

    /// Carries out `order`. A move is durable with the next commit, and the old shard stays until then.
    pub fn restore(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let is_futile = |(slot, disk): (&usize, &Arc<Disk>)| self.lacks_room(stripe, *slot, disk);
        let only_moves = !order.moves.is_empty() && order.check.is_empty() && !stripe.has_holes();
        if only_moves && self.disks.is_billed() && order.moves.iter().all(is_futile) {
            return Outcome { failure: Some(Error::NoSpace), ..Outcome::default() };
        }
        let claim = stripe.claim();
        let began = self.disks.clock.now();
        let examination = Examination::of(&self.disks, stripe, order);
        let mut outcome = Outcome {
            tally: examination.cost(),
            incomplete: !examination.is_complete(),
            unread: examination.has_failed_reads(),
            holes: examination.holes(),
            inconsistent: examination.is_inconsistent(),
            ..Outcome::default()
        };
        let mut flawed = examination.flawed();
        if order.rehearse.is_empty() {
            let writes = self.put_right(&examination, order, &mut outcome);
            outcome.unsynced = (!writes.is_empty()).then(|| Unsynced { stripe: stripe.clone(), writes, _claim: claim });
            flawed.retain(|slot| !examination.images().contains_key(slot));
        } else if outcome.inconsistent {
            flawed.extend(&order.rehearse);
        }
        outcome.tally.micros = self.disks.clock.since(began).as_micros() as u64;
        let failed = if order.rehearse.is_empty() { examination.failed_disks() } else { Vec::new() };
        self.reader.report(stripe, flawed, &outcome.tally, &failed);
        if !failed.is_empty() {
            self.reader.forget(stripe);
        }
        outcome
    }

    /// Whether `disk` would refuse a shard. That is asked before its helpers are fetched, which may be billed.
    fn lacks_room(&self, stripe: &Pinned, slot: usize, disk: &Arc<Disk>) -> bool {
        let (name, len) = (shard_name(stripe.serial, slot), stripe.shard_len(slot));
        disk.online().is_some_and(|link| {
            let is_used_up = link.profile().has_allowance
                && link.measure().is_ok()
                && (link.space().quota_full || link.space().free < len);
            let lacks_file =
                || link.submit(Lane::Upkeep, move |link| link.len(&name)).wait() == Err(DiskError::NotFound);
            is_used_up || (!self.space.has_spare_on(disk, len) && lacks_file())
        })
    }

    /// Writes what `order` and the damage call for, and records what has changed. Returns the writes that are not synced.
    fn put_right(&self, examination: &Examination, order: &Order, outcome: &mut Outcome) -> Vec<ShardWrite> {
        let (stripe, mut writes) = (examination.stripe(), Vec::new());
        let share_syncs = order.share_syncs && !outcome.incomplete && !outcome.inconsistent && !stripe.has_holes();
        for (&slot, image) in examination.images() {
            let target = order.moves.get(&slot);
            if examination.was_read(slot) {
                outcome.checked += if target.is_none() { stripe.shard_len(slot) } else { 0 };
                stripe.set_suspect(slot, examination.is_damaged(slot));
                if !examination.is_damaged(slot) {
                    self.catalog.shards().confirm(stripe, slot);
                }
            } else if examination.is_borrowed(slot) {
                stripe.set_suspect(slot, true);
            }
            if image.consistent && self.epoch.is_writable() {
                match self.start_write(examination, slot, target, share_syncs) {
                    Ok(write) => writes.extend(write),
                    Err(error) => outcome.failure = Some(error),
                }
            }
        }
        let salvaging = writes.iter().any(|write| write.place.suspect);
        self.catalog.shards().set_holes(stripe, examination.lasting_holes(salvaging, outcome.inconsistent));
        writes.retain(|write| {
            let written = write.ticket.wait().inspect(|()| count(examination, write, outcome));
            let is_unsynced = written.is_ok() && !write.is_synced;
            if !is_unsynced && let Err(error) = self.conclude(stripe, write, written) {
                outcome.failure = Some(error);
            }
            is_unsynced
        });
        writes
    }

    /// Starts to write a shard to `target`, or its mended blocks to where it is.
    fn start_write(
        &self,
        examination: &Examination,
        slot: usize,
        target: Option<&Arc<Disk>>,
        share_syncs: bool,
    ) -> Result<Option<ShardWrite>> {
        let (stripe, old) = (examination.stripe(), examination.stripe().place(slot));
        let Some(disk) = target.cloned().or_else(|| self.disks.get(old.disk)) else { return Ok(None) };
        let Some(link) = disk.online() else { return target.map_or(Ok(None), |_| Err(DiskError::Failed.into())) };
        let place = Place { disk: disk.id, stored: true, suspect: !examination.images()[&slot].complete };
        let (is_in_place, is_borrowed) = (disk.id == old.disk && old.stored, examination.is_borrowed(slot));
        let has_vanished = examination.seen(slot) == Seen::NoFile
            || (is_in_place && is_borrowed && examination.lacks_file(slot, &link));
        if is_in_place && !has_vanished && !is_borrowed {
            return Ok(start_mending(examination, slot, &link, place));
        }
        if has_vanished {
            self.disks.get(old.disk).inspect(|disk| _ = disk.counters.checksum_errors.fetch_add(1, Relaxed));
            self.catalog.shards().set_place(stripe, slot, Place { stored: false, ..old }, false);
        }
        // Since the order was made, that disk may have been given a shard of this stripe, or have begun to leave.
        let is_taken =
            disk.id != old.disk && (disk.is_leaving() || stripe.places().iter().any(|place| place.disk == disk.id));
        let seen: Vec<_> = (0..stripe.width()).map(|slot| examination.seen(slot)).collect();
        if is_taken || (place.suspect && !self.reclaimer.may_salvage(examination.places(), &seen, slot)) {
            return Ok(None);
        }
        // If the power fails while the file is half written, the record must not say that it is whole.
        if disk.id == old.disk && self.catalog.shards().has_uncommitted_loss() {
            self.committer.commit()?;
        }
        let name = shard_name(stripe.serial, slot);
        if examination.is_whole_on(slot, &link) {
            let ticket = link.submit(Lane::Write, move |link| link.adopt(&name));
            return Ok(Some(ShardWrite { ticket, slot, place, bytes: 0, is_new: false, is_synced: true }));
        }
        let is_new = examination.lacks_file(slot, &link);
        if is_new && !self.space.has_spare_on(&disk, stripe.shard_len(slot)) {
            return Err(Error::NoSpace);
        }
        let (image, whole) = (&examination.images()[&slot], stripe.cell.bytes(&(0..stripe.cell.blocks())));
        let cells = image.parts.iter().map(|part| (part.buf.clone(), part.locate(whole.clone())));
        let pieces: Vec<ShardPiece> = [(image.table.clone(), 0..image.table.len())].into_iter().chain(cells).collect();
        let is_synced = !(share_syncs && is_new && self.space.has_unclaimed_on(&disk, PLENTY * stripe.shard_len(slot)));
        let ticket = link.submit(Lane::Write, move |link| write_shard(link, &name, &pieces, is_synced));
        Ok(Some(ShardWrite { ticket, slot, place, bytes: (image.parts.len() * whole.len()) as u64, is_new, is_synced }))
    }

    /// Records a write that is durable, or takes back one that is not.
    fn conclude(&self, stripe: &Arc<Stripe>, write: &ShardWrite, durable: DiskResult<()>) -> Result<()> {
        if durable == Err(DiskError::Full) && write.is_new {
            // What is left if this fails too goes with the next sweep, or is written over.
            let _ = self.reclaimer.discard(write.ticket.link(), stripe.serial, write.slot).wait();
        }
        durable?;
        let keep_old = self.reclaimer.keeps_old_copies(stripe.place(write.slot).disk);
        self.catalog.shards().set_place(stripe, write.slot, write.place, keep_old);
        if !write.place.suspect {
            self.catalog.shards().confirm(stripe, write.slot);
        }
        Ok(())
    }

    /// Whether so much is unsynced on some disk that `df` would show it.
    pub fn is_sync_due(&self, stripes: &[Unsynced]) -> bool {
        let mut bytes = BTreeMap::<_, u64>::new();
        stripes
            .iter()
            .flat_map(|one| &one.writes)
            .for_each(|write| *bytes.entry(write.place.disk).or_default() += write.bytes);
        bytes
            .into_iter()
            .any(|(id, bytes)| self.disks.get(id).is_none_or(|disk| !self.space.has_unclaimed_on(&disk, 4 * bytes)))
    }

    /// Syncs what orders have left unsynced, on all disks at once, and records it. Returns what became of each shard.
    pub fn sync(&self, stripes: Vec<Unsynced>) -> Vec<Result<()>> {
        let writes = || stripes.iter().flat_map(|one| one.writes.iter().map(|write| (&one.stripe, write)));
        let shard = |(stripe, write): (&Pinned, &ShardWrite)| {
            (write.ticket.link().clone(), shard_name(stripe.serial, write.slot))
        };
        let synced = sync_shards(&Vec::from_iter(writes().map(shard)));
        writes().zip(synced).map(|((stripe, write), synced)| self.conclude(stripe, write, synced)).collect()
    }

    /// Records that a stripe has damage which nobody has had time to mend.
    pub fn record_flaw(&self, stripe: &Stripe) {
        if !stripe.has_holes() {
            self.catalog.shards().set_holes(stripe, vec![FLAW]);
        }
    }
}

/// Adds what a write has done to `outcome`.
fn count(examination: &Examination, ShardWrite { slot, place, bytes, .. }: &ShardWrite, outcome: &mut Outcome) {
    if examination.differs(*slot) {
        outcome.tally.note_written(place.disk, *bytes);
    } else {
        outcome.copied.note_written(place.disk, *bytes);
        outcome.copied.note_read(examination.places()[*slot].disk, *bytes);
        outcome.copied.rebuilt += bytes;
    }
}

/// Starts to write the mended blocks of a shard, and its table, where it lies.
fn start_mending(examination: &Examination, slot: usize, link: &Arc<Link>, place: Place) -> Option<ShardWrite> {
    let image = &examination.images()[&slot];
    // Checksums that could not be read must not be replaced by an incomplete table.
    if !examination.was_read(slot) || !examination.differs(slot) || !(image.complete || examination.has_table(slot)) {
        return None;
    }
    let (name, table) = (shard_name(examination.stripe().serial, slot), (image.table.clone(), 0..image.table.len()));
    let bytes = image.mended.iter().map(|(_, (_, range))| range.len() as u64).sum();
    let pieces: Vec<_> = [(0, table)].into_iter().chain(image.mended.iter().cloned()).collect();
    let job = move |link: &Link| {
        for (offset, (buf, range)) in &pieces {
            link.write(&name, *offset, &[&buf[range.clone()]])?;
        }
        link.sync_new(&name)
    };
    Some(ShardWrite { ticket: link.submit(Lane::Write, job), slot, place, bytes, is_new: false, is_synced: true })
}
