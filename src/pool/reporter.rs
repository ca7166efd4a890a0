//! Working out the state of a pool from its parts. It is healthy only if none of them knows better.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::status::{self, DiskStatus, Scrub, Shape, State, Status, Tolerance};
use super::{HistoryEntry, report};
use crate::disk::{Disk, Disks, Health, Standing};
use crate::error::{Error, Result};
use crate::store::{Catalog, Committer, Configuration, Costs, Epoch, Redundancy, Space, Store, Transactions};
use crate::text::{lossless, shown};
use crate::upkeep::Upkeep;

pub struct Reporter {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    costs: Arc<Costs>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    upkeep: Arc<Upkeep>,
    /// Why the pool could not be opened for writing.
    read_only: Option<String>,
}

fn disk_status(disks: &Disks, disk: &Disk, shard_bytes: u64, redundancy: &Redundancy) -> DiskStatus {
    let (member, counters) = (disk.member(), &disk.counters);
    let state = match disk.health() {
        Health::Online => "online",
        Health::Faulted => "faulted",
        Health::Missing => "missing",
    };
    let role = match member.standing {
        _ if member.leaving => "leaving",
        Standing::Vacated if disks.is_vacated(disk) => "vacated",
        Standing::Active | Standing::Vacated => "active",
        Standing::Expelled => "expelled",
    };
    DiskStatus {
        id: disk.id.to_string(),
        path: lossless(&member.path),
        state: state.into(),
        fault: disk.fault(),
        offline: disk.is_offline(),
        role: role.into(),
        shard_bytes,
        behind_bytes: redundancy.behind.get(&disk.id).copied().unwrap_or(0),
        free_bytes: disk.online().map(|link| link.space().free),
        free_inodes: disk.online().and_then(|link| Some(link.space().inodes?.free)),
        damaged_metadata: counters.has_damaged_metadata(),
        read_bytes: counters.read_bytes.load(Relaxed),
        written_bytes: counters.written_bytes.load(Relaxed),
        read_errors: counters.read_errors.load(Relaxed),
        write_errors: counters.write_errors.load(Relaxed),
        checksum_errors: counters.checksum_errors.load(Relaxed),
    }
}

/// The drive that a filesystem is on, as far as the kernel tells: partitions of one drive fail together too.
fn drive(filesystem: u64) -> PathBuf {
    let device = PathBuf::from(format!("/sys/dev/block/{}:{}", libc::major(filesystem), libc::minor(filesystem)));
    fs::canonicalize(if device.join("partition").exists() { device.join("..") } else { device.clone() })
        .unwrap_or(device)
}

/// A warning for each group of disks, given with their filesystems, that are on one device.
pub fn shared_devices<'a>(disks: impl IntoIterator<Item = (&'a Path, u64)>) -> Vec<String> {
    let mut drives: BTreeMap<PathBuf, Vec<String>> = BTreeMap::new();
    disks.into_iter().for_each(|(path, filesystem)| drives.entry(drive(filesystem)).or_default().push(shown(path)));
    let warn = |paths: Vec<String>| format!("{} are on the same device, so they will fail together", paths.join(", "));
    drives.into_values().filter(|paths| paths.len() > 1).map(warn).collect()
}

impl Reporter {
    pub(super) fn new(store: &Store, upkeep: Arc<Upkeep>, read_only: Option<String>) -> Reporter {
        Reporter {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            costs: store.costs.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            upkeep,
            read_only,
        }
    }

    /// Why the pool cannot be written, if it is not simply open for reading.
    pub fn read_only_reason(&self) -> Option<String> {
        let has_lost_disks = self.epoch.has_begun() && !self.epoch.is_writable();
        let at_opening = self.read_only.clone().filter(|_| !self.epoch.has_begun());
        at_opening.or_else(|| has_lost_disks.then(|| "too many of its disks are missing or faulted".into()))
    }

    /// The last paths of the disks that the pool counts on, and that do not work.
    pub fn away(&self) -> Vec<PathBuf> {
        self.disks.away().iter().map(|disk| disk.path()).collect()
    }

    pub fn index_warning(&self) -> Option<String> {
        let cause = self.committer.index_trouble()?;
        Some(format!("the index is held in memory, since it cannot be kept on its drive ({cause})"))
    }

