//! "Is there room?" has one answer, for writes, metadata, snapshots, upkeep and `df`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;

use super::{Defer, Files, clone_range, delete, fill, free, open, pool_on, punch, total};
use crate::common::*;

fn mirror(mib: usize, options: &str) -> Rig {
    let rig = Rig::bare(2);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, mib));
    rig.create(&[]).ok();
    rig.mount(options);
    rig
}

fn used(rig: &Rig) -> usize {
    rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize
}

/// Writes a file of so many extents, with a hole between each two.
fn write_fragmented(rig: &Rig, name: &str, extents: usize, pitch: usize, hole: usize) -> File {
    write_synced(&rig.file(name), &noise(1, extents * pitch));
    let file = open(&rig.file(name));
    (0..extents).for_each(|number| punch(&file, number * pitch, hole).unwrap());
    file
}

/// Checks that a mount is writable, that no drive is near its end, and that deleting everything frees the pool.
#[track_caller]
fn assert_way_back(rig: &Rig) {
    let expected = snapshot(&rig.mnt);
    rig.remount("");
    assert_eq!(rig.status()["writable"], true);
    assert_same(&snapshot(&rig.mnt), &expected);
    for disk in &rig.disks {
        let checkpoint = occupied(&disk.join("checkpoint")) as usize;
        let reserve = fs::metadata(disk.join("reserve")).map_or(0, |reserve| reserve.len()) as usize;
        assert!(free(disk) + reserve > checkpoint, "the floor of the reserve has been used");
    }
    if rig.status()["snapshots"]["count"] == 1 {
        rig.peelfs(["snapshot", "delete", "mnt", "held"]).ok();
    }
    sh(&rig.mnt, "find . -mindepth 1 -delete");
    eventually("all is freed", || used(rig) == 0);
    write_synced(&rig.file("again"), &noise(1, MIB));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn compaction_under_a_snapshot_keeps_out_of_the_reserve() {
    let rig = mirror(16, "");
    drop(write_fragmented(&rig, "holes", 60_000, 125, 16));
    rig.peelfs(["snapshot", "create", "mnt", "held"]).ok();
    fill(&rig, 0, 256 * KIB);
    assert!(free(&rig.mnt) < MIB, "`df` offers dead bytes that compaction has found not worth their metadata");
    assert_way_back(&rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_reshape_under_a_snapshot_keeps_out_of_the_reserve() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    rig.remount("commit=1h");
    let file = File::create(rig.file("scattered")).unwrap();
    // Written backwards, so that no two neighbours in the file follow each other in their segment.
    for number in (0..40_000_u64).rev() {
        file.write_all_at(b"x", 2 * number).unwrap();
        if number % 500 == 0 {
            rig.sync();
        }
    }
    drop(file);
    rig.peelfs(["snapshot", "create", "mnt", "held"]).ok();
    fill(&rig, 0, 256 * KIB);
    // It may end, or wait for room.
    rig.peelfs(["reshape", "mnt", "--tolerate", "1", "--locality", "2"]);
    assert_way_back(&rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn deleting_interleaved_clones_keeps_out_of_the_reserve() {
    const PIECES: usize = 40_000;
    let rig = mirror(8, "");
    write_synced(&rig.file("source"), &noise(1, 2 * PIECES));
    let (source, clones) =
        (open(&rig.file("source")), ["even", "odd"].map(|name| File::create(rig.file(name)).unwrap()));
    for at in 0..2 * PIECES {
        clone_range((&source, at), (&clones[at % 2], at), 1).unwrap();
    }
    drop((source, clones));
    fill(&rig, 0, 256 * KIB);
    fs::remove_file(rig.file("even")).unwrap();
    assert_way_back(&rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_scheduled_snapshot_gets_the_room_that_compaction_would_free() {
    let rig = pool_on(Rig::tmpfs, &[16; 6]);
    // No stripe loses so much that it is compacted unasked.
    let gone: Files = fill(&rig, 0, 32 * KIB).into_iter().skip(100).take(1500).step_by(5).collect();
    // The room of the journal comes back at an unmount, and has to be filled too.
    rig.remount("");
    fill(&rig, 100_000, 16 * KIB);
    delete(&rig, &gone);
    rig.remount("keep_hourly=24");
    eventually("a snapshot is taken", || rig.status()["snapshots"]["count"] == 1);
    assert!(!rig.sentences("warnings").contains("the pool is full"));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_deleted_file_that_a_snapshot_has_in_part_gives_back_the_rest() {
    let rig = pool_on(Rig::tmpfs, &[16; 6]);
    let log = write_fragmented(&rig, "log", 20_000, 8, 4);
    rig.peelfs(["snapshot", "create", "mnt", "held"]).ok();
    log.write_all_at(&noise(2, 20 * MIB), MIB as u64).unwrap();
    drop(log);
    let filler = fill(&rig, 0, MIB);
    fs::remove_file(rig.file("log")).unwrap();
    eventually("what only the file had is free", || used(&rig) < total(&filler) + MIB);
    eventually("the rest is left to the snapshot", || rig.status()["snapshots"]["held_bytes"] == 80_000);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn fallocate_counts_what_a_deleted_snapshot_frees() {
    let rig = pool_on(Rig::tmpfs, &[16; 6]);
    write_synced(&rig.file("old"), &noise(1, 40 * MIB));
    let (old, new) = (open(&rig.file("old")), File::create(rig.file("new")).unwrap());
    (0..20_000).for_each(|number| punch(&old, number * 2000, 1).unwrap());
    rig.peelfs(["snapshot", "create", "mnt", "held"]).ok();
    old.set_len(0).unwrap();
    let allocate = || fallocate(&new, FallocateFlags::empty(), 0, 35 * MIB as i64);
    assert_eq!(allocate(), Err(nix::errno::Errno::ENOSPC));
    rig.peelfs(["snapshot", "delete", "mnt", "held"]).ok();
    allocate().unwrap();
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_size_of_a_pool_is_steady_while_it_is_emptied() {
    let rig = pool_on(Rig::ext4, &[48; 6]);
    let files = fill(&rig, 0, 16 * MIB);
    rig.sync();
    let size = || statvfs(&rig.mnt).unwrap().blocks();
    let (before, is_over) = (size(), AtomicBool::new(false));
    let (least, most) = thread::scope(|scope| {
        let sizes = std::iter::repeat_with(size).take_while(|_| !is_over.load(SeqCst));
        let watcher =
            scope.spawn(|| sizes.fold((before, before), |(least, most), size| (size.min(least), size.max(most))));
        let end = Defer(|| is_over.store(true, SeqCst));
        delete(&rig, &files);
        eventually("the shards have gone", || {
            rig.sync();
            (0..6).all(|disk| occupied(&rig.disks[disk].join("shards")) < MIB as u64)
        });
        drop(end);
        watcher.join().unwrap()
    });
    assert!(least > before * 19 / 20 && most < before * 21 / 20, "from {before} blocks to {least} and {most}");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn root_keeps_some_room_however_another_user_fills_the_pool() {
    type Way = fn(&Path, &File, usize) -> io::Result<()>;
    let ways: [(Way, bool); 3] = [
        (|_, mut file, _| file.write_all(&[1; 4096]), false),
        (|_, file, _| clone_range((file, 0), (file, file.metadata()?.len() as usize), 5000).map(drop), true),
        (|mnt, _, step| std::os::unix::fs::symlink("x".repeat(4000), mnt.join(step.to_string())), true),
    ];
    for (way, is_metadata) in ways {
        let rig = mirror(8, "allow_other");
        sh(&rig.mnt, "chmod 777 .");
        let mnt = &rig.mnt;
        let as_user = || {
            // This changes the user of this thread alone.
            nix::unistd::setfsuid(1001.into());
            fs::write(mnt.join("theirs"), "x").unwrap();
            let file = open(&mnt.join("theirs"));
            let refusal = (0..).find_map(|step| way(mnt, &file, step).err()).unwrap();
            assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
            assert!(free(mnt) < 32 * KIB);
        };
        thread::scope(|scope| scope.spawn(as_user).join().unwrap());
        File::create(rig.file("roots")).unwrap().write_all(&noise(1, 16 * KIB)).unwrap();
        if is_metadata {
            rig.remount("");
            assert!(rig.status()["capacity"]["metadata_bytes"].as_u64().unwrap() > 4 * MIB as u64);
            assert!(rig.sentences("warnings").contains("its metadata takes the room of"));
        }
        assert_way_back(&rig);
    }
}
