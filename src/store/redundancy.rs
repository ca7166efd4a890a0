//! How safe the stripes are as they stand, and what is beyond recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::geometry::Role;
use super::stripe::Stripe;
use super::{Catalog, Place, SegmentId};
use crate::disk::{DiskId, Disks};

#[derive(Default)]
pub struct Redundancy {
    /// How many more disks the weakest stripe may lose, if there is a stripe.
    pub remaining: Option<usize>,
    /// The stripes that lack a shard or have a damaged one, each with how many more disks it may lose.
    pub degraded: Vec<(SegmentId, isize)>,
    /// For each disk, the bytes of its shards that have to be rebuilt or mended.
    pub behind: BTreeMap<DiskId, u64>,
    /// The parts of segments that cannot be recovered.
    pub damage: Vec<(SegmentId, Vec<Range<u32>>)>,
}

fn unrecoverable(stripe: &Stripe, can_read: impl Fn(Place) -> bool) -> Vec<Range<u32>> {
    let geometry = &stripe.geometry;
    let mut ranges = stripe.holes();
    ranges.retain(|range| !range.is_empty());
    let places = stripe.places();
    let gone: Vec<usize> = (0..places.len()).filter(|slot| !can_read(places[*slot])).collect();
    if gone.len() > geometry.layout.t() {
        let lost = geometry.cells_of(gone);
        ranges.extend(geometry.plan(&lost, &lost).unrecoverable.iter().filter_map(|cell| match geometry.role(*cell) {
            Role::Data(at) => Some((at * stripe.cell.0) as u32..((at + 1) * stripe.cell.0) as u32),
            Role::Parity(_) => None,
        }));
    }
    ranges
}

impl Redundancy {
    /// The state of the stripes, if the disks in `without` were gone as well.
    pub fn of(catalog: &Catalog, disks: &Disks, without: &[DiskId]) -> Redundancy {
        let (all, mut disks) = (disks, disks.all());
        disks.retain(|disk| !without.contains(&disk.id));
        let online: BTreeSet<_> = disks.iter().filter(|disk| disk.online().is_some()).map(|disk| disk.id).collect();
        let readable: BTreeSet<_> = disks
            .iter()
            .filter(|disk| disk.link().is_some_and(|link| link.is_readable()))
            .map(|disk| disk.id)
            .collect();
        // A disk that is being replaced still has what was copied from it.
        let backed: BTreeSet<_> = online.iter().filter_map(|disk| all.get(*disk)?.successor()).collect();
        let can_read = |place: Place| (place.stored && readable.contains(&place.disk)) || backed.contains(&place.disk);
        let mut found = Redundancy::default();
        for stripe in catalog.stripes() {
            let mut margin = stripe.geometry.layout.t() as isize;
            for (slot, place) in stripe.places().iter().enumerate() {
                if !place.stored || place.suspect || !online.contains(&place.disk) {
                    *found.behind.entry(place.disk).or_default() += stripe.shard_len(slot);
                    margin -= 1;
                }
            }
            // Damage that could not be mended may be anywhere in the stripe.
            let remaining = if stripe.has_holes() { 0 } else { margin.max(0) as usize };
            found.remaining = Some(found.remaining.map_or(remaining, |least| least.min(remaining)));
            if stripe.has_holes() || margin < stripe.geometry.layout.t() as isize {
                found.degraded.push((stripe.segment, margin));
                let ranges = unrecoverable(&stripe, can_read);
                found.damage.extend((!ranges.is_empty()).then_some((stripe.segment, ranges)));
            }
        }
        found
    }
}
