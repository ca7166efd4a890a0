//! The order of a commit and of a checkpoint.
//!
//! A commit captures the changes, makes the bytes that they refer to durable (in stripes, or in the journal record
//! itself when they are few), and only then writes the record. A checkpoint writes a run, starts a journal that
//! names it, and only then tells the index.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::seal::MOST_CLOSED;
use super::{Need, State, Store};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::Reach;

/// The most new bytes that a commit carries in the journal instead of sealing them.
const MOST_CARRIED: u64 = 512 << 10;
/// A commit is due at this many changed entries, and a checkpoint at this many. Writers wait at twice as many.
const COMMIT_ENTRIES: usize = 30_000;
const CHECKPOINT_ENTRIES: usize = 100_000;
/// A checkpoint rewrites runs that are up to this many times as large as what it adds: usually, and on a full pool.
const MERGE: u64 = 2;
const SQUEEZE: u64 = u64::MAX;
/// An idle pool keeps no more journal than this.
const IDLE_JOURNAL: u64 = 512 << 10;

/// How far the pool is towards needing a commit and a checkpoint, where 1 means that one is due.
struct Pressure {
    commit: u64,
    checkpoint: u64,
}

/// Why the last commit and the last checkpoint failed, if they did.
#[derive(Clone, Default)]
pub struct Trouble {
    pub commit: Option<Error>,
    pub checkpoint: Option<Error>,
    /// The version and the free bytes at which the metadata last could not be rewritten either.
    stuck_at: Option<(u64, u64)>,
}

impl Store {
    /// Makes every transaction that has ended durable. Callers that wait together share one commit.
    pub fn commit(&self) -> Result<()> {
        let version = self.state.read().version;
        let committer = self.committer.lock();
        if self.committed.load(Relaxed) >= version {
            return Ok(());
        }
        self.commit_or_rewrite(committer, false, Reach::Enough)
    }

    fn commit_or_rewrite(&self, committer: MutexGuard<()>, seal: bool, reach: Reach) -> Result<()> {
        let mut result = self.commit_locked(&committer, seal, reach);
        drop(committer);
        if result == Err(Error::NoSpace) {
            result = self.rewrite(&self.checkpointer.lock());
        }
        self.trouble.lock().commit = result.clone().err().filter(|error| *error != Error::ReadOnly);
        result
    }

    /// Commits and checkpoints in one, where the disks have no room for either.
    fn rewrite(&self, _: &MutexGuard<()>) -> Result<()> {
        let committer = self.committer.lock();
        self.disks
            .online()
            .iter()
            .for_each(|(_, link)| _ = link.submit(crate::disk::Lane::Journal, |link| link.measure()).wait());
        let version = self.capture(&committer, true)?;
        let free = self.disks.online().iter().map(|(_, link)| link.space().free).sum();
        if self.trouble.lock().stuck_at.replace((version, free)) == Some((version, free)) {
            return Err(Error::NoSpace);
        }
        let changes = {
            let tree = &self.state.read().tree;
            [&tree.frozen, &tree.recent, &tree.committing].into_iter().flat_map(|layer| (**layer).clone()).fold(
                crate::meta::Changes::new(),
                |mut changes, (key, value)| {
                    changes.insert(key, value);
                    changes
                },
            )
        };
        self.state.write().tree.freeze();
        let copies = if self.options.forced { 1 } else { self.disks.tolerance() + 1 };
        self.journal.rewrite(&changes, copies)?;
        {
            let tree = &mut self.state.write().tree;
            tree.committed();
            tree.freeze();
        }
        self.committed.store(version, Relaxed);
        drop(committer);
        *self.trouble.lock() = Trouble::default();
        self.index.apply(&changes)?;
        self.state.write().tree.checkpointed();
        self.measure();
        Ok(())
    }

    pub fn trouble(&self) -> Trouble {
        self.trouble.lock().clone()
    }

    /// Makes every change that a user has made durable.
    pub fn sync(&self) -> Result<()> {
        if self.state.read().precious > self.committed.load(Relaxed) { self.commit() } else { Ok(()) }
    }

    /// Refuses users' changes from now on.
    pub fn stop_changes(&self) {
        self.state.write().closing = true;
    }

    pub(super) fn commit_to(&self, reach: Reach) -> Result<()> {
        self.commit_after(|| (), reach)
    }

