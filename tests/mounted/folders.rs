//! Directories with settings of their own, on a real mount. Samba's view, and full pools, are in `advice/`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use nix::sys::statvfs::statvfs;
use serde_json::json;

use crate::common::*;

fn set(rig: &Rig, directory: &str, assignment: &str) {
    rig.peelfs(["set", &format!("mnt/{directory}"), assignment]).ok();
}

/// The size, the used and the available KiB that `df` shows.
fn df(path: &Path) -> [usize; 3] {
    let stat = statvfs(path).unwrap();
    let blocks = [stat.blocks(), stat.blocks() - stat.blocks_free(), stat.blocks_available()];
    blocks.map(|blocks| (blocks * stat.fragment_size()) as usize / KIB)
}

fn await_used(rig: &Rig, directory: &str, kib: usize) {
    eventually(&format!("{directory} counts {kib} KiB"), || df(&rig.file(directory))[1] == kib);
}

fn errno<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err().and_then(|error| error.raw_os_error())
}

fn pool_used(rig: &Rig) -> usize {
    rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize
}

#[test]
fn a_quota_refuses_the_first_byte_past_it_and_never_a_deletion() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, "mkdir -p q/deep; head -c 1M /dev/urandom > q/deep/old; head -c 8K /dev/urandom > outside");
    set(&rig, "q", "quota=2M");
    assert_eq!([df(&rig.file("q")), df(&rig.file("q/deep/old"))], [[2048, 1024, 1024]; 2]);
    assert!(df(&rig.mnt)[0] > 2048);

    let (mut file, bytes) = (File::create_new(rig.file("q/deep/new")).unwrap(), noise(1, MIB));
    file.write_all(&bytes).unwrap();
    assert_eq!(errno(file.write(b"x")), Some(libc::EDQUOT));
    assert_eq!(errno(file.write_at(&[0; 2], MIB as u64 - 1)), Some(libc::EDQUOT));
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 2 << 20), Err(nix::errno::Errno::EDQUOT));
    assert_eq!(errno(fs::copy(rig.file("outside"), rig.file("q/clone"))), Some(libc::EDQUOT));
    assert!(fs::read(rig.file("q/deep/new")).unwrap() == bytes);

    assert!(rig.peelfs(["set", "mnt/q", "quota=4K"]).ok().err.contains("holds 2.0 MiB already"));
    file.write_all_at(b"in place", 100).unwrap();
    file.set_len(8 << 10).unwrap();
    set(&rig, "q", "quota=1032K");
    // The kernel lets go of a deleted file only after `unlink` has returned.
    for _ in 0..20 {
        fs::remove_file(rig.file("q/deep/old")).unwrap();
        fs::write(rig.file("q/deep/old"), &bytes).unwrap();
    }
    set(&rig, "q", "quota=off");
    file.write_all(&bytes).unwrap();
    assert_eq!(df(&rig.file("q"))[1], df(&rig.mnt)[1]);
}

#[test]
fn what_a_mapping_has_stored_is_kept_past_a_quota() {
    let rig = Rig::mounted(3);
    fs::create_dir(rig.file("q")).unwrap();
    set(&rig, "q", "quota=64K");
    let (file, bytes) = (File::create_new(rig.file("q/mapped")).unwrap(), noise(1, 256 * KIB));
    file.set_len(bytes.len() as u64).unwrap();
    // SAFETY: nothing else has the file, and it keeps its length.
    let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    mapping.copy_from_slice(&bytes);
    mapping.flush().unwrap();
    drop((mapping, file));
    rig.remount("");
    assert!(fs::read(rig.file("q/mapped")).unwrap() == bytes);
    assert_eq!(df(&rig.file("q")), [256, 256, 0]);
}

