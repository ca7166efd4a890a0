//! Answering `where` and `losses`. Fields of the answers are only ever added.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::fs::Ino;
use crate::pool::Pool;
use crate::text::lossless;

#[derive(Serialize, Deserialize)]
pub struct FileDisks {
    /// Their paths, in the order of `status`.
    pub disks: Vec<String>,
    /// Whether each file has been gathered onto one disk.
    pub gathered: bool,
}

/// A name of a regular file, and whether the disks that are there can give all of it.
#[derive(Serialize, Deserialize)]
pub struct FileFate {
    /// From the pool's root.
    pub path: String,
    pub bytes: u64,
    pub is_whole: bool,
}

/// A directory has the disks of all the files below it.
pub(super) fn disks_of(pool: &Pool, ino: Ino) -> Result<FileDisks> {
    let found = pool.fs.whereabouts(ino)?;
    let disks = pool.membership.paths().into_iter().filter(|(id, _)| found.is_unsealed || found.disks.contains(id));
    let disks = Vec::from_iter(disks.map(|(_, path)| lossless(path.as_os_str().as_encoded_bytes())));
    Ok(FileDisks { gathered: !found.is_scattered && !disks.is_empty(), disks })
}

/// Every file of now. Rot that nobody has met yet is found only if the files that seem whole are read, to `verify` them.
pub(super) fn fates(pool: &Pool, verify: bool) -> Result<Vec<FileFate>> {
    let (damaged, mut fates) = (BTreeSet::from_iter(pool.reporter.unreadable_files()?), Vec::new());
    pool.fs.visit_files(Ino::ROOT, |path, ino| {
        fates.push(FileFate {
            path: lossless(path),
            bytes: pool.fs.inode(ino)?.size,
            is_whole: !damaged.contains(path) && (!verify || pool.fs.is_readable(ino)?),
        });
        Ok(())
    })?;
    Ok(fates)
}
