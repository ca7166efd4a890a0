//! The catalog's memory: the stripes that are in use, what has changed since the last commit, and the totals.
//!
//! A stripe is here once, for as long as anybody holds it or it differs from the tree, since its pins, its claim and
//! its suspect shards are not recorded. The others are a cache. Nothing here reads the tree, so no change can fail.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::groups::{Group, GroupId, Groups, Members};
use super::tables::{self, Rank, Totals};
use crate::meta::{Table, Tree, encode};
use crate::store::stripe::Stripe;
use crate::store::stripe::segment::{Count, Summary};
use crate::store::stripe::weight::{Held, Turned, Unweighed, Weight};
use crate::store::{SegmentId, Usage};

/// The bytes of a segment that files refer to: now, and as the tree has it.
#[derive(Clone, Copy, Default)]
struct Tracked {
    now: Count,
    saved: Count,
}

#[derive(Default)]
pub struct Ledger {
    stripes: BTreeMap<SegmentId, Arc<Stripe>>,
    /// How many stripes are kept only as a cache, and how many were left when it was last emptied.
    cache: usize,
    needed: usize,
    /// The counts that have changed, and those of the segments that have no record in the tree.
    counts: BTreeMap<SegmentId, Tracked>,
    /// The stripes whose records have changed, each with the group that the tree has it in unless it is new.
    changed: BTreeMap<SegmentId, Option<GroupId>>,
    summaries: BTreeMap<SegmentId, Summary>,
    /// New stripes that stay although nothing refers to them yet.
    kept: BTreeSet<SegmentId>,
    groups: Groups,
    /// Now, of what the tree holds, and as its entry gives them.
    totals: Totals,
    saved: Totals,
    recorded: Option<Totals>,
    held: Held,
    unweighed: Unweighed,
    /// The stripes whose compaction would add more metadata than it frees, with their dead bytes, and the sum of those.
    costly: BTreeMap<SegmentId, u32>,
    costly_bytes: u64,
    /// Whether more was taken from a count than it had. The counts come from the disks, so they stop at zero instead of
    /// asserting. On honest disks it is a bug, and the simulator checks for it.
    pub has_underflowed: bool,
}

