//! What a command can ask of a pool. The daemon runs these for its clients, and a command runs them itself on a pool
//! that is not mounted.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use crossbeam_channel::RecvTimeoutError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::snapshots::{self, SnapshotRequest};
use super::{UsageBy, settings, usage, whereabouts};
use crate::bucket::is_bucket;
use crate::crypto::KeyRing;
use crate::error::{Error, Result, fail};
use crate::fs::Ino;
use crate::pool::{
    DiskName, Pool, RebalanceReport, RepairReport, flags_for, is_stored_in, medium, resolve, unmounted_drives,
};
use crate::text::{shown, size};
use crate::timeouts::PROGRESS_PERIOD;
use crate::upkeep::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubAction {
    Run,
    Detach,
    Pause,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    History,
    /// Answered with the totals of each disk's I/O.
    Io,
    /// Answered with what the loss of the disks with these ids would mean.
    Exposure(Vec<String>),
    Scrub(ScrubAction),
    Repair {
        detach: bool,
    },
    Drill(Vec<DiskName>),
    Add(OsString),
    Remove(DiskName),
    Replace(DiskName, OsString),
    Reshape {
        tolerate: Option<usize>,
        locality: Option<usize>,
    },
    /// Answered with what the pool holds and what it would after this reshape, if that is less.
    Shrinkage {
        tolerate: Option<usize>,
        locality: Option<usize>,
    },
    Rebalance {
        detach: bool,
    },
    Offline(DiskName),
    Online(OsString),
    Cancel,
    Snapshot(SnapshotRequest),
    /// Gives settings of the directory with this inode number these values, by name. Answered with warnings.
    Set {
        directory: u64,
        assignments: Vec<(String, String)>,
    },
    Get {
        directory: u64,
    },
    Usage {
        directory: u64,
        by: UsageBy,
    },
    /// Answered with the disks of the inode with this number.
    Where(u64),
    /// Answered with every file, and whether it is whole.
    Fates {
        verify: bool,
    },
    /// Answered with whether the pool was a replica.
    Promote,
    /// Answered with whether a snapshot had arrived in part.
    AbandonArrival,
    ForgetTarget(String),
    /// Answered with the pool's id and its ring.
    KeyRing,
    SetKeyRing {
        replaces: u64,
        ring: KeyRing,
    },
    /// What the operator should know about the place of a disk that has just joined the pool.
    Cautions(OsString),
    /// Where the daemon's keys lead for the name of a bucket.
    Url(OsString),
    /// Commits, and answers with what the disks hold of the files with these inode numbers.
    ReadBack(Vec<u64>),
    /// Measures the disks, and answers with the bytes of file data that they have room for.
    Available,
    Sync,
    /// Answered when the daemon has closed the pool.
    AwaitEnd,
}

impl Request {
    /// The name of the job that it waits for.
    fn job(&self) -> &'static str {
        match self {
            Request::Scrub(_) => "scrub",
            Request::Drill(_) => "drill",
            Request::Add(_) | Request::Rebalance { .. } => "rebalance",
            Request::Remove(_) => "remove",
            Request::Replace(..) => "replace",
            Request::Reshape { .. } => "reshape",
            Request::Online(_) => "online",
            Request::Cancel => "cancel",
            Request::Snapshot(_) | Request::ReadBack(_) | Request::KeyRing | Request::SetKeyRing { .. } => "none",
            Request::Promote | Request::AbandonArrival | Request::ForgetTarget(_) => "none",
            Request::Set { .. } | Request::Get { .. } | Request::Usage { .. } => "none",
            Request::Where(_) | Request::Fates { .. } => "none",
            Request::Io | Request::Exposure(_) => "none",
            _ => "repair",
        }
    }

    /// Whether it gives the pool more to do, and waits until that is done.
    pub(super) fn adds_job(&self) -> bool {
        matches!(
            self,
            Request::Scrub(ScrubAction::Run)
                | Request::Repair { detach: false }
                | Request::Drill(_)
                | Request::Add(_)
                | Request::Remove(_)
                | Request::Replace(..)
                | Request::Reshape { .. }
                | Request::Rebalance { detach: false }
                | Request::Online(_)
        )
    }
}

