//! Mending: carrying out an order for any job, and putting right the damage that reads have met.

use std::sync::Arc;

use parking_lot::Mutex;

use super::scheduler::Task;
use super::{Assessor, History};
use crate::disk::Disks;
use crate::error::{Error, Result};
use crate::fs::{Parity, Paths, Relocator};
use crate::meta::MetadataScrub;
use crate::store::{Catalog, Committer, Epoch, Order, Outcome, Pinned, Restorer, Store, Suspects};
use crate::timeouts::{LAST_MENDING_TIMEOUT, MAX_BILLED_RETRY, MAX_RETRY};
use crate::wakeup::{Backoff, Due};

pub struct Mender {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    suspects: Arc<Suspects>,
    committer: Arc<Committer>,
    restorer: Arc<Restorer>,
    relocator: Arc<Relocator>,
    paths: Paths,
    history: Arc<History>,
    assessor: Arc<Assessor>,
    metadata_backoff: Mutex<Backoff>,
    metadata_scrub: Mutex<Option<MetadataScrub>>,
}

impl Mender {
    pub(super) fn new(
        store: &Store,
        relocator: Arc<Relocator>,
        history: Arc<History>,
        assessor: Arc<Assessor>,
    ) -> Mender {
        Mender {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            suspects: store.suspects.clone(),
            committer: store.committer.clone(),
            restorer: store.restorer.clone(),
            relocator,
            paths: Paths::new(store.transactions.clone()),
            history,
            assessor,
            metadata_backoff: Mutex::default(),
            metadata_scrub: Mutex::default(),
        }
    }

    /// Corrects the count of what a stripe's live bytes take. A wrong one harms no data, so no job fails for it.
    pub(super) fn reweigh(&self, stripe: &Pinned) {
        if self.epoch.is_writable()
            && let Err(error) = self.relocator.reweigh(stripe)
        {
            tracing::warn!("the live bytes of a stripe could not be counted: {error}");
        }
    }

    /// Carries out an order, and rewrites a stripe that cannot be mended where it lies.
    pub(super) fn carry_out(&self, stripe: &Pinned, order: &Order) -> Outcome {
        let mut outcome = self.restorer.restore(stripe, order);
        if outcome.inconsistent {
            tracing::error!(
                "a stripe's parity does not match its data, which points to faulty memory when it was written"
            );
        }
        // What is lost can never be mended, so once no file needs it the rest is moved out.
        let is_unneeded = || self.paths.harm(stripe, &outcome.holes).is_ok_and(|harm| harm.is_empty());
        if (outcome.inconsistent || !outcome.holes.is_empty()) && self.epoch.is_writable() && is_unneeded() {
            let parity = if outcome.inconsistent { Parity::Distrusted } else { Parity::Trusted };
            match self.relocator.relocate(stripe.segment, parity) {
                Ok(()) => outcome = Outcome { tally: outcome.tally, checked: outcome.checked, ..Outcome::default() },
                Err(Error::Lost | Error::Weaker) => {}
                Err(error) => outcome.failure = Some(error),
            }
        }
        if let Some(error) = &outcome.failure {
            tracing::debug!("a stripe could not be restored: {error}");
        }
        outcome
    }

    /// Mends one stripe in which a read met damage, or else the metadata. Returns false if neither needs it.
    pub fn mend(&self) -> Result<bool> {
        let Some(segment) = self.suspects.take() else {
            return if self.is_metadata_due() { self.mend_metadata().map(|()| true) } else { Ok(false) };
        };
        let Some(stripe) = self.catalog.stripe(segment)? else { return Ok(true) };
        let check =
            stripe.places().iter().enumerate().filter(|(_, place)| place.suspect).map(|(slot, _)| slot).collect();
        if self.carry_out(&stripe, &Order { check, ..Order::default() }).incomplete && self.suspects.is_empty() {
            self.assessor.assess()?;
        }
        Ok(true)
    }

    fn has_damaged_metadata(&self) -> bool {
        self.disks.online().iter().any(|(disk, _)| disk.counters.has_damaged_metadata())
    }

    fn is_metadata_due(&self) -> bool {
        let may_try = self.metadata_backoff.lock().paused_until(self.disks.clock).is_none();
        may_try && self.epoch.is_writable() && self.has_damaged_metadata()
    }

    /// Does a step of mending the labels, journals and checkpoints, if damage was seen in any.
    pub(super) fn mend_metadata(&self) -> Result<()> {
        if !self.has_damaged_metadata() {
            return Ok(());
        }
        let mut current = self.metadata_scrub.lock();
        let mut scrub = current.take().unwrap_or_else(|| {
            self.epoch.scrub_labels();
            MetadataScrub::default()
        });
        let mended = self.committer.scrub_metadata(&mut scrub);
        *current = (mended.is_ok() && !scrub.is_over()).then_some(scrub);
        let max_pause = if self.disks.is_billed() { MAX_BILLED_RETRY } else { MAX_RETRY };
        if !self.has_damaged_metadata() {
            *self.metadata_backoff.lock() = Backoff::default();
        } else if current.is_none() {
            self.metadata_backoff.lock().fail(self.disks.clock, MAX_RETRY, max_pause);
        }
        mended
    }

    /// Mends for a while as the pool closes, and records the damage that is left.
    pub(super) fn finish(&self) {
        let began = self.disks.clock.now();
        while self.disks.clock.since(began) < LAST_MENDING_TIMEOUT && self.mend() == Ok(true) {}
        let left =
            std::iter::from_fn(|| self.suspects.take()).filter_map(|segment| self.catalog.stripe(segment).ok()?);
        left.for_each(|stripe| self.restorer.record_flaw(&stripe));
    }
}

impl Task for Mender {
    fn due(&self) -> Due {
        Due::now_if(!self.suspects.is_empty() || self.is_metadata_due())
    }

    fn run_batch(&self) -> Result<()> {
        self.mend()?;
        if self.suspects.is_empty() {
            self.history.update(true);
        }
        Ok(())
    }
}
