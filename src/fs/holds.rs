//! The holds that keep snapshots from being deleted. The operator has one, and each pool that this one exchanges backups with.

use std::collections::BTreeSet;

use crate::disk::PoolId;
use crate::error::Result;
use crate::meta::{SnapshotId, Table, Tree};

const TARGET: u8 = b't';
const SOURCE: u8 = b's';

/// A pool for which a snapshot is held, so that the next backup has a base.
#[derive(Clone, Copy)]
pub enum Holder {
    /// One that this pool sends to.
    Target(PoolId),
    /// The one that this pool last received from. It takes over from any earlier source.
    Source(PoolId),
}

impl Holder {
    fn name(self) -> Vec<u8> {
        let (Holder::Target(pool) | Holder::Source(pool)) = self;
        [&[if matches!(self, Holder::Target(_)) { TARGET } else { SOURCE }], &pool.0[..]].concat()
    }
}

/// Whether anything keeps a snapshot from being deleted.
pub(super) fn is_held(tree: &Tree, id: SnapshotId) -> Result<bool> {
    Ok(is_in_use(tree, id) || tree.has_any(&Table::Hold.at(id.0.into()))?)
}

/// Whether a replica shows a snapshot, or is receiving one that starts from it. No release ends that.
pub(super) fn is_in_use(tree: &Tree, id: SnapshotId) -> bool {
    tree.timeline().replica().is_some_and(|replica| [replica.shown, replica.base].contains(&Some(id)))
}

/// Ends the holds that `is_chosen` accepts, by their snapshot and the name of their holder.
pub(super) fn release(tree: &mut Tree, is_chosen: impl Fn(SnapshotId, &[u8]) -> bool) -> Result<()> {
    let mut keys = Vec::new();
    tree.scan(&Table::Hold.key(), &Table::Hold.key(), |rest, _| {
        let mut name = rest;
        keys.extend(is_chosen(SnapshotId::take(&mut name)?, name).then(|| Table::Hold.key().name(rest)));
        Ok(true)
    })?;
    keys.into_iter().for_each(|key| tree.delete(key));
    Ok(())
}

/// Makes `snapshots` all that `holder` holds.
pub(super) fn set(tree: &mut Tree, holder: Holder, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
    let (own, takes_over) = (holder.name(), matches!(holder, Holder::Source(_)) && !snapshots.is_empty());
    release(tree, |_, name| name == own || (takes_over && name.starts_with(&[SOURCE])))?;
    snapshots.iter().for_each(|id| tree.put(Table::Hold.at(id.0.into()).name(&own), &()));
    Ok(())
}
