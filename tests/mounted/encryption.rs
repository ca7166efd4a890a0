//! Encryption on a real mount. The ways to give a key, and their messages, are followed in `advice/`.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use nix::sys::signal::Signal;
use peelfs::code::Layout;
use peelfs::disk::{Label, Serial};

use crate::common::*;

const KEYED: &str = "key_file=key";

fn encrypted(disks: usize) -> Rig {
    let rig = Rig::bare(disks);
    fs::write(rig.path("key"), "the first key\n").unwrap();
    rig.create(&["--encrypt", "--key-file", "key"]).ok();
    rig
}

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn no_disk_index_or_log_shows_what_the_pool_holds() {
    const FILL: &str = "mkdir SECRET-directory; cd SECRET-directory; seq -f SECRET-name-%g 3000 | xargs touch
        seq -f SECRET-%g 300000 > large; ln -s SECRET-target link; setfattr -n user.SECRET -v SECRET large
        truncate -s $((0x4f4e4d4c4b4a49)) large; sync .";
    let shown_in = |flags: &[&str], options: &str| {
        let rig = Rig::bare(3);
        fs::write(rig.path("key"), "SECRET key").unwrap();
        rig.create(flags).ok();
        for end in [Signal::SIGTERM, Signal::SIGKILL] {
            run(rig.command().env("PEELFS_LOG", "trace").args(["mount", "-o", options, "d?", "mnt"])).ok();
            rig.adopt();
            sh(&rig.mnt, if end == Signal::SIGTERM { FILL } else { "echo SECRET-tail > SECRET-last; sync ." });
            rig.peelfs(["snapshot", "create", "mnt", &format!("SECRET-{end}")]).ok();
            rig.kill(end);
        }
        // The second pattern is the file's size, as a value has it.
        let found =
            sh(&rig.path(""), r"LC_ALL=C grep -rlaP 'SECRET|\xc9\x94\xad\xe2\xd4\xc9\xd3\x27' d? state || true");
        ["shards/", "journal/", "checkpoint/", "sled/", "peelfs.log"].map(|place| found.contains(place))
    };
    assert_eq!(shown_in(&[], ""), [true; 5]);
    assert_eq!(shown_in(&["--encrypt", "--key-file", "key"], KEYED), [false; 5]);
}

#[test]
fn a_block_that_was_changed_with_its_checksum_is_never_served_and_is_mended() {
    let (rig, bytes) = (encrypted(6), noise(1, 3 * MIB));
    rig.mount(KEYED);
    write_synced(&rig.file("file"), &bytes);
    rig.unmount();
    let pool = Label::peek(&rig.disks[0])[0].pool;
    let forge = |disk: usize| {
        let path = rig.shards(disk).remove(0);
        let (mut shard, serial) =
            (fs::read(&path).unwrap(), Serial::parse(path.file_stem().unwrap().to_str().unwrap()));
        shard[4096] ^= 1;
        let layout = Layout::for_disks(6, None, None).unwrap();
        let cells = layout.cells_in_slot(path.extension().unwrap().to_str().unwrap().parse().unwrap());
        let first = cells.iter().min_by_key(|cell| (!layout.data_cells().contains(cell), **cell)).unwrap();
        let checksum = pool.checksum(serial.unwrap(), u64::from(*first) << 32, &shard[4096..][..16 * KIB]);
        shard[..32].copy_from_slice(&checksum);
        // And a sound block takes the place of another, with its checksum.
        shard.copy_within(64..96, 32);
        shard.copy_within(4096 + 32 * KIB..4096 + 48 * KIB, 4096 + 16 * KIB);
        (fs::read(&path).unwrap(), fs::write(&path, shard).map(|()| path).unwrap())
    };
    let forged = [1, 4].map(forge);
    rig.mount(KEYED);
    assert!(fs::read(rig.file("file")).unwrap() == bytes);
    rig.peelfs(["scrub", "mnt"]).ok();
    assert!(forged.iter().all(|(sound, path)| fs::read(path).unwrap() == *sound));
    rig.unmount();
    (0..6).for_each(|disk| drop(forge(disk)));
    rig.mount(KEYED);
    assert_eq!(fs::read(rig.file("file")).unwrap_err().raw_os_error(), Some(libc::EIO));
}

