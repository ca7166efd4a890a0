//! There is always a way back: whatever its users did, a pool mounts, deletes, and takes a new disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::Signal;
use nix::sys::statvfs::statvfs;

use crate::common::*;

/// A pool of three disks, mounted. `drive` mounts each.
fn pool_on(drive: impl Fn(&Rig, &Path)) -> Rig {
    let rig = Rig::bare(3);
    rig.disks.iter().for_each(|disk| drive(&rig, disk));
    rig.create(&[]).ok();
    rig.mount("");
    rig
}

/// Takes up to `most` steps, until one is refused for lack of room. Returns how many were taken.
#[track_caller]
fn until_full(most: usize, mut step: impl FnMut(usize) -> io::Result<()>) -> usize {
    let Some((taken, error)) = (0..most).find_map(|number| Some((number, step(number).err()?))) else { return most };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "step {taken}: {error}");
    taken
}

/// Writes files of `len` bytes until the pool is full, and returns how many are whole.
#[track_caller]
fn fill(rig: &Rig, len: usize) -> usize {
    until_full(usize::MAX, |seed| fs::write(rig.file(format!("data{seed}")), noise(seed as u64, len)))
}

#[track_caller]
fn assert_writable(rig: &Rig) {
    let status = rig.status();
    assert!(status["writable"] == true, "the pool is read-only: {}", status["read_only_reason"]);
}

#[track_caller]
fn crash_and_mount(rig: &Rig) {
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    assert_writable(rig);
}

