//! What must be true of a pool after its power has failed.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peelfs::disk::Area;
use peelfs::fs::{Ino, Kind, Stepwise};
use peelfs::meta::{Table, recover};
use peelfs::pool::Pool;
use peelfs::upkeep::Evacuate;

use crate::machine::{Image, Machine};
use crate::operation::{Noise, Operation};
use crate::picture::{self, Picture};
use crate::rig::{Promise, Setup, ensure_healthy};
use crate::server::file_of;

/// How many times the power was cut.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cuts {
    pub at_work: usize,
    pub in_recovery: usize,
}

pub struct Recovery<'a> {
    pub setup: &'a Setup,
    pub promise: &'a Promise,
    pub rng: &'a mut Rng,
}

fn plugged_but_offline(pool: &Pool, machine: &Machine) -> Vec<usize> {
    let offline = pool.store().disks.all().into_iter().filter(|disk| disk.is_offline());
    offline.map(|disk| machine.bay_of(&disk.path())).filter(|bay| machine.with(*bay, |bay, _| bay.plugged)).collect()
}

impl Recovery<'_> {
    /// Cuts the power at `moment`, and again during the recovery: at every step of it if `thorough`.
    pub fn check(&mut self, moment: &Image, thorough: bool, cuts: &mut Cuts) -> Result<()> {
        let mut moment = moment.clone();
        moment.calm();
        let first = moment.without_power(self.rng);
        cuts.at_work += 1;
        self.with_disks_lost(first.clone()).context("with disks lost")?;

        // When only the process dies, the next one sees bytes that the second cut can still take away.
        let mut start = if self.rng.u8(..4) == 0 { moment } else { first };
        if self.rng.bool() {
            start.0.iter_mut().for_each(|bay| bay.plugged = true);
        }
        let machine = Machine::new(start, self.rng.u64(..));
        machine.record();
        let (pool, found) = self.mount(&machine)?;
        if pool.store().epoch.is_writable() {
            for bay in plugged_but_offline(&pool, &machine) {
                pool.attendant.bring_online(&machine.media[bay])?;
            }
            self.resume(&pool).context("resuming")?;
        }
        let mut steps = machine.lock().moments.take().unwrap_or_default();
        if pool.store().epoch.is_writable() {
            ensure_no_leak(&pool, &machine, &found).context("deleting every file")?;
        }

        if !thorough {
            steps = self.rng.choice(steps).into_iter().collect();
        }
        for step in steps {
            cuts.in_recovery += 1;
            let second = step.without_power(self.rng);
            self.with_disks_lost(second).context("after a second cut, with disks lost")?;
        }
        Ok(())
    }

    fn mount(&mut self, machine: &Machine) -> Result<(Arc<Pool>, Picture)> {
        let pool = self.setup.open(machine, self.rng)?;
        let found = self.promise.check(&pool)?;
        let quorum = pool.store().disks.quorum();
        let members = (quorum.present, quorum.absent);
        // A disk that was offline helps the mount to begin if it must, and is then taken offline again.
        let offline = plugged_but_offline(&pool, machine).len();
        let majority = members.0 + offline > members.1 - offline;
        ensure!(
            pool.store().epoch.is_writable() == majority,
            "{members:?} are present and absent: {:?}",
            pool.reporter.read_only_reason()
        );
        Ok((pool, found))
    }

    /// Takes away as many disks as may be lost. No index outlives a machine here, so that goes too.
    pub fn with_disks_lost(&mut self, mut image: Image) -> Result<()> {
        let mut sound: Vec<usize> = (0..image.0.len()).filter(|bay| !self.promise.impaired.contains(bay)).collect();
        sound.retain(|bay| image.0[*bay].plugged && image.0[*bay].drive.used() > 0);
        self.rng.shuffle(&mut sound);
        let lost = &sound[..self.promise.tolerance - self.promise.impaired.len()];
        lost.iter().for_each(|bay| image.0[*bay].plugged = false);
        let machine = Machine::new(image, self.rng.u64(..));
        let (pool, _) = self.mount(&machine).with_context(|| format!("without {lost:?}"))?;
        if pool.store().epoch.is_writable() {
            let file = Operation::Create((Ino::ROOT, "afterwards".into()), Kind::File).perform(&pool.fs)?;
            Operation::Write(file.context("no file was made")?, 0, Noise::new(self.rng, 100)).perform(&pool.fs)?;
            pool.store().committer.sync()?;

            // The lost disks may hold a record that was never acknowledged, which must not come back with them.
            let mut image = machine.image().without_power(self.rng);
            lost.iter().for_each(|bay| image.0[*bay].plugged = true);
            let reunited = self.setup.open(&Machine::new(image, self.rng.u64(..)), self.rng)?;
            ensure!(picture::take(&reunited.fs)? == picture::take(&pool.fs)?, "{lost:?} brought back another history");
        }
        Ok(())
    }

    /// Does what a mounted pool does by itself, which has to finish whatever the cut interrupted.
    fn resume(&self, pool: &Pool) -> Result<()> {
        let evacuate = Evacuate::Only(Vec::new());
        if pool.upkeep().repairer.has_unfinished_change() || pool.upkeep().repairer.outlook(&evacuate).0 {
            pool.upkeep().repair("repair", &evacuate)?;
            self.promise.check(pool)?;
        }
        ensure!(!pool.upkeep().repairer.has_unfinished_change(), "the change to the pool is not finished");
        let scrub = pool.upkeep().scrub()?;
        let unknown = !scrub.tally.is_empty() && !self.promise.rotten;
        ensure!(!unknown, "a scrub found damage that the pool did not know of: {:?}", scrub.tally);
        if pool.store().disks.quorum().absent == 0 { ensure_healthy(pool) } else { Ok(()) }
    }
}

