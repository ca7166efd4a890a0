//! When closed segments are sealed.
//!
//! Syncing a new file costs a hard drive three seeks, and syncing several costs no more. So segments that fill between two
//! commits are written at once, and synced in groups. Each stays in memory until then, so a sync that fails loses nothing.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{MAX_UNWRITTEN, Writer};
use crate::disk::{Buf, DiskId, IoClass};
use crate::error::{Error, Result};
use crate::store::Codec;
use crate::store::space::limits::Limits;
use crate::store::stripe::frames::FrameCodecs;
use crate::store::stripe::geometry::Geometry;
use crate::store::stripe::segment::Summary;
use crate::store::write::sealer::{Draft, WrittenStripe};
use crate::store::write::unsealed::{Closed, Sealing};

/// A group is synced once it has this many segments, or it and the open segments take the memory that they may.
const GROUP: usize = 10;
/// Without seeks to save, the fresh memory for a long group costs more than its syncs.
const SHORT_GROUP_LEN: usize = 64 << 20;
const SMALL_WRITE: usize = 4096;

impl Writer {
    /// How many segments make a group.
    fn group_size(&self) -> usize {
        let len = if self.sealer.disks.has_platters() { self.group_len } else { self.group_len.min(SHORT_GROUP_LEN) };
        let room = len.saturating_sub(self.unsealed.read().open_capacity() + Buf::bytes_displaced());
        room.div_ceil(self.space.segment_len().max(1)).clamp(1, GROUP)
    }

    /// Starts to seal the segments that are due.
    pub(in crate::store) fn seal_due(self: &Arc<Self>) {
        let due = self.unsealed.write().take_due();
        for closed in due {
            let writer = Arc::downgrade(self);
            self.sealing.run(move || _ = writer.upgrade().map(|writer| writer.write_into_group(&closed)));
        }
    }

    /// Writes `closed`, and syncs the group if that has filled it.
    fn write_into_group(&self, closed: &Arc<Closed>) {
        let turn = self.group_turn.lock();
        let is_last = self.group_begun.fetch_add(1, Relaxed) + 1 >= self.group_size();
        // On hard drives the next segments wait, so that the drives have them to go on with right after the sync.
        let turn = (is_last && self.sealer.disks.has_hard_drives()).then_some(turn);
        // Whoever needs the segment sealed tries again, and gets the error.
        let _ = self.write(closed, true);
        if is_last {
            self.group_begun.store(0, Relaxed);
            if turn.is_some() {
                self.await_writes();
            }
            drop(turn);
            self.sync_group_if(|| true);
        }
    }

    /// Waits for the segments whose shards are being written.
    fn await_writes(&self) {
        let closed = Vec::from_iter(self.unsealed.read().closed().map(|(closed, _)| closed.clone()));
        closed.iter().for_each(|closed| drop(closed.sealing.lock()));
    }

    /// Makes the caller wait while too many segments wait to be sealed, which bounds memory. It is about to add `len`
    /// bytes, and a few are not made to wait for another's that take long to compress.
    pub(in crate::store) fn throttle(&self, len: usize) -> Result<()> {
        let most = MAX_UNWRITTEN + usize::from(len <= SMALL_WRITE && self.codec().is_some_and(Codec::is_slow));
        // This matters only while a slow sync holds up the threads that would start the next.
        self.sync_group_if(|| {
            let unsynced = self.unsealed.read().closed().filter(|(closed, _)| closed.is_unsynced.load(Relaxed)).count();
            unsynced > most && unsynced >= self.group_size() + most
        });
        let oldest = {
            let (Limits { margin, t, .. }, unsealed) = (self.space.limits(), self.unsealed.read());
            let due =
                || unsealed.closed().filter(|(_, summary)| !summary.must_wait(margin, t)).map(|(closed, _)| closed);
            let unwritten = || due().filter(|closed| !closed.is_unsynced.load(Relaxed));
            unwritten().next().filter(|_| unwritten().count() >= most).cloned()
        };
        match oldest.map(|closed| self.write(&closed, true)) {
            Some(Err(Error::Weaker)) | None => Ok(()),
            Some(written) => written.map(drop),
        }
    }

