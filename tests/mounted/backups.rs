//! Backups between real mounts: that the copy is exact, what the kernel has cached, and ends that die.
//!
//! `advice/backups.rs` has ssh, full pools and every refusal.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Instant;

use nix::sys::signal::Signal;
use nix::unistd::{Whence, lseek};
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use crate::common::*;

fn point(rig: &Rig) -> &str {
    rig.mnt.to_str().unwrap()
}

#[track_caller]
fn back_up(source: &Rig, target: &Rig) -> Value {
    source.peelfs(["backup", "mnt", point(target), "--json"]).ok().json()
}

fn number(value: &Value) -> usize {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number")) as usize
}

fn used(rig: &Rig) -> usize {
    number(&rig.status()["capacity"]["used_bytes"])
}

fn names(rig: &Rig) -> Vec<String> {
    let listed = rig.peelfs(["snapshot", "list", "mnt", "--json"]).ok().json();
    listed.as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().into()).collect()
}

/// Where a file's data begins and ends.
fn data_map(path: &Path) -> Vec<i64> {
    let (file, mut edges) = (File::open(path).unwrap(), Vec::new());
    while let Ok(start) = lseek(&file, edges.last().copied().unwrap_or(0), Whence::SeekData) {
        edges.extend([start, lseek(&file, start, Whence::SeekHole).unwrap()]);
    }
    edges
}

/// All that can be seen of each file, the root included. A hard link shows in the number of its inode.
fn exactly(root: &Path) -> Snapshot {
    let mut all = snapshot(root);
    all.insert(PathBuf::new(), format!("{:o}", root.metadata().unwrap().mode()));
    for (name, facts) in &mut all {
        let (path, stat) = (root.join(name), root.join(name).symlink_metadata().unwrap());
        let xattrs = xattr::list(&path).unwrap().map(|name| (xattr::get(&path, &name).unwrap(), name));
        let xattrs = BTreeMap::from_iter(xattrs.map(|(value, name)| (name, value)));
        let times = [stat.atime(), stat.atime_nsec(), stat.mtime(), stat.ctime(), stat.ctime_nsec()];
        let holes = stat.is_file().then(|| data_map(&path));
        *facts += &format!(" {} {} {} {times:?} {xattrs:?} {holes:?}", stat.ino(), stat.nlink(), stat.rdev());
    }
    all
}

#[track_caller]
fn assert_exact(source: &Rig, target: &Rig) {
    assert_same(&exactly(&target.mnt), &exactly(&source.mnt));
}

