//! The stripes that are being written, whose shards must not be taken for garbage.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::disk::Serial;

#[derive(Default)]
pub struct Outputs {
    /// No other lock is taken while this is held.
    serials: Mutex<BTreeSet<Serial>>,
    ended: Condvar,
}

/// Lists a stripe among the outputs until it is dropped.
pub struct Output(Arc<Outputs>, Serial);

impl Drop for Output {
    fn drop(&mut self) {
        self.0.serials.lock().remove(&self.1);
        self.0.ended.notify_all();
    }
}

impl Outputs {
    pub fn begin(self: &Arc<Self>, serial: Serial) -> Output {
        let is_new = self.serials.lock().insert(serial);
        debug_assert!(is_new, "no serial is used twice");
        Output(self.clone(), serial)
    }

    pub fn all(&self) -> BTreeSet<Serial> {
        self.serials.lock().clone()
    }

    /// Waits until none of `serials` is being written.
    pub fn await_ended(&self, serials: &BTreeSet<Serial>) {
        self.ended.wait_while(&mut self.serials.lock(), |outputs| !outputs.is_disjoint(serials));
    }
}
