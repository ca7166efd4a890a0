//! The jobs that an operator asks for, with their results as programs get them.

use std::sync::Arc;

use super::report::{self, DrillReport, RepairReport};
use crate::disk::{DiskId, Disks};
use crate::error::{Result, fail};
use crate::upkeep::{Evacuate, Progress, Upkeep};

pub struct Jobs {
    disks: Arc<Disks>,
    upkeep: Arc<Upkeep>,
}

impl Jobs {
    pub(super) fn new(disks: Arc<Disks>, upkeep: Arc<Upkeep>) -> Jobs {
        Jobs { disks, upkeep }
    }

    pub fn progress(&self) -> Vec<Progress> {
        self.upkeep.jobs.progress()
    }

    /// Restores all the redundancy that it can, on any disks that have room.
    pub fn repair(&self) -> Result<RepairReport> {
        Ok(report::of_job(&self.disks, &self.upkeep.repair("repair", &Evacuate::All)?))
    }

    pub fn start_repair(&self) -> Result<()> {
        self.upkeep.start_repair(Evacuate::All)
    }

    /// Moves the data for a change of disks or layout, as the job `name`. Fails if that has to wait.
    pub fn finish_change(&self, name: &'static str) -> Result<RepairReport> {
        let done = self.upkeep.repair(name, &Evacuate::Only(Vec::new()))?;
        // A report that names damaged files has its own exit code.
        match done.waiting.first().filter(|_| done.damaged.is_empty() && self.upkeep.repairer.has_unfinished_change()) {
            Some(wait) => fail!("{wait}"),
            None => Ok(report::of_job(&self.disks, &done)),
        }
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
