//! Between fuser's types and ours.

use fuser::{Errno, FileAttr, FileType, INodeNo, Request};

use crate::error::Error;
use crate::fs::{Ino, Inode, Kind};

/// The size of read and write that programs are told to use. Each write is a trip to the daemon.
const PREFERRED_IO: u32 = 128 << 10;

pub fn errno(error: Error) -> Errno {
    match error {
        Error::Posix(errno) => Errno::from_i32(errno as i32),
        Error::NoSpace => Errno::ENOSPC,
        Error::ReadOnly => Errno::EROFS,
        Error::Lost => Errno::EIO,
        Error::Damaged(_) | Error::Busy(_) | Error::Failed(_) => {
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

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether the caller is in `group`. A request names only the main group, so the others are looked up.
pub fn is_member(request: &Request, group: u32) -> bool {
    let supplementary = || {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
        let status = String::from_utf8_lossy(&status);
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix("Groups:"))?
                .split_whitespace()
                .any(|id| id.parse() == Ok(group)),
        )
    };
    request.gid() == Some(group) || supplementary() == Some(true)
}
