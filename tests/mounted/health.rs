//! Status never says healthy while any part of the program knows better, and a scrub looks when and where it should.

use std::fs::{self, File};
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::common::*;

const YEAR: i64 = 365 * 86_400;

/// A pool whose first two disks have nothing in their shards, which a mount does not look into.
fn with_two_hollow_disks() -> (Rig, Snapshot) {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("file"), &noise(1, 4 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    (0..2).flat_map(|disk| rig.shards(disk)).for_each(|shard| drop(File::create(shard).unwrap()));
    (rig, expected)
}

#[test]
fn damage_that_a_drill_meets_shows_in_status() {
    let (rig, _) = with_two_hollow_disks();
    rig.mount("ro");
    rig.peelfs(["drill", "mnt", "--lose", "d2"]).exits(4);
    let status = rig.status();
    assert_eq!((&status["state"], &status["tolerance"]["remaining"]), (&"degraded".into(), &0.into()));
    rig.peelfs(["status", "mnt"]).exits(3);
    for disk in 0..6 {
        assert_eq!(rig.disk_status(disk)["behind_bytes"] != 0, disk < 2, "disk {disk} of {status}");
    }
}

#[test]
fn damage_that_a_drill_meets_is_mended() {
    let (rig, expected) = with_two_hollow_disks();
    rig.mount("scrub=off");
    rig.peelfs(["drill", "mnt", "--lose", "d2"]).exits(4);
    // Once status says healthy, it must be true.
    eventually("the pool is healthy", || rig.status()["state"] == "healthy");
    rig.peelfs(["drill", "mnt", "--lose", "d2", "--lose", "d3"]).ok();
    rig.assert_survives(&[2, 3], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_scrub_reads_the_medium_where_direct_io_quietly_uses_the_page_cache() {
    let rig = Rig::bare(3);
    let (drive, image) = (&rig.disks[0], rig.disks[0].with_extension("img"));
    rig.format(drive, 32, "mkfs.ext4 -q -b 4096");
    rig.attach(drive, "data=journal");
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("file"), &noise(1, 2 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    // Unmounting takes the shards from the drive's own journal to their places.
    rig.detach(drive);
    let block = {
        rig.attach(drive, "data=journal");
        fs::read(&rig.shards(0)[0]).unwrap()[32 * KIB..][..4 * KIB].to_vec()
    };
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &expected);

    let medium = fs::read(&image).unwrap();
    let copies: Vec<_> = medium.chunks(4 * KIB).enumerate().filter(|(_, found)| *found == block).collect();
    assert!(!copies.is_empty());
    copies.iter().for_each(|(at, _)| garble(&image, (at * 4 * KIB) as u64, 4 * KIB));
    assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 16 * KIB);

    rig.unmount();
    rig.detach(drive);
    rig.attach(drive, "data=journal");
    rig.assert_survives(&[1], &expected);
}

fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

/// Runs a command on the disks with the clock ten years ahead.
fn in_the_future(rig: &Rig, command: &str) {
    let mut faketime = Command::new("faketime");
    faketime.env("PEELFS_STATE_DIR", rig.path("state")).args(["--exclude-monotonic", "-f", "+10y", PEELFS, command]);
    run(faketime.args(&rig.disks)).ok();
}

fn last_scrub(rig: &Rig) -> Option<i64> {
    rig.status()["scrub"]["last_ended"].as_i64()
}

fn scrubbed_in_the_future() -> Rig {
    let rig = Rig::mounted(3);
    write_synced(&rig.file("file"), &noise(1, MIB));
    rig.unmount();
    in_the_future(&rig, "scrub");
    rig.mount("scrub=off");
    assert!(last_scrub(&rig) > Some(now() + 9 * YEAR));
    rig
}

#[test]
#[ignore = "needs faketime: run tests/full"]
fn a_scrub_dated_in_the_future_is_not_called_recent() {
    let status = scrubbed_in_the_future().peelfs(["status", "mnt"]).out;
    let line = status.lines().find(|line| line.starts_with("scrub")).unwrap();
    assert!(!line.contains("ago"), "{line}");
}

#[test]
#[ignore = "needs faketime: run tests/full"]
fn a_scrub_dated_in_the_future_is_due() {
    let rig = scrubbed_in_the_future();
    rig.remount("");
    eventually("a scrub runs", || last_scrub(&rig).is_some_and(|ended| ended <= now()));
}

#[test]
#[ignore = "needs faketime: run tests/full"]
fn a_pool_made_in_the_future_is_due_for_its_first_scrub() {
    let rig = Rig::bare(3);
    in_the_future(&rig, "create");
    rig.mount("");
    eventually("a scrub runs", || last_scrub(&rig).is_some());
}
