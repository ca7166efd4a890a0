//! The layouts that new stripes may have, and which of them the next stripe gets.
//!
//! All have the pool's tolerance. The widest is the pool's own, and the others serve once the smaller disks are full.
//! A disk's **room** is its bytes above the reserve, and is negative when the reserve has been used.

use std::sync::Arc;

use super::limits::full_cell;
use crate::code::space::{Mixer, total};
use crate::disk::CHECKSUM;
use crate::store::LayoutId;
use crate::store::stripe::geometry::{Cell, Geometry};

/// About as many segments as can be open or on their way to the disks at once.
const LOOKAHEAD_SEGMENTS: u64 = 16;
/// A disk holds back at most one part in this many of its size.
const MAX_HELD_BACK: u64 = 4;
/// About as many stripes as can be written at once.
pub(in crate::store) const MAX_CONCURRENT: u64 = 6;

/// A layout, and the size of its full stripes.
#[derive(Clone)]
pub struct Width {
    pub geometry: Arc<Geometry>,
    pub cell: Cell,
}

impl Width {
    /// With the longest stripes that keep within these lengths of a shard and a segment.
    fn new(geometry: Arc<Geometry>, shard: u64, segment: usize, has_platters: bool) -> Width {
        Width { cell: full_cell(&geometry, shard, segment, has_platters), geometry }
    }

    /// For a `geometry` of the same code.
    pub(in crate::store) fn with_geometry(&self, geometry: Arc<Geometry>) -> Width {
        Width { geometry, cell: self.cell }
    }

    pub fn segment_len(&self) -> usize {
        self.geometry.layout.k() * self.cell.0
    }

    pub(in crate::store) fn shard_len(&self) -> u64 {
        (self.geometry.depth() * self.cell.0) as u64
    }

    /// The bytes of the shards that `len` bytes of data would take.
    pub fn stored_len(&self, len: u64) -> u64 {
        let (geometry, segment) = (&self.geometry, self.segment_len() as u64);
        let stripe = |len: u64| if len == 0 { 0 } else { geometry.stripe_len(geometry.cell_for(len as usize)) };
        len / segment * stripe(segment) + stripe(len % segment)
    }

    /// What is left of `data` bytes once the shards' checksums have had their share.
    fn net(&self, data: u64) -> u64 {
        let payload = self.geometry.shards[0].len() * self.cell.0;
        let file = self.geometry.shard_len(0, self.cell) + CHECKSUM;
        (u128::from(data) * payload as u128 / file as u128) as u64
    }

    /// The least that is left of `rooms`, the greatest first, after a stripe of `len` bytes. None if they are too few.
    fn least_left(&self, rooms: &[i128], len: usize) -> Option<i128> {
        let (cell, width) = (self.geometry.cell_for(len), self.geometry.layout.width());
        let mut shards: Vec<_> = (0..width).map(|slot| self.geometry.shard_len(slot, cell) as i128).collect();
        shards.sort_unstable_by(|a, b| b.cmp(a));
        rooms.get(..width)?.iter().zip(shards).map(|(room, shard)| room - shard).min()
    }
}

/// The width for one stripe.
pub(in crate::store) struct Choice<'a> {
    pub width: &'a Width,
    /// Whether it could be another if the stripes that are being written were counted.
    pub is_close: bool,
}

pub struct Widths {
    /// The widest first.
    all: Vec<Width>,
    /// The sizes of the drives, the largest first.
    sizes: Vec<u64>,
    pub(super) mixer: Mixer,
}

fn above_zero(rooms: &[i128]) -> Vec<u64> {
    rooms.iter().map(|room| (*room).clamp(0, u64::MAX.into()) as u64).collect()
}

fn descending(rooms: &[i128]) -> Vec<i128> {
    let mut rooms = rooms.to_vec();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    rooms
}

