//! The directories that are imported, and those that may not be.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use procfs_core::process::MountInfo;
use rustix::fs::{StatVfsMountFlags, fstatvfs};

use super::exclusions::{ExcludedListing, TreePosition, is_disk, is_part_of_disk};
use super::staging;
use super::target::Target;
use super::tree::{Node, SourceTree, list};
use crate::mountinfo::{mounts_of, unescape};
use crate::text::shown;

/// What becomes of the originals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transfer {
    Copy,
    Move,
}

/// Filesystems that merge directories. They show one file of a name, and may delete all that have it.
const UNIONS: [&str; 8] =
    ["mergerfs", "shfs", "mhddfs", "unionfs", "unionfs-fuse", "fuse-overlayfs", "overlay", "aufs"];
/// Filesystems on which every write changes the file's ctime, even one through a mapping. On tmpfs that need not, and a
/// network filesystem may show it late.
const WITH_EXACT_TIMES: [&str; 5] = ["ext3", "ext4", "xfs", "btrfs", "f2fs"];

pub struct Source {
    pub tree: SourceTree,
    is_drive: bool,
    /// Whether a file whose ctime is unchanged is sure to have the same data.
    pub has_exact_times: bool,
}

/// A name in one of the sources: the source's index, and the path in it, which is also the path in the target.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SourceName {
    pub source: usize,
    pub path: PathBuf,
}

fn mount_of<'a>(mounts: &'a [MountInfo], path: &Path) -> Option<&'a MountInfo> {
    let around = mounts.iter().filter(|mount| path.starts_with(unescape(&mount.mount_point)));
    around.max_by_key(|mount| mount.mount_point.as_os_str().len())
}

/// The paths by which `path` can be reached through any mount of its filesystem, its own included.
fn aliases(mounts: &[MountInfo], path: &Path) -> Vec<PathBuf> {
    let Some(own) = mount_of(mounts, path) else { return vec![path.into()] };
    let inside = unescape(&own.root).join(path.strip_prefix(unescape(&own.mount_point)).unwrap_or(path));
    let through =
        |mount: &MountInfo| Some(unescape(&mount.mount_point).join(inside.strip_prefix(unescape(&mount.root)).ok()?));
    mounts.iter().filter(|mount| mount.majmin == own.majmin).filter_map(through).collect()
}

/// Whether `path` is, or lies in, one of the pool's own directories on a disk.
fn is_inside_disk(path: &Path) -> bool {
    let is_in_disk = |outer: &Path| {
        outer.parent().and_then(|parent| list(&File::open(parent).ok()?).ok()).is_some_and(|names| is_disk(&names))
    };
    path.ancestors().any(|outer| outer.file_name().is_some_and(is_part_of_disk) && is_in_disk(outer))
}

impl Source {
    fn open(path: &Path, mounts: &[MountInfo], target: &Target, transfer: Transfer) -> Result<Source> {
        let name = shown(path);
        let tree = path.canonicalize().and_then(SourceTree::new);
        let tree = tree.with_context(|| format!("{name} cannot be imported; name a directory that you can read"))?;
        let mount = mount_of(mounts, &tree.path);
        let is_drive = mount.is_some_and(|mount| mount.root == "/" && unescape(&mount.mount_point) == tree.path);
        let has_exact_times = mount.is_some_and(|mount| WITH_EXACT_TIMES.contains(&&*mount.fs_type));
        let source = Source { tree, is_drive, has_exact_times };
        let top = source.list(Path::new("")).with_context(|| format!("{name} cannot be listed"))?.1;
        let is_disk = !is_drive && top.is_bare_disk();
        if is_disk || aliases(mounts, &source.tree.path).iter().any(|alias| is_inside_disk(alias)) {
            bail!("{name} is the disk of a pool, or a part of one; name the directories that hold your files");
        }
        if source.tree.stat.id.0 == target.device {
            bail!("{name} is in the pool already; use mv or cp inside a pool");
        }
        if transfer == Transfer::Move {
            let kind = mount.map_or("", |mount| mount.fs_type.strip_prefix("fuse.").unwrap_or(&mount.fs_type));
            // A container's own files lie on an overlay, whose layers cannot be named from inside.
            if UNIONS.contains(&kind) && mount.is_some_and(|mount| mount.mount_point != Path::new("/")) {
                bail!(
                    "{name} is on {kind}, where deleting a file can delete others that it hides; name its branches instead"
                );
            }
            if fstatvfs(&source.tree.root)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
                bail!("{name} is mounted read-only; make it writable, or leave out --move");
            }
        }
        Ok(source)
    }

    /// Opens the sources at `paths`, unless one of them must not be imported into `target`.
    pub fn open_all(paths: &[PathBuf], target: &Target, transfer: Transfer) -> Result<Vec<Source>> {
        let mounts = mounts_of("self");
        let sources =
            paths.iter().map(|path| Source::open(path, &mounts, target, transfer)).collect::<Result<Vec<_>>>()?;
        for (index, Source { tree: inner, .. }) in sources.iter().enumerate() {
            let aliases = aliases(&mounts, &inner.path);
            let contains = |outer: &SourceTree| {
                outer.stat.id.0 == inner.stat.id.0
                    && self::aliases(&mounts, &outer.path)
                        .iter()
                        .any(|path| aliases.iter().any(|alias| alias.starts_with(path)))
            };
            if let Some((_, outer)) =
                sources.iter().enumerate().find(|(other, outer)| *other != index && contains(&outer.tree))
            {
                bail!(
                    "{} is, or lies in, {}; name each file's source once",
                    shown(&inner.path),
                    shown(&outer.tree.path)
                );
            }
        }
        Ok(sources)
    }

    /// Fails if it shows the target of an import. If that is this one's, each file would pass for its own copy.
    pub fn check_shows_no_target(&self) -> Result<()> {
        if Node::new(&self.tree.root, staging::NAME).stat_afresh().is_ok() {
            bail!(
                "{} shows the target of an import that has not ended; take the pool out of that view, or finish the other import first",
                shown(&self.tree.path)
            );
        }
        Ok(())
    }

    /// Opens and lists the directory at `path`.
    pub fn list(&self, path: &Path) -> io::Result<(Rc<File>, ExcludedListing)> {
        let directory = self.tree.directory(path)?;
        let position =
            if path.parent().is_none() { TreePosition::Top { is_drive: self.is_drive } } else { TreePosition::Below };
        let listing = ExcludedListing::of(&directory, position)?;
        Ok((directory, listing))
    }
}
