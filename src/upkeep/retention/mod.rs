//! Taking snapshots by the clock, and expiring those and the ones that backups have brought.

mod coverage;
mod keep;
mod received;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::tz::TimeZone;
use parking_lot::{Mutex, RwLock};

pub use keep::Keep;

use super::Policy;
use super::duties::{Duty, Lateness};
use super::scheduler::Task;
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::fs::{Occasion, Snapshots, Title};
use crate::meta::{SnapshotId, Table};
use crate::store::{Epoch, Need, Store, Transactions};
use crate::text::shown_bytes;
use crate::wakeup::Due;
use coverage::Coverage;
use keep::Counts;
use received::Dated;

/// The seconds between turns while a snapshot is refused, or lower counts wait.
const RETRY_INTERVAL: u64 = 10;
/// A turn that is this many seconds late has been missed.
const MAX_DELAY: i64 = 600;
/// While lower counts wait, a longer time between two turns is a leap of the clock, or a machine that was asleep.
const MAX_TURN_GAP: i64 = 4 * 3600;

pub struct Retention {
    epoch: Arc<Epoch>,
    transactions: Arc<Transactions>,
    snapshots: Snapshots,
    policy: Arc<RwLock<Policy>>,
    clock: Clock,
    /// Whether the mount began without a schedule.
    began_idle: bool,
    /// Held for the length of a turn. The first turn reads them from the tree.
    records: Mutex<Option<RetentionRecords>>,
    /// Never held for long, so that status can always have it.
    last_turn: Mutex<Option<RetentionTurn>>,
    lateness: Lateness,
}

/// The settings that one turn goes by.
#[derive(Clone, PartialEq)]
struct RetentionRules {
    keep: Keep,
    zone: TimeZone,
}

#[derive(Clone)]
struct RetentionTurn {
    time: i64,
    rules: RetentionRules,
    failure: Option<Error>,
    warning: Option<String>,
}

struct RetentionRecords {
    coverage: BTreeMap<SnapshotId, Coverage>,
    counts: Counts,
    /// The snapshots whose records in the tree are out of date.
    unsaved: BTreeSet<SnapshotId>,
    /// The snapshot that this mount has last seen the files to be equal to.
    watched: Option<SnapshotId>,
}

impl RetentionRecords {
    fn expired(&self, keep: Keep) -> BTreeSet<SnapshotId> {
        coverage::expired(&Vec::from_iter(self.coverage.iter().map(|(id, record)| (*id, record))), keep)
    }
}

impl Retention {
    pub(super) fn new(store: &Store, snapshots: Snapshots, policy: Arc<RwLock<Policy>>) -> Retention {
        let (epoch, transactions) = (store.epoch.clone(), store.transactions.clone());
        let (records, last_turn, lateness) = Default::default();
        let (clock, began_idle) = (store.disks.clock, policy.read().keep == Keep::NONE);
        Retention { epoch, transactions, snapshots, policy, clock, began_idle, records, last_turn, lateness }
    }

    /// Without any count there is no schedule, so nothing expires.
    fn rules(&self) -> Option<RetentionRules> {
        let policy = self.policy.read();
        (policy.keep != Keep::NONE).then(|| RetentionRules { keep: policy.keep, zone: policy.timezone.clone() })
    }

    fn load(&self, rules: &RetentionRules) -> Result<RetentionRecords> {
        let (listed, counts) = {
            let view = self.transactions.view();
            (view.tree().numbered(&Table::Coverage.key())?, view.tree().get::<Counts>(&Table::Keep.key())?)
        };
        let coverage = listed.into_iter().filter_map(|(id, record)| Some((SnapshotId(id.try_into().ok()?), record)));
        let (coverage, counts) = (coverage.collect(), counts.unwrap_or_default());
        let mut records = RetentionRecords { coverage, counts, unsaved: BTreeSet::new(), watched: None };
        // Release 0.2 keeps no records, so its counts may have been higher than those in the tree.
        if self.follow_snapshots(&mut records, rules) && !records.expired(counts.in_force.or(rules.keep)).is_empty() {
            records.counts = Counts::UNKNOWN;
        }
        // A backup without counts has kept all that it got, so its first counts are lower ones.
        if counts.in_force == Keep::NONE && !self.expired_arrivals(rules.keep, rules)?.is_empty() {
            records.counts = Counts::UNKNOWN;
        }
        Ok(records)
    }

