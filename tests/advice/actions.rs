//! Each `action` line of the status, and each way that it offers.

use std::fs;

use peelfs::pool::ActionKind::{self, *};

use crate::common::*;
use crate::damage::relabel;
use crate::machine::{a_disk_forbidden_later, a_forbidden_disk_at_the_mount, each_shortage};
use crate::operator::{Operator, commands};
use crate::risks::{a_drive_with_bad_sectors_is_replaced, a_slow_drive_is_replaced};

crate::scenarios! { ActionKind:
    Mount => [a_dead_disk_of_a_pool_that_is_not_mounted],
    MountAgain => [a_dead_disk_of_a_pool_mounted_ro, disks_that_come_after_the_mount],
    RelieveMachine => [each_shortage],
    GrantAccess => [a_forbidden_disk_at_the_mount, a_disk_forbidden_later],
    MakeWritable => [one_read_only_disk_made_writable, one_read_only_disk_replaced, three_read_only_disks_copied],
    NameDisk => [a_new_disk_that_the_mount_does_not_name, disks_that_status_is_not_given],
    BringOnline => [a_disk_that_was_taken_offline, an_offline_disk_is_replaced],
    Reconnect => [too_many_disks_leave_and_return],
    ReconnectOrReplace => [a_disk_returns, a_disk_returns_at_another_path, two_dead_disks_with_one_last_path, both_disks_of_a_replace_die],
    ReconnectOrRebuild => [a_dead_disk_is_rebuilt_and_dropped],
    ReconnectOrRemove => [a_rebuilt_disk_returns],
    CheckDrive => [a_faulted_drive_recovers, a_faulted_drive_is_replaced],
    ReplaceFailing => [a_slow_drive_is_replaced, a_drive_with_bad_sectors_is_replaced],
    ReplaceExpelled => [more_than_the_tolerance_is_gone_for_good],
    Repair => [shards_are_deleted, every_label_is_deleted],
    FinishChange => [an_interrupted_replace],
    CancelChange => [a_replace_that_is_held_up],
    FreeRoom => [full_drives_are_given_room, full_drives_are_forced],
    CopyOut => [the_last_epoch],
    AwaitDisks => [three_read_only_disks_made_writable],
    GiveUpDisks => [half_of_the_disks_are_gone_for_good],
    GiveUpChanges => [the_newest_journal_is_lost_everywhere, the_newest_journal_comes_back],
    KeepDamaged => [damaged_files_come_back_with_a_disk, damaged_files_are_given_up_with_a_disk],
    DeleteDamaged => [shards_rot_past_the_tolerance],
    // These need a server, and are followed in `tests/buckets`.
    CheckBucket | Yield => [],
}

type Read = Vec<ActionKind>;

/// Two disks may fail, and none is spare.
fn four_disks() -> Operator {
    Operator::new(4, &[])
}

fn a_dead_disk_of_a_pool_that_is_not_mounted() -> Read {
    let operator = four_disks();
    operator.rig.destroy(1);
    let (mount, replace) = (operator.reads(Mount, &[]), operator.reads(ReconnectOrReplace, &[]));
    assert_eq!(operator.status().actions[0].kind, Mount);
    operator.follows(&mount, "mount");
    operator.follows(&replace, "replace");
    operator.ends_healthy()
}

fn a_dead_disk_of_a_pool_mounted_ro() -> Read {
    let operator = four_disks();
    operator.rig.destroy(1);
    operator.rig.mount("ro");
    let replace = operator.reads(ReconnectOrReplace, &[]);
    operator.reads(MountAgain, &["Unmount it, and mount it again without ro"]);
    operator.rig.remount("");
    operator.follows(&replace, "replace");
    operator.ends_healthy()
}

fn disks_that_come_after_the_mount() -> Read {
    let operator = four_disks();
    (0..2).for_each(|disk| operator.rig.pull(disk));
    operator.rig.mount("");
    operator.reads(GiveUpDisks, &["Bring back the missing disks if you can"]);
    (0..2).for_each(|disk| operator.rig.put_back(disk));
    operator.reads(MountAgain, &["Unmount it, and mount it again"]);
    operator.is_not_told(&["force", "only 2"]);
    operator.rig.remount("");
    operator.ends_healthy()
}

