//! The segments that are in memory: the open one, and those that are closed and wait to be sealed.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::geometry::Geometry;
use super::limits::Pending;
use super::records::DAMAGED;
use super::segment::Summary;
use super::stripe::LONGEST_SEGMENT;
use super::{Owner, SegmentId, Slice, Span};
use crate::disk::{Buf, Serial};
use crate::error::Result;
use crate::meta::{Key, Table, Tree, decode};

/// A segment is closed at this many owners, which bounds the memory and the metadata that one needs.
const MOST_OWNERS: usize = 1 << 18;

struct Open {
    id: SegmentId,
    geometry: Arc<Geometry>,
    buf: Buf,
    len: usize,
    summary: Summary,
}

pub struct Closed {
    pub id: SegmentId,
    /// The bytes, and zeros after them.
    pub buf: Arc<Buf>,
    pub len: usize,
    /// Held while it is sealed, and set once there is no more need to.
    pub done: Mutex<bool>,
}

#[derive(Default)]
pub struct Unsealed {
    open: Option<Open>,
    closed: BTreeMap<SegmentId, (Arc<Closed>, Summary)>,
    /// Those that were closed since they were last asked for.
    newly_closed: Vec<Arc<Closed>>,
}

impl Unsealed {
    /// Reads the segments that the journal of a history that ends in `epoch` carries.
    pub fn load(tree: &Tree, epoch: u32, is_sealed: impl Fn(SegmentId) -> Result<bool>) -> Result<Unsealed> {
        let mut found: BTreeMap<SegmentId, (Vec<u8>, Summary)> = BTreeMap::new();
        let tails = Table::Tail.key();
        tree.scan(&tails, &tails, |mut key, value| {
            let (segment, offset) = (SegmentId(Key::take_number(&mut key)?), Key::take_number(&mut key)?);
            let (owners, tail): (Vec<Owner>, &[u8]) = decode(value)?;
            let (bytes, summary) = found.entry(segment).or_default();
            let follows =
                offset == bytes.len() as u64 && !tail.is_empty() && bytes.len() + tail.len() <= LONGEST_SEGMENT;
            // A serial that is yet to be handed out would come to name two things.
            if !follows || is_sealed(segment)? || Serial(segment.0).epoch() > epoch {
                return Err(DAMAGED);
            }
            bytes.extend(tail);
            summary.load_tail(owners, tail.len());
            Ok(true)
        })?;
        let mut unsealed = Unsealed::default();
        found
            .into_iter()
            .for_each(|(id, (bytes, summary))| _ = unsealed.add_closed(id, Buf::sectors(&bytes), bytes.len(), summary));
        Ok(unsealed)
    }

    fn add_closed(&mut self, id: SegmentId, buf: Buf, len: usize, summary: Summary) -> Arc<Closed> {
        let closed = Arc::new(Closed { id, buf: Arc::new(buf), len, done: Mutex::new(false) });
        self.closed.insert(id, (closed.clone(), summary));
        closed
    }

    /// Adds as much of `bytes` as the open segment takes. If there is none, `new` gives the id, layout and length of one.
    pub fn append(
        &mut self,
        owner: (u64, u64),
        bytes: &[u8],
        new: impl FnOnce() -> (SegmentId, Arc<Geometry>, usize),
    ) -> Span {
        let open = self.open.get_or_insert_with(|| {
            let (id, geometry, len) = new();
            Open { id, geometry, buf: Buf::dirty(len), len: 0, summary: Summary::default() }
        });
        let len = bytes.len().min(open.buf.len() - open.len);
        let span = Span { segment: open.id, offset: open.len as u32, len: len as u32 };
        open.buf[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        open.summary.own(Owner { inode: owner.0, offset: owner.1, len: span.len });
        if open.len == open.buf.len() || open.summary.owners().len() >= MOST_OWNERS {
            let closed = self.close();
            self.newly_closed.extend(closed);
        }
        span
    }

    /// Closes the open segment, if there is one.
    pub fn close(&mut self) -> Option<Arc<Closed>> {
        let Open { id, geometry, mut buf, len, summary } = self.open.take()?;
        buf.truncate(geometry.cell_for(len).0 * geometry.layout.k());
        buf[len..].fill(0);
        Some(self.add_closed(id, buf, len, summary))
    }

    pub fn take_newly_closed(&mut self) -> Vec<Arc<Closed>> {
        std::mem::take(&mut self.newly_closed)
    }

    /// The length and the summary of the open segment.
    pub fn open(&self) -> Option<(usize, &Summary)> {
        self.open.as_ref().map(|open| (open.len, &open.summary))
    }

    /// The closed segments, the oldest first.
    pub fn closed(&self) -> impl Iterator<Item = (&Arc<Closed>, &Summary)> {
        self.closed.values().map(|(closed, summary)| (closed, summary))
    }

    pub fn summary(&self, segment: SegmentId) -> Option<&Summary> {
        self.closed.get(&segment).map(|(_, summary)| summary)
    }

    pub fn remove(&mut self, segment: SegmentId) -> Option<Summary> {
        self.closed.remove(&segment).map(|(_, summary)| summary)
    }

    /// The bytes of `span`, if they are here.
    pub fn read(&self, span: Span) -> Option<Slice> {
        let range = span.range();
        if let Some((closed, _)) = self.closed.get(&span.segment) {
            return (range.end <= closed.len).then(|| Slice::of(closed.buf.clone(), range));
        }
        let open = self.open.as_ref().filter(|open| open.id == span.segment)?;
        open.buf[..open.len].get(range).map(|bytes| Buf::padded(bytes, bytes.len()).into())
    }

    pub fn pending(&self) -> Pending {
        let all = self.closed().map(|(closed, summary)| (closed.len, summary)).chain(self.open());
        all.fold(Pending::default(), |sum, (len, summary)| Pending {
            data: sum.data + len as u64,
            metadata: sum.metadata + summary.metadata_len() as u64,
        })
    }

    /// Lets the commit in progress carry the new bytes of a closed segment, or without one, of the open segment.
    pub fn save_tails(&mut self, tree: &mut Tree, closed: Option<SegmentId>, margin: usize) {
        match (closed.map(|id| self.closed.get_mut(&id)), &mut self.open) {
            (Some(Some((closed, summary))), _) => {
                summary.save_tails(tree, closed.id, &closed.buf[..closed.len], margin)
            }
            (None, Some(open)) => open.summary.save_tails(tree, open.id, &open.buf[..open.len], margin),
            _ => {}
        }
    }

    pub fn raise_margins(&mut self, margin: usize) {
        let summaries = self.closed.values_mut().map(|(_, summary)| summary);
        summaries
            .chain(self.open.as_mut().map(|open| &mut open.summary))
            .for_each(|summary| summary.raise_margin(margin));
    }
}