    /// The snapshots that another pool's schedule or backups took, and that `keep` has no place for.
    fn expired_arrivals(&self, keep: Keep, rules: &RetentionRules) -> Result<BTreeSet<SnapshotId>> {
        let mut all = self.snapshots.traced()?;
        all.retain(|one| {
            one.provenance.occasion == Occasion::Schedule
                || (one.provenance.occasion == Occasion::Backup && !one.is_own_backup())
        });
        let all =
            all.iter().map(|one| Dated { id: one.id, created: one.snapshot.created, arrived: one.provenance.arrived });
        Ok(received::expired(&Vec::from_iter(all), keep, &rules.zone, self.clock.wall().seconds))
    }

    /// Gives each scheduled snapshot a record, and drops those of deleted ones. Says whether one was without.
    fn follow_snapshots(
        &self,
        RetentionRecords { coverage, unsaved, .. }: &mut RetentionRecords,
        rules: &RetentionRules,
    ) -> bool {
        let scheduled = self.snapshots.all().into_iter().filter(|(_, snapshot)| snapshot.is_scheduled);
        let mut taken: BTreeMap<_, _> = scheduled.map(|(id, snapshot)| (id, snapshot.created)).collect();
        unsaved.extend(coverage.keys().filter(|id| !taken.contains_key(id)));
        coverage.retain(|id, _| taken.remove(id).is_some());
        for (&id, &created) in &taken {
            let before = coverage.range_mut(..id).next_back();
            unsaved.extend(before.iter().map(|(before, _)| **before).chain([id]));
            let record = before.map_or_else(
                || Coverage::first(created, &rules.zone),
                |(_, record)| record.succeed(created, rules.keep, &rules.zone),
            );
            coverage.insert(id, record);
        }
        !taken.is_empty()
    }

    /// Marks the newest snapshot if the files are still as it has them. Says whether a new one is wanted.
    fn check_newest(&self, records: &mut RetentionRecords, rules: &RetentionRules, now: i64) -> Result<bool> {
        if self.snapshots.is_replica() {
            return Ok(false);
        }
        let Some((&id, newest)) = records.coverage.iter_mut().next_back() else { return Ok(true) };
        if self.snapshots.has_changed_since(id)? {
            newest.is_closed |= records.watched == Some(id);
        } else {
            newest.extend(now, rules.keep, &rules.zone);
            records.watched = Some(id);
        }
        records.unsaved.insert(id);
        Ok(rules.keep.separates(newest.checked, now, &rules.zone))
    }

    fn take(&self, records: &mut RetentionRecords, rules: &RetentionRules) -> Result<()> {
        // It would keep whatever has filled the pool from being deleted.
        if self.snapshots.is_pool_full() {
            return Err(Error::NoSpace);
        }
        self.snapshots.create(Title::Scheduled)?;
        self.follow_snapshots(records, rules);
        records.watched = records.coverage.last_key_value().map(|(id, _)| *id);
        Ok(())
    }

    /// Says whether any snapshot has expired. One that is held goes at the first turn after its release.
    fn expire(&self, records: &mut RetentionRecords, rules: &RetentionRules) -> Result<bool> {
        let mut expired = records.expired(records.counts.in_force);
        expired.extend(self.expired_arrivals(records.counts.in_force, rules)?);
        expired.retain(|id| self.snapshots.is_held(*id) == Ok(false));
        if expired.is_empty() {
            return Ok(false);
        }
        let all = self.snapshots.all();
        self.snapshots.delete(&expired)?;
        for (_, snapshot) in all.iter().filter(|(id, _)| expired.contains(id)) {
            tracing::info!("the scheduled snapshot {} has expired", shown_bytes(&snapshot.name));
        }
        self.follow_snapshots(records, rules);
        Ok(true)
    }

    /// On a full pool the records stay in memory until a later try. A mount that misses them only keeps more.
    fn save(&self, records: &mut RetentionRecords) {
        let saved = self.transactions.run(Need::Record, |txn| {
            txn.tree().put(Table::Keep.key(), &records.counts);
            for id in &records.unsaved {
                match records.coverage.get(id) {
                    Some(record) => txn.tree().put(Table::Coverage.at(id.0.into()), record),
                    None => txn.tree().delete(Table::Coverage.at(id.0.into())),
                }
            }
            Ok(())
        });
        if saved.is_ok() {
            records.unsaved.clear();
        }
    }

