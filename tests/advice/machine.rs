//! Faults of the machine are named as such. No disk is blamed for them, or rebuilt.

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use peelfs::disk::{Area, Directory, Disk, DiskSpace, Medium, Name};
use peelfs::pool::{Access, ActionKind, Pool, PoolOptions, State, Status, actions};

use crate::common::*;
use crate::operator::Operator;

/// Five disks of which stripes use four, so that one which failed would be rebuilt on the others.
fn with_a_spare() -> Operator {
    let mut operator = Operator::of(Rig::bare(5), &["--locality", "2"]);
    let rig = &mut operator.rig;
    let fullest = (0..5).max_by_key(|disk| rig.shards(*disk).len()).unwrap();
    rig.disks.swap(0, fullest);
    operator
}

#[track_caller]
fn assert_blameless(status: &Status) {
    for disk in &status.disks {
        assert_eq!((disk.read_errors, disk.write_errors, disk.checksum_errors), (0, 0, 0), "{disk:?}");
        assert_eq!(disk.role, "active");
    }
}

/// Mounts without the right of root to ignore permissions.
fn mount_bound_by_modes(rig: &Rig, options: &str) -> Ran {
    need_root();
    let mut setpriv = Command::new("setpriv");
    setpriv.args(["--bounding-set=-dac_override,-dac_read_search", PEELFS, "mount", "-o", options]);
    let ran = run(setpriv.args(&rig.disks).arg(&rig.mnt).env("PEELFS_STATE_DIR", rig.path("state")));
    if ran.code == 0 {
        rig.adopt();
    }
    ran
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
}

/// Follows the status of a mounted pool that may not use `forbidden`, which is its first disk or in that.
fn grant_access(operator: &mut Operator, forbidden: &Path) -> Vec<ActionKind> {
    let rig = &operator.rig;
    let (shards, line) = (rig.shards(0), operator.reads(ActionKind::GrantAccess, &["permission is denied"]));
    rig.peelfs(["repair", "mnt"]).exits(3);
    operator.is_not_told(&["missing", "faulted", "replace"]);
    assert_eq!(operator.status().repair.rebuilt_bytes, 0);
    assert!(rig.disk_status(0)["shard_bytes"] != 0);

    chmod(forbidden, 0o700);
    operator.follows(&line, "repair").ok();
    assert_blameless(&operator.status());
    assert_eq!(rig.shards(0), shards);
    assert_eq!(rig.peelfs(["history", "mnt", "--json"]).json(), serde_json::json!([]));
    operator.ends_healthy()
}

pub fn a_forbidden_disk_at_the_mount() -> Vec<ActionKind> {
    let mut read = Vec::new();
    for part in ["", "label.a", "journal"] {
        let mut operator = with_a_spare();
        let forbidden = operator.rig.disks[0].join(part);
        chmod(&forbidden, 0);
        mount_bound_by_modes(&operator.rig, "force").refused(&["permission is denied"]);
        assert!(mount_bound_by_modes(&operator.rig, "rebuild_after=0").ok().err.contains("permission is denied"));
        read.extend(grant_access(&mut operator, &forbidden));
    }
    read
}

pub fn a_disk_forbidden_later() -> Vec<ActionKind> {
    let mut operator = with_a_spare();
    mount_bound_by_modes(&operator.rig, "rebuild_after=0").ok();
    let forbidden = operator.rig.disks[0].clone();
    chmod(&forbidden, 0);
    grant_access(&mut operator, &forbidden)
}

#[test]
fn journals_that_may_not_be_read_are_not_called_lost() {
    let operator = Operator::of(Rig::bare(3), &[]);
    let journals = || operator.rig.disks.iter().map(|disk| disk.join("journal"));
    journals().for_each(|journal| chmod(&journal, 0));
    mount_bound_by_modes(&operator.rig, "").refused(&["permission is denied", "let the user who runs peelfs"]);
    journals().for_each(|journal| chmod(&journal, 0o700));
    mount_bound_by_modes(&operator.rig, "").ok();
    operator.ends_healthy();
}

#[test]
fn a_daemon_without_descriptors_says_so_and_recovers() {
    let operator = with_a_spare();
    let rig = &operator.rig;
    rig.mount("rebuild_after=0");
    let limit =
        |soft: &str| run(Command::new("prlimit").args([format!("--pid={}", rig.pid()), format!("--nofile={soft}:")]));
    let log = || fs::read_to_string(rig.path("state/peelfs.log")).unwrap();
    limit("3").ok();
    eventually("the log names the cause", || log().contains("run out of file descriptors; raise its limit"));
    limit("1024").ok();
    operator.ends_healthy();
    assert_blameless(&operator.status());
    assert!(!log().contains("faulted") && !log().contains("missing"), "{}", log());
    assert_eq!(rig.peelfs(["history", "mnt", "--json"]).json(), serde_json::json!([]));
}

/// A directory that asks a function before each call, and fails with the error number that it gives.
struct Starved(Directory, Box<dyn Fn() -> i32 + Send + Sync>);

impl Starved {
    /// The disks of a rig, of which only the first asks.
    fn first_of(rig: &Rig, errno: impl Fn() -> i32 + Send + Sync + 'static) -> Vec<Arc<dyn Medium>> {
        let mut media: Vec<_> = rig.disks.iter().map(|disk| Arc::new(Directory::new(disk.clone())) as _).collect();
        media[0] = Arc::new(Starved(Directory::new(rig.disks[0].clone()), Box::new(errno))) as Arc<dyn Medium>;
        media
    }

