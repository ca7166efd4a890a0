//! What a store is opened with.

use super::Codec;
use crate::meta::IndexOptions;

#[derive(Clone)]
pub struct StoreOptions {
    /// Memory for blocks that were read.
    pub cache: u64,
    pub index: IndexOptions,
    /// How new segments are compressed.
    pub codec: Option<Codec>,
    /// The most bytes in a segment.
    pub segment: usize,
    /// The longest that the journal grows between checkpoints.
    pub journal: u64,
    /// The most stripes that are read from the catalog at a time.
    pub page: usize,
    /// The most stripes of a pool that is surveyed and upgraded at once, instead of in the background.
    pub small: u64,
    /// Whether the operator lets full disks have their metadata rewritten with only one other copy left meanwhile.
    pub forced: bool,
    /// Where the first serial of an epoch comes from.
    pub seed: u64,
}

impl Default for StoreOptions {
    fn default() -> Self {
        StoreOptions {
            cache: 128 << 20,
            index: IndexOptions::default(),
            codec: None,
            segment: 32 << 20,
            journal: 16 << 20,
            page: 1024,
            small: 4096,
            forced: false,
            seed: fastrand::u64(..),
        }
    }
}
