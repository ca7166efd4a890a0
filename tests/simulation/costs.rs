//! Work goes to the devices on which it is cheapest.

use anyhow::{Result, ensure};
use peelfs::disk::Area;

use crate::rig::{Rig, Setup};

#[test]
fn a_commit_waits_for_a_bucket_only_when_too_few_drives_are_there() -> Result<()> {
    let mut rig = Rig::new(Setup { buckets: 0b001, ..Setup::tiny(3, 1) }, 0)?;
    let records_after_commit = |rig: &mut Rig, name| -> Result<usize> {
        let objects = |rig: &Rig| rig.machine.with(0, |bay, _| bay.drive.names(Area::Journal).len());
        let before = objects(rig);
        rig.file(name, 100)?;
        rig.pool.store().committer.sync()?;
        Ok(objects(rig) - before)
    };
    ensure!(records_after_commit(&mut rig, "first")? == 0 && records_after_commit(&mut rig, "second")? == 0);
    rig.unplug(2);
    ensure!(records_after_commit(&mut rig, "third")? == 1);
    Ok(())
}
