//! Copying a pool's files out without mounting it.
//!
//! Everything is made through a descriptor of its directory, under a name without `/`, and never over something that
//! exists. So no symlink is followed, and nothing on the disks can lead outside the target.
//!
//! A file gets its name only once it is whole. So an extraction that was cut short can be run again into the same
//! target: what is there already is compared with the pool, and stays whether or not it is the same.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, readlinkat, renameat};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmod, fchmodat, fstatat, mkdirat, mknodat, utimensat,
};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, Whence, fchownat, geteuid, linkat, lseek, symlinkat, unlinkat};
use xattr::FileExt as _;

use crate::error::{Error, Result, fail};
use crate::fs::{Fs, Ino, Inode, Kind, Seek, Time};
use crate::text::shown;

const STEP: u64 = 1 << 20;
/// What is given up at a time where a file cannot be read.
const SALVAGE: u64 = 4096;

#[derive(Default)]
pub struct ExtractOptions {
    /// Whether a damaged file is saved with holes where it cannot be read. Otherwise it is left out.
    pub keep_partial: bool,
    /// The files and directories to copy, as paths from the pool's root without a leading `/`. If none, all are.
    pub only: Vec<PathBuf>,
}

impl ExtractOptions {
    /// Whether `path` is to be copied, or leads to something that is.
    fn selects(&self, path: &Path) -> bool {
        self.only.is_empty() || self.only.iter().any(|wanted| wanted.starts_with(path) || path.starts_with(wanted))
    }

