//! The segments that are in memory: the open ones, and those that are closed and wait to be sealed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::{Buf, Serial};
use crate::error::Result;
use crate::meta::{Key, Table, Tree, decode};
use crate::store::catalog::records::DAMAGED;
use crate::store::heads::Head;
use crate::store::space::limits::Pending;
use crate::store::stripe::MAX_SEGMENT_LEN;
use crate::store::stripe::frames::FrameCodecs;
use crate::store::stripe::geometry::Geometry;
use crate::store::stripe::segment::Summary;
use crate::store::{Codec, Owner, SegmentId, Slice, Span};

/// A segment is closed at this many owners, which bounds the memory and the metadata that one needs.
const MAX_OWNERS: usize = 1 << 18;

pub struct Open {
    pub id: SegmentId,
    geometry: Arc<Geometry>,
    buf: Buf,
    len: usize,
    pub summary: Summary,
    codecs: FrameCodecs,
    /// The writes that neither began a file nor followed the one before.
    scraps: usize,
}

impl Open {
    fn bytes(&self, span: Span) -> Option<&[u8]> {
        self.buf[..self.len].get(span.range()).filter(|_| span.segment == self.id)
    }

    /// Whether it is mostly scraps, none of it is in the journal, and it has as much as one transaction should sort,
    /// where a job takes `page` entries at a time.
    pub fn is_scattered(&self, page: usize) -> bool {
        let owners = self.summary.owners().len();
        let is_due = owners >= 2 * page || (owners > page / 2 && self.len >= self.buf.len() / 2);
        is_due && owners <= 4 * page && self.scraps > owners * 3 / 4 && self.summary.journaled() == 0
    }
}

pub struct Closed {
    pub id: SegmentId,
    /// The bytes, and zeros after them.
    pub buf: Arc<Buf>,
    pub len: usize,
    /// How its writers want it compressed. That is not known of one that an earlier mount left in the journal.
    pub codecs: Option<FrameCodecs>,
    /// Held while its shards are written, and while it becomes a stripe.
    pub sealing: Mutex<Sealing>,
    /// Whether that is [`Sealing::Unsynced`], for those who cannot wait for the lock.
    pub is_unsynced: AtomicBool,
}

/// How far a closed segment has got towards being a stripe.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sealing {
    NotBegun,
    /// Its shards are written, and wait for a sync that they share with others.
    Unsynced,
    /// That sync has failed, so it is written again, and synced at once.
    Failed,
    /// It is a stripe, or is needed no more.
    Done,
}