    /// Turns `closed` into a stripe, or waits for the thread that is doing so.
    pub(in crate::store) fn seal(&self, closed: &Arc<Closed>) -> Result<()> {
        while self.write(closed, false)? == Sealing::Unsynced {
            self.group_begun.store(0, Relaxed);
            self.sync_group_if(|| closed.is_unsynced.load(Relaxed));
        }
        Ok(())
    }

    /// Waits for the stripes that are being written, which were placed by the disks as they were then.
    pub fn await_seals(&self) {
        let begun = self.catalog.outputs.all();
        self.await_writes();
        self.sync_group_if(|| true);
        self.catalog.outputs.await_ended(&begun);
    }

    /// Whether a stripe that lacks the shards of `absent` is as safe as the bytes of `closed` have been.
    fn accepts(&self, closed: &Closed, geometry: &Geometry, absent: &[DiskId]) -> bool {
        let (margin, t) = (geometry.layout.t().saturating_sub(absent.len()), self.config.t());
        !self.unsealed.read().summary(closed.id).is_some_and(|summary| summary.must_wait(margin, t))
    }

    /// Writes the shards of `closed`, unless that has been done. If it `may_defer` their sync, they may join the group.
    fn write(&self, closed: &Arc<Closed>, may_defer: bool) -> Result<Sealing> {
        // A job's commit seals users' bytes too.
        let _class = IoClass::Users.enter();
        let sealing = &mut *closed.sealing.lock();
        if matches!(sealing, Sealing::Unsynced | Sealing::Done) {
            return Ok(*sealing);
        }
        let owner_lists = self.unsealed.read().summary(closed.id).map_or(0, Summary::owner_lists);
        let main_file = OnceCell::new();
        let find_main_file = || self.unsealed.read().summary(closed.id).and_then(Summary::main_file);
        let is_hurried = || self.waiters.has_overdue(|| *main_file.get_or_init(find_main_file));
        let of_pool = FrameCodecs::all(self.codec(), closed.len);
        let codecs = closed.codecs.as_ref().unwrap_or(&of_pool);
        let draft = Draft {
            segment: closed.id,
            packed: self.sealer.pack((&closed.buf, closed.len), &self.space.next_width().geometry, codecs, &is_hurried),
            owner_lists,
            accept: &|geometry, absent| self.accepts(closed, geometry, absent),
            replaces: None,
            homes: None,
        };
        let written = self.sealer.write(&draft, may_defer && *sealing == Sealing::NotBegun)?;
        if written.is_synced() {
            *sealing = self.hand_over(closed, written);
        } else {
            *sealing = Sealing::Unsynced;
            closed.is_unsynced.store(true, Relaxed);
            self.unsynced.lock().push((closed.clone(), written));
        }
        Ok(*sealing)
    }

    /// Syncs the shards that wait for that, if that `is_due` even after any sync that is under way.
    fn sync_group_if(&self, is_due: impl Fn() -> bool) {
        let Some(_syncing) = is_due().then(|| self.syncing.lock()).filter(|_| is_due()) else { return };
        let mut group = std::mem::take(&mut *self.unsynced.lock());
        self.sealer.sync(group.iter_mut().map(|(_, written)| written));
        for (closed, written) in group {
            let sealing = &mut *closed.sealing.lock();
            let verdict =
                self.sealer.judge(&written, &|geometry, absent| self.accepts(&closed, geometry, absent), false);
            *sealing = verdict.map_or(Sealing::Failed, |()| self.hand_over(&closed, written));
            closed.is_unsynced.store(false, Relaxed);
        }
    }

    fn hand_over(&self, closed: &Closed, written: WrittenStripe) -> Sealing {
        let (stripe, _output) = written.into_stripe();
        // It changes hands under the lock, so that a reader or a commit finds it in one place or the other.
        let mut unsealed = self.unsealed.write();
        self.catalog.changes().insert(stripe, unsealed.remove(closed.id).unwrap_or_default(), false);
        Sealing::Done
    }
}
