//! A page of the index, ready to be searched.

use super::entries::{Entries, Entry};
use super::key::Key;
use crate::error::Result;

pub struct Page {
    /// The last key that it could hold.
    pub bound: Key,
    bytes: Vec<u8>,
    /// Where each entry begins.
    starts: Vec<u32>,
}

impl Page {
    pub fn new(bound: &[u8], bytes: &[u8]) -> Result<Page> {
        let (mut entries, mut starts) = (Entries(bytes), Vec::with_capacity(bytes.len() / 16));
        while !entries.0.is_empty() {
            starts.push((bytes.len() - entries.0.len()) as u32);
            entries.next().transpose()?;
        }
        Ok(Page { bound: bound.into(), bytes: bytes.to_vec(), starts })
    }

    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Page>() + self.bytes.len() + self.starts.capacity() * size_of::<u32>()
    }

    fn entry(&self, start: u32) -> Entry<'_> {
        Entries(&self.bytes[start as usize..]).next().and_then(Result::ok).expect("it was read when the page was made")
    }

    /// The entries whose keys are not before `first`.
    pub fn from(&self, first: &[u8]) -> impl Iterator<Item = Entry<'_>> + use<'_> {
        let before = self.starts.partition_point(|start| self.entry(*start).0 < first);
        self.starts[before..].iter().map(|start| self.entry(*start))
    }
}
