//! Working out what deleting some snapshots would free, from the old values that only they have.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::meta::{Search, SnapshotId, Table};
use crate::store::{SegmentId, Span, Transactions, Weight};

const AT_A_TIME: usize = 1024;
/// The most extents in memory. With more, the search is repeated for the later segments.
const MAX_EXTENTS: usize = 1 << 21;

/// The extents that would go, of the segments from `first` on, in order. If they are too many, also the segment that
/// they end before.
fn extents(
    transactions: &Transactions,
    doomed: &BTreeSet<SnapshotId>,
    first: SegmentId,
) -> Result<(Vec<Span>, Option<SegmentId>)> {
    let (mut spans, mut end, mut searched) = (Vec::<Span>::new(), None, SnapshotId::BEGINNING);
    let mut most = MAX_EXTENTS;
    for id in doomed {
        if *id < searched {
            continue;
        }
        let gap = transactions.view().tree().timeline().gap(*id, |id| doomed.contains(&id));
        searched = gap.end;
        let mut search = Search::within(gap).only(Table::Extent);
        while !search.is_over() {
            let view = transactions.view();
            for old in search.next(view.tree(), AT_A_TIME)? {
                let span = Span::of_entry(&old.key, old.value(view.tree())?.as_deref())?;
                spans.extend(span.filter(|span| span.segment >= first && end.is_none_or(|end| span.segment < end)));
            }
            if spans.len() > most {
                spans.sort_unstable_by_key(|span| span.segment);
                end = spans[most / 2..].iter().map(|span| span.segment).find(|later| *later > spans[0].segment).or(end);
                spans.retain(|span| end.is_none_or(|end| span.segment < end));
                most = most.max(2 * spans.len());
            }
        }
    }
    spans.sort_unstable_by_key(|span| span.segment);
    Ok((spans, end))
}

/// The bytes of one segment that have no extent but `spans`.
fn only_theirs(transactions: &Transactions, spans: &[Span]) -> Result<Weight> {
    let mut edges: Vec<(u32, i64)> = spans.iter().flat_map(|span| [(span.offset, 1), (span.end(), -1)]).collect();
    edges.sort_unstable();
    let (mut count, mut bytes) = (0, Weight::default());
    for pair in edges.windows(2) {
        count += pair[0].1;
        let span = Span { offset: pair[0].0, len: pair[1].0 - pair[0].0, ..spans[0] };
        if count > 0 && span.len > 0 {
            let view = transactions.view();
            for share in view.shares(span)?.iter().filter(|share| (share.files, share.snapshots) == (0, count as u64)) {
                bytes += view.weigh(share.place)?;
            }
        }
    }
    Ok(bytes)
}

pub(super) fn by(transactions: &Transactions, doomed: &BTreeSet<SnapshotId>) -> Result<Weight> {
    let (mut bytes, mut next) = (Weight::default(), Some(SegmentId(0)));
    while let Some(first) = next {
        let spans;
        (spans, next) = extents(transactions, doomed, first)?;
        for of_segment in spans.chunk_by(|one, other| one.segment == other.segment) {
            bytes += only_theirs(transactions, of_segment)?;
        }
    }
    Ok(bytes)
}
