//! Which drives each disk was last seen on. A drive that has died no longer says, so it is kept in the tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Disk, DiskId, Disks, Nameplate};
use crate::meta::Table;
use crate::store::{Need, Store, Transactions};

type Nameplates = BTreeMap<DiskId, Vec<Nameplate>>;

pub struct Inventory {
    disks: Arc<Disks>,
    transactions: Arc<Transactions>,
    known: Mutex<Nameplates>,
    saved: Mutex<Nameplates>,
}

/// The drives that a disk is on now, if it works.
fn seen(disk: &Disk) -> Option<Vec<Nameplate>> {
    let link = disk.online()?;
    let nameplates = link.drives()?.iter().map(|drive| drive.nameplate.clone());
    Some(nameplates.filter(|nameplate| *nameplate != Nameplate::default()).collect())
}

impl Inventory {
    pub(super) fn load(store: &Store) -> Inventory {
        // No pool is refused over a table that only describes it.
        let entries = store.transactions.view().tree().numbered(&Table::Drives.key()).unwrap_or_default();
        let saved: Nameplates =
            entries.into_iter().filter_map(|(id, drives)| Some((DiskId(id.try_into().ok()?), drives))).collect();
        Inventory {
            disks: store.disks.clone(),
            transactions: store.transactions.clone(),
            known: Mutex::new(saved.clone()),
            saved: Mutex::new(saved),
        }
    }

    pub fn drives(&self, disk: &Disk) -> Vec<Nameplate> {
        seen(disk).or_else(|| self.known.lock().get(&disk.id).cloned()).unwrap_or_default()
    }

    /// Records what has changed, and otherwise writes nothing. A disk that has moved to a drive without a nameplate
    /// loses its old one, which would get the wrong drive pulled.
    pub(super) fn update(&self) {
        let mut saved = self.saved.lock();
        let mut now: Nameplates = self.disks.all().iter().map(|disk| (disk.id, self.drives(disk))).collect();
        now.retain(|_, drives| !drives.is_empty());
        self.known.lock().clone_from(&now);
        if now == *saved {
            return;
        }
        let recorded = self.transactions.run(Need::Record, |txn| {
            saved.keys().for_each(|disk| txn.tree().delete(Table::Drives.at(disk.0.into())));
            now.iter().for_each(|(disk, drives)| txn.tree().put(Table::Drives.at(disk.0.into()), drives));
            Ok(())
        });
        // On a pool that is read-only or full, they stay in memory until a later try.
        if recorded.is_ok() {
            *saved = now;
        }
    }
}
