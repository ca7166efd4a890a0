//! Reading and changing the tree and the segments as one.
//!
//! A transaction runs under the one write lock and does no disk I/O of its own. It happens wholly or not at all, and a
//! commit never divides one.

use parking_lot::RwLockReadGuard;

use super::segments::Open;
use super::{Owner, Pinned, SegmentId, Span, State, Store, Usage};
use crate::disk::Buf;
use crate::error::{Error, Result};
use crate::meta::Tree;

/// What a transaction asks of the pool's space.
#[derive(Clone, Copy)]
pub enum Need {
    /// Little or nothing, so it works on a full pool.
    Nothing,
    /// Room for this many more bytes.
    Room(usize),
    /// Room out of the reserve, for bytes that are moved in order to free more.
    Reserve,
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
        let precious = matches!(need, Need::Nothing | Need::Room(_));
        if precious && state.closing {
            return Err(Error::ReadOnly);
        }
        if let Need::Room(bytes) = need
            && self.limits.read().room(&state) < bytes as i128
        {
            return Err(Error::NoSpace);
        }
        let newest = state.segments.closed.last_key_value().map(|(id, _)| *id);
        let mut txn = Txn { store: self, state: &mut state, counts: Vec::new() };
        let result = body(&mut txn);
        let counts = txn.counts;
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
        let segments = &mut self.state.segments;
        let open = segments.open.get_or_insert_with(|| {
            let geometry = self.store.writing_geometry();
            let buf = Buf::dirty(self.store.limits.read().full_cell(&geometry).0 * geometry.layout.k());
            Open { id: SegmentId(self.store.serials.next().0), geometry, buf, len: 0 }
        });
        let len = bytes.len().min(open.buf.len() - open.len);
        let span = Span { segment: open.id, offset: open.len as u32, len: len as u32 };
        open.buf[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        if open.len == open.buf.len() {
            segments.close();
        }
        segments.summaries.entry(span.segment).or_default().own(Owner { inode, offset, len: span.len });
        self.counts.push((span.segment, span.len.into()));
        span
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
