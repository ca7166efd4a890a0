//! A FUSE filesystem that does nothing, to show what the trips through the kernel cost by themselves.
//!
//! It is mounted and served as a pool is. It remembers attributes, and no name or byte: the kernel's cache holds the
//! names. Only `large` is always there. It reads as zeros, or as a FILE whose blocks are read and hashed as those of a shard
//! are, which is the least that a pool has to do for a cold read.
//!
//! ```text
//! null_fuse MOUNTPOINT MIB_OF_LARGE [FILE]
//! ```

#[path = "../../src/fuse/busy_poll.rs"]
mod busy_poll;
#[path = "../../src/fuse/pace.rs"]
mod pace;
#[path = "../../src/fuse/settings.rs"]
#[allow(dead_code, reason = "it is mounted without options")]
mod settings;
#[allow(dead_code)]
#[path = "../../src/timeouts.rs"]
mod timeouts;

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo};
use fuser::{KernelConfig, LockOwner, OpenFlags, Owner, Request, TimeOrNow, WriteFlags};
use fuser::{ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, ReplyXattr};
use parking_lot::Mutex;
use peelfs::disk::Buf;

use busy_poll::BusyPoll;
use settings::{KernelOptions, SMALL, THREADS};

const TTL: Duration = Duration::from_secs(3600);
const LARGE: INodeNo = INodeNo(2);
/// The bytes under one checksum in a pool.
const BLOCK: usize = 16 << 10;

struct Null {
    /// By inode number.
    inodes: Mutex<Vec<FileAttr>>,
    zeros: Vec<u8>,
    stored: Option<File>,
    busy_poll: Arc<BusyPoll>,
}

impl Null {
    fn make(&self, kind: FileType, mode: u32, size: u64) -> FileAttr {
        let (mut inodes, time) = (self.inodes.lock(), UNIX_EPOCH);
        let (ino, perm) = (INodeNo(inodes.len() as u64), mode as u16 & 0o7777);
        let (atime, mtime, ctime, crtime) = (time, time, time, time);
        let (blocks, nlink, uid, gid, rdev, blksize, flags) = (0, 1, 0, 0, 0, 4096, 0);
        let new = FileAttr {
            ino,
            size,
            blocks,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm,
            nlink,
            uid,
            gid,
            rdev,
            blksize,
            flags,
        };
        inodes.push(new);
        new
    }

    fn change(&self, file: INodeNo, change: impl FnOnce(&mut FileAttr)) -> FileAttr {
        let inode = &mut self.inodes.lock()[file.0 as usize];
        change(inode);
        *inode
    }
}

impl Filesystem for Null {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        settings::negotiate(config);
        Ok(())
    }

    fn lookup(&self, request: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.entry(&TTL, &self.change(if name == "large" { LARGE } else { INodeNo(0) }, |_| ()), Generation(0));
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.attr(&TTL, &self.change(file, |_| ()));
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let change = |inode: &mut FileAttr| {
            (inode.perm, inode.size) =
                (mode.map_or(inode.perm, |mode| mode as u16 & 0o7777), size.unwrap_or(inode.size))
        };
        reply.attr(&TTL, &self.change(file, change));
    }

    fn mkdir(&self, request: &Request, _: INodeNo, _: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.entry(&TTL, &self.make(FileType::Directory, mode, 0), Generation(0));
    }

    fn symlink(&self, request: &Request, _: INodeNo, _: &OsStr, _: &Path, _: Owner, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.entry(&TTL, &self.make(FileType::Symlink, 0o777, 0), Generation(0));
    }

    fn link(&self, request: &Request, file: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.entry(&TTL, &self.change(file, |inode| inode.nlink += 1), Generation(0));
    }

    fn create(
        &self,
        request: &Request,
        _: INodeNo,
        _: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let file = self.make(FileType::RegularFile, mode, 0);
        reply.created(&TTL, &file, Generation(0), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn unlink(&self, request: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.ok();
    }

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.follow();
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.busy_poll.begin_read(request.pid(), size as usize <= SMALL);
        let Some(stored) = &self.stored else { return reply.data(&self.zeros[..size as usize]) };
        let skipped = offset as usize % BLOCK;
        let mut blocks = Buf::dirty((skipped + size as usize).next_multiple_of(BLOCK));
        if stored.read_exact_at(&mut blocks, offset - skipped as u64).is_err() {
            return reply.error(Errno::EIO);
        }
        blocks.chunks(BLOCK).for_each(|block| _ = std::hint::black_box(blake3::hash(block)));
        reply.data(&blocks[skipped..][..size as usize]);
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), data.len() <= SMALL);
        self.change(file, |inode| inode.size = inode.size.max(offset + data.len() as u64));
        reply.written(data.len() as u32);
    }

    fn getxattr(&self, request: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.error(Errno::ENODATA);
    }

    fn setxattr(&self, request: &Request, _: INodeNo, _: &OsStr, _: &[u8], _: i32, _: u32, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        reply.ok();
    }
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let (mountpoint, mib) =
        arguments.next().zip(arguments.next()).context("give a mount point, and the MiB of `large`")?;
    let open = |path| File::options().read(true).custom_flags(libc::O_DIRECT).open(path);
    let stored = arguments.next().map(open).transpose().context("give a file that can be read with O_DIRECT")?;
    let busy_poll = Arc::new(BusyPoll::new(THREADS));
    let null = Null { inodes: Mutex::default(), zeros: vec![0; 16 << 20], stored, busy_poll: busy_poll.clone() };
    // The first stands for a name that is not there.
    for (kind, size) in
        [(FileType::RegularFile, 0), (FileType::Directory, 0), (FileType::RegularFile, mib.parse::<u64>()? << 20)]
    {
        null.make(kind, 0o755, size);
    }
    let session = fuser::Session::new(null, mountpoint, &KernelOptions::default().config("null"))?;
    busy_poll.watch(session.as_fd())?;
    Ok(session.run()?)
}
