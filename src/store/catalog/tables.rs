//! The catalog's tables in the tree: reading them, and writing them into the commit in progress.
//!
//! Beside its record and its count of live bytes, each stripe is listed twice: under its placement group, for a rebuild
//! to find it, and by how full it is, for compaction.

use serde::{Deserialize, Serialize};

use super::groups::{Group, GroupId};
use crate::error::Result;
use crate::meta::{Key, Table, Tree, decode, encode};
use crate::store::stripe::Stripe;
use crate::store::stripe::segment::{Count, OWNERS_PER_LIST, Summary};
use crate::store::{SegmentId, Usage};

/// The fullness of a stripe with no live byte, and of one with nothing worth compacting.
pub const DEAD: u64 = 0;
const FULL: u64 = 255;

/// What is known of all segments together. A pool of format 1 has no such entry.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub live: u64,
    /// The dead bytes that compaction would free.
    pub reclaimable: u64,
    /// No stripe is of a later segment.
    pub newest: SegmentId,
    /// During the upgrade from format 1, the segment from which on stripes may not be listed yet.
    pub unlisted: Option<SegmentId>,
    /// The part of the live bytes that compression saves.
    pub saved: u64,
}

impl Totals {
    /// What the live bytes take, once compressed.
    pub fn used(&self) -> u64 {
        self.live.saturating_sub(self.saved)
    }

    /// Follows a segment's live bytes from `old` to `new`. It has a `packed_len` if it is counted as a stripe.
    pub fn change(&mut self, packed_len: Option<u32>, old: Count, new: Count) {
        self.live = self.live.saturating_add(new.bytes.into()).saturating_sub(old.bytes.into());
        self.saved = self.saved.saturating_add(new.saved().into()).saturating_sub(old.saved().into());
        if let Some(len) = packed_len {
            self.add_stripe(len, new);
            self.remove_stripe(len, old);
        }
    }

    pub fn add_stripe(&mut self, packed_len: u32, live: Count) {
        self.reclaimable = self.reclaimable.saturating_add(Usage::reclaimable_of(packed_len, live.packed).into());
    }

    pub fn remove_stripe(&mut self, packed_len: u32, live: Count) {
        self.reclaimable = self.reclaimable.saturating_sub(Usage::reclaimable_of(packed_len, live.packed).into());
    }
}

/// A stripe's place in the order of fullness.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rank {
    pub fullness: u64,
    len: u64,
    pub segment: SegmentId,
}

impl Rank {
    pub fn of(stripe: &Stripe, live: Count) -> Rank {
        let fullness = match live.bytes {
            0 => DEAD,
            _ if Usage::reclaimable_of(stripe.packed_len, live.packed) == 0 => FULL,
            _ => 1 + u64::from(live.packed) * (FULL - 1) / u64::from(stripe.packed_len),
        };
        Rank { fullness, len: stripe.len.into(), segment: stripe.segment }
    }

    /// The start of the stripes of this `fullness`, which are in the order of their lengths.
    pub fn first(fullness: u64) -> Rank {
        Rank { fullness, len: 0, segment: SegmentId(0) }
    }

    pub fn successor(self) -> Option<Rank> {
        Some(Rank { segment: self.segment.successor()?, ..self })
    }

    fn key(self) -> Key {
        Table::Fullness.at(self.fullness).number(self.len).number(self.segment.0)
    }

    /// The first stripe that is listed from here on.
    pub fn find(self, tree: &Tree) -> Result<Option<Rank>> {
        let mut found = None;
        tree.scan(&Table::Fullness.key(), &self.key(), |mut key, _| {
            let mut number = || Key::take_number(&mut key);
            found = Some(Rank { fullness: number()?, len: number()?, segment: SegmentId(number()?) });
            Ok(false)
        })?;
        Ok(found)
    }

    pub fn list(self, tree: &mut Tree, listed: bool) {
        tree.amend(self.key(), listed.then(Vec::new));
    }
}

pub fn list_in_group(tree: &mut Tree, group: GroupId, segment: SegmentId, listed: bool) {
    tree.amend(Table::GroupMember.at(group.0).number(segment.0), listed.then(Vec::new));
}

pub fn members(tree: &Tree, group: GroupId, first: SegmentId, most: usize) -> Result<Vec<SegmentId>> {
    let found = tree.numbered_from(&Table::GroupMember.at(group.0), first.0, most)?;
    Ok(found.into_iter().map(|(segment, ())| SegmentId(segment)).collect())
}

pub fn save_group(tree: &mut Tree, id: GroupId, group: Option<&Group>) {
    tree.amend(Table::Group.at(id.0), group.map(encode));
}

/// A count of format 1 ends before the bytes that compression saves.
pub fn decode_live(value: &[u8]) -> Result<Count> {
    let (bytes, saved): (u32, u32) = decode(&[value, &[0]].concat())?;
    Ok(Count { bytes, packed: bytes.saturating_sub(saved) })
}

pub fn live(tree: &Tree, segment: SegmentId) -> Result<Count> {
    tree.bytes(&Table::Live.at(segment.0))?.map_or(Ok(Count::default()), |value| decode_live(&value))
}

pub fn save_live(tree: &mut Tree, segment: SegmentId, live: Count) {
    tree.amend(Table::Live.at(segment.0), (live.bytes > 0).then(|| encode(&(live.bytes, live.saved()))));
}

pub fn save_record(tree: &mut Tree, stripe: &Stripe) {
    tree.amend(Table::Stripe.at(stripe.segment.0), Some(encode(&stripe.record())));
}

/// Saves the owners of a new stripe, which takes the place of its tails.
pub fn save_summary(tree: &mut Tree, segment: SegmentId, summary: &Summary) {
    summary.delete_tails(tree, segment);
    for (list, owners) in summary.owners().chunks(OWNERS_PER_LIST).enumerate() {
        tree.amend(Table::Owners.at(segment.0).number(list as u64), Some(encode(owners)));
    }
}

pub fn delete_record(tree: &mut Tree, stripe: &Stripe) {
    let segment = stripe.segment.0;
    tree.amend(Table::Stripe.at(segment), None);
    (0..stripe.owner_lists).for_each(|list| tree.amend(Table::Owners.at(segment).number(list.into()), None));
}
