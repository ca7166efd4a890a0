//! Everything at once on real threads, to find races and deadlocks.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::RwLock;
use peelfs::fs::{Fs, Ino, Kind, Rename};
use peelfs::pool::Schedule;
use peelfs::upkeep::Evacuate;

use crate::machine::Machine;
use crate::operation::{Noise, Operation};
use crate::recovery::ensure_no_leak;
use crate::rig::{Rig, Setup, ensure_healthy};
use crate::{picture, seeds};

const WRITERS: usize = 3;
const FILES: usize = 4 * WRITERS;
const ROUNDS: usize = 8;
const PAUSE: Duration = Duration::from_millis(3);

/// A version of a file, which starts with its own number. No version is shorter than the one before.
fn contents(file: usize, version: u64) -> Vec<u8> {
    let noise = Noise { seed: version << 8 | file as u64, len: 500 + file * file * 300 };
    [&version.to_le_bytes()[..], &noise.bytes()].concat()
}

/// The version that a file has, which must be whole.
fn version(fs: &Fs, file: usize) -> Result<u64> {
    version_in(fs, Ino::ROOT, file)
}

fn version_in(fs: &Fs, root: Ino, file: usize) -> Result<u64> {
    let (ino, _) = fs.lookup(root, file.to_string().as_bytes())?;
    let bytes = fs.read(ino, 0, 1 << 16);
    fs.forget(ino, 1);
    let bytes = bytes.with_context(|| format!("reading file {file}"))?;
    let version = u64::from_le_bytes(*bytes.first_chunk().context("a file is empty")?);
    ensure!(bytes[..] == contents(file, version), "file {file} is garbled");
    Ok(version)
}

/// Writes a version, in place or as a new file that is renamed over the old one.
fn write(fs: &Fs, file: usize, version: u64, in_place: bool) -> Result<()> {
    let (name, draft) = ((Ino::ROOT, file.to_string()), (Ino::ROOT, format!("{file}.new")));
    if in_place {
        let (ino, _) = fs.lookup(Ino::ROOT, name.1.as_bytes())?;
        fs.forget(ino, 1);
        return Ok(fs.write(ino, 0, &contents(file, version), false)?);
    }
    let ino = Operation::Create(draft.clone(), Kind::File).perform(fs)?.context("no file was made")?;
    fs.write(ino, 0, &contents(file, version), false)?;
    Operation::Rename(draft, name, Rename::Replace).perform(fs)?;
    Ok(())
}

struct Stress {
    rig: Rig,
    synced: [AtomicU64; FILES],
    /// The one disk that is away or behind.
    impaired: RwLock<Option<usize>>,
    over: AtomicBool,
}