#[test]
fn every_job_and_command_works_and_a_wrong_key_changes_nothing() {
    let mut rig = encrypted(6);
    rig.mount("key_file=key,compress=zstd");
    write_synced(&rig.file("file"), &[text(5 * MIB), noise(1, 5 * MIB)].concat());
    let expected = snapshot(&rig.mnt);
    rig.peelfs(["snapshot", "create", "mnt", "old"]).ok();
    sh(&rig.mnt, "echo changed 1<> file");
    rig.destroy(2);
    let report = rig.peelfs(["disk", "replace", "mnt", "d2", "d6", "--json"]).ok().json();
    assert_eq!(report["read_bytes"].as_u64().unwrap(), 3 * report["rebuilt_bytes"].as_u64().unwrap());
    rig.peelfs(["disk", "add", "mnt", "d7"]).ok();
    rig.peelfs(["reshape", "mnt", "--tolerate", "3"]).ok();
    assert_eq!(rig.status()["encrypted"], true);
    rig.kill(Signal::SIGKILL);
    rig.peelfs(["unmount", "mnt"]).ok();
    rig.disks = [0, 1, 3, 4, 5, 6, 7].map(|disk| rig.path(&format!("d{disk}"))).into();

    fs::write(rig.path("wrong"), "the first key \n").unwrap();
    let all = || Vec::from_iter(rig.disks.iter().map(|disk| snapshot(disk)));
    let commands: [&[&str]; 8] = [
        &["status"],
        &["history"],
        &["scrub"],
        &["repair"],
        &["drill", "--lose", "d0"],
        &["snapshot", "list"],
        &["snapshot", "rollback", "--to", "old"],
        &["extract", "--to", "out"],
    ];
    let before = all();
    commands.iter().for_each(|command| {
        rig.on_disks(&[command, &["--key-file", "wrong"][..]].concat()).refused(&["no key of this pool"])
    });
    rig.try_mount("key_file=wrong,wait=1h").refused(&["no key of this pool"]);
    assert!(all() == before && !rig.path("out").exists());
    commands.iter().for_each(|command| drop(rig.on_disks(&[command, &["--key-file", "key"][..]].concat()).ok()));
    assert_same(&snapshot(&rig.path("out")), &expected);
    rig.disks.drain(..3);
    rig.mount(KEYED);
    assert_same(&snapshot(&rig.mnt), &expected);
}

