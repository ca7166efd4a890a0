//! `peelfs usage`.

use std::path::Path;

use anyhow::Result;
use nix::unistd::User;

use super::output::{print, print_json, table};
use super::pool::PoolHandle;
use crate::daemon::{FilesUsage, FolderUsage, Request, SnapshotUsage, UsageBy, UsageReport, UserUsage};
use crate::text::{date, size};

fn row(name: String, usage: &FilesUsage) -> Vec<String> {
    vec![name, usage.files.to_string(), size(usage.bytes), size(usage.metadata_bytes)]
}

fn total<'a>(all: impl Iterator<Item = &'a FilesUsage>) -> Vec<String> {
    let sum = all.fold(FilesUsage { files: 0, bytes: 0, metadata_bytes: 0 }, |sum, one| FilesUsage {
        files: sum.files.saturating_add(one.files),
        bytes: sum.bytes.saturating_add(one.bytes),
        metadata_bytes: sum.metadata_bytes.saturating_add(one.metadata_bytes),
    });
    row("total".into(), &sum)
}

fn folders(all: &[FolderUsage]) -> String {
    let rows = all.iter().map(|one| {
        let name = if one.name == "." { one.name.clone() } else { format!("{}/", one.name) };
        [row(name, &one.usage), vec![one.quota_bytes.map(size).unwrap_or_default()]].concat()
    });
    table(&["folder", "files", "data", "metadata", "quota"], 1, rows.chain([total(all.iter().map(|one| &one.usage))]))
}

fn users(all: &[UserUsage]) -> String {
    let name = |uid: u32| User::from_uid(uid.into()).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name);
    let rows = all.iter().map(|one| row(name(one.uid), &one.usage));
    table(&["user", "files", "data", "metadata"], 1, rows.chain([total(all.iter().map(|one| &one.usage))]))
}

fn snapshots(all: &[SnapshotUsage]) -> String {
    let rows = all.iter().map(|one| {
        let name = format!("{}{}", one.name, if one.held { " (held)" } else { "" });
        let sizes = [one.unique_bytes, one.cumulative_bytes, one.cumulative_metadata_bytes].map(size);
        [name, date(one.created)].into_iter().chain(sizes).collect()
    });
    table(&["snapshot", "created", "frees alone", "with all older", "and metadata"], 2, rows)
}

pub fn run(path: &Path, by: UsageBy, json: bool) -> Result<()> {
    let (pool, directory) = PoolHandle::of_directory(path)?;
    let report: UsageReport = pool.call(Request::Usage { directory, by })?;
    if json {
        return print_json(&report);
    }
    let tables = [report.folders.as_deref().map(folders), report.users.as_deref().map(users)];
    tables.into_iter().chain([report.snapshots.as_deref().map(snapshots)]).flatten().try_for_each(print)?;
    let pool = report.pool;
    let [files, snapshots, metadata, free] =
        [pool.file_bytes, pool.snapshot_bytes, pool.metadata_bytes, pool.free_bytes].map(size);
    print(format_args!(
        "\nthe pool: {files} in files, {snapshots} only in snapshots, {metadata} of metadata, {free} free"
    ))
}
