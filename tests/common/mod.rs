//! A pool in a temporary directory, driven through the built program and a real mount.
//!
//! Everything that a rig starts or mounts is cleaned up when it is dropped, so also when a test fails.
#![allow(dead_code, reason = "each test program uses its own part of this")]

mod drives;
mod gate;
mod load;
mod tier;
mod web;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

#[allow(unused_imports, reason = "as above")]
pub use self::{
    drives::{Frozen, PowerSwitch, Stopped},
    gate::{Call, Gate, Verdict},
    load::{Busy, Spinning},
    tier::{confine, is_second_tier, need_fuse, need_root},
    web::{Web, http},
};

pub const PEELFS: &str = env!("CARGO_BIN_EXE_peelfs");
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
const NOT_FOUND: &str = "`tests/prepare` installs other programs, and only a test marked #[ignore] may call them.";

/// How a program ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, code, "stdout: {}\nstderr: {}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Ran {
        self.exits(0)
    }

    /// It failed, with one line that has each of `words`.
    #[track_caller]
    pub fn refused(self, words: &[&str]) {
        assert!(matches!(self.code, 1 | 2), "{self:?}");
        assert_eq!(self.err.lines().count(), 1, "{self:?}");
        words.iter().for_each(|word| assert!(self.err.contains(word), "no `{word}` in {self:?}"));
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    let output = confine(command).stdin(Stdio::null()).output();
    let output =
        output.unwrap_or_else(|error| panic!("{:?} cannot be run: {error}. {NOT_FOUND}", command.get_program()));
    let text = |bytes| String::from_utf8(bytes).expect("the output is text");
    Ran { code: output.status.code().unwrap_or(-1), out: text(output.stdout), err: text(output.stderr) }
}

/// A program that runs beside the test, and is ended with it.
pub struct Started(Child);

