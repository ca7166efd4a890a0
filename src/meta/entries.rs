//! How entries are written in journal records, runs and the pages of the index.
//!
//! An entry is a key and an optional value, in postcard's encoding. Without a value it deletes the key.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::key::Key;
use crate::error::{Error, Result};

/// Puts and deletes, by key.
pub type Changes = BTreeMap<Key, Option<Vec<u8>>>;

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
struct Bytes<'a>(&'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

pub fn push(out: &mut Vec<u8>, (key, value): Entry) {
    postcard::to_io(&(Bytes(key), value.map(Bytes)), out).expect("a vector takes any write");
}

pub fn push_all(out: &mut Vec<u8>, changes: &Changes) {
    changes.iter().for_each(|(key, value)| push(out, (key, value.as_deref())));
}

/// The entries in a string of bytes. An error ends them.
pub struct Entries<'a>(pub &'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Result<Entry<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        (!bytes.is_empty()).then(|| {
            let (entry, rest) = postcard::take_from_bytes(bytes).map_err(|_| Error::Damaged("a metadata entry"))?;
            self.0 = rest;
            Ok(entry)
        })
    }
}
