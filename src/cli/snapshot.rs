//! `peelfs snapshot`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;

use super::output::{print, print_json, table, warn};
use super::pool::PoolArgs;
use super::pool::PoolHandle;
use super::secret::KeyFile;
use super::{UsageError, disks};
use crate::daemon::{Client, DiffEntry, Mount, Request, SnapshotEntry, SnapshotRequest, open_when_free, roll_back};
use crate::fs::Change;
use crate::pool::{Access, PoolOptions, media};
use crate::text::{count, date, printable, shown, shown_bytes, size};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of the whole pool, and print its name
    #[command(
        after_help = "It is read at MOUNTPOINT/.peelfs/snapshots/NAME.\n\nExample:\n  peelfs snapshot create /srv/pool before-upgrade"
    )]
    Create {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// [default: the time in UTC]
        name: Option<OsString>,
    },
    /// List the snapshots, the oldest first, with the space that each alone holds
    #[command(after_help = "Example:\n  peelfs snapshot list /srv/pool")]
    List(PoolArgs),
    /// Delete snapshots, and free their space in the background
    #[command(after_help = "Example:\n  peelfs snapshot delete /srv/pool monday tuesday --dry-run\n  \
        peelfs snapshot delete /srv/pool ..friday")]
    Delete {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// A name, or OLD..NEW for those two and all between them; one end may be left out
        #[arg(value_name = "NAME", required = true)]
        names: Vec<OsString>,
        /// Only say how much they would free together
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long, requires = "dry_run")]
        json: bool,
    },
    /// Keep snapshots from being deleted, by hand or by the schedule
    #[command(after_help = "Example:\n  peelfs snapshot hold /srv/pool before-upgrade")]
    Hold(HoldArgs),
    /// Let snapshots that are held be deleted again
    #[command(after_help = "Example:\n  peelfs snapshot release /srv/pool before-upgrade")]
    Release(HoldArgs),
    /// List what was added, removed, modified or renamed since a snapshot
    #[command(after_help = "Example:\n  peelfs snapshot diff /srv/pool monday")]
    Diff {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The snapshot to start from
        old: OsString,
        /// The snapshot to compare it with [default: the files as they are now]
        new: Option<OsString>,
        /// Give the size of each file even in a pipe, as on a terminal
        #[arg(long)]
        sizes: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Put all the files of a pool that is not mounted back to how a snapshot has them
    #[command(
        after_help = "Later snapshots stay, and one of the present is taken first, so that this can be undone.\n\n\
        Example:\n  peelfs snapshot rollback '/mnt/disk*' --to monday"
    )]
    Rollback {
        /// The disks of the pool
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<OsString>,
        /// The snapshot to go back to
        #[arg(long, value_name = "NAME")]
        to: OsString,
        #[command(flatten)]
        key: KeyFile,
    },
}

#[derive(clap::Args)]
pub struct HoldArgs {
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// A name, or a range OLD..NEW
    #[arg(value_name = "NAME", required = true)]
    names: Vec<OsString>,
}

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create { mountpoint, name } => create(&mountpoint, name),
        SnapshotCommand::List(target) => list(&target),
        SnapshotCommand::Delete { mountpoint, names, dry_run: false, .. } => {
            PoolHandle::mounted(&mountpoint)?.call(Request::Snapshot(SnapshotRequest::Delete(names)))
        }
        SnapshotCommand::Delete { mountpoint, names, dry_run: true, json } => would_free(&mountpoint, names, json),
        SnapshotCommand::Hold(HoldArgs { mountpoint, names }) => {
            PoolHandle::mounted(&mountpoint)?.call(Request::Snapshot(SnapshotRequest::Hold(names)))
        }
        SnapshotCommand::Release(HoldArgs { mountpoint, names }) => {
            PoolHandle::mounted(&mountpoint)?.call(Request::Snapshot(SnapshotRequest::Release(names)))
        }
        SnapshotCommand::Diff { mountpoint, old, new, sizes, json } => diff(&mountpoint, old, new, sizes, json),
        SnapshotCommand::Rollback { disks, to, key } => rollback(&disks, &to, &key),
    }
}

fn create(mountpoint: &Path, name: Option<OsString>) -> Result<()> {
    let client = Client::of_mount(Mount::expected_at(mountpoint)?)?;
    client.mount.write_pages();
    let (name, is_covered): (String, bool) = client.call(&Request::Snapshot(SnapshotRequest::Create(name)), |_| ())?;
    if is_covered {
        warn("the pool's own file .peelfs hides the snapshots; rename it to read them");
    }
    print(printable(&name))
}

