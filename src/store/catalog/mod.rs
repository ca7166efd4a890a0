//! The catalog: which stripes exist, where their shards are, and how much of each is live.
//!
//! Every shard file of the pool is accounted for here at every moment: as an output that is being written, as part of
//! a stripe, or as obsolete. So whatever else a disk holds is garbage, and a stripe that cannot be read is an error,
//! never an absence. The stripes lie in the tree, and no call here reads more than a page of them.
//!
//! The methods that are given the tree are for callers who hold its lock. The others may take it.

pub(super) mod groups;
mod ledger;
pub(super) mod obsolete;
pub(super) mod outputs;
pub(super) mod records;
pub(super) mod redundancy;
pub(super) mod sharing;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::stripe::Stripe;
use super::stripe::segment::{Count, Summary};
use super::stripe::weight::{Held, Turned, Weight};
use super::version::{Version, Versions};
use super::{LayoutId, Owner, Pinned, Place, SegmentId, Span, Usage};
use crate::disk::{DiskId, Serial};
use crate::error::Result;
use crate::meta::{Table, Tree};
use groups::{Group, Members, Share};
use ledger::Ledger;
use obsolete::{Obsolete, ObsoleteShards, ShardVerdict};
use outputs::Outputs;
use records::{DAMAGED, Opening, Records};
use sharing::Sharing;
use tables::{DEAD, Rank};

