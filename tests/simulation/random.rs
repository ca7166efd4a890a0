//! Long runs of random operations and misfortunes, compared with the model.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use peelfs::disk::Area;
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind, Seek};
use peelfs::pool::State;

use crate::machine::{Faults, Image, Machine};
use crate::operation::{Noise, Operation};
use crate::recovery::{Recovery, ensure_no_leak};
use crate::rig::{Promise, Rig, Setup};
use crate::{guard, picture, seeds};

/// Disks, width and tolerance. Each keeps a majority with t disks gone, and so can go on being written.
const POOLS: [(usize, usize, usize); 6] = [(3, 3, 1), (6, 6, 2), (5, 5, 2), (7, 4, 1), (8, 6, 2), (8, 8, 3)];

struct Run {
    rig: Rig,
    longest: usize,
    /// The disks as they were some time ago.
    past: Image,
    /// How many paths were found unreadable, and rightly listed as such.
    unreadable: usize,
}

impl Run {
    fn new(seed: u64, index: Option<PathBuf>) -> Result<Run> {
        let (disks, width, t) = POOLS[seed as usize % POOLS.len()];
        // The larger segments have cells of several blocks.
        let (segment, longest) = if seed % 5 < 3 { (48 << 10, 20_000) } else { (512 << 10, 90_000) };
        let rig = Rig::new(
            Setup {
                disks,
                segment,
                index,
                sharing: seed % 7 < 3,
                folders: seed % 4 == 1,
                ..Setup::tiny(width, t).packed(seed / 2)
            },
            seed,
        )?;
        Ok(Run { past: rig.machine.image(), rig, longest, unreadable: 0 })
    }

