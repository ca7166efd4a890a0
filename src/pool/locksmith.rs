//! Opening an encrypted pool, and adding and removing its keys.

use std::sync::Arc;

use parking_lot::Mutex;

use super::PoolOptions;
use crate::crypto::{Cipher, Cost, KeyRing, Passphrase};
use crate::disk::{Disks, Keys, Label, PoolId};
use crate::error::{Error, Result};
use crate::fs::Time;
use crate::store::{Epoch, Store};

/// Where the key of an encrypted pool comes from.
#[derive(Clone)]
pub struct KeySource {
    pub ask: Arc<dyn Fn() -> Result<Passphrase> + Send + Sync>,
    /// Whether the user counts on encryption: a new pool gets it, and one without it is refused.
    pub is_expected: bool,
    /// Of a new key.
    pub cost: Cost,
}

impl Default for KeySource {
    fn default() -> KeySource {
        let ask = Arc::new(|| Err(Error::Key("the pool is encrypted".into())));
        KeySource { ask, is_expected: false, cost: Cost::default() }
    }
}

pub fn not_encrypted() -> Error {
    Error::Key(
        "the pool is not encrypted, so it has no keys; check that these are its disks, or do without a key".into(),
    )
}

/// The rings of `labels`, the newest first. A label's own epoch says nothing, since a mount that fails raises it too.
pub fn rings<'a>(labels: impl Iterator<Item = &'a Label>) -> Vec<KeyRing> {
    let mut rings: Vec<_> = labels.filter_map(|label| label.ring.clone()).collect();
    rings.sort_by_key(|ring| std::cmp::Reverse(ring.revision));
    rings
}

fn secret((master, ring): (Cipher, KeyRing)) -> (Keys, Option<KeyRing>) {
    (Keys::Secret(Arc::new(master)), Some(ring))
}

impl KeySource {
    /// The keys and the ring of the pool whose labels have `rings`.
    pub(super) fn unlock(&self, pool: PoolId, rings: &[KeyRing]) -> Result<(Keys, Option<KeyRing>)> {
        match rings {
            [] if self.is_expected => Err(not_encrypted()),
            [] => Ok((Keys::Plain(pool), None)),
            _ => KeyRing::unlock(rings, &(self.ask)()?).map(secret),
        }
    }

    /// The same for a new pool.
    pub(super) fn create(&self, pool: PoolId, now: Time) -> Result<(Keys, Option<KeyRing>)> {
        if self.is_expected {
            KeyRing::create(&(self.ask)()?, self.cost, now.seconds).map(secret)
        } else {
            self.unlock(pool, &[])
        }
    }
}

pub struct Locksmith {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    cost: Cost,
    clock: fn() -> Time,
    changing: Mutex<()>,
}

impl Locksmith {
    pub(super) fn new(store: &Store, options: &PoolOptions) -> Locksmith {
        let (disks, epoch) = (store.disks.clone(), store.epoch.clone());
        Locksmith { disks, epoch, cost: options.key.cost, clock: options.clock, changing: Mutex::default() }
    }

    /// The number of each key, and when it was added.
    pub fn keys(&self) -> Result<Vec<(u32, i64)>> {
        Ok(self.disks.ring().ok_or_else(not_encrypted)?.keys())
    }

    /// Whoever can reach a mounted pool can read it, but only one who has a key may change the keys. No `key` is needed
    /// from the one who has just opened the pool.
    fn change<T>(
        &self,
        key: Option<&Passphrase>,
        change: impl FnOnce(&Cipher, &KeyRing) -> Result<(KeyRing, T)>,
    ) -> Result<T> {
        let _changing = self.changing.lock();
        let (master, ring) = self.disks.keys.cipher().zip(self.disks.ring()).ok_or_else(not_encrypted)?;
        key.map(|key| KeyRing::unlock(std::slice::from_ref(&ring), key)).transpose()?;
        let (ring, result) = change(master, &ring)?;
        self.epoch.change_ring(ring).map(|()| result)
    }

    /// Returns the number of the `new` key.
    pub fn add(&self, key: Option<&Passphrase>, new: &Passphrase) -> Result<u32> {
        self.change(key, |master, ring| ring.with(master, new, self.cost, (self.clock)().seconds))
    }

    /// Says whether every disk has lost it, even those that the pool has learnt to do without.
    pub fn remove(&self, key: Option<&Passphrase>, number: u32) -> Result<bool> {
        self.change(key, |master, ring| Ok((ring.without(master, number)?, ())))?;
        Ok(self.disks.all().iter().all(|disk| disk.online().is_some()))
    }
}
