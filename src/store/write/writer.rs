//! The writer: it gathers new bytes into segments, and has them sealed into stripes.
//!
//! Bytes that are already durable, in the journal or in another stripe, go only into a stripe that is no weaker.

mod sealing;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::{Mutex, RwLock};

use super::sealer::{Draft, Freed, Sealer, WrittenStripe};
use super::unsealed::{Closed, Sealing, Unsealed};
use super::waiters::Waiters;
use crate::disk::{Buf, DiskId, SECTOR, Workers};
use crate::error::Result;
use crate::meta::Tree;
use crate::store::heads::{Head, Heads};
use crate::store::space::limits::{Limits, Pending};
use crate::store::space::rooms;
use crate::store::stripe::frames::FrameCodecs;
use crate::store::stripe::geometry::Geometry;
use crate::store::stripe::segment::Summary;
use crate::store::{
    Catalog, Codec, Configuration, Epoch, Owner, Pinned, Reclaimer, SegmentId, Slice, Space, Span, Width,
};

/// A writer waits while this many segments are closed and not written.
const MAX_UNWRITTEN: usize = 3;
/// The most memory for the open segments and those that wait for a sync.
const MAX_GROUP_LEN: u64 = 256 << 20;

pub struct Writer {
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    sealer: Sealer,
    heads: Mutex<Heads>,
    unsealed: RwLock<Unsealed>,
    sealing: Workers,
    /// The segments whose shards wait for a sync. No lock is taken while this is held.
    unsynced: Mutex<Vec<(Arc<Closed>, WrittenStripe)>>,
    /// Held for the length of that sync. It is locked before any closed segment.
    syncing: Mutex<()>,
    /// The memory for a group and the open segments. An owner who makes the cache smaller makes this smaller too.
    group_len: usize,
    /// How many segments of the next group have been begun, and a lock that its last holds. That is taken before all others.
    group_begun: AtomicUsize,
    group_turn: Mutex<()>,
    pub(in crate::store) waiters: Waiters,
}

/// Live bytes of older stripes, gathered to be written as a new one.
pub struct Gathered<'a> {
    pub bytes: Buf,
    pub len: usize,
    pub owners: &'a [Owner],
    /// The older stripes. Each has the bytes that were taken of it, unless it is emptied.
    pub from: &'a [(Pinned, Option<usize>)],
    /// What [`Writer::successor_width`] gave for the first of them, and for this credit.
    pub width: Width,
    pub credit: Credit,
}

/// How much of the room that older stripes will give up is counted on, when their successor is placed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credit {
    /// Nothing, so the bytes leave the disks that are full.
    None,
    /// The shards of those stripes, so on a full pool the bytes go back to the same disks.
    Own,
    /// Like `Own`, and whatever those disks lack of their reserve. Compaction leaves them no fuller, so it may keep the
    /// width even then. A narrower stripe could take more room than it frees.
    InPlace,
    /// Like `Own`, and one shard on each disk that has any stripe of the same layout, for a job that goes on to rewrite
    /// those.
    OfLayout,
}

/// A new stripe that holds bytes of older ones. Whatever has not been pointed to it when this is dropped is dead.
pub struct Successor<'a> {
    catalog: &'a Catalog,
    pub segment: SegmentId,
}

impl Drop for Successor<'_> {
    fn drop(&mut self) {
        self.catalog.changes().let_go(self.segment);
    }
}

impl Writer {
    pub(in crate::store) fn new(
        epoch: Arc<Epoch>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
        reclaimer: Arc<Reclaimer>,
        (sealer, cache): (Sealer, u64),
        unsealed: Unsealed,
    ) -> Writer {
        let (heads, unsealed, waiters) = (Mutex::default(), RwLock::new(unsealed), Waiters::new(sealer.clock()));
        let sealing = Workers::new("seal", if sealer.disks.clock.has_threads() { MAX_UNWRITTEN } else { 0 });
        Writer {
            epoch,
            config,
            catalog,
            space,
            reclaimer,
            sealer,
            heads,
            unsealed,
            sealing,
            unsynced: Mutex::default(),
            syncing: Mutex::default(),
            group_len: cache.saturating_mul(2).min(MAX_GROUP_LEN) as usize,
            group_begun: AtomicUsize::new(0),
            group_turn: Mutex::default(),
            waiters,
        }
    }

    /// Adds as much of `bytes` as an open segment takes, which is at least one, for this inode and offset.
    pub(in crate::store) fn append(&self, owner: (u64, u64), bytes: &[u8], codec: Option<Codec>) -> Span {
        let limits = self.space.limits();
        let route = || self.heads.lock().route(owner, bytes.len() as u64, limits.segment);
        let head = if limits.has_plenty() { route() } else { Head::COMMON };
        self.append_at(&mut self.unsealed.write(), head, owner, (bytes, codec))
    }