/// Deletes every file, after which nothing of them may be left in the tree or on the disks.
pub fn ensure_no_leak(pool: &Pool, machine: &Machine, files: &Picture) -> Result<()> {
    fn empty(pool: &Pool, files: &Picture, directory: Ino) -> Result<()> {
        for (name, ino) in &files[&directory].entries {
            empty(pool, files, *ino)?;
            pool.fs.remove(directory, name, files[ino].kind == Kind::Directory)?;
        }
        Ok(())
    }
    empty(pool, files, Ino::ROOT)?;
    pool.fs.snapshots().delete(&pool.fs.snapshots().all().into_iter().map(|(id, _)| id).collect())?;
    for job in [&*pool.fs.pruner as &dyn Stepwise, &*pool.fs.orphans] {
        while job.is_due() {
            job.step()?;
        }
    }
    files[&Ino::ROOT].xattrs.keys().try_for_each(|name| pool.fs.remove_xattr(Ino::ROOT, name))?;
    pool.store().finish()?;

    use Table::*;
    let of_stripes = [Stripe, Live, Owners, Tail, Group, GroupMember, Fullness];
    for table in
        [&of_stripes[..], &Table::OF_FILES, &[Shared, Held, Snapshot, Old, Lifetime, Deleted, Rollback, FolderBytes]]
            .concat()
    {
        let mut keys = 0;
        pool.store().transactions.view().tree().scan(&table.key(), &table.key(), |_, _| {
            keys += 1;
            Ok(true)
        })?;
        ensure!(keys == usize::from(table == Inode), "{table:?} still has {keys} keys");
    }
    let history = recover(&pool.store().disks)?;
    let mut needed = vec![Area::Journal.file(history.position.journal)];
    needed.extend(history.runs.iter().map(|run| run.name()));
    for (disk, _) in pool.store().disks.online() {
        let held = machine.with(machine.bay_of(&disk.path()), |bay, _| Area::NESTED.map(|area| bay.drive.names(area)));
        let mut held = Vec::from_iter(held.concat().iter().map(file_of));
        held.dedup();
        ensure!(held == needed, "{:?} holds {held:?} and needs {needed:?}", disk.path());
    }
    Ok(())
}
