//! `disk offline`, `disk online` and `cancel`, and what the operator is told about the place of a disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::common::*;

/// Seven drives so small that a little data makes many stripes. The pool is on the first `members`, with stripes on six.
fn filled(members: usize, options: &str) -> Rig {
    let rig = Rig::bare(7);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 24));
    rig.peelfs(["create", "--locality", "4", &format!("d[0-{}]", members - 1)]).ok();
    rig.mount(options);
    write_synced(&rig.file("a"), &noise(1, 24 * MIB));
    rig
}

fn mount_by_glob(rig: &Rig, glob: &str) {
    rig.peelfs(["mount", glob, "mnt"]).ok();
    rig.adopt();
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "no `{words}` in: {text}");
}

fn count(rig: &Rig, disk: usize, field: &str) -> u64 {
    rig.disk_status(disk)[field].as_u64().unwrap()
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_offline_drive_can_be_unmounted_and_comes_back_anywhere_for_what_it_missed() {
    let mut rig = Rig::bare(3);
    rig.ext4(&rig.disks[0], 48);
    rig.create(&[]).ok();
    rig.mount("rebuild_after=off");
    write_synced(&rig.file("old"), &noise(1, 16 * MIB));
    assert_ne!(run(Command::new("umount").arg(&rig.disks[0])).code, 0);
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    run(Command::new("umount").arg(&rig.disks[0])).ok();
    let disk = rig.disk_status(0);
    assert_eq!((&disk["state"], &disk["offline"]), (&"missing".into(), &true.into()));
    assert_has(&rig.peelfs(["status", "mnt"]).exits(3).out, "peelfs disk online");

    write_synced(&rig.file("new"), &noise(2, 2 * MIB));
    let (expected, before) = (snapshot(&rig.mnt), count(&rig, 0, "written_bytes"));
    rig.peelfs(["disk", "online", "mnt", "d0"]).refused(&["holds no disk"]);
    rig.disks[0] = rig.path("elsewhere");
    rig.mount_drive(&rig.disks[0], &["-o", "loop", rig.path("d0.img").to_str().unwrap()]);
    assert_has(&rig.peelfs(["disk", "online", "mnt", "elsewhere"]).ok().err, "misses");
    rig.peelfs(["status", "mnt"]).ok();
    assert_eq!(rig.disk_status(0)["offline"], false);
    let written = (count(&rig, 0, "written_bytes") - before) as usize;
    assert!((MIB..3 * MIB).contains(&written), "it was given {written} bytes");
    rig.assert_survives(&[1], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_offline_disk_is_neither_taken_back_nor_rebuilt_unasked() {
    let rig = filled(7, "rebuild_after=0s");
    let held = count(&rig, 0, "shard_bytes");
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    // The pool is seen to rebuild and take back another disk, so it has had its chance with this one.
    sh(&rig.disks[1], "mkdir aside; mv label.? id-* aside");
    eventually("the other disk is rebuilt", || rebuilt(&rig) > 0);
    sh(&rig.disks[1], "mv aside/* .; rmdir aside");
    rig.wait_for_disk(1, "online");
    assert_eq!(rig.disk_status(0)["state"], "missing");
    assert!(held > 0 && count(&rig, 0, "shard_bytes") >= held);
}

fn rebuilt(rig: &Rig) -> u64 {
    rig.status()["repair"]["rebuilt_bytes"].as_u64().unwrap()
}

#[test]
fn offline_never_passes_the_tolerance() {
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount("rebuild_after=off");
    let offline = |disk| rig.peelfs(["disk", "offline", "mnt", disk]);
    rig.pull(0);
    offline("d1").ok();
    offline("d2").refused(&["3 disks would be away", "tolerates 2"]);
    write_synced(&rig.file("a"), &noise(1, 2 * MIB));
    rig.put_back(0);
    rig.wait_for_disk(0, "online");
    // Only one disk is away now, but the new stripe still lacks two shards.
    offline("d2").refused(&["1 stripe", "peelfs repair"]);
    rig.peelfs(["repair", "mnt"]).exits(3);
    offline("d2").ok();
    assert_eq!(fs::read(rig.file("a")).unwrap(), noise(1, 2 * MIB));
}

#[test]
fn offline_never_leaves_the_pool_unwritable() {
    let rig = Rig::bare(3);
    rig.create(&["--tolerate", "2"]).ok();
    rig.mount("");
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    rig.peelfs(["disk", "offline", "mnt", "d1"]).refused(&["too few disks", "write"]);
    write_synced(&rig.file("a"), b"a");
}

#[test]
fn online_takes_only_a_member_that_is_away() {
    let rig = Rig::mounted(4);
    rig.peelfs(["create", "x0", "x1"]).ok();
    sh(&rig.path(""), "cp -a d1 copy");
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    let before = (snapshot(&rig.path("x0")), snapshot(&rig.path("copy")));
    let online = |path| rig.peelfs(["disk", "online", "mnt", path]);
    online("x0").refused(&["another pool"]);
    online("copy").refused(&["a copy of", "d1"]);
    online("d1").refused(&["online already"]);
    online("nowhere").refused(&["holds no disk"]);
    online("mnt/inside").refused(&["inside"]);
    assert_eq!(before, (snapshot(&rig.path("x0")), snapshot(&rig.path("copy"))));
    online("d0").ok();
    rig.peelfs(["status", "mnt"]).ok();
}

/// Makes whatever writes shards to the seventh disk crawl.
fn slow_down(rig: &Rig) -> Gate {
    Gate::new(rig, &rig.disks[6], |call| match call.is_read {
        true => Verdict::Pass,
        false => Verdict::Delay(Duration::from_millis(200)),
    })
}

/// Starts `change`, and cancels it when it is under way, with or without a crash in between.
fn cancelled(rig: &Rig, change: &[&str], crash: bool) {
    let shape = |status: serde_json::Value| {
        let disks = status["disks"].as_array().unwrap().iter().map(|disk| (disk["id"].clone(), disk["role"].clone()));
        (disks.collect::<Vec<_>>(), status["layout"].clone(), status["tolerance"].clone(), status["changing"].clone())
    };
    let before = shape(rig.status());
    let gate = slow_down(rig);
    let waiting = rig.start(change);
    eventually("the change is under way", || gate.hindered() > 3);
    if crash {
        rig.kill(Signal::SIGKILL);
        rig.mount("");
    }
    let cancel = rig.start(&["cancel", "mnt"]);
    if crash {
        eventually("the cancel is recorded", || {
            let status = rig.status();
            status["changing"] == false || status["jobs"][0]["job"] == "cancel"
        });
    } else {
        waiting.finish().refused(&["was cancelled"]);
    }
    drop(gate);
    assert_has(&cancel.finish().ok().out, "cancelled");
    assert_eq!(shape(rig.peelfs(["status", "mnt", "--json"]).ok().json()), before);
    rig.peelfs(["cancel", "mnt"]).refused(&["nothing to cancel"]);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_add_and_a_replace_can_be_cancelled() {
    let rig = filled(6, "");
    let expected = snapshot(&rig.mnt);
    for crash in [false, true] {
        for change in [&["disk", "add", "mnt", "d6"][..], &["disk", "replace", "mnt", "d0", "d6"]] {
            cancelled(&rig, change, crash);
            assert!(walk(&rig.disks[6]).is_empty());
        }
    }
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_remove_and_a_reshape_can_be_cancelled() {
    let rig = filled(7, "");
    write_synced(&rig.file("b"), &noise(2, 36 * MIB));
    let expected = snapshot(&rig.mnt);
    cancelled(&rig, &["disk", "remove", "mnt", "d0"], false);
    cancelled(&rig, &["reshape", "mnt", "--tolerate", "1"], false);
    cancelled(&rig, &["reshape", "mnt", "--tolerate", "1"], true);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_change_that_waits_can_be_cancelled() {
    let rig = filled(6, "rebuild_after=off");
    let expected = snapshot(&rig.mnt);
    let gate = slow_down(&rig);
    let replacing = rig.start(&["disk", "replace", "mnt", "d0", "d6"]);
    eventually("the replace is under way", || gate.hindered() > 3);
    rig.peelfs(["disk", "offline", "mnt", "d6"]).ok();
    drop(gate);
    replacing.finish().exits(1);
    assert_eq!(rig.disk_status(0)["role"], "leaving");
    assert_ne!(rig.sentences("waiting"), "");
    assert_has(&rig.peelfs(["cancel", "mnt"]).ok().out, "d0 stays in the pool");
    assert_eq!((&rig.disk_status(0)["role"], rig.sentences("waiting")), (&"active".into(), String::new()));
    rig.assert_survives(&[1, 2, 6], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn ctrl_c_leaves_the_job_running_and_a_cancel_keeps_what_was_rebuilt() {
    let rig = filled(6, "");
    let expected = snapshot(&rig.mnt);
    sh(&rig.disks[0], "rm -f label.* id-*");
    let gate = slow_down(&rig);
    // The test itself may have been started to ignore the signal.
    let mut command = Command::new("env");
    command.args(["--default-signal=INT", PEELFS, "disk", "replace", "mnt", "d0", "d6"]).current_dir(rig.path(""));
    let replacing = Started::new(&mut command);
    eventually("a shard is rebuilt", || gate.hindered() > 0 && count(&rig, 6, "shard_bytes") > 0);
    replacing.interrupt();
    let said = replacing.finish().exits(-1).err;
    assert_has(
        &said,
        &format!("the replace goes on in the background; to undo it: peelfs cancel {}", rig.mnt.display()),
    );
    rig.peelfs(["cancel", "mnt"]).refused(&["less safe", "d6"]);
    drop(gate);
    eventually("the replace ends", || rig.status()["changing"] == false);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
fn a_glob_finds_a_disk_whose_directory_was_absent_at_the_mount() {
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    for glob in ["d*", rig.path("d?").to_str().unwrap(), "d[01]:d[23]"] {
        rig.pull(3);
        mount_by_glob(&rig, glob);
        assert_eq!(rig.disk_status(3)["state"], "missing");
        rig.put_back(3);
        rig.wait_for_disk(3, "online");
        rig.unmount();
    }
}

#[test]
fn a_new_disk_that_the_mount_does_not_name_is_warned_of() {
    let rig = Rig::bare(3);
    rig.create(&[]).ok();
    mount_by_glob(&rig, "d*");
    for (change, is_missed) in [
        (&["disk", "add", "mnt", "d3"][..], false),
        (&["disk", "add", "mnt", "e4"], true),
        (&["disk", "replace", "mnt", "d0", "d5"], false),
        (&["disk", "replace", "mnt", "d1", "e6"], true),
    ] {
        let said = rig.peelfs(change).ok().err;
        assert_eq!(said.contains("mounted with misses"), is_missed, "{change:?}: {said}");
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_disk_whose_drive_is_not_mounted_is_warned_of_until_it_is_moved() {
    const WARNING: &str = "no drive is mounted there";
    let rig = Rig::bare(5);
    [0, 1, 2, 4].iter().for_each(|disk| rig.tmpfs(&rig.disks[*disk], 16));
    rig.peelfs(["create", "d[0-2]"]).ok();
    rig.mount("");
    assert_eq!(rig.sentences("warnings"), "");
    assert_has(&rig.peelfs(["disk", "replace", "mnt", "d0", "d3"]).ok().err, WARNING);
    rig.remount("");
    assert_has(&rig.sentences("warnings"), &format!("{} is on the filesystem at", rig.disks[3].display()));
    assert!(!rig.peelfs(["disk", "replace", "mnt", "d3", "d4"]).ok().err.contains(WARNING));
    assert_eq!(rig.sentences("warnings"), "");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_disk_that_is_stored_in_the_pool_itself_is_refused() {
    let rig = Rig::mounted(3);
    fs::create_dir(rig.file("inner")).unwrap();
    rig.mount_drive(&rig.path("bound"), &["--bind", rig.file("inner").to_str().unwrap()]);
    rig.format(&rig.file("drive"), 8, "mkfs.ext4 -q -O ^has_journal");
    rig.mount_drive(&rig.path("looped"), &["-o", "loop,ro", rig.file("drive.img").to_str().unwrap()]);
    for path in ["bound", "bound/new", "looped"] {
        for change in [&["disk", "add", "mnt"][..], &["disk", "replace", "mnt", "d0"], &["disk", "online", "mnt"]] {
            rig.start(&[change, &[path]].concat()).finish().refused(&["the pool itself"]);
        }
    }
    assert!(walk(&rig.file("inner")).is_empty());
    rig.detach(&rig.path("looped"));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_repair_without_room_says_so_and_is_not_called_done() {
    let rig = Rig::bare(8);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 24));
    rig.peelfs(["create", "--locality", "4", "d[0-6]"]).ok();
    let (hook, events) = (rig.path("hook"), rig.path("events"));
    fs::write(&hook, format!("#!/bin/sh\necho \"$1 $PEELFS_MESSAGE\" >> {}\n", events.display())).unwrap();
    fs::set_permissions(&hook, PermissionsExt::from_mode(0o755)).unwrap();
    rig.mount(&format!("on_event={}", hook.display()));
    let total = rig.status()["capacity"]["total_bytes"].as_u64().unwrap() as usize;
    write_synced(&rig.file("a"), &noise(1, total / 100 * 95));
    let expected = snapshot(&rig.mnt);
    sh(&rig.disks[0], "rm -f label.* id-*");

    let said = rig.peelfs(["repair", "mnt"]).exits(3).err;
    assert_has(&said, "waits for room");
    assert_has(&said, "add a disk");
    let heard = || fs::read_to_string(&events).unwrap_or_default();
    eventually("the repair is announced", || heard().contains("job-"));
    assert_has(&heard(), "job-failed repair failed: the rebuild waits for room");
    assert!(!heard().contains("job-done"), "{}", heard());

    rig.peelfs(["disk", "add", "mnt", "d7"]).ok();
    rig.peelfs(["repair", "mnt"]).ok();
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_repair_that_waited_for_room_goes_on_when_files_are_deleted() {
    let rig = Rig::bare(7);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 24));
    rig.create(&["--locality", "4"]).ok();
    rig.mount("");
    let total = rig.status()["capacity"]["total_bytes"].as_u64().unwrap() as usize;
    write_synced(&rig.file("deleted"), &noise(1, total / 100 * 55));
    write_synced(&rig.file("kept"), &noise(2, total / 100 * 40));
    sh(&rig.disks[0], "rm -f label.* id-*");
    assert_has(&rig.peelfs(["repair", "mnt"]).exits(3).err, "waits for room");

    fs::remove_file(rig.file("deleted")).unwrap();
    let expected = snapshot(&rig.mnt);
    eventually("the disk is rebuilt on the others", || rig.disk_status(0)["role"] == "vacated");
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
fn offline_outlasts_the_mount_and_is_no_failure_in_the_history() {
    // Writing cannot begin on one half of a mirror, so there the disk is taken offline again afterwards.
    for disks in [4, 2] {
        let rig = Rig::mounted(disks);
        write_synced(&rig.file("a"), &noise(1, MIB));
        rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
        let before = snapshot(&rig.disks[0]);
        rig.kill(Signal::SIGKILL);
        assert_has(&rig.mount("rebuild_after=0").err, "d0 is offline");
        write_synced(&rig.file("b"), &noise(2, MIB));
        assert!(disks == 2 || snapshot(&rig.disks[0]) == before);
        rig.remount("");
        assert_eq!(rig.disk_status(0)["offline"], true);
        let history = rig.peelfs(["history", "mnt", "--json"]).json();
        assert_eq!(Vec::from_iter(history.as_array().unwrap().iter().map(|entry| &entry["cause"])), ["offline"]);

        rig.peelfs(["disk", "online", "mnt", "d0"]).ok();
        rig.remount("");
        rig.peelfs(["status", "mnt"]).ok();
        rig.assert_survives(&[1], &snapshot(&rig.mnt));
    }
}

#[test]
fn a_disk_that_was_offline_is_used_again_if_the_pool_cannot_do_without_it() {
    let rig = Rig::mounted(3);
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    rig.unmount();
    rig.destroy(1);
    rig.mount("");
    write_synced(&rig.file("a"), b"a");
    assert_eq!(rig.disk_status(0)["state"], "online");
}

#[test]
fn a_repair_that_leaves_the_pool_degraded_is_not_called_done() {
    let rig = Rig::mounted(3);
    rig.destroy(0);
    rig.peelfs(["repair", "mnt"]).exits(3);
    rig.peelfs(["scrub", "mnt"]).exits(3);
    let log = fs::read_to_string(rig.path("state/peelfs.log")).unwrap();
    assert_has(&log, "repair failed: the pool is still degraded");
    assert_has(&log, "scrub has ended, but the pool is still degraded");
    assert!(!log.contains("is done"), "{log}");
}

#[test]
fn no_fsync_fails_while_one_disk_of_a_mirror_is_deleted() {
    for disk in [0, 1, 0] {
        let rig = Rig::mounted(2);
        std::thread::scope(|scope| {
            write_synced(&rig.file("first"), &noise(0, MIB));
            let path = &rig.disks[disk];
            let destroyer = scope.spawn(move || eventually("the disk is deleted", || fs::remove_dir_all(path).is_ok()));
            let mut after = 0;
            for round in (0..).take_while(|_| {
                after += usize::from(destroyer.is_finished());
                after < 10
            }) {
                write_synced(&rig.file(format!("f{round}")), &noise(round, if round % 3 == 0 { MIB } else { KIB }));
            }
        });
        rig.assert_survives(&[disk], &snapshot(&rig.mnt));
    }
}
