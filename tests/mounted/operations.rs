//! The operator's jobs on a pool in use. Each is followed by the loss of t other disks and the index.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::common::*;

fn filled(disks: usize, flags: &[&str], options: &str, mib: usize) -> Rig {
    let rig = Rig::bare(disks);
    rig.create(flags).ok();
    rig.mount(options);
    for file in 0..4 {
        fs::write(rig.file(format!("file{file}")), noise(file, mib * MIB / 4)).unwrap();
    }
    write_synced(&rig.file("small"), b"small");
    rig
}

/// Runs `job` while files are being written, and checks those files afterwards.
fn under_load<T>(rig: &Rig, job: impl FnOnce() -> T) -> T {
    let writer = Busy::start(&rig.file(format!("busy{}", fs::read_dir(&rig.mnt).unwrap().count())));
    writer.wait_for(2);
    let result = job();
    writer.stop().verify();
    result
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// A figure of the kernel's account of the daemon's I/O.
fn io_of_daemon(rig: &Rig, field: &str) -> u64 {
    let account = fs::read_to_string(format!("/proc/{}/io", rig.pid())).unwrap();
    account.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": ")?.parse().ok()).unwrap()
}

fn survives(rig: &Rig, lost: &[usize]) {
    rig.peelfs(["status", "mnt"]).ok();
    rig.assert_survives(lost, &snapshot(&rig.mnt));
}

#[test]
fn scrub_heals_a_disk_that_is_rotten_all_through() {
    let rig = filled(6, &[], "", 60);
    rig.remount("");
    garble_all(&rig.disks[3]);
    let report = under_load(&rig, || rig.peelfs(["scrub", "mnt", "--json"]).ok().json());
    assert!(
        number(&report["checked_bytes"]) >= 90 * MIB as u64 && number(&report["rebuilt_bytes"]) >= 15 * MIB as u64,
        "{report}"
    );
    let again = rig.peelfs(["scrub", "mnt", "--json"]).ok().json();
    assert!(again["disks"].as_array().unwrap().iter().all(|disk| disk["written_bytes"] == 0), "{again}");
    assert!(rig.peelfs(["status", "mnt"]).out.contains("scrub    clean"));
    survives(&rig, &[0, 1]);
}

#[test]
fn scrub_reads_the_medium_and_runs_unmounted_too() {
    let rig = filled(6, &[], "commit=1h", 48);
    rig.remount("");
    rig.disks.iter().for_each(|disk| drop(snapshot(disk)));
    let before = io_of_daemon(&rig, "read_bytes");
    rig.peelfs(["scrub", "mnt"]).ok();
    assert!(io_of_daemon(&rig, "read_bytes") - before >= 72 * MIB as u64);
    let expected = snapshot(&rig.mnt);
    rig.unmount();

    // The last block of a shard is parity on some disk. More than t disks are hit, but no block more than once.
    for disk in 0..6 {
        let shard = &rig.shards(disk)[0];
        garble(shard, shard.metadata().unwrap().len() - 1 - (disk * 16 * KIB) as u64, 1);
    }
    let report = rig.on_disks(&["scrub", "--json"]).ok().json();
    assert_eq!((number(&report["rebuilt_bytes"]), number(&report["max_helpers"])), (6 * 16 * KIB as u64, 4));
    rig.assert_survives(&[2, 4], &expected);
}

#[test]
fn scrub_names_the_files_that_rot_has_destroyed() {
    let rig = filled(6, &[], "commit=1h", 96);
    rig.remount("");
    for disk in 0..6 {
        // One byte of each could still be worked out, since a shard has several cells.
        garble(&rig.shards(disk)[1], 100 * KIB as u64, 4 * MIB);
    }
    let report = rig.peelfs(["scrub", "mnt", "--json"]).exits(4).json();
    // A stripe has parts of one or two files. Which they are depends on the order in which segments were sealed.
    let is_lost = |name: &String| fs::read(rig.file(name)).is_err_and(|error| error.raw_os_error() == Some(libc::EIO));
    let lost = Vec::from_iter((0..4).map(|file| format!("file{file}")).filter(is_lost));
    assert!((1..=2).contains(&lost.len()), "{lost:?}");
    assert_eq!(report["damaged_files"], serde_json::Value::from_iter(lost.iter().map(|name| format!("/{name}"))));
    rig.remount("");
    rig.peelfs(["status", "mnt"]).exits(4);

    // The stripe that is lost does not stop a rebuild of the rest.
    rig.destroy(0);
    assert_eq!(
        rig.peelfs(["disk", "replace", "mnt", "d0", "d0", "--json"]).exits(4).json()["damaged_files"],
        report["damaged_files"]
    );
    lost.iter().for_each(|name| fs::remove_file(rig.file(name)).unwrap());
    eventually("the pool is healthy", || rig.status()["state"] == "healthy");
    survives(&rig, &[1, 2]);
}

