//! Finding the daemon that has the disks which a command names.
//!
//! Anybody can make a mount and a socket that claim a pool, and a copy of a pool has the same id. So only the daemons of
//! root and of this user are asked, and one counts only if it has these very directories or buckets.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};

use super::address::is_trusted;
use super::{Client, HeldMount, Request};
use crate::bucket::is_bucket;
use crate::disk::{Area, Label, Medium};
use crate::pool::{DiskStatus, Status, url};
use crate::text::{shown, unescaped};

/// The disks that a command names, and could not open because they are in use.
pub struct BusyDisks(Vec<(Label, PathBuf)>);

fn is_same_place(one: &Path, other: &Path) -> bool {
    let inode = |path: &Path| path.metadata().ok().map(|stat| (stat.dev(), stat.ino()));
    match is_bucket(one) {
        true => one == other || (is_bucket(other) && url(one).is_ok_and(|ours| url(other) == Ok(ours))),
        false => inode(one).is_some_and(|ours| inode(other) == Some(ours)),
    }
}

impl BusyDisks {
    /// Fails if they are of several pools, since no wait would help then.
    pub fn of(media: &[Arc<dyn Medium>]) -> Result<BusyDisks> {
        let disks =
            Vec::from_iter(media.iter().filter_map(|medium| Some((medium.marker()?, medium.path().to_owned()))));
        if let Some((_, other)) = disks.iter().find(|(label, _)| label.pool != disks[0].0.pool) {
            return Err(crate::pool::of_different_pools(&disks[0].1, other).into());
        }
        Ok(BusyDisks(disks))
    }

    /// Whether the daemon uses some of the disks, and no copy of any other in its place.
    fn are_used_by(&self, client: &Client) -> Result<bool> {
        let status: Status = client.call(&Request::Status, |_| ())?;
        let is_in_use = |(label, path): &(Label, PathBuf)| {
            let is_namesake = |disk: &&DiskStatus| disk.id == label.disk.to_string() && disk.state != "missing";
            let its = unescaped(status.disks.iter().find(is_namesake)?.path.as_bytes());
            Some(is_same_place(path, its.as_ref()))
        };
        let verdicts = Vec::from_iter(self.0.iter().filter_map(is_in_use));
        Ok(!verdicts.is_empty() && !verdicts.contains(&false))
    }

    /// The daemon of root or of this user that has them mounted here.
    pub fn daemon(&self) -> Result<Option<Client>> {
        let mut failure = None;
        for client in self.0.first().map(|(label, _)| Client::of_pool(label.pool, is_trusted)).unwrap_or_default() {
            match Client::of_mount(client.mount).and_then(|client| Ok((self.are_used_by(&client)?, client))) {
                Ok((true, client)) => return Ok(Some(client)),
                Ok((false, _)) => {}
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// If they are held by a daemon that was killed while a drive hangs, that cause and its remedy.
    pub fn held_by_zombie(&self) -> Option<String> {
        let pid = Client::zombie_of(self.0.first()?.0.pool, is_trusted)?;
        Some(format!(
            "the pool's last daemon (process {pid}) was killed, and keeps the disks until its call to a drive that hangs has ended; thaw that drive (`fsfreeze -u`), reset or unplug it, or restart the machine"
        ))
    }

    /// Fails, saying where, if their pool is being served. Otherwise they may soon be free.
    pub fn refuse_if_served(&self) -> Result<()> {
        let Some((label, path)) = self.0.first() else { return Ok(()) };
        // The user whom the disks belong to can keep others from them in any case.
        let owner = path.join(Area::Journal.directory()).metadata().ok().map(|stat| stat.uid());
        let may_have_them = |uid| is_trusted(uid) || Some(uid) == owner;
        if let Some(client) = Client::of_pool(label.pool, may_have_them).pop() {
            bail!("the pool is already mounted at {}; use it there, or unmount it first", shown(&client.mount.point));
        }
        HeldMount::of_pool(label.pool, may_have_them).map_or(Ok(()), |held| bail!("{held}"))
    }
}
