//! Reading and changing the tree and the segments as one.
//!
//! A transaction runs under the tree's write lock and does no disk I/O of its own. It happens wholly or not at all,
//! and a commit never divides one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{RwLock, RwLockReadGuard};

use super::admission::{Admission, Caller, Demand, Reservation};
use super::catalog::sharing::{Recount, Shared, Sharing, sum_up};
use super::stripe::weight::{Turned, Weight};
use super::version::Versions;
use super::{
    Capacity, Catalog, Codec, Committer, Epoch, Located, Need, Owner, Reclaimer, SegmentId, Space, Span, Writer,
};
use crate::error::{Error, Result};
use crate::meta::{Tree, count, preserve};

pub struct Transactions {
    tree: Arc<RwLock<Tree>>,
    versions: Arc<Versions>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    admission: Admission,
    writer: Arc<Writer>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    sharing: Sharing,
    /// Whether users' changes are refused, because the last commit is about to be made.
    closing: AtomicBool,
}

pub struct Txn<'a> {
    tree: &'a mut Tree,
    writer: &'a Writer,
    catalog: &'a Catalog,
    sharing: &'a Sharing,
    counts: Vec<Turned>,
    /// These are let go last, once it is known which of them a snapshot keeps.
    released: Vec<Recount>,
    /// Whether the bytes of the common segment have been sorted into another.
    has_sorted: bool,
    /// By how many the listed shared ranges have become more.
    new_ranges: isize,
    /// The bytes of metadata that later transactions of the same change will add.
    expected: u64,
}

