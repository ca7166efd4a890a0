//! Beginning to write to a pool that has been open for reading.
//!
//! The pool was read from the disks that were there when it was opened. One that has come since may know a later
//! history, which writing would destroy. So all that a writable mount checks is checked again, on the disks of now.

use super::{Access, Pool, begin, discover};
use crate::disk::{Disks, Found, Label, Lane};
use crate::error::{Result, fail};
use crate::meta::recover;
use crate::store::Labels;
use crate::text::shown;

/// The newest of what the labels say. A disk that cannot show its own is faulted, so that it does not count.
/// Disks that must not be used together are an error.
fn read_labels(disks: &Disks) -> Result<Labels> {
    let (mut labels, mut labelled) = (Labels::default(), Vec::new());
    for (disk, found) in disks.each(Lane::Watch, |_, link| Label::read(link)) {
        match found {
            Ok(Found::Disk { label, .. }) if label.ids() == (disks.pool, disk.id) => {
                labels.absorb(&label);
                labelled.push((label, disk));
            }
            _ => disk.link().into_iter().for_each(|link| link.fail("its label cannot be read")),
        }
    }
    discover::refuse_expelled(disks, |disk| labels.expelled.contains(&disk.id))?;
    discover::refuse_forked(&labels, &labelled)?;
    // The key that opened the pool may be only on a disk that has gone since.
    let revision = disks.ring().map(|ring| ring.revision);
    let rings = super::rings(labelled.iter().map(|(label, _)| label));
    disks.adopt_ring(rings.into_iter().filter(|ring| Some(ring.revision) > revision));
    Ok(labels)
}

impl Pool {
    /// Makes the pool writable, or says why it cannot be. It must have been opened alone, as every mount is.
    pub fn make_writable(&self) -> Result<()> {
        self.watcher.look(true);
        if self.watcher.while_still(|| self.begin_late())? {
            if let Err(error) = self.fs.free_unreferenced_orphans() {
                tracing::warn!("deleted files keep their space for now: {error}");
            }
            self.store.surveyor.survey_if_small();
            self.upkeep.note_look(true);
        }
        if !self.store.epoch.is_writable() {
            fail!("too many of its disks are missing or faulted; `peelfs status` says what to do");
        }
        Ok(())
    }

    /// Begins an epoch, unless one has begun. Says whether it did.
    fn begin_late(&self) -> Result<bool> {
        let store = &self.store;
        if store.epoch.has_begun() {
            return Ok(false);
        }
        if let Some(shared) =
            store.disks.all().iter().find(|disk| disk.link().is_some_and(|it| it.medium().is_shared()))
        {
            fail!(
                "this mount has left {} to other machines; unmount the pool, and mount it afresh",
                shown(&shared.path())
            );
        }
        let mut labels = read_labels(&store.disks)?;
        let found = recover(&store.disks)?;
        if found.position != store.committer.position() {
            fail!("its disks now hold another state than the one that is mounted; unmount it, and mount it again");
        }
        let behind = found.broken || found.position < labels.floor;
        labels.epoch = labels.epoch.max(found.last_epoch);
        match begin::grant(store, Access::Write, labels, behind)? {
            Some(why) => fail!("{}; do as `peelfs status` says, and try again", why.reason),
            None => Ok(true),
        }
    }
}
