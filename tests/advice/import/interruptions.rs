//! An import that is killed, or loses its pool or a source.

use nix::sys::signal::Signal;

use super::fixture::*;
use crate::common::*;

/// The calls by which an import changes something, each with about how many of them a whole run makes.
const CALLS: [(&str, usize); 11] = [
    ("mkdirat", 8),
    ("write", 8),
    ("pwrite64", 20),
    ("fchownat", 5),
    ("lsetxattr", 7),
    ("fchmodat", 10),
    ("utimensat", 36),
    ("renameat2", 32),
    ("linkat", 3),
    ("fsync", 2),
    ("unlinkat", 44),
];

#[test]
fn the_same_command_goes_on_after_kills_at_any_call() {
    let (rig, mut random, mut kills) = (Rig::mounted(3), fastrand::Rng::with_seed(29), 0);
    for (first, most) in CALLS {
        make_branches(&rig);
        // The first kill of each round is at another kind of call, and the later ones strike what a rerun does.
        let later = [(); 2].map(|()| CALLS[random.usize(..CALLS.len())]);
        for (call, most) in [(first, most)].into_iter().chain(later) {
            kills += usize::from(kill_at(&rig, call, random.usize(1..=most), &MOVE));
            assert_nothing_lost(&rig);
        }
        rig.peelfs(MOVE).ok();
        assert_emptied(&rig);
        assert_imported(&rig, "mnt");
        script(&rig, "find mnt -mindepth 1 -delete");
    }
    assert!(kills > CALLS.len(), "only {kills} kills struck");
}

#[test]
fn a_power_cut_of_the_pool_or_of_the_sources_loses_nothing() {
    let rig = Rig::bare(3);
    let sources = ["a", "b"].map(|name| rig.path(name));
    rig.disks.iter().chain(&sources).for_each(|drive| rig.ext4(drive, 32));
    rig.create(&[]).ok();
    // Nothing becomes durable unless the import sees to it.
    rig.mount("commit=1h");
    for (call, nth, cuts_sources) in [("renameat2", 20, false), ("unlinkat", 12, false), ("unlinkat", 40, true)] {
        make_branches(&rig);
        script(&rig, "rmdir expected/lost+found; sync -f a b");
        assert!(kill_at(&rig, call, nth, &MOVE));
        if cuts_sources {
            sources.iter().for_each(|drive| rig.shut_down(drive));
            sources.iter().for_each(|drive| rig.power_up(drive));
        } else {
            rig.disks.iter().for_each(|drive| rig.shut_down(drive));
            rig.kill(Signal::SIGKILL);
            rig.disks.iter().for_each(|drive| rig.power_up(drive));
            rig.mount("commit=1h");
        }
        assert_nothing_lost(&rig);
        rig.peelfs(MOVE).ok();
        assert_emptied(&rig);
        assert_imported(&rig, "mnt");
        script(&rig, "find mnt -mindepth 1 -delete; sync mnt");
    }
}

#[test]
fn a_source_that_fails_in_the_middle_of_a_file_leaves_no_part_of_it() {
    let rig = Rig::mounted(3);
    rig.ext4(&rig.path("a"), 32);
    script(&rig, "mkdir b; head -c 8M /dev/urandom > a/file; mkdir expected; cp -a a/file expected; sync -f a");
    let import = Paused::after(&rig, "pwrite64", &MOVE);
    rig.shut_down(&rig.path("a"));
    assert!(listed(&rig, &import.finish().exits(1), "left").contains(&"a/file unreadable".into()));
    assert!(walk(&rig.mnt).is_empty());
    rig.power_up(&rig.path("a"));
    rig.peelfs(MOVE).ok();
    assert_imported(&rig, "mnt");
}

#[test]
fn an_import_stops_when_its_daemon_dies() {
    let rig = Rig::mounted(3);
    make_branches(&rig);
    let import = Paused::after(&rig, "pwrite64", &MOVE);
    rig.peelfs(MOVE).refused(&["is running; wait until that one has ended"]);
    rig.kill(Signal::SIGKILL);
    assert!(import.finish().exits(1).err.contains("bring it back to health, and run this again"));
    rig.peelfs(MOVE).refused(&["has died"]);
    rig.mount("");
    rig.peelfs(MOVE).ok();
    assert_imported(&rig, "mnt");
}

#[test]
fn nothing_in_memory_answers_for_the_disks() {
    let rig = Rig::bare(3);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 16));
    rig.create(&[]).ok();
    rig.mount("");
    // It is short enough for a commit to carry it in the journal.
    script(&rig, "mkdir a b; echo precious > a/file");
    let fail_reads = |call: Call| if call.is_read { Verdict::Fail } else { Verdict::Pass };
    let gates: Vec<_> = rig.disks.iter().map(|disk| Gate::new(&rig, disk, fail_reads)).collect();
    assert_eq!(listed(&rig, &rig.peelfs(MOVE).exits(1), "left"), ["a/file unwritable"]);
    assert!(walk(&rig.mnt).is_empty());
    drop(gates);

    // The kernel has the pages of this copy, and the daemon has just read its blocks.
    rig.remount("");
    rig.peelfs(["repair", "mnt"]).ok();
    rig.peelfs(["import", "a", "--to", "mnt"]).ok();
    rig.remount("");
    assert_eq!(script(&rig, "cat mnt/file"), "precious\n");
    (0..3).flat_map(|disk| rig.shards(disk)).for_each(|shard| garble(&shard, 0, MIB));
    assert_eq!(listed(&rig, &rig.peelfs(MOVE).exits(1), "left"), ["a/file unwritable"]);
    assert_eq!(script(&rig, "cat a/file"), "precious\n");
}

#[test]
fn an_original_stays_until_its_copy_has_full_redundancy() {
    let rig = Rig::mounted(3);
    script(&rig, "mkdir a b; echo precious > a/file; cp -a a expected");
    let import = Paused::after(&rig, "pwrite64", &MOVE);
    rig.pull(2);
    rig.wait_for_disk(2, "missing");
    assert!(import.finish().exits(1).err.contains("so their originals stay; repair the pool"));
    rig.peelfs(MOVE).refused(&["restore its redundancy first, or leave out --move"]);
    assert!(rig.path("a/file").exists());
    rig.put_back(2);
    rig.peelfs(["repair", "mnt"]).ok();
    rig.peelfs(MOVE).ok();
    assert_emptied(&rig);
    assert_imported(&rig, "mnt");
}
