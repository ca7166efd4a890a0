//! What an import did or would do, as programs get it. Fields are only ever added.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

use crate::text::lossless;

/// Why a name stays in its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// Another source has the same name.
    Duplicate,
    /// The target has something else under that name.
    Exists,
    /// Another of its hard links has to stay.
    Linked,
    Changed,
    /// A program has it open for writing.
    Busy,
    Unreadable,
    /// Its owner, mode or extended attributes cannot be kept.
    Attributes,
    /// The pool refused the copy, or did not give it back.
    Unwritable,
    Undeletable,
    /// It is another filesystem, or another import's target.
    Foreign,
    /// It is a `lost+found` with something in it.
    LostFound,
    /// It belongs to the disk of a pool.
    PoolDisk,
    /// The pool that is imported into is mounted there.
    Target,
    /// It is a content or parity file of SnapRAID.
    Snapraid,
    /// It belongs to the source's filesystem.
    System,
}

impl Reason {
    /// Whether it is none of the user's files, so that an import is complete without it.
    pub fn is_skipped(self) -> bool {
        matches!(self, Reason::PoolDisk | Reason::Target | Reason::Snapraid | Reason::System)
    }

    fn text(self) -> &'static str {
        match self {
            Reason::Duplicate => "another source has this name; rename or delete one of them",
            Reason::Exists => "the pool has something else under this name; rename one of the two",
            Reason::Linked => "it is a hard link of a name that has to stay",
            Reason::Changed => "it changed during the import",
            Reason::Busy => "it is open for writing; stop the program that has it",
            Reason::Unreadable => "it cannot be read",
            Reason::Attributes => "its owner, mode or extended attributes cannot be kept",
            Reason::Unwritable => "it cannot be stored in the pool",
            Reason::Undeletable => "it is in the pool, but cannot be deleted here",
            Reason::Foreign => "it is another filesystem; import it by itself",
            Reason::LostFound => "fsck has put files here; look at them, and move out those that you want",
            Reason::PoolDisk => "it belongs to the disk of a pool",
            Reason::Target => "the pool itself is mounted here",
            Reason::Snapraid => "it belongs to SnapRAID",
            Reason::System => "it belongs to the filesystem",
        }
    }

    /// This reason, with what brought it about.
    pub(super) fn because(self, cause: impl Display) -> Stay {
        Stay { reason: self, text: format!("{}: {cause}", self.text()) }
    }
}

/// Why a name stays in its source, for programs and for people.
#[derive(Clone, Debug, Serialize)]
pub struct Stay {
    pub reason: Reason,
    pub text: String,
}

impl From<Reason> for Stay {
    fn from(reason: Reason) -> Stay {
        Stay { reason, text: reason.text().into() }
    }
}

impl Stay {
    /// For a source that gave `error`.
    pub(super) fn of_source(error: impl Into<io::Error>) -> Stay {
        match error.into() {
            error if error.kind() == io::ErrorKind::NotFound => Reason::Changed.into(),
            error => Reason::Unreadable.because(error),
        }
    }
}

/// Whether an import fits, in bytes of file data.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Estimate {
    pub fits: bool,
    pub needed_bytes: u64,
    /// What the pool has room for now, and once the sources have left its drives.
    pub room_bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct ImportReport {
    /// The names other than directories that are in the pool now, and their data.
    pub files: u64,
    pub bytes: u64,
    /// Those of `files` that were there before.
    pub present_files: u64,
    #[serde(serialize_with = "as_list")]
    pub left: BTreeMap<PathBuf, Stay>,
    #[serde(serialize_with = "as_list")]
    pub skipped: BTreeMap<PathBuf, Stay>,
    pub warnings: Vec<String>,
    /// Why it ended before it had tried every file.
    pub stopped: Option<String>,
    /// Only in a dry run.
    #[serde(flatten)]
    pub estimate: Option<Estimate>,
}

fn as_list<S: Serializer>(names: &BTreeMap<PathBuf, Stay>, serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct ReportEntry<'a> {
        path: String,
        #[serde(flatten)]
        stay: &'a Stay,
    }
    let entries =
        names.iter().map(|(path, stay)| ReportEntry { path: lossless(path.as_os_str().as_encoded_bytes()), stay });
    serializer.collect_seq(entries)
}

impl ImportReport {
    /// Notes that `path` stays in its source. The first reason counts.
    pub(super) fn leave(&mut self, path: PathBuf, stay: impl Into<Stay>) {
        let stay = stay.into();
        if stay.reason.is_skipped() { &mut self.skipped } else { &mut self.left }.entry(path).or_insert(stay);
    }

    pub(super) fn lists(&self, path: &Path) -> bool {
        self.left.contains_key(path) || self.skipped.contains_key(path)
    }

    /// Whether it lists `path`, or a name under it.
    pub(super) fn lists_within(&self, path: &Path) -> bool {
        let has = |names: &BTreeMap<PathBuf, Stay>| {
            names
                .range::<Path, _>((Bound::Included(path), Bound::Unbounded))
                .next()
                .is_some_and(|(next, _)| next.starts_with(path))
        };
        has(&self.left) || has(&self.skipped)
    }

    /// Counts a file that is in the pool now, with so many `names` and `bytes` of data.
    pub(super) fn count(&mut self, names: u64, bytes: u64, was_present: bool) {
        (self.files, self.bytes) = (self.files + names, self.bytes + bytes);
        self.present_files += if was_present { names } else { 0 };
    }

    pub(super) fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Whether every file of the sources is in the pool, or would be.
    pub fn is_complete(&self) -> bool {
        self.left.is_empty() && self.stopped.is_none() && self.estimate.is_none_or(|estimate| estimate.fits)
    }
}