#[test]
fn scrub_runs_on_its_schedule() {
    let rig = filled(4, &[], "", 8);
    rig.unmount();
    let shard = &rig.shards(1)[0];
    let sound = fs::read(shard).unwrap();
    garble(shard, 50_000, 10);
    rig.mount("scrub=2s");
    eventually("the shard is healed", || fs::read(shard).unwrap() == sound);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_paused_scrub_stays_paused_and_resumes_where_it_was() {
    // Small drives make for many small stripes, and a busy pool makes the scrub rest between them.
    let rig = Rig::bare(4);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 200));
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("a"), &noise(1, 300 * MIB));
    let whole = number(&rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["checked_bytes"]);
    let reader = Spinning::start(&rig.file("a"));
    rig.peelfs(["scrub", "mnt", "--detach"]).ok();
    eventually("it is under way", || rig.status()["jobs"][0]["done_bytes"].as_u64() > Some(20 * MIB as u64));
    assert!(rig.peelfs(["status", "mnt"]).out.contains("job      scrub: "));
    assert_eq!(rig.peelfs(["scrub", "mnt", "--pause", "--json"]).ok().json()["paused"], true);
    drop(reader);
    rig.remount("scrub=1s");
    let status = rig.status();
    assert!(status["scrub"]["paused"] == true && status["jobs"] == serde_json::json!([]));
    rig.remount("");
    let rest = number(&rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["checked_bytes"]);
    assert!(0 < rest && rest < whole - 20 * MIB as u64, "{rest} of {whole}");

    // One that is cut off goes on by itself, and ends although the pool is never idle.
    let reader = Spinning::start(&rig.file("a"));
    rig.peelfs(["scrub", "mnt", "--resume"]).ok();
    drop(reader);
    rig.remount("scrub=off");
    let _reader = Spinning::start(&rig.file("a"));
    eventually("it ends", || rig.status()["scrub"]["unfinished"] == false);
}

#[test]
fn repair_gives_a_returned_disk_only_what_it_missed() {
    let rig = filled(6, &[], "rebuild_after=off", 48);
    rig.remount("rebuild_after=off,commit=1h");
    rig.pull(4);
    eventually("it is missed", || rig.disk_status(4)["state"] == "missing");
    write_synced(&rig.file("missed"), &noise(9, 24 * MIB));
    rig.put_back(4);
    eventually("it is back", || rig.disk_status(4)["state"] == "online");
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).exits(3).json()["tolerance"]["remaining"], 1);
    let report = under_load(&rig, || rig.peelfs(["repair", "mnt", "--json"]).ok().json());
    assert_eq!((number(&report["rebuilt_bytes"]), number(&report["read_bytes"])), (6 * MIB as u64, 18 * MIB as u64));
    survives(&rig, &[0, 5]);

    let history = rig.on_disks(&["history", "--json"]).ok().json();
    let [entry] = &history.as_array().unwrap()[..] else { panic!("{history}") };
    assert!(
        entry["cause"] == "missing" && entry["path"].as_str() == rig.disks[4].to_str() && entry["ended"].is_i64(),
        "{entry}"
    );
    assert_eq!((&entry["rebuilt_bytes"], &entry["read_bytes"]), (&report["rebuilt_bytes"], &report["read_bytes"]));
}

#[test]
fn a_missing_disk_is_rebuilt_on_the_others_by_itself() {
    let rig = filled(7, &["--locality", "4"], "rebuild_after=1s", 100);
    under_load(&rig, || {
        rig.pull(0);
        eventually("it is rebuilt", || rig.disk_status(0)["role"] == "vacated");
    });
    assert_eq!(rig.status()["tolerance"]["remaining"], 2);
    survives(&rig, &[0, 1, 2]);

    rig.mount("");
    rig.put_back(0);
    eventually("it is swept", || rig.disk_status(0)["role"] == "active" && rig.shards(0).is_empty());
    survives(&rig, &[1, 2]);
}

