//! How often the kernel refers to each inode. It may hold every inode of the pool, so a count takes about a byte.

use std::collections::BTreeMap;

use super::Ino;

/// The inodes whose counts are kept together. Those made together have neighbouring numbers.
const NEIGHBOURS: u64 = 32;

#[derive(Default)]
pub struct ReferenceCounts {
    small: BTreeMap<u64, [u8; NEIGHBOURS as usize]>,
    /// What each count has beyond the most that a byte holds.
    excess: BTreeMap<Ino, u64>,
}

impl ReferenceCounts {
    pub fn get(&self, ino: Ino) -> u64 {
        let small = self.small.get(&(ino.0 / NEIGHBOURS)).map_or(0, |counts| counts[(ino.0 % NEIGHBOURS) as usize]);
        u64::from(small) + self.excess.get(&ino).copied().unwrap_or(0)
    }

    /// Returns the new count.
    pub fn change(&mut self, ino: Ino, change: impl FnOnce(u64) -> u64) -> u64 {
        let (count, key) = (change(self.get(ino)), ino.0 / NEIGHBOURS);
        let (counts, small) = (self.small.entry(key).or_default(), u8::try_from(count).unwrap_or(u8::MAX));
        counts[(ino.0 % NEIGHBOURS) as usize] = small;
        if counts.iter().all(|count| *count == 0) {
            self.small.remove(&key);
        }
        match count - u64::from(small) {
            0 => self.excess.remove(&ino),
            excess => self.excess.insert(ino, excess),
        };
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_agree_with_a_plain_map_and_leave_nothing_behind() {
        let (mut counts, mut plain, mut random) = (ReferenceCounts::default(), [0; 100], fastrand::Rng::with_seed(1));
        for _ in 0..10_000 {
            let (ino, step) = (random.usize(..plain.len()), random.i64(-150..150));
            plain[ino] = u64::saturating_add_signed(plain[ino], step);
            assert_eq!(counts.change(Ino(ino as u64), |count| count.saturating_add_signed(step)), plain[ino]);
        }
        (0..100).for_each(|ino| _ = counts.change(Ino(ino), |count| count - plain[ino as usize]));
        assert!(counts.small.is_empty() && counts.excess.is_empty());
    }
}
