//! Names: what they may be, renaming them, and listing them while they change.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::{errno, like_ext4, like_ext4_for_good};
use crate::common::*;

fn names(directory: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap())
}

fn populate(directory: &Path, prefix: &str, count: usize) -> BTreeSet<String> {
    let made: BTreeSet<_> = (0..count).map(|number| format!("{prefix}{number}")).collect();
    made.iter().for_each(|name| drop(File::create(directory.join(name)).unwrap()));
    made
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_name_is_any_255_bytes() {
    let every: Vec<u8> = (1..=255).filter(|byte| *byte != b'/').collect();
    let mut all: BTreeSet<_> = every.iter().flat_map(|byte| [vec![*byte], vec![*byte; 255]]).collect();
    all.remove(&b"."[..]);
    all.insert(every.clone());
    let target: Vec<u8> = every.iter().copied().cycle().take(4095).collect();
    let make = |at: &Path| {
        all.iter().for_each(|name| fs::write(at.join(OsStr::from_bytes(name)), name).unwrap());
        symlink(OsStr::from_bytes(&target), at.join("link")).unwrap();
    };
    like_ext4_for_good(make, |at| {
        let listed = fs::read_dir(at).unwrap().map(|entry| entry.unwrap().file_name().as_bytes().to_vec());
        assert_eq!(listed.filter(|name| name != b"link").collect::<BTreeSet<_>>(), all);
        all.iter().for_each(|name| assert_eq!(&fs::read(at.join(OsStr::from_bytes(name))).unwrap(), name));
        assert_eq!(fs::read_link(at.join("link")).unwrap().as_os_str().as_bytes(), target);
        let long = at.join("n".repeat(256));
        assert_eq!(errno(File::create(&long)), libc::ENAMETOOLONG);
        assert_eq!(errno(fs::rename(at.join("link"), &long)), libc::ENAMETOOLONG);
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn rename_replaces_refuses_or_exchanges() {
    let make = |at: &Path| {
        sh(at, "mkdir -p a/dir/sub b/full/x b/empty a/spare; for f in one two three; do echo $f > a/$f; done");
        sh(at, "ln a/one a/twin; echo four > b/four");
        let rename = |old: &str, new: &str, flags| renameat2(AT_FDCWD, &at.join(old), AT_FDCWD, &at.join(new), flags);
        let (plain, keep, exchange) =
            (RenameFlags::empty(), RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE);
        for (old, new, flags, expected) in [
            ("a/one", "a/two", keep, Err(Errno::EEXIST)),
            ("a/one", "a/none", exchange, Err(Errno::ENOENT)),
            ("a/dir", "a/dir/sub/in", plain, Err(Errno::EINVAL)),
            ("a/dir", "b/full", plain, Err(Errno::ENOTEMPTY)),
            ("a/dir", "a/one", plain, Err(Errno::ENOTDIR)),
            ("a/one", "b/empty", plain, Err(Errno::EISDIR)),
            ("a/one", "a/twin", plain, Ok(())),
            ("a/two", "b/two", keep, Ok(())),
            ("a/three", "a/twin", plain, Ok(())),
            ("a/dir", "b/four", exchange, Ok(())),
            ("a/spare", "b/empty", plain, Ok(())),
        ] {
            assert_eq!(rename(old, new, flags), expected, "{old} to {new}");
        }
    };
    like_ext4_for_good(make, |at| {
        assert_eq!(
            sh(at, "find a b -printf '%p:%y%n\\n' | LC_ALL=C sort | xargs; cat a/dir a/one a/twin b/two | xargs"),
            "a/dir:f1 a/one:f1 a/twin:f1 a:d2 b/empty:d2 b/four/sub:d2 b/four:d3 b/full/x:d2 b/full:d3 b/two:f1 b:d5\n\
             four one three two\n"
        );
        let mut moved = nix::dir::Dir::from_fd(File::open(at.join("b/four")).unwrap().into()).unwrap();
        let parent = moved.iter().map(Result::unwrap).find(|entry| entry.file_name() == c"..").unwrap();
        assert_eq!(parent.ino(), at.join("b").metadata().unwrap().ino());
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_reader_never_finds_a_name_missing_while_it_is_replaced() {
    like_ext4(|at| {
        fs::write(at.join("name"), [0; 5000]).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 1..=255 {
                    fs::write(at.join("next"), [round; 5000]).unwrap();
                    fs::rename(at.join("next"), at.join("name")).unwrap();
                }
            });
            while !writer.is_finished() {
                let found = fs::read(at.join("name")).unwrap();
                assert_eq!(found, [found[0]; 5000]);
            }
        });
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_listing_has_each_lasting_name_once_while_others_come_and_go() {
    like_ext4(|at| {
        let all = populate(at, "old", 3000);
        let (mut lasting, mut seen) = (all.clone(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for name in names(at) {
            assert!(seen.insert(name.clone()), "{name} came twice");
            let victim = format!("old{}", random.usize(..2 * all.len()));
            if lasting.remove(&victim) {
                match random.bool() {
                    true => fs::remove_file(at.join(victim)).unwrap(),
                    false => fs::rename(at.join(&victim), at.join(format!("moved-{victim}"))).unwrap(),
                }
                File::create(at.join(format!("new{}", seen.len()))).unwrap();
            }
        }
        assert!(lasting.len() > 1000 && lasting.is_subset(&seen));

        names(at).for_each(|name| fs::remove_file(at.join(name)).unwrap());
        assert_eq!(names(at).count(), 0);
    });
}

#[test]
fn a_listing_ends_although_its_reader_makes_a_name_for_each() {
    let rig = Rig::mounted(6);
    let before = populate(&rig.mnt, "file", 2000);
    let copy = |name: String| File::create(rig.file(format!("{name}.copy"))).map(|_| name).unwrap();
    assert_eq!(names(&rig.mnt).take(2001).map(copy).collect::<BTreeSet<_>>(), before);
}

/// An NFS server opens the directory anew for each batch, and seeks to the client's offset.
#[test]
fn a_listing_resumes_at_its_offset_after_deletes_and_another_mount() {
    /// Up to ten names from `offset`, and the offset after them.
    fn batch(directory: &Path, offset: i64) -> (Vec<String>, i64) {
        let directory = File::open(directory).unwrap();
        nix::unistd::lseek(&directory, offset, nix::unistd::Whence::SeekSet).unwrap();
        // With names of up to four bytes, each record has 24.
        let mut buf = [0u8; 240];
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&directory);
        // SAFETY: the kernel writes no more than the length of `buf`.
        let len = unsafe { libc::syscall(libc::SYS_getdents64, descriptor, buf.as_mut_ptr(), buf.len()) };
        let records = buf[..usize::try_from(len).unwrap()].chunks(24);
        let name =
            |record: &[u8]| std::ffi::CStr::from_bytes_until_nul(&record[19..]).unwrap().to_str().unwrap().into();
        let next = records.clone().last().map_or(offset, |last| i64::from_ne_bytes(last[8..16].try_into().unwrap()));
        (records.map(name).collect(), next)
    }
    let rig = Rig::mounted(6);
    let mut unseen = populate(&rig.mnt, "f", 100);
    unseen.extend([".".into(), "..".into()]);
    let mut offset = 0;
    for round in 0..11 {
        let (found, next) = batch(&rig.mnt, offset);
        found.iter().for_each(|name| assert!(unseen.remove(name), "{name} came twice"));
        fs::remove_file(rig.file(found.last().unwrap())).unwrap();
        offset = next;
        if round == 4 {
            rig.remount("");
        }
    }
    assert_eq!((unseen.len(), batch(&rig.mnt, offset).0.len()), (0, 0));
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rename_can_leave_a_whiteout() {
    let make = |root: &Path| {
        let rename = |from: &str, to: &str, flags| {
            renameat2(AT_FDCWD, &root.join(from), AT_FDCWD, &root.join(to), RenameFlags::RENAME_WHITEOUT | flags)
        };
        sh(root, "mkdir directory; echo a > a; echo b > b; echo c > c");
        assert_eq!(rename("a", "b", RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
        assert_eq!(rename("a", "b", RenameFlags::RENAME_EXCHANGE), Err(Errno::EINVAL));
        rename("a", "b", RenameFlags::empty()).unwrap();
        rename("directory", "moved", RenameFlags::empty()).unwrap();
        rename("c", "moved/c", RenameFlags::RENAME_NOREPLACE).unwrap();
    };
    like_ext4_for_good(make, |root| {
        assert_eq!(sh(root, "echo *; cat b moved/c; stat -c %h ."), "a b c directory moved\na\nc\n3\n");
        for name in ["a", "c", "directory"] {
            let stat = root.join(name).symlink_metadata().unwrap();
            assert_eq!((stat.mode(), stat.rdev(), stat.nlink()), (libc::S_IFCHR, 0, 1), "{name}");
        }
    });
}
