//! From a stripe back to the bytes of it that something still refers to.

use std::ops::Range;

use super::Ino;
use super::extent::{self, Extent};
use crate::error::Result;
use crate::meta::Tree;
use crate::store::{Owner, SegmentId, Span, View};

/// About the bytes of metadata of an owner, of a shared range that has moved, and of the place in that.
const OWNER_LEN: u64 = 8;
const RANGE_LEN: u64 = 32;
const PLACE_LEN: u64 = 12;

/// Some live bytes of a stripe.
#[derive(Clone, Copy)]
pub(super) struct Live {
    /// The bytes as extents name them, and where they lie.
    pub span: Span,
    pub place: Span,
    /// The file that has them and their offset in it, unless they are shared.
    pub file: Option<(Ino, u64)>,
}

impl Live {
    /// `len` of the bytes, after the first `skipped`.
    pub fn part(&self, skipped: u32, len: u32) -> Live {
        let file = self.file.map(|(ino, start)| (ino, start + u64::from(skipped)));
        Live { span: self.span.part(skipped, len), place: self.place.part(skipped, len), file }
    }
}

/// A range that was written again and again is listed as often, so overlaps are joined.
fn joined(owners: impl Iterator<Item = (u64, u64, u32)>) -> Vec<(u64, Range<u64>)> {
    let mut ranges: Vec<_> = owners.map(|(of, start, len)| (of, start..start.saturating_add(len.into()))).collect();
    ranges.sort_by_key(|(of, range)| (*of, range.start));
    ranges.dedup_by(|(next_of, next), (of, range)| {
        next_of == of && next.start <= range.end && {
            range.end = range.end.max(next.end);
            true
        }
    });
    ranges
}

/// The extents in `segment` of the files that its `owners` name, in their order.
pub(super) fn extents(tree: &Tree, segment: SegmentId, owners: &[Owner]) -> Result<Vec<(Ino, Extent)>> {
    let mut extents = Vec::new();
    let files = owners.iter().filter(|owner| owner.shared().is_none());
    for (inode, range) in joined(files.map(|Owner { inode, offset, len }| (*inode, *offset, *len))) {
        let here = extent::map(tree, Ino(inode), &range)?.into_iter().filter(|extent| extent.span.segment == segment);
        extents.extend(here.map(|extent| (Ino(inode), extent)));
    }
    Ok(extents)
}

/// Each live byte once: those of single files in their order, and then the shared ones.
pub(super) fn of_stripe(view: &View, segment: SegmentId) -> Result<Vec<Live>> {
    of_owners(view, segment, &view.owners(segment)?)
}

/// What [`of_stripe`] gives, for a caller that has read the stripe's `owners` already.
pub(super) fn of_owners(view: &View, segment: SegmentId, owners: &[Owner]) -> Result<Vec<Live>> {
    let mut live = Vec::new();
    for (ino, extent) in extents(view.tree(), segment, owners)? {
        let own = view.shares(extent.span)?.into_iter().filter(|share| !share.is_listed);
        let file = |span| Some((ino, extent.at(span).start));
        live.extend(own.map(|share| Live { span: share.span, place: share.span, file: file(share.span) }));
    }
    let sources = owners.iter().filter_map(Owner::shared).chain([Span { segment, offset: 0, len: u32::MAX }]);
    for (source, range) in joined(sources.map(|span| (span.segment.0, span.offset.into(), span.len))) {
        let span =
            Span { segment: SegmentId(source), offset: range.start as u32, len: (range.end - range.start) as u32 };
        let here = view.shares(span)?.into_iter().filter(|share| share.is_listed && share.place.segment == segment);
        live.extend(here.map(|share| Live { span: share.span, place: share.place, file: None }));
    }
    Ok(live)
}

/// About the bytes of metadata that moving each of `live` adds, if they move in this order.
pub(super) fn costs_of_moving(tree: &Tree, live: &[Live]) -> Vec<u64> {
    let cost = |(at, one): (usize, &Live)| {
        let Some((ino, _)) = one.file else { return if one.place == one.span { PLACE_LEN } else { 0 } };
        let follows = at > 0 && live[at - 1].span.end() == one.span.offset;
        // An extent that a snapshot has stays as it is, and its bytes are listed as moved.
        OWNER_LEN + if !follows && tree.timeline().newest_with(ino.0).is_some() { RANGE_LEN } else { 0 }
    };
    live.iter().enumerate().map(cost).collect()
}

/// About the bytes of the list of a stripe's owners, which goes with it.
pub(super) fn owners_len(owners: &[Owner]) -> u64 {
    owners.len() as u64 * OWNER_LEN
}
