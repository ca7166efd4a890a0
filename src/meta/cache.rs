//! The pages of the index that were used lately.
//!
//! sled takes longer to find a page than a search takes within it, and reads and drops many neighbours with each.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::key::{Key, Table};
use super::page::Page;

/// Even the smallest cache keeps the few pages that one operation goes back to.
const MIN_CAPACITY: usize = 64 << 10;

/// Pages by their bounds, each with the first key that is known to fall into it.
type Generation = BTreeMap<Key, (Key, Arc<Page>)>;

/// The tables of old values and of shared ranges are small beside the others, and every change to a file that a
/// snapshot has goes back to them. So their pages are kept apart, where a walk over many files does not push them out.
/// The others borrow that room while it is empty.
pub struct PageCache {
    of_snapshots: Recent,
    others: Recent,
    bytes: usize,
}

impl PageCache {
    pub fn new(bytes: usize) -> PageCache {
        PageCache { of_snapshots: Recent::new(bytes - bytes / 4), others: Recent::new(bytes / 4), bytes }
    }

    fn part(&mut self, key: &Key) -> &mut Recent {
        if key.after(Table::Old).or(key.after(Table::Shared)).is_some() {
            &mut self.of_snapshots
        } else {
            &mut self.others
        }
    }

    /// The page that would hold `key`.
    pub fn get(&mut self, key: &Key) -> Option<Arc<Page>> {
        self.part(key).get(key)
    }

    /// Keeps the page that the index has given for `key`.
    pub fn keep(&mut self, key: &Key, page: Arc<Page>) {
        // Each part has two generations, and its old one may be as large as its young one can become.
        let of_snapshots = self.of_snapshots.young_bytes + usize::from(!self.of_snapshots.old.is_empty()) * self.bytes;
        self.others.capacity = self.bytes.saturating_sub(2 * of_snapshots).max(self.bytes / 4).max(MIN_CAPACITY);
        self.part(key).keep(key, page);
    }

    /// Drops the page that would hold `key`. One that spans two tables may be in both parts.
    pub fn forget(&mut self, key: &Key) {
        self.of_snapshots.forget(key);
        self.others.forget(key);
    }

    pub fn clear(&mut self) {
        for part in [&mut self.of_snapshots, &mut self.others] {
            *part = Recent::new(part.capacity);
        }
    }
}

/// When the young pages fill half of it they become the old ones, and those that were not used again go.
struct Recent {
    young: Generation,
    old: Generation,
    young_bytes: usize,
    capacity: usize,
}

fn find<'a>(generation: &'a Generation, key: &Key) -> Option<&'a (Key, Arc<Page>)> {
    generation.range(key..).next().map(|(_, found)| found).filter(|(first, _)| first <= key)
}

impl Recent {
    fn new(bytes: usize) -> Recent {
        Recent { young: Generation::new(), old: Generation::new(), young_bytes: 0, capacity: bytes.max(MIN_CAPACITY) }
    }

    fn get(&mut self, key: &Key) -> Option<Arc<Page>> {
        if let Some((_, page)) = find(&self.young, key) {
            return Some(page.clone());
        }
        let (first, page) = find(&self.old, key)?.clone();
        self.keep(&first, page.clone());
        Some(page)
    }

    fn keep(&mut self, key: &Key, page: Arc<Page>) {
        if self.young_bytes > self.capacity / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        let first = page.from(&[]).next().map_or(&key[..], |(first, _)| first.min(key)).into();
        let size = page.size();
        if self.young.insert(page.bound.clone(), (first, page)).is_none() {
            self.young_bytes += size;
        }
    }

    /// If it has not got the page of `key`, a later one may go instead.
    fn forget(&mut self, key: &Key) {
        for generation in [&mut self.young, &mut self.old] {
            if let Some(bound) = generation.range(key..).next().map(|(bound, _)| bound.clone()) {
                generation.remove(&bound);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::entries::push;
    use super::*;

    /// The page of the keys up to `10 * number + 9`, which has only the middle one.
    fn page(number: u64) -> Arc<Page> {
        let mut bytes = Vec::new();
        push(&mut bytes, (&Table::Inode.at(10 * number + 5), Some(&[0; 2000])));
        Arc::new(Page::new(&Table::Inode.at(10 * number + 9), &bytes).unwrap())
    }

    #[test]
    fn it_gives_only_the_present_page_of_a_key_and_keeps_to_its_size() {
        let (mut cache, mut rng, mut hits) = (Recent::new(0), fastrand::Rng::with_seed(1), 0);
        let mut pages: Vec<_> = (0..100).map(page).collect();
        for _ in 0..20_000 {
            let number = rng.usize(..pages.len());
            let key = Table::Inode.at(10 * number as u64 + rng.u64(..10));
            if rng.u8(..10) == 0 {
                cache.forget(&key);
                pages[number] = page(number as u64);
            } else if let Some(found) = cache.get(&key) {
                assert!(Arc::ptr_eq(&found, &pages[number]));
                hits += 1;
            } else {
                cache.keep(&key, pages[number].clone());
            }
            assert!((cache.young.len() + cache.old.len()) * pages[0].size() < MIN_CAPACITY * 9 / 8);
        }
        assert!(hits > 1000);
    }

    #[test]
    fn a_page_of_two_tables_is_forgotten_for_both() {
        let (mut cache, keys) = (PageCache::new(0), [Table::Snapshot.at(1), Table::Old.at(1)]);
        for changed in &keys {
            keys.iter().for_each(|key| cache.keep(key, Arc::new(Page::new(&Table::Lifetime.key(), &[]).unwrap())));
            assert!(keys.iter().all(|key| cache.get(key).is_some()));
            cache.forget(changed);
            assert!(keys.iter().all(|key| cache.get(key).is_none()));
        }
    }
}
