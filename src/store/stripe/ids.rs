//! The numbers of layouts and segments.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub(in crate::store) u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

impl SegmentId {
    pub(in crate::store) fn successor(self) -> Option<SegmentId> {
        self.0.checked_add(1).map(SegmentId)
    }
}
