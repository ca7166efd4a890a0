//! Noticing files that are read in order, and reading far enough ahead of them to keep every disk busy.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::shown::Shown;
use super::{Ino, extent};
use crate::clock::Clock;
use crate::store::{Located, Reader, Transactions};
use crate::timeouts::{STREAM_ACTIVE, STREAM_TTL};

/// The kernel asks for at least this much at a time when it reads ahead itself.
const SEQUENTIAL: usize = 64 << 10;
/// The kernel's requests reach different threads, and so arrive a little out of order.
const SLACK: u64 = 4 << 20;
/// A stream is followed once it has read this much.
const PROVEN: u64 = 1 << 20;
/// Two segments, which between them have data on nearly every disk.
const WAKE_AHEAD: u64 = 64 << 20;
const MAX_STREAMS: usize = 32;

#[derive(Default)]
struct ReadStreams(Vec<ReadStream>);

struct ReadStream {
    ino: Ino,
    next: u64,
    read: u64,
    /// Where readahead has got to.
    ahead: u64,
    used: Instant,
}

impl ReadStreams {
    /// Notes a read, and returns what to read ahead for it, and how many streams are active.
    fn follow(&mut self, ino: Ino, offset: u64, len: u64, budget: u64, now: Instant) -> Option<(Range<u64>, usize)> {
        self.0.retain(|stream| now - stream.used < STREAM_TTL);
        let found = self
            .0
            .iter()
            .position(|stream| stream.ino == ino && stream.next.abs_diff(offset) <= SLACK.min(stream.read));
        let mut stream =
            found.map_or(ReadStream { ino, next: offset, read: 0, ahead: offset, used: now }, |at| self.0.remove(at));
        (stream.next, stream.read, stream.used) = (stream.next.max(offset.saturating_add(len)), stream.read + len, now);
        let others = self.0.iter().filter(|other| other.read > PROVEN && now - other.used < STREAM_ACTIVE).count();
        let window = (stream.read * 4).min(budget / (others as u64 + 1));
        let wanted = stream.ahead.max(offset)..stream.next.saturating_add(window);
        // It goes in long steps, so that what lies together is asked for together.
        let due = stream.read > PROVEN && wanted.end >= wanted.start.saturating_add(PROVEN.max(window / 4));
        if due {
            stream.ahead = wanted.end;
        }
        if self.0.len() == MAX_STREAMS {
            self.0.remove(0);
        }
        self.0.push(stream);
        due.then_some((wanted, others + 1))
    }
}

pub struct Readahead {
    clock: Clock,
    transactions: Arc<Transactions>,
    reader: Arc<Reader>,
    streams: Mutex<ReadStreams>,
}

impl Readahead {
    pub fn new(transactions: Arc<Transactions>, reader: Arc<Reader>, clock: Clock) -> Readahead {
        Readahead { clock, transactions, reader, streams: Mutex::default() }
    }

    /// Notes a read, and starts to read what is likely to follow it.
    pub fn follow(&self, ino: Ino, offset: u64, len: usize) {
        if len < SEQUENTIAL {
            return;
        }
        let Some((range, streams)) =
            self.streams.lock().follow(ino, offset, len as u64, self.reader.readahead_budget(), self.clock.now())
        else {
            return;
        };
        self.reader.read_ahead(&self.locate(ino, &range), streams);
    }

    /// Starts together the drives that hold a file from `offset` on. Otherwise its reader would wait for each in turn.
    /// A short read may be a mere look at the file's type, and starts no others.
    pub fn wake(&self, ino: Ino, offset: u64, len: usize) {
        if len >= SEQUENTIAL {
            self.reader.wake(&self.locate(ino, &(offset..offset.saturating_add(WAKE_AHEAD))));
        }
    }

    fn locate(&self, ino: Ino, range: &Range<u64>) -> Vec<Located> {
        let view = self.transactions.view();
        // An error here is met again, and reported, by the read itself.
        let places = |(Shown { files, ino }, _)| extent::places(&view, &files, ino, range);
        let extents = Shown::file(view.tree(), ino).and_then(places).unwrap_or_default();
        extents.iter().filter_map(|extent| view.locate_sealed(extent.span).ok()?).collect()
    }
}
