//! Drives of different sizes: what fits on them, and what happens when the smaller ones are full.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::{delete, fill, free, total};
use crate::common::*;

/// A pool on drives of these sizes in MiB, mounted, and what `create` said.
fn pool_of(sizes: &[usize], flags: &[&str]) -> (Rig, String) {
    let rig = Rig::bare(sizes.len());
    rig.disks.iter().zip(sizes).for_each(|(disk, mib)| rig.tmpfs(disk, *mib));
    let said = rig.create(flags).ok().out;
    rig.mount("");
    (rig, said)
}

/// What `plan` says that `create` would make of empty drives of these sizes in MiB.
fn planned(sizes: &[usize]) -> f64 {
    let sizes = Vec::from_iter(sizes.iter().map(|mib| format!("{mib}M"))).join(",");
    let plan = run(Command::new(PEELFS).args(["plan", "--json", "--sizes", &sizes])).ok().json();
    let mut choices = plan["choices"].as_array().unwrap().iter();
    choices.find(|choice| choice["default"] == true).unwrap()["usable_bytes"].as_f64().unwrap()
}

fn capacity(rig: &Rig, field: &str) -> f64 {
    rig.status()["capacity"][field].as_f64().unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 0.02, "{found} is not within 2% of {expected}");
}

/// Mounts a new drive of `mib` MiB, which commands are given from now on.
fn new_drive(rig: &mut Rig, mib: usize) -> String {
    let name = format!("d{}", rig.disks.len());
    rig.tmpfs(&rig.path(&name), mib);
    rig.disks.push(rig.path(&name));
    name
}

fn rebalance(rig: &Rig) -> Value {
    rig.peelfs(["rebalance", "mnt", "--json"]).ok().json()
}

/// The bytes that a rebalance has written to the disks, if stripes take `expansion` times their data.
fn written_by(report: &Value, expansion: f64) -> f64 {
    report["rebuilt_bytes"].as_f64().unwrap() + expansion * report["rewritten_bytes"].as_f64().unwrap()
}

