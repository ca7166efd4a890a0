//! What a mounted pool does by the clock, in made-up time: the history that it keeps, and invariant 14.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peelfs::fs::{Ino, Title};
use peelfs::meta::{Key, Table};
use peelfs::pool::{Access, Pool, PoolOptions, Schedule, State};
use peelfs::store::Need;
use peelfs::upkeep::Keep;

use crate::clock::MadeUpTime;
use crate::machine::{Filesystem, Machine};
use crate::operation::{Noise, Operation};
use crate::rig::{Rig, Setup};
use crate::seeds;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// 1 January 2026.
const NEW_YEAR: i64 = 1_767_225_600;

/// A pool with one file, whose size counts its changes.
struct Scheduled {
    rig: Rig,
    file: Ino,
    version: usize,
    events: Arc<Mutex<Vec<String>>>,
}

impl Scheduled {
    /// It is not mounted yet.
    fn new(filesystem: Filesystem, seed: u64) -> Result<Scheduled> {
        let mut rig = Rig::new(Setup { filesystem, ..Setup::tiny(3, 1) }, seed)?;
        let file = rig.file("file", 0)?;
        rig.unmount()?;
        Ok(Scheduled { rig, file, version: 0, events: Arc::default() })
    }

    fn mount_with(&mut self, time: i64, schedule: Schedule) -> Result<()> {
        MadeUpTime::own().set_date(time);
        let (rig, events) = (&mut self.rig, self.events.clone());
        let options = PoolOptions {
            events: Arc::new(move |event| events.lock().unwrap().push(format!("{} {:?}", event.name, event.job))),
            ..rig.setup.options(Access::Write, rig.rng.u64(..))
        };
        rig.pool = Pool::open(&rig.machine.media, options)?;
        Ok(rig.pool.schedule(schedule)?)
    }

    fn mount(&mut self, time: i64, keep: Keep) -> Result<()> {
        self.mount_with(time, Schedule { keep, scrub: None, ..Schedule::default() })
    }

    fn unmount(&mut self, is_clean: bool) -> Result<()> {
        let rig = &mut self.rig;
        if is_clean {
            return Ok(rig.pool.close()?);
        }
        rig.pool.store().close();
        rig.machine = Machine::new(rig.machine.image().without_power(&mut rig.rng), rig.rng.u64(..));
        Ok(())
    }

    /// Sets the clock, and lets upkeep do what is most urgent.
    fn run_at(&self, time: i64) {
        MadeUpTime::own().set_date(time);
        (0..16).take_while(|_| self.rig.pool.upkeep().take_turn()).for_each(drop);
    }

    fn change(&mut self) -> Result<()> {
        self.version += 1;
        Operation::Truncate(self.file, self.version).perform(&self.rig.pool.fs)?;
        Ok(self.rig.pool.fs.sync()?)
    }

    /// Changes the file, and runs at `time`, for each of `times`.
    fn work(&mut self, times: impl IntoIterator<Item = i64>) -> Result<()> {
        times.into_iter().try_for_each(|time| self.change().map(|()| self.run_at(time)))
    }

    /// The versions that the snapshots have.
    fn kept(&self) -> Result<Vec<usize>> {
        let fs = &self.rig.pool.fs;
        fs.snapshots()
            .all()
            .iter()
            .map(|(id, _)| Ok(fs.inode(self.file.in_snapshot(Some(*id)))?.size as usize))
            .collect()
    }

    /// Checks that at `time` just these have lapsed, and that status says so in every way.
    fn ensure_lapses(&self, time: i64, names: &[&str]) -> Result<()> {
        MadeUpTime::own().set_date(time);
        self.rig.pool.watcher.look(false);
        let status = self.rig.pool.reporter.status()?;
        ensure!(status.lapses.iter().map(|lapse| &lapse.name).eq(names), "{:?} in place of {names:?}", status.lapses);
        ensure!(status.lapses.iter().all(|lapse| status.warnings.contains(&lapse.text)));
        ensure!((status.state == State::Healthy) == names.is_empty(), "the pool is {:?}", status.state);
        Ok(())
    }

    fn missed(&self, job: &str) -> usize {
        self.events.lock().unwrap().iter().filter(|event| **event == format!("schedule-missed Some({job:?})")).count()
    }

