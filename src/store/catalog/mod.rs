//! The catalog: which stripes exist, where their shards are, and how much of each is live.
//!
//! Every shard file of the pool is accounted for here at every moment: as an output that is being written, as part of
//! a stripe, or as obsolete. So whatever else a disk holds is garbage, and a stripe that cannot be read is an error,
//! never an absence. The stripes lie in the tree, and no call here reads more than a page of them.
//!
//! This file finds stripes. Each other kind of user has a view of its own: `changes` for the write path, `shards` for
//! repair and removal, `victims` for compaction, and `sums` for space and status.
//!
//! The methods that are given the tree are for callers who hold its lock. The others may take it.

mod changes;
pub(super) mod groups;
mod ledger;
pub(super) mod obsolete;
pub(super) mod outputs;
pub(super) mod records;
pub(super) mod redundancy;
mod shards;
pub(super) mod sharing;
mod sums;
mod tables;
mod victims;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::stripe::segment::Count;
use super::stripe::weight::{Held, Weight};
use super::version::{Version, Versions};
use super::{LayoutId, Owner, Pinned, SegmentId, Span};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::{Table, Tree};
use groups::{Group, Members, Share};
use ledger::Ledger;
use obsolete::ObsoleteShards;
use outputs::Outputs;
use records::{Opening, Records};
use sharing::Sharing;

/// A place in a visit to some of the stripes, the oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Walk {
    members: Members,
    next: Option<SegmentId>,
    last: SegmentId,
}

impl Walk {
    pub fn of(members: Members) -> Walk {
        Walk { members, next: Some(SegmentId(0)), last: SegmentId(u64::MAX) }
    }

    pub fn after(self, segment: SegmentId) -> Walk {
        Walk { next: segment.successor(), ..self }
    }

    pub fn until(self, last: SegmentId) -> Walk {
        Walk { last, ..self }
    }

    pub fn is_over(&self) -> bool {
        self.next.is_none()
    }
}

pub struct Catalog {
    tree: Arc<RwLock<Tree>>,
    records: Records,
    versions: Arc<Versions>,
    /// The most stripes that are read at a time.
    page: usize,
    ledger: RwLock<Ledger>,
    /// This is locked after the ledger, by whoever moves shards between the two.
    obsolete: Mutex<ObsoleteShards>,
    pub(super) outputs: Arc<Outputs>,
    news: Mutex<News>,
}

/// What has lately become of shards.
#[derive(Default)]
struct News {
    /// When one last moved to another disk, and when one was last found to be gone.
    last_move: Version,
    last_loss: Version,
    /// The disks on which one has been found to be gone since they were surveyed.
    losers: BTreeSet<DiskId>,
}

impl Catalog {
    /// It keeps a few times `page` stripes in memory.
    pub(super) fn load(
        tree: Arc<RwLock<Tree>>,
        records: Records,
        versions: Arc<Versions>,
        page: usize,
    ) -> Result<Catalog> {
        let saved = records.open(&tree.read())?;
        let is_recorded = saved.is_some();
        let Opening { groups, totals, dead } = saved.map_or_else(|| records.count(&tree.read(), page), Ok)?;
        let ledger = RwLock::new(Ledger::new(groups, totals, is_recorded, 4 * page));
        let (obsolete, outputs, news) = Default::default();
        let catalog = Catalog { tree, records, versions, page, ledger, obsolete, outputs, news };
        catalog.track(&catalog.tree.read(), dead)?;
        catalog.load_held(&catalog.tree.read())?;
        Ok(catalog)
    }

    fn load_held(&self, tree: &Tree) -> Result<()> {
        let work_out = || {
            let mut all = Weight::default();
            Sharing::visit_held(tree, |place| self.weigh(tree, place).map(|weight| all += weight))?;
            Ok(all)
        };
        let saved = self.ledger.read().totals().saved;
        let held = Held::load(tree, Sharing::held(tree)?, saved, work_out);
        self.ledger.write().set_held(held);
        Ok(())
    }

    pub fn stripe(&self, segment: SegmentId) -> Result<Option<Pinned>> {
        self.stripe_in(&self.tree.read(), segment)
    }

    /// No stripe is dropped while the tree is locked, so one that is found can be pinned.
    pub(super) fn stripe_in(&self, tree: &Tree, segment: SegmentId) -> Result<Option<Pinned>> {
        {
            let ledger = self.ledger.read();
            // A segment that has a count here has its stripe here too, if it is sealed.
            if ledger.stripe(segment).is_some() || ledger.live(segment).is_some() {
                return Ok(ledger.stripe(segment).map(Pinned::new));
            }
        }
        Ok(self.records.get(tree, segment)?.map(|stripe| Pinned::new(&self.ledger.write().cache(stripe))))
    }

