//! What has been acknowledged is kept, by every route into a real mount.
//!
//! The pools commit once an hour, so that nothing but the call under test can have saved a change.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use memmap2::MmapMut;
use nix::sys::signal::Signal;

use crate::common::*;

const DRIVE_MIB: usize = 32;

fn mount(rig: &Rig, options: &str) {
    rig.mount(&format!("commit=1h,{options}"));
}

fn pool(options: &str) -> Rig {
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    mount(&rig, options);
    rig
}

/// A pool on four drives of `DRIVE_MIB`, each of which `drive` mounts.
fn pool_on(drive: fn(&Rig, &Path, usize), options: &str) -> Rig {
    let rig = Rig::bare(4);
    rig.disks.iter().for_each(|disk| drive(&rig, disk, DRIVE_MIB));
    rig.create(&[]).ok();
    mount(&rig, options);
    rig
}

fn crash(rig: &Rig, options: &str) {
    rig.kill(Signal::SIGKILL);
    mount(rig, options);
}

/// Makes a file that is all hole, durably.
fn sparse(path: &Path, len: usize) -> File {
    let file = File::options().read(true).write(true).create(true).truncate(true).open(path).unwrap();
    file.set_len(len as u64).unwrap();
    file.sync_all().unwrap();
    file
}

#[track_caller]
fn assert_filled(path: &Path, byte: u8, len: usize) {
    let found = fs::read(path).unwrap();
    assert_eq!((found.len(), found.iter().filter(|found| **found == byte).count()), (len, len), "{path:?}");
}

/// Makes each change with a shell in the mount, and crashes straight after it. Names the changes that were lost.
#[track_caller]
fn assert_each_is_durable(options: &str, changes: &[&str]) {
    const SETUP: &str = "rm -rf ./*; seq 9999 > file; seq 99 > other; mkdir empty
        setfattr -n user.old -v 1 file; sync .";
    let rig = pool(options);
    let picture = || (snapshot(&rig.mnt), sh(&rig.mnt, "getfattr -R -h -d -m - ."));
    let is_lost = |change: &&&str| {
        sh(&rig.mnt, SETUP);
        let before = picture();
        sh(&rig.mnt, change);
        let after = picture();
        assert_ne!(before, after, "`{change}` changes nothing");
        crash(&rig, options);
        picture() != after
    };
    let lost: Vec<_> = changes.iter().filter(is_lost).collect();
    assert!(lost.is_empty(), "lost with `-o {options}`: {lost:#?}");
}

const CHANGES_OF_NAMES: [&str; 10] = [
    ": > new",
    "mkdir new",
    "mkfifo new",
    "ln file new",
    "ln -s file new",
    "mv file new",
    "mv file other",
    "rm file",
    "rmdir empty",
    r#"python3 -c 'import os; file = os.open(".", os.O_TMPFILE | os.O_RDWR)
os.link(f"/proc/self/fd/{file}", "new", dst_dir_fd=os.open(".", 0))'"#,
];

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn with_dirsync_every_change_of_names_is_durable_on_return() {
    assert_each_is_durable("dirsync", &CHANGES_OF_NAMES);
}

/// This is also all that a `sync` export over NFS has to go by, since nfsd's own commit of metadata never arrives.
#[test]
#[ignore = "needs root: run tests/full"]
fn with_sync_every_change_is_durable_on_return() {
    need_root();
    let others = [
        "echo more >> file",
        "cp file new",
        ": > file",
        "truncate -s 5 file",
        "chmod 600 file",
        "chmod 700 empty",
        "chown 12:34 file",
        "touch -d 2001-01-01 file",
        "setfattr -n user.new -v 2 file",
        "setfattr -x user.old file",
        "setfacl -m u:12:r file",
        "xfs_io -c 'falloc 0 1m' file",
        "xfs_io -c 'fpunch 0 8k' file",
        "xfs_io -c 'fzero 0 8k' file",
        "xfs_io -c 'copy_range -l 100 -d 7 other' file",
        "xfs_io -c 'sendfile -i other 9 100' file",
    ];
    assert_each_is_durable("sync", &[&CHANGES_OF_NAMES[..], &others].concat());
}