/// Ends the other threads when one ends, even by a panic.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Stress {
    fn repeat(&self, seed: u64, mut step: impl FnMut(&mut Rng) -> Result<()>) -> Result<()> {
        let (_ending, mut rng) = (Ending(&self.over), Rng::with_seed(seed));
        while !self.over.load(SeqCst) {
            step(&mut rng)?;
            thread::sleep(PAUSE.mul_f32(rng.f32()));
        }
        Ok(())
    }

    fn write(&self, writer: usize, rng: &mut Rng) -> Result<()> {
        let (pool, file) = (&self.rig.pool, writer + WRITERS * rng.usize(..FILES / WRITERS));
        let next = version(&pool.fs, file)? + 1;
        write(&pool.fs, file, next, rng.bool())?;
        if rng.bool() {
            pool.store().committer.sync()?;
            self.synced[file].store(next, SeqCst);
        }
        Ok(())
    }

    fn check(&self, fs: &Fs, synced: [u64; FILES]) -> Result<()> {
        for (file, synced) in synced.into_iter().enumerate() {
            ensure!(version(fs, file)? >= synced, "file {file} has lost version {synced}");
        }
        Ok(())
    }

    fn synced(&self) -> [u64; FILES] {
        self.synced.each_ref().map(|synced| synced.load(SeqCst))
    }

    /// A snapshot has all that was synced before it, and stays as it is while everything else moves.
    fn snapshot(&self) -> Result<()> {
        let (fs, synced) = (&self.rig.pool.fs, self.synced());
        let root = Operation::Snapshot.perform(fs)?.context("no snapshot was taken")?;
        let versions = || (0..FILES).map(|file| version_in(fs, root, file)).collect::<Result<Vec<_>>>();
        let taken = versions()?;
        ensure!(taken.iter().zip(&synced).all(|(taken, synced)| taken >= synced), "a snapshot is too old");
        self.rig.pool.relocator().compact(|_| true)?;
        ensure!(versions()? == taken, "a snapshot has changed");
        Operation::DeleteSnapshot(root).perform(fs).map(drop).context("deleting a snapshot")
    }

    fn chore(&self, rng: &mut Rng) -> Result<()> {
        let pool = &self.rig.pool;
        match rng.u8(..8) {
            6 | 7 => self.snapshot()?,
            0 => pool.store().committer.checkpoint()?,
            1 => drop(pool.relocator().compact(|_| true)?),
            2 => drop(pool.upkeep().scrub()?),
            3 => drop(pool.reporter.status()?),
            // As the watcher does. Only the scheduler has surveys forgotten, which holds up the end of a replace.
            4 => pool.store().surveyor.survey_if_small(),
            _ => drop(pool.store().reclaimer.reclaim()),
        }
        Ok(())
    }

    /// Cuts the power of a copy of the disks, and loses as many as may be lost.
    fn cut(&self, rng: &mut Rng) -> Result<()> {
        let (impaired, synced, mut image) = {
            let impaired = self.impaired.read();
            (*impaired, self.synced(), self.rig.machine.image().without_power(rng))
        };
        for bay in [impaired, None].map(|bay| bay.unwrap_or_else(|| rng.usize(..image.0.len()))) {
            image.0[bay].plugged = false;
        }
        let pool = Setup { threads: false, ..self.rig.setup.clone() }.open(&Machine::new(image, 0), rng)?;
        self.check(&pool.fs, synced).context("after a cut")
    }

    /// Takes disks away and brings them back, and replaces them.
    fn disturb(&self, rng: &mut Rng) -> Result<()> {
        let (_ending, Rig { pool, machine, setup, .. }) = (Ending(&self.over), &self.rig);
        let mut blank = setup.disks;
        for _ in (0..ROUNDS).take_while(|_| !self.over.load(SeqCst)) {
            let bay = (blank + rng.usize(1..=setup.disks)) % (setup.disks + 1);
            if rng.u8(..3) == 0 {
                pool.membership
                    .replace_disk(self.rig.disk_in(bay)?, &machine.media[std::mem::replace(&mut blank, bay)])?;
            } else {
                *self.impaired.write() = Some(bay);
                machine.with(bay, |bay, rng| bay.unplug(rng));
                thread::sleep(10 * PAUSE);
                pool.watcher.look(true);
                thread::sleep(10 * PAUSE);
                machine.with(bay, |bay, _| bay.plugged = true);
                while pool.store().disks.quorum().absent > 0 {
                    pool.watcher.look(true);
                }
            }
            pool.upkeep().repair("repair", &Evacuate::Only(Vec::new()))?;
            ensure_healthy(pool)?;
            *self.impaired.write() = None;
            thread::sleep(10 * PAUSE);
        }
        Ok(())
    }
}

#[test]
fn writers_readers_and_upkeep_run_together_while_disks_come_and_go() {
    seeds::each(3, |seed| {
        let rig = Rig::new(
            Setup { disks: 6 + seed as usize % 2, threads: true, ..Setup::tiny(6, 2).packed(4 * seed) },
            seed,
        )?;
        (0..FILES).try_for_each(|file| write(&rig.pool.fs, file, 0, false))?;
        rig.pool.store().committer.sync()?;
        rig.pool.start(Schedule { commit: PAUSE, ..Schedule::default() })?;
        let stress = &Stress { rig, synced: Default::default(), impaired: RwLock::default(), over: false.into() };
        let (mut rng, fs) = (Rng::with_seed(seed), &stress.rig.pool.fs);
        thread::scope(|scope| {
            let spawn = |role: usize| {
                let seed = rng.u64(..);
                let step = move |rng: &mut Rng| match role.checked_sub(WRITERS) {
                    None => stress.write(role, rng),
                    Some(0) => stress.check(fs, stress.synced()),
                    Some(1) => stress.cut(rng),
                    Some(_) => stress.chore(rng),
                };
                scope.spawn(move || stress.repeat(seed, step))
            };
            let threads: Vec<_> = (0..WRITERS + 4).map(spawn).collect();
            let disturbed = stress.disturb(&mut rng);
            threads.into_iter().try_for_each(|thread| thread.join().expect("no thread panics")).and(disturbed)
        })?;
        ensure!(stress.synced().iter().any(|version| *version > 0), "the writers got nowhere");
        let files = picture::take(fs)?;
        stress.rig.pool.close()?;
        let pool = Setup { threads: false, ..stress.rig.setup.clone() }.open(&stress.rig.machine, &mut rng)?;
        ensure!(picture::take(&pool.fs)? == files, "the files changed with the mount");
        ensure_no_leak(&pool, &stress.rig.machine, &files)
    });
}