#[test]
fn quotas_nest_and_get_says_where_each_setting_comes_from() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, "mkdir -p homes/{ann/work,bob}; head -c 1M /dev/zero > homes/ann/work/a");
    set(&rig, "homes/ann", "quota=3M");
    set(&rig, "homes/bob", "compress=lz4");
    set(&rig, "homes", "quota=4M");
    sh(&rig.mnt, "head -c 2M /dev/zero > homes/bob/b");
    let all = ["homes", "homes/ann/work", "homes/bob"].map(|path| df(&rig.file(path)));
    assert_eq!(all, [[4096, 3072, 1024], [3072, 1024, 1024], [4096, 3072, 1024]]);
    assert_eq!(errno(fs::write(rig.file("homes/ann/more"), vec![1; MIB + 1])), Some(libc::EDQUOT));

    let get = |path, name: &str| rig.peelfs(["get", path, "--json"]).ok().json()[name].clone();
    assert_eq!(get("mnt/homes/ann/work", "quota"), json!({"value": "3M", "from": rig.file("homes/ann")}));
    assert_eq!(get("mnt/homes/bob", "quota"), json!({"value": "4M", "from": rig.file("homes")}));
    assert_eq!(get("mnt/homes/ann", "compress"), json!({"value": "off", "from": "default"}));
    set(&rig, "homes/ann", "quota=inherit");
    assert_eq!(df(&rig.file("homes/ann/work")), df(&rig.file("homes")));
}

#[test]
fn the_count_is_exact_after_a_clone_a_move_a_crash_and_a_rollback() {
    let rig = Rig::mounted(3);
    sh(
        &rig.mnt,
        "mkdir -p q/sub tree/inner; for file in q/a q/sub/b tree/inner/c d; do head -c 64K /dev/zero > $file; done",
    );
    rig.peelfs(["snapshot", "create", "mnt", "before"]).ok();
    set(&rig, "q", "quota=10M");
    assert_eq!(errno(fs::rename(rig.file("d"), rig.file("q/d"))), Some(libc::EXDEV));
    assert_eq!(errno(fs::hard_link(rig.file("q/a"), rig.file("link"))), Some(libc::EXDEV));
    fs::hard_link(rig.file("q/a"), rig.file("q/sub/link")).unwrap();
    fs::copy(rig.file("q/a"), rig.file("q/clone")).unwrap();
    await_used(&rig, "q", 192);
    sh(&rig.mnt, "mv tree d q/sub; mv q/sub/b .; mv q/a q/sub/a; mv q renamed");
    await_used(&rig, "renamed", 256);

    rig.sync();
    let unsynced = fs::write(rig.file("renamed/unsynced"), noise(1, 64 * KIB));
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    let kept = unsynced.and_then(|()| fs::read(rig.file("renamed/unsynced"))).map_or(0, |bytes| bytes.len() / KIB);
    assert_eq!(df(&rig.file("renamed"))[1], 256 + kept);

    rig.unmount();
    rig.on_disks(&["snapshot", "rollback", "--to", "before"]).ok();
    rig.mount("");
    assert_eq!(df(&rig.file("q/sub")), [10_240, 128, 10_112]);
}

#[test]
fn a_quota_that_is_set_while_files_come_move_and_go_counts_them_all() {
    let rig = Rig::mounted(3);
    let (bytes, path) = (noise(1, 4 * KIB), |directory: usize, file: usize| rig.file(format!("q/{directory}/{file}")));
    (0..10).for_each(|directory| fs::create_dir_all(rig.file(format!("q/{directory}"))).unwrap());
    (0..2000).for_each(|file| fs::write(path(file % 10, file), &bytes).unwrap());
    let mut setting = rig.start(&["set", "mnt/q", "quota=1G"]);
    let mut turns = 0;
    while turns == 0 || (turns < 2000 && !setting.has_ended()) {
        fs::rename(path(turns % 10, turns), path(9 - turns % 10, turns)).unwrap();
        fs::write(path(turns % 7, 2000 + turns), &bytes).unwrap();
        turns += 1;
    }
    setting.finish().ok();
    assert_eq!(df(&rig.file("q"))[1], 4 * (2000 + turns));
}

