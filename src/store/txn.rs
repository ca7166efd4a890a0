//! Reading and changing the tree and the segments as one.
//!
//! A transaction runs under the one write lock and does no disk I/O of its own. It happens wholly or not at all, and a
//! commit never divides one.

use parking_lot::RwLockReadGuard;

use super::segments::{MOST_OWNERS, Open};
use super::{Owner, Pinned, SegmentId, Span, State, Store, Usage};
use crate::disk::Buf;
use crate::error::{Error, Result};
use crate::meta::Tree;

/// What a transaction asks of the pool's space.
#[derive(Clone, Copy)]
pub enum Need {
    /// A user's change that only deletes, so it works on a full pool.
    Nothing,
    /// Room for this many more bytes.
    Room(usize),
    /// Room for bytes that the kernel has accepted, and that would be lost. A full pool has some to spare.
    Accepted(usize),
    /// Whatever a user's change adds to the metadata. A full pool has some to spare.
    Metadata,
    /// The same for what the pool records about itself.
    Record,
    /// Little or nothing, for a change that the pool makes by itself and could make again.
    Upkeep,
}

pub struct Txn<'a> {
    store: &'a Store,
    state: &'a mut State,
    counts: Vec<(SegmentId, i64)>,
}

/// A consistent view for reading. Writers wait for it, so it is not held across reads of data.
pub struct View<'a>(pub(super) RwLockReadGuard<'a, State>);

impl Store {
    pub fn view(&self) -> View<'_> {
        View(self.state.read())
    }

    pub fn transact<T>(&self, need: Need, body: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.check_writable()?;
        self.relieve(need)?;
        let mut state = self.state.write();
        let precious = !matches!(need, Need::Record | Need::Upkeep);
        if precious && state.closing {
            return Err(Error::ReadOnly);
        }
        let adds_data = matches!(need, Need::Room(_) | Need::Accepted(_));
        if adds_data && !self.limits.read().admits(&state, need) {
            return Err(Error::NoSpace);
        }
        let newest = state.segments.closed.last_key_value().map(|(id, _)| *id);
        let mut txn = Txn { store: self, state: &mut state, counts: Vec::new() };
        let result = body(&mut txn);
        let counts = txn.counts;
        // Whether the metadata has grown is only worked out where it matters, since that takes a search for each key.
        let result = result.and_then(|value| {
            let refused = !adds_data && !self.limits.read().admits(&state, need) && state.tree.has_grown()?;
            if refused { Err(Error::NoSpace) } else { Ok(value) }
        });
        if state.tree.settle(result.is_ok()) {
            counts.into_iter().for_each(|(segment, change)| state.segments.adjust(segment, change));
            state.version += 1;
            if precious {
                state.precious = state.version;
            }
        }
        let closed = state.segments.closed.values().filter(|closed| Some(closed.id) > newest).cloned().collect();
        drop(state);
        self.seal_soon(closed);
        result
    }
}

impl Txn<'_> {
    pub fn tree(&mut self) -> &mut Tree {
        &mut self.state.tree
    }

    /// Adds as much of `bytes` as the open segment takes, which is at least one, as `offset` onwards of `inode`.
    pub fn append(&mut self, inode: u64, offset: u64, bytes: &[u8]) -> Span {
        let (segments, limits) = (&mut self.state.segments, *self.store.limits.read());
        // New bytes are not made to wait in the journal with those that cannot be sealed yet.
        if segments.open.as_ref().is_some_and(|open| segments.must_wait(open.id, limits.margin, limits.t)) {
            segments.close();
        }
        let open = segments.open.get_or_insert_with(|| {
            let geometry = self.store.writing_geometry();
            let buf = Buf::dirty(limits.full_cell(&geometry).0 * geometry.layout.k());
            Open { id: SegmentId(self.store.serials.next().0), geometry, buf, len: 0 }
        });
        let len = bytes.len().min(open.buf.len() - open.len);
        let span = Span { segment: open.id, offset: open.len as u32, len: len as u32 };
        open.buf[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        let is_full = open.len == open.buf.len();
        let summary = segments.summaries.entry(span.segment).or_default();
        summary.own(Owner { inode, offset, len: span.len });
        if is_full || summary.owners.len() >= MOST_OWNERS {
            segments.close();
        }
        self.retain(span);
        span
    }

    /// Notes that something now refers to `span`.
    pub fn retain(&mut self, span: Span) {
        self.counts.push((span.segment, span.len.into()));
    }

    /// Notes that nothing refers to `span` any more.
    pub fn release(&mut self, span: Span) {
        self.counts.push((span.segment, -i64::from(span.len)));
    }
}

impl View<'_> {
    pub fn tree(&self) -> &Tree {
        &self.0.tree
    }

    pub fn owners(&self, segment: SegmentId) -> Result<Vec<Owner>> {
        self.0.segments.owners(&self.0.tree, segment)
    }

    pub fn stripe(&self, segment: SegmentId) -> Option<Pinned> {
        self.0.segments.stripes.get(&segment).map(Pinned::new)
    }

    /// Whether nothing refers to `segment` any more.
    pub fn is_dead(&self, segment: SegmentId) -> bool {
        self.0.segments.live(segment) == 0
    }

    /// Every stripe, the oldest first.
    pub fn usage(&self) -> Vec<Usage> {
        self.0.segments.stripes.values().map(|stripe| self.0.segments.usage(stripe)).collect()
    }
}
