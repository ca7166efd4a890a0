//! Placement groups: the stripes that have the same layout, the same disks and the same state, counted together.
//!
//! Whatever is asked about all stripes is answered from these totals, so it costs the same in a pool of any size.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::disk::DiskId;
use crate::store::stripe::{Damage, Stripe};
use crate::store::{LayoutId, Place, SegmentId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(pub u64);

/// Some of the stripes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Members {
    One(SegmentId),
    /// Those that the last commit has in a group.
    Of(GroupId),
    All,
}

/// What the stripes of a group have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Placement(LayoutId, Damage, Vec<(DiskId, bool)>);

#[derive(Clone, Serialize, Deserialize)]
pub struct Group {
    pub layout: LayoutId,
    pub damage: Damage,
    pub stripes: u64,
    /// The bytes of their segments.
    pub len: u64,
    /// In the order of the disks, each with the bytes of its shards.
    pub shards: Vec<(Place, u64)>,
}

impl Group {
    /// The group of one stripe alone. Only such a group tells which shards are suspect.
    pub(in crate::store) fn of(stripe: &Stripe) -> Group {
        let mut shards = stripe.shards();
        shards.sort_by_key(|(place, _)| (place.disk, place.stored));
        Group { layout: stripe.geometry.id, damage: stripe.damage(), stripes: 1, len: stripe.len.into(), shards }
    }

    fn placement(&self) -> Placement {
        Placement(self.layout, self.damage, self.shards.iter().map(|(place, _)| (place.disk, place.stored)).collect())
    }

    /// Adds a group of the same placement, or with a `sign` of -1 takes it away.
    pub(in crate::store) fn add(&mut self, other: &Group, sign: i64) {
        add(&mut self.stripes, other.stripes, sign);
        add(&mut self.len, other.len, sign);
        self.shards.iter_mut().zip(&other.shards).for_each(|((_, own), (_, bytes))| add(own, *bytes, sign));
    }

    pub fn uses(&self, disk: DiskId) -> bool {
        self.shards.iter().any(|(place, _)| place.disk == disk)
    }
}

fn add(total: &mut u64, amount: u64, sign: i64) {
    *total = if sign < 0 { total.saturating_sub(amount) } else { total.saturating_add(amount) };
}

/// The bytes of the shards that belong on a disk.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub stored: u64,
    /// Those that it has yet to be given.
    pub owed: u64,
}

impl Share {
    pub fn total(self) -> u64 {
        self.stored.saturating_add(self.owed)
    }
}

#[derive(Default)]
pub struct Groups {
    groups: BTreeMap<GroupId, Group>,
    ids: BTreeMap<Placement, GroupId>,
    unsaved: BTreeSet<GroupId>,
    shares: BTreeMap<DiskId, Share>,
    stripes: u64,
    len: u64,
}

impl Groups {
    /// Takes in a group that was saved. Says whether it is the only one of its placement.
    pub fn load(&mut self, id: GroupId, group: Group) -> bool {
        self.add_to_totals(&group, 1);
        let is_new = self.ids.insert(group.placement(), id).is_none();
        self.groups.insert(id, group);
        is_new
    }

    fn add_to_totals(&mut self, group: &Group, sign: i64) {
        add(&mut self.stripes, group.stripes, sign);
        add(&mut self.len, group.len, sign);
        for (place, bytes) in &group.shards {
            let share = self.shares.entry(place.disk).or_default();
            add(if place.stored { &mut share.stored } else { &mut share.owed }, *bytes, sign);
        }
    }

    /// Counts a stripe as it now is, or with a `sign` of -1 stops counting it. Returns its group.
    pub fn count(&mut self, stripe: &Stripe, sign: i64) -> GroupId {
        let mut one = Group::of(stripe);
        one.shards.iter_mut().for_each(|(place, _)| place.suspect = false);
        self.add_to_totals(&one, sign);
        let next = GroupId(self.groups.last_key_value().map_or(0, |(last, _)| last.0.wrapping_add(1)));
        let id = *self.ids.entry(one.placement()).or_insert(next);
        let empty = || {
            let shards = one.shards.iter().map(|(place, _)| (*place, 0)).collect();
            Group { stripes: 0, len: 0, shards, ..one }
        };
        self.groups.entry(id).or_insert_with(empty).add(&one, sign);
        self.unsaved.insert(id);
        id
    }

    pub fn id_of(&self, stripe: &Stripe) -> Option<GroupId> {
        self.ids.get(&Group::of(stripe).placement()).copied()
    }

    /// The groups that have changed since the last call. Those that are empty go only now, since until they are saved
    /// the tree lists stripes under them.
    pub fn take_unsaved(&mut self) -> Vec<(GroupId, Option<Group>)> {
        let take = |id: GroupId| {
            let group = self.groups.get(&id).filter(|group| group.stripes > 0).cloned();
            if group.is_none() {
                self.groups.remove(&id).inspect(|empty| _ = self.ids.remove(&empty.placement()));
            }
            (id, group)
        };
        std::mem::take(&mut self.unsaved).into_iter().map(take).collect()
    }

    pub fn all(&self) -> &BTreeMap<GroupId, Group> {
        &self.groups
    }

    pub fn share(&self, disk: DiskId) -> Share {
        self.shares.get(&disk).copied().unwrap_or_default()
    }

    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    /// The bytes of all the segments.
    pub fn bytes(&self) -> u64 {
        self.len
    }
}
