//! An old copy outlives every mishap of its successor, and a replace that goes wrong leaves a way on.

use std::fs;

use crate::common::*;

/// Six small drives with 24 MiB of files, and what they hold.
fn filled() -> (Rig, Snapshot) {
    let mut rig = Rig::bare(6);
    for disk in 0..6 {
        rig.tmpfs(&rig.disks[disk], 24);
        rig.disks[disk].push("disk");
    }
    rig.create(&[]).ok();
    rig.mount("");
    (0..24).for_each(|seed| fs::write(rig.file(seed.to_string()), noise(seed, MIB)).unwrap());
    rig.remount("");
    let expected = snapshot(&rig.mnt);
    (rig, expected)
}

/// Takes a disk away for good.
fn lose(rig: &Rig, disk: usize) {
    rig.destroy(disk);
    rig.wait_for_disk(disk, "missing");
}

/// Begins to replace `old` with a seventh disk, whose inodes run out half-way.
fn replace_half_way(rig: &mut Rig, old: usize) {
    let drive = rig.path("cramped");
    rig.mount_drive(&drive, &["-t", "tmpfs", "-o", "size=24m,nr_inodes=30", "tmpfs"]);
    rig.disks.push(drive.join("disk"));
    let ran = replace(rig, old, "cramped/disk").exits(1);
    assert!(ran.err.contains("waits for room") && rig.shards(6).len() > 8, "{ran:?}");
}

