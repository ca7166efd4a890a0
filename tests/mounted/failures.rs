//! Disks that are absent, stale, copied, damaged or too few, and a daemon that is killed.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::common::*;

/// A mounted pool of six disks with large and small files, and what it holds.
fn filled() -> (Rig, Snapshot) {
    let rig = Rig::mounted(6);
    fs::create_dir(rig.file("dir")).unwrap();
    for file in 0..40 {
        fs::write(rig.file(format!("dir/{file}")), noise(file, 1 + file as usize * 9000)).unwrap();
    }
    write_synced(&rig.file("large"), &noise(100, 30 * MIB));
    let expected = snapshot(&rig.mnt);
    (rig, expected)
}

fn healthy(rig: &Rig) {
    eventually("the pool is healthy", || rig.status()["state"] == "healthy");
}

fn names(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|name| name.as_str().unwrap().into()).collect()
}

#[test]
fn the_empty_directory_of_an_unmounted_drive_is_never_written() {
    let (rig, _) = filled();
    rig.unmount();
    rig.pull(2);
    fs::create_dir(&rig.disks[2]).unwrap();
    rig.mount("rebuild_after=0");
    write_synced(&rig.file("more"), &noise(1, 3 * MIB));
    rig.peelfs(["repair", "mnt"]).exits(3);
    rig.peelfs(["scrub", "mnt"]).exits(3);
    assert_eq!(rig.disk_status(2)["state"], "missing");
    assert!(walk(&rig.disks[2]).is_empty());

    fs::remove_dir(&rig.disks[2]).unwrap();
    rig.put_back(2);
    healthy(&rig);
    rig.assert_survives(&[0, 1], &snapshot(&rig.mnt));
}

#[test]
fn a_disk_that_is_emptied_under_the_mount_stays_empty() {
    let (rig, _) = filled();
    rig.remount("");
    sh(&rig.disks[0], "rm -r *");
    write_synced(&rig.file("more"), &noise(1, MIB));
    rig.unmount();
    assert_eq!(walk(&rig.disks[0]), Vec::<std::path::PathBuf>::new());
}

#[test]
fn disks_may_come_back_in_any_order_under_any_path() {
    let (mut rig, expected) = filled();
    rig.unmount();
    sh(&rig.path(""), "mv d0 x; mv d1 d0; mv x d1; mv d5 'new name'");
    rig.disks[5] = rig.path("new name");
    rig.disks.reverse();
    assert_eq!(rig.mount("").err, "");
    assert_same(&snapshot(&rig.mnt), &expected);
    let status = rig.peelfs(["status", "mnt", "--json"]).ok().json();
    assert_eq!(status["repair"]["rebuilt_bytes"], 0);
    assert_eq!(rig.disk_status(0)["state"], "online");
}