    fn append_at(&self, unsealed: &mut Unsealed, head: Head, owner: (u64, u64), bytes: (&[u8], Option<Codec>)) -> Span {
        let Limits { margin, t, .. } = self.space.limits();
        // New bytes are not made to wait in the journal with those that cannot be sealed yet.
        if unsealed.open(head).is_some_and(|open| open.summary.must_wait(margin, t)) {
            unsealed.close(head);
        }
        let new = || {
            let width = self.space.next_width();
            (SegmentId(self.epoch.next_serial().0), width.geometry.clone(), width.segment_len())
        };
        unsealed.append(head, owner, bytes, new)
    }

    /// Shows `visit` the common segment and its owners, if it is due to be sorted. No byte of it is durable then, so a
    /// copy is no less safe.
    pub(in crate::store) fn scattered<T>(
        &self,
        tree: &Tree,
        visit: impl FnOnce(SegmentId, &[Owner]) -> T,
    ) -> Option<T> {
        let (unsealed, page) = (self.unsealed.read(), self.catalog.page());
        let open = unsealed.open(Head::COMMON).filter(|open| open.is_scattered(page))?;
        // A snapshot that is not committed may have its extents.
        let may_move = !tree.is_timeline_dirty() && self.space.limits().has_plenty();
        may_move.then(|| visit(open.id, open.summary.owners()))
    }

    /// Adds as much of `span` as fits to the segment of sorted bytes.
    pub(in crate::store) fn copy_sorted(&self, owner: (u64, u64), span: Span) -> Option<Span> {
        let mut unsealed = self.unsealed.write();
        unsealed.with_common(span, |unsealed, bytes| self.append_at(unsealed, Head::SORTED, owner, bytes))
    }

    /// Ends the common segment, of which the journal carries nothing. It is sealed unless it is dead.
    pub(in crate::store) fn end_common(&self, tree: &Tree) {
        let mut unsealed = self.unsealed.write();
        let Some(closed) = unsealed.close(Head::COMMON) else { return };
        if self.is_dead(tree, closed.id) { drop(unsealed.remove(closed.id)) } else { unsealed.note_due(closed) }
    }

    fn is_dead(&self, tree: &Tree, segment: SegmentId) -> bool {
        self.catalog.live_in(tree, segment).is_ok_and(|live| live.bytes == 0)
    }

    /// The bytes of `span`, if its segment is not sealed.
    pub(in crate::store) fn read(&self, span: Span) -> Option<Slice> {
        self.unsealed.read().read(span)
    }

    /// What the segments and the changes in `tree` will need on the disks.
    pub(in crate::store) fn pending(&self, tree: &Tree) -> Pending {
        let Pending { data, metadata } = self.unsealed.read().pending();
        Pending { data, metadata: metadata + (tree.growth() + self.catalog.sums().unsaved_len()) as u64 }
    }

    /// Does the writer's part as a commit captures the changes. Up to `most_carried` new bytes of the common segment go
    /// into the commit itself, and without that, all is to be sealed. Returns the segments to seal for it.
    pub(in crate::store) fn capture(&self, tree: &mut Tree, most_carried: Option<u64>) -> Vec<Arc<Closed>> {
        self.heads.lock().begin_anew(self.space.limits().segment);
        let (margin, mut unsealed) = (self.config.margin(), self.unsealed.write());
        unsealed.raise_margins(margin);
        let ended = unsealed.carry_or_close(tree, most_carried, margin);
        let closed = unsealed.closed().map(|(closed, _)| closed.clone());
        let dead: Vec<_> = closed.filter(|closed| self.is_dead(tree, closed.id)).collect();
        for closed in dead {
            // One that is being sealed is dropped as a stripe, by the next commit.
            if let Some(mut sealing) = closed.sealing.try_lock().filter(|sealing| **sealing != Sealing::Unsynced) {
                *sealing = Sealing::Done;
                unsealed.remove(closed.id).inspect(|summary| summary.delete_tails(tree, closed.id));
            }
        }
        // The commit seals one itself, and the others are sealed beside it.
        ended.into_iter().rev().skip(1).for_each(|closed| unsealed.note_due(closed));
        let needed =
            unsealed.closed().filter(|(closed, summary)| most_carried.is_none() || summary.journaled() < closed.len);
        needed.map(|(closed, _)| closed.clone()).collect()
    }

    /// Lets the commit in progress carry a segment that could not be sealed.
    pub(in crate::store) fn carry(&self, tree: &mut Tree, segment: SegmentId) {
        let margin = self.config.margin();
        self.unsealed.write().save_tails(tree, segment, margin);
    }

    /// How new bytes are compressed, unless their folder says otherwise.
    pub fn codec(&self) -> Option<Codec> {
        *self.sealer.codec.read()
    }

    pub fn set_codec(&self, codec: Option<Codec>) {
        *self.sealer.codec.write() = codec;
    }