#[test]
#[ignore = "needs setfattr: run tests/full"]
fn every_change_through_a_file_with_o_sync_is_durable_on_return() {
    assert_each_is_durable(
        "",
        &[
            "xfs_io -s -c 'pwrite 0 8k' file",
            "xfs_io -s -d -c 'pwrite 0 8k' file",
            "xfs_io -s -c 'truncate 5' file",
            "xfs_io -s -c 'falloc 0 1m' file",
            "xfs_io -s -c 'fpunch 0 8k' file",
            "xfs_io -s -c 'copy_range -l 100 -d 7 other' file",
            "xfs_io -s -f -c 'copy_range -l 100 other' new",
            "xfs_io -s -c 'sendfile -i other 9 100' file",
            r#"python3 -c 'import os; os.copy_file_range(os.open("other", 0), os.open("file", os.O_WRONLY | os.O_DSYNC), 99, 9)'"#,
            r#"python3 -c 'import os; os.pwritev(os.open("file", os.O_WRONLY), [b"new"], 0, os.RWF_DSYNC)'"#,
            r#"python3 -c 'import os; os.pwritev(os.open("file", os.O_WRONLY), [b"new"], 0, os.RWF_SYNC)'"#,
        ],
    );
}

#[test]
#[ignore = "needs fio: run tests/full"]
fn asynchronous_direct_writes_with_o_sync_survive_a_crash() {
    let rig = pool("");
    for engine in ["libaio", "io_uring"] {
        for (options, sync) in [("", "dsync"), ("", "sync"), ("sync", "none")] {
            rig.unmount();
            mount(&rig, options);
            sparse(&rig.file("file"), 256 * KIB);
            let job = "--name=job --filename=file --rw=write --bs=16k --size=256k --iodepth=8 --fallocate=none";
            sh(&rig.mnt, &format!("fio {job} --buffer_pattern=0xab --direct=1 --ioengine={engine} --sync={sync}"));
            crash(&rig, "");
            println!("{engine} with --sync={sync} and -o {options}");
            assert_filled(&rig.file("file"), 0xab, 256 * KIB);
        }
    }
}

/// A context of the kernel's asynchronous I/O.
struct Aio(libc::c_ulong);

impl Aio {
    fn new() -> Aio {
        let mut context = 0;
        // SAFETY: the call writes one word through the pointer.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) }, 0);
        Aio(context)
    }

    /// Writes `bytes` at the start of `file` with these flags of `pwritev2`, and waits until that is acknowledged.
    fn write(&self, file: &File, bytes: &[u8], flags: i32) {
        const PWRITE: u16 = 1;
        let mut event = [0_i64; 4];
        // SAFETY: zeros are a valid request, an event has four words, and the write ends before `bytes` is let go.
        let counts = unsafe {
            let mut request: libc::iocb = std::mem::zeroed();
            (request.aio_lio_opcode, request.aio_fildes) = (PWRITE, file.as_raw_fd() as u32);
            (request.aio_buf, request.aio_nbytes) = (bytes.as_ptr() as u64, bytes.len() as u64);
            request.aio_rw_flags = flags;
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, 1_i64, [&raw mut request].as_ptr()), 1);
            libc::syscall(libc::SYS_io_getevents, self.0, 1_i64, 1_i64, event.as_mut_ptr(), 0_usize)
        };
        assert_eq!((counts, event[2]), (1, bytes.len() as i64));
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: the context is this value's own.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}

