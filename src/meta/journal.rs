//! Writing the journal and its checkpoints to the disks.
//!
//! A record is acknowledged once it is synced on one disk more than may be missing, or on every disk that works if
//! fewer are left. The other disks get it from [`Journal::catch_up`], in batches, while nobody waits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::entries::{self, Changes, Unindexed, encode};
use super::record::{self, Record, Recovered};
use super::replica::{Log, Replica};
use super::rewrite::MetadataRewrite;
use super::run::{self, Run, RunWriter};
use crate::disk::{Area, Checksum, DiskError, DiskId, Disks, Label, Lane, Link, Position, Serials, Standing, Ticket};
use crate::error::{Error, Result, fail};
use crate::timeouts::COMMIT_HEDGE_DELAY;

/// How often a commit gives its files to a disk that it needs, and on which they keep vanishing.
const MAX_REFILLS: usize = 3;

/// Which disks a commit waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitReach {
    /// Enough to survive the loss of as many disks as the pool tolerates.
    Enough,
    /// All that work, unless they still lack much of the checkpoint. A change to the rule of how many are enough must
    /// be seen by any later majority.
    All,
}

/// Which of the older runs a checkpoint rewrites.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// The newest, while they are at most twice as large as what is written. So there are few runs, and each entry is
    /// rewritten only a few times.
    Small,
    /// All of them, once the newer runs could repeat this many bytes of the oldest, or a good part of it.
    Above(u64),
    All,
}

pub struct Journal {
    disks: Arc<Disks>,
    serials: Arc<Serials>,
    /// The runs of the last acknowledged journal.
    runs: Mutex<Vec<Run>>,
    /// The journal that takes the next record. After a failure there is none: its last record may be on some disks,
    /// so a new journal has to take its place.
    log: Mutex<Option<Arc<Log>>>,
    head: Mutex<(Position, Checksum)>,
    replicas: Mutex<BTreeMap<DiskId, Arc<Replica>>>,
}

impl Journal {
    pub fn new(disks: Arc<Disks>, serials: Arc<Serials>, found: &Recovered) -> Journal {
        let journal = Journal {
            disks,
            serials,
            runs: Mutex::new(found.runs.clone()),
            log: Mutex::new(None),
            head: Mutex::new((found.position, found.head)),
            replicas: Mutex::default(),
        };
        let replicas = journal.replicas_by_disk();
        for replica in found.holders.iter().filter_map(|disk| replicas.get(disk)) {
            for &run in &found.runs {
                if replica.link.submit(Lane::Read, move |link| link.len(&run.name())).wait() == Ok(run.file_len()) {
                    replica.credit(&run);
                }
            }
        }
        journal
    }

    pub(super) fn disks(&self) -> &Disks {
        &self.disks
    }

    pub(super) fn runs(&self) -> Vec<Run> {
        self.runs.lock().clone()
    }

    pub(super) fn log(&self) -> Option<Arc<Log>> {
        self.log.lock().clone()
    }

    pub fn position(&self) -> Position {
        self.head.lock().0
    }

    /// The bytes of the journal on each disk.
    pub fn bytes(&self) -> u64 {
        self.log.lock().as_ref().map_or(0, |log| log.len())
    }

    /// The bytes of the checkpoint on each disk.
    pub fn checkpoint_len(&self) -> u64 {
        self.runs.lock().iter().fold(0, |sum, run| sum.saturating_add(run.len))
    }

    /// The replicas of the disks that work. A disk with a new link starts with nothing to its credit.
    pub(super) fn replicas_by_disk(&self) -> BTreeMap<DiskId, Arc<Replica>> {
        let mut known = self.replicas.lock();
        let mut old = std::mem::take(&mut *known);
        for (disk, link) in self.disks.online() {
            let same = old.remove(&disk.id).filter(|replica| Arc::ptr_eq(&replica.link, &link));
            known.insert(disk.id, same.unwrap_or_else(|| Replica::new(link)));
        }
        known.clone()
    }

    fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas_by_disk().into_values().collect()
    }

    /// The replicas that count towards a commit. A later mount need not look for any other disk.
    fn voters(&self) -> Vec<Arc<Replica>> {
        let is_active = |id: &DiskId| self.disks.get(*id).is_some_and(|disk| disk.standing() == Standing::Active);
        self.replicas_by_disk().into_iter().filter(|(id, _)| is_active(id)).map(|(_, replica)| replica).collect()
    }

    /// Whether enough disks pass `test` for what they hold to be acknowledged.
    fn has_quorum(&self, test: impl Fn(&Arc<Replica>) -> bool) -> bool {
        self.is_quorum(&self.voters(), test)
    }

    /// Whether a quorum of disks passes `test`, and the pool may be written. Both go by one look at the disks, since a
    /// disk that failed between two would shrink the quorum unnoticed.
    fn is_acknowledged(&self, test: impl Fn(&Arc<Replica>) -> bool) -> bool {
        let voters = self.voters();
        self.disks.quorum().with(voters.len()).may_continue() && self.is_quorum(&voters, test)
    }

    fn is_quorum(&self, voters: &[Arc<Replica>], test: impl Fn(&Arc<Replica>) -> bool) -> bool {
        voters.iter().filter(|voter| test(voter)).count() >= (self.disks.tolerance() + 1).min(voters.len())
    }

    /// Makes the changes that are `committing` durable. A new journal must repeat the others too. Only one thread at a
    /// time may call this or [`Journal::restart`].
    pub fn append(&self, Unindexed { frozen, recent, committing }: Unindexed, reach: CommitReach) -> Result<()> {
        let log = self.log.lock().clone();
        let Some(log) = log else { return self.restart(self.runs(), &[&frozen, &recent, &committing], reach) };
        let mut payload = Vec::new();
        entries::push_all(&mut payload, &committing);
        self.write(log, &payload, reach)
    }

    /// Starts a new journal from a checkpoint and the changes since.
    pub fn restart(&self, runs: Vec<Run>, since: &[&Changes], reach: CommitReach) -> Result<()> {
        let mut payload = encode(&runs);
        since.iter().for_each(|changes| entries::push_all(&mut payload, changes));
        let log = Log::new(self.serials.next(), runs);
        match self.write(log.clone(), &payload, reach) {
            Ok(()) => self.adopt(&log),
            Err(Error::NoSpace) => {
                self.withdraw(&log);
                return Err(Error::NoSpace);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Makes a journal that has been acknowledged the pool's own, after which the disks let the older ones go.
    fn adopt(&self, log: &Log) {
        log.acknowledged.store(true, Relaxed);
        self.runs.lock().clone_from(&log.runs);
        self.catch_up();
    }

    /// Removes a journal that too few disks had room for, and the run that was written for it, so that each try does
    /// not leave less room for the next. The run goes only when no disk can have a journal that names it.
    fn withdraw(&self, log: &Log) {
        let (journal, present) = (log.name(), self.disks.all().iter().filter(|disk| disk.link().is_some()).count());
        let removals = self.disks.each(Lane::Journal, move |_, link| {
            link.remove(&journal)?;
            link.sync_area(Area::Journal)
        });
        if removals.iter().filter(|(_, removal)| removal.is_ok()).count() == present {
            let known = self.runs();
            for &run in log.runs.iter().filter(|run| !known.contains(run)) {
                self.disks.each(Lane::Write, move |_, link| link.remove(&run.name()));
            }
        }
    }

    /// Makes the checkpoint with `changes` the new checkpoint, on disks that have no room for it beside the old one.
    /// A disk gives up what it has only while as many others hold as much as a commit needs, or if `forced`, one.
    /// Nothing else may write meanwhile.
    pub fn rewrite(&self, changes: &Changes, forced: bool) -> Result<()> {
        let copies = if forced { 1 } else { self.disks.tolerance() + 1 };
        let replicas = self.replicas_by_disk();
        let mut rewrite = MetadataRewrite::plan(&self.disks, &self.serials, &self.runs(), changes, replicas, copies)?;
        let log = rewrite.log();
        let record = Record::new(&self.disks.keys, log.serial, 0, self.head.lock().1, &encode(&log.runs));
        let head = (Position { journal: log.serial, records: 1 }, record.checksum());
        log.records.write().push(record);
        // From here on the old journal is not the newest, and must take no more records.
        *self.log.lock() = None;
        let old_is_gone = rewrite.run();
        if self.is_acknowledged(|replica| replica.records(&log) == 1) {
            *self.head.lock() = head;
            *self.log.lock() = Some(log.clone());
            self.adopt(&log);
            return Ok(());
        }
        if old_is_gone {
            self.runs.lock().clone_from(&log.runs);
        }
        Err(Error::NoSpace)
    }

    fn write(&self, log: Arc<Log>, payload: &[u8], reach: CommitReach) -> Result<()> {
        if payload.len() + self.disks.keys.salt_len() > record::MAX_PAYLOAD_LEN {
            fail!("one commit cannot hold more than 1 GiB of metadata");
        }
        let mut head = *self.head.lock();
        if !payload.is_empty() {
            let record = Record::new(&self.disks.keys, log.serial, log.len(), head.1, payload);
            let mut records = log.records.write();
            head = (Position { journal: log.serial, records: records.len() as u64 + 1 }, record.checksum());
            records.push(record);
        }
        let written = self.replicate(&log, reach);
        if written.is_ok() {
            *self.head.lock() = head;
        }
        *self.log.lock() = written.is_ok().then_some(log);
        written
    }

    fn replicate(&self, log: &Arc<Log>, reach: CommitReach) -> Result<()> {
        let wanted = log.records.read().len();
        let holds = |replica: &Arc<Replica>| replica.records(log) >= wanted;
        let enough = || self.is_acknowledged(holds);
        if !self.disks.quorum().may_continue() {
            return Err(Error::ReadOnly);
        }
        let mut waiting = if reach == CommitReach::All { self.replicas() } else { self.voters() };
        waiting.sort_by_cached_key(|replica| {
            let (cost, records) = (replica.link.profile().request_cost, replica.records(log));
            (!replica.has_runs(&log.runs), cost, std::cmp::Reverse(records), replica.is_busy())
        });
        let mut pushes: Vec<Ticket<()>> = Vec::new();
        if reach == CommitReach::Enough {
            let ready = waiting
                .iter()
                .take(self.disks.tolerance() + 1)
                .take_while(|replica| replica.has_runs(&log.runs))
                .count();
            pushes.extend(waiting.drain(..ready).map(|replica| replica.push(log)));
            let deadline = self.disks.clock.now() + COMMIT_HEDGE_DELAY;
            pushes.iter().for_each(|push| _ = push.wait_until(deadline));
            if enough() {
                return Ok(());
            }
        }
        pushes.extend(waiting.iter().filter(|replica| replica.has_runs(&log.runs)).map(|replica| replica.push(log)));
        loop {
            let pending = Vec::from_iter(pushes.iter().filter(|push| push.poll().is_none()).cloned());
            if reach == CommitReach::Enough && enough() {
                return Ok(());
            } else if pending.is_empty() {
                break;
            }
            Ticket::await_any(&pending);
        }
        let mut full = pushes.iter().any(|push| push.wait() == Err(DiskError::Full));
        // What is left are disks that came back or lost their files, and need the runs first.
        for _ in 0..MAX_REFILLS {
            let mut has_failed = false;
            for (disk, replica) in self.replicas_by_disk().iter().filter(|(_, replica)| !holds(replica)) {
                if (reach == CommitReach::Enough || replica.lacks_much(&log.runs)) && enough() {
                    continue;
                }
                let refilled = self.refill(*disk, replica, log, enough);
                (full, has_failed) = (full || refilled == Err(Error::NoSpace), has_failed || refilled.is_err());
            }
            // Unless a refill has failed, a disk has lost its files again since it was looked at.
            match enough() {
                true => return Ok(()),
                false if has_failed => break,
                false => {}
            }
        }
        match (self.disks.quorum().may_continue(), full) {
            (false, _) => Err(Error::ReadOnly),
            (_, true) => Err(Error::NoSpace),
            _ => fail!("too few disks took the journal; `peelfs status` names those that fail"),
        }
    }

    /// Gives a disk the runs that it lacks, and then `log`. If the commit cannot do without a disk that is being emptied,
    /// as in a mirror, that one is faulted here, and not only by the next look at the disks.
    fn refill(&self, disk: DiskId, replica: &Arc<Replica>, log: &Arc<Log>, enough: impl Fn() -> bool) -> Result<()> {
        let (link, pool, mut tries) = (&replica.link, self.disks.pool, 0);
        loop {
            let outcome = replica.copy_runs(&self.disks, &log.runs).and_then(|()| Ok(replica.push(log).wait()?));
            if matches!(outcome, Ok(()) | Err(Error::NoSpace)) || link.fault().is_some() || enough() {
                return outcome;
            }
            tries += 1;
            let probe = link.submit(Lane::Watch, move |link| Label::probe(link, pool, disk)).wait();
            if probe == Err(DiskError::NotFound) || (tries == MAX_REFILLS && outcome == Err(DiskError::NotFound.into()))
            {
                link.fail("its files are being deleted");
                return outcome;
            } else if tries == MAX_REFILLS {
                return outcome;
            }
        }
    }

    /// Starts to bring every disk that has the runs up to date.
    pub fn catch_up(&self) -> Vec<Ticket<()>> {
        let Some(log) = self.log.lock().clone() else { return Vec::new() };
        let behind = |replica: &&Arc<Replica>| {
            replica.has_runs(&log.runs) && !replica.is_current(&log) && !replica.is_busy() && !replica.is_full()
        };
        self.replicas().iter().filter(behind).map(|replica| replica.push(&log)).collect()
    }

    /// The disks that work and have no room for the metadata.
    pub fn full_disks(&self) -> Vec<DiskId> {
        let runs = self.runs();
        self.replicas_by_disk()
            .into_iter()
            .filter(|(_, replica)| is_full(replica, &runs))
            .map(|(disk, _)| disk)
            .collect()
    }

    /// Whether a disk that works lacks some of the runs.
    pub fn lacks_checkpoint(&self) -> bool {
        let runs = self.runs();
        self.replicas().iter().any(|replica| !replica.has_runs(&runs))
    }

    /// Whether one lacks so much of them that a commit will not wait for it.
    pub fn lacks_much(&self) -> bool {
        let runs = self.runs();
        self.replicas().iter().any(|replica| replica.lacks_much(&runs))
    }

    /// Does a step of giving the runs to the disks that lack them, and says whether any got further. No checkpoint may
    /// be written meanwhile.
    pub fn copy_checkpoint(&self) -> bool {
        let (runs, mut has_copied) = (self.runs(), false);
        for replica in self.replicas().iter().filter(|replica| !replica.has_runs(&runs)) {
            replica.prune(&runs);
            if is_full(replica, &runs) {
                continue;
            }
            match replica.copy_some(&self.disks, &runs) {
                Ok(()) => has_copied = true,
                Err(error) => tracing::debug!("cannot copy the checkpoint: {error}"),
            }
        }
        has_copied
    }

    /// Writes `changes` as a run, and returns the runs of the new checkpoint, unless it would be the same.
    pub fn write_run(&self, changes: &Changes, merge: Merge) -> Result<Option<Vec<Run>>> {
        let mut runs = self.runs();
        let mut size: u64 =
            changes.iter().map(|(key, value)| (key.len() + value.as_ref().map_or(0, Vec::len)) as u64).sum();
        let mut kept = runs.len();
        let newer = runs.iter().skip(1).fold(size, |sum, run| sum.saturating_add(run.len));
        let is_all =
            merge == Merge::All || matches!(merge, Merge::Above(most) if newer > most.min(self.checkpoint_len() / 64));
        while kept > 0 && (is_all || runs[kept - 1].len <= 2 * size.max(64 << 10)) {
            kept -= 1;
            size += runs[kept].len;
        }
        if changes.is_empty() && runs.len() - kept < 2 {
            return Ok(None);
        }
        let serial = self.serials.next();
        let mut writer = RunWriter::new(&self.disks, serial);
        let merged = run::merge(&self.disks, &runs.split_off(kept), changes, |entry| {
            // A delete matters only while an older run may hold its key.
            if entry.1.is_some() || kept > 0 {
                writer.push(entry);
            }
            Ok(true)
        });
        let (run, holders) = writer.finish();
        let replicas = self.replicas();
        let holds = |link: &Arc<Link>| holders.iter().any(|holder| Arc::ptr_eq(holder, link));
        let complete = merged.is_ok() && self.has_quorum(|replica| holds(&replica.link));
        for replica in replicas {
            if complete && holds(&replica.link) {
                replica.credit(&run);
            } else {
                replica.link.submit(Lane::Write, move |link| link.remove(&Area::Checkpoint.file(serial)));
            }
        }
        merged?;
        runs.push(run);
        if complete { Ok(Some(runs)) } else { Err(Error::NoSpace) }
    }
}

fn is_full(replica: &Replica, runs: &[Run]) -> bool {
    let is_too_small =
        || !replica.link.profile().has_allowance && replica.link.space().free <= replica.lacking_len(runs);
    replica.is_full() || (!replica.has_runs(runs) && is_too_small())
}
