//! Keeping other peelfs processes off a directory that is a disk.
//!
//! Every release takes `flock` on the disk's directory. But so can any user who may list it. A lock whose holders
//! cannot write the pool is therefore passed over, and then the lock on `journal/`, which only the pool's owner can
//! open, keeps other processes out. Releases up to 0.2 know only the first lock, so it is taken as soon as it is free.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::signal::kill;
use nix::sys::stat::Mode;
use nix::unistd::{Pid, geteuid};
use parking_lot::Mutex;
use procfs_core::FromRead;
use procfs_core::process::Status;

use super::Area;
use crate::mountinfo::device_of;
use crate::timeouts::LOCK_RETRY;

/// A holder may let go between a try and the look at who it is, so a lock is tried this often.
const MAX_TRIES: usize = 16;
/// `CAP_DAC_OVERRIDE`, with which a process may write any file.
const DAC_OVERRIDE: u64 = 1 << 1;

pub(super) struct DiskLock {
    exclusive: bool,
    state: Arc<Mutex<LockState>>,
}

/// No call that can hang on a drive is made while this is locked.
struct LockState {
    /// Both are absent once the lock has been released. A disk that is new or damaged has no journal.
    directory: Option<Arc<File>>,
    journal: Option<Arc<File>>,
    /// Whether the lock on the directory was passed over, and has not been taken since.
    is_contested: bool,
}

fn try_lock(file: &File, exclusive: bool) -> io::Result<bool> {
    match if exclusive { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn open_journal(directory: &File) -> nix::Result<File> {
    let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    openat(directory, Area::Journal.directory(), flags, Mode::empty()).map(File::from)
}

/// The process that took each `flock` on `file`, and whether that lock is exclusive. Inside a container the kernel
/// leaves out the locks of processes that are outside it, or have ended.
fn holders(file: &File) -> Option<Vec<(i32, bool)>> {
    let ((major, minor), inode) = (device_of(file)?, file.metadata().ok()?.ino());
    let name = format!("{major:02x}:{minor:02x}:{inode}");
    // The line of a process that only waits has an arrow after its number.
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, kind, pid, locked, ..] if locked == name => Some((pid.parse().unwrap_or(0), kind == "WRITE")),
        _ => None,
    };
    Some(fs::read_to_string("/proc/locks").ok()?.lines().filter_map(holder).collect())
}

/// Whether the process `pid` may be a peelfs that writes to the disk which has the directory `private`.
fn may_be_peer(pid: i32, private: &File) -> bool {
    let (Ok(stat), true) = (private.metadata(), pid > 0) else { return true };
    // The name of a process may be any bytes, and the parser takes only text.
    let text = fs::read(format!("/proc/{pid}/status")).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let Some(status) = text.ok().and_then(|text| Status::from_read(text.as_bytes()).ok()) else {
        // peelfs does not hand its locks on to other processes.
        return kill(Pid::from_raw(pid), None) != Err(Errno::ESRCH);
    };
    // Anybody can run a setuid program, or get every capability in a user namespace of their own.
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
    let is_privileged = status.capeff & DAC_OVERRIDE != 0
        && status.ruid == status.euid
        && namespace(&pid.to_string()).is_none_or(|its| Some(its) == namespace("self"));
    is_privileged || stat.mode() & 0o022 != 0 || [0, geteuid().as_raw(), stat.uid()].contains(&status.ruid)
}

/// Locks `file`. Returns false if only strangers to the pool keep it from that, and `WouldBlock` if a peer may.
fn lock_or_pass_over(file: &File, exclusive: bool, private: &File) -> io::Result<bool> {
    for _ in 0..MAX_TRIES {
        if try_lock(file, exclusive)? {
            return Ok(true);
        }
        match holders(file) {
            Some(holders) if holders.is_empty() => {}
            Some(holders) if !holders.iter().any(|(pid, _)| may_be_peer(*pid, private)) => return Ok(false),
            _ => break,
        }
    }
    Err(io::ErrorKind::WouldBlock.into())
}

impl LockState {
    /// Takes as much of a contested lock as can be had. Says whether to try again.
    fn retry(&mut self, exclusive: bool) -> bool {
        let Some(directory) = &self.directory else { return false };
        self.is_contested = !try_lock(directory, exclusive).unwrap_or(false);
        if self.is_contested {
            // A shared lock keeps every writer out too. The try above has given up any that was held.
            let _ = try_lock(directory, false);
        }
        self.is_contested
    }
}

impl DiskLock {
    /// Fails with `WouldBlock` if another peelfs process excludes this one.
    pub fn take(directory: &File, exclusive: bool) -> io::Result<DiskLock> {
        let (directory, journal) = (Arc::new(directory.try_clone()?), open_journal(directory).map(Arc::new));
        let state =
            LockState { directory: Some(directory.clone()), journal: journal.clone().ok(), is_contested: false };
        let lock = DiskLock { exclusive, state: Arc::new(Mutex::new(state)) };
        let private = journal.as_deref().unwrap_or(&directory);
        let has_directory = lock_or_pass_over(&directory, exclusive, private)?;
        let has_journal = match &journal {
            Ok(journal) => lock_or_pass_over(journal, exclusive, private)?,
            Err(errno) => *errno == Errno::ENOENT,
        };
        if !has_directory && !has_journal {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        if !has_directory && lock.state.lock().retry(exclusive) {
            let state = lock.state.clone();
            thread::Builder::new().name("lock".into()).spawn(move || {
                // A `flock` that waits could not be called off when the disk is closed, so this polls.
                while state.lock().retry(exclusive) {
                    thread::sleep(LOCK_RETRY);
                }
            })?;
        }
        Ok(lock)
    }

    /// Locks the directory `journal/`, which has just been made.
    pub fn cover_journal(&self, directory: &File) -> nix::Result<()> {
        let journal = open_journal(directory)?;
        let mut state = self.state.lock();
        if state.directory.is_some() && try_lock(&journal, self.exclusive).unwrap_or(false) {
            let replaced = state.journal.replace(Arc::new(journal));
            drop((state, replaced));
        }
        Ok(())
    }

    /// Fails if a process of an older release has got the lock on the directory as a stranger let go of it.
    pub fn check(&self) -> io::Result<()> {
        let state = self.state.lock();
        let Some(directory) = state.directory.clone().filter(|_| state.is_contested) else { return Ok(()) };
        let private = state.journal.clone().unwrap_or_else(|| directory.clone());
        drop(state);
        let is_rival = |(pid, is_exclusive): &(i32, bool)| *is_exclusive && may_be_peer(*pid, &private);
        // The rival is this very process if it has taken the lock meanwhile.
        if holders(&directory).unwrap_or_default().iter().any(is_rival) && self.state.lock().retry(self.exclusive) {
            return Err(io::Error::other("another process has taken its lock"));
        }
        Ok(())
    }

    /// Closing the files would not do, since a call that hangs or a child that is starting keeps them open.
    pub fn release(&self) {
        let files = {
            let state = &mut *self.state.lock();
            [state.journal.take(), state.directory.take()]
        };
        files.into_iter().flatten().for_each(|file| _ = file.unlock());
    }
}

impl Drop for DiskLock {
    fn drop(&mut self) {
        self.release();
    }
}
