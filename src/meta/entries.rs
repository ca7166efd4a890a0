//! How entries are written in journal records, runs and the pages of the index.
//!
//! An entry is a key and an optional value, in postcard's encoding. Without a value it deletes the key.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::key::Key;
use crate::error::{Error, Result};

const DAMAGED: Error = Error::Damaged("a metadata entry");

/// Puts and deletes, by key.
pub type Changes = BTreeMap<Key, Option<Vec<u8>>>;

/// The changes that commits have taken and the index does not have, the oldest first.
pub struct Unindexed {
    pub frozen: Arc<Changes>,
    pub recent: Arc<Changes>,
    pub committing: Arc<Changes>,
}

impl Unindexed {
    pub fn merged(self) -> Changes {
        let mut merged = Arc::unwrap_or_clone(self.frozen);
        merged.extend(Arc::unwrap_or_clone(self.recent));
        merged.extend(Arc::unwrap_or_clone(self.committing));
        merged
    }
}

pub type Entry<'a> = (&'a [u8], Option<&'a [u8]>);

/// Writes a value of any table.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    // Most values are short, and a vector that grows would be allocated several times for each.
    let short = postcard::to_slice(value, &mut [0; 128]).map(|bytes| bytes.to_vec());
    short.or_else(|_| postcard::to_stdvec(value)).expect("every stored type has a known length")
}

/// Reads a value of any table.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Damaged("a metadata value"))
}

/// Serde would write a plain slice a byte at a time.
struct ByteSlice<'a>(&'a [u8]);

impl Serialize for ByteSlice<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

pub fn push(out: &mut Vec<u8>, (key, value): Entry) {
    postcard::to_io(&(ByteSlice(key), value.map(ByteSlice)), out).expect("a vector takes any write");
}

pub fn push_all(out: &mut Vec<u8>, changes: &Changes) {
    changes.iter().for_each(|(key, value)| push(out, (key, value.as_deref())));
}

/// The entries in a string of bytes. An error ends them.
pub struct Entries<'a>(pub &'a [u8]);

/// Reads an entry whose two lengths take a byte each, as nearly all do, several times as fast as serde would.
#[inline]
fn take_short(bytes: &[u8]) -> Option<(Entry<'_>, &[u8])> {
    let [key_len @ ..0x80, rest @ ..] = bytes else { return None };
    match rest.split_at_checked((*key_len).into())? {
        (key, [0, rest @ ..]) => Some(((key, None), rest)),
        (key, [1, len @ ..0x80, rest @ ..]) => {
            rest.split_at_checked((*len).into()).map(|(value, rest)| ((key, Some(value)), rest))
        }
        _ => None,
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Result<Entry<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        (!bytes.is_empty()).then(|| {
            let (entry, rest) = take_short(bytes).or_else(|| postcard::take_from_bytes(bytes).ok()).ok_or(DAMAGED)?;
            self.0 = rest;
            Ok(entry)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_reads_what_serde_does() {
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (key, value, mut bytes) = (vec![1; rng.usize(..140)], vec![2; rng.usize(..140)], Vec::new());
            push(&mut bytes, (&key, rng.bool().then_some(&value)));
            let at = rng.usize(..bytes.len());
            match rng.u8(..3) {
                0 => bytes.truncate(at),
                1 => bytes[at] = rng.u8(..),
                _ => bytes.push(3),
            }
            let short = take_short(&bytes);
            assert!(short.is_none() || short == postcard::take_from_bytes(&bytes).ok());
            taken += usize::from(short.is_some());
        }
        assert!(taken > 5000);
    }
}
