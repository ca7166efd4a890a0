//! Settling a batch of copies: read back, name, commit, and only then delete.

use anyhow::{Result, bail};
use rustix::fs::{AtFlags, RenameFlags, linkat, renameat_with};

use super::Transfer;
use super::copier::{CopyCandidate, Original};
use super::drives::Drives;
use super::failure::{Attempt, ImportFailure};
use super::remover::{check_unchanged, remove_file};
use super::report::{ImportReport, Reason, Stay};
use super::source::{Source, SourceName};
use super::staging::Staging;
use super::target::{Target, commit};
use super::tree::SourceTree;
use crate::fs::ReadBack;

/// What settling works on.
#[derive(Clone, Copy)]
pub struct Places<'a> {
    pub sources: &'a [Source],
    pub pool: &'a Target,
    pub target: &'a SourceTree,
    pub staging: &'a Staging,
    pub transfer: Transfer,
}

/// What became of a batch, besides what the report says.
#[derive(Default)]
pub struct Settled {
    pub has_deleted: bool,
    /// Those that have to be copied again, once there is room.
    pub postponed: Vec<Original>,
}

impl Places<'_> {
    /// Notes in `report` that `names` stay in their sources.
    pub fn leave(&self, names: &[SourceName], stay: &Stay, report: &mut ImportReport) {
        let is_free = |name: &SourceName| matches!(self.target.node(&name.path).and_then(|node| node.find()), Ok(None));
        for name in names {
            let is_bystander = stay.reason == Reason::Exists && names.len() > 1 && is_free(name);
            let stay = if is_bystander { Reason::Linked.into() } else { stay.clone() };
            report.leave(self.sources[name.source].tree.full_path(&name.path), stay);
        }
    }

    /// Fails unless the disks hold the original's data. Says whether they hold it with full redundancy.
    fn compare(candidate: &CopyCandidate, read_back: Option<ReadBack>) -> Attempt<bool> {
        match read_back {
            None if candidate.digest.is_none() => Ok(true),
            Some(ReadBack::Read { digest, is_whole }) if Some(digest) == candidate.digest => Ok(is_whole),
            Some(ReadBack::Unsealed) => Err(ImportFailure::NoRoom),
            Some(ReadBack::Failed(cause)) => Err(Reason::Unwritable.because(cause).into()),
            _ if candidate.staged.is_none() => Err(Reason::Exists.into()),
            _ => Err(Reason::Unwritable.because("the disks gave other bytes back").into()),
        }
    }

    /// Gives the copy each name of its original that it lacks. No name is replaced.
    fn publish(&self, candidate: &CopyCandidate) -> Attempt<()> {
        let nodes = || {
            candidate.original.names.iter().map(|name| self.target.node(&name.path).map_err(ImportFailure::of_write))
        };
        let first = match &candidate.staged {
            Some(staged) => {
                let first = nodes().next().expect("an original has a name")?;
                renameat_with(&staged.directory, &staged.name, &first.directory, &first.name, RenameFlags::NOREPLACE)
                    .map_err(ImportFailure::of_naming)?;
                first
            }
            None => {
                let mut named =
                    nodes().flatten().filter(|node| node.stat().is_ok_and(|stat| stat.id == candidate.stat.id));
                named.next().ok_or(Reason::Exists)?
            }
        };
        for node in nodes().skip(usize::from(candidate.staged.is_some())) {
            let node = node?;
            if !node.stat().is_ok_and(|stat| stat.id == candidate.stat.id) {
                linkat(&first.directory, &first.name, &node.directory, &node.name, AtFlags::empty())
                    .map_err(ImportFailure::of_naming)?;
            }
        }
        Ok(())
    }

    /// Fails unless each name in the target is still the copy that was compared.
    fn check_published(&self, candidate: &CopyCandidate) -> Attempt<()> {
        for name in &candidate.original.names {
            let stat = self.target.node(&name.path).and_then(|node| node.stat()).map_err(ImportFailure::of_write)?;
            if !stat.has_contents_of(&candidate.stat) {
                return Err(Reason::Exists.into());
            }
        }
        Ok(())
    }

    fn forget_directories(&self) {
        self.sources.iter().map(|source| &source.tree).chain([self.target]).for_each(SourceTree::forget_recent);
    }

    fn note_failure(
        &self,
        candidate: CopyCandidate,
        failure: ImportFailure,
        settled: &mut Settled,
        report: &mut ImportReport,
    ) -> Result<()> {
        candidate.staged.inspect(|staged| self.staging.discard(staged));
        match failure {
            ImportFailure::Stays(stay) => self.leave(&candidate.original.names, &stay, report),
            ImportFailure::NoRoom => settled.postponed.push(candidate.original),
            ImportFailure::Fatal(error) => return Err(error),
        }
        Ok(())
    }

    /// Puts the sound ones of `candidates` under their names, and in a move deletes their originals.
    pub fn settle(
        &self,
        candidates: Vec<CopyCandidate>,
        drives: &mut Drives,
        report: &mut ImportReport,
    ) -> Result<Settled> {
        let compared = candidates.iter().filter(|candidate| candidate.digest.is_some());
        let mut answers = self.pool.read_back(compared.map(|candidate| candidate.stat.id.1).collect())?.into_iter();
        let (mut settled, mut published, mut is_degraded) = (Settled::default(), Vec::new(), false);
        self.forget_directories();
        for candidate in candidates {
            let outcome =
                Self::compare(&candidate, candidate.digest.and_then(|_| answers.next())).and_then(|is_whole| {
                    check_unchanged(self.sources, &candidate.original)?;
                    self.publish(&candidate).map(|()| is_whole)
                });
            match outcome {
                Ok(false) if self.transfer == Transfer::Move => is_degraded = true,
                Ok(_) => published.push(candidate),
                Err(failure) => self.note_failure(candidate, failure, &mut settled, report)?,
            }
        }
        if self.transfer == Transfer::Move && !published.is_empty() {
            commit(self.target).map_err(ImportFailure::into_error)?;
            drives.measure();
            self.forget_directories();
        }
        let mut deleted = Vec::new();
        for candidate in published {
            let outcome = match self.transfer {
                Transfer::Copy => Ok(()),
                Transfer::Move => self
                    .check_published(&candidate)
                    .and_then(|()| remove_file(self.sources, &candidate.original, candidate.digest)),
            };
            match outcome {
                Ok(()) => {
                    let Original { names, len, .. } = &candidate.original;
                    report.count(names.len() as u64, *len, candidate.staged.is_none());
                    if let Some(name) = candidate.dropped {
                        report.warn(format!("a pool does not store the attribute {name}, so the copies lack it"));
                    }
                    deleted.extend((self.transfer == Transfer::Move).then_some(candidate.original));
                }
                Err(failure) => self.note_failure(candidate, failure, &mut settled, report)?,
            }
        }
        drives.note_deleted(&deleted);
        settled.has_deleted = !deleted.is_empty();
        if is_degraded {
            bail!(
                "some copies lack their full redundancy, so their originals stay; repair the pool, and run this again"
            );
        }
        Ok(settled)
    }
}
