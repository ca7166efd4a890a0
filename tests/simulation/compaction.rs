//! Compaction frees what it can, and comes to an end.

use anyhow::{Result, ensure};
use peelfs::fs::{Ino, Relocator};

use crate::operation::Operation;
use crate::rig::{Rig, Setup};

#[test]
fn narrow_stripes_that_are_full_are_not_merged_to_save_inodes() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(4, 1), 0)?;
    // Two disks have no inodes left, so new stripes are mirrors on the others.
    let leave_inodes = |rig: &Rig, bay, left: usize| {
        rig.machine.with(bay, |bay, _| bay.inodes = bay.drive.count() + left);
        rig.pool.store().space.measure();
    };
    (0..2).for_each(|bay| leave_inodes(&rig, bay, 4));
    let segment = rig.pool.store().space.widths().all().last().map_or(0, |width| width.segment_len());
    rig.file("gone", segment - 100)?;
    rig.file("kept", 100)?;
    // Three of these fill two stripes, so merging seems to pay whichever stripes it begins with.
    let lens = [segment; 3].into_iter().chain([segment * 2 / 3; 3]);
    for (number, len) in lens.enumerate() {
        rig.seal()?;
        rig.file(&format!("file{number}"), len)?;
    }
    rig.seal()?;
    rig.perform(&Operation::Remove((Ino::ROOT, "gone".into()), false))?;
    rig.sync()?;
    (2..4).for_each(|bay| leave_inodes(&rig, bay, 7));

    let (store, relocator) = (rig.pool.store(), Relocator::new(rig.pool.store()));
    ensure!(store.space.is_short_of_inodes());
    let mut rounds = 0;
    while relocator.compact(|usage| usage.reclaimable() > 0 || usage.is_short(store.space.segment_len()))? {
        rounds += 1;
        ensure!(rounds < 20, "compaction does not end");
    }
    ensure!(rounds > 0, "nothing was merged");
    rig.verify()
}

#[test]
fn short_stripes_are_compacted_while_a_disk_is_below_its_floor() -> Result<()> {
    let mut rig = Rig::new(Setup { segment: 128 << 10, ..Setup::tiny(3, 1) }, 0)?;
    let segment = rig.pool.store().space.segment_len();
    // What is kept of two of these is more than a segment, and a full stripe takes more than one of them frees.
    for number in 0..6 {
        rig.file(&format!("kept{number}"), segment / 2 + 1000)?;
        rig.file(&format!("gone{number}"), segment / 4)?;
        rig.seal()?;
    }
    for number in 0..6 {
        rig.perform(&Operation::Remove((Ino::ROOT, format!("gone{number}")), false))?;
    }
    rig.sync()?;
    (0..3).for_each(|bay| rig.machine.with(bay, |bay, _| bay.room = bay.drive.used() + segment));
    let (store, relocator) = (rig.pool.store(), Relocator::new(rig.pool.store()));
    store.space.measure();
    while relocator.compact(|usage| usage.reclaimable() > 0)? {}
    ensure!(store.transactions.capacity().scattered == 0, "dead bytes are left");
    rig.verify()
}
