//! Segments: gathering bytes, striping them over the disks, reading them back, and the order of a commit.
//!
//! - Nothing in use is overwritten. Bytes go into a new stripe, and a repair puts back only what belongs there.
//! - Shards are durable before a commit names them, and are removed only after the commit that drops them is
//!   acknowledged and their last reader has gone.
//! - No byte is used before its checksum has passed.
//!
//! Locks are taken in this order: a stripe's claim, `checkpointer`, `committer`, a closed segment's seal, `state`.

mod cache;
mod commit;
mod config;
mod examine;
mod geometry;
mod health;
mod labels;
mod read;
mod restore;
mod seal;
mod segments;
mod shard;
mod solve;
mod space;
mod stripe;
mod suspects;
mod sweep;
mod tally;
mod txn;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

pub use config::{Config, LayoutId};
pub use health::Redundancy;
pub use labels::Labels;
pub use read::{Located, Slice};
pub use restore::{Order, Outcome};
pub use segments::{Owner, SegmentId, Span, Usage};
pub use space::{Candidate, Capacity};
pub use stripe::{Pinned, Place};
pub use tally::Tally;
pub use txn::{Need, Txn, View};

use crate::code::Layout;
use crate::disk::{Disks, Position, Serials, Workers};
use crate::error::{Error, Result};
use crate::meta::{Index, IndexOptions, Journal, Recovered, Tree};
use cache::Cache;
use geometry::Geometry;
use segments::Segments;

#[derive(Clone)]
pub struct StoreOptions {
    /// Memory for blocks that were read.
    pub cache: u64,
    pub index: IndexOptions,
    /// The most bytes in a segment.
    pub segment: usize,
    /// The longest that the journal grows between checkpoints.
    pub journal: u64,
    /// Whether full segments are sealed in the background.
    pub threads: bool,
    /// Whether the operator lets full disks have their metadata rewritten with only one other copy left meanwhile.
    pub forced: bool,
}

impl Default for StoreOptions {
    fn default() -> Self {
        StoreOptions {
            cache: 96 << 20,
            index: IndexOptions::default(),
            segment: 32 << 20,
            journal: 16 << 20,
            threads: true,
            forced: false,
        }
    }
}

pub struct Store {
    me: Weak<Store>,
    pub disks: Arc<Disks>,
    options: StoreOptions,
    serials: Arc<Serials>,
    journal: Arc<Journal>,
    index: Arc<Index>,
    state: RwLock<State>,
    config: Mutex<Config>,
    layouts: RwLock<BTreeMap<LayoutId, Arc<Geometry>>>,
    /// Held for the length of a commit.
    committer: Mutex<()>,
    /// The last version of the state that is durable.
    committed: AtomicU64,
    /// Held for the length of a checkpoint, and by whoever needs the runs to stay as they are.
    checkpointer: Mutex<()>,
    /// Held while dead shards are removed, so that a writer who waits for the space knows when it is free.
    undertaker: Mutex<()>,
    sealers: Workers,
    /// Counts stripes, so that slots take turns on the disks.
    turn: AtomicUsize,
    begun: AtomicBool,
    labels: Mutex<Labels>,
    limits: RwLock<space::Limits>,
    cache: Arc<Cache>,
    pub suspects: Arc<suspects::Suspects>,
    trouble: Mutex<commit::Trouble>,
    ledger: Mutex<tally::Ledger>,
    /// Counts reads and transactions, so that background work can tell when it is in the way.
    activity: AtomicU64,
}

/// All that a transaction changes.
struct State {
    tree: Tree,
    segments: Segments,
    /// Counts changes.
    version: u64,
    /// The version of the last change that a user made, as opposed to the pool itself.
    precious: u64,
    /// The version at which a shard was last found to be gone.
    last_loss: u64,
    /// Whether users' changes are refused, because the last commit is about to be made.
    closing: bool,
}

impl Store {
    /// Opens the store that `found` describes, for reading. A new pool brings its first layout instead.
    pub fn open(
        disks: Arc<Disks>,
        found: Recovered,
        first: Option<&Layout>,
        options: StoreOptions,
    ) -> Result<Arc<Store>> {
        let serials = Arc::new(Serials::default());
        let journal = Arc::new(Journal::new(disks.clone(), serials.clone(), &found));
        let index = Arc::new(Index::open(journal.clone(), &options.index)?);
        let mut tree = Tree::new(index.clone(), found.changes);
        if let Some(layout) = first {
            config::format(&mut tree, &disks, layout);
        }
        let (config, layouts) = config::load(&tree, &disks)?;
        let segments = Segments::load(&tree, &layouts, found.position.journal.epoch())?;
        let store = Arc::new_cyclic(|me| Store {
            me: me.clone(),
            disks,
            serials,
            journal,
            index,
            state: RwLock::new(State { tree, segments, version: 0, precious: 0, last_loss: 0, closing: false }),
            config: Mutex::new(config),
            layouts: RwLock::new(layouts),
            committer: Mutex::default(),
            committed: AtomicU64::new(0),
            checkpointer: Mutex::default(),
            sealers: Workers::new("seal", if options.threads { seal::MOST_CLOSED } else { 0 }),
            undertaker: Mutex::default(),
            turn: AtomicUsize::new(0),
            begun: AtomicBool::new(false),
            labels: Mutex::default(),
            limits: RwLock::default(),
            cache: Arc::new(Cache::new(options.cache as usize)),
            suspects: Arc::default(),
            trouble: Mutex::default(),
            ledger: Mutex::default(),
            activity: AtomicU64::new(0),
            options,
        });
        store.measure();
        Ok(store)
    }

    pub fn epoch(&self) -> u32 {
        self.serials.epoch()
    }

    /// Whether the store was opened for writing, whether or not it has the disks for it now.
    pub fn has_begun(&self) -> bool {
        self.begun.load(Relaxed)
    }

    pub fn is_writable(&self) -> bool {
        self.has_begun() && self.disks.may_continue()
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// The last acknowledged place in the history.
    pub fn position(&self) -> Position {
        self.journal.position()
    }

    pub fn index_trouble(&self) -> Option<String> {
        self.index.trouble()
    }

    /// Notes that somebody is using the pool.
    pub fn touch(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    /// A number that changes while the pool is in use.
    pub fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }

    pub fn has_threads(&self) -> bool {
        self.options.threads
    }
}