/// The most stripes that compaction chooses among.
const MAX_VICTIMS: usize = 1024;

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
    pub(super) outputs: Outputs,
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

    pub(super) fn group_count(&self) -> usize {
        self.ledger.read().groups().all().len()
    }

    /// Some of the stripes with live bytes that `choose` accepts, the emptiest first. If it accepts a stripe, it must
    /// accept those that are as full and shorter.
    pub fn emptiest(&self, choose: impl Fn(&Usage) -> bool) -> Result<Vec<Usage>> {
        let usage = |(stripe, live): (&Arc<Stripe>, Count)| (stripe.segment, Usage::of(stripe, live));
        let recounted: BTreeMap<_, _> = self.ledger.read().recounted().map(usage).collect();
        let (mut found, mut next) = (Vec::new(), Some(Rank::first(DEAD + 1)));
        while let Some(from) = next.take().filter(|_| found.len() < MAX_VICTIMS) {
            let tree = self.tree.read();
            let Some(rank) = from.find(&tree)? else { break };
            next = rank.successor();
            if !recounted.contains_key(&rank.segment)
                && !self.is_costly(rank.segment)
                && let Some(stripe) = self.stripe_in(&tree, rank.segment)?
            {
                match Usage::of(&stripe, self.live_in(&tree, rank.segment)?) {
                    usage if choose(&usage) => found.push(usage),
                    _ => next = rank.fullness.checked_add(1).map(Rank::first),
                }
            }
        }
        found.extend(recounted.into_values().filter(&choose));
        found.retain(|usage| usage.live > 0 && !self.is_costly(usage.segment));
        found.sort_by_key(|usage| ((u64::from(usage.packed_live) << 16) / u64::from(usage.packed_len), usage.live));
        Ok(found)
    }

    pub fn usage_of(&self, stripe: &Stripe) -> Result<Usage> {
        Ok(Usage::of(stripe, self.live_in(&self.tree.read(), stripe.segment)?))
    }

    /// Notes that compacting a stripe would add more metadata than it frees. Its dead bytes no longer count as free.
    pub fn note_costly(&self, usage: &Usage) {
        self.ledger.write().note_costly(usage);
    }

    pub fn is_costly(&self, segment: SegmentId) -> bool {
        self.ledger.read().is_costly(segment)
    }

    /// Lets compaction weigh those stripes again, as it must once a snapshot has gone.
    pub fn reconsider_costly(&self) {
        self.ledger.write().reconsider_all();
    }

    /// Corrects what the live bytes of `stripe` take. The caller has weighed them under this lock of the tree.
    pub fn correct_weight(&self, tree: &Tree, stripe: &Stripe, live: Weight) -> Result<()> {
        let count = self.live_in(tree, stripe.segment)?;
        if live.written > 0 && u64::from(count.bytes) == live.written && u64::from(count.packed) != live.stored {
            self.track(tree, [stripe.segment])?;
            self.ledger.write().set_packed(stripe, live.stored as u32);
            self.versions.advance();
        }
        Ok(())
    }

    /// The most stripes that are read at a time.
    pub fn page(&self) -> usize {
        self.page
    }

    pub fn stripe_count(&self) -> u64 {
        self.ledger.read().groups().stripes()
    }

    /// The bytes of the segments of all stripes, dead or alive.
    pub fn sealed_bytes(&self) -> u64 {
        self.ledger.read().groups().bytes()
    }

    /// No stripe is of a later segment.
    pub fn newest(&self) -> SegmentId {
        self.ledger.read().totals().newest
    }

    /// The layouts that have stripes, each with the bytes of their segments.
    pub fn layouts(&self) -> BTreeMap<LayoutId, u64> {
        let mut layouts = BTreeMap::<_, u64>::new();
        for group in self.ledger.read().groups().all().values().filter(|group| group.stripes > 0) {
            let len = layouts.entry(group.layout).or_default();
            *len = len.saturating_add(group.len);
        }
        layouts
    }

    /// Whether nothing refers to `segment` any more.
    pub fn is_dead(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.live_in(&self.tree.read(), segment)?.bytes == 0)
    }

    pub(super) fn live_in(&self, tree: &Tree, segment: SegmentId) -> Result<Count> {
        let tracked = self.ledger.read().live(segment);
        tracked.map_or_else(|| tables::live(tree, segment), Ok)
    }

    /// Whether the next commit will drop a stripe.
    pub fn has_dead(&self) -> bool {
        self.ledger.read().recounted().any(|(_, live)| live.bytes == 0)
    }

    pub fn live_bytes(&self) -> u64 {
        self.ledger.read().totals().live
    }

    /// What those take, once compressed.
    pub fn used_bytes(&self) -> u64 {
        self.ledger.read().totals().used()
    }

    /// The used bytes, the dead ones that compaction would free, and those of stripes that wait to be removed.
    pub(super) fn usage(&self) -> (u64, u64, u64) {
        let ledger = self.ledger.read();
        let totals = ledger.totals();
        (totals.used(), ledger.reclaimable(), self.obsolete.lock().data_len())
    }

    /// The bytes that only snapshots refer to.
    pub(super) fn held(&self) -> Weight {
        self.ledger.read().held()
    }

    /// The bytes that the files of now refer to.
    pub(super) fn of_files(&self) -> Weight {
        let held = self.held();
        Weight {
            written: self.live_bytes().saturating_sub(held.written),
            stored: self.used_bytes().saturating_sub(held.stored),
        }
    }

    pub(super) fn weigh(&self, tree: &Tree, place: Span) -> Result<Weight> {
        let stored = self.stripe_in(tree, place.segment)?.map_or(place.len, |stripe| stripe.weight(place.range()));
        Ok(Weight { written: place.len.into(), stored: stored.into() })
    }

    pub fn share(&self, disk: DiskId) -> Share {
        self.ledger.read().groups().share(disk)
    }

    /// About the bytes of metadata that the next commit adds for new stripes.
    pub(super) fn unsaved_len(&self) -> usize {
        self.ledger.read().unsaved_len()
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

    /// Changes counts of live bytes that are tracked, as a transaction ends.
    pub(super) fn adjust(&self, changes: &[Turned]) {
        let mut ledger = self.ledger.write();
        changes.iter().for_each(|change| ledger.adjust(*change));
    }

    /// Adds a stripe whose shards are durable. With `keep`, it stays until [`Catalog::let_go`] even if it is dead.
    pub(super) fn insert(&self, stripe: Stripe, summary: Summary, keep: bool) {
        let mut ledger = self.ledger.write();
        ledger.insert(stripe, summary, keep);
        self.versions.advance();
    }

    pub(super) fn let_go(&self, segment: SegmentId) {
        let mut ledger = self.ledger.write();
        ledger.let_go(segment);
        self.versions.advance();
    }

    /// Records where a shard of a claimed stripe now is. A copy on another disk becomes obsolete, unless `keep_old`.
    pub(super) fn set_place(&self, stripe: &Arc<Stripe>, slot: usize, place: Place, keep_old: bool) {
        let (mut ledger, old) = (self.ledger.write(), stripe.place(slot));
        if (old.disk, old.stored) == (place.disk, place.stored) {
            return stripe.replace_place(slot, place);
        }
        ledger.amend(stripe, || stripe.replace_place(slot, place));
        let (version, mut obsolete) = (self.versions.advance(), self.obsolete.lock());
        let mut news = self.news.lock();
        if !place.stored {
            news.last_loss = version;
            news.losers.insert(place.disk);
        } else if old.disk != place.disk {
            news.last_move = version;
        }
        obsolete.take(stripe.serial, |old| old.copy == Some((slot, place.disk)));
        if old.disk != place.disk && !keep_old {
            obsolete.add(Obsolete {
                stripe: stripe.clone(),
                copy: Some((slot, old.disk)),
                version,
                is_confirmed: true,
            });
        }
    }

    /// Whether the record on the disks may still say of a shard that has gone that it is stored.
    pub(super) fn has_uncommitted_loss(&self) -> bool {
        !self.versions.is_durable(self.news.lock().last_loss)
    }

    pub(super) fn last_move(&self) -> Version {
        self.news.lock().last_move
    }

    /// Whether a shard has been found to be gone from `disk` since [`Catalog::note_surveyed`].
    pub(super) fn has_lost_shards(&self, disk: DiskId) -> bool {
        self.news.lock().losers.contains(&disk)
    }

    pub(super) fn note_surveyed(&self, disk: DiskId) {
        self.news.lock().losers.remove(&disk);
    }

    /// Notes what is beyond recovery in a stripe.
    pub(super) fn set_holes(&self, stripe: &Stripe, holes: Vec<Range<u32>>) {
        if stripe.holes() != holes {
            let mut ledger = self.ledger.write();
            ledger.amend(stripe, || stripe.replace_holes(holes));
            self.versions.advance();
        }
    }

    /// Accounts for a shard file that `disk` was seen to have. `stripe` is the one of that serial, claimed by the
    /// caller, if there was one after the listing.
    pub(super) fn account_for(
        &self,
        disk: DiskId,
        serial: Serial,
        slot: usize,
        stripe: Option<&Arc<Stripe>>,
    ) -> ShardVerdict {
        // A stripe that is being dropped is obsolete by the time that this is let go.
        let (_ledger, mut obsolete) = (self.ledger.read(), self.obsolete.lock());
        let stripe = stripe.or(obsolete.of(serial).first().map(|old| &old.stripe));
        match stripe.filter(|stripe| slot < stripe.width()).cloned() {
            Some(stripe) => obsolete.note_file(stripe, slot, disk, self.versions.latest()),
            None => ShardVerdict::Garbage,
        }
    }

    pub fn has_shards_to_confirm(&self) -> bool {
        self.obsolete.lock().has_shards_to_confirm()
    }

    /// A shard, as its segment and slot, that has an old copy which may go once it has been checked.
    pub fn take_shard_to_confirm(&self) -> Option<(SegmentId, usize)> {
        self.obsolete.lock().take_shard_to_confirm()
    }

    /// Notes that the shard of `slot` has just been seen to be sound in its place.
    pub(super) fn confirm(&self, stripe: &Stripe, slot: usize) {
        self.obsolete.lock().confirm(stripe, slot);
    }

    pub fn has_obsolete(&self) -> bool {
        !self.obsolete.lock().is_empty()
    }

    /// Whether so many stripes wait for their shards to be removed that no more should be deleted.
    pub(super) fn has_many_obsolete(&self) -> bool {
        self.obsolete.lock().stripes() > 4 * self.page
    }

    /// The obsolete shards whose end is durable, each with whether its whole stripe has durably gone.
    pub(super) fn durably_obsolete(&self) -> Vec<(Obsolete, bool)> {
        let (ledger, obsolete) = (self.ledger.read(), self.obsolete.lock());
        let is_durable = |old: &&Obsolete| self.versions.is_durable(old.version);
        let of_stripe = |all: &[Obsolete]| {
            let is_dying = all.iter().any(|old| old.copy.is_none() && !is_durable(&old));
            // They hold their stripe, so it is in the ledger unless it was dropped.
            let has_gone = !is_dying && all.iter().all(|old| ledger.stripe(old.stripe.segment).is_none());
            all.iter().filter(is_durable).map(|old| (old.clone(), has_gone)).collect::<Vec<_>>()
        };
        obsolete.all().flat_map(of_stripe).collect()
    }

    /// Takes an obsolete shard off the books, for the caller to remove. Says whether it still was obsolete.
    pub(super) fn take_obsolete(&self, Obsolete { stripe, copy, version, .. }: &Obsolete) -> bool {
        self.obsolete.lock().take(stripe.serial, |old| (old.copy, old.version) == (*copy, *version))
    }

    /// Saves the counts of live bytes, which must be those of the captured `version`, and drops dead stripes.
    pub(super) fn save_counts(&self, tree: &mut Tree, version: Version) {
        let mut ledger = self.ledger.write();
        for stripe in ledger.save_counts(tree) {
            self.obsolete.lock().add(Obsolete { stripe, copy: None, version, is_confirmed: true });
        }
    }

    /// Saves the records of stripes that are new or have changed. A new one takes the place of its tails.
    pub(super) fn save_records(&self, tree: &mut Tree) {
        self.ledger.write().save_records(tree);
    }

    /// Whether some stripes of format 1 are not listed yet, by group and by fullness.
    pub fn is_upgrading(&self) -> bool {
        self.ledger.read().totals().unlisted.is_some()
    }

    /// Lists a page of those as the tree has them, and returns the bytes of their segments. No commit may be under way.
    pub(super) fn upgrade_page(&self, tree: &mut Tree) -> Result<u64> {
        let mut ledger = self.ledger.write();
        let Some(first) = ledger.totals().unlisted else { return Ok(0) };
        let stripes = self.records.counted_page(tree, first, self.page)?;
        for (stripe, live) in &stripes {
            let group = ledger.groups().id_of(stripe).ok_or(DAMAGED)?;
            tables::list_in_group(tree, group, stripe.segment, true);
            Rank::of(stripe, *live).list(tree, true);
        }
        let last = stripes.last().filter(|_| stripes.len() == self.page);
        ledger.set_unlisted(last.and_then(|(stripe, _)| stripe.segment.successor()));
        self.versions.advance();
        Ok(stripes.iter().map(|(stripe, _)| u64::from(stripe.len)).sum())
    }
}
