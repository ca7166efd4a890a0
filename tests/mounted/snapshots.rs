//! Snapshots and clones on a real mount. What their messages advise is followed in `advice/`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;

const TREE: &str = "mkdir -p a/b empty; seq 50000 > a/numbers; echo small > a/b/small; ln a/numbers linked; mkfifo fifo
    ln -s a/b symlink; truncate -s 5M sparse; echo end >> sparse; setfattr -n user.k -v old a/numbers; chmod 751 a/b";
const CHANGES: &str = "printf changed | dd of=a/numbers bs=1 seek=9000 conv=notrunc status=none; rm -r a/b symlink
    setfattr -n user.k -v new a/numbers; mv empty a/moved; echo new > a/moved/new; truncate -s 10 sparse; chmod 700 a";

fn take(rig: &Rig, name: &str) -> PathBuf {
    assert_eq!(rig.peelfs(["snapshot", "create", "mnt", name]).ok().out, format!("{name}\n"));
    rig.file(".peelfs/snapshots").join(name)
}

fn list(rig: &Rig, field: &str) -> Vec<Value> {
    let all = rig.peelfs(["snapshot", "list", "mnt", "--json"]).ok().json();
    all.as_array().unwrap().iter().map(|one| one[field].clone()).collect()
}

fn used(rig: &Rig) -> usize {
    rig.status()["capacity"]["used_bytes"].as_u64().unwrap() as usize
}

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn a_snapshot_keeps_the_files_through_changes_a_crash_and_the_loss_of_disks() {
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount("commit=1h");
    sh(&rig.mnt, TREE);
    assert!(!rig.file(".peelfs").exists());
    let (before, old) = (snapshot(&rig.mnt), take(&rig, "old"));
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    sh(&rig.mnt, CHANGES);
    assert_same(&snapshot(&old), &before);
    assert_eq!(
        sh(&old, "getfattr --only-values -n user.k linked; ls -a ../.. ../../.. | grep -c peelfs || true"),
        "old0\n"
    );
    let [here, there, link] =
        [rig.file("linked"), old.join("linked"), old.join("a/numbers")].map(|path| path.metadata().unwrap().ino());
    assert!(here != there && there == link);
    assert_eq!(sh(&old, "cd a/b; /bin/pwd -P").trim_end(), old.join("a/b").to_str().unwrap());

    rig.unmount();
    rig.delete_index();
    [1, 4].into_iter().for_each(|disk| rig.pull(disk));
    rig.on_disks(&["extract", "--to", "out", "--snapshot", "old"]).ok();
    assert_same(&snapshot(&rig.path("out")), &before);
    rig.on_disks(&["extract", "--to", "none", "--snapshot", "older"]).exits(1);
    assert!(rig.on_disks(&["snapshot", "list"]).ok().out.contains("old") && !rig.path("none").exists());
    rig.mount("ro");
    assert_same(&snapshot(&old), &before);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn not_even_root_changes_a_snapshot_and_others_have_the_rights_that_they_had() {
    need_root();
    let rig = Rig::bare(3);
    rig.create(&[]).ok();
    rig.mount("allow_other");
    sh(&rig.mnt, &format!("{TREE}; echo > open; echo > closed; chmod 600 closed"));
    let (before, old) = (snapshot(&rig.mnt), take(&rig, "old"));
    let attempts = [
        "echo >> linked",
        ": > linked",
        "exec 3<> linked",
        "truncate -s 0 linked",
        "fallocate -p -l 4096 linked",
        "touch linked",
        "touch new",
        "mkdir new",
        "mkfifo new",
        "ln -s a new",
        "chmod 777 a",
        "chown 1 linked",
        "setfattr -n user.k -v x linked",
        "setfattr -x user.k linked",
        "setfacl -m u:1:r a",
        "rm linked",
        "rmdir empty",
        "mv linked new",
        "mv linked ../../../new",
        "mv ../../../open .",
        "ln linked ../../../new",
        "ln ../../../open new",
        "cp ../../../open linked",
        "mv ../old ../new",
        "rmdir ../old",
        "mkdir ../new",
        "mv ../../snapshots ../../new",
        "chmod 0 ..",
        "mv ../../../.peelfs ../../../new",
        "rmdir ../../../.peelfs",
        "mv -T ../../../empty ../../../.peelfs",
        "rm -r ../../../.peelfs",
    ];
    for attempt in attempts {
        let ran = run(Command::new("bash").args(["-c", attempt]).current_dir(&old).env("LC_ALL", "C"));
        assert!(ran.code != 0 && ran.err.contains("Read-only file system"), "{attempt}: {ran:?}");
    }
    rig.remount("allow_other");
    assert_same(&snapshot(&old), &before);
    sh(&rig.mnt, "chmod 600 open; chmod 644 closed");
    let may_read = |name| {
        run(Command::new("setpriv")
            .args(["--reuid=65534", "--regid=65534", "--clear-groups", "cat"])
            .arg(old.join(name)))
        .code
            == 0
    };
    assert!(may_read("open") && !may_read("closed"));
}

#[test]
fn a_name_comes_and_goes_at_once_and_an_open_file_of_a_deleted_snapshot_gives_no_other_bytes() {
    let rig = Rig::mounted(3);
    write_synced(&rig.file("file"), &noise(1, 8 * MIB));
    let old = take(&rig, "old");
    let open = File::open(old.join("file")).unwrap();
    assert!(!old.with_file_name("next").exists() && take(&rig, "next").exists());
    write_synced(&rig.file("file"), &noise(2, 8 * MIB));
    rig.peelfs(["snapshot", "delete", "mnt", "old", "next"]).ok();
    assert!(!old.exists() && fs::read_dir(old.parent().unwrap()).unwrap().count() == 0);
    assert!(fs::read(take(&rig, "old").join("file")).unwrap() == noise(2, 8 * MIB));
    open.read_at(&mut [0; 100], 4 * MIB as u64).unwrap_err();

    let odd = OsStr::from_bytes(b"caf\xe9 \\x");
    rig.peelfs(["snapshot".as_ref(), "create".as_ref(), "mnt".as_ref(), odd]).ok();
    assert!(old.with_file_name(odd).is_dir() && list(&rig, "name") == ["old", r"caf\xe9 \x5cx"]);
}

#[test]
fn stores_into_a_mapping_are_in_the_snapshot() {
    let rig = Rig::mounted(3);
    let file = File::options().read(true).write(true).create_new(true).open(rig.file("mapped")).unwrap();
    file.set_len(MIB as u64).unwrap();
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    mapping.copy_from_slice(&noise(1, MIB));
    let old = take(&rig, "old");
    mapping.fill(1);
    mapping.flush().unwrap();
    assert!(fs::read(old.join("mapped")).unwrap() == noise(1, MIB));
}

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn diff_names_each_change() {
    let rig = Rig::mounted(3);
    sh(&rig.mnt, &format!("{TREE}; echo 1 > saved; echo 1 > disguised; echo > same"));
    take(&rig, "old");
    sh(
        &rig.mnt,
        &format!("{CHANGES}; echo 2 > draft; mv draft saved; mv same away; mv away same; echo > gone; rm gone"),
    );
    sh(&rig.mnt, "echo 2 1<> disguised; touch -r .peelfs/snapshots/old/disguised disguised");
    let one = |change, path| json!({"change": change, "path": path});
    let expected = json!([
        one("modified", "/a"),
        one("removed", "/a/b"),
        one("removed", "/a/b/small"),
        {"change": "renamed", "path": "/a/moved", "from": "/empty"},
        one("added", "/a/moved/new"),
        one("modified", "/a/numbers"),
        one("modified", "/disguised"),
        one("modified", "/linked"),
        one("modified", "/saved"),
        one("modified", "/sparse"),
        one("removed", "/symlink"),
    ]);
    let diff = |names: &[&str]| {
        let mut all = rig.peelfs([&["snapshot", "diff", "mnt", "--json"], names].concat()).ok().json();
        for one in all.as_array_mut().unwrap() {
            one.as_object_mut().unwrap().retain(|field, _| !field.ends_with("_bytes"));
        }
        all
    };
    assert_eq!(diff(&["old"]), expected);
    take(&rig, "new");
    assert_eq!(diff(&["new"]), json!([]));
    sh(&rig.mnt, "rm -r a; mkdir many; cd many; seq 3000 | xargs touch");
    assert_eq!((diff(&["old", "new"]), diff(&["new"]).as_array().unwrap().len()), (expected, 3005));
    assert!(rig.peelfs(["snapshot", "diff", "mnt", "new", "old"]).ok().out.contains("renamed  /a/moved -> /empty\n"));
}

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn a_rollback_keeps_later_snapshots_and_can_be_undone() {
    let rig = Rig::mounted(6);
    sh(&rig.mnt, TREE);
    let (first, _) = (snapshot(&rig.mnt), take(&rig, "first"));
    sh(&rig.mnt, CHANGES);
    let (second, kept) = (snapshot(&rig.mnt), take(&rig, "second"));
    sh(&rig.mnt, "mkdir many; cd many; seq 3000 | xargs touch; seq 100000 > last");
    let last = snapshot(&rig.mnt);
    rig.on_disks(&["snapshot", "rollback", "--to", "first"]).refused(&["unmount it first"]);
    rig.unmount();
    let said = rig.on_disks(&["snapshot", "rollback", "--to", "first"]).ok().out;
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &first);
    assert_same(&snapshot(&kept), &second);
    let undo = list(&rig, "name")[2].as_str().unwrap().to_owned();
    assert!(said.contains(&undo));
    sh(&rig.mnt, "echo more >> linked; touch new");
    rig.unmount();
    rig.on_disks(&["snapshot", "rollback", "--to", &undo]).ok();
    rig.assert_survives(&[0, 3], &last);
}

