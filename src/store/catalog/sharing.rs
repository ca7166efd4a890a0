//! Bytes that more than one extent refers to, or that a snapshot does: how many refer to them, and where they now lie.
//!
//! A range of a segment that is not listed here has at most one extent, which is of the file that wrote it, at the
//! offset where it did. Once listed, a range stays so until nothing refers to it. Its extents are then never rewritten:
//! when its bytes move, the list says where to, so they move once however many share them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode};
use crate::store::stripe::weight::Turned;
use crate::store::{SegmentId, Span};

const DAMAGED: Error = Error::Damaged("the table of shared ranges");

/// Bytes of a segment that have as many extents each, and lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shared {
    /// The bytes as extents name them, and where they lie.
    pub span: Span,
    pub place: Span,
    /// The extents of files as they are now, and those that are old values.
    pub files: u64,
    pub snapshots: u64,
    pub is_listed: bool,
}

/// The length, the two counts, and the place if the bytes have moved.
type SharedRecord = (u32, u64, u64, Option<(SegmentId, u32)>);

fn key(segment: SegmentId, end: u32) -> Key {
    Table::Shared.at(segment.0).number(end.into())
}

impl Shared {
    fn unlisted(span: Span) -> Shared {
        Shared { span, place: span, files: 1, snapshots: 0, is_listed: false }
    }

    fn load(segment: SegmentId, end: u64, (len, files, snapshots, moved): SharedRecord) -> Result<Shared> {
        let offset = u32::try_from(end).ok().and_then(|end| end.checked_sub(len)).filter(|_| len > 0).ok_or(DAMAGED)?;
        let span = Span { segment, offset, len };
        let place = moved.map_or(span, |(segment, offset)| Span { segment, offset, len });
        place.offset.checked_add(len).ok_or(DAMAGED)?;
        Ok(Shared { span, place, files, snapshots, is_listed: true })
    }

    fn save(&self, tree: &mut Tree) {
        let moved = (self.place != self.span).then_some((self.place.segment, self.place.offset));
        tree.put::<SharedRecord>(self.key(), &(self.span.len, self.files, self.snapshots, moved));
    }

    fn key(&self) -> Key {
        key(self.span.segment, self.span.end())
    }

    /// The part between these offsets of its span's segment.
    fn within(&self, start: u32, end: u32) -> Option<Shared> {
        let span = self.span.within(start..end)?;
        Some(Shared { span, place: self.place.part(span.offset - self.span.offset, span.len), ..*self })
    }

    /// Takes in `next` if it goes on where this ends, in every respect.
    fn absorb(&mut self, next: &Shared) -> bool {
        let follows = (self.files, self.snapshots) == (next.files, next.snapshots)
            && self.span.end() == next.span.offset
            && (self.place.segment, self.place.end()) == (next.place.segment, next.place.offset);
        if follows {
            (self.span.len, self.place.len) = (self.span.len + next.span.len, self.span.len + next.span.len);
        }
        follows
    }

    fn is_live(&self) -> bool {
        self.files > 0 || self.snapshots > 0
    }

    /// Its bytes, if only snapshots have them.
    fn held(&self) -> u64 {
        if self.files == 0 && self.snapshots > 0 { self.span.len.into() } else { 0 }
    }
}

/// Cuts `span` along the `listed` ranges, which are in order.
fn tile(span: Span, listed: &[Shared]) -> Vec<Shared> {
    let (mut shares, mut done) = (Vec::new(), span.offset);
    for share in listed {
        let Some(share) = share.within(done, span.end()) else { continue };
        shares.extend(span.within(done..share.span.offset).map(Shared::unlisted));
        shares.push(share);
        done = share.span.end();
    }
    shares.extend(span.within(done..span.end()).map(Shared::unlisted));
    shares
}

/// By how much the counts of some bytes change as a transaction ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Recount {
    pub span: Span,
    pub files: i64,
    pub snapshots: i64,
}

/// Sums up `changes`, so that each byte is recounted once however many extents had it.
pub(in crate::store) fn sum_up(changes: &[Recount]) -> Vec<Recount> {
    let ends = |&Recount { span, files, snapshots }: &Recount| {
        [(span.segment, span.offset, files, snapshots), (span.segment, span.end(), -files, -snapshots)]
    };
    let mut edges: Vec<_> = changes.iter().flat_map(ends).collect();
    edges.sort_unstable();
    let (mut sums, mut files, mut snapshots) = (Vec::<Recount>::new(), 0, 0);
    for (edge, next) in edges.iter().zip(edges.iter().skip(1)) {
        (files, snapshots) = (files + edge.2, snapshots + edge.3);
        if (files, snapshots) != (0, 0) && edge.0 == next.0 && edge.1 < next.1 {
            sums.push(Recount {
                span: Span { segment: edge.0, offset: edge.1, len: next.1 - edge.1 },
                files,
                snapshots,
            });
        }
    }
    sums.dedup_by(|next, last| {
        let joins = (last.span.segment, last.span.end()) == (next.span.segment, next.span.offset)
            && (last.files, last.snapshots) == (next.files, next.snapshots);
        last.span.len += if joins { next.span.len } else { 0 };
        joins
    });
    sums
}

pub struct Sharing {
    /// Whether the table may have entries. A pool without any pays nothing for it.
    is_used: AtomicBool,
}

