//! The format: pools that were frozen by each release open whole, and its description is enough to read one.

mod common;
#[path = "format/reader.rs"]
mod reader;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;

fn frozen() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen")
}

fn thaw(pool: &Path) -> Rig {
    let mut rig = Rig::bare(0);
    run(Command::new("tar").arg("-xzf").arg(pool).arg("--no-same-owner").current_dir(rig.path(""))).ok();
    rig.disks = (1..=6).map(|disk| rig.path(&format!("disk{disk}"))).collect();
    rig
}

fn is_encrypted(pool: &Path) -> bool {
    pool.file_name().unwrap().as_encoded_bytes().starts_with(b"encrypted")
}

#[test]
#[ignore = "needs root: run tests/full"]
fn every_frozen_pool_opens_whole() {
    need_root();
    let pools: Vec<_> =
        walk(&frozen()).into_iter().filter(|path| path.extension().is_some_and(|end| end == "gz")).collect();
    assert!(pools.len() >= 8);
    for pool in pools {
        let expected = fs::read_to_string(pool.with_extension("").with_extension("txt")).unwrap();
        let mut rig = thaw(&pool);
        let all = rig.disks.clone();
        for (disks, options, key) in
            [(&all[2..], "ro", "first"), (&all[..], "scrub=off", "second"), (&all[..4], "scrub=off", "first")]
        {
            rig.disks = disks.to_vec();
            fs::write(rig.path("key"), key).unwrap();
            rig.mount(&format!("{options}{}", if is_encrypted(&pool) { ",key_file=key" } else { "" }));
            assert_eq!(
                run(Command::new("bash").arg(frozen().join("describe")).arg(&rig.mnt)).ok().out,
                expected,
                "{pool:?}"
            );
            assert_eq!(rig.peelfs(["history", "mnt", "--json"]).ok().json()[0]["path"], "/mnt/disk3");
            if disks == all {
                assert!(rig.status()["scrub"]["last_ended"].is_i64());
                assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 0);
            }
            rig.unmount();
        }
    }
}

#[test]
fn a_reader_written_from_the_description_agrees() {
    let crashed = thaw(&frozen().join("v1/crashed.tar.gz"));
    let pool = reader::Pool::open(&crashed.disks);
    let numbers = |last: u32| (1..=last).map(|number| format!("{number}\n")).collect::<String>().into_bytes();
    let mut overwritten = numbers(40_000);
    overwritten[5000..5012].copy_from_slice(b"overwritten\n");
    assert!(pool.read("directory/numbers") == overwritten && pool.read("in-the-journal") == numbers(3000));

    for (kind, key) in [("plain", None), ("upgraded", None), ("encrypted", Some(&b"first"[..]))] {
        let crashed = thaw(&frozen().join(format!("v2/{kind}-crashed.tar.gz")));
        let (pool, last) =
            (reader::Pool::open_with(&crashed.disks, key), if kind == "upgraded" { 40_000 } else { 20_000 });
        assert!(overwritten.starts_with(&pool.read("hard-link")) && pool.read("in-the-journal") == numbers(3000));
        assert!(pool.in_snapshot("first").read("hard-link") == numbers(last));
    }

    // Several frames and runs, cells of many blocks, and slots of unequal size.
    for (disks, flags) in [(6, &[][..]), (9, &["--tolerate", "3"])] {
        let rig = Rig::bare(disks);
        rig.create(flags).ok();
        rig.mount("");
        sh(&rig.mnt, "seq -f 'a-long-name-%0100g' 3000 | xargs touch");
        rig.remount("");
        write_synced(&rig.file("large"), &noise(1, 40 * MIB + 1));
        rig.unmount();
        assert!(reader::Pool::open(&rig.disks).read("large") == noise(1, 40 * MIB + 1));
    }
}

#[test]
fn that_reader_finds_snapshots_and_shared_bytes_that_have_moved() {
    let (rig, old) = (Rig::mounted(6), noise(1, MIB));
    write_synced(&rig.file("file"), &old);
    sh(&rig.mnt, "cp file clone");
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    sh(&rig.mnt, "printf new | dd of=file bs=1 seek=5000 conv=notrunc status=none; mv clone moved");
    rig.peelfs(["reshape", "mnt", "--tolerate", "1"]).ok();
    rig.unmount();
    let (pool, new) = (reader::Pool::open(&rig.disks), [&old[..5000], b"new", &old[5003..]].concat());
    assert!(pool.read("file") == new && pool.read("moved") == old);
    assert!(["file", "clone"].iter().all(|name| pool.in_snapshot("old").read(name) == old));
}

#[test]
fn that_reader_knows_folders_and_only_they_or_a_hold_make_a_pool_one_of_format_3() {
    for upgrade in [&["set", "mnt/a", "quota=1M"][..], &["snapshot", "hold", "mnt", "first"]] {
        let rig = Rig::mounted(3);
        sh(&rig.mnt, "mkdir -p a/b");
        write_synced(&rig.file("a/b/file"), &text(5000));
        rig.peelfs(["snapshot", "create", "mnt", "first"]).ok();
        rig.peelfs(["set", "mnt", "compress=lz4", "snapshot_access=owner"]).ok();
        rig.peelfs(["set", "mnt/a", "quota=off", "compress=inherit"]).ok();
        rig.peelfs(["set", "mnt", "snapshots=off"]).refused(&["whole pool"]);
        rig.unmount();
        let pool = reader::Pool::open(&rig.disks);
        assert_eq!((pool.format(), pool.flagged), (2, 0));

        rig.mount("");
        rig.peelfs(upgrade).ok();
        rig.kill(nix::sys::signal::Signal::SIGKILL);
        let pool = reader::Pool::open(&rig.disks);
        assert_eq!((pool.format(), pool.flagged), (3, 3));

        rig.mount("");
        rig.peelfs(["set", "mnt/a", "quota=1M", "snapshots=off"]).ok();
        rig.peelfs(["snapshot", "create", "mnt", "second"]).ok();
        write_synced(&rig.file("a/b/file"), &text(7000));
        rig.unmount();
        let pool = reader::Pool::open(&rig.disks);
        assert_eq!((pool.flagged, pool.folder("a")), (3, (vec!["quota=1M".into(), "snapshots=off".into()], 7000)));
        assert!(pool.read("a/b/file") == text(7000) && pool.in_snapshot("first").read("a/b/file") == text(5000));
        assert_eq!(["a", "a/b"].map(|path| pool.in_snapshot("second").find(path).is_some()), [true, false]);
    }
}

