//! The figures of one disk's I/O since the pool was opened. Its scheduler keeps them, and they outlast its links.
//!
//! All totals only grow, so whoever watches takes the difference of two readings, and any number can watch.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::IoClass;

/// The upper bounds of the bins of a [`Histogram`], in seconds.
pub const LATENCY_BOUNDS: [f64; 17] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];
/// The longest transfers that count as short, and as of middling length.
const LENGTH_BOUNDS: [usize; 2] = [128 << 10, 2 << 20];

/// The calls that are counted. Others, such as listing and removing, move no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Sync,
}

impl Operation {
    pub const ALL: [Operation; 3] = [Operation::Read, Operation::Write, Operation::Sync];

    pub fn name(self) -> &'static str {
        match self {
            Operation::Read => "read",
            Operation::Write => "write",
            Operation::Sync => "sync",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClassTotals {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The calls that have succeeded, and the time that they took at the disk.
    pub calls: u64,
    pub call_seconds: f64,
    /// The jobs that wait or run now.
    pub queued: u64,
    /// `queued`, summed over time. Its growth in a second is the mean length of the queue.
    pub queued_seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// The calls up to each of [`LATENCY_BOUNDS`] and over the one before, and last those that took longer still.
    pub bins: [u64; LATENCY_BOUNDS.len() + 1],
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct IoTotals {
    /// In the order of [`IoClass::ALL`].
    pub classes: [ClassTotals; IoClass::ALL.len()],
    /// In the order of [`Operation::ALL`].
    pub latencies: [Histogram; Operation::ALL.len()],
}

/// Some reads or writes of about one length.
#[derive(Clone, Copy, Debug, Default)]
pub struct Transfers {
    pub calls: u64,
    pub bytes: u64,
    /// The time that they took, where calls that were at the disk together have shared it.
    pub seconds: f64,
}

/// Short, middling and long reads, and then the same of writes. Only calls of one kind are fit to compare.
pub type TransfersByKind = [Transfers; 2 * (LENGTH_BOUNDS.len() + 1)];

/// A call that has succeeded.
pub(super) struct Completion {
    pub operation: Operation,
    pub bytes: usize,
    pub took: Duration,
    /// How many calls were at the disk, with this one. Absent if the drive may have had to start first.
    pub depth: Option<usize>,
}

/// No other lock is taken while its own is held.
#[derive(Default)]
pub struct Meter(Mutex<Readings>);

#[derive(Default)]
struct Readings {
    totals: IoTotals,
    /// Up to when each class's `queued_seconds` have been summed.
    summed: [Option<Instant>; IoClass::ALL.len()],
    transfers: TransfersByKind,
}

impl Readings {
    /// The totals of `class`, with its queue summed up to `now`.
    fn class_at(&mut self, class: IoClass, now: Instant) -> &mut ClassTotals {
        let (totals, summed) = (&mut self.totals.classes[class as usize], &mut self.summed[class as usize]);
        // Another thread may have read the clock later, and got here first.
        let since = summed.replace(summed.map_or(now, |summed| summed.max(now))).unwrap_or(now);
        totals.queued_seconds += totals.queued as f64 * now.saturating_duration_since(since).as_secs_f64();
        totals
    }
}

impl Meter {
    pub(super) fn note_queued(&self, class: IoClass, now: Instant) {
        self.0.lock().class_at(class, now).queued += 1;
    }

    pub(super) fn note_dequeued(&self, class: IoClass, now: Instant) {
        self.0.lock().class_at(class, now).queued -= 1;
    }

    pub(super) fn note_call(&self, class: IoClass, Completion { operation, bytes, took, depth }: Completion) {
        let (Readings { totals, transfers, .. }, seconds) = (&mut *self.0.lock(), took.as_secs_f64());
        let (of_class, histogram) = (&mut totals.classes[class as usize], &mut totals.latencies[operation as usize]);
        of_class.calls += 1;
        of_class.call_seconds += seconds;
        histogram.bins[LATENCY_BOUNDS.partition_point(|bound| *bound < seconds)] += 1;
        histogram.seconds += seconds;
        let (moved, first_kind) = match operation {
            Operation::Read => (&mut of_class.read_bytes, 0),
            Operation::Write => (&mut of_class.written_bytes, LENGTH_BOUNDS.len() + 1),
            Operation::Sync => return,
        };
        *moved += bytes as u64;
        if let Some(depth) = depth {
            let kind = &mut transfers[first_kind + LENGTH_BOUNDS.partition_point(|bound| *bound < bytes)];
            kind.calls += 1;
            kind.bytes += bytes as u64;
            kind.seconds += seconds / depth.max(1) as f64;
        }
    }

    pub fn totals(&self, now: Instant) -> IoTotals {
        let readings = &mut *self.0.lock();
        IoClass::ALL.into_iter().for_each(|class| _ = readings.class_at(class, now));
        readings.totals
    }

    pub fn read_bytes(&self) -> u64 {
        self.0.lock().totals.classes.iter().map(|class| class.read_bytes).sum()
    }

    pub fn written_bytes(&self) -> u64 {
        self.0.lock().totals.classes.iter().map(|class| class.written_bytes).sum()
    }

    /// The transfers since the last call, for the one who compares the disks.
    pub fn take_transfers(&self) -> TransfersByKind {
        std::mem::take(&mut self.0.lock().transfers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_summed_over_time_also_while_its_jobs_hang() {
        let (meter, began) = (Meter::default(), Instant::now());
        let at = |seconds| began + Duration::from_secs(seconds);
        meter.note_queued(IoClass::Scrub, at(0));
        meter.note_queued(IoClass::Scrub, at(1));
        meter.note_dequeued(IoClass::Scrub, at(3));
        let classes = meter.totals(at(10)).classes;
        assert_eq!(
            classes.map(|class| (class.queued, class.queued_seconds)),
            [(0, 0.0), (0, 0.0), (1, 12.0), (0, 0.0)]
        );
    }

    #[test]
    fn a_call_on_a_bound_is_in_that_bin_and_a_start_is_not_held_against_a_drive() {
        let meter = Meter::default();
        for (millis, depth) in [(1000, Some(4)), (1001, Some(1)), (31_000, None)] {
            let took = Duration::from_millis(millis);
            meter.note_call(IoClass::Users, Completion { operation: Operation::Write, bytes: 4096, took, depth });
        }
        assert_eq!(meter.totals(Instant::now()).latencies[1].bins[12..], [1, 1, 0, 0, 0, 1]);
        let Transfers { calls, seconds, .. } = meter.take_transfers()[3];
        assert!(calls == 2 && (seconds - 1.251).abs() < 1e-9 && meter.written_bytes() == 3 * 4096);
    }
}
