//! Stopping a job at an exact shard, however busy the machine is.
//!
//! The kernel (fanotify) holds each open and read on one drive until the test has answered for it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::{Rig, eventually};

/// An open or a read of a shard.
pub struct Call {
    pub is_read: bool,
    /// How many different shards had been opened or read before this one first was.
    pub shard: usize,
}

pub enum Verdict {
    Pass,
    Fail,
    Delay(Duration),
    /// The call hangs until the gate is dropped.
    Hold,
}

/// Judges the calls on the shards of a drive, until it is dropped. It may miss files that were open before it.
pub struct Gate {
    hindered: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Gate {
    pub fn new(rig: &Rig, drive: &Path, rule: impl FnMut(Call) -> Verdict + Send + 'static) -> Gate {
        Gate::under(rig, drive, "shards", rule)
    }

    /// Takes every file under `directory` of the drive for a shard.
    pub fn under(
        rig: &Rig,
        drive: &Path,
        directory: &str,
        mut rule: impl FnMut(Call) -> Verdict + Send + 'static,
    ) -> Gate {
        rig.assert_own_drive(drive);
        let group = watch(drive);
        let mut gate = Gate { hindered: Arc::default(), stop: Arc::default(), thread: None };
        let (hindered, stop, shards) = (gate.hindered.clone(), gate.stop.clone(), drive.join(directory));
        // Closing the group lets every call that waits go on, so nothing hangs after a panic either.
        gate.thread = Some(thread::spawn(move || {
            let (mut seen, mut delayed, mut held) = (Vec::<PathBuf>::new(), Vec::new(), Vec::new());
            while !stop.load(Relaxed) {
                for (_, file) in delayed.extract_if(.., |(until, _)| *until <= Instant::now()) {
                    answer(&group, &file, libc::FAN_ALLOW);
                }
                let Some((file, is_read)) = next_call(&group) else { continue };
                let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
                if !path.starts_with(&shards) {
                    answer(&group, &file, libc::FAN_ALLOW);
                    continue;
                }
                let shard = seen.iter().position(|known| *known == path).unwrap_or(seen.len());
                seen.extend((shard == seen.len()).then_some(path));
                let verdict = rule(Call { is_read, shard });
                hindered.fetch_add(usize::from(!matches!(verdict, Verdict::Pass)), Relaxed);
                match verdict {
                    Verdict::Pass => answer(&group, &file, libc::FAN_ALLOW),
                    Verdict::Fail => answer(&group, &file, libc::FAN_DENY),
                    Verdict::Delay(time) => delayed.push((Instant::now() + time, file)),
                    Verdict::Hold => held.push(file),
                }
            }
        }));
        gate
    }

    /// The calls that it has not simply let pass.
    pub fn hindered(&self) -> usize {
        self.hindered.load(Relaxed)
    }

    #[track_caller]
    pub fn wait_until_reached(&self) {
        eventually("a call reaches the gate", || self.hindered() > 0);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let ended = self.thread.take().unwrap().join();
        assert!(ended.is_ok() || thread::panicking(), "the gate broke");
    }
}

fn watch(drive: &Path) -> File {
    let file_flags = (libc::O_RDONLY | libc::O_CLOEXEC) as u32;
    // SAFETY: the call takes no pointers.
    let group = unsafe { libc::fanotify_init(libc::FAN_CLASS_CONTENT | libc::FAN_CLOEXEC, file_flags) };
    assert!(group >= 0, "this test needs the permission events of fanotify: {}", io::Error::last_os_error());
    // SAFETY: the descriptor is new, and nothing else owns it.
    let group = unsafe { File::from_raw_fd(group) };
    let (how, calls) = (libc::FAN_MARK_ADD | libc::FAN_MARK_MOUNT, libc::FAN_OPEN_PERM | libc::FAN_ACCESS_PERM);
    let root = File::open(drive).unwrap();
    // SAFETY: a null path stands for the descriptor itself.
    let marked = unsafe { libc::fanotify_mark(group.as_raw_fd(), how, calls, root.as_raw_fd(), std::ptr::null()) };
    assert_eq!(marked, 0, "this test needs the permission events of fanotify: {}", io::Error::last_os_error());
    group
}

/// The file of a call that waits for its answer, and whether the call is a read.
fn next_call(mut group: &File) -> Option<(OwnedFd, bool)> {
    if poll(&mut [PollFd::new(group.as_fd(), PollFlags::POLLIN)], 10u8) != Ok(1) {
        return None;
    }
    let mut bytes = [0; size_of::<libc::fanotify_event_metadata>()];
    // The kernel fails the call itself if it cannot open the file for us, as on a drive that has died.
    group.read_exact(&mut bytes).ok()?;
    // SAFETY: the bytes are one whole event, and its descriptor is ours to close.
    unsafe {
        let event = bytes.as_ptr().cast::<libc::fanotify_event_metadata>().read_unaligned();
        Some((OwnedFd::from_raw_fd(event.fd), event.mask & libc::FAN_ACCESS_PERM != 0))
    }
}

fn answer(mut group: &File, file: &OwnedFd, response: u32) {
    // It fails if the caller has been killed meanwhile, and then nobody waits for it.
    let _ = group.write_all(&[file.as_raw_fd().to_ne_bytes(), response.to_ne_bytes()].concat());
}
