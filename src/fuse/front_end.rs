//! What a replica asks of the kernel's side: it changes what it shows without any request, so the kernel must be told.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::cache::{KernelCache, warn_if_failed};
use super::mappings::Mappings;
use super::pages::WHOLE_FILE;
use crate::fs::{FrontEnd, Ino};

pub struct Kernel {
    pub cache: Arc<KernelCache>,
    pub mappings: Arc<Mappings>,
}

impl FrontEnd for Kernel {
    fn has_writers(&self) -> bool {
        self.mappings.has_any()
    }

    fn expire_inode(&self, ino: Ino) {
        self.cache.discard(ino, WHOLE_FILE);
    }

    fn expire_name(&self, directory: Ino, name: &[u8]) {
        warn_if_failed(self.cache.expire_name(directory, OsStr::from_bytes(name)));
    }

    fn await_expiry(&self) {
        self.cache.finish();
    }
}
