//! The directory that is imported into, and its pool's daemon.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};

use super::failure::{Attempt, ImportFailure};
use super::tree::SourceTree;
use crate::daemon::{Client, Mount, Request};
use crate::error::Error;
use crate::fs::{Ino, ReadBack};
use crate::pool::{Status, resolve};
use crate::text::shown;

pub struct Target {
    path: PathBuf,
    /// The device number of the pool's mount.
    pub device: u64,
    client: Client,
}

impl Target {
    /// Finds the pool that `path` lies in. The directory itself need not exist yet.
    pub fn find(path: &Path) -> Result<Target> {
        let (name, path) = (shown(path), resolve(path));
        let stat = path.metadata().or_else(|error| path.parent().ok_or(error)?.metadata());
        let Some(stat) = stat.as_ref().ok().filter(|stat| stat.is_dir()) else {
            let dead = Mount::all().into_iter().rfind(|mount| path.starts_with(&mount.point));
            dead.map(Client::of_mount).transpose()?;
            let cause = stat.map_or_else(|error| error.to_string(), |_| "it is no directory".into());
            bail!("{name} cannot be imported into: {cause}; name a directory, or a new name in one");
        };
        let mount = Mount::of_device(stat.dev())
            .ok_or_else(|| anyhow!("{name} is in no mounted pool; mount the pool, and name a directory in it"))?;
        if mount.is_read_only {
            bail!(Error::ReadOnly);
        }
        Ok(Target { path, device: stat.dev(), client: Client::of_mount(mount)? })
    }

    /// Its tree, if it exists.
    pub fn open(&self) -> Result<Option<SourceTree>> {
        let tree = self.path.exists().then(|| SourceTree::new(self.path.clone())).transpose();
        let tree = tree.with_context(|| format!("{} cannot be opened", shown(&self.path)))?;
        if tree.as_ref().is_some_and(|tree| tree.stat.id.0 != self.device) {
            bail!("{} has left the pool", shown(&self.path));
        }
        Ok(tree)
    }

    /// Its tree. A directory that has to be made for it is private, until it gets the attributes of a source.
    pub fn open_or_make(&self) -> Result<SourceTree> {
        if !self.path.exists() {
            let made = DirBuilder::new().mode(0o700).create(&self.path);
            made.with_context(|| format!("{} cannot be made", shown(&self.path)))?;
        }
        self.open()?.with_context(|| format!("{} has gone", shown(&self.path)))
    }

    pub fn status(&self) -> Result<Status> {
        self.client.call(&Request::Status, |_| ())
    }

    /// The bytes of file data that the pool has room for.
    pub fn available(&self) -> Result<u64> {
        self.client.call(&Request::Available, |_| ())
    }

    /// Commits, and reads the files with these inode numbers from the disks.
    pub fn read_back(&self, inodes: Vec<u64>) -> Result<Vec<ReadBack>> {
        if inodes.is_empty() { Ok(Vec::new()) } else { self.client.call(&Request::ReadBack(inodes), |_| ()) }
    }
}

/// Whether `tree` is the root of its pool.
pub fn is_pool_root(tree: &SourceTree) -> bool {
    Ino(tree.stat.id.1) == Ino::ROOT
}

/// Makes every change to the pool of `tree` durable.
pub fn commit(tree: &SourceTree) -> Attempt<()> {
    tree.root.sync_all().map_err(ImportFailure::of_write)
}
