//! The contents of files: appending, mapping, locking, holes and copies.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::thread;

use memmap2::MmapMut;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};
use nix::unistd::{Whence, lseek};

use super::{crash_and_mount, like_ext4, like_ext4_for_good};
use crate::common::*;

const TIB: i64 = 1 << 40;
const PAGE: i64 = 4096;

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn map(file: &File, len: usize) -> MmapMut {
    file.set_len(len as u64).unwrap();
    // SAFETY: the file is this test's own, and does not shrink while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

fn read(file: &File, offset: i64, len: usize) -> Vec<u8> {
    let mut bytes = vec![1; len];
    file.read_exact_at(&mut bytes, offset as u64).unwrap();
    bytes
}

fn copy(from: &File, mut from_offset: i64, to: &File, mut to_offset: i64, len: usize) -> nix::Result<i64> {
    let (from, to) = (from.as_raw_fd(), to.as_raw_fd());
    // SAFETY: the two offsets outlive the call.
    Errno::result(unsafe { libc::copy_file_range(from, &raw mut from_offset, to, &raw mut to_offset, len, 0) } as i64)
}

/// Where each stretch of data starts and ends.
fn data(file: &File) -> Vec<(i64, i64)> {
    let after = |offset| match lseek(file, offset, Whence::SeekData) {
        Err(Errno::ENXIO) => None,
        start => Some((start.unwrap(), lseek(file, start.unwrap(), Whence::SeekHole).unwrap())),
    };
    std::iter::successors(after(0), |(_, end)| after(*end)).collect()
}

#[test]
#[ignore = "needs root: run tests/full"]
fn appenders_never_overwrite_or_split_each_other() {
    const RECORD: usize = 5000;
    let make = |at: &Path| {
        thread::scope(|scope| {
            for writer in 0..4 {
                let mut log = File::options().create(true).append(true).open(at.join("log")).unwrap();
                scope.spawn(move || (0..200).for_each(|_| assert_eq!(log.write(&[writer; RECORD]).unwrap(), RECORD)));
            }
        });
    };
    like_ext4_for_good(make, |at| {
        let mut counts = [0; 4];
        for record in fs::read(at.join("log")).unwrap().chunks(RECORD) {
            assert!(record == [record[0]; RECORD]);
            counts[usize::from(record[0])] += 1;
        }
        assert_eq!(counts, [200; 4]);
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_shared_mapping_agrees_with_read_and_write() {
    const LEN: usize = 3 * MIB + 17;
    let mut expected = noise(1, LEN);
    expected[5000..5007].copy_from_slice(b"written");
    let make = |at: &Path| {
        let file = open(&at.join("file"));
        let (mut first, second) = (map(&file, LEN), map(&open(&at.join("file")), LEN));
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        first.copy_from_slice(&noise(1, LEN));
        assert!(second[..] == first[..] && read(&file, 0, LEN) == first[..]);
        first.flush().unwrap();
        assert_ne!(file.metadata().unwrap().mtime(), 0);
        file.write_all_at(b"writ", 5000).unwrap();
        assert_eq!(&second[5000..5004], b"writ");
        drop(file);
        first[5004..5007].copy_from_slice(b"ten");
    };
    like_ext4_for_good(make, |at| assert!(fs::read(at.join("file")).unwrap() == expected));
}

#[test]
fn what_msync_and_o_sync_acknowledged_survives_a_crash() {
    for mapped in [true, false] {
        let rig = Rig::mounted(6);
        rig.remount("commit=1h");
        if mapped {
            let mut mapping = map(&open(&rig.file("file")), 9000);
            mapping.copy_from_slice(&noise(1, 9000));
            mapping.flush().unwrap();
        } else {
            fs::write(rig.path("source"), noise(1, 9000)).unwrap();
            sh(&rig.mnt, "dd if=../source of=file bs=9000 oflag=dsync");
        }
        crash_and_mount(&rig);
        assert!(fs::read(rig.file("file")).unwrap() == noise(1, 9000));
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_page_that_was_changed_through_a_mapping_is_not_a_hole() {
    like_ext4(|at| {
        let file = open(&at.join("file"));
        let mut mapping = map(&file, 8 * MIB);
        let is_data = |offset: usize| data(&file).iter().any(|(start, end)| (*start..*end).contains(&(offset as i64)));
        for offset in [4 * MIB, 4 * MIB + 4096, 100, 8 * MIB - 1] {
            mapping[offset] = 1;
            assert!(is_data(offset), "{offset}");
        }
        mapping[6 * MIB] = 1;
        assert!(lseek(&file, 6 * MIB as i64, Whence::SeekHole).unwrap() > 6 * MIB as i64);
        mapping[2 * MIB] = 1;
        sh(at, "cp file copy");
        assert!(fs::read(at.join("copy")).unwrap() == mapping[..]);
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_write_reads_back_while_others_read_and_look_for_holes() {
    const LEN: usize = 256 * KIB;
    like_ext4(|at| {
        let file = &open(&at.join("file"));
        file.set_len(LEN as u64).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 0..300 {
                    let bytes = noise(round, LEN);
                    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                    fallocate(file, punch, 0, LEN as i64).unwrap();
                    file.write_all_at(&bytes, 0).unwrap();
                    assert!(read(file, 0, LEN) == bytes, "round {round}");
                }
            });
            while !writer.is_finished() {
                let reader = scope.spawn(|| (0..20).for_each(|_| drop(read(file, 0, LEN))));
                (0..20).for_each(|_| _ = lseek(file, 0, Whence::SeekData));
                reader.join().unwrap();
            }
        });
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn locks_exclude_each_other_until_their_holder_closes() {
    fn lock(file: &File, kind: i32, start: i64, len: i64) -> libc::flock {
        let range = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
        let mut obstacle = range;
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut obstacle)).unwrap();
        let free = obstacle.l_type == libc::F_UNLCK as i16;
        assert_eq!(fcntl(file, FcntlArg::F_OFD_SETLK(&range)), if free { Ok(0) } else { Err(Errno::EAGAIN) });
        obstacle
    }
    like_ext4(|at| {
        let first = open(&at.join("file"));
        fs::hard_link(at.join("file"), at.join("twin")).unwrap();
        let second = open(&at.join("twin"));
        let range = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 10, l_len: 10, l_pid: 0 };
        fcntl(&first, FcntlArg::F_SETLK(&range)).unwrap();
        assert_eq!(lock(&second, libc::F_RDLCK, 19, 5).l_pid, std::process::id() as i32);
        assert_eq!(lock(&second, libc::F_WRLCK, 20, 5).l_type, libc::F_UNLCK as i16);
        assert_eq!(lock(&first, libc::F_WRLCK, 24, 1).l_start, 20);

        first.lock_shared().unwrap();
        assert_eq!(sh(at, "flock -ns twin echo shared; flock -nx twin true || echo refused"), "shared\nrefused\n");
        thread::scope(|scope| {
            scope.spawn(|| fcntl(&second, FcntlArg::F_OFD_SETLKW(&range)).map(|_| second.lock().unwrap()).unwrap());
            drop(first);
        });
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_sparse_file_of_many_tebibytes_costs_only_its_data() {
    let make = |at: &Path| {
        let file = open(&at.join("file"));
        file.set_len(15 * TIB as u64).unwrap();
        // A pool shows one block while the file could be mapped.
        assert!(data(&file).is_empty() && file.metadata().unwrap().blocks() <= 1);
        [3 * TIB, 9 * TIB].iter().for_each(|offset| file.write_all_at(&noise(1, 8192), *offset as u64).unwrap());
        sh(at, "cp file copy");
    };
    like_ext4_for_good(make, |at| {
        for file in ["file", "copy"].map(|name| open(&at.join(name))) {
            let stat = file.metadata().unwrap();
            assert_eq!((stat.len(), stat.blocks()), (15 * TIB as u64, 32));
            assert_eq!(read(&file, 9 * TIB - 5, 8202), [&[0; 5], &noise(1, 8192)[..], &[0; 5]].concat());
            assert_eq!(data(&file), [(3 * TIB, 3 * TIB + 8192), (9 * TIB, 9 * TIB + 8192)]);
            assert_eq!(lseek(&file, TIB, Whence::SeekHole), Ok(TIB));
            assert_eq!(lseek(&file, 15 * TIB, Whence::SeekHole), Err(Errno::ENXIO));
            assert_eq!(lseek(&file, -1, Whence::SeekData), Err(Errno::ENXIO));
        }
    });
}

#[test]
fn a_file_may_end_at_the_last_offset_that_linux_has() {
    let rig = Rig::mounted(6);
    open(&rig.file("file")).write_all_at(b"end", i64::MAX as u64 - 3).unwrap();
    assert_eq!(data(&open(&rig.file("file"))), [(i64::MAX - 3, i64::MAX)]);
    rig.remount("");
    assert_eq!(sh(&rig.mnt, "stat -c %s file"), format!("{}\n", i64::MAX));
    assert!(occupied(&rig.disks[0]) < 4 * MIB as u64);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn fallocate_grows_punches_and_zeroes() {
    let mut expected = noise(1, MIB);
    expected.resize(3 * MIB, 0);
    for range in [8 * 4096..16 * 4096, 100_001..100_004, 200_001..300_002, MIB - 9..MIB] {
        expected[range].fill(0);
    }
    let make = |at: &Path| {
        fs::write(at.join("file"), noise(1, MIB)).unwrap();
        let (file, mib) = (open(&at.join("file")), MIB as i64);
        let (keep, zero) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, FallocateFlags::FALLOC_FL_ZERO_RANGE);
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | keep;
        fallocate(&file, punch, 8 * PAGE, 8 * PAGE).unwrap();
        assert_eq!(data(&file), [(0, 8 * PAGE), (16 * PAGE, mib)]);
        assert_eq!(file.metadata().unwrap().blocks() as i64 * 512, mib - 8 * PAGE);
        for (flags, offset, len, size) in [
            (punch, 100_001, 3, mib),
            (zero, 200_001, 100_001, mib),
            (keep, 0, 4 * mib, mib),
            (zero | keep, mib - 4, 99, mib),
            (zero, mib - 9, mib + 9, 2 * mib),
            (FallocateFlags::empty(), 0, 3 * mib, 3 * mib),
            (punch, 2 * mib, 9 * mib, 3 * mib),
        ] {
            fallocate(&file, flags, offset, len).unwrap();
            assert_eq!(file.metadata().unwrap().len() as i64, size);
        }
        assert_eq!(fallocate(open(&at.join("huge")), keep, 0, 15 * TIB), Err(Errno::ENOSPC));
        fs::remove_file(at.join("huge")).unwrap();
    };
    like_ext4_for_good(make, |at| assert!(fs::read(at.join("file")).unwrap() == expected));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn copy_file_range_copies_data_and_holes_over_what_was_there() {
    let mut source = noise(1, 3 * MIB);
    source[MIB..2 * MIB].fill(0);
    let target = [&noise(2, 777)[..], &source[5..]].concat();
    let make = |at: &Path| {
        fs::write(at.join("target"), noise(2, 2 * MIB)).unwrap();
        let (from, to) = (open(&at.join("source")), open(&at.join("target")));
        from.write_all_at(&source[..MIB], 0).unwrap();
        from.write_all_at(&source[2 * MIB..], 2 * MIB as u64).unwrap();
        let mut done = 0;
        while let more @ 1.. = copy(&from, 5 + done, &to, 777 + done, 9 * MIB).unwrap() {
            done += more;
        }
        assert_eq!(copy(&from, 0, &from, 50, 100), Err(Errno::EINVAL));
        assert_eq!(copy(&from, 0, &from, 3 * MIB as i64, 100), Ok(100));
    };
    like_ext4_for_good(make, |at| {
        assert!(fs::read(at.join("target")).unwrap() == target);
        assert!(fs::read(at.join("source")).unwrap() == [&source[..], &source[..100]].concat());
    });
}
