//! Opening an encrypted pool, and giving it a new key ring.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::crypto::{Cipher, Cost, KeyRing, Passphrase, Unlocked};
use crate::disk::{Disks, Keys, PoolId};
use crate::error::{Error, Result};
use crate::fs::Time;
use crate::store::{Epoch, Store};

/// Where the key of an encrypted pool comes from.
#[derive(Clone)]
pub struct KeySource {
    pub ask: Arc<dyn Fn() -> Result<Passphrase> + Send + Sync>,
    /// Tells the user what is amiss with a key that works.
    pub warn: Arc<dyn Fn(&str) + Send + Sync>,
    /// Whether the user counts on encryption: a new pool gets it, and one without it is refused.
    pub is_expected: bool,
    /// Of a new key.
    pub cost: Cost,
}

impl Default for KeySource {
    fn default() -> KeySource {
        let ask = Arc::new(|| Err(Error::Key("the pool is encrypted".into())));
        KeySource { ask, warn: Arc::new(|_| ()), is_expected: false, cost: Cost::default() }
    }
}

pub fn not_encrypted() -> Error {
    Error::Key(
        "the pool is not encrypted, so it has no keys; check that these are its disks, or do without a key".into(),
    )
}

fn secret((master, ring): (Cipher, KeyRing)) -> (Keys, Option<KeyRing>) {
    (Keys::Secret(Arc::new(master)), Some(ring))
}

impl KeySource {
    /// Opens the pool whose disks have `rings`, one each.
    pub fn open(&self, rings: &[KeyRing]) -> Result<Unlocked> {
        let unlocked = KeyRing::unlock(rings, &(self.ask)()?)?;
        if unlocked.is_lossy {
            (self.warn)(
                "peelfs 0.2 kept only a part of this passphrase, so other words open the pool too; set it again with `peelfs key change`",
            );
        }
        Ok(unlocked)
    }

    /// The keys and the ring of the pool whose labels have `rings`.
    pub(super) fn unlock(&self, pool: PoolId, rings: &[KeyRing]) -> Result<(Keys, Option<KeyRing>)> {
        match rings {
            [] if self.is_expected => Err(not_encrypted()),
            [] => Ok((Keys::Plain(pool), None)),
            _ => self.open(rings).map(|unlocked| secret((unlocked.master, unlocked.ring))),
        }
    }

    /// Makes the keys and the ring of a new pool.
    pub(super) fn create(&self, pool: PoolId, now: Time) -> Result<(Keys, Option<KeyRing>)> {
        if self.is_expected {
            KeyRing::create(&(self.ask)()?, self.cost, now.seconds).map(secret)
        } else {
            self.unlock(pool, &[])
        }
    }
}

/// What came of giving the pool a new key ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RingChange {
    /// Every disk has it, even those that the pool has learnt to do without.
    Everywhere,
    NotEverywhere,
    /// The ring that it was made from is no longer the pool's, so nothing has changed.
    Outdated,
}

pub struct KeyManager {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    /// Held from reading the key ring until the changed one is in the labels.
    changing: Mutex<()>,
}

impl KeyManager {
    pub(super) fn new(store: &Store) -> KeyManager {
        KeyManager { disks: store.disks.clone(), epoch: store.epoch.clone(), changing: Mutex::default() }
    }

    pub fn ring(&self) -> Result<KeyRing> {
        self.disks.ring().ok_or_else(not_encrypted)
    }

    /// Makes `ring` the pool's, in place of the revision that it `replaces`. Whoever can reach a mounted pool can read
    /// it, but only one who has a key can sign a ring.
    pub fn set_ring(&self, replaces: u64, ring: &KeyRing) -> Result<RingChange> {
        let _changing = self.changing.lock();
        if self.ring()?.revision != replaces {
            return Ok(RingChange::Outdated);
        }
        let signed = self.disks.keys.cipher().and_then(|master| KeyRing::newest([ring], master));
        let forged = || Error::Key("that key ring is not a newer one of this pool".into());
        self.epoch.change_ring(signed.filter(|ring| ring.revision > replaces).ok_or_else(forged)?)?;
        let is_everywhere = self.disks.all().iter().all(|disk| disk.online().is_some());
        Ok(if is_everywhere { RingChange::Everywhere } else { RingChange::NotEverywhere })
    }
}
