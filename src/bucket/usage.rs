//! How many bytes a bucket holds, of those that it may.
//!
//! A server does not tell, and listing everything takes long. So a count is kept, and handed from one lease to the
//! next. Whenever an area is listed from its start to its end, that puts the count right.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Area, Name};

/// Left for the leases, which are not counted.
const SLACK: u64 = 64 << 10;

/// What a lease hands on.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct BucketTotals {
    pub size: u64,
    /// The bytes of each area.
    pub used: [u64; 4],
}

#[derive(Default)]
pub struct BucketUsage(Mutex<UsageState>);

#[derive(Default)]
struct UsageState {
    size: u64,
    areas: [AreaUsage; 4],
    refusal: Option<Refusal>,
}

/// The longest object that the server's quota has had no room for.
#[derive(Clone, Copy)]
struct Refusal {
    len: u64,
    /// The bytes that the bucket held at the last refusal.
    stored: u64,
}

#[derive(Default)]
struct AreaUsage {
    bytes: u64,
    /// Whether no crash or failed request can have made it wrong.
    is_exact: bool,
    /// The bytes that are being stored.
    sending: u64,
    /// How many changes have begun, and how many of them have ended.
    changes: (u64, u64),
    /// The file that a listing has come to, and the bytes of those before it.
    recount: Option<(String, u64)>,
}

impl UsageState {
    fn stored(&self) -> u64 {
        self.areas.iter().map(|count| count.bytes).fold(0, u64::saturating_add)
    }

    fn free(&self) -> u64 {
        let used = self.areas.iter().flat_map(|count| [count.bytes, count.sending]).fold(SLACK, u64::saturating_add);
        self.size.saturating_sub(used)
    }
}

impl BucketUsage {
    pub fn start(&self, totals: BucketTotals, is_exact: bool) {
        let mut state = self.0.lock();
        state.size = totals.size;
        for (count, bytes) in state.areas.iter_mut().zip(totals.used) {
            (count.bytes, count.is_exact, count.recount) = (bytes, is_exact, None);
        }
    }

    pub fn totals(&self) -> BucketTotals {
        let state = self.0.lock();
        BucketTotals { size: state.size, used: state.areas.each_ref().map(|count| count.bytes) }
    }

    pub fn free(&self) -> u64 {
        self.0.lock().free()
    }

    /// Notes that the server's quota has refused an object of `len` bytes.
    pub fn note_refusal(&self, len: u64) {
        let state = &mut *self.0.lock();
        let len = state.refusal.map_or(len, |earlier| earlier.len.max(len));
        state.refusal = Some(Refusal { len, stored: state.stored() });
    }

    /// The length of the object that the quota has refused, until as much has been deleted.
    pub fn refused_len(&self) -> Option<u64> {
        let state = &mut *self.0.lock();
        let stored = state.stored();
        state.refusal.take_if(|refusal| refusal.stored.saturating_sub(stored) >= refusal.len.max(1));
        state.refusal.map(|refusal| refusal.len)
    }

    pub fn forget_refusal(&self) {
        self.0.lock().refusal = None;
    }

    /// Begins a change that stores `len` bytes, unless they are a shard that does not fit. The pool's reserve keeps
    /// room for the metadata, and a bucket that was given too small a size must still take a deletion.
    pub fn begin(&self, area: Area, len: u64) -> bool {
        let mut state = self.0.lock();
        let fits = len <= state.free() || area != Area::Shards;
        if fits {
            let count = &mut state.areas[area as usize];
            (count.sending, count.changes.0) = (count.sending + len, count.changes.0 + 1);
        }
        fits
    }

    /// Ends a change that was begun with `len`. The file has `grown` by that much, if it is known what became of it.
    pub fn end(&self, name: &Name, len: u64, grown: Option<i64>) {
        let count = &mut self.0.lock().areas[name.area as usize];
        (count.sending, count.changes.1) = (count.sending - len, count.changes.1 + 1);
        count.is_exact &= grown.is_some();
        let recounted = count.recount.as_mut().filter(|(next, _)| name.file < *next).map(|(_, bytes)| bytes);
        for bytes in recounted.into_iter().chain([&mut count.bytes]) {
            *bytes = bytes.saturating_add_signed(grown.unwrap_or(0));
        }
    }

    /// To be taken before a page is listed, and given to [`BucketUsage::recount`].
    pub fn mark(&self, area: Area) -> u64 {
        self.0.lock().areas[area as usize].changes.1
    }

    /// Notes the `bytes` of the files from `first` up to `next`, or to the end.
    pub fn recount(&self, area: Area, mark: u64, (first, next): (&str, Option<String>), bytes: u64) {
        let count = &mut self.0.lock().areas[area as usize];
        let before = count.recount.take().filter(|(expected, _)| expected == first).map(|(_, before)| before);
        let Some(before) = first.is_empty().then_some(0).or(before) else { return };
        // A change that overlapped the request may or may not be on the page.
        if count.changes.0 != mark && count.is_exact {
            return;
        }
        match next {
            Some(next) => count.recount = Some((next, before.saturating_add(bytes))),
            None => (count.bytes, count.is_exact) = (before.saturating_add(bytes), count.changes.0 == mark),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(usage: &BucketUsage, file: &str, grown: i64) {
        assert!(usage.begin(Area::Shards, 0));
        usage.end(&Area::Shards.file(file), 0, Some(grown));
    }

    #[test]
    fn a_listing_puts_the_count_right_while_files_change() {
        let usage = BucketUsage::default();
        usage.start(BucketTotals { size: SLACK + 1000, used: [0, 5, 0, 0] }, false);
        usage.recount(Area::Shards, usage.mark(Area::Shards), ("", Some("m".into())), 100);
        change(&usage, "a", -30);
        change(&usage, "z", 7);
        usage.recount(Area::Shards, usage.mark(Area::Shards), ("m", None), 207);
        assert_eq!(usage.free(), 1000 - 277);

        let mark = usage.mark(Area::Shards);
        change(&usage, "b", 3);
        usage.recount(Area::Shards, mark, ("", None), 277);
        assert_eq!(usage.free(), 1000 - 280);
        assert!(usage.begin(Area::Shards, 720) && !usage.begin(Area::Shards, 1) && usage.begin(Area::Journal, 1));
    }
}
