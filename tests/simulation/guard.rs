//! Turns a hang or a huge allocation into a failure that says which run it was.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

/// Far more than any run needs at once.
pub const HUGE: usize = 128 << 20;
/// Far longer than any run takes.
const HANG: Duration = Duration::from_secs(600);

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

struct Measuring;

#[global_allocator]
static ALLOCATOR: Measuring = Measuring;

// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Measuring {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// A temporary directory, in memory if there is such a place, since sled and `extract` sync what they write.
pub fn scratch() -> std::io::Result<tempfile::TempDir> {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())
}

pub fn watched(name: String, run: impl FnOnce() -> anyhow::Result<()>) {
    let (_alive, ended) = channel::<()>();
    let hung = format!("{} hangs with {name}\n", std::thread::current().name().unwrap_or("a test"));
    std::thread::spawn(move || {
        if ended.recv_timeout(HANG) == Err(RecvTimeoutError::Timeout) {
            // What `eprintln` prints is captured, and would be lost with the process.
            let _ = std::io::stderr().write_all(hung.as_bytes());
            std::process::abort();
        }
    });
    LARGEST.set(0);
    match catch_unwind(AssertUnwindSafe(run)) {
        Ok(Ok(())) => assert!(LARGEST.get() < HUGE, "{name}: {} bytes were allocated at once", LARGEST.get()),
        Ok(Err(error)) => panic!("{name}: {error:#}"),
        Err(_) => panic!("{name}: the panic above"),
    }
}
