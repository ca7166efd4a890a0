//! Where the history was taken up at each of the last writable mounts.
//!
//! A mount goes on from some position, at a new and random serial. No acknowledged commit of this pool lies in the gap
//! between the two. So a disk whose floor does has been written as part of a copy of the pool.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::disk::{Position, Serial};
use crate::meta::{Table, Tree};

const MAX_GAPS: usize = 128;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Gap {
    resumed: Position,
    origin: Serial,
}

/// The gap before each epoch. Those that release 0.2 began have none.
#[derive(Clone, Default)]
pub struct Lineage(BTreeMap<u64, Gap>);

impl Lineage {
    /// No file depends on it, so a pool opens without one that is damaged.
    pub(super) fn load(tree: &Tree) -> Lineage {
        Lineage(tree.numbered(&Table::Lineage.key()).unwrap_or_default().into_iter().collect())
    }

    /// Puts into `tree` that the history goes on from `resumed` at `origin`, and drops the oldest gaps.
    pub(super) fn extend(&mut self, tree: &mut Tree, resumed: Position, origin: Serial) {
        let (epoch, gap) = (origin.epoch().into(), Gap { resumed, origin });
        while self.0.len() >= MAX_GAPS
            && let Some((oldest, _)) = self.0.pop_first()
        {
            tree.delete(Table::Lineage.at(oldest));
        }
        self.0.insert(epoch, gap);
        tree.put(Table::Lineage.at(epoch), &gap);
        tree.end_transaction(true);
    }

    /// Whether the history is known not to pass through `position`.
    pub fn excludes(&self, position: Position) -> bool {
        self.0.values().any(|gap| gap.resumed < position && position.journal < gap.origin)
    }

    pub fn has_epoch(&self, epoch: u32) -> bool {
        self.0.contains_key(&epoch.into())
    }
}
