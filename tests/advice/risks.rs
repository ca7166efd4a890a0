//! Warnings before a failure. Each is an event, a line of the status and a metric, and ends when its remedy is followed.
//!
//! No drive that these tests can make has SMART. So the real smartctl is given made-up sectors in place of a drive's.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use peelfs::pool::ActionKind::{self, ReplaceFailing};

use crate::common::*;
use crate::operator::Operator;

fn script(path: &Path, body: &str) {
    fs::write(path, format!("#!/bin/sh\n{body}\n")).unwrap();
    fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
}

fn in_sysfs(drive: &Path) -> PathBuf {
    let device = drive.metadata().unwrap().dev();
    fs::canonicalize(format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device))).unwrap()
}

/// A pool on four drives that claim to have platters. It is not mounted yet.
fn on_hard_drives() -> Operator {
    let rig = Rig::bare(4);
    for drive in &rig.disks {
        rig.ext4(drive, 128);
        fs::write(in_sysfs(drive).join("queue/rotational"), "1").unwrap();
    }
    Operator::of(rig, &[])
}

fn mount_with_hook(rig: &Rig) {
    script(&rig.path("hook"), r#"echo "$1 ${PEELFS_DISK##*/}" >> "$0.heard""#);
    rig.mount("on_event=hook");
}

/// The events about risks so far, each with its disk.
fn heard(rig: &Rig) -> Vec<String> {
    let text = fs::read_to_string(rig.path("hook.heard")).unwrap_or_default();
    text.lines().filter(|line| !line.starts_with("job-")).map(|line| line.trim().into()).collect()
}

/// Waits for the risk `name` of the disk `disk`, or of the pool if that is empty, and finds it in every place.
#[track_caller]
fn is_warned(operator: &Operator, name: &str, disk: &str, words: &str) {
    let rig = &operator.rig;
    eventually(name, || heard(rig).iter().any(|line| line == format!("{name} {disk}").trim()));
    let (status, screen) = (operator.status(), operator.screen());
    assert!(
        matches!(&status.risks[..], [only] if only.name == name && status.warnings.contains(&only.text)),
        "{screen}"
    );
    assert!(screen.lines().any(|line| line.starts_with("warning") && line.contains(words)), "{screen}");
    assert!(screen.lines().next().unwrap().contains("may fail, but "), "{screen}");
    let metrics = rig.peelfs(["status", "mnt", "--prometheus"]).ok().out;
    let raised = Vec::from_iter(metrics.lines().filter(|line| line.contains("_risk{") && line.ends_with(" 1")));
    assert!(matches!(raised[..], [only] if only.contains(name) && only.contains(&format!("{disk}\","))), "{raised:?}");
}

#[test]
fn of_a_drive_that_is_frozen_while_it_rests() {
    let operator = on_hard_drives();
    let rig = &operator.rig;
    mount_with_hook(rig);
    // From now on the first call might be waiting for platters, and only the kernel can tell that it is not.
    thread::sleep(Duration::from_secs(12));
    thread::scope(|scope| {
        let (_frozen, file) = (Frozen::new(rig, &rig.disks[1]), rig.file("more"));
        scope.spawn(move || write_synced(&file, &noise(2, 4 * MIB)));
        is_warned(&operator, "disk-stalled", "d1", "check its drive and cable, and that its filesystem is not frozen");
        assert!(operator.status().disks[1].longest_stall_seconds < 25);
        let line = rig.peelfs(["iostat", "mnt", "--json", "--count", "1", "--interval", "100ms"]).ok().json();
        let disk = &line["disks"][1];
        assert!(disk["stalled"] == true && disk["queue"].as_f64() >= Some(0.99), "{disk}");
        assert!(disk["oldest_call_ms"].as_f64() >= Some(5000.0), "{disk}");
    });
    let status = operator.await_status("the stall ends", |status| status.risks.is_empty().then_some(status));
    assert!(status.disks[1].stalls == 1 && operator.screen().contains("d1 has stalled 1 time"));
    fs::remove_file(rig.file("more")).unwrap();
    operator.ends_healthy();
}

pub fn a_slow_drive_is_replaced() -> Vec<ActionKind> {
    let operator = on_hard_drives();
    let rig = &operator.rig;
    mount_with_hook(rig);
    let gate = Gate::new(rig, &rig.disks[2], |_| Verdict::Delay(Duration::from_millis(600)));
    eventually("the slow drive is noticed", || {
        write_synced(&rig.file("more"), &noise(2, MIB));
        heard(rig).iter().any(|line| line.starts_with("disk-slow"))
    });
    is_warned(&operator, "disk-slow", "d2", "d2 is much slower than the other disks");
    let line = operator.reads(ReplaceFailing, &["d2 is slow", "If it stays slow, replace it"]);
    drop(gate);
    fs::remove_file(rig.file("more")).unwrap();
    operator.follows(&line, "replace");
    operator.ends_healthy()
}

/// What `smartctl --report=ataioctl,2` would print of a drive. Given that on its input, smartctl takes it for the drive.
fn ata_dialogue(pending: u8, is_failing: bool) -> String {
    // Its id, whether it foretells failure, its value and threshold, and its raw bytes. The drive is too hot (190), and
    // keeps another count in the upper bytes of 5. Neither is a sign.
    let attributes = [
        (3, 1, if is_failing { 15 } else { 180 }, 21, [160, 15, 0]),
        (5, 1, 100, 10, [0, 0, 3]),
        (9, 0, 60, 0, [0x10, 0x27, 0]),
        (190, 0, 40, 45, [60, 0, 0]),
        (194, 0, 60, 0, [60, 0, 0]),
        (197, 0, 100, 0, [pending, 0, 0]),
    ];
    let (mut identity, mut values, mut thresholds) = ([0_u8; 512], [0_u8; 512], [0_u8; 512]);
    for (word, bits) in [(0, 0x40_u16), (80, 0x1f0), (82, 1), (83, 0x4000), (84, 0x4000), (85, 1), (87, 0x4000)] {
        identity[2 * word..][..2].copy_from_slice(&bits.to_le_bytes());
    }
    identity[20..94].fill(b'A');
    for (at, (id, flags, value, threshold, [low, middle, high])) in attributes.into_iter().enumerate() {
        values[2 + 12 * at..][..8].copy_from_slice(&[id, flags, 0, value, value, low, middle, high]);
        thresholds[2 + 12 * at..][..2].copy_from_slice(&[id, threshold]);
    }
    let call = |name: &str, result: u8| {
        let start = format!("\nREPORT-IOCTL: Device=/dev/sda Command={name}");
        format!("{start}{start} returned {result}\n")
    };
    let mut text = call("CHECK POWER MODE", 0);
    let sectors = [
        ("IDENTIFY DEVICE", identity),
        ("SMART READ ATTRIBUTE VALUES", values),
        ("SMART READ ATTRIBUTE THRESHOLDS", thresholds),
    ];
    for (name, mut sector) in sectors {
        sector[511] = sector.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
        writeln!(text, "{}\n===== [{name}] DATA START (BASE-16) =====", call(name, 0)).unwrap();
        for (row, bytes) in sector.chunks(16).enumerate() {
            let bytes = Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).join(" ");
            writeln!(text, "{:03}-{:03}: {bytes}", 16 * row, 16 * row + 15).unwrap();
        }
        writeln!(text, "===== [{name}] DATA END (512 Bytes) =====").unwrap();
    }
    text + &call("SMART STATUS CHECK", is_failing.into())
}

