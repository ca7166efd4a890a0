//! What a pool remembers of the targets that it is backed up to, and whether any of them has lapsed.
//!
//! The records in memory count. They are saved when the pool can take them, so a full or read-only pool still reports.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{BackupOrder, BackupReport, Watch};
use crate::clock::Clock;
use crate::disk::PoolId;
use crate::error::{Result, fail};
use crate::fs::{Fs, Holder, Traced};
use crate::meta::{Key, Table, decode, encode};
use crate::store::{Need, Store, Transactions};
use crate::text::{count, date, lossless, printable};
use crate::timeouts::{DEFAULT_BACKUP_OVERDUE, LAST_CLOSE_CHECK_PERIOD, LAST_CLOSE_TIMEOUT};
use crate::upkeep::{Event, EventSink};

const MAX_TARGET_LEN: usize = 4096;
/// The most characters of an error that are kept. It may be the words of another machine.
const MAX_ERROR_LEN: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum BackupState {
    Ok,
    Running,
    Failed,
    Overdue,
}

/// A target of this pool, as programs get it. Times are in seconds from 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupStatus {
    pub target: String,
    pub state: BackupState,
    /// The last snapshot that reached it, when that backup ended, and the bytes that it sent.
    pub snapshot: Option<String>,
    pub last_success: Option<i64>,
    pub sent_bytes: u64,
    pub last_attempt: i64,
    pub last_verified: Option<i64>,
    /// Why the last backup failed, or what the last comparison found.
    pub error: Option<String>,
    pub overdue: bool,
    /// How long after a success the next backup is overdue, if it ever is.
    pub overdue_after_seconds: Option<u64>,
    /// How far the running backup has come.
    pub done_bytes: Option<u64>,
    pub total_bytes: Option<u64>,
}

/// A pool that receives backups, as programs get it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// The id of the pool that sends them.
    pub source: String,
    /// The snapshot that it shows, when the source took that, and when it arrived.
    pub snapshot: Option<String>,
    pub created: Option<i64>,
    pub arrived: Option<i64>,
    /// Whether another snapshot has arrived in part.
    pub unfinished: bool,
}

/// The stored record of a target.
#[derive(Clone, Default, Serialize, Deserialize)]
struct TargetRecord {
    /// The pools that have been met under its name. Drives that take turns at one mount point are several.
    pools: BTreeSet<PoolId>,
    /// When the last success ended, its snapshot, and the bytes that it sent.
    success: Option<(i64, String, u64)>,
    attempted: i64,
    /// It is set while a backup runs, so that it outlasts a crash.
    is_unfinished: bool,
    error: Option<String>,
    /// When the two were last compared, and how many files differed.
    verified: Option<(i64, u64)>,
    /// In seconds, or 0 for never.
    overdue_after: u64,
}

#[derive(Default)]
struct Target {
    record: TargetRecord,
    running: Option<Arc<Watch>>,
}

impl Target {
    fn error(&self) -> Option<String> {
        let TargetRecord { error, is_unfinished, verified, .. } = &self.record;
        let crash =
            (*is_unfinished && self.running.is_none()).then(|| "this pool was stopped in the midst of it".into());
        let differing = verified.map(|(_, files)| files as usize).filter(|files| *files > 0);
        let differing = differing.map(|files| format!("the last comparison found {}", count(files, "difference")));
        crash.or(error.clone()).or(differing)
    }

    /// A success that is dated far ahead proves nothing, since the clock was wrong then or is now.
    fn is_overdue(&self, now: i64) -> bool {
        let after = self.record.overdue_after;
        after > 0 && self.record.success.as_ref().is_some_and(|(ended, ..)| now.abs_diff(*ended) > after)
    }
}

pub(super) struct Ledger {
    fs: Arc<Fs>,
    transactions: Arc<Transactions>,
    events: EventSink,
    clock: Clock,
    /// Held while a record is saved, so that the last change is the one that stays. It comes before the tree.
    saving: Mutex<()>,
    /// Never held for long, so that status can always have it.
    targets: Mutex<BTreeMap<String, Target>>,
}

fn key(target: &str) -> Key {
    Table::BackupTarget.key().name(target.as_bytes())
}

