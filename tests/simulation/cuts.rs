//! Cutting the power after every write, sync and removal of every workload.

use std::ops::Range;

use anyhow::{Context, Result};
use peelfs::disk::{Area, Name};
use peelfs::pool::{Access, Pool};

use crate::machine::{Barrier, Bay, Machine};
use crate::recovery::{Cuts, Recovery};
use crate::rig::{Rig, Setup};
use crate::seeds;
use crate::workloads::{self, Workload};

/// Widths and tolerances: a mirror, single parity, a pool that can lose its majority, and folded layouts.
const LAYOUTS: [(usize, usize); 7] = [(3, 1), (6, 2), (2, 1), (4, 2), (6, 3), (5, 2), (8, 4)];
/// One cut in this many is followed by a cut at every step of its recovery. The others get one.
const THOROUGH: usize = 400;

pub fn cut_everywhere(mut rig: Rig, cuts: &mut Cuts) -> Result<()> {
    rig.promise();
    for (at, (moment, promise)) in rig.moments.iter().enumerate() {
        let thorough = rig.rng.usize(..THOROUGH) == 0;
        let checked = Recovery { setup: &rig.setup, promise, rng: &mut rig.rng }.check(moment, thorough, cuts);
        checked.with_context(|| format!("cut {at} of {}", rig.moments.len()))?;
    }
    Ok(())
}

pub fn run(workload: Workload, (width, t): (usize, usize), seed: u64, cuts: &mut Cuts) -> Result<()> {
    let mut rig = workload.prepare(width, t, seed)?;
    let checked = workload.run(&mut rig).and_then(|()| cut_everywhere(rig, cuts));
    checked.with_context(|| format!("{}, any {t} of {width}", workload.name))
}

/// Runs every workload on these of the [`LAYOUTS`], which must make at least `min_cuts` cuts.
fn cut_every_workload(layouts: Range<usize>, min_cuts: usize) {
    let count = workloads::ALL.len();
    let cuts = seeds::in_parallel((layouts.start * count) as u64..(layouts.end * count) as u64, |seed, cuts| {
        let (layout, workload) = (seed as usize / count, seed as usize % count);
        run(workloads::ALL[workload], LAYOUTS[layout % LAYOUTS.len()], seed, cuts)
    });
    let total: usize = cuts.iter().map(|cuts| cuts.at_work + cuts.in_recovery).sum();
    println!("{total} cuts");
    assert!(total >= min_cuts || seeds::replayed().is_some(), "only {cuts:?}");
}

#[test]
fn what_was_synced_survives_a_cut_at_any_moment() {
    cut_every_workload(0..1, 1_000);
}

#[test]
#[ignore = "slow: run tests/full"]
fn what_was_synced_survives_a_cut_on_the_other_layouts() {
    cut_every_workload(1..LAYOUTS.len(), 9_000);
}

#[test]
fn what_was_synced_survives_a_cut_while_files_are_gathered() {
    let mut cuts = Cuts::default();
    seeds::each(2, |seed| run(workloads::GATHERING, LAYOUTS[seed as usize % LAYOUTS.len()], seed, &mut cuts));
    assert!(cuts.at_work >= 200 || seeds::replayed().is_some(), "only {cuts:?}");
}

#[test]
fn what_was_synced_to_buckets_survives_a_cut_at_any_moment() {
    let mut cuts = Cuts::default();
    seeds::each(workloads::ALL.len() as u64, |seed| {
        let (workload, buckets) =
            (workloads::ALL[seed as usize % workloads::ALL.len()], if seed % 3 == 2 { 0b01101 } else { u32::MAX });
        // A quota that is full faults a bucket, which the storms cover.
        if workload.name == "full disks" {
            return Ok(());
        }
        let mut rig = workload.prepare_on(Setup { buckets, ..Setup::tiny(3, 1) }, seed)?;
        workload.run(&mut rig).and_then(|()| cut_everywhere(rig, &mut cuts)).context(workload.name)
    });
    assert!(cuts.at_work >= 500 || seeds::replayed().is_some(), "only {cuts:?}");
}

#[test]
fn leaving_out_any_sync_of_a_commit_is_caught() -> Result<()> {
    let paths = [
        (Area::Shards, workloads::SEALS),
        (Area::Journal, workloads::CHECKPOINTS),
        (Area::Checkpoint, workloads::CHECKPOINTS),
    ];
    let barriers =
        paths.map(|(area, workload)| [(Barrier::File(area), workload), (Barrier::Directory(area), workload)]);
    for (barrier, workload) in barriers.concat().into_iter().chain([(Barrier::File(Area::Journal), workloads::TAILS)]) {
        let mut rig = workload.prepare(3, 1, 0)?;
        rig.machine.lock().omitted = Some(barrier);
        workload.run(&mut rig)?;
        let caught = cut_everywhere(rig, &mut Cuts::default()).err();
        println!("without {barrier:?}: {:#}", caught.with_context(|| format!("{barrier:?} is never missed"))?);
    }
    Ok(())
}

#[test]
fn a_forced_mount_can_be_cut_and_forced_again() -> Result<()> {
    for (width, t) in [(2, 1), (4, 2)] {
        let mut rig = workloads::TAILS.prepare(width, t, 0)?;
        (0..t).for_each(|bay| rig.unplug(bay));
        let (setup, rng) = (&rig.setup, &mut rig.rng);
        let machine = Machine::new(rig.machine.image().without_power(rng), 0);
        assert!(!setup.open(&machine, rng)?.store().epoch.is_writable());
        machine.record();
        Pool::open(&machine.media, setup.options(Access::Force, 1))?;
        for moment in machine.take_moments() {
            let machine = Machine::new(moment.without_power(rng), 0);
            let pool = Pool::open(&machine.media, setup.options(Access::Force, 2))?;
            rig.promise.check(&pool)?;
            pool.close()?;
            assert!(setup.open(&machine, rng)?.store().epoch.is_writable());
            machine.with(0, |bay, _| bay.plugged = true);
            assert!(setup.open(&machine, rng).is_err(), "a disk that was forced out is taken back");
        }
    }
    Ok(())
}

#[test]
fn a_seed_replays_a_run() -> Result<()> {
    // The metadata is compared by its length alone, since the history in it says how long each repair really took.
    let describe = |bay: &Bay| {
        let bytes = |name: &Name| {
            matches!(name.area, Area::Root | Area::Shards).then(|| blake3::hash(&bay.drive.contents(name)))
        };
        bay.drive.all_names().into_iter().map(|name| (bytes(&name), bay.drive.len(&name), name)).collect::<Vec<_>>()
    };
    for workload in workloads::ALL {
        let moments = |seed| -> Result<Vec<_>> {
            let mut rig = workload.prepare(3, 1, seed)?;
            workload.run(&mut rig)?;
            Ok(rig
                .moments
                .iter()
                .flat_map(|(image, _)| image.without_power(&mut rig.rng).0)
                .map(|bay| describe(&bay))
                .collect())
        };
        let first = moments(1)?;
        assert!(first == moments(1)? && first != moments(3)?, "{}", workload.name);
    }
    Ok(())
}
