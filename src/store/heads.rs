//! Choosing the open segment that a write goes to.
//!
//! All writes share one, which packs small files and keeps a lone writer's files in their order. A long stream of
//! writes that others cut into gets a segment of its own, so that reading it back fetches nothing of theirs.

use crate::streams::{Stream, Streams};

/// The places where a segment may be open. Each that is in use takes a segment of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Head(usize);

const HEADS: usize = 8;
/// So many streams are told apart.
const MAX_STREAMS: usize = 32;
/// A stream is long once it has written this part of a segment since a commit. Each commit seals every open segment, so
/// a shorter one would make stripes that are not worth their syncs.
const LONG: u64 = 16;

impl Head {
    pub const COMMON: Head = Head(0);
    /// For the scattered bytes of the common segment, once they are in order.
    pub const SORTED: Head = Head(HEADS);
    pub const COUNT: usize = HEADS + 1;
}

#[derive(Default)]
pub struct Heads {
    /// By inode.
    streams: Streams<u64, WriteStream, MAX_STREAMS>,
    /// Counts the bytes written, and stands for time.
    clock: u64,
    /// When each head was last written to, or 0 if it is free.
    used: [u64; HEADS],
}

struct WriteStream {
    /// Its bytes since the last commit.
    written: u64,
    head: Head,
    used: u64,
}

impl Heads {
    /// Notes a write of `len` bytes at `offset` of `inode`, where a full segment has `segment` bytes.
    pub fn route(&mut self, (inode, offset): (u64, u64), len: u64, segment: u64) -> Head {
        let long = segment / LONG;
        // The writes of a file server, or of the kernel's write-back, come a little out of order.
        let slack = |Stream { state, .. }: &Stream<_, WriteStream>| match state.head {
            Head::COMMON => state.written.min(long),
            _ => long,
        };
        let new = WriteStream { written: 0, head: Head::COMMON, used: 0 };
        let stream = &mut self.streams.follow((inode, offset..offset + len), slack, new).0.state;
        if stream.written >= long && self.used[stream.head.0] != stream.used {
            // It takes the head that has gone unused for longest, if others have written a segment since.
            let is_idle = |head: &usize| self.used[*head] == 0 || self.clock - self.used[*head] > segment;
            stream.head = (1..HEADS).min_by_key(|head| self.used[*head]).filter(is_idle).map_or(stream.head, Head);
        }
        self.clock += len;
        (stream.written, stream.used, self.used[stream.head.0]) = (stream.written + len, self.clock, self.clock);
        stream.head
    }

    /// Notes a commit. Only the streams that were long since the last one keep their heads.
    pub fn begin_anew(&mut self, segment: u64) {
        self.streams.0.retain_mut(|stream| std::mem::take(&mut stream.state.written) >= segment / LONG);
        for head in (1..HEADS).filter(|head| self.streams.0.iter().all(|stream| stream.state.head.0 != *head)) {
            self.used[head] = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const SEGMENT: u64 = 1600;

    /// The heads that `files` get, each writing 10 bytes at each of these turns.
    fn side_by_side(streams: &mut Heads, files: u64, turns: std::ops::Range<u64>) -> Vec<BTreeSet<Head>> {
        let mut heads = vec![BTreeSet::new(); files as usize];
        for (turn, file) in turns.flat_map(|turn| (0..files).map(move |file| (turn, file))) {
            heads[file as usize].insert(streams.route((file, turn * 10), 10, SEGMENT));
        }
        heads
    }

    #[test]
    fn files_that_are_written_in_turn_share_a_segment() {
        let mut streams = Heads::default();
        assert!((0..5000).all(|at| streams.route((at / 100, at % 100 * 10), 10, SEGMENT) == Head::COMMON));
    }

    #[test]
    fn eight_long_streams_are_kept_apart_among_small_files_and_across_a_commit() {
        let mut streams = Heads::default();
        side_by_side(&mut streams, 8, 0..11);
        let heads = side_by_side(&mut streams, 8, 11..100);
        assert_eq!(heads.iter().map(BTreeSet::len).sum::<usize>(), 8);
        assert_eq!(heads.iter().flatten().collect::<BTreeSet<_>>().len(), 8);
        assert!((100..200).all(|file| streams.route((file, 0), 1, SEGMENT) == Head::COMMON));
        streams.begin_anew(SEGMENT);
        assert_eq!(side_by_side(&mut streams, 8, 100..200), heads);
    }

    #[test]
    fn streams_that_commit_often_share_a_segment() {
        let mut streams = Heads::default();
        side_by_side(&mut streams, 4, 0..100);
        for turn in (100..200).step_by(5) {
            streams.begin_anew(SEGMENT);
            let heads = side_by_side(&mut streams, 4, turn..turn + 5);
            assert_eq!(heads.iter().flatten().all(|head| *head == Head::COMMON), turn > 100);
        }
    }
}
