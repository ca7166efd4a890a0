//! Blocks that were read lately or are being read now.
//!
//! The kernel caches files, so this only has to bridge readahead to the read, and let a repair use the helpers that
//! were just served. Entries leave in the order that they came, and soon after they were used.

use std::cell::Cell;
use std::hash::{Hash, RandomState};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clru::{CLruCache, WeightScale};
use parking_lot::Mutex;

use super::shard::{Checksums, Part};
use crate::disk::{DiskResult, Link, Serial, Ticket};

/// The most blocks of a small read.
const SMALL: usize = 3;
const KEPT_AFTER_USE: Duration = Duration::from_secs(1);
const KEPT_UNUSED: Duration = Duration::from_secs(60);

/// A stripe, a cell, and blocks of it.
pub type Key = (Serial, u32, Range<usize>);

/// One cell's share of a read that has been started.
#[derive(Clone)]
pub struct Reading {
    pub ticket: Ticket<Arc<[Part]>>,
    pub index: usize,
}

impl Reading {
    /// The blocks, or `None` if they are not there by `deadline` and their disk is slow.
    pub fn wait(&self, deadline: Option<Instant>) -> Option<DiskResult<Part>> {
        let parts =
            deadline.map_or_else(|| Some(self.ticket.wait()), |deadline| self.ticket.wait_unless_slow(deadline))?;
        Some(parts.map(|parts| parts[self.index].clone()))
    }
}

type Parts = Mutex<Fifo<Key, (Reading, Cell<Instant>)>>;

pub struct Cache {
    large: Parts,
    /// These are kept apart, and few, so that random reads use the same warm memory again and again.
    small: Parts,
    tables: Mutex<Fifo<(Serial, usize), Checksums>>,
    /// The last blocks that a read had to wait for.
    last_miss: Mutex<Option<Key>>,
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

fn fifo<K: Eq + Hash, V>(bytes: usize) -> Mutex<Fifo<K, V>> {
    Mutex::new(CLruCache::with_scale(NonZeroUsize::new(bytes).unwrap_or(NonZeroUsize::MIN), ByBytes))
}

impl Cache {
    pub fn new(bytes: usize) -> Cache {
        Cache {
            large: fifo(bytes - bytes / 8),
            small: fifo(bytes / 128),
            tables: fifo(bytes / 8),
            last_miss: Mutex::default(),
        }
    }

    fn parts(&self, key: &Key, using: bool) -> &Parts {
        if using && key.2.len() <= SMALL { &self.small } else { &self.large }
    }

    pub fn capacity(&self) -> usize {
        self.large.lock().capacity()
    }

    /// The read of `key` through `link`, if there is one.
    pub fn get(&self, key: &Key, link: &Arc<Link>, using: bool) -> Option<Reading> {
        [&self.large, &self.small].into_iter().find_map(|parts| {
            let parts = parts.lock();
            let (reading, expiry) =
                &parts.peek(key).filter(|entry| Arc::ptr_eq(entry.value.0.ticket.link(), link))?.value;
            if using {
                expiry.set(Instant::now() + KEPT_AFTER_USE);
            }
            Some(reading.clone())
        })
    }

    /// Keeps a read that takes `bytes` of memory.
    pub fn keep(&self, key: Key, reading: Reading, bytes: usize, using: bool) {
        let expiry = Instant::now() + if using { KEPT_AFTER_USE } else { KEPT_UNUSED };
        // One that is larger than the whole cache is not kept.
        let _ = self.parts(&key, using).lock().put_with_weight(key, Weighed { value: (reading, expiry.into()), bytes });
    }

    /// Notes a miss, and says whether it takes up where the last one ended, as when packed small files are read in turn.
    pub fn follows_last_miss(&self, key: &Key) -> bool {
        let last = self.last_miss.lock().replace(key.clone());
        last.is_some_and(|last| {
            (last.0, last.1) == (key.0, key.1) && (last.2.end - 1..=last.2.end + 1).contains(&key.2.start)
        })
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
        for parts in [&self.large, &self.small] {
            parts.lock().retain(|key, _| key.0 != serial);
        }
    }

    pub fn expire(&self) {
        let now = Instant::now();
        for parts in [&self.large, &self.small] {
            parts.lock().retain(|_, entry| entry.value.1.get() > now);
        }
    }
}
