//! Segments: gathering bytes, striping them over the disks, reading them back, and the order of a commit.
//!
//! - Nothing in use is overwritten. Bytes go into a new stripe, and a repair puts back only what belongs there.
//! - Shards are durable before a commit names them, and only the [`Reclaimer`] removes one.
//! - No byte is used before its checksum has passed.
//!
//! The folders build on each other in this order: `stripe` (what a stripe is), `catalog`, `space`, `read`, `write`,
//! `repair`. The store is a set of parts. Each owns its state, and is handed only parts that [`Store::open`] makes before it.
//! Locks are taken in this order: a stripe's claim, the checkpoint, the commit, a closed segment's seal, the tree, the
//! writer's segments, the catalog.

mod admission;
mod catalog;
mod committer;
mod config;
mod epoch;
mod heads;
mod lineage;
mod options;
mod read;
mod reclaimer;
mod repair;
mod space;
pub(crate) mod stripe;
mod txn;
mod version;
mod write;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::RwLock;

pub use admission::{Caller, Demand, Reservation};
pub use catalog::groups::{Group, Members};
pub use catalog::redundancy::{Reach, Redundancy, stripes_put_at_risk};
pub use catalog::sharing::Shared;
pub use catalog::{Catalog, Walk};
pub use committer::Committer;
pub use config::{Config, Configuration, Shaping, Widening};
pub use epoch::{Epoch, Labels};
pub use lineage::Lineage;
pub use options::StoreOptions;
pub use read::reader::{Located, Reader};
pub use read::suspects::Suspects;
pub use read::tally::{Costs, Tally};
pub use reclaimer::Reclaimer;
pub use repair::examine::Order;
pub use repair::restorer::{Outcome, Restorer, Unsynced};
pub use repair::survey::Surveyor;
pub use space::balance::Balance;
pub use space::candidates::Candidate;
pub use space::limits::{Capacity, Need};
pub use space::widths::{Width, Widths};
pub use space::{Space, mix_of_new_pool};
pub use stripe::frames::Codec;
pub use stripe::ids::{LayoutId, SegmentId};
pub use stripe::segment::{Owner, Span, Usage};
pub use stripe::slice::Slice;
pub use stripe::weight::Weight;
pub use stripe::{Damage, Pinned, Place};
pub use txn::{Transactions, Txn, View};
pub use version::{Activity, Version, Versions};
pub use write::sealer::Homes;
pub use write::writer::Writer;
pub use write::writer::successors::{Credit, Moved, Successor};

use crate::code::Layout;
use crate::disk::{DiskId, Disks, Serials};
use crate::error::Result;
use crate::meta::{Index, Journal, Recovered, Table, Tree};
use crate::wakeup::Notifier;
use catalog::records::Records;
use committer::Metadata;
use write::sealer::Sealer;
use write::unsealed::Unsealed;

/// The parts of a store, for the layers above to take what they need from. It has no state of its own.
pub struct Store {
    pub disks: Arc<Disks>,
    /// Tells of each change, each commit, and damage that a read has met.
    pub notifier: Arc<Notifier>,
    pub activity: Arc<Activity>,
    pub versions: Arc<Versions>,
    pub suspects: Arc<Suspects>,
    pub costs: Arc<Costs>,
    pub epoch: Arc<Epoch>,
    pub config: Arc<Configuration>,
    pub catalog: Arc<Catalog>,
    pub space: Arc<Space>,
    pub reader: Arc<Reader>,
    pub reclaimer: Arc<Reclaimer>,
    pub surveyor: Arc<Surveyor>,
    pub writer: Arc<Writer>,
    pub committer: Arc<Committer>,
    pub transactions: Arc<Transactions>,
    pub restorer: Arc<Restorer>,
}

