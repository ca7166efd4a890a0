//! The first walk over the sources, which changes nothing: it merges their directories, finds the names that clash
//! and the hard links, and counts the work.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::OFlags;

use super::attributes::SourceAttributes;
use super::contents::data_len;
use super::exclusions::{ExcludedListing, TreePosition};
use super::report::{ImportReport, Reason, Stay};
use super::source::{Source, SourceName};
use super::staging;
use super::target::Target;
use super::tree::{FileId, Node, SourceTree, Stat};
use crate::fs::Ino;
use crate::text::count;

/// A directory of the merged tree.
pub struct SourceDirectory {
    pub path: PathBuf,
    /// The index of each source that has it, in order.
    pub branches: Vec<usize>,
}

/// The names of a file that has several.
pub struct LinkGroup {
    /// In order.
    pub names: Vec<SourceName>,
    stat: Stat,
    /// Whether one of them has to stay, and so all do.
    is_blocked: bool,
    is_present: bool,
}

/// The work that one source has.
#[derive(Clone, Copy, Default)]
pub struct SourceTotals {
    pub files: u64,
    pub bytes: u64,
    /// The part of those that the target seems to have already. Only a dry run looks.
    pub present_files: u64,
    pub present_bytes: u64,
    /// What deleting the files frees on their drive, and the most that one of them frees.
    pub freed_bytes: u64,
    pub max_freed_bytes: u64,
}

pub struct SourceSurvey {
    /// Each comes before those that lie in it, and the first is the top.
    pub directories: Vec<SourceDirectory>,
    pub links: HashMap<FileId, LinkGroup>,
    /// By source.
    pub totals: Vec<SourceTotals>,
}

struct SourceSurveyor<'a> {
    sources: &'a [Source],
    pool: &'a Target,
    target: Option<&'a SourceTree>,
    is_dry_run: bool,
    report: &'a mut ImportReport,
    survey: SourceSurvey,
}

/// A name that a source has, and what it is.
type FoundName = (usize, Node, Stat);

impl SourceSurvey {
    /// Walks `sources`, and tells `progress` how many bytes it has found. What cannot be imported goes into `report`.
    pub fn of(
        sources: &[Source],
        pool: &Target,
        target: Option<&SourceTree>,
        is_dry_run: bool,
        report: &mut ImportReport,
        progress: &dyn Fn(u64),
    ) -> SourceSurvey {
        let totals = vec![SourceTotals::default(); sources.len()];
        let survey = SourceSurvey { directories: Vec::new(), links: HashMap::new(), totals };
        let mut surveyor = SourceSurveyor { sources, pool, target, is_dry_run, report, survey };
        let branches = (0..sources.len()).collect();
        let mut due = vec![SourceDirectory { path: PathBuf::new(), branches }];
        while let Some(directory) = due.pop() {
            due.extend(surveyor.visit(directory).into_iter().rev());
            progress(surveyor.survey.bytes());
        }
        surveyor.count_links();
        surveyor.survey
    }

    pub fn bytes(&self) -> u64 {
        self.totals.iter().map(|totals| totals.bytes).sum()
    }
}

