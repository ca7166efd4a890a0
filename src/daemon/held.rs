//! Pools that are not in this table of mounts, and whose daemon goes on because something else holds the mount.
//!
//! The kernel ends a connection only with the last reference to its mount. That may be a copy in another mount
//! namespace, an overlay, or a file that was open at a lazy unmount.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};

use super::address::{SocketName, is_trusted, place, tag};
use super::{Client, Mount};
use crate::disk::PoolId;
use crate::pool::resolve;
use crate::text::{quoted_path, shown};

pub struct HeldMount {
    client: Client,
    /// Whether it was mounted in this mount namespace. In another, the same path may mean something else.
    was_here: bool,
}

/// The first process whose mount namespace has `device` mounted, in words.
fn holder(device: &str) -> Option<String> {
    let processes = std::fs::read_dir("/proc").ok()?;
    let mut pids = processes.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u32>().ok());
    pids.find_map(|pid| {
        let mount = Mount::seen_by(pid).into_iter().find(|mount| mount.device == device)?;
        let name = std::fs::read(format!("/proc/{pid}/comm")).ok()?;
        let name = crate::text::printable(&crate::text::lossless(name.trim_ascii_end()));
        Some(format!("process {pid} ({name}) has it mounted at {} in another mount namespace", shown(&mount.point)))
    })
}

impl HeldMount {
    /// Only the sockets of users who are believed are asked, so that no other can hold a command up.
    fn find(is_wanted: impl Fn(&SocketName) -> bool, is_believed: impl Fn(u32) -> bool) -> Option<HeldMount> {
        SocketName::all().into_iter().filter(is_wanted).find_map(|address| {
            let client = Client::if_serving(&address, &is_believed)?;
            Some(HeldMount { was_here: address.place == place(&client.mount.point), client })
        })
    }

    /// The pool that was mounted at `path`, where none is mounted now.
    pub fn at(path: &Path) -> Option<HeldMount> {
        let place = place(&resolve(path));
        // A user mounts on a directory of their own.
        let owns_it = |uid| path.metadata().is_ok_and(|stat| stat.uid() == uid);
        HeldMount::find(|address| address.place == place, |uid| is_trusted(uid) || owns_it(uid))
    }

    pub(super) fn of_pool(pool: PoolId, is_believed: impl Fn(u32) -> bool) -> Option<HeldMount> {
        let pool = tag(pool);
        HeldMount::find(|address| address.pool == pool, is_believed)
    }

    /// Fails, naming the holder, if a pool that was mounted at `path` is still held.
    pub fn refuse_at(path: &Path) -> Result<()> {
        HeldMount::at(path).map_or(Ok(()), |held| bail!("{held}"))
    }

    /// Another path in this namespace that it is mounted at.
    fn bound(&self) -> Option<Mount> {
        Mount::all().into_iter().find(|mount| mount.device == self.client.mount.device)
    }

    /// Its daemon, for ending it.
    pub fn into_client(self) -> Result<Client> {
        if self.bound().is_some() || self.client.pid().is_none() {
            bail!("{self}");
        }
        Ok(self.client)
    }
}

impl Mount {
    /// Like [`Mount::at`], where there has to be one.
    pub fn expected_at(path: &Path) -> Result<Mount> {
        if let Some(mount) = Mount::at(path) {
            return Ok(mount);
        }
        HeldMount::refuse_at(path)?;
        bail!("no pool is mounted at {}; name a mount point that `findmnt -t fuse.peelfs` lists", shown(path))
    }
}

impl fmt::Display for HeldMount {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Mount { point, device, .. } = &self.client.mount;
        if let Some(bound) = self.bound() {
            return write!(out, "the pool is still mounted at {}; use it there, or unmount that", shown(&bound.point));
        }
        let unseen = "an overlay, a file left open by a lazy unmount, or a mount namespace out of sight holds it";
        write!(out, "the pool is not mounted here, but {}; ", holder(device).as_deref().unwrap_or(unseen))?;
        match self.client.pid() {
            Some(_) if self.was_here && Mount::at(point).is_none() => {
                write!(out, "`peelfs unmount {}` saves everything and ends it there too", quoted_path(point))
            }
            Some(pid) => write!(out, "unmount it there, or have its daemon save everything and end with `kill {pid}`"),
            None => write!(out, "unmount it where its daemon runs"),
        }
    }
}
