//! One disk's copy of the journal and the checkpoint, and what is known to be durable there.
//!
//! A disk gets a journal only after it has synced all of that journal's runs, and gives up its older files only after
//! the new journal is acknowledged. So each disk always holds one whole, if perhaps older, map.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::record::Record;
use super::run::{FRAMES_A_STEP, Run};
use crate::disk::{Area, Buf, DiskError, DiskResult, Disks, Lane, Link, Name, Serial, Ticket};
use crate::error::{Error, Result};

/// Zeros are written this far ahead of the records. Overwriting them needs no new blocks, so a sync does not have to
/// wait for the journal of the filesystem underneath.
const AHEAD: usize = 256 << 10;
/// A journal of fewer records is not worth the zeros.
const BUSY: usize = 8;

/// The journal that is being written, in full.
pub struct Log {
    pub serial: Serial,
    pub runs: Vec<Run>,
    pub records: RwLock<Vec<Record>>,
    pub acknowledged: AtomicBool,
}

impl Log {
    pub fn new(serial: Serial, runs: Vec<Run>) -> Arc<Log> {
        Arc::new(Log { serial, runs, records: RwLock::default(), acknowledged: AtomicBool::new(false) })
    }

    pub fn name(&self) -> Name {
        Area::Journal.file(self.serial)
    }

    pub fn len(&self) -> u64 {
        self.records.read().last().map_or(0, Record::end)
    }
}

pub struct Replica {
    pub link: Arc<Link>,
    state: Mutex<ReplicaState>,
    last_push: Mutex<Option<Ticket<()>>>,
    /// The free bytes that the disk had when it last had no room for the journal.
    full_at: Mutex<Option<u64>>,
}

#[derive(Clone, Copy, Default)]
struct ReplicaProgress {
    journal: Option<Serial>,
    records: usize,
    /// The length of the file, with its zeros.
    filled: u64,
    replaced_are_gone: bool,
}

#[derive(Default)]
struct ReplicaState {
    runs: BTreeSet<Serial>,
    /// The run that is being copied here, and how many of its frames are durable.
    copied: (Serial, u64),
    /// The newest run at the time that [`Replica::prune`] last ran.
    pruned: Option<Serial>,
    progress: ReplicaProgress,
}

impl Replica {
    pub fn new(link: Arc<Link>) -> Arc<Replica> {
        Arc::new(Replica { link, state: Mutex::default(), last_push: Mutex::new(None), full_at: Mutex::new(None) })
    }

    pub fn credit(&self, run: &Run) {
        self.state.lock().runs.insert(run.serial);
    }

    /// Forgets what the disk was known to hold.
    pub fn discredit(&self) {
        *self.state.lock() = ReplicaState::default();
    }

    fn has_run(&self, run: &Run) -> bool {
        self.state.lock().runs.contains(&run.serial)
    }

    pub fn has_runs(&self, runs: &[Run]) -> bool {
        runs.iter().all(|run| self.has_run(run))
    }

    /// The frames of a run that have yet to be copied here.
    fn lacking(&self, run: &Run) -> Range<u64> {
        let state = self.state.lock();
        match state.copied {
            _ if state.runs.contains(&run.serial) => 0..0,
            (serial, frames) if serial == run.serial => frames..run.frames(),
            _ => 0..run.frames(),
        }
    }

    /// The bytes of `runs` that have yet to be copied here.
    pub fn lacking_len(&self, runs: &[Run]) -> u64 {
        runs.iter().fold(0, |sum, run| sum.saturating_add(run.file_len_of(&self.lacking(run))))
    }

    /// Whether copying them takes more than one step.
    pub fn lacks_much(&self, runs: &[Run]) -> bool {
        runs.iter().map(|run| self.lacking(run)).map(|frames| frames.end - frames.start).sum::<u64>() > FRAMES_A_STEP
    }

