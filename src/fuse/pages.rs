//! Ranges of a file, and the pages in which the kernel caches them.

use std::ops::Range;

/// Every byte that a file can have.
pub const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

pub fn size() -> u64 {
    // SAFETY: the call takes no pointer, and Linux always knows this value.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// The whole pages that `range` touches.
pub fn around(range: &Range<u64>) -> Range<u64> {
    range.start - range.start % size()..range.end.next_multiple_of(size())
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

/// The shortest range that covers both.
pub fn hull(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}