#[test]
fn the_space_of_snapshots_is_told_exactly_and_comes_back_after_a_crash() {
    let rig = Rig::mounted(6);
    for (name, mib) in [("first only", 1), ("both", 2), ("kept", 4)] {
        write_synced(&rig.file(name), &noise(mib as u64, mib * MIB));
    }
    take(&rig, "first");
    fs::remove_file(rig.file("first only")).unwrap();
    eventually("the kernel lets go of the file", || rig.status()["snapshots"]["held_bytes"] == MIB);
    take(&rig, "second");
    fs::remove_file(rig.file("both")).unwrap();
    File::options().write(true).open(rig.file("kept")).unwrap().write_all_at(&[1; 100], 5000).unwrap();
    eventually("the kernel lets go of the file", || rig.status()["snapshots"]["held_bytes"] == 3 * MIB + 100);
    assert!(list(&rig, "unique_bytes") == [MIB, 0] && list(&rig, "total_bytes") == [7 * MIB, 6 * MIB]);
    let both = ["snapshot", "delete", "mnt", "first", "second"];
    assert_eq!(rig.peelfs([&both[..], &["--dry-run", "--json"]].concat()).ok().json()["freed_bytes"], 3 * MIB + 100);
    assert!(rig.peelfs(["status", "mnt"]).ok().out.contains("with 3.0 MiB held by 2 snapshots"));

    sh(&rig.mnt, "mkdir many; cd many; seq 20000 | xargs touch");
    take(&rig, "third");
    sh(&rig.mnt, "rm -r many");
    rig.peelfs([&both[..], &["third"]].concat()).ok();
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    eventually("the space is free", || {
        rig.status()["snapshots"] == json!({"count": 0, "held_bytes": 0, "held_stored_bytes": 0, "freeing": false})
    });
    assert_eq!(used(&rig), 4 * MIB);
}

