//! Compression on a real mount.

use std::fs::{self, File};
use std::io::Write;

use crate::common::*;

fn stored(rig: &Rig) -> usize {
    rig.remount("");
    (0..rig.disks.len()).map(|disk| rig.disk_status(disk)["shard_bytes"].as_u64().unwrap() as usize).sum()
}

fn used(rig: &Rig) -> usize {
    rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize
}

fn available(rig: &Rig) -> usize {
    let space = nix::sys::statvfs::statvfs(&rig.mnt).unwrap();
    (space.blocks_available() * space.fragment_size()) as usize
}

#[test]
#[ignore = "needs the C++ headers: run tests/full"]
fn headers_shrink_four_times_as_a_tar_and_as_small_files_and_any_mount_reads_them() {
    for copy in ["tar -cf headers.tar -C /usr include", "cp -r /usr/include/linux /usr/include/c++ ."] {
        let rig = Rig::bare(6);
        rig.create(&[]).ok();
        rig.mount("compress=zstd");
        sh(&rig.mnt, copy);
        let expected = snapshot(&rig.mnt);
        let (stored, status) = (stored(&rig), rig.status());
        let written = status["compression"]["uncompressed_bytes"].as_u64().unwrap() as usize;
        let ratio = written as f64 / (stored as f64 / 1.5);
        assert!(
            ratio >= 4.0 && (status["compression"]["ratio"].as_f64().unwrap() / ratio - 1.0).abs() < 0.05,
            "{ratio} {status}"
        );
        assert!(rig.peelfs(["status", "mnt"]).ok().out.contains("x from "));
        rig.assert_survives(&[0, 1], &expected);
    }
}

#[test]
fn noise_costs_no_more_than_without_compression() {
    let sizes = ["off", "lz4", "zstd:19"].map(|codec| {
        let rig = Rig::bare(3);
        rig.create(&[]).ok();
        rig.mount(&format!("compress={codec}"));
        write_synced(&rig.file("noise"), &noise(1, 8 * MIB + 1));
        (stored(&rig), rig.status()["compression"]["ratio"].clone())
    });
    assert!(sizes.iter().all(|size| *size == sizes[0]) && sizes[0].1 == 1.0, "{sizes:?}");
}

#[test]
#[ignore = "needs fallocate: run tests/full"]
fn compaction_and_reshape_keep_it_on_a_mount_that_does_not_compress() {
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount("compress=lz4");
    write_synced(&rig.file("text"), &text(40 * MIB));
    let before = stored(&rig);
    sh(&rig.mnt, "for at in $(seq 0 2 38); do fallocate -p -o ${at}M -l 1M text; done; sync .");
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    let expected = snapshot(&rig.mnt);
    eventually("the dead half goes", || rig.disk_status(0)["shard_bytes"].as_u64().unwrap() < before as u64 / 10);
    rig.peelfs(["reshape", "mnt", "--tolerate", "1"]).ok();
    assert!(before < 20 * MIB && stored(&rig) < before / 2);
    rig.unmount();
    rig.pull(3);
    rig.on_disks(&["extract", "--to", "out", "--snapshot", "old"]).ok();
    assert_same(&snapshot(&rig.path("out")), &expected);
}

#[test]
fn df_follows_what_the_very_bytes_that_are_deleted_took() {
    for (doomed, least, most) in [("zeros", 8 * MIB, 9 * MIB), ("noise", 0, MIB)] {
        let rig = Rig::bare(3);
        rig.create(&[]).ok();
        rig.mount("compress=zstd");
        let mut files = ["zeros", "noise"].map(|name| File::create(rig.file(name)).unwrap());
        for seed in 0..8 {
            files[0].write_all(&vec![0; MIB]).and_then(|()| files[1].write_all(&noise(seed, MIB))).unwrap();
        }
        drop(files);
        // Without a commit, nothing is compacted.
        rig.remount("commit=1h");
        File::create(rig.file(doomed)).unwrap();
        let used = rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize;
        assert!((least..most).contains(&used), "{used} bytes without the {doomed}");
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn what_df_promises_fits_even_if_only_the_bytes_that_compressed_were_deleted() {
    let rig = Rig::bare(3);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 32));
    rig.create(&[]).ok();
    rig.mount("compress=zstd");
    let (empty, mut files) = (available(&rig), ["zeros", "noise"].map(|name| File::create(rig.file(name)).unwrap()));
    for seed in 0..empty / 2 / (64 * KIB) {
        files[0].write_all(&[0; 192 * KIB]).and_then(|()| files[1].write_all(&noise(seed as u64, 64 * KIB))).unwrap();
    }
    drop(files);
    fs::remove_file(rig.file("zeros")).unwrap();
    rig.remount("compress=zstd");
    let promised = available(&rig);
    assert!(promised > empty / 3, "{promised} of {empty}");
    write_synced(&rig.file("more"), &noise(0, promised - promised / 50));
    sh(&rig.mnt, "! cat /dev/urandom > rest; sync .");
    rig.assert_survives(&[1], &snapshot(&rig.mnt));
}

