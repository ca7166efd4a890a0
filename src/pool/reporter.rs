//! Working out the state of a pool from its parts. It is healthy only if none of them knows better.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::begin::ReadOnly;
use super::inventory::Inventory;
use super::locator::Locator;
use super::risks::Risks;
use super::status::{
    Compression, DiskStatus, PlacementStatus, ReadOnlyCause, ScheduleStatus, Scrub, Shape, SnapshotsStatus,
    SpaceStatus, State, Status, Tolerance, WidthStatus,
};
use super::{FailureDomain, Forecast, HistoryEntry, report, shared_devices};
use crate::backup::Backups;
use crate::bucket::is_bucket;
use crate::disk::{Condition, Disk, Disks, Health, Hindrance, Link, Standing, Traffic};
use crate::error::{Error, Result};
use crate::meta::Table;
use crate::store::{
    Catalog, Committer, Configuration, Costs, Epoch, Reach, Redundancy, Space, Store, Surveyor, Transactions, Width,
    Writer,
};
use crate::text::{lossless, shown, size};
use crate::upkeep::{Duty, Policy, Upkeep};

pub struct Reporter {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    costs: Arc<Costs>,
    surveyor: Arc<Surveyor>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    upkeep: Arc<Upkeep>,
    backups: Arc<Backups>,
    risks: Arc<Risks>,
    pub(super) inventory: Arc<Inventory>,
    forecast: Forecast,
    locator: Locator,
    writer: Arc<Writer>,
    /// When the pool had been opened, and the traffic of its buckets until then.
    opened: (Instant, Traffic),
    /// Why the pool could not be opened for writing.
    read_only: Option<ReadOnly>,
}

fn disk_status(disks: &Disks, disk: &Disk, shard_bytes: u64, redundancy: &Redundancy, risks: &Risks) -> DiskStatus {
    let (member, counters, stalls) = (disk.member(), &disk.counters, risks.stalls(disk.id));
    let Condition { health, fault, hindrance, is_offline } = disk.condition();
    let role = match member.state.standing() {
        _ if member.state.is_leaving() => "leaving",
        Standing::Vacated if disks.is_vacated(disk) => "vacated",
        Standing::Active | Standing::Vacated => "active",
        Standing::Expelled => "expelled",
    };
    DiskStatus {
        id: disk.id.to_string(),
        path: lossless(&member.path),
        state: health.name().into(),
        fault,
        offline: is_offline,
        hindrance: hindrance.or_else(|| disk.online()?.space().read_only.then_some(Hindrance::ReadOnly)),
        unnamed: false,
        drives: Vec::new(),
        role: role.into(),
        shard_bytes,
        behind_bytes: redundancy.behind.get(&disk.id).copied().unwrap_or(0),
        free_bytes: disk.online().map(|link| link.space().free),
        size_bytes: disk.online().map(|link| link.space().total),
        free_inodes: disk.online().and_then(|link| Some(link.space().inodes?.free)),
        damaged_metadata: counters.has_damaged_metadata(),
        read_bytes: counters.meter.read_bytes(),
        written_bytes: counters.meter.written_bytes(),
        read_errors: counters.read_errors.load(Relaxed),
        write_errors: counters.write_errors.load(Relaxed),
        checksum_errors: counters.checksum_errors.load(Relaxed),
        stalls: stalls.count,
        longest_stall_seconds: stalls.longest.as_secs(),
        smart: risks.smart(disk.id),
        traffic: disk.traffic().or_else(|| is_bucket(disk.path()).then(Traffic::default)),
    }
}

fn traffic(disks: &Disks) -> Option<Traffic> {
    disks.all().iter().filter_map(|disk| disk.traffic()).reduce(Traffic::plus)
}

impl Reporter {
    pub(super) fn new(
        store: &Store,
        upkeep: Arc<Upkeep>,
        backups: Arc<Backups>,
        risks: Arc<Risks>,
        read_only: Option<ReadOnly>,
    ) -> Reporter {
        Reporter {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            costs: store.costs.clone(),
            surveyor: store.surveyor.clone(),
            committer: store.committer.clone(),
            transactions: store.transactions.clone(),
            upkeep,
            backups,
            risks,
            writer: store.writer.clone(),
            inventory: Arc::new(Inventory::load(store)),
            forecast: Forecast::new(store),
            locator: Locator::default(),
            opened: (store.disks.clock.now(), traffic(&store.disks).unwrap_or_default()),
            read_only,
        }
    }