    /// Commits, with no other commit between `change` and this one.
    pub(super) fn commit_after(&self, change: impl FnOnce(), reach: Reach) -> Result<()> {
        let committer = self.committer.lock();
        change();
        self.commit_or_rewrite(committer, false, reach)
    }

    /// Commits, leaving no segment in memory that can be sealed.
    pub fn flush(&self) -> Result<()> {
        self.commit_or_rewrite(self.committer.lock(), true, Reach::Enough)
    }

    /// The number of the first change that waits for a commit.
    pub fn oldest_uncommitted(&self) -> Option<u64> {
        Some(self.committed.load(Relaxed) + 1).filter(|first| *first <= self.state.read().version)
    }

    /// Takes the changes into the commit in progress, and makes the bytes that they name durable or part of it.
    /// Returns their version.
    fn capture(&self, _: &MutexGuard<()>, seal: bool) -> Result<u64> {
        self.check_writable()?;
        let margin = self.margin();
        let (version, closed) = {
            let State { tree, segments, version, .. } = &mut *self.state.write();
            tree.capture();
            if let Some(open) = segments.open.as_ref().map(|open| open.id) {
                let most = MOST_CARRIED.min(self.journal_budget(segments.live_bytes) / 4);
                if seal || segments.unjournaled(open) as u64 > most {
                    segments.close()
                } else {
                    segments.save_tail(tree, open, margin)
                }
            }
            segments.save_counts(tree, *version);
            let needed = segments.closed.values().filter(|closed| seal || segments.unjournaled(closed.id) > 0);
            (*version, needed.cloned().collect::<Vec<_>>())
        };
        // The newest goes first, since the sealers are already at work on the others.
        for closed in closed.iter().rev() {
            if let Err(error) = self.seal(closed) {
                // The journal needs fewer disks than a stripe, and survives the loss of as many.
                tracing::debug!("a segment stays in the journal, since it cannot be sealed: {error}");
                let State { tree, segments, .. } = &mut *self.state.write();
                segments.save_tail(tree, closed.id, margin);
            }
        }
        let State { tree, segments, .. } = &mut *self.state.write();
        segments.save_stripes(tree);
        Ok(version)
    }

    fn commit_locked(&self, committer: &MutexGuard<()>, seal: bool, reach: Reach) -> Result<()> {
        let version = self.capture(committer, seal)?;
        let (frozen, recent, committing) = {
            let tree = &self.state.read().tree;
            (tree.frozen.clone(), tree.recent.clone(), tree.committing.clone())
        };
        self.journal.append(&[&frozen, &recent], &committing, reach)?;
        drop((frozen, recent, committing));
        self.state.write().tree.committed();
        self.committed.store(version, Relaxed);
        self.trouble.lock().commit = None;
        Ok(())
    }

