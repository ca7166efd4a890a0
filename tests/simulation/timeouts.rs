//! Drives that hang, are slow or sleep, under the timeouts that ship.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use peelfs::clock::Clock;
use peelfs::code::Layout;
use peelfs::disk::{Area, Lane, Timing};
use peelfs::fs::Ino;
use peelfs::pool::Schedule;

use crate::clock::MadeUpTime;
use crate::cuts::cut_everywhere;
use crate::recovery::Cuts;
use crate::rig::{Rig, Setup};

const SECOND: Duration = Duration::from_secs(1);
const LARGE: usize = 300_000;

/// When each drive will next answer, or `None` if it has stopped.
type Ready = Arc<Mutex<[Option<Instant>; 6]>>;

/// A pool on six hard drives, with nothing in its cache. Drives that have stopped start in turn, in 10 s each.
struct Drives {
    rig: Rig,
    clock: Clock,
    ready: Ready,
    small: Ino,
    large: Ino,
}

impl Drives {
    fn new() -> Result<Drives> {
        Drives::starting(true)
    }

    /// Unless they start `in_turn`, they can start all at once.
    fn starting(in_turn: bool) -> Result<Drives> {
        let (time, setup) = (MadeUpTime::own(), Setup { timeout: Timing::default().timeout, ..Setup::tiny(6, 2) });
        let (mut rig, clock) = (Rig::new(setup, 1)?, time.clock());
        let (small, large) = (rig.file("small", 1000)?, rig.file("large", LARGE)?);
        rig.unmount()?;
        let ready = Arc::new(Mutex::new([Some(clock.now()); 6]));
        let (shared, mut last_start) = (ready.clone(), clock.now());
        rig.machine.lock().delay = Some(Box::new(move |bay| {
            let start = || {
                last_start = if in_turn { last_start.max(clock.now()) } else { clock.now() } + 10 * SECOND;
                last_start
            };
            shared.lock().get_mut(bay).map_or(clock.now(), |ready| *ready.get_or_insert_with(start))
        }));
        rig.open()?;
        time.let_calls_take_time();
        Ok(Drives { rig, clock, ready, small, large })
    }

    fn hang(&self, bay: usize, time: Duration) {
        self.ready.lock()[bay] = Some(self.clock.now() + time);
    }

    fn stop_all(&self) {
        self.clock.sleep(600 * SECOND);
        *self.ready.lock() = [None; 6];
    }

    /// How long it takes to read a file.
    fn read(&self, file: Ino) -> Result<Duration> {
        let began = self.clock.now();
        for offset in (0..LARGE).step_by(4096) {
            self.rig.pool.fs.read(file, offset as u64, 4096)?;
        }
        Ok(self.clock.since(began))
    }

    fn hedged_bytes(&self) -> Result<u64> {
        self.rig.chores();
        Ok(self.rig.status()?.repair.rebuilt_bytes)
    }
}

#[test]
fn a_read_is_hedged_within_half_a_second_and_its_drive_is_faulted_after_the_timeout() -> Result<()> {
    let drives = Drives::new()?;
    drives.hang(0, 100 * SECOND);
    let took = drives.read(drives.large)?;
    ensure!(took > SECOND / 4 && took < SECOND / 2 && drives.hedged_bytes()? > 0, "{took:?}");
    for (wait, working) in [(25, 6), (6, 5)] {
        drives.clock.sleep(wait * SECOND);
        drives.rig.pool.watcher.look(false);
        ensure!(drives.rig.working().len() == working, "{:?} work", drives.rig.working());
    }
    drives.rig.verify()
}

#[test]
fn a_small_file_starts_one_drive() -> Result<()> {
    let drives = Drives::new()?;
    drives.stop_all();
    let took = drives.read(drives.small)?;
    ensure!(drives.ready.lock().iter().flatten().count() == 1);
    ensure!(took == 10 * SECOND && drives.hedged_bytes()? == 0, "{took:?}");
    Ok(())
}

#[test]
fn drives_that_start_in_turn_are_waited_for_past_the_timeout() -> Result<()> {
    let mut drives = Drives::new()?;
    drives.stop_all();
    let took = drives.read(drives.large)?;
    ensure!(took == 60 * SECOND && drives.hedged_bytes()? == 0 && drives.rig.is_healthy(), "{took:?}");
    drives.stop_all();
    drives.rig.file("new", LARGE)?;
    drives.rig.sync()?;
    ensure!(drives.rig.is_healthy());
    drives.rig.verify()
}

#[test]
fn a_drive_that_never_starts_is_hedged_after_the_time_that_a_start_takes() -> Result<()> {
    let drives = Drives::new()?;
    drives.clock.sleep(600 * SECOND);
    drives.hang(0, 3600 * SECOND);
    let took = drives.read(drives.large)?;
    ensure!(took > 15 * SECOND && took < 16 * SECOND, "{took:?}");
    drives.rig.verify()
}