pub fn a_drive_with_bad_sectors_is_replaced() -> Vec<ActionKind> {
    let mut operator = on_hard_drives();
    let bin = operator.rig.path("bin");
    operator.rig.env.insert("PATH", format!("{}:/usr/bin:/bin", bin.display()));
    let rig = &operator.rig;
    fs::create_dir(&bin).unwrap();
    let real = concat!("PATH=/usr/sbin:'", env!("CARGO_MANIFEST_DIR"), "/target/tools' exec smartctl");
    script(&bin.join("smartctl"), &format!("cd ${{0%/*}}; echo $* >> calls; {real} $1 $2 $3 $4 - < ${{5#/dev/}}"));
    let give = |disk: usize, pending, is_failing| {
        fs::write(bin.join(in_sysfs(&rig.disks[disk]).file_name().unwrap()), ata_dialogue(pending, is_failing)).unwrap()
    };
    (0..4).for_each(|disk| give(disk, if disk == 3 { 8 } else { 0 }, false));
    let await_reports = || {
        operator.await_status("every drive has reported", |status| {
            // A drive is asked only right after the pool has used it.
            rig.peelfs(["scrub", "mnt"]).ok();
            status.disks.iter().all(|disk| disk.smart.len() == 1).then_some(status)
        })
    };

    rig.mount("smart=off");
    rig.peelfs(["iostat", "mnt", "--count", "1"]).ok();
    rig.unmount();
    assert!(!bin.join("calls").exists());

    mount_with_hook(rig);
    let smart = await_reports().disks.remove(0).smart.remove(0);
    assert_eq!((smart.passed, smart.temperature_celsius, smart.power_on_hours), (Some(true), Some(60), Some(10_000)));
    is_warned(&operator, "disk-failing", "d3", "(pending sectors: 8)");
    operator.reads(ReplaceFailing, &["d3 reports errors", "If they grow, replace it"]);
    let calls = fs::read_to_string(bin.join("calls")).unwrap();
    assert!(calls.lines().count() == 4 && calls.lines().all(|call| call.contains("--nocheck=standby")), "{calls}");

    give(3, 9, true);
    rig.remount("on_event=hook");
    await_reports();
    is_warned(
        &operator,
        "disk-failing",
        "d3",
        "failed its own health check, failing attributes: 1, pending sectors: 9",
    );
    operator.follows(&operator.reads(ReplaceFailing, &["d3 expects to fail soon"]), "replace");
    operator.ends_healthy()
}

#[test]
fn of_a_pool_that_fills_up() {
    let rig = Rig::bare(4);
    rig.disks.iter().for_each(|drive| rig.tmpfs(drive, 64));
    let operator = Operator::of(rig, &[]);
    let rig = &operator.rig;
    mount_with_hook(rig);
    let total = operator.status().capacity.total_bytes as usize;
    write_synced(&rig.file("most"), &noise(2, total / 100 * 85));
    assert!(operator.status().risks.is_empty() && heard(rig).is_empty());
    write_synced(&rig.file("more"), &noise(3, total / 100 * 7));
    is_warned(&operator, "pool-nearly-full", "", "% full, with");
    assert!(fs::write(rig.file("rest"), noise(4, total / 4)).is_err());
    is_warned(&operator, "pool-full", "", "delete what you can spare, or give it another disk");
    assert_eq!(heard(rig), ["pool-nearly-full", "pool-full"]);
    sh(&rig.mnt, "rm most more rest");
    operator.await_status("the warnings end", |status| status.warnings.is_empty().then_some(()));

    // A copy that runs out of room may delete its file before anybody has looked.
    rig.remount("on_event=hook");
    sh(&rig.mnt, "! cat /dev/zero > copy 2> /dev/null; rm copy");
    eventually("the second event", || heard(rig).iter().filter(|line| *line == "pool-full").count() == 2);
    operator.ends_healthy();
}
