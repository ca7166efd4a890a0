//! Making the target's directories before any file, and giving them their times and modes after the last.
//!
//! Moving a file changes the time of its directory, in the source and in the target. So the time and mode that each
//! directory is to end with are noted in the pool before anything is deleted, where a later run finds them.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use rustix::fs::{Mode, RenameFlags, mkdirat, renameat_with};
use serde::{Deserialize, Serialize};

use super::attributes::{ACCESS_ACL, DEFAULT_ACL, SourceAttributes, set_mode, set_times};
use super::failure::{Attempt, ImportFailure};
use super::report::Stay;
use super::source::Source;
use super::staging::{self, Staging};
use super::survey::SourceDirectory;
use super::target::is_pool_root;
use super::tree::{Node, SourceTree, Stat, Timestamp, list};

/// The permissions that its owner needs to fill a directory.
const FILLABLE: u32 = 0o700;

/// How a directory of the target is to end.
#[derive(Serialize, Deserialize)]
struct Note {
    path: OsString,
    /// A pool never uses an inode number twice, so a directory that another has replaced is not mistaken.
    inode: u64,
    mode: u32,
    atime: Timestamp,
    mtime: Timestamp,
}

pub struct Directories<'a> {
    sources: &'a [Source],
    target: &'a SourceTree,
    file: File,
    notes: Vec<Note>,
    noted: HashSet<u64>,
}

/// The outcome of a step that may be refused without harm.
fn unless_refused(attempt: Attempt<()>) -> Attempt<()> {
    if let Err(ImportFailure::Stays(_)) = attempt { Ok(()) } else { attempt }
}

impl<'a> Directories<'a> {
    /// Reads the notes of earlier runs from `file`, and cuts off one that was not written whole.
    pub fn load(sources: &'a [Source], target: &'a SourceTree, mut file: File) -> Attempt<Directories<'a>> {
        let (mut bytes, mut notes) = (Vec::new(), Vec::<Note>::new());
        file.read_to_end(&mut bytes).map_err(ImportFailure::of_write)?;
        let mut rest = &bytes[..];
        while let Ok((note, after)) = postcard::take_from_bytes(rest) {
            notes.push(note);
            rest = after;
        }
        if !rest.is_empty() {
            file.set_len((bytes.len() - rest.len()) as u64).map_err(ImportFailure::of_write)?;
        }
        Ok(Directories { sources, target, file, noted: notes.iter().map(|note| note.inode).collect(), notes })
    }

    /// Notes that the directory `inode` at `path` is to end with the mode and times of `model`.
    fn note(&mut self, path: &Path, inode: u64, model: &Stat) -> Attempt<()> {
        let note = Note { path: path.into(), inode, mode: model.mode, atime: model.atime, mtime: model.mtime };
        let bytes = postcard::to_stdvec(&note).expect("a note has nothing that cannot be encoded");
        self.file
            .write_all(&bytes)
            .map_err(|error| ImportFailure::Fatal(ImportFailure::of_write(error).into_error()))?;
        self.noted.insert(inode);
        self.notes.push(note);
        Ok(())
    }

    /// The attributes of the first branch of `directory`, with the latest time of any.
    fn merged_attributes(&self, directory: &SourceDirectory) -> Result<SourceAttributes, Stay> {
        let node = |source: usize| self.sources[source].tree.node(&directory.path);
        let first = node(directory.branches[0]).map_err(Stay::of_source)?;
        let mut attributes =
            first.stat().and_then(|stat| SourceAttributes::read(&first, stat)).map_err(Stay::of_source)?;
        let times = directory.branches.iter().filter_map(|source| Some(node(*source).ok()?.stat().ok()?.mtime));
        attributes.stat.mtime = times.fold(attributes.stat.mtime, Timestamp::max);
        Ok(attributes)
    }

    /// Gives the empty directory `node` the attributes of `directory`, but lets its owner fill it.
    fn shape(&mut self, node: &Node, directory: &SourceDirectory) -> Attempt<()> {
        let (attributes, stat) = (self.merged_attributes(directory)?, node.stat().map_err(ImportFailure::of_write)?);
        // A directory that lacks something is listed at the end, and its files need not stay for that.
        unless_refused(attributes.set_owner_and_xattrs(node, stat.owner))?;
        unless_refused(set_mode(node, attributes.stat.mode | FILLABLE).map_err(ImportFailure::of_write))?;
        self.note(&directory.path, stat.id.1, &attributes.stat)
    }

    /// Whether the target itself takes the attributes of the sources: it is empty, and not the root of the pool.
    fn is_top_new(&self) -> Attempt<bool> {
        let is_empty =
            list(&self.target.root).map_err(ImportFailure::of_write)?.iter().all(|name| name == staging::NAME);
        Ok(is_empty && !is_pool_root(self.target))
    }

    /// Makes `directory` in the target. One that is there already keeps its attributes.
    pub fn make(&mut self, directory: &SourceDirectory, staging: &Staging) -> Attempt<()> {
        let node = self.target.node(&directory.path).map_err(ImportFailure::of_write)?;
        match node.find().map_err(ImportFailure::of_write)? {
            Some(stat) if self.noted.contains(&stat.id.1) => {}
            Some(_) if directory.path.parent().is_none() && self.is_top_new()? => {
                for inherited in [ACCESS_ACL, DEFAULT_ACL] {
                    unless_refused(xattr::remove(node.path(), inherited).map_err(ImportFailure::of_write))?;
                }
                self.shape(&node, directory)?;
            }
            Some(stat) => {
                let itself =
                    Node::of_directory(&self.target.directory(&directory.path).map_err(ImportFailure::of_write)?);
                // Making the staging directory has changed the time of the top.
                self.note(
                    &directory.path,
                    stat.id.1,
                    if directory.path.parent().is_none() { &self.target.stat } else { &stat },
                )?;
                if stat.mode & FILLABLE != FILLABLE && staging.owner.0 != 0 {
                    unless_refused(set_mode(&itself, stat.mode | FILLABLE).map_err(ImportFailure::of_write))?;
                }
            }
            None => {
                let new = staging.new_name();
                mkdirat(&new.directory, &new.name, Mode::RWXU).map_err(ImportFailure::of_write)?;
                self.shape(&new, directory)?;
                renameat_with(&new.directory, &new.name, &node.directory, &node.name, RenameFlags::NOREPLACE)
                    .map_err(ImportFailure::of_naming)?;
            }
        }
        Ok(())
    }

    fn apply(&self, note: &Note) -> Attempt<()> {
        let node = Node::of_directory(&self.target.directory(note.path.as_ref()).map_err(ImportFailure::of_write)?);
        let stat = node.stat().map_err(ImportFailure::of_write)?;
        if stat.id.1 == note.inode {
            set_times(&node, note.atime, note.mtime).map_err(ImportFailure::of_write)?;
            // Any other mode is one that a user has set meanwhile.
            if stat.mode != note.mode && stat.mode == note.mode | FILLABLE {
                set_mode(&node, note.mode).map_err(ImportFailure::of_write)?;
            }
        }
        Ok(())
    }

    /// Gives each directory its times and mode, the innermost first, and removes the staging directory with the notes.
    /// One that has gone meanwhile, or that belongs to another user, is passed over.
    pub fn finish(self, staging: Staging) -> Attempt<()> {
        let (top, inner): (Vec<_>, Vec<_>) = self.notes.iter().rev().partition(|note| note.path.is_empty());
        inner.into_iter().try_for_each(|note| unless_refused(self.apply(note)))?;
        staging.remove()?;
        top.into_iter().try_for_each(|note| unless_refused(self.apply(note)))
    }
}
