//! The remedies for disks that cannot be read as they should.

use std::fs;

use peelfs::disk::{Found, Label};

use crate::actions::delete_shards;
use peelfs::disk::{PoolId, Serial};

use crate::common::*;
use crate::operator::Operator;
use crate::script::follow;

#[test]
fn of_a_newer_format() {
    let operator = Operator::of(Rig::bare(2), &[]);
    let path = operator.rig.disks[0].join(Label::COPIES[0]);
    let known = fs::read(&path).unwrap();
    let mut newer = known.clone();
    let end = 24 + u32::from_le_bytes(newer[12..16].try_into().unwrap()) as usize;
    newer[8] = 99;
    let checksum = blake3::hash(&newer[..end]);
    newer[end..][..32].copy_from_slice(checksum.as_bytes());
    fs::write(&path, newer).unwrap();
    operator.rig.try_mount("").refused(&["version 99", "upgrade peelfs"]);
    // There is no later program, so the disk is made one that this program knows. The refusal has harmed nothing.
    fs::write(&path, known).unwrap();
    operator.rig.mount("");
    operator.ends_healthy();
}

/// Changes both labels of every disk.
pub fn relabel(rig: &Rig, change: impl Fn(&mut Label)) {
    for path in rig.disks.iter().flat_map(|disk| Label::COPIES.map(|copy| disk.join(copy))) {
        let Found::Disk { mut label, .. } = Label::decode(&fs::read(&path).unwrap()) else { panic!("{path:?}") };
        change(&mut label);
        fs::write(&path, &label.encode()[..]).unwrap();
    }
}

