//! What the stripes add up to, for whoever reports or plans space. Nothing here reads the tree.

use std::collections::BTreeMap;

use super::Catalog;
use crate::store::stripe::weight::Weight;
use crate::store::{LayoutId, SegmentId};

pub struct CatalogSums<'a>(&'a Catalog);

impl Catalog {
    pub fn sums(&self) -> CatalogSums<'_> {
        CatalogSums(self)
    }
}

impl CatalogSums<'_> {
    pub fn stripe_count(&self) -> u64 {
        self.0.ledger.read().groups().stripes()
    }

    pub(in crate::store) fn group_count(&self) -> usize {
        self.0.ledger.read().groups().all().len()
    }

    /// The bytes of the segments of all stripes, dead or alive.
    pub fn sealed_bytes(&self) -> u64 {
        self.0.ledger.read().groups().bytes()
    }

    /// No stripe is of a later segment.
    pub fn newest(&self) -> SegmentId {
        self.0.ledger.read().totals().newest
    }

    /// The layouts that have stripes, as [`Catalog::counterpart`] names them, each with the bytes of their segments.
    pub fn layouts(&self) -> BTreeMap<LayoutId, u64> {
        let mut layouts = BTreeMap::<_, u64>::new();
        for group in self.0.ledger.read().groups().all().values().filter(|group| group.stripes > 0) {
            let len = layouts.entry(group.layout).or_default();
            *len = len.saturating_add(group.len);
        }
        let mut merged = BTreeMap::<_, u64>::new();
        for (layout, bytes) in layouts {
            let len = merged.entry(self.0.counterpart(layout)).or_default();
            *len = len.saturating_add(bytes);
        }
        merged
    }

    pub fn live_bytes(&self) -> u64 {
        self.0.ledger.read().totals().live
    }

    /// What the live bytes take, once compressed.
    pub fn used_bytes(&self) -> u64 {
        self.0.ledger.read().totals().used()
    }

    /// The used bytes, the dead ones that compaction would free, and those of stripes that wait to be removed.
    pub(in crate::store) fn usage(&self) -> (u64, u64, u64) {
        let ledger = self.0.ledger.read();
        let totals = ledger.totals();
        (totals.used(), ledger.reclaimable(), self.0.obsolete.lock().data_len())
    }

    /// The bytes that only snapshots refer to.
    pub(in crate::store) fn held(&self) -> Weight {
        self.0.ledger.read().held()
    }

    /// The bytes that the files of now refer to.
    pub(in crate::store) fn of_files(&self) -> Weight {
        let held = self.held();
        Weight {
            written: self.live_bytes().saturating_sub(held.written),
            stored: self.used_bytes().saturating_sub(held.stored),
        }
    }

    /// About the bytes of metadata that the next commit adds for new stripes.
    pub(in crate::store) fn unsaved_len(&self) -> usize {
        self.0.ledger.read().unsaved_len()
    }

    /// Whether a count has had to stop at zero.
    pub fn has_underflowed(&self) -> bool {
        self.0.ledger.read().has_underflowed
    }

    /// Whether the next commit will drop a stripe.
    pub fn has_dead(&self) -> bool {
        self.0.ledger.read().recounted().any(|(_, live)| live.bytes == 0)
    }
}
