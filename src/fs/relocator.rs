//! Moving the live bytes out of stripes so that they can go.
//!
//! The new stripe is written first, and must be no weaker than the old ones. Only then are the extents pointed to it.
//! So whatever fails on the way, no byte is ever held less safely than it was. Extents that share their bytes, or that
//! a snapshot may have, stay as they are, and the store forwards them.

pub(super) mod columns;
mod compaction;
mod regroup;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::extent::{self, Extent};
use super::live::{self, Live};
use super::{Ino, Inode};
use crate::clock::Clock;
use crate::disk::{Buf, DiskId, Lane};
use crate::error::{Error, Result};
use crate::store::{
    Caller, Catalog, Committer, Demand, Located, Moved, Need, Owner, Pinned, Reader, Reclaimer, SegmentId, Space,
};
use crate::store::{Credit, Span, Store, Successor, Transactions, Txn, Walk, Weight, Writer};

/// The bytes that are read at a time.
const READ: usize = 2 << 20;

/// The most stripes that are merged into one to relieve a disk.
const MAX_RELIEVED: usize = 64;

/// Metadata of up to this many bytes is no more than the record of the stripe that goes.
const NEGLIGIBLE: u64 = 256;

/// Segments with live bytes that could not be read, and since when.
type Unmovable = BTreeMap<SegmentId, Instant>;

/// Whether blocks that cannot be read may be worked out from their helpers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Parity {
    Trusted,
    Distrusted,
}

/// Why bytes are moved.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// To gain room. A stripe stays if moving its bytes would add more metadata than it frees.
    Compaction,
    /// To be rid of the stripes. The pool must have room for the metadata that it adds.
    Rewriting(Parity, Credit),
}

impl Purpose {
    fn credit(self) -> Credit {
        if let Purpose::Rewriting(_, credit) = self { credit } else { Credit::InPlace }
    }
}

/// The bytes of the next new stripe.
struct Batch {
    bytes: Buf,
    len: usize,
    /// Where they come from, in their order.
    pieces: Vec<Live>,
    /// The source stripes, each with the count of bytes taken from it, or `None` if all its live bytes were.
    stripes: Vec<(Pinned, Option<usize>)>,
    /// About the bytes that the move adds to the metadata.
    growth: u64,
}

/// The new stripe's back-references: each file range, and each source segment, since a clone or snapshot may come to
/// share the bytes during the move.
fn owners<'a>(pieces: impl Iterator<Item = &'a Live> + Clone) -> Vec<Owner> {
    let mut sources = BTreeMap::new();
    for Live { span, .. } in pieces.clone() {
        let (start, end) = sources.entry(span.segment).or_insert((span.offset, span.end()));
        (*start, *end) = (span.offset.min(*start), span.end().max(*end));
    }
    let files =
        pieces.filter_map(|live| live.file.map(|(ino, offset)| Owner { inode: ino.0, offset, len: live.span.len }));
    let shared = |(segment, (offset, end))| Owner::of_shared(Span { segment, offset, len: end - offset });
    files.chain(sources.into_iter().map(shared)).collect()
}

/// Repoints to `place` the parts of `read` that the file still maps and does not share. If a snapshot may hold the
/// file, it lists them as shared instead, so that they are forwarded.
fn repoint(txn: &mut Txn, ino: Ino, read: Extent, place: Span) -> Result<()> {
    let mut still = extent::map(txn.tree(), ino, &(read.start..read.end()))?;
    still.retain(|now| read.within(&(now.start..now.end())) == Some(*now));
    for now in still {
        for own in txn.shares(now.span)?.iter().filter(|share| !share.is_listed) {
            if txn.tree().timeline().newest_with(ino.0).is_some() {
                txn.enlist(own.span)?;
            } else {
                let span = place.part(own.span.offset - read.span.offset, own.span.len);
                let mut inode = Inode::load(txn.tree(), ino)?;
                extent::point(txn, ino, &mut inode, Extent { span, ..read.at(own.span) })?;
            }
        }
    }
    Ok(())
}

pub struct Relocator {
    clock: Clock,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    reclaimer: Arc<Reclaimer>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    /// Held while bytes are moved.
    moving: Mutex<Unmovable>,
}

impl Relocator {
    pub fn new(store: &Store) -> Relocator {
        Relocator {
            clock: store.disks.clock,
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reader: store.reader.clone(),
            reclaimer: store.reclaimer.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            moving: Mutex::default(),
        }
    }

    /// Rewrites what is live of `segment`. The segment goes with the commit after.
    pub fn relocate(&self, segment: SegmentId, parity: Parity) -> Result<()> {
        let (mut unmovable, mut queue) = (self.moving.lock(), VecDeque::from([segment]));
        while !queue.is_empty() {
            self.move_batch(&mut unmovable, &mut queue, Purpose::Rewriting(parity, Credit::Own))?;
        }
        if self.catalog.is_dead(segment)? { Ok(()) } else { Err(Error::Lost) }
    }