#[test]
fn commits_pass_a_drive_that_hangs_and_survive_a_cut_at_any_moment() -> Result<()> {
    let mut drives = Drives::new()?;
    drives.hang(0, 20 * SECOND);
    drives.rig.machine.record();
    // Its records come late, so it counts as one of the disks that may be lost.
    drives.rig.promise().impaired.insert(0);
    for number in 0..4 {
        let began = drives.clock.now();
        drives.rig.file(&format!("file{number}"), 100)?;
        drives.rig.sync()?;
        ensure!(drives.clock.since(began) < SECOND / 2, "{:?}", drives.clock.since(began));
    }
    drives.clock.sleep(21 * SECOND);
    ensure!(drives.rig.working().len() == 6);
    cut_everywhere(drives.rig, &mut Cuts::default())
}

#[test]
fn repair_takes_back_a_disk_whose_fault_no_look_has_seen_yet() -> Result<()> {
    let drives = Drives::new()?;
    let link = drives.rig.pool.store().disks.all()[0].link().expect("every disk works");
    link.fail("a write failed");
    ensure!(drives.rig.working().len() == 5);
    drives.rig.pool.watcher.look(true);
    ensure!(drives.rig.working().len() == 6);
    Ok(())
}

#[test]
fn a_large_read_and_a_write_start_their_drives_together() -> Result<()> {
    let mut drives = Drives::starting(false)?;
    let mut one_start = |what: &str, work: &dyn Fn(&mut Drives) -> Result<()>| {
        drives.stop_all();
        let began = drives.clock.now();
        work(&mut drives)?;
        let took = drives.clock.since(began);
        ensure!(took >= 10 * SECOND && took < 11 * SECOND, "{what} took {took:?}");
        Ok(())
    };
    one_start("a read", &|Drives { rig, large, .. }| {
        Ok((0..LARGE as u64).step_by(64 << 10).try_for_each(|at| rig.pool.fs.read(*large, at, 64 << 10).map(drop))?)
    })?;
    one_start("a small write", &|drives| drives.rig.file("note", 100).and_then(|_| drives.rig.sync()))?;
    one_start("a large write", &|drives| drives.rig.file("film", 3 * LARGE).and_then(|_| drives.rig.sync()))
}

#[test]
fn a_scrub_that_is_due_waits_half_a_day_for_the_drives_to_spin() -> Result<()> {
    const MONTH: i64 = 30 * 86_400;
    let drives = Drives::starting(false)?;
    let pool = &drives.rig.pool;
    pool.schedule(Schedule::default())?;
    pool.jobs.scrub()?;
    let last = || pool.upkeep().scrubber.state().last.map_or(0, |last| last.ended);
    let has_scrubbed_at = |date: i64| {
        MadeUpTime::own().set_date(date);
        (0..64).take_while(|_| pool.upkeep().take_turn()).for_each(drop);
        last() == date
    };
    let sleep = || {
        pool.fs.sync().map(|()| has_scrubbed_at(last()))?;
        drives.clock.sleep(600 * SECOND);
        anyhow::Ok(())
    };
    sleep()?;
    ensure!(!has_scrubbed_at(last() + MONTH + 11 * 3600));
    ensure!(has_scrubbed_at(last() + MONTH + 12 * 3600), "it waits for ever");
    sleep()?;
    ensure!(!has_scrubbed_at(last() + MONTH + 60));
    drives.read(drives.large)?;
    ensure!(has_scrubbed_at(last() + MONTH + 60), "it lets a chance go by");
    Ok(())
}

#[test]
fn upkeep_gives_way_to_a_read_for_a_while_and_a_write_waits_for_a_sync() -> Result<()> {
    let drives = Drives::new()?;
    let (link, clock) = (drives.rig.pool.store().disks.all()[0].link().expect("every disk works"), drives.clock);
    let waits = |first: Lane, takes: Duration, second: Lane| {
        let (began, first) = (
            clock.now(),
            link.submit(first, move |_| {
                clock.sleep(takes);
                Ok(())
            }),
        );
        let waited = link.submit(second, move |link| link.list(Area::Root).map(|_| clock.since(began))).wait()?;
        first.wait().map(|()| waited.as_millis())
    };
    ensure!(waits(Lane::Read, SECOND / 50, Lane::Upkeep)? == 20);
    ensure!(waits(Lane::Read, SECOND, Lane::Upkeep)? == 40);
    ensure!(waits(Lane::Upkeep, SECOND, Lane::Read)? == 0);
    ensure!(waits(Lane::Sync, SECOND, Lane::Write)? == 1000 && waits(Lane::Write, SECOND, Lane::Sync)? == 1000);
    Ok(())
}

#[test]
fn a_short_file_lies_on_four_hard_drives_and_a_reshape_keeps_either_order_of_cells() -> Result<()> {
    for (seed, slots_with_data) in [(0, 6), (1, 4)] {
        let mut rig = Rig::new(Setup::tiny(6, 2), seed)?;
        rig.file("file", 48 << 10)?;
        rig.remount()?;
        let layout = rig.pool.store().config.layout();
        let slots = BTreeSet::from_iter(layout.data_cells().iter().map(|cell| layout.slots()[*cell as usize]));
        ensure!(slots.len() == slots_with_data, "{slots:?}");
        let own = rig.pool.store().config.get().layout;
        ensure!(rig.pool.store().committer.add_layout(&Layout::for_disks(6, None, None)?) == own);
    }
    Ok(())
}
