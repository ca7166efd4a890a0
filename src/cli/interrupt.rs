//! Saying what Ctrl-C leaves running.

use std::sync::OnceLock;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::text::printable;

static MESSAGE: OnceLock<String> = OnceLock::new();

extern "C" fn say_and_end(signal: libc::c_int) {
    let message = MESSAGE.get().map_or("", String::as_str);
    // SAFETY: both calls may be made in a signal handler, and the message is never freed. The handler has been reset,
    // so the signal ends the process in the way that a shell expects.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
        libc::raise(signal);
    }
}

/// While this lives, Ctrl-C prints a message before it ends the program. A program has only one such message.
pub struct Farewell(SigAction);

impl Farewell {
    pub fn new(message: &str) -> Option<Farewell> {
        MESSAGE.set(format!("\npeelfs: {}\n", printable(message))).ok()?;
        let action = SigAction::new(SigHandler::Handler(say_and_end), SaFlags::SA_RESETHAND, SigSet::empty());
        // SAFETY: the handler takes no lock and allocates nothing.
        let farewell = Farewell(unsafe { sigaction(Signal::SIGINT, &action) }.ok()?);
        // A command that was started to ignore Ctrl-C goes on doing so.
        (!matches!(farewell.0.handler(), SigHandler::SigIgn)).then_some(farewell)
    }
}

impl Drop for Farewell {
    fn drop(&mut self) {
        // SAFETY: this is the action that the process had. Setting it cannot fail for a signal that took another.
        let _ = unsafe { sigaction(Signal::SIGINT, &self.0) };
    }
}
