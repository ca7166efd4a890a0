//! Copying a pool's files out without mounting it.
//!
//! Everything is made through a descriptor of its directory, under a name without `/`, and never over something that
//! exists. So no symlink is followed, and nothing on the disks can lead outside the target.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmodat, mkdirat, mknodat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, fchownat, geteuid, linkat, symlinkat, unlinkat};

use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind, Seek, Time};

const STEP: u64 = 1 << 20;
/// What is given up at a time where a file cannot be read.
const SALVAGE: u64 = 4096;

#[derive(Default)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the pool's root whose data cannot be recovered.
    pub damaged: Vec<Vec<u8>>,
    /// Paths that could not be saved, or not in full, for another reason.
    pub failed: Vec<(Vec<u8>, String)>,
}

struct Extraction<'a> {
    fs: &'a Fs,
    root: &'a File,
    keep_partial: bool,
    progress: &'a dyn Fn(u64),
    /// Where files with more than one name were first saved.
    linked: HashMap<Ino, PathBuf>,
    result: Extracted,
}

/// A directory that is being filled.
struct Level {
    directory: File,
    ino: Ino,
    path: PathBuf,
    after: u64,
    names: std::vec::IntoIter<(Vec<u8>, Ino, Kind)>,
}

fn io_error(error: impl Into<io::Error>) -> Error {
    Error::Failed(error.into().to_string())
}

/// Copies everything below `top` into `target`, an empty directory. A damaged file is left out, or with `keep_partial` is saved
/// with holes where it cannot be read.
pub fn extract(fs: &Fs, top: Ino, target: &Path, keep_partial: bool, progress: &dyn Fn(u64)) -> io::Result<Extracted> {
    let root = File::open(target)?;
    let mut job =
        Extraction { fs, root: &root, keep_partial, progress, linked: HashMap::new(), result: Extracted::default() };
    let level = |directory, ino, path| Level { directory, ino, path, after: 0, names: Vec::new().into_iter() };
    let (mut levels, mut entered) = (vec![level(root.try_clone()?, top, PathBuf::new())], HashSet::from([top]));
    while let Some(top) = levels.last_mut() {
        if top.names.len() == 0 {
            top.names = job.note(&top.path, fs.next_names(top.ino, &mut top.after)).unwrap_or_default().into_iter();
        }
        let Some((name, ino, kind)) = top.names.next() else {
            job.note(
                &top.path,
                fs.inode(top.ino).and_then(|inode| job.describe(&top.directory, OsStr::new("."), top.ino, &inode)),
            );
            levels.pop();
            continue;
        };
        let (name, parent) = (OsStr::from_bytes(&name), &top.directory);
        let path = top.path.join(name);
        if kind != Kind::Directory {
            let saved = job.save(parent, name, ino, &path);
            job.note(&path, saved);
        } else if entered.insert(ino) {
            let made = mkdirat(parent, name, Mode::S_IRWXU).and_then(|()| open(parent, name, OFlag::O_DIRECTORY));
            levels.extend(job.note(&path, made.map_err(io_error)).map(|directory| level(directory, ino, path)));
        }
    }
    nix::unistd::syncfs(&root)?;
    Ok(job.result)
}