/// Checks that a full pool keeps what it accepted, that one file can be deleted, and that deleting all makes room.
#[track_caller]
fn assert_way_back(rig: &Rig) {
    fs::remove_file(walk(&rig.mnt).last().unwrap()).unwrap();
    rig.sync();
    let expected = snapshot(&rig.mnt);
    crash_and_mount(rig);
    rig.remount("");
    assert_writable(rig);
    assert_same(&snapshot(&rig.mnt), &expected);

    sh(&rig.mnt, "find . -mindepth 1 -delete");
    rig.sync();
    write_synced(&rig.file("again"), &noise(1, MIB));
    let expected = snapshot(&rig.mnt);
    assert_eq!(expected.len(), 1);
    rig.peelfs(["status", "mnt"]).ok();
    rig.assert_survives(&[0], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn renames_to_longer_names_are_refused_in_time() {
    const FILES: usize = 8000;
    let rig = pool_on(|rig, disk| rig.tmpfs(disk, 8));
    (0..FILES).for_each(|number| drop(File::create(rig.file(number.to_string())).unwrap()));
    fill(&rig, 256 * KIB);
    let rename = |number: usize| fs::rename(rig.file(number.to_string()), rig.file(format!("{number:x<240}")));
    let renamed = until_full(FILES, rename);
    assert_way_back(&rig);
    assert!(renamed < FILES, "the names fitted, so the reserve was never at stake");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn holes_that_split_extents_are_refused_in_time() {
    const HOLES: usize = 150_000;
    let rig = pool_on(|rig, disk| rig.tmpfs(disk, 4));
    write_synced(&rig.file("a"), &noise(1, 2 * HOLES));
    fill(&rig, 256 * KIB);
    let file = File::options().write(true).open(rig.file("a")).unwrap();
    let punched = until_full(HOLES, |number| {
        if number % 5000 == 0 {
            rig.sync();
        }
        Ok(fallocate(&file, punch(), 2 * number as i64, 1)?)
    });
    drop(file);
    assert_way_back(&rig);
    assert!(punched < HOLES, "the extents fitted, so the reserve was never at stake");
}

fn punch() -> FallocateFlags {
    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_file_of_very_many_extents_can_be_punched_and_truncated_on_a_full_pool() {
    const EXTENTS: u64 = 100_000;
    let rig = pool_on(|rig, disk| rig.tmpfs(disk, 16));
    let open = || File::options().create(true).truncate(false).write(true).open(rig.file("a")).unwrap();
    let file = open();
    (0..EXTENTS).for_each(|number| file.write_all_at(b"x", 2 * number).unwrap());
    fill(&rig, 256 * KIB);
    let mut expected = b"x\0".repeat(EXTENTS as usize);
    expected.pop();

    // Both ends of each range are inside the file, so that a step too many would show.
    fallocate(&file, punch(), 10, EXTENTS as i64).unwrap();
    expected[10..][..EXTENTS as usize].fill(0);
    file.sync_all().unwrap();
    drop(file);
    crash_and_mount(&rig);
    assert!(fs::read(rig.file("a")).unwrap() == expected);

    open().set_len(5).unwrap();
    rig.sync();
    crash_and_mount(&rig);
    // Growing it again would bring back any extent that was left behind.
    open().set_len(2 * EXTENTS).unwrap();
    expected[5..].fill(0);
    expected.push(0);
    assert!(fs::read(rig.file("a")).unwrap() == expected);
    assert_way_back(&rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn small_stripes_are_merged_before_the_inodes_run_out() {
    let rig = pool_on(|rig, disk| {
        rig.format(disk, KIB, "mkfs.ext4 -q -T largefile4 -N 128 -E lazy_journal_init=1");
        rig.attach(disk, "");
    });
    // Each is too large for the journal, so it makes a stripe. The writer never leaves the pool idle.
    let files = statvfs(&rig.disks[0]).unwrap().files() as usize + 20;
    let written = until_full(files, |seed| {
        let mut file = File::create(rig.file(format!("data{seed}")))?;
        file.write_all(&noise(seed as u64, 600 * KIB)).and_then(|()| file.sync_all())
    });
    assert_way_back(&rig);
    assert_eq!(written, files, "the drives were nearly empty");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_is_out_of_inodes_is_full_and_says_why() {
    let rig = pool_on(|rig, disk| rig.mount_drive(disk, &["-t", "tmpfs", "-o", "size=32m,nr_inodes=500", "tmpfs"]));
    let (warnings_before, inodes_before) = (rig.sentences("warnings"), rig.disk_status(0)["free_inodes"].as_u64());
    // The pool makes its shards long enough for the inodes that a drive has, so another program takes most of them.
    rig.disks.iter().for_each(|drive| drop(sh(drive, "mkdir other; cd other; seq 440 | xargs touch")));
    eventually("the pool notices", || inodes_before.is_none() || rig.disk_status(0)["free_inodes"].as_u64() < Some(60));
    assert!(fill(&rig, 512 * KIB) > 20);
    assert!(statvfs(&rig.disks[0]).unwrap().blocks_available() > 1000, "the bytes ran out first");
    let (warnings, inodes) = (rig.sentences("warnings"), rig.disk_status(0)["free_inodes"].as_u64());
    let free = statvfs(&rig.mnt).unwrap();
    assert_way_back(&rig);
    assert!(warnings.contains("inodes") && !warnings_before.contains("inodes"), "{warnings_before} and {warnings}");
    assert!(inodes.is_some() && inodes < inodes_before, "{inodes_before:?} and {inodes:?}");
    assert!(free.blocks_available() * free.fragment_size() < 2 * MIB as u64, "df promises room: {free:?}");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_write_waits_for_the_space_that_btrfs_frees_late() {
    let rig = pool_on(|rig, disk| {
        rig.format(disk, 128, "mkfs.btrfs -q");
        rig.attach(disk, "");
    });
    assert!(fill(&rig, MIB) > 40);
    rig.sync();
    (0..40).for_each(|seed| fs::remove_file(rig.file(format!("data{seed}"))).unwrap());
    write_synced(&rig.file("new"), &noise(1, 30 * MIB));
    assert_way_back(&rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn data_stays_out_of_the_reserve_though_btrfs_counts_new_blocks_late() {
    let rig = pool_on(|rig, disk| {
        rig.format(disk, 256, "mkfs.btrfs -q");
        // A commit by the clock would bring its figures up to date by chance.
        rig.attach(disk, "commit=300");
    });
    fill(&rig, MIB);
    rig.sync();
    for drive in &rig.disks {
        nix::unistd::syncfs(File::open(drive).unwrap()).unwrap();
        let (stat, held) = (statvfs(drive).unwrap(), drive.join("reserve").metadata().map_or(0, |stat| stat.len()));
        let left = stat.blocks_available() * stat.fragment_size() + held;
        // On a drive of this size, two journals and three shards take 4 MiB.
        assert!(left >= 3 * MIB as u64, "only {left} bytes of the reserve are left");
    }
    assert_way_back(&rig);
}

fn on_ext3() -> Rig {
    let rig = pool_on(|rig, disk| {
        rig.format(disk, 32, "mkfs.ext3 -q -b 4096 -m 0");
        rig.attach(disk, "");
    });
    let probe = File::create(rig.disks[0].join("other")).unwrap();
    assert_eq!(fallocate(probe, FallocateFlags::empty(), 0, 4096), Err(nix::Error::EOPNOTSUPP));
    rig
}

#[test]
#[ignore = "needs root: run tests/full"]
fn without_fallocate_the_reserve_still_holds_space() {
    let rig = on_ext3();
    rig.remount("commit=1h");
    let holds = |disk: &Path| disk.join("reserve").metadata().is_ok_and(|stat| stat.blocks() * 512 >= MIB as u64);
    eventually("each disk holds a reserve", || rig.disks.iter().all(|disk| holds(disk)));
    fs::write(rig.file("accepted"), noise(1, 400 * KIB)).unwrap();
    for drive in &rig.disks {
        rig.assert_own_drive(drive);
        let mut other = File::create(drive.join("other")).unwrap();
        until_full(usize::MAX, |_| other.write_all(&[1; 4 * KIB]));
    }
    rig.sync();
    crash_and_mount(&rig);
    assert!(fs::read(rig.file("accepted")).unwrap() == noise(1, 400 * KIB));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn without_fallocate_an_idle_pool_writes_nothing() {
    let rig = on_ext3();
    write_synced(&rig.file("file"), &noise(1, MIB));
    // The kernel's own count of sectors. Syncing first brings out writes that wait in its cache.
    let written = |disk: &Path| {
        nix::unistd::syncfs(File::open(disk).unwrap()).unwrap();
        let device = disk.metadata().unwrap().dev();
        let stat = fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", libc::major(device), libc::minor(device)));
        stat.unwrap().split_whitespace().nth(6).unwrap().to_owned()
    };
    let counters = || rig.disks.iter().map(|disk| written(disk)).collect::<Vec<_>>();
    eventually("the drives are left alone for longer than any chore rests", || {
        let before = counters();
        sleep(Duration::from_secs(3));
        counters() == before
    });
}

/// A pool that release 0.1.0 could only mount read-only, on drives with not one byte or inode of `lacking` to spare.
struct Stuck {
    rig: Rig,
    /// What the files' `fingerprint` was.
    expected: String,
}

impl Stuck {
    fn thaw(lacking: &str) -> Stuck {
        let (rig, pool) = (Rig::bare(3), Path::new(STUCK).join(format!("out-of-{lacking}")));
        rig.disks
            .iter()
            .for_each(|disk| rig.mount_drive(disk, &["-t", "tmpfs", "-o", "size=32m,nr_inodes=999", "tmpfs"]));
        let mut tar = Command::new("tar");
        run(tar.arg("-xzf").arg(pool.with_extension("tgz")).arg("--no-same-owner").current_dir(rig.path(""))).ok();
        for drive in &rig.disks {
            let stat = statvfs(drive).unwrap();
            let limit = match lacking {
                "bytes" => format!("remount,size={}", (stat.blocks() - stat.blocks_free()) * stat.fragment_size()),
                _ => format!("remount,nr_inodes={}", stat.files() - stat.files_free()),
            };
            rig.assert_own_drive(drive);
            run(Command::new("mount").args(["--options-mode", "ignore", "-o", &limit]).arg(drive)).ok();
            let stat = statvfs(drive).unwrap();
            assert!(stat.blocks_free() == 0 || stat.files_free() == 0);
        }
        let stuck = Stuck { rig, expected: fs::read_to_string(pool.with_extension("txt")).unwrap() };
        stuck.rig.mount("");
        stuck.assert_whole();
        assert_writable(&stuck.rig);
        stuck
    }

    #[track_caller]
    fn assert_whole(&self) {
        let found = run(Command::new("bash").arg(Path::new(STUCK).join("fingerprint")).arg(&self.rig.mnt)).ok().out;
        assert_eq!(found, self.expected);
    }

    fn takes_a_disk(mut self, command: &[&str]) {
        let new = self.rig.path("new");
        self.rig.tmpfs(&new, 32);
        self.rig.peelfs(command).ok();
        self.rig.disks.push(new);
        crash_and_mount(&self.rig);
        self.assert_whole();
        self.rig.peelfs(["status", "mnt"]).ok();
        assert_way_back(&self.rig);
    }
}

const STUCK: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/stuck");
const ADD: &[&str] = &["disk", "add", "mnt", "new"];
const REPLACE: &[&str] = &["disk", "replace", "mnt", "d1", "new"];

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_was_left_without_bytes_deletes() {
    assert_way_back(&Stuck::thaw("bytes").rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_was_left_without_inodes_deletes() {
    assert_way_back(&Stuck::thaw("inodes").rig);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_was_left_without_bytes_takes_a_new_disk() {
    [ADD, REPLACE].iter().for_each(|command| Stuck::thaw("bytes").takes_a_disk(command));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_was_left_without_inodes_takes_a_new_disk() {
    [ADD, REPLACE].iter().for_each(|command| Stuck::thaw("inodes").takes_a_disk(command));
}