#[test]
fn a_rebuild_reads_what_the_code_promises_by_the_kernels_count_too() {
    for (disks, t, r, promised) in [(6, 2, 4, 3.0), (8, 3, 3, 2.62), (14, 4, 4, 3.69)] {
        let rig = filled(disks, &["--tolerate", &t.to_string(), "--locality", &r.to_string()], "", 100);
        rig.remount("");
        let written = io_of_daemon(&rig, "write_bytes");
        let drill = rig.peelfs(["drill", "mnt", "--lose", "d1", "--json"]).ok().json();
        assert_eq!(io_of_daemon(&rig, "write_bytes"), written);
        assert!(
            number(&drill["reed_solomon_computed"]["read_bytes"]) >= 100 * MIB as u64
                && drill["disks"][1]["read_bytes"] == 0
        );

        let lost = occupied(&rig.disks[1].join("shards")) as f64;
        rig.destroy(1);
        let before = io_of_daemon(&rig, "read_bytes");
        let report = rig.peelfs(["disk", "replace", "mnt", "d1", "d1", "--json"]).ok().json();
        let by_kernel = (io_of_daemon(&rig, "read_bytes") - before) as f64 / lost;
        let by_report = number(&report["read_bytes"]) as f64 / number(&report["rebuilt_bytes"]) as f64;
        assert!(
            by_report <= promised * 1.03 && (by_kernel / by_report - 1.0).abs() < 0.03,
            "{disks} disks: {by_report}, {by_kernel}"
        );
        assert_eq!((&drill["read_bytes"], number(&report["max_helpers"])), (&report["read_bytes"], r));
        survives(&rig, &(2..2 + t).collect::<Vec<_>>());
    }
}

#[test]
fn a_drill_past_the_tolerance_names_what_would_be_lost() {
    let rig = filled(6, &[], "", 24);
    rig.remount("");
    let id = rig.disk_status(0)["id"].as_str().unwrap().to_string();
    assert!(rig.peelfs(["drill", "mnt", "--lose", &id, "--lose", "d1"]).ok().out.contains("computed"));
    assert!(
        rig.peelfs(["drill", "mnt", "--lose", "d0", "--lose", "d1", "--lose", "d2"])
            .exits(4)
            .out
            .contains("damaged  /file")
    );
    rig.peelfs(["drill", "mnt", "--lose", "d0", "d1"]).refused(&["alone"]);
    rig.peelfs(["drill", "mnt", "--lose", "d[0-2]"]).exits(4);
    rig.peelfs(["drill", "mnt", "--lose", "d9"]).refused(&["d9"]);
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).ok().json()["repair"]["read_bytes"], 0);
}

#[test]
fn replace_copies_a_live_disk_and_rebuilds_a_dead_one() {
    let mut rig = filled(6, &[], "", 48);
    let report = under_load(&rig, || rig.peelfs(["disk", "replace", "mnt", "d0", "e0", "--json"]).ok().json());
    assert_eq!(report["read_bytes"], report["rebuilt_bytes"]);
    assert!(walk(&rig.disks[0]).is_empty());
    rig.pull(1);
    under_load(&rig, || rig.peelfs(["disk", "replace", "mnt", "d1", "e1"]).ok());
    (rig.disks[0], rig.disks[1]) = (rig.path("e0"), rig.path("e1"));
    survives(&rig, &[2, 3]);

    // The old disk turning up again changes nothing.
    rig.disks.push(rig.path("away1"));
    rig.mount("");
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).ok().json()["disks"].as_array().unwrap().len(), 6);
}

#[test]
fn a_rebuild_survives_a_crash_and_a_further_failure() {
    let mut rig = filled(6, &[], "", 400);
    let expected = snapshot(&rig.mnt);
    rig.remount("");
    rig.destroy(0);
    let mut replace =
        rig.command().args(["disk", "replace", "mnt", "d0", "e0"]).stderr(std::process::Stdio::null()).spawn().unwrap();
    rig.disks[0] = rig.path("e0");
    while replace.try_wait().unwrap().is_none() && rig.shards(0).is_empty() {}
    rig.kill(Signal::SIGKILL);
    assert!(!replace.wait().unwrap().success());
    rig.pull(1);
    rig.mount("");
    eventually("it is finished", || rig.status()["changing"] == false);
    assert_eq!(rig.status()["tolerance"]["remaining"], 1);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_added_disk_makes_a_full_pool_larger() {
    let mut rig = Rig::bare(6);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 48));
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("a"), &noise(1, 140 * MIB));
    let before = number(&rig.status()["capacity"]["total_bytes"]);
    rig.disks.push(rig.path("new"));
    rig.tmpfs(&rig.disks[6], 48);
    assert!(rig.peelfs(["disk", "add", "mnt", "new"]).ok().out.contains("peelfs rebalance"));
    let after = number(&rig.status()["capacity"]["total_bytes"]);
    assert!(after as f64 > before as f64 * 7.0 / 6.0 * 0.97, "{before} became {after}");
    write_synced(&rig.file("b"), &noise(2, (after as usize - 140 * MIB) * 95 / 100));
    survives(&rig, &[0, 6]);
}

