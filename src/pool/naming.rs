//! The places that a mount names. A glob may match more of them later than it did at first.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;

use super::options::Names;
use super::resolve;
use crate::timeouts::GLOB_TIMEOUT;

pub(super) struct Naming {
    names: Option<Names>,
    /// A listing that has not ended yet.
    listing: Mutex<Option<Receiver<Vec<PathBuf>>>>,
}

impl Naming {
    pub fn new(names: Option<Names>) -> Naming {
        Naming { names, listing: Mutex::default() }
    }

    /// The paths, unless they take longer than `patience`. A glob can hang on any mount that it passes, so it is
    /// expanded on a thread of its own, and only one at a time.
    pub fn list(&self, patience: Duration) -> Option<Vec<PathBuf>> {
        let (names, mut slot) = (self.names.clone()?, self.listing.lock());
        let listing = slot.take().or_else(|| {
            let (sender, receiver) = crossbeam_channel::bounded(1);
            std::thread::Builder::new().name("glob".into()).spawn(move || sender.send(names())).ok().map(|_| receiver)
        })?;
        let listed = listing.recv_timeout(patience);
        *slot = (listed == Err(RecvTimeoutError::Timeout)).then_some(listing);
        listed.ok()
    }

    /// Whether the same arguments are known to find a disk at `path` at the next mount.
    pub fn covers(&self, path: &Path) -> bool {
        let path = resolve(path);
        // The first listing may have begun before the directory was made.
        (0..2).any(|_| self.list(GLOB_TIMEOUT).is_some_and(|paths| paths.iter().any(|named| resolve(named) == path)))
    }
}