    fn take_turn(&self, slot: &mut Option<RetentionRecords>, rules: &RetentionRules, now: i64) -> Result<()> {
        let is_first = slot.is_none();
        let records = match slot {
            Some(records) => records,
            None => slot.insert(self.load(rules)?),
        };
        let counts = records.counts;
        let has_leapt = self.last_turn.lock().as_ref().is_some_and(|last| now.saturating_sub(last.time) > MAX_TURN_GAP);
        if has_leapt || (is_first && self.began_idle) {
            records.counts.restart_wait();
        }
        records.counts.follow(rules.keep, self.epoch.number(), now);
        self.follow_snapshots(records, rules);
        let taken = self.check_newest(records, rules, now)?.then(|| self.take(records, rules));
        // A turn that has only added a mark writes nothing, so that idle drives sleep on.
        if self.expire(records, rules)? || is_first || taken == Some(Ok(())) || records.counts != counts {
            self.save(records);
        }
        taken.unwrap_or(Ok(()))
    }

    /// Notes that the schedule is off. Lower counts wait a whole day again if they come back, also at the next mount.
    fn pause(&self, records: &mut RetentionRecords) {
        if records.counts.warning().is_some() {
            records.counts.restart_wait();
            self.save(records);
        }
    }

    /// What the operator should know while lower counts wait to take effect.
    pub fn warning(&self) -> Option<String> {
        self.rules()?;
        self.last_turn.lock().as_ref()?.warning.clone()
    }

    /// Saves the marks of an idle spell, and whether it has ended, as the pool closes.
    pub(super) fn finish(&self) {
        let mut records = self.records.lock();
        let Some(records) = records.as_mut() else { return };
        let Some(rules) = self.rules() else { return self.pause(records) };
        if self.check_newest(records, &rules, self.clock.wall().seconds).is_ok() {
            self.save(records);
        }
    }

    /// Whether a turn is due. One that finds the schedule switched off forgets the last.
    fn is_time(&self, now: i64) -> bool {
        let Some(rules) = self.rules() else { return self.last_turn.lock().is_some() };
        self.last_turn.lock().as_ref().is_none_or(|last| {
            let is_unfinished = last.failure.is_some() || last.warning.is_some();
            last.rules != rules
                || rules.keep.separates(last.time, now, &rules.zone)
                || (is_unfinished && now.abs_diff(last.time) >= RETRY_INTERVAL)
        })
    }
}

impl Task for Retention {
    /// The scheduler is woken by each look at the disks, so this needs no timer that a suspend would stop.
    fn due(&self) -> Due {
        Due::now_if(self.is_time(self.clock.wall().seconds) && self.epoch.is_writable() && self.snapshots.is_ready())
    }

    /// A failure is a lapse, and is tried again.
    fn run_batch(&self) -> Result<()> {
        let (mut records, time) = (self.records.lock(), self.clock.wall().seconds);
        let Some(rules) = self.rules() else {
            records.iter_mut().for_each(|records| self.pause(records));
            *self.last_turn.lock() = None;
            return Ok(());
        };
        let failure = self.take_turn(&mut records, &rules, time).err();
        let warning = records.as_ref().and_then(|records| records.counts.warning());
        if let Some(warning) = warning.as_ref().filter(|new| self.warning().as_ref() != Some(new)) {
            tracing::warn!("{warning}");
        }
        *self.last_turn.lock() = Some(RetentionTurn { time, rules, failure, warning });
        self.lateness.reset();
        Ok(())
    }
}

impl Duty for Retention {
    fn lapse(&self) -> Option<String> {
        self.rules()?;
        let (now, last) = (self.clock.wall().seconds, self.last_turn.lock().clone());
        // Nothing changes in a pool that was mounted read-only.
        let is_late = self.lateness.seconds(self.epoch.has_begun() && self.is_time(now), now) >= MAX_DELAY;
        let cause = match last.and_then(|turn| turn.failure) {
            Some(Error::NoSpace) => "the pool is full; delete files or snapshots, or add a disk to it".into(),
            Some(error) => error.to_string(),
            None if !is_late => return None,
            None if !self.epoch.is_writable() => "the pool cannot be written".into(),
            None => "the pool's upkeep is held up".to_owned(),
        };
        Some(format!("no snapshot is taken as scheduled: {cause}"))
    }
}
