//! Encryption: a pool's master key, the keys that are derived from it, and the passphrases that wrap it. No I/O.
//!
//! Bytes are encrypted with AES-256 in counter mode, which keeps their length and lets any of them be read alone. They
//! are authenticated afterwards, by the checksums that a pool has anyway, which are then keyed with a secret.

mod cipher;
mod keystrokes;
mod passphrase;
mod ring;
mod slot;

pub use cipher::{Cipher, SALT, Salt, random};
pub use passphrase::Passphrase;
pub use ring::{KeyInfo, KeyRing, Unlocked};
pub use slot::Cost;