    fn steps(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|step| {
            let kind = self.rig.rng.u8(..24);
            self.step(kind).with_context(|| format!("step {step}, of kind {kind}"))
        })
    }

    fn step(&mut self, kind: u8) -> Result<()> {
        let rig = &mut self.rig;
        rig.churn(5, self.longest)?;
        let (pool, cramped) = (rig.pool.clone(), rig.cramped);
        let chore = |done: Result<(), Error>| if cramped && done == Err(Error::NoSpace) { Ok(()) } else { done };
        match kind {
            0..3 => rig.sync()?,
            3 => chore(pool.store().committer.flush())?,
            4 => chore(pool.store().committer.checkpoint())?,
            5 => chore(pool.relocator().compact(|usage| usage.reclaimable() > 0).map(drop))?,
            6 => chore(pool.upkeep().compactor.compact(true).map(drop))?,
            7 => {
                pool.store().reclaimer.reclaim();
                pool.store().committer.copy_checkpoint();
                pool.store().committer.catch_up();
                pool.store().space.grow_reserve_files();
                self.past = rig.machine.image();
            }
            8 => pool.watcher.look(true),
            9 => rig.remount()?,
            10 => rig.crash()?,
            11 | 22 => self.crash_midway()?,
            12..16 if rig.promise.impaired.len() < rig.setup.t => self.harm(),
            16 | 17 => self.heal()?,
            18 => {
                let mut image = rig.machine.image().without_power(&mut rig.rng);
                image.calm();
                let setup = Setup { index: None, ..rig.setup.clone() };
                Recovery { setup: &setup, promise: &rig.promise, rng: &mut rig.rng }.with_disks_lost(image)?;
            }
            19 if rig.rng.bool() => self.heal().and_then(|()| self.lose_too_much())?,
            20 if rig.rng.u8(..4) == 0 => self.heal().and_then(|()| self.fill())?,
            21 => self.check_holes()?,
            _ => {
                rig.verify()?;
                while pool.upkeep().mender.mend()? {}
            }
        }
        Ok(())
    }

    /// Cuts the power in the middle of a step, while the disks go on with whatever faults they have.
    fn crash_midway(&mut self) -> Result<()> {
        self.rig.machine.record();
        let kind = [0, 3, 4, 5, 9, 16][self.rig.rng.usize(..6)];
        self.step(kind)?;
        let rig = &mut self.rig;
        rig.promise();
        let moments = std::mem::take(&mut rig.moments);
        if let Some((image, promise)) = rig.rng.choice(moments) {
            (rig.machine, rig.promise) = (Machine::new(image, 0), Promise::clone(&promise));
        }
        rig.crash()
    }

    fn harm(&mut self) {
        let rig = &mut self.rig;
        let (victim, kind) = (rig.victim(), rig.rng.u8(..8));
        rig.promise.rotten |= kind > 2;
        rig.cramped |= kind == 2;
        let none = Faults::default();
        rig.machine.with(victim, |bay, rng| match kind {
            0 => bay.unplug(rng),
            1 => bay.faults = Faults { write: 0.2, ..none },
            2 => bay.faults = Faults { sync: 0.2, ..none },
            3 => bay.faults = Faults { list: 0.1, read: 0.3, ..none },
            4 => bay.faults = Faults { misdirect: 0.3, ..none },
            5 => bay.faults = Faults { ignore: 0.3, ..none },
            6 => bay.drive().rot(rng),
            _ => {
                bay.drive = self.past.0[victim].drive.clone();
                if rng.bool() {
                    bay.unplug(rng);
                }
            }
        });
    }

    fn heal(&mut self) -> Result<()> {
        self.rig.cramped = false;
        self.rig.reconnect();
        self.rig.repair()
    }

    fn check_holes(&mut self) -> Result<()> {
        let Rig { model, pool, rng, .. } = &mut self.rig;
        for (ino, node) in model.nodes.iter().filter(|(_, node)| node.kind == Kind::File && !node.data.is_empty()) {
            let at = rng.usize(..node.data.len());
            let next = |hole| node.data[at..].iter().position(|byte| (*byte == 0) == hole).map(|by| (at + by) as u64);
            ensure!(pool.fs.seek(*ino, at as u64, Seek::Data).ok() == next(false), "the data of {ino:?} after {at}");
            let hole = next(true).unwrap_or(node.data.len() as u64);
            ensure!(pool.fs.seek(*ino, at as u64, Seek::Hole)? == hole, "the hole of {ino:?} after {at}");
            let len = rng.usize(..=node.data.len() - at);
            ensure!(
                pool.fs.read(*ino, at as u64, len)?[..] == node.data[at..][..len],
                "{len} bytes of {ino:?} at {at}"
            );
        }
        Ok(())
    }

    /// Fills the pool. All that it accepted must be stored, and deleting must make room again.
    fn fill(&mut self) -> Result<()> {
        let rig = &mut self.rig;
        let spare = rig.pool.store().space.reserve() as usize + (200 << 10);
        rig.machine.lock().image.0.iter_mut().for_each(|bay| bay.room = bay.drive.used() + spare);
        rig.pool.watcher.look(true);
        let file = rig.file("filler", 1)?;
        rig.cramped = true;
        loop {
            let (len, noise) = (rig.model.nodes[&file].data.len(), Noise::new(&mut rig.rng, 150_000));
            rig.perform(&Operation::Write(file, len, noise))?;
            if rig.model.nodes[&file].data.len() == len {
                break;
            }
        }
        rig.churn(10, self.longest)?;
        rig.cramped = false;
        rig.sync()?;
        rig.crash()?;
        for root in picture::snapshots(&rig.model.nodes) {
            rig.perform(&Operation::DeleteSnapshot(root))?;
        }
        for (path, ino) in picture::paths(&rig.model.picture()) {
            if ino == file || (rig.setup.sharing && rig.model.nodes[&ino].kind == Kind::File) {
                rig.perform(&Operation::Truncate(ino, 0)).with_context(|| format!("emptying {path}"))?;
            }
        }
        rig.perform(&Operation::Remove((Ino::ROOT, "filler".into()), false))?;
        rig.file("filler", 20_000).context("writing after deleting")?;
        rig.perform(&Operation::Remove((Ino::ROOT, "filler".into()), false))?;
        self.heal()
    }

    /// On a copy of the disks, loses more than the pool tolerates: whole disks, or shards that rot as well.
    fn lose_too_much(&mut self) -> Result<()> {
        let rig = &mut self.rig;
        rig.remount()?;
        let (mut image, rng) = (rig.machine.image(), &mut rig.rng);
        let mut bays: Vec<usize> = (0..rig.setup.disks).collect();
        rng.shuffle(&mut bays);
        let (lost, left) = bays.split_at(rng.usize(rig.setup.t..rig.setup.disks));
        lost.iter().for_each(|bay| image.0[*bay].plugged = false);
        let rotten = lost.len() == rig.setup.t || rng.bool();
        for bay in left.iter().filter(|_| rotten) {
            let drive = image.0[*bay].drive();
            for name in drive.names(Area::Shards) {
                let mut bytes = drive.contents(&name);
                let at = rng.usize(..bytes.len());
                bytes[at] ^= u8::from(rng.u8(..3) == 0);
                drive.tamper(&name, Some(&bytes));
            }
        }
        let pool = Setup { index: None, ..rig.setup.clone() }.open(&Machine::new(image, 0), rng)?;
        ensure!(pool.store().epoch.is_writable() == (lost.len() == rig.setup.t), "it is writable without {lost:?}");
        if rotten {
            pool.upkeep().scrub()?;
        }
        let (status, files, mut unreadable) = (pool.reporter.status()?, rig.model.picture(), BTreeSet::new());
        for (path, ino) in picture::all_paths(&files, &pool.fs) {
            match picture::read_node(&pool.fs, ino) {
                Ok(node) => ensure!(node == files[&ino], "{path} is wrong without {lost:?}"),
                Err(error) if error.downcast_ref() == Some(&Error::Lost) => drop(unreadable.insert(path)),
                Err(error) => return Err(error),
            }
        }
        let listed: BTreeSet<String> = status.damaged_files.into_iter().collect();
        ensure!(listed == unreadable, "without {lost:?}, status lists {listed:?}, and {unreadable:?} cannot be read");
        ensure!((status.state == State::DataLoss) != listed.is_empty(), "the state is {:?}", status.state);
        self.unreadable += listed.len();
        Ok(())
    }

    fn finish(mut self) -> Result<usize> {
        self.heal()?;
        self.lose_too_much()?;
        self.rig.verify()?;
        ensure_no_leak(&self.rig.pool, &self.rig.machine, &self.rig.model.picture())?;
        self.rig.pool.close()?;
        Ok(self.unreadable)
    }
}

