//! Drives that hang, are slow or sleep, under the timeouts that ship.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use peelfs::clock::Clock;
use peelfs::disk::Timing;
use peelfs::fs::Ino;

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
        let (time, setup) = (MadeUpTime::own(), Setup { timeout: Timing::default().timeout, ..Setup::tiny(6, 2) });
        let (mut rig, clock) = (Rig::new(setup, 0)?, time.clock());
        let (small, large) = (rig.file("small", 1000)?, rig.file("large", LARGE)?);
        rig.unmount()?;
        let ready = Arc::new(Mutex::new([Some(clock.now()); 6]));
        let (shared, mut last_start) = (ready.clone(), clock.now());
        rig.machine.lock().delay = Some(Box::new(move |bay| {
            let start = || {
                last_start = last_start.max(clock.now()) + 10 * SECOND;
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
