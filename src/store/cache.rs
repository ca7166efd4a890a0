//! Blocks that were read lately or are being read now.
//!
//! The kernel caches files, so this only has to bridge readahead to the read, and let a repair use the helpers that
//! were just served. Entries leave in the order that they came, and soon after they were used.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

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
    /// The blocks, or `None` if they are not there by `deadline`.
    pub fn wait(&self, deadline: Option<Instant>) -> Option<DiskResult<Part>> {
        let parts = deadline.map_or_else(|| Some(self.ticket.wait()), |deadline| self.ticket.wait_until(deadline))?;
        Some(parts.map(|parts| parts[self.index].clone()))
    }
}

type Parts = Mutex<Fifo<Key, (Reading, Instant)>>;

pub struct Cache {
    large: Parts,
    /// These are kept apart, and few, so that random reads use the same warm memory again and again.
    small: Parts,
    tables: Mutex<Fifo<(Serial, usize), Checksums>>,
    /// The last blocks that a read had to wait for.
    last_miss: Mutex<Option<Key>>,
}

struct Fifo<K, V> {
    entries: HashMap<K, V>,
    order: VecDeque<(K, usize)>,
    bytes: usize,
    capacity: usize,
}

impl<K: Clone + Eq + Hash, V> Fifo<K, V> {
    fn new(capacity: usize) -> Self {
        Fifo { entries: HashMap::new(), order: VecDeque::new(), bytes: 0, capacity }
    }

    fn insert(&mut self, key: K, value: V, bytes: usize) {
        if self.entries.insert(key.clone(), value).is_some() {
            return;
        }
        self.order.push_back((key, bytes));
        self.bytes += bytes;
        while self.bytes > self.capacity
            && let Some((oldest, bytes)) = self.order.pop_front()
        {
            self.entries.remove(&oldest);
            self.bytes -= bytes;
        }
    }

    fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.entries.retain(|key, value| keep(key, value));
        self.order.retain(|(key, _)| self.entries.contains_key(key));
        self.bytes = self.order.iter().map(|(_, bytes)| bytes).sum();
    }
}

impl Cache {
    pub fn new(bytes: usize) -> Cache {
        Cache {
            large: Mutex::new(Fifo::new(bytes - bytes / 8)),
            small: Mutex::new(Fifo::new(bytes / 128)),
            tables: Mutex::new(Fifo::new(bytes / 8)),
            last_miss: Mutex::default(),
        }
    }

    fn parts(&self, key: &Key, using: bool) -> &Parts {
        if using && key.2.len() <= SMALL { &self.small } else { &self.large }
    }

    pub fn capacity(&self) -> usize {
        self.large.lock().capacity
    }

    /// The read of `key` through `link`, if there is one.
    pub fn get(&self, key: &Key, link: &Arc<Link>, using: bool) -> Option<Reading> {
        [&self.large, &self.small].into_iter().find_map(|parts| {
            let mut parts = parts.lock();
            let (reading, expiry) =
                parts.entries.get_mut(key).filter(|(reading, _)| Arc::ptr_eq(reading.ticket.link(), link))?;
            if using {
                *expiry = Instant::now() + KEPT_AFTER_USE;
            }
            Some(reading.clone())
        })
    }

    /// Keeps a read that takes `bytes` of memory.
    pub fn keep(&self, key: Key, reading: Reading, bytes: usize, using: bool) {
        let expiry = Instant::now() + if using { KEPT_AFTER_USE } else { KEPT_UNUSED };
        self.parts(&key, using).lock().insert(key, (reading, expiry), bytes + 4096);
    }

    /// Notes a miss, and says whether it takes up where the last one ended, as when packed small files are read in turn.
    pub fn follows_last_miss(&self, key: &Key) -> bool {
        let last = self.last_miss.lock().replace(key.clone());
        last.is_some_and(|last| {
            (last.0, last.1) == (key.0, key.1) && (last.2.end - 1..=last.2.end + 1).contains(&key.2.start)
        })
    }

    pub fn table(&self, serial: Serial, slot: usize) -> Option<Checksums> {
        self.tables.lock().entries.get(&(serial, slot)).cloned()
    }

    pub fn keep_table(&self, serial: Serial, slot: usize, table: &Checksums) {
        if table.intact {
            self.tables.lock().insert((serial, slot), table.clone(), table.bytes.len() + 4096);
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
            parts.lock().retain(|_, (_, expiry)| *expiry > now);
        }
    }
}
