//! The handle of an open file. All that is remembered about one fits in its number, so opening takes no memory.

use fuser::FileHandle;

const SYNC: u64 = 1;
const MAPPABLE: u64 = 2;
const FLAG_BITS: u32 = 2;

#[derive(Clone, Copy)]
pub struct Handle(pub FileHandle);

impl Handle {
    /// `flags` are those of `open`.
    pub fn new(serial: u64, flags: i32) -> Handle {
        // `O_SYNC` includes this bit, and `fcntl` can change neither.
        let sync = if flags & libc::O_DSYNC != 0 { SYNC } else { 0 };
        let mappable = if flags & libc::O_ACCMODE == libc::O_RDWR { MAPPABLE } else { 0 };
        Handle(FileHandle(serial << FLAG_BITS | sync | mappable))
    }

    /// A file that was opened later has a greater one.
    pub fn serial(self) -> u64 {
        self.0.0 >> FLAG_BITS
    }

    /// Whether a change through it has to be durable when it is answered.
    pub fn is_sync(self) -> bool {
        self.0.0 & SYNC != 0
    }

    /// Whether a shared mapping of it can be stored into.
    pub fn is_mappable(self) -> bool {
        self.0.0 & MAPPABLE != 0
    }
}
