//! Reaching the names under a directory: at any depth, through no symlink, and on one filesystem.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::fs::{makedev, openat, statx};
use rustix::io::Errno;

/// A filesystem's device number, and an inode number in it.
pub type FileId = (u64, u64);
/// Seconds from 1970, and nanoseconds.
pub type Timestamp = (i64, u32);

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub id: FileId,
    pub kind: FileType,
    pub mode: u32,
    pub owner: (u32, u32),
    pub links: u32,
    pub size: u64,
    /// The bytes that it takes on its drive.
    pub allocated: u64,
    pub device: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub is_mount_point: bool,
}

impl Stat {
    /// Of `name` in `directory`, or of the open file `directory` itself if `name` is empty.
    fn at(directory: impl AsFd, name: &OsStr, flags: AtFlags) -> io::Result<Stat> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let stat = statx(directory, name, flags, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| (time.tv_sec, time.tv_nsec);
        Ok(Stat {
            id: (makedev(stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino),
            kind: FileType::from_raw_mode(stat.stx_mode.into()),
            mode: u32::from(stat.stx_mode) & 0o7777,
            owner: (stat.stx_uid, stat.stx_gid),
            links: stat.stx_nlink,
            size: stat.stx_size,
            allocated: stat.stx_blocks.saturating_mul(512),
            device: makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            atime: time(stat.stx_atime),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            is_mount_point: stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        })
    }

    pub fn of(file: impl AsFd) -> io::Result<Stat> {
        Stat::at(file, "".as_ref(), AtFlags::empty())
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    /// Whether it is the file that `earlier` describes, with no change since.
    pub fn is_unchanged_since(&self, earlier: &Stat) -> bool {
        self.has_contents_of(earlier) && self.ctime == earlier.ctime
    }

    /// Like [`Stat::is_unchanged_since`], for a file that may have gained or lost a name.
    pub fn has_contents_of(&self, earlier: &Stat) -> bool {
        (self.id, self.size, self.mtime) == (earlier.id, earlier.size, earlier.mtime)
    }
}

/// A name in an open directory.
#[derive(Clone)]
pub struct Node {
    pub directory: Rc<File>,
    pub name: OsString,
}

impl Node {
    pub fn new(directory: &Rc<File>, name: impl Into<OsString>) -> Node {
        Node { directory: directory.clone(), name: name.into() }
    }

    /// The directory itself.
    pub fn of_directory(directory: &Rc<File>) -> Node {
        Node::new(directory, ".")
    }

    pub fn stat(&self) -> io::Result<Stat> {
        Stat::at(&self.directory, &self.name, AtFlags::empty())
    }

    /// Like [`Node::stat`], past what the kernel has cached of a network or FUSE filesystem.
    pub fn stat_afresh(&self) -> io::Result<Stat> {
        Stat::at(&self.directory, &self.name, AtFlags::STATX_FORCE_SYNC)
    }

    /// Like [`Node::stat`], for a name that may be absent.
    pub fn find(&self) -> io::Result<Option<Stat>> {
        match self.stat() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            stat => stat.map(Some),
        }
    }

    /// Opens it for reading. It does not wait if a FIFO has taken its place, or another program has a lease on it.
    pub fn open(&self, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let open = |flags| openat(&self.directory, &self.name, flags, Mode::empty());
        // Only the owner may keep the access time as it is.
        let opened =
            open(flags | OFlags::NOATIME).or_else(|errno| if errno == Errno::PERM { open(flags) } else { Err(errno) });
        Ok(opened?.into())
    }

    /// A short path to it, for calls that take no directory.
    pub fn path(&self) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.directory.as_raw_fd())).join(&self.name)
    }
}

/// The names in a directory, in the order of their inode numbers, which is near to their order on a drive.
pub fn list(directory: &File) -> io::Result<Vec<OsString>> {
    let mut entries = Vec::new();
    let mut reader = Dir::new(directory.try_clone()?)?;
    reader.rewind();
    for entry in reader {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            entries.push((entry.ino(), name.to_owned()));
        }
    }
    entries.sort_unstable();
    Ok(entries.into_iter().map(|(_, name)| name).collect())
}

/// A directory with all that lies under it. Paths in it are relative, and empty for the directory itself.
pub struct SourceTree {
    pub path: PathBuf,
    pub root: Rc<File>,
    pub stat: Stat,
    /// The directory that was opened last.
    recent: RefCell<(PathBuf, Rc<File>)>,
}

impl SourceTree {
    /// Opens the directory at `path`, which has no symlink in it.
    pub fn new(path: PathBuf) -> io::Result<SourceTree> {
        let root = Rc::new(File::from(rustix::fs::open(&path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?));
        Ok(SourceTree { path, stat: Stat::of(&root)?, recent: RefCell::new((PathBuf::new(), root.clone())), root })
    }

    /// Whether a directory in it belongs to another filesystem, dataset or subvolume, or a file is mounted over.
    pub fn is_foreign(&self, stat: &Stat) -> bool {
        stat.is_mount_point || (stat.is_directory() && stat.id.0 != self.stat.id.0)
    }

    /// Opens the directory at `path` one name at a time, since the whole may be longer than the kernel takes.
    pub fn directory(&self, path: &Path) -> io::Result<Rc<File>> {
        let mut recent = self.recent.borrow_mut();
        let (start, rest) = path.strip_prefix(&recent.0).map_or((&self.root, path), |rest| (&recent.1, rest));
        let mut reached: Option<OwnedFd> = None;
        for name in rest {
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            reached = Some(openat(reached.as_ref().map_or(start.as_fd(), AsFd::as_fd), name, flags, Mode::empty())?);
        }
        let Some(reached) = reached else { return Ok(start.clone()) };
        let directory = Rc::new(Node::of_directory(&Rc::new(reached.into())).open(OFlags::DIRECTORY)?);
        if self.is_foreign(&Stat::at(&directory, "".as_ref(), AtFlags::STATX_DONT_SYNC)?) {
            return Err(Errno::XDEV.into());
        }
        *recent = (path.into(), directory.clone());
        Ok(directory)
    }

    /// Drops the directory that was opened last, which may have been renamed since.
    pub fn forget_recent(&self) {
        self.recent.replace((PathBuf::new(), self.root.clone()));
    }

    pub fn node(&self, path: &Path) -> io::Result<Node> {
        match path.parent().zip(path.file_name()) {
            Some((parent, name)) => Ok(Node::new(&self.directory(parent)?, name)),
            None => Ok(Node::of_directory(&self.root)),
        }
    }

    /// `path` as the user knows it.
    pub fn full_path(&self, path: &Path) -> PathBuf {
        self.path.iter().chain(path).collect()
    }
}
