//! Noticing files that are read in order, and reading far enough ahead of them to keep every disk busy.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::shown::Shown;
use super::{Ino, extent};
use crate::clock::Clock;
use crate::store::{Located, Reader, Transactions};
use crate::streams::{Stream, Streams};
use crate::timeouts::{STREAM_ACTIVE, STREAM_TTL};

/// The kernel asks for at least this much at a time when it reads ahead itself.
const SEQUENTIAL: u64 = 64 << 10;
/// The kernel's requests reach different threads, and so arrive a little out of order.
const SLACK: u64 = 4 << 20;
/// A stream is followed once it has read this much.
const PROVEN: u64 = 1 << 20;
/// Two segments, which between them have data on nearly every disk.
const WAKE_AHEAD: u64 = 64 << 20;
const MAX_STREAMS: usize = 32;
/// On hard drives, a file of up to this length is read whole as soon as its start is, so that its seeks overlap.
const SHORT_FILE: u64 = 8 << 20;

struct ReadStream {
    /// Where readahead has got to.
    ahead: u64,
    used: Instant,
    /// Whether it has come to the end of its file.
    has_ended: bool,
}

type ReadStreams = Streams<Ino, ReadStream, MAX_STREAMS>;

pub struct Readahead {
    clock: Clock,
    transactions: Arc<Transactions>,
    reader: Arc<Reader>,
    /// It is locked before the tree.
    streams: Mutex<ReadStreams>,
}

impl Readahead {
    pub fn new(transactions: Arc<Transactions>, reader: Arc<Reader>, clock: Clock) -> Readahead {
        Readahead { clock, transactions, reader, streams: Mutex::default() }
    }

    /// Notes a read of a file of `size` bytes, which begins with `located`, and starts to read what is likely to follow.
    /// A short read may be a mere look at the file's type, and starts nothing.
    pub fn follow(&self, (ino, size): (Ino, u64), read: &Range<u64>, located: &[Located]) {
        if read.end - read.start < SEQUENTIAL {
            return;
        }
        {
            // The kernel asks for several pieces at once. The others wait here, and then find theirs on the way.
            let streams = &mut *self.streams.lock();
            if let Some((range, streams)) = self.next_step(streams, (ino, size), read) {
                let mut ahead = self.locate(ino, &range);
                // A step that ended within a shard would cost its drive another seek for the rest.
                let rest = ahead.last().map_or(0, |last| self.reader.rest_of_shard(last));
                ahead.extend(self.locate(ino, &(range.end..size.min(range.end + rest))));
                self.reader.read_ahead(&ahead, streams);
            }
        }
        // The drives that hold the file start together. Otherwise its reader would wait for each in turn.
        if self.reader.may_be_asleep(located) {
            self.reader.wake(&self.locate(ino, &(read.start..read.start.saturating_add(WAKE_AHEAD))));
        }
    }

    /// What to read ahead for a read, if anything is due, and how many streams are active.
    fn next_step(
        &self,
        streams: &mut ReadStreams,
        (ino, size): (Ino, u64),
        read: &Range<u64>,
    ) -> Option<(Range<u64>, usize)> {
        let now = self.clock.now();
        streams.0.retain(|stream| now - stream.state.used < STREAM_TTL);
        let new = ReadStream { ahead: read.start, used: now, has_ended: false };
        let (Stream { next, len, state, .. }, others) =
            streams.follow((ino, read.clone()), |stream| SLACK.min(stream.len), new);
        (state.used, state.has_ended) = (now, *next >= size);
        let is_active = |other: &&Stream<_, ReadStream>| {
            other.len > PROVEN && !other.state.has_ended && now - other.state.used < STREAM_ACTIVE
        };
        let active = 1 + others.iter().filter(is_active).count();
        let wanted = if size <= SHORT_FILE && state.ahead < size.min(PROVEN / 2) && self.reader.has_hard_drives() {
            0..size
        } else {
            let window = (*len > PROVEN && state.ahead < size).then(|| self.reader.readahead_window(*len, active))?;
            let (start, end) = (state.ahead.max(read.start), next.saturating_add(window));
            // It goes in long steps, so that what lies together is asked for together.
            (end >= start.saturating_add(PROVEN.max(window / 4))).then_some(start..end.min(size))?
        };
        state.ahead = wanted.end;
        Some((wanted, active))
    }

    fn locate(&self, ino: Ino, range: &Range<u64>) -> Vec<Located> {
        if range.is_empty() {
            return Vec::new();
        }
        let view = self.transactions.view();
        // An error here is met again, and reported, by the read itself.
        let places = |(Shown { files, ino }, _)| extent::places(&view, &files, ino, range);
        let extents = Shown::file(view.tree(), ino).and_then(places).unwrap_or_default();
        extents.iter().filter_map(|extent| view.locate_sealed(extent.span).ok()?).collect()
    }
}
