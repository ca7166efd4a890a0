//! Merging directories into a mounted pool, as a client that writes through the mount.
//!
//! - A copy is made in a [staging] directory, and gets its name only when it is whole. No name is ever replaced.
//! - An original is deleted only once its copy has been read back from the shards and compared, has its full
//!   redundancy, and is durable under every name. It must not have changed since it was read.
//! - The sources are the record of what is left to do. A later run knows a finished copy by comparing it, so only the
//!   times and modes of [directories] have to be noted.

mod attributes;
mod batch;
mod contents;
mod copier;
mod directories;
mod drives;
mod estimate;
mod exclusions;
mod failure;
mod queue;
mod remover;
mod report;
mod scheduler;
mod source;
mod staging;
mod survey;
mod target;
mod tree;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::sys::stat::{Mode, umask};

pub use report::ImportReport;
pub use source::Transfer;

use crate::pool::Status;
use batch::Places;
use directories::Directories;
use failure::ImportFailure;
use scheduler::ImportScheduler;
use source::Source;
use staging::Staging;
use survey::SourceSurvey;
use target::{Target, commit};

/// Hears how many bytes are done, and of how many.
pub type ImportProgress<'a> = &'a dyn Fn(u64, u64);

/// An import whose sources and target have been checked.
pub struct Import {
    sources: Vec<Source>,
    pool: Target,
    status: Status,
    transfer: Transfer,
}

impl Import {
    pub fn new(sources: &[PathBuf], target: &Path, transfer: Transfer) -> Result<Import> {
        let pool = Target::find(target)?;
        let (sources, status) = (Source::open_all(sources, &pool, transfer)?, pool.status()?);
        if transfer == Transfer::Move && status.tolerance.remaining < status.tolerance.configured {
            bail!(
                "the pool is degraded, so nothing is moved into it; restore its redundancy first, or leave out --move"
            );
        }
        Ok(Import { sources, pool, status, transfer })
    }

    pub fn has_redundancy(&self) -> bool {
        self.status.tolerance.configured > 0
    }

    pub fn is_encrypted(&self) -> bool {
        self.status.encrypted
    }

    /// Says what [`Import::run`] would do, as far as that can be told without reading the files.
    pub fn dry_run(&self, progress: ImportProgress) -> Result<ImportReport> {
        self.sources.iter().try_for_each(Source::check_shows_no_target)?;
        let (target, mut report) = (self.pool.open()?, ImportReport::default());
        let survey = SourceSurvey::of(&self.sources, &self.pool, target.as_ref(), true, &mut report, &|total| {
            progress(0, total)
        });
        for totals in &survey.totals {
            report.count(totals.files - totals.present_files, totals.bytes - totals.present_bytes, false);
            report.count(totals.present_files, totals.present_bytes, true);
        }
        let available = self.pool.available()?;
        report.estimate = Some(estimate::estimate(&self.sources, &survey, &self.status, available, self.transfer));
        Ok(report)
    }

    /// Imports all that can be. Once it has begun, what stops it is part of the report.
    pub fn run(&self, progress: ImportProgress) -> Result<ImportReport> {
        // Each copy is made with its final mode, in a directory that only this user can enter.
        umask(Mode::empty());
        let target = self.pool.open_or_make()?;
        let (staging, notes) = Staging::open(&target)?;
        let has_notes = notes.metadata()?.len() > 0;
        if let Err(error) = self.sources.iter().try_for_each(Source::check_shows_no_target) {
            if !has_notes {
                staging.remove().map_err(ImportFailure::into_error)?;
            }
            return Err(error);
        }
        let mut directories = Directories::load(&self.sources, &target, notes).map_err(ImportFailure::into_error)?;
        let mut report = ImportReport::default();
        let mut survey =
            SourceSurvey::of(&self.sources, &self.pool, Some(&target), false, &mut report, &|total| progress(0, total));
        let places = Places {
            sources: &self.sources,
            pool: &self.pool,
            target: &target,
            staging: &staging,
            transfer: self.transfer,
        };
        let copied = make_directories(places, &mut directories, &mut survey, &mut report).and_then(|()| {
            let total = survey.bytes();
            ImportScheduler::new(places, &self.status, &|done| progress(done.min(total), total))
                .run(&survey, &mut report)
        });
        let finished = match copied {
            Ok(()) => directories.finish(staging).and_then(|()| commit(&target)).map_err(ImportFailure::into_error),
            Err(error) => {
                // If the pool fails at these too, the next run makes up for them.
                let _ = (staging.remove_copies(), commit(&target));
                Err(error)
            }
        };
        match finished {
            Ok(()) => {
                remover::finish_directories(&self.sources, &target, &survey.directories, self.transfer, &mut report)
            }
            Err(error) => report.stopped = Some(format!("{error:#}")),
        }
        Ok(report)
    }
}

/// Makes the directories of `survey` in the target, and drops from it those that cannot be made, with all under them.
fn make_directories(
    places: Places,
    directories: &mut Directories,
    survey: &mut SourceSurvey,
    report: &mut ImportReport,
) -> Result<()> {
    let mut failed: Option<PathBuf> = None;
    for directory in std::mem::take(&mut survey.directories) {
        if failed.as_ref().is_some_and(|failed| directory.path.starts_with(failed)) {
            continue;
        }
        match directories.make(&directory, places.staging) {
            Ok(()) => survey.directories.push(directory),
            Err(ImportFailure::Stays(stay)) => {
                for source in directory.branches {
                    report.leave(places.sources[source].tree.full_path(&directory.path), stay.clone());
                }
                failed = Some(directory.path);
            }
            Err(failure) => return Err(failure.into_error()),
        }
    }
    Ok(())
}
