//! Asking the drives about their health, without starting one or keeping it from stopping.
//!
//! A question may start a drive, and on some it also begins the wait for standby anew. So a drive with platters is asked
//! only right after the pool has used it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::finding::{Finding, RiskKind};
use crate::clock::Clock;
use crate::disk::{Disk, DiskId, Disks, Drive, Smart, SmartAnswer, Workers};
use crate::text::shown;
use crate::timeouts::{SMART_PERIOD, SMART_RETRY};

/// The most drives that are asked at once. A question must not wait for a thread, or its drive could stop meanwhile.
const THREADS: usize = 32;

struct WatchedDrive {
    drive: Drive,
    report: Option<Smart>,
    /// Absent while it is being asked.
    due: Option<Instant>,
    /// The kernel's count of its requests at the last look.
    requests: Option<u64>,
}

type WatchedDrives = BTreeMap<DiskId, Vec<WatchedDrive>>;

pub struct SmartWatch {
    drives: Arc<Mutex<WatchedDrives>>,
    workers: Workers,
}

impl WatchedDrive {
    /// Whether to ask it now. `disk_has_spun` says that the pool has just used its disk, which lies on `drives` drives.
    fn is_due(&mut self, disk_has_spun: bool, drives: usize, now: Instant) -> bool {
        // A disk that lies on several drives may have used only the others.
        let has_worked = drives == 1 || {
            let before = std::mem::replace(&mut self.requests, self.drive.requests());
            before.is_some() && before != self.requests
        };
        (!self.drive.is_rotational || (disk_has_spun && has_worked)) && self.due.is_some_and(|due| due <= now)
    }
}

fn ask(drives: &Mutex<WatchedDrives>, disk: DiskId, drive: &Drive, clock: Clock) {
    let answer = Smart::ask(&drive.name(), clock.wall().seconds);
    let pause = if matches!(answer, SmartAnswer::Asleep) { SMART_RETRY } else { SMART_PERIOD };
    if let SmartAnswer::Unavailable(cause) = &answer {
        tracing::debug!("no SMART from {}: {cause}", drive.name());
    }
    if let Some(watched) = drives.lock().get_mut(&disk).and_then(|all| all.iter_mut().find(|one| one.drive == *drive)) {
        watched.due = Some(clock.now() + pause);
        if let SmartAnswer::Report(report) = answer {
            watched.report = Some(report);
        }
    }
}

impl SmartWatch {
    pub fn new() -> SmartWatch {
        SmartWatch { drives: Arc::default(), workers: Workers::new("smart", THREADS) }
    }

    pub fn look(&self, disks: &Disks) {
        let (mut all, clock, mut chosen) = (self.drives.lock(), disks.clock, Vec::new());
        let asked = all.values().flatten().filter(|watched| watched.due.is_none()).count();
        for (disk, link) in disks.online() {
            let (Some(drives), watched) = (link.drives(), all.entry(disk.id).or_default()) else { continue };
            if !watched.iter().map(|watched| &watched.drive).eq(drives) {
                let new = |drive: &Drive| WatchedDrive {
                    drive: drive.clone(),
                    report: None,
                    due: Some(clock.now()),
                    requests: None,
                };
                *watched = drives.iter().map(new).collect();
            }
            for watched in watched {
                if watched.is_due(link.has_just_spun(), drives.len(), clock.now()) && asked + chosen.len() < THREADS {
                    watched.due = None;
                    chosen.push((disk.id, watched.drive.clone()));
                }
            }
        }
        drop(all);
        for (disk, drive) in chosen {
            let drives = self.drives.clone();
            self.workers.run(move || ask(&drives, disk, &drive, clock));
        }
    }

    /// The last report of each drive of `disk`. Those of a disk that has failed since are kept.
    pub fn reports(&self, disk: DiskId) -> Vec<Smart> {
        self.drives.lock().get(&disk).into_iter().flatten().filter_map(|watched| watched.report.clone()).collect()
    }

    pub(super) fn finding(&self, disk: &Arc<Disk>) -> Option<Finding> {
        let mut reports = self.reports(disk.id);
        reports.retain(|report| report.severity() > 0);
        let severity = reports.iter().map(Smart::severity).reduce(u64::saturating_add)?;
        let describe = |report: &Smart| format!("/dev/{} ({})", report.device, report.findings().join(", "));
        let drives = Vec::from_iter(reports.iter().map(describe)).join(" and ");
        let text = format!("{} may be about to fail, by the SMART data of {drives}", shown(&disk.path()));
        Some(Finding { severity, ..Finding::new(RiskKind::DiskFailing, Some(disk), text) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_with_platters_is_asked_only_while_it_is_known_to_spin() {
        let (sysfs, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let watched = |is_rotational| {
            let drive = Drive { device: sysfs.path().into(), nameplate: Default::default(), is_rotational };
            WatchedDrive { drive, report: None, due: Some(now), requests: None }
        };
        assert!(watched(false).is_due(false, 1, now) && watched(true).is_due(true, 1, now));
        assert!(!watched(true).is_due(false, 1, now + SMART_PERIOD));
        let mut one_of_two = watched(true);
        let asked = [(7, true), (7, true), (8, false), (9, true)].map(|(writes, disk_has_spun)| {
            std::fs::write(sysfs.path().join("stat"), format!("5 0 40 1 {writes} 0 56 2 0 3 3")).unwrap();
            one_of_two.is_due(disk_has_spun, 2, now)
        });
        assert_eq!(asked, [false, false, false, true]);
    }
}