#[test]
fn that_reader_decompresses_and_decrypts() {
    let bytes = [text(MIB), noise(1, MIB), text(100)].concat();
    for key in [None, Some(&b"secret"[..])] {
        let rig = Rig::bare(6);
        fs::write(rig.path("key"), "secret\n").unwrap();
        rig.create(if key.is_some() { &["--encrypt", "--key-file", "key"] } else { &[] }).ok();
        for codec in ["off", "lz4", "zstd:3"] {
            rig.mount(&format!("compress={codec}{}", if key.is_some() { ",key_file=key" } else { "" }));
            sh(&rig.mnt, &format!("seq -f '{codec}%0100g' 1000 | xargs touch"));
            write_synced(&rig.file(codec), &bytes);
            rig.unmount();
        }
        let pool = reader::Pool::open_with(&rig.disks, key);
        assert!(["off", "lz4", "zstd:3"].iter().all(|name| pool.read(name) == bytes));
    }
}

/// A key stream follows from the master key and a salt alone.
#[test]
fn two_copies_of_an_encrypted_pool_never_use_the_same_salt() {
    let mut rig = Rig::bare(3);
    fs::write(rig.path("key"), "secret").unwrap();
    rig.create(&["--encrypt", "--key-file", "key"]).ok();
    sh(&rig.path(""), "mkdir twin; cp -a d? twin");
    let (mut salts, mut sectors) = (Vec::new(), Vec::new());
    for copy in ["", "twin"] {
        rig.disks = (0..3).map(|disk| rig.path(copy).join(format!("d{disk}"))).collect();
        rig.mount("key_file=key");
        (0..4).for_each(|file| write_synced(&rig.file(file.to_string()), &vec![0; MIB]));
        rig.unmount();
        salts.extend(reader::Pool::open_with(&rig.disks, Some(b"secret")).salts);
        // Of zeros, the shards are the key stream itself.
        for shard in (0..3).flat_map(|disk| rig.shards(disk)) {
            sectors.extend(fs::read(shard).unwrap().chunks(4096).map(blake3::hash).map(<[u8; 32]>::from));
        }
    }
    assert!(salts.len() >= 12 && salts.len() == BTreeSet::from_iter(&salts).len());
    assert!(sectors.len() > 2000 && sectors.len() == BTreeSet::from_iter(&sectors).len());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_of_format_1_gets_snapshots() {
    need_root();
    let rig = thaw(&frozen().join("v1/crashed.tar.gz"));
    rig.mount("");
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    sh(&rig.mnt, "echo more >> directory/numbers");
    let changes = rig.peelfs(["snapshot", "diff", "mnt", "old"]).ok().out;
    assert!(changes.contains("modified /directory/numbers\n"), "{changes}");
    let found =
        run(Command::new("bash").arg(frozen().join("describe")).arg(rig.file(".peelfs/snapshots/old"))).ok().out;
    let without_inodes = |text: &str| text.split(' ').filter(|word| !word.starts_with("ino=")).collect::<String>();
    assert_eq!(without_inodes(&found), without_inodes(&fs::read_to_string(frozen().join("v1/crashed.txt")).unwrap()));
}

#[test]
fn a_command_that_is_refused_does_not_upgrade_a_pool() {
    let rig = thaw(&frozen().join("v1/crashed.tar.gz"));
    fs::write(rig.path("key"), "secret").unwrap();
    let all = || Vec::from_iter(rig.disks.iter().map(|disk| snapshot(disk)));
    let before = all();
    rig.on_disks(&["scrub", "--detach"]).refused(&["only a mounted pool"]);
    rig.on_disks(&["repair", "--detach"]).refused(&["only a mounted pool"]);
    rig.on_disks(&["snapshot", "rollback", "--to", "monday"]).refused(&["monday"]);
    rig.on_disks(&["key", "add", "--new-key-file", "key"]).refused(&["not encrypted"]);
    run(rig.command().args(["key", "remove"]).args(&rig.disks).arg("1")).refused(&["not encrypted"]);
    assert_eq!(all(), before);
}

#[test]
fn a_newer_version_or_an_unknown_flag_is_refused_untouched() {
    for (offset, value) in [(8, 3), (16, 1), (23, 0x80)] {
        let rig = thaw(&frozen().join("v1/clean.tar.gz"));
        let path = rig.disks[4].join("label.b");
        let mut label = fs::read(&path).unwrap();
        let end = 24 + u32::from_le_bytes(label[12..16].try_into().unwrap()) as usize;
        label[offset] = value;
        let checksum = blake3::hash(&label[..end]);
        label[end..end + 32].copy_from_slice(checksum.as_bytes());
        fs::write(&path, label).unwrap();
        let before = snapshot(&rig.disks[0]);
        rig.try_mount("force").refused(&["disk5", "newer format", "upgrade"]);
        rig.on_disks(&["scrub"]).refused(&["newer format"]);
        assert_eq!(snapshot(&rig.disks[0]), before);
    }
}