#[test]
fn random_operations_and_misfortunes_match_the_model() {
    let mut unreadable = 0;
    seeds::each(30, |seed| {
        let mut run = Run::new(seed, None)?;
        run.steps(120)?;
        unreadable += run.finish()?;
        Ok(())
    });
    assert!(unreadable > 0 || seeds::replayed().is_some(), "no run lost a file, so no list of them was checked");
}

#[test]
fn the_sled_index_matches_the_model_as_its_pages_split_and_empty() {
    seeds::each(2, |seed| {
        let index = guard::scratch()?;
        let mut run = Run::new(if seed == 1 { 16 } else { seed }, Some(index.path().into()))?;
        for round in 0..2 {
            run.heal()?;
            // Each name fills a tenth of a page, in each of two tables.
            let mut names: Vec<String> = (0..240).map(|name| format!("{round}{name:0200}")).collect();
            run.rig.rng.shuffle(&mut names);
            for batch in names.chunks(80) {
                batch.iter().try_for_each(|name| run.rig.file(name, 50).map(drop))?;
                run.rig.pool.store().committer.checkpoint()?;
                run.rig.sync()?;
                run.rig.verify()?;
            }
            run.steps(12)?;
            run.heal()?;
            run.rig.remount()?;
            for batch in names.chunks(80) {
                for name in batch {
                    run.rig.perform(&Operation::Remove((Ino::ROOT, name.clone()), false))?;
                }
                run.rig.verify()?;
                run.rig.pool.store().committer.checkpoint()?;
                run.rig.sync()?;
                run.rig.verify()?;
            }
            run.steps(12)?;
            ensure!(run.rig.pool.store().committer.index_trouble().is_none(), "the index was not in sled");
        }
        run.finish().map(drop)
    });
}
