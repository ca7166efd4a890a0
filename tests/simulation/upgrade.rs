//! The upgrade from format 1, and the ways of a large pool, which does in the background what a small one does at once.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peelfs::disk::Area;
use peelfs::meta::Table;
use peelfs::pool::{Access, Pool};
use peelfs::upkeep::Evacuate;

use crate::cuts::cut_everywhere;
use crate::machine::{Filesystem, Image, Machine};
use crate::model::Model;
use crate::recovery::{Cuts, ensure_no_leak};
use crate::rig::{Promise, Rig, Setup};
use crate::{guard, picture, seeds};

/// The disks of a pool that release 0.1 wrote for this test.
fn format_1() -> Result<Image> {
    let (scratch, mut image) = (guard::scratch()?, Image::blank(7, Filesystem::ROOMY));
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen/upgrade/pool.tgz");
    ensure!(Command::new("tar").arg("-xzf").arg(archive).current_dir(&scratch).status()?.success(), "tar failed");
    for (disk, bay) in (1..=6).zip(&mut image.0) {
        for area in [Area::Root].into_iter().chain(Area::NESTED) {
            for file in std::fs::read_dir(scratch.path().join(format!("disk{disk}")).join(area.directory()))? {
                let file = file?;
                if file.file_type()?.is_file() {
                    bay.drive()
                        .tamper(&area.file(file.file_name().to_string_lossy()), Some(&std::fs::read(file.path())?));
                }
            }
        }
    }
    Ok(image)
}

fn versions(machine: &Machine) -> Vec<u8> {
    machine.image().0[..6].iter().map(|bay| bay.drive.contents(&Area::Root.file("label.a"))[8]).collect()
}

fn upgrade(old: &Image, seed: u64) -> Result<()> {
    let (setup, mut rng, mut image) = (Setup::tiny(6, 2), Rng::with_seed(seed), old.clone());
    let away: BTreeSet<usize> = rng.choose_multiple(0..6, seed as usize % 3).into_iter().collect();
    away.iter().for_each(|bay| image.0[*bay].plugged = false);
    let machine = Machine::new(image, seed);
    let reading = Pool::open(&machine.media, setup.options(Access::Read, 0))?;
    let model = Model::new(picture::take(&reading.fs)?);
    ensure!(reading.store().catalog.sums().stripe_count() > 8, "the upgrade would be one step");
    reading.close()?;
    ensure!(machine.lock().calls.changing == 0, "reading format 1 wrote to it");

    machine.record();
    let promise =
        Promise { pictures: vec![Arc::new(model.picture())], tolerance: 2, impaired: away.clone(), rotten: false };
    let pool = setup.open(&machine, &mut rng)?;
    let mut rig = Rig { setup, machine, pool, model, rng, promise, moments: Vec::new(), cramped: false };
    ensure!(rig.pool.store().catalog.is_upgrading(), "the mount waited for the upgrade");
    let of_format_1 = rig.pool.store().transactions.view().tree().get::<u8>(&Table::Config.key())?;
    ensure!(of_format_1.is_none(), "release 0.1 would find its configuration");
    while rig.pool.store().catalog.is_upgrading() || !rig.pool.fs.linker.is_done() {
        rig.pool.upkeep().take_turn();
        (0..3).try_for_each(|_| peelfs::fs::Stepwise::step(&*rig.pool.fs.linker))?;
        rig.churn(1, 5_000)?;
        rig.sync()?;
        rig.pool.store().committer.commit()?;
        if rig.rng.u8(..4) == 0 {
            rig.pool.store().committer.checkpoint()?;
        }
    }
    ensure!(
        versions(&rig.machine).iter().enumerate().all(|(bay, version)| *version == 2 - u8::from(away.contains(&bay)))
    );
    rig.reconnect();
    rig.repair()?;
    ensure!(versions(&rig.machine) == [2; 6], "a disk that came back keeps its old label");
    rig.verify()?;
    cut_everywhere(rig, &mut Cuts::default())
}

#[test]
fn the_upgrade_survives_a_cut_at_any_moment_with_disks_away() -> Result<()> {
    let old = format_1()?;
    seeds::each(3, |seed| upgrade(&old, seed));
    Ok(())
}

#[test]
fn damaged_files_are_found_in_format_1_as_in_format_2() -> Result<()> {
    let (setup, machine) = (Setup::tiny(6, 2), Machine::new(format_1()?, 0));
    let damaged = || -> Result<_> {
        let pool = Pool::open(&machine.media[3..], setup.options(Access::Read, 0))?;
        Ok((pool.reporter.status()?.damaged_files, pool.store().catalog.is_upgrading(), pool.close()?))
    };
    let before = damaged()?;
    let pool = setup.open(&machine, &mut Rng::with_seed(0))?;
    while pool.upkeep().take_turn() {}
    pool.close()?;
    let mut after = damaged()?;
    // It has been sealed meanwhile, and may lie on any disk.
    after.0.retain(|path| path != "/in-the-journal");
    ensure!(before.1 && !after.1 && before.0.len() > 8 && before.0 == after.0, "{before:?} and {after:?}");
    Ok(())
}