/// An ACL, as the kernel takes it, that lets the user who runs the test read.
fn acl() -> Vec<u8> {
    let entries = [
        (1_u16, 7_u16, u32::MAX),
        (2, 4, nix::unistd::geteuid().as_raw()),
        (4, 0, u32::MAX),
        (16, 4, u32::MAX),
        (32, 0, u32::MAX),
    ];
    let entry =
        |(tag, bits, id): (u16, u16, u32)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat();
    [2_u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat()
}

/// The standard library copies with `copy_file_range`, so this makes a clone.
fn copy_by_sharing(from: &Path, to: &Path) {
    fs::copy(from, to).unwrap();
}

#[test]
fn the_copy_is_exact_in_a_pool_of_another_layout_codec_and_key() {
    let (source, target) = (Rig::mounted(3), Rig::bare(6));
    fs::write(target.path("key"), "secret").unwrap();
    target.create(&["--encrypt", "--key-file", "key"]).ok();
    let options = format!("compress=zstd,key_file={}", target.path("key").display());
    target.mount(&options);
    sh(
        &source.mnt,
        "mkdir -p a/b; echo one > a/b/f; ln a/b/f hard; ln -s a/b soft; mkfifo pipe; touch -d @-5.25 empty",
    );
    fs::write(source.file(OsStr::from_bytes(b"caf\xe9\n")), text(MIB)).unwrap();
    drop(UnixListener::bind(source.file("socket")).unwrap());
    let sparse = File::create(source.file("sparse")).unwrap();
    [0, 5 << 20, (9 << 20) + 7].into_iter().for_each(|at| sparse.write_all_at(&noise(at, 10_000), at).unwrap());
    sparse.set_len(12 << 20).unwrap();
    xattr::set(source.file("hard"), OsStr::from_bytes(b"user.\xff"), &noise(1, 64 * KIB)).unwrap();
    xattr::set(&source.mnt, "user.root", b"").unwrap();
    for name in ["system.posix_acl_access", "system.posix_acl_default"] {
        xattr::set(source.file("a"), name, &acl()).unwrap();
    }
    fs::set_permissions(source.file("empty"), PermissionsExt::from_mode(0o6711)).unwrap();
    back_up(&source, &target);
    assert_exact(&source, &target);

    // The kernel has cached all of the target, and that some names are absent.
    assert!(!target.file("a/c").exists() && !target.file("new").exists());
    let open = File::open(target.file("hard")).unwrap();
    fallocate(&sparse, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 100, 5 << 20).unwrap();
    sh(
        &source.mnt,
        "mv a/b a/c; echo two > hard; rm soft pipe; mkdir pipe; ln -s pipe soft; ln empty new; chmod 700 .",
    );
    xattr::remove(source.file("a"), "system.posix_acl_access").unwrap();
    back_up(&source, &target);
    assert_exact(&source, &target);
    assert_eq!(std::io::read_to_string(open).unwrap(), "two\n");
    let compared = source.peelfs(["backup", "mnt", point(&target), "--verify", "--json"]).ok().json();
    assert_eq!((number(&compared["verified_files"]), number(&compared["differing_files"])), (10, 0));
    assert!(number(&compared["sent_bytes"]) < KIB);
    target.remount(&options);
    assert_exact(&source, &target);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn owners_devices_and_capabilities_come_along() {
    need_root();
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    let script = "mknod null c 1 3; mknod disk b 259 70000; cp /bin/true tool; chown 1234:5678 tool disk
        setcap cap_net_raw+p tool; setfattr -n trusted.a -v 1 tool; ln -s tool link; chown -h 7:8 link; chown 9:9 .";
    sh(&source.mnt, script);
    back_up(&source, &target);
    assert_exact(&source, &target);
    assert_eq!(target.mnt.metadata().unwrap().uid(), 9);
}

#[test]
fn only_what_has_changed_is_sent_and_a_clone_stays_one() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    sh(&source.mnt, "mkdir many quota; cd many; seq 3000 | xargs touch");
    source.peelfs(["set", "mnt/quota", "quota=1G"]).ok();
    fs::write(source.file("image"), noise(1, 8 * MIB)).unwrap();
    copy_by_sharing(&source.file("image"), &source.file("twin"));
    assert!((8 * MIB..9 * MIB).contains(&number(&back_up(&source, &target)["sent_bytes"])));

    fs::rename(source.file("many"), source.file("renamed")).unwrap();
    File::options().write(true).open(source.file("image")).unwrap().write_all_at(&noise(2, 4 * KIB), 12_345).unwrap();
    assert!(number(&back_up(&source, &target)["sent_bytes"]) < 5 * KIB);

    // A reshape moves every byte, and forgets which file wrote it. Across a border, a move is a clone and a deletion.
    source.peelfs(["reshape", "mnt", "--tolerate", "2"]).ok();
    copy_by_sharing(&source.file("image"), &source.file("quota/moved"));
    fs::remove_file(source.file("image")).unwrap();
    copy_by_sharing(&source.file("twin"), &source.file("triplet"));
    assert!(number(&back_up(&source, &target)["sent_bytes"]) < 2 * KIB);
    assert_exact(&source, &target);
    assert!(used(&target) < 9 * MIB);
    assert_eq!((names(&source).len(), names(&target).len()), (1, 3));
}

#[test]
fn snapshots_come_along_and_a_folder_can_be_left_out_and_taken_in_again() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    sh(&source.mnt, "mkdir -p films/old; echo film > films/old/a; echo both > films/b; ln films/b b; echo 1 > note");
    for rig in [&source, &target] {
        rig.peelfs(["set", "mnt", "keep_daily=7"]).ok();
        eventually("the schedule takes one", || !names(rig).is_empty());
    }
    fs::write(source.file("note"), "2\n").unwrap();
    source.peelfs(["snapshot", "create", "mnt", "by hand"]).ok();
    source.peelfs(["set", "mnt/films", "backup=off"]).ok();
    assert_eq!(back_up(&source, &target)["left_out"], serde_json::json!(["/films"]));
    assert_eq!(names(&target), names(&source));
    assert_eq!(sh(&target.mnt, "cat .peelfs/snapshots/2*/note note b; stat -c %h b"), "1\n2\nboth\n1\n");
    assert_eq!(sh(&target.mnt, "find films .peelfs/snapshots/*/films -mindepth 1"), "");
    assert_eq!(target.peelfs(["snapshot", "list", "mnt", "--json"]).json()[0]["scheduled"], true);

    source.peelfs(["set", "mnt/films", "backup=on"]).ok();
    let with_films = back_up(&source, &target)["snapshot"].as_str().unwrap().to_owned();
    assert_exact(&source, &target);
    source.peelfs(["set", "mnt/films", "backup=off"]).ok();
    back_up(&source, &target);
    assert_eq!(sh(&target.mnt, "find films -mindepth 1; cat .peelfs/snapshots/*/films/old/a"), "film\n");

    // What a sender has left out since does not keep an older snapshot from being restored in full.
    let restored = Rig::mounted(3);
    target.peelfs(["backup", "mnt", point(&restored), "--snapshot", &with_films]).ok();
    assert_eq!(sh(&restored.mnt, "cat films/old/a"), "film\n");
}

