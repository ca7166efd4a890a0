//! A call that fails has changed nothing, by every way of reading.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use nix::sys::signal::Signal;

use super::{Defer, crowd, delete, fill, map, open, pool_on, punch, read_direct};
use crate::common::*;

const LEN: usize = 256 * KIB;
/// Whole pages, ragged ends, and parts of one page.
const RANGES: [(usize, usize); 5] = [(0, 64 * KIB), (70_000, 50_000), (130_000, 100), (139_000, 264), (LEN - 10, 9000)];

fn is_no_space(result: &io::Result<impl Sized>) -> bool {
    result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC))
}

/// Fills the pool until it refuses even one byte.
fn fill_to_the_brim(rig: &Rig) -> super::Files {
    let mut last = File::create(rig.file("999999")).unwrap();
    let mut files = fill(rig, 0, MIB);
    for len in [16 * KIB, 512, 1] {
        while last.write(&vec![0; len]).is_ok() {}
    }
    files.push((999_999, 0));
    files
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// Has each of `RANGES` refused while `refusing` lasts, and looks for its bytes then and afterwards.
fn assert_refused_bytes_are_nowhere<T>(rig: &Rig, refusing: impl FnOnce() -> T, relent: impl FnOnce(T)) {
    let mut expected = noise(1, LEN);
    let files = ["cached", "uncached", "mapped"].map(|name| {
        write_synced(&rig.file(name), &expected);
        open(&rig.file(name))
    });
    nix::fcntl::posix_fadvise(&files[1], 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    let mapped = map(&files[2]);
    assert!(mapped[..] == expected[..]);
    let state = refusing();
    for file in &files {
        for (offset, len) in RANGES {
            assert!(file.write_at(&vec![7; len], offset as u64).is_err(), "{len} bytes were accepted");
        }
        assert!(contents(file) == expected && mapped[..] == expected[..]);
    }
    relent(state);

    // Growing a file shows what lay in its pages behind the end, and a store has a whole page written back.
    expected.resize(LEN + 20_000, 0);
    expected.push(1);
    RANGES.iter().for_each(|(offset, _)| expected[*offset] ^= 1);
    for file in &files {
        file.write_all_at(&[1], expected.len() as u64 - 1).unwrap();
        let mut pages = map(file);
        RANGES.iter().for_each(|(offset, _)| pages[*offset] ^= 1);
        pages.flush().unwrap();
        assert!(contents(file) == expected);
    }
    for name in ["cached", "uncached", "mapped"] {
        assert!(read_direct(&rig.file(name)) == expected, "refused bytes have reached the pool");
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_write_that_a_full_pool_refuses_leaves_the_old_bytes() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    assert_refused_bytes_are_nowhere(&rig, || fill_to_the_brim(&rig), |files| delete(&rig, &files));
}

#[test]
fn a_write_that_a_read_only_pool_refuses_leaves_the_old_bytes() {
    let rig = Rig::mounted(2 + 2);
    // The pool stops writing when the disks go, and the bytes can still be read since they are in memory.
    let take_disks = || {
        (0..3).for_each(|disk| rig.pull(disk));
        eventually("the pool is read-only", || rig.status()["writable"] == false);
    };
    let return_disks = |()| {
        (0..3).for_each(|disk| rig.put_back(disk));
        eventually("the pool is writable", || rig.status()["writable"] == true);
    };
    assert_refused_bytes_are_nowhere(&rig, take_disks, return_disks);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_tail_of_a_short_write_is_not_read_back() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    let mut expected = noise(1, 8 * MIB);
    write_synced(&rig.file("file"), &expected);
    delete(&rig, &fill(&rig, 0, MIB)[..3]);
    let (file, new) = (open(&rig.file("file")), noise(2, 8 * MIB));
    // A snapshot keeps the old bytes from making room for the new ones.
    rig.peelfs(["snapshot", "create", "mnt"]).ok();
    let written = file.write_at(&new, 0).unwrap();
    assert!(written < new.len());
    expected[..written].copy_from_slice(&new[..written]);
    assert!(contents(&file) == expected && read_direct(&rig.file("file")) == expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_write_over_a_page_that_a_mapping_has_changed_leaves_just_the_bytes_that_it_counts() {
    let rig = pool_on(Rig::tmpfs, &[16; 6]);
    let mut expected = noise(1, LEN);
    write_synced(&rig.file("file"), &expected);
    let file = open(&rig.file("file"));
    let mut pages = map(&file);
    fill_to_the_brim(&rig);
    for (offset, len) in &RANGES[..4] {
        (pages[offset + 1], expected[offset + 1]) = (9, 9);
        let written = file.write_at(&vec![7; *len], *offset as u64).unwrap_or(0);
        expected[*offset..][..written].fill(7);
        pages.flush().unwrap();
        assert!(pages[..] == expected[..] && read_direct(&rig.file("file")) == expected);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_mapping_that_ends_during_a_refused_write_brings_none_of_its_bytes() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    let mut expected = noise(1, MIB);
    write_synced(&rig.file("file"), &expected);
    let file = File::options().write(true).open(rig.file("file")).unwrap();
    fill_to_the_brim(&rig);
    // No reserve has room for the longer write, so only the first page can be kept.
    for (round, len) in [64 * KIB, MIB].repeat(4).into_iter().enumerate() {
        let mut pages = map(&open(&rig.file("file")));
        (pages[0], expected[0]) = (round as u8, round as u8);
        let bytes = noise(2 + round as u64, len);
        let written = thread::scope(|scope| {
            scope.spawn(move || {
                thread::sleep(std::time::Duration::from_millis(round as u64));
                drop(pages);
            });
            file.write_at(&bytes, 0).unwrap_or(0)
        });
        expected[..written].copy_from_slice(&bytes[..written]);
        assert!(written <= 4096 && read_direct(&rig.file("file")) == expected, "round {round}: {written} bytes");
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_page_that_was_written_back_long_ago_lets_no_write_into_the_reserve() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    write_synced(&rig.file("file"), &noise(1, LEN));
    let file = open(&rig.file("file"));
    let mut pages = map(&file);
    pages[0] ^= 1;
    pages.flush().unwrap();
    fill_to_the_brim(&rig);
    assert!(is_no_space(&file.write_at(&noise(2, LEN), 0)));
}

/// One thread writes the middle of some pages, and is refused about every other time. Others read those pages all the
/// while, and store into their first bytes.
#[test]
#[ignore = "needs root: run tests/full"]
fn refused_and_accepted_writes_race_with_readers_and_mappings() {
    const PAGES: usize = 4;
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    let mut expected = vec![0; PAGES * 4096];
    write_synced(&rig.file("file"), &expected);
    let (file, is_over, is_storing) = (open(&rig.file("file")), AtomicBool::new(false), AtomicBool::new(false));
    let (mut rng, mut outcomes) = (fastrand::Rng::with_seed(1), [0, 0]);
    delete(&rig, &fill(&rig, 0, 256 * KIB)[..1]);
    let looks = AtomicU64::new(0);
    thread::scope(|scope| {
        let _end = Defer(|| is_over.store(true, SeqCst));
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                contents(&file);
                thread::yield_now();
            }
        });
        scope.spawn(|| {
            let mut pages = map(&file);
            while !is_over.load(SeqCst) {
                looks.fetch_add(pages.iter().step_by(4096).map(|byte| u64::from(*byte)).sum(), SeqCst);
                if is_storing.load(SeqCst) {
                    pages[0] = pages[0].wrapping_add(1);
                }
                thread::yield_now();
            }
        });
        for round in 0..60 {
            is_storing.store(round % 4 == 3, SeqCst);
            let mut plug = File::create(rig.file("plug")).unwrap();
            while plug.write(&[0; 16 * KIB]).is_ok() {}
            for step in 0..6 {
                if step == 3 {
                    plug.set_len(0).unwrap();
                }
                let offset = rng.usize(8..5000);
                let end = if rng.bool() { rng.usize(offset + 1..=expected.len()) } else { expected.len() };
                let bytes = noise(rng.u64(..), end - offset);
                let written = file.write_at(&bytes, offset as u64).unwrap_or(0);
                outcomes[usize::from(written > 0)] += 1;
                expected[offset..][..written].copy_from_slice(&bytes[..written]);
                assert!(contents(&file)[8..] == expected[8..], "round {round}, step {step}");
            }
            assert!(read_direct(&rig.file("file"))[8..] == expected[8..], "round {round}");
        }
    });
    assert!(outcomes.iter().all(|count| *count > 30), "{outcomes:?} writes were refused and accepted");
}

/// The kernel keeps such a page locked until the answer, and the daemon's try to drop it cannot be killed.
#[test]
#[ignore = "needs root: run tests/full"]
fn a_daemon_that_is_killed_while_it_refuses_part_of_a_page_ends() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    let file = File::create(rig.file("file")).unwrap();
    fill_to_the_brim(&rig);
    let is_evicting = || {
        let threads = fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap().flatten();
        threads
            .filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok())
            .any(|stat| stat.contains("(evict) D"))
    };
    let writer = thread::spawn(move || while is_no_space(&file.write_at(&[1; 100], 0)) {});
    eventually("the daemon waits for the page", || (0..200).any(|_| is_evicting()));
    rig.kill(Signal::SIGKILL);
    let _unhang = Defer(|| _ = nix::mount::umount2(&rig.mnt, nix::mount::MntFlags::MNT_FORCE));
    eventually("the write fails", || writer.is_finished());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_refused_truncate_or_punch_of_many_extents_changes_nothing() {
    const EXTENTS: usize = 20_000;
    let rig = pool_on(Rig::tmpfs, &[16; 6]);
    let mut log = File::options().create(true).append(true).open(rig.file("log")).unwrap();
    let mut expected = noise(1, 8 * EXTENTS);
    log.write_all(&expected).unwrap();
    for at in (0..expected.len() - 8).step_by(8) {
        punch(&log, at, 1).unwrap();
        expected[at] = 0;
    }
    rig.peelfs(["snapshot", "create", "mnt"]).ok();
    let mut filler = fill(&rig, 0, 256 * KIB);
    assert!(is_no_space(&log.set_len(0)) && is_no_space(&punch(&log, 0, expected.len())));
    // With just enough room for the first steps, there must be enough for the last.
    while is_no_space(&log.set_len(0)) {
        assert!(read_direct(&rig.file("log")) == expected);
        delete(&rig, &filler.split_off(filler.len() - 2));
        if log.write_all(b"more").is_ok() {
            expected.extend(b"more");
        }
        assert!(fs::read(rig.file("log")).unwrap() == expected);
    }
    assert!(expected.ends_with(b"more") && read_direct(&rig.file("log")).is_empty());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_append_after_a_truncate_whose_commit_failed_leaves_no_zeros() {
    let rig = Rig::bare(2);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 8));
    rig.create(&[]).ok();
    rig.mount("sync");
    let mut log = File::options().create(true).append(true).open(rig.file("log")).unwrap();
    let mut expected = noise(1, 1000);
    log.write_all(&expected).unwrap();
    // The first few commits use the reserve.
    while {
        rig.disks.iter().for_each(|disk| crowd(&rig, disk));
        expected.pop().unwrap();
        log.set_len(expected.len() as u64).is_ok()
    } {}
    rig.disks.iter().for_each(|disk| fs::remove_file(disk.join("other")).unwrap());
    // A kernel that asks for the size before it appends needs no refusal.
    if let Err(refusal) = log.write_all(b"new") {
        assert_eq!(refusal.raw_os_error(), Some(libc::ESTALE));
        File::options().append(true).open(rig.file("log")).unwrap().write_all(b"new").unwrap();
    }
    expected.extend(b"new");
    assert!(fs::read(rig.file("log")).unwrap() == expected && read_direct(&rig.file("log")) == expected);
}
