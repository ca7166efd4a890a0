//! Counting changes, so that each part can tell what is durable without asking the committer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use crate::wakeup::Notifier;

/// The state of the store after so many changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u64);

#[derive(Default)]
pub struct Versions {
    latest: AtomicU64,
    /// That of the last change that a user made, as opposed to the pool itself.
    by_user: AtomicU64,
    durable: AtomicU64,
    notifier: Arc<Notifier>,
}

impl Versions {
    /// `notifier` hears of each change and each commit.
    pub fn new(notifier: Arc<Notifier>) -> Versions {
        Versions { notifier, ..Versions::default() }
    }

    /// Counts a change. The caller still holds the lock of what it changed, so a commit that sees the count sees the
    /// change too.
    pub(super) fn advance(&self) -> Version {
        let version = Version(self.latest.fetch_add(1, SeqCst) + 1);
        self.notifier.notify();
        version
    }

    pub(super) fn advance_for_user(&self) {
        self.by_user.fetch_max(self.advance().0, SeqCst);
    }

    pub(super) fn latest(&self) -> Version {
        Version(self.latest.load(SeqCst))
    }

    pub(super) fn by_user(&self) -> Version {
        Version(self.by_user.load(SeqCst))
    }

    pub(super) fn is_durable(&self, version: Version) -> bool {
        version.0 <= self.durable.load(SeqCst)
    }

    pub(super) fn mark_durable(&self, version: Version) {
        let before = self.durable.swap(version.0, SeqCst);
        debug_assert!((before..=self.latest().0).contains(&version.0), "commits become durable in order");
        self.notifier.notify();
    }

    /// The first change that waits for a commit.
    pub fn oldest_uncommitted(&self) -> Option<Version> {
        Some(Version(self.durable.load(SeqCst) + 1)).filter(|first| *first <= self.latest())
    }
}

/// Counts what users do, so that background work can tell when it is in their way.
#[derive(Default)]
pub struct Activity {
    count: AtomicU64,
    refusals: AtomicU64,
}

impl Activity {
    pub fn note(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    /// Notes a change that was refused because the pool is full.
    pub fn note_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// A number that changes while the pool is in use.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }
}
