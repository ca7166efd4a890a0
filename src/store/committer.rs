//! The committer: the order of a commit and of a checkpoint.
//!
//! A commit captures the changes, makes the bytes that they refer to durable (in stripes, or in the journal record
//! itself when they are few), and only then writes the record. A checkpoint writes a run, starts a journal that
//! names it, and only then tells the index.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::version::{Version, Versions};
use super::write::writer::Writer;
use super::{Catalog, Config, Configuration, Epoch, Labels, LayoutId, Space, Width};
use crate::code::Layout;
use crate::disk::{DiskId, Position};
use crate::error::{Error, Result};
use crate::meta::{CommitReach, Index, Journal, Merge, MetadataScrub, Tree};

/// The most new bytes that a commit carries in the journal instead of sealing them.
const MAX_CARRIED: u64 = 512 << 10;
/// The changed entries at which a commit is due, and a checkpoint. At twice as many, writers do that work themselves.
const COMMIT_ENTRIES: usize = 30_000;
const CHECKPOINT_ENTRIES: usize = 100_000;
/// An idle pool keeps no more journal than this.
const IDLE_JOURNAL: u64 = 512 << 10;

/// How far the pool is towards needing a commit and a checkpoint, where 1 means that one is due.
struct Pressure {
    commit: u64,
    checkpoint: u64,
}

/// Why the last commit and the last checkpoint failed, if they did.
#[derive(Clone, Default)]
pub struct Failures {
    pub commit: Option<Error>,
    pub checkpoint: Option<Error>,
}

/// Whether a commit seals the bytes in memory even if the journal could carry them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Seal {
    IfMany,
    All,
}

/// The metadata in its three forms: in memory, on the disks, and in the index.
pub(super) struct Metadata {
    pub tree: Arc<RwLock<Tree>>,
    pub journal: Arc<Journal>,
    pub index: Arc<Index>,
    /// Whether a full disk may delete its metadata to rewrite it while only one other disk has a copy, instead of t+1.
    pub forced: bool,
}

pub struct Committer {
    metadata: Metadata,
    versions: Arc<Versions>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    writer: Arc<Writer>,
    /// Held for the length of a commit.
    committing: Mutex<()>,
    /// Held for the length of a checkpoint, and by whoever needs the runs to stay as they are. It keeps the version
    /// and the free bytes at which the metadata last could not be rewritten.
    checkpointing: Mutex<Option<(Version, u64)>>,
    failures: Mutex<Failures>,
}

type Committing<'a> = MutexGuard<'a, ()>;
type Checkpointing<'a> = MutexGuard<'a, Option<(Version, u64)>>;

/// Having too few disks is reported by other means.
fn failure(result: &Result<()>) -> Option<Error> {
    result.clone().err().filter(|error| *error != Error::ReadOnly)
}

impl Committer {
    pub(super) fn new(
        metadata: Metadata,
        versions: Arc<Versions>,
        epoch: Arc<Epoch>,
        config: Arc<Configuration>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
        writer: Arc<Writer>,
    ) -> Committer {
        let (committing, checkpointing, failures) = Default::default();
        Committer { metadata, versions, epoch, config, catalog, space, writer, committing, checkpointing, failures }
    }

    /// Starts to write, in the epoch after that of `last`.
    pub fn begin(&self, last: Labels) -> Result<()> {
        if self.config.get().is_of_format_3 {
            self.epoch.flag_format_3();
        }
        self.epoch
            .begin(last, |lineage, origin| lineage.extend(&mut self.metadata.tree.write(), self.position(), origin))?;
        self.configure_promptly(|_| ()).inspect_err(|_| self.epoch.end())?;
        self.epoch.renew_ring();
        self.epoch.raise_floor(self.position());
        Ok(())
    }

    /// The last acknowledged place in the history.
    pub fn position(&self) -> Position {
        self.metadata.journal.position()
    }

    pub fn failures(&self) -> Failures {
        self.failures.lock().clone()
    }

    /// The disks that work and have no room for their copy of the metadata.
    pub fn full_disks(&self) -> Vec<DiskId> {
        self.metadata.journal.full_disks()
    }