#[derive(Default)]
pub struct Unsealed {
    open: BTreeMap<Head, Open>,
    closed: BTreeMap<SegmentId, (Arc<Closed>, Summary)>,
    /// Those that nobody has been asked to seal yet.
    due: Vec<Arc<Closed>>,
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
                offset == bytes.len() as u64 && !tail.is_empty() && bytes.len() + tail.len() <= MAX_SEGMENT_LEN;
            // A serial that is yet to be handed out would come to name two things.
            if !follows || is_sealed(segment)? || Serial(segment.0).epoch() > epoch {
                return Err(DAMAGED);
            }
            bytes.extend(tail);
            summary.load_tail(owners, tail.len());
            Ok(true)
        })?;
        let mut unsealed = Unsealed::default();
        found.into_iter().for_each(|(id, (bytes, summary))| {
            _ = unsealed.add_closed(id, (Buf::sectors(&bytes), bytes.len()), summary, None)
        });
        Ok(unsealed)
    }

    fn add_closed(
        &mut self,
        id: SegmentId,
        (buf, len): (Buf, usize),
        summary: Summary,
        codecs: Option<FrameCodecs>,
    ) -> Arc<Closed> {
        let closed = Arc::new(Closed {
            id,
            buf: Arc::new(buf),
            len,
            codecs,
            sealing: Mutex::new(Sealing::NotBegun),
            is_unsynced: false.into(),
        });
        self.closed.insert(id, (closed.clone(), summary));
        closed
    }

    /// Adds as much of `bytes` as the segment at `head` takes. If there is none, `new` gives the id, layout and length of
    /// one.
    pub fn append(
        &mut self,
        head: Head,
        owner: (u64, u64),
        (bytes, codec): (&[u8], Option<Codec>),
        new: impl FnOnce() -> (SegmentId, Arc<Geometry>, usize),
    ) -> Span {
        let open = self.open.entry(head).or_insert_with(|| {
            let (id, geometry, len) = new();
            Open {
                id,
                geometry,
                buf: Buf::dirty(len),
                len: 0,
                summary: Summary::default(),
                codecs: FrameCodecs::default(),
                scraps: 0,
            }
        });
        let len = bytes.len().min(open.buf.len() - open.len);
        let span = Span { segment: open.id, offset: open.len as u32, len: len as u32 };
        open.buf[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        open.codecs.ask(span.range(), codec);
        let before = open.summary.owners().len();
        open.summary.own(Owner { inode: owner.0, offset: owner.1, len: span.len });
        open.scraps += usize::from(owner.1 > 0 && open.summary.owners().len() > before);
        if open.len == open.buf.len() || open.summary.owners().len() >= MAX_OWNERS {
            let closed = self.close(head);
            self.due.extend(closed);
        }
        span
    }

    /// Lends `visit` the bytes of `span` and their codec, if they are in the common segment, which it must leave alone.
    pub fn with_common<T>(
        &mut self,
        span: Span,
        visit: impl FnOnce(&mut Unsealed, (&[u8], Option<Codec>)) -> T,
    ) -> Option<T> {
        let common = self.open.remove(&Head::COMMON)?;
        let result = common.bytes(span).map(|bytes| visit(self, (bytes, common.codecs.at(span.offset as usize))));
        self.open.insert(Head::COMMON, common);
        result
    }

    /// Closes the segment at `head`, if there is one.
    pub fn close(&mut self, head: Head) -> Option<Arc<Closed>> {
        let Open { id, geometry, mut buf, len, summary, codecs, .. } = self.open.remove(&head)?;
        buf.truncate(geometry.cell_for(len).0 * geometry.layout.k());
        buf[len..].fill(0);
        Some(self.add_closed(id, (buf, len), summary, Some(codecs)))
    }

    /// Lets the commit in progress carry the new bytes of the common segment, if they are at `most` so many. Closes the
    /// others and returns them, since a segment that has tails may have to stay in the journal, with all that joins it.
    pub fn carry_or_close(&mut self, tree: &mut Tree, most: Option<u64>, margin: usize) -> Vec<Arc<Closed>> {
        let mut ending = Vec::new();
        for (head, open) in &mut self.open {
            let new = (open.len - open.summary.journaled()) as u64;
            if *head == Head::COMMON && most.is_some_and(|most| new <= most) {
                open.summary.save_tails(tree, open.id, &open.buf[..open.len], margin);
            } else {
                ending.push((open.id, *head));
            }
        }
        ending.sort_unstable();
        ending.into_iter().filter_map(|(_, head)| self.close(head)).collect()
    }

    pub fn note_due(&mut self, closed: Arc<Closed>) {
        self.due.push(closed);
    }

    pub fn take_due(&mut self) -> Vec<Arc<Closed>> {
        std::mem::take(&mut self.due)
    }

    pub fn open(&self, head: Head) -> Option<&Open> {
        self.open.get(&head)
    }

    /// The memory that the open segments take once they are full.
    pub fn open_capacity(&self) -> usize {
        self.open.values().map(|open| open.buf.len()).sum()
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
        self.open.values().find_map(|open| open.bytes(span)).map(|bytes| Buf::padded(bytes, bytes.len()).into())
    }

    pub fn pending(&self) -> Pending {
        let open = self.open.values().map(|open| (open.len, &open.summary));
        // Shards that are written have taken their room already.
        let unwritten = |closed: &Closed| if closed.is_unsynced.load(Relaxed) { 0 } else { closed.len };
        let all = self.closed().map(|(closed, summary)| (unwritten(closed), summary)).chain(open);
        all.fold(Pending::default(), |sum, (len, summary)| Pending {
            data: sum.data + len as u64,
            metadata: sum.metadata + summary.metadata_len() as u64,
        })
    }

    /// Lets the commit in progress carry the new bytes of a closed segment.
    pub fn save_tails(&mut self, tree: &mut Tree, segment: SegmentId, margin: usize) {
        if let Some((closed, summary)) = self.closed.get_mut(&segment) {
            summary.save_tails(tree, segment, &closed.buf[..closed.len], margin);
        }
    }

    pub fn raise_margins(&mut self, margin: usize) {
        let summaries = self.closed.values_mut().map(|(_, summary)| summary);
        summaries
            .chain(self.open.values_mut().map(|open| &mut open.summary))
            .for_each(|summary| summary.raise_margin(margin));
    }
}