impl Ledger {
    pub fn load(store: &Store, fs: Arc<Fs>, events: EventSink) -> Result<Ledger> {
        let mut targets = BTreeMap::new();
        store.transactions.view().tree().scan(&key(""), &key(""), |name, value| {
            // A damaged record must not keep the pool from being mounted.
            let target = decode(value).ok().map(|record| Target { record, running: None });
            targets.extend(target.map(|target| (String::from_utf8_lossy(name).into_owned(), target)));
            Ok(true)
        })?;
        let (transactions, clock) = (store.transactions.clone(), store.disks.clock);
        Ok(Ledger { fs, transactions, events, clock, saving: Mutex::default(), targets: Mutex::new(targets) })
    }

    /// Saves or deletes the record of `name` if the pool can take that. It is durable with the next sync.
    fn save(&self, name: &str) {
        let _saving = self.saving.lock();
        let value = self.targets.lock().get(name).map(|target| encode(&target.record));
        let _ = self.transactions.run(if value.is_some() { Need::Metadata } else { Need::Nothing }, |txn| {
            txn.tree().set(key(name), value);
            Ok(())
        });
    }

    fn change<T>(&self, name: &str, change: impl FnOnce(&mut Target) -> T) -> Option<T> {
        let result = self.targets.lock().get_mut(name).map(change);
        self.save(name);
        result
    }

    /// Notes that a backup begins. [`Ledger::end`] must follow.
    pub fn begin(&self, order: &BackupOrder, watch: Arc<Watch>) -> Result<()> {
        if order.target.len() > MAX_TARGET_LEN {
            fail!("the name of the target is longer than {MAX_TARGET_LEN} bytes");
        }
        // A backup whose command was killed takes a moment to notice, and the same command may follow at once.
        let is_running = || self.targets.lock().get(&order.target).is_some_and(|target| target.running.is_some());
        let began = self.clock.now();
        while is_running() && self.clock.since(began) < LAST_CLOSE_TIMEOUT {
            self.clock.sleep(LAST_CLOSE_CHECK_PERIOD);
        }
        let mut targets = self.targets.lock();
        let new = TargetRecord { overdue_after: DEFAULT_BACKUP_OVERDUE.as_secs(), ..TargetRecord::default() };
        let Target { record, running } =
            targets.entry(order.target.clone()).or_insert(Target { record: new, running: None });
        if running.is_some() {
            fail!("a backup to {} is running already; wait for it to end", printable(&order.target));
        }
        (*running, record.attempted) = (Some(watch), self.clock.wall().seconds);
        record.is_unfinished |= !order.verify;
        record.overdue_after = order.overdue.unwrap_or(record.overdue_after);
        drop(targets);
        self.save(&order.target);
        Ok(())
    }

    /// Notes which pool `name` has led to. Says whether it has led to another before, and never to this one.
    pub fn meet(&self, name: &str, pool: PoolId) -> bool {
        self.change(name, |Target { record, .. }| record.pools.insert(pool) && record.pools.len() > 1) == Some(true)
    }

    pub fn end(&self, order: &BackupOrder, result: &Result<BackupReport>) {
        let now = self.clock.wall().seconds;
        let failure = self.change(&order.target, |target| {
            let record = &mut target.record;
            match result {
                Ok(report) if order.verify => record.verified = Some((now, report.differing_files)),
                Ok(report) => {
                    (record.success, record.error) = (Some((now, report.snapshot.clone(), report.sent_bytes)), None)
                }
                // The backups are as good as they were.
                Err(_) if order.verify => {}
                Err(error) => record.error = Some(error.to_string().chars().take(MAX_ERROR_LEN).collect()),
            }
            (record.is_unfinished, target.running) = (record.is_unfinished && order.verify, None);
            let has_failed = result.as_ref().map_or(!order.verify, |report| report.differing_files > 0);
            target.error().filter(|_| has_failed)
        });
        if let Some(error) = failure.flatten() {
            (self.events)(Event::of_backup("backup-failed", sentence(&order.target, &error)));
        }
        // A name that has never led to a pool was probably mistyped.
        let is_dropped = |name: &str, target: &Target| {
            let is_news = if order.verify { name == order.target && target.error().is_none() } else { result.is_ok() };
            is_news && target.record.pools.is_empty()
        };
        self.drop_where(is_dropped);
    }