#[test]
fn the_index_is_used_again_and_one_that_was_changed_is_not_believed() {
    let rig = encrypted(3);
    rig.mount(KEYED);
    sh(&rig.mnt, "seq -f name-%g 5000 | xargs touch");
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    rig.delete_index();
    rig.mount(KEYED);
    let plain = walk(&rig.path("state")).into_iter().find(|path| path.ends_with("plain")).unwrap();
    let identity = || plain.metadata().map(|stat| (stat.ino(), stat.ctime(), stat.ctime_nsec(), stat.len())).unwrap();
    let filled = identity();
    rig.remount(KEYED);
    assert_eq!(identity(), filled);
    garble(&plain, filled.3 / 2, 1);
    assert_same(&snapshot(&rig.mnt), &expected);
    assert!(rig.sentences("warnings").contains("index"));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_key_is_in_no_argument_or_environment_and_the_daemon_leaves_no_core() {
    need_root();
    let rig = encrypted(2);
    let may_dump = |options: &str, rig: &Rig| {
        let mut mount = Command::new("setpriv");
        mount.args(["--regid=1", "--clear-groups", PEELFS, "mount", "-o", options, "d?", "mnt"]);
        run(mount.current_dir(rig.path("")).env("PEELFS_STATE_DIR", rig.path("state"))).ok();
        rig.adopt();
        let [arguments, environment] = ["cmdline", "environ"].map(|file| format!("/proc/{}/{file}", rig.pid()));
        let seen = [&arguments, &environment].map(|path| fs::read(path).unwrap()).concat();
        assert!(!String::from_utf8_lossy(&seen).contains("first key"));
        // The kernel gives the files of a process that may not dump to root's group, whichever it has.
        fs::metadata(environment).unwrap().gid() == 1
    };
    let plain = Rig::bare(2);
    plain.create(&[]).ok();
    assert!(may_dump("", &plain) && !may_dump(KEYED, &rig));
}

/// Whether the writable memory of the rig's daemon has `bytes`.
fn daemon_remembers(rig: &Rig, bytes: &[u8]) -> bool {
    let memory = fs::File::open(format!("/proc/{}/mem", rig.pid())).unwrap();
    let maps = fs::read_to_string(format!("/proc/{}/maps", rig.pid())).unwrap();
    maps.lines().filter(|line| line.contains(" rw")).any(|line| {
        let mut bounds = line.split(['-', ' ']).map(|bound| u64::from_str_radix(bound, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        let mut region = vec![0; (end - start) as usize];
        // It may have been unmapped meanwhile.
        let len = memory.read_at(&mut region, start).unwrap_or(0);
        let pages = (0..len).step_by(4096).map(|at| &region[at..len.min(at + 4096 + bytes.len())]);
        pages
            .filter(|page| page.iter().fold(0, |all, byte| all | byte) != 0)
            .any(|page| page.windows(bytes.len()).any(|window| window == bytes))
    })
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_daemon_keeps_no_passphrase_in_its_memory() {
    need_root();
    // The allocator overwrites the start of what is freed, so the ends are looked for.
    let rig = Rig::bare(2);
    fs::write(rig.path("key"), "a passphrase that is long enough, OLD-AND-SECRET").unwrap();
    fs::write(rig.path("new"), "a passphrase that is long enough, NEW-AND-SECRET").unwrap();
    rig.create(&["--encrypt", "--key-file", "key"]).ok();
    for foreground in [false, true] {
        let _daemon = foreground.then(|| rig.start(&["mount", "--foreground", "-o", KEYED, "d?", "mnt"]));
        if foreground {
            eventually("the pool is mounted", || rig.peelfs(["key", "list", "mnt"]).code == 0);
            rig.adopt();
        } else {
            rig.mount(KEYED);
        }
        assert!(daemon_remembers(&rig, rig.mnt.as_os_str().as_encoded_bytes()));
        assert!(!daemon_remembers(&rig, b"-AND-SECRET"));
        rig.peelfs(["key", "add", "mnt", "--key-file", "key", "--new-key-file", "new"]).ok();
        assert!(!daemon_remembers(&rig, b"-AND-SECRET") && !daemon_remembers(&rig, b"83,69,67,82,69,84"));
        rig.unmount();
    }
}

#[test]
fn false_lengths_in_a_journal_cost_little_memory_and_bounded_reading() {
    let rig = encrypted(3);
    let journal = fs::File::create(rig.disks[0].join("journal/00000fffffffffff")).unwrap();
    journal.set_len(2 << 30).unwrap();
    (0..64).for_each(|sector| journal.write_all_at(&(1_u64 << 30).to_le_bytes(), sector * 4096 + 64).unwrap());
    let script = format!("ulimit -v 900000; MALLOC_ARENA_MAX=1 '{PEELFS}' status d? --key-file key --json");
    let status = run(Command::new("bash").args(["-c", &script]).current_dir(rig.path(""))).ok().json();
    assert!(status["disks"][0]["read_bytes"].as_u64().unwrap() < 6 << 30, "{status}");
}