#[test]
fn folders_that_are_written_side_by_side_are_each_compressed_their_own_way() {
    for (of_pool, of_folder, packed) in [("off", "zstd:3", "a/file"), ("lz4", "off", "file"), ("lz4", "zstd", "")] {
        let rig = Rig::mounted(3);
        fs::create_dir(rig.file("a")).unwrap();
        set(&rig, "", &format!("compress={of_pool}"));
        set(&rig, "a", &format!("compress={of_folder}"));
        let (mut files, bytes) = (["file", "a/file"].map(|name| File::create(rig.file(name)).unwrap()), text(2 * MIB));
        bytes.chunks(256 * KIB).for_each(|chunk| files.iter_mut().for_each(|file| file.write_all(chunk).unwrap()));
        drop(files);
        rig.remount("");
        assert!(["file", "a/file"].iter().all(|name| fs::read(rig.file(name)).unwrap() == bytes));
        if packed.is_empty() {
            assert!(pool_used(&rig) < 2 * MIB);
        } else {
            assert!(pool_used(&rig) < 3 * MIB);
            fs::remove_file(rig.file(packed)).unwrap();
            eventually("only the plain file is left", || pool_used(&rig) == 2 * MIB);
        }
    }
}

#[test]
fn snapshots_leave_a_folder_out_from_then_on_and_what_is_deleted_there_is_free() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, "mkdir -p films/old; head -c 1M /dev/urandom > films/old/a; echo linked > films/b; ln films/b c");
    let before = snapshot(&rig.mnt);
    rig.peelfs(["snapshot", "create", "mnt", "with"]).ok();
    set(&rig, "films", "snapshots=off");
    write_synced(&rig.file("films/old/new"), &noise(1, 2 * MIB));
    rig.peelfs(["snapshot", "create", "mnt", "without"]).ok();
    sh(&rig.mnt, "rm -r films/old; echo changed > films/b");
    eventually("the new file is freed", || pool_used(&rig) == MIB + "linked\nchanged\n".len());

    let check = || {
        assert_same(&snapshot(&rig.file(".peelfs/snapshots/with")), &before);
        assert_eq!(sh(&rig.file(".peelfs/snapshots/without"), "find . | sort; cat c"), ".\n./c\n./films\nlinked\n");
        assert!(!rig.file(".peelfs/snapshots/without/films/b").exists());
    };
    check();
    set(&rig, "films", "snapshots=on");
    sh(&rig.mnt, "echo again > films/d");
    rig.peelfs(["snapshot", "create", "mnt", "again"]).ok();
    sh(&rig.mnt, "rm -r films");
    rig.remount("");
    check();
    assert_eq!(sh(&rig.file(".peelfs/snapshots/again"), "cat films/*"), "changed\nagain\n");
}

#[test]
fn a_rollback_leaves_such_a_folder_alone_whenever_it_was_made() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, "mkdir early off; for file in note taken early/{kept,gone} off/kept; do echo old > $file; done");
    set(&rig, "off", "snapshots=off");
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    sh(&rig.mnt, "rm taken early/gone; mkdir -p taken new/late; chmod 700 new");
    for folder in ["early", "taken", "new/late"] {
        set(&rig, folder, "snapshots=off");
    }
    set(&rig, "new/late", "quota=1M");
    sh(&rig.mnt, "for file in note new/file {early,off,taken,new/late}/kept; do echo new > $file; done");
    set(&rig, "off", "snapshots=on");
    rig.unmount();
    rig.on_disks(&["snapshot", "rollback", "--to", "old"]).ok();
    rig.mount("");
    assert_eq!(
        sh(&rig.mnt, "grep -r . | LC_ALL=C sort; stat -c %a new"),
        "early/kept:new\nnew/late/kept:new\nnote:old\noff/kept:new\ntaken.1/kept:new\ntaken:old\n700\n"
    );
    assert_eq!(df(&rig.file("new/late")), [1024, 4, 1020]);
    sh(&rig.mnt, "rm -r *");
}
