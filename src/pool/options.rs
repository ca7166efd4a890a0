//! How a pool is opened or made.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::key_manager::KeySource;
use crate::disk::Timing;
use crate::store::StoreOptions;
use crate::upkeep::EventSink;

/// Lists the absolute paths that the mount's arguments stand for now.
pub type Names = Arc<dyn Fn() -> Vec<PathBuf> + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside others who do the same.
    Inspect,
    /// For reading, alone.
    Read,
    /// For writing if there are enough disks, and otherwise for reading.
    Write,
    /// Like `Write`, but a pool of format 1 is only read. It is for work that such a pool does not have, since writing would
    /// upgrade it for nothing.
    WriteIfUpgraded,
    /// For writing, declaring the missing disks gone for good if that is the only way.
    Force,
}

#[derive(Clone)]
pub struct PoolOptions {
    pub access: Access,
    pub key: KeySource,
    pub timing: Timing,
    pub store: StoreOptions,
    /// Where new ids come from.
    pub seed: u64,
    pub events: EventSink,
    /// Where else to look for a disk that is missing.
    pub names: Option<Names>,
    /// Whether the locality of a new pool was chosen, so that a rebalance may not raise it.
    pub is_locality_fixed: bool,
    /// Values of the pool's settings that come before those which it has stored, by name.
    pub overrides: BTreeMap<String, String>,
    /// Whether a mounted pool asks its drives for their SMART data.
    pub reads_smart: bool,
}

impl PoolOptions {
    pub fn new(access: Access) -> PoolOptions {
        PoolOptions {
            access,
            key: KeySource::default(),
            timing: Timing::default(),
            store: StoreOptions::default(),
            seed: fastrand::u64(..),
            events: Arc::new(|_| ()),
            names: None,
            is_locality_fixed: false,
            overrides: BTreeMap::new(),
            reads_smart: false,
        }
    }
}