#[test]
fn a_disk_that_returns_catches_up_and_brings_nothing_back() {
    let (rig, _) = filled();
    write_synced(&rig.file("doomed"), &noise(1, 30 * MIB));
    rig.unmount();
    let before: Vec<_> =
        rig.shards(3).into_iter().map(|shard| (shard.metadata().unwrap().modified().unwrap(), shard)).collect();
    rig.pull(3);
    rig.mount("");
    fs::remove_file(rig.file("doomed")).unwrap();
    fs::rename(rig.file("dir"), rig.file("moved")).unwrap();
    write_synced(&rig.file("new"), &noise(2, 8 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    rig.put_back(3);

    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &expected);
    healthy(&rig);
    rig.unmount();
    assert_eq!(rig.shards(3).len(), rig.shards(0).len());
    assert_eq!(
        before[0].1.metadata().unwrap().modified().unwrap(),
        before[0].0,
        "a shard that it had was written again"
    );
    assert!(!before.last().unwrap().1.exists(), "a dead shard was not swept");
    rig.assert_survives(&[0, 1], &expected);
}

#[test]
fn an_old_copy_of_a_disk_is_refused_beside_it_and_mended_in_its_place() {
    let (rig, _) = filled();
    rig.unmount();
    sh(&rig.path(""), "cp -a d1 copy");
    rig.peelfs(["mount", "d?", "copy", "mnt"]).refused(&["d1", "copy"]);
    rig.mount("");
    write_synced(&rig.file("new"), &noise(1, 4 * MIB));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    sh(&rig.path(""), "rm -r d1; mv copy d1");
    assert_eq!(rig.on_disks(&["status", "--json"]).exits(3).json()["tolerance"]["remaining"], 1);
    rig.on_disks(&["repair"]).ok();
    rig.assert_survives(&[0, 2], &expected);
}

#[test]
fn halves_are_writable_only_with_force_and_never_join_again() {
    let mut rig = Rig::mounted(4);
    write_synced(&rig.file("common"), &noise(1, MIB));
    rig.unmount();
    let all = rig.disks.clone();
    for half in all.chunks(2) {
        rig.disks = half.to_vec();
        assert!(rig.mount("").err.contains("read-only"));
        assert_eq!(fs::write(rig.file("x"), "x").unwrap_err().raw_os_error(), Some(libc::EROFS));
        rig.unmount();
    }
    rig.disks = all[..2].to_vec();
    rig.mount("force");
    write_synced(&rig.file("first"), &noise(2, MIB));
    rig.unmount();
    rig.peelfs(["mount", "d0", "d1", "d2", "mnt"]).refused(&["d2", "force"]);
    rig.peelfs(["mount", "-o", "force", "d2", "d3", "mnt"]).ok();
    rig.adopt();
    rig.unmount();
    rig.peelfs(["mount", "d?", "mnt"]).refused(&["different histories"]);

    rig.mount("");
    for (old, new) in [("d2", "e2"), ("d3", "e3")] {
        rig.peelfs(["disk", "replace", "mnt", old, new]).ok();
        rig.disks.push(rig.path(new));
    }
    rig.peelfs(["status", "mnt"]).ok();
    rig.assert_survives(&[0, 1], &snapshot(&rig.mnt));
    rig.peelfs(["mount", "d0", "d1", "e2", "e3", "d3", "mnt"]).refused(&["d3"]);
}

#[test]
fn force_past_the_tolerance_lets_the_pool_be_put_right() {
    let (mut rig, _) = filled();
    rig.unmount();
    rig.disks.truncate(3);
    rig.mount("force");
    write_synced(&rig.file("new"), &noise(1, 2 * MIB));
    for (old, new) in [("d3", "e3"), ("d4", "e4"), ("d5", "e5")] {
        rig.peelfs(["disk", "replace", "mnt", old, new]).exits(4);
        rig.disks.push(rig.path(new));
    }
    for path in names(&rig.status()["damaged_files"]) {
        fs::remove_file(rig.file(&path[1..])).unwrap();
    }
    rig.peelfs(["repair", "mnt"]).ok();
    assert!(fs::read(rig.file("new")).unwrap() == noise(1, 2 * MIB));
    rig.assert_survives(&[0, 1], &snapshot(&rig.mnt));
}

#[test]
fn damaged_labels_journals_and_checkpoints_are_served_by_the_others_and_mended() {
    let (rig, expected) = filled();
    rig.unmount();
    for disk in 0..5 {
        garble_all(&rig.disks[disk].join("journal"));
        garble_all(&rig.disks[disk + 1].join("checkpoint"));
    }
    garble(&rig.disks[0].join("label.a"), 30, 1);
    garble(&rig.disks[1].join("label.a"), 0, 4096);
    garble(&rig.disks[1].join("label.b"), 0, 4096);
    fs::remove_file(rig.disks[2].join("label.b")).unwrap();
    rig.delete_index();
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &expected);
    rig.peelfs(["scrub", "mnt"]).ok();
    rig.unmount();

    // Each disk alone can name every file again.
    for disk in &rig.disks {
        rig.delete_index();
        run(rig.command().arg("mount").arg(disk).arg(&rig.mnt)).ok();
        rig.adopt();
        assert_eq!(walk(&rig.mnt).len(), expected.len());
        let status = rig.status();
        assert!(status["disks"].as_array().unwrap().iter().all(|disk| disk["checksum_errors"] == 0), "{status}");
        rig.unmount();
    }
}

