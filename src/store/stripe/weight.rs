//! What bytes take once they are compressed, which is the unit of `df`.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use super::Stripe;
use super::ids::SegmentId;
use super::segment::{Count, Span};
use crate::error::Result;
use crate::meta::{Table, Tree, encode};

/// Some bytes of file data: as they were written, and what they take in their stripes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    pub written: u64,
    pub stored: u64,
}

impl AddAssign for Weight {
    fn add_assign(&mut self, other: Weight) {
        (self.written, self.stored) = (self.written + other.written, self.stored + other.stored);
    }
}

/// Bytes that a transaction has added to a count of their segment, or taken from it.
#[derive(Clone, Copy)]
pub struct Turned {
    pub place: Span,
    /// Whether that counts the bytes that only snapshots refer to, and not all that are live.
    pub is_held: bool,
    pub is_added: bool,
}

impl Turned {
    pub fn live(place: Span, is_added: bool) -> Turned {
        Turned { place, is_held: false, is_added }
    }

    pub fn held(place: Span, is_added: bool) -> Turned {
        Turned { place, is_held: true, is_added }
    }
}

/// What has become of the bytes of the segments that are not sealed. How well each compresses is known only later.
#[derive(Default)]
pub struct Unweighed(BTreeMap<SegmentId, Vec<Turned>>);

impl Unweighed {
    pub fn push(&mut self, turned: Turned) {
        let all = self.0.entry(turned.place.segment).or_default();
        let is_alike = |last: &&mut Turned| (last.is_held, last.is_added) == (turned.is_held, turned.is_added);
        match all.last_mut().filter(is_alike) {
            Some(last) if last.place.end() == turned.place.offset => last.place.len += turned.place.len,
            _ => all.push(turned),
        }
    }

    pub fn forget(&mut self, segment: SegmentId) {
        self.0.remove(&segment);
    }

    /// Weighs the `live` bytes of a segment that has become `stripe`. Also returns what compression saves of the held ones.
    pub fn weigh(&mut self, stripe: &Stripe, live: Count) -> (Count, i64) {
        let all = self.0.remove(&stripe.segment).filter(|_| stripe.codec().is_some()).unwrap_or_default();
        let sum = |is_held: bool| -> (i64, i64) {
            all.iter().filter(|turned| turned.is_held == is_held).fold((0, 0), |(written, stored), turned| {
                let sign: i64 = if turned.is_added { 1 } else { -1 };
                let weight = stripe.weight(turned.place.range());
                (written + sign * i64::from(turned.place.len), stored + sign * i64::from(weight))
            })
        };
        let ((written, stored), held) = (sum(false), sum(true));
        // Nothing is known of the bytes that the journal of an earlier mount carried.
        let packed = u32::try_from(stored).ok().filter(|_| written == i64::from(live.bytes)).unwrap_or(live.packed);
        (Count { packed, ..live }.within(stripe.packed_len), held.0 - held.1)
    }
}

/// The bytes that only snapshots refer to, and how many of them compression saves.
#[derive(Default)]
pub struct Held {
    bytes: u64,
    saving: u64,
    /// Those two as the tree has them.
    recorded: Option<(u64, u64)>,
}

impl Held {
    /// Compression `saves` so many bytes in the whole pool. If it saves any, and the tree does not say how many of the
    /// held `bytes`, as in a pool that release 0.2 wrote last, that has to be worked out. No figure is worth a failed mount.
    pub fn load(tree: &Tree, bytes: u64, saves: u64, work_out: impl FnOnce() -> Result<Weight>) -> Held {
        let recorded: Option<(u64, u64)> = tree.get(&Table::HeldSaving.key()).unwrap_or_default();
        let saving = match recorded {
            _ if bytes == 0 || saves == 0 => 0,
            Some((held, saving)) if held == bytes => saving,
            _ => work_out().map_or(0, |all| all.written.saturating_sub(all.stored)),
        };
        Held { bytes, saving, recorded }
    }

    /// Compression `saves` so many bytes in the whole pool.
    pub fn weight(&self, saves: u64) -> Weight {
        Weight { written: self.bytes, stored: self.bytes - self.saving.min(saves).min(self.bytes) }
    }

    pub fn change(&mut self, weight: Weight, is_added: bool) {
        let change = if is_added { u64::saturating_add } else { u64::saturating_sub };
        self.bytes = change(self.bytes, weight.written);
        self.saving = change(self.saving, weight.written.saturating_sub(weight.stored)).min(self.bytes);
    }

    pub fn add_saving(&mut self, bytes: i64) {
        self.saving = self.saving.saturating_add_signed(bytes);
    }

    /// Adds it to the commit in progress, if it has changed. Compression `saves` so many bytes in the whole pool.
    pub fn save(&mut self, tree: &mut Tree, saves: u64) {
        let now = (self.bytes > 0 && saves > 0).then_some((self.bytes, self.saving));
        if std::mem::replace(&mut self.recorded, now) != now {
            tree.amend(Table::HeldSaving.key(), now.as_ref().map(encode));
        }
    }
}
