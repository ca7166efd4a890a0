//! The scrub: reading every block from the medium, checking it, and mending what is wrong.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::job::{self, Job, Manner};
use super::{Report, Upkeep};
use crate::error::{Result, fail};
use crate::fs::{Fs, Ino};
use crate::meta::Table;
use crate::store::{Need, Order, SegmentId};

/// A busy pool gives the scrub about a tenth of its time.
const MANNER: Manner = Manner { width: 2, rest: 16 };
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// The seconds by which a clock may be set back without making a scrub due.
const CLOCK_SLACK: i64 = 60;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubState {
    pub last: Option<LastScrub>,
    pub unfinished: Option<Unfinished>,
    pub paused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// When it ended, in seconds from 1970.
    pub ended: i64,
    pub checked_bytes: u64,
    pub mended_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    /// Segments up to this one are done.
    after: SegmentId,
    /// Segments past this one were written after the scrub began, and wait for the next.
    until: SegmentId,
    pub checked_bytes: u64,
    mended_bytes: u64,
}

impl ScrubState {
    pub(super) fn load(fs: &Fs) -> Result<ScrubState> {
        Ok(fs.store.view().tree().get(&Table::Scrub.key())?.unwrap_or_default())
    }
}

impl Upkeep {
    pub fn scrub_state(&self) -> ScrubState {
        self.scrub.lock().clone()
    }

    /// Whether a scrub was interrupted, or the last one is `interval` ago.
    pub fn scrub_is_due(&self, interval: Option<Duration>) -> bool {
        let state = self.scrub_state();
        let since = state.last.map(|last| last.ended).or_else(|| Some(self.fs.inode(Ino::ROOT).ok()?.born.seconds));
        // A date in the future was taken from a wrong clock, or is being compared with one, and says nothing.
        let overdue = interval.zip(since).is_some_and(|(interval, since)| {
            !(-CLOCK_SLACK..interval.as_secs() as i64).contains(&self.fs.now().seconds.saturating_sub(since))
        });
        !state.paused && !self.scrubbing.is_locked() && (state.unfinished.is_some() || overdue)
    }

    fn save_scrub(&self, change: impl FnOnce(&mut ScrubState)) -> Result<()> {
        let mut state = self.scrub.lock();
        change(&mut state);
        if !self.store.is_writable() {
            return Ok(());
        }
        self.store.transact(Need::Upkeep, |txn| {
            txn.tree().put(Table::Scrub.key(), &*state);
            Ok(())
        })
    }

    /// Stops the scrub where it is. Returns false if there is none.
    pub fn pause_scrub(&self) -> Result<bool> {
        if self.scrub.lock().unfinished.is_none() {
            return Ok(false);
        }
        self.save_scrub(|state| state.paused = state.unfinished.is_some())?;
        drop(self.scrubbing.lock());
        if self.store.is_writable() { self.store.commit().map(|()| true) } else { Ok(true) }
    }

    /// Records that a scrub is to run: the unfinished one, or else a new one.
    pub fn prepare_scrub(&self) -> Result<()> {
        let until = self.store.view().usage().last().map_or(SegmentId(0), |usage| usage.segment);
        self.save_scrub(|state| {
            state.paused = false;
            state.unfinished.get_or_insert(Unfinished {
                after: SegmentId(0),
                until,
                checked_bytes: 0,
                mended_bytes: 0,
            });
        })
    }

    /// Scrubs the pool, or waits for the scrub that is running.
    pub fn scrub(&self) -> Result<Report> {
        let (mut last, waited) = job::take_turn(&self.scrubbing);
        match last.clone().filter(|_| waited) {
            Some(report) => return Ok(report),
            None if waited && self.scrub.lock().paused => return paused(),
            None => *last = None,
        }
        self.prepare_scrub()?;
        let result = self.run_job("scrub", |job| self.scrub_all(job));
        let result = if self.scrub.lock().paused { result } else { self.conclude("scrub", result) };
        *last = result.clone().ok();
        result
    }

    fn scrub_all(&self, job: &Job) -> Result<()> {
        let Some(start) = self.scrub.lock().unfinished else { return Ok(()) };
        let mut stripes = self.store.view().usage();
        job.inherit(
            stripes.iter().filter(|usage| usage.segment <= start.after).map(|usage| u64::from(usage.len)).sum(),
        );
        stripes.retain(|usage| start.after < usage.segment && usage.segment <= start.until);
        job.expect(stripes.iter().map(|usage| u64::from(usage.len)).sum());
        self.scrub_metadata(job)?;

        let reached = |after| {
            let report = job.report.lock();
            let (checked_bytes, mended_bytes) = (
                start.checked_bytes.saturating_add(report.checked),
                start.mended_bytes.saturating_add(report.tally.rebuilt),
            );
            Unfinished { after, checked_bytes, mended_bytes, ..start }
        };
        // Stripes end a little out of order, so the scrub has got as far as the first that has not.
        let pending = Mutex::new((stripes.iter().map(|usage| usage.segment).collect::<BTreeSet<_>>(), Instant::now()));
        let position =
            |pending: &BTreeSet<SegmentId>| reached(pending.first().map_or(start.until, |next| SegmentId(next.0 - 1)));
        let result = self.work_through(&stripes, MANNER, |usage| {
            if self.scrub.lock().paused {
                return paused();
            }
            self.scrub_stripe(usage.segment, job);
            job.advance(usage.len.into());
            let (pending, saved) = &mut *pending.lock();
            pending.remove(&usage.segment);
            if saved.elapsed() < SAVE_EVERY {
                return Ok(());
            }
            *saved = Instant::now();
            self.save_scrub(|state| state.unfinished = Some(position(pending)))
        });
        let at = position(&pending.lock().0);
        if result.is_err() {
            return self.save_scrub(|state| state.unfinished = Some(at)).and(result);
        }
        let last =
            LastScrub { ended: self.fs.now().seconds, checked_bytes: at.checked_bytes, mended_bytes: at.mended_bytes };
        self.save_scrub(|state| *state = ScrubState { last: Some(last), unfinished: None, paused: false })
    }

    fn scrub_metadata(&self, job: &Job) -> Result<()> {
        self.survey();
        let labels = self.store.scrub_labels()?.into_iter().map(|disk| (disk, 0, crate::disk::SECTOR as u64));
        for (disk, checked, wrong) in labels.chain(self.store.scrub_metadata()?) {
            let mut report = job.report.lock();
            report.checked += checked;
            if wrong > 0 && self.store.is_writable() {
                report.tally.note_written(disk, wrong);
            }
        }
        Ok(())
    }

    fn scrub_stripe(&self, segment: SegmentId, job: &Job) {
        let Some(stripe) = self.store.view().stripe(segment) else { return };
        let mut order = Order::default();
        for (slot, place) in stripe.places().into_iter().enumerate() {
            match self.store.disks.get(place.disk).filter(|disk| disk.online().is_some()) {
                Some(_) if place.stored => drop(order.check.insert(slot)),
                Some(disk) if self.store.is_writable() => drop(order.moves.insert(slot, disk)),
                _ => {}
            }
        }
        job.record(&self.carry_out(&stripe, &order));
    }
}

fn paused<T>() -> Result<T> {
    fail!("the scrub was paused; `peelfs scrub --resume` takes it up again")
}
