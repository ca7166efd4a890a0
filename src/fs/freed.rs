//! Working out what deleting some snapshots would free, from the old values that only they have.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::meta::{Search, SnapshotId, Table, entry_len};
use crate::store::{SegmentId, Span, Transactions, Weight};

const AT_A_TIME: usize = 1024;
/// The most extents in memory. With more, the search is repeated for the later segments.
const MAX_EXTENTS: usize = 1 << 21;

/// An old extent, and the last snapshot that has it.
type OldExtent = (Span, SnapshotId);
/// Amounts, each under the last snapshot that needs it.
type ByLast<T> = BTreeMap<SnapshotId, T>;

/// The extents that would go, of the segments from `first` on, in order. If they are too many, also the segment that
/// they end before.
fn extents(
    transactions: &Transactions,
    doomed: &BTreeSet<SnapshotId>,
    first: SegmentId,
) -> Result<(Vec<OldExtent>, Option<SegmentId>)> {
    let (mut spans, mut end, mut searched) = (Vec::<OldExtent>::new(), None, SnapshotId::BEGINNING);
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
                let span = span.filter(|span| span.segment >= first && end.is_none_or(|end| span.segment < end));
                spans.extend(span.map(|span| (span, old.last)));
            }
            if spans.len() > most {
                spans.sort_unstable_by_key(|(span, _)| span.segment);
                end = spans[most / 2..]
                    .iter()
                    .map(|(span, _)| span.segment)
                    .find(|later| *later > spans[0].0.segment)
                    .or(end);
                spans.retain(|(span, _)| end.is_none_or(|end| span.segment < end));
                most = most.max(2 * spans.len());
            }
        }
    }
    spans.sort_unstable_by_key(|(span, _)| span.segment);
    Ok((spans, end))
}

/// Adds the bytes of one segment that have no extent but `spans` to `bytes`.
fn only_theirs(transactions: &Transactions, spans: &[OldExtent], bytes: &mut ByLast<Weight>) -> Result<()> {
    let mut edges =
        Vec::from_iter(spans.iter().flat_map(|(span, last)| [(span.offset, 1, *last), (span.end(), -1, *last)]));
    edges.sort_unstable();
    // How many extents lie over the bytes between two edges: in all, and by their last snapshot.
    let (mut count, mut lasts) = (0_i64, ByLast::<i64>::new());
    for pair in edges.windows(2) {
        let (offset, change, last) = pair[0];
        count += change;
        if *lasts.entry(last).and_modify(|count| *count += change).or_insert(change) == 0 {
            lasts.remove(&last);
        }
        let span = Span { offset, len: pair[1].0 - offset, ..spans[0].0 };
        if let Some((last, _)) = lasts.last_key_value().filter(|_| span.len > 0) {
            let view = transactions.view();
            for share in view.shares(span)?.iter().filter(|share| (share.files, share.snapshots) == (0, count as u64)) {
                *bytes.entry(*last).or_default() += view.weigh(share.place)?;
            }
        }
    }
    Ok(())
}

/// The bytes of data that only the `doomed` snapshots have.
pub(super) fn by(transactions: &Transactions, doomed: &BTreeSet<SnapshotId>) -> Result<ByLast<Weight>> {
    let (mut bytes, mut next) = (ByLast::new(), Some(SegmentId(0)));
    while let Some(first) = next {
        let spans;
        (spans, next) = extents(transactions, doomed, first)?;
        for of_segment in spans.chunk_by(|(one, _), (other, _)| one.segment == other.segment) {
            only_theirs(transactions, of_segment, &mut bytes)?;
        }
    }
    Ok(bytes)
}

/// About the bytes of the old values of all snapshots, each of which is listed twice.
pub(super) fn metadata(transactions: &Transactions) -> Result<ByLast<u64>> {
    /// What the lifetime adds to each of its two keys.
    const LIFETIME_LEN: usize = 6;
    let (mut bytes, mut search) = (ByLast::new(), Search::within(SnapshotId::BEGINNING..SnapshotId::END));
    while !search.is_over() {
        let view = transactions.view();
        for old in search.next(view.tree(), AT_A_TIME)? {
            let (key_len, value_len) = (old.key.len() + LIFETIME_LEN, old.value(view.tree())?.map_or(0, |it| it.len()));
            *bytes.entry(old.last).or_default() += (entry_len(key_len, value_len) + entry_len(key_len, 0)) as u64;
        }
    }
    Ok(bytes)
}