/// A pool on drives, mounted after `read_only` of them have turned so. Returns the first one's action.
fn with_read_only_drives(read_only: usize) -> (Operator, String) {
    let operator = Operator::on_drives(6, &[]);
    operator.rig.disks[..read_only].iter().for_each(|drive| operator.remount_drive(drive, "ro"));
    let warning = operator.rig.mount("").err;
    assert!(warning.matches(" is read-only").count() == read_only && !warning.contains("missing"), "{warning}");
    assert_same(&snapshot(&operator.rig.mnt), &operator.expected);
    // A repair tries the drives again, which must not change what they are called.
    for command in ["status", "repair"] {
        operator.rig.peelfs([command, "mnt"]).exits(3);
        operator.is_not_told(&["force", "missing", "faulted", "damaged"]);
        let screen = operator.screen();
        assert_eq!(screen.lines().filter(|row| row.starts_with('/') && row.contains("read-only")).count(), read_only);
    }
    let line = operator.reads(MakeWritable, &["d0 is read-only", "Make its filesystem writable"]);
    (operator, line)
}

fn one_read_only_disk_made_writable() -> Read {
    let (operator, line) = with_read_only_drives(1);
    operator.remount_drive(&operator.rig.disks[0], "rw");
    operator.follows(&line, "repair").ok();
    operator.ends_healthy()
}

fn one_read_only_disk_replaced() -> Read {
    let (operator, line) = with_read_only_drives(1);
    operator.follows(&line, "replace");
    operator.ends_healthy()
}

fn three_read_only_disks_made_writable() -> Read {
    let (operator, line) = with_read_only_drives(3);
    operator.reads(AwaitDisks, &["See to the disks above, then look at the status again"]);
    operator.rig.disks[..3].iter().for_each(|drive| operator.remount_drive(drive, "rw"));
    operator.follows(&line, "repair");
    operator.reads(MountAgain, &[]);
    operator.rig.remount("");
    operator.ends_healthy()
}

fn three_read_only_disks_copied() -> Read {
    let (mut operator, _) = with_read_only_drives(3);
    operator.reads(MakeWritable, &["copy what can be read of it to a new drive", "with the copy in its place"]);
    for disk in 0..3 {
        sh(&operator.rig.path(""), &format!("cp -a d{disk} copy{disk}"));
        operator.rig.disks[disk] = operator.rig.path(&format!("copy{disk}"));
    }
    operator.rig.remount("");
    operator.ends_healthy()
}

fn a_new_disk_that_the_mount_does_not_name() -> Read {
    let mut operator = Operator::of(Rig::bare(4), &[]);
    operator.rig.mount("");
    operator.rig.peelfs(["disk", "replace", "mnt", "d0", "a new one"]).ok();
    operator.rig.unmount();
    assert!(operator.rig.mount("").err.contains("a new one was not named"));
    let line = operator.reads(NameDisk, &["name it with the other disks from now on"]);
    operator.is_not_told(&["Reconnect", "replace"]);
    let refusal = operator.rig.peelfs(["disk", "add", "mnt", "a new one"]).exits(1).err;
    assert!(refusal.contains("of this pool; take it back with") && !refusal.contains("empty"), "{refusal}");
    operator.follows(&refusal, "online");
    let read = operator.ends_healthy();

    operator.rig.remount("");
    operator.follows(&line, "online");
    operator.ends_healthy();
    operator.rig.disks[0] = operator.rig.path("a new one");
    operator.rig.remount("");
    operator.ends_healthy();
    read
}

fn disks_that_status_is_not_given() -> Read {
    let mut operator = four_disks();
    let others = operator.rig.disks.split_off(1);
    operator.reads(NameDisk, &["d3", "Name it with the other disks"]);
    operator.is_not_told(&["force", "delete"]);
    operator.rig.disks.extend(others);
    operator.rig.mount("");
    operator.ends_healthy()
}

fn a_disk_that_was_taken_offline() -> Read {
    let operator = four_disks();
    operator.rig.mount("");
    operator.types("peelfs disk offline MOUNTPOINT d0?*");
    let line = operator.reads(BringOnline, &[]);
    operator.is_not_told(&["missing", "named"]);
    operator.follows(&line, "online");
    operator.ends_healthy()
}

fn an_offline_disk_is_replaced() -> Read {
    let operator = four_disks();
    operator.rig.mount("");
    operator.types("peelfs disk offline MOUNTPOINT d0?*");
    operator.rig.destroy(0);
    operator.follows(&operator.reads(BringOnline, &["If it is dead"]), "replace").ok();
    operator.ends_healthy()
}

