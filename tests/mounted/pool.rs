//! The main job: create, mount, write, lose disks, and read everything back.

use std::fs;
use std::process::Command;

use crate::common::*;

#[test]
#[ignore = "slow: run tests/full"]
fn headers_and_a_large_file_survive_any_two_of_six_disks() {
    let rig = Rig::mounted(6);
    let source = rig.path("source");
    fs::create_dir(&source).unwrap();
    sh(&source, "cp -a /usr/include include");
    fs::write(source.join("large"), noise(1, 300 * MIB)).unwrap();
    sh(&source, "cp -a include large ../mnt");
    let expected = snapshot(&source);
    assert_same(&snapshot(&rig.mnt), &expected);
    rig.unmount();

    let data: u64 = walk(&source)
        .iter()
        .map(|path| path.symlink_metadata().unwrap())
        .filter(|stat| stat.is_file())
        .map(|stat| stat.len())
        .sum();
    let raw: u64 = rig.disks.iter().map(|disk| occupied(disk)).sum();
    assert!(raw >= data * 3 / 2 && raw <= data * 165 / 100, "{raw} bytes hold {data}");

    for first in 0..6 {
        for second in first + 1..6 {
            rig.assert_survives(&[first, second], &expected);
        }
    }

    rig.mount("");
    garble_all(&rig.disks[1]);
    rig.destroy(4);
    assert_same(&snapshot(&rig.mnt), &expected);
    let status = rig.status();
    assert_eq!((&status["state"], &status["repair"]["max_helpers"]), (&"degraded".into(), &4.into()));
    assert!(rig.disk_status(1)["checksum_errors"].as_u64().unwrap() > 0);
    assert_eq!(rig.disk_status(4)["state"], "missing");
}

#[test]
fn a_read_heals_blocks_that_are_rotten_short_or_missing() {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("a"), &noise(2, 72 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    let before = snapshot(&rig.disks[2].join("shards"));
    let shards = rig.shards(2);
    garble(&shards[0], 100 * KIB as u64, 1);
    fs::File::options().write(true).open(&shards[1]).unwrap().set_len(50_000).unwrap();

    rig.mount("rebuild_after=off");
    fs::remove_file(&shards[2]).unwrap();
    assert_same(&snapshot(&rig.mnt), &expected);
    rig.unmount();
    let contents = |snapshot: Snapshot| {
        snapshot.into_iter().map(|(path, facts)| (path, facts.rsplit(' ').next().unwrap().into())).collect()
    };
    assert_same(&contents(snapshot(&rig.disks[2].join("shards"))), &contents(before));
}

#[test]
fn a_shard_in_the_place_of_another_is_not_believed() {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("a"), &noise(3, 48 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    fs::copy(&rig.shards(0)[0], &rig.shards(0)[1]).unwrap();
    fs::copy(&rig.shards(0)[0], &rig.shards(1)[0]).unwrap();
    rig.assert_survives(&[5], &expected);
}

#[test]
fn writes_go_on_with_two_disks_gone() {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("before"), &noise(4, 5 * MIB));
    rig.destroy(0);
    write_synced(&rig.file("between"), &noise(5, 30 * MIB));
    rig.pull(3);
    eventually("both are missed", || rig.status()["tolerance"]["remaining"] == 0);
    write_synced(&rig.file("after"), &noise(6, 30 * MIB));
    write_synced(&rig.file("small"), b"small");
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).exits(3).json()["writable"], true);
    let expected = snapshot(&rig.mnt);
    rig.assert_survives(&[0, 3], &expected);
    assert!(rig.mount("").err.contains("degraded"));
}

#[test]
fn layouts_of_every_kind_survive_their_losses() {
    for (disks, t, r) in [(2, 1, 1), (3, 2, 1), (4, 2, 2), (5, 1, 4), (8, 2, 6), (9, 2, 4), (16, 3, 3)] {
        let rig = Rig::bare(disks);
        rig.create(&["--tolerate", &t.to_string(), "--locality", &r.to_string()]).ok();
        rig.mount("");
        write_synced(&rig.file("a"), &noise(7, 9 * MIB + 1));
        write_synced(&rig.file("b"), b"b");
        assert_eq!(rig.status()["layout"]["r"], r);
        let expected = snapshot(&rig.mnt);
        rig.assert_survives(&(disks - t..disks).collect::<Vec<_>>(), &expected);
        rig.assert_survives(&(0..t).map(|disk| disk * 2).collect::<Vec<_>>(), &expected);
    }
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let rig = Rig::mounted(4);
    write_synced(&rig.file("a"), &noise(8, MIB));
    rig.unmount();
    garble(&rig.shards(0)[0], 8192, 100);
    let before: Vec<_> = rig.disks.iter().map(|disk| snapshot(disk)).collect();
    rig.mount("ro");
    assert!(fs::read(rig.file("a")).unwrap() == noise(8, MIB));
    assert_eq!(fs::write(rig.file("b"), b"b").unwrap_err().raw_os_error(), Some(libc::EROFS));
    assert_eq!(rig.status()["writable"], false);
    rig.unmount();
    rig.on_disks(&["status"]);
    assert_eq!(rig.disks.iter().map(|disk| snapshot(disk)).collect::<Vec<_>>(), before);
}

