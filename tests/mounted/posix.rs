//! POSIX semantics on a real mount.
//!
//! Where a pool is to behave as ext4 does, the same checks run on an ext4 first, so a wrong expectation fails there.

mod contents;
mod inodes;
mod names;
mod users;

use std::io;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::common::*;

/// A pool that every user may enter.
fn shared_pool() -> Rig {
    need_root();
    let rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount("allow_other");
    rig
}

/// Runs `check` in an empty directory of an ext4, and then in one of a pool.
fn like_ext4(check: impl Fn(&Path)) {
    like_ext4_for_good(check, |_| ());
}

/// The same for `make` and then `check`. On the pool, `check` runs again once nothing is left but four of the disks.
fn like_ext4_for_good(make: impl Fn(&Path), check: impl Fn(&Path)) {
    let rig = shared_pool();
    rig.ext4(&rig.path("ext4"), 64);
    for directory in [rig.path("ext4/test"), rig.file("test")] {
        println!("in {directory:?}");
        std::fs::create_dir(&directory).unwrap();
        make(&directory);
        check(&directory);
    }
    rig.unmount();
    rig.delete_index();
    rig.pull(1);
    rig.pull(4);
    rig.mount("allow_other");
    println!("after mounting again");
    check(&rig.file("test"));
}

fn crash_and_mount(rig: &Rig) {
    rig.kill(Signal::SIGKILL);
    rig.mount("");
}

#[track_caller]
fn errno<T>(result: io::Result<T>) -> i32 {
    result.err().expect("it should have failed").raw_os_error().unwrap()
}
