//! Finding changed bytes that the receiver already has, so that a clone arrives as a clone.
//!
//! Bytes are known by their span, which never changes while they are shared. Nothing lists the extents of a span, so the
//! base is searched for them: first where the span was written, and then everywhere, for a time that is in proportion to
//! the bytes at stake. What is not found is sent as a copy, which costs space and nothing else.

use std::collections::BTreeMap;

use roaring::RoaringTreemap;

use super::{Record, Scope};
use crate::error::Result;
use crate::fs::Ino;
use crate::fs::extent::{self, Extent};
use crate::meta::{Key, Map, Table};
use crate::store::{Owner, SegmentId, Span, Transactions, View};

/// The most shared ranges of one stream that are kept track of.
const MAX_RANGES: usize = 1 << 20;
/// A search looks at this many extents, and at one more for each so many bytes that it may save.
const MIN_SEARCH: u64 = 100_000;
const BYTES_PER_LOOK: u64 = 256;
/// The most extents that are read under one view.
const AT_A_TIME: usize = 1024;

/// Ranges of segments that do not overlap, each with the file that has its bytes and their offset there.
#[derive(Default)]
struct Holders(BTreeMap<(SegmentId, u32), (Ino, Extent)>);

impl Holders {
    /// All of `extent` in parts, each with the file and the offset at which its bytes are held, if they are.
    fn cut(&self, extent: Extent) -> Vec<(Extent, Option<(Ino, u64)>)> {
        let (span, mut parts, mut done) = (extent.span, Vec::new(), extent.span.offset);
        for (_, (ino, held)) in self.0.range((span.segment, span.offset + 1)..=(span.segment, u32::MAX)) {
            let Some(both) = held.span.within(done..span.end()) else { break };
            parts.extend(span.within(done..both.offset).map(|gap| (extent.at(gap), None)));
            parts.push((extent.at(both), Some((*ino, held.at(both).start))));
            done = both.end();
        }
        parts.extend(span.within(done..span.end()).map(|rest| (extent.at(rest), None)));
        parts
    }

    /// The parts of `extent` whose bytes are held, or those whose bytes are not.
    fn parts(&self, extent: Extent, are_held: bool) -> Vec<Extent> {
        self.cut(extent).into_iter().filter(|(_, at)| at.is_some() == are_held).map(|(part, _)| part).collect()
    }

