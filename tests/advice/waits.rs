//! Each `waiting` sentence of the status, and each way that it offers.

use std::fs;

use peelfs::disk::DiskId;
use peelfs::upkeep::Wait;

use crate::actions::{delete_shards, replace_half_way, with_damage_and_a_disk_away, without_either_disk_of_a_replace};
use crate::changes::with_a_reshape_that_is_stuck;
use crate::common::*;
use crate::operator::Operator;

crate::scenarios! { Wait:
    Wait::Errors => [reads_that_fail_for_a_while],
    Wait::Room(_) => [room_from_a_new_disk],
    Wait::Disks(_) => [compaction_until_a_disk_returns, compaction_until_a_disk_is_replaced, a_replace_after_force, a_remove_of_a_disk_that_old_stripes_need],
    Wait::Lost(_) => [lost_data_returns, lost_data_is_given_up, lost_data_is_given_up_with_a_disk],
    Wait::Needed(_) => [room_from_deleting],
}

/// Waits until the status gives the sentence of `wait`, which must tell to do `remedy`.
#[track_caller]
fn reads(operator: &Operator, wait: Wait, remedy: &str) -> Vec<Wait> {
    let obstacle = match wait {
        Wait::Errors => "keep failing",
        Wait::Room(_) => "waits for room",
        Wait::Disks(work) => work,
        Wait::Lost(_) => "cannot be read",
        Wait::Needed(_) => "stays in the pool",
    };
    operator.await_status(&format!("`{obstacle}` with `{remedy}`"), |status| {
        let sentence =
            status.waiting.iter().find(|sentence| sentence.contains(obstacle) && sentence.contains(remedy))?;
        operator.screen().contains(&format!("\nwaiting  {sentence}\n")).then(|| vec![wait])
    })
}

fn reads_that_fail_for_a_while() -> Vec<Wait> {
    let operator = Operator::on_drives(2, &[]);
    let rig = &operator.rig;
    fs::remove_file(&rig.shards(0)[0]).unwrap();
    let gate = Gate::new(rig, &rig.disks[1], |_| Verdict::Fail);
    rig.mount("");
    let read = reads(&operator, Wait::Errors, "is tried again by itself; check the drives that have errors");
    assert!(rig.disk_status(1)["read_errors"] != 0 && rig.disk_status(0)["read_errors"] == 0);
    drop(gate);
    operator.ends_healthy();
    read
}

fn room_from_a_new_disk() -> Vec<Wait> {
    let operator = replace_half_way();
    let read = reads(&operator, Wait::Room("the rebuild"), "add a disk");
    operator.types("peelfs disk add MOUNTPOINT NEW");
    operator.ends_healthy();
    read
}

fn room_from_deleting() -> Vec<Wait> {
    let mut operator = replace_half_way();
    let read = reads(&operator, Wait::Needed(DiskId(0)), "leave it connected, and see to the rest of the status");
    reads(&operator, Wait::Room("the rebuild"), "delete files");
    sh(&operator.rig.mnt, "rm ?");
    operator.expected = snapshot(&operator.rig.mnt);
    operator.ends_healthy();
    read
}

/// Four drives whose stripes are each made of many files, not mounted.
fn with_many_files() -> Operator {
    let mut rig = Rig::bare(4);
    rig.tmpfs(&rig.disks[3], 16);
    rig.disks[3].push("disk");
    let operator = Operator::of(rig, &[]);
    operator.rig.mount("");
    (0..96).for_each(|seed| fs::write(operator.rig.file(seed.to_string()), noise(seed, 48 * KIB)).unwrap());
    operator.rig.unmount();
    operator
}

/// Deletes so many of those files that the stripes are worth compacting.
fn thin_out(operator: &mut Operator) {
    (0..96).filter(|seed| seed % 4 > 0).for_each(|seed| fs::remove_file(operator.rig.file(seed.to_string())).unwrap());
    operator.rig.sync();
    operator.expected = snapshot(&operator.rig.mnt);
}

fn compaction_until(then: impl FnOnce(&Operator)) -> Vec<Wait> {
    let mut operator = with_many_files();
    operator.rig.pull(0);
    operator.rig.mount("");
    thin_out(&mut operator);
    let read = reads(&operator, Wait::Disks("compaction"), "bring back or replace what is away");
    then(&operator);
    operator.ends_healthy();
    read
}

fn compaction_until_a_disk_returns() -> Vec<Wait> {
    compaction_until(|operator| operator.rig.put_back(0))
}

fn compaction_until_a_disk_is_replaced() -> Vec<Wait> {
    compaction_until(|operator| _ = operator.types("peelfs disk replace MOUNTPOINT d0 NEW"))
}

fn a_replace_after_force() -> Vec<Wait> {
    let operator = without_either_disk_of_a_replace();
    operator.rig.mount("force");
    let read = reads(&operator, Wait::Disks("moving shards off a disk"), "waits for more disks; replace");
    operator.types("peelfs disk replace MOUNTPOINT d0 NEW");
    operator.ends_healthy();
    read
}

fn a_remove_of_a_disk_that_old_stripes_need() -> Vec<Wait> {
    let operator = with_a_reshape_that_is_stuck("--tolerate 1 --locality 2");
    operator.types("peelfs disk remove MOUNTPOINT d0");
    let read = reads(&operator, Wait::Disks("moving shards off a disk"), "waits for another disk; add one");
    operator.types("peelfs disk add MOUNTPOINT NEW");
    operator.is_not_told(&["another disk"]);
    reads(&operator, Wait::Lost("the reshape"), "delete the damaged files");
    fs::remove_file(operator.rig.file("file")).unwrap();
    operator.ends_healthy();
    read
}

fn lost_data_is_given_up_with_a_disk() -> Vec<Wait> {
    let mut operator = with_damage_and_a_disk_away();
    let read = reads(&operator, Wait::Lost("the rebuild"), "only if that is gone for good, delete the damaged files");
    fs::remove_file(operator.rig.file("file")).unwrap();
    operator.expected.clear();
    operator.await_status("nothing waits", |status| status.waiting.is_empty().then_some(()));
    operator.follows(&operator.reads(peelfs::pool::ActionKind::ReconnectOrReplace, &[]), "replace");
    operator.ends_healthy();
    read
}

fn lost_data_returns() -> Vec<Wait> {
    let operator = with_damage_and_a_disk_away();
    let read = reads(&operator, Wait::Lost("the rebuild"), "bring back what is away");
    operator.rig.put_back(0);
    operator.ends_healthy();
    read
}

fn lost_data_is_given_up() -> Vec<Wait> {
    let mut operator = Operator::new(6, &[]);
    delete_shards(&operator.rig, 0..3);
    operator.rig.mount("");
    let read = reads(&operator, Wait::Lost("the rebuild"), "delete the damaged files to give it up");
    fs::remove_file(operator.rig.file("file")).unwrap();
    operator.expected.clear();
    operator.ends_healthy();
    read
}
