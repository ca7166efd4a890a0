//! Successors: new stripes that take over the live bytes of older ones, and are no weaker than those (invariant 9).

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Writer;
use crate::disk::{Buf, DiskId, SECTOR};
use crate::error::Result;
use crate::store::space::rooms;
use crate::store::stripe::frames::FrameCodecs;
use crate::store::stripe::geometry::Geometry;
use crate::store::stripe::segment::Summary;
use crate::store::write::sealer::{Draft, Freed, Homes, WrittenStripe};
use crate::store::{Catalog, Owner, Pinned, SegmentId, Width};

/// Live bytes of older stripes, put together to be written as a new one.
pub struct Moved<'a> {
    pub bytes: Buf,
    pub len: usize,
    pub owners: Vec<Owner>,
    /// The older stripes. Each has the bytes that were taken of it, unless it is emptied.
    pub from: &'a [(Pinned, Option<usize>)],
    /// What [`Writer::successor_width`] gave for the first of them, and for this credit.
    pub width: Width,
    pub credit: Credit,
    /// Given if the new stripe is a gathered one.
    pub homes: Option<&'a Homes>,
}

/// How much of the room that older stripes will give up is counted on, when their successor is placed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credit {
    /// Nothing, so the bytes leave the disks that are full.
    None,
    /// The shards of those stripes, so on a full pool the bytes go back to the same disks.
    Own,
    /// Like `Own`, and whatever those disks lack of their reserve. Compaction leaves them no fuller, so it may keep the
    /// width even then. A narrower stripe could take more room than it frees.
    InPlace,
    /// Like `Own`, and one shard on each disk that has any stripe of the same layout, for a job that goes on to rewrite
    /// those.
    OfLayout,
}

/// A successor whose shards may not be synced yet. It has to be given to [`Writer::adopt_successors`].
pub struct WrittenSuccessor<'a> {
    written: WrittenStripe,
    summary: Summary,
    from: &'a [(Pinned, Option<usize>)],
}

/// A new stripe that holds bytes of older ones. Whatever has not been pointed to it when this is dropped is dead.
pub struct Successor<'a> {
    catalog: &'a Catalog,
    pub segment: SegmentId,
}

impl Drop for Successor<'_> {
    fn drop(&mut self) {
        self.catalog.changes().let_go(self.segment);
    }
}

impl Writer {
    /// Tells whether the bytes of a segment's stripe are known to be no less safe in one that was written now.
    pub fn rewritable(&self) -> impl Fn(SegmentId) -> bool {
        let (geometry, targets) = (self.config.widest_geometry(), self.space.targets(None));
        let absent = Vec::from_iter(targets.iter().filter(|target| target.is_away).map(|target| target.disk.id));
        let absent = (targets.len() >= geometry.layout.width()).then_some(absent);
        move |segment| {
            let both = absent.as_ref().zip(self.catalog.stripe(segment).ok().flatten());
            both.is_some_and(|(absent, old)| self.reclaimer.is_no_weaker(&old, &geometry, absent))
        }
    }

    /// What each disk is counted as getting back, if each stripe of `from` gives up this share of its shards.
    fn credit(&self, from: &[(&Pinned, f64)], credit: Credit) -> BTreeMap<DiskId, u64> {
        let mut bytes = BTreeMap::new();
        if credit == Credit::OfLayout {
            let census = self.catalog.census().into_iter().map(|(_, group)| group);
            let alike = census.filter(|group| from.iter().any(|(old, _)| old.geometry.id == group.layout));
            let shard = self.space.shard_len();
            bytes.extend(alike.flat_map(|group| group.shards).map(|(place, _)| (place.disk, shard)));
        }
        // Where inodes are short, a shard of any length takes the room of a full one.
        let least = if self.space.is_short_of_inodes() { self.space.shard_len() } else { 0 };
        for (old, share) in from.iter().filter(|_| credit != Credit::None) {
            for (place, len) in old.shards() {
                let sum = bytes.entry(place.disk).or_default();
                *sum = sum.saturating_add((len.max(least) as f64 * share).ceil() as u64);
            }
        }
        if credit == Credit::InPlace {
            for candidate in self.space.candidates() {
                // The extra sector covers the rounding in what a room is said to hold.
                let lacking = (SECTOR as i128 - candidate.room).clamp(0, u64::MAX.into()) as u64;
                bytes.entry(candidate.disk.id).and_modify(|sum| *sum = sum.saturating_add(lacking));
            }
        }
        bytes
    }

