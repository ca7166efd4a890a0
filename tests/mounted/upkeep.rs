//! Upkeep never makes a byte less safe: not while disks are away, fail for a moment, die half-way, or are slow.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::common::*;

/// The disks that leave for a while.
const AWAY: [usize; 2] = [0, 1];
/// A stripe of a pool whose smallest disk is that of [`with_small_stripes`].
const STRIPE: usize = 384 * KIB;

/// Six disks, of which the last is a drive so small that a little data makes many stripes.
fn with_small_stripes(flags: &[&str]) -> Rig {
    let rig = Rig::bare(6);
    rig.tmpfs(&rig.disks[5], 16);
    rig.create(flags).ok();
    rig.mount("");
    rig
}

fn write_files(rig: &Rig, seeds: Range<u64>, len: usize) {
    seeds.for_each(|seed| fs::write(rig.file(seed.to_string()), noise(seed, len)).unwrap());
    rig.sync();
}

fn pull_two(rig: &Rig) {
    AWAY.iter().for_each(|disk| rig.pull(*disk));
    AWAY.iter().for_each(|disk| rig.wait_for_disk(*disk, "missing"));
}

/// Waits until upkeep says that it holds back, or has `acted`. Returns what it says.
#[track_caller]
fn let_upkeep_decide(rig: &Rig, mut acted: impl FnMut() -> bool) -> String {
    eventually("upkeep waits or acts", || !rig.sentences("waiting").is_empty() || acted());
    // Saying that it waits does not prove that it does, so it gets the time to do harm.
    sleep(Duration::from_secs(1));
    rig.sentences("waiting")
}

#[track_caller]
fn assert_names_those_away(rig: &Rig, waiting: &str) {
    for disk in AWAY {
        assert!(waiting.contains(rig.disks[disk].to_str().unwrap()), "disk {disk} is not named in `{waiting}`");
    }
}