impl Store {
    /// Opens the store that `found` describes, for reading. A new pool brings its first layout instead.
    pub fn open(disks: Arc<Disks>, found: Recovered, first: Option<&Layout>, options: StoreOptions) -> Result<Store> {
        let (serials, last_epoch) = (Arc::new(Serials::default()), found.position.journal.epoch());
        let journal = Arc::new(Journal::new(disks.clone(), serials.clone(), &found));
        let index = Arc::new(Index::open(journal.clone(), &options.index)?);
        let mut tree = Tree::new(index.clone(), found.changes)?;
        // A disk is as the last mount left it only if that one closed the pool, and the disk has its last journal.
        let left = tree.get::<(u32, BTreeSet<DiskId>)>(&Table::Surveyed.key())?.filter(|left| left.0 == last_epoch);
        let tidy = left.into_iter().flat_map(|(_, disks)| disks).filter(|disk| found.holders.contains(disk)).collect();
        first.inspect(|layout| Configuration::format(&mut tree, &disks, layout));

        let (notifier, activity, costs): (Arc<Notifier>, Arc<Activity>, Arc<Costs>) = Default::default();
        let (versions, suspects) =
            (Arc::new(Versions::new(notifier.clone())), Arc::new(Suspects::new(notifier.clone())));
        let epoch = Arc::new(Epoch::new(disks.clone(), serials, Lineage::load(&tree), options.seed));
        let config = Arc::new(Configuration::load(&tree, disks.clone())?);
        let (tree, records) =
            (Arc::new(RwLock::new(tree)), Records::new(config.clone(), epoch.clone(), disks.keys.clone(), last_epoch));
        let catalog = Arc::new(Catalog::load(tree.clone(), records, versions.clone(), options.page)?);
        config.load_shaping(catalog.sums().layouts().into_keys().any(|layout| layout != config.get().layout));
        let space = Space::new(disks.clone(), config.clone(), catalog.clone(), journal.clone(), &tree.read(), &options);
        let space = Arc::new(space);
        let reader = Arc::new(Reader::new(disks.clone(), suspects.clone(), costs.clone(), options.cache as usize));
        let reclaimer =
            Arc::new(Reclaimer::new(disks.clone(), epoch.clone(), config.clone(), catalog.clone(), space.clone()));
        let surveyor = Arc::new(Surveyor::new(
            disks.clone(),
            epoch.clone(),
            catalog.clone(),
            reclaimer.clone(),
            options.small,
            &tidy,
        ));

        let sealer = Sealer::new(
            disks.clone(),
            epoch.clone(),
            config.clone(),
            catalog.clone(),
            space.clone(),
            reclaimer.clone(),
            options.codec,
        );
        let unsealed = {
            let tree = tree.read();
            let unsealed =
                Unsealed::load(&tree, last_epoch, |segment| Ok(catalog.stripe_in(&tree, segment)?.is_some()))?;
            catalog.track(&tree, unsealed.closed().map(|(closed, _)| closed.id))?;
            unsealed
        };
        let writer = Writer::new(
            epoch.clone(),
            config.clone(),
            catalog.clone(),
            space.clone(),
            reclaimer.clone(),
            (sealer, options.cache),
            unsealed,
        );
        let writer = Arc::new(writer);

        let metadata = Metadata { tree: tree.clone(), journal, index, forced: options.forced };
        let committer = Arc::new(Committer::new(
            metadata,
            versions.clone(),
            epoch.clone(),
            config.clone(),
            catalog.clone(),
            space.clone(),
            writer.clone(),
        ));
        let transactions = Transactions::new(
            tree,
            versions.clone(),
            epoch.clone(),
            catalog.clone(),
            space.clone(),
            (writer.clone(), reclaimer.clone()),
            committer.clone(),
        )?;
        let restorer = Restorer::new(
            disks.clone(),
            epoch.clone(),
            catalog.clone(),
            space.clone(),
            reader.clone(),
            reclaimer.clone(),
            committer.clone(),
        );
        let (transactions, restorer) = (Arc::new(transactions), Arc::new(restorer));
        space.measure();
        Ok(Store {
            disks,
            notifier,
            activity,
            versions,
            suspects,
            costs,
            epoch,
            config,
            catalog,
            space,
            reader,
            reclaimer,
            surveyor,
            writer,
            committer,
            transactions,
            restorer,
        })
    }

    /// Leaves every disk that works with all of the metadata and nothing that is dead.
    pub fn finish(&self) -> Result<()> {
        if !self.surveyor.is_small() && self.committer.flush().is_ok() {
            self.reclaimer.reclaim();
            let left = (self.epoch.number(), self.surveyor.tidy());
            // Without this the next mount surveys every disk.
            let _ = self.transactions.run(Need::Upkeep, |txn| {
                txn.tree().put(Table::Surveyed.key(), &left);
                Ok(())
            });
        }
        if self.committer.finish()? {
            self.reclaimer.reclaim();
            self.space.shrink_reserve_files();
        }
        Ok(())
    }

    /// Ends all use of the store.
    pub fn close(&self) {
        self.committer.close();
    }
}
