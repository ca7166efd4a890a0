//! What a bucket needs of its server.

use std::io;
use std::time::Duration;

use crate::disk::Traffic;

pub struct Object {
    pub key: String,
    pub len: u64,
    /// How long ago it was stored, by the server's own clock, if the server tells.
    pub age: Option<Duration>,
}

pub struct Listing {
    /// In the order of their keys. Only the last page may be empty.
    pub objects: Vec<Object>,
    pub is_last: bool,
}

/// Some bytes of an object, and where they are to go.
pub struct ObjectRange<'a> {
    pub key: String,
    /// The length that the object was listed or stored with.
    pub object_len: u64,
    pub offset: u64,
    pub buf: &'a mut [u8],
}

/// The objects under one prefix.
///
/// An object is stored whole or not at all, and is durable once the call returns. Every later call sees it, listings
/// too. A call that fails may have taken effect, or may yet, however much later.
pub trait Objects: Send + Sync {
    /// Limits the time for which a call stalls and is tried again.
    fn set_timeout(&self, timeout: Duration);

    fn traffic(&self) -> Traffic;

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()>;

    /// Stores an object unless there is one. Says whether it did, though a try that was repeated may meet its own.
    /// A server without conditional writes stores it anyway, or else the call fails with `Unsupported`.
    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<bool>;

    /// Says no only on the service's own word.
    fn exists(&self, key: &str) -> io::Result<bool>;

    /// Fills every part. Fails with `NotFound` if an object is gone or too short, and with `InvalidData` if the server
    /// works but cannot give it.
    fn read(&self, parts: Vec<ObjectRange>) -> io::Result<()>;

    /// Up to `most` objects whose keys start with `prefix` and sort after `after`.
    fn list(&self, prefix: &str, after: &str, most: usize) -> io::Result<Listing>;

    /// Deletes those that are there.
    fn delete(&self, keys: &[String]) -> io::Result<()>;

    /// Whether the server has been seen to keep deleted objects for good, as old versions. Makes no request.
    fn keeps_deleted(&self) -> bool {
        false
    }
}

/// The pages of `prefix` from `after` on, of the given lengths. If the lengths run out first, it ends with an error.
pub fn pages(
    objects: &dyn Objects,
    prefix: &str,
    after: String,
    mut lens: impl Iterator<Item = usize>,
) -> impl Iterator<Item = io::Result<Vec<Object>>> {
    let too_many =
        move || io::Error::other(format!("too many objects start with {prefix}, and they have to be deleted"));
    let mut next = Some(after);
    std::iter::from_fn(move || {
        let after = next.take()?;
        let listing = lens.next().ok_or_else(too_many).and_then(|len| objects.list(prefix, &after, len));
        Some(listing.map(|Listing { objects, is_last }| {
            next = (!is_last).then(|| objects.last().map_or(after, |last| last.key.clone()));
            objects
        }))
    })
}
