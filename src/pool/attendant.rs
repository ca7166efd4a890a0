//! Taking a disk offline and bringing one online, when the operator says so.

use std::sync::Arc;

use super::Watcher;
use super::offline::{self, Unsettled};
use crate::disk::{Disk, DiskId, Disks, Medium, Quorum, Standing};
use crate::error::{Error, Result, fail};
use crate::store::stripes_put_at_risk;
use crate::store::{Catalog, Committer, Configuration, Epoch, Store, Transactions};
use crate::text::{count, shown};
use crate::upkeep::Repairer;

pub struct Attendant {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    repairer: Arc<Repairer>,
    watcher: Arc<Watcher>,
}

impl Attendant {
    pub(super) fn new(store: &Store, repairer: Arc<Repairer>, watcher: Arc<Watcher>) -> Attendant {
        Attendant {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            repairer,
            watcher,
        }
    }

    /// Lets go of a disk until it is brought online. Later mounts remember that, unless this one cannot write.
    pub fn take_offline(&self, id: DiskId) -> Result<()> {
        // No shard may move to the disk, and no other disk go offline, between the checks and letting go.
        self.repairer.between_batches(|| {
            let disk = self.disks.get(id).ok_or_else(|| Error::Failed(format!("disk {id} has left the pool")))?;
            if disk.online().is_some() && self.epoch.is_writable() {
                // The disks that stay get the whole journal first, since the last commits are on only some.
                self.committer.configure(|_| ())?;
            }
            self.check_writing_without(&disk)?;
            self.check_stripes_without(&disk)?;
            let released = self.watcher.let_go(&disk);
            self.record(&disk);
            released
        })
    }

    /// Takes offline again the disks that writing could not begin without, as far as it can go on without them.
    pub(super) fn settle(&self, Unsettled { needed, returned }: Unsettled) {
        returned.iter().for_each(|disk| self.record(disk));
        for disk in needed.iter().filter(|_| self.epoch.is_writable()) {
            if let Err(refusal) = self.take_offline(disk.id) {
                tracing::warn!("{} was offline, and is used again: {refusal}", shown(&disk.path()));
                self.record(disk);
            }
        }
    }

    /// Makes it durable whether `disk` is offline, if the pool is being written.
    fn record(&self, disk: &Disk) {
        let epoch = disk.is_offline().then(|| self.epoch.number());
        if self.epoch.is_writable()
            && let Err(error) =
                offline::record(&self.transactions, disk.id, epoch).and_then(|()| self.committer.commit())
        {
            tracing::warn!("the next mount may not know whether {} is offline: {error}", shown(&disk.path()));
        }
    }

    /// Takes back the member that `medium` holds. A repair then gives it what it missed.
    pub fn bring_online(&self, medium: &Arc<dyn Medium>) -> Result<()> {
        let offline = Vec::from_iter(self.disks.all().into_iter().filter(|disk| disk.is_offline()));
        let taken = self.watcher.take_back(medium);
        offline.iter().filter(|disk| !disk.is_offline()).for_each(|disk| self.record(disk));
        taken
    }

    fn check_writing_without(&self, disk: &Disk) -> Result<()> {
        if disk.online().is_none() || disk.standing() != Standing::Active {
            return Ok(());
        }
        let (path, Quorum { present, absent, tolerance }) = (shown(&disk.path()), self.disks.quorum().without_one());
        let receivers = self.disks.receivers().iter().filter(|(other, _)| other.id != disk.id).count();
        let full = self.committer.full_disks().iter().filter(|other| **other != disk.id).count();
        let remedy = "first bring back or replace a disk that is away";
        if tolerance == 0 {
            fail!("the pool has no redundancy, and cannot do without {path}; unmount it instead");
        }
        if absent > tolerance {
            fail!("without {path}, {absent} disks would be away, and the pool tolerates {tolerance}; {remedy}");
        }
        if present < absent || receivers + self.config.t() < self.config.width() {
            fail!("without {path}, too few disks would be left to write to the pool; {remedy}");
        }
        if present.saturating_sub(full) < present.min(tolerance + 1) {
            fail!("without {path}, too few disks would have room for the journal; first free some space on the others");
        }
        Ok(())
    }

    fn check_stripes_without(&self, disk: &Disk) -> Result<()> {
        match stripes_put_at_risk(&self.catalog, &self.disks, disk) {
            0 => Ok(()),
            stripes => fail!(
                "without {}, {} would lack more shards than the layout tolerates; first bring back what is away, and run `peelfs repair`",
                shown(&disk.path()),
                count(stripes, "stripe")
            ),
        }
    }
}
