//! Blocks that were read lately or are being read now.
//!
//! The kernel caches files, so this only has to bridge readahead to the read, and let a repair use the helpers that
//! were just served. Entries leave soon after they were used. To make room, those that were used go first.

use std::cell::Cell;
use std::hash::{Hash, RandomState};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use clru::{CLruCache, WeightScale};
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::disk::{Buf, DiskResult, Link, Serial, Ticket};
use crate::store::stripe::shard::{Checksums, Part};
use crate::streams::Streams;
use crate::timeouts::{CACHE_HELPER_TTL, CACHE_UNUSED_TTL, CACHE_USED_TTL, READAHEAD_TTL};

/// The most blocks of a small read.
const SMALL: usize = 3;
/// It may be widened to this many times its capacity.
const MAX_WIDENING: usize = 3;
/// With all other large buffers of the process, it takes at most this much more than its capacity.
const SHARED_BYTES: usize = 288 << 20;

/// A stripe, a cell, and blocks of it.
pub type BlockKey = (Serial, u32, Range<usize>);

/// One cell's share of a read that has been started.
#[derive(Clone)]
pub struct PendingRead {
    pub ticket: Ticket<Arc<[Part]>>,
    pub index: usize,
}

impl PendingRead {
    /// The blocks, or `None` if they are not there by `deadline` and their disk is slow.
    pub fn wait(&self, deadline: Option<Instant>) -> Option<DiskResult<Part>> {
        let parts =
            deadline.map_or_else(|| Some(self.ticket.wait()), |deadline| self.ticket.wait_unless_slow(deadline))?;
        Some(parts.map(|parts| parts[self.index].clone()))
    }
}

/// A read, and when it was started or last used.
type CacheEntry = (PendingRead, Cell<Instant>);

pub struct BlockCache {
    clock: Clock,
    capacity: usize,
    parts: Mutex<Parts>,
    tables: Mutex<Fifo<(Serial, usize), Checksums>>,
    /// The last blocks that a read had to wait for.
    last_miss: Mutex<Streams<(Serial, u32), (), 1>>,
}

struct Parts {
    /// What was read ahead and not used yet, and what was used. The two share `limit`.
    ahead: Fifo<BlockKey, CacheEntry>,
    used: Fifo<BlockKey, CacheEntry>,
    /// These are kept apart, and few, so that random reads use the same warm memory again and again.
    small: Fifo<BlockKey, CacheEntry>,
    capacity: usize,
    limit: usize,
    /// While that is more than usual, when it last had to be.
    widened: Option<Instant>,
}

/// Entries are only ever peeked at, so the least recently used is the first that came.
type Fifo<K, V> = CLruCache<K, Weighed<V>, RandomState, ByBytes>;

struct Weighed<V> {
    value: V,
    bytes: usize,
}

struct ByBytes;

impl<K, V> WeightScale<K, Weighed<V>> for ByBytes {
    fn weight(&self, _: &K, entry: &Weighed<V>) -> usize {
        entry.bytes + 4096
    }
}

fn fifo<K: Eq + Hash, V>(bytes: usize) -> Fifo<K, V> {
    CLruCache::with_scale(NonZeroUsize::new(bytes).unwrap_or(NonZeroUsize::MIN), ByBytes)
}

fn bytes_in(parts: &Fifo<BlockKey, CacheEntry>) -> usize {
    parts.weight() + parts.len()
}

impl Parts {
    fn all(&mut self) -> [&mut Fifo<BlockKey, CacheEntry>; 3] {
        [&mut self.ahead, &mut self.used, &mut self.small]
    }

    /// What it may hold now. It gives way, by up to half, to the buffers of writes and upkeep.
    fn room(&self) -> usize {
        let others =
            (Buf::bytes_in_use() + Buf::bytes_displaced()).saturating_sub(bytes_in(&self.ahead) + bytes_in(&self.used));
        (self.capacity + SHARED_BYTES).saturating_sub(others).max(self.capacity / 2).min(self.limit)
    }

    fn trim(&mut self) {
        let (room, Parts { ahead, used, .. }) = (self.room(), self);
        while bytes_in(ahead) + bytes_in(used) > room && used.pop_back().or_else(|| ahead.pop_back()).is_some() {}
    }

    fn get(&mut self, key: BlockKey, link: &Arc<Link>, using: bool) -> Option<PendingRead> {
        if using && let Some(entry) = self.ahead.pop(&key) {
            // It has fitted into a cache of the same size.
            let _ = self.used.put_with_weight(key.clone(), entry);
        }
        let small = (key.2.len() <= SMALL).then_some(&self.small);
        let mut found = [&self.ahead, &self.used].into_iter().chain(small).filter_map(|parts| parts.peek(&key));
        let (reading, last_use) = &found.find(|entry| Arc::ptr_eq(entry.value.0.ticket.link(), link))?.value;
        if using {
            last_use.set(link.timing().clock.now());
        }
        Some(reading.clone())
    }
}

