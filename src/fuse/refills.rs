//! Noticing that the kernel may have filled a page with old bytes while a write to it was on its way.
//!
//! A write copies its bytes into the kernel's pages, unlocks them, and only then reaches the daemon. If one of those
//! pages is dropped meanwhile, and read again before the write is stored, it holds the old bytes for good.
//!
//! The kernel lets one write at a time into a file. So a drop can only catch the writes that end while it is under way,
//! and the first one after it. It does harm only if a read has come too.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::pages::{self, hull, overlap};
use crate::fs::Ino;

#[derive(Default)]
pub struct Refills {
    /// Whether `files` has any entry. Reads and writes take no lock while it has none.
    is_used: AtomicBool,
    files: Mutex<HashMap<Ino, Dropped>>,
}

/// The pages of a file that have been dropped since its last write was stored.
struct Dropped {
    range: Range<u64>,
    drops_under_way: usize,
    was_read: bool,
}

impl Refills {
    pub fn begin_drop(&self, file: Ino, range: &Range<u64>) {
        let (mut files, range) = (self.files.lock(), pages::around(range));
        let dropped =
            files.entry(file).or_insert(Dropped { range: range.clone(), drops_under_way: 0, was_read: false });
        dropped.range = hull(&dropped.range, &range);
        dropped.drops_under_way += 1;
        self.is_used.store(true, SeqCst);
    }

    pub fn end_drop(&self, file: Ino) {
        self.files.lock().entry(file).and_modify(|dropped| dropped.drops_under_way -= 1);
    }

    /// Must be called before the bytes of a read are looked up.
    pub fn note_read(&self, file: Ino, range: &Range<u64>) {
        if self.is_used.load(SeqCst)
            && let Some(dropped) = self.files.lock().get_mut(&file)
        {
            dropped.was_read |= overlap(&dropped.range, range);
        }
    }

    /// Says whether a write to `range`, which has just been stored and not answered, may have missed the kernel's pages.
    pub fn end_write(&self, file: Ino, range: &Range<u64>) -> bool {
        if !self.is_used.load(SeqCst) {
            return false;
        }
        let mut files = self.files.lock();
        let Some(dropped) = files.get(&file) else { return false };
        let is_caught = dropped.was_read && overlap(&dropped.range, range);
        if dropped.drops_under_way == 0 {
            files.remove(&file);
            self.is_used.store(!files.is_empty(), SeqCst);
        }
        is_caught
    }

    /// Forgets a file of which the kernel has no page any more.
    pub fn forget(&self, file: Ino) {
        self.end_write(file, &(0..0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn only_a_write_that_met_both_a_drop_and_a_read_is_caught() {
        let (refills, file, range) = (Refills::default(), Ino(2), MIB..2 * MIB);
        let drop_and_read = |read: Range<u64>| {
            refills.begin_drop(file, &range);
            refills.note_read(file, &read);
        };
        drop_and_read(0..MIB);
        refills.end_drop(file);
        assert!(!refills.end_write(file, &range));

        drop_and_read(range.clone());
        assert!(refills.end_write(file, &range) && refills.end_write(file, &range));
        assert!(!refills.end_write(Ino(3), &range) && !refills.end_write(file, &(0..MIB)));
        refills.end_drop(file);
        assert!(refills.end_write(file, &range) && !refills.end_write(file, &range));
        assert!(!refills.is_used.load(SeqCst));
    }
}
