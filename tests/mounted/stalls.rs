//! A drive that hangs or sleeps holds up nothing else, and status stays true.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::*;

/// Runs `work` beside the test, so that the test fails, and thaws its drives, if it hangs.
#[track_caller]
fn ends(what: &str, work: impl FnOnce() + Send + 'static) {
    let worker = thread::spawn(work);
    eventually(what, || worker.is_finished());
    worker.join().unwrap();
}

/// A pool whose index and log are on a drive of their own.
fn with_state_drive() -> Rig {
    let rig = Rig::bare(6);
    rig.ext4(&rig.path("state"), 256);
    rig.create(&[]).ok();
    rig
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_pool_goes_on_while_the_drive_of_its_index_hangs() {
    let rig = with_state_drive();
    rig.mount("io_timeout=3s");
    // sled holds these back, and a search for one of them would wait until it has written them.
    let names =
        |range: std::ops::Range<u64>| range.map(|number| blake3::hash(&number.to_le_bytes()).to_hex().repeat(3));
    names(0..25_000).for_each(|name| std::os::unix::fs::symlink(&name, rig.file(&name)).unwrap());
    rig.sync();
    let frozen = Frozen::new(&rig, &rig.path("state"));
    for round in 0.. {
        assert!(round < 50, "the index is never written to its drive");
        let (directory, names) = (rig.mnt.clone(), names(25_000 + round * 2000..27_000 + round * 2000));
        ends("names are made", move || {
            names.for_each(|name| std::os::unix::fs::symlink(&name, directory.join(&name)).unwrap());
            File::open(directory).unwrap().sync_all().unwrap();
        });
        if rig.sentences("warnings").contains("no answer within 3s") {
            break;
        }
    }
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    drop(frozen);
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn lost_disks_are_noticed_while_the_log_hangs() {
    let rig = with_state_drive();
    rig.mount("rebuild_after=off");
    let frozen = Frozen::new(&rig, &rig.path("state"));
    for disk in [1, 2] {
        rig.destroy(disk);
        rig.wait_for_disk(disk, "missing");
    }
    drop(frozen);
    let log = || fs::read_to_string(rig.path("state/peelfs.log")).unwrap();
    eventually("the log has both", || log().contains("d1") && log().contains("d2"));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_mounts_while_the_drive_of_its_index_and_log_is_frozen() {
    let rig = with_state_drive();
    rig.mount("");
    write_synced(&rig.file("before"), &noise(1, MIB));
    rig.unmount();
    let (frozen, is_done) = (Frozen::new(&rig, &rig.path("state")), Arc::new(AtomicBool::new(false)));
    let done = is_done.clone();
    // This thread thaws the drive also if the test hangs.
    let thawing = thread::spawn(move || {
        eventually("the pool is mounted and used", || done.load(Relaxed));
        drop(frozen);
    });
    let used = catch_unwind(AssertUnwindSafe(|| {
        rig.mount("io_timeout=3s");
        assert!(rig.sentences("warnings").contains("no answer within 3s"));
        assert!(fs::read(rig.file("before")).unwrap() == noise(1, MIB));
        write_synced(&rig.file("during"), &noise(2, MIB));
    }));
    is_done.store(true, Relaxed);
    thawing.join().and(used).unwrap();
    let log = || fs::read_to_string(rig.path("state/peelfs.log")).unwrap();
    eventually("the log has caught up", || log().contains("no answer within 3s"));
    rig.remount("");
    assert!(fs::read(rig.file("during")).unwrap() == noise(2, MIB));
    assert!(!rig.sentences("warnings").contains("index"));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_pool_goes_on_while_reads_of_its_index_hang() {
    let rig = with_state_drive();
    rig.mount("");
    for name in (0..3000_u64).map(|number| blake3::hash(&number.to_le_bytes()).to_hex().repeat(3)) {
        std::os::unix::fs::symlink(&name, rig.file(&name)).unwrap();
    }
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    // The pages are in sled at first. The second mount rebuilds the index, which puts them into a plain file.
    for _ in 0..2 {
        let hangs = Arc::new(AtomicBool::new(false));
        let switch = hangs.clone();
        let rule = move |_| if hangs.load(Relaxed) { Verdict::Hold } else { Verdict::Pass };
        let gate = Gate::under(&rig, &rig.path("state"), "", rule);
        rig.mount("io_timeout=5s");
        switch.store(true, Relaxed);
        let (directory, expected) = (rig.mnt.clone(), expected.clone());
        ends("every name is read", move || assert_same(&snapshot(&directory), &expected));
        assert!(gate.hindered() > 0 && rig.sentences("warnings").contains("no answer within 5s"));
        drop(gate);
        rig.unmount();
    }
}

/// Lets the drives stop. They start again when a shard is wanted, one after another. Returns when each has, so far.
fn stop_drives(rig: &Rig) -> (Vec<Gate>, Arc<Mutex<Vec<Instant>>>) {
    const STANDBY: Duration = Duration::from_secs(11);
    const SPIN_UP: Duration = Duration::from_secs(2);
    thread::sleep(STANDBY);
    let starts = Arc::new(Mutex::new(Vec::<Instant>::new()));
    let gate = |drive: &std::path::PathBuf| {
        let (starts, mut ready) = (starts.clone(), None);
        Gate::new(rig, drive, move |_| {
            let ready = *ready.get_or_insert_with(|| {
                let mut starts = starts.lock().unwrap();
                let ready = starts.last().map_or(Instant::now(), |last| Instant::now().max(*last)) + SPIN_UP;
                starts.push(ready);
                ready
            });
            ready.checked_duration_since(Instant::now()).map_or(Verdict::Pass, Verdict::Delay)
        })
    };
    (rig.disks.iter().map(gate).collect(), starts)
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_small_file_starts_one_drive_and_a_large_one_waits_for_all_in_turn() {
    let rig = Rig::bare(6);
    for drive in &rig.disks {
        rig.ext4(drive, 128);
        let device = drive.metadata().unwrap().dev();
        fs::write(format!("/sys/dev/block/{}:{}/queue/rotational", libc::major(device), libc::minor(device)), "1")
            .unwrap();
    }
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("small"), &noise(1, 10_000));
    write_synced(&rig.file("large"), &noise(2, 24 * MIB));
    rig.remount("ro,io_timeout=6s");

    let (_gates, starts) = stop_drives(&rig);
    assert!(fs::read(rig.file("small")).unwrap() == noise(1, 10_000));
    assert_eq!(starts.lock().unwrap().len(), 1);
    // The last of the others waits for longer than the timeout.
    assert!(fs::read(rig.file("large")).unwrap() == noise(2, 24 * MIB));
    assert_eq!(starts.lock().unwrap().len(), 6);
    let status = rig.status();
    assert_eq!((&status["state"], &status["repair"]["rebuilt_bytes"]), (&"healthy".into(), &0.into()), "{status}");
}
