//! The stripes in which somebody has met damage, until it is mended.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::SegmentId;
use super::stripe::Stripe;

#[derive(Default)]
pub struct Suspects(Mutex<BTreeSet<SegmentId>>);

impl Suspects {
    /// Notes that damage was met in these slots.
    pub(super) fn note(&self, stripe: &Stripe, slots: impl IntoIterator<Item = usize>) {
        for slot in slots {
            if !std::mem::replace(&mut stripe.places.lock()[slot].suspect, true) {
                self.0.lock().insert(stripe.segment);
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
