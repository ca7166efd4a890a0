//! Finishing the upgrade of a pool of format 1 in the background: listing its stripes by group and by fullness.
//!
//! The pool works meanwhile, since the catalog searches the stripes themselves for as long as the lists are incomplete.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Jobs;
use super::batch::{Batches, Rest};
use super::job::Job;
use super::rebalance::MANNER;
use super::scheduler::Task;
use crate::error::Result;
use crate::store::{Catalog, Committer, Epoch, Need, Store, Transactions};
use crate::wakeup::Due;

pub struct Upgrader {
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    jobs: Arc<Jobs>,
    batches: Batches,
    run: Mutex<Option<(Arc<Job>, Rest)>>,
}

impl Upgrader {
    pub(super) fn new(store: &Store, jobs: Arc<Jobs>, batches: Batches) -> Upgrader {
        Upgrader {
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            jobs,
            batches,
            run: Mutex::default(),
        }
    }

    /// The lists would take the reserve of a full pool, so they wait until files are deleted.
    fn can_go_on(&self) -> bool {
        self.catalog.is_upgrading() && self.epoch.is_writable() && self.transactions.admits(Need::Record)
    }
}

impl Task for Upgrader {
    fn due(&self) -> Due {
        match &mut *self.run.lock() {
            Some((_, rest)) => self.batches.due(rest),
            None => Due::now_if(self.can_go_on()),
        }
    }

    fn run_batch(&self) -> Result<()> {
        let (mut run, began) = (self.run.lock(), self.batches.clock.now());
        let (job, mut rest) = run.take().unwrap_or_else(|| {
            let job = self.jobs.start("upgrade");
            job.expect(self.catalog.sums().sealed_bytes());
            (job, self.batches.no_rest())
        });
        let listed = if self.can_go_on() { self.committer.upgrade_page() } else { Ok(0) };
        if let Ok(bytes @ 1..) = listed {
            job.advance(bytes);
            self.batches.rest(&mut rest, began, MANNER);
            *run = Some((job, rest));
        } else {
            self.jobs.end(&job);
        }
        listed.map(drop)
    }
}