/// Brings the two disks back to a pool that is not mounted. They count again, so any two may now be lost. Then a third
/// is destroyed and replaced, and the pool is left mounted.
#[track_caller]
fn assert_whole_after_their_return(rig: &Rig, expected: &Snapshot) {
    AWAY.iter().for_each(|disk| rig.put_back(*disk));
    for lost in [&[2][..], &[2, 3], &[4, 5], &[0, 3]] {
        rig.assert_survives(lost, expected);
    }
    rig.destroy(2);
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), expected);
    rig.peelfs(["disk", "replace", "mnt", "d2", "d2"]).ok();
    eventually("the pool is healthy, and nothing waits", || {
        let status = rig.status();
        status["state"] == "healthy" && status["changing"] == false && rig.sentences("waiting").is_empty()
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn compaction_waits_for_disks_that_are_away() {
    let rig = with_small_stripes(&[]);
    write_files(&rig, 0..64, STRIPE / 4);
    rig.remount("commit=200ms");
    let shards = rig.shards(3);
    pull_two(&rig);
    (0..64).step_by(2).for_each(|seed| fs::remove_file(rig.file(seed.to_string())).unwrap());
    let expected = snapshot(&rig.mnt);
    let waiting = let_upkeep_decide(&rig, || shards.iter().any(|shard| !shard.exists()));
    rig.unmount();

    assert_whole_after_their_return(&rig, &expected);
    assert_names_those_away(&rig, &waiting);
    eventually("compaction goes ahead", || rig.shards(3).len() <= shards.len() * 2 / 3);
    rig.assert_survives(&[3, 4], &expected);
}

#[test]
fn small_stripes_are_not_merged_while_disks_are_away() {
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    // Each file is too large for the journal. A pause lets the pool merge them, and then more are needed.
    let mut seeds = 0..;
    while rig.shards(3).len() < 12 {
        rig.mount("");
        seeds.by_ref().take(12).for_each(|seed| write_synced(&rig.file(seed.to_string()), &noise(seed, 600 * KIB)));
        rig.unmount();
    }
    let shards = rig.shards(3);
    AWAY.iter().for_each(|disk| rig.pull(*disk));
    rig.mount("");
    let expected = snapshot(&rig.mnt);
    let waiting = let_upkeep_decide(&rig, || shards.iter().any(|shard| !shard.exists()));
    rig.unmount();

    assert_whole_after_their_return(&rig, &expected);
    assert_names_those_away(&rig, &waiting);
    eventually("they are merged", || rig.shards(3).len() < 8);
    rig.assert_survives(&[3, 4], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_reshape_waits_for_disks_that_leave_in_the_middle_of_it() {
    let rig = with_small_stripes(&["--tolerate", "2", "--locality", "2"]);
    write_files(&rig, 0..24, STRIPE);
    let expected = snapshot(&rig.mnt);
    rig.remount("io_timeout=1h");
    // The small drive has the least room, so the narrow stripes avoid it, and only the new ones pass the gate.
    assert!(rig.shards(5).is_empty());
    let gate = Gate::new(&rig, &rig.disks[5], |call| if call.shard < 4 { Verdict::Pass } else { Verdict::Hold });
    let mut reshape = rig.start(&["reshape", "mnt", "--locality", "4"]);
    gate.wait_until_reached();
    pull_two(&rig);
    drop(gate);
    let waiting = let_upkeep_decide(&rig, || reshape.has_ended());
    rig.unmount();

    assert_whole_after_their_return(&rig, &expected);
    assert_names_those_away(&rig, &waiting);
    assert_eq!(rig.status()["layout"]["r"], 4);
    rig.assert_survives(&[3, 4], &expected);
}

/// Only the journal of a healthy pool holds a file when two disks leave. `then` must end with the pool unmounted.
fn a_file_in_the_journal_stays_as_safe(then: impl FnOnce(&Rig)) {
    let rig = Rig::mounted(6);
    write_synced(&rig.file("small"), &noise(1, 100 * KIB));
    assert!(rig.shards(3).is_empty());
    let expected = snapshot(&rig.mnt);
    pull_two(&rig);
    then(&rig);
    assert_whole_after_their_return(&rig, &expected);
    rig.assert_survives(&[3, 4], &expected);
}

#[test]
fn a_file_in_the_journal_is_not_weakened_by_an_unmount() {
    a_file_in_the_journal_stays_as_safe(Rig::unmount);
}

#[test]
fn a_file_in_the_journal_is_not_weakened_by_a_crash_and_a_mount() {
    a_file_in_the_journal_stays_as_safe(|rig| {
        rig.kill(Signal::SIGKILL);
        rig.mount("");
        rig.unmount();
    });
}

#[test]
fn a_file_in_the_journal_is_not_weakened_by_a_checkpoint() {
    a_file_in_the_journal_stays_as_safe(|rig| {
        let journals = walk(&rig.disks[3].join("journal"));
        eventually("the journal grows until a checkpoint ends it", || {
            sh(&rig.mnt, "seq -f %0200g 1000 | xargs touch; sync .; seq -f %0200g 1000 | xargs rm; sync .");
            journals.iter().all(|journal| !journal.exists())
        });
        rig.kill(Signal::SIGKILL);
        run(std::process::Command::new("fusermount3").arg("-u").arg(&rig.mnt)).ok();
    });
}

#[test]
fn a_file_in_the_journal_is_not_weakened_by_later_writes() {
    a_file_in_the_journal_stays_as_safe(|rig| {
        // It joins the small file's segment, and makes that too large for the journal.
        write_synced(&rig.file("large"), &noise(2, 4 * MIB));
        fs::remove_file(rig.file("large")).unwrap();
        rig.unmount();
    });
}

/// Replaces a live disk of a pool that has no redundancy left. From its tenth shard on, reads fail while `fails`.
fn a_replace_loses_nothing(mut fails: impl FnMut() -> bool + Send + 'static) {
    let mut rig = with_small_stripes(&[]);
    write_files(&rig, 0..40, STRIPE);
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    AWAY.iter().for_each(|disk| rig.destroy(*disk));
    let rule =
        move |call: Call| if call.is_read && call.shard >= 10 && fails() { Verdict::Fail } else { Verdict::Pass };
    let gate = Gate::new(&rig, &rig.disks[5], rule);
    rig.mount("");
    let replace = rig.start(&["disk", "replace", "mnt", "d5", "new"]).finish();
    assert!(gate.hindered() > 0, "{replace:?}");
    drop(gate);
    assert!(matches!(replace.code, 0 | 1), "{replace:?}");
    eventually("the replace is finished", || {
        let repair = rig.peelfs(["repair", "mnt"]);
        assert_ne!(repair.code, 4, "{repair:?}");
        rig.status()["changing"] == false
    });
    assert!(rig.shards(5).is_empty());
    rig.disks[5] = rig.path("new");
    rig.assert_survives(&AWAY, &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_replace_tries_again_after_a_few_failed_reads() {
    let mut failures = 0..6;
    a_replace_loses_nothing(move || failures.next().is_some());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_replace_outlasts_a_moment_in_which_every_read_fails() {
    let mut began = None;
    a_replace_loses_nothing(move || began.get_or_insert_with(Instant::now).elapsed() < Duration::from_millis(300));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_replace_keeps_the_old_disk_for_as_long_as_one_shard_cannot_be_read() {
    let mut rig = with_small_stripes(&[]);
    write_files(&rig, 0..20, STRIPE);
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    AWAY.iter().for_each(|disk| rig.destroy(*disk));
    let shards = rig.shards(5);
    let rule = |call: Call| if call.is_read && call.shard == 10 { Verdict::Fail } else { Verdict::Pass };
    let gate = Gate::new(&rig, &rig.disks[5], rule);
    rig.mount("");
    let replace = rig.start(&["disk", "replace", "mnt", "d5", "new"]).finish();
    assert!(rig.shards(5) == shards, "the old disk has lost shards: {replace:?}");
    assert_ne!(replace.code, 0);
    drop(gate);
    eventually("the replace is finished", || {
        rig.peelfs(["repair", "mnt"]);
        rig.status()["changing"] == false
    });
    rig.disks[5] = rig.path("new");
    rig.assert_survives(&AWAY, &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_replace_whose_new_drive_dies_leaves_the_pool_as_it_was() {
    let rig = with_small_stripes(&[]);
    write_files(&rig, 0..90, STRIPE);
    let expected = snapshot(&rig.mnt);
    rig.remount("");
    let (shards, new) = (rig.shards(0), rig.path("new"));
    rig.ext4(&new, 48);
    let power = PowerSwitch::new(&rig, &new);
    // By then the job has committed a batch of its work.
    let gate = Gate::new(&rig, &new, move |call| {
        if call.shard < 80 {
            return Verdict::Pass;
        }
        power.cut();
        Verdict::Delay(Duration::ZERO)
    });
    let replace = rig.start(&["disk", "replace", "mnt", "d0", "new"]).finish();
    assert!(gate.hindered() > 0, "{replace:?}");
    drop(gate);
    assert_eq!(rig.shards(0).len(), shards.len(), "the old disk has lost shards");
    replace.exits(1);

    for _ in ["at once", "after a mount"] {
        let status = rig.peelfs(["status", "mnt", "--json"]).ok().json();
        assert!(status["changing"] == false && status["tolerance"]["remaining"] == 2, "{status}");
        assert_eq!(status["disks"].as_array().unwrap().len(), 6, "{status}");
        assert_eq!(rig.disk_status(0)["role"], "active");
        rig.remount("");
    }
    assert_eq!(rig.shards(0), shards);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_scrub_does_not_take_a_slow_disk_for_a_rotten_one() {
    const FILES: u64 = 3;
    let rig = with_small_stripes(&[]);
    write_files(&rig, 0..FILES, STRIPE);
    rig.remount("");
    let checked = rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["checked_bytes"].as_u64().unwrap();
    rig.unmount();
    let shards = snapshot(&rig.disks[5].join("shards"));

    // A user's read that is still under way makes sure that the disk counts as slow when the scrub comes to it.
    let mut first = true;
    let gate = Gate::new(&rig, &rig.disks[5], move |call| match call.is_read {
        true if std::mem::take(&mut first) => Verdict::Delay(Duration::from_secs(10)),
        true => Verdict::Delay(Duration::from_millis(600)),
        false => Verdict::Pass,
    });
    rig.mount("io_timeout=1h");
    for seed in (0..FILES).take_while(|_| gate.hindered() == 0) {
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(rig.file(seed.to_string())).unwrap();
        file.read_exact_at(&mut vec![0; STRIPE], 0).unwrap();
    }
    gate.wait_until_reached();
    let report = rig.peelfs(["scrub", "mnt", "--json"]).ok().json();
    drop(gate);

    assert_eq!(report["rebuilt_bytes"], 0, "{report}");
    // The metadata may differ a little in size, but not by a shard.
    assert!(report["checked_bytes"].as_u64().unwrap() + STRIPE as u64 / 8 > checked, "{report} of {checked}");
    assert_same(&snapshot(&rig.disks[5].join("shards")), &shards);
    assert_eq!(rig.disk_status(5)["checksum_errors"], 0);
    assert_eq!(rig.peelfs(["history", "mnt", "--json"]).ok().json(), serde_json::json!([]));
}