/// A consistent view for reading. Writers wait for it, so it is not held across reads of data.
pub struct View<'a> {
    tree: RwLockReadGuard<'a, Tree>,
    catalog: &'a Catalog,
    writer: &'a Writer,
    sharing: &'a Sharing,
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
    ) -> Result<Transactions> {
        let (sharing, closing) = (Sharing::load(&tree.read())?, AtomicBool::new(false));
        let admission = Admission::new(space, writer.clone());
        Ok(Transactions { tree, versions, epoch, catalog, admission, writer, reclaimer, committer, sharing, closing })
    }

    pub fn view(&self) -> View<'_> {
        View { tree: self.tree.read(), catalog: &self.catalog, writer: &self.writer, sharing: &self.sharing }
    }

    /// Makes a change of the pool's own, or of its owner's. It is refused at once if there is no room for it.
    pub fn run<T>(&self, need: Need, body: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.attempt(Caller::Owner, need, body)?.map_err(|_| Error::NoSpace)
    }

    /// Makes a change, or if there is no room for it, says what it would take.
    pub fn attempt<T>(
        &self,
        caller: Caller,
        need: Need,
        body: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<std::result::Result<T, Demand>> {
        let demand = Demand::new(need, caller);
        self.epoch.check_writable()?;
        match self.throttle(need) {
            Err(Error::NoSpace) if need.is_users() => return Ok(Err(demand)),
            throttled => throttled?,
        }
        let mut tree = self.tree.write();
        if need.is_users() && self.closing.load(Relaxed) {
            return Err(Error::ReadOnly);
        }
        if need.adds_data() && !self.admission.is_ample(&tree, demand) {
            return Ok(Err(demand));
        }
        let (before, mut txn) = (tree.growth(), self.begin(&mut tree));
        let result = body(&mut txn).and_then(|value| Ok((value, txn.settle(need)?)));
        let Txn { counts, has_sorted, expected, .. } = txn;
        let result = result.and_then(|(value, need)| {
            self.catalog.track(&tree, counts.iter().map(|turned| turned.place.segment))?;
            let demand = Demand { need, caller, growth: expected };
            let is_admitted = need.adds_data() || self.admit_growth(&tree, demand)?;
            let growth = expected + tree.growth().saturating_sub(before) as u64;
            Ok(if is_admitted { Ok(value) } else { Err(Demand { growth, ..demand }) })
        });
        if tree.end_transaction(matches!(result, Ok(Ok(_)))) {
            self.catalog.changes().adjust(&counts);
            if need.is_users() { self.versions.advance_for_user() } else { _ = self.versions.advance() }
        }
        if has_sorted {
            self.writer.end_common(&tree);
        }
        drop(tree);
        if need.adds_data() {
            self.writer.seal_due();
        }
        result
    }

    fn begin<'a>(&'a self, tree: &'a mut Tree) -> Txn<'a> {
        let (writer, catalog, sharing) = (&*self.writer, &*self.catalog, &self.sharing);
        let (counts, released, new_ranges) = Default::default();
        Txn { tree, writer, catalog, sharing, counts, released, new_ranges, has_sorted: false, expected: 0 }
    }

    /// Says whether the open transaction may stay, with what it has added to the metadata.
    fn admit_growth(&self, tree: &Tree, demand: Demand) -> Result<bool> {
        if self.admission.is_ample(tree, demand) {
            return Ok(true);
        }
        // This takes a search for each key, so it is only worked out where it matters.
        let growth = demand.growth.saturating_add_signed(tree.net_growth()?);
        let is_admitted = growth == 0 || self.admission.admits(tree, demand, growth);
        if is_admitted && demand.caller == Caller::Other {
            self.admission.overdraw(growth);
        }
        Ok(is_admitted)
    }

    /// The bytes by which `body` would make the metadata larger, or if negative, smaller. It must add no data.
    pub fn rehearse(&self, body: impl FnOnce(&mut Txn) -> Result<()>) -> Result<i64> {
        let mut tree = self.tree.write();
        let mut txn = self.begin(&mut tree);
        let growth = body(&mut txn).and_then(|()| txn.settle(Need::Nothing)).and_then(|_| tree.net_growth());
        tree.end_transaction(false);
        growth
    }

    /// Keeps room for `bytes` of metadata, which have been admitted, from everybody else.
    pub fn reserve(&self, bytes: u64) -> Reservation {
        self.admission.reserve(bytes)
    }

    /// Makes every change of a user's durable, for one who syncs the inode `file`.
    pub fn sync_file(&self, file: u64) -> Result<()> {
        self.writer.waiters.during(file, || self.committer.sync())
    }

    fn throttle(&self, need: Need) -> Result<()> {
        if self.catalog.shards().has_many_obsolete() {
            self.reclaimer.reclaim();
        }
        match self.committer.throttle() {
            throttled if need.adds_data() => throttled.and_then(|()| self.writer.throttle(need.data())),
            // Deleting is the way out of a full pool, so it goes ahead for as long as memory allows.
            Err(error) if self.committer.is_swamped() => Err(error),
            _ => Ok(()),
        }
    }

    /// Whether the pool itself has room for `need` now.
    pub fn admits(&self, need: Need) -> bool {
        self.fits(Demand::new(need, Caller::Owner))
    }

    /// Whether there is room for `demand` now.
    pub fn fits(&self, demand: Demand) -> bool {
        self.admission.admits(&self.tree.read(), demand, demand.growth)
    }

    pub fn capacity(&self) -> Capacity {
        self.capacity_for(Caller::Owner)
    }

    pub fn capacity_for(&self, caller: Caller) -> Capacity {
        self.admission.capacity(&self.tree.read(), caller)
    }

    /// Whether writes are refused for want of room, or soon will be, whatever compaction frees.
    pub fn is_full(&self) -> bool {
        self.admission.is_full(&self.tree.read())
    }

    /// Whether new bytes are compressed.
    pub fn compresses(&self) -> bool {
        self.writer.codec().is_some()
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

    /// Adds as much of `bytes` as an open segment takes, which is at least one, for this inode and offset.
    pub fn append(&mut self, owner: (u64, u64), bytes: &[u8], codec: Option<Codec>) -> Span {
        let span = self.writer.append(owner, bytes, codec);
        self.retain(span);
        span
    }

    /// How the pool compresses new bytes.
    pub fn codec(&self) -> Option<Codec> {
        self.writer.codec()
    }

    /// Asks for room for `bytes` of metadata that later transactions will add.
    pub fn expect_growth(&mut self, bytes: u64) {
        self.expected = bytes;
    }

    /// Whether the common segment is due to be sorted.
    pub fn is_scattered(&self) -> bool {
        self.writer.scattered(self.tree, |_, _| ()).is_some()
    }

    /// That segment and its owners, if so. It takes no more bytes after this transaction.
    pub fn take_scattered(&mut self) -> Option<(SegmentId, Vec<Owner>)> {
        let scattered = self.writer.scattered(self.tree, |segment, owners| (segment, owners.to_vec()));
        self.has_sorted = scattered.is_some();
        scattered
    }

    /// Copies `span` of that segment after the others that were sorted, as far as it fits, for this inode and offset.
    pub fn copy_sorted(&mut self, owner: (u64, u64), span: Span) -> Option<Span> {
        self.writer.copy_sorted(owner, span)
    }

    /// Notes that an extent now refers to `span`, which has just been written for it.
    pub fn retain(&mut self, span: Span) {
        self.counts.push(Turned::live(span, true));
    }

    fn update(&mut self, span: Span, change: impl Fn(&mut Shared)) -> Result<()> {
        self.new_ranges += self.sharing.update(self.tree, span, &mut self.counts, change)?;
        Ok(())
    }

    /// Notes that one more extent of a file refers to `span`.
    pub fn share(&mut self, span: Span) -> Result<()> {
        self.update(span, |share| (share.files, share.is_listed) = (share.files.saturating_add(1), true))
    }

    /// Notes that an extent of a file no longer refers to `span`.
    pub fn release(&mut self, span: Span) {
        self.released.push(Recount { span, files: -1, snapshots: 0 });
    }

    /// The extents that have been released, and the bytes that they refer to, each counted once.
    pub fn released(&self) -> (usize, u64) {
        (self.released.len(), sum_up(&self.released).iter().map(|one| u64::from(one.span.len)).sum())
    }

    /// How many extents have been released.
    pub fn released_count(&self) -> usize {
        self.released.len()
    }

    /// Notes that an old value that referred to `span` has gone.
    pub fn release_old(&mut self, span: Span) {
        self.released.push(Recount { span, files: 0, snapshots: -1 });
    }

    /// Lists `span`, which has an extent, so that its bytes can move while that stays as it is.
    pub fn enlist(&mut self, span: Span) -> Result<()> {
        self.update(span, |share| share.is_listed = true)
    }

    /// Notes that those bytes of `span` that are listed now lie in `place`.
    pub fn forward(&mut self, span: Span, place: Span) -> Result<()> {
        self.update(span, |share| {
            if share.is_listed {
                share.place = place.part(share.span.offset - span.offset, share.span.len);
            }
        })
    }

    pub fn shares(&self, span: Span) -> Result<Vec<Shared>> {
        self.sharing.shares(self.tree, span)
    }

    /// The most entries that a step of a job takes on.
    pub fn page(&self) -> usize {
        self.catalog.page()
    }

    /// Whether changing an extent may take work in proportion to its length.
    pub fn has_shares(&self) -> bool {
        self.sharing.is_used()
    }

    /// The bytes that files refer to, as the transaction began.
    pub fn bytes_of_files(&self) -> Weight {
        self.catalog.sums().of_files()
    }

    /// Counts the folders' bytes, saves old values for the snapshots, and lets go of what was released. Returns what the
    /// change needs after all.
    fn settle(&mut self, need: Need) -> Result<Need> {
        count(self.tree)?;
        let saved = preserve(self.tree)?;
        for (key, value) in &saved {
            let span = Span::of_entry(key, value.as_deref())?;
            self.released.extend(span.map(|span| Recount { span, files: 0, snapshots: 1 }));
        }
        for Recount { span, files, snapshots } in sum_up(&self.released) {
            self.update(span, |share| {
                share.files = share.files.saturating_add_signed(files);
                share.snapshots = share.snapshots.saturating_add_signed(snapshots);
                share.is_listed |= snapshots > 0;
            })?;
        }
        Ok(if saved.is_empty() && self.new_ranges <= 0 { need } else { need.beside_sharing() })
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

    /// All of `span`, cut where its bytes cease to lie together or to have as many extents.
    pub fn shares(&self, span: Span) -> Result<Vec<Shared>> {
        self.sharing.shares(&self.tree, span)
    }

    /// Whether `span` lies over at least `count` shared ranges.
    pub fn has_ranges(&self, span: Span, count: usize) -> Result<bool> {
        self.sharing.has_ranges(&self.tree, span, count)
    }

    /// Whether some bytes may be shared, or lie elsewhere than their extents say.
    pub fn has_shares(&self) -> bool {
        self.sharing.is_used()
    }

    pub fn bytes_of_files(&self) -> Weight {
        self.catalog.sums().of_files()
    }

    /// The bytes that only snapshots refer to.
    pub fn held(&self) -> Weight {
        self.catalog.sums().held()
    }

    /// What the bytes at `place` take.
    pub fn weigh(&self, place: Span) -> Result<Weight> {
        self.catalog.weigh(&self.tree, place)
    }

    /// Where the place `span` is, if that is in a stripe.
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
