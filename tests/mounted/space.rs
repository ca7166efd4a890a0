//! Space: that it comes back, that `df` predicts it, and what a full pool does.

mod answers;
mod checked;
mod mixed;
mod refusals;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use memmap2::MmapMut;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::sys::signal::Signal;

use crate::common::*;

/// A pool of six slots that tolerates two disks, on drives of these sizes in MiB. `drive` mounts each.
fn pool_on(drive: fn(&Rig, &Path, usize), sizes: &[usize]) -> Rig {
    let rig = Rig::bare(sizes.len());
    rig.disks.iter().zip(sizes).for_each(|(disk, mib)| drive(&rig, disk, *mib));
    start(rig)
}

fn start(rig: Rig) -> Rig {
    rig.create(&["--tolerate", "2", "--locality", "4"]).ok();
    rig.mount("");
    rig
}

fn free(path: &Path) -> usize {
    let stat = nix::sys::statvfs::statvfs(path).unwrap();
    (stat.blocks_available() * stat.fragment_size()) as usize
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn map(file: &File) -> MmapMut {
    // SAFETY: the file is the test's own, and does not shrink while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

fn punch(file: &File, offset: usize, len: usize) -> io::Result<()> {
    let how = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, how, offset as i64, len as i64)?)
}

/// Lets the second place share up to `len` bytes of the first.
fn clone_range((from, start): (&File, usize), (to, offset): (&File, usize), len: usize) -> io::Result<usize> {
    Ok(rustix::fs::copy_file_range(from, Some(&mut (start as u64)), to, Some(&mut (offset as u64)), len)?)
}

