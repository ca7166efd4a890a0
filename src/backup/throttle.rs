//! Keeping what is sent within a rate.

use std::io::{self, IoSlice, Write};
use std::time::{Duration, Instant};

use crate::clock::Clock;
use crate::timeouts::THROTTLE_STEP;

pub struct Throttled<W> {
    inner: W,
    clock: Clock,
    /// In bytes a second.
    rate: Option<u64>,
    /// When all that has been written is paid for.
    paid_until: Instant,
}

impl<W> Throttled<W> {
    pub fn new(inner: W, rate: Option<u64>, clock: Clock) -> Throttled<W> {
        Throttled { inner, clock, rate: rate.map(|rate| rate.max(1)), paid_until: clock.now() }
    }
}

impl<W: Write> Write for Throttled<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(rate) = self.rate.map(|rate| rate as f64) else { return self.inner.write(bytes) };
        let most = ((rate * THROTTLE_STEP.as_secs_f64()) as usize).max(1);
        let len = self.inner.write(&bytes[..bytes.len().min(most)])?;
        // A pause earns no more than one step, so no long burst follows it.
        let unused = self.clock.since(self.paid_until).saturating_sub(THROTTLE_STEP);
        self.paid_until += unused + Duration::from_secs_f64(len as f64 / rate);
        self.clock.sleep(self.paid_until.saturating_duration_since(self.clock.now()));
        Ok(len)
    }

    fn write_vectored(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        match self.rate {
            None => self.inner.write_vectored(pieces),
            Some(_) => self.write(pieces.iter().find(|piece| !piece.is_empty()).map_or(&[], |piece| piece)),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
