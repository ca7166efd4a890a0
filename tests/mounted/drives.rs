//! Real drives that die, hang, turn read-only or lose power: ext4 on loop devices.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill};

use crate::common::*;

fn on_drives(disks: usize, options: &str) -> Rig {
    let rig = Rig::bare(disks);
    rig.disks.iter().for_each(|disk| rig.ext4(disk, 400));
    assert_eq!(rig.create(&[]).ok().err, "", "drives of their own need no warning");
    rig.mount(options);
    rig
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_power_cut_under_a_busy_mount_loses_nothing_that_was_synced() {
    let mut rig = on_drives(6, "");
    let all = rig.disks.clone();
    for round in 0..3 {
        let writer = Busy::start(&rig.file(format!("round{round}")));
        writer.wait_for(8 + 5 * round);
        kill(rig.pid(), Signal::SIGSTOP).unwrap();
        all.iter().for_each(|drive| rig.shut_down(drive));
        rig.kill(Signal::SIGKILL);
        let synced = writer.finish();
        all.iter().for_each(|drive| rig.power_up(drive));

        // First without the index and two of the disks.
        rig.delete_index();
        rig.disks = all.iter().cycle().skip(2 * round).take(4).cloned().collect();
        rig.mount("ro");
        synced.verify();
        rig.disks = all.clone();
        rig.remount("");
        synced.verify();
    }
    assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 0);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn drives_that_die_under_a_busy_mount_are_faulted_and_catch_up() {
    let rig = on_drives(6, "");
    let writer = Busy::start(&rig.file("busy"));
    writer.wait_for(5);
    rig.shut_down(&rig.disks[0]);
    writer.wait_for(10);
    rig.assert_own_drive(&rig.disks[1]);
    run(Command::new("umount").arg("-l").arg(&rig.disks[1])).ok();
    rig.wait_for_disk(0, "faulted");
    rig.wait_for_disk(1, "missing");
    writer.wait_for(20);
    assert!(walk(&rig.disks[1]).is_empty());
    rig.power_up(&rig.disks[0]);
    rig.attach_ext4(&rig.disks[1]);
    eventually("both catch up", || rig.status()["state"] == "healthy");
    writer.stop().verify();
    rig.assert_survives(&[2, 3], &snapshot(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_write_to_a_drive_that_turned_read_only_never_counts() {
    let rig = on_drives(4, "rebuild_after=off");
    write_synced(&rig.file("before"), &noise(1, 4 * MIB));
    rig.assert_own_drive(&rig.disks[0]);
    run(Command::new("mount").args(["-o", "remount,abort"]).arg(&rig.disks[0])).ok();
    write_synced(&rig.file("after"), &noise(2, 4 * MIB));
    write_synced(&rig.file("small"), b"small");
    let disk = rig.disk_status(0);
    assert!(disk["state"] == "faulted" && disk["write_errors"].as_u64() > Some(0), "{disk}");
    let expected = snapshot(&rig.mnt);
    rig.kill(Signal::SIGKILL);
    rig.power_up(&rig.disks[0]);
    rig.mount("rebuild_after=off");
    assert_eq!(rig.status()["tolerance"]["remaining"], 1);
    rig.peelfs(["repair", "mnt"]).ok();
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_drive_whose_writes_hang_is_faulted_and_everything_carries_on() {
    let rig = on_drives(4, "");
    rig.peelfs(["set", "mnt", "io_timeout=2s"]).ok();
    write_synced(&rig.file("before"), &noise(1, 4 * MIB));
    let frozen = Frozen::new(&rig, &rig.disks[0]);
    write_synced(&rig.file("small"), b"small");
    write_synced(&rig.file("after"), &noise(2, 9 * MIB));
    assert!(rig.disk_status(0)["fault"].as_str().unwrap().contains("no answer within 2s"));
    let expected = snapshot(&rig.mnt);
    rig.remount("io_timeout=2s");
    assert_same(&snapshot(&rig.mnt), &expected);
    drop(frozen);
    // A disk is tried again only once the call that hung has returned.
    eventually("it is repaired", || rig.peelfs(["repair", "mnt"]).code == 0);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
fn reads_go_around_a_drive_that_hangs() {
    // A pool whose daemon is stopped is a drive on which every call hangs.
    let drive = Rig::mounted(2);
    let mut rig = Rig::bare(6);
    rig.disks[0] = drive.file("disk");
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("a"), &noise(1, 50 * MIB));
    // Large reads are done on the disk's threads, and small ones on the request's own.
    for (flags, step) in [(0, 50 * MIB), (libc::O_DIRECT, 16 * KIB)] {
        // With a timeout that the test cannot outlast, only going around the drive lets the read end.
        rig.remount("io_timeout=1h");
        let file = File::options().read(true).custom_flags(flags).open(rig.file("a")).unwrap();
        let stopped = Stopped::new(drive.pid());
        let reader = std::thread::spawn(move || {
            let mut bytes = vec![0; 50 * MIB];
            bytes.chunks_mut(step).for_each(|piece| (&file).read_exact(piece).unwrap());
            bytes
        });
        eventually("the read ends", || reader.is_finished());
        assert!(rig.status()["repair"]["rebuilt_bytes"].as_u64() > Some(0));
        drop(stopped);
        assert!(reader.join().unwrap() == noise(1, 50 * MIB));
        rig.peelfs(["status", "mnt"]).ok();
    }
    rig.unmount();
}
