//! A key slot: the master key, wrapped by one passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroizing, zeroize_stack};

use super::cipher::Secret;
use super::{Cipher, Salt};
use crate::error::{Error, Result};

/// What Argon2id spends on each guess at a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
}

impl Default for Cost {
    fn default() -> Cost {
        Cost { memory_kib: 128 << 10, passes: 3 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Slot {
    pub number: u32,
    /// In seconds from 1970.
    pub added: i64,
    pub cost: Cost,
    salt: Salt,
    wrapped: Vec<u8>,
}

/// Each wrapping key has a salt of its own and wraps once.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

/// It has a stack frame of its own, so that its caller can overwrite the copy of the passphrase that is left there.
#[inline(never)]
fn hash(passphrase: &[u8], cost: Cost, salt: &Salt, secret: &mut Secret) -> argon2::Result<()> {
    let params = Params::new(cost.memory_kib, cost.passes, 1, None)?;
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params).hash_password_into(passphrase, salt, &mut secret[..])
}

fn wrapping_key(passphrase: &[u8], cost: Cost, salt: &Salt) -> Result<LessSafeKey> {
    let mut secret: Secret = Zeroizing::new([0; 32]);
    let hashed = hash(passphrase, cost, salt, &mut secret);
    zeroize_stack::<{ 64 << 10 }>();
    hashed.map_err(|error| Error::Failed(format!("the key cannot be hashed: {error}")))?;
    Ok(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &secret[..]).expect("the key has the length of AES-256")))
}

impl Slot {
    pub fn new(number: u32, added: i64, master: &Cipher, passphrase: &[u8], cost: Cost, salt: Salt) -> Result<Slot> {
        let key = wrapping_key(passphrase, cost, &salt)?;
        // The secret is encrypted where it lies, so it must not be moved to make room for the tag.
        let mut wrapped = Vec::with_capacity(64);
        wrapped.extend(&master.secret[..]);
        key.seal_in_place_append_tag(nonce(), Aad::empty(), &mut wrapped).expect("a key is not too long to wrap");
        Ok(Slot { number, added, cost, salt, wrapped })
    }

    pub fn costs_at_most(&self, max: Cost) -> bool {
        (8..=max.memory_kib).contains(&self.cost.memory_kib) && (1..=max.passes).contains(&self.cost.passes)
    }

    /// The master key, if `passphrase` is the one that wraps it.
    pub fn open(&self, passphrase: &[u8]) -> Result<Option<Cipher>> {
        let (key, mut bytes) = (wrapping_key(passphrase, self.cost, &self.salt)?, Zeroizing::new(self.wrapped.clone()));
        let secret =
            key.open_in_place(nonce(), Aad::empty(), &mut bytes).ok().and_then(|secret| (&*secret).try_into().ok());
        Ok(secret.map(|secret| Cipher::new(Zeroizing::new(secret))))
    }
}
