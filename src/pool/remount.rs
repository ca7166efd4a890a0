//! Beginning to write to a pool that has been open for reading.
//!
//! The pool was read from the disks that were there when it was opened. One that has come since may know a later
//! history, which writing would destroy. So all that a writable mount checks is checked again, on the disks of now.

use super::vetting::{Evidence, Labelled};
use super::{Access, Pool, begin};
use crate::disk::{Disks, Found, Label, Lane};
use crate::error::{Result, fail};
use crate::text::shown;

/// The label of each disk that works. One that cannot show its own is faulted, so that it does not count.
fn read_labels(disks: &Disks) -> Vec<Labelled> {
    let mut labelled = Vec::new();
    for (disk, found) in disks.each(Lane::Watch, |_, link| Label::read(link)) {
        match found {
            Ok(Found::Disk { label, .. }) if label.ids() == (disks.pool, disk.id) => {
                labelled.push(Labelled { label, disk })
            }
            _ => disk.link().into_iter().for_each(|link| link.fail("its label cannot be read")),
        }
    }
    labelled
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
        if let Some(shared) = store
            .disks
            .all()
            .iter()
            .find(|disk| disk.link().is_some_and(|it| it.service().is_some_and(|service| service.is_shared())))
        {
            fail!(
                "this mount has left {} to other machines; unmount the pool, and mount it afresh",
                shown(&shared.path())
            );
        }
        let labelled = read_labels(&store.disks);
        let rings = Vec::from_iter(labelled.iter().filter_map(|one| one.label.ring.clone()));
        let (evidence, found) = Evidence::gather(&store.disks, labelled)?;
        if found.position != store.committer.position() {
            fail!("its disks now hold another state than the one that is mounted; unmount it, and mount it again");
        }
        let verdict = evidence.judge(store)?;
        store.disks.adopt_ring(rings);
        match begin::grant(store, Access::Write, verdict)? {
            Some(why) => fail!("{}; do as `peelfs status` says, and try again", why.reason),
            None => Ok(true),
        }
    }
}
