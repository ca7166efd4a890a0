//! The state of a pool, as programs get it. Fields are only ever added.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::{Pool, RepairReport};
use crate::code::Layout;
use crate::disk::{Disk, Disks, Health, Standing};
use crate::error::{Error, Result};
use crate::store::Redundancy;
use crate::text::{lossless, shown};
use crate::upkeep::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Healthy,
    Degraded,
    DataLoss,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub id: String,
    pub state: State,
    pub pid: Option<u32>,
    pub mountpoint: Option<String>,
    pub writable: bool,
    /// Why the pool cannot be written, unless that is only because it is mounted `ro`.
    pub read_only_reason: Option<String>,
    pub tolerance: Tolerance,
    pub layout: Shape,
    pub disks: Vec<DiskStatus>,
    pub capacity: Space,
    pub scrub: Scrub,
    pub jobs: Vec<Progress>,
    /// Whether a change of disks or layout has yet to finish.
    pub changing: bool,
    pub repair: RepairReport,
    pub damaged_files: Vec<String>,
    pub warnings: Vec<String>,
    /// What upkeep cannot do yet, and why.
    #[serde(default)]
    pub waiting: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tolerance {
    pub configured: usize,
    pub remaining: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub r: usize,
    pub t: usize,
    pub n: usize,
    pub k: usize,
    pub width: usize,
}

impl From<&Layout> for Shape {
    fn from(layout: &Layout) -> Shape {
        Shape { r: layout.r(), t: layout.t(), n: layout.n(), k: layout.k(), width: layout.width() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Space {
    pub total_bytes: u64,
    pub used_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scrub {
    /// When the last one ended, in seconds from 1970.
    pub last_ended: Option<i64>,
    pub last_mended_bytes: u64,
    pub unfinished: bool,
    pub paused: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: String,
    pub path: String,
    /// `online`, `missing` or `faulted`.
    pub state: String,
    pub fault: Option<String>,
    /// `active`, `leaving`, `vacated` or `expelled`.
    pub role: String,
    /// The shards that belong on it.
    pub shard_bytes: u64,
    /// Those of them that are absent or damaged.
    pub behind_bytes: u64,
    pub free_bytes: Option<u64>,
    /// Absent unless its filesystem has a fixed number.
    #[serde(default)]
    pub free_inodes: Option<u64>,
    /// Whether its label, journal or checkpoint is damaged.
    #[serde(default)]
    pub damaged_metadata: bool,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
}

fn disk_status(disks: &Disks, disk: &Disk, redundancy: &Redundancy) -> DiskStatus {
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
        role: role.into(),
        shard_bytes: redundancy.assigned.get(&disk.id).copied().unwrap_or(0),
        behind_bytes: redundancy.behind.get(&disk.id).copied().unwrap_or(0),
        free_bytes: disk.online().map(|link| link.space().free),
        free_inodes: disk.online().and_then(|link| Some(link.space().inodes?.free)),
        damaged_metadata: counters.damaged_label.load(Relaxed) || counters.damaged_metadata.load(Relaxed),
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

impl Pool {
    /// Why the pool cannot be written, if it is not simply open for reading.
    pub fn read_only_reason(&self) -> Option<String> {
        let lost_disks = || {
            (self.store.has_begun() && !self.store.is_writable())
                .then(|| "too many of its disks are missing or faulted".into())
        };
        self.read_only.clone().or_else(lost_disks)
    }

    pub fn index_warning(&self) -> Option<String> {
        let cause = self.store.index_trouble()?;
        Some(format!("the index is held in memory, since it cannot be kept on its drive ({cause})"))
    }

    /// Names the disks whose inodes will be gone while much of their space is still free.
    fn inode_warning(&self) -> Option<String> {
        let mut short = self.store.candidates();
        short.retain(|candidate| candidate.short_of_inodes && candidate.spare < (candidate.free / 2).into());
        let paths: Vec<_> = short.iter().map(|candidate| shown(&candidate.disk.path())).collect();
        let remedy = "short stripes are merged to save them, and a filesystem with more inodes would hold more";
        (!paths.is_empty()).then(|| format!("free inodes limit the space on {}; {remedy}", paths.join(", ")))
    }

    pub fn status(&self) -> Result<Status> {
        let (store, layout) = (&self.store, self.store.layout());
        let (redundancy, disks) = (store.redundancy(&[]), store.disks.all());
        let damaged = self.upkeep.damaged_files(&redundancy)?;
        let away = disks.iter().filter(|disk| disk.online().is_none() && !store.disks.is_vacated(disk)).count();
        let trouble = store.trouble();
        let unsound = self.upkeep.damaged_metadata().len()
            + usize::from(trouble.commit.is_some() || matches!(trouble.checkpoint, Some(Error::Damaged(_))));
        // The journal, and the next stripe, are as safe as the disks that are left make them.
        let unplaced = layout.width().saturating_sub(store.disks.receivers().len());
        let remaining = store.disks.tolerance().saturating_sub(store.disks.attendance().1.max(unplaced));
        let state = match (damaged.is_empty(), away + redundancy.degraded.len() + unsound, self.read_only_reason()) {
            (false, ..) => State::DataLoss,
            (true, 0, None) => State::Healthy,
            _ => State::Degraded,
        };
        let online: Vec<_> =
            store.disks.online().into_iter().map(|(disk, link)| (disk.path(), link.space().filesystem)).collect();
        let mut warnings = shared_devices(online.iter().map(|(path, filesystem)| (path.as_path(), *filesystem)));
        warnings.extend(self.index_warning());
        warnings.extend(trouble.commit.map(|error| format!("the last changes are not saved yet: {error}")));
        warnings.extend(trouble.checkpoint.map(|error| format!("no checkpoint can be written: {error}")));
        warnings.extend(self.inode_warning());
        let (capacity, scrub, repair) =
            (store.capacity(), self.upkeep.scrub_state(), self.describe(&store.repairs(), &[], &damaged));
        Ok(Status {
            id: self.id().to_string(),
            state,
            pid: None,
            mountpoint: None,
            writable: store.is_writable(),
            read_only_reason: self.read_only_reason(),
            tolerance: Tolerance {
                configured: layout.t(),
                remaining: redundancy.remaining.map_or(remaining, |least| least.min(remaining)),
            },
            layout: Shape::from(&layout),
            disks: disks.iter().map(|disk| disk_status(&store.disks, disk, &redundancy)).collect(),
            capacity: Space { total_bytes: capacity.used + capacity.free, used_bytes: capacity.used },
            scrub: Scrub {
                last_ended: scrub.last.map(|last| last.ended),
                last_mended_bytes: scrub.last.map_or(0, |last| last.mended_bytes),
                unfinished: scrub.unfinished.is_some(),
                paused: scrub.paused,
            },
            jobs: self.upkeep.progress(),
            changing: self.upkeep.has_unfinished_change(),
            damaged_files: repair.damaged_files.clone(),
            repair,
            warnings,
            waiting: self.upkeep.waiting(),
        })
    }
}
