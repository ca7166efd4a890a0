//! Moving in on drives that are nearly full.

use std::fs::{self, File};

use super::fixture::*;
use crate::common::*;

/// A pool in `d0/pool`, `d1/pool` … on drives of `mib` MiB. Beside it, each drive has files of these lengths in KiB.
fn beside_files(mib: usize, files: &[&[usize]]) -> Rig {
    let mut rig = Rig::bare(files.len());
    for (drive, (path, lengths)) in rig.disks.iter().zip(files).enumerate() {
        rig.tmpfs(path, mib);
        fs::create_dir(path.join("films")).unwrap();
        for (number, kib) in lengths.iter().enumerate() {
            let bytes = noise((drive * 1000 + number) as u64, kib * KIB);
            fs::write(path.join(format!("films/{drive}-{number}")), bytes).unwrap();
        }
    }
    script(&rig, "touch -d 2001-01-01 d?/films; mkdir expected; cp -a d?/films expected");
    rig.disks.iter_mut().for_each(|disk| disk.push("pool"));
    rig.create(&[]).ok();
    rig.mount("");
    rig
}

#[test]
fn six_drives_of_which_four_are_full_move_in_with_no_other_storage() {
    let full = [1000, 1700, 250].repeat(40);
    let rig = beside_files(128, &[&full, &full, &full, &full, &[], &[]]);
    // These free nothing until both of their names have gone.
    script(
        &rig,
        "for top in d0 expected; do mkdir $top/links; ln $top/films/0-* $top/links; touch -r $top/films $top/links; done",
    );
    let import =
        |flags: &[&str]| rig.peelfs([&["import", "d0", "d1", "d2", "d3", "d4", "d5", "--to", "mnt"], flags].concat());
    assert!(import(&["--dry-run"]).exits(1).out.contains("it does not fit"));
    assert!(import(&["--dry-run", "--move"]).ok().out.contains("it fits"));
    import(&["--move"]).ok();
    assert_eq!(script(&rig, "echo d?/*"), "d0/pool d1/pool d2/pool d3/pool d4/pool d5/pool\n");
    assert_imported(&rig, "mnt");
    rig.assert_survives(&[0, 4], &snapshot(&rig.path("expected")));
}

const MOVE_ALL: [&str; 7] = ["import", "--move", "d0", "d1", "d2", "--to", "mnt"];

#[test]
fn a_file_that_finds_no_room_waits_until_others_have_made_some() {
    let rig = beside_files(32, &[&[&[9000][..], &[500; 10]].concat(), &[500; 56], &[]]);
    rig.peelfs(MOVE_ALL).ok();
    assert_imported(&rig, "mnt");
}

#[test]
fn a_move_takes_over_from_a_copy_that_has_filled_the_pool() {
    let rig = beside_files(16, &[&[700; 16], &[700; 16], &[]]);
    let copied = rig.peelfs(["import", "d0", "d1", "d2", "--to", "mnt", "--json"]).exits(1).json();
    assert!(copied["files"].as_u64() > Some(0) && copied["stopped"].is_string(), "{copied}");
    rig.peelfs(MOVE_ALL).ok();
    assert_imported(&rig, "mnt");
}

#[test]
fn a_drive_that_fills_stops_a_move_until_there_is_room() {
    let rig = beside_files(16, &[&[700; 14], &[], &[]]);
    let import = Paused::after(&rig, "pwrite64", &MOVE_ALL);
    script(&rig, "for drive in d1 d2; do cat /dev/zero > $drive/.snapraid.parity || true; done");
    let stopped = import.finish().exits(1);
    assert!(stopped.err.contains("no room for the rest; free some on its drives"), "{stopped:?}");
    script(
        &rig,
        "for file in expected/films/*; do cmp $file $(ls {mnt,d0,d1}/films/${file##*/} | head -1 || true); done",
    );
    script(&rig, "rm d?/.snapraid.parity");
    eventually("the pool is healthy", || rig.peelfs(["repair", "mnt"]).code == 0);
    rig.peelfs(MOVE_ALL).ok();
    assert_imported(&rig, "mnt");
}

#[test]
fn hard_links_that_a_move_would_part_are_warned_of() {
    let rig = beside_files(16, &[&[100], &[], &[]]);
    script(&rig, "mkdir d0/downloads; ln d0/films/* d0/downloads; touch d0/snapraid-notes-on-parity");
    let part = rig.peelfs(["import", "--move", "--dry-run", "d0/films", "--to", "mnt"]).ok();
    assert!(part.err.contains("to keep them together, name a source that has both"), "{part:?}");
    let whole = rig.peelfs(MOVE_ALL).ok();
    assert!(!whole.err.contains("hard links"), "{whole:?}");
    script(&rig, "test mnt/films/0-0 -ef mnt/downloads/0-0; test -e mnt/snapraid-notes-on-parity");
}

#[test]
fn space_that_is_freed_late_is_waited_for() {
    let rig = beside_files(16, &[&[1000; 12], &[], &[]]);
    // Otherwise mirrors on the two empty drives would hold everything.
    fs::write(rig.path("d2/snapraid.parity"), vec![1; 12 * MIB]).unwrap();
    // A file that is open keeps its space when it is deleted.
    let readers: Vec<_> = walk(&rig.path("d0/films")).iter().map(|path| File::open(path).unwrap()).collect();
    let import = Paused::after(&rig, "clock_nanosleep", &MOVE_ALL);
    assert!(!walk(&rig.path("d0/films")).is_empty());
    drop(readers);
    import.finish().ok();
    assert_imported(&rig, "mnt");
}