    /// Fails if the tree below `top` lacks a path that is to be copied.
    pub fn check(&self, fs: &Fs, top: Ino) -> Result<()> {
        for path in &self.only {
            let step = |directory, name: &OsStr| fs.lookup(directory, name.as_bytes()).map(|(ino, _)| ino);
            match path.iter().try_fold(top, step) {
                // The snapshots are not listed among the files, so they would not be come upon.
                Ok(ino) if ino.snapshot() == top.snapshot() => {}
                Ok(_) | Err(Error::Posix(_)) => {
                    fail!("the pool has no /{}; give a path from its root, and a snapshot with --snapshot", shown(path))
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the pool's root whose data cannot be recovered.
    pub damaged: Vec<Vec<u8>>,
    /// Paths that could not be saved, or not in full, for another reason.
    pub failed: Vec<(Vec<u8>, String)>,
    /// Whether that reason was ever a lack of room in the target.
    pub ran_out_of_room: bool,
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
    let error = error.into();
    match error.raw_os_error().map(Errno::from_raw) {
        Some(errno @ (Errno::ENOSPC | Errno::EDQUOT)) => Error::Posix(errno),
        _ => Error::Failed(error.to_string()),
    }
}

fn differs() -> Error {
    Error::Failed("something else has its name, and is left as it is; move that away, and resume".into())
}

/// Fails unless `range` of `file` reads as a hole does.
fn expect_zeros(file: &File, Range { mut start, end }: Range<u64>) -> Result<()> {
    while start < end {
        start = match lseek(file, start as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => break,
            data => data.map_err(io_error)? as u64,
        };
        let mut found = vec![0; end.saturating_sub(start).min(STEP) as usize];
        file.read_exact_at(&mut found, start).map_err(io_error)?;
        if found.iter().any(|byte| *byte != 0) {
            return Err(differs());
        }
        start += found.len() as u64;
    }
    Ok(())
}

/// Copies what is below `top` into the directory `target`, which nobody else may enter.
pub fn extract(
    fs: &Fs,
    top: Ino,
    target: &Path,
    options: &ExtractOptions,
    progress: &dyn Fn(u64),
) -> io::Result<Extracted> {
    let keep_partial = options.keep_partial;
    let root = File::open(target)?;
    stop_inheritance(&root);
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
        if !options.selects(&path) {
            continue;
        } else if kind != Kind::Directory {
            let saved = job.save(parent, name, ino, &path);
            job.note(&path, saved);
        } else if entered.insert(ino) {
            let made = enter(parent, name);
            levels.extend(job.note(&path, made).map(|directory| level(directory, ino, path)));
        }
    }
    nix::unistd::syncfs(&root)?;
    Ok(job.result)
}

fn open(parent: &File, name: &OsStr, flags: OFlag) -> nix::Result<File> {
    openat(parent, name, flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
}

/// The type of what has `name`, if anything does.
fn type_of(parent: &File, name: &OsStr) -> Result<Option<SFlag>> {
    match fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
        Ok(stat) => Ok(Some(SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT)),
        Err(Errno::ENOENT) => Ok(None),
        Err(errno) => Err(io_error(errno)),
    }
}

/// Removes the default ACL that an earlier run gave a directory, which new files would inherit. It is set again at the end.
fn stop_inheritance(directory: &File) {
    // Most have none.
    let _ = directory.remove_xattr("system.posix_acl_default");
}

/// Opens a directory to be filled, which is made unless an earlier run has. That run may have given it to a user, so it
/// is taken back until it is filled. Otherwise that user could put a symlink where a file has just been made.
fn enter(parent: &File, name: &OsStr) -> Result<File> {
    match type_of(parent, name)? {
        None => mkdirat(parent, name, Mode::S_IRWXU),
        Some(SFlag::S_IFDIR) => {
            // Some filesystems have no owners.
            let _ = fchownat(parent, name, Some(geteuid()), None, AtFlags::AT_SYMLINK_NOFOLLOW);
            fchmodat(parent, name, Mode::S_IRWXU, FchmodatFlags::FollowSymlink)
        }
        Some(_) => return Err(differs()),
    }
    .and_then(|()| open(parent, name, OFlag::O_DIRECTORY))
    .inspect(stop_inheritance)
    .map_err(io_error)
}

impl Extraction<'_> {
    fn note<T>(&mut self, path: &Path, result: Result<T>) -> Option<T> {
        let path = [b"/", path.as_os_str().as_bytes()].concat();
        match result {
            Ok(value) => return Some(value),
            Err(Error::Lost | Error::Damaged(_)) => self.result.damaged.push(path),
            Err(error) => {
                self.result.ran_out_of_room |= matches!(error, Error::Posix(Errno::ENOSPC | Errno::EDQUOT));
                self.result.failed.push((path, error.to_string()));
            }
        }
        None
    }

    fn save(&mut self, parent: &File, name: &OsStr, ino: Ino, path: &Path) -> Result<()> {
        let inode = self.fs.inode(ino)?;
        // Where a link cannot be made, a copy is better than nothing.
        if self.linked.get(&ino).is_some_and(|first| linkat(self.root, first, parent, name, AtFlags::empty()).is_ok()) {
            return Ok(());
        }
        let (found, before) = (type_of(parent, name)?, self.result.bytes);
        let device = || fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW).map(|stat| stat.st_rdev);
        let node = |kind| match found {
            None => mknodat(parent, name, kind, Mode::S_IRUSR | Mode::S_IWUSR, inode.device.into()).map_err(io_error),
            Some(found) if found == kind && device() == Ok(inode.device.into()) => Ok(()),
            Some(_) => Err(differs()),
        };
        match (inode.kind, found) {
            (Kind::File, None) => self.save_file(parent, name, ino, &inode),
            (Kind::File, Some(SFlag::S_IFREG)) => self.compare_file(parent, name, ino, &inode),
            (Kind::Symlink, None) => {
                symlinkat(OsStr::from_bytes(&self.fs.read_link(ino)?), parent, name).map_err(io_error)
            }
            (Kind::Symlink, Some(SFlag::S_IFLNK))
                if readlinkat(parent, name).map_err(io_error)?.as_bytes() == self.fs.read_link(ino)? =>
            {
                Ok(())
            }
            (Kind::File | Kind::Symlink, Some(_)) => Err(differs()),
            (Kind::Fifo, _) => node(SFlag::S_IFIFO),
            (Kind::Socket, _) => node(SFlag::S_IFSOCK),
            (Kind::CharDevice, _) => node(SFlag::S_IFCHR),
            (Kind::BlockDevice, _) => node(SFlag::S_IFBLK),
            (Kind::Directory, _) => Err(Error::Damaged("a directory")),
        }
        .inspect_err(|_| self.result.bytes = before)?;
        self.result.files += 1;
        if inode.links > 1 {
            self.linked.insert(ino, path.into());
        }
        self.describe(parent, name, ino, &inode)
    }

    fn save_file(&mut self, parent: &File, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let Time { seconds, nanos } = inode.born;
        let partial = format!(".peelfs-partial-{:x}-{seconds:x}-{nanos:x}", ino.0);
        let remove = || unlinkat(parent, &*partial, UnlinkatFlags::NoRemoveDir);
        // A run that was killed has left it behind.
        let _ = remove();
        let file =
            open(parent, partial.as_ref(), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL).map_err(io_error)?;
        let write = |bytes: &[u8], at| file.write_all_at(bytes, at).map_err(io_error);
        let copied =
            file.set_len(inode.size).map_err(io_error).and_then(|()| self.read_data(ino, inode, write, |_| Ok(())));
        let kept = match &copied {
            Err(error) if !(self.keep_partial && *error == Error::Lost) => copied.clone(),
            _ => renameat(parent, &*partial, parent, name).map_err(io_error),
        };
        kept.inspect_err(|_| _ = remove()).and(copied)
    }

    /// Its size and times would not tell, since a power cut may keep those and lose its bytes.
    fn compare_file(&mut self, parent: &File, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let file = open(parent, name, OFlag::O_RDONLY).map_err(io_error)?;
        if file.metadata().map_err(io_error)?.len() != inode.size {
            return Err(differs());
        }
        let compared = Cell::new(0);
        // Where the pool has lost bytes, the copy may have them from before.
        let skip_lost = |lost: Range<u64>| expect_zeros(&file, compared.replace(lost.end)..lost.start);
        let compare = |bytes: &[u8], at| {
            expect_zeros(&file, compared.replace(at + bytes.len() as u64)..at)?;
            let mut found = vec![0; bytes.len()];
            file.read_exact_at(&mut found, at).map_err(io_error)?;
            if found == bytes { Ok(()) } else { Err(differs()) }
        };
        self.read_data(ino, inode, compare, skip_lost)?;
        expect_zeros(&file, compared.get()..inode.size)?;
        // Its attributes are set again, which its own mode may forbid.
        fchmod(&file, Mode::S_IRUSR | Mode::S_IWUSR).map_err(io_error)
    }

    /// Gives `take` the bytes of a file between its holes, with their offsets.
    fn read_data(
        &mut self,
        ino: Ino,
        inode: &Inode,
        take: impl Fn(&[u8], u64) -> Result<()>,
        skip: impl Fn(Range<u64>) -> Result<()>,
    ) -> Result<()> {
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
                    Ok(bytes) => take(&bytes, at)?,
                    Err(Error::Lost) if self.keep_partial && at >= careful_until => {
                        careful_until = at + len;
                        continue;
                    }
                    Err(Error::Lost) if self.keep_partial => whole = skip(at..at + len).map(|()| Err(Error::Lost))?,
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
