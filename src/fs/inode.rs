//! Inodes.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::error::{Error, Result};
use crate::meta::{FolderTag, Map, SnapshotId, Table, Tree};

/// An inode's number. It stays the same across mounts, and one that was committed is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// The tree has none from here on. The bits above are for the number of a snapshot.
    pub(super) const END: Ino = Ino(1 << 40);

    /// This file's number in `snapshot`, or without one, among the files of now.
    pub const fn in_snapshot(self, snapshot: Option<SnapshotId>) -> Ino {
        let above = if let Some(SnapshotId(number)) = snapshot { number as u64 } else { 0 };
        Ino(self.0 % Ino::END.0 + above * Ino::END.0)
    }

    pub fn snapshot(self) -> Option<SnapshotId> {
        (self >= Ino::END).then_some(SnapshotId((self.0 / Ino::END.0) as u32))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The bytes in its extents.
    pub stored: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Time,
    pub device: u32,
    /// The epoch of its birth. A number that was handed out just before a crash comes again with another.
    pub generation: u32,
    /// How many extended attributes it has.
    pub xattrs: u32,
    /// Of a directory: the one that it is in.
    pub parent: Ino,
    /// Of a directory: the last position that was given to an entry.
    pub last_position: u64,
    /// The folder that it lies in. `meta/folders.rs` finds this and `stored` by their places among the fields.
    #[serde(skip_serializing_if = "FolderTag::is_default", deserialize_with = "FolderTag::or_default")]
    pub tag: FolderTag,
}

const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
/// The longest file.
pub const MAX_FILE_LEN: u64 = i64::MAX as u64;

impl Inode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32, now: Time) -> Inode {
        Inode {
            kind,
            mode,
            uid,
            gid,
            links: 1,
            size: 0,
            stored: 0,
            atime: now,
            mtime: now,
            ctime: now,
            born: now,
            device: 0,
            generation: 0,
            xattrs: 0,
            parent: Ino::default(),
            last_position: 0,
            tag: FolderTag::default(),
        }
    }

    pub(super) fn load(tree: &impl Map, ino: Ino) -> Result<Inode> {
        Ok(tree.get(&Table::Inode.at(ino.0))?.ok_or(Errno::ENOENT)?)
    }

    /// Loads a regular file.
    pub(super) fn load_file(tree: &impl Map, ino: Ino) -> Result<Inode> {
        let inode = Inode::load(tree, ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Errno::EISDIR.into()),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub(super) fn save(&self, tree: &mut Tree, ino: Ino) {
        tree.put(Table::Inode.at(ino.0), self);
    }

    /// This directory without any names or extended attributes.
    pub(super) fn emptied(self) -> Inode {
        Inode { links: 2, xattrs: 0, ..self }
    }

    /// Gives out the position of a new entry of this directory.
    pub(super) fn next_position(&mut self) -> Result<u64> {
        self.last_position = self.last_position.checked_add(1).ok_or(Error::Damaged("a directory"))?;
        Ok(self.last_position)
    }

    pub(super) fn modified(&mut self, now: Time) {
        (self.mtime, self.ctime) = (now, now);
    }

    /// Setgid without group execute is no privilege, and stays.
    pub(super) fn drop_privileges(&mut self) {
        if self.kind != Kind::Directory {
            self.mode &= !(SETUID | if self.mode & GROUP_EXECUTE == 0 { 0 } else { SETGID });
        }
    }
}
