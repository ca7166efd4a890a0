//! The shards that the pool no longer refers to, until they are removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::disk::{DiskId, Serial};
use crate::store::SegmentId;
use crate::store::stripe::Stripe;
use crate::store::version::Version;

/// A survey leaves old copies alone while this many wait to go.
const MAX_COPIES: usize = 16_384;

/// Shards that the pool no longer refers to as of `version`: all of a stripe, or an old copy of one.
#[derive(Clone)]
pub struct Obsolete {
    pub stripe: Arc<Stripe>,
    /// The slot, and the disk with the old copy.
    pub copy: Option<(usize, DiskId)>,
    pub version: Version,
    /// Of an old copy: whether the shard in its place has been written or checked since the copy was known of.
    pub is_confirmed: bool,
}

impl Obsolete {
    /// The bytes of data that its removal makes room for. Those of an old copy are not counted.
    pub fn data_len(&self) -> u64 {
        if self.copy.is_none() { self.stripe.packed_len.into() } else { 0 }
    }
}

/// What the catalog knows of a shard file that was found on a disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ShardVerdict {
    Accounted,
    /// An old copy that is left for a later survey.
    Left,
    Garbage,
}

#[derive(Default)]
pub struct ObsoleteShards {
    by_serial: BTreeMap<Serial, Vec<Obsolete>>,
    /// How many of them are whole stripes, and how many old copies.
    stripes: usize,
    copies: usize,
    data_len: u64,
    /// Shards that have to be checked before an old copy of them may go.
    to_confirm: BTreeSet<(SegmentId, usize)>,
}

impl ObsoleteShards {
    fn counter(&mut self, obsolete: &Obsolete) -> &mut usize {
        if obsolete.copy.is_some() { &mut self.copies } else { &mut self.stripes }
    }

    pub fn add(&mut self, obsolete: Obsolete) {
        *self.counter(&obsolete) += 1;
        self.data_len += obsolete.data_len();
        self.by_serial.entry(obsolete.stripe.serial).or_default().push(obsolete);
    }

    pub fn of(&self, serial: Serial) -> &[Obsolete] {
        self.by_serial.get(&serial).map_or(&[], Vec::as_slice)
    }

    /// Those of each stripe.
    pub fn all(&self) -> impl Iterator<Item = &[Obsolete]> {
        self.by_serial.values().map(Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.by_serial.is_empty()
    }

    pub fn stripes(&self) -> usize {
        self.stripes
    }

    /// The sum of [`Obsolete::data_len`].
    pub fn data_len(&self) -> u64 {
        self.data_len
    }

    /// Forgets the `chosen` ones of a stripe, and says whether there were any.
    pub fn take(&mut self, serial: Serial, chosen: impl Fn(&Obsolete) -> bool) -> bool {
        let (taken, kept): (Vec<_>, Vec<_>) =
            self.by_serial.remove(&serial).unwrap_or_default().into_iter().partition(chosen);
        self.by_serial.extend((!kept.is_empty()).then_some((serial, kept)));
        taken.iter().for_each(|obsolete| *self.counter(obsolete) -= 1);
        self.data_len -= taken.iter().map(Obsolete::data_len).sum::<u64>();
        !taken.is_empty()
    }

    /// Accounts for a file of `stripe` that `disk` has. A copy that is not in its place becomes obsolete, unconfirmed.
    pub fn note_file(&mut self, stripe: Arc<Stripe>, slot: usize, disk: DiskId, version: Version) -> ShardVerdict {
        let known =
            self.of(stripe.serial).iter().find(|old| old.copy == Some((slot, disk))).map(|old| old.is_confirmed);
        if stripe.place(slot).disk == disk || known == Some(true) {
            return ShardVerdict::Accounted;
        } else if known.is_none() && self.copies >= MAX_COPIES {
            return ShardVerdict::Left;
        }
        self.to_confirm.insert((stripe.segment, slot));
        if known.is_none() {
            self.add(Obsolete { stripe, copy: Some((slot, disk)), version, is_confirmed: false });
        }
        ShardVerdict::Accounted
    }

    pub fn has_shards_to_confirm(&self) -> bool {
        !self.to_confirm.is_empty()
    }

    pub fn take_shard_to_confirm(&mut self) -> Option<(SegmentId, usize)> {
        self.to_confirm.pop_first()
    }

    pub fn confirm(&mut self, stripe: &Stripe, slot: usize) {
        self.to_confirm.remove(&(stripe.segment, slot));
        let copies = self.by_serial.get_mut(&stripe.serial).into_iter().flatten();
        copies.filter(|old| old.copy.is_some_and(|copy| copy.0 == slot)).for_each(|old| old.is_confirmed = true);
    }
}