    fn inner(&self) -> io::Result<&Directory> {
        match self.1() {
            0 => Ok(&self.0),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

macro_rules! starve {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {
        $(fn $method(&self, $($argument: $type),*) -> io::Result<$result> {
            self.inner()?.$method($($argument),*)
        })+
    };
}

impl Medium for Starved {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn detach(&self) {
        self.0.detach();
    }

    starve! {
        attach(exclusive: bool) -> ();
        probe(witness: &Name) -> ();
        space() -> DiskSpace;
        list(area: Area, from: u64) -> peelfs::disk::NamePage;
        len(name: &Name) -> u64;
        read(name: &Name, offset: u64, buf: &mut [u8]) -> usize;
        write(name: &Name, offset: u64, parts: &[&[u8]]) -> ();
        allocate(name: &Name, len: u64) -> ();
        sync(name: &Name) -> ();
        sync_names(area: Area, names: &[Name]) -> ();
        remove(name: &Name) -> ();
        settle() -> ();
    }
}

/// The machine's own memory and descriptors are not a test's to use up, so the errors are made up, for one disk.
pub fn each_shortage() -> Vec<ActionKind> {
    let (operator, errno, mut read) = (with_a_spare(), Arc::new(AtomicI32::new(0)), Vec::new());
    let shared = errno.clone();
    let media = Starved::first_of(&operator.rig, move || shared.load(Relaxed));
    for (number, remedy) in [(libc::EMFILE, "ulimit -n"), (libc::ENFILE, "fs.file-max"), (libc::ENOMEM, "memory")] {
        errno.store(number, Relaxed);
        let refusal = Pool::open(&media, PoolOptions::new(Access::Write)).err().unwrap().to_string();
        assert!(refusal.contains(remedy), "{refusal}");
        errno.store(0, Relaxed);
        let pool = Pool::open(&media, PoolOptions::new(Access::Write)).unwrap();

        errno.store(number, Relaxed);
        pool.jobs.scrub().unwrap();
        pool.watcher.look(false);
        assert_eq!(pool.jobs.repair().unwrap().rebuilt_bytes, 0);
        let told = actions(&pool.reporter.status().unwrap());
        assert!(told.len() == 1 && told[0].text.contains(remedy), "{told:?}");
        read.push(told[0].kind);

        errno.store(0, Relaxed);
        eventually("the pool is healthy", || {
            pool.watcher.look(false);
            pool.reporter.status().unwrap().state == State::Healthy
        });
        assert_blameless(&pool.reporter.status().unwrap());
        assert!(pool.reporter.history().is_empty());
        pool.close().unwrap();
    }
    operator.rig.mount("");
    operator.ends_healthy();
    read
}

/// The history and the jobs may look at a disk at any moment, so this does at every call that is made to it.
#[test]
fn a_forbidden_disk_is_blamed_at_no_step_of_its_return() {
    for by_command in [false, true] {
        let (operator, errno) = (with_a_spare(), Arc::new(AtomicI32::new(libc::EACCES)));
        let (watched, seen) = (Arc::new(OnceLock::<Arc<Disk>>::new()), Arc::new(Mutex::new(Vec::new())));
        let shared = (errno.clone(), watched.clone(), seen.clone());
        let media = Starved::first_of(&operator.rig, move || {
            shared.2.lock().unwrap().extend(shared.1.get().map(|disk| disk.condition()));
            shared.0.load(Relaxed)
        });
        let pool = Pool::open(&media, PoolOptions::new(Access::Write)).unwrap();
        let disk = watched.get_or_init(|| pool.store().disks.away().remove(0));

        for number in [libc::EMFILE, libc::EACCES] {
            errno.store(number, Relaxed);
            pool.watcher.look(true);
            assert!(pool.reporter.history().is_empty());
        }
        errno.store(0, Relaxed);
        if by_command {
            pool.attendant.bring_online(&media[0]).unwrap();
        }
        eventually("the disk is back", || {
            pool.watcher.look(true);
            disk.online().is_some()
        });

        let seen = seen.lock().unwrap().clone();
        assert!(seen.iter().filter(|condition| condition.is_blameless()).count() > 4, "{seen:?}");
        assert!(!seen.iter().any(|condition| condition.has_failed()), "{seen:?}");
        assert!(pool.reporter.history().is_empty());
        pool.close().unwrap();
    }
}

#[test]
fn a_forbidden_disk_counts_as_missing_once_another_has_its_place() {
    let operator = with_a_spare();
    let (rig, media) = (&operator.rig, Starved::first_of(&operator.rig, || libc::EACCES));
    let pool = Pool::open(&media, PoolOptions::new(Access::Write)).unwrap();
    let disks = &pool.store().disks;
    let (forbidden, (other, _)) = (disks.away().remove(0), disks.online().remove(0));
    pool.attendant.take_offline(other.id).unwrap();
    assert!(forbidden.condition().is_blameless());

    fs::rename(&rig.disks[0], rig.path("gone")).unwrap();
    fs::rename(other.path(), &rig.disks[0]).unwrap();
    pool.attendant.bring_online(&(Arc::new(Directory::new(rig.disks[0].clone())) as Arc<dyn Medium>)).unwrap();
    pool.watcher.look(true);
    assert!(forbidden.condition().has_failed(), "{:?}", forbidden.condition());
    assert!(pool.jobs.repair().unwrap().rebuilt_bytes > 0);
    assert_eq!(pool.reporter.status().unwrap().state, State::Healthy);
    pool.close().unwrap();
}