    /// The next stripes of `walk`, up to `most` and a page. There may be none before it is over.
    pub fn next(&self, walk: &mut Walk, most: usize) -> Result<Vec<Pinned>> {
        let Some(first) = walk.next else { return Ok(Vec::new()) };
        let (tree, most) = (self.tree.read(), most.min(self.page));
        let (mut stripes, last) = match walk.members {
            Members::One(segment) => (Vec::from_iter(self.stripe_in(&tree, segment)?), None),
            Members::Of(group) if !self.is_upgrading() => {
                let segments = tables::members(&tree, group, first, most)?;
                let stripes = segments.iter().filter_map(|segment| self.stripe_in(&tree, *segment).transpose());
                (stripes.collect::<Result<_>>()?, segments.get(most - 1).copied())
            }
            members => {
                let mut stripes = self.all_from(&tree, first, most)?;
                let last = stripes.get(most - 1).map(|stripe| stripe.segment);
                if let Members::Of(group) = members {
                    stripes.retain(|stripe| self.ledger.read().groups().id_of(stripe) == Some(group));
                }
                (stripes, last)
            }
        };
        walk.next = last.filter(|last| *last < walk.last).and_then(SegmentId::successor);
        stripes.retain(|stripe| stripe.segment <= walk.last);
        Ok(stripes)
    }

    fn all_from(&self, tree: &Tree, first: SegmentId, most: usize) -> Result<Vec<Pinned>> {
        let (saved, mut ledger) = (self.records.page(tree, first, most)?, self.ledger.write());
        let mut stripes: Vec<_> = saved.into_iter().map(|stripe| Pinned::new(&ledger.cache(stripe))).collect();
        stripes.extend(ledger.new_stripes(first).take(most).map(Pinned::new));
        stripes.sort_by_key(|stripe| stripe.segment);
        stripes.truncate(most);
        Ok(stripes)
    }

    /// Calls `visit` with each of `members` until it returns false, and says whether it never did.
    pub fn all(&self, members: Members, mut visit: impl FnMut(&Pinned) -> Result<bool>) -> Result<bool> {
        let mut walk = Walk::of(members);
        while !walk.is_over() {
            for stripe in self.next(&mut walk, usize::MAX)? {
                if !visit(&stripe)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Every stripe, counted once, in groups that are alike in all that makes them safe.
    pub fn census(&self) -> Vec<(Members, Group)> {
        self.ledger.read().census()
    }

    /// How many disks a whole stripe of `layout` may lose.
    pub fn t_of(&self, layout: LayoutId) -> usize {
        self.records.t_of(layout)
    }

    /// The layout of new stripes that has the same code as `layout`, or else `layout`. Gathered stripes may have their data in
    /// other cells than the rest, and count as stripes of that layout all the same.
    pub fn counterpart(&self, layout: LayoutId) -> LayoutId {
        self.records.counterpart(layout)
    }

    /// The most stripes that are read at a time.
    pub fn page(&self) -> usize {
        self.page
    }

    /// Whether nothing refers to `segment` any more.
    pub fn is_dead(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.live_in(&self.tree.read(), segment)?.bytes == 0)
    }

    pub(super) fn live_in(&self, tree: &Tree, segment: SegmentId) -> Result<Count> {
        let tracked = self.ledger.read().live(segment);
        tracked.map_or_else(|| tables::live(tree, segment), Ok)
    }

    pub(super) fn weigh(&self, tree: &Tree, place: Span) -> Result<Weight> {
        let stored = self.stripe_in(tree, place.segment)?.map_or(place.len, |stripe| stripe.weight(place.range()));
        Ok(Weight { written: place.len.into(), stored: stored.into() })
    }

    pub fn share(&self, disk: DiskId) -> Share {
        self.ledger.read().groups().share(disk)
    }

    /// Every range of a file that was written to the stripe of `segment`.
    pub(super) fn owners(&self, tree: &Tree, segment: SegmentId) -> Result<Vec<Owner>> {
        if let Some(summary) = self.ledger.read().summary(segment) {
            return Ok(summary.owners().to_vec());
        }
        Ok(tree.numbered::<Vec<Owner>>(&Table::Owners.at(segment.0))?.into_iter().flat_map(|(_, list)| list).collect())
    }

    /// Reads what it takes to change the counts of `segments`, and holds it until the next commit.
    pub(super) fn track(&self, tree: &Tree, segments: impl IntoIterator<Item = SegmentId>) -> Result<()> {
        for segment in segments.into_iter().filter(|segment| self.ledger.read().live(*segment).is_none()) {
            let (_held, live) = (self.stripe_in(tree, segment)?, tables::live(tree, segment)?);
            self.ledger.write().track(segment, live);
        }
        Ok(())
    }

    /// Whether some stripes of format 1 are not listed yet, by group and by fullness.
    pub fn is_upgrading(&self) -> bool {
        self.ledger.read().totals().unlisted.is_some()
    }
}
