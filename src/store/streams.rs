//! Choosing the open segment that a write goes to.
//!
//! All writes share one, which packs small files and keeps a lone writer's files in their order. A long stream of
//! writes that others cut into gets a segment of its own, so that reading it back fetches nothing of theirs.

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
pub struct Streams {
    /// The one that wrote last is last.
    streams: Vec<Stream>,
    /// Counts the bytes written, and stands for time.
    clock: u64,
    /// When each head was last written to, or 0 if it is free.
    used: [u64; HEADS],
}

struct Stream {
    inode: u64,
    next: u64,
    /// Its bytes since the last commit.
    written: u64,
    head: Head,
    used: u64,
}

impl Streams {
    /// Notes a write of `len` bytes at `offset` of `inode`, where a full segment has `segment` bytes.
    pub fn route(&mut self, (inode, offset): (u64, u64), len: u64, segment: u64) -> Head {
        let long = segment / LONG;
        // The writes of a file server, or of the kernel's write-back, come a little out of order.
        let is_near = |stream: &Stream| stream.next.abs_diff(offset) <= stream.slack(long);
        let goes_on = |stream: &Stream| stream.inode == inode && (is_near(stream) || stream.next == offset + len);
        let mut stream = match self.streams.iter().rposition(goes_on) {
            Some(at) => self.streams.remove(at),
            None => Stream { inode, next: offset, written: 0, head: Head::COMMON, used: 0 },
        };
        if stream.written >= long && self.used[stream.head.0] != stream.used {
            stream.head = self.idle_head(segment).unwrap_or(stream.head);
        }
        self.clock += len;
        (stream.next, stream.written) = (stream.next.max(offset + len), stream.written + len);
        (stream.used, self.used[stream.head.0]) = (self.clock, self.clock);
        let head = stream.head;
        if self.streams.len() == MAX_STREAMS {
            // Many small writes must not push out a stream.
            let is_short = |old: &Stream| old.written < long && old.head == Head::COMMON;
            self.streams.remove(self.streams[..MAX_STREAMS / 2].iter().position(is_short).unwrap_or(0));
        }
        self.streams.push(stream);
        head
    }

    /// The head that has gone unused for longest, if others have written a segment since.
    fn idle_head(&self, segment: u64) -> Option<Head> {
        let head = (1..HEADS).min_by_key(|head| self.used[*head])?;
        (self.used[head] == 0 || self.clock - self.used[head] > segment).then_some(Head(head))
    }

    /// Notes a commit. Only the streams that were long since the last one keep their heads.
    pub fn begin_anew(&mut self, segment: u64) {
        self.streams.retain_mut(|stream| std::mem::take(&mut stream.written) >= segment / LONG);
        for head in (1..HEADS).filter(|head| self.streams.iter().all(|stream| stream.head.0 != *head)) {
            self.used[head] = 0;
        }
    }
}

impl Stream {
    fn slack(&self, long: u64) -> u64 {
        if self.head == Head::COMMON { self.written.min(long) } else { long }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const SEGMENT: u64 = 1600;

    /// The heads that `files` get, each writing 10 bytes at each of these turns.
    fn side_by_side(streams: &mut Streams, files: u64, turns: std::ops::Range<u64>) -> Vec<BTreeSet<Head>> {
        let mut heads = vec![BTreeSet::new(); files as usize];
        for (turn, file) in turns.flat_map(|turn| (0..files).map(move |file| (turn, file))) {
            heads[file as usize].insert(streams.route((file, turn * 10), 10, SEGMENT));
        }
        heads
    }

    #[test]
    fn files_that_are_written_in_turn_share_a_segment() {
        let mut streams = Streams::default();
        assert!((0..5000).all(|at| streams.route((at / 100, at % 100 * 10), 10, SEGMENT) == Head::COMMON));
    }

    #[test]
    fn eight_long_streams_are_kept_apart_among_small_files_and_across_a_commit() {
        let mut streams = Streams::default();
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
        let mut streams = Streams::default();
        side_by_side(&mut streams, 4, 0..100);
        for turn in (100..200).step_by(5) {
            streams.begin_anew(SEGMENT);
            let heads = side_by_side(&mut streams, 4, turn..turn + 5);
            assert_eq!(heads.iter().flatten().all(|head| *head == Head::COMMON), turn > 100);
        }
    }
}