    /// Why the index is in memory instead of where it was meant to be.
    pub fn index_trouble(&self) -> Option<String> {
        self.metadata.index.trouble()
    }

    pub fn set_index_timeout(&self, timeout: Duration) {
        self.metadata.index.set_timeout(timeout);
    }

    /// Makes every transaction that has ended durable. Callers that wait together share one commit.
    pub fn commit(&self) -> Result<()> {
        let version = self.versions.latest();
        let committing = self.committing.lock();
        if self.versions.is_durable(version) {
            Ok(())
        } else {
            self.commit_or_rewrite(committing, Seal::IfMany, CommitReach::Enough)
        }
    }

    /// Makes every change that a user has made durable.
    pub fn sync(&self) -> Result<()> {
        if self.versions.is_durable(self.versions.by_user()) { Ok(()) } else { self.commit() }
    }

    /// Commits, leaving no segment in memory that can be sealed.
    pub fn flush(&self) -> Result<()> {
        self.commit_or_rewrite(self.committing.lock(), Seal::All, CommitReach::Enough)
    }

    fn commit_to_all(&self) -> Result<()> {
        self.commit_or_rewrite(self.committing.lock(), Seal::IfMany, CommitReach::All)
    }

    /// Changes the pool's record, saves it with the disks as they then stand, and waits until every disk that works has
    /// it. It holds the commit lock throughout: a commit that counts a disk among its t+1 copies must not become
    /// durable before the record that lists that disk.
    pub fn configure(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        self.await_copies();
        self.configure_promptly(change)
    }

    /// Like [`Committer::configure`], but does not first copy the checkpoint to disks that lag. It is only for changes
    /// that remove no disk from the quorum.
    pub fn configure_promptly(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        let committing = self.committing.lock();
        self.epoch.check_writable()?;
        {
            let mut tree = self.metadata.tree.write();
            self.config.change(&mut tree, change);
            self.versions.advance();
        }
        self.space.recount();
        self.space.save_sizes(&mut self.metadata.tree.write());
        self.commit_or_rewrite(committing, Seal::IfMany, CommitReach::All)
    }

    /// Keeps release 0.2 from opening the pool from now on. It comes before any change that this release would misread or
    /// undo, so no commit has such a change without the record that keeps it out.
    pub fn upgrade_to_format_3(&self) -> Result<()> {
        if self.config.get().is_of_format_3 {
            return Ok(());
        }
        self.epoch.check_writable()?;
        self.epoch.flag_format_3();
        self.configure_promptly(|config| config.is_of_format_3 = true)
    }

    /// The id of `layout`, which is saved with the next commit if it is new.
    pub fn add_layout(&self, layout: &Layout) -> LayoutId {
        self.config.add_layout(&mut self.metadata.tree.write(), layout)
    }

    /// `width` as gathered stripes have it. Their data is in the fewest slots, so that the fewest files have to be
    /// gathered side by side. The layout is durable with the first stripe that has it.
    pub fn for_gathering(&self, width: &Width) -> Width {
        width.with_geometry(self.config.with_parity_last(&mut self.metadata.tree.write(), &width.geometry))
    }

    fn commit_or_rewrite(&self, committing: Committing, seal: Seal, reach: CommitReach) -> Result<()> {
        let mut result = self.write_commit(&committing, seal, reach);
        drop(committing);
        if result == Err(Error::NoSpace) {
            result = self.rewrite(&mut self.checkpointing.lock());
        }
        self.failures.lock().commit = failure(&result);
        result
    }

    fn write_commit(&self, committing: &Committing, seal: Seal, reach: CommitReach) -> Result<()> {
        let version = self.capture(committing, seal)?;
        let layers = self.metadata.tree.read().unindexed();
        self.metadata.journal.append(layers, reach)?;
        self.metadata.tree.write().committed();
        self.versions.mark_durable(version);
        self.failures.lock().commit = None;
        Ok(())
    }

