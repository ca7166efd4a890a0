//! What a stream says. docs/format.md fixes these encodings.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::disk::PoolId;
use crate::fs::provenance::short_hash;
use crate::fs::{Ino, Inode, Kind, LeftOut, Occasion, SnapshotUid, Time};

/// The own settings of some directories, by name.
pub type FolderSettings = BTreeMap<Ino, BTreeMap<String, String>>;

/// The snapshot that a stream starts from, and what it is taken to lack.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Base {
    pub uid: SnapshotUid,
    pub left_out: LeftOut,
}

/// Comes before the records of one snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamHeader {
    pub source: PoolId,
    pub base: Option<Base>,
    pub uid: SnapshotUid,
    pub left_out: LeftOut,
    pub name: Vec<u8>,
    pub created: i64,
    pub occasion: Occasion,
    /// No record names an inode from this number on.
    pub next_inode: u64,
    /// They take effect when the receiver is promoted.
    pub folders: FolderSettings,
}

impl StreamHeader {
    /// Two streams with the same fingerprint mean the same by a [`Cursor`], so one can go on where the other stopped.
    pub(super) fn fingerprint(&self) -> [u8; 16] {
        short_hash(&(self.source, &self.base, self.uid, &self.left_out, self.next_inode))
    }
}

/// The fields of an inode that are sent. The receiver counts the others itself, so no stream can make them wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeFields {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Time,
    pub device: u32,
    pub generation: u32,
    /// What a symlink points to.
    pub target: Vec<u8>,
}

impl InodeFields {
    /// The birth of the root is that of its pool, and is not sent.
    pub(super) fn of(ino: Ino, inode: &Inode, target: Vec<u8>) -> InodeFields {
        let Inode { kind, mode, uid, gid, size, atime, mtime, ctime, device, .. } = *inode;
        let (born, generation) = if ino == Ino::ROOT { Default::default() } else { (inode.born, inode.generation) };
        InodeFields { kind, mode, uid, gid, size, atime, mtime, ctime, born, device, generation, target }
    }

    /// `inode` with these fields.
    pub(super) fn laid_over(&self, ino: Ino, inode: Inode) -> Inode {
        let InodeFields { kind, mode, uid, gid, size, atime, mtime, ctime, device, .. } = *self;
        let (born, generation) =
            if ino == Ino::ROOT { (inode.born, inode.generation) } else { (self.born, self.generation) };
        Inode { kind, mode, uid, gid, size, atime, mtime, ctime, born, device, generation, ..inode }
    }
}

/// One change. `number` only puts the records of one directory or inode in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Unlink {
        directory: Ino,
        number: u64,
        name: Vec<u8>,
    },
    Remove {
        ino: Ino,
    },
    Inode {
        ino: Ino,
        is_new: bool,
        fields: InodeFields,
    },
    Xattr {
        ino: Ino,
        number: u64,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Hole {
        ino: Ino,
        offset: u64,
        len: u64,
    },
    /// Its bytes travel beside it.
    Data {
        ino: Ino,
        offset: u64,
        len: u64,
    },
    /// Shares bytes that the base has, or that this stream has already brought.
    Clone {
        ino: Ino,
        offset: u64,
        len: u64,
        is_in_base: bool,
        from: Ino,
        from_offset: u64,
    },
    /// What the inode must have come to: its bytes in extents, and its count of extended attributes.
    Check {
        ino: Ino,
        stored: u64,
        xattrs: u32,
    },
    Link {
        directory: Ino,
        number: u64,
        name: Vec<u8>,
        ino: Ino,
    },
}

/// A place in the order of a stream: all names that go, then each inode with its contents, then all names that come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    phase: u8,
    ino: Ino,
    part: u8,
    offset: u64,
}

impl Cursor {
    /// After every record.
    pub const END: Cursor = Cursor { phase: 3, ino: Ino(0), part: 0, offset: 0 };

    /// After the contents of a file up to `offset`.
    pub(super) fn in_file(ino: Ino, offset: u64) -> Cursor {
        Cursor { phase: 1, ino, part: 3, offset }
    }

    /// The offset up to which it is past the contents of a file that it is in the midst of.
    pub(super) fn offset_in(self, ino: Ino) -> u64 {
        if self == Cursor::in_file(ino, self.offset) { self.offset } else { 0 }
    }
}

impl Record {
    /// The place just after it.
    pub fn cursor(&self) -> Cursor {
        let (phase, ino, part, offset) = match *self {
            Record::Unlink { directory, number, .. } => (0, directory, 0, number),
            Record::Remove { ino } => (1, ino, 0, 0),
            Record::Inode { ino, .. } => (1, ino, 1, 0),
            Record::Xattr { ino, number, .. } => (1, ino, 2, number),
            Record::Hole { ino, offset, len } | Record::Data { ino, offset, len } => {
                return Cursor::in_file(ino, offset.saturating_add(len));
            }
            Record::Clone { ino, offset, len, .. } => return Cursor::in_file(ino, offset.saturating_add(len)),
            Record::Check { ino, .. } => (1, ino, 4, 0),
            Record::Link { directory, number, .. } => (2, directory, 0, number),
        };
        Cursor { phase, ino, part, offset }
    }

    /// The inode or the directory that it changes.
    pub fn subject(&self) -> Ino {
        self.cursor().ino
    }

    /// The bytes that travel beside it.
    pub fn data_len(&self) -> u64 {
        if let Record::Data { len, .. } = self { *len } else { 0 }
    }
}
