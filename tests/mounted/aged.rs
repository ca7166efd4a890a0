//! Files that were written side by side or overwritten in pieces, and many readers at once, on a real mount.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;

use nix::sys::signal::Signal;

use crate::common::*;

const PAGE: usize = 4 * KIB;
/// No commit comes between, so what is fetched does not depend on how fast this machine is.
const OPTIONS: &str = "commit=1h,rebuild_after=off";

fn pool() -> Rig {
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount(OPTIONS);
    rig
}

fn total(rig: &Rig, field: &str) -> f64 {
    rig.status()["disks"].as_array().unwrap().iter().map(|disk| disk[field].as_f64().unwrap()).sum()
}

/// Checks a file on a new mount, and returns the bytes that were fetched for each of its own.
fn fetched(rig: &Rig, name: &str, expected: &[u8]) -> f64 {
    rig.remount(OPTIONS);
    let before = total(rig, "read_bytes");
    assert!(fs::read(rig.file(name)).unwrap() == expected, "{name} differs");
    (total(rig, "read_bytes") - before) / expected.len() as f64
}

#[test]
fn a_file_that_was_written_beside_others_is_read_without_theirs() {
    const STEP: usize = 256 * KIB;
    let (rig, bytes) = (pool(), noise(1, 96 * MIB));
    let files = ["a", "b", "c", "d"].map(|name| File::create(rig.file(name)).unwrap());
    for offset in (0..bytes.len()).step_by(STEP) {
        for (file, other) in files.iter().zip([0, 1, 2, 3]) {
            let start = (offset + other * MIB) % bytes.len();
            file.write_all_at(&bytes[start..][..STEP], offset as u64).unwrap();
        }
    }
    files[0].sync_all().unwrap();
    drop(files);
    rig.kill(Signal::SIGKILL);
    rig.mount(OPTIONS);
    let whole = fetched(&rig, "a", &bytes);
    (4..6).for_each(|disk| rig.pull(disk));
    let degraded = fetched(&rig, "c", &[&bytes[2 * MIB..], &bytes[..2 * MIB]].concat());
    // Mixed up with the others it takes at least 1.3 and 3.5.
    assert!(whole < 1.2 && degraded < 1.5, "{whole} and {degraded}");

    // Their four stripes do not fit into this cache until it widens.
    rig.remount(&format!("{OPTIONS},cache=160M"));
    let (files, mut step) = (["a", "b", "c", "d"].map(|name| File::open(rig.file(name)).unwrap()), vec![0; STEP]);
    for offset in (0..bytes.len()).step_by(STEP) {
        for (file, other) in files.iter().zip([0, 1, 2, 3]) {
            file.read_exact_at(&mut step, offset as u64).unwrap();
            assert!(step == bytes[(offset + other * MIB) % bytes.len()..][..STEP]);
        }
    }
    let together = total(&rig, "read_bytes") / (4 * bytes.len()) as f64;
    assert!(together < 1.5, "{together}");
}

#[test]
fn a_file_that_was_overwritten_in_scattered_pages_is_read_with_little_more() {
    let (rig, mut bytes, new) = (pool(), noise(1, 130 * MIB), noise(2, 32 * MIB));
    // Its end is too long for the journal, whose segment would not be sorted.
    write_synced(&rig.file("a"), &bytes);
    let (file, mut random) = (File::options().write(true).open(rig.file("a")).unwrap(), fastrand::Rng::with_seed(3));
    for page in new.chunks(PAGE) {
        let offset = random.usize(..bytes.len() / PAGE) * PAGE;
        file.write_all_at(page, offset as u64).unwrap();
        bytes[offset..][..PAGE].copy_from_slice(page);
    }
    file.sync_all().unwrap();
    drop(file);
    // Nothing was written twice for it.
    assert!(total(&rig, "shard_bytes") < 1.52 * (162 * MIB) as f64);
    rig.kill(Signal::SIGKILL);
    rig.mount(OPTIONS);
    // A block for each page would make it 1.9.
    let ratio = fetched(&rig, "a", &bytes);
    assert!(ratio < 1.5, "{ratio}");
    rig.assert_survives(&[0, 1], &snapshot(&rig.mnt));
}

#[test]
fn a_stream_from_a_wide_code_is_read_ahead_in_long_reads() {
    const LEN: usize = 256;
    let (rig, bytes) = (Rig::bare(24), noise(1, LEN * MIB));
    // The data of each shard is 18 cells of 64 KiB, which take a buffer of 2 MiB.
    rig.create(&["--tolerate", "4", "--locality", "6"]).ok();
    rig.mount(OPTIONS);
    write_synced(&rig.file("a"), &bytes);
    rig.remount(OPTIONS);
    let io = format!("/proc/{}/io", rig.pid());
    let calls = || -> usize {
        fs::read_to_string(&io).unwrap().lines().find_map(|line| line.strip_prefix("syscr: ")?.parse().ok()).unwrap()
    };
    let (file, mut step) =
        (File::options().read(true).custom_flags(libc::O_DIRECT).open(rig.file("a")).unwrap(), vec![0; MIB / 2]);
    let before = calls();
    for (offset, expected) in (0..).step_by(step.len()).zip(bytes.chunks(step.len())) {
        file.read_exact_at(&mut step, offset).unwrap();
        assert!(step == expected);
    }
    let each = (calls() - before) as f64 / LEN as f64;
    // Two of them fetch requests from the kernel. If what does not fit ahead is read cell by cell, it takes 6.6.
    assert!(each < 5.0, "{each} calls for each MiB");
}

#[test]
fn more_readers_than_threads_all_go_around_a_drive_that_hangs() {
    const READERS: usize = 40;
    // A pool whose daemon is stopped is a drive on which every call hangs.
    let (drive, mut rig, bytes) = (Rig::mounted(2), Rig::bare(6), noise(1, 48 * MIB));
    rig.disks[0] = drive.file("disk");
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("a"), &bytes);
    rig.remount("io_timeout=1h");
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(rig.file("a")).unwrap();
    let read = |seed: usize| {
        let (mut random, mut page) = (fastrand::Rng::with_seed(seed as u64), [0; PAGE]);
        for offset in (0..50).map(|_| random.usize(..bytes.len() / PAGE) * PAGE) {
            file.read_exact_at(&mut page, offset as u64).unwrap();
            assert!(page == bytes[offset..][..PAGE]);
        }
    };
    thread::scope(|scope| {
        let _stopped = Stopped::new(drive.pid());
        let readers = Vec::from_iter((0..READERS).map(|seed| scope.spawn(move || read(seed))));
        eventually("all have read", || readers.iter().all(|reader| reader.is_finished()));
    });
    drop(file);
    rig.unmount();
}