    /// Fills one new stripe from the front of `queue`, and returns its length. A segment leaves the queue when it is
    /// empty, or cannot be read. Gathered files stay on their disks as far as they can.
    pub fn relocate_some(&self, queue: &mut VecDeque<SegmentId>, credit: Credit) -> Result<usize> {
        let (unmovable, purpose) = (&mut *self.moving.lock(), Purpose::Rewriting(Parity::Trusted, credit));
        // Without credit the bytes are to leave the disks that are full, whichever files they are of.
        let regrouped = if credit == Credit::None { None } else { self.regroup_queue(queue, credit)? };
        regrouped.map_or_else(|| self.move_batch(unmovable, queue, purpose), Ok)
    }

    fn move_batch(
        &self,
        unmovable: &mut Unmovable,
        queue: &mut VecDeque<SegmentId>,
        purpose: Purpose,
    ) -> Result<usize> {
        let Some(first) = queue.front().map_or(Ok(None), |segment| self.catalog.stripe(*segment))? else {
            queue.pop_front();
            return Ok(0);
        };
        let (width, credit) = (self.writer.successor_width(&first, purpose.credit()), purpose.credit());
        drop(first);
        let Batch { bytes, len, pieces, stripes, growth } =
            self.collect(unmovable, queue, width.segment_len(), purpose)?;
        if len == 0 {
            return Ok(0);
        }
        if purpose != Purpose::Compaction {
            self.admit(growth)?;
        }
        let (owners, _reservation) = (owners(pieces.iter()), self.transactions.reserve(growth));
        let moved = Moved { bytes, len, owners, from: &stripes, width, credit, homes: None };
        for successor in self.writer.adopt_successors(vec![self.writer.write_successor(moved, false)?]) {
            let placed = pieces.iter().scan(0, |end, live| {
                *end += live.span.len;
                Some((*live, *end - live.span.len))
            });
            self.point_to(&successor?, &Vec::from_iter(placed))?;
        }
        Ok(len)
    }

    /// Has whatever still refers to each of `pieces` refer to its offset in `successor`.
    fn point_to(&self, successor: &Successor, pieces: &[(Live, u32)]) -> Result<()> {
        pieces.chunks(extent::AT_A_TIME).try_for_each(|pieces| {
            self.transactions.run(Need::Promised, |txn| {
                for &(Live { span, file, .. }, offset) in pieces {
                    let place = Span { segment: successor.segment, offset, len: span.len };
                    file.into_iter().try_for_each(|(ino, start)| repoint(txn, ino, Extent { start, span }, place))?;
                    txn.forward(span, place)?;
                }
                Ok(())
            })
        })
    }

    /// Fails unless there is room for `growth` bytes of metadata, once the old metadata has given up its space.
    fn admit(&self, growth: u64) -> Result<()> {
        let fits = || {
            growth <= NEGLIGIBLE || self.transactions.fits(Demand { need: Need::Record, caller: Caller::Owner, growth })
        };
        if !fits() {
            self.committer.full_checkpoint()?;
            self.reclaimer.reclaim();
            self.space.await_freed();
        }
        if fits() { Ok(()) } else { Err(Error::NoSpace) }
    }

    fn collect(
        &self,
        unmovable: &mut Unmovable,
        queue: &mut VecDeque<SegmentId>,
        most: usize,
        purpose: Purpose,
    ) -> Result<Batch> {
        let mut batch = Batch { bytes: Buf::dirty(most), len: 0, pieces: Vec::new(), stripes: Vec::new(), growth: 0 };
        while let Some(&segment) = queue.front().filter(|_| batch.len < batch.bytes.len()) {
            let stripe = self.catalog.stripe(segment)?;
            // A gathered stripe gets a turn of its own, in which it may stay so.
            if purpose != Purpose::Compaction && batch.len > 0 && stripe.as_ref().is_some_and(|it| it.is_gathered()) {
                break;
            }
            let before = (batch.len, batch.pieces.len());
            match stripe.map(|stripe| Ok((self.read_live(&stripe, &mut batch, purpose)?, stripe))) {
                Some(Ok((false, stripe))) => {
                    batch.stripes.push((stripe, Some(batch.len - before.0)));
                    break;
                }
                Some(Ok((true, stripe))) if batch.len > before.0 => batch.stripes.push((stripe, None)),
                Some(Ok(_)) if self.catalog.victims().is_costly(segment) => {}
                Some(Ok(_) | Err(Error::Lost | Error::Damaged(_))) => {
                    batch.len = before.0;
                    batch.pieces.truncate(before.1);
                    unmovable.insert(segment, self.clock.now());
                }
                Some(Err(error)) => return Err(error),
                None => {}
            }
            queue.pop_front();
        }
        Ok(batch)
    }

