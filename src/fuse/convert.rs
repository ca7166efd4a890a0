//! Between fuser's types and ours.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, INodeNo};

use super::privileges::is_privileged;
use crate::error::Error;
use crate::fs::{Ino, Inode, Kind};
use crate::timeouts::ATTRIBUTE_TTL;

/// The size of read and write that programs are told to use. Each write is a trip to the daemon.
const PREFERRED_IO: u32 = 128 << 10;

pub fn errno(error: Error) -> Errno {
    match error {
        Error::Posix(errno) => Errno::from_i32(errno as i32),
        Error::NoSpace => Errno::ENOSPC,
        Error::ReadOnly => Errno::EROFS,
        Error::Lost => Errno::EIO,
        Error::Weaker | Error::Damaged(_) | Error::Busy(_) | Error::Leased(..) | Error::Key(_) | Error::Failed(_) => {
            tracing::warn!("a request failed: {error}");
            Errno::EIO
        }
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// The kind of node that `mknod` is asked for.
pub fn kind(mode: u32) -> Option<Kind> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Some(Kind::File),
        libc::S_IFIFO => Some(Kind::Fifo),
        libc::S_IFSOCK => Some(Kind::Socket),
        libc::S_IFCHR => Some(Kind::CharDevice),
        libc::S_IFBLK => Some(Kind::BlockDevice),
        _ => None,
    }
}

/// For how long the kernel may trust an inode's name and attributes.
pub fn ttl(inode: &Inode) -> Duration {
    if is_privileged(inode) { Duration::ZERO } else { ATTRIBUTE_TTL }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: if inode.kind == Kind::Directory { 4096 } else { inode.size },
        blocks: inode.stored.div_ceil(512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.mode & 0o7777,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}