#[test]
fn noise_that_is_deleted_before_it_is_sealed_comes_back() {
    let rig = Rig::mounted(6);
    rig.remount("compress=zstd,commit=1h");
    for number in 0..400 {
        fs::write(rig.file(format!("log{number}")), text(64 * KIB)).unwrap();
        fs::write(rig.file("noise"), noise(number, 48 * KIB)).unwrap();
        File::options().write(true).open(rig.file("noise")).unwrap().set_len(0).unwrap();
    }
    rig.sync();
    let on_disks = || rig.disks.iter().map(|disk| occupied(&disk.join("shards")) as usize).sum::<usize>();
    eventually("compaction frees the noise", || used(&rig) < 4 * MIB && on_disks() < 6 * MIB);
}

#[test]
fn a_scrub_finds_the_noise_that_died_in_the_journal_before_a_crash() {
    let rig = Rig::mounted(6);
    rig.remount("compress=zstd,commit=1h");
    write_synced(&rig.file("log"), &text(192 * KIB));
    write_synced(&rig.file("noise"), &noise(1, 128 * KIB));
    File::options().write(true).open(rig.file("noise")).unwrap().set_len(0).unwrap();
    rig.sync();
    rig.kill(nix::sys::signal::Signal::SIGKILL);
    rig.mount("compress=zstd");
    rig.remount("");
    assert!(used(&rig) > 128 * KIB, "the count was right without a scrub");
    rig.peelfs(["scrub", "mnt"]).ok();
    assert!(used(&rig) < 32 * KIB);
}

#[test]
fn what_snapshots_hold_and_would_free_is_counted_as_df_counts() {
    let rig = Rig::mounted(6);
    rig.remount("compress=zstd");
    write_synced(&rig.file("text"), &text(16 * MIB));
    let of_text = used(&rig);
    write_synced(&rig.file("noise"), &noise(1, 8 * MIB));
    rig.peelfs(["snapshot", "create", "mnt", "held"]).ok();
    fs::remove_file(rig.file("text")).unwrap();
    eventually("the kernel lets go of the file", || rig.status()["snapshots"]["held_bytes"] == 16 * MIB);
    let shown = bytesize::ByteSize(of_text as u64).display().iec().to_string();
    for _ in ["as counted", "as recorded"] {
        assert_eq!(rig.status()["snapshots"]["held_stored_bytes"], of_text);
        let listed = &rig.peelfs(["snapshot", "list", "mnt", "--json"]).json()[0];
        assert_eq!([&listed["unique_stored_bytes"], &listed["total_stored_bytes"]], [of_text, used(&rig)]);
        assert_eq!([&listed["unique_bytes"], &listed["total_bytes"]], [16 * MIB, 24 * MIB]);
        for command in
            [&["status", "mnt"][..], &["snapshot", "list", "mnt"], &["snapshot", "delete", "mnt", "held", "--dry-run"]]
        {
            let out = rig.peelfs(command).ok().out;
            assert!(out.contains(&shown) && !out.contains("16.0 MiB"), "no {shown} in {out}");
        }
        rig.remount("");
    }
    rig.peelfs(["snapshot", "delete", "mnt", "held"]).ok();
    eventually("that much is freed", || used(&rig) == 8 * MIB);
}
