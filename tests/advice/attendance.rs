//! The remedies of `disk offline` and `disk online`.

use crate::common::*;
use crate::operator::Operator;
use crate::script::follow;

#[test]
fn of_offline_past_what_the_pool_can_spare() {
    follow(
        r#"pool 3 --tolerate 2
        peelfs disk offline mnt d0
        refused "too few disks would be left to write" peelfs disk offline mnt d1
        also "first bring back or replace a disk that is away"
        drives size=16m e0; peelfs disk replace mnt d0 e0
        peelfs disk offline mnt d1
        refused '`peelfs disk add` takes it as a new disk' peelfs disk online mnt d0
        obey "peelfs disk add" mnt d0
        peelfs disk online mnt d1
        healthy"#,
    );
}

#[test]
fn of_offline_while_stripes_lack_shards() {
    follow(
        r#"pool 6
        peelfs unmount mnt; mounts rebuild_after=off
        pull d0 d1; write more 1; put_back d0
        eventually says "d0 lacks" peelfs status mnt
        refused 'first bring back what is away, and run `peelfs repair`' peelfs disk offline mnt d2
        put_back d1; obey "peelfs repair" mnt
        peelfs disk offline mnt d2; peelfs disk online mnt d2
        healthy"#,
    );
}

#[test]
fn of_offline_beside_a_drive_that_is_full() {
    follow(
        r#"pool 3
        fill() { rm -f d0/reserve; cat /dev/zero >> d0/other || true; head -c 400K /dev/zero > mnt/small; sync mnt; }
        is_full() { fill; says "free some space on its drive, without touching the pool's own files" peelfs status mnt; }
        eventually is_full
        refused "first free some space on the others" peelfs disk offline mnt d1
        rm d0/other; cp mnt/small expected
        healthy
        eventually peelfs disk offline mnt d1
        peelfs disk online mnt d1
        healthy
        [[ $said != *warning* ]]"#,
    );
}

#[test]
fn of_online_at_the_wrong_place() {
    follow(
        r#"pool 4
        peelfs disk offline mnt d0; pull d0
        online() { peelfs disk online mnt d0; }
        refused "mount the drive there, or use" online
        peelfs create x0 x1; mount --bind x0 d0
        refused "is a disk of another pool; check which drive is mounted there" online
        umount d0; mount --bind d1 d0
        refused "or by another pool; check which drive is mounted there" online
        umount d0; rmdir d0; ln -s d0 d0
        refused "check the path and its drive" online
        refused "check the path and its drive" peelfs mount d0 bin
        rm d0; mkdir d0; put_back d0; online
        healthy

        peelfs unmount mnt; pull d0; mounts force; put_back d0
        refused 'leave it out, and use `peelfs disk replace`' online
        drives size=16m e0; obey "peelfs disk replace" mnt d0 e0
        healthy"#,
    );
}

#[test]
fn of_online_on_a_drive_that_fails() {
    let rig = Rig::bare(4);
    rig.tmpfs(&rig.disks[0], 16);
    let operator = Operator::of(rig, &[]);
    let rig = &operator.rig;
    rig.mount("");
    rig.peelfs(["disk", "offline", "mnt", "d0"]).ok();
    // The label can still be read from its other copy, and cannot be written.
    sh(&rig.disks[0], "rm label.a; mkdir label.a");
    rig.peelfs(["disk", "online", "mnt", "d0"]).refused(&["check its drive, or replace it"]);
    operator.types("peelfs disk replace MOUNTPOINT d0 NEW").ok();
    operator.ends_healthy();
}

#[test]
fn of_offline_on_a_drive_that_hangs() {
    let operator = Operator::on_drives(2, &[]);
    let rig = &operator.rig;
    rig.mount("io_timeout=2s");
    let gate = Gate::new(rig, &rig.disks[0], |_| Verdict::Hold);
    let _drill = rig.start(&["drill", "mnt", "--lose", "d1"]);
    gate.wait_until_reached();
    let said = rig.peelfs(["disk", "offline", "mnt", "d0"]).exits(1).err;
    assert!(said.contains("unmount it with `umount -l`"), "{said}");
    rig.mount_drive(&rig.path("elsewhere"), &["--bind", rig.disks[0].to_str().unwrap()]);
    operator.types("umount -l d0").ok();
    drop(gate);
    eventually("the disk is taken back", || rig.peelfs(["disk", "online", "mnt", "elsewhere"]).code == 0);
    operator.ends_healthy();
}