#[test]
fn disks_come_and_go_and_the_layout_changes_under_load() {
    let mut rig = filled(6, &[], "", 60);
    rig.peelfs(["disk", "remove", "mnt", "d0"]).refused(&["reshape", "--locality 3"]);
    rig.peelfs(["disk", "add", "mnt", "d[12]"]).refused(&["one at a time"]);
    rig.peelfs(["disk", "add", "mnt", "d1"]).refused(&["already"]);
    rig.peelfs(["disk", "add", "mnt", "mnt/inner"]).refused(&["mount point"]);
    rig.peelfs(["reshape", "mnt", "--tolerate", "6"]).refused(&["disks"]);
    for new in ["d6", "d7"] {
        under_load(&rig, || rig.peelfs(["disk", "add", "mnt", new]).ok());
        rig.disks.push(rig.path(new));
    }
    assert!(!rig.shards(6).is_empty() && !rig.shards(7).is_empty());
    survives(&rig, &[0, 7]);

    rig.mount("");
    under_load(&rig, || rig.peelfs(["reshape", "mnt", "--tolerate", "3"]).ok());
    assert_eq!(rig.status()["tolerance"], serde_json::json!({"configured": 3, "remaining": 3}));
    survives(&rig, &[1, 4, 6]);

    rig.mount("");
    under_load(&rig, || rig.peelfs(["reshape", "mnt", "--tolerate", "2", "--locality", "4"]).ok());
    under_load(&rig, || rig.peelfs(["disk", "remove", "mnt", "d0"]).ok());
    assert!(walk(&rig.disks[0]).is_empty());
    rig.destroy(1);
    under_load(&rig, || rig.peelfs(["disk", "remove", "mnt", "d1"]).ok());
    rig.disks.drain(..2);
    survives(&rig, &[0, 5]);
}

#[test]
fn on_event_hears_of_each_kind_of_event() {
    let rig = Rig::bare(4);
    let (hook, heard) = (rig.path("a hook; really"), rig.path("heard"));
    fs::write(&hook, format!("#!/bin/sh\necho \"$1 $PEELFS_DISK $PEELFS_JOB\" >> {}\n", heard.display())).unwrap();
    rig.create(&[]).ok();
    rig.try_mount("on_event=a hook; really").refused(&["executable"]);
    fs::set_permissions(&hook, PermissionsExt::from_mode(0o755)).unwrap();
    rig.mount("on_event=a hook; really");
    write_synced(&rig.file("a"), &noise(1, 4 * MIB));
    let hears = |line: String| {
        eventually(&line, || fs::read_to_string(&heard).unwrap_or_default().lines().any(|other| other.trim() == line))
    };
    garble(&rig.shards(2)[0], 20_000, 1);
    rig.peelfs(["scrub", "mnt"]).ok();
    hears(format!("rot-found {}", rig.disks[2].display()));
    hears("job-done  scrub".into());
    rig.pull(1);
    hears(format!("disk-missing {}", rig.disks[1].display()));
    rig.put_back(1);
    hears(format!("disk-returned {}", rig.disks[1].display()));
    (0..3).for_each(|disk| rig.pull(disk));
    hears("data-lost".into());
}

#[test]
#[ignore = "needs promtool: run tests/full"]
fn the_metrics_pass_promtool() {
    let mut rig = Rig::bare(4);
    rig.disks[0] =
        rig.mnt.with_file_name(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"q\"\\\n\xfe"));
    rig.create(&[]).ok();
    rig.mount("");
    rig.peelfs(["scrub", "mnt"]).ok();
    rig.pull(3);
    let metrics = rig.peelfs(["status", "mnt", "--prometheus"]).exits(3).out;
    assert!(
        metrics.lines().any(|line| line.starts_with("peelfs_tolerance_remaining{") && line.ends_with("} 1")),
        "{metrics}"
    );
    fs::write(rig.path("metrics"), metrics).unwrap();
    sh(
        &rig.path(""),
        concat!("PATH=$PATH:'", env!("CARGO_MANIFEST_DIR"), "/target/tools' promtool check metrics < metrics"),
    );
}
