//! Inodes: their kinds and times, their lives without a name, and their numbers.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use super::{crash_and_mount, errno, like_ext4, like_ext4_for_good};
use crate::common::*;

fn used(rig: &Rig) -> u64 {
    rig.status()["capacity"]["used_bytes"].as_u64().unwrap()
}

fn tmpfile(directory: &Path, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_TMPFILE | flags).open(directory).unwrap()
}

fn give_name(file: &File, path: &Path) -> nix::Result<()> {
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    nix::unistd::linkat(AT_FDCWD, source.as_str(), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)
}

fn set_times(path: &Path, (seconds, nanos): (i64, i64)) {
    let time = TimeSpec::new(seconds, nanos);
    utimensat(AT_FDCWD, path, &time, &time, UtimensatFlags::NoFollowSymlink).unwrap();
}

fn times(path: &Path) -> [(i64, i64); 2] {
    let stat = path.metadata().unwrap();
    [(stat.atime(), stat.atime_nsec()), (stat.mtime(), stat.mtime_nsec())]
}

/// What an NFS server gives its clients for a file.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let (path, mut mount) = (CString::new(path.to_str().unwrap()).unwrap(), 0i32);
        let mut handle = Handle { len: 128, kind: 0, bytes: [0; 128] };
        // SAFETY: `Handle` is a `struct file_handle` with room for as many bytes as it says.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, mount: &Path) -> io::Result<File> {
        let (mount, flags) = (File::open(mount)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the handle is only read, and the descriptor that comes back belongs to nobody else.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), std::ptr::from_ref(self), flags) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn devices_fifos_and_sockets_work_and_last() {
    let make = |at: &Path| {
        sh(at, "mknod zero c 1 5; mknod wide b 4095 1048575; mkfifo fifo");
        let listener = UnixListener::bind(at.join("socket")).unwrap();
        UnixStream::connect(at.join("socket")).unwrap().write_all(b"hello").unwrap();
        assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap(), "hello");
    };
    like_ext4_for_good(make, |at| {
        assert_eq!(sh(at, "stat -c '%A %t:%T' * | cut -c1,11- | xargs"), "p 0:0 s 0:0 b fff:fffff c 1:5\n");
        assert_eq!(sh(at, "echo through > fifo & cat fifo; head -c 3 zero"), "through\n\0\0\0");
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn times_go_before_1970_and_after_2038() {
    let cases = [(-2_000_000_000, 1), (-1, 999_999_999), (-1, 0), (0, 0), (1 << 31, 5), (15_000_000_000, 123_456_789)];
    let path = |at: &Path, time: (i64, i64)| at.join(format!("{time:?}"));
    let make = |at: &Path| {
        for time in cases {
            File::create(path(at, time)).unwrap();
            set_times(&path(at, time), time);
        }
    };
    like_ext4_for_good(make, |at| cases.iter().for_each(|time| assert_eq!(times(&path(at, *time)), [*time; 2])));
}

#[test]
fn times_go_further_than_on_ext4_and_reading_changes_none() {
    let rig = Rig::mounted(6);
    for seconds in [i64::MIN, -(1 << 40), 1 << 40, i64::MAX] {
        fs::write(rig.file("file"), "contents").unwrap();
        set_times(&rig.file("file"), (seconds, 0));
        rig.remount("");
        fs::read(rig.file("file")).unwrap();
        assert_eq!(times(&rig.file("file")), [(seconds, 0); 2]);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_file_stays_usable_after_it_loses_its_last_name() {
    like_ext4(|at| {
        for removal in ["rm file", "touch other; mv other file"] {
            fs::write(at.join("file"), noise(1, MIB)).unwrap();
            let mut file = File::options().read(true).write(true).open(at.join("file")).unwrap();
            sh(at, removal);
            assert_eq!(file.metadata().unwrap().nlink(), 0);
            file.write_all_at(b"more", MIB as u64).unwrap();
            file.sync_all().unwrap();
            nix::fcntl::posix_fadvise(&file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            let mut found = Vec::new();
            file.read_to_end(&mut found).unwrap();
            assert!(found == [&noise(1, MIB)[..], b"more"].concat());
        }
        assert_eq!(
            sh(at, "mkdir dir; cd dir; rmdir ../dir; ls; stat -c %h .; touch new 2>/dev/null || echo no"),
            "0\nno\n"
        );
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_tmpfile_has_no_name_until_it_is_linked() {
    let make = |at: &Path| {
        let (mut kept, private) = (tmpfile(at, 0), tmpfile(at, libc::O_EXCL));
        assert_eq!((kept.metadata().unwrap().nlink(), walk(at).len()), (0, 0));
        kept.write_all(b"kept").unwrap();
        give_name(&kept, &at.join("kept")).unwrap();
        assert_eq!(kept.metadata().unwrap().nlink(), 1);
        assert_eq!(give_name(&private, &at.join("private")), Err(nix::Error::ENOENT));
    };
    like_ext4_for_good(make, |at| assert_eq!(sh(at, "ls; cat kept"), "kept\nkept"));
}

#[test]
fn files_without_a_name_are_reclaimed_on_close_and_after_a_crash() {
    let rig = Rig::mounted(6);
    let orphans = || {
        let mut files = [File::create(rig.file("unlinked")).unwrap(), tmpfile(&rig.mnt, 0)];
        fs::remove_file(rig.file("unlinked")).unwrap();
        files.iter_mut().for_each(|file| file.write_all(&noise(1, 8 * MIB)).and_then(|()| file.sync_all()).unwrap());
        assert_eq!(used(&rig), 16 * MIB as u64);
        files
    };
    let reclaimed = || used(&rig) == 0 && rig.shards(0).is_empty();
    drop(orphans());
    eventually("closed files are reclaimed", reclaimed);

    let _open = orphans();
    let mut linked = tmpfile(&rig.mnt, 0);
    give_name(&linked, &rig.file("linked")).unwrap();
    linked.write_all(b"kept").and_then(|()| linked.sync_all()).unwrap();
    crash_and_mount(&rig);
    assert_eq!((used(&rig), fs::read(rig.file("linked")).unwrap()), (4, b"kept".into()));
    fs::remove_file(rig.file("linked")).unwrap();
    eventually("files that were open at the crash are reclaimed", reclaimed);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn numbers_and_handles_outlast_renames_mounts_and_the_index() {
    need_root();
    let rig = Rig::mounted(6);
    sh(&rig.mnt, "mkdir -p a/b/c; echo contents > a/b/file; touch gone");
    let [file, directory, gone] = ["a/b/file", "a/b/c", "gone"].map(|name| Handle::of(&rig.file(name)));
    sh(&rig.mnt, "mv a/b moved; rm gone; touch new");
    let numbers = "find . -printf '%i %p\\n'";
    let before = sh(&rig.mnt, numbers);
    rig.unmount();
    rig.delete_index();
    rig.mount("");

    assert_eq!(io::read_to_string(file.open(&rig.mnt).unwrap()).unwrap(), "contents\n");
    // The kernel has to find the directory's way to the root, with nothing in its cache.
    let opened = directory.open(&rig.mnt).unwrap();
    assert_eq!(fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(), rig.file("moved/c"));
    assert_eq!(errno(gone.open(&rig.mnt)), libc::ESTALE);
    assert_eq!((sh(&rig.mnt, numbers), Handle::of(&rig.file("moved/file"))), (before, file));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_handle_is_stale_when_its_number_comes_again_after_a_crash() {
    need_root();
    let rig = Rig::mounted(6);
    rig.remount("commit=1h");
    let make = |name| File::create(rig.file(name)).unwrap().metadata().unwrap().ino();
    let (number, handle) = (make("lost"), Handle::of(&rig.file("lost")));
    crash_and_mount(&rig);
    assert_eq!(make("other"), number);
    assert_eq!(errno(handle.open(&rig.mnt)), libc::ESTALE);
    rig.remount("");
    assert_eq!(errno(handle.open(&rig.mnt)), libc::ESTALE);
}
