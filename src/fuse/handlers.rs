//! One handler for each request.
//!
//! Every change comes through the kernel, so it may cache names, attributes and pages for as long as it likes. A
//! replica tells it of each new snapshot. An inode lives until the kernel forgets it. Locks are left to the kernel.
//!
//! Opening a file costs a trip that the kernel could do without. But nothing else tells which files have `O_SYNC` or
//! may be mapped, or lets `allow_root` refuse a user. And without it, Linux before 6.18.3 can deadlock by evicting an
//! inode that it is reading ahead.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
};
use fuser::{KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, Request, TimeOrNow, WriteFlags};
use fuser::{ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry};
use fuser::{ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr};
use nix::errno::Errno as Posix;
use nix::unistd::geteuid;

use super::busy_poll::BusyPoll;
use super::cache::{KernelCache, warn_if_failed};
use super::commits::Commits;
use super::convert::{attributes, errno, file_type, kind, ttl};
use super::handle::Handle;
use super::holes::Holes;
use super::listings::{DOTS, Listings};
use super::mappings::Mappings;
use super::privileges::{self, is_outsider, is_owner, is_root};
use super::reads::{Read, Reads};
use super::settings::{self, SMALL};
use super::writes::{Write, Writes};
use super::{AWAIT_PAGES, KernelOptions};
use crate::error::{Error, Result};
use crate::fs::{
    ACCESS_ACL, Allocate, Attributes, Fs, Ino, Inode, Kind, MAX_NAME_LEN, NewNode, Rename, Seek, SetXattr, may_appear,
};
use crate::timeouts::{REPLICA_TTL, WRITE_BACK_TIMEOUT};

/// The most that one `copy_file_range` copies, since the answer has 32 bits.
const MAX_COPY_LEN: u64 = 1 << 31;

pub struct Handlers {
    fs: Arc<Fs>,
    /// The filesystem as it is for users who are neither root nor the one who mounted it.
    fs_of_others: Fs,
    writes: Arc<Writes>,
    holes: Arc<Holes>,
    reads: Arc<Reads>,
    busy_poll: Arc<BusyPoll>,
    cache: Arc<KernelCache>,
    mappings: Arc<Mappings>,
    options: KernelOptions,
    commits: Commits,
    listings: Listings,
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

fn node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { kind, mode: mode as u16, umask: umask as u16, uid: owner.uid, gid: owner.gid, device: 0, target: b"" }
}

fn generation(inode: &Inode) -> Generation {
    Generation(inode.generation.into())
}

/// Replies with `$ok`, or with the error.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}

