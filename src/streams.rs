//! Telling which accesses follow each other. Writes, readahead and the cache each keep a [`Streams`] of their own.

use std::ops::Range;

/// Accesses to `key` that have each begun near the end of the one before.
pub struct Stream<K, T> {
    key: K,
    /// The furthest that it has got.
    pub next: u64,
    /// How much it has accessed. An access that is only made again adds nothing.
    pub len: u64,
    /// What its owner keeps about it.
    pub state: T,
}

/// Up to `MAX` streams. The one that was used last is last.
pub struct Streams<K, T, const MAX: usize>(pub Vec<Stream<K, T>>);

impl<K, T, const MAX: usize> Default for Streams<K, T, MAX> {
    fn default() -> Self {
        Streams(Vec::new())
    }
}

impl<K: PartialEq, T, const MAX: usize> Streams<K, T, MAX> {
    /// Notes an access, and returns its stream and the others. It goes on from a stream whose end lies within `slack` of
    /// it, or else begins one with the state `new`.
    pub fn follow(
        &mut self,
        (key, range): (K, Range<u64>),
        slack: impl Fn(&Stream<K, T>) -> u64,
        new: T,
    ) -> (&mut Stream<K, T>, &[Stream<K, T>]) {
        let goes_on = |stream: &Stream<K, T>| {
            stream.key == key && (stream.next.abs_diff(range.start) <= slack(stream) || stream.next == range.end)
        };
        let found = self.0.iter().rposition(goes_on).map(|at| self.0.remove(at));
        let mut stream = found.unwrap_or(Stream { key, next: range.start, len: 0, state: new });
        stream.len += if stream.next == range.end { 0 } else { range.end - range.start };
        stream.next = stream.next.max(range.end);
        if self.0.len() == MAX {
            // Many scattered accesses must not push out a long stream.
            self.0.remove((0..MAX / 2).min_by_key(|at| self.0[*at].len).unwrap_or(0));
        }
        self.0.push(stream);
        let (stream, others) = self.0.split_last_mut().expect("it has just been added");
        (stream, others)
    }
}
