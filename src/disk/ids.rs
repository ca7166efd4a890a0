//! The identities of things on the disks, and the checksum that binds bytes to them.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

/// The length of a checksum.
pub const CHECKSUM: usize = blake3::OUT_LEN;
pub type Checksum = [u8; CHECKSUM];

/// Chosen at random when a pool is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub [u8; 16]);

impl PoolId {
    /// The checksum of `bytes` at `position` of the object `serial`. The identity is the key, so the same bytes fail
    /// anywhere else, and BLAKE3 keeps its full speed, which hashing a header first would halve.
    pub fn checksum(self, serial: Serial, position: u64, bytes: &[u8]) -> Checksum {
        blake3::keyed_hash(&self.checksum_key(serial, position), bytes).into()
    }

    pub(super) fn checksum_key(self, serial: Serial, position: u64) -> [u8; blake3::KEY_LEN] {
        let mut key = [0; blake3::KEY_LEN];
        key[..16].copy_from_slice(&self.0);
        key[16..24].copy_from_slice(&serial.0.to_le_bytes());
        key[24..].copy_from_slice(&position.to_le_bytes());
        key
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Chosen at random when a disk joins a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u32);

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// Names a segment, a stripe, a journal or a run. The epoch is in the high bits, so no serial is used twice, even
/// after a crash, and a later one is always greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Serial(pub u64);

const COUNTER_BITS: u32 = 40;

impl Serial {
    /// The last epoch that fits.
    pub const LAST_EPOCH: u32 = (1 << (u64::BITS - COUNTER_BITS)) - 1;

    /// A first serial for `epoch`. It is chosen at random, so that two copies of a pool do not give the same names and
    /// checksum keys to different bytes.
    pub fn origin(epoch: u32, random: u64) -> Serial {
        const ROUND: u32 = 12;
        Serial(u64::from(epoch) << COUNTER_BITS | random >> (u64::BITS + 1 + ROUND - COUNTER_BITS) << ROUND)
    }

    pub fn epoch(self) -> u32 {
        (self.0 >> COUNTER_BITS) as u32
    }

    /// Reads exactly what `Display` writes.
    pub fn parse(text: &str) -> Option<Serial> {
        u64::from_str_radix(text, 16).ok().map(Serial).filter(|serial| serial.to_string() == text)
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Hands out the serials of one epoch.
#[derive(Default)]
pub struct Serials(AtomicU64);

impl Serials {
    pub fn begin(&self, origin: Serial) {
        self.0.store(origin.0, Ordering::Relaxed);
    }

    pub fn next(&self) -> Serial {
        Serial(self.0.fetch_add(1, Ordering::Relaxed))
    }

    pub fn epoch(&self) -> u32 {
        Serial(self.0.load(Ordering::Relaxed)).epoch()
    }
}