/// A file as the pool has it, whatever is in the kernel's cache.
fn read_direct(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

/// Runs its closure when it is dropped, so also when the test fails.
struct Defer<F: FnMut()>(F);

impl<F: FnMut()> Drop for Defer<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// The bytes that the disks hold.
fn raw(rig: &Rig) -> usize {
    rig.disks.iter().map(|disk| occupied(disk)).sum::<u64>() as usize
}

/// Files that are named by the seed of their contents, with the bytes of each that the pool accepted.
type Files = Vec<(u64, usize)>;

fn total(files: &[(u64, usize)]) -> usize {
    files.iter().map(|(_, len)| len).sum()
}

/// Writes files of `len` bytes, named from `first` on, until the pool says that it is full.
fn fill(rig: &Rig, first: u64, len: usize) -> Files {
    fill_directory(&rig.mnt, first, len)
}

fn fill_directory(directory: &Path, first: u64, len: usize) -> Files {
    let mut files = Files::new();
    for seed in first.. {
        let written = File::create(directory.join(seed.to_string())).and_then(|mut file| {
            let (bytes, mut done) = (noise(seed, len), 0);
            let mut write = || file.write(&bytes[done..len.min(done + 128 * KIB)]).inspect(|more| done += more);
            let result = std::iter::repeat_with(&mut write).find(|result| !matches!(result, Ok(1..)));
            files.push((seed, done));
            result.unwrap()
        });
        if let Err(error) = written {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            break;
        }
    }
    files
}

fn delete(rig: &Rig, files: &[(u64, usize)]) {
    files.iter().for_each(|(seed, _)| fs::remove_file(rig.file(seed.to_string())).unwrap());
}

fn sync(rig: &Rig) {
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
}

/// Checks that all that was accepted is stored with full redundancy: after a crash, and without two of the disks.
#[track_caller]
fn assert_kept(rig: &Rig, files: &[(u64, usize)]) {
    sync(rig);
    let status = rig.status();
    assert_eq!((&status["state"], &status["tolerance"]["remaining"]), (&"healthy".into(), &2.into()), "{status}");
    let expected = snapshot(&rig.mnt);
    rig.kill(Signal::SIGKILL);
    rig.mount("");
    assert_eq!(rig.status()["writable"], true);
    for (seed, len) in files {
        assert!(fs::read(rig.file(seed.to_string())).unwrap() == noise(*seed, *len), "file {seed}");
    }
    rig.assert_survives(&[1, 2], &expected);
}

/// Fills the pool, and checks that `df` knew how much that would take.
#[track_caller]
fn fill_as_predicted(rig: &Rig, first: u64, len: usize) -> Files {
    let predicted = free(&rig.mnt);
    let files = fill(rig, first, len);
    println!("df predicted {predicted} bytes, and {} fitted", total(&files));
    assert!(total(&files).abs_diff(predicted) <= predicted / 20);
    assert!(free(&rig.mnt) <= 256 * KIB + predicted / 100);
    files
}

/// Lets another program take all that is free on a drive.
fn crowd(rig: &Rig, drive: &Path) {
    rig.assert_own_drive(drive);
    let mut file = File::options().create(true).append(true).open(drive.join("other")).unwrap();
    let full = std::iter::repeat_with(|| file.write_all(&[1; 64 * KIB])).find_map(Result::err).unwrap();
    assert_eq!(full.raw_os_error(), Some(libc::ENOSPC));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn on_six_drives_the_space_of_every_other_file_can_be_written_again() {
    // Files far smaller than a segment leave it half dead, and larger ones leave some wholly so.
    for len in [100 * KIB, 3 * MIB] {
        let rig = pool_on(Rig::ext4, &[48; 6]);
        let drives: usize = rig.disks.iter().map(|disk| free(disk)).sum();
        let files = fill_as_predicted(&rig, 0, len);
        assert!(total(&files) > drives * 2 / 3 * 85 / 100);
        let (gone, kept): (Files, Files) = files.iter().partition(|(seed, _)| seed % 2 == 0);
        delete(&rig, &gone);
        let again = fill(&rig, 100_000, len);
        println!("{} bytes were deleted, and {} written again", total(&gone), total(&again));
        assert!(total(&again) >= total(&gone) * 9 / 10);
        assert_kept(&rig, &[kept, again].concat());
    }
}

/// Fills a pool on disks of `sizes`, deletes every third file, and fills it again.
fn fill_twice(sizes: &[usize]) {
    let rig = pool_on(Rig::tmpfs, sizes);
    let files = fill_as_predicted(&rig, 0, MIB);
    // There are more disks than a stripe uses, and still the pool holds all but its two largest, which are named last.
    let ideal: usize = sizes[..sizes.len() - 2].iter().sum();
    assert!(total(&files) > ideal * MIB * 85 / 100);
    let (gone, kept): (Files, Files) = files.iter().partition(|(seed, _)| seed % 3 == 0);
    delete(&rig, &gone);
    eventually("df shows the space", || free(&rig.mnt) > total(&gone) * 95 / 100);
    let again = fill_as_predicted(&rig, 100_000, MIB);
    assert!(total(&again) >= total(&gone) * 9 / 10);
    assert_kept(&rig, &[kept, again].concat());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn df_predicts_what_fits_on_disks_of_mixed_sizes() {
    fill_twice(&[48, 48, 64, 64, 64, 96, 96]);
    fill_twice(&[32, 32, 48, 48, 64, 64, 96, 128]);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_full_pool_of_many_disks_is_filled_again_in_wide_stripes() {
    let rig = pool_on(Rig::tmpfs, &[128; 9]);
    let (gone, kept): (Files, Files) = fill(&rig, 0, MIB).iter().partition(|(seed, _)| seed % 3 == 0);
    delete(&rig, &gone);
    eventually("df shows the space", || free(&rig.mnt) > total(&gone) * 95 / 100);
    let (predicted, again) = (free(&rig.mnt), fill(&rig, 100_000, MIB));
    assert!(total(&again).abs_diff(predicted) <= predicted / 25, "{} of {predicted} bytes fitted", total(&again));
    assert_kept(&rig, &[kept, again].concat());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn df_predicts_what_fits_in_directories_that_share_a_filesystem() {
    for drives in [&[(6, 160)][..], &[(3, 60), (2, 80), (1, 40), (1, 40)]] {
        let mut rig = Rig::bare(0);
        for (number, (directories, mib)) in drives.iter().enumerate() {
            let drive = rig.path(&format!("drive{number}"));
            rig.tmpfs(&drive, *mib);
            rig.disks.extend((0..*directories).map(|disk| drive.join(disk.to_string())));
        }
        let rig = start(rig);
        let files = fill_as_predicted(&rig, 0, MIB);
        assert!(total(&files) > 85 * MIB);
        assert_kept(&rig, &files);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn on_a_full_pool_a_write_gets_the_space_of_the_file_just_deleted() {
    let rig = pool_on(Rig::tmpfs, &[32; 6]);
    let mut files = fill(&rig, 0, 512 * KIB);
    let first = File::options().write(true).open(rig.file("0")).unwrap();
    assert_eq!(fallocate(first, FallocateFlags::empty(), 0, 9 * MIB as i64), Err(nix::Error::ENOSPC));
    sh(&rig.mnt, "mv 0 renamed; mv renamed 0; chmod 600 0");
    for round in 0..20 {
        delete(&rig, &[files.remove(round * 3)]);
        let seed = 100_000 + 1000 * round as u64;
        fs::write(rig.file(seed.to_string()), noise(seed, 300 * KIB)).unwrap();
        files.push((seed, 300 * KIB));
        files.extend(fill(&rig, seed + 1, 64 * KIB));
    }
    assert_kept(&rig, &files);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn thinly_scattered_deletes_give_their_space_back_too() {
    let rig = pool_on(Rig::tmpfs, &[32; 6]);
    let (gone, kept): (Files, Files) = fill(&rig, 0, 32 * KIB).iter().partition(|(seed, _)| seed % 40 == 0);
    delete(&rig, &gone);
    let again = fill(&rig, 100_000, 32 * KIB);
    println!("{} bytes were deleted, and {} written again", total(&gone), total(&again));
    // On drives this small, the padding of a stripe is about as large as what compacting it frees.
    assert!(total(&again) >= total(&gone) / 3);
    assert_kept(&rig, &[kept, again].concat());
}

#[test]
#[ignore = "needs root: run tests/full"]
fn writers_who_compete_for_freed_space_are_not_refused_while_there_is_some() {
    let rig = pool_on(Rig::tmpfs, &[32; 6]);
    let (gone, mut kept): (Files, Files) = fill(&rig, 0, 100 * KIB).iter().partition(|(seed, _)| seed % 4 == 0);
    delete(&rig, &gone);
    let mnt = &rig.mnt;
    let write = |writer: u64| {
        let directory = mnt.join(format!("writer{writer}"));
        fs::create_dir(&directory).unwrap();
        let files = fill_directory(&directory, writer * 100_000, 256 * KIB);
        assert!(free(mnt) < 2 * MIB, "refused with {} bytes free", free(mnt));
        files
    };
    let written: Vec<_> = thread::scope(|scope| {
        let writers: Vec<_> = (1..=6).map(|writer| scope.spawn(move || write(writer))).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    sh(mnt, "mv writer*/* .");
    println!("{} bytes were deleted, and {} written again", total(&gone), total(&written));
    assert!(total(&written) >= total(&gone) * 9 / 10);
    kept.extend(written);
    assert_kept(&rig, &kept);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_is_full_of_names_can_be_emptied() {
    let rig = pool_on(Rig::tmpfs, &[8; 6]);
    let empty = free(&rig.mnt);
    let link = |number: usize| std::os::unix::fs::symlink("t".repeat(1000), rig.file(format!("{number:0200}")));
    let (count, full) = (0..).find_map(|number| Some((number, link(number).err()?))).unwrap();
    assert_eq!(full.raw_os_error(), Some(libc::ENOSPC));
    rig.remount("");
    assert_eq!(sh(&rig.mnt, "find . -type l -print -delete | wc -l"), format!("{count}\n"));
    let files = fill(&rig, 0, MIB);
    println!("{count} names were deleted, and {} of {empty} bytes written", total(&files));
    assert!(total(&files) > empty * 9 / 10);
    assert_kept(&rig, &files);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn disks_that_another_program_has_filled_make_the_pool_full_once_too_few_are_left() {
    let rig = pool_on(Rig::tmpfs, &[32; 6]);
    (0..20).for_each(|seed| write_synced(&rig.file(seed.to_string()), &noise(seed, MIB)));
    let mut files: Files = (0..20).map(|seed| (seed, MIB)).collect();
    rig.disks[2..].iter().for_each(|disk| crowd(&rig, disk));
    // The reserve file has room for nine segments more than the pool needs for itself.
    eventually("df notices", || free(&rig.mnt) < 9 * MIB);
    let promised = free(&rig.mnt);
    files.extend(fill(&rig, 100, MIB));
    assert!(total(&files[20..]).abs_diff(promised) < MIB, "{promised} were free for {files:?}");
    assert_eq!(total(&fill(&rig, 150, MIB)), 0);

    delete(&rig, &files.split_off(10));
    files.extend(fill(&rig, 200, MIB));
    assert!(total(&files) > 14 * MIB);
    // With one disk still full, the other five hold as much as three.
    rig.disks[3..].iter().for_each(|disk| fs::remove_file(disk.join("other")).unwrap());
    files.extend(fill(&rig, 300, MIB));
    assert!((80 * MIB..100 * MIB).contains(&total(&files)), "{}", total(&files));
    fs::remove_file(rig.disks[2].join("other")).unwrap();
    assert_kept(&rig, &files);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn what_was_accepted_is_kept_when_another_program_then_fills_the_disks() {
    for crowded in [3..4, 0..6] {
        let rig = pool_on(Rig::tmpfs, &[64; 6]);
        rig.remount("commit=1h");
        fs::write(rig.file("0"), noise(0, 1500 * KIB)).unwrap();
        rig.disks[crowded].iter().for_each(|disk| crowd(&rig, disk));
        // The pool has not measured its disks again yet, and may accept more.
        let files = [vec![(0, 1500 * KIB)], fill(&rig, 1, MIB)].concat();
        assert_kept(&rig, &files);
        rig.mount("");
        delete(&rig, &files);
        sync(&rig);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn so_is_what_eight_streams_have_written() {
    let rig = pool_on(Rig::tmpfs, &[64; 6]);
    rig.remount("commit=1h");
    let files = Vec::from_iter((0..8).map(|seed| (seed, 1920 * KIB)));
    let mut streams = Vec::from_iter(
        files.iter().map(|(seed, len)| (File::create(rig.file(seed.to_string())).unwrap(), noise(*seed, *len))),
    );
    for start in (0..1920 * KIB).step_by(64 * KIB) {
        streams.iter_mut().for_each(|(file, bytes)| file.write_all(&bytes[start..][..64 * KIB]).unwrap());
    }
    drop(streams);
    rig.disks.iter().for_each(|disk| crowd(&rig, disk));
    assert_kept(&rig, &files);
}

/// A large disk that is nearly empty holds no reserve file, and `fallocate` fills it before the pool can take any.
#[test]
#[ignore = "needs root: run tests/full"]
fn what_was_accepted_is_kept_when_a_large_drive_is_filled_at_a_stroke() {
    for sharing in [1, 6] {
        let mut rig = Rig::bare(6);
        let drive = rig.path("drive");
        rig.ext4(&drive, 3 * KIB);
        (0..sharing).for_each(|disk| rig.disks[disk] = drive.join(disk.to_string()));
        let rig = start(rig);
        rig.remount("commit=1h");
        fs::write(rig.file("0"), noise(0, 9 * MIB)).unwrap();
        let taken = fallocate(File::create(drive.join("other")).unwrap(), FallocateFlags::empty(), 0, 4 << 30);
        assert_eq!(taken, Err(nix::Error::ENOSPC));
        crowd(&rig, &drive);
        // The journal can carry the data if enough other disks have room. If not, it waits in memory.
        if sharing == 6 {
            let synced = File::open(rig.file("0")).unwrap().sync_all();
            assert_eq!(synced.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
            fs::remove_file(drive.join("other")).unwrap();
        }
        assert_kept(&rig, &[(0, 9 * MIB)]);
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn deleting_truncating_and_overwriting_give_the_space_back() {
    let rig = pool_on(Rig::tmpfs, &[64; 6]);
    rig.remount("commit=200ms");
    let shards = || rig.disks.iter().map(|disk| occupied(&disk.join("shards"))).sum::<u64>() as usize;
    // Together these are more than the pool holds.
    (0..12).for_each(|round| write_synced(&rig.file("file"), &noise(round, 24 * MIB)));
    let file = File::options().write(true).open(rig.file("file")).unwrap();
    (0..12).for_each(|round| file.write_all_at(&noise(round, 24 * MIB), 0).unwrap());
    sync(&rig);
    eventually("old contents go", || shards() < 40 * MIB);
    file.set_len(8 * MIB as u64).unwrap();
    eventually("the end goes", || shards() < 15 * MIB);
    drop(file);
    fs::remove_file(rig.file("file")).unwrap();
    eventually("all goes", || shards() == 0);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn mostly_dead_segments_are_compacted_beside_readers_and_writers() {
    const PIECE: usize = 32 * KIB;
    const PIECES: usize = 1024;
    let rig = pool_on(Rig::tmpfs, &[128; 6]);
    rig.remount("commit=200ms,cache=1M");
    let mut expected = noise(1, PIECE * PIECES);
    write_synced(&rig.file("file"), &expected);
    let (first, file) = (rig.shards(0), File::options().read(true).write(true).open(rig.file("file")).unwrap());
    // Every fourth piece is never written again, so only compaction can free the first stripes.
    let constant = expected.clone();
    thread::scope(|scope| {
        let (file, expected) = (&file, &mut expected);
        let writer = scope.spawn(move || {
            let mut random = fastrand::Rng::with_seed(1);
            eventually("the first stripes go while the pool is busy", || {
                // The emptiest stripes go first, so a writer that outran the compactor would keep it from these.
                for _ in 0..16 {
                    let (at, bytes) =
                        (random.usize(..PIECES / 4) * 4 + random.usize(1..4), noise(random.u64(..), PIECE));
                    file.write_all_at(&bytes, (at * PIECE) as u64).unwrap();
                    expected[at * PIECE..][..PIECE].copy_from_slice(&bytes);
                }
                first.iter().all(|shard| !shard.exists())
            });
        });
        let mut piece = vec![0; PIECE];
        for at in (0..PIECES).step_by(4).cycle().take_while(|_| !writer.is_finished()).map(|at| at * PIECE) {
            posix_fadvise(file, at as i64, PIECE as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            file.read_exact_at(&mut piece, at as u64).unwrap();
            assert!(piece == constant[at..][..PIECE], "at {at}");
        }
    });
    drop(file);
    rig.remount("");
    assert!(fs::read(rig.file("file")).unwrap() == expected);
    assert_kept(&rig, &[]);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn checkpoints_keep_the_journal_bounded() {
    let rig = pool_on(Rig::tmpfs, &[256; 6]);
    let file = File::create(rig.file("file")).unwrap();
    // Each round is carried by the journal, and together they are 40 MiB.
    for round in 0..640 {
        file.write_all_at(&noise(round, 64 * KIB), 0).and_then(|()| file.sync_all()).unwrap();
        let metadata = occupied(&rig.disks[0].join("journal")) + occupied(&rig.disks[0].join("checkpoint"));
        assert!(metadata < 10 * MIB as u64, "{metadata} bytes in round {round}");
    }
}

#[test]
fn a_preallocated_file_filled_at_random_takes_little_more_than_its_ideal_size() {
    const PIECE: usize = 16 * KIB;
    let rig = start(Rig::bare(6));
    let contents = noise(1, 64 * MIB);
    let file = File::create(rig.file("file")).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, contents.len() as i64).unwrap();
    let mut pieces: Vec<_> = contents.chunks(PIECE).enumerate().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for batch in pieces.chunks(4) {
        batch.iter().for_each(|(at, piece)| file.write_all_at(piece, (at * PIECE) as u64).unwrap());
        file.sync_data().unwrap();
    }
    drop(file);
    let ratio = || raw(&rig) as f64 / (contents.len() as f64 * 1.5);
    let mounted = ratio();
    rig.unmount();
    println!("{mounted:.3} times the ideal size while mounted, and {:.3} afterwards", ratio());
    assert!(mounted <= 1.3 && (1.0..=1.3).contains(&ratio()));
    rig.mount("");
    assert!(fs::read(rig.file("file")).unwrap() == contents);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_idle_pool_does_no_disk_io() {
    let rig = pool_on(Rig::ext4, &[48; 6]);
    rig.remount("commit=500ms");
    (0..40).for_each(|seed| write_synced(&rig.file(seed.to_string()), &noise(seed, 300 * KIB)));
    delete(&rig, &(0..40).step_by(2).map(|seed| (seed, 0)).collect::<Files>());
    sync(&rig);
    // The kernel's own counters of each drive. Syncing first brings out writes that wait in its cache.
    let counters = || {
        let of = |disk: &std::path::PathBuf| {
            let device = std::os::unix::fs::MetadataExt::dev(&disk.metadata().unwrap());
            nix::unistd::syncfs(File::open(disk).unwrap()).unwrap();
            let stat =
                fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", libc::major(device), libc::minor(device)));
            let fields: Vec<u64> = stat.unwrap().split_whitespace().map(|field| field.parse().unwrap()).collect();
            (fields[2], fields[6])
        };
        rig.disks.iter().map(of).collect::<Vec<_>>()
    };
    eventually("the pool settles", || {
        let before = counters();
        thread::sleep(Duration::from_secs(2));
        counters() == before
    });
    // The kernel forgets all that it can of these drives, as it may at any time.
    let forget = |disk: &Path| {
        rig.assert_own_drive(disk);
        sh(disk, r#"mount -o remount "$PWD"; blockdev --flushbufs "$(findmnt -no SOURCE "$PWD")""#);
    };
    rig.disks.iter().for_each(|disk| forget(disk));
    let before = counters();
    assert!(before.iter().all(|(_, written)| *written > 0));
    for _ in 0..7 {
        thread::sleep(Duration::from_secs(1));
        sh(&rig.mnt, "df .; ls -l; sync .");
        rig.status();
    }
    assert_eq!(counters(), before);
}