#[test]
fn a_journal_that_is_lost_everywhere_is_not_taken_for_an_older_state() {
    let (rig, _) = filled();
    rig.unmount();
    sh(&rig.path(""), "cp -a d5 old");
    rig.mount("");
    write_synced(&rig.file("new"), &noise(1, 2 * MIB));
    rig.unmount();
    sh(&rig.path(""), "rm -r d5; rm d?/journal/*; mv old d5");
    let shards = rig.shards(0);
    assert!(rig.mount("").err.contains("read-only"));
    rig.unmount();
    assert_eq!(rig.shards(0), shards);
}

#[test]
fn the_index_is_never_trusted_wrongly() {
    let (rig, _) = filled();
    rig.unmount();
    let root = rig.path("");
    sh(&root, "mkdir twin; cp -a d? twin; cp -a state stale");
    // The same pool, at the same count of commits, with other files.
    rig.peelfs(["mount", "-o", "index=forked", "twin/d?", "mnt"]).ok();
    rig.adopt();
    write_synced(&rig.file("theirs"), b"theirs");
    rig.unmount();
    rig.mount("");
    write_synced(&rig.file("oursss"), b"oursss");
    let expected = snapshot(&rig.mnt);
    rig.unmount();

    let harms = [
        "true",
        "rm -r state; cp -a stale state",
        "rm -r state; mv forked state",
        "truncate -s 1000 state/*/sled/db",
        "for file in $(find state -type f); do head -c $(stat -c %s $file) /dev/urandom > $file.new; mv $file.new $file; done",
        "rm state/*/sled/snap*",
    ];
    for harm in harms {
        sh(&root, harm);
        assert_eq!(rig.mount("").err, "", "{harm}");
        assert_same(&snapshot(&rig.mnt), &expected);
        rig.unmount();
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_index_on_a_full_drive_moves_to_memory() {
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    rig.tmpfs(&rig.path("small"), 1);
    rig.mount("index=small");
    sh(
        &rig.mnt,
        "for d in $(seq 30); do mkdir $d; (cd $d; seq -f 'a-rather-long-name-%0100g' 500 | xargs touch); done",
    );
    eventually("the index is reported", || rig.status()["warnings"].to_string().contains("index"));
    assert_eq!(walk(&rig.mnt).len(), 30 * 501);
    rig.unmount();
    assert!(rig.mount("index=small").err.contains("index"));
    assert_eq!(walk(&rig.mnt).len(), 30 * 501);
}

#[test]
fn past_the_tolerance_exactly_the_listed_files_fail() {
    let (rig, _) = filled();
    // Small files in every cell of a stripe, so that some survive whichever slots are lost.
    (0..96).for_each(|file| fs::write(rig.file(format!("small{file}")), noise(file, 256 * KIB)).unwrap());
    let expected = snapshot(&rig.mnt);
    write_synced(
        &rig.mnt.join(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"odd\xff\n")),
        &noise(7, 30 * MIB),
    );
    let with_odd = snapshot(&rig.mnt);
    rig.unmount();
    (0..3).for_each(|disk| rig.pull(disk * 2));
    assert!(rig.mount("").err.contains("read-only"));
    let status = rig.peelfs(["status", "mnt", "--json"]).exits(4).json();
    let mut failing = vec!["/odd\\xff\n".to_string()];
    for (path, facts) in expected.iter().filter(|(path, _)| *path != Path::new("dir")) {
        match fs::read(rig.file(path)) {
            Ok(bytes) => assert!(facts.ends_with(&blake3::hash(&bytes).to_string())),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => failing.push(format!("/{}", path.display())),
            Err(error) => panic!("{error}"),
        }
    }
    failing.sort();
    assert_eq!(names(&status["damaged_files"]), failing);
    assert!(failing.len() < expected.len() - 20);
    assert!(rig.peelfs(["status", "mnt"]).out.contains("damaged  /odd\\xff\\x0a\n"));
    rig.peelfs(["repair", "mnt"]).exits(4);

    let extracted = rig.path("out");
    rig.unmount();
    let ran = rig.peelfs(["extract", "d?", "--to", "out"]).exits(4);
    assert_eq!(ran.out.lines().filter(|line| line.starts_with("damaged")).count(), failing.len());
    assert_eq!(snapshot(&extracted).len(), with_odd.len() - failing.len());
    snapshot(&extracted).iter().for_each(|(path, facts)| assert_eq!(facts, &expected[path]));
    rig.peelfs(["extract", "d?", "--to", "partial", "--keep-partial"]).exits(4);
    let (partial, whole) = (fs::read(rig.path("partial/large")).unwrap(), noise(100, 30 * MIB));
    assert!(partial.len() == whole.len() && partial.iter().zip(&whole).all(|(kept, byte)| kept == byte || *kept == 0));
    assert!(partial.iter().filter(|byte| **byte != 0).count() > 10 * MIB);

    (0..3).for_each(|disk| rig.put_back(disk * 2));
    rig.mount("");
    rig.peelfs(["status", "mnt"]).ok();
    assert_same(&snapshot(&rig.mnt), &with_odd);
}

#[test]
fn a_mounted_pool_that_loses_too_many_disks_waits_for_them() {
    let (rig, _) = filled();
    rig.remount("commit=1h");
    fs::write(rig.file("unsynced"), noise(1, MIB)).unwrap();
    (0..3).for_each(|disk| rig.pull(disk));
    eventually("it is read-only", || rig.status()["writable"] == false);
    assert_eq!(fs::write(rig.file("x"), "x").unwrap_err().raw_os_error(), Some(libc::EROFS));
    assert!(File::open(rig.file("unsynced")).unwrap().sync_all().is_err());
    rig.peelfs(["unmount", "mnt"]).refused(&["--force"]);
    (0..3).for_each(|disk| rig.put_back(disk));
    healthy(&rig);
    rig.remount("");
    assert!(fs::read(rig.file("unsynced")).unwrap() == noise(1, MIB));
}

#[test]
fn the_disks_that_are_left_can_name_what_was_just_synced() {
    let mut rig = Rig::mounted(6);
    write_synced(&rig.file("last"), b"last");
    let mut by_journal: Vec<_> = (0..6).collect();
    by_journal.sort_by_key(|disk| std::cmp::Reverse(occupied(&rig.disks[*disk].join("journal"))));
    by_journal[..3].iter().for_each(|disk| rig.pull(*disk));
    rig.peelfs(["status", "mnt"]).exits(3);
    rig.unmount();
    rig.disks.retain(|disk| disk.exists());
    rig.on_disks(&["extract", "--to", "out"]).ok();
    assert_eq!(fs::read(rig.path("out/last")).unwrap(), b"last");
}

#[test]
fn sigterm_with_files_open_commits_and_unmounts() {
    let rig = Rig::mounted(4);
    let mut file = File::create(rig.file("open")).unwrap();
    file.write_all(&noise(1, MIB)).unwrap();
    rig.peelfs(["unmount", "mnt"]).refused(&["in use"]);
    file.write_all(b"last").unwrap();
    rig.kill(Signal::SIGTERM);
    assert!(!is_mounted(&rig.mnt));
    assert!(file.write_all(b"late").is_err());
    rig.mount("");
    assert!(fs::read(rig.file("open")).unwrap() == [noise(1, MIB), b"last".into()].concat());
}

#[test]
fn after_kill_9_the_next_mount_clears_the_dead_one_and_has_what_was_synced() {
    let rig = Rig::mounted(6);
    for round in 0..6 {
        let writer = Busy::start(&rig.file(format!("round{round}")));
        writer.wait_for(3 + 4 * round);
        rig.kill(Signal::SIGKILL);
        let synced = writer.finish();
        // The kernel takes a moment to close the files of a process with many threads.
        eventually("it is seen to be dead", || rig.peelfs(["status", "mnt"]).exits(1).err.contains("died"));
        rig.mount("");
        synced.verify();
    }
    rig.peelfs(["scrub", "mnt"]).ok();
    rig.unmount();
    assert!(!is_mounted(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn extract_keeps_everything_and_writes_nothing_to_the_disks() {
    need_root();
    let (rig, _) = filled();
    let script = "ln large hard; ln -s ../../outside dir/link; mkfifo fifo; mknod null c 1 3; mkdir -m 500 shut
        truncate -s 1T sparse; echo end >> sparse; chown 12:34 dir/1; chmod 6751 dir/1; touch -d 1960-01-01 dir/2
        setfattr -n user.colour -v blue dir/3; mv sparse dir";
    sh(&rig.mnt, script);
    rig.unmount();
    rig.pull(0);
    rig.delete_index();
    let disks = || rig.disks[1..].iter().map(|disk| snapshot(disk)).collect::<Vec<_>>();
    let before = disks();
    rig.peelfs(["extract", "d?", "--to", "out"]).ok();
    rig.peelfs(["extract", "d?", "--to", "out"]).refused(&["not empty"]);
    rig.peelfs(["extract", "d?", "--to", "d1/out"]).refused(&["inside"]);
    assert!(disks() == before && !rig.path("state").exists());

    let out = rig.path("out");
    let (sparse, mut end) = (File::open(out.join("dir/sparse")).unwrap(), [0; 4]);
    sparse.read_exact_at(&mut end, 1 << 40).unwrap();
    assert!(&end == b"end\n" && sparse.metadata().unwrap().blocks() < 100);
    assert_eq!(out.join("hard").metadata().unwrap().ino(), out.join("large").metadata().unwrap().ino());
    assert_eq!(sh(&out, "getfattr --only-values -n user.colour dir/3; stat -c %t:%T null"), "blue1:3\n");
    rig.mount("");
    sh(&rig.path(""), "rm out/dir/sparse mnt/dir/sparse; touch -r mnt/dir out/dir");
    assert_same(&snapshot(&out), &snapshot(&rig.mnt));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn other_users_can_read_no_shard_and_give_no_order() {
    need_root();
    let (rig, _) = filled();
    rig.remount("allow_other");
    for root in rig.disks.iter().chain([&rig.path("state")]) {
        for path in walk(root).iter().filter(|path| !path.to_str().unwrap().contains("/sled")) {
            let (mode, parent) = (path.metadata().unwrap().mode(), path.parent().unwrap().metadata().unwrap().mode());
            assert!(mode & 0o077 == 0 || parent & 0o077 == 0, "{path:?}");
        }
    }
    let program = rig.path("peelfs");
    fs::copy(PEELFS, &program).unwrap();
    let as_nobody = |program: &Path, arguments: &[&str]| {
        run(Command::new(program).args(arguments).current_dir(rig.path("")).uid(65534).gid(65534))
    };
    as_nobody(&program, &["disk", "remove", "mnt", "d0"]).refused(&["another user"]);

    // The daemon itself refuses too, and not only the command. This speaks to the socket of this test's own mount.
    let device = rig.mnt.metadata().unwrap().dev();
    let device = format!("/{}:{}/", libc::major(device), libc::minor(device));
    let table = fs::read_to_string("/proc/net/unix").unwrap();
    let socket = table.split_whitespace().find(|name| name.starts_with("@peelfs/") && name.contains(&device)).unwrap();
    let client = r#"use IO::Socket::UNIX; $SIG{PIPE} = "IGNORE"; my $s = IO::Socket::UNIX->new(Peer => "\0$ARGV[0]") or die; print $s "\"Sync\"\n"; print <$s>"#;
    assert_eq!(as_nobody("perl".as_ref(), &["-e", client, &socket[1..]]).ok().out, "");
    assert!(run(Command::new("perl").args(["-e", client, &socket[1..]])).ok().out.contains("Done"));
}