#[test]
fn cp_shares_bytes_which_stay_shared_through_every_job() {
    let mut rig = Rig::mounted(6);
    write_synced(&rig.file("large"), &noise(1, 64 * MIB));
    sh(&rig.mnt, "cp large clone");
    let old = take(&rig, "old");
    sh(&rig.mnt, "rm large; echo changed 1<> clone; cp .peelfs/snapshots/old/large restored; sync .");
    assert!(fs::read(rig.file("restored")).unwrap() == noise(1, 64 * MIB));
    let (now, then) = (snapshot(&rig.mnt), snapshot(&old));
    rig.peelfs(["reshape", "mnt", "--tolerate", "1"]).ok();
    rig.peelfs(["reshape", "mnt", "--tolerate", "2"]).ok();
    rig.destroy(0);
    let rebuilt = rig.peelfs(["disk", "replace", "mnt", "d0", "d6", "--json"]).ok().json()["rebuilt_bytes"].clone();
    rig.disks[0] = rig.path("d6");
    let checked = rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["checked_bytes"].clone();
    assert!(rebuilt.as_u64().unwrap() < 17 << 20 && checked.as_u64().unwrap() < 100 << 20, "{rebuilt} {checked}");
    assert_eq!(used(&rig), 64 * MIB + "changed\n".len());
    rig.remount("");
    assert_same(&snapshot(&old), &then);
    rig.assert_survives(&[2, 5], &now);
}