    fn read_only(&self) -> Option<ReadOnly> {
        let has_lost_disks = self.epoch.has_begun() && !self.epoch.is_writable();
        match self.read_only.as_ref().filter(|_| !self.epoch.has_begun()) {
            Some(ReadOnly { cause: ReadOnlyCause::Disks, .. }) => Some(ReadOnly::since_the_mount(&self.disks)),
            Some(why) => Some(why.clone()),
            None => has_lost_disks.then(ReadOnly::for_lost_disks),
        }
    }

    /// Why the pool cannot be written, if it is not simply open for reading.
    pub fn read_only_reason(&self) -> Option<String> {
        self.read_only().map(|why| why.reason)
    }

    fn is_unnamed(&self, disk: &Disk) -> bool {
        let Condition { health, is_offline, .. } = disk.condition();
        let may_return = health == Health::Missing && disk.standing() != Standing::Expelled;
        // Even a glance could keep the drive of a disk that is offline from being unmounted.
        may_return && !is_offline && self.locator.is_at_last_path(self.disks.pool, disk)
    }

    /// Each disk that the pool counts on and that does not work, with what is the matter.
    pub fn away(&self) -> Vec<String> {
        let describe = |disk: &Arc<Disk>| {
            let Condition { hindrance, fault, .. } = disk.condition();
            let matter = match (hindrance, fault) {
                _ if disk.standing() == Standing::Expelled => "is gone for good".into(),
                _ if disk.is_offline() => "is offline".into(),
                (Some(Hindrance::ReadOnly), _) => "is read-only".into(),
                (Some(cause), _) => format!("cannot be used ({cause})"),
                (None, Some(fault)) => format!("is faulted ({fault})"),
                (None, None) if self.is_unnamed(disk) => "was not named".into(),
                (None, None) => "is missing".into(),
            };
            format!("{} {matter}", shown(&disk.path()))
        };
        self.disks.away().iter().map(describe).collect()
    }

    /// Whether another process has written to a bucket, or has its lease, since this one opened the pool.
    pub fn is_taken_over(&self) -> bool {
        self.disks.all().iter().any(|disk| disk.condition().hindrance == Some(Hindrance::TakenOver))
    }

    pub fn is_encrypted(&self) -> bool {
        self.disks.keys.cipher().is_some()
    }

    /// Has the status tell when `duty` lapses.
    pub fn add_duty(&self, name: &'static str, duty: Arc<dyn Duty>) {
        self.upkeep.duties.add(name, duty);
    }

