//! A second machine takes a pool of buckets over while the first is paused in the middle of a request.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use peelfs::fs::{Ino, Kind};
use peelfs::pool::{Access, Pool};
use peelfs::upkeep::Evacuate;

use crate::machine::Machine;
use crate::mishap::at_every;
use crate::operation::{Noise, Operation};
use crate::picture::{self, Picture};
use crate::rig::{Rig, Setup, ensure_healthy};
use crate::seeds;
use crate::server::Conditional;

/// What the first machine is doing, given a way to write and sync a file. It goes on after every error.
type Task = fn(&mut Rig, &mut dyn FnMut(&mut Rig));

const TASKS: [Task; 4] = [
    |rig, step| (0..3).for_each(|_| step(rig)),
    |rig, step| {
        (0..3).for_each(|file| _ = rig.perform(&Operation::Remove((Ino::ROOT, format!("old{file}")), false)));
        step(rig);
        let _ = (rig.compact(), rig.checkpoint(), rig.sweep());
    },
    |rig, step| {
        let _ = (rig.ask_to_add(rig.setup.disks), rig.run_repair(false), rig.sweep());
        step(rig);
    },
    |rig, step| {
        let _ = (rig.ask_to_replace(0, rig.setup.disks), rig.run_repair(false), rig.sweep());
        step(rig);
    },
];

/// The second machine, with the files as it found them.
struct Successor {
    pool: Arc<Pool>,
    found: Picture,
}

fn take_over(setup: &Setup, machine: &Machine, rng: &mut Rng) -> Result<Successor> {
    let pool = setup.open(machine, rng)?;
    ensure!(pool.store().epoch.is_writable(), "it is read-only: {:?}", pool.reporter.read_only_reason());
    let found = picture::take(&pool.fs)?;
    let file = Operation::Create((Ino::ROOT, "second".into()), Kind::File).perform(&pool.fs)?;
    Operation::Write(file.context("no file was made")?, 0, Noise::new(rng, 100_000)).perform(&pool.fs)?;
    pool.store().committer.flush()?;
    // Going back puts shards where the first machine is about to delete them.
    if rng.bool() {
        let _nothing_to_cancel = pool.canceller.cancel();
    }
    pool.upkeep().repair("repair", &Evacuate::All)?;
    pool.store().committer.commit()?;
    Ok(Successor { pool, found })
}

fn prepare(disks: usize, seed: u64) -> Result<Rig> {
    let mut rig = Rig::new(Setup { buckets: u32::MAX, ..Setup::tiny(disks, disks / 3) }, seed)?;
    // The other pools have one bucket of each kind.
    if seed.is_multiple_of(2) {
        let mut state = rig.machine.lock();
        state.image.0.iter_mut().flat_map(|bay| &mut bay.remote).for_each(|it| it.conditional = Conditional::Ignored);
    }
    for file in 0..4 {
        rig.file(&format!("old{file}"), 30_000)?;
        rig.seal()?;
    }
    rig.sync()?;
    Ok(rig)
}

/// Says whether the task lasted until the takeover.
fn attempt(mut rig: Rig, seed: u64, after: u64) -> Result<bool> {
    let (second, successor) = (rig.machine.beside(), Arc::new(Mutex::new(None)));
    let (setup, mut rng, slot) = (rig.setup.clone(), rig.rng.fork(), successor.clone());
    rig.machine.arm(after, move |_| *slot.lock() = Some(take_over(&setup, &second, &mut rng)));

    let mut files = 0;
    let mut step = |rig: &mut Rig| {
        files += 1;
        let _ = rig.file(&format!("new{files}"), 9_000 * files).and_then(|_| rig.sync());
        rig.chores();
    };
    TASKS[seed as usize % TASKS.len()](&mut rig, &mut step);
    rig.machine.disarm();
    let Some(successor) = successor.lock().take() else { return Ok(false) };
    let Successor { pool, found } = successor.context("taking over")?;
    let expected = picture::take(&pool.fs)?;
    if after.is_multiple_of(2) {
        pool.close()?;
    }

    // The first tries all that it can to get the pool back.
    for _ in 0..2 {
        rig.look();
        rig.sweep();
        step(&mut rig);
    }
    ensure!(!rig.is_writable(), "both machines write");
    ensure!(rig.promise.pictures.iter().any(|picture| **picture == found), "an acknowledged commit is lost");
    let _ = rig.close();

    if after % 2 == 1 {
        pool.watcher.look(true);
        pool.close().context("the second machine was disturbed")?;
    }
    let third = Pool::open(&rig.machine.beside().media, rig.setup.options(Access::Write, seed))?;
    ensure!(picture::take(&third.fs)? == expected, "the first machine has changed the files");
    ensure_healthy(&third).context("the first machine has deleted something")?;
    ensure!(third.upkeep().scrub()?.tally.is_empty(), "the first machine has damaged something");
    Ok(true)
}

#[test]
fn a_paused_writer_can_neither_acknowledge_nor_destroy() {
    seeds::each(5, |seed| {
        let (disks, stride) = if seed % 5 == 4 { (6, 7) } else { (3, 1) };
        at_every(stride, |after| attempt(prepare(disks, seed)?, seed, after))
    });
}

#[test]
fn leaving_out_the_fence_is_caught() {
    for (task, harm) in [(0, "an acknowledged commit is lost"), (1, "the first machine has")] {
        let is_caught = (0..80).any(|after| {
            let rig = prepare(3, task).unwrap();
            rig.machine
                .lock()
                .image
                .0
                .iter_mut()
                .flat_map(|bay| &mut bay.remote)
                .for_each(|bay| bay.is_unfenced = true);
            attempt(rig, task, after).is_err_and(|error| format!("{error:#}").contains(harm))
        });
        assert!(is_caught, "without the fence, nothing showed that {harm}");
    }
}

#[test]
fn a_writer_goes_on_if_whoever_took_its_leases_wrote_nothing() -> Result<()> {
    let mut rig = prepare(3, 0)?;
    let reader = Pool::open(&rig.machine.beside().media, rig.setup.options(Access::Read, 1))?;
    rig.file("meanwhile", 5_000)?;
    ensure!(rig.fsync().is_err(), "a commit was acknowledged without a lease");
    reader.close()?;
    rig.look();
    rig.sync()?;
    rig.crash()?;
    rig.repair()
}

/// The length that the newest lease of each of the first six buckets claims.
fn lease_millis(rig: &Rig) -> Vec<u64> {
    rig.machine.lock().image.0.iter().flat_map(|bay| &bay.remote).take(6).map(|it| it.lease_millis()).collect()
}

#[test]
fn a_writer_that_has_lost_most_of_its_buckets_lets_the_rest_run_out_until_it_has_them_again() -> Result<()> {
    let mut rig = prepare(6, 1)?;
    let usual = lease_millis(&rig);
    let reader = Pool::open(&rig.machine.beside().media[..4], rig.setup.options(Access::Read, 1))?;
    // It would take the four back at once, since every lease here looks old.
    rig.pool.watcher.look(false);
    rig.machine.lock().image.0[..4].iter_mut().for_each(|bay| bay.plugged = false);
    rig.pool.watcher.look(false);
    ensure!(lease_millis(&rig)[4..] == [3000; 2], "it keeps {:?}", lease_millis(&rig));
    rig.machine.lock().image.0[..4].iter_mut().for_each(|bay| bay.plugged = true);
    reader.close()?;
    rig.look();
    ensure!(lease_millis(&rig) == usual, "it has only {:?}", lease_millis(&rig));
    rig.file("after", 5_000)?;
    rig.sync()
}