#[test]
fn a_restored_pool_takes_up_its_old_role_without_a_full_copy() {
    let (lost, copy, new) = (Rig::mounted(3), Rig::mounted(3), Rig::mounted(4));
    fs::create_dir(lost.file("home")).unwrap();
    fs::write(lost.file("home/big"), noise(1, 4 * MIB)).unwrap();
    lost.peelfs(["set", "mnt/home", "quota=1G"]).ok();
    back_up(&lost, &copy);
    let refusals = [
        File::create(copy.file("own")).map(drop),
        File::options().append(true).open(copy.file("home/big")).map(drop),
        fs::remove_file(copy.file("home/big")),
        fs::set_permissions(copy.file("home"), PermissionsExt::from_mode(0o777)),
    ];
    assert!(
        refusals
            .iter()
            .all(|refusal| refusal.as_ref().is_err_and(|error| error.kind() == ErrorKind::ReadOnlyFilesystem))
    );

    // A backup that cannot be written is still restored from.
    copy.remount("ro");
    back_up(&copy, &new);
    copy.remount("");
    new.peelfs(["promote", "mnt"]).ok();
    assert_exact(&lost, &new);
    assert_eq!(new.peelfs(["get", "mnt/home", "--json"]).json()["quota"]["value"], "1G");
    fs::write(new.file("later"), "1").unwrap();
    assert!(number(&back_up(&new, &copy)["sent_bytes"]) < KIB);

    // The copy stands in for a while, and then hands back.
    copy.peelfs(["promote", "mnt"]).ok();
    fs::write(copy.file("meanwhile"), "2").unwrap();
    assert!(number(&back_up(&copy, &new)["sent_bytes"]) < KIB);
    new.peelfs(["promote", "mnt"]).ok();
    fs::write(new.file("at last"), "3").unwrap();
    assert!(number(&back_up(&new, &copy)["sent_bytes"]) < KIB);
    assert_exact(&new, &copy);
    assert_eq!(sh(&copy.mnt, "cat later meanwhile 'at last'"), "123");
    assert_eq!(copy.peelfs(["status", "mnt", "--json"]).ok().json()["backups"], serde_json::json!([]));
    new.peelfs(["status", "mnt"]).ok();
}

