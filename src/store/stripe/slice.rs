//! Bytes that were read, without a copy.

use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::disk::Buf;

/// Bytes that were read, in a buffer that may be shared.
#[derive(Clone)]
pub struct Slice {
    buf: Arc<Buf>,
    range: Range<usize>,
}

impl From<Buf> for Slice {
    fn from(buf: Buf) -> Self {
        Slice { range: 0..buf.len(), buf: Arc::new(buf) }
    }
}

impl Slice {
    pub(in crate::store) fn of(buf: Arc<Buf>, range: Range<usize>) -> Slice {
        Slice { buf, range }
    }

    /// Takes in `next` if it follows in the same buffer, which saves copying the two together.
    pub(in crate::store) fn absorb(&mut self, next: &Slice) -> bool {
        let follows = Arc::ptr_eq(&self.buf, &next.buf) && self.range.end == next.range.start;
        if follows {
            self.range.end = next.range.end;
        }
        follows
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buf[self.range.clone()]
    }
}