impl Sharing {
    pub(in crate::store) fn load(tree: &Tree) -> Result<Sharing> {
        Ok(Sharing { is_used: AtomicBool::new(tree.has_any(&Table::Shared.key())?) })
    }

    pub(in crate::store) fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// The bytes that only snapshots refer to.
    pub(in crate::store) fn held(tree: &Tree) -> Result<u64> {
        Ok(tree.get(&Table::Held.key())?.unwrap_or(0))
    }

    /// Visits the place of every range that only snapshots refer to.
    pub(super) fn visit_held(tree: &Tree, mut visit: impl FnMut(Span) -> Result<()>) -> Result<()> {
        tree.scan(&Table::Shared.key(), &Table::Shared.key(), |mut rest, value| {
            let segment = SegmentId(Key::take_number(&mut rest)?);
            let share = Shared::load(segment, Key::take_number(&mut rest)?, decode(value)?)?;
            if share.held() > 0 {
                visit(share.place)?;
            }
            Ok(true)
        })
    }

    /// The listed ranges that overlap `span` or touch it, whole.
    fn around(&self, tree: &Tree, span: Span) -> Result<Vec<Shared>> {
        let mut found = Vec::new();
        if self.is_used() {
            tree.scan(&Table::Shared.at(span.segment.0), &key(span.segment, span.offset), |mut rest, value| {
                let share = Shared::load(span.segment, Key::take_number(&mut rest)?, decode(value)?)?;
                found.extend((share.span.offset <= span.end()).then_some(share));
                Ok(share.span.end() <= span.end())
            })?;
        }
        Ok(found)
    }

    /// Whether at least `count` listed ranges end in `span`. No more than those are looked at.
    pub(in crate::store) fn has_ranges(&self, tree: &Tree, span: Span, count: usize) -> Result<bool> {
        let ends =
            tree.numbered_from::<SharedRecord>(&Table::Shared.at(span.segment.0), u64::from(span.offset) + 1, count)?;
        Ok(ends.get(count - 1).is_some_and(|(end, _)| *end <= span.end().into()))
    }

    /// All of `span`, in order. What is not listed is taken to have one extent.
    pub(in crate::store) fn shares(&self, tree: &Tree, span: Span) -> Result<Vec<Shared>> {
        Ok(tile(span, &self.around(tree, span)?))
    }

    /// Lets `change` alter each part of `span`, and adds to `counts` what that does to the bytes of segments. Returns
    /// by how many the listed ranges have become more.
    pub(in crate::store) fn update(
        &self,
        tree: &mut Tree,
        span: Span,
        counts: &mut Vec<Turned>,
        change: impl Fn(&mut Shared),
    ) -> Result<isize> {
        let (old, mut held) = (self.around(tree, span)?, (0, 0));
        let mut new: Vec<Shared> = old.iter().filter_map(|share| share.within(0, span.offset)).collect();
        for before in tile(span, &old) {
            let mut after = before;
            change(&mut after);
            if !after.is_live() || after.place != before.place {
                counts.push(Turned::live(before.place, false));
                counts.extend(after.is_live().then_some(Turned::live(after.place, true)));
            }
            if (after.held(), after.place) != (before.held(), before.place) {
                counts.extend((before.held() > 0).then_some(Turned::held(before.place, false)));
                counts.extend((after.held() > 0).then_some(Turned::held(after.place, true)));
            }
            held = (held.0 + before.held(), held.1 + after.held());
            new.extend((after.is_listed && after.is_live()).then_some(after));
        }
        new.extend(old.iter().filter_map(|share| share.within(span.end(), u32::MAX)));
        new.dedup_by(|next, share| share.absorb(next));

        let find = |shares: &[Shared], share: &Shared| {
            shares.binary_search_by_key(&share.span.end(), |share| share.span.end()).ok().map(|at| shares[at])
        };
        old.iter().filter(|share| find(&new, share).is_none()).for_each(|share| tree.delete(share.key()));
        new.iter().filter(|share| find(&old, share) != Some(**share)).for_each(|share| share.save(tree));
        self.is_used.fetch_or(!new.is_empty(), Relaxed);
        if held.0 != held.1 {
            match Sharing::held(tree)?.saturating_add(held.1).saturating_sub(held.0) {
                0 => tree.delete(Table::Held.key()),
                total => tree.put(Table::Held.key(), &total),
            }
        }
        Ok(new.len() as isize - old.len() as isize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_gets_the_sum_of_the_changes_over_it_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let change = || {
                let span = Span { segment: SegmentId(rng.u64(..2)), offset: rng.u32(..30), len: rng.u32(1..10) };
                Recount { span, files: rng.i64(-1..=0), snapshots: rng.i64(-1..=1) }
            };
            let changes: Vec<_> = std::iter::repeat_with(change).take(11).collect();
            let sums = sum_up(&changes);
            for (segment, at) in (0..2).flat_map(|segment| (0..40).map(move |at| (SegmentId(segment), at))) {
                let over = |all: &[Recount]| {
                    let here = all.iter().filter(|one| one.span.segment == segment && one.span.range().contains(&at));
                    Vec::from_iter(here.map(|one| (one.files, one.snapshots)))
                };
                let sum = over(&changes).into_iter().fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
                assert_eq!(over(&sums), Vec::from_iter((sum != (0, 0)).then_some(sum)));
            }
        }
    }
}
