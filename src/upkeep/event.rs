//! Things that an operator wants to hear of.

use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::{Disk, DiskId, Hindrance};
use crate::text::{count, shown};

pub type EventSink = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Event {
    /// What programs match on. These names never change.
    pub name: &'static str,
    pub disk: Option<(DiskId, PathBuf)>,
    /// The job that ended, or did not begin.
    pub job: Option<&'static str>,
    pub message: String,
    /// Whether somebody should act.
    pub alarming: bool,
}

impl Event {
    fn of_disk(name: &'static str, disk: &Disk, what: &str, alarming: bool) -> Event {
        let message = format!("{} {what}", shown(&disk.path()));
        Event { name, disk: Some((disk.id, disk.path())), job: None, message, alarming }
    }

    pub fn disk_missing(disk: &Disk) -> Event {
        Event::of_disk("disk-missing", disk, "is missing", true)
    }

    pub fn disk_offline(disk: &Disk) -> Event {
        Event::of_disk("disk-offline", disk, "was taken offline", false)
    }

    pub fn disk_faulted(disk: &Disk, cause: &str, hindrance: Option<Hindrance>) -> Event {
        if let Some(cause) = hindrance.filter(|cause| cause.is_machines()) {
            return Event::of_disk(
                "machine-fault",
                disk,
                &format!("cannot be used: {cause}; {}", cause.remedy()),
                true,
            );
        }
        Event::of_disk("disk-faulted", disk, &format!("is faulted: {cause}"), true)
    }

    pub fn disk_returned(disk: &Disk) -> Event {
        Event::of_disk("disk-returned", disk, "is back", false)
    }

    pub fn rot_found(disk: &Disk) -> Event {
        Event::of_disk("rot-found", disk, "gave bytes that are damaged or missing", true)
    }

    pub fn data_lost(files: usize) -> Event {
        let message = format!("{} cannot be read in full; `peelfs status` lists them", count(files, "file"));
        Event { name: "data-lost", disk: None, job: None, message, alarming: true }
    }

    pub fn of_risk(name: &'static str, disk: Option<&Disk>, message: String) -> Event {
        Event { name, disk: disk.map(|disk| (disk.id, disk.path())), job: None, message, alarming: true }
    }

    pub fn of_backup(name: &'static str, message: String) -> Event {
        Event { name, disk: None, job: Some("backup"), message, alarming: true }
    }

    pub fn schedule_missed(job: &'static str, message: String) -> Event {
        Event { name: "schedule-missed", disk: None, job: Some(job), message, alarming: true }
    }

    /// `shortfall` is what is still wrong with the pool.
    pub fn job_ended(job: &'static str, failure: Option<String>, shortfall: Option<String>) -> Event {
        let name = if failure.is_some() { "job-failed" } else { "job-done" };
        let message = match (&failure, shortfall) {
            (Some(cause), _) => format!("{job} failed: {cause}"),
            (None, Some(shortfall)) => format!("{job} has ended, but {shortfall}"),
            (None, None) => format!("{job} is done"),
        };
        Event { name, disk: None, job: Some(job), message, alarming: failure.is_some() }
    }
}