    /// Takes the changes into the commit in progress, and makes the bytes that they name durable or part of it.
    /// Returns their version.
    fn capture(&self, _: &Committing, seal: Seal) -> Result<Version> {
        self.epoch.check_writable()?;
        let most_carried = (seal == Seal::IfMany).then(|| MAX_CARRIED.min(self.journal_budget() / 4));
        let (version, to_seal) = {
            let tree = &mut *self.metadata.tree.write();
            let version = self.versions.latest();
            tree.capture();
            let to_seal = self.writer.capture(tree, most_carried);
            self.catalog.changes().save_counts(tree, version);
            (version, to_seal)
        };
        self.writer.seal_due();
        // The newest goes first, since the sealers are already at work on the others.
        for closed in to_seal.iter().rev() {
            if let Err(error) = self.writer.seal(closed) {
                // The journal needs fewer disks than a stripe, and survives the loss of as many.
                tracing::debug!("a segment stays in the journal, since it cannot be sealed: {error}");
                self.writer.carry(&mut self.metadata.tree.write(), closed.id);
            }
        }
        self.catalog.changes().save_records(&mut self.metadata.tree.write());
        Ok(version)
    }

    /// Moves all that the journal holds into the checkpoint and the index, and lets the journal go.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_or_rewrite(&mut self.checkpointing.lock(), Merge::Small)
    }

    /// Frees the space of deleted metadata. A delete is much smaller than what it deletes, so it could be long before
    /// an ordinary checkpoint merged the two.
    pub fn full_checkpoint(&self) -> Result<()> {
        let before = self.position();
        self.checkpoint_or_rewrite(&mut self.checkpointing.lock(), Merge::All)?;
        // A disk removes its old files when it gets the new journal.
        if self.position() == before { Ok(()) } else { self.commit_to_all() }
    }

    fn checkpoint_or_rewrite(&self, checkpointing: &mut Checkpointing, merge: Merge) -> Result<()> {
        let result = match self.write_checkpoint(checkpointing, merge) {
            Err(Error::NoSpace) => self.rewrite(checkpointing),
            result => result,
        };
        self.failures.lock().checkpoint = failure(&result);
        result
    }

    fn write_checkpoint(&self, _: &Checkpointing, merge: Merge) -> Result<()> {
        let Metadata { tree, journal, index, .. } = &self.metadata;
        let frozen = {
            let committing = self.committing.lock();
            self.write_commit(&committing, Seal::All, CommitReach::Enough)?;
            tree.write().freeze()
        };
        // A run that merges little repeats keys of older ones, and would leave no room to merge them all later.
        let pending = self.writer.pending(&tree.read());
        let limits = self.space.limits();
        let is_cramped = merge == Merge::Small && limits.headroom_after(pending) < 0;
        let merge = if is_cramped { Merge::Above(limits.shard / 4) } else { merge };
        let Some(runs) = journal.write_run(&frozen, merge)? else { return Ok(()) };
        // Free space is measured before the new run counts towards the reserve, or its bytes would count as both free
        // and held.
        self.space.measure();
        {
            let _committing = self.committing.lock();
            let recent = tree.read().unindexed().recent;
            journal.restart(runs, &[&recent], CommitReach::Enough)?;
        }
        index.apply(&frozen)?;
        tree.write().checkpointed();
        self.space.recount();
        Ok(())
    }

    /// Commits and checkpoints in one, where the disks have no room for either.
    fn rewrite(&self, last_try: &mut Checkpointing) -> Result<()> {
        let Metadata { tree, journal, index, forced } = &self.metadata;
        let committing = self.committing.lock();
        self.space.measure();
        let version = self.capture(&committing, Seal::All)?;
        let this_try = Some((version, self.space.free_bytes()));
        if std::mem::replace(&mut **last_try, this_try) == this_try {
            return Err(Error::NoSpace);
        }
        tree.write().freeze();
        let changes = tree.read().unindexed().merged();
        journal.rewrite(&changes, *forced)?;
        {
            let mut tree = tree.write();
            tree.committed();
            tree.freeze();
        }
        self.versions.mark_durable(version);
        drop(committing);
        (**last_try, *self.failures.lock()) = Default::default();
        index.apply(&Arc::new(changes))?;
        tree.write().checkpointed();
        self.space.measure();
        Ok(())
    }

    /// The journal is on every disk, so it is kept small beside the data as well as beside the disks.
    fn journal_budget(&self) -> u64 {
        let share = self.catalog.sums().live_bytes() / 64 + self.metadata.journal.checkpoint_len() / 8;
        share.max(2 << 20).min(self.space.limits().journal)
    }

    fn pressure(&self) -> Pressure {
        let (budget, sizes) = (self.journal_budget().max(2), self.metadata.tree.read().sizes());
        Pressure {
            commit: ((sizes.uncommitted / COMMIT_ENTRIES) as u64).max(sizes.dirty_bytes as u64 / (budget / 2)),
            checkpoint: ((sizes.recent / CHECKPOINT_ENTRIES) as u64).max(self.metadata.journal.bytes() / budget),
        }
    }

    /// Whether so much has changed that a commit should not wait for its time.
    pub fn wants_commit(&self) -> bool {
        self.pressure().commit > 0
    }

    pub fn wants_checkpoint(&self, idle: bool) -> bool {
        self.pressure().checkpoint > 0 || (idle && self.metadata.journal.bytes() > IDLE_JOURNAL)
    }

    /// Makes a writer do the commit and the checkpoint that have fallen behind, which bounds memory and the journal.
    pub(super) fn throttle(&self) -> Result<()> {
        let pressure = self.pressure();
        let committed = if pressure.commit > 1 { self.commit() } else { Ok(()) };
        if pressure.checkpoint > 1 {
            let mut checkpointing = self.checkpointing.lock();
            if self.pressure().checkpoint > 1 {
                return committed.and(self.checkpoint_or_rewrite(&mut checkpointing, Merge::Small));
            }
        }
        committed
    }

    /// Whether memory can hold no more changes while commits fail.
    pub(super) fn is_swamped(&self) -> bool {
        self.metadata.tree.read().sizes().in_memory >= 8 * CHECKPOINT_ENTRIES
    }

    /// Starts to bring the disks that commits did not wait for up to date. This goes on when too few disks are
    /// left to write: the records are acknowledged, and those disks may be all that is left to name the files.
    pub fn catch_up(&self) {
        if let Some(_committing) = self.committing.try_lock() {
            self.metadata.journal.catch_up();
        }
    }

    /// Does a step of giving the checkpoint to disks that came back or are new, while commits go on. Says whether it
    /// got further.
    pub fn copy_checkpoint(&self) -> bool {
        self.epoch.is_writable() && self.metadata.journal.lacks_checkpoint() && {
            let checkpointing = self.checkpointing.lock();
            let has_copied = self.metadata.journal.copy_checkpoint();
            MutexGuard::unlock_fair(checkpointing);
            has_copied
        }
    }

    /// Copies until a commit to all the disks would leave none out.
    fn await_copies(&self) {
        while self.metadata.journal.lacks_much() && self.copy_checkpoint() {}
    }

    /// Does a step of checking every disk's copy of the metadata, and of mending it.
    pub fn scrub_metadata(&self, scrub: &mut MetadataScrub) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        scrub.step(&self.metadata.journal, self.epoch.is_writable())
    }

    /// Adds a step of the upgrade from format 1 to the next commit. Returns the bytes of the segments that it covers.
    pub fn upgrade_page(&self) -> Result<u64> {
        self.throttle()?;
        let _committing = self.committing.lock();
        self.epoch.check_writable()?;
        self.catalog.changes().upgrade_page(&mut self.metadata.tree.write())
    }

    /// Brings the metadata on every disk that works up to date. Returns false if that failed, but all users' changes
    /// are durable.
    pub(super) fn finish(&self) -> Result<bool> {
        // A disk that fails to catch up is one of those that the pool may lose.
        let catch_up = || self.metadata.journal.catch_up().iter().for_each(|push| _ = push.wait());
        if self.flush().is_err() {
            catch_up();
            return self.sync().map(|()| false);
        }
        if let Err(error) = self.checkpoint() {
            tracing::warn!("no checkpoint was written, so the journal stays: {error}");
        }
        self.await_copies();
        self.commit_to_all()?;
        self.epoch.raise_floor(self.position());
        catch_up();
        Ok(true)
    }

    /// Ends all writing, and closes the index.
    pub(super) fn close(&self) {
        self.epoch.end();
        let _checkpointing = self.checkpointing.lock();
        self.metadata.index.close(self.metadata.tree.read().index_is_current());
    }
}
