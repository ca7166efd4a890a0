//! Finding out which files damage has reached, and raising the alarm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::scheduler::Task;
use super::{Event, EventSink, History, Report};
use crate::disk::Disks;
use crate::error::Result;
use crate::fs::{Harm, Paths};
use crate::store::{Catalog, Committer, Epoch, Redundancy, Store};
use crate::text::{count, shown};
use crate::wakeup::Due;

pub struct Assessor {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    paths: Paths,
    history: Arc<History>,
    events: EventSink,
    requested: AtomicBool,
    /// How many files were damaged when that was last looked at.
    damaged: AtomicUsize,
}

impl Assessor {
    pub(super) fn new(store: &Store, history: Arc<History>, events: EventSink) -> Assessor {
        Assessor {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            catalog: store.catalog.clone(),
            committer: store.committer.clone(),
            paths: Paths::new(store.transactions.clone()),
            history,
            events,
            requested: AtomicBool::new(false),
            damaged: AtomicUsize::new(0),
        }
    }

    /// The paths of the files that cannot be read in full.
    pub fn damaged_files(&self, redundancy: &Redundancy) -> Result<Vec<Vec<u8>>> {
        self.paths.paths_of(self.harm(redundancy)?)
    }

    pub(super) fn harm(&self, redundancy: &Redundancy) -> Result<Harm> {
        let mut harm = Harm::default();
        for members in &redundancy.endangered {
            self.catalog.all(*members, |stripe| {
                harm.add(self.paths.harm(stripe, &redundancy.reach.unrecoverable(stripe))?);
                Ok(true)
            })?;
        }
        Ok(harm)
    }

    /// Has the scheduler look for damaged files.
    pub(super) fn request(&self) {
        self.requested.store(true, Relaxed);
    }

    /// Looks for damaged files, and raises the alarm if there are more than there were.
    pub(super) fn assess(&self) -> Result<Vec<Vec<u8>>> {
        let files = self.damaged_files(&Redundancy::of(&self.catalog, &self.disks, &[]))?;
        if files.len() > self.damaged.swap(files.len(), Relaxed) {
            (self.events)(Event::data_lost(files.len()));
        }
        self.history.note_damage(&files);
        Ok(files)
    }

    /// What is still wrong with the pool after the job that gave `report`.
    fn shortfall(&self, report: &Report) -> Option<String> {
        let away = Vec::from_iter(self.disks.away().iter().map(|disk| shown(&disk.path())));
        match (report.damaged.len(), &away[..]) {
            (0, []) => {
                Redundancy::of(&self.catalog, &self.disks, &[]).is_degraded.then(|| "the pool is still degraded".into())
            }
            (0, _) => Some(format!("the pool is still degraded, without {}", away.join(", "))),
            (files, _) => Some(format!("{} cannot be read in full", count(files, "file"))),
        }
    }

    /// Completes the report of a job that may have changed what is damaged, makes its work durable, and announces it.
    pub(super) fn conclude(&self, name: &'static str, result: Result<Report>) -> Result<Report> {
        let damaged = self.assess();
        self.history.update(true);
        let result = result.and_then(|report| {
            let report = Report { damaged: damaged?, ..report };
            if self.epoch.is_writable() { self.committer.commit().map(|()| report) } else { Ok(report) }
        });
        let shortfall = result.as_ref().ok().and_then(|report| self.shortfall(report));
        let failure = match &result {
            // The other jobs have done what they are for, whatever state the pool is in.
            Ok(report) => report.waiting.first().cloned().or(shortfall.clone().filter(|_| name == "repair")),
            Err(error) => Some(error.to_string()),
        };
        (self.events)(Event::job_ended(name, failure, shortfall));
        result
    }
}

impl Task for Assessor {
    fn due(&self) -> Due {
        Due::now_if(self.requested.load(Relaxed))
    }

    fn run_batch(&self) -> Result<()> {
        self.requested.store(false, Relaxed);
        self.assess().map(drop)
    }
}
