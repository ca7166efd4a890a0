//! The log, on standard error. A drive or a reader that does not take it holds up nobody.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use nix::sys::signal::SigSet;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::output::wants_colour;
use crate::daemon;
use crate::disk::Workers;
use crate::timeouts::LOG_TIMEOUT;

/// More lines than this are dropped while the log is stuck.
const MAX_QUEUED: usize = 1024;

static HAS_SECRETS: AtomicBool = AtomicBool::new(false);
static WRITER: LazyLock<Workers> = LazyLock::new(|| Workers::new("log", 1));
static IS_STUCK: AtomicBool = AtomicBool::new(false);
static QUEUED: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

/// Runs `job` on the log's thread, and waits a little for it unless the log is stuck.
fn on_writer(job: impl FnOnce() + Send + 'static) {
    let (sender, done) = crossbeam_channel::bounded::<()>(0);
    WRITER.run(move || {
        // Signals are for the daemon's own thread.
        let _ = SigSet::all().thread_block();
        job();
        IS_STUCK.store(false, Relaxed);
        drop(sender);
    });
    if !IS_STUCK.load(Relaxed) && done.recv_timeout(LOG_TIMEOUT).is_err_and(|error| error.is_timeout()) {
        IS_STUCK.store(true, Relaxed);
    }
}

/// Hands each write, which is one line, to a thread of its own.
struct Queued;

impl Write for Queued {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if QUEUED.load(Relaxed) >= MAX_QUEUED {
            DROPPED.fetch_add(1, Relaxed);
            return Ok(line.len());
        }
        let mut text = line.to_vec();
        if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
            text.splice(..0, format!("{dropped} lines were dropped while the log was stuck\n").into_bytes());
        }
        QUEUED.fetch_add(1, Relaxed);
        on_writer(move || {
            // The lock of `io::stderr` is left free for the daemon's last words.
            let mut rest = &text[..];
            while let Ok(len @ 1..) = nix::unistd::write(io::stderr(), rest) {
                rest = &rest[len..];
            }
            QUEUED.fetch_sub(1, Relaxed);
        });
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Without `timed`, whoever takes the lines adds the time, or has no use for it.
fn start<W: Write + 'static>(level: Level, timed: bool, writer: fn() -> W) {
    let read = |name| std::env::var(name).ok().filter(|value| !value.is_empty())?.parse().ok();
    let asked = read("PEELFS_LOG").or_else(|| read("RUST_LOG"));
    let log = tracing_subscriber::registry().with(asked.unwrap_or_else(|| Targets::new().with_target("peelfs", level)));
    let writer = writer.with_filter(|event| event.target().starts_with("peelfs") || !HAS_SECRETS.load(Relaxed));
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    let lines = lines.with_ansi(wants_colour(&io::stderr())).with_writer(writer);
    if timed { log.with(lines).init() } else { log.with(lines.without_time()).init() }
}

/// Shows the engine's warnings as a command's messages.
pub fn as_messages() {
    start(Level::WARN, false, io::stderr);
}

/// Logs as a daemon. systemd's journal adds the time itself.
pub fn as_daemon() {
    if daemon::is_detached() {
        on_writer(|| _ = daemon::open_log().map(nix::unistd::dup2_stderr));
    }
    start(Level::INFO, std::env::var_os("JOURNAL_STREAM").is_none(), || Queued);
}

/// Keeps other crates' messages out of the log from now on. When asked to, they log requests and keys of the index,
/// which hold the names of files.
pub fn silence_libraries() {
    HAS_SECRETS.store(true, Relaxed);
}
