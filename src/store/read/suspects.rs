//! The stripes in which somebody has met damage, until it is mended.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::SegmentId;
use crate::store::stripe::Stripe;
use crate::wakeup::Notifier;

pub struct Suspects(Mutex<BTreeSet<SegmentId>>, Arc<Notifier>);

impl Suspects {
    /// `notifier` hears of each new one.
    pub(in crate::store) fn new(notifier: Arc<Notifier>) -> Suspects {
        Suspects(Mutex::default(), notifier)
    }

    /// Notes that damage was met in these slots.
    pub(in crate::store) fn note(&self, stripe: &Stripe, slots: impl IntoIterator<Item = usize>) {
        for slot in slots {
            if !stripe.set_suspect(slot, true) {
                self.0.lock().insert(stripe.segment);
                self.1.notify();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// One of them, for the caller to mend.
    pub fn take(&self) -> Option<SegmentId> {
        self.0.lock().pop_first()
    }
}
