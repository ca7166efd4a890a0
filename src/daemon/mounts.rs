//! The pools that are mounted, and unmounting.

use std::fmt::Display;
use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use procfs_core::process::MountInfo;

use crate::mountinfo::{mounts_of, unescape};
use crate::pool::resolve;
use crate::text::shown;
use crate::timed::within;
use crate::timeouts::MOUNT_PROBE_TIMEOUT;

/// A mounted pool.
#[derive(Clone, Debug)]
pub struct Mount {
    pub point: PathBuf,
    /// `major:minor`.
    pub device: String,
    /// Who mounted it.
    pub owner: u32,
    /// Whether it was mounted with `sync`.
    pub is_sync: bool,
    pub is_read_only: bool,
}

fn as_pool(mut mount: MountInfo) -> Option<Mount> {
    let owner = mount.super_options.remove("user_id")??.parse().ok().filter(|_| mount.fs_type == "fuse.peelfs")?;
    let point = unescape(&mount.mount_point);
    let [is_sync, is_read_only] = ["sync", "ro"].map(|flag| mount.super_options.contains_key(flag));
    Some(Mount { point, device: mount.majmin, owner, is_sync, is_read_only })
}

impl Mount {
    pub fn all() -> Vec<Mount> {
        Mount::seen_by("self")
    }

    /// The pools in the mount namespace of a process.
    pub(super) fn seen_by(process: impl Display) -> Vec<Mount> {
        mounts_of(process).into_iter().filter_map(as_pool).collect()
    }

    /// The pool that is mounted at `path`.
    pub fn at(path: &Path) -> Option<Mount> {
        let path = resolve(path);
        Mount::all().into_iter().rfind(|mount| mount.point == path)
    }

    /// The pool whose files have this device number.
    pub fn of_device(device: u64) -> Option<Mount> {
        let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        Mount::all().into_iter().find(|mount| mount.device == device)
    }

    /// Its directory in sysfs, which the kernel makes when it mounts and removes with the last copy of the mount.
    pub(super) fn in_sysfs(&self) -> PathBuf {
        Path::new("/sys/class/bdi").join(&self.device)
    }

    /// Tells it from earlier mounts with the same device number, since sysfs does not use an inode number twice.
    pub(super) fn serial(&self) -> Option<u64> {
        self.in_sysfs().metadata().ok().map(|stat| stat.ino())
    }

    /// Whether the kernel has lost its connection to the daemon.
    pub(super) fn is_disconnected(&self) -> bool {
        let is_lost = |errno| matches!(errno, Errno::ENOTCONN | Errno::ECONNABORTED);
        // For one who is not let in, as root is not to a user's pool, the kernel makes up the answer to `statfs`. It
        // passes on a question about a security attribute whoever asks.
        let attribute = || xattr::get(&self.point, "security.peelfs").err()?.raw_os_error().map(Errno::from_raw);
        nix::sys::statfs::statfs(&self.point).is_err_and(is_lost) || attribute().is_some_and(is_lost)
    }

    /// Like [`Mount::is_disconnected`], where a daemon may hang. The kernel answers for a dead one at once, so silence
    /// counts as no.
    pub(super) fn is_plainly_disconnected(&self) -> bool {
        let mount = self.clone();
        within("probe", MOUNT_PROBE_TIMEOUT, move || mount.is_disconnected()) == Some(true)
    }

    /// Waits for the pages that are on their way from a mapping that has ended. Older kernels drop them at an unmount.
    pub fn await_pages(&self) {
        // Root may unmount a user's pool without being let into it, and then has no way to wait.
        let _ = File::options().read(true).custom_flags(crate::fuse::AWAIT_PAGES).open(&self.point);
    }

    /// Has the kernel hand over what programs have stored into mappings, as far as this user may ask for that.
    pub fn write_pages(&self) {
        if File::open(&self.point).is_ok_and(|root| nix::unistd::syncfs(root).is_ok()) {
            self.await_pages();
        }
    }

    /// Unmounts a mount whose daemon has died.
    pub fn clear(&self) -> Result<()> {
        // Forcing it ends the connection, which frees a thread of the daemon that waits on it. Only root may.
        umount2(&self.point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).or_else(|_| unmount(&self.point, true))
    }
}

/// Unmounts `point`. If `lazy`, it does so even while files are open.
pub fn unmount(point: &Path, lazy: bool) -> Result<()> {
    let busy = || {
        format!(
            "{} is in use; close the files that are open in it (`fuser -vm` lists them) and try again",
            shown(point)
        )
    };
    match umount2(point, if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => bail!(busy()),
        Err(Errno::EPERM) => {
            let helper = Command::new("fusermount3")
                .arg(if lazy { "-uz" } else { "-u" })
                .arg("--")
                .arg(point)
                .env("LC_ALL", "C")
                .output();
            let output = helper.context("only root can unmount without fusermount3; install the fuse3 package")?;
            match String::from_utf8_lossy(&output.stderr).trim() {
                _ if output.status.success() => Ok(()),
                complaint if complaint.contains("busy") => bail!(busy()),
                complaint => bail!("{complaint}; unmount it as the user who mounted it, or as root"),
            }
        }
        Err(errno) => bail!("{} cannot be unmounted: {}", shown(point), errno.desc()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &[u8]) -> Option<Mount> {
        as_pool(crate::mountinfo::parse(line)?)
    }

    #[test]
    fn only_pools_are_read_from_the_table() {
        let mount =
            parse(b"50 1 0:44 / /srv/my\\040pool\\134 rw shared:1 - fuse.peelfs /a:/b rw,user_id=1000,group_id=9")
                .unwrap();
        assert_eq!((mount.point.to_str(), &*mount.device, mount.owner), (Some("/srv/my pool\\"), "0:44", 1000));
        let odd = parse(b"50 1 0:44 / /\xff\xc3\xa9 rw - fuse.peelfs /\xfe rw,user_id=0").unwrap();
        assert_eq!(odd.point.as_os_str().as_encoded_bytes(), b"/\xff\xc3\xa9");
        assert!(parse(b"50 1 0:44 / /srv rw - fuse.other /a rw,user_id=0").is_none());
    }
}
