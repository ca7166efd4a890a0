//! Open directories, and where their listings begin and end.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{Ino, Inode};

/// `.` and `..` take the first two offsets of a listing.
pub const DOTS: u64 = 2;

#[derive(Default)]
pub struct Listings {
    /// For each open directory, the last position that it had when its listing began. Stopping there ends a listing
    /// whose reader makes a new name for each that it meets.
    ends: Mutex<HashMap<u64, u64>>,
    handles: AtomicU64,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.handles.fetch_add(1, Relaxed))
    }

    pub fn release(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
    }

    /// Starts or resumes a listing. Gives `dot` those of `.` and `..` that are due, and returns the positions to list.
    pub fn begin(
        &self,
        (directory, inode): (Ino, &Inode),
        handle: FileHandle,
        offset: u64,
        mut dot: impl FnMut(&str, u64, Ino, &Inode),
    ) -> (u64, u64) {
        if offset == 0 {
            self.ends.lock().insert(handle.0, inode.last_position);
            dot(".", 1, directory, inode);
        }
        if offset < DOTS {
            dot("..", DOTS, inode.parent, inode);
        }
        (offset.saturating_sub(DOTS), self.ends.lock().get(&handle.0).copied().unwrap_or(u64::MAX))
    }
}
