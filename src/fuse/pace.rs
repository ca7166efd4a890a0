//! Finding out whether a program's reads from the disks go faster within an exchange.
//!
//! That depends on the machine. On one host they took 0.7 times as long within one, and on another twice as long. So both
//! ways are timed now and then.

use std::time::Duration;

/// The reads that are timed together. Most of them come after an exchange has got going.
const BATCH: usize = 128;
/// One batch in so many tries the way that was slower.
const BATCHES: u64 = 32;

#[derive(Default)]
pub struct Pace {
    prefers_exchange: bool,
    /// From each reply to the next, in this batch.
    times: Vec<Duration>,
    batch: u64,
    /// The median of the last batch.
    last: Duration,
}

impl Pace {
    fn is_trying(&self) -> bool {
        self.batch % BATCHES == 1
    }

    pub fn wants_exchange(&self) -> bool {
        self.prefers_exchange != self.is_trying()
    }

    /// Notes how long after the reply to one read the next was answered.
    pub fn note(&mut self, time: Duration) {
        self.times.push(time);
        if self.times.len() < BATCH {
            return;
        }
        let median = *self.times.select_nth_unstable(BATCH / 2).1;
        if self.is_trying() {
            let (within, without) = if self.prefers_exchange { (self.last, median) } else { (median, self.last) };
            // An exchange keeps a core busy, which a tie is not worth.
            self.prefers_exchange = within < without - without / 20;
        }
        self.times.clear();
        (self.last, self.batch) = (median, self.batch + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of reads that are served within an exchange, where they take these microseconds.
    fn share_within(pace: &mut Pace, within: u64, without: u64) -> f64 {
        let reads = 20 * BATCH * BATCHES as usize;
        let served = (0..reads).filter(|read| {
            let (is_within, hiccup) = (pace.wants_exchange(), if read % 50 == 0 { 2000 } else { 0 });
            pace.note(Duration::from_micros(if is_within { within } else { without } + hiccup));
            is_within
        });
        served.count() as f64 / reads as f64
    }

    #[test]
    fn the_faster_way_is_kept_to_while_the_machine_changes() {
        let pace = &mut Pace::default();
        assert!(share_within(pace, 150, 220) > 0.95);
        assert!(share_within(pace, 440, 220) < 0.05);
        assert!(share_within(pace, 150, 220) > 0.95);
        assert!(share_within(pace, 218, 220) < 0.05);
    }
}