fn open(parent: &File, name: &OsStr, flags: OFlag) -> nix::Result<File> {
    openat(parent, name, flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
}

impl Extraction<'_> {
    fn note<T>(&mut self, path: &Path, result: Result<T>) -> Option<T> {
        let path = [b"/", path.as_os_str().as_bytes()].concat();
        match result {
            Ok(value) => return Some(value),
            Err(Error::Lost | Error::Damaged(_)) => self.result.damaged.push(path),
            Err(error) => self.result.failed.push((path, error.to_string())),
        }
        None
    }

    fn save(&mut self, parent: &File, name: &OsStr, ino: Ino, path: &Path) -> Result<()> {
        let inode = self.fs.inode(ino)?;
        // Where a link cannot be made, a copy is better than nothing.
        if self.linked.get(&ino).is_some_and(|first| linkat(self.root, first, parent, name, AtFlags::empty()).is_ok()) {
            return Ok(());
        }
        let node =
            |kind| mknodat(parent, name, kind, Mode::S_IRUSR | Mode::S_IWUSR, inode.device.into()).map_err(io_error);
        match inode.kind {
            Kind::File => {
                let file = open(parent, name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL).map_err(io_error)?;
                let before = self.result.bytes;
                self.copy(ino, &inode, &file).inspect_err(|error| {
                    self.result.bytes = before;
                    if !(self.keep_partial && *error == Error::Lost) {
                        let _ = unlinkat(parent, name, UnlinkatFlags::NoRemoveDir);
                    }
                })
            }
            Kind::Symlink => symlinkat(OsStr::from_bytes(&self.fs.read_link(ino)?), parent, name).map_err(io_error),
            Kind::Fifo => node(SFlag::S_IFIFO),
            Kind::Socket => node(SFlag::S_IFSOCK),
            Kind::CharDevice => node(SFlag::S_IFCHR),
            Kind::BlockDevice => node(SFlag::S_IFBLK),
            Kind::Directory => Err(Error::Damaged("a directory")),
        }?;
        self.result.files += 1;
        if inode.links > 1 {
            self.linked.insert(ino, path.into());
        }
        self.describe(parent, name, ino, &inode)
    }

    fn copy(&mut self, ino: Ino, inode: &Inode, file: &File) -> Result<()> {
        file.set_len(inode.size).map_err(io_error)?;
        let (mut at, mut whole) = (0, Ok(()));
        loop {
            at = match self.fs.seek(ino, at, Seek::Data) {
                Err(Error::Posix(Errno::ENXIO)) => return whole,
                data => data?,
            };
            let end = self.fs.seek(ino, at, Seek::Hole)?.min(inode.size);
            let mut careful_until = 0;
            while at < end {
                let len = (if at < careful_until { SALVAGE } else { STEP }).min(end - at);
                match self.fs.read(ino, at, len as usize) {
                    Ok(bytes) => file.write_all_at(&bytes, at).map_err(io_error)?,
                    Err(Error::Lost) if self.keep_partial && at >= careful_until => {
                        careful_until = at + len;
                        continue;
                    }
                    Err(Error::Lost) if self.keep_partial => whole = Err(Error::Lost),
                    Err(error) => return Err(error),
                }
                at += len;
                self.result.bytes += len;
                (self.progress)(self.result.bytes);
            }
        }
    }

    /// Gives what was just made its owner, attributes, mode and times. Changing the owner would clear the others.
    fn describe(&self, parent: &File, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let mut result = Ok(());
        let mut mode = u32::from(inode.mode);
        if let Err(errno) =
            fchownat(parent, name, Some(inode.uid.into()), Some(inode.gid.into()), AtFlags::AT_SYMLINK_NOFOLLOW)
        {
            // Under another owner, setuid would grant somebody else's rights.
            mode &= !0o6000;
            if geteuid().is_root() {
                result = Err(Error::Failed(format!("its owner was not kept: {}", errno.desc())));
            }
        }
        let through = Path::new("/proc/self/fd").join(std::os::fd::AsRawFd::as_raw_fd(parent).to_string()).join(name);
        for key in self.fs.xattr_names(ino)? {
            if let Err(error) = xattr::set(&through, OsStr::from_bytes(&key), &self.fs.xattr(ino, &key)?) {
                result = Err(Error::Failed(format!("an extended attribute was not kept: {error}")));
            }
        }
        let time = |time: Time| TimeSpec::new(time.seconds as _, time.nanos.min(999_999_999) as _);
        utimensat(parent, name, &time(inode.atime), &time(inode.mtime), UtimensatFlags::NoFollowSymlink)
            .map_err(io_error)?;
        if inode.kind != Kind::Symlink || name == "." {
            fchmodat(parent, name, Mode::from_bits_truncate(mode), FchmodatFlags::FollowSymlink).map_err(io_error)?;
        }
        result
    }
}