fn open_direct(path: &Path) -> File {
    File::options().write(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

#[test]
fn an_asynchronous_direct_write_that_itself_asks_for_a_sync_survives_a_crash() {
    let rig = pool("");
    for flag in [libc::RWF_DSYNC, libc::RWF_SYNC] {
        sparse(&rig.file("file"), 64 * KIB);
        Aio::new().write(&open_direct(&rig.file("file")), &[7; 64 * KIB], flag);
        crash(&rig, "");
        assert_filled(&rig.file("file"), 7, 64 * KIB);
    }
}

#[test]
fn an_asynchronous_direct_write_leaves_no_old_bytes_with_a_racing_reader() {
    let rig = pool("");
    let reader = sparse(&rig.file("file"), MIB);
    let (writer, aio, done) = (open_direct(&rig.file("file")), Aio::new(), AtomicBool::new(false));
    let first_byte = || {
        let mut byte = [0];
        reader.read_exact_at(&mut byte, 0).unwrap();
        byte[0]
    };
    let is_stale = |round: &u8| {
        aio.write(&writer, &vec![*round; MIB], 0);
        first_byte() != *round
    };
    let stale = thread::scope(|scope| {
        let writing = scope.spawn(|| (1..=200).filter(is_stale).count());
        scope.spawn(|| {
            while !done.load(Relaxed) {
                first_byte();
            }
        });
        let stale = writing.join();
        done.store(true, Relaxed);
        stale.unwrap()
    });
    assert_eq!(stale, 0, "reads that missed an acknowledged write");
}

/// A process that keeps a file mapped. It is not this one, where each program that any test starts would close a copy
/// of the descriptor, and so write the pages back.
struct Mapper(Child);

impl Mapper {
    /// Maps the rig's `mnt/file` as `pages`, and runs `script` until it prints a line. `wrapper` starts the process.
    fn start(rig: &Rig, wrapper: &[&str], script: &str) -> Mapper {
        let program = format!(
            "import mmap, os, resource, sys\nresource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n\
             pages = mmap.mmap(os.open('mnt/file', os.O_RDWR), 0)\n{script}\nsys.stdin.read()"
        );
        let mut command = Command::new("env");
        command.args(wrapper).args(["python3", "-u", "-c", &program]).current_dir(rig.path(""));
        let mut mapper = Mapper(confine(&mut command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let said = BufReader::new(mapper.0.stdout.as_mut().unwrap()).read_line(&mut String::new());
        assert!(said.unwrap() > 0, "the mapping process failed");
        mapper
    }

    /// Fills the file with sevens, and leaves them in the kernel.
    fn filling(rig: &Rig, wrapper: &[&str]) -> Mapper {
        Mapper::start(rig, wrapper, "pages[:] = b'\\7' * len(pages); print()")
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs python3: run tests/full"]
fn stores_into_a_mapping_survive_each_signal_that_ends_the_daemon() {
    let rig = pool("");
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP] {
        sparse(&rig.file("file"), 32 * MIB);
        let _mapper = Mapper::filling(&rig, &[]);
        rig.kill(signal);
        mount(&rig, "");
        assert_filled(&rig.file("file"), 7, 32 * MIB);
    }
}

#[test]
#[ignore = "needs python3: run tests/full"]
fn a_store_during_sigterm_is_kept_or_refused() {
    const COUNT: &str = "done = mmap.mmap(os.open('done', os.O_RDWR), 0); print()
for count in range(1, 1 << 62):
    pages[:8] = count.to_bytes(8, 'little')
    done[:8] = count.to_bytes(8, 'little')";
    let rig = pool("");
    let count = |path: &Path| u64::from_le_bytes(fs::read(path).unwrap().try_into().unwrap());
    sparse(&rig.file("file"), 8);
    sparse(&rig.path("done"), 8);
    let mut mapper = Mapper::start(&rig, &[], COUNT);
    eventually("it counts", || count(&rig.path("done")) > 0);
    rig.kill(Signal::SIGTERM);
    eventually("a store is refused", || mapper.0.try_wait().unwrap().is_some());
    mount(&rig, "");
    let (kept, done) = (count(&rig.file("file")), count(&rig.path("done")));
    assert!(kept >= done, "{done} stores were made, and {kept} kept");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn unmount_keeps_stores_into_a_mapping_in_another_namespace() {
    need_root();
    let rig = pool("");
    sparse(&rig.file("file"), MIB);
    let _mapper = Mapper::filling(&rig, &["unshare", "-m"]);
    rig.unmount();
    mount(&rig, "");
    assert_filled(&rig.file("file"), 7, MIB);
}

#[test]
#[ignore = "needs python3: run tests/full"]
fn pages_survive_a_crash_after_msync_and_after_close_and_a_commit() {
    let rig = pool("");
    for ending in ["pages.flush()", "pages.close(); os.fsync(os.open('mnt', 0))"] {
        sparse(&rig.file("file"), 4 * MIB);
        let _mapper = Mapper::start(&rig, &[], &format!("pages[:] = b'\\7' * len(pages); {ending}; print()"));
        crash(&rig, "");
        assert_filled(&rig.file("file"), 7, 4 * MIB);
    }
}

#[test]
#[ignore = "needs python3: run tests/full"]
fn tar_saves_a_sparse_file_whose_only_data_is_in_a_mapping() {
    let rig = pool("");
    sparse(&rig.file("file"), MIB);
    // The kernel now remembers that there are no blocks.
    eventually("a closed hole has no blocks", || rig.file("file").metadata().unwrap().blocks() == 0);
    let _mapper = Mapper::filling(&rig, &[]);
    // The write-back changes the file's time under tar, which says so with exit code 1.
    sh(&rig.path(""), "tar -S -C mnt -cf saved.tar file || [ $? = 1 ]; tar -xf saved.tar");
    assert_filled(&rig.path("file"), 7, MIB);
}

fn fill(rig: &Rig) {
    let filling = run(Command::new("dd").args(["if=/dev/urandom", "of=filler", "bs=16k"]).current_dir(&rig.mnt));
    assert!(filling.err.contains("No space left"), "{filling:?}");
}

fn map(file: &File) -> MmapMut {
    // SAFETY: the file is this test's own, and does not shrink while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_few_stores_into_a_mapping_on_a_full_pool_are_kept() {
    let rig = pool_on(Rig::tmpfs, "");
    let mut pages = map(&sparse(&rig.file("file"), 128 * KIB));
    fill(&rig);
    pages.fill(7);
    pages.flush().unwrap();
    crash(&rig, "");
    assert_filled(&rig.file("file"), 7, 128 * KIB);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn stores_that_find_no_room_are_not_read_back_and_fail_every_fsync() {
    const LEN: usize = 4 * DRIVE_MIB * MIB;
    let rig = pool_on(Rig::tmpfs, "");
    let file = sparse(&rig.file("file"), LEN);
    let mut pages = map(&file);
    pages.fill(7);
    for _ in 0..3 {
        assert_eq!(pages.flush().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    }
    // A descriptor that is opened now has only ever seen what was kept.
    let seen = fs::read(rig.file("file")).unwrap();
    File::open(rig.file("file")).unwrap().sync_all().unwrap();
    assert!(pages[..] == seen[..]);
    drop((pages, file));
    crash(&rig, "");
    assert!(fs::read(rig.file("file")).unwrap() == seen, "bytes were read that had not been kept");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn unmount_reports_stores_that_it_could_not_keep() {
    need_root();
    let rig = pool("");
    sparse(&rig.file("file"), 64 * KIB);
    let _mapper = Mapper::filling(&rig, &["unshare", "-m"]);
    (0..3).for_each(|disk| rig.destroy(disk));
    eventually("the pool is read-only", || rig.status()["writable"] == false);
    rig.peelfs(["unmount", "mnt"]).refused(&["could not be saved"]);
}

/// Makes all I/O on the drives fail.
fn shut_down_drives(rig: &Rig) {
    const SHUTDOWN: libc::c_ulong = 0x8004_587d;
    const WITHOUT_FLUSH: u32 = 2;
    rig.disks.iter().for_each(|drive| rig.assert_own_drive(drive));
    for drive in &rig.disks {
        // SAFETY: the ioctl reads one u32 through the pointer.
        assert_eq!(unsafe { libc::ioctl(File::open(drive).unwrap().as_raw_fd(), SHUTDOWN as _, &WITHOUT_FLUSH) }, 0);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn with_sync_a_failed_commit_fails_the_call_and_leaves_nothing_stale_in_the_kernel() {
    let uncached = |rig: &Rig, what: &str| sh(&rig.mnt, &format!("stat --cached=never -c {what}")).trim().to_owned();

    let rig = pool_on(Rig::ext4, "sync");
    let file = sparse(&rig.file("file"), 100);
    file.metadata().unwrap();
    shut_down_drives(&rig);
    file.set_len(5).unwrap_err();
    let cached = file.metadata().unwrap().len();
    assert_eq!(cached.to_string(), uncached(&rig, "%s file"));

    let rig = pool_on(Rig::ext4, "sync");
    shut_down_drives(&rig);
    fs::create_dir(rig.file("new")).unwrap_err();
    let made = uncached(&rig, "%h .") == "3";
    eventually("the kernel knows whether it was made", || rig.file("new").exists() == made);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn allow_root_keeps_other_users_out_of_all_that_the_kernel_has_cached() {
    need_root();
    // They belong to a third user, so that root's use of them also leaves their ACLs in the kernel's cache.
    const SETUP: &str = "mkdir -m 777 inner; cd inner; echo secret > file; ln -s file link; mkfifo -m 666 fifo
        cp /bin/true program; setfattr -n user.name -v 1 file; chmod 666 file; chown -hR 12:12 .";
    const ATTEMPTS: [&str; 17] = [
        "cat file",
        "cat ../inner/file",
        "cat /proc/self/fd/3",
        "echo more >> file",
        "echo more >> /proc/self/fd/3",
        "truncate -s 7 file",
        "touch file",
        "./program",
        "stat file",
        "stat .",
        "stat -f .",
        "readlink -v link",
        "ls",
        "getfattr -n user.name file",
        ": <> fifo",
        ": > new; rm new",
        "ln file new; rm new",
    ];
    // With `allow_other` the same attempts succeed, so it is the option that refuses them.
    for (options, admitted) in [("allow_other", &ATTEMPTS[..]), ("allow_root", &[])] {
        let rig = pool(options);
        sh(&rig.mnt, SETUP);
        let succeeds = |attempt: &&str| {
            // Root goes first, and leaves the answers in the kernel's cache.
            let script = r#"exec 3< file; bash -ec "$0"; cat file; ls -la; getfacl . ./*
                exec setpriv --reuid=65534 --regid=65534 --clear-groups bash -ec "echo switched; $0""#;
            let mut shell = Command::new("bash");
            let ran = run(shell.args(["-ec", script, attempt]).env("LC_ALL", "C").current_dir(rig.file("inner")));
            assert!(ran.out.contains("switched") && (ran.code == 0 || ran.err.contains("denied")), "{ran:?}");
            ran.code == 0
        };
        assert_eq!(ATTEMPTS.into_iter().filter(succeeds).collect::<Vec<_>>(), admitted, "with {options}");
    }
}

/// An unmount opens the root with `O_SYNC`, to wait for pages that are being written back. That takes a thread.
#[test]
#[ignore = "needs root: run tests/full"]
fn only_root_can_make_a_thread_wait_for_pages() {
    need_root();
    let rig = pool("allow_other");
    let (mut pages, mnt) = (map(&sparse(&rig.file("file"), 4 * KIB)), &rig.mnt);
    let open_as = |user: u32| {
        // This changes the user of this thread alone.
        nix::unistd::setfsuid(user.into());
        File::options().read(true).custom_flags(libc::O_SYNC).open(mnt).unwrap();
    };
    // Root's wait also ends if this thread is held up for a moment, so it may take several tries.
    eventually("the other users are answered while root still waits", || {
        thread::scope(|scope| {
            let root = scope.spawn(|| open_as(0));
            let others = scope.spawn(|| (0..50).for_each(|_| open_as(1001)));
            while !others.is_finished() && !root.is_finished() {
                pages[0] ^= 1;
                pages.flush().unwrap();
            }
            !root.is_finished()
        })
    });
}