    fn forge(&self, key: Key) -> Result<()> {
        Ok(self.rig.pool.store().transactions.run(Need::Nothing, |txn| {
            txn.tree().put(key.clone(), &());
            Ok(())
        })?)
    }
}

/// Whether an hour, a day, a week and a month begin at the start of an hour.
fn begins(time: i64) -> [bool; 4] {
    let is_first = || {
        let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time as u64));
        &date.to_string()[8..10] == "01"
    };
    [true, time % DAY == 0, time % (7 * DAY) == 4 * DAY, time % DAY == 0 && is_first()]
}

#[test]
fn the_state_at_the_start_of_each_kept_period_can_be_had_whatever_the_pauses_and_clocks() {
    seeds::each(4, |seed| {
        let (mut pool, rng) = (Scheduled::new(Filesystem::ROOMY, seed)?, &mut Rng::with_seed(seed));
        let counts = [rng.u16(1..6), rng.u16(0..6), rng.u16(0..4), rng.u16(2..8)];
        let keep = Keep { hourly: counts[0], daily: counts[1], weekly: counts[2], monthly: counts[3] };
        // Things happen at half past. The truth is the version at each start of a period, unless the clock was wrong.
        let (mut now, mut truth) = (NEW_YEAR + HOUR / 2, [(); 4].map(|()| BTreeMap::new()));
        let mut starts = [0; 4];
        pool.mount(now, keep)?;
        while now < NEW_YEAR + 3 * 365 * DAY {
            let (is_down, is_wrong) = (rng.u8(..5) == 0, rng.u8(..5) == 0);
            let is_busy = !is_down && rng.bool();
            let longest = if is_busy || is_wrong { 100 } else { [30, 500, 3000][rng.usize(..3)] };
            let hours = rng.i64(1..longest);
            let error = if is_wrong && !is_down { rng.i64(72..200_000) * HOUR * [1, -1][rng.usize(..2)] } else { 0 };
            if is_down {
                pool.unmount(rng.bool())?;
            } else {
                pool.run_at(now + error);
            }
            for _ in 0..hours {
                if is_busy && rng.u8(..3) == 0 {
                    pool.change()?;
                }
                let start = now + HOUR / 2;
                for kind in (0..4).filter(|kind| begins(start)[*kind]) {
                    starts[kind] += 1;
                    truth[kind].extend((error == 0).then_some((starts[kind], (start, pool.version))));
                }
                if !is_down {
                    pool.run_at(start + error);
                }
                now += HOUR;
            }
            if is_down {
                pool.mount(now, keep)?;
            } else {
                pool.run_at(now);
            }
            let kept = BTreeSet::from_iter(pool.kept()?);
            for kind in 0..4 {
                for (start, version) in
                    truth[kind].range(starts[kind] + 1 - i64::from(counts[kind])..).map(|(_, at)| at)
                {
                    ensure!(kept.contains(version), "at {now} with {keep:?}, rule {kind} has lost {start}: {kept:?}");
                }
            }
            let most: u16 = counts.iter().map(|count| 3 * count + 12).sum();
            ensure!(kept.len() <= most.into(), "{} snapshots have piled up", kept.len());
            // A user may be quicker than the scheduler's first turn.
            if rng.bool() {
                pool.change()?;
            }
        }
        Ok(())
    });
}

#[test]
fn a_file_that_lay_idle_for_months_outlasts_the_hourly_snapshots_even_after_a_crash() -> Result<()> {
    for crashes in [false, true] {
        let (mut pool, keep) =
            (Scheduled::new(Filesystem::ROOMY, 0)?, Keep { hourly: 2, monthly: 12, ..Keep::default() });
        pool.mount(NEW_YEAR + 9 * HOUR, keep)?;
        pool.change()?;
        pool.run_at(NEW_YEAR + 10 * HOUR);
        pool.rig.pool.store().committer.commit()?;
        let june = NEW_YEAR + 160 * DAY;
        (1..=160).for_each(|day| pool.run_at(NEW_YEAR + day * DAY));
        pool.change()?;
        if crashes {
            pool.unmount(false)?;
            pool.mount(june + 100, keep)?;
        }
        pool.work((1..30).map(|hour| june + hour * HOUR))?;
        ensure!(pool.kept()?.starts_with(&[0, 1]) && pool.kept()?.len() <= 5, "{:?}", pool.kept()?);
    }
    Ok(())
}

