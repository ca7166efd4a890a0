//! The threads that commit and checkpoint a mounted pool. They are apart from upkeep and from each other, so that
//! neither a long job nor a long checkpoint can make a change wait for its commit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clock::Clock;
use crate::disk::Position;
use crate::error::Result;
use crate::store::{Committer, Epoch, Store, Version, Versions};
use crate::timeouts::{
    CATCH_UP_PERIOD, DEBOUNCE, DEFAULT_COMMIT_PERIOD, DEFAULT_REBUILD_DELAY, DEFAULT_SCRUB_PERIOD, IDLE,
    MAX_BILLED_RETRY,
};
use crate::upkeep::Keep;
use crate::wakeup::{Backoff, Due, Threads, Unchanged};

/// When a pool does things by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The longest that a change waits for a commit.
    pub commit: Duration,
    /// The time between scrubs.
    pub scrub: Option<Duration>,
    /// Whether those read the shards in buckets too, which may be billed.
    pub scrubs_buckets: bool,
    /// How long a disk is away before its shards are rebuilt on others. Without it, nothing is rebuilt unasked.
    pub rebuild_after: Option<Duration>,
    /// The snapshots to take and keep.
    pub keep: Keep,
}

impl Default for Schedule {
    fn default() -> Self {
        Schedule {
            commit: DEFAULT_COMMIT_PERIOD,
            scrub: Some(DEFAULT_SCRUB_PERIOD),
            scrubs_buckets: false,
            rebuild_after: Some(DEFAULT_REBUILD_DELAY),
            keep: Keep::default(),
        }
    }
}

/// Commits changes when they have waited or gathered enough, and brings the other disks up to date afterwards.
struct CommitTimer {
    clock: Clock,
    versions: Arc<Versions>,
    epoch: Arc<Epoch>,
    committer: Arc<Committer>,
    interval: Box<dyn Fn() -> Duration + Send>,
    oldest: Unchanged<Option<Version>>,
    position: Unchanged<Position>,
    /// The commit that the other disks were last sent once commits had paused, and when they were last sent any.
    caught_up: (Option<Position>, Instant),
}

impl CommitTimer {
    fn commit_if_due(&mut self) -> Result<Due> {
        let oldest = self.versions.oldest_uncommitted();
        // A change may have waited for this thread to wake.
        let deadline = self.oldest.since(oldest) + (self.interval)().saturating_sub(2 * DEBOUNCE);
        if oldest.is_none() || !self.epoch.is_writable() {
            return Ok(Due::Never);
        }
        if self.clock.now() < deadline && !self.committer.wants_commit() {
            return Ok(Due::At(deadline));
        }
        self.committer.commit()?;
        self.committer.catch_up();
        Ok(Due::after(self.clock, DEBOUNCE))
    }

    fn catch_up_if_due(&mut self) -> Due {
        let position = self.committer.position();
        let has_paused = self.clock.since(self.position.since(position)) > DEBOUNCE / 2;
        if self.caught_up.0 == Some(position) {
            return Due::Never;
        }
        if has_paused || self.clock.since(self.caught_up.1) >= CATCH_UP_PERIOD {
            self.committer.catch_up();
            self.caught_up = (has_paused.then_some(position), self.clock.now());
        }
        Due::after(self.clock, DEBOUNCE)
    }
}

/// `interval` gives the longest that a change may wait, which is a setting.
pub(super) fn start_commits(
    store: &Store,
    interval: impl Fn() -> Duration + Send + 'static,
    threads: &Threads,
) -> Result<()> {
    let mut timer = CommitTimer {
        clock: store.disks.clock,
        versions: store.versions.clone(),
        epoch: store.epoch.clone(),
        committer: store.committer.clone(),
        interval: Box::new(interval),
        oldest: Unchanged::new(store.disks.clock, None),
        position: Unchanged::new(store.disks.clock, store.committer.position()),
        caught_up: (None, store.disks.clock.now()),
    };
    threads.spawn("commit", store.notifier.subscribe(), move || Ok(timer.commit_if_due()?.min(timer.catch_up_if_due())))
}

pub(super) fn start_checkpoints(store: &Store, threads: &Threads) -> Result<()> {
    let clock = store.disks.clock;
    let (activity, versions) = (store.activity.clone(), store.versions.clone());
    let (epoch, committer, mut last_activity) =
        (store.epoch.clone(), store.committer.clone(), Unchanged::new(clock, 0));
    let (disks, mut backoff) = (store.disks.clone(), Backoff::default());
    threads.spawn("checkpoint", store.notifier.subscribe(), move || {
        let idle_from = last_activity.since(activity.count()) + IDLE;
        let is_committed = versions.oldest_uncommitted().is_none();
        if !epoch.is_writable() {
            Ok(Due::Never)
        } else if let Some(end) = backoff.paused_until(clock).filter(|_| disks.is_billed()) {
            Ok(Due::At(end))
        } else if committer.wants_checkpoint(is_committed && clock.now() >= idle_from) {
            // Each try may fetch and store all of the metadata.
            committer.checkpoint().inspect_err(|_| _ = backoff.fail(clock, DEBOUNCE, MAX_BILLED_RETRY))?;
            backoff = Backoff::default();
            Ok(Due::after(clock, DEBOUNCE))
        } else if committer.copy_checkpoint() {
            committer.catch_up();
            Ok(Due::Now)
        } else {
            Ok(if is_committed && committer.wants_checkpoint(true) { Due::At(idle_from) } else { Due::Never })
        }
    })
}
