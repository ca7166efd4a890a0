//! What a command can ask of a pool. The daemon runs these for its clients, and a command runs them itself on a pool
//! that is not mounted.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::error::{Result, fail};
use crate::pool::{DiskName, Pool, resolve};
use crate::text::{shown, size};
use crate::upkeep::{Evacuate, Progress};

const PROGRESS_EVERY: Duration = Duration::from_millis(200);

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
            Request::Add(_) => "rebalance",
            Request::Remove(_) => "remove",
            Request::Replace(..) => "replace",
            Request::Reshape { .. } => "reshape",
            _ => "repair",
        }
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
        scope.spawn(move || sender.send(answer(pool, mountpoint, request)));
        loop {
            match receiver.recv_timeout(PROGRESS_EVERY) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => fail!("the request ended without an answer"),
                // A change of disks may first have to wait for a repair.
                Err(RecvTimeoutError::Timeout) => {
                    let jobs = pool.upkeep.progress();
                    let mine = jobs.iter().find(|job| job.job == request.job());
                    let awaited = || {
                        jobs.iter().find(|job| {
                            job.job == "repair" && !matches!(request, Request::Scrub(_) | Request::Drill(_))
                        })
                    };
                    mine.or_else(awaited).cloned().map(&mut progress);
                }
            }
        }
    })
}

fn answer(pool: &Arc<Pool>, mountpoint: Option<&Path>, request: &Request) -> Result<Value> {
    let name = request.job();
    let repair = |evacuate: Evacuate| Ok(json!(pool.repair_report(&pool.upkeep.repair(name, &evacuate)?)));
    let finish_change = || {
        let report = pool.upkeep.repair(name, &Evacuate::Only(Vec::new()))?;
        // A report that names damaged files has its own exit code.
        match report.waiting.first().filter(|_| report.damaged.is_empty() && pool.upkeep.has_unfinished_change()) {
            Some(wait) => fail!("{wait}"),
            None => Ok(json!(pool.repair_report(&report))),
        }
    };
    let new_directory = |path: &OsString| {
        let resolved = resolve(path.as_ref());
        if let Some(mountpoint) = mountpoint.filter(|point| resolved.starts_with(point) || point.starts_with(&resolved))
        {
            fail!(
                "{} and the mount point {} lie one inside the other; choose another directory",
                shown(path.as_ref()),
                shown(mountpoint)
            );
        }
        pool.new_directory(path.into())
    };
    if matches!(
        request,
        Request::Status
            | Request::Scrub(_)
            | Request::Repair { .. }
            | Request::Drill(_)
            | Request::Remove(_)
            | Request::Replace(..)
    ) {
        pool.look(matches!(request, Request::Repair { .. }));
    }
    match request {
        Request::Status => {
            let mut status = pool.status()?;
            status.pid = mountpoint.map(|_| std::process::id());
            status.mountpoint = mountpoint.map(|point| crate::text::lossless(point.as_os_str().as_encoded_bytes()));
            Ok(json!(status))
        }
        Request::History => Ok(json!(pool.history())),
        Request::Scrub(ScrubAction::Run) => Ok(json!(pool.scrub_report(&pool.upkeep.scrub()?))),
        Request::Scrub(ScrubAction::Pause) => Ok(json!(pool.upkeep.pause_scrub()?)),
        Request::Scrub(ScrubAction::Detach) => {
            pool.upkeep.prepare_scrub()?;
            detach(pool, |pool| drop(pool.upkeep.scrub()))
        }
        Request::Repair { detach: false } => repair(Evacuate::All),
        Request::Repair { detach: true } => {
            pool.store.check_writable()?;
            detach(pool, |pool| drop(pool.upkeep.repair("repair", &Evacuate::All)))
        }
        Request::Drill(names) => {
            let lose = names.iter().map(|name| pool.find_disk(name)).collect::<Result<Vec<_>>>()?;
            Ok(json!(pool.drill_report(&pool.upkeep.drill(&lose)?)))
        }
        Request::Add(path) => {
            pool.add_disk(&new_directory(path)?.media[0])?;
            finish_change()?;
            let advice = |(layout, gain): (crate::code::Layout, u64)| {
                let point = mountpoint.map(shown).unwrap_or_default();
                format!(
                    "a wider layout would hold {} more: peelfs reshape {point} --tolerate {} --locality {}",
                    size(gain),
                    layout.t(),
                    layout.r()
                )
            };
            Ok(json!(pool.roomier_layout().map(advice)))
        }
        Request::Remove(disk) => pool.remove_disk(pool.find_disk(disk)?).and_then(|()| finish_change()),
        Request::Replace(old, new) => {
            let id = pool.find_disk(old)?;
            pool.replace_disk(id, &new_directory(new)?.media[0])?;
            let report = finish_change()?;
            match pool.store.disks.get(id).filter(|old| !old.is_leaving()) {
                Some(old) => fail!(
                    "{} failed, so the replace was undone and {} stays in the pool, whole; replace it with another drive",
                    shown(new.as_ref()),
                    shown(&old.path())
                ),
                None => Ok(report),
            }
        }
        Request::Reshape { tolerate, locality } => {
            pool.reshape(&pool.choose_layout(*tolerate, *locality)?).and_then(|()| finish_change())
        }
        Request::Sync => pool.store.sync().map(|()| Value::Null),
        Request::AwaitEnd => Ok(Value::Null),
    }
}

/// Starts a job that nobody waits for. Its end is announced.
fn detach(pool: &Arc<Pool>, job: fn(&Pool)) -> Result<Value> {
    let pool = pool.clone();
    match thread::Builder::new().name("job".into()).spawn(move || job(&pool)) {
        Ok(_) => Ok(Value::Null),
        Err(error) => fail!("a thread cannot be started: {error}"),
    }
}
