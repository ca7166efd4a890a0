//! Several users: permissions, sticky, setuid and setgid, extended attributes and ACLs.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use super::{errno, like_ext4, like_ext4_for_good, shared_pool};
use crate::common::*;

const TEAM: u32 = 2000;
const ROOT: u32 = 0;
const ALICE: u32 = 1001;
/// The only user in `TEAM`, which is not his main group.
const BOB: u32 = 1002;
const CAROL: u32 = 1003;

fn act(user: u32, directory: &Path, script: &str) -> Ran {
    let groups = if user == BOB { format!("--groups={TEAM}") } else { "--clear-groups".into() };
    let ids = [format!("--reuid={user}"), format!("--regid={user}"), groups];
    run(Command::new("setpriv").args(ids).args(["bash", "-ec", script]).env("LC_ALL", "C").current_dir(directory))
}

#[track_caller]
fn denied(user: u32, directory: &Path, script: &str) {
    let ran = act(user, directory, script);
    let refused = ran.err.contains("Permission denied") || ran.err.contains("not permitted");
    assert!(ran.code != 0 && refused, "{user} ran `{script}`: {ran:?}");
}

fn mode(path: &Path) -> String {
    format!("{:04o}", path.metadata().unwrap().mode() & 0o7777)
}

#[test]
#[ignore = "needs root: run tests/full"]
fn without_allow_other_only_the_user_who_mounted_gets_in() {
    need_root();
    let rig = Rig::mounted(6);
    denied(ALICE, &rig.path(""), "ls mnt");
    rig.remount("allow_other");
    act(ALICE, &rig.path(""), "ls mnt").ok();
}