#[test]
fn a_lower_count_warns_and_takes_effect_after_a_day() -> Result<()> {
    let (high, low) = (Keep { daily: 2, monthly: 12, ..Keep::default() }, Keep { daily: 2, ..Keep::default() });
    // Release 0.2 takes the same snapshots, and records nothing beside them.
    for is_recorded in [true, false] {
        let mut pool = Scheduled::new(Filesystem::ROOMY, 0)?;
        pool.mount(NEW_YEAR, if is_recorded { high } else { Keep::default() })?;
        for day in [0, 31, 59, 90, 91, 92] {
            pool.work([NEW_YEAR + day * DAY])?;
            (!is_recorded).then(|| pool.rig.pool.fs.snapshots().create(Title::Scheduled)).transpose()?;
        }
        let (all, now) = (pool.kept()?, NEW_YEAR + 92 * DAY + HOUR);
        let is_warned = |pool: &Scheduled| pool.rig.pool.reporter.schedule_warnings().concat().contains("keeps fewer");
        // The day starts again after a mount with the former counts.
        for (time, keep) in [(now, low), (now + HOUR, high), (now + 20 * HOUR, low), (now + 30 * HOUR, low)] {
            pool.unmount(true)?;
            pool.mount(time, keep)?;
            ensure!(pool.kept()? == all && (keep == high || is_warned(&pool)), "{:?} of {all:?}", pool.kept()?);
            ensure!(!is_recorded || is_warned(&pool) == (keep == low));
        }
        // So it does after a mount that records no counts.
        for (time, keep) in [(now + 31 * HOUR, Keep::default()), (now + 60 * HOUR, low)] {
            pool.unmount(true)?;
            pool.mount(time, keep)?;
        }
        ensure!(pool.kept()? == all && is_warned(&pool), "{:?} of {all:?}", pool.kept()?);
        // And after a leap of the clock.
        for hour in 100..124 {
            pool.run_at(now + hour * HOUR);
        }
        ensure!(pool.kept()? == all && is_warned(&pool), "{:?} of {all:?}", pool.kept()?);
        pool.run_at(now + 124 * HOUR);
        ensure!(!pool.kept()?.contains(&all[0]) && !is_warned(&pool), "{:?} of {all:?}", pool.kept()?);
    }
    Ok(())
}

#[test]
fn a_snapshot_that_a_full_pool_refuses_is_a_lapse_until_it_is_taken_in_the_same_period() -> Result<()> {
    let mut pool = Scheduled::new(Filesystem::SMALL, 0)?;
    pool.mount(NEW_YEAR, Keep { daily: 7, ..Keep::default() })?;
    let (fs, mut end) = (pool.rig.pool.fs.clone(), 0);
    for len in [100_000, 1_000] {
        while Operation::Write(pool.file, end, Noise { seed: end as u64, len }).perform(&fs).is_ok() {
            end += len;
        }
    }
    for time in [NEW_YEAR + DAY, NEW_YEAR + DAY + 60] {
        pool.run_at(time);
        pool.ensure_lapses(time, &["snapshot"])?;
    }
    pool.change()?;
    pool.run_at(NEW_YEAR + DAY + 120);
    pool.ensure_lapses(NEW_YEAR + DAY + 120, &[])?;
    ensure!(pool.kept()? == [0, 1] && pool.missed("snapshot") == 1, "{:?}", pool.events);
    Ok(())
}

#[test]
fn schedules_lapse_while_the_scheduler_is_stuck_or_a_scrub_stays_paused() -> Result<()> {
    let mut pool = Scheduled::new(Filesystem::ROOMY, 0)?;
    pool.mount_with(NEW_YEAR, Schedule { keep: Keep { hourly: 1, ..Keep::default() }, ..Schedule::default() })?;
    pool.rig.pool.jobs.scrub()?;
    let due = NEW_YEAR + 30 * DAY;
    pool.ensure_lapses(due, &[])?;
    pool.ensure_lapses(due + HOUR, &["snapshot"])?;
    pool.ensure_lapses(due + DAY, &["scrub", "snapshot"])?;
    pool.run_at(due + DAY);
    pool.rig.pool.jobs.scrub()?;
    pool.ensure_lapses(due + DAY, &[])?;

    pool.rig.pool.jobs.start_scrub()?;
    ensure!(pool.rig.pool.jobs.pause_scrub()?);
    for (days, lapses) in [(40, &[][..]), (70, &["scrub"])] {
        pool.run_at(due + days * DAY);
        pool.ensure_lapses(due + days * DAY, lapses)?;
    }
    pool.rig.pool.jobs.scrub()?;
    pool.ensure_lapses(due + 70 * DAY, &[])?;
    ensure!((pool.missed("scrub"), pool.missed("snapshot")) == (2, 1), "{:?}", pool.events);
    Ok(())
}

