//! A daemon that was killed while a drive hangs.

use std::fs::{self, File};

use nix::sys::signal::Signal;

use crate::common::*;

#[test]
fn a_mount_says_why_a_killed_daemon_keeps_the_disks() {
    let rig = Rig::bare(3);
    rig.ext4(&rig.disks[0], 64);
    rig.create(&[]).ok();
    rig.mount("io_timeout=1s");
    let frozen = Frozen::new(&rig, &rig.disks[0]);
    write_synced(&rig.file("file"), &noise(1, 2 * MIB));
    rig.kill(Signal::SIGKILL);

    let said = rig.path("said");
    let mut mount = rig.command();
    mount.arg("mount").args(&rig.disks[1..]).arg(&rig.mnt).stderr(File::create(&said).unwrap());
    let mut mount = mount.spawn().unwrap();
    let is_told = || fs::read_to_string(&said).unwrap().contains("thaw that drive (`fsfreeze -u`)");
    eventually("the mount says what to do", || is_told() || mount.try_wait().unwrap().is_some());
    drop(frozen);
    assert!(mount.wait().unwrap().success());
    rig.adopt();
    assert!(is_told() && fs::read(rig.file("file")).unwrap() == noise(1, 2 * MIB));
}
