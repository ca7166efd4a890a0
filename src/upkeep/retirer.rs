//! Letting disks go: at the end of a replace or a remove, and when the new disk of a replace has failed.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Evacuate;
use super::job::Job;
use super::wait::Wait;
use crate::disk::{Absence, Disk, Disks, Health, Standing, Transition, Wipe};
use crate::error::Result;
use crate::store::{Catalog, Committer, Configuration, Reclaimer, Store, Surveyor, Writer};
use crate::text::shown;

pub struct Retirer {
    disks: Arc<Disks>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    reclaimer: Arc<Reclaimer>,
    surveyor: Arc<Surveyor>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    /// The disks that have left and are being emptied, each with how far that has come.
    wiping: Mutex<Vec<(Arc<Disk>, Wipe)>>,
}

impl Retirer {
    pub fn new(store: &Store) -> Retirer {
        Retirer {
            disks: store.disks.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            reclaimer: store.reclaimer.clone(),
            surveyor: store.surveyor.clone(),
            writer: store.writer.clone(),
            committer: store.committer.clone(),
            wiping: Mutex::default(),
        }
    }

    /// Undoes a replace whose new disk has failed while the old one works, and counts on the new disk of one whose old
    /// disk has failed.
    pub fn review_replacements(&self, evacuate: &Evacuate) -> Result<()> {
        for old in self.disks.all().into_iter().filter(|disk| disk.is_leaving()) {
            let Some(new) = old.successor().and_then(|id| self.disks.get(id)) else { continue };
            // One that has not turned up since the mount may only not have been named.
            let is_missed = new.was_seen() || evacuate.covers(new.id);
            let condition = new.condition();
            let is_gone = (is_missed && !condition.is_offline) || new.standing() == Standing::Expelled;
            match (old.online().is_some(), condition.health == Health::Online) {
                (true, false) if is_gone && !condition.is_blameless() => {
                    tracing::warn!("{} has failed, so {} stays in the pool", shown(&new.path()), shown(&old.path()));
                    self.committer.configure(|_| {
                        old.transit(Transition::Keep);
                        new.transit(Transition::Remove);
                        old.transit(Transition::Activate);
                        new.transit(Transition::Vacate);
                    })?;
                }
                (false, true) if new.standing() == Standing::Vacated => {
                    self.committer.configure(|_| {
                        old.transit(Transition::Vacate);
                        new.transit(Transition::Activate);
                    })?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether the pool can do without a disk that does not work: it holds nothing, and the others are enough.
    pub fn may_vacate(&self, disk: &Disk, evacuate: &Evacuate) -> bool {
        let is_missed =
            disk.standing() == Standing::Active && disk.condition().has_failed() && evacuate.covers(disk.id);
        is_missed && self.catalog.share(disk.id).total() == 0 && self.disks.receivers().len() >= self.config.width()
    }

    /// Drops the disks that are leaving, and vacates those that are missing, once they hold nothing. Returns those
    /// that have to stay.
    pub fn release_disks(&self, job: &Job, evacuate: &Evacuate) -> Result<BTreeSet<Wait>> {
        self.writer.await_seals();
        self.committer.flush()?;
        let mut waits = BTreeSet::new();
        for disk in self.disks.all() {
            if disk.is_leaving() {
                if self.may_drop(&disk) && self.drop_disk(&disk)? {
                    job.amend(|report| report.departed.push((disk.id, disk.member().path)));
                } else {
                    waits.insert(Wait::Needed(disk.id));
                }
            } else if self.may_vacate(&disk, evacuate) {
                self.committer.configure(|_| disk.transit(Transition::Vacate))?;
            }
        }
        Ok(waits)
    }

    /// The copies that a disk has kept go only once the other disks have been seen to have their shards.
    fn may_drop(&self, disk: &Disk) -> bool {
        let has_copies = disk.online().is_some() && disk.successor().is_some();
        // One that has been drained can lack none, and may be waiting for this one in turn.
        let may_lack_shards = |other: &Arc<Disk>| other.id != disk.id && self.catalog.share(other.id).total() > 0;
        let is_in_doubt = has_copies && self.surveyor.unvouched().iter().any(may_lack_shards);
        !is_in_doubt && self.reclaimer.may_drop(disk, self.surveyor.heirs(disk).as_ref())
    }

    /// Says whether it dropped the disk, which it does not if another has failed meanwhile.
    fn drop_disk(&self, disk: &Arc<Disk>) -> Result<bool> {
        // The disks that stay must have the whole journal before they are the only ones that count.
        self.committer.configure(|_| ())?;
        if !self.may_drop(disk) {
            return Ok(false);
        }
        let mut predecessor = None;
        self.committer.configure(|_| {
            predecessor = self.disks.predecessor(disk.id);
            // Its successor takes its place in the count.
            let successor = disk.successor().and_then(|id| self.disks.get(id));
            successor.filter(|_| disk.standing() == Standing::Active).inspect(|new| new.transit(Transition::Activate));
            predecessor.iter().for_each(|old| old.transit(Transition::ForgetSuccessor));
            self.disks.edit(|list| list.retain(|other| other.id != disk.id));
        })?;
        self.wiping.lock().push((disk.clone(), Wipe::default()));
        self.wipe_some();
        if predecessor.is_some() {
            // It kept the shards that went to other disks too.
            self.surveyor.survey_all();
        }
        Ok(true)
    }

    pub fn is_wiping(&self) -> bool {
        !self.wiping.lock().is_empty()
    }

    /// Does a step of emptying the disk that left last, and lets go of it after the last.
    pub fn wipe_some(&self) {
        let Some((disk, wipe)) = self.wiping.lock().last().cloned() else { return };
        let next = disk.online().and_then(|_| {
            let warn = |error: &_| {
                tracing::warn!("{} has left the pool, but could not be emptied: {error}", shown(&disk.path()))
            };
            self.reclaimer.wipe(&disk, wipe).inspect_err(warn).ok()?
        });
        let mut wiping = self.wiping.lock();
        wiping.pop();
        match next {
            Some(next) => wiping.push((disk, next)),
            None => disk.disconnect(Absence::default()),
        }
    }

    pub fn stop_wiping(&self) {
        for (disk, _) in std::mem::take(&mut *self.wiping.lock()) {
            tracing::warn!("{} has left the pool, and was not emptied to the end", shown(&disk.path()));
            disk.disconnect(Absence::default());
        }
    }
}
