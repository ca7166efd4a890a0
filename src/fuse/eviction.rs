//! Dropping the kernel's pages on a thread that can be left behind, since it may have to wait for a page's lock.
//!
//! No signal ends that wait, and the lock may be held by a write that waits for the daemon's answer. If the daemon is
//! killed then, only closing its FUSE device fails that write. So the thread keeps no descriptor of the daemon's open,
//! and speaks through a device of its own.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::error::{Error, Result};
use crate::fs::Ino;

/// `FUSE_NOTIFY_INVAL_INODE` in the kernel's `fuse.h`.
const INVALIDATE_INODE: u32 = 2;

nix::ioctl_read!(join_connection, 229, 0, u32);

pub fn not_dropped(error: io::Error) -> Error {
    Error::Failed(format!("the kernel did not give up what it has cached: {error}"))
}

/// A second FUSE device of a mount's connection. It is only written to.
pub struct FuseDevice(File);

impl FuseDevice {
    /// Where `/dev/fuse` is closed to this user, the session's own device has to do.
    pub fn beside(session: BorrowedFd) -> io::Result<FuseDevice> {
        let join = |device: File| {
            // SAFETY: `FUSE_DEV_IOC_CLONE` only reads a descriptor's number through the pointer.
            unsafe { join_connection(device.as_raw_fd(), &mut (session.as_raw_fd() as u32)) }.map(|_| device).ok()
        };
        let joined = File::options().read(true).write(true).open("/dev/fuse").ok().and_then(join);
        joined.map_or_else(|| session.try_clone_to_owned().map(File::from), Ok).map(FuseDevice)
    }

    /// Gives this thread a table of descriptors that has only this device and the standard streams. Before Linux 5.9
    /// that fails, and the thread goes on with the daemon's table.
    fn isolate_thread(&self) {
        let own = self.0.as_raw_fd() as u32;
        // SAFETY: only the thread's private copies are closed, and it uses no other descriptor before it ends.
        unsafe {
            if libc::syscall(libc::SYS_close_range, own + 1, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0 {
                libc::syscall(libc::SYS_close_range, 3, own.saturating_sub(1), 0);
            }
        }
    }

    fn invalidate(&self, file: Ino, range: &Range<u64>) -> io::Result<()> {
        // A header has the length, the kind of notification, and 0 for the request that it answers.
        let body = [0, file.0, range.start, range.end - range.start].map(u64::to_ne_bytes).concat();
        let message = [&(8 + body.len() as u32).to_ne_bytes()[..], &INVALIDATE_INODE.to_ne_bytes(), &body].concat();
        // A file that the kernel has forgotten has no pages.
        (&self.0)
            .write_all(&message)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }
}

/// The dropping of some pages, which has begun.
pub struct Eviction {
    /// The kernel's id of the thread, or 0 until it is about to ask the kernel.
    thread: Arc<AtomicI32>,
    ended: Receiver<io::Result<()>>,
}

impl Eviction {
    /// `at_end` runs on the thread, so it must not use or close a descriptor.
    pub fn begin(
        device: &'static FuseDevice,
        file: Ino,
        range: Range<u64>,
        at_end: impl FnOnce() + Send + 'static,
    ) -> io::Result<Eviction> {
        let (thread, (sender, ended)) = (Arc::new(AtomicI32::new(0)), crossbeam_channel::bounded(1));
        let id = thread.clone();
        std::thread::Builder::new().name("evict".into()).spawn(move || {
            device.isolate_thread();
            id.store(nix::unistd::gettid().as_raw(), SeqCst);
            let result = device.invalidate(file, &range);
            at_end();
            // Nobody listens if the thread has been left behind.
            let _ = sender.send(result);
        })?;
        Ok(Eviction { thread, ended })
    }

    /// How it ended, if it does within `timeout`.
    pub fn wait(&self, timeout: Duration) -> Option<Result<()>> {
        match self.ended.recv_timeout(timeout) {
            Ok(result) => Some(result.map_err(not_dropped)),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Err(not_dropped(io::ErrorKind::Interrupted.into()))),
        }
    }

    /// Whether it sleeps in the kernel, as opposed to waiting for a processor. Without `/proc` that is assumed.
    pub fn is_blocked(&self) -> bool {
        let thread = self.thread.load(SeqCst);
        let stat = || std::fs::read_to_string(format!("/proc/thread-self/../{thread}/stat"));
        thread != 0 && stat().ok().is_none_or(|stat| stat.contains(") D "))
    }
}
