//! The operator's commands: scrub, repair, drill, history, and changing the disks or the layout.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;

use super::args::{DiskCommand, ShapeArgs};
use super::output::{print, print_json, tell, warn};
use super::pool::PoolArgs;
use super::pool::PoolHandle;
use super::{Exit, UsageError, disks, report, status};
use crate::bucket::is_bucket;
use crate::daemon::{Request, ScrubAction};
use crate::pool::{Access, DiskName, DrillReport, HistoryEntry, RebalanceReport, RepairReport, State, Status, url};
use crate::text::{shown, size};

fn show(report: &RepairReport, json: bool) -> Result<()> {
    if json { print_json(report) } else { print(report::render(report)) }
}

/// Says what is still wrong after a job, and ends as `status` would.
fn verdict(pool: &PoolHandle, repairing: bool) -> Result<Exit> {
    let status: Status = pool.call(Request::Status)?;
    let is_sound = status.is_sound || status.state == State::Healthy;
    if let Some(wait) = status.waiting.first().filter(|_| status.changing && repairing && is_sound) {
        anyhow::bail!("{wait}");
    } else if status.state != State::Healthy {
        tell(format_args!("peelfs: {}", status::headline(&status)));
        status.waiting.iter().for_each(tell);
        status.lapses.iter().for_each(|lapse| tell(&lapse.text));
        crate::pool::actions(&status).iter().for_each(|action| tell(&action.text));
    }
    Ok(status::exit(status.state))
}

/// How a job opens a pool that is not mounted. One that is to be detached is then refused, and must change nothing.
fn access(detach: bool) -> Access {
    if detach { Access::Inspect } else { Access::Write }
}

fn start(pool: &PoolHandle, request: Request, job: &str, json: bool) -> Result<Exit> {
    if !pool.is_mounted() {
        return Err(UsageError(format!(
            "only a mounted pool can {job} in the background; mount it, or leave out --detach"
        ))
        .into());
    }
    pool.call::<()>(request)?;
    tell(format_args!("the {job} is running; `peelfs status` shows its progress"));
    if json {
        print_json(&serde_json::json!({ "started": true }))?;
    }
    Ok(Exit::Done)
}

pub fn scrub(target: &PoolArgs, detach: bool, pause: bool, resume: bool) -> Result<Exit> {
    let pool = PoolHandle::reach(&target.pool, access(detach), target.key.source())?;
    if pause {
        let paused: bool = pool.call(Request::Scrub(ScrubAction::Pause))?;
        tell(if paused { "the scrub is paused; --resume takes it up again" } else { "no scrub is running" });
        return if target.json { print_json(&serde_json::json!({ "paused": paused })) } else { Ok(()) }
            .map(|()| Exit::Done);
    }
    if detach || (resume && pool.is_mounted()) {
        return start(&pool, Request::Scrub(ScrubAction::Detach), "scrub", target.json);
    }
    show(&pool.call(Request::Scrub(ScrubAction::Run))?, target.json)?;
    verdict(&pool, false)
}

pub fn repair(target: &PoolArgs, detach: bool) -> Result<Exit> {
    let pool = PoolHandle::reach(&target.pool, access(detach), target.key.source())?;
    if detach {
        return start(&pool, Request::Repair { detach }, "repair", target.json);
    }
    let before: Status = pool.call(Request::Status)?;
    if before.read_only_reason.is_some() {
        // A disk that has just come back may have made it writable.
        let nothing = RepairReport { damaged_files: before.damaged_files, ..RepairReport::default() };
        show(&pool.call(Request::Repair { detach }).unwrap_or(nothing), target.json)?;
    } else {
        show(&pool.call(Request::Repair { detach })?, target.json)?;
    }
    verdict(&pool, true)
}

fn loss(report: &RepairReport) -> Exit {
    if report.damaged_files.is_empty() { Exit::Done } else { Exit::DataLoss }
}

pub fn drill(target: &PoolArgs, lose: Vec<OsString>) -> Result<Exit> {
    let lose = disks::expand(&lose)?;
    let request = Request::Drill(lose.iter().map(|disk| DiskName::new(disk.into())).collect());
    let drill: DrillReport = PoolHandle::reach(&target.pool, Access::Inspect, target.key.source())?.call(request)?;
    let lost = lose.iter().map(|disk| shown(disk)).collect::<Vec<_>>().join(", ");
    if target.json { print_json(&drill) } else { print(report::render_drill(&drill, &lost)) }?;
    Ok(loss(&drill.report))
}

pub fn history(target: &PoolArgs) -> Result<()> {
    let entries: Vec<HistoryEntry> =
        PoolHandle::reach(&target.pool, Access::Inspect, target.key.source())?.call(Request::History)?;
    if target.json { print_json(&entries) } else { print(report::render_history(&entries)) }
}

/// Warns of what is odd about the place of a disk that has joined the pool.
fn caution(pool: &PoolHandle, disk: &Path) {
    // The disk has joined even if the daemon is too old for the question.
    let unknown = |_| vec![format!("name {} with the other disks from now on", shown(disk))];
    pool.call::<Vec<String>>(Request::Cautions(disk.into())).unwrap_or_else(unknown).iter().for_each(warn);
}

