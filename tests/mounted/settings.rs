//! The settings that a pool remembers, holds and ranges of snapshots, and `usage`, on a real mount.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;

fn get(rig: &Rig, name: &str) -> Value {
    rig.peelfs(["get", "mnt", "--json"]).ok().json()[name].clone()
}

fn snapshots(rig: &Rig) -> Vec<String> {
    let all = rig.peelfs(["snapshot", "list", "mnt", "--json"]).ok().json();
    all.as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().into()).collect()
}

/// The bytes by which the pool grows with 2 MiB of text.
fn growth(rig: &Rig, name: &str) -> usize {
    let used = || rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize;
    let before = used();
    write_synced(&rig.file(name), &text(2 * MIB));
    used() - before
}

#[test]
fn settings_take_effect_at_once_and_survive_a_crash_and_a_move() {
    let rig = Rig::bare(3);
    rig.create(&[]).ok();
    rig.mount("commit=1h");
    assert_eq!(get(&rig, "compress"), json!({"value": "off", "from": "default"}));
    assert_eq!(growth(&rig, "plain"), 2 * MIB);
    assert!(rig.peelfs(["status", "mnt"]).ok().out.contains("no schedule, none taken"));

    rig.peelfs(["set", "mnt", "compress=zstd", "keep_daily=7", "scrub=1s"]).ok();
    assert!(growth(&rig, "packed") < MIB);
    eventually("a snapshot is taken", || !snapshots(&rig).is_empty());
    eventually("the pool is scrubbed", || rig.status()["scrub"]["last_ended"].is_i64());
    rig.peelfs(["set", "mnt", "scrub=inherit", "keep_weekly=2"]).ok();

    rig.kill(Signal::SIGKILL);
    rig.delete_index();
    rig.mount("");
    assert_eq!(get(&rig, "keep_weekly"), json!({"value": "2", "from": "pool"}));
    assert_eq!(get(&rig, "scrub"), json!({"value": "30d", "from": "default"}));
    assert!(growth(&rig, "moved") < MIB);
    let (status, shown) = (rig.status(), rig.peelfs(["status", "mnt"]).ok().out);
    assert_eq!(status["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!((&status["schedule"]["keep_daily"], status["snapshots"]["newest_created"].is_i64()), (&json!(7), true));
    assert!(shown.contains("keeps 7 daily, 2 weekly (UTC), the newest is "), "{shown}");

    rig.remount("compress=off");
    assert_eq!(get(&rig, "compress"), json!({"value": "off", "from": "mount"}));
    assert_eq!(growth(&rig, "overridden"), 2 * MIB);
    rig.remount("ro");
    assert_eq!(get(&rig, "compress"), json!({"value": "zstd", "from": "pool"}));
    rig.peelfs(["set", "mnt", "compress=lz4"]).refused(&["read-only"]);
    rig.peelfs(["set", "mnt", "quota=1G"]).refused(&["read-only"]);
}

#[test]
fn the_commit_interval_and_the_delay_of_a_rebuild_change_at_once() {
    let rig = Rig::bare(4);
    rig.create(&["--tolerate", "1", "--locality", "2"]).ok();
    rig.mount("");
    (0..4).for_each(|file| write_synced(&rig.file(file.to_string()), &noise(file, MIB)));
    rig.peelfs(["set", "mnt", "commit=1h", "rebuild_after=off", "io_timeout=2m"]).ok();
    fs::write(rig.file("unsynced"), noise(9, 2 * MIB)).unwrap();
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    assert!(!rig.file("unsynced").exists());

    rig.peelfs(["set", "mnt", "commit=50ms"]).ok();
    let shards = || (0..4).map(|disk| rig.shards(disk).len()).sum::<usize>();
    let before = shards();
    fs::write(rig.file("unsynced"), noise(9, 2 * MIB)).unwrap();
    eventually("it is committed", || shards() > before);

    rig.pull(0);
    rig.wait_for_disk(0, "missing");
    assert_ne!(rig.disk_status(0)["shard_bytes"], 0);
    rig.peelfs(["set", "mnt", "rebuild_after=0"]).ok();
    eventually("the disk is rebuilt on the others", || rig.disk_status(0)["shard_bytes"] == 0);
}

#[test]
fn one_bad_assignment_changes_nothing() {
    let rig = Rig::mounted(3);
    fs::create_dir(rig.file("a")).unwrap();
    let all = || ["mnt", "mnt/a"].map(|path| rig.peelfs(["get", path]).ok().out);
    let before = all();
    for (path, bad, choices) in [
        ("mnt", "compres=lz4", "keep_daily"),
        ("mnt", "on_event=/bin/true", "no setting"),
        ("mnt/a", "backups=off", "quota"),
        ("mnt/a", "backup=no", "on or off"),
        ("mnt", "keep_daily=-1", "0 to 65535"),
        ("mnt", "timezone=../UTC", "Europe/Berlin"),
        ("mnt", "snapshots=off", "whole pool"),
        ("mnt/a", "compress=gzip", "zstd:19"),
        ("mnt/a", "quota=0", "500G"),
        ("mnt/a", "quota=99999999999T", "500G"),
        ("mnt/a", "quota=\n", "500G"),
        ("mnt/a", "snapshots=no", "on or off"),
        ("mnt/a", "commit=1s", "mount point"),
    ] {
        rig.peelfs(["set", path, "compress=lz4", "quota=1G", bad]).refused(&[choices]);
    }
    assert_eq!(all(), before);
}

/// Takes three snapshots that share 3 MiB, of which the last two share 2 MiB more, and a fourth that has none of those.
fn four_snapshots(rig: &Rig) {
    let take = |name| rig.peelfs(["snapshot", "create", "mnt", name]).ok();
    write_synced(&rig.file("early"), &noise(1, 3 * MIB));
    take("a");
    write_synced(&rig.file("late"), &noise(2, 2 * MIB));
    take("b");
    take("c");
    sh(&rig.mnt, "rm early late");
    eventually("they are let go", || rig.status()["snapshots"]["held_bytes"] == 5 * MIB);
    take("d..e");
}

#[test]
fn usage_shows_what_the_oldest_snapshots_free_together_and_a_range_frees_that() {
    let rig = Rig::mounted(3);
    four_snapshots(&rig);
    let usage = rig.peelfs(["usage", "mnt", "--by", "snapshot", "--json"]).ok().json();
    let column = |field| {
        Vec::from_iter(usage["snapshots"].as_array().unwrap().iter().map(|row| row[field].as_u64().unwrap() as usize))
    };
    assert_eq!((column("unique_bytes"), column("cumulative_bytes")), (vec![0; 4], vec![0, 0, 5 * MIB, 5 * MIB]));
    assert!(column("cumulative_metadata_bytes").is_sorted() && column("cumulative_metadata_bytes")[2] > 0);
    assert_eq!(usage["pool"]["snapshot_bytes"], 5 * MIB);
    assert!(rig.peelfs(["usage", "mnt", "--by", "snapshot"]).ok().out.contains("5.0 MiB"));

    let frees = |range| rig.peelfs(["snapshot", "delete", "mnt", range, "--dry-run"]).ok().out;
    assert!(frees("b..c").starts_with("deleting 2 snapshots would free 2.0 MiB"));
    assert!(frees("..c").starts_with("deleting 3 snapshots would free 5.0 MiB"));
    assert!(frees("d..e").starts_with("deleting 1 snapshot ") && frees("c..d..e").starts_with("deleting 2 "));
    for bad in ["..", "a..x", "c..a"] {
        rig.peelfs(["snapshot", "delete", "mnt", bad]).refused(&[]);
    }
    rig.peelfs(["snapshot", "delete", "mnt", "a..c"]).ok();
    assert_eq!(snapshots(&rig), ["d..e"]);
    eventually("their space is free", || rig.status()["capacity"]["used_bytes"] == 0);
}

#[test]
fn a_held_snapshot_outlasts_a_crash_and_a_range() {
    let rig = Rig::mounted(3);
    four_snapshots(&rig);
    rig.peelfs(["snapshot", "hold", "mnt", "b"]).ok();
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    rig.peelfs(["snapshot", "delete", "mnt", "a.."]).refused(&["`b` is held"]);
    assert_eq!(snapshots(&rig).len(), 4);
    assert_eq!(rig.peelfs(["snapshot", "list", "mnt", "--json"]).ok().json()[1]["held"], true);
    rig.peelfs(["snapshot", "release", "mnt", "b"]).ok();
    rig.peelfs(["snapshot", "delete", "mnt", "a.."]).ok();
    assert!(snapshots(&rig).is_empty());
}

#[test]
fn usage_adds_up_folders_and_users_with_their_metadata() {
    let rig = Rig::mounted(3);
    sh(
        &rig.mnt,
        "mkdir -p films/old names $'odd\\n\\xff'; head -c 3M /dev/zero > films/old/a; ln films/old/a films/b
        truncate -s 1G films/sparse; head -c 1000 /dev/zero > note; cd names; seq -f %0200g 500 | xargs touch",
    );
    rig.peelfs(["set", "mnt/films", "quota=10M"]).ok();
    let usage = |path, by| rig.peelfs(["usage", path, "--by", by, "--json"]).ok().json();
    let all = usage("mnt", "folder");
    let row = |name: &str| all["folders"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap().clone();
    let facts = |name| ["files", "bytes", "quota_bytes"].map(|field| row(name)[field].as_u64().map(|it| it as usize));
    assert_eq!(facts("films"), [Some(4), Some(3 * MIB), Some(10 * MIB)]);
    assert_eq!((facts("."), facts("names")), ([Some(2), Some(1000), None], [Some(501), Some(0), None]));
    // Each name is stored twice.
    assert!(row("names")["metadata_bytes"].as_u64().unwrap() > 2 * 200 * 500);
    assert!(row("films")["metadata_bytes"].as_u64() < row("names")["metadata_bytes"].as_u64().map(|bytes| bytes / 50));
    let user = &usage("mnt/films", "user")["users"][0];
    assert_eq!((&user["uid"], &user["bytes"]), (&json!(rig.mnt.metadata().unwrap().uid()), &json!(3 * MIB)));
    assert!(rig.peelfs(["usage", "mnt"]).ok().out.contains("odd\\x0a\\xff/"));
}

#[test]
fn diff_gives_sizes() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, "truncate -s 10 gone; truncate -s 20 grows; truncate -s 30 replaced");
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    sh(&rig.mnt, "rm gone; truncate -s 2M grows; truncate -s 40 new; mv new replaced; truncate -s 50 new; mkdir sub");
    assert_eq!(
        rig.peelfs(["snapshot", "diff", "mnt", "old", "--sizes"]).ok().out,
        "removed  /gone  (10 B)\nmodified /grows  (20 B -> 2.0 MiB)\nadded    /new  (50 B)\nmodified /replaced  (30 B -> 40 B)\nadded    /sub\n"
    );
    let grown = &rig.peelfs(["snapshot", "diff", "mnt", "old", "--json"]).ok().json()[1];
    assert_eq!((&grown["old_bytes"], &grown["new_bytes"]), (&json!(20), &json!(2 * MIB)));
}