/// Carries out `request`, and tells `progress` how its job is doing meanwhile.
pub fn execute(
    pool: &Arc<Pool>,
    mountpoint: Option<&Path>,
    request: &Request,
    mut progress: impl FnMut(Progress),
) -> Result<Value> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    thread::scope(|scope| {
        let work = move || sender.send(answer(pool, mountpoint, request));
        if let Err(error) = thread::Builder::new().spawn_scoped(scope, work) {
            fail!("no thread can be started for the request: {error}");
        }
        loop {
            match receiver.recv_timeout(PROGRESS_PERIOD) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => fail!("the request ended without an answer"),
                // A change of disks may first have to wait for a repair.
                Err(RecvTimeoutError::Timeout) => {
                    let jobs = pool.jobs.progress();
                    let mine = jobs.iter().find(|job| job.job == request.job());
                    let is_repair = |name: &str| !["scrub", "drill", "none"].contains(&name);
                    let awaited = || jobs.iter().find(|job| is_repair(&job.job) && is_repair(request.job()));
                    mine.or_else(awaited).cloned().map(&mut progress);
                }
            }
        }
    })
}

/// A pool that wrote to itself would wait for itself for ever.
fn check_outside(disk: &Path, mountpoint: Option<&Path>) -> Result<()> {
    let Some(mountpoint) = mountpoint.filter(|_| !is_bucket(disk)) else { return Ok(()) };
    let (resolved, name, point) = (resolve(disk), shown(disk), shown(mountpoint));
    if resolved.starts_with(mountpoint) || mountpoint.starts_with(&resolved) {
        fail!("{name} and the mount point {point} lie one inside the other; choose another directory");
    } else if is_stored_in(disk, mountpoint) {
        fail!("{name} is stored in the pool itself, which is mounted at {point}; choose a directory on another drive");
    }
    Ok(())
}

fn cautions(pool: &Pool, disk: &Path) -> Result<Vec<String>> {
    let name = shown(medium(disk)?.path());
    let mut cautions = unmounted_drives(&pool.membership.online_paths());
    cautions.retain(|caution| caution.starts_with(&format!("{name} ")));
    if !pool.watcher.is_named(disk) {
        cautions.push(format!(
            "the list or glob that the pool was mounted with misses {name}; name it with the other disks from now on, in fstab or the pool's settings file too"
        ));
    }
    if is_bucket(disk) && !pool.reporter.is_encrypted() {
        cautions.push(format!("the pool is not encrypted, so whoever runs the server of {name} can read the files"));
    }
    Ok(cautions)
}

