//! The one answer to "does this fit?", for every change and job, and for `df`.
//!
//! It goes by the [`Limits`](super::space::limits::Limits) of the disks, less all that is in memory or has been
//! promised. What compaction would free counts in [`Capacity`], and whoever is refused has it freed and asks again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::space::limits::Pending;
use super::{Capacity, Need, Space, Writer};
use crate::meta::Tree;

/// A pool that has refused a write may have about this much free again, once its journal has gone.
const NEARLY_FULL: u64 = 64 << 20;

/// On whose behalf a change is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// Root, the user who mounted the pool, or the pool itself.
    Owner,
    /// Any other user. They leave the owner a little room.
    Other,
}

/// All that a change asks of the pool's space.
#[derive(Clone, Copy)]
pub struct Demand {
    pub need: Need,
    pub caller: Caller,
    /// The bytes of metadata that it adds to those in memory.
    pub growth: u64,
}

impl Demand {
    pub fn new(need: Need, caller: Caller) -> Demand {
        Demand { need, caller, growth: 0 }
    }
}

/// Room for metadata that a change in several steps has yet to add. Nobody else gets it until this is dropped.
pub struct Reservation {
    reserved: Arc<AtomicU64>,
    bytes: u64,
}

impl Reservation {
    /// Gives up the room of `bytes` that have been added.
    pub fn spend(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.reserved.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.spend(self.bytes);
    }
}

pub struct Admission {
    space: Arc<Space>,
    writer: Arc<Writer>,
    reserved: Arc<AtomicU64>,
    /// The bytes of data that other users' metadata has displaced since the pool became full for them.
    overdraft: AtomicU64,
}

impl Admission {
    pub fn new(space: Arc<Space>, writer: Arc<Writer>) -> Admission {
        Admission { space, writer, reserved: Arc::default(), overdraft: AtomicU64::new(0) }
    }

    fn pending(&self, tree: &Tree, growth: u64) -> Pending {
        let Pending { data, metadata } = self.writer.pending(tree);
        Pending { data, metadata: metadata.saturating_add(growth).saturating_add(self.reserved.load(Relaxed)) }
    }

    /// Whether there is room for `demand` with no questions asked.
    pub fn is_ample(&self, tree: &Tree, Demand { need, caller, growth }: Demand) -> bool {
        let (limits, pending) = (self.space.limits(), self.pending(tree, growth));
        if !limits.admits(pending, need) {
            return false;
        } else if caller == Caller::Owner || !need.may_be_refused() {
            return true;
        }
        let is_ample = limits.admits(pending, Need::Room(need.data() + limits.owners_room() as usize));
        if is_ample {
            self.overdraft.store(0, Relaxed);
        }
        is_ample
    }

    /// Whether there is room for `demand`, if it makes the metadata larger by `net_growth` in the end. Other users get
    /// half of the owner's room for the changes that a full pool should not refuse at once, whoever has filled it.
    pub fn admits(&self, tree: &Tree, demand: Demand, net_growth: u64) -> bool {
        let limits = self.space.limits();
        let overdraft = || self.overdraft.load(Relaxed).saturating_add(net_growth.saturating_mul(limits.metadata_cost));
        self.is_ample(tree, demand)
            || (!demand.need.adds_data()
                && self.is_ample(tree, Demand { caller: Caller::Owner, ..demand })
                && overdraft() <= limits.owners_room() / 2)
    }

    /// Books a change that was admitted although room was not ample.
    pub fn overdraw(&self, net_growth: u64) {
        self.overdraft.fetch_add(net_growth.saturating_mul(self.space.limits().metadata_cost), Relaxed);
    }

    pub fn reserve(&self, bytes: u64) -> Reservation {
        self.reserved.fetch_add(bytes, Relaxed);
        Reservation { reserved: self.reserved.clone(), bytes }
    }

    pub fn capacity(&self, tree: &Tree, caller: Caller) -> Capacity {
        let capacity = self.space.capacity(self.pending(tree, 0));
        let kept = if caller == Caller::Other { self.space.limits().owners_room() } else { 0 };
        Capacity { available: capacity.free.saturating_sub(kept), ..capacity }
    }

    /// Whether writes are refused for want of room, or soon will be, whatever compaction frees.
    pub fn is_full(&self, tree: &Tree) -> bool {
        let (capacity, limits) = (self.capacity(tree, Caller::Owner), self.space.limits());
        capacity.free < (capacity.used.saturating_add(capacity.metadata) / 8).min(NEARLY_FULL).max(2 * limits.segment)
    }
}
