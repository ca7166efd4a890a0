//! POSIX: inodes, directories, extents and extended attributes, as entries of the store's tree.
//!
//! Each operation is one transaction. The kernel has checked permissions before it gets here.

mod acl;
mod data;
mod extent;
mod inode;
mod names;
mod orphans;
mod readahead;
mod relocate;
mod rename;
mod room;
mod walk;
mod xattr;

use std::sync::Arc;

use parking_lot::Mutex;

pub use acl::ACCESS as ACCESS_ACL;
pub use data::{Allocate, Seek};
pub use inode::{Attributes, Ino, Inode, Kind, Time};
pub use names::{DirEntry, LONGEST_NAME, NewNode};
pub use relocate::Parity;
pub use rename::Rename;
pub use xattr::SetXattr;

use crate::error::Result;
use crate::meta::Table;
use crate::store::{Need, Store};

pub struct Fs {
    pub store: Arc<Store>,
    clock: fn() -> Time,
    references: Mutex<orphans::References>,
    streams: Mutex<readahead::Streams>,
    /// Held while segments are compacted.
    compacting: Mutex<relocate::Unmovable>,
}

impl Fs {
    pub fn new(store: Arc<Store>, clock: fn() -> Time) -> Fs {
        Fs { store, clock, references: Mutex::default(), streams: Mutex::default(), compacting: Mutex::default() }
    }

    pub fn now(&self) -> Time {
        (self.clock)()
    }

    /// Makes the root directory of a new pool.
    pub fn format(&self, uid: u32, gid: u32) -> Result<()> {
        let root = Inode { links: 2, parent: Ino::ROOT, ..Inode::new(Kind::Directory, 0o755, uid, gid, self.now()) };
        self.store.transact(Need::Nothing, |txn| {
            root.save(txn.tree(), Ino::ROOT);
            txn.tree().put(Table::NextInode.key(), &(Ino::ROOT.0 + 1));
            Ok(())
        })
    }
}