impl BlockCache {
    pub fn new(bytes: usize, clock: Clock) -> BlockCache {
        let capacity = bytes - bytes / 8;
        let widest = capacity.saturating_mul(MAX_WIDENING);
        let [ahead, used, small] = [widest, widest, bytes / 128].map(fifo);
        let parts = Parts { ahead, used, small, capacity, limit: capacity, widened: None };
        BlockCache {
            clock,
            capacity,
            parts: Mutex::new(parts),
            tables: Mutex::new(fifo(bytes / 8)),
            last_miss: Mutex::default(),
        }
    }

    /// Its usual capacity.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Lets it hold `bytes` for a while, as far as it may be widened.
    pub fn widen(&self, bytes: usize) {
        let (bytes, parts) = (bytes.min(self.capacity.saturating_mul(MAX_WIDENING)), &mut *self.parts.lock());
        if bytes > self.capacity {
            (parts.limit, parts.widened) = (parts.limit.max(bytes), Some(self.clock.now()));
        }
    }

    /// A read through `link` of the first of these ranges of blocks of a cell that has one.
    pub fn get(
        &self,
        (serial, cell): (Serial, u32),
        mut ranges: impl Iterator<Item = Range<usize>>,
        link: &Arc<Link>,
        using: bool,
    ) -> Option<PendingRead> {
        let mut parts = self.parts.lock();
        ranges.find_map(|blocks| parts.get((serial, cell, blocks), link, using))
    }

    /// Whether more may be read ahead, and leave `reserve` bytes or a quarter of the cache for what is in use. Beyond this
    /// it would be dropped before its turn, and read twice.
    pub fn has_room_ahead(&self, reserve: usize) -> bool {
        let parts = &mut *self.parts.lock();
        let (room, Parts { ahead, widened, .. }) = (parts.room(), parts);
        // It is widened for helpers, which need their room while other streams read cells that are not lost.
        let most = room - if widened.is_some() { room / 4 } else { reserve.min(room / 4) };
        let is_full = |ahead: &Fifo<BlockKey, CacheEntry>| bytes_in(ahead) > most;
        while is_full(ahead)
            && ahead.back().is_some_and(|(_, oldest)| self.clock.since(oldest.value.1.get()) > READAHEAD_TTL)
        {
            ahead.pop_back();
        }
        !is_full(ahead)
    }

    /// Keeps a read that takes `bytes` of memory.
    pub fn keep(&self, key: BlockKey, reading: PendingRead, bytes: usize, using: bool) {
        let parts = &mut *self.parts.lock();
        let tier = match using {
            true if key.2.len() <= SMALL => &mut parts.small,
            true => &mut parts.used,
            false => &mut parts.ahead,
        };
        // One that is larger than the whole cache is not kept.
        let _ = tier.put_with_weight(key, Weighed { value: (reading, self.clock.now().into()), bytes });
        parts.trim();
    }

    /// Notes a miss, and says whether it takes up where the last one ended, as when packed small files are read in turn.
    pub fn follows_last_miss(&self, (serial, cell, blocks): &BlockKey) -> bool {
        let miss = ((*serial, *cell), blocks.start as u64..blocks.end as u64);
        self.last_miss.lock().follow(miss, |_| 1, ()).0.len > blocks.len() as u64
    }

    pub fn table(&self, serial: Serial, slot: usize) -> Option<Checksums> {
        self.tables.lock().peek(&(serial, slot)).map(|entry| entry.value.clone())
    }

    pub fn keep_table(&self, serial: Serial, slot: usize, table: &Checksums) {
        if table.intact {
            // As above.
            let _ = self
                .tables
                .lock()
                .put_with_weight((serial, slot), Weighed { value: table.clone(), bytes: table.bytes.len() });
        }
    }

    /// Drops what was read of a stripe, so that the next read asks the disks again.
    pub fn forget(&self, serial: Serial) {
        self.parts.lock().all().into_iter().for_each(|parts| parts.retain(|key, _| key.0 != serial));
    }

    pub fn expire(&self) {
        let parts = &mut *self.parts.lock();
        if parts.widened.take_if(|since| self.clock.since(since) > CACHE_HELPER_TTL).is_some() {
            parts.limit = self.capacity;
            parts.trim();
        }
        let used = if parts.widened.is_some() { CACHE_HELPER_TTL } else { CACHE_USED_TTL };
        for (parts, kept) in parts.all().into_iter().zip([CACHE_UNUSED_TTL, used, CACHE_USED_TTL]) {
            parts.retain(|_, entry| self.clock.since(entry.value.1.get()) < kept);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_is_made_again_is_not_taken_for_the_next_in_turn() {
        let cache = BlockCache::new(1 << 20, Clock::default());
        let follows = [4..5, 4..5, 5..6].map(|blocks| cache.follows_last_miss(&(Serial(1), 0, blocks)));
        assert_eq!(follows, [false, false, true]);
    }
}