fn list(target: &PoolArgs) -> Result<()> {
    let all: Vec<SnapshotEntry> = PoolHandle::reach(&target.pool, Access::Inspect, target.key.source())?
        .call(Request::Snapshot(SnapshotRequest::List))?;
    let row = |one: &SnapshotEntry| {
        let kept = match (one.held, one.scheduled) {
            (true, _) => "held",
            (_, true) => "by schedule",
            _ => "until deleted",
        };
        vec![
            one.name.clone(),
            date(one.created),
            kept.into(),
            size(one.unique_stored_bytes.unwrap_or(one.unique_bytes)),
            size(one.total_stored_bytes.unwrap_or(one.total_bytes)),
        ]
    };
    match &all[..] {
        _ if target.json => print_json(&all),
        [] => print("no snapshots"),
        _ => print(table(&["snapshot", "created", "kept", "unique", "total"], 3, all.iter().map(row))),
    }
}

fn would_free(mountpoint: &Path, mut names: Vec<OsString>, json: bool) -> Result<()> {
    names.sort();
    names.dedup();
    let pool = PoolHandle::mounted(mountpoint)?;
    let written: u64 = pool.call(Request::Snapshot(SnapshotRequest::WouldFree(names.clone())))?;
    // A daemon of release 0.2 does not know these two questions.
    let snapshots = pool.call(Request::Snapshot(SnapshotRequest::Count(names.clone()))).unwrap_or(names.len());
    let snapshots = count(snapshots, "snapshot");
    let bytes = pool.call(Request::Snapshot(SnapshotRequest::WouldFreeStored(names))).unwrap_or(written);
    match json {
        true => print_json(&serde_json::json!({ "freed_bytes": written, "freed_stored_bytes": bytes })),
        false => print(format_args!("deleting {snapshots} would free {} ({bytes} bytes)", size(bytes))),
    }
}

fn diff(mountpoint: &Path, old: OsString, new: Option<OsString>, sizes: bool, json: bool) -> Result<()> {
    let mut entries: Vec<DiffEntry> = Client::of_mount(Mount::expected_at(mountpoint)?)?.diff(old, new)?;
    entries.sort();
    // Most programs save a file by putting a new one in its place.
    entries.dedup_by(|next, entry| {
        let is_replaced = entry.path == next.path && (entry.change, next.change) == (Change::Removed, Change::Added);
        if is_replaced {
            (entry.change, entry.new_bytes) = (Change::Modified, next.new_bytes);
        }
        is_replaced
    });
    if json {
        return print_json(&entries);
    }
    // A script takes the rest of a line for the path.
    let has_sizes = sizes || std::io::stdout().is_terminal();
    entries.iter().try_for_each(|DiffEntry { path, change, from, old_bytes, new_bytes }| {
        let word = match change {
            Change::Added => "added",
            Change::Removed => "removed",
            Change::Modified => "modified",
            Change::Renamed => "renamed",
        };
        let from = from.as_ref().map(|from| format!("{from} -> ")).unwrap_or_default();
        let sizes = match (*old_bytes, *new_bytes) {
            _ if !has_sizes => String::new(),
            (Some(old), Some(new)) if old != new => format!("  ({} -> {})", size(old), size(new)),
            (old, new) => old.or(new).map(|bytes| format!("  ({})", size(bytes))).unwrap_or_default(),
        };
        print(printable(&format!("{word:<9}{from}{path}{sizes}")))
    })
}

fn rollback(names: &[OsString], to: &OsString, key: &KeyFile) -> Result<()> {
    if let Some(point) = names.iter().find(|name| Mount::at(name.as_ref()).is_some()) {
        let point = shown(point.as_ref());
        return Err(
            UsageError(format!("{point} is mounted; unmount the pool, and name its disks for the rollback")).into()
        );
    }
    let pool = open_when_free(
        &media(&disks::of_pool(names)?)?,
        &PoolOptions { key: key.source(), ..PoolOptions::new(Access::WriteIfUpgraded) },
    )?;
    let _closer = PoolHandle::Opened(pool.clone());
    let [to, present] = [to.as_bytes(), &roll_back(&pool, to.as_bytes())?].map(shown_bytes);
    print(format_args!("the files are as in {to} again, and the snapshot {present} has them as they were"))
}