fn too_many_disks_leave_and_return() -> Read {
    let operator = four_disks();
    operator.rig.mount("");
    (0..3).for_each(|disk| operator.rig.pull(disk));
    operator.reads(Reconnect, &["d2", "Reconnect it"]);
    operator.is_not_told(&["replace", "peelfs repair", "delete"]);
    (0..3).for_each(|disk| operator.rig.put_back(disk));
    operator.ends_healthy()
}

/// A mounted pool whose first disk has missed a write, and what the status says of that.
fn with_a_disk_away(mut operator: Operator, kind: ActionKind) -> (Operator, String) {
    operator.rig.mount("");
    operator.rig.pull(0);
    let line = operator.reads(kind, &["d0", "Reconnect it"]);
    write_synced(&operator.rig.file("more"), &noise(2, MIB));
    operator.expected = snapshot(&operator.rig.mnt);
    (operator, line)
}

fn a_disk_returns() -> Read {
    let (operator, _) = with_a_disk_away(four_disks(), ReconnectOrReplace);
    operator.rig.put_back(0);
    operator.ends_healthy()
}

fn a_disk_returns_at_another_path() -> Read {
    let (operator, line) = with_a_disk_away(four_disks(), ReconnectOrReplace);
    fs::rename(operator.rig.path("away0"), operator.rig.path("elsewhere")).unwrap();
    operator.follows(&line, "online");
    operator.ends_healthy()
}

fn two_dead_disks_with_one_last_path() -> Read {
    let operator = Operator::new(6, &[]);
    let rig = &operator.rig;
    rig.destroy(0);
    fs::rename(&rig.disks[1], &rig.disks[0]).unwrap();
    rig.mount("");
    rig.destroy(0);
    let [first, second] = [0, 1].map(|disk| operator.status().disks[disk].id.clone());
    let lines = [first, second].map(|id| operator.reads(ReconnectOrReplace, &[&id]));
    lines.iter().for_each(|line| _ = operator.follows(line, "replace"));
    operator.ends_healthy()
}

/// A pool with a disk to spare, which has rebuilt its first disk as the status told it to.
fn with_a_vacated_disk() -> (Operator, String) {
    let (operator, line) = with_a_disk_away(Operator::new(5, &["--locality", "2"]), ReconnectOrRebuild);
    operator.follows(&line, "repair").ok();
    let line = operator.reads(ReconnectOrRemove, &["Reconnect it"]);
    (operator, line)
}

fn a_dead_disk_is_rebuilt_and_dropped() -> Read {
    let (operator, line) = with_a_vacated_disk();
    operator.follows(&line, "remove");
    operator.ends_healthy()
}

fn a_rebuilt_disk_returns() -> Read {
    let (operator, _) = with_a_vacated_disk();
    operator.rig.put_back(0);
    operator.ends_healthy()
}

fn with_a_faulted_drive() -> (Operator, String) {
    let rig = Rig::bare(4);
    rig.ext4(&rig.disks[0], 32);
    let operator = Operator::of(rig, &[]);
    operator.rig.mount("");
    operator.rig.shut_down(&operator.rig.disks[0]);
    let line = operator.reads(CheckDrive, &["d0 is faulted", "Check the drive"]);
    (operator, line)
}

fn a_faulted_drive_recovers() -> Read {
    let (operator, line) = with_a_faulted_drive();
    operator.follows(&line, "offline");
    operator.rig.power_up(&operator.rig.disks[0]);
    operator.follows(&line, "online");
    operator.ends_healthy()
}

fn a_faulted_drive_is_replaced() -> Read {
    let (operator, line) = with_a_faulted_drive();
    operator.follows(&line, "replace");
    operator.ends_healthy()
}

/// Destroys the first `gone` disks of a pool, mounts it, and follows the status through `force`.
fn give_up(operator: &Operator, gone: usize) {
    (0..gone).for_each(|disk| operator.rig.destroy(disk));
    operator.rig.mount("");
    let line = operator.reads(GiveUpDisks, &["Only if they are gone for good", "cannot be undone"]);
    commands(&line).iter().for_each(|command| _ = operator.types(command));
}

fn replace_expelled(operator: &Operator, gone: usize) {
    operator.is_not_told(&["Reconnect", "bring back"]);
    let lines: Vec<_> = (0..gone).map(|disk| operator.reads(ReplaceExpelled, &[&format!("/d{disk}")])).collect();
    lines.iter().for_each(|line| _ = operator.follows(line, "replace"));
}

fn half_of_the_disks_are_gone_for_good() -> Read {
    let operator = four_disks();
    give_up(&operator, 2);
    replace_expelled(&operator, 2);
    operator.ends_healthy()
}

