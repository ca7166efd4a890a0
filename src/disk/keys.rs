//! What makes a pool's checksums and, if it is encrypted, hides its bytes.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Checksum, PoolId, Serial};
use crate::crypto::{Cipher, SALT, Salt, random};

#[derive(Clone)]
pub enum Keys {
    Plain(PoolId),
    Secret(Arc<Cipher>),
}

impl Keys {
    pub fn cipher(&self) -> Option<&Cipher> {
        if let Keys::Secret(cipher) = self { Some(cipher) } else { None }
    }

    /// The checksum of `bytes` at `position` of the object `serial`. With a secret, nobody else can make it.
    pub fn checksum(&self, serial: Serial, position: u64, bytes: &[u8]) -> Checksum {
        match self {
            Keys::Plain(pool) => pool.checksum(serial, position, bytes),
            Keys::Secret(cipher) => cipher.tag([serial.0, position].map(u64::to_le_bytes).as_flattened(), bytes),
        }
    }

    /// Makes the same checksum as [`Keys::checksum`], of bytes that come in pieces.
    pub fn hasher(&self, serial: Serial, position: u64) -> blake3::Hasher {
        match self {
            Keys::Plain(pool) => blake3::Hasher::new_keyed(&pool.checksum_key(serial, position)),
            Keys::Secret(cipher) => cipher.tagger([serial.0, position].map(u64::to_le_bytes).as_flattened()),
        }
    }

    /// The bytes of a salt, where one stands before what it is for.
    pub fn salt_len(&self) -> usize {
        self.cipher().map_or(0, |_| SALT)
    }

    /// A salt for something new, if the pool is encrypted, and the keys of that.
    pub fn fresh(&self) -> (Option<Salt>, Keys) {
        let Some(cipher) = self.cipher() else { return (None, self.clone()) };
        let salt = random();
        (Some(salt), Keys::Secret(Arc::new(cipher.salted(&salt))))
    }

    /// The keys of something that has this salt, which it must if and only if the pool is encrypted.
    pub fn salted(&self, salt: Option<&Salt>) -> Option<Keys> {
        match (self.cipher(), salt) {
            (Some(cipher), Some(salt)) => Some(Keys::Secret(Arc::new(cipher.salted(salt)))),
            (None, None) => Some(self.clone()),
            _ => None,
        }
    }

    /// Encrypts or decrypts `bytes`, which begin at `offset`.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        self.cipher().inspect(|cipher| cipher.apply(offset, bytes));
    }

    /// Encrypts or decrypts from one buffer into another of its length.
    pub fn transcribe(&self, offset: u64, from: &[u8], to: &mut [u8]) {
        match self.cipher() {
            Some(cipher) => cipher.transcribe(offset, from, to),
            None => to.copy_from_slice(from),
        }
    }

    /// `bytes` as they are stored: if encrypted, after a new salt.
    pub fn encrypt<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        let (Some(salt), keys) = self.fresh() else { return bytes.into() };
        let mut hidden = [&salt, bytes].concat();
        keys.apply(0, &mut hidden[SALT..]);
        hidden.into()
    }

    /// Decrypts stored bytes whose checksum has passed.
    pub fn decrypt(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let (salt, hidden) = stored.split_at_checked(self.salt_len())?;
        let mut bytes = hidden.to_vec();
        self.salted(salt.try_into().ok())?.apply(0, &mut bytes);
        Some(bytes)
    }
}