    /// Removes the runs that a disk was given while it lacked others, and that have been merged since, so that they do
    /// not take the room of `runs`. None of its own journals names them, since a journal is newer than its runs. No
    /// checkpoint may be written meanwhile.
    pub fn prune(&self, runs: &[Run]) {
        let (kept, newest) = (Vec::from_iter(runs.iter().map(|run| run.serial)), runs.last().map(|run| run.serial));
        let prune = move |link: &Link| {
            let serials = |area| {
                Ok::<Vec<_>, DiskError>(link.list(area)?.iter().filter_map(|name| Serial::parse(name)).collect())
            };
            let (journal, mut unused) = (serials(Area::Journal)?.into_iter().max(), serials(Area::Checkpoint)?);
            unused.retain(|run| Some(*run) > journal && !kept.contains(run));
            unused.iter().try_for_each(|run| link.remove(&Area::Checkpoint.file(run)))?;
            if unused.is_empty() { Ok(()) } else { link.await_freed() }
        };
        if self.state.lock().pruned != newest {
            let removed = self.link.submit(Lane::Journal, prune).wait();
            let mut state = self.state.lock();
            state.runs.retain(|run| runs.iter().any(|kept| kept.serial == *run));
            state.pruned = newest.filter(|_| removed.is_ok());
        }
    }

    /// Copies the runs that the disk lacks from the others.
    pub fn copy_runs(&self, disks: &Disks, runs: &[Run]) -> Result<()> {
        while !self.has_runs(runs) {
            self.copy_some(disks, runs)?;
        }
        Ok(())
    }

    /// One step of that.
    pub fn copy_some(&self, disks: &Disks, runs: &[Run]) -> Result<()> {
        let mut left = FRAMES_A_STEP;
        for run in runs.iter().filter(|run| !self.has_run(run)) {
            let lacking = self.lacking(run);
            let frames = lacking.start..lacking.end.min(lacking.start + left);
            run.mend(disks, &self.link, frames.clone(), true).inspect_err(|error| {
                *self.full_at.lock() = (*error == Error::NoSpace).then(|| self.link.space().free);
                // The file may have been deleted.
                self.state.lock().copied = Default::default();
            })?;
            if frames.end < lacking.end {
                self.state.lock().copied = (run.serial, frames.end);
                break;
            }
            self.credit(run);
            left -= frames.end - frames.start;
        }
        Ok(())
    }

    fn progress(&self, log: &Log) -> ReplicaProgress {
        let progress = self.state.lock().progress;
        if progress.journal == Some(log.serial) { progress } else { ReplicaProgress::default() }
    }

    /// How many records of `log` are durable here.
    pub fn records(&self, log: &Log) -> usize {
        self.progress(log).records
    }

    /// Whether a push has nothing to do.
    pub fn is_current(&self, log: &Log) -> bool {
        let progress = self.progress(log);
        progress.replaced_are_gone && progress.records == log.records.read().len()
    }

    /// Whether the disk had no room for the journal, and has gained none since.
    pub fn is_full(&self) -> bool {
        self.full_at.lock().is_some_and(|free| self.link.space().free <= free)
    }

    pub fn is_busy(&self) -> bool {
        self.last_push.lock().as_ref().is_some_and(|push| push.poll().is_none())
    }

    /// Starts to bring the disk up to date with `log`, whose runs it must have.
    pub fn push(self: &Arc<Self>, log: &Arc<Log>) -> Ticket<()> {
        let (replica, log) = (self.clone(), log.clone());
        let ticket = self.link.submit(Lane::Journal, move |link| {
            let mut pushed = replica.append(&log);
            if pushed == Err(DiskError::Full) {
                pushed = link.await_freed().and_then(|()| replica.append(&log));
            }
            *replica.full_at.lock() = (pushed == Err(DiskError::Full)).then(|| link.space().free);
            if pushed == Err(DiskError::NotFound) {
                // Somebody deleted the file, and perhaps the runs with it.
                replica.discredit();
            }
            pushed?;
            replica.remove_replaced(&log)
        });
        *self.last_push.lock() = Some(ticket.clone());
        ticket
    }