    /// Adds the bytes of `extent` that have no holder yet.
    fn add(&mut self, ino: Ino, extent: Extent) {
        for part in self.parts(extent, false) {
            if self.0.len() < MAX_RANGES {
                self.0.insert((part.span.segment, part.span.end()), (ino, part));
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Clones {
    /// The changed bytes that more than one extent refers to.
    shared: Holders,
    /// Those of them that the base has, and those that the stream has brought so far.
    in_base: Holders,
    sent: Holders,
}

/// The owners of one segment, each after the offset at which its bytes probably begin there.
#[derive(Default)]
struct SegmentOwners(Option<SegmentId>, Vec<(u64, Owner)>);

impl SegmentOwners {
    /// The ranges of files that were probably written to `place`, each with the offset in the segment that it begins at.
    fn of(&mut self, view: &View, place: Span) -> Result<&[(u64, Owner)]> {
        if self.0.replace(place.segment) != Some(place.segment) {
            let (owners, mut end) = (view.owners(place.segment)?, 0);
            let placed = owners.into_iter().filter(|owner| owner.shared().is_none()).map(|owner| {
                end += u64::from(owner.len);
                (end - u64::from(owner.len), owner)
            });
            self.1 = placed.collect();
        }
        let first = self.1.partition_point(|(start, owner)| start + u64::from(owner.len) <= place.offset.into());
        Ok(&self.1[first..self.1.partition_point(|(start, _)| *start < place.end().into())])
    }
}

impl Clones {
    /// Notes some changed bytes of a file.
    pub fn note(&mut self, view: &View, ino: Ino, extent: Extent) -> Result<()> {
        if view.has_shares() {
            let shared = view.shares(extent.span)?.into_iter().filter(|it| it.files.saturating_add(it.snapshots) > 1);
            shared.for_each(|share| self.shared.add(ino, extent.at(share.span)));
        }
        Ok(())
    }

    /// Notes which of the shared bytes an extent of the base has.
    fn offer(&mut self, view: &View, base: &Scope, ino: Ino, extent: Extent) -> Result<()> {
        let wanted = self.shared.parts(extent, true);
        if !wanted.is_empty() && base.inode(view.tree(), ino)?.is_some() {
            wanted.into_iter().for_each(|part| self.in_base.add(ino, part));
        }
        Ok(())
    }

    /// Looks for the shared bytes in the files that they were written to. Returns how many may be elsewhere in the base.
    fn search_owners(&mut self, transactions: &Transactions, base: &Scope) -> Result<u64> {
        let (mut owners, mut missing) = (SegmentOwners::default(), 0);
        for (ino, extent) in Vec::from_iter(self.shared.0.values().copied()) {
            let (view, mut is_original) = (transactions.view(), false);
            for share in view.shares(extent.span)? {
                for (start, owner) in owners.of(&view, share.place)? {
                    let offset = owner.offset.wrapping_add(share.place.offset.into()).wrapping_sub(*start);
                    is_original |= (owner.inode, offset) == (ino.0, extent.at(share.span).start);
                    let range = owner.offset..owner.offset.saturating_add(owner.len.into());
                    for found in extent::map(&base.files(view.tree())?, Ino(owner.inode), &range)? {
                        self.offer(&view, base, Ino(owner.inode), found)?;
                    }
                }
            }
            if !is_original {
                missing += self.in_base.parts(extent, false).iter().map(|part| u64::from(part.span.len)).sum::<u64>();
            }
        }
        Ok(missing)
    }

    /// Offers the extents of the base whose keys start with `prefix`, as far as `looks` go.
    fn scan(&mut self, transactions: &Transactions, base: &Scope, prefix: Key, looks: &mut u64) -> Result<()> {
        let mut next = Some(prefix.clone());
        while let Some(from) = next.take().filter(|_| *looks > 0) {
            let (view, mut found) = (transactions.view(), Vec::new());
            base.files(view.tree())?.scan(&prefix, &from, |rest, value| {
                let (key, span) = (prefix.clone().name(rest), Span::of_extent(value)?);
                let rest = &mut &key[1..];
                let (ino, end) = (Ino(Key::take_number(rest)?), Key::take_number(rest)?);
                found.extend(end.checked_sub(span.len.into()).map(|start| (ino, Extent { start, span })));
                next = (found.len() == AT_A_TIME).then(|| key.name(&[0]));
                Ok(next.is_none())
            })?;
            *looks = looks.saturating_sub(found.len().max(1) as u64);
            found.into_iter().try_for_each(|(ino, extent)| self.offer(&view, base, ino, extent))?;
        }
        Ok(())
    }

    /// Finds the shared bytes that the base has. A file that was moved by cloning and deleting it is among the `touched`.
    pub fn search(&mut self, transactions: &Transactions, base: &Scope, touched: &RoaringTreemap) -> Result<()> {
        let missing = self.search_owners(transactions, base)?;
        if missing > 0 {
            let [mut near, mut far] = [MIN_SEARCH + missing / BYTES_PER_LOOK; 2];
            touched.iter().try_for_each(|ino| self.scan(transactions, base, Table::Extent.at(ino), &mut near))?;
            if self.shared.0.values().any(|(_, extent)| !self.in_base.parts(*extent, false).is_empty()) {
                self.scan(transactions, base, Table::Extent.key(), &mut far)?;
            }
        }
        Ok(())
    }

    /// The records that give a file the bytes of `extent`, each with its span. Later calls count on their being sent.
    pub fn records(&mut self, ino: Ino, extent: Extent) -> Vec<(Record, Span)> {
        let record = |part: Extent, holder: Option<(Ino, u64)>, is_in_base| {
            let (offset, len) = (part.start, part.span.len.into());
            let clone = |(from, from_offset)| Record::Clone { ino, offset, len, is_in_base, from, from_offset };
            (holder.map_or(Record::Data { ino, offset, len }, clone), part.span)
        };
        let mut records = Vec::new();
        for (part, holder) in self.in_base.cut(extent) {
            if holder.is_some() {
                records.push(record(part, holder, true));
                continue;
            }
            records.extend(self.sent.cut(part).into_iter().map(|(part, holder)| record(part, holder, false)));
            self.shared.parts(part, true).into_iter().for_each(|shared| self.sent.add(ino, shared));
        }
        records
    }
}