    /// Whether compacting `stripe` would take more room for `growth` bytes of metadata than it frees. If so, the catalog
    /// is told.
    fn is_costly(&self, stripe: &Pinned, growth: u64) -> Result<bool> {
        let usage = self.catalog.victims().usage_of(stripe)?;
        // Where inodes are short, a stripe takes the room of a full one.
        let taken = if self.space.is_short_of_inodes() { self.space.segment_len() as u64 } else { stripe.padded_len() };
        let gain = taken.saturating_sub(usage.packed_live.into());
        let is_costly = growth > NEGLIGIBLE && growth.saturating_mul(self.space.metadata_cost()) >= gain;
        if is_costly {
            self.catalog.victims().note_costly(&usage);
        }
        Ok(is_costly)
    }

    /// Adds the live bytes of `stripe` to `batch`, as far as they fit, and as one journal can record their move. Says
    /// whether none is left that is worth moving.
    fn read_live(&self, stripe: &Pinned, batch: &mut Batch, purpose: Purpose) -> Result<bool> {
        let view = self.transactions.view();
        let owners = view.owners(stripe.segment)?;
        let live = live::of_owners(&view, stripe.segment, &owners)?;
        let (costs, refund) = (live::costs_of_moving(view.tree(), &live), live::owners_len(&owners));
        drop(view);
        if purpose == Purpose::Compaction && self.is_costly(stripe, costs.iter().sum::<u64>().saturating_sub(refund))? {
            return Ok(true);
        }
        let (first, mut room, mut fits) = (batch.pieces.len(), (batch.bytes.len() - batch.len) as u32, true);
        let (mut growth, most) = (0, self.space.journal_len().saturating_sub(batch.growth) + refund);
        for (live, cost) in live.into_iter().zip(costs) {
            let taken = if growth <= most { live.span.len.min(room) } else { 0 };
            (room, fits) = (room - taken, fits && taken == live.span.len);
            growth += if taken > 0 { cost } else { 0 };
            batch.pieces.extend((0..taken).step_by(READ).map(|at| live.part(at, (taken - at).min(READ as u32))));
        }
        batch.growth += growth.saturating_sub(refund);
        let mut pieces = batch.pieces[first..].iter().peekable();
        while pieces.peek().is_some() {
            let (mut located, mut bytes) = (Vec::new(), 0);
            while let Some(piece) = pieces.next_if(|_| bytes < READ) {
                located.push(Located::in_stripe(stripe.clone(), piece.place).ok_or(Error::Damaged("an extent"))?);
                bytes += piece.span.len as usize;
            }
            let slices = match purpose {
                Purpose::Rewriting(Parity::Distrusted, _) => self.reader.read_unaided(&located),
                _ => self.reader.read(Lane::Read, &located),
            };
            for slice in slices?.iter().flatten() {
                batch.bytes[batch.len..][..slice.len()].copy_from_slice(slice);
                batch.len += slice.len();
            }
        }
        Ok(fits)
    }

    /// Rewrites some stripes that have a shard on `disk` onto disks with more room. Returns the bytes that this frees there.
    pub fn relieve(&self, disk: DiskId) -> Result<u64> {
        let (before, is_rewritable) = (self.catalog.share(disk).stored, self.writer.rewritable());
        let (mut queue, mut gathered) = (VecDeque::new(), Vec::new());
        for (members, _) in self.catalog.census().into_iter().filter(|(_, group)| group.uses(disk)) {
            let stripes = self.catalog.next(&mut Walk::of(members), MAX_RELIEVED.saturating_sub(queue.len()))?;
            for stripe in stripes.iter().filter(|stripe| !stripe.has_holes() && is_rewritable(stripe.segment)) {
                if stripe.is_gathered() { gathered.push(stripe.segment) } else { queue.push_back(stripe.segment) }
            }
            if queue.len() >= MAX_RELIEVED {
                break;
            }
        }
        queue.extend(gathered.into_iter().take(MAX_RELIEVED));
        // A wide stripe takes several narrow ones, and frees nothing before the last.
        let first = queue.front().copied();
        while first.is_some() && queue.front().copied() == first {
            match self.relocate_some(&mut queue, Credit::None) {
                Ok(_) => {}
                Err(Error::Weaker | Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(before.saturating_sub(self.catalog.share(disk).stored))
    }

    /// Works out afresh what the live bytes of a compressed stripe take, which tells compaction what it would free.
    pub fn reweigh(&self, stripe: &Pinned) -> Result<()> {
        if stripe.codec().is_none() || self.catalog.victims().usage_of(stripe)?.live == stripe.len {
            return Ok(());
        }
        let (view, mut weight) = (self.transactions.view(), Weight::default());
        for live in live::of_stripe(&view, stripe.segment)? {
            weight += view.weigh(live.place)?;
        }
        self.catalog.victims().correct_weight(view.tree(), stripe, weight)
    }

    /// Lets compaction try again where it could not read, as it may after a disk has come back.
    pub fn retry_unmovable(&self) {
        self.moving.lock().clear();
    }
}