#[test]
fn of_checkpoints_that_cannot_be_read() {
    follow(
        r#"pool 2; peelfs unmount mnt; rm -r state
        # Reading a directory fails as reading a bad sector does.
        runs=(d?/checkpoint/*)
        for run in ${runs[@]}; do mv $run ${run//\//-}; mkdir $run; done
        refused "); check the drives" mounts
        for run in ${runs[@]}; do rmdir $run; mv ${run//\//-} $run; done
        mounts; healthy"#,
    );
}

#[test]
fn of_a_disk_from_a_copy_of_the_pool() {
    let mut operator = Operator::of(Rig::bare(3), &[]);
    let rig = &operator.rig;
    sh(&rig.path(""), "mkdir twin; cp -a d? twin");
    let mount_and_write = |disks: &str, seed| {
        rig.peelfs(["mount", disks, "mnt"]).ok();
        rig.adopt();
        write_synced(&rig.file("new"), &noise(seed, 2 * MIB));
    };
    mount_and_write("twin/d?", 1);
    rig.unmount();
    mount_and_write("d?", 2);
    let expected = snapshot(&rig.mnt);
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    rig.peelfs(["disk", "online", "mnt", "twin/d0"]).refused(&["has another history"]);
    rig.peelfs(["disk", "online", "mnt", "d0"]).ok();
    rig.unmount();
    rig.peelfs(["mount", "twin/d0", "d1", "d2", "mnt"]).refused(&["name the disks of one copy only"]);
    // The two share no name of a new shard, so that one cannot pass for the other.
    let name = rig.shards(0).pop().unwrap().strip_prefix(rig.path("")).unwrap().to_owned();
    assert!(!rig.path("twin").join(name).exists());
    operator.expected = expected;
    operator.rig.mount("");
    operator.ends_healthy();
}

#[test]
fn of_a_drill_that_meets_wrong_parity() {
    let mut operator = Operator::of(Rig::bare(3), &[]);
    let rig = &operator.rig;
    rig.mount("");
    write_synced(&rig.file("new"), &[vec![1; MIB], vec![2; MIB]].concat());
    let expected = snapshot(&rig.mnt);
    let pool = u128::from_str_radix(rig.status()["id"].as_str().unwrap(), 16).unwrap().to_be_bytes();
    rig.unmount();
    let newest = |disk| rig.shards(disk).pop().unwrap();
    let is_parity = |disk: &usize| fs::read(newest(*disk)).unwrap().iter().filter(|byte| **byte == 3).count() > MIB / 2;
    let parity = (0..3).find(is_parity).unwrap();
    let shard = newest(parity);
    // Its first block gets other bytes, and the checksum that goes with them.
    let (mut bytes, block) = (fs::read(&shard).unwrap(), 4096..4096 + (16 << 10));
    let serial = Serial::parse(shard.file_stem().unwrap().to_str().unwrap()).unwrap();
    let checksum = |cell: u64, bytes: &[u8]| PoolId(pool).checksum(serial, cell << 32, &bytes[block.clone()]);
    let cell = (0..3).find(|cell| checksum(*cell, &bytes) == bytes[..32]).unwrap();
    bytes[block.clone()].fill(9);
    let forged = checksum(cell, &bytes);
    bytes[..32].copy_from_slice(&forged);
    fs::write(shard, bytes).unwrap();

    let drill = || rig.on_disks(&["drill", "--lose", &format!("d{}", (parity + 1) % 3)]);
    drill().refused(&["run `peelfs scrub` while every disk is present"]);
    rig.on_disks(&["scrub"]).ok();
    drill().ok();
    rig.mount("");
    operator.expected = expected;
    operator.ends_healthy();
}

#[test]
fn of_extracting_a_damaged_file() {
    let operator = Operator::of(Rig::bare(6), &[]);
    let rig = &operator.rig;
    rig.on_disks(&["extract", "--to", "earlier"]).ok();
    delete_shards(rig, 0..3);
    // A copy that has the lost bytes is not called another file.
    let said = rig.on_disks(&["extract", "--to", "earlier", "--resume", "--keep-partial"]).exits(4).err;
    assert!(!said.contains("move that away") && fs::read(rig.path("earlier/file")).unwrap() == noise(1, MIB), "{said}");
    let said = rig.on_disks(&["extract", "--to", "whole"]).exits(4).err;
    assert!(said.contains("from these disks; --keep-partial saves what is left of them"), "{said}");
    rig.on_disks(&["extract", "--to", "partial", "--keep-partial"]).exits(4);
    let (saved, written) = (fs::read(rig.path("partial/file")).unwrap(), noise(1, MIB));
    let blocks = || saved.chunks(4096).zip(written.chunks(4096));
    assert!(saved.len() == MIB && blocks().any(|(saved, written)| saved == written));
    assert!(blocks().all(|(saved, written)| saved == written || saved == [0; 4096]));
}

#[test]
fn of_the_event_for_lost_data() {
    let mut operator = Operator::of(Rig::bare(2), &[]);
    let rig = &operator.rig;
    sh(&rig.path(""), r#"printf '#!/bin/sh\necho "$PEELFS_MESSAGE" >> "$0.heard"' > hook; chmod +x hook"#);
    delete_shards(rig, 0..2);
    rig.mount("on_event=hook");
    let heard = || fs::read_to_string(rig.path("hook.heard")).unwrap_or_default();
    eventually("the loss is announced", || heard().contains("`peelfs status` lists them"));
    assert_eq!(operator.status().damaged_files, ["/file"]);
    fs::remove_file(rig.file("file")).unwrap();
    operator.expected.clear();
    operator.ends_healthy();
}

#[test]
fn of_drives_that_are_short_of_inodes() {
    follow(
        r#"pool 2
        resize size=256m,nr_inodes=30 d0
        shows "and a filesystem with more inodes would hold more"
        room() { df --output=avail mnt | tail -1; }
        resize size=256m d1; peelfs status mnt; before=$(room)
        drives size=256m e0; peelfs disk replace mnt d0 e0
        healthy
        [[ $said != *warning* ]]
        (($(room) > before))"#,
    );
}

#[test]
fn of_an_alert_program_that_fails() {
    follow(
        r#"pool 3; peelfs unmount mnt
        printf '#!/bin/sh\n[ $1 = job-done ] || echo $1 >> "$0.mail/box"' > hook; chmod +x hook
        mounts on_event=hook; healthy
        pull d0; shows 'has failed on `disk-missing`'; put_back d0
        shows "(not happening: alert)"
        says "mend it, and give it an event with" peelfs status mnt; ((code == 3))
        mkdir hook.mail; obey "peelfs repair" mnt || true
        healthy; grep disk-missing hook.mail/box
        chmod -x hook; shows "cannot be run"; chmod +x hook; healthy"#,
    );
}

#[test]
fn disks_that_are_not_named_are_no_data_loss() {
    follow(
        r#"pool 6; for file in {1..30}; do head -c 100K /dev/urandom > mnt/$file; done; peelfs unmount mnt
        says "with 5 disks not named" peelfs status d0; ((code == 3)); [[ $said != *"data loss"* && $said != *damaged* ]]
        pull d[1-5]
        says "data loss" peelfs status d0; ((code == 4))
        [[ $(grep -E '^(disk|damaged) ' <<< "$said" | head -n 1) == disk* ]] && (($(grep -c ^damaged <<< "$said") > 21)) || exit 1
        says "more, which are listed when" script -qec "peelfs status d0" /dev/null"#,
    );
}

#[test]
fn a_resumed_extract_compares_the_holes_too() {
    follow(
        r#"pool 3; cp mnt/file mnt/tail; peelfs snapshot create mnt whole
        fallocate -p -o 64K -l 512K mnt/file; fallocate -p -o 512K -l 512K mnt/tail; peelfs unmount mnt
        peelfs extract d? --snapshot whole --to out
        refused "/file" peelfs extract d? --to out --resume; also /tail
        rm out/file out/tail; peelfs extract d? --to out --resume
        cp --sparse=never out/file dense; mv dense out/file; peelfs extract d? --to out --resume"#,
    );
}

#[test]
fn of_an_extract_that_runs_out_of_room_or_takes_one_folder() {
    follow(
        r#"pool 3; mkdir -p {mnt,expected}/{a/b,c}; write a/b/one 2; write c/two 2; write c/three 2
        for top in mnt expected; do ln -s one $top/a/b/link; ln $top/file $top/c/hard; mkfifo $top/a/pipe; done
        refused "copy from it with cp, or unmount it and extract its disks" peelfs extract mnt --to out
        peelfs unmount mnt; rm expected/a/pipe
        refused "give a path from its root" peelfs extract d? --to part --only b; test ! -e part
        peelfs extract d? --to part --only /a/b --only c/two
        [[ $(find part -type f | sort | xargs) == "part/a/b/one part/c/two" ]]

        drives size=4m out
        refused "is full; make room there, and run this again" peelfs extract d? --to out
        refused "or go on in it with --resume" peelfs extract d? --to out
        resize size=16m out; printf x | dd of=out/file bs=1 seek=9 conv=notrunc; printf y | dd of=out/file conv=notrunc
        cp out/file mine
        refused "is left as it is; move that away, and resume" peelfs extract d? --to out --resume
        cmp mine out/file; rm out/file out/c/hard -f
        peelfs extract d? --to out --resume; peelfs extract d? --to out --resume
        rm out/a/pipe; diff -r expected out; test out/file -ef out/c/hard"#,
    );
}
