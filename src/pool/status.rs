//! The state of a pool, as programs get it. Fields are only ever added.

use serde::{Deserialize, Serialize};

use super::{RepairReport, Risk, RiskKind};
use crate::backup::{BackupStatus, ReplicaStatus};
use crate::code::Layout;
use crate::disk::{Hindrance, Nameplate, Smart, Traffic};
use crate::upkeep::{Lapse, Progress};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Healthy,
    Degraded,
    DataLoss,
}

/// What keeps a pool from being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadOnlyCause {
    /// Too few disks work.
    Disks,
    /// The end of the journal is on none of the disks that are present.
    Journal,
    /// The disks are too full to start a journal.
    Room,
    /// Writing could not begin at the mount, and only another mount tries again.
    Mount,
    /// It has had its last epoch.
    Age,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub id: String,
    pub state: State,
    /// Whether nothing is the matter but what is in `lapses`.
    #[serde(default, rename = "sound")]
    pub is_sound: bool,
    pub pid: Option<u32>,
    /// The daemon's release. One of release 0.2 does not say.
    #[serde(default)]
    pub version: Option<String>,
    pub mountpoint: Option<String>,
    pub writable: bool,
    /// Why the pool cannot be written, unless that is only because it is mounted `ro`.
    pub read_only_reason: Option<String>,
    #[serde(default)]
    pub read_only_cause: Option<ReadOnlyCause>,
    pub tolerance: Tolerance,
    /// That of the widest stripes.
    pub layout: Shape,
    /// The layouts that new stripes may get, the widest first.
    #[serde(default)]
    pub widths: Vec<WidthStatus>,
    pub disks: Vec<DiskStatus>,
    /// The traffic of all buckets in a day, at the average rate since the mount. Absent unless some are mounted.
    #[serde(default)]
    pub traffic_per_day: Option<Traffic>,
    /// The time over which that rate was taken.
    #[serde(default)]
    pub traffic_seconds: Option<u64>,
    pub capacity: SpaceStatus,
    #[serde(default)]
    pub snapshots: SnapshotsStatus,
    /// A daemon of release 0.2 does not say.
    #[serde(default)]
    pub schedule: Option<ScheduleStatus>,
    /// The targets that it is backed up to.
    #[serde(default)]
    pub backups: Vec<BackupStatus>,
    /// Present while it receives backups, and so is read-only to its users.
    #[serde(default)]
    pub replica: Option<ReplicaStatus>,
    #[serde(default)]
    pub compression: Compression,
    /// Absent unless files are to be gathered, and on a large pool until they have been counted.
    #[serde(default)]
    pub placement: Option<PlacementStatus>,
    #[serde(default)]
    pub encrypted: bool,
    pub scrub: Scrub,
    pub jobs: Vec<Progress>,
    /// Whether a change of disks or layout has yet to finish.
    pub changing: bool,
    pub repair: RepairReport,
    pub damaged_files: Vec<String>,
    pub warnings: Vec<String>,
    /// What was asked for and is not happening. The text of each is among the warnings too.
    #[serde(default)]
    pub lapses: Vec<Lapse>,
    /// What foretells a failure. The text of each is among the warnings too.
    #[serde(default)]
    pub risks: Vec<Risk>,
    /// What upkeep cannot do yet, and why.
    #[serde(default)]
    pub waiting: Vec<String>,
    /// What to do. The command works these out, so that they are those of its own version.
    #[serde(default)]
    pub actions: Vec<Action>,
}