fn replace(rig: &Rig, old: usize, new: &str) -> Ran {
    rig.peelfs(["disk", "replace", "mnt", rig.disks[old].to_str().unwrap(), new])
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_second_replace_moves_again_what_the_first_had_moved_to_a_dead_drive() {
    let (mut rig, expected) = filled();
    [0, 1].into_iter().for_each(|disk| lose(&rig, disk));
    replace_half_way(&mut rig, 2);
    rig.unmount();
    rig.destroy(6);
    rig.mount("");
    assert_eq!(rig.status()["damaged_files"], serde_json::json!([]), "the old disk still has all its shards");

    replace(&rig, 2, "second").ok();
    assert!(walk(&rig.disks[2]).is_empty());
    rig.disks[2] = rig.path("second");
    assert_eq!(rig.status()["disks"].as_array().unwrap().len(), 6);
    rig.assert_survives(&[0, 1, 6], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn copies_that_rot_on_the_new_drive_are_mended_from_the_old_before_it_goes() {
    let (mut rig, expected) = filled();
    [0, 1].into_iter().for_each(|disk| lose(&rig, disk));
    replace_half_way(&mut rig, 2);
    rig.unmount();
    let shards = rig.shards(6);
    shards[..4].iter().for_each(|shard| garble(shard, 0, 100 * KIB));
    fs::remove_file(&shards[4]).unwrap();
    rig.mount("ro");
    assert_same(&snapshot(&rig.mnt), &expected);

    rig.remount("");
    assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).exits(3).json()["damaged_files"], serde_json::json!([]));
    sh(&rig.path(""), "mount -o remount,nr_inodes=1000 cramped");
    rig.peelfs(["repair", "mnt"]).exits(3);
    assert!(walk(&rig.disks[2]).is_empty());
    rig.assert_survives(&[0, 1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_stays_writable_when_the_replacement_for_a_dead_disk_dies_too() {
    let (mut rig, expected) = filled();
    [0, 1].into_iter().for_each(|disk| lose(&rig, disk));
    replace_half_way(&mut rig, 0);
    lose(&rig, 6);
    rig.remount("");
    assert_eq!(rig.status()["writable"], true);
    for (old, new) in [(0, "e0"), (1, "e1")] {
        replace(&rig, old, new).ok();
        rig.disks[old] = rig.path(new);
    }
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).ok().json()["disks"].as_array().unwrap().len(), 6);
    rig.assert_survives(&[2, 3, 6], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_disk_that_returns_keeps_its_old_copies_until_their_successors_are_seen_to_be_sound() {
    for harm in ["rot that is known", "rot that is not", "gone"] {
        let rig = Rig::bare(3);
        rig.disks.iter().skip(1).for_each(|disk| rig.tmpfs(disk, 24));
        rig.create(&["--tolerate", "1", "--locality", "1"]).ok();
        rig.mount("");
        (0..4).for_each(|seed| fs::write(rig.file(seed.to_string()), noise(seed, MIB)).unwrap());
        let expected = snapshot(&rig.mnt);
        rig.unmount();
        rig.pull(0);
        rig.on_disks(&["repair"]).ok();
        // The large disk had a shard of every stripe, and now both of the others have.
        for shard in [rig.shards(1), rig.shards(2)].concat() {
            if harm == "gone" { fs::remove_file(shard).unwrap() } else { garble(&shard, 16 * KIB as u64, 16 * KIB) }
        }
        if harm == "rot that is known" {
            rig.on_disks(&["scrub"]).exits(4);
        }
        rig.put_back(0);
        rig.mount("");
        eventually(harm, || rig.shards(0).is_empty() && rig.status()["state"] == "healthy");
        assert_same(&snapshot(&rig.mnt), &expected);
        rig.assert_survives(&[0, 1], &expected);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_cancel_takes_shards_back_from_the_new_drive_where_the_old_copies_have_rotted() {
    let (mut rig, expected) = filled();
    [0, 1].into_iter().for_each(|disk| lose(&rig, disk));
    replace_half_way(&mut rig, 2);
    rig.unmount();
    let copied: Vec<_> = rig.shards(6).iter().map(|shard| shard.file_name().unwrap().to_owned()).collect();
    let kept = rig.shards(2).into_iter().filter(|shard| copied.iter().any(|name| shard.ends_with(name)));
    kept.for_each(|shard| garble(&shard, 0, 100 * KIB));
    rig.mount("");
    rig.peelfs(["cancel", "mnt"]);
    eventually("the new drive is emptied", || rig.shards(6).is_empty());
    assert_eq!(rig.status()["damaged_files"], serde_json::json!([]));
    rig.assert_survives(&[0, 1, 6], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_old_disk_that_is_offline_stays_in_the_pool_while_it_has_the_only_sound_copies() {
    let (mut rig, expected) = filled();
    replace_half_way(&mut rig, 2);
    let old = rig.disks[2].to_str().unwrap().to_owned();
    rig.peelfs(["disk", "offline", "mnt", &old]);
    // Stripes lose their shard on the new drive, and two more.
    let stripe_of = |shard: &std::path::PathBuf| shard.file_stem().unwrap().to_owned();
    let stripes: Vec<_> = rig.shards(6).iter().take(8).map(stripe_of).collect();
    let doomed = [0, 1, 6].into_iter().flat_map(|disk| rig.shards(disk));
    doomed.filter(|shard| stripes.contains(&stripe_of(shard))).for_each(|shard| garble(&shard, 0, 100 * KIB));
    rig.peelfs(["scrub", "mnt"]).exits(4);

    sh(&rig.path(""), "mount -o remount,nr_inodes=1000 cramped");
    rig.peelfs(["repair", "mnt"]);
    rig.peelfs(["disk", "online", "mnt", &old]);
    eventually("the replace ends", || {
        rig.peelfs(["repair", "mnt"]);
        walk(&rig.disks[2]).is_empty()
    });
    rig.assert_survives(&[0, 1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_cancel_does_not_give_up_a_replacement_that_is_only_offline() {
    let (mut rig, expected) = filled();
    lose(&rig, 2);
    replace_half_way(&mut rig, 2);
    let new = rig.disks[6].to_str().unwrap().to_owned();
    rig.peelfs(["disk", "offline", "mnt", &new]);
    let ran = rig.peelfs(["cancel", "mnt"]).exits(1);
    assert!(ran.err.contains("less safe"), "{ran:?}");

    sh(&rig.path(""), "mount -o remount,nr_inodes=1000 cramped");
    rig.peelfs(["disk", "online", "mnt", &new]);
    rig.peelfs(["repair", "mnt"]).ok();
    rig.assert_survives(&[0, 1, 2], &expected);
}