/// Deletes the damaged file, repairs, and restores the file, as `line` says.
fn restore(operator: &mut Operator, line: &str) {
    assert_eq!(operator.status().damaged_files, ["/file"]);
    fs::remove_file(operator.rig.file("file")).unwrap();
    operator.follows(line, "repair");
    write_synced(&operator.rig.file("file"), &noise(1, MIB));
    operator.expected = snapshot(&operator.rig.mnt);
}

fn more_than_the_tolerance_is_gone_for_good() -> Read {
    let mut operator = Operator::new(6, &[]);
    give_up(&operator, 3);
    let line = operator.reads(DeleteDamaged, &[]);
    replace_expelled(&operator, 3);
    restore(&mut operator, &line);
    operator.ends_healthy()
}

pub fn delete_shards(rig: &Rig, disks: std::ops::Range<usize>) {
    disks.flat_map(|disk| rig.shards(disk)).for_each(|shard| fs::remove_file(shard).unwrap());
}

fn shards_are_deleted() -> Read {
    let operator = four_disks();
    delete_shards(&operator.rig, 0..1);
    operator.rig.mount("rebuild_after=off");
    operator.follows(&operator.reads(Repair, &["d0", "lacks"]), "repair").ok();
    operator.ends_healthy()
}

fn every_label_is_deleted() -> Read {
    let operator = Operator::of(Rig::bare(6), &[]);
    let rig = &operator.rig;
    // The last disk is emptied of all but its marker, and so is no disk any more.
    sh(&rig.path(""), "rm d?/label.?; rm -rf d5/{journal,checkpoint,shards,reserve}");
    let emptied = snapshot(&rig.disks[5]);
    let refusal = rig.create(&[]).exits(1).err;
    assert!(refusal.contains("already a disk") && !refusal.contains("empty this"), "{refusal}");
    rig.peelfs(["mount", "d0", "d1", "d2/journal"]).refused(&["inside the disk"]);
    let lines = [(Mount, "mount"), (Repair, "repair"), (ReconnectOrReplace, "replace")]
        .map(|(kind, word)| (operator.reads(kind, &[]), word));
    lines.iter().for_each(|(line, word)| _ = operator.follows(line, word));
    let read = operator.ends_healthy();
    assert!(rig.disks[..5].iter().all(|disk| disk.join("label.a").exists() && disk.join("label.b").exists()));
    rig.remount("");
    assert_eq!(snapshot(&rig.disks[5]), emptied);
    read
}

/// Begins to replace the first disk with a drive whose inodes run out half-way.
pub fn replace_half_way() -> Operator {
    let mut operator = Operator::on_drives(4, &[]);
    let rig = &mut operator.rig;
    rig.mount("");
    (0..4).for_each(|seed| write_synced(&rig.file(seed.to_string()), &noise(seed, MIB)));
    rig.disks.push(rig.path("cramped"));
    rig.mount_drive(&rig.disks[4], &["-t", "tmpfs", "-o", "size=16m,nr_inodes=24", "tmpfs"]);
    rig.peelfs(["disk", "replace", "mnt", "d0", "cramped"]).refused(&["waits for room"]);
    operator.expected = snapshot(&rig.mnt);
    operator
}

fn an_interrupted_replace() -> Read {
    let operator = replace_half_way();
    operator.rig.unmount();
    operator.remount_drive(&operator.rig.disks[4], "nr_inodes=999");
    let (mount, finish) = (operator.reads(Mount, &[]), operator.reads(FinishChange, &[]));
    operator.follows(&mount, "mount");
    operator.follows(&finish, "repair").ok();
    operator.ends_healthy()
}

fn a_replace_that_is_held_up() -> Read {
    let operator = replace_half_way();
    operator.follows(&operator.reads(CancelChange, &[]), "cancel").ok();
    operator.ends_healthy()
}

/// Takes both disks of a replace away from its pool, which is left unmounted.
pub fn without_either_disk_of_a_replace() -> Operator {
    let operator = replace_half_way();
    operator.rig.unmount();
    [0, 4].into_iter().for_each(|disk| operator.rig.detach(&operator.rig.disks[disk]));
    operator
}

fn both_disks_of_a_replace_die() -> Read {
    let operator = without_either_disk_of_a_replace();
    operator.rig.mount("");
    operator.follows(&operator.reads(ReconnectOrReplace, &[]), "replace");
    operator.ends_healthy()
}

