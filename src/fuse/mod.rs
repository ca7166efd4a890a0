//! FUSE: translating the kernel's requests, calling [`Fs`](crate::fs::Fs), and replying. Only this module names fuser.

mod busy_poll;
mod cache;
mod commits;
mod convert;
mod eviction;
mod front_end;
mod handle;
mod handlers;
mod holes;
mod listings;
mod mappings;
mod pace;
mod pages;
mod privileges;
mod reads;
mod refills;
mod settings;
mod writes;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub use self::mappings::Mappings;
pub use self::settings::KernelOptions;
use crate::fs::{FrontEnd, Fs};
use crate::timeouts::{HANDOVER_CHECK_PERIOD, IDLE_CHECK_PERIOD};

/// Opening the root directory with these flags, as root or as the user who mounted it, waits for the pages that the
/// kernel has queued for write-back.
pub const AWAIT_PAGES: i32 = libc::O_SYNC;

/// A filesystem that is mounted, and waits to be served.
pub struct Session {
    session: fuser::Session<handlers::Handlers>,
    reads: Arc<reads::Reads>,
    pub mappings: Arc<Mappings>,
    /// The filesystem tells it of changes for as long as the session lives.
    front_end: Arc<dyn FrontEnd>,
}

/// Mounts `fs`. `source` is what the table of mounts shows.
pub fn mount(fs: Arc<Fs>, source: &str, mountpoint: &Path, options: &KernelOptions) -> io::Result<Session> {
    let cache = cache::KernelCache::new();
    let mappings = Mappings::new(fs.clone(), cache.clone());
    let front_end: Arc<dyn FrontEnd> = Arc::new(front_end::Kernel { cache: cache.clone(), mappings: mappings.clone() });
    fs.set_front_end(Arc::downgrade(&front_end));
    let reads = reads::Reads::new(fs.clone());
    let busy_poll = Arc::new(busy_poll::BusyPoll::new(settings::THREADS));
    let handlers =
        handlers::Handlers::new(fs, cache.clone(), mappings.clone(), reads.clone(), busy_poll.clone(), options.clone());
    let session = fuser::Session::new(handlers, mountpoint, &options.config(source))?;
    cache.connect(session.notifier(), eviction::FuseDevice::beside(session.as_fd())?);
    if !options.no_busy_poll {
        busy_poll.watch(session.as_fd())?;
    }
    Ok(Session { session, reads, mappings, front_end })
}

/// The connection to the kernel.
pub struct Connection(OwnedFd);

impl Connection {
    /// Asked about no event, the device answers only when its connection has ended. A thread that waited for that
    /// would be woken by every request.
    pub fn has_ended(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
    }
}

impl Session {
    pub fn connection(&self) -> io::Result<Connection> {
        self.session.as_fd().try_clone_to_owned().map(Connection)
    }

    /// Serves requests until the filesystem is unmounted. It does not wait for a thread that hangs on a disk.
    pub fn run(self) -> io::Result<()> {
        let connection = self.connection()?;
        let Session { session, reads, front_end: _front_end, .. } = self;
        let (sender, served) = crossbeam_channel::bounded(1);
        std::thread::Builder::new().name("fuse".into()).spawn(move || sender.send(session.run()))?;
        let no_news = crossbeam_channel::never();
        while !connection.has_ended() {
            let (news, pause) =
                reads.rescue().map_or((&no_news, HANDOVER_CHECK_PERIOD), |news| (news, IDLE_CHECK_PERIOD));
            crossbeam_channel::select! {
                recv(served) -> result => return result.unwrap_or(Ok(())),
                recv(news) -> _ => {}
                default(pause) => {}
            }
        }
        Ok(())
    }
}