#[test]
fn whichever_end_is_killed_the_target_stays_whole_and_the_same_command_goes_on() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(6));
    fs::write(source.file("file"), "old").unwrap();
    back_up(&source, &target);
    for victim in 0..4 {
        let (before, had) = (exactly(&target.mnt), used(&target));
        fs::write(source.file("file"), noise(victim, 12 * MIB)).unwrap();
        let running = source.start(&["backup", "mnt", point(&target), "--limit", "2M"]);
        eventually("a part has arrived", || used(&target) > had + 2 * MIB);
        assert_eq!(source.status()["backups"][0]["state"], "running");
        target.sync();
        match victim {
            0 => running.signal(Signal::SIGKILL),
            1 => source.kill(Signal::SIGKILL),
            2 => target.kill(Signal::SIGKILL),
            _ => (0..4).for_each(|disk| target.pull(disk)),
        }
        assert_ne!(running.finish().code, 0);
        match victim {
            1 => drop(source.mount("")),
            2 => drop(target.mount("")),
            3 => {
                (0..4).for_each(|disk| target.put_back(disk));
                eventually("the target is writable", || target.status()["writable"] == true);
            }
            _ => {}
        }
        eventually("the failure is known", || source.status()["backups"][0]["state"] == "failed");
        let metrics = source.peelfs(["status", "mnt", "--prometheus"]).exits(3).out;
        assert!(metrics.lines().any(|line| line.starts_with("peelfs_backup_failed{") && line.ends_with("} 1")));
        assert_eq!(target.status()["replica"]["unfinished"], true);
        assert_same(&exactly(&target.mnt), &before);
        assert!(number(&back_up(&source, &target)["sent_bytes"]) < 11 * MIB);
        assert_exact(&source, &target);
        source.peelfs(["status", "mnt"]).ok();
    }
}

#[test]
fn a_limit_is_kept_and_progress_is_told() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    fs::write(source.file("file"), noise(1, 3 * MIB)).unwrap();
    let (began, running) = (Instant::now(), source.start(&["backup", "mnt", point(&target), "--limit", "1M"]));
    eventually("it is under way", || source.status()["backups"][0]["total_bytes"].as_u64() > Some(3 << 20));
    running.finish().ok();
    assert!(began.elapsed().as_secs_f64() > 2.8);
}

#[test]
fn streams_go_through_pipes_and_files_also_from_disks_that_are_not_mounted() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    let in_source = |script: &str| {
        sh(
            &source.path(""),
            &format!("export PEELFS_STATE_DIR=state; P='{PEELFS}' COPY='{}'; {script}", point(&target)),
        )
    };
    fs::write(source.file("file"), noise(1, 3 * MIB)).unwrap();
    let names = in_source(
        "for day in mon tue wed; do echo $day > mnt/day; $P snapshot create mnt $day > /dev/null; done
        $P send mnt mon | $P receive $COPY; $P send mnt tue --from mon > mnt/tue; mv mnt/tue tue; $P unmount mnt
        $P send d? wed --from tue > wed; cat tue wed | $P receive $COPY; $P receive $COPY < wed; cat $COPY/day",
    );
    assert_eq!(names, "mon\ntue\nwed\nwed\nwed\n");
    source.mount("");
    assert_same(&snapshot(&target.mnt), &snapshot(&source.file(".peelfs/snapshots/wed")));
    assert!(number(&back_up(&source, &target)["sent_bytes"]) < KIB);
}

#[test]
fn the_timers_service_backs_up() {
    let (source, target) = (Rig::mounted(3), Rig::mounted(3));
    fs::write(source.file("file"), "1").unwrap();
    let settings = [
        ("MOUNTPOINT", point(&source).into()),
        ("BACKUP_TO", point(&target).into()),
        ("BACKUP_OPTIONS", "--overdue 9d".into()),
    ];
    run(&mut crate::system::exec_start(&source, "peelfs-backup@.service", &settings)).ok();
    assert_exact(&source, &target);
    assert_eq!(source.status()["backups"][0]["overdue_after_seconds"], 9 * 86_400);
}