fn with_full_drives() -> (Operator, String) {
    let operator = Operator::on_drives(2, &[]);
    let rig = &operator.rig;
    sh(&rig.path(""), "for disk in d0 d1; do rm -f $disk/reserve; ! cat /dev/zero > $disk/other 2> /dev/null; done");
    rig.mount("");
    let line =
        operator.reads(FreeRoom, &["Free some on their drives", "mount it again", "Only if nothing can be freed"]);
    (operator, line)
}

fn full_drives_are_given_room() -> Read {
    let (operator, _) = with_full_drives();
    sh(&operator.rig.path(""), "rm d?/other");
    operator.rig.remount("");
    operator.ends_healthy()
}

fn full_drives_are_forced() -> Read {
    let (operator, line) = with_full_drives();
    commands(&line).iter().for_each(|command| _ = operator.types(command).ok());
    operator.ends_healthy()
}

fn the_last_epoch() -> Read {
    let mut operator = Operator::of(Rig::bare(2), &[]);
    relabel(&operator.rig, |label| label.epoch = peelfs::disk::Serial::LAST_EPOCH);
    operator.rig.try_mount("force").refused(&["copy its files to a new one"]);
    operator.rig.mount("");
    operator.reads(CopyOut, &["Copy its files to a new pool"]);
    operator.is_not_told(&["mount it again", "force"]);
    let rig = &mut operator.rig;
    sh(&rig.path(""), "cp -a mnt copy");
    rig.disks = vec![rig.path("e0"), rig.path("e1")];
    rig.create(&[]).ok();
    rig.remount("");
    sh(&rig.path(""), "cp -a copy/. mnt");
    operator.ends_healthy()
}

fn the_newest_journal_comes_back() -> Read {
    let mut operator = Operator::of(Rig::bare(4), &[]);
    let rig = &operator.rig;
    sh(&rig.path(""), "cp -a d3 old");
    rig.mount("");
    fs::write(rig.file("kept"), "kept").unwrap();
    operator.expected = snapshot(&rig.mnt);
    rig.unmount();
    rig.pull(0);
    sh(&rig.path(""), "rm -r d3; rm d?/journal/*; mv old d3");
    rig.mount("");
    operator.reads(GiveUpChanges, &["Bring back any missing disks, and mount it again"]);
    rig.put_back(0);
    rig.remount("");
    operator.ends_healthy()
}

fn the_newest_journal_is_lost_everywhere() -> Read {
    let operator = Operator::of(Rig::bare(4), &[]);
    let rig = &operator.rig;
    sh(&rig.path(""), "cp -a d3 old");
    rig.mount("");
    fs::write(rig.file("lost"), "lost").unwrap();
    rig.unmount();
    sh(&rig.path(""), "rm -r d3; rm d?/journal/*; mv old d3");
    let line = operator.reads(GiveUpChanges, &["Only if none has the journal"]);
    commands(&line).iter().for_each(|command| _ = operator.types(command));
    operator.ends_healthy()
}

/// A mounted pool that has lost the shards of two disks, while a third is away.
pub fn with_damage_and_a_disk_away() -> Operator {
    let operator = Operator::new(6, &[]);
    delete_shards(&operator.rig, 1..3);
    operator.rig.pull(0);
    operator.rig.mount("");
    operator
}

fn damaged_files_come_back_with_a_disk() -> Read {
    let operator = with_damage_and_a_disk_away();
    operator.reads(KeepDamaged, &["Keep the damaged files", "Only if those are gone for good"]);
    operator.rig.put_back(0);
    operator.ends_healthy()
}

fn damaged_files_are_given_up_with_a_disk() -> Read {
    let mut operator = with_damage_and_a_disk_away();
    let replace = operator.reads(ReconnectOrReplace, &[]);
    let line = operator.reads(KeepDamaged, &["Only if those are gone for good, delete them"]);
    operator.follows(&replace, "replace");
    restore(&mut operator, &line);
    operator.ends_healthy()
}

fn shards_rot_past_the_tolerance() -> Read {
    let mut operator = Operator::new(6, &[]);
    (0..3).for_each(|disk| garble_all(&operator.rig.disks[disk].join("shards")));
    operator.rig.mount("");
    operator.rig.peelfs(["scrub", "mnt"]).exits(4);
    let line = operator.reads(DeleteDamaged, &["delete them", "restore them from a backup"]);
    operator.is_not_told(&["Reconnect", "missing"]);
    restore(&mut operator, &line);
    operator.ends_healthy()
}