    /// Names the disks whose inodes will be gone while much of their space is still free.
    fn inode_warning(&self) -> Option<String> {
        let mut short = self.space.candidates();
        short.retain(|candidate| candidate.short_of_inodes && candidate.spare < (candidate.free / 2).into());
        let paths: Vec<_> = short.iter().map(|candidate| shown(&candidate.disk.path())).collect();
        let remedy = "short stripes are merged to save them, and a filesystem with more inodes would hold more";
        (!paths.is_empty()).then(|| format!("free inodes limit the space on {}; {remedy}", paths.join(", ")))
    }

    fn warnings(&self) -> Vec<String> {
        let online: Vec<_> =
            self.disks.online().into_iter().map(|(disk, link)| (disk.path(), link.space().filesystem)).collect();
        let mut warnings = shared_devices(online.iter().map(|(path, filesystem)| (path.as_path(), *filesystem)));
        let failures = self.committer.failures();
        warnings.extend(self.index_warning());
        warnings.extend(failures.commit.map(|error| format!("the last changes are not saved yet: {error}")));
        warnings.extend(failures.checkpoint.map(|error| format!("no checkpoint can be written: {error}")));
        warnings.extend(self.inode_warning());
        let full = self.committer.full_disks().into_iter().filter_map(|id| self.disks.get(id));
        warnings.extend(full.map(|disk| {
            format!("{} has no room for its copy of the metadata; free some space on it", shown(&disk.path()))
        }));
        warnings
    }

    fn is_degraded(&self, redundancy: &Redundancy) -> bool {
        let failures = self.committer.failures();
        let signs = [
            !self.disks.away().is_empty(),
            !redundancy.degraded.is_empty(),
            self.read_only_reason().is_some(),
            self.disks.online().iter().any(|(disk, _)| disk.counters.has_damaged_metadata()),
            failures.commit.is_some(),
            matches!(failures.checkpoint, Some(Error::Damaged(_))),
        ];
        signs.contains(&true)
    }

    /// How many more disks may fail.
    fn remaining(&self, redundancy: &Redundancy) -> usize {
        // The journal, and the next stripe, are as safe as the disks that are left make them.
        let unplaced = self.config.width().saturating_sub(self.disks.receivers().len());
        let remaining = self.disks.tolerance().saturating_sub(self.disks.attendance().1.max(unplaced));
        redundancy.remaining.map_or(remaining, |least| least.min(remaining))
    }

    pub fn status(&self) -> Result<Status> {
        let (layout, redundancy) = (self.config.layout(), Redundancy::of(&self.catalog, &self.disks, &[]));
        let damaged = self.upkeep.assessor.damaged_files(&redundancy)?;
        let state = match (damaged.is_empty(), self.is_degraded(&redundancy)) {
            (false, _) => State::DataLoss,
            (true, true) => State::Degraded,
            (true, false) => State::Healthy,
        };
        let (capacity, scrub) = (self.transactions.capacity(), self.upkeep.scrubber.state());
        let repair = report::of_tally(&self.disks, &self.costs.total(), &[], &damaged);
        let describe =
            |disk: &Arc<Disk>| disk_status(&self.disks, disk, self.catalog.share(disk.id).total(), &redundancy);
        Ok(Status {
            id: self.disks.pool.to_string(),
            state,
            pid: None,
            mountpoint: None,
            writable: self.epoch.is_writable(),
            read_only_reason: self.read_only_reason(),
            tolerance: Tolerance { configured: layout.t(), remaining: self.remaining(&redundancy) },
            layout: Shape::from(&layout),
            disks: self.disks.all().iter().map(describe).collect(),
            capacity: status::Space { total_bytes: capacity.used + capacity.free, used_bytes: capacity.used },
            scrub: Scrub {
                last_ended: scrub.last.map(|last| last.ended),
                last_mended_bytes: scrub.last.map_or(0, |last| last.mended_bytes),
                unfinished: scrub.unfinished.is_some(),
                paused: scrub.paused,
            },
            jobs: self.upkeep.jobs.progress(),
            changing: self.upkeep.repairer.has_unfinished_change(),
            damaged_files: repair.damaged_files.clone(),
            repair,
            warnings: self.warnings(),
            waiting: self.upkeep.waiting(),
        })
    }

    /// Every failure, the oldest first.
    pub fn history(&self) -> Vec<HistoryEntry> {
        self.upkeep.history.incidents().into_iter().map(report::of_incident).collect()
    }
}
