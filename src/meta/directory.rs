//! The pages of an encrypted pool's index, as its drive may see them.
//!
//! The keys of pages are file names too, and sled cannot search encrypted ones. So they stay in memory, and the drive
//! gets each page under a number, encrypted with a salt that is new for each write. An old copy of it fails too.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;

use super::entries::{decode, encode};
use crate::crypto::Salt;
use crate::disk::{CHECKSUM, Checksum, Keys, Serial};

/// No journal or run has it.
const OF_THE_INDEX: Serial = Serial(0);

pub struct PageDirectory {
    keys: Keys,
    /// The number and the salt of each page.
    pages: BTreeMap<Vec<u8>, (u64, Option<Salt>)>,
    next: u64,
}

/// It sorts after the key of the checkpoint.
fn name(number: u64) -> Vec<u8> {
    [&[1], &number.to_be_bytes()[..]].concat()
}

fn with_checksum(keys: &Keys, bytes: &[u8]) -> Vec<u8> {
    [bytes, &keys.checksum(OF_THE_INDEX, 0, bytes)].concat()
}

fn checked<'a>(keys: &Keys, stored: &'a [u8]) -> Option<&'a [u8]> {
    let (bytes, checksum) = stored.split_last_chunk::<CHECKSUM>()?;
    (keys.checksum(OF_THE_INDEX, 0, bytes) == *checksum).then_some(bytes)
}

impl PageDirectory {
    /// A pool that is not encrypted needs none.
    pub fn new(keys: &Keys) -> Option<PageDirectory> {
        keys.cipher().map(|_| PageDirectory { keys: keys.clone(), pages: BTreeMap::new(), next: 0 })
    }

    /// What tells the next mount that the pages hold `checkpoint`, and where they are.
    pub fn save(&self, checkpoint: &Checksum) -> Vec<u8> {
        with_checksum(&self.keys, &self.keys.encrypt(&encode(&(checkpoint, &self.pages, self.next))))
    }

    /// Takes in what was saved, and says whether that is of `checkpoint`.
    pub fn restore(&mut self, saved: &[u8], checkpoint: &Checksum) -> bool {
        let bytes = checked(&self.keys, saved).and_then(|hidden| self.keys.decrypt(hidden));
        let found =
            bytes.and_then(|bytes| decode::<(Checksum, _, _)>(&bytes).ok()).filter(|found| found.0 == *checkpoint);
        found.map(|(_, pages, next)| (self.pages, self.next) = (pages, next)).is_some()
    }

    /// The first page whose key is not before `from`, with that key. `get` gives what is stored under a name.
    pub fn seek<T: AsRef<[u8]>>(
        &self,
        from: &[u8],
        get: impl FnOnce(&[u8]) -> io::Result<Option<T>>,
    ) -> io::Result<Option<(&[u8], Vec<u8>)>> {
        let first = self.pages.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next();
        let Some((key, (number, salt))) = first else { return Ok(None) };
        let page = get(&name(*number))?.zip(self.keys.salted(salt.as_ref())).and_then(|(stored, keys)| {
            let mut page = checked(&keys, stored.as_ref())?.to_vec();
            keys.apply(0, &mut page);
            Some(page)
        });
        Ok(Some((key, page.ok_or_else(|| io::Error::other("a page of it is damaged"))?)))
    }

    /// Notes a page, or its removal if it is empty. Returns the name and the bytes to store in its place.
    pub fn put(&mut self, key: &[u8], page: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let number = self.pages.remove(key).map_or(self.next, |(number, _)| number);
        if page.is_empty() {
            return (name(number), Vec::new());
        }
        let ((salt, keys), mut hidden) = (self.keys.fresh(), page.to_vec());
        keys.apply(0, &mut hidden);
        self.pages.insert(key.into(), (number, salt));
        self.next = self.next.max(number + 1);
        (name(number), with_checksum(&keys, &hidden))
    }
}
