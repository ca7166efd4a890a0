//! How much more the disks would hold if shards were moved, or stripes were rewritten in other widths.
//!
//! Every figure is the data that fills the pool, counting the stripes that it has, and with no checksums taken off.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Space;
use super::widths::Widths;
use crate::code::Layout;
use crate::code::space::{Mixer, total};
use crate::disk::{Disk, DiskId};
use crate::store::{Catalog, LayoutId};

/// A rebalance ends once it could gain no more than one part in this many.
const NEGLIGIBLE: u64 = 400;
/// One is worth offering if it would gain one part in this many.
const NOTICEABLE: u64 = 100;

pub struct Balance {
    widths: Arc<Widths>,
    /// The disks that take shards, each with its room.
    pub rooms: BTreeMap<DiskId, (Arc<Disk>, i128)>,
    /// The room that each would have without the stripes in `held`, and the size of each one's drive.
    empty: Vec<u64>,
    sizes: Vec<u64>,
    /// The data in the stripes of each width.
    held: Vec<u64>,
    free: u64,
}

fn unsigned(bytes: i128) -> u64 {
    bytes.clamp(0, u64::MAX.into()) as u64
}

impl Balance {
    pub fn of(space: &Space, catalog: &Catalog) -> Balance {
        let (widths, candidates) = (space.widths(), space.candidates());
        let mut empty: BTreeMap<_, _> = candidates.iter().map(|one| (one.disk.id, one.rank)).collect();
        let mut held = vec![0_u64; widths.all().len()];
        for (_, group) in catalog.census() {
            let Some(at) = widths.position(catalog.counterpart(group.layout)) else { continue };
            let layout = &widths.all()[at].geometry.layout;
            for (place, bytes) in group.shards {
                held[at] =
                    held[at].saturating_add((u128::from(bytes) * layout.k() as u128 / layout.n() as u128) as u64);
                empty.entry(place.disk).and_modify(|room| *room += i128::from(bytes));
            }
        }
        Balance {
            free: total(&widths.mixer.mix(&Vec::from_iter(candidates.iter().map(|one| unsigned(one.room))))),
            empty: empty.into_values().map(unsigned).collect(),
            sizes: candidates.iter().map(|one| one.size).collect(),
            rooms: candidates.into_iter().map(|one| (one.disk.id, (one.disk, one.rank))).collect(),
            widths,
            held,
        }
    }

    /// What the pool holds as it stands.
    pub fn now(&self) -> u64 {
        total(&self.held).saturating_add(self.free)
    }

    /// What it would hold if the disks had `rooms`, with `change` added to the room of some.
    pub fn with_rooms(&self, change: &[(DiskId, i128)]) -> u64 {
        let changed = |id: &DiskId| change.iter().filter(|(disk, _)| disk == id).map(|(_, bytes)| bytes).sum::<i128>();
        let rooms = Vec::from_iter(self.rooms.iter().map(|(id, (_, room))| unsigned(room + changed(id))));
        total(&self.held).saturating_add(total(&self.widths.mixer.mix(&rooms)))
    }

    fn keeping(&self, held: &[u64]) -> u64 {
        total(held).saturating_add(total(&self.widths.mixer.mix_beside(&self.empty, held)))
    }

    /// The most that it would hold if only shards were moved.
    pub fn after_moves(&self) -> u64 {
        self.keeping(&self.held)
    }

    /// What a new pool of the same layout would hold.
    pub fn ideal(&self) -> u64 {
        self.keeping(&[])
    }

    /// What a new pool of `layout` would hold.
    pub fn ideal_with(&self, layout: &Layout) -> u64 {
        total(&Mixer::new(&layout.and_narrower(), &self.sizes).mix(&self.empty))
    }

    /// The data in the stripes of `layout`, and by how much rewriting them all would raise [`Balance::after_moves`].
    pub fn gain_of_rewriting(&self, layout: LayoutId) -> (u64, u64) {
        let Some(at) = self.widths.position(layout) else { return (0, 0) };
        let mut kept = self.held.clone();
        (std::mem::take(&mut kept[at]), self.keeping(&kept).saturating_sub(self.after_moves()))
    }

    /// The layouts that have stripes, those first whose rewriting gains most for each byte.
    pub fn layouts_by_gain(&self) -> Vec<LayoutId> {
        let used = self.widths.all().iter().zip(&self.held).rev().filter(|(_, held)| **held > 0);
        let mut layouts: Vec<_> = used.map(|(width, _)| width.geometry.id).collect();
        layouts.sort_by_cached_key(|layout| {
            let (held, gain) = self.gain_of_rewriting(*layout);
            std::cmp::Reverse((u128::from(gain) << 16) / u128::from(held))
        });
        layouts
    }

    /// A gain that is not worth any more work.
    pub fn negligible(&self) -> u64 {
        self.now() / NEGLIGIBLE
    }

    /// What going from the present to `ideal` gains, or 0 if that is too little to speak of. Whole shards move, so a
    /// few segments' worth may always be left.
    pub fn noticeable_gain(&self, ideal: u64) -> u64 {
        let least = self.now() / NOTICEABLE + 2 * self.widths.widest().segment_len() as u64;
        Some(ideal.saturating_sub(self.now())).filter(|gain| *gain > least).unwrap_or(0)
    }
}
