//! On whose behalf a disk is read or written.
//!
//! The class belongs to a thread, and a disk's scheduler hands it on to the jobs that the thread submits. So the code
//! between a task and its I/O need not know whom it works for. The class is only counted, and decides nothing.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoClass {
    /// Files and their metadata, also where a read has to be worked out from helpers.
    Users,
    /// Restoring redundancy, changing the disks or the layout, and drills.
    Rebuild,
    /// Checking what the disks hold.
    Scrub,
    /// Moving live bytes, and freeing dead ones.
    Compaction,
}

thread_local! {
    static CURRENT: Cell<IoClass> = const { Cell::new(IoClass::Users) };
}

/// Gives the thread its earlier class back when it is dropped.
#[must_use]
pub struct ClassGuard(IoClass);

impl IoClass {
    pub const ALL: [IoClass; 4] = [IoClass::Users, IoClass::Rebuild, IoClass::Scrub, IoClass::Compaction];

    /// Programs match on these names, so they never change.
    pub fn name(self) -> &'static str {
        match self {
            IoClass::Users => "users",
            IoClass::Rebuild => "rebuild",
            IoClass::Scrub => "scrub",
            IoClass::Compaction => "compaction",
        }
    }

    pub fn current() -> IoClass {
        CURRENT.get()
    }

    /// Counts this thread's I/O under this class, while the guard lives.
    pub fn enter(self) -> ClassGuard {
        ClassGuard(CURRENT.replace(self))
    }
}

impl Drop for ClassGuard {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}