    fn append(&self, log: &Log) -> DiskResult<()> {
        let mut progress = self.progress(log);
        let records = log.records.read()[progress.records..].to_vec();
        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(()) };
        let total = progress.records + records.len();
        let grow = last.end() > progress.filled
            && total > BUSY
            && records.len() == 1
            && self.link.profile().overwrites
            && self.link.space().free > 8 * AHEAD as u64;
        let zeros = Buf::padded(&[], if grow { AHEAD } else { 0 });
        let parts: Vec<&[u8]> = records.iter().map(|record| &record.bytes[..]).chain([&zeros[..]]).collect();
        let name = log.name();
        match self.link.write(&name, first.offset, &parts) {
            Err(DiskError::Full) if grow => self.link.write(&name, first.offset, &parts[..records.len()])?,
            written => written?,
        }
        if progress.records == 0 { self.link.sync_new(&name) } else { self.link.sync(&name) }?;
        progress.journal = Some(log.serial);
        progress.records = total;
        progress.filled = progress.filled.max(last.end() + zeros.len() as u64);
        self.state.lock().progress = progress;
        Ok(())
    }

    /// Removes the files that `log` has replaced.
    fn remove_replaced(&self, log: &Log) -> DiskResult<()> {
        if self.progress(log).replaced_are_gone || !log.acknowledged.load(Relaxed) {
            return Ok(());
        }
        // A run of this epoch that is newer than the journal's own belongs to a checkpoint in the making.
        let newest = log.runs.iter().map(|run| run.serial).max().unwrap_or_default();
        let unused = |run: Serial| {
            log.runs.iter().all(|kept| kept.serial != run) && (run < newest || run.epoch() < log.serial.epoch())
        };
        // The mount has passed over a name of a later epoch. If that stayed, it would be the newest some day.
        let is_stray = |file: Serial| file.epoch() > log.serial.epoch();
        for area in [Area::Journal, Area::Checkpoint] {
            let is_replaced = |file| if area == Area::Journal { file < log.serial } else { unused(file) };
            for name in self.link.list(area)? {
                if Serial::parse(&name).is_some_and(|file| is_replaced(file) || is_stray(file)) {
                    self.link.remove(&area.file(name))?;
                }
            }
        }
        let mut state = self.state.lock();
        state.runs.retain(|run| !unused(*run));
        state.progress.replaced_are_gone = true;
        drop(state);
        self.link.measure()
    }

    /// Compares the disk's copy of `log` with the one in memory, and if `write` mends the records that differ. Returns the
    /// bytes compared and the bytes that differed.
    pub fn scrub(self: &Arc<Self>, log: &Arc<Log>, write: bool) -> Ticket<(u64, u64)> {
        let (replica, log) = (self.clone(), log.clone());
        self.link.submit(Lane::Journal, move |link| {
            let records = log.records.read()[..replica.records(&log)].to_vec();
            let Some(len) = records.last().map(Record::end) else { return Ok((0, 0)) };
            let (name, mut found, mut wrong) = (log.name(), Buf::dirty(len as usize), 0);
            let readable = link.read(&name, 0, &mut found).is_ok();
            for record in records
                .iter()
                .filter(|record| !readable || found[record.offset as usize..record.end() as usize] != record.bytes[..])
            {
                link.counters().checksum_errors.fetch_add(1, Relaxed);
                link.counters().damaged_metadata.store(true, Relaxed);
                if write {
                    link.write(&name, record.offset, &[&record.bytes])?;
                }
                wrong += record.bytes.len() as u64;
            }
            if wrong > 0 && write {
                link.sync_new(&name)?;
            }
            Ok((len, wrong))
        })
    }
}
