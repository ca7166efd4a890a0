//! `mount -o remount`, as the command does it.
//!
//! The kernel tells a daemon nothing of a remount. So the pool is made writable before the kernel lets changes in, and
//! is committed after the kernel has shut them out.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::unistd::geteuid;

use super::control::MountRequest;
use super::{Client, Mount, MountOptions, Request};
use crate::fuse::KernelOptions;
use crate::text::shown;

/// Changes the mount at `mountpoint` to the options in `lists`.
pub fn remount(mountpoint: &Path, lists: &[OsString]) -> Result<()> {
    let client = Client::of_mount(Mount::expected_at(mountpoint)?)?;
    let point = shown(&client.mount.point);
    if !geteuid().is_root() {
        bail!("only root can remount; run this as root, or unmount {point} and mount it again");
    }
    // Only `rw` begins to write to disks that were mounted to be left alone.
    let lists = [&[if client.mount.is_read_only { "ro" } else { "rw" }.into()], lists].concat();
    let wanted = &MountOptions::parse(&lists).map_err(anyhow::Error::msg)?.kernel;
    client.call_mount(&MountRequest::PrepareRemount(lists))?;
    set_flags(&client.mount, wanted)?;
    if wanted.read_only {
        client.mount.await_pages();
        client.call::<()>(&Request::Sync, |_| ()).map_err(|error| {
            anyhow!(
                "{point} is read-only now, but its last changes are not saved ({error}); leave it mounted, and see `peelfs status`"
            )
        })?;
    }
    Ok(())
}

fn set_flags(mount: &Mount, wanted: &KernelOptions) -> Result<()> {
    // Another user's daemon could make up a device or a setuid program.
    let is_trusted = mount.owner == 0;
    let mut flags = MsFlags::MS_REMOUNT | MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_RDONLY, wanted.read_only);
    flags.set(MsFlags::MS_NODEV, !(wanted.dev && is_trusted));
    flags.set(MsFlags::MS_NOSUID, !(wanted.suid && is_trusted));
    flags.set(MsFlags::MS_NOEXEC, wanted.noexec);
    // The daemon goes on as it was mounted, and the kernel would drop this flag if it were left out.
    flags.set(MsFlags::MS_SYNCHRONOUS, mount.is_sync);
    let point = shown(&mount.point);
    match nix::mount::mount(None::<&str>, &mount.point, None::<&str>, flags, None::<&str>) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => bail!(
            "{point} stays writable, since files in it are open for writing, or open and deleted; close them (`fuser -vm` lists them) and try again"
        ),
        Err(errno) => bail!("{point} cannot be remounted: {}", errno.desc()),
    }
}