impl Started {
    /// Starts `command`, with its output in pipes.
    pub fn new(command: &mut Command) -> Started {
        Started(confine(command).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    pub fn interrupt(&self) {
        self.signal(Signal::SIGINT);
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    /// Waits for its end. What it prints must fit in a pipe.
    #[track_caller]
    pub fn finish(mut self) -> Ran {
        eventually("the command ends", || self.has_ended());
        let out = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        let err = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        Ran { code: self.0.wait().unwrap().code().unwrap_or(-1), out, err }
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Runs a shell script in `directory`, and returns what it printed. It must succeed.
#[track_caller]
pub fn sh(directory: &Path, script: &str) -> String {
    let ran = run(Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(directory));
    // A script may go on after a program was not found.
    assert!(!ran.err.contains(": command not found"), "{}{NOT_FOUND}", ran.err);
    ran.ok().out
}

/// Waits until `condition` holds. The limit only keeps a broken build from hanging.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(90), "never happened: {what}");
        sleep(Duration::from_millis(50));
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Bytes that compress about as source code does.
pub fn text(len: usize) -> Vec<u8> {
    let line = |number: usize| format!("#define LIMIT_OF_{} {number} /* as the manual says */\n", number * 7919 % 1000);
    (0..).flat_map(|number| line(number).into_bytes()).take(len).collect()
}

#[track_caller]
pub fn write_synced(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Every path under `root`, in order, without following symlinks.
pub fn walk(root: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path()).collect();
    let nested: Vec<_> = paths
        .iter()
        .filter(|path| path.symlink_metadata().is_ok_and(|stat| stat.is_dir()))
        .flat_map(|path| walk(path))
        .collect();
    paths.extend(nested);
    paths.sort();
    paths
}

pub type Snapshot = BTreeMap<PathBuf, String>;

/// The mode, owner, time and contents of everything under `root`.
#[track_caller]
pub fn snapshot(root: &Path) -> Snapshot {
    let describe = |path: PathBuf| {
        let stat = path.symlink_metadata().unwrap();
        let contents = if stat.is_file() {
            let read = File::open(&path).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
            read.unwrap_or_else(|error| panic!("{path:?}: {error}")).to_string()
        } else {
            format!("{:?}", fs::read_link(&path).ok())
        };
        let facts = format!(
            "{:o} {}:{} {}.{} {contents}",
            stat.mode(),
            stat.uid(),
            stat.gid(),
            stat.mtime(),
            stat.mtime_nsec()
        );
        (path.strip_prefix(root).unwrap().into(), facts)
    };
    walk(root).into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_same(found: &Snapshot, expected: &Snapshot) {
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{path:?}");
    }
}

/// The bytes that the files under `root` occupy.
pub fn occupied(root: &Path) -> u64 {
    walk(root).iter().filter_map(|path| path.symlink_metadata().ok()).map(|stat| stat.blocks() * 512).sum()
}

/// Inverts `len` bytes of a file.
#[track_caller]
pub fn garble(path: &Path, offset: u64, len: usize) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut bytes = vec![0; len];
    let read = file.read_at(&mut bytes, offset).unwrap();
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
    file.write_all_at(&bytes[..read], offset).unwrap();
    file.sync_all().unwrap();
}

/// Inverts every byte of every file under `root`.
pub fn garble_all(root: &Path) {
    for path in walk(root).iter().filter(|path| path.is_file()) {
        garble(path, 0, path.metadata().unwrap().len() as usize);
    }
}

pub fn is_mounted(path: &Path) -> bool {
    let table = fs::read("/proc/self/mountinfo").unwrap();
    String::from_utf8_lossy(&table)
        .lines()
        .any(|line| line.split(' ').nth(4) == Some(&path.to_string_lossy().replace(' ', "\\040")))
}

pub fn is_running(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

pub struct Rig {
    directory: tempfile::TempDir,
    /// The disks that commands are given.
    pub disks: Vec<PathBuf>,
    pub mnt: PathBuf,
    /// Variables that commands are given.
    pub env: BTreeMap<&'static str, String>,
    daemons: RefCell<Vec<Pid>>,
    drives: RefCell<Vec<PathBuf>>,
}

impl Rig {
    /// Empty directories for `disks` disks.
    pub fn bare(disks: usize) -> Rig {
        need_fuse();
        let directory = tempfile::Builder::new().prefix("peelfs-test-").tempdir().unwrap();
        fs::set_permissions(directory.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let root = directory.path().canonicalize().unwrap();
        let disks: Vec<_> = (0..disks).map(|disk| root.join(format!("d{disk}"))).collect();
        let mnt = root.join("mnt");
        disks.iter().chain([&mnt]).for_each(|path| fs::create_dir(path).unwrap());
        Rig { directory, disks, mnt, env: BTreeMap::new(), daemons: RefCell::default(), drives: RefCell::default() }
    }

    /// A pool with the default layout, mounted.
    pub fn mounted(disks: usize) -> Rig {
        let rig = Rig::bare(disks);
        rig.create(&[]).ok();
        rig.mount("");
        rig
    }

    /// A path beside the disks.
    pub fn path(&self, name: &str) -> PathBuf {
        self.mnt.with_file_name(name)
    }

    /// A path in the mount.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(name)
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(PEELFS);
        confine(&mut command)
            .envs(&self.env)
            .env("PEELFS_STATE_DIR", self.path("state"))
            .current_dir(self.directory.path());
        command
    }

    /// Runs the program in the rig's directory, where the disks are `d0`, `d1` … and the mount point is `mnt`.
    #[track_caller]
    pub fn peelfs<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Ran {
        run(self.command().args(arguments))
    }

    /// Like [`Rig::peelfs`], without waiting for the end.
    pub fn start(&self, arguments: &[&str]) -> Started {
        Started::new(self.command().args(arguments))
    }

    /// Runs the program with `arguments`, and then the disks.
    #[track_caller]
    pub fn on_disks(&self, arguments: &[&str]) -> Ran {
        run(self.command().args(arguments).args(&self.disks))
    }

    #[track_caller]
    pub fn create(&self, flags: &[&str]) -> Ran {
        self.on_disks(&[&["create"], flags].concat())
    }

    #[track_caller]
    pub fn try_mount(&self, options: &str) -> Ran {
        // The machine's own drives are no part of a test, and asking them would count among the daemon's reads.
        let smart = if self.path("bin/smartctl").exists() { "smart=on" } else { "smart=off" };
        let ran = run(self.command().args(["mount", "-o", smart, "-o", options]).args(&self.disks).arg(&self.mnt));
        if ran.code == 0 {
            self.adopt();
        }
        ran
    }

    #[track_caller]
    pub fn mount(&self, options: &str) -> Ran {
        self.try_mount(options).ok()
    }

    /// Takes charge of the daemon that serves the mount point.
    #[track_caller]
    pub fn adopt(&self) {
        self.daemons.borrow_mut().push(Pid::from_raw(self.status()["pid"].as_i64().unwrap() as i32));
    }

    pub fn pid(&self) -> Pid {
        *self.daemons.borrow().last().expect("the pool was mounted")
    }

    #[track_caller]
    pub fn unmount(&self) {
        // A program that another test is just starting holds a copy of each of our descriptors for a moment.
        eventually("the pool is not in use", || {
            let ran = self.peelfs(["unmount", "mnt"]);
            !ran.err.contains("is in use") && ran.ok().code == 0
        });
    }

    #[track_caller]
    pub fn remount(&self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    /// Ends the daemon with `signal`, and waits until it has gone.
    pub fn kill(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
        eventually("the daemon ends", || !is_running(self.pid()));
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.peelfs(["status", "mnt", "--json"]).json()
    }

    /// The status of the disk that was last seen at `self.disks[disk]`.
    #[track_caller]
    pub fn disk_status(&self, disk: usize) -> Value {
        let status = self.status();
        let found = status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|found| found["path"].as_str() == self.disks[disk].to_str());
        found.unwrap_or_else(|| panic!("no disk {disk} in {status}")).clone()
    }

    #[track_caller]
    pub fn wait_for_disk(&self, disk: usize, state: &str) {
        eventually(state, || self.disk_status(disk)["state"] == state);
    }

    /// The sentences under `field` of the status, one to a line.
    #[track_caller]
    pub fn sentences(&self, field: &str) -> String {
        let status = self.status();
        status[field].as_array().into_iter().flatten().map(|line| format!("{}\n", line.as_str().unwrap())).collect()
    }

    /// Commits all that has changed.
    #[track_caller]
    pub fn sync(&self) {
        File::open(&self.mnt).unwrap().sync_all().expect("the pool commits");
    }

    fn away(&self, disk: usize) -> PathBuf {
        self.path(&format!("away{disk}"))
    }

    /// Moves a disk's directory away.
    #[track_caller]
    pub fn pull(&self, disk: usize) {
        fs::rename(&self.disks[disk], self.away(disk)).unwrap();
    }

    #[track_caller]
    pub fn put_back(&self, disk: usize) {
        fs::rename(self.away(disk), &self.disks[disk]).unwrap();
    }

    /// Deletes a disk's directory. The daemon may add a file to it meanwhile.
    #[track_caller]
    pub fn destroy(&self, disk: usize) {
        eventually("the disk is deleted", || fs::remove_dir_all(&self.disks[disk]).is_ok());
    }

    pub fn delete_index(&self) {
        fs::remove_dir_all(self.path("state")).unwrap();
    }

    /// The shards on a disk, the oldest first.
    pub fn shards(&self, disk: usize) -> Vec<PathBuf> {
        let shards = self.disks[disk].join("shards");
        let mut paths = if shards.exists() { walk(&shards) } else { Vec::new() };
        paths.retain(|path| path.extension().is_some());
        paths
    }

    /// Unmounts, and checks that the pool holds `expected` without the disks `lost` and without its index.
    #[track_caller]
    pub fn assert_survives(&self, lost: &[usize], expected: &Snapshot) {
        if is_mounted(&self.mnt) {
            self.unmount();
        }
        self.delete_index();
        let kept = self.disks.iter().enumerate().filter(|(disk, _)| !lost.contains(disk)).map(|(_, path)| path);
        run(self.command().args(["mount", "-o", "ro"]).args(kept).arg(&self.mnt)).ok();
        self.adopt();
        assert_same(&snapshot(&self.mnt), expected);
        self.unmount();
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", fs::read_to_string(self.path("state/peelfs.log")).unwrap_or_default());
        }
        // A process id may have been reused, so only one that still names this mount point is ended.
        for &pid in self.daemons.borrow().iter() {
            let ours = || {
                fs::read(format!("/proc/{pid}/cmdline"))
                    .is_ok_and(|line| String::from_utf8_lossy(&line).contains(self.mnt.to_str().unwrap()))
            };
            if ours() {
                let _ = kill(pid, Signal::SIGKILL);
            }
        }
        for point in [&self.mnt].into_iter().chain(self.drives.borrow().iter().rev()) {
            while is_mounted(point) {
                let as_user =
                    || Command::new("fusermount3").arg("-uz").arg(point).status().is_ok_and(|status| status.success());
                if umount2(point, MntFlags::MNT_DETACH).is_err() && !as_user() {
                    break;
                }
            }
        }
    }
}
