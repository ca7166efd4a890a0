//! Shards that are written at once and synced later, in groups.

use anyhow::{Result, ensure};
use peelfs::disk::Area;

use crate::cuts::cut_everywhere;
use crate::machine::Faults;
use crate::recovery::Cuts;
use crate::rig::{Rig, Setup};

const SEGMENT: usize = 48 << 10;

fn shards(rig: &Rig) -> usize {
    rig.machine.with(0, |bay, _| bay.drive.names(Area::Shards).len())
}

fn stripes(rig: &Rig) -> usize {
    rig.pool.store().catalog.sums().stripe_count() as usize
}

/// A pool with an old file, and with five stripes of a new one that wait for their sync.
fn with_unsynced_shards(setup: Setup, seed: u64) -> Result<Rig> {
    let mut rig = Rig::new(setup, seed)?;
    rig.file("old", 1000)?;
    rig.sync()?;
    rig.file("new", 5 * SEGMENT)?;
    ensure!(stripes(&rig) == 0 && (rig.setup.disks > 6 || shards(&rig) == 5), "{} shards", shards(&rig));
    Ok(rig)
}

#[test]
fn a_stream_is_synced_in_groups_and_survives_a_cut_at_any_moment() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(6, 2), 0)?;
    rig.machine.record();
    rig.file("stream", 12 * SEGMENT)?;
    ensure!((shards(&rig), stripes(&rig)) == (12, 10), "{} shards of {} stripes", shards(&rig), stripes(&rig));
    rig.sync()?;
    ensure!(stripes(&rig) == 12);
    cut_everywhere(rig, &mut Cuts::default())
}

#[test]
fn nothing_is_lost_when_every_disk_loses_power_before_the_sync() -> Result<()> {
    for seed in 0..8 {
        let mut rig = with_unsynced_shards(Setup::tiny(6, 2), seed)?;
        (0..6).for_each(|bay| rig.unplug(bay));
        ensure!(seed % 2 == 0 || rig.fsync().is_err());
        rig.machine.lock().image.bring_back();
        rig.look();
        rig.sync()?;
        ensure!(rig.is_healthy(), "{:?}", rig.status()?.state);
        ensure!(shards(&rig) == stripes(&rig), "{} shards are left for {} stripes", shards(&rig), stripes(&rig));
        rig.crash()?;
        rig.verify()?;
    }
    Ok(())
}

#[test]
fn a_shard_whose_late_sync_fails_is_never_called_stored() -> Result<()> {
    for (disks, seed) in [6, 7].into_iter().flat_map(|disks| (0..8).map(move |seed| (disks, seed))) {
        let mut rig = with_unsynced_shards(Setup { disks, ..Setup::tiny(6, 2) }, seed)?;
        rig.machine.with(1, |bay, _| bay.faults = Faults { sync: 0.5, only: Some(Area::Shards), ..Faults::default() });
        rig.sync()?;
        rig.machine.with(1, |bay, _| bay.calm());
        rig.look();
        rig.pool.jobs.repair()?;
        let scrub = rig.pool.upkeep().scrub()?;
        ensure!(scrub.tally.rebuilt == 0 && rig.is_healthy(), "a scrub mended {} bytes", scrub.tally.rebuilt);
        rig.verify()?;
    }
    Ok(())
}
