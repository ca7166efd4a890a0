//! A directory as a medium.
//!
//! Every file is reached from a descriptor of the directory, never by path. So when a drive is unmounted, nothing is
//! written to the empty directory that it leaves behind.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, OFlag, PosixFadviseAdvice, fallocate, openat, posix_fadvise};
use nix::sys::stat::{Mode, mkdirat};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, EXT4_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::sys::uio::pwritev;
use nix::unistd::{UnlinkatFlags, unlinkat};
use parking_lot::Mutex;

use super::allocate::allocate;
use super::lock::DiskLock;
use super::{Area, DiskSpace, Drive, Inodes, Label, Medium, Name, NamePage, SECTOR, Volume, paths};

const MAX_OPEN_FILES: usize = 128;
const MAX_PARTS: usize = libc::UIO_MAXIOV as usize;

pub struct Directory {
    path: PathBuf,
    root: Mutex<Option<Arc<Root>>>,
}

struct Root {
    directory: File,
    lock: DiskLock,
    volume: Volume,
    /// Files in recent use. Each probe empties it, so that a file deleted behind our back is noticed.
    files: Mutex<HashMap<(Name, bool), Arc<Opened>>>,
    /// The last subdirectory of shards whose own name was made durable.
    durable_subdirectory: Mutex<Option<PathBuf>>,
    /// The file that probes open. While it is held the kernel cannot forget it, so a probe never wakes the drive.
    witness: Mutex<Option<File>>,
    /// Whether the filesystem takes `O_DIRECT`.
    direct: AtomicBool,
    /// Whether the filesystem leaves gaps between files whose length it is not told first. ext4 rounds each up to a power
    /// of two, which costs a hard drive a seek for every shard.
    leaves_gaps: bool,
    /// On a filesystem that counts new blocks as used only later, the bytes written since it last had to.
    unbooked: Option<AtomicU64>,
}

struct Opened {
    file: File,
    /// Whether its I/O may pass through the page cache.
    cached: bool,
    /// Whether it is a shard with writes that are not synced. It stays open, or the kernel might forget that one failed.
    unsynced: AtomicBool,
}

