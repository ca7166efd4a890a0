//! Ranges of keys that are known to hold nothing but tombstones.
//!
//! A deleted key stays in memory as a tombstone until the next checkpoint. Without these ranges, each search among many
//! tombstones would pass over them all again, and a job that deletes as it goes would take quadratic time.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

use crate::meta::Key;

/// The start of each range, by its end. No two overlap.
#[derive(Default)]
pub struct Gaps(BTreeMap<Key, Key>);

impl Gaps {
    /// The first range that ends after `key`.
    fn after(&self, key: &Key) -> Option<(&Key, &Key)> {
        self.0.range((Excluded(key), Unbounded)).next()
    }

    /// The end of the range that `key` is in.
    pub fn end_of(&self, key: &Key) -> Option<Key> {
        self.after(key).filter(|(_, start)| *start <= key).map(|(end, _)| end.clone())
    }

    /// Notes that no key in `range` has a value.
    pub fn add(&mut self, Range { mut start, mut end }: Range<Key>) {
        while let Some((other, _)) = self.after(&start).filter(|(_, other_start)| **other_start <= end) {
            let Some((other_end, other_start)) = self.0.remove_entry(&other.clone()) else { break };
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        self.0.insert(end, start);
    }

    /// Notes that `key` may have a value from now on.
    pub fn fill(&mut self, key: &Key) {
        let Some((end, start)) = self.end_of(key).and_then(|end| self.0.remove_entry(&end)) else { return };
        let halves = [(key.clone(), start), (end, key.clone().name(&[0]))];
        self.0.extend(halves.into_iter().filter(|(end, start)| start < end));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Table;

    #[test]
    fn a_key_is_in_a_gap_exactly_if_one_was_noted_since_it_was_filled() {
        let (mut gaps, mut is_empty, mut rng) = (Gaps::default(), [false; 300], fastrand::Rng::with_seed(1));
        let key = |number: usize| Table::Inode.at(number as u64);
        for _ in 0..2000 {
            let start = rng.usize(..280);
            if rng.u8(..8) == 0 {
                let end = start + rng.usize(1..20);
                gaps.add(key(start)..key(end));
                is_empty[start..end].fill(true);
            } else {
                gaps.fill(&key(start));
                is_empty[start] = false;
            }
            for at in 0..is_empty.len() {
                let first_full = (at..).find(|later| !is_empty[*later]).unwrap();
                assert_eq!(gaps.end_of(&key(at)).is_some(), is_empty[at]);
                assert!(gaps.end_of(&key(at)).is_none_or(|end| end <= key(first_full)));
            }
        }
    }
}
