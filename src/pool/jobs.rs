//! The jobs that an operator asks for, with their results as programs get them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::report::{self, DrillReport, RepairReport};
use crate::disk::{DiskId, Disks};
use crate::error::{Result, fail};
use crate::upkeep::{Evacuate, Progress, Upkeep};

pub struct JobRequests {
    disks: Arc<Disks>,
    upkeep: Arc<Upkeep>,
    /// Held from recording a change until its job is asked for, so that a cancel finds both or neither.
    recording: Mutex<()>,
}

impl JobRequests {
    pub(super) fn new(disks: Arc<Disks>, upkeep: Arc<Upkeep>) -> JobRequests {
        JobRequests { disks, upkeep, recording: Mutex::default() }
    }

    pub fn progress(&self) -> Vec<Progress> {
        self.upkeep.jobs.progress()
    }

    /// Restores all the redundancy that it can, on any disks that have room.
    pub fn repair(&self) -> Result<RepairReport> {
        Ok(report::of_job(&self.disks, &self.upkeep.repair("repair", &Evacuate::All)?))
    }

    pub fn start_repair(&self) -> Result<()> {
        self.upkeep.start_repair("repair", Evacuate::All)
    }

    /// Gives the disks that are present what they lack, and leaves those that are away alone.
    pub fn catch_up(&self) -> Result<RepairReport> {
        Ok(report::of_job(&self.disks, &self.upkeep.repair("online", &Evacuate::Only(Vec::new()))?))
    }

    /// Has a change of disks or layout recorded, and moves the data for it as the job `name`. Fails if that has to wait.
    pub fn change(&self, name: &'static str, record: impl FnOnce() -> Result<()>) -> Result<RepairReport> {
        let request = {
            let _recording = self.recording.lock();
            record()?;
            self.upkeep.request_repair(name, Evacuate::Only(Vec::new()))?
        };
        let done = self.upkeep.wait_for(&request)?;
        // A report that names damaged files has its own exit code.
        match done.waiting.first().filter(|_| done.damaged.is_empty() && self.upkeep.repairer.has_unfinished_change()) {
            Some(wait) => fail!("{wait}"),
            None => Ok(report::of_job(&self.disks, &done)),
        }
    }

    /// Like [`JobRequests::change`], without waiting for the job.
    pub fn start_change(&self, name: &'static str, record: impl FnOnce() -> Result<()>) -> Result<()> {
        let _recording = self.recording.lock();
        record()?;
        self.upkeep.start_repair(name, Evacuate::Only(Vec::new()))
    }

    pub fn scrub(&self) -> Result<RepairReport> {
        let done = self.upkeep.scrub()?;
        Ok(RepairReport { checked_bytes: Some(done.checked), ..report::of_job(&self.disks, &done) })
    }

    pub fn start_scrub(&self) -> Result<()> {
        self.upkeep.start_scrub()
    }

    /// Returns false if there is no scrub.
    pub fn pause_scrub(&self) -> Result<bool> {
        self.upkeep.scrubber.pause()
    }

    pub fn drill(&self, lose: &[DiskId]) -> Result<DrillReport> {
        Ok(report::of_drill(&self.disks, &self.upkeep.driller.drill(lose)?))
    }
}