    /// Drops the targets that are chosen and not running. Returns the pools that only those led to.
    fn drop_where(&self, is_chosen: impl Fn(&str, &Target) -> bool) -> BTreeSet<PoolId> {
        let mut targets = self.targets.lock();
        let (gone, kept) = std::mem::take(&mut *targets)
            .into_iter()
            .partition(|(name, it)| it.running.is_none() && is_chosen(name, it));
        let gone: BTreeMap<String, Target> = gone;
        *targets = kept;
        let mut pools = BTreeSet::from_iter(gone.values().flat_map(|target| target.record.pools.clone()));
        pools.retain(|pool| targets.values().all(|target| !target.record.pools.contains(pool)));
        drop(targets);
        gone.keys().for_each(|name| self.save(name));
        pools
    }

    fn release(&self, pools: impl IntoIterator<Item = PoolId>) -> Result<()> {
        let snapshots = self.fs.snapshots();
        pools.into_iter().try_for_each(|pool| snapshots.set_holds(Holder::Target(pool), &BTreeSet::new()))?;
        snapshots.delete_unheld(Traced::is_own_backup)
    }

    pub fn forget(&self, name: &str) -> Result<()> {
        match self.targets.lock().get(name).map(|target| target.running.is_some()) {
            Some(false) => {}
            Some(true) => fail!("a backup to {} is running already; wait for it to end", printable(name)),
            None => fail!("the pool has no target {}; name it as its status does", printable(name)),
        }
        self.release(self.drop_where(|found, _| found == name))?;
        self.fs.sync()
    }

    /// Notes that `pool` now sends to this one, so that it is a target no longer.
    pub fn swap_roles(&self, pool: PoolId) -> Result<()> {
        self.drop_where(|_, target| target.record.pools == BTreeSet::from([pool]));
        self.fs.snapshots().set_holds(Holder::Target(pool), &BTreeSet::new())
    }

    /// The sentences that `describe` has for the targets, as one.
    fn lapse(&self, describe: impl Fn(&str, &Target) -> Option<String>) -> Option<String> {
        let all = Vec::from_iter(self.targets.lock().iter().filter_map(|(name, target)| describe(name, target)));
        (!all.is_empty()).then(|| all.join(", and "))
    }

    pub fn failures(&self) -> Option<String> {
        let failures = self.lapse(|name, target| Some(sentence(name, &target.error()?)))?;
        Some(format!("{failures}; repeat it, or give the target up with `peelfs backup --forget`"))
    }

    pub fn delays(&self) -> Option<String> {
        let now = self.clock.wall().seconds;
        let delays = self.lapse(|name, target| {
            let (ended, ..) = target.record.success.as_ref().filter(|_| target.is_overdue(now))?;
            Some(format!("the backup to {} is overdue (the last ended {})", printable(name), date(*ended)))
        })?;
        Some(format!("{delays}; run it, with a longer --overdue if it is meant to be rare"))
    }

    pub fn targets(&self) -> Vec<BackupStatus> {
        let now = self.clock.wall().seconds;
        let describe = |(name, target): (&String, &Target)| {
            let (record, error, overdue) = (&target.record, target.error(), target.is_overdue(now));
            let (done_bytes, total_bytes) = target.running.as_ref().map(|watch| watch.progress()).unzip();
            BackupStatus {
                target: name.clone(),
                state: match target.running {
                    Some(_) => BackupState::Running,
                    None if error.is_some() => BackupState::Failed,
                    None if overdue => BackupState::Overdue,
                    None => BackupState::Ok,
                },
                snapshot: record.success.as_ref().map(|(_, snapshot, _)| snapshot.clone()),
                last_success: record.success.as_ref().map(|(ended, ..)| *ended),
                sent_bytes: record.success.as_ref().map_or(0, |(.., bytes)| *bytes),
                last_attempt: record.attempted,
                last_verified: record.verified.map(|(time, _)| time),
                error,
                overdue,
                overdue_after_seconds: Some(record.overdue_after).filter(|seconds| *seconds > 0),
                done_bytes,
                total_bytes,
            }
        };
        self.targets.lock().iter().map(describe).collect()
    }

    pub fn replica(&self) -> Result<Option<ReplicaStatus>> {
        Ok(self.fs.replica_state()?.map(|state| ReplicaStatus {
            source: state.source.to_string(),
            snapshot: state.shown.as_ref().map(|shown| lossless(&shown.snapshot.name)),
            created: state.shown.as_ref().map(|shown| shown.snapshot.created),
            arrived: state.shown.and_then(|shown| shown.provenance.arrived),
            unfinished: state.unfinished.is_some(),
        }))
    }
}

fn sentence(target: &str, error: &str) -> String {
    format!("the backup to {} has failed ({})", printable(target), printable(error))
}