#[test]
fn a_large_pool_keeps_a_replaced_disk_until_the_new_one_is_seen_to_have_its_shards() -> Result<()> {
    for is_clean in [false, true] {
        let mut rig = Rig::new(Setup { small: 0, ..Setup::tiny(6, 2) }, 0)?;
        (0..80).try_for_each(|file| rig.file(&format!("old{file}"), 48 << 10).map(drop))?;
        rig.sync()?;
        rig.ask_to_replace(0, 6)?;
        rig.pool.upkeep().request_repair("replace", Evacuate::Only(Vec::new()))?;
        let copied = |rig: &Rig| rig.machine.with(6, |bay, _| bay.drive.names(Area::Shards));
        while copied(&rig).is_empty() {
            rig.pool.upkeep().take_turn();
        }
        let image = if is_clean { rig.pool.close().map(|()| rig.machine.image())? } else { rig.machine.image() };
        let (machine, shards) = (Machine::new(image, 0), copied(&rig));
        shards[1..6].iter().for_each(|shard| machine.with(6, |bay, _| bay.drive().tamper(shard, None)));
        (4..6).for_each(|bay| machine.with(bay, |bay, _| bay.plugged = false));
        let pool = rig.setup.open(&machine, &mut rig.rng)?;
        pool.upkeep().repair("repair", &Evacuate::Only(Vec::new()))?;
        ensure!(machine.with(0, |bay, _| bay.drive.count()) == 0, "the replace did not end");
        rig.promise.check(&pool)?;
    }
    Ok(())
}

#[test]
fn a_large_pool_notices_a_disk_that_was_emptied_while_it_was_closed() -> Result<()> {
    let mut rig = Rig::new(Setup { small: 0, ..Setup::tiny(3, 1) }, 0)?;
    (0..20).try_for_each(|file| rig.file(&format!("old{file}"), 48 << 10).map(drop))?;
    while rig.pool.upkeep().take_turn() {}
    rig.remount()?;
    ensure!(!rig.pool.store().surveyor.is_due() && rig.pool.reporter.status()?.warnings.is_empty());
    rig.unmount()?;
    rig.machine.with(1, |bay, _| bay.drive.names(Area::Shards).iter().for_each(|name| bay.drive().tamper(name, None)));
    for access in [Access::Inspect, Access::Write] {
        let pool = Pool::open(&rig.machine.media, rig.setup.options(access, 0))?;
        let status = pool.reporter.status()?;
        ensure!(status.tolerance.remaining == 0 && status.warnings[0].ends_with("surveyed /simulated/1"), "{status:?}");
        while pool.upkeep().take_turn() {}
        let disk = &pool.reporter.status()?.disks[1];
        ensure!((disk.behind_bytes == disk.shard_bytes) == (access == Access::Write), "{disk:?}");
        pool.close()?;
    }
    Ok(())
}

/// A survey takes steps between everything else, so it meets stripes that are made, moved and dropped meanwhile.
fn survey_among_changes(seed: u64) -> Result<()> {
    let mut rig = Rig::new(Setup { disks: 5, small: 0, ..Setup::tiny(4, 1) }, seed)?;
    (0..12).try_for_each(|file| rig.file(&format!("old{file}"), 40_000).map(drop))?;
    for _ in 0..150 {
        let (store, upkeep) = (rig.pool.store(), rig.pool.upkeep());
        (0..rig.rng.u8(..4)).for_each(|_| _ = store.surveyor.step());
        match rig.rng.u8(..40) {
            0 => rig.crash()?,
            1 => rig.remount()?,
            2..5 => store.surveyor.survey_all(),
            5..9 => _ = upkeep.compactor.compact(true)?,
            9..13 => _ = upkeep.confirmer.confirm_some(),
            13..20 => rig.sync()?,
            20..24 => _ = store.reclaimer.reclaim(),
            24 => {
                let bay = rig.rng.usize(..5);
                rig.unplug(bay);
                rig.pool.watcher.look(true);
                rig.pool.upkeep().repair("repair", &Evacuate::Only(vec![rig.disk_in(bay)?]))?;
                rig.reconnect();
                rig.repair()?;
            }
            _ => rig.churn(2, 60_000)?,
        }
    }
    rig.verify()?;
    rig.remount()?;
    while rig.pool.store().surveyor.is_due() || rig.pool.upkeep().confirmer.confirm_some() {
        rig.pool.store().surveyor.step();
    }
    let bay = rig.rng.usize(..5);
    let mut image = rig.machine.image();
    image.0[bay].plugged = false;
    rig.promise.check(&*rig.setup.open(&Machine::new(image, 0), &mut rig.rng)?).context("without a disk")?;
    ensure_no_leak(&rig.pool, &rig.machine, &rig.model.picture())
}

#[test]
fn a_survey_in_steps_sweeps_all_garbage_and_nothing_else() {
    seeds::each(30, survey_among_changes);
}
