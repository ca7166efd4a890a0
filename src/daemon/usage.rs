//! Answering `usage`: what takes the pool's space. Fields of the answer are only ever added.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::fs::{FileFootprint, Fs, Ino};
use crate::text::lossless;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum UsageBy {
    Folder,
    User,
    Snapshot,
}

/// All metadata is given as the file data that would fit in its place, as in `status`.
#[derive(Default, Serialize, Deserialize)]
pub struct UsageReport {
    /// The subdirectories, and `.` for the rest, the largest first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folders: Option<Vec<FolderUsage>>,
    /// The largest first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub users: Option<Vec<UserUsage>>,
    /// The oldest first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<Vec<SnapshotUsage>>,
    pub pool: PoolUsage,
}

#[derive(Serialize, Deserialize)]
pub struct FilesUsage {
    /// Inodes of every kind.
    pub files: u64,
    /// As a quota counts them: before compression, and for each clone.
    pub bytes: u64,
    pub metadata_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct FolderUsage {
    pub name: String,
    #[serde(flatten)]
    pub usage: FilesUsage,
    pub quota_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct UserUsage {
    pub uid: u32,
    #[serde(flatten)]
    pub usage: FilesUsage,
}

/// Its bytes are counted once compressed, as `df` does.
#[derive(Serialize, Deserialize)]
pub struct SnapshotUsage {
    pub name: String,
    /// In seconds from 1970.
    pub created: i64,
    pub held: bool,
    /// What deleting it alone would free.
    pub unique_bytes: u64,
    /// What deleting it and all older ones would free.
    pub cumulative_bytes: u64,
    pub cumulative_metadata_bytes: u64,
}

/// The whole pool, once compressed and with shared bytes counted once.
#[derive(Default, Serialize, Deserialize)]
pub struct PoolUsage {
    pub file_bytes: u64,
    /// What only snapshots have.
    pub snapshot_bytes: u64,
    pub metadata_bytes: u64,
    pub free_bytes: u64,
}

fn largest_first<K>(fs: &Fs, sums: BTreeMap<K, FileFootprint>) -> impl Iterator<Item = (K, FilesUsage)> {
    let cost = fs.metadata_cost();
    let describe = |FileFootprint { inodes, data, metadata }| FilesUsage {
        files: inodes,
        bytes: data,
        metadata_bytes: metadata.saturating_mul(cost),
    };
    let mut all = Vec::from_iter(sums.into_iter().map(|(key, sum)| (key, describe(sum))));
    all.sort_by_key(|(_, usage)| Reverse(usage.bytes.saturating_add(usage.metadata_bytes)));
    all.into_iter()
}

fn by_folder(fs: &Fs, top: Ino) -> Result<Vec<FolderUsage>> {
    let (mut sums, mut names) = (BTreeMap::<Ino, FileFootprint>::new(), BTreeMap::new());
    fs.measure(top, |subdirectory, _, footprint| {
        let (name, ino) = subdirectory.unwrap_or((b".", top));
        names.entry(ino).or_insert_with(|| lossless(name));
        *sums.entry(ino).or_default() += footprint;
    })?;
    let describe = |(ino, usage)| FolderUsage {
        name: names.remove(&ino).unwrap_or_default(),
        usage,
        quota_bytes: fs.own_quota(ino).map(|quota| quota.limit),
    };
    Ok(largest_first(fs, sums).map(describe).collect())
}

fn by_user(fs: &Fs, top: Ino) -> Result<Vec<UserUsage>> {
    let mut sums = BTreeMap::<u32, FileFootprint>::new();
    fs.measure(top, |_, inode, footprint| *sums.entry(inode.uid).or_default() += footprint)?;
    Ok(largest_first(fs, sums).map(|(uid, usage)| UserUsage { uid, usage }).collect())
}

fn by_snapshot(fs: &Fs) -> Result<Vec<SnapshotUsage>> {
    let (snapshots, mut rows) = (fs.snapshots(), Vec::new());
    let all = snapshots.all();
    let in_turn = snapshots.would_free_in_turn(&all.iter().map(|(id, _)| *id).collect())?;
    for ((id, snapshot), (data, metadata)) in all.into_iter().zip(in_turn) {
        rows.push(SnapshotUsage {
            name: lossless(&snapshot.name),
            created: snapshot.created,
            held: snapshots.is_held(id)?,
            unique_bytes: snapshots.would_free(&BTreeSet::from([id]))?.stored,
            cumulative_bytes: data.stored,
            cumulative_metadata_bytes: metadata.saturating_mul(fs.metadata_cost()),
        });
    }
    Ok(rows)
}

pub(super) fn report(fs: &Fs, top: Ino, by: UsageBy) -> Result<UsageReport> {
    let (capacity, held) = (fs.capacity(), fs.snapshots().bytes_of_all().stored);
    Ok(UsageReport {
        folders: (by == UsageBy::Folder).then(|| by_folder(fs, top)).transpose()?,
        users: (by == UsageBy::User).then(|| by_user(fs, top)).transpose()?,
        snapshots: (by == UsageBy::Snapshot).then(|| by_snapshot(fs)).transpose()?,
        pool: PoolUsage {
            file_bytes: capacity.used.saturating_sub(held),
            snapshot_bytes: held,
            metadata_bytes: capacity.metadata,
            free_bytes: capacity.free,
        },
    })
}