    /// The width that a full stripe would get, if its bytes came from stripes like `old`.
    pub fn successor_width(&self, old: &Pinned, credit: Credit) -> Width {
        let widths = self.space.widths();
        let choose = |len: usize| {
            let credit = self.credit(&[(old, len as f64 / old.padded_len() as f64)], credit);
            let holdback = if credit.is_empty() { self.space.holdback() } else { 0.0 };
            widths.choose(&rooms(&self.sealer.targets(&credit, None)), len, holdback).width
        };
        let is_chosen = |width: &&Width| choose(width.segment_len()).geometry.id == width.geometry.id;
        widths.all().iter().find(is_chosen).unwrap_or_else(|| choose(old.packed_len as usize)).clone()
    }

    fn may_succeed(&self, from: &[(Pinned, Option<usize>)], geometry: &Geometry, absent: &[DiskId]) -> bool {
        from.iter().all(|(old, _)| self.reclaimer.is_no_weaker(old, geometry, absent))
    }

    /// Writes `moved` as a stripe that is no weaker than any that it comes from. It may use the floor of the reserve only
    /// if it frees as much. If it `may_defer` the syncs of its shards, several stripes can share them.
    pub fn write_successor<'a>(&self, moved: Moved<'a>, may_defer: bool) -> Result<WrittenSuccessor<'a>> {
        let Moved { mut bytes, len, owners, from, width: Width { geometry, .. }, credit, homes } = moved;
        bytes.truncate(geometry.cell_for(len).0 * geometry.layout.k());
        bytes[len..].fill(0);
        // The bytes are compressed no less than any of them were, unless that would shift them out of their columns.
        let codec = from.iter().filter_map(|(old, _)| old.codec()).max().max(self.codec()).filter(|_| homes.is_none());
        let packed = self.sealer.pack((&Arc::new(bytes), len), &geometry, &FrameCodecs::all(codec, len), &|| false);
        let share = |old: &Pinned, taken: Option<usize>| taken.map_or(1.0, |taken| taken as f64 / f64::from(old.len));
        let shares = Vec::from_iter(from.iter().map(|(old, taken)| (old, share(old, *taken))));
        let mut freed = Freed { credit: self.credit(&shares, credit), shards: BTreeMap::new() };
        for (place, len) in from.iter().filter(|(_, taken)| taken.is_none()).flat_map(|(old, _)| old.shards()) {
            *freed.shards.entry(place.disk).or_default() += len;
        }
        let (segment, mut summary) = (SegmentId(self.epoch.next_serial().0), Summary::default());
        owners.into_iter().for_each(|owner| summary.own(owner));
        let accept = &|geometry: &Geometry, absent: &[DiskId]| self.may_succeed(from, geometry, absent);
        let draft =
            Draft { segment, packed, owner_lists: summary.owner_lists(), accept, replaces: Some(&freed), homes };
        Ok(WrittenSuccessor { written: self.sealer.write(&draft, may_defer)?, summary, from })
    }

    /// Syncs what is not synced yet, and puts each stripe that is still safe enough into the catalog. The others are
    /// removed, which loses nothing, since their bytes have not left the older stripes.
    pub fn adopt_successors(&self, mut all: Vec<WrittenSuccessor>) -> Vec<Result<Successor<'_>>> {
        let are_judged = Vec::from_iter(all.iter().map(|one| one.written.is_synced()));
        self.sealer.sync(all.iter_mut().map(|one| &mut one.written));
        let adopt = |(WrittenSuccessor { written, summary, from }, is_judged): (WrittenSuccessor, bool)| {
            if !is_judged {
                self.sealer.judge(&written, &|geometry, absent| self.may_succeed(from, geometry, absent), false)?;
            }
            let (stripe, _output) = written.into_stripe();
            let segment = stripe.segment;
            self.catalog.changes().insert(stripe, summary, true);
            Ok(Successor { catalog: &self.catalog, segment })
        };
        all.into_iter().zip(are_judged).map(adopt).collect()
    }
}
