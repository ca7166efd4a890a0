//! Remembering from one mount to the next which disks the operator has taken offline.
//!
//! The record of such a disk has the epoch in which it went. A later one in its label means that it has been written to
//! since, by a release that does not read these records or a mount that could not remove this one.

use std::sync::Arc;

use super::Access;
use crate::disk::{Absence, Disk, DiskId, Disks, Standing};
use crate::error::Result;
use crate::meta::Table;
use crate::store::stripes_put_at_risk;
use crate::store::{Need, Store, Transactions};

/// Records that `disk` went offline in an epoch, or without one, that it is back.
pub(super) fn record(transactions: &Transactions, disk: DiskId, epoch: Option<u32>) -> Result<()> {
    let key = Table::Offline.at(disk.0.into());
    transactions.run(Need::Upkeep, |txn| {
        match epoch {
            Some(epoch) => txn.tree().put(key.clone(), &epoch),
            None => txn.tree().delete(key.clone()),
        }
        Ok(())
    })
}

/// The members that have a record, each with whether it is still offline.
fn recorded(store: &Store) -> Vec<(Arc<Disk>, bool)> {
    // No pool is refused over a table that it can do without.
    let records: Vec<(u64, u32)> = store.transactions.view().tree().numbered(&Table::Offline.key()).unwrap_or_default();
    let judge = |(id, epoch): (u64, u32)| {
        let disk = store.disks.get(DiskId(id.try_into().ok()?))?;
        let labels = disk.link().map(|link| link.medium().labels()).unwrap_or_default();
        let is_offline = disk.standing() != Standing::Expelled && labels.iter().all(|label| label.epoch <= epoch);
        Some((disk, is_offline))
    };
    records.into_iter().filter_map(judge).collect()
}

fn may_begin_without(disks: &Disks, disk: &Disk) -> bool {
    let counts = disk.online().is_some() && disk.standing() == Standing::Active;
    if counts { disks.quorum().without_one() } else { disks.quorum() }.may_begin()
}

/// What is left to do about the records once writing has begun.
#[derive(Default)]
pub(super) struct Unsettled {
    /// Disks that were offline, and that writing could not begin without.
    pub needed: Vec<Arc<Disk>>,
    /// Disks that have a record, and have been used since.
    pub returned: Vec<Arc<Disk>>,
}

/// Sets aside the disks that were offline, before anything is written to them. A pool that is only read uses every disk
/// that it is given.
pub(super) fn restore(store: &Store, access: Access) -> Unsettled {
    let mut unsettled = Unsettled::default();
    for (disk, is_offline) in recorded(store) {
        let is_spare =
            || may_begin_without(&store.disks, &disk) && stripes_put_at_risk(&store.catalog, &store.disks, &disk) == 0;
        match access {
            _ if !is_offline => unsettled.returned.push(disk),
            // `force` declares every disk that is not connected gone for good.
            Access::Force if disk.link().is_none() => {}
            _ if disk.link().is_none() => disk.amend_absence(|absence| absence.is_offline = true),
            Access::Inspect | Access::Read => {}
            Access::Write | Access::WriteIfUpgraded if is_spare() => {
                disk.disconnect(Absence { is_offline: true, ..Absence::default() })
            }
            _ => unsettled.needed.push(disk),
        }
    }
    unsettled
}
