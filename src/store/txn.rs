//! Reading and changing the tree and the segments as one.
//!
//! A transaction runs under the tree's write lock and does no disk I/O of its own. It happens wholly or not at all,
//! and a commit never divides one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{RwLock, RwLockReadGuard};

use super::version::Versions;
use super::{Capacity, Catalog, Committer, Epoch, Located, Need, Owner, Reclaimer, SegmentId, Space, Span, Writer};
use crate::error::{Error, Result};
use crate::meta::Tree;

pub struct Transactions {
    tree: Arc<RwLock<Tree>>,
    versions: Arc<Versions>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    writer: Arc<Writer>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    /// Whether users' changes are refused, because the last commit is about to be made.
    closing: AtomicBool,
}

pub struct Txn<'a> {
    tree: &'a mut Tree,
    writer: &'a Writer,
    counts: Vec<(SegmentId, i64)>,
}

/// A consistent view for reading. Writers wait for it, so it is not held across reads of data.
pub struct View<'a> {
    tree: RwLockReadGuard<'a, Tree>,
    catalog: &'a Catalog,
    writer: &'a Writer,
}

impl Transactions {
    pub(super) fn new(
        tree: Arc<RwLock<Tree>>,
        versions: Arc<Versions>,
        epoch: Arc<Epoch>,
        catalog: Arc<Catalog>,
        space: Arc<Space>,
        (writer, reclaimer): (Arc<Writer>, Arc<Reclaimer>),
        committer: Arc<Committer>,
    ) -> Transactions {
        let closing = AtomicBool::new(false);
        Transactions { tree, versions, epoch, catalog, space, writer, reclaimer, committer, closing }
    }

    pub fn view(&self) -> View<'_> {
        View { tree: self.tree.read(), catalog: &self.catalog, writer: &self.writer }
    }

    pub fn run<T>(&self, need: Need, body: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.epoch.check_writable()?;
        self.throttle(need)?;
        let mut tree = self.tree.write();
        if need.is_users() && self.closing.load(Relaxed) {
            return Err(Error::ReadOnly);
        }
        if need.adds_data() && !self.has_room(&tree, need) {
            return Err(Error::NoSpace);
        }
        let mut txn = Txn { tree: &mut tree, writer: &self.writer, counts: Vec::new() };
        let (result, counts) = (body(&mut txn), txn.counts);
        // Whether the metadata has grown is only worked out where it matters, since that takes a search for each key.
        let result = result.and_then(|value| {
            let refused = !need.adds_data() && !self.has_room(&tree, need) && tree.has_grown()?;
            self.catalog.track(&tree, counts.iter().map(|(segment, _)| *segment))?;
            if refused { Err(Error::NoSpace) } else { Ok(value) }
        });
        if tree.end_transaction(result.is_ok()) {
            self.catalog.adjust(&counts);
            if need.is_users() { self.versions.advance_for_user() } else { _ = self.versions.advance() }
        }
        drop(tree);
        if need.adds_data() {
            self.writer.seal_filled();
        }
        result
    }

    fn throttle(&self, need: Need) -> Result<()> {
        if self.catalog.has_many_obsolete() {
            self.reclaimer.reclaim();
        }
        match self.committer.throttle() {
            throttled if need.adds_data() => throttled.and_then(|()| self.writer.throttle()),
            // Deleting is the way out of a full pool, so it goes ahead for as long as memory allows.
            Err(error) if self.committer.is_swamped() => Err(error),
            _ => Ok(()),
        }
    }

    fn has_room(&self, tree: &Tree, need: Need) -> bool {
        self.space.limits().admits(self.writer.pending(tree), need)
    }

    /// Whether there is room for `need` now.
    pub fn admits(&self, need: Need) -> bool {
        self.has_room(&self.tree.read(), need)
    }

    pub fn capacity(&self) -> Capacity {
        let tree = self.tree.read();
        self.space.capacity(self.writer.pending(&tree))
    }

    /// Refuses users' changes from now on.
    pub fn stop_changes(&self) {
        let _tree = self.tree.write();
        self.closing.store(true, Relaxed);
    }
}

impl Txn<'_> {
    pub fn tree(&mut self) -> &mut Tree {
        self.tree
    }

    /// Adds as much of `bytes` as the open segment takes, which is at least one, as `offset` onwards of `inode`.
    pub fn append(&mut self, inode: u64, offset: u64, bytes: &[u8]) -> Span {
        let span = self.writer.append(inode, offset, bytes);
        self.retain(span);
        span
    }

    /// Notes that something now refers to `span`.
    pub fn retain(&mut self, span: Span) {
        self.counts.push((span.segment, span.len.into()));
    }

    /// Notes that nothing refers to `span` any more.
    pub fn release(&mut self, span: Span) {
        self.counts.push((span.segment, -i64::from(span.len)));
    }
}

impl View<'_> {
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Every range of a file that was written to the stripe of `segment`.
    pub fn owners(&self, segment: SegmentId) -> Result<Vec<Owner>> {
        self.catalog.owners(&self.tree, segment)
    }

    /// Where `span` is, if that is in a stripe.
    pub fn locate_sealed(&self, span: Span) -> Result<Option<Located>> {
        Ok(self.catalog.stripe_in(&self.tree, span.segment)?.and_then(|stripe| Located::in_stripe(stripe, span)))
    }

    pub fn locate(&self, span: Span) -> Result<Located> {
        if let Some(found) = self.locate_sealed(span)?.or_else(|| self.writer.read(span).map(Located::Memory)) {
            return Ok(found);
        }
        // The segment may have been sealed between those two looks.
        self.locate_sealed(span)?.ok_or(Error::Damaged("an extent"))
    }
}
