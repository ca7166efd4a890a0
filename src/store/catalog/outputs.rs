//! The stripes that are being written, whose shards must not be taken for garbage.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::disk::Serial;

#[derive(Default)]
pub struct Outputs {
    /// No other lock is taken while this is held.
    serials: Mutex<BTreeSet<Serial>>,
    ended: Condvar,
}

/// Lists a stripe among the outputs until it is dropped.
pub struct Output<'a>(&'a Outputs, Serial);

impl Drop for Output<'_> {
    fn drop(&mut self) {
        self.0.serials.lock().remove(&self.1);
        self.0.ended.notify_all();
    }
}

impl Outputs {
    pub fn begin(&self, serial: Serial) -> Output<'_> {
        let is_new = self.serials.lock().insert(serial);
        debug_assert!(is_new, "no serial is used twice");
        Output(self, serial)
    }

    pub fn all(&self) -> BTreeSet<Serial> {
        self.serials.lock().clone()
    }

    /// Waits until those that are being written now have ended.
    pub fn await_begun(&self) {
        let mut serials = self.serials.lock();
        let begun = serials.clone();
        self.ended.wait_while(&mut serials, |serials| !serials.is_disjoint(&begun));
    }
}