fn answer(pool: &Arc<Pool>, mountpoint: Option<&Path>, request: &Request) -> Result<Value> {
    let (jobs, membership, forecast) = (&pool.jobs, &pool.membership, &pool.forecast);
    let point = mountpoint.map(crate::text::quoted_path).unwrap_or_default();
    let roomier = || {
        let (layout, gain) = forecast.roomier_layout()?;
        Some(format!("a wider layout would hold {} more: peelfs reshape {point} {}", size(gain), flags_for(&layout)))
    };
    let change = |record: &dyn Fn() -> Result<()>| jobs.change(request.job(), record).map(|report| json!(report));
    let new_disk = |path: &OsString| {
        check_outside(path.as_ref(), mountpoint)?;
        membership.new_disk(path.into())
    };
    if matches!(
        request,
        Request::Status
            | Request::Fates { .. }
            | Request::Scrub(_)
            | Request::Repair { .. }
            | Request::Drill(_)
            | Request::Remove(_)
            | Request::Replace(..)
            | Request::Shrinkage { .. }
            | Request::Rebalance { .. }
            | Request::Offline(_)
            | Request::Cancel
    ) {
        pool.watcher.look(matches!(request, Request::Repair { .. }));
    }
    match request {
        Request::Status => {
            let mut status = pool.reporter.status()?;
            status.pid = mountpoint.map(|_| std::process::id());
            status.mountpoint = mountpoint.map(|point| crate::text::lossless(point.as_os_str().as_encoded_bytes()));
            status.warnings.extend(unmounted_drives(&membership.online_paths()));
            status.warnings.extend(pool.settings.alerts_warning());
            status.version = mountpoint.map(|_| env!("CARGO_PKG_VERSION").into());
            Ok(json!(status))
        }
        Request::History => Ok(json!(pool.reporter.history())),
        Request::Io => Ok(json!(pool.gauges.io())),
        Request::Exposure(lost) => Ok(json!(pool.gauges.exposure(lost))),
        Request::Scrub(ScrubAction::Run) => Ok(json!(jobs.scrub()?)),
        Request::Scrub(ScrubAction::Pause) => Ok(json!(jobs.pause_scrub()?)),
        Request::Scrub(ScrubAction::Detach) => jobs.start_scrub().map(|()| Value::Null),
        Request::Repair { detach: false } => Ok(json!(jobs.repair()?)),
        Request::Repair { detach: true } => jobs.start_repair().map(|()| Value::Null),
        Request::Drill(names) => {
            let lose = names.iter().map(|name| membership.find_disk(name)).collect::<Result<Vec<_>>>()?;
            Ok(json!(jobs.drill(&lose)?))
        }
        Request::Add(path) => {
            change(&|| membership.add_disk(&new_disk(path)?.media[0]))?;
            let rebalance = Some(forecast.rebalanced().1).filter(|gain| *gain > 0);
            let rebalance =
                rebalance.map(|gain| format!("wider stripes would hold {} more: peelfs rebalance {point}", size(gain)));
            Ok(json!(rebalance.or_else(roomier)))
        }
        Request::Rebalance { detach: true } => {
            jobs.start_change(request.job(), || membership.rebalance()).map(|()| Value::Null)
        }
        Request::Rebalance { detach: false } => {
            let total = || pool.fs.capacity().used + pool.fs.capacity().free;
            let (before, report) = (total(), jobs.change(request.job(), || membership.rebalance())?);
            Ok(json!((RebalanceReport { report, gained_bytes: total().saturating_sub(before) }, roomier())))
        }
        Request::Shrinkage { tolerate, locality } => {
            Ok(json!(forecast.shrinkage(&forecast.choose_layout(*tolerate, *locality)?)))
        }
        Request::Remove(disk) => change(&|| membership.remove_disk(membership.find_disk(disk)?)),
        Request::Replace(old, new) => {
            let id = membership.find_disk(old)?;
            let report = change(&|| membership.replace_disk(id, &new_disk(new)?.media[0]))?;
            match membership.staying_path(id) {
                Some(old) => fail!(
                    "{} failed, so the replace was undone and {} stays in the pool, whole; replace it with another drive",
                    shown(new.as_ref()),
                    shown(&old)
                ),
                None => Ok(report),
            }
        }
        Request::Reshape { tolerate, locality } => {
            change(&|| membership.reshape(&forecast.choose_layout(*tolerate, *locality)?, locality.is_some()))
        }
        Request::Offline(disk) => pool.attendant.take_offline(membership.find_disk(disk)?).map(|()| Value::Null),
        Request::Online(path) => {
            check_outside(path.as_ref(), mountpoint)?;
            pool.attendant.bring_online(&medium(path.as_ref())?)?;
            match jobs.catch_up() {
                // It is read from all the same, and is brought up to date once the pool can be written.
                Err(Error::ReadOnly) => Ok(json!(RepairReport::default())),
                report => Ok(json!(report?)),
            }
        }
        Request::Cancel => {
            let mut outcome = None;
            match (jobs.change("cancel", || pool.canceller.cancel().map(|said| outcome = Some(said))), outcome) {
                (Err(error), Some(_)) => fail!("the change is cancelled, but not undone yet: {error}"),
                (report, outcome) => Ok(json!((outcome, report?))),
            }
        }
        Request::Snapshot(request) => snapshots::answer(&pool.fs, request),
        Request::Set { directory, assignments } => Ok(json!(settings::set(pool, Ino(*directory), assignments)?)),
        Request::Get { directory } => Ok(json!(settings::get(pool, mountpoint, Ino(*directory))?)),
        Request::Usage { directory, by } => Ok(json!(usage::report(&pool.fs, Ino(*directory), *by)?)),
        Request::Where(ino) => Ok(json!(whereabouts::disks_of(pool, Ino(*ino))?)),
        Request::Fates { verify } => Ok(json!(whereabouts::fates(pool, *verify)?)),
        Request::Promote => Ok(json!(pool.backups.receiver.promote()?)),
        Request::AbandonArrival => Ok(json!(pool.backups.receiver.abandon()?)),
        Request::ForgetTarget(target) => pool.backups.forget(target).map(|()| Value::Null),
        Request::KeyRing => Ok(json!((pool.id(), pool.key_manager.ring()?))),
        Request::SetKeyRing { replaces, ring } => Ok(json!(pool.key_manager.set_ring(*replaces, ring)?)),
        Request::Cautions(path) => Ok(json!(cautions(pool, path.as_ref())?)),
        Request::Url(name) => Ok(json!(shown(&crate::pool::url(name.as_ref())?))),
        Request::ReadBack(files) => Ok(json!(pool.fs.read_back(&Vec::from_iter(files.iter().copied().map(Ino)))?)),
        Request::Available => Ok(json!(pool.fs.measure_capacity().available)),
        Request::Sync => pool.fs.sync().map(|()| Value::Null),
        Request::AwaitEnd => Ok(Value::Null),
    }
}
