//! A server for unit tests, which says what it is told to and takes no change.

use std::io;
use std::time::Duration;

use super::{Listing, ObjectRange, Objects};
use crate::disk::Traffic;

pub struct Canned<F> {
    /// Gives the page after a key.
    pub list: F,
    /// What every object starts with.
    pub bytes: Vec<u8>,
}

impl<F: Fn(&str) -> Listing + Send + Sync> Objects for Canned<F> {
    fn set_timeout(&self, _: Duration) {}

    fn traffic(&self) -> Traffic {
        Traffic::default()
    }

    fn put(&self, _: &str, _: Vec<u8>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn create(&self, _: &str, _: Vec<u8>) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn exists(&self, _: &str) -> io::Result<bool> {
        Ok(false)
    }

    fn read(&self, parts: Vec<ObjectRange>) -> io::Result<()> {
        for ObjectRange { offset, buf, .. } in parts {
            buf.iter_mut().zip(self.bytes.iter().skip(offset as usize)).for_each(|(to, from)| *to = *from);
        }
        Ok(())
    }

    fn list(&self, _: &str, after: &str, _: usize) -> io::Result<Listing> {
        Ok((self.list)(after))
    }

    fn delete(&self, _: &[String]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
