//! What repairs have cost, counted where the I/O happens.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::DiskId;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// Bytes of cells that were worked out from helpers.
    pub rebuilt: u64,
    /// The most helpers that one cell took.
    pub max_helpers: u32,
    /// The longest chain of cells that each needed the one before.
    pub depth: u32,
    pub micros: u64,
    /// The bytes of helpers read from each disk, and the bytes written to it.
    pub disks: BTreeMap<DiskId, (u64, u64)>,
    /// What a Reed-Solomon code of the same width and tolerance would have read for `rebuilt`. The history stores it
    /// apart, since the other fields are as release 0.2 has them.
    #[serde(skip)]
    pub reed_solomon_read: u64,
}

impl Tally {
    pub fn note_read(&mut self, disk: DiskId, bytes: u64) {
        self.disks.entry(disk).or_default().0 += bytes;
    }

    pub fn note_written(&mut self, disk: DiskId, bytes: u64) {
        self.disks.entry(disk).or_default().1 += bytes;
    }

    pub fn read(&self) -> u64 {
        self.disks.values().fold(0, |sum, (read, _)| sum.saturating_add(*read))
    }

    pub fn is_empty(&self) -> bool {
        self.rebuilt == 0 && self.disks.is_empty()
    }

    pub fn add(&mut self, other: &Tally) {
        self.add_share(other, 1);
    }

    fn add_share(&mut self, other: &Tally, sharers: u64) {
        self.rebuilt = self.rebuilt.saturating_add(other.rebuilt / sharers);
        self.reed_solomon_read = self.reed_solomon_read.saturating_add(other.reed_solomon_read / sharers);
        self.micros = self.micros.saturating_add(other.micros / sharers);
        self.max_helpers = self.max_helpers.max(other.max_helpers);
        self.depth = self.depth.max(other.depth);
        for (disk, (read, written)) in &other.disks {
            let mine = self.disks.entry(*disk).or_default();
            *mine = (mine.0.saturating_add(read / sharers), mine.1.saturating_add(written / sharers));
        }
    }
}

#[derive(Default)]
pub struct Costs {
    total: Mutex<Tally>,
    /// By the disk whose failure caused it, until the history takes it.
    charges: Mutex<BTreeMap<DiskId, Tally>>,
}

impl Costs {
    /// Books a repair. Disks that were repaired together share its cost evenly.
    pub(super) fn charge(&self, tally: &Tally, failed: &[DiskId]) {
        if !tally.is_empty() {
            self.total.lock().add(tally);
            let mut charges = self.charges.lock();
            failed.iter().for_each(|disk| charges.entry(*disk).or_default().add_share(tally, failed.len() as u64));
        }
    }

    /// All repairs since the pool was opened.
    pub fn total(&self) -> Tally {
        self.total.lock().clone()
    }

    /// The repairs since the last call, by the disk that needed them.
    pub fn take_charges(&self) -> BTreeMap<DiskId, Tally> {
        std::mem::take(&mut self.charges.lock())
    }
}