#[test]
#[ignore = "needs faketime: run tests/full"]
fn the_schedule_takes_and_expires_only_its_own_and_lets_an_idle_pool_sleep() {
    let rig = Rig::bare(3);
    rig.create(&[]).ok();
    let set_clock = |time: &str| {
        fs::write(rig.path("next"), format!("@2030-01-{time}")).unwrap();
        fs::rename(rig.path("next"), rig.path("clock")).unwrap();
    };
    set_clock("01 22:10:00");
    let mut daemon = Command::new("faketime");
    daemon.args(["-m", "--exclude-monotonic", "-f", "+0", "env", "-u", "FAKETIME", PEELFS, "mount", "-f"]);
    daemon.args(["-o", "keep_hourly=2,keep_daily=2,scrub=off,commit=100ms"]).args(&rig.disks).arg(&rig.mnt);
    daemon.env("FAKETIME_TIMESTAMP_FILE", rig.path("clock")).env("FAKETIME_NO_CACHE", "1").env("TZ", "UTC");
    let _daemon = Started::new(daemon.env("PEELFS_STATE_DIR", rig.path("state")));
    eventually("the pool is mounted", || rig.peelfs(["status", "mnt"]).code == 0);
    rig.adopt();
    let has = |names: &[&str]| {
        let hours = || {
            list(&rig, "name")
                .iter()
                .map(|name| name.as_str().unwrap().chars().skip(8).take(5).collect())
                .collect::<Vec<String>>()
        };
        eventually(&names.join(" "), || hours() == names);
    };
    has(&["01_22"]);
    take(&rig, "by hand: kept!");
    for (time, names) in [
        ("01 23:00:00", &["01_22", " kept", "01_23"][..]),
        ("02 00:00:00", &["01_22", " kept", "01_23", "02_00"]),
        ("02 01:00:00", &["01_22", " kept", "02_00", "02_01"]),
        ("09 05:00:00", &[" kept", "02_00", "02_01", "09_05"]),
    ] {
        write_synced(&rig.file("file"), time.as_bytes());
        set_clock(time);
        has(names);
    }
    let written = || rig.disk_status(0)["written_bytes"].clone();
    let is_still = || {
        let before = written();
        std::thread::sleep(std::time::Duration::from_millis(2500));
        written() == before
    };
    eventually("the pool falls idle", is_still);
    set_clock("20 00:00:00");
    assert!(is_still());
    has(&[" kept", "02_00", "02_01", "09_05"]);
    rig.remount("");
    has(&[" kept", "02_00", "02_01", "09_05"]);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_schedule_leaves_a_full_pool_alone() {
    let rig = Rig::bare(3);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 16));
    rig.create(&[]).ok();
    rig.mount("");
    sh(&rig.mnt, "! cat /dev/urandom > filler");
    rig.remount("keep_hourly=2");
    let log = || fs::read_to_string(rig.path("state/peelfs.log")).unwrap();
    eventually("the turn is skipped", || log().contains("no snapshot is taken"));
    fs::remove_file(rig.file("filler")).unwrap();
    eventually("the space is free", || used(&rig) == 0);
}