#[test]
fn status_has_its_fields_mounted_or_not() {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("a"), &noise(9, MIB));
    let mounted = rig.on_disks(&["status", "--json"]).ok().json();
    assert_eq!(mounted["pid"], rig.pid().as_raw());
    assert!(
        rig.peelfs(["status", "mnt"]).ok().out.contains("4 data + 2 parity, any 2 of 6 disks may fail, repairs from 4")
    );
    rig.unmount();
    assert!(!is_running(rig.pid()));
    let status = rig.peelfs(["status", "--json", "d[0-2]:d3:d4", "d5"]).ok().json();
    assert_eq!((&status["state"], &status["pid"]), (&"healthy".into(), &().into()));
    assert_eq!(status["layout"], serde_json::json!({"r": 4, "t": 2, "n": 18, "k": 12, "width": 6}));
    assert_eq!(status["tolerance"], serde_json::json!({"configured": 2, "remaining": 2}));
    assert_eq!(status["capacity"]["used_bytes"], MIB);
    assert_eq!(status["damaged_files"], serde_json::json!([]));
    assert_eq!(rig.peelfs(["status", "--json", "d[0-4]"]).exits(3).json()["disks"][5]["state"], "missing");
}

#[test]
fn bad_input_gets_one_line_and_changes_nothing() {
    let rig = Rig::bare(6);
    rig.peelfs(["create", "d0", "d1", "d2"]).ok();
    rig.peelfs(["create", "d3", "d4"]).ok();
    fs::write(rig.path("d5/precious"), "x").unwrap();
    let disks = || (0..6).map(|disk| snapshot(&rig.disks[disk])).collect::<Vec<_>>();
    let before = disks();
    let cases: [(&str, &[&str]); 18] = [
        ("create new1", &["2"]),
        ("create --tolerate 2 new1 new2", &["3 disks"]),
        ("create --tolerate 2 --locality 9 new1 new2 new3 new4", &["11"]),
        ("create new1 new2 new1", &["new1", "twice"]),
        ("create new1 new2 ./new1/", &["twice"]),
        ("create new1 new1/inner", &["inside"]),
        ("create new1 d5", &["d5", "not empty", "precious"]),
        ("create new1 d0", &["d0", "already"]),
        ("create new1 no/such", &["no/such", "parent"]),
        ("create new1 d5/precious", &["not a directory"]),
        ("mount d0 d1 d3 mnt", &["different pools"]),
        ("mount d0 d1 d2 d0/journal", &["inside the disk"]),
        ("mount d0 d1 d2", &["inside the disk"]),
        ("status absent", &["absent"]),
        ("mount d0 d1 d2 absent", &["does not exist"]),
        ("mount d5 mnt", &["peelfs create"]),
        ("mount -o fast d0 d1 d2 mnt", &["`fast`"]),
        ("unmount mnt", &["no pool is mounted"]),
    ];
    for (command, words) in cases {
        rig.peelfs(command.split(' ')).refused(words);
        assert!(!rig.path("new1").exists() && !is_mounted(&rig.mnt), "{command}");
    }
    assert_eq!(disks(), before);
}

#[test]
fn create_accepts_lost_and_found_and_makes_directories() {
    let rig = Rig::bare(2);
    fs::create_dir(rig.path("d0/lost+found")).unwrap();
    assert!(rig.peelfs(["create", "d0", "d1", "new"]).ok().err.contains("fail together"));
    assert_eq!(rig.peelfs(["status", "--json", "new", "d1", "d0"]).ok().json()["layout"]["t"], 1);
}

#[test]
fn a_second_mount_is_refused() {
    let rig = Rig::mounted(4);
    fs::create_dir(rig.path("other")).unwrap();
    for options in ["rw", "ro", "index=elsewhere"] {
        rig.peelfs(["mount", "-o", options, "d*", "other"]).refused(&["already mounted", "mnt"]);
    }
    rig.try_mount("").refused(&["already mounted"]);
    write_synced(&rig.file("a"), b"still works");
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let rig = Rig::bare(1);
    for disks in ["6", "3"] {
        let ran = run(Command::new(PEELFS).args(["demo", "--disks", disks]).env("TMPDIR", &rig.disks[0])).ok();
        assert!(ran.out.contains(if disks == "6" { "3.00 bytes a byte" } else { "2.00 bytes a byte" }), "{}", ran.out);
        assert!(ran.out.contains("copied back from .peelfs/snapshots/"), "{}", ran.out);
        assert_eq!(walk(&rig.disks[0]), Vec::<std::path::PathBuf>::new());
    }
}