    /// Whether some bytes stay in the journal until a stripe can be as safe.
    pub fn has_waiting_segments(&self) -> bool {
        let Limits { margin, t, .. } = self.space.limits();
        self.unsealed.read().closed().any(|(_, summary)| summary.must_wait(margin, t))
    }

    /// Tells whether the bytes of a segment's stripe are known to be no less safe in one that was written now.
    pub fn rewritable(&self) -> impl Fn(SegmentId) -> bool {
        let (geometry, targets) = (self.config.widest_geometry(), self.space.targets(None));
        let absent = Vec::from_iter(targets.iter().filter(|target| target.is_away).map(|target| target.disk.id));
        let absent = (targets.len() >= geometry.layout.width()).then_some(absent);
        move |segment| {
            let both = absent.as_ref().zip(self.catalog.stripe(segment).ok().flatten());
            both.is_some_and(|(absent, old)| self.reclaimer.is_no_weaker(&old, &geometry, absent))
        }
    }

    /// What each disk is counted as getting back, if each stripe of `from` gives up this share of its shards.
    fn credit(&self, from: &[(&Pinned, f64)], credit: Credit) -> BTreeMap<DiskId, u64> {
        let mut bytes = BTreeMap::new();
        if credit == Credit::OfLayout {
            let census = self.catalog.census().into_iter().map(|(_, group)| group);
            let alike = census.filter(|group| from.iter().any(|(old, _)| old.geometry.id == group.layout));
            let shard = self.space.shard_len();
            bytes.extend(alike.flat_map(|group| group.shards).map(|(place, _)| (place.disk, shard)));
        }
        // Where inodes are short, a shard of any length takes the room of a full one.
        let least = if self.space.is_short_of_inodes() { self.space.shard_len() } else { 0 };
        for (old, share) in from.iter().filter(|_| credit != Credit::None) {
            for (place, len) in old.shards() {
                let sum = bytes.entry(place.disk).or_default();
                *sum = sum.saturating_add((len.max(least) as f64 * share).ceil() as u64);
            }
        }
        if credit == Credit::InPlace {
            for candidate in self.space.candidates() {
                // The extra sector covers the rounding in what a room is said to hold.
                let lacking = (SECTOR as i128 - candidate.room).clamp(0, u64::MAX.into()) as u64;
                bytes.entry(candidate.disk.id).and_modify(|sum| *sum = sum.saturating_add(lacking));
            }
        }
        bytes
    }

    /// The width that a full stripe would get, if its bytes came from stripes like `old`.
    pub fn successor_width(&self, old: &Pinned, credit: Credit) -> Width {
        let widths = self.space.widths();
        let choose = |len: usize| {
            let credit = self.credit(&[(old, len as f64 / old.padded_len() as f64)], credit);
            let holdback = if credit.is_empty() { self.space.holdback() } else { 0.0 };
            widths.choose(&rooms(&self.sealer.targets(&credit, None)), len, holdback).width
        };
        let is_chosen = |width: &&Width| choose(width.segment_len()).geometry.id == width.geometry.id;
        widths.all().iter().find(is_chosen).unwrap_or_else(|| choose(old.packed_len as usize)).clone()
    }

    /// Writes `gathered` as a stripe that is no weaker than any that it comes from. It may use the floor of the
    /// reserve only if it frees as much.
    pub fn write_successor(&self, gathered: Gathered) -> Result<Successor<'_>> {
        let Gathered { mut bytes, len, owners, from, width: Width { geometry, .. }, credit } = gathered;
        bytes.truncate(geometry.cell_for(len).0 * geometry.layout.k());
        bytes[len..].fill(0);
        // The bytes are compressed no less than any of them were.
        let codecs = FrameCodecs::all(from.iter().filter_map(|(old, _)| old.codec()).max().max(self.codec()), len);
        let packed = self.sealer.pack((&Arc::new(bytes), len), &geometry, &codecs, &|| false);
        let share = |old: &Pinned, taken: Option<usize>| taken.map_or(1.0, |taken| taken as f64 / f64::from(old.len));
        let freed = Freed {
            credit: self.credit(&Vec::from_iter(from.iter().map(|(old, taken)| (old, share(old, *taken)))), credit),
            bytes: from.iter().filter(|(_, taken)| taken.is_none()).map(|(old, _)| old.stored_len()).sum(),
        };
        let (segment, mut summary) = (SegmentId(self.epoch.next_serial().0), Summary::default());
        owners.iter().for_each(|owner| summary.own(*owner));
        let accept = |geometry: &Geometry, absent: &[DiskId]| {
            from.iter().all(|(old, _)| self.reclaimer.is_no_weaker(old, geometry, absent))
        };
        let draft =
            Draft { segment, packed, owner_lists: summary.owner_lists(), accept: &accept, replaces: Some(&freed) };
        let (stripe, _output) = self.sealer.write(&draft, false)?.into_stripe();
        self.catalog.changes().insert(stripe, summary, true);
        Ok(Successor { catalog: &self.catalog, segment })
    }
}