#[test]
#[ignore = "needs root: run tests/full"]
fn mixed_drives_hold_all_but_the_two_largest_and_every_figure_says_so() {
    let sizes = [64, 128, 192, 256, 256, 256];
    let (rig, created) = pool_of(&sizes, &[]);
    let (df, status) = (free(&rig.mnt) as f64, capacity(&rig, "total_bytes"));
    let said: f64 = created.split("holds ").nth(1).unwrap().split(" MiB").next().unwrap().parse().unwrap();
    assert!(created.contains("4 data + 2 parity") && created.contains("as 1+2"), "{created}");

    let written = total(&fill(&rig, 0, 8 * MIB)) as f64;
    assert!(written >= 0.97 * (640 * MIB) as f64, "{written}");
    [df, status, planned(&sizes), said * MIB as f64].into_iter().for_each(|figure| assert_near(figure, written));
    rig.sync();
    let (status, expected) = (rig.status(), snapshot(&rig.mnt));
    assert!(
        status["tolerance"]["remaining"] == 2 && status["warnings"] == serde_json::json!([status["risks"][0]["text"]]),
        "{status}"
    );
    assert_eq!(status["risks"][0]["name"], "pool-full");
    let drill = rig.peelfs(["drill", "mnt", "--json", "--lose", "d2", "--lose", "d5"]).ok().json();
    assert_eq!(drill["max_helpers"], 4);
    assert_eq!(written_by(&rebalance(&rig), 1.5), 0.0);
    rig.assert_survives(&[3, 4], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_full_pool_of_mixed_drives_takes_again_what_is_deleted_here_and_there() {
    let (rig, _) = pool_of(&[64, 96, 128, 128, 128], &[]);
    let files = fill(&rig, 0, 300 * KIB);
    let gone = Vec::from_iter(files.iter().step_by(3).copied());
    delete(&rig, &gone);
    let again = total(&fill(&rig, 1 << 20, MIB));
    assert!(again as f64 > 0.95 * total(&gone) as f64, "{again} of {}", total(&gone));
    rig.assert_survives(&[0, 4], &snapshot(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rebalance_uses_a_larger_drive_and_moves_little_more_than_it_must() {
    let (mut rig, _) = pool_of(&[64, 96, 128, 192, 192, 192], &[]);
    fill(&rig, 0, 8 * MIB);
    let (expected, new) = (snapshot(&rig.mnt), new_drive(&mut rig, 192));
    rig.peelfs(["disk", "replace", "mnt", "d0", &new]).ok();
    let (before, stranded) = (capacity(&rig, "total_bytes"), capacity(&rig, "stranded_bytes"));
    let report = rebalance(&rig);
    let after = capacity(&rig, "total_bytes");
    assert_near(after, planned(&[96, 128, 192, 192, 192, 192]));
    assert_near(after, before + stranded);
    assert_near(after, before + report["gained_bytes"].as_f64().unwrap());
    // The new drive has to get 128 MiB of shards before the pool is full. Mirrors have to be rewritten too.
    assert!(written_by(&report, 1.5) < 2.0 * (128 * MIB) as f64, "{report}");
    assert!(capacity(&rig, "stranded_bytes") == 0.0 && written_by(&rebalance(&rig), 1.5) < (8 * MIB) as f64);
    rig.assert_survives(&[0, 4, 6], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rebalance_uses_a_new_drive_and_keeps_to_a_locality_that_was_chosen() {
    for (flags, width) in [(&[][..], 5), (&["--locality", "2"], 4)] {
        let (mut rig, _) = pool_of(&[32; 4], flags);
        fill(&rig, 0, 4 * MIB);
        let new = new_drive(&mut rig, 32);
        rig.peelfs(["disk", "add", "mnt", &new]).ok();
        fill(&rig, 1000, 4 * MIB);
        let expected = snapshot(&rig.mnt);
        rig.remount("");
        rebalance(&rig);
        assert_eq!(rig.status()["layout"]["width"], width);
        if width == 5 {
            assert!(capacity(&rig, "total_bytes") > 0.97 * planned(&[32; 5]), "{}", rig.status());
        }
        rig.assert_survives(&[1, 4], &expected);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rebalance_uses_the_room_that_other_files_have_left() {
    let mut rig = Rig::bare(5);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 64));
    let others = Vec::from_iter(rig.disks[..2].iter().map(|drive| drive.join("other")));
    others.iter().for_each(|other| fs::write(other, vec![1; 56 * MIB]).unwrap());
    rig.disks.iter_mut().for_each(|disk| disk.push("pool"));
    rig.create(&[]).ok();
    rig.mount("");
    fill(&rig, 0, 4 * MIB);
    let expected = snapshot(&rig.mnt);
    others.iter().for_each(|other| fs::remove_file(other).unwrap());
    rig.peelfs(["rebalance", "mnt", "--detach"]).ok();
    eventually("the rebalance ends", || rig.status()["changing"] == false);
    assert_near(capacity(&rig, "total_bytes"), planned(&[64; 5]));
    rig.assert_survives(&[2, 3], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_small_drive_that_dies_is_not_owed_more_than_its_like_can_hold() {
    let (mut rig, _) = pool_of(&[16, 64, 64, 64, 64], &[]);
    write_synced(&rig.file("first"), &noise(0, 60 * MIB));
    rig.unmount();
    rig.detach(&rig.disks[0]);
    rig.mount("");
    write_synced(&rig.file("second"), &noise(1, 40 * MIB));
    let new = new_drive(&mut rig, 16);
    rig.peelfs(["disk", "replace", "mnt", "d0", &new]).ok();
    rig.peelfs(["status", "mnt"]).ok();
    rig.assert_survives(&[0, 1, 2], &snapshot(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_drive_is_removed_although_the_only_other_place_for_its_shards_is_full() {
    let (rig, _) = pool_of(&[16, 64, 64, 64, 64], &["--tolerate", "1", "--locality", "3"]);
    write_synced(&rig.file("file"), &noise(0, 120 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.peelfs(["disk", "remove", "mnt", "d4"]).ok();
    let status = rig.peelfs(["status", "mnt", "--json"]).ok().json();
    assert!(status["disks"].as_array().unwrap().len() == 4 && status["changing"] == false, "{status}");
    rig.assert_survives(&[3, 4], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_drive_that_is_full_of_shards_keeps_its_copy_of_metadata_that_grows() {
    let (rig, _) = pool_of(&[16, 128, 128, 128], &[]);
    write_synced(&rig.file("large"), &noise(0, 40 * MIB));
    for directory in 0..24 {
        fs::create_dir(rig.file(directory.to_string())).unwrap();
        let link = |link| std::os::unix::fs::symlink("x".repeat(4000), rig.file(format!("{directory}/{link}")));
        (0..32).for_each(|number| link(number).unwrap());
        rig.sync();
    }
    eventually("every drive has room for the metadata", || rig.sentences("warnings").is_empty());
    let expected = snapshot(&rig.mnt);
    rig.remount("");
    rig.unmount();
    let names = rig.peelfs(["status", "d0", "--json"]).json();
    assert_eq!(names["capacity"]["used_bytes"], 40 * MIB);
    let len = |disk: usize| occupied(&rig.disks[disk].join("checkpoint"));
    assert!(len(0) == len(1) && len(0) > 3_000_000);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn metadata_that_grows_while_a_large_drive_is_dead_leaves_a_way_back() {
    let (mut rig, _) = pool_of(&[16, 16, 16, 64, 64, 64], &[]);
    write_synced(&rig.file("large"), &noise(0, 54 * MIB));
    rig.unmount();
    rig.detach(&rig.disks[5]);
    rig.mount("");
    let links = rig.file("links");
    fs::create_dir(&links).unwrap();
    let link = |number: usize| std::os::unix::fs::symlink("x".repeat(4000), links.join(number.to_string()));
    let refusal = (0..).map(link).find_map(Result::err).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    rig.sync();
    rig.kill(nix::sys::signal::Signal::SIGKILL);
    rig.mount("");
    assert_eq!(rig.status()["writable"], true);
    let new = new_drive(&mut rig, 64);
    rig.peelfs(["disk", "replace", "mnt", "d5", &new]).ok();
    // Now stripes can leave the small drives again.
    (10_000..10_500).for_each(|number| link(number).unwrap());
    rig.peelfs(["scrub", "mnt"]).ok();
    rig.assert_survives(&[3, 4, 5], &snapshot(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_smallest_drive_of_a_full_pool_is_replaced_by_its_like() {
    let (mut rig, _) = pool_of(&[16, 32, 48, 48], &[]);
    fill(&rig, 0, 4 * MIB);
    rig.unmount();
    rig.detach(&rig.disks[0]);
    rig.mount("");
    let new = new_drive(&mut rig, 16);
    rig.peelfs(["disk", "replace", "mnt", "d0", &new]).ok();
    rig.peelfs(["status", "mnt"]).ok();
}

#[test]
#[ignore = "needs root: run tests/full"]
fn df_promises_no_more_than_fits_after_a_reshape_to_more_parity() {
    let (rig, _) = pool_of(&[32, 32], &["--tolerate", "0"]);
    write_synced(&rig.file("file"), &noise(0, 24 * MIB));
    rig.peelfs(["reshape", "mnt", "--tolerate", "1"]).ok();
    assert_near(capacity(&rig, "total_bytes"), planned(&[32, 32]));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_of_release_0_2_gains_the_room_and_keeps_its_shards() {
    let mut rig = Rig::bare(0);
    rig.disks = (1..=6).map(|disk| rig.path(&format!("disk{disk}"))).collect();
    let sizes = [16, 16, 32, 48, 48, 48];
    rig.disks.iter().zip(sizes).for_each(|(disk, mib)| rig.tmpfs(disk, mib));
    let frozen = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen/v2/plain-clean.tar.gz");
    run(Command::new("tar").arg("-xzf").arg(frozen).arg("--no-same-owner").current_dir(rig.path(""))).ok();
    let shards = || BTreeMap::from_iter(rig.shards(0).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())));
    let before = shards();
    rig.mount("scrub=off");
    assert!(rig.status()["changing"] == false && free(&rig.mnt) > 100 * MIB);
    write_synced(&rig.file("new"), &noise(0, 96 * MIB));
    let after = shards();
    assert!(!before.is_empty() && before.iter().all(|(path, bytes)| after.get(path) == Some(bytes)));
    rig.unmount();
    rig.disks.drain(2..4);
    rig.mount("ro");
    assert!(fs::read(rig.file("new")).unwrap() == noise(0, 96 * MIB));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn one_drive_without_redundancy_notices_rot_and_grows_to_a_mirror_and_to_parity() {
    let (mut rig, created) = pool_of(&[32], &["--tolerate", "0"]);
    assert!(created.contains("no redundancy"), "{created}");
    assert!(rig.peelfs(["status", "mnt"]).ok().out.contains("healthy: no redundancy"));
    write_synced(&rig.file("rotten"), &noise(1, MIB));
    rig.unmount();
    garble(&rig.shards(0)[0], 8192, 1);
    rig.mount("");
    assert_eq!(fs::read(rig.file("rotten")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).exits(4).json()["damaged_files"][0], "/rotten");
    fs::remove_file(rig.file("rotten")).unwrap();

    write_synced(&rig.file("file"), &noise(2, 20 * MIB));
    rig.peelfs(["snapshot", "create", "mnt", "one"]).ok();
    let (expected, open) = (snapshot(&rig.mnt), File::open(rig.file("file")).unwrap());
    for (disks, flags, width) in [(2, "--tolerate=1", 2), (3, "--tolerate=1", 3), (4, "--tolerate=2", 4)] {
        let new = new_drive(&mut rig, 32);
        rig.peelfs(["disk", "add", "mnt", &new]).ok();
        rig.peelfs(["reshape", "mnt", flags]).ok();
        let status = rig.peelfs(["status", "mnt", "--json"]).ok().json();
        assert!(status["layout"]["width"] == width && status["tolerance"]["remaining"] == disks / 2, "{status}");
    }
    assert_same(&snapshot(&rig.file(".peelfs/snapshots/one")), &expected);
    drop(open);
    rig.assert_survives(&[0, 1], &expected);
}