#[test]
fn a_scrub_or_a_pruning_that_fails_is_a_lapse() -> Result<()> {
    let mut pool = Scheduled::new(Filesystem::ROOMY, 0)?;
    pool.mount(NEW_YEAR, Keep::default())?;
    pool.forge(Table::Deleted.key())?;
    pool.run_at(NEW_YEAR);
    pool.ensure_lapses(NEW_YEAR, &["prune"])?;

    // Other programs fill the drives, and then make room again.
    (0..3).for_each(|bay| pool.rig.machine.with(bay, |bay, _| (bay.room, bay.inodes) = (0, 0)));
    pool.rig.pool.jobs.scrub().err().context("a scrub ended well that could not record its end")?;
    pool.rig.reconnect();
    pool.ensure_lapses(NEW_YEAR, &["prune", "scrub"])?;
    pool.rig.pool.jobs.scrub()?;
    pool.ensure_lapses(NEW_YEAR, &["prune"])
}

#[test]
fn a_schedule_follows_the_pools_settings_at_once_and_expires_no_held_snapshot() -> Result<()> {
    let mut pool = Scheduled::new(Filesystem::ROOMY, 0)?;
    pool.mount(NEW_YEAR, Keep::default())?;
    let settings = pool.rig.pool.settings.clone();
    let set = |name: &str, value: &str| settings.set(&[(name.into(), Some(value.into()))].into());
    let hours = |hours: std::ops::Range<i64>| hours.map(|hour| NEW_YEAR + hour * HOUR);
    pool.work(hours(0..2))?;
    ensure!(pool.kept()?.is_empty());
    set("keep_hourly", "2")?;
    pool.work(hours(2..3))?;
    let snapshots = pool.rig.pool.fs.snapshots();
    let first = [snapshots.all()[0].0].into();
    snapshots.hold(&first)?;
    pool.work(hours(3..8))?;
    ensure!(pool.kept()? == [3, 7, 8], "{:?}", pool.kept()?);
    snapshots.release(&first)?;
    pool.work(hours(8..9))?;
    set("keep_hourly", "0")?;
    pool.work(hours(9..12))?;
    ensure!(pool.kept()? == [8, 9], "{:?}", pool.kept()?);
    Ok(())
}

#[test]
fn a_lower_count_waits_a_whole_day_again_after_a_spell_without_a_schedule() -> Result<()> {
    let hourly = |hourly| Keep { hourly, ..Keep::default() };
    let set = |pool: &Scheduled, value: Option<&str>| {
        pool.rig.pool.settings.set(&[("keep_hourly".into(), value.map(String::from))].into())
    };
    for case in ["unmount", "crash", "mount without"] {
        let mut pool = Scheduled::new(Filesystem::ROOMY, 0)?;
        pool.mount(NEW_YEAR, Keep::default())?;
        set(&pool, Some("20"))?;
        pool.work((0..8).map(|hour| NEW_YEAR + hour * HOUR))?;
        set(&pool, Some("1"))?;
        pool.run_at(NEW_YEAR + 7 * HOUR);
        let kept = pool.kept()?;
        set(&pool, None)?;
        if case == "crash" {
            pool.run_at(NEW_YEAR + 7 * HOUR);
            pool.rig.pool.store().committer.commit()?;
        }
        pool.unmount(case != "crash")?;
        if case == "mount without" {
            pool.mount(NEW_YEAR + 7 * HOUR, hourly(1))?;
            pool.unmount(true)?;
            pool.mount(NEW_YEAR + 7 * HOUR, Keep::default())?;
            pool.run_at(NEW_YEAR + 7 * DAY);
            set(&pool, Some("1"))?;
        } else {
            pool.mount(NEW_YEAR + 7 * DAY, hourly(1))?;
        }
        pool.run_at(NEW_YEAR + 7 * DAY);
        ensure!(pool.kept()? == kept, "{:?} are left of {kept:?} ({case})", pool.kept()?);
    }
    Ok(())
}