impl SourceSurveyor<'_> {
    fn leave(&mut self, source: usize, path: &Path, stay: impl Into<Stay>) {
        self.report.leave(self.sources[source].tree.full_path(path), stay);
    }

    /// Lists one branch of a directory, unless all of it is to stay.
    fn list(&self, source: usize, path: &Path) -> Result<(Rc<File>, ExcludedListing), Stay> {
        let (directory, listing) = self.sources[source].list(path).map_err(Stay::of_source)?;
        if path.parent().is_some() && listing.is_bare_disk() {
            return Err(Reason::PoolDisk.into());
        }
        if listing.names.iter().any(|name| name == staging::NAME) {
            let text = "it shows the target of an import that has not ended".into();
            return Err(Stay { reason: Reason::Foreign, text });
        }
        Ok((directory, listing))
    }

    /// Goes through the names of `directory`, and returns the directories in it.
    fn visit(&mut self, SourceDirectory { path, branches }: SourceDirectory) -> Vec<SourceDirectory> {
        let (mut listed, mut names) = (Vec::new(), BTreeMap::<OsString, Vec<FoundName>>::new());
        for source in branches {
            let Ok((directory, listing)) = self.list(source, &path).map_err(|stay| self.leave(source, &path, stay))
            else {
                continue;
            };
            listed.push(source);
            listing.excluded.into_iter().for_each(|(name, reason)| self.leave(source, &path.join(name), reason));
            for name in listing.names {
                let node = Node::new(&directory, &name);
                match node.find() {
                    Ok(Some(stat)) if stat.id.0 == self.pool.device => {
                        self.leave(source, &path.join(name), Reason::Target)
                    }
                    Ok(Some(stat)) if stat.is_directory() && self.is_bare_disk(source, &node, &stat) => {
                        self.leave(source, &path.join(name), Reason::PoolDisk)
                    }
                    Ok(stat) => names.entry(name).or_default().extend(stat.map(|stat| (source, node, stat))),
                    Err(error) => self.leave(source, &path.join(name), Stay::of_source(error)),
                }
            }
        }
        let existing = self.target.and_then(|target| target.directory(&path).ok());
        let mut visit = |(name, found): (OsString, _)| self.visit_name(&path, &name, found, existing.as_ref());
        let inner = names.into_iter().filter_map(&mut visit).collect();
        if !listed.is_empty() {
            self.survey.directories.push(SourceDirectory { path, branches: listed });
        }
        inner
    }

    /// Whether a directory that is a mount point is a pool's disk. Other directories are listed later anyway.
    fn is_bare_disk(&self, source: usize, node: &Node, stat: &Stat) -> bool {
        let listing = || {
            let directory = Rc::new(node.open(OFlags::DIRECTORY)?);
            ExcludedListing::of(&directory, TreePosition::Top { is_drive: true })
        };
        self.sources[source].tree.is_foreign(stat) && listing().is_ok_and(|listing| listing.is_bare_disk())
    }

    /// Decides about a name that is `found` in some sources. `existing` is its directory in the target.
    fn visit_name(
        &mut self,
        parent: &Path,
        name: &OsStr,
        mut found: Vec<FoundName>,
        existing: Option<&Rc<File>>,
    ) -> Option<SourceDirectory> {
        let path = parent.join(name);
        let is_duplicate = found.len() > 1 && !found.iter().all(|(.., stat)| stat.is_directory());
        for (source, ..) in
            found.extract_if(.., |(source, _, stat)| self.sources[*source].tree.is_foreign(stat)).collect::<Vec<_>>()
        {
            self.leave(source, &path, Reason::Foreign);
        }
        let (source, node, stat) = found.first()?;
        let existing =
            existing.filter(|_| stat.is_directory() || self.is_dry_run).map(|directory| Node::new(directory, name));
        let existing = existing.and_then(|node| Some((node.stat().ok()?, node)));
        let reason = match &existing {
            _ if is_duplicate => Some(Reason::Duplicate),
            Some((copy, _)) if stat.is_directory() => (!self.can_merge_into(copy)).then_some(Reason::Exists),
            Some((copy, copy_node)) => {
                let both = SourceAttributes::read(node, *stat).ok().zip(SourceAttributes::read(copy_node, *copy).ok());
                (!both.is_some_and(|(source, copy)| source.are_kept_by(&copy))).then_some(Reason::Exists)
            }
            None => None,
        };
        if let Some(reason) = reason {
            for (source, _, stat) in &found {
                self.leave(*source, &path, reason);
                self.link_group(stat).into_iter().for_each(|group| group.is_blocked = true);
            }
        } else if stat.is_directory() {
            return Some(SourceDirectory { path, branches: found.iter().map(|(source, ..)| *source).collect() });
        } else if let Some(group) = self.link_group(stat) {
            group.names.push(SourceName { source: *source, path });
            group.is_present |= existing.is_some();
        } else {
            self.count(*source, stat, data_len(node, stat), 1, existing.is_some());
        }
        None
    }

    fn can_merge_into(&self, existing: &Stat) -> bool {
        let is_foreign = self.target.is_some_and(|target| target.is_foreign(existing));
        existing.is_directory() && !is_foreign && Ino(existing.id.1).snapshot().is_none()
    }

    fn link_group(&mut self, stat: &Stat) -> Option<&mut LinkGroup> {
        let new = || LinkGroup { names: Vec::new(), stat: *stat, is_blocked: false, is_present: false };
        (stat.links > 1 && !stat.is_directory()).then(|| self.survey.links.entry(stat.id).or_insert_with(new))
    }

    /// Counts a file that has `len` bytes of data, and so many `names` in the sources.
    fn count(&mut self, source: usize, stat: &Stat, len: u64, names: u64, is_present: bool) {
        let totals = &mut self.survey.totals[source];
        (totals.files, totals.bytes) = (totals.files + names, totals.bytes + len);
        if is_present {
            (totals.present_files, totals.present_bytes) = (totals.present_files + names, totals.present_bytes + len);
        }
        // A name outside the sources keeps the data on its drive.
        if names >= stat.links.into() {
            totals.freed_bytes += stat.allocated;
            totals.max_freed_bytes = totals.max_freed_bytes.max(if is_present { 0 } else { stat.allocated });
        }
    }

    /// Counts each group of hard links once, and drops those that have to stay.
    fn count_links(&mut self) {
        let mut links = std::mem::take(&mut self.survey.links);
        links.retain(|_, group| {
            group.names.sort_unstable();
            match group.names.first().filter(|_| !group.is_blocked) {
                Some(first) => {
                    let node = self.sources[first.source].tree.node(&first.path);
                    let len = node.map_or(group.stat.size, |node| data_len(&node, &group.stat));
                    self.count(first.source, &group.stat, len, group.names.len() as u64, group.is_present);
                }
                None => group.names.iter().for_each(|name| self.leave(name.source, &name.path, Reason::Linked)),
            }
            !group.is_blocked
        });
        let is_split = |names: usize, links| (names as u64) < links;
        let split = links.values().filter(|group| is_split(group.names.len(), group.stat.links.into())).count();
        if split > 0 {
            self.report.warnings.push(format!(
                "hard links lead to {} from outside the sources, and will not lead to the copies; to keep them together, name a source that has both",
                count(split, "file")
            ));
        }
        self.survey.links = links;
    }
}