impl Widths {
    /// `geometries` come widest first, and `sizes` are those of the whole drives. No shard is longer than one of the
    /// widest layout, so the same reserve serves for all.
    pub(in crate::store) fn new(
        geometries: &[Arc<Geometry>],
        sizes: &[u64],
        shard: u64,
        segment: usize,
        has_platters: bool,
    ) -> Widths {
        let shard = Width::new(geometries[0].clone(), shard, segment, has_platters).shard_len();
        let mut sizes = sizes.to_vec();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        Widths {
            all: geometries.iter().map(|geometry| Width::new(geometry.clone(), shard, segment, has_platters)).collect(),
            mixer: Mixer::new(geometries.iter().map(|geometry| &geometry.layout), &sizes),
            sizes,
        }
    }

    pub fn all(&self) -> &[Width] {
        &self.all
    }

    pub fn widest(&self) -> &Width {
        &self.all[0]
    }

    /// The width of the stripes of `layout`, if new ones may have it.
    pub fn of(&self, layout: LayoutId) -> Option<&Width> {
        self.position(layout).map(|at| &self.all[at])
    }

    pub fn position(&self, layout: LayoutId) -> Option<usize> {
        self.all.iter().position(|width| width.geometry.id == layout)
    }

    /// The bytes of data of each width that fill these rooms.
    pub fn mix(&self, rooms: &[i128]) -> Vec<u64> {
        self.all.iter().zip(self.mixer.mix(&above_zero(rooms))).map(|(width, data)| width.net(data)).collect()
    }

    pub fn fit(&self, rooms: &[i128]) -> u64 {
        total(&self.mix(rooms))
    }

    /// The bytes of data of each width that may be written before any narrower stripe.
    ///
    /// The metadata is on every disk, and goes on growing after the smaller ones are full. So each of those holds back
    /// `holdback` bytes for each byte that still fits without it, and is filled only together with the last.
    fn usable_now(&self, rooms: &[i128], holdback: f64) -> Vec<u64> {
        let (mix, rooms) = (self.mix(rooms), descending(rooms));
        let usable = |(at, width): (usize, &Width)| {
            let last = width.geometry.layout.width() - 1;
            let most = self.sizes.get(last).or(self.sizes.last()).map_or(0, |size| size / MAX_HELD_BACK);
            let held_back = i128::from(((total(&mix[at + 1..]) as f64 * holdback) as u64).min(most));
            let fullest = rooms.get(last).map_or(0, |room| room - held_back);
            let data = fullest.max(0) * width.segment_len() as i128 / i128::from(width.shard_len());
            if held_back == 0 { mix[at] } else { data.min(mix[at].into()) as u64 }
        };
        self.all.iter().enumerate().map(usable).collect()
    }

    /// The width for a stripe of `len` bytes: the widest of the mix that has room for it. If none has, the one that goes
    /// least deep into any disk's reserve.
    pub(in crate::store) fn choose(&self, rooms: &[i128], len: usize, holdback: f64) -> Choice<'_> {
        let padded = |width: &Width| (width.geometry.layout.k() * width.geometry.cell_for(len).0) as u64;
        let mut usable = self.all.iter().zip(self.usable_now(rooms, holdback));
        let (width, data) = usable.find(|(width, data)| *data >= padded(width)).unwrap_or_else(|| {
            let rooms = descending(rooms);
            (self.all.iter().rev().max_by_key(|width| width.least_left(&rooms, len)).unwrap_or(self.widest()), 0)
        });
        Choice { width, is_close: self.all.len() > 1 && data < MAX_CONCURRENT * width.segment_len() as u64 }
    }

    /// The width whose segments are opened now. A segment is sealed later, so this is the narrowest that comes soon.
    pub(in crate::store) fn next(&self, rooms: &[i128], holdback: f64) -> &Width {
        let (mut next, mut ahead) = (self.widest(), 0_u64);
        for (width, data) in self.all.iter().zip(self.usable_now(rooms, holdback)) {
            if ahead < LOOKAHEAD_SEGMENTS * next.segment_len() as u64 && data >= 2 * width.segment_len() as u64 {
                next = width;
            }
            ahead = ahead.saturating_add(data);
        }
        next
    }
}