fn answer_xattr(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    answer!(reply, result, value => match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Handlers {
    pub fn new(
        fs: Arc<Fs>,
        cache: Arc<KernelCache>,
        mappings: Arc<Mappings>,
        reads: Arc<Reads>,
        busy_poll: Arc<BusyPoll>,
        options: KernelOptions,
    ) -> Handlers {
        let holes = Holes::new(fs.clone(), cache.clone());
        let (writes, fs_of_others) = (Writes::new(fs.clone(), cache.clone(), mappings.clone()), fs.for_other_users());
        let (commits, listings) =
            (Commits::new(fs.clone(), cache.clone(), writes.clone(), &options), Listings::default());
        Handlers { fs, fs_of_others, writes, holes, reads, busy_poll, cache, mappings, options, commits, listings }
    }

    /// The filesystem with as much room as the caller of `request` may use.
    fn fs_of(&self, request: &Request) -> &Fs {
        if is_owner(request) { &self.fs } else { &self.fs_of_others }
    }

    /// Makes a change that may take several transactions. The kernel takes a call that fails for not made, so it is told
    /// if some of them were.
    fn change<T>(&self, file: INodeNo, change: impl FnOnce(&Inode) -> Result<T>) -> Result<T> {
        let before = self.fs.inode(ino(file))?;
        change(&before).inspect_err(|_| {
            if !self.fs.inode(ino(file)).is_ok_and(|now| (now.size, now.stored) == (before.size, before.stored)) {
                self.writes.note_failed_change(ino(file));
            }
        })
    }

    /// An inode's attributes, and for how long the kernel may trust them.
    fn describe(&self, file: Ino, inode: &Inode) -> (Duration, FileAttr) {
        let mut attributes = attributes(file, inode);
        // Programs such as tar do not look into a file without blocks.
        if self.mappings.may_hide_data(file, inode) {
            attributes.blocks = 1;
        }
        if self.fs.is_private(file) {
            (attributes.uid, attributes.perm) = (geteuid().as_raw(), 0o500);
        }
        // The kernel knows `allow_root` as `allow_other`. Others are refused only when it has to ask, so it must ask
        // at every directory of a path.
        let guarded = self.options.allow_root && !self.options.allow_other && inode.kind == Kind::Directory;
        let longest = if self.fs.is_replica() { REPLICA_TTL } else { Duration::MAX };
        (if guarded || file.is_volatile() { Duration::ZERO } else { ttl(inode).min(longest) }, attributes)
    }

    fn answer_entry(&self, reply: ReplyEntry, result: Result<(Ino, Inode)>) {
        answer!(reply, result, (file, inode) => {
            let (ttl, attributes) = self.describe(file, &inode);
            reply.entry(&ttl, &attributes, generation(&inode));
        });
    }

    fn answer_attributes(&self, reply: ReplyAttr, file: Ino, result: Result<Inode>) {
        answer!(reply, result, inode => {
            let (ttl, attributes) = self.describe(file, &inode);
            reply.attr(&ttl, &attributes);
        });
    }

    /// Makes a file with `make`, and opens it.
    fn answer_created(&self, reply: ReplyCreate, flags: i32, make: impl FnOnce() -> Result<(Ino, Inode)>) {
        let opened = self.mappings.admit().and_then(|()| make()).and_then(|(file, inode)| {
            let handle = self.mappings.open(file, flags).inspect_err(|_| self.fs.forget(file, 1))?;
            Ok((file, inode, handle))
        });
        answer!(reply, opened, (file, inode, handle) => {
            let (ttl, attributes) = self.describe(file, &inode);
            reply.created(&ttl, &attributes, generation(&inode), handle.0, FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, node: NewNode) -> Result<(Ino, Inode)> {
        self.commits.entry(parent, name, self.fs_of(request).create(ino(parent), Some(name.as_bytes()), node)?)
    }

    fn remove(&self, request: &Request, parent: INodeNo, name: &OsStr, directory: bool) -> Result<()> {
        self.fs_of(request).remove(ino(parent), name.as_bytes(), directory)?;
        self.commits.names(&[(parent, name)])
    }

    fn begin_listing(
        &self,
        directory: Ino,
        handle: FileHandle,
        offset: u64,
        dot: impl FnMut(&str, u64, Ino, &Inode),
    ) -> Result<(u64, u64)> {
        Ok(self.listings.begin((directory, &self.fs.inode(directory)?), handle, offset, dot))
    }
}

impl Filesystem for Handlers {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        settings::negotiate(config);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        match self.fs.lookup(ino(parent), name.as_bytes()) {
            // Inode 0 lets the kernel remember that the name does not exist.
            Err(Error::Posix(Posix::ENOENT)) if !may_appear(ino(parent), name.as_bytes()) => {
                self.answer_entry(reply, Ok((Ino(0), Inode::new(Kind::File, 0, 0, 0, Default::default()))))
            }
            result => self.answer_entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        self.fs.forget(ino(file), count);
        if !self.fs.is_referenced(ino(file)) {
            self.writes.forget(ino(file));
        }
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        self.answer_attributes(reply, ino(file), self.fs.inode(ino(file)));
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let now = self.fs.now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
        let change = Attributes {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            drop_privileges: kill_suid_gid,
        };
        let set =
            |old: &Inode| self.fs_of(request).set_attributes(ino(file), &privileges::complete(request, old, change));
        let commit = |inode| self.commits.file(file, handle).map(|()| inode);
        self.answer_attributes(reply, ino(file), self.change(file, set).and_then(commit));
    }

    fn readlink(&self, request: &Request, file: INodeNo, reply: ReplyData) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer!(reply, self.fs.read_link(ino(file)), target => reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let kind = kind(mode).ok_or(Posix::EINVAL.into());
        self.answer_entry(
            reply,
            kind.and_then(|kind| {
                self.make(request, parent, name, NewNode { device, ..node(kind, mode, umask, owner) })
            }),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        self.answer_entry(reply, self.make(request, parent, name, node(Kind::Directory, mode, umask, owner)));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let target = target.as_os_str().as_bytes();
        self.answer_entry(
            reply,
            self.make(request, parent, name, NewNode { target, ..node(Kind::Symlink, 0, 0, owner) }),
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        self.answer_created(reply, flags, || self.make(request, parent, name, node(Kind::File, mode, umask, owner)));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.answer_created(reply, flags, || {
            self.fs_of(request).create(ino(parent), None, node(Kind::File, mode, umask, owner))
        });
    }

    fn link(&self, request: &Request, file: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let linked = self.fs_of(request).link(ino(file), ino(parent), name.as_bytes());
        let expire = |_: &Error| warn_if_failed(self.cache.expire_attributes(ino(file)));
        let commit = |inode| self.commits.entry(parent, name, (ino(file), inode)).inspect_err(expire);
        self.answer_entry(reply, linked.and_then(commit));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer!(reply, self.remove(request, parent, name, false));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer!(reply, self.remove(request, parent, name, true));
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let how = match (flags.bits() & !libc::RENAME_WHITEOUT, whiteout) {
            (rest @ (0 | libc::RENAME_NOREPLACE), Some(Owner { uid, gid, .. })) => {
                Rename::Whiteout { replace: rest == 0, uid, gid }
            }
            _ if flags.contains(RenameFlags::RENAME_WHITEOUT) => return reply.error(Errno::EINVAL),
            (0, _) => Rename::Replace,
            (libc::RENAME_NOREPLACE, _) => Rename::NoReplace,
            (libc::RENAME_EXCHANGE, _) => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let renamed = self.fs_of(request).rename((ino(from), old.as_bytes()), (ino(to), new.as_bytes()), how);
        answer!(reply, renamed.and_then(|_| self.commits.names(&[(from, old), (to, new)])));
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY && (ino(file).snapshot().is_some() || self.fs.is_replica()) {
            return reply.error(Errno::EROFS);
        }
        // Without `FOPEN_KEEP_CACHE` the kernel would drop pages at a time that the daemon cannot know.
        answer!(reply, self.mappings.open(ino(file), flags.0), handle => {
            self.cache.when_current(ino(file), move || reply.opened(handle.0, FopenFlags::FOPEN_KEEP_CACHE))
        });
    }

    fn release(
        &self,
        _: &Request,
        file: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.follow();
        self.mappings.release(ino(file), Handle(handle));
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.busy_poll.begin_read(request.pid(), size as usize <= SMALL);
        self.cache.refills.note_read(ino(file), &(offset..offset.saturating_add(size.into())));
        answer!(reply, self.mappings.admit(), () => self.reads.answer(Read { file: ino(file), offset, len: size as usize, reply }));
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), data.len() <= SMALL);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return answer!(reply, self.mappings.write_back(ino(file), offset, data), () => reply.written(data.len() as u32));
        }
        let drop_privileges = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let is_append = open_flags.0 & libc::O_APPEND != 0;
        let write = Write { file: ino(file), offset, bytes: data, drop_privileges, is_append };
        self.writes.answer(self.fs_of(request), write, reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, request: &Request, file: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer!(reply, self.fs.sync_file(ino(file)).and_then(|()| self.mappings.check_kept(ino(file), Handle(handle))));
    }

    fn fsyncdir(&self, request: &Request, directory: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer!(reply, self.fs.sync_file(ino(directory)));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        answer!(reply, self.fs.sync());
    }

    fn opendir(&self, request: &Request, directory: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        if ino(directory) == Ino::ROOT && flags.0 & AWAIT_PAGES == AWAIT_PAGES && is_owner(request) {
            self.mappings.await_queued(WRITE_BACK_TIMEOUT);
        }
        reply.opened(self.listings.open(), FopenFlags::empty());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.release(handle);
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        directory: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let begun = self.begin_listing(ino(directory), handle, offset, |name, next, ino, _| {
            _ = reply.add(INodeNo(ino.0), next, file_type(Kind::Directory), name)
        });
        let listed = begun.and_then(|(after, last)| {
            self.fs.list(ino(directory), after, |entry| {
                entry.position <= last
                    && !reply.add(
                        INodeNo(entry.ino.0),
                        entry.position + DOTS,
                        file_type(entry.kind),
                        OsStr::from_bytes(entry.name),
                    )
            })
        });
        answer!(reply, listed);
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let mut add = |name: &OsStr, next, ino: Ino, inode: &Inode| {
            let (ttl, attributes) = self.describe(ino, inode);
            !reply.add(INodeNo(ino.0), next, name, &ttl, &attributes, generation(inode))
        };
        // The kernel takes no reference for the dots, and ignores their attributes.
        let begun = self.begin_listing(ino(directory), handle, offset, |name, next, ino, inode| {
            _ = add(name.as_ref(), next, ino, inode)
        });
        let listed = begun.and_then(|(after, last)| {
            self.fs.list_inodes(ino(directory), after, |entry, inode| {
                entry.position <= last && add(OsStr::from_bytes(entry.name), entry.position + DOTS, entry.ino, inode)
            })
        });
        answer!(reply, listed);
    }

    fn statfs(&self, request: &Request, file: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u64 = 4096;
        let capacity = match self.fs_of(request).capacity_at(ino(file)) {
            Ok(capacity) => capacity,
            Err(error) => return reply.error(errno(error)),
        };
        let (used, free, available) =
            (capacity.used.div_ceil(BLOCK), capacity.free / BLOCK, capacity.available / BLOCK);
        // Inodes have no limit of their own. A total of 0 tells `df -i` so.
        reply.statfs(used + free, free, available, 0, 0, BLOCK as u32, MAX_NAME_LEN as u32, BLOCK as u32);
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let outsider = || self.fs.inode(ino(file)).is_ok_and(|inode| is_outsider(request, inode.gid));
        let how = SetXattr {
            must_exist: flags & libc::XATTR_REPLACE != 0,
            must_be_new: flags & libc::XATTR_CREATE != 0,
            drop_setgid: name.as_bytes() == ACCESS_ACL && outsider(),
        };
        let set = self.fs_of(request).set_xattr(ino(file), name.as_bytes(), value, how);
        answer!(reply, set.and_then(|()| self.commits.file(file, None)));
    }

    fn getxattr(&self, request: &Request, file: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        answer_xattr(reply, size, self.fs.xattr(ino(file), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, file: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let visible = |name: &Vec<u8>| is_root(request) || !name.starts_with(b"trusted.");
        let list = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        answer_xattr(reply, size, self.fs.xattr_names(ino(file)).map(list));
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(
            reply,
            self.fs_of(request).remove_xattr(ino(file), name.as_bytes()).and_then(|()| self.commits.file(file, None))
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), true);
        let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocate { clear: false, grow, check_room: true },
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                Allocate { clear: true, grow, check_room: false }
            }
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let allocate = |()| self.change(file, |_| self.fs_of(request).allocate(ino(file), offset, length, how));
        let commit = |()| self.commits.file(file, Some(handle));
        answer!(reply, privileges::drop_unasked(&self.fs, request, ino(file)).and_then(allocate).and_then(commit));
    }

    fn lseek(&self, _: &Request, file: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let what = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.holes.answer(ino(file), offset as u64, what, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.busy_poll.begin(request.pid(), len <= SMALL as u64);
        let copy = |()| self.fs_of(request).copy((ino(from), from_offset), (ino(to), to_offset), len.min(MAX_COPY_LEN));
        let commit = |copied| self.commits.file(to, Some(handle)).map(|()| copied);
        let copied = privileges::drop_unasked(&self.fs, request, ino(to)).and_then(copy).and_then(commit);
        answer!(reply, copied, copied => reply.written(copied as u32));
    }
}