impl Ledger {
    /// The `totals` are `recorded` unless they had to be worked out.
    pub fn new(groups: Groups, totals: Totals, recorded: bool, cache: usize) -> Ledger {
        Ledger { groups, totals, saved: totals, recorded: recorded.then_some(totals), cache, ..Ledger::default() }
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn held(&self) -> Weight {
        self.held.weight(self.totals.saved)
    }

    pub fn set_held(&mut self, held: Held) {
        self.held = held;
    }

    /// The dead bytes that compaction would free.
    pub fn reclaimable(&self) -> u64 {
        self.totals.reclaimable.saturating_sub(self.costly_bytes)
    }

    pub fn is_costly(&self, segment: SegmentId) -> bool {
        self.costly.contains_key(&segment)
    }

    /// Leaves a stripe out of what compaction would free, until its live bytes change.
    pub fn note_costly(&mut self, usage: &Usage) {
        self.reconsider(usage.segment);
        self.costly.insert(usage.segment, usage.reclaimable());
        self.costly_bytes += u64::from(usage.reclaimable());
    }

    fn reconsider(&mut self, segment: SegmentId) {
        self.costly_bytes -= self.costly.remove(&segment).map_or(0, u64::from);
    }

    pub fn reconsider_all(&mut self) {
        (self.costly, self.costly_bytes) = Default::default();
    }

    pub fn set_unlisted(&mut self, unlisted: Option<SegmentId>) {
        (self.totals.unlisted, self.saved.unlisted) = (unlisted, unlisted);
    }

    pub fn stripe(&self, segment: SegmentId) -> Option<&Arc<Stripe>> {
        self.stripes.get(&segment)
    }

    /// Takes in a stripe as the tree has it, unless it is here already.
    pub fn cache(&mut self, stripe: Stripe) -> Arc<Stripe> {
        self.trim();
        self.stripes.entry(stripe.segment).or_insert_with(|| Arc::new(stripe)).clone()
    }

    /// Empties the cache if it is full. Reading a stripe again costs less than keeping an order of use would.
    fn trim(&mut self) {
        if self.stripes.len() > 2 * self.needed + self.cache {
            let differs = |segment| self.counts.contains_key(&segment) || self.changed.contains_key(&segment);
            self.stripes
                .retain(|segment, stripe| Arc::strong_count(stripe) > 1 || differs(*segment) || stripe.is_suspect());
            self.needed = self.stripes.len();
        }
    }

    fn is_new(&self, segment: SegmentId) -> bool {
        self.changed.get(&segment) == Some(&None)
    }

    /// The stripes from `first` on that the tree does not have yet.
    pub fn new_stripes(&self, first: SegmentId) -> impl Iterator<Item = &Arc<Stripe>> {
        self.changed
            .range(first..)
            .filter(|(_, listed)| listed.is_none())
            .filter_map(|(segment, _)| self.stripe(*segment))
    }

    /// The stripes whose live bytes may not be as the tree has them, each with those.
    pub fn recounted(&self) -> impl Iterator<Item = (&Arc<Stripe>, Count)> {
        self.counts.iter().filter_map(|(segment, count)| Some((self.stripe(*segment)?, count.now)))
    }

    /// The groups, with each stripe that has a suspect shard, or that the tree has in another group, set apart.
    pub fn census(&self) -> Vec<(Members, Group)> {
        let (mut groups, mut census) = (self.groups.all().clone(), Vec::new());
        for stripe in self.stripes.values().filter(|one| self.changed.contains_key(&one.segment) || one.is_suspect()) {
            let one = Group::of(stripe);
            if let Some(group) = self.groups.id_of(stripe).and_then(|id| groups.get_mut(&id)) {
                group.add(&one, -1);
            }
            census.push((Members::One(stripe.segment), one));
        }
        census.extend(
            groups.into_iter().filter(|(_, group)| group.stripes > 0).map(|(id, group)| (Members::Of(id), group)),
        );
        census
    }

    pub fn summary(&self, segment: SegmentId) -> Option<&Summary> {
        self.summaries.get(&segment)
    }

    /// About the bytes of metadata that the next commit adds for new stripes.
    pub fn unsaved_len(&self) -> usize {
        self.summaries.values().map(Summary::metadata_len).sum()
    }

    /// The live bytes of a segment, unless the tree has to be asked.
    pub fn live(&self, segment: SegmentId) -> Option<Count> {
        self.counts.get(&segment).map(|count| count.now)
    }

    /// Takes in the count that the tree has for a segment. If that is a stripe, the caller holds it.
    pub fn track(&mut self, segment: SegmentId, live: Count) {
        self.counts.entry(segment).or_insert(Tracked { now: live, saved: live });
    }

    /// Changes a count that is tracked.
    pub fn adjust(&mut self, turned: Turned) {
        let Turned { place, is_held, is_added } = turned;
        self.reconsider(place.segment);
        let (count, stripe) = (self.counts.entry(place.segment).or_default(), self.stripes.get(&place.segment));
        if stripe.is_none() {
            self.unweighed.push(turned);
        }
        let change = if is_added { u32::saturating_add } else { u32::saturating_sub };
        let (weight, packed_len) =
            (stripe.map_or(place.len, |stripe| stripe.weight(place.range())), stripe.map(|stripe| stripe.packed_len));
        let had = if is_held { self.held.weight(0).written } else { self.totals.live.min(count.now.bytes.into()) };
        self.has_underflowed |= !is_added && had < place.len.into();
        if is_held {
            return self.held.change(Weight { written: place.len.into(), stored: weight.into() }, is_added);
        }
        let new = Count { bytes: change(count.now.bytes, place.len), packed: change(count.now.packed, weight) };
        let new = new.within(packed_len.unwrap_or(u32::MAX));
        self.totals.change(packed_len, count.now, new);
        count.now = new;
    }

    /// Adds a new stripe. With `keep`, it stays until [`Ledger::let_go`] even if it is dead.
    pub fn insert(&mut self, stripe: Stripe, summary: Summary, keep: bool) {
        let segment = stripe.segment;
        self.groups.count(&stripe, 1);
        let count = &mut self.counts.entry(segment).or_default().now;
        let (weighed, held_saving) = self.unweighed.weigh(&stripe, *count);
        self.held.add_saving(held_saving);
        self.totals.change(None, std::mem::replace(count, weighed), weighed);
        self.totals.add_stripe(stripe.packed_len, *count);
        self.totals.newest = self.totals.newest.max(segment);
        self.stripes.insert(segment, Arc::new(stripe));
        let earlier = self.summaries.insert(segment, summary);
        debug_assert!(earlier.is_none(), "a segment is sealed once");
        self.changed.insert(segment, None);
        self.kept.extend(keep.then_some(segment));
    }

    /// Corrects what the live bytes of a stripe take, whose count is tracked.
    pub fn set_packed(&mut self, stripe: &Stripe, packed: u32) {
        self.reconsider(stripe.segment);
        let count = &mut self.counts.entry(stripe.segment).or_default().now;
        let new = Count { packed, ..*count }.within(stripe.packed_len);
        self.totals.change(Some(stripe.packed_len), std::mem::replace(count, new), new);
    }

    pub fn let_go(&mut self, segment: SegmentId) {
        self.kept.remove(&segment);
    }

    /// Lets `change` alter the record of a stripe, which may have been dropped since the caller got it.
    pub fn amend(&mut self, stripe: &Stripe, change: impl FnOnce()) {
        if !self.stripes.contains_key(&stripe.segment) {
            return change();
        }
        let listed = self.uncount(stripe);
        self.changed.entry(stripe.segment).or_insert(Some(listed));
        change();
        self.groups.count(stripe, 1);
    }

    fn uncount(&mut self, stripe: &Stripe) -> GroupId {
        let before = self.groups.id_of(stripe).and_then(|id| self.groups.all().get(&id));
        self.has_underflowed |= before.is_none_or(|group| group.stripes == 0 || group.len < stripe.len.into());
        self.groups.count(stripe, -1)
    }

    /// Saves the counts of live bytes. Drops the stripes that are dead, and returns them.
    pub fn save_counts(&mut self, tree: &mut Tree) -> Vec<Arc<Stripe>> {
        let mut dropped = Vec::new();
        for (segment, Tracked { now, saved }) in std::mem::take(&mut self.counts) {
            let stripe = self.stripes.get(&segment).cloned();
            let recorded = stripe.as_ref().filter(|_| !self.is_new(segment));
            let (is_kept, is_dying) = (self.kept.contains(&segment), now.bytes == 0 && !self.kept.contains(&segment));
            if now != saved {
                tables::save_live(tree, segment, now);
                self.saved.change(recorded.map(|stripe| stripe.packed_len), saved, now);
            }
            if let Some((old, new)) = recorded.map(|stripe| (Rank::of(stripe, saved), Rank::of(stripe, now))) {
                if is_dying {
                    old.list(tree, false);
                } else if old != new {
                    old.list(tree, false);
                    new.list(tree, true);
                }
            }
            if is_dying {
                self.unweighed.forget(segment);
                self.reconsider(segment);
                dropped.extend(stripe.inspect(|stripe| self.remove(tree, stripe)));
            } else if is_kept || recorded.is_none() {
                self.counts.insert(segment, Tracked { now, saved: now });
            }
        }
        self.held.save(tree, self.totals.saved);
        dropped
    }

    fn remove(&mut self, tree: &mut Tree, stripe: &Stripe) {
        let (segment, group) = (stripe.segment, self.uncount(stripe));
        self.stripes.remove(&segment);
        self.totals.remove_stripe(stripe.packed_len, Count::default());
        self.summaries.remove(&segment).inspect(|summary| summary.delete_tails(tree, segment));
        if let Some(listed) = self.changed.remove(&segment).unwrap_or(Some(group)) {
            self.saved.remove_stripe(stripe.packed_len, Count::default());
            tables::list_in_group(tree, listed, segment, false);
            tables::delete_record(tree, stripe);
        }
    }

    /// Saves the records of stripes that are new or have changed, and with them the groups and the totals.
    pub fn save_records(&mut self, tree: &mut Tree) {
        for (segment, listed) in std::mem::take(&mut self.changed) {
            let Some(stripe) = self.stripes.get(&segment) else { continue };
            tables::save_record(tree, stripe);
            let group = self.groups.id_of(stripe);
            if group != listed {
                listed.inspect(|old| tables::list_in_group(tree, *old, segment, false));
                group.inspect(|new| tables::list_in_group(tree, *new, segment, true));
            }
            if let Some(summary) = self.summaries.remove(&segment) {
                // Its count may have been saved before it was sealed.
                let count = &mut self.counts.entry(segment).or_default().saved;
                let live = count.within(stripe.packed_len);
                if live != *count {
                    tables::save_live(tree, segment, live);
                    self.saved.change(None, std::mem::replace(count, live), live);
                }
                tables::save_summary(tree, segment, &summary);
                Rank::of(stripe, live).list(tree, true);
                self.saved.add_stripe(stripe.packed_len, live);
            }
        }
        self.groups.take_unsaved().iter().for_each(|(id, group)| tables::save_group(tree, *id, group.as_ref()));
        self.saved.newest = self.totals.newest;
        if self.recorded.replace(self.saved) != Some(self.saved) {
            tree.amend(Table::Totals.key(), Some(encode(&self.saved)));
        }
        self.trim();
    }
}