impl Opened {
    /// Keeps the page cache from answering for the medium, and from holding a second copy. The whole file is dropped,
    /// since the kernel keeps a large folio that a range only overlaps.
    fn uncache(&self) {
        if self.cached {
            // Advice that is refused leaves nothing else to try.
            let _ = posix_fadvise(&self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}

/// Whether the kernel vouches for direct I/O on `file`. Some filesystems, such as ext4 with `data=journal`, accept
/// `O_DIRECT` and then use the page cache all the same.
fn has_direct_io(file: &File) -> bool {
    // SAFETY: zeros are a valid `statx`, the path is a C string, and the call writes nothing but `stat`.
    unsafe {
        let mut stat: libc::statx = std::mem::zeroed();
        libc::statx(file.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN, &mut stat) == 0
            && stat.stx_mask & libc::STATX_DIOALIGN != 0
            && stat.stx_dio_offset_align != 0
    }
}

impl Directory {
    pub fn new(path: PathBuf) -> Directory {
        Directory { path, root: Mutex::new(None) }
    }

    fn root(&self) -> io::Result<Arc<Root>> {
        self.root.lock().clone().ok_or_else(|| Errno::ENODEV.into())
    }
}

impl Root {
    fn open(&self, path: &Path, flags: OFlag) -> nix::Result<File> {
        // O_NONBLOCK keeps a stray FIFO from hanging the open, and means nothing to a regular file.
        let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        let try_open = |flags| openat(&self.directory, path, flags, Mode::S_IRUSR | Mode::S_IWUSR);
        let open = |flags| match try_open(flags) {
            Err(Errno::EMFILE | Errno::ENFILE) => {
                self.close_files();
                try_open(flags)
            }
            opened => opened,
        };
        // Only a file's owner may ask for O_NOATIME.
        open(flags | OFlag::O_NOATIME)
            .or_else(|errno| if errno == Errno::EPERM { open(flags) } else { Err(errno) })
            .map(File::from)
    }

    fn open_area(&self, area: Area) -> nix::Result<File> {
        self.open(Path::new(area.directory()), OFlag::O_DIRECTORY)
    }

    /// Opens a file wherever it lies. Only if it is nowhere does `O_CREAT` make it.
    fn open_named(&self, name: &Name, flags: OFlag) -> nix::Result<File> {
        let usual = paths::usual(name);
        if let Some(former) = paths::former(name) {
            for path in [&usual, &former] {
                match self.open(path, flags - OFlag::O_CREAT) {
                    Err(Errno::ENOENT) => {}
                    opened => return opened,
                }
            }
        }
        match self.open(&usual, flags) {
            Err(Errno::ENOENT) if flags.contains(OFlag::O_CREAT) && name.area != Area::Root => {
                // No subdirectory is removed while this is held.
                let mut durable = self.durable_subdirectory.lock();
                *durable = None;
                self.make_directories(name)?;
                self.open(&usual, flags)
            }
            opened => opened,
        }
    }

    fn make_directories(&self, name: &Name) -> nix::Result<()> {
        let make = |path: &Path| match mkdirat(&self.directory, path, Mode::S_IRWXU) {
            Err(Errno::EEXIST) => Ok(()),
            made => made,
        };
        // A disk that has just been emptied, label and all, stays empty.
        let [first, second] = Label::COPIES.map(Path::new);
        self.open(first, OFlag::O_RDONLY).or_else(|_| self.open(second, OFlag::O_RDONLY))?;
        make(Path::new(name.area.directory()))?;
        if name.area == Area::Journal {
            self.lock.cover_journal(&self.directory)?;
        }
        match paths::subdirectory(name) {
            Some(subdirectory) => make(&subdirectory),
            None => nix::unistd::fsync(&self.directory),
        }
    }

    fn unlink(&self, path: &Path) -> nix::Result<()> {
        match unlinkat(&self.directory, path, UnlinkatFlags::NoRemoveDir) {
            Err(Errno::EISDIR) => unlinkat(&self.directory, path, UnlinkatFlags::RemoveDir),
            result => result,
        }
    }

    /// Makes the names in a subdirectory of shards durable, and every name on the way to it.
    fn sync_subdirectory(&self, subdirectory: PathBuf) -> io::Result<()> {
        match self.open(&subdirectory, OFlag::O_DIRECTORY) {
            // The shard lies where format 1 put it.
            Err(Errno::ENOENT) => return self.open_area(Area::Shards)?.sync_all(),
            opened => opened?.sync_all()?,
        }
        let mut durable = self.durable_subdirectory.lock();
        if durable.as_ref() != Some(&subdirectory) {
            self.open_area(Area::Shards)?.sync_all()?;
            self.directory.sync_all()?;
            *durable = Some(subdirectory);
        }
        Ok(())
    }

    fn file(&self, name: &Name, flags: OFlag) -> io::Result<Arc<Opened>> {
        let key = (name.clone(), flags.contains(OFlag::O_WRONLY));
        if !flags.contains(OFlag::O_CREAT)
            && let Some(file) = self.files.lock().get(&key)
        {
            return Ok(file.clone());
        }
        let (direct, unsynced) = (self.direct.load(Ordering::Relaxed), key.1 && name.area == Area::Shards);
        let file = match self.open_named(name, if direct { flags | OFlag::O_DIRECT } else { flags }) {
            Ok(file) => Arc::new(Opened { cached: !(direct && has_direct_io(&file)), file, unsynced: unsynced.into() }),
            Err(Errno::EINVAL) if direct => {
                self.direct.store(false, Ordering::Relaxed);
                return self.file(name, flags);
            }
            Err(errno) => return Err(errno.into()),
        };
        if file.cached {
            // Readahead would fetch cells that a repair does not need.
            let _ = posix_fadvise(&file.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        }
        if self.files.lock().len() >= MAX_OPEN_FILES {
            self.close_files();
        }
        let replaced = self.files.lock().insert(key, file.clone());
        drop(replaced);
        Ok(file)
    }

    fn note_written(&self, bytes: u64) {
        self.unbooked.iter().for_each(|unbooked| _ = unbooked.fetch_add(bytes, Ordering::Relaxed));
    }

    /// btrfs goes on calling synced blocks free, which would let data into the reserve. Making it count them is costly,
    /// so that is done only when they could be a good part of what it calls free.
    fn book(&self) -> io::Result<()> {
        let Some(unbooked) = &self.unbooked else { return Ok(()) };
        let stat = fstatvfs(&self.directory)?;
        let free = u128::from(stat.blocks_available()) * u128::from(stat.fragment_size());
        if u128::from(unbooked.load(Ordering::Relaxed)) > free / 8 {
            unbooked.store(0, Ordering::Relaxed);
            // Its errors may be about the files of other programs, and ours have been synced.
            let _ = nix::unistd::syncfs(&self.directory);
        }
        Ok(())
    }

    /// Closing can hang, so it happens outside the lock.
    fn close_files(&self) {
        let files: Vec<_> = self.files.lock().extract_if(|_, file| !file.unsynced.load(Ordering::Relaxed)).collect();
        drop(files);
    }

    /// Runs `io` on a file, and again without `O_DIRECT` if the filesystem opened it that way but will not use it so.
    fn with_file<T>(&self, name: &Name, flags: OFlag, mut io: impl FnMut(&Opened) -> io::Result<T>) -> io::Result<T> {
        match io(&*self.file(name, flags)?) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.direct.store(false, Ordering::Relaxed);
                self.close_files();
                io(&*self.file(name, flags)?)
            }
            result => result,
        }
    }
}

impl Medium for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn attach(&self, exclusive: bool) -> io::Result<()> {
        self.detach();
        let directory = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(&self.path)?;
        let lock = DiskLock::take(&directory, exclusive)?;
        let kind = fstatfs(&directory).ok().map(|stat| stat.filesystem_type());
        *self.root.lock() = Some(Arc::new(Root {
            volume: Volume::of(&directory)?,
            directory,
            lock,
            files: Mutex::default(),
            durable_subdirectory: Mutex::default(),
            witness: Mutex::default(),
            direct: AtomicBool::new(true),
            leaves_gaps: kind == Some(EXT4_SUPER_MAGIC),
            unbooked: (kind == Some(BTRFS_SUPER_MAGIC)).then(AtomicU64::default),
        }));
        Ok(())
    }

    fn detach(&self) {
        let root = self.root.lock().take();
        root.inspect(|root| root.lock.release());
    }

    fn probe(&self, witness: &Name) -> io::Result<()> {
        let root = self.root()?;
        root.close_files();
        let (attached, there) = (root.directory.metadata()?, self.path.metadata()?);
        if (attached.dev(), attached.ino()) != (there.dev(), there.ino()) {
            return Err(io::ErrorKind::NotFound.into());
        }
        root.lock.check()?;
        // A filesystem that has shut down still answers stat, but refuses open.
        let opened = root.open_named(witness, OFlag::O_RDONLY)?;
        let replaced = root.witness.lock().replace(opened);
        drop(replaced);
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let root = self.root()?;
        let stat = fstatvfs(&root.directory)?;
        let bytes = |blocks: libc::fsblkcnt_t| (u128::from(blocks) * u128::from(stat.fragment_size())) as u64;
        Ok(DiskSpace {
            total: bytes(stat.blocks()),
            free: bytes(stat.blocks_available()),
            filesystem: root.volume.number(),
            inodes: (stat.files() > 0).then(|| Inodes { total: stat.files(), free: stat.files_available() }),
            read_only: stat.flags().contains(FsFlags::ST_RDONLY),
            ..DiskSpace::default()
        })
    }

    fn drives(&self) -> Vec<Drive> {
        self.root().map(|root| root.volume.drives()).unwrap_or_default()
    }

    fn list(&self, area: Area, from: u64) -> io::Result<NamePage> {
        match self.root()?.open_area(area) {
            Err(Errno::ENOENT) => Ok(NamePage::default()),
            directory if area == Area::Shards => paths::list_shards(directory?, from),
            directory => Ok(NamePage { names: paths::list(directory?)?, next: None }),
        }
    }

    fn len(&self, name: &Name) -> io::Result<u64> {
        Ok(self.root()?.open_named(name, OFlag::O_RDONLY)?.metadata()?.len())
    }

    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let root = self.root()?;
        root.with_file(name, OFlag::O_RDONLY, |opened| {
            opened.uncache();
            let mut done = 0;
            while done < buf.len() && done % SECTOR == 0 {
                match opened.file.read_at(&mut buf[done..], offset + done as u64) {
                    Ok(0) => break,
                    Ok(read) => done += read,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            opened.uncache();
            Ok(done)
        })
    }

    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let flags = if offset == 0 { OFlag::O_WRONLY | OFlag::O_CREAT } else { OFlag::O_WRONLY };
        let root = self.root()?;
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        root.note_written(len);
        root.with_file(name, flags, |Opened { file, unsynced, .. }| {
            unsynced.store(name.area == Area::Shards, Ordering::Relaxed);
            if root.leaves_gaps && name.area == Area::Shards && offset == 0 && len.next_power_of_two() - len > len / 64
            {
                // If this fails, the write either does without it or meets the same error.
                let _ = fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, len as i64);
            }
            let mut slices: Vec<_> =
                parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
            let (mut rest, mut offset) = (&mut slices[..], offset);
            while !rest.is_empty() {
                match pwritev(file, &rest[..rest.len().min(MAX_PARTS)], offset as i64) {
                    // Only a filesystem that has run out of room stops inside a sector.
                    Ok(written) if written == 0 || written % SECTOR != 0 => return Err(Errno::ENOSPC.into()),
                    Ok(written) => {
                        offset += written as u64;
                        IoSlice::advance_slices(&mut rest, written);
                    }
                    Err(Errno::EINTR) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
            Ok(())
        })
    }

    fn allocate(&self, name: &Name, len: u64) -> io::Result<()> {
        let root = self.root()?;
        root.note_written(len);
        allocate(&root.open_named(name, OFlag::O_WRONLY | OFlag::O_CREAT)?, len)?;
        root.book()
    }

    fn sync(&self, name: &Name) -> io::Result<()> {
        let root = self.root()?;
        let opened = root.file(name, OFlag::O_WRONLY)?;
        let synced = opened.file.sync_data();
        opened.unsynced.store(false, Ordering::Relaxed);
        synced?;
        opened.uncache();
        // A deleted file takes writes and syncs without complaint, and stores nothing.
        if opened.file.metadata()?.nlink() == 0 {
            root.close_files();
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(())
    }

    fn sync_names(&self, area: Area, names: &[Name]) -> io::Result<()> {
        let root = self.root()?;
        let subdirectories: BTreeSet<_> = names.iter().filter_map(paths::subdirectory).collect();
        if subdirectories.is_empty() {
            root.open_area(area)?.sync_all()?;
        }
        subdirectories.into_iter().try_for_each(|subdirectory| root.sync_subdirectory(subdirectory))?;
        root.book()
    }

    fn remove(&self, name: &Name) -> io::Result<()> {
        let root = self.root()?;
        let open = [false, true].map(|writable| root.files.lock().remove(&(name.clone(), writable)));
        drop(open);
        let usual = root.unlink(&paths::usual(name));
        let (Some(subdirectory), Some(former)) = (paths::subdirectory(name), paths::former(name)) else {
            return Ok(usual?);
        };
        if usual.is_ok() {
            let _making = root.durable_subdirectory.lock();
            // This fails while it holds other shards.
            let _ = unlinkat(&root.directory, &subdirectory, UnlinkatFlags::RemoveDir);
        }
        match (usual, root.unlink(&former)) {
            (result, Err(Errno::ENOENT)) | (Ok(()) | Err(Errno::ENOENT), result) | (result, _) => Ok(result?),
        }
    }

    fn settle(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(&self.root()?.directory)?)
    }
}
