//! How safe the stripes are as they stand, and what is beyond recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Catalog;
use super::groups::{Group, Members};
use crate::disk::{Disk, DiskId, Disks};
use crate::store::stripe::Stripe;
use crate::store::stripe::geometry::Role;
use crate::store::{Damage, Place};

/// Which disks work and which can be read, at one moment.
pub struct Reach {
    online: BTreeSet<DiskId>,
    readable: BTreeSet<DiskId>,
    /// Those that replace a disk which works, and so still has what was copied from it.
    backed: BTreeSet<DiskId>,
}

impl Reach {
    /// As they are, but with the disks in `without` gone.
    pub fn of(disks: &Disks, without: &[DiskId]) -> Reach {
        let mut disks = disks.all();
        disks.retain(|disk| !without.contains(&disk.id));
        let online = || disks.iter().filter(|disk| disk.online().is_some());
        let readable = disks.iter().filter(|disk| disk.link().is_some_and(|link| link.is_readable()));
        Reach {
            online: online().map(|disk| disk.id).collect(),
            readable: readable.map(|disk| disk.id).collect(),
            backed: online().filter_map(|disk| disk.successor()).collect(),
        }
    }

    /// As they would be if the disks in `more` could be read too.
    pub fn also_reading(mut self, more: &[DiskId]) -> Reach {
        self.readable.extend(more);
        self
    }

    /// Whether a shard has to be rebuilt or mended.
    pub fn lacks(&self, place: Place) -> bool {
        !place.stored || place.suspect || !self.online.contains(&place.disk)
    }

    fn can_read(&self, place: Place) -> bool {
        (place.stored && self.readable.contains(&place.disk)) || self.backed.contains(&place.disk)
    }

    /// How many more disks the stripes of a group may lose, if their layout tolerates `t`.
    pub fn margin(&self, group: &Group, t: usize) -> isize {
        t as isize - group.shards.iter().filter(|(place, _)| self.lacks(*place)).count() as isize
    }

    /// How many of their shards cannot be read.
    pub fn unreadable(&self, group: &Group) -> usize {
        group.shards.iter().filter(|(place, _)| !self.can_read(*place)).count()
    }

    /// The parts of a segment that cannot be recovered.
    pub fn unrecoverable(&self, stripe: &Stripe) -> Vec<Range<u32>> {
        let geometry = &stripe.geometry;
        let mut ranges = stripe.holes();
        ranges.retain(|range| !range.is_empty());
        let places = stripe.places();
        let gone: Vec<usize> = (0..places.len()).filter(|slot| !self.can_read(places[*slot])).collect();
        if gone.len() > geometry.layout.t() {
            let lost = geometry.cells_of(gone);
            ranges.extend(geometry.plan(&lost, &lost).unrecoverable.iter().filter_map(
                |cell| match geometry.role(*cell) {
                    Role::Data(at) => Some((at * stripe.cell.0) as u32..((at + 1) * stripe.cell.0) as u32),
                    Role::Parity(_) => None,
                },
            ));
        }
        ranges
    }
}

pub struct Redundancy {
    pub reach: Reach,
    /// How many more disks the weakest stripe may lose, if there is a stripe.
    remaining: Option<usize>,
    /// Whether a stripe lacks a shard, or has a damaged one.
    pub is_degraded: bool,
    /// For each disk, the bytes of its shards that have to be rebuilt or mended.
    pub behind: BTreeMap<DiskId, u64>,
    /// The stripes that may have parts which cannot be recovered.
    pub endangered: Vec<Members>,
}

impl Redundancy {
    /// The state of the stripes, if the disks in `without` were gone as well.
    pub fn of(catalog: &Catalog, disks: &Disks, without: &[DiskId]) -> Redundancy {
        Redundancy::within(catalog, Reach::of(disks, without))
    }

    /// The state of the stripes with the disks of `reach`.
    pub fn within(catalog: &Catalog, reach: Reach) -> Redundancy {
        let (mut remaining, mut is_degraded) = (None::<usize>, false);
        let (mut behind, mut endangered) = (BTreeMap::<_, u64>::new(), Vec::new());
        for (members, group) in catalog.census() {
            for (place, bytes) in group.shards.iter().filter(|(place, _)| reach.lacks(*place)) {
                let total = behind.entry(place.disk).or_default();
                *total = total.saturating_add(*bytes);
            }
            let t = catalog.t_of(group.layout);
            // Damage that could not be mended may be anywhere in a stripe.
            let margin = if group.damage == Damage::None { reach.margin(&group, t) } else { -1 };
            remaining = remaining.into_iter().chain([margin.max(0) as usize]).min();
            is_degraded |= margin < t as isize;
            endangered.extend((group.damage == Damage::Lost || reach.unreadable(&group) > t).then_some(members));
        }
        Redundancy { reach, remaining, is_degraded, behind, endangered }
    }

    /// How many more disks the pool may lose: the least that its stripes, its journal and a new stripe of `width` allow.
    pub fn remaining_tolerance(&self, disks: &Disks, width: usize) -> usize {
        let (quorum, unplaced) = (disks.quorum(), width.saturating_sub(disks.receivers().len()));
        let of_new_data = quorum.tolerance.saturating_sub(quorum.absent.max(unplaced));
        self.remaining.map_or(of_new_data, |of_stripes| of_stripes.min(of_new_data))
    }
}

/// How many stripes would pass their tolerance without `disk`. A stripe may lack shards on disks that work, and a faulted
/// disk may still be read, so counting disks is not enough.
pub fn stripes_put_at_risk(catalog: &Catalog, disks: &Disks, disk: &Disk) -> usize {
    let (now, then) = (Reach::of(disks, &[]), Reach::of(disks, &[disk.id]));
    let is_put_at_risk = |group: &Group| {
        let t = catalog.t_of(group.layout);
        let passes = then.margin(group, t) < now.margin(group, t).min(0);
        passes || then.unreadable(group) > now.unreadable(group).max(t)
    };
    let at_risk = catalog.census().into_iter().filter(|(_, group)| is_put_at_risk(group));
    at_risk.fold(0, |sum: usize, (_, group)| sum.saturating_add(group.stripes as usize))
}