impl Status {
    /// Whether the pool has a risk of this kind, or with a `disk`, whether that has.
    pub fn has_risk(&self, kind: RiskKind, disk: Option<&DiskStatus>) -> bool {
        self.risks.iter().any(|risk| risk.name == kind.name() && risk.disk.as_ref() == disk.map(|disk| &disk.id))
    }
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
pub struct WidthStatus {
    #[serde(flatten)]
    pub layout: Shape,
    /// The file data that has gone into such stripes, before compression and with what has been deleted since.
    pub written_bytes: u64,
    /// The file data that would go into them, if the pool was filled now.
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpaceStatus {
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// The file data that would fit in place of the metadata. It is no part of the total.
    #[serde(default)]
    pub metadata_bytes: u64,
    /// What `rebalance` would add to the total, or 0 if that is little or cannot be told now.
    #[serde(default)]
    pub stranded_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SnapshotsStatus {
    pub count: usize,
    /// The bytes that no file has any more: as they were written, and as a part of the used bytes.
    pub held_bytes: u64,
    pub held_stored_bytes: Option<u64>,
    /// Whether deleted ones have yet to give up some of those.
    pub freeing: bool,
    /// When the last of them was taken, in seconds from 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newest_created: Option<i64>,
}

/// The settings by which snapshots are taken and kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleStatus {
    pub keep_hourly: u16,
    pub keep_daily: u16,
    pub keep_weekly: u16,
    pub keep_monthly: u16,
    pub timezone: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Compression {
    /// What this mount compresses new bytes with.
    pub codec: Option<String>,
    /// The used bytes as they were written, and how many times as many that is.
    pub uncompressed_bytes: u64,
    pub ratio: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlacementStatus {
    /// The bytes of the files with `placement=one-disk`, and of those among them that lie on one disk.
    pub wanted_bytes: u64,
    pub gathered_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scrub {
    /// When the last one ended, in seconds from 1970.
    pub last_ended: Option<i64>,
    pub last_mended_bytes: u64,
    /// Whether it left out the shards in buckets.
    #[serde(default)]
    pub last_skipped_buckets: bool,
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
    /// Whether it is `missing` because the operator took it offline.
    #[serde(default)]
    pub offline: bool,
    /// What keeps it from being read or written, if that is not an error of its drive.
    #[serde(default)]
    pub hindrance: Option<Hindrance>,
    /// Whether it is missing only because its path was not named.
    #[serde(default)]
    pub unnamed: bool,
    /// The drives that it was last seen on.
    #[serde(default)]
    pub drives: Vec<Nameplate>,
    /// `active`, `leaving`, `vacated` or `expelled`.
    pub role: String,
    /// The shards that belong on it.
    pub shard_bytes: u64,
    /// Those of them that are absent or damaged.
    pub behind_bytes: u64,
    pub free_bytes: Option<u64>,
    /// The size of its filesystem, or the allowance of a bucket.
    #[serde(default)]
    pub size_bytes: Option<u64>,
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
    /// How often it has stalled since the mount, and the longest that it has.
    #[serde(default)]
    pub stalls: u64,
    #[serde(default)]
    pub longest_stall_seconds: u64,
    /// The last report of each of its drives that gives one.
    #[serde(default)]
    pub smart: Vec<Smart>,
    /// Only for a bucket.
    #[serde(flatten)]
    pub traffic: Option<Traffic>,
}

impl DiskStatus {
    pub fn is_online(&self) -> bool {
        self.state == "online"
    }
}

/// `tests/advice` follows each of these to a healthy pool, and does not compile without a scenario for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ActionKind {
    Mount,
    MountAgain,
    RelieveMachine,
    GrantAccess,
    MakeWritable,
    NameDisk,
    BringOnline,
    Reconnect,
    ReconnectOrReplace,
    ReconnectOrRebuild,
    ReconnectOrRemove,
    CheckDrive,
    ReplaceFailing,
    ReplaceExpelled,
    Repair,
    FinishChange,
    CancelChange,
    FreeRoom,
    CopyOut,
    AwaitDisks,
    GiveUpDisks,
    GiveUpChanges,
    KeepDamaged,
    DeleteDamaged,
    CheckBucket,
    Yield,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Action {
    pub kind: ActionKind,
    pub text: String,
}
