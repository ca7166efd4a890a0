//! The files of one source, listed one directory at a time.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::path::Path;
use std::rc::Rc;

use super::contents::data_len;
use super::copier::Original;
use super::report::{ImportReport, Reason, Stay};
use super::source::{Source, SourceName};
use super::survey::{LinkGroup, SourceDirectory, SourceSurvey};
use super::tree::{FileId, Node, Stat};

pub struct ImportQueue<'a> {
    sources: &'a [Source],
    source: usize,
    links: &'a HashMap<FileId, LinkGroup>,
    directories: std::slice::Iter<'a, SourceDirectory>,
    /// The directory that is being gone through, and the names that are left of it.
    current: Option<(&'a Path, Rc<File>, std::vec::IntoIter<OsString>)>,
}

impl<'a> ImportQueue<'a> {
    pub fn new(sources: &'a [Source], source: usize, survey: &'a SourceSurvey) -> ImportQueue<'a> {
        ImportQueue { sources, source, links: &survey.links, directories: survey.directories.iter(), current: None }
    }

    fn leave(&self, path: &Path, stay: Stay, report: &mut ImportReport) {
        report.leave(self.sources[self.source].tree.full_path(path), stay);
    }

    fn next_name(&mut self, report: &mut ImportReport) -> Option<(Node, SourceName)> {
        loop {
            if let Some((path, directory, names)) = &mut self.current
                && let Some(name) = names.next()
            {
                return Some((Node::new(directory, &name), SourceName { source: self.source, path: path.join(name) }));
            }
            let SourceDirectory { path, branches } = self.directories.next()?;
            match branches.contains(&self.source).then(|| self.sources[self.source].list(path)) {
                Some(Ok((directory, listing))) => self.current = Some((path, directory, listing.names.into_iter())),
                Some(Err(error)) => self.leave(path, Stay::of_source(error), report),
                None => {}
            }
        }
    }

    /// All the names of the file `stat` that has `name`. There are none if it was `taken` under another.
    fn names_of(&self, name: &SourceName, stat: &Stat, taken: &mut HashSet<FileId>) -> Result<Vec<SourceName>, Stay> {
        let Some(group) = self.links.get(&stat.id).filter(|group| group.names.binary_search(name).is_ok()) else {
            // A hard link that was made since the survey belongs to names that are not known.
            return if stat.links > 1 { Err(Reason::Changed.into()) } else { Ok(vec![name.clone()]) };
        };
        if !taken.insert(stat.id) {
            return Ok(Vec::new());
        }
        let has_gone = |name: &&SourceName| {
            matches!(self.sources[name.source].tree.node(&name.path).and_then(|node| node.find()), Ok(None))
        };
        Ok(group.names.iter().filter(|name| !has_gone(name)).cloned().collect())
    }

    /// The next file that `report` does not list. `taken` has the groups of hard links that any queue has given.
    pub fn next(&mut self, taken: &mut HashSet<FileId>, report: &mut ImportReport) -> Option<(Node, Original)> {
        loop {
            let (node, name) = self.next_name(report)?;
            let tree = &self.sources[self.source].tree;
            if report.lists(&tree.full_path(&name.path)) {
                continue;
            }
            let found = match node.find() {
                Ok(Some(stat)) if stat.is_directory() => continue,
                Ok(Some(stat)) if tree.is_foreign(&stat) => Err(Reason::Foreign.into()),
                Ok(Some(stat)) => self.names_of(&name, &stat, taken).map(|names| (names, stat)),
                Ok(None) => continue,
                Err(error) => Err(Stay::of_source(error)),
            };
            match found {
                Ok((names, _)) if names.is_empty() => {}
                Ok((names, stat)) => {
                    return Some((node.clone(), Original { names, stat, len: data_len(&node, &stat) }));
                }
                Err(stay) => self.leave(&name.path, stay, report),
            }
        }
    }
}
