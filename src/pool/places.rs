//! Checking the directories and buckets that a user names as disks.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::buckets;
use crate::bucket::{Address, is_bucket};
use crate::disk::{Area, Directory, Label, Medium};
use crate::error::{Error, Result, fail};
use crate::text::shown;

/// The most disks in a pool.
pub const MAX_DISKS: usize = 256;

/// A path that means the same from any directory.
pub fn absolute(path: &Path) -> PathBuf {
    if is_bucket(path) { path.into() } else { std::path::absolute(path).unwrap_or_else(|_| path.into()) }
}

/// The path that a disk has if it is named as `path`. A symlink is kept, since it may lead to the disk again after the
/// disk has moved.
pub(super) fn disk_path(path: &Path) -> PathBuf {
    if is_bucket(path) { resolve(path) } else { absolute(path).components().collect() }
}

/// An absolute path without symlinks, as far as it can be followed. It may be absent, or a dead mount.
pub fn resolve(path: &Path) -> PathBuf {
    if is_bucket(path) {
        return Address::parse(path).map_or_else(|_| path.into(), |address| address.path());
    }
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    fs::canonicalize(&absolute).unwrap_or_else(|_| match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => absolute,
    })
}

/// The disk of any pool that the resolved `path` is, or is inside.
pub fn enclosing_disk(path: &Path) -> Option<&Path> {
    path.ancestors().find(|outer| {
        let is_labelled = || Label::COPIES.iter().any(|copy| outer.join(copy).exists());
        outer.join(Area::Journal.directory()).exists() && (is_labelled() || Label::of_directory(outer).is_some())
    })
}

/// The media at `paths`, each of which must be a place of its own.
pub fn media(paths: &[PathBuf]) -> Result<Vec<Arc<dyn Medium>>> {
    if paths.len() > MAX_DISKS {
        fail!("{} disks are named, and a pool has at most {MAX_DISKS}", paths.len());
    }
    let identify = |path: &PathBuf| match is_bucket(path) {
        true => Ok((buckets::url(path)?, None)),
        false => Ok((resolve(path), fs::metadata(path).ok().map(|stat| (stat.dev(), stat.ino())))),
    };
    let places = paths.iter().map(identify).collect::<Result<Vec<_>>>()?;
    for (at, (place, identity)) in places.iter().enumerate() {
        for (other, (other_place, other_identity)) in places.iter().enumerate().filter(|(other, _)| *other != at) {
            let (this, that) = (shown(&paths[at]), shown(&paths[other]));
            if this == that {
                fail!("{this} is named twice; name each disk once");
            } else if place == other_place || (identity.is_some() && identity == other_identity) {
                fail!("{this} and {that} are the same directory, named twice; name each disk once");
            } else if place.starts_with(other_place) {
                fail!("{this} is inside {that}; give each disk a directory of its own");
            }
        }
    }
    paths.iter().map(|path| medium(path)).collect()
}

/// The medium at `path`, which is not looked into yet.
pub fn medium(path: &Path) -> Result<Arc<dyn Medium>> {
    Ok(if is_bucket(path) { Arc::new(buckets::open(path)?) } else { Arc::new(Directory::new(disk_path(path))) })
}

/// Places that are to become disks. Directories that had to be made are removed again unless they are used.
pub struct NewDisks {
    pub media: Vec<Arc<dyn Medium>>,
    made: Vec<PathBuf>,
}

impl NewDisks {
    /// Checks all of `paths`, and only then makes those that do not exist. A place must be empty, unless
    /// `may_reuse` accepts the label that it has.
    pub fn prepare(paths: &[PathBuf], may_reuse: impl Fn(&Label) -> bool) -> Result<NewDisks> {
        let mut new = NewDisks { media: media(paths)?, made: Vec::new() };
        let mut absent = Vec::new();
        for path in paths {
            if is_bucket(path) {
                buckets::check_new(path, &may_reuse)?;
                continue;
            }
            let name = shown(path);
            if let Some(outer) = resolve(path).parent().and_then(enclosing_disk) {
                fail!("{name} is inside {}, which is a disk of a pool; choose a directory outside it", shown(outer));
            }
            let entries = match fs::read_dir(path) {
                Ok(entries) => entries,
                Err(error)
                    if error.kind() == ErrorKind::NotFound && resolve(path).parent().is_some_and(Path::is_dir) =>
                {
                    absent.push(path);
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    fail!("{name} does not exist, and nor does its parent; mount the drive, or make the parent first")
                }
                Err(error) if error.kind() == ErrorKind::NotADirectory => fail!(
                    "{name} is not a directory; a disk is a directory, such as the place where a drive is mounted"
                ),
                Err(error) => fail!("{name} cannot be listed ({error}); name a directory that you may write to"),
            };
            let names: Vec<_> = entries
                .flatten()
                .map(|entry| entry.file_name())
                .filter(|name| name != "lost+found")
                .take(100)
                .collect();
            match (names.iter().find_map(|name| Label::from_marker(name.to_str()?)), names.first()) {
                (Some(label), _) if may_reuse(&label) => {}
                (Some(_), _) => fail!("{name} is already a disk of a pool, which may need it; use an empty directory"),
                (None, Some(first)) => {
                    fail!("{name} is not empty (it holds {}); use an empty directory", shown(first.as_ref()))
                }
                (None, None) => {}
            }
        }
        for path in absent {
            let made = DirBuilder::new().mode(0o700).create(path).and_then(|()| {
                new.made.push(path.clone());
                resolve(path).parent().map_or(Ok(()), |parent| fs::File::open(parent)?.sync_all())
            });
            made.map_err(|error| {
                Error::Failed(format!(
                    "{} cannot be made ({error}); name a directory that you may write to",
                    shown(path)
                ))
            })?;
        }
        Ok(new)
    }
}

impl Drop for NewDisks {
    fn drop(&mut self) {
        // One that became a disk is not empty, and stays.
        self.made.iter().for_each(|path| _ = fs::remove_dir(path));
    }
}
