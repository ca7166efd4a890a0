//! The status of every pool at once, and what the status says of the drives.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::*;
use crate::operator::{Operator, shell};

/// Runs `script` with a table of mounts of its own, which starts without any pool.
#[track_caller]
fn isolated(rig: &Rig, script: &str) -> Ran {
    const PRELUDE: &str = r#"
        pools() { findmnt -rno TARGET -t fuse.peelfs | tac; }
        # A copy of another test's drive would keep that from being mounted afresh.
        drives() { findmnt -rno TARGET | grep /peelfs-test- | grep -vF "$PWD/" | tac; }
        for point in $(pools) $(drives); do umount -cil "$(printf %b "$point")" 2> /dev/null || true; done
        test -z "$(pools)"
        trap 'for point in $(pools); do peelfs unmount --force $point || umount -cil $point; done' EXIT
    "#;
    need_root();
    run(shell(rig, r#"unshare -m --propagation private bash -ec "$SCRIPT""#).env("SCRIPT", [PRELUDE, script].concat()))
}

#[test]
fn status_alone_shows_every_mounted_pool() {
    let rig = Rig::bare(7);
    let script = r#"
        save() { local name=$1; shift; peelfs status "$@" > $name 2> $name.err && echo -n "0 " || echo -n "$? "; }
        save none --json
        mkdir a b c bound
        for disks in 'd[01]' 'd[234]' 'd[56]'; do peelfs create "$disks" > /dev/null; done
        peelfs mount 'd[01]' a; peelfs mount 'd[234]' b; mount --bind a bound
        save healthy
        mv d4 away
        until ! peelfs status b > /dev/null; do sleep 0.1; done
        save json --json; save metrics --prometheus
        mv away d4; umount bound
        until peelfs status b > /dev/null; do sleep 0.1; done
        peelfs mount 'd[56]' c
        kill -9 $(peelfs status c --json | grep -oP '"pid": \K\d+')
        until peelfs status c 2>&1 | grep -q died; do sleep 0.1; done
        save dead --json
    "#;
    assert_eq!(isolated(&rig, script).ok().out, "0 0 3 3 1 ");
    let text = |name: &str| fs::read_to_string(rig.path(name)).unwrap();
    let pools = |name: &str| -> Vec<_> {
        let pools: Vec<Value> = serde_json::from_str(&text(name)).unwrap();
        pools.iter().map(|pool| json!([pool["mountpoint"], pool["state"]])).collect()
    };
    assert!(pools("none").is_empty() && text("none.err").contains("no pool is mounted"));
    assert_eq!(text("healthy").lines().filter(|line| line.starts_with("pool ")).count(), 2);
    assert_eq!(pools("json"), [json!([rig.path("a"), "healthy"]), json!([rig.path("b"), "degraded"])]);
    assert!(pools("dead").len() == 2 && text("dead.err").contains("died"));
    assert_eq!(text("metrics").matches("\npeelfs_writable{").count(), 2);
    sh(&rig.path(""), PROMTOOL);
}

const PROMTOOL: &str =
    concat!("PATH=$PATH:'", env!("CARGO_MANIFEST_DIR"), "/target/tools' promtool check metrics < metrics");

/// A script after which sysfs gives the drive of each disk a model, and a serial number from `batch` and its place.
fn made_up_sysfs(rig: &Rig, batch: &str) -> String {
    let describe = |(at, disk): (usize, &std::path::PathBuf)| {
        let device = disk.metadata().unwrap().dev();
        let device = format!("/sys/dev/block/{}:{}/device", libc::major(device), libc::minor(device));
        format!("mkdir -p {device}; echo Acme 4T > {device}/model; echo {batch}{at} > {device}/serial\n")
    };
    format!("mount -t tmpfs none /sys/dev/block\n{}", rig.disks.iter().enumerate().map(describe).collect::<String>())
}

#[test]
fn a_drive_is_remembered_after_it_has_died() {
    let operator = Operator::on_drives(3, &[]);
    let rig = &operator.rig;
    let drives = |disk: usize| json!(operator.status().disks[disk].drives);
    let mount = |batch| made_up_sysfs(rig, batch) + "peelfs mount 'd?' mnt\n";
    isolated(rig, &mount("OLD")).ok();
    // The disks have moved to other drives, and then one dies under the mount.
    let dies = "umount -l d1; until ! peelfs status mnt > screen; do sleep 0.1; done
        ! peelfs status --prometheus > metrics";
    isolated(rig, &(mount("SN") + dies)).ok();
    let screen = fs::read_to_string(rig.path("screen")).unwrap();
    assert!(screen.contains("d1 (Acme 4T, serial SN1) is missing") && screen.contains("serial SN2"), "{screen}");
    assert!(fs::read_to_string(rig.path("metrics")).unwrap().contains(r#"model="Acme 4T",serial="SN1"} 1"#));
    sh(&rig.path(""), PROMTOOL);

    rig.detach(&rig.disks[1]);
    rig.delete_index();
    for _ in 0..2 {
        rig.mount("");
        assert_eq!(drives(1), json!([{"model": "Acme 4T", "serial": "SN1"}]));
        assert_eq!(drives(0), json!([]), "the kernel no longer says that it is on that drive");
        rig.unmount();
    }
}

#[test]
fn knowing_the_drives_keeps_no_idle_pool_writing() {
    let operator = Operator::on_drives(3, &[]);
    let idle = r#"
        peelfs mount -o commit=100ms 'd?' mnt
        peelfs status mnt | grep -q SN2
        written() { peelfs status mnt --prometheus | grep written_bytes; }
        for try in {1..20}; do
            before=$(written); sleep 2.5
            [ "$(written)" != "$before" ] || exit 0
        done
        exit 1
    "#;
    isolated(&operator.rig, &(made_up_sysfs(&operator.rig, "SN") + idle)).ok();
}

#[test]
fn subvolumes_of_one_btrfs_fail_together_and_share_its_space() {
    let mut rig = Rig::bare(0);
    let drive = rig.path("btrfs");
    rig.format(&drive, 128, "mkfs.btrfs -q --mixed");
    rig.attach(&drive, "");
    rig.disks = ["a", "b"].map(|name| drive.join(name)).into();
    rig.disks.iter().for_each(|disk| _ = run(Command::new("btrfs").args(["subvolume", "create"]).arg(disk)).ok());
    assert!(rig.on_disks(&["plan"]).ok().err.contains("fail together"));
    assert!(rig.create(&[]).ok().err.contains("fail together"));
    rig.mount("");
    assert!(rig.sentences("warnings").contains("fail together"));
    // Two copies of everything fit on one drive.
    let total = rig.status()["capacity"]["total_bytes"].as_u64().unwrap() as usize;
    assert!((32 * MIB..64 * MIB).contains(&total), "{total}");
    rig.unmount();
}
