//! The writer: it gathers new bytes into segments, and has them sealed into stripes.
//!
//! Bytes that are already durable, in the journal or in another stripe, go only into a stripe that is no weaker.

mod sealing;
pub(in crate::store) mod successors;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::{Mutex, RwLock};

use super::sealer::{Sealer, WrittenStripe};
use super::unsealed::{Closed, Sealing, Unsealed};
use super::waiters::Waiters;
use crate::disk::Workers;
use crate::meta::Tree;
use crate::store::heads::{Head, Heads};
use crate::store::space::limits::{Limits, Pending};
use crate::store::{Catalog, Codec, Configuration, Epoch, Owner, Reclaimer, SegmentId, Slice, Space, Span};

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
}