    /// Moves all that the journal holds into the checkpoint and the index, and lets the journal go.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_locked(&self.checkpointer.lock(), MERGE)
    }

    /// Frees the space of deleted metadata. A delete is much smaller than what it deletes, so it could be long before
    /// an ordinary checkpoint merged the two.
    pub fn squeeze(&self) -> Result<()> {
        let before = self.position();
        self.checkpoint_locked(&self.checkpointer.lock(), SQUEEZE)?;
        // A disk removes its old files when it gets the new journal.
        if self.position() == before { Ok(()) } else { self.commit_to(Reach::All) }
    }

    fn checkpoint_locked(&self, checkpointer: &MutexGuard<()>, ratio: u64) -> Result<()> {
        let result = match self.write_checkpoint(checkpointer, ratio) {
            Err(Error::NoSpace) => self.rewrite(checkpointer),
            result => result,
        };
        self.trouble.lock().checkpoint = result.clone().err().filter(|error| *error != Error::ReadOnly);
        result
    }

    fn write_checkpoint(&self, _: &MutexGuard<()>, ratio: u64) -> Result<()> {
        let frozen = {
            let committer = self.committer.lock();
            self.commit_locked(&committer, true, Reach::Enough)?;
            let tree = &mut self.state.write().tree;
            tree.freeze();
            tree.frozen.clone()
        };
        // A run that merges little repeats keys of older ones, and would leave no room to merge them all later.
        let ratio = if self.is_cramped() { SQUEEZE } else { ratio };
        let Some(runs) = self.journal.write_run(&frozen, ratio)? else { return Ok(()) };
        {
            let _committer = self.committer.lock();
            let recent = self.state.read().tree.recent.clone();
            self.journal.restart(runs, &[&recent], Reach::Enough)?;
        }
        self.index.apply(&frozen)?;
        self.state.write().tree.checkpointed();
        self.recount();
        Ok(())
    }

    /// The journal is on every disk, so it is kept small beside the data as well as beside the disks.
    fn journal_budget(&self, live_bytes: u64) -> u64 {
        (live_bytes / 64 + self.journal.checkpoint_len() / 8).max(2 << 20).min(self.limits.read().journal)
    }

    fn pressure(&self, state: &State) -> Pressure {
        let budget = self.journal_budget(state.segments.live_bytes).max(2);
        let (entries, bytes) = state.tree.uncommitted();
        Pressure {
            commit: ((entries / COMMIT_ENTRIES) as u64).max(bytes as u64 / (budget / 2)),
            checkpoint: ((state.tree.recent.len() / CHECKPOINT_ENTRIES) as u64).max(self.journal.bytes() / budget),
        }
    }

    /// Whether so much has changed that a commit should not wait for its time.
    pub fn wants_commit(&self) -> bool {
        self.pressure(&self.state.read()).commit > 0
    }

    pub fn wants_checkpoint(&self, idle: bool) -> bool {
        self.pressure(&self.state.read()).checkpoint > 0 || (idle && self.journal.bytes() > IDLE_JOURNAL)
    }

    /// Makes a writer do the work that has fallen behind, which bounds memory and the journal.
    pub(super) fn relieve(&self, need: Need) -> Result<()> {
        let (pressure, oldest) = {
            let state = self.state.read();
            let (segments, limits) = (&state.segments, *self.limits.read());
            let due =
                || segments.closed.values().filter(|closed| !segments.must_wait(closed.id, limits.margin, limits.t));
            (self.pressure(&state), due().next().filter(|_| due().count() >= MOST_CLOSED).cloned())
        };
        let mut relieved = Ok(());
        if pressure.commit > 1 {
            relieved = self.commit();
        }
        if pressure.checkpoint > 1 {
            let checkpointer = self.checkpointer.lock();
            if self.pressure(&self.state.read()).checkpoint > 1 {
                relieved = relieved.and(self.checkpoint_locked(&checkpointer, MERGE));
            }
        }
        match need {
            Need::Room(_) | Need::Accepted(_) => {
                relieved.and_then(|()| match oldest.map(|closed| self.seal(&closed)) {
                    Some(Err(Error::Weaker)) | None => Ok(()),
                    Some(sealed) => sealed,
                })
            }
            // Deleting is the way out of a full pool, so it goes ahead for as long as memory allows.
            _ if relieved.is_ok() || self.state.read().tree.pending() < 8 * CHECKPOINT_ENTRIES => Ok(()),
            _ => relieved,
        }
    }

    /// Starts to bring the disks that commits did not wait for up to date. This goes on when too few disks are
    /// left to write: the records are acknowledged, and those disks may be all that is left to name the files.
    pub fn spread(&self) {
        if let Some(_committer) = self.committer.try_lock() {
            self.journal.spread();
        }
    }

    /// Gives the checkpoint to disks that came back or are new.
    pub fn equip(&self) {
        if self.is_writable() {
            let _checkpointer = self.checkpointer.lock();
            self.journal.equip();
        }
    }

    /// Checks every disk's copy of the metadata, and mends it. Returns the bytes checked and wrong on each.
    pub fn scrub_metadata(&self) -> Result<Vec<(DiskId, u64, u64)>> {
        let _checkpointer = self.checkpointer.lock();
        self.journal.scrub(self.is_writable())
    }

    /// Leaves every disk that works with all of the metadata and nothing that is dead, and stops writing.
    pub fn finish(&self) -> Result<()> {
        if self.flush().is_err() {
            self.journal.spread().iter().for_each(|push| _ = push.wait());
            return self.sync();
        }
        if let Err(error) = self.checkpoint() {
            tracing::warn!("no checkpoint was written, so the journal stays: {error}");
        }
        self.commit_to(Reach::All)?;
        self.raise_floor();
        self.journal.spread().iter().for_each(|push| _ = push.wait());
        self.bury();
        self.shrink_ballast();
        Ok(())
    }

    /// Ends all use of the store.
    pub fn close(&self) {
        self.begun.store(false, Relaxed);
        let _checkpointer = self.checkpointer.lock();
        let tree = &self.state.read().tree;
        self.index.close(tree.frozen.is_empty() && tree.committing.is_empty());
    }
}