    /// What has lapsed, and that lower counts of scheduled snapshots wait to take effect.
    pub fn schedule_warnings(&self) -> Vec<String> {
        self.upkeep.duties.lapses().into_iter().map(|lapse| lapse.text).chain(self.upkeep.retention_warning()).collect()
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

    /// A small pool is surveyed too soon for this to be worth saying, unless that fails.
    fn survey_warning(&self) -> Option<String> {
        let mut disks = self.surveyor.unvouched();
        disks.retain(|disk| !self.surveyor.is_small() || self.surveyor.has_failed_on(disk));
        let paths: Vec<_> = disks.iter().map(|disk| shown(&disk.path())).collect();
        (!paths.is_empty()).then(|| {
            format!("shards may be missing unnoticed until the writable pool has surveyed {}", paths.join(", "))
        })
    }

    fn snapshots(&self) -> Result<SnapshotsStatus> {
        let view = self.transactions.view();
        let (count, freeing) = (view.tree().timeline().all().len(), view.tree().has_any(&Table::Deleted.key())?);
        let (held, newest_created) =
            (view.held(), view.tree().timeline().all().last().map(|(_, newest)| newest.created));
        Ok(SnapshotsStatus {
            count,
            held_bytes: held.written,
            held_stored_bytes: Some(held.stored),
            freeing,
            newest_created,
        })
    }

    fn schedule(&self) -> ScheduleStatus {
        let Policy { keep, timezone, .. } = self.upkeep.policy();
        ScheduleStatus {
            keep_hourly: keep.hourly,
            keep_daily: keep.daily,
            keep_weekly: keep.weekly,
            keep_monthly: keep.monthly,
            timezone: timezone.iana_name().unwrap_or("UTC").into(),
        }
    }

    fn compression(&self) -> Compression {
        let (written, used) = (self.catalog.sums().live_bytes(), self.catalog.sums().used_bytes());
        let ratio = (written as f64 / used.max(1) as f64).max(1.0);
        Compression { codec: self.writer.codec().map(|codec| codec.to_string()), uncompressed_bytes: written, ratio }
    }

    /// Damage that keeps the files from being counted is reported by other means.
    fn placement(&self) -> Option<PlacementStatus> {
        let share = self.upkeep.gatherer.share(!self.upkeep.is_scheduled()).ok()??;
        Some(PlacementStatus { wanted_bytes: share.wanted, gathered_bytes: share.gathered })
    }

    fn widths(&self) -> Vec<WidthStatus> {
        let written = self.catalog.sums().layouts();
        let describe = |(width, free_bytes): (Width, u64)| WidthStatus {
            layout: Shape::from(&width.geometry.layout),
            written_bytes: written.get(&width.geometry.id).copied().unwrap_or(0),
            free_bytes,
        };
        self.space.mix().into_iter().map(describe).collect()
    }

    fn stranded_bytes(&self) -> u64 {
        let is_settled = self.disks.away().is_empty() && !self.upkeep.repairer.has_unfinished_change();
        if is_settled { self.forecast.rebalanced().1 } else { 0 }
    }

    fn snapshot_warning(&self) -> Option<String> {
        let is_full = self.epoch.is_writable() && self.transactions.is_full();
        (is_full && !self.transactions.view().tree().timeline().all().is_empty()).then(|| {
            "the pool is full, and deleting a file frees nothing while a snapshot has it; delete snapshots too, which `peelfs snapshot list` weighs".into()
        })
    }

    fn metadata_warning(&self) -> Option<String> {
        let capacity = self.transactions.capacity();
        (capacity.metadata > capacity.used && self.epoch.is_writable() && self.transactions.is_full()).then(|| {
            let taken = size(capacity.metadata);
            format!("the pool is full, and its metadata takes the room of {taken}; delete what has many names, holes or clones")
        })
    }

    fn warnings(&self) -> Vec<String> {
        let domain = |(disk, link): (Arc<Disk>, Arc<Link>)| FailureDomain {
            path: disk.path(),
            filesystem: link.space().filesystem,
            drives: link.drives().unwrap_or_default().into(),
        };
        let mut warnings = shared_devices(&Vec::from_iter(self.disks.online().into_iter().map(domain)));
        let failures = self.committer.failures();
        warnings.extend(self.index_warning());
        warnings.extend(failures.commit.map(|error| format!("the last changes are not saved yet: {error}")));
        warnings.extend(failures.checkpoint.map(|error| format!("no checkpoint can be written: {error}")));
        warnings.extend(self.inode_warning());
        warnings.extend(self.survey_warning());
        warnings.extend(self.upkeep.retention_warning());
        warnings.extend(self.snapshot_warning());
        warnings.extend(self.metadata_warning());
        let overfull =
            self.disks.online().into_iter().filter(|(_, link)| link.profile().has_allowance && link.space().free == 0);
        warnings.extend(overfull.map(|(disk, _)| {
            format!(
                "{} holds more than its size; delete files, or name it with a larger ?size= at the next mount",
                shown(&disk.path())
            )
        }));
        let versioned = self.disks.online().into_iter().filter(|(_, link)| link.space().keeps_deleted);
        warnings.extend(versioned.map(|(disk, _)| {
            format!(
                "{} has versioning, so deleted shards and removed keys stay there and are billed; suspend it, or make sure that a lifecycle rule deletes old versions after a day",
                shown(&disk.path())
            )
        }));
        let full = self.committer.full_disks().into_iter().filter_map(|id| self.disks.get(id));
        let full = full.filter(|disk| !is_bucket(disk.path()));
        warnings.extend(full.map(|disk| {
            format!("{} has no room for its copy of the metadata; free some space on its drive, without touching the pool's own files", shown(&disk.path()))
        }));
        warnings
    }

    fn is_degraded(&self, redundancy: &Redundancy) -> bool {
        let failures = self.committer.failures();
        let signs = [
            !self.disks.away().is_empty(),
            redundancy.is_degraded,
            self.read_only_reason().is_some(),
            self.disks.online().iter().any(|(disk, _)| disk.counters.has_damaged_metadata()),
            failures.commit.is_some(),
            matches!(failures.checkpoint, Some(Error::Damaged(_))),
        ];
        signs.contains(&true)
    }

    fn traffic_per_day(&self) -> Option<Traffic> {
        let (opened, at_first) = self.opened;
        let so_far = traffic(&self.disks).filter(|_| self.upkeep.is_scheduled())?.since(at_first);
        let daily =
            |count: u64| (count as f64 * 86_400.0 / self.disks.clock.since(opened).as_secs_f64().max(1.0)) as u64;
        let [requests, fetched_bytes, sent_bytes] =
            [so_far.requests, so_far.fetched_bytes, so_far.sent_bytes].map(daily);
        Some(Traffic { requests, fetched_bytes, sent_bytes })
    }

    pub fn status(&self) -> Result<Status> {
        let unnamed = Vec::from_iter(self.disks.all().iter().filter(|disk| self.is_unnamed(disk)).map(|disk| disk.id));
        // No data is lost by leaving disks out of a command. A mount that lacks them does fail to read it.
        let reach = Reach::of(&self.disks, &[]).also_reading(if self.upkeep.is_scheduled() { &[] } else { &unnamed });
        let (layout, redundancy) = (self.config.layout(), Redundancy::within(&self.catalog, reach));
        let (damaged, lapses) = (self.upkeep.assessor.damaged_files(&redundancy)?, self.upkeep.duties.lapses());
        let (is_degraded, traffic_per_day) = (self.is_degraded(&redundancy), self.traffic_per_day());
        let state = match (damaged.is_empty(), is_degraded || !lapses.is_empty()) {
            (false, _) => State::DataLoss,
            (true, true) => State::Degraded,
            (true, false) => State::Healthy,
        };
        let (capacity, scrub) = (self.transactions.capacity(), self.upkeep.scrubber.state());
        let repair = report::of_tally(&self.disks, &self.costs.total(), &[], &damaged);
        let describe = |disk: &Arc<Disk>| DiskStatus {
            unnamed: unnamed.contains(&disk.id),
            drives: self.inventory.drives(disk),
            ..disk_status(&self.disks, disk, self.catalog.share(disk.id).total(), &redundancy, &self.risks)
        };
        let (read_only_cause, read_only_reason) = self.read_only().map(|why| (why.cause, why.reason)).unzip();
        self.risks.look_at_fill();
        let risks = self.risks.all();
        let foremost = lapses.iter().map(|lapse| &lapse.text).chain(risks.iter().map(|risk| &risk.text));
        let (backups, replica) = self.backups.status()?;
        Ok(Status {
            id: self.disks.pool.to_string(),
            state,
            is_sound: damaged.is_empty() && !is_degraded,
            pid: None,
            version: None,
            mountpoint: None,
            writable: self.epoch.is_writable(),
            read_only_reason,
            read_only_cause,
            tolerance: Tolerance {
                configured: layout.t(),
                remaining: redundancy.remaining_tolerance(&self.disks, self.config.width()),
            },
            layout: Shape::from(&layout),
            widths: self.widths(),
            disks: self.disks.all().iter().map(describe).collect(),
            traffic_per_day,
            traffic_seconds: traffic_per_day.map(|_| self.disks.clock.since(self.opened.0).as_secs()),
            capacity: SpaceStatus {
                total_bytes: capacity.used + capacity.free,
                used_bytes: capacity.used,
                metadata_bytes: capacity.metadata,
                stranded_bytes: self.stranded_bytes(),
            },
            snapshots: self.snapshots()?,
            schedule: Some(self.schedule()),
            backups,
            replica,
            compression: self.compression(),
            placement: self.placement(),
            encrypted: self.is_encrypted(),
            scrub: Scrub {
                last_ended: scrub.last.map(|last| last.ended),
                last_mended_bytes: scrub.last.map_or(0, |last| last.mended_bytes),
                last_skipped_buckets: scrub.last.is_some() && self.upkeep.scrubber.skipped().last,
                unfinished: scrub.unfinished.is_some(),
                paused: scrub.paused,
            },
            jobs: self.upkeep.jobs.progress(),
            changing: self.upkeep.repairer.has_unfinished_change(),
            damaged_files: repair.damaged_files.clone(),
            repair,
            warnings: foremost.cloned().chain(self.warnings()).collect(),
            lapses,
            risks,
            waiting: self.upkeep.waiting()?,
            actions: Vec::new(),
        })
    }

    /// The paths of the files that the disks which are present cannot give in full.
    pub fn unreadable_files(&self) -> Result<Vec<Vec<u8>>> {
        self.upkeep.assessor.damaged_files(&Redundancy::of(&self.catalog, &self.disks, &[]))
    }

    /// Every failure, the oldest first.
    pub fn history(&self) -> Vec<HistoryEntry> {
        self.upkeep.history.incidents().into_iter().map(report::of_incident).collect()
    }
}