/// Reaches the pool that `disk` is to join. A bucket must mean the same to the daemon as to this command.
fn joining(mountpoint: &Path, disk: &Path) -> Result<PoolHandle> {
    let pool = PoolHandle::mounted(mountpoint)?;
    if let Some(Ok(ours)) = is_bucket(disk).then(|| url(disk).map(|url| shown(&url))) {
        let theirs: String = pool.call(Request::Url(disk.into()))?;
        if theirs != ours {
            anyhow::bail!(
                "that bucket is {ours} to this command, and {theirs} to the mount; name it by a profile that both have"
            );
        }
    }
    Ok(pool)
}

pub fn cancel(mountpoint: &Path) -> Result<Exit> {
    let (outcome, report): (Vec<String>, RepairReport) = PoolHandle::mounted(mountpoint)?.call(Request::Cancel)?;
    if report.damaged_files.is_empty() {
        print(format_args!("cancelled: {}", outcome.join(", and ")))?;
    } else {
        print("cancelled; what holds damaged files may not be moved back yet, as `peelfs status` shows")?;
    }
    Ok(loss(&report))
}

pub fn disk(change: DiskCommand) -> Result<Exit> {
    match change {
        DiskCommand::Add { mountpoint, disk } => {
            let disk = disks::one(&disk)?;
            let note = disks::absence(&disk);
            let pool = joining(&mountpoint, &disk)?;
            let advice: Option<String> = pool.call(Request::Add(disk.clone().into()))?;
            print(format_args!("added {}", shown(&disk)))?;
            advice.map(print).transpose()?;
            note.inspect(|note| tell(note));
            caution(&pool, &disk);
            Ok(Exit::Done)
        }
        DiskCommand::Remove { mountpoint, disk } => {
            let (pool, name) = (PoolHandle::mounted(&mountpoint)?, shown(disk.as_ref()));
            let report = pool.call(Request::Remove(DiskName::new(disk.clone())))?;
            let after: Status = pool.call(Request::Status)?;
            let stays = after.disks.iter().any(|disk| disk.role == "leaving");
            print(if stays { format!("{name} stays in the pool for now") } else { format!("removed {name}") })?;
            show(&report, false).map(|()| loss(&report))
        }
        DiskCommand::Offline { mountpoint, disk } => {
            let (pool, name) = (PoolHandle::mounted(&mountpoint)?, shown(disk.as_ref()));
            pool.call::<()>(Request::Offline(DiskName::new(disk)))?;
            print(format_args!("{name} is offline, and its drive can be unmounted"))?;
            verdict(&pool, false).map(|_| Exit::Done)
        }
        DiskCommand::Online { mountpoint, path } => {
            let (pool, path) = (PoolHandle::mounted(&mountpoint)?, disks::one(&path)?);
            let report = pool.call(Request::Online(path.clone().into()))?;
            print(format_args!("{} is online", shown(&path)))?;
            show(&report, false)?;
            caution(&pool, &path);
            verdict(&pool, false).map(|_| loss(&report))
        }
        DiskCommand::Replace { mountpoint, old, new, json } => {
            let new = disks::one(&new)?;
            let (note, pool) = (disks::absence(&new), joining(&mountpoint, &new)?);
            let report = pool.call(Request::Replace(DiskName::new(old), new.clone().into()))?;
            show(&report, json)?;
            note.inspect(|note| tell(note));
            caution(&pool, &new);
            Ok(loss(&report))
        }
    }
}

pub fn reshape(mountpoint: &Path, &ShapeArgs { tolerate, locality }: &ShapeArgs) -> Result<Exit> {
    let pool = PoolHandle::mounted(mountpoint)?;
    // A reshape that will be refused says so itself, and a daemon of release 0.2 makes no forecast.
    if let Ok(Some((now, then))) = pool.call::<Option<(u64, u64)>>(Request::Shrinkage { tolerate, locality }) {
        warn(format_args!("with this layout the pool holds {}, where it now holds {}", size(then), size(now)));
    }
    if tolerate == Some(0) {
        warn("the pool is losing its redundancy, so any disk that fails will take files with it");
    }
    let report: RepairReport = pool.call(Request::Reshape { tolerate, locality })?;
    let after: Status = pool.call(Request::Status)?;
    let (layout, holds) = (status::layout(&after.layout, after.disks.len()), size(after.capacity.total_bytes));
    print(format_args!("the pool holds {holds}, with {layout}"))?;
    report.damaged_files.iter().for_each(|path| tell(format_args!("{path} is damaged, and keeps its old layout")));
    Ok(loss(&report))
}

pub fn rebalance(mountpoint: &Path, detach: bool, json: bool) -> Result<Exit> {
    let pool = PoolHandle::mounted(mountpoint)?;
    if detach {
        return start(&pool, Request::Rebalance { detach }, "rebalance", json);
    }
    let (done, advice): (RebalanceReport, Option<String>) = pool.call(Request::Rebalance { detach })?;
    if json { print_json(&done) } else { print(report::render_rebalance(&done)) }?;
    if !json && let Some(share) = status::gathered(&pool.call(Request::Status)?) {
        print(format_args!("gathered {share}"))?;
    }
    advice.inspect(|advice| tell(advice));
    Ok(loss(&done.report))
}