#[test]
#[ignore = "needs root: run tests/full"]
fn owner_group_and_others_get_what_the_mode_says() {
    let make = |at: &Path| {
        sh(at, "echo secret > file; chown 1001:2000 file; chmod 640 file; mkdir -m 700 closed; touch closed/file");
    };
    like_ext4_for_good(make, |at| {
        act(ALICE, at, "echo more >> file").ok();
        assert_eq!(act(BOB, at, "head -1 file").ok().out, "secret\n");
        for script in ["echo x >> file", "truncate -s0 file", "chmod 666 file", "touch file", "rm -f file", "touch new"]
        {
            denied(BOB, at, script);
        }
        denied(CAROL, at, "cat file");
        denied(ALICE, at, "chown 1003 file");
        denied(ALICE, at, "chgrp 1003 file");
        // Root has just brought the name into the kernel's cache.
        sh(at, "stat closed/file");
        denied(ALICE, at, "stat closed/file");
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_sticky_directory_protects_names_and_a_setgid_one_hands_down_its_group() {
    like_ext4(|at| {
        sh(at, "mkdir -m 1777 sticky; mkdir team; chgrp 2000 team; chmod 2777 team");
        act(ALICE, at, "umask 0; touch sticky/hers").ok();
        act(BOB, at, "touch sticky/his").ok();
        for script in ["rm -f sticky/hers", "mv sticky/hers sticky/taken", "mv -f sticky/his sticky/hers"] {
            denied(BOB, at, script);
        }
        act(ALICE, at, "rm sticky/hers").ok();

        let script = "cd team; umask 027; touch file; mkdir dir; mkfifo fifo; ln -s x link; chmod g+s file
            stat -c '%n %a %u:%g' *";
        assert_eq!(
            act(CAROL, at, script).ok().out,
            "dir 2750 1003:2000\nfifo 640 1003:2000\nfile 640 1003:2000\nlink 777 1003:2000\n"
        );
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn changing_a_file_clears_setuid_and_setgid() {
    let changes = [
        "echo x >> file",
        "dd if=source of=file bs=4096 oflag=direct conv=notrunc",
        ": > file",
        "truncate -s 1 file",
        "fallocate -l 9999 file",
        "fallocate -p -l 1 file",
        "xfs_io -c 'copy_range source' file",
    ];
    like_ext4(|at| {
        let file = at.join("file");
        fs::write(at.join("source"), noise(1, 4096)).unwrap();
        let after = |before: u32, user: u32, script: &str| {
            fs::write(&file, "contents").unwrap();
            chown(&file, Some(ALICE), Some(TEAM)).unwrap();
            fs::set_permissions(&file, PermissionsExt::from_mode(before)).unwrap();
            (act(user, at, script).code == 0, mode(&file))
        };
        for change in changes {
            // Setgid without group execute stays for members of the group.
            for (before, user, expected) in [
                (0o6777, ROOT, "6777"),
                (0o6777, ALICE, "0777"),
                (0o6777, BOB, "0777"),
                (0o6766, BOB, "2766"),
                (0o6766, CAROL, "0766"),
            ] {
                assert_eq!(after(before, user, change), (true, expected.into()), "{user} ran `{change}`");
            }
        }
        assert_eq!(after(0o6777, ROOT, "chown 1003 file"), (true, "0777".into()));
        assert_eq!(after(0o6777, ALICE, "chgrp 1001 file"), (true, "0777".into()));
        assert_eq!(after(0o6777, ALICE, "chown '' file"), (true, "0777".into()));
        assert_eq!(after(0o6755, CAROL, "chown '' file").1, "6755");
        assert_eq!(after(0o6777, CAROL, "touch file"), (true, "6777".into()));
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_setuid_program_runs_as_its_owner_until_somebody_writes_to_it() {
    // No `stat` may come between the write and the run, since it would refresh the kernel's copy of the mode.
    like_ext4(|at| {
        sh(at, "cp /usr/bin/id id; chown 1001 id; chmod 4757 id");
        assert_eq!(act(CAROL, at, "./id -u; echo >> id; ./id -u").ok().out, "1001\n1003\n");
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn changing_a_file_clears_its_capabilities() {
    like_ext4(|at| {
        for change in ["echo x >> file", "truncate -s 1 file", "chown 1001 file", "fallocate -l 9999 file"] {
            assert_ne!(sh(at, "echo x >> file; setcap cap_net_raw+ep file; getcap file"), "");
            assert_eq!(sh(at, &format!("{change}; getcap file")), "", "{change}");
        }
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn acls_are_enforced_inherited_and_kept_in_step_with_the_mode() {
    let make = |at: &Path| {
        sh(
            at,
            "umask 077; echo x > granted; setfacl -m u:1001:rw,g:2000:r granted
            cp -a granted masked; chmod 640 masked
            cp -a granted stripped; setfacl -b stripped
            touch plain; setfacl -m u::rwx,g::r,o::x plain
            mkdir -m 755 dir; setfacl -d -m u:1003:rwx,o::- dir; touch dir/file; mkdir dir/sub; mkfifo dir/fifo
            touch theirs ours; chown 1001:2000 theirs; chown 1002:2000 ours; chmod 2750 theirs ours",
        );
        act(ALICE, at, "setfacl -m u:1003:r theirs").ok();
        act(BOB, at, "setfacl -m u:1003:r ours").ok();
    };
    like_ext4_for_good(make, |at| {
        act(ALICE, at, "echo y >> granted; cat masked").ok();
        act(BOB, at, "cat granted").ok();
        act(CAROL, at, "echo y >> dir/file; touch dir/sub/new").ok();
        denied(BOB, at, "echo y >> granted");
        denied(CAROL, at, "cat granted");
        denied(ALICE, at, "echo y >> masked");
        denied(ALICE, at, "cat stripped");
        denied(ALICE, at, "cat dir/file");
        let names = ["granted", "masked", "stripped", "plain", "dir/file", "dir/fifo", "dir/sub", "theirs", "ours"];
        let modes = ["0660", "0640", "0600", "0741", "0660", "0660", "0770", "0750", "2750"];
        assert_eq!(names.map(|name| mode(&at.join(name))), modes);
        assert_eq!(sh(at, "getfattr -m - plain stripped"), "");
        assert_eq!(
            sh(at, "getfacl -cnE dir/file | xargs; getfacl -cnd dir/sub | xargs"),
            "user::rw- user:1003:rwx group::r-x mask::rw- other::---\n\
             user::rwx user:1003:rwx group::r-x mask::rwx other::---\n"
        );
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn extended_attributes_keep_their_bytes_and_their_rules() {
    let longest = format!("user.{}", "n".repeat(250));
    let make = |at: &Path| {
        sh(at, "touch file; chmod 644 file; ln -s file link; setfattr -h -n trusted.link -v 1 link");
        for (name, value) in [("user.empty", 0), ("user.gone", 9), ("user.a", 5), ("user.a", 999), ("trusted.t", 1)] {
            xattr::set(at.join("file"), name, &noise(1, value)).unwrap();
        }
        xattr::set(at.join("file"), &longest, b"\0").unwrap();
        xattr::remove(at.join("file"), "user.gone").unwrap();
    };
    like_ext4_for_good(make, |at| {
        let file = at.join("file");
        assert_eq!(xattr::get(&file, "user.a").unwrap(), Some(noise(1, 999)));
        assert_eq!(xattr::get(&file, "user.empty").unwrap(), Some(vec![]));
        assert_eq!(xattr::get(&file, "user.gone").unwrap(), None);
        assert_eq!(xattr::get(at.join("link"), "trusted.link").unwrap().unwrap(), b"1");
        assert_eq!(errno(xattr::remove(&file, "user.gone")), libc::ENODATA);
        assert_eq!(errno(xattr::set(&file, "unknown.a", b"")), libc::EOPNOTSUPP);
        assert_eq!(errno(xattr::set(&file, format!("{longest}n"), b"")), libc::ERANGE);
        assert_eq!(errno(xattr::set(at.join("link"), "user.a", b"")), libc::EPERM);
        let list = "getfattr -m - file | grep '^[a-z]' | sort | xargs";
        assert_eq!(sh(at, list), format!("trusted.t user.a user.empty {longest}\n"));
        assert_eq!(act(ALICE, at, list).ok().out, format!("user.a user.empty {longest}\n"));
        denied(ALICE, at, "setfattr -n user.a -v 1 file");

        let path = std::ffi::CString::new(file.to_str().unwrap()).unwrap();
        for (name, flag, expected) in
            [(c"user.a", libc::XATTR_CREATE, libc::EEXIST), (c"user.b", libc::XATTR_REPLACE, libc::ENODATA)]
        {
            // SAFETY: both strings end in a zero, and the value is empty.
            let result = unsafe { libc::setxattr(path.as_ptr(), name.as_ptr(), std::ptr::null(), 0, flag) };
            assert_eq!((result, nix::errno::Errno::last_raw()), (-1, expected));
        }
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_extended_attribute_may_be_as_long_as_linux_allows() {
    let rig = shared_pool();
    xattr::set(&rig.mnt, "user.stream", &noise(2, 64 * KIB)).unwrap();
    assert_eq!(errno(xattr::set(&rig.mnt, "user.stream", &noise(3, 64 * KIB + 1))), libc::E2BIG);
    rig.remount("");
    assert_eq!(xattr::get(&rig.mnt, "user.stream").unwrap(), Some(noise(2, 64 * KIB)));
}
