//! What a directory is really stored on, as far as the kernel's table of mounts tells.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use procfs_core::process::MountInfo;

use super::resolve;
use crate::mountinfo::{mounts_of, unescape};
use crate::text::shown;

/// More filesystems than anybody stacks on each other.
const MAX_DEPTH: usize = 8;

struct BackingMount {
    point: PathBuf,
    /// Where an overlay keeps what is written to it.
    upper: Option<PathBuf>,
}

fn mounts() -> Vec<BackingMount> {
    let describe = |mut mount: MountInfo| BackingMount {
        point: unescape(&mount.mount_point),
        upper: mount.super_options.remove("upperdir").flatten().map(unescape),
    };
    mounts_of("self").into_iter().map(describe).collect()
}

fn mount_of<'a>(mounts: &'a [BackingMount], path: &Path) -> Option<&'a BackingMount> {
    let path = resolve(path);
    mounts.iter().filter(|mount| path.starts_with(&mount.point)).max_by_key(|mount| mount.point.as_os_str().len())
}

/// The filesystem that `path` is on, or would be on if it was made.
fn device(path: &Path) -> Option<u64> {
    resolve(path).ancestors().find_map(|outer| outer.metadata().ok()).map(|stat| stat.dev())
}

/// The file that a loop device, or a partition of one, stands for.
fn image(device: u64) -> Option<PathBuf> {
    let block = PathBuf::from(format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device)));
    let name = ["loop/backing_file", "../loop/backing_file"].iter().find_map(|file| fs::read(block.join(file)).ok())?;
    Some(OsStr::from_bytes(name.strip_suffix(b"\n")?).into())
}

/// Whether what is written under `path` ends up in the filesystem at `mountpoint`, be it through a bind mount, a loop
/// device or an overlay.
pub fn is_stored_in(path: &Path, mountpoint: &Path) -> bool {
    let (mounts, pool) = (mounts(), device(mountpoint));
    let below = |path: &PathBuf| device(path).and_then(image).or_else(|| mount_of(&mounts, path)?.upper.clone());
    let mut layers = std::iter::successors(Some(path.to_owned()), below).take(MAX_DEPTH);
    pool.is_some() && layers.any(|layer| device(&layer) == pool)
}

/// A warning for each of `disks` that lies on the filesystem that another one's drive is mounted on. That is what
/// becomes of a mount point whose drive is not mounted.
pub fn unmounted_drives(disks: &[PathBuf]) -> Vec<String> {
    let mounts = mounts();
    let points: Vec<_> = disks.iter().filter_map(|disk| Some((disk, &mount_of(&mounts, disk)?.point))).collect();
    let is_host = |point: &PathBuf| points.iter().any(|(_, other)| *other != point && other.starts_with(point));
    let warn = |(disk, point): &(&PathBuf, &PathBuf)| {
        format!(
            "{} is on the filesystem at {}, and no drive is mounted there; if one should be, mount it at another path and move the disk to it with `peelfs disk replace`",
            shown(disk),
            shown(point)
        )
    };
    points.iter().filter(|(_, point)| is_host(point)).map(warn).collect()
}
