//! The objects under `lease/` that are leases: their keys, their text, and finding the newest.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::holder::Holder;
use super::objects::pages;
use super::piece::Term;
use super::usage::BucketTotals;
use super::{Object, ObjectRange, Objects};
use crate::disk::SECTOR;
use crate::timeouts::{DEFAULT_LEASE, MAX_LEASE, MIN_LEASE, OLD_DEFAULT_LEASE};

pub const FOLDER: &str = "lease/";
/// No holder has this term. Release 0.2 takes a lease of it for the newest, and finds no term left for itself.
pub const BARRIER: Term = Term::MAX;
/// So many objects are listed at a time to find the newest lease. It comes first, unless others have put some before it.
const FIRST_PAGE: usize = 4;
const LATER_PAGE: usize = 1000;
const MAX_PAGES: usize = 16;

/// The text of a lease.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LeaseRecord {
    pub holder: Holder,
    /// Tells apart two leases of one term, of which only one is held.
    pub token: u64,
    pub renewals: u64,
    /// How long it lasts without a renewal.
    pub millis: u64,
    /// How long the next lease lasts, unless its mount chooses.
    #[serde(default)]
    pub default_millis: u64,
    pub released: bool,
    /// Whether the lease of the term before was released. If not, this one must stay for that holder to find.
    pub follows_release: bool,
    #[serde(flatten)]
    pub totals: BucketTotals,
}

/// The newest lease of a bucket. One that cannot be read or understood is taken to be held.
pub struct Newest {
    pub term: Term,
    pub age: Option<Duration>,
    pub record: LeaseRecord,
}

/// The key of a term's lease. The newest sorts first.
pub fn key(term: Term) -> String {
    format!("{FOLDER}{:08x}", Term::MAX - term)
}

fn term_of(object: &Object) -> Option<Term> {
    let term = Term::MAX - Term::from_str_radix(object.key.strip_prefix(FOLDER)?, 16).ok()?;
    (key(term) == object.key && term != BARRIER).then_some(term)
}

fn length_of(millis: u64, if_absent: Duration) -> Duration {
    if millis == 0 { if_absent } else { Duration::from_millis(millis).clamp(MIN_LEASE, MAX_LEASE) }
}

impl LeaseRecord {
    /// Always one sector, so that a renewal does not change the length that a listing gave.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec(self).expect("a lease has nothing that cannot be encoded");
        bytes.resize(SECTOR, b' ');
        bytes
    }

    pub fn length(&self) -> Duration {
        length_of(self.millis, DEFAULT_LEASE)
    }

    pub fn default_length(&self) -> Duration {
        length_of(self.default_millis, OLD_DEFAULT_LEASE)
    }
}

fn list_newest(objects: &dyn Objects) -> io::Result<Option<(Term, Object)>> {
    for page in pages(objects, FOLDER, key(BARRIER), [FIRST_PAGE].into_iter().chain([LATER_PAGE; MAX_PAGES - 1])) {
        if let Some(newest) = page?.into_iter().find_map(|object| Some((term_of(&object)?, object))) {
            return Ok(Some(newest));
        }
    }
    Ok(None)
}

pub fn newest_term(objects: &dyn Objects) -> io::Result<Option<Term>> {
    Ok(list_newest(objects)?.map(|(term, _)| term))
}

/// Fills `buf` from the start of a lease of `len` bytes. Says whether the server could give it.
pub fn read(objects: &dyn Objects, term: Term, len: u64, buf: &mut [u8]) -> io::Result<bool> {
    match objects.read(vec![ObjectRange { key: key(term), object_len: len, offset: 0, buf }]) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => Ok(false),
        read => read.map(|()| true),
    }
}

pub fn read_newest(objects: &dyn Objects) -> io::Result<Option<Newest>> {
    let Some((term, Object { len, age, .. })) = list_newest(objects)? else { return Ok(None) };
    let mut bytes = vec![0; len.min(SECTOR as u64) as usize];
    let record = read(objects, term, len, &mut bytes)?.then(|| serde_json::from_slice(&bytes).ok()).flatten();
    Ok(Some(Newest { term, age, record: record.unwrap_or_default() }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bucket::Listing;
    use crate::bucket::canned::Canned;

    #[test]
    fn the_newest_lease_is_found_behind_objects_of_other_programs() {
        let list = |after: &str| {
            let keys = (0..9).map(|number| format!("{FOLDER}a{number}.txt")).chain([key(7), key(6)]);
            let rest = Vec::from_iter(keys.filter(|key| **key > *after));
            let objects = rest.iter().take(4).map(|key| Object { key: key.clone(), len: 1, age: None }).collect();
            Listing { objects, is_last: rest.len() <= 4 }
        };
        assert_eq!(newest_term(&Canned { list, bytes: Vec::new() }).unwrap(), Some(7));
    }
}
