//! What is said about settings, folders and holds; Samba's view of a quota; and all of those on a full pool.

use crate::script::follow;
use crate::snapshots::samba;

#[test]
fn of_names_values_and_paths() {
    follow(
        r#"pool 3; mkdir mnt/a expected/a
        refused "has no value; write NAME=VALUE" peelfs set mnt compress
        refused "there is no setting" peelfs set mnt compression=lz4; also "a pool has compress,"
        refused "cannot be set; give" peelfs set mnt compress=gzip; also lz4
        peelfs set mnt compress=lz4
        refused "of the whole pool; set it on the mount point" peelfs set mnt/a commit=1s
        peelfs set mnt commit=1s
        refused "at least 1s; give a shorter one as a mount option" peelfs set mnt io_timeout=900ms
        peelfs unmount mnt; mounts io_timeout=900ms; peelfs unmount mnt; mounts
        for path in . mnt/file mnt/absent; do
            refused "name the mount point of a pool, or a directory in it" peelfs get $path
        done
        peelfs snapshot create mnt one
        refused "have no settings; name a directory outside" peelfs set mnt/.peelfs/snapshots/one/a quota=1G
        peelfs set mnt/a quota=1G; healthy"#,
    );
}

#[test]
fn of_a_mount_that_differs_from_the_last() {
    follow(
        r#"pool 3; peelfs unmount mnt; mounts compress=off,on_event=/bin/true
        says "comes first; leave it out at the next mount" peelfs set mnt compress=lz4
        peelfs unmount mnt
        says "the last mount had alerts, and this one has none" mounts
        shows "compress=lz4"; also "had alerts"
        peelfs unmount mnt; mounts on_event=/bin/true
        healthy; [[ $said != *"had alerts"* ]]"#,
    );
}

#[test]
fn of_a_time_zone_that_the_machine_lacks() {
    follow(
        r#"pool 3; peelfs set mnt timezone=Asia/Tokyo keep_daily=3
        shows "keeps 3 daily (Asia/Tokyo)"
        peelfs unmount mnt; mount -t tmpfs none /usr/share/zoneinfo; mounts
        shows "has no effect here; set it to"; ((code == 3))
        peelfs set mnt timezone=UTC; healthy"#,
    );
}

#[test]
fn of_holds_and_ranges() {
    follow(
        r#"pool 3; for name in a b c; do peelfs snapshot create mnt $name; done
        refused "runs backwards; name the older snapshot first" peelfs snapshot hold mnt b..a
        peelfs snapshot hold mnt a..b
        refused "is held, so none was deleted" peelfs snapshot delete mnt b..c
        obey "peelfs snapshot release" mnt b
        peelfs snapshot delete mnt b..c; [[ $(ls mnt/.peelfs/snapshots) == a ]]; healthy"#,
    );
}

#[test]
fn of_folders_that_snapshots_leave_out() {
    follow(
        r#"pool 3; mkdir -p {mnt,expected}/a/b; peelfs snapshot create mnt one; mv mnt/file mnt/a
        refused "cannot leave out the whole pool; name a directory" peelfs set mnt snapshots=off
        peelfs set mnt/a snapshots=off
        refused "set snapshots=on there first" peelfs set mnt/a/b snapshots=on
        peelfs unmount mnt
        refused "copy what you need out of the snapshot instead" peelfs snapshot rollback d? --to one; also /a/file
        mounts; cp mnt/.peelfs/snapshots/one/file mnt; cmp mnt/file mnt/a/file; rm mnt/a/file
        peelfs set mnt/a snapshots=on; peelfs set mnt/a/b snapshots=on; healthy"#,
    );
}

#[test]
fn of_a_pool_that_is_too_full_to_count_a_folder() {
    follow(
        r#"pool 3; mkdir mnt/many; (cd mnt/many; seq 12000 | xargs touch; head -c 64K /dev/zero > last)
        peelfs snapshot create mnt one; peelfs snapshot hold mnt one
        cat /dev/urandom > mnt/filler || true
        says "do not hold for all its files yet" peelfs set mnt/many quota=1M
        shows "do not hold for all its files yet"; ((code == 3))
        refused "no room to record that" peelfs snapshot create mnt two
        kill -9 $(daemon); eventually mounts
        peelfs snapshot release mnt one; peelfs snapshot delete mnt one; rm mnt/filler
        counted() { (($(df --output=used -k mnt/many | tail -1) == 64)); }
        eventually counted
        rm -r mnt/many; healthy"#,
    );
}

#[test]
fn deleting_in_a_folder_that_snapshots_leave_out_frees_a_full_pool() {
    follow(
        r#"pool 3; mkdir mnt/scratch; peelfs set mnt/scratch snapshots=off quota=1T
        (cd mnt/scratch; seq -f %0200g 2000 | xargs touch)
        (($(df --output=avail -k mnt/scratch | tail -1) < 48 * 1024))
        head -c 8M /dev/urandom > mnt/scratch/early; peelfs snapshot create mnt one
        refused "No space left" dd if=/dev/urandom of=mnt/scratch/filler bs=64K
        peelfs set mnt/scratch quota=1M; peelfs set mnt keep_daily=0
        rm -r mnt/scratch; write other 12; healthy"#,
    );
}

#[test]
fn the_owner_can_close_the_snapshots_to_others() {
    follow(
        r#"pool 3; peelfs unmount mnt; mounts allow_other; peelfs snapshot create mnt one
        as_other() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        as_other cmp mnt/.peelfs/snapshots/one/file mnt/file
        chown 65534 mnt; peelfs set mnt snapshot_access=owner
        for _ in now "after a mount"; do
            refused "Permission denied" as_other cat mnt/.peelfs/snapshots/one/file
            cmp mnt/.peelfs/snapshots/one/file mnt/file
            peelfs unmount mnt; mounts allow_other
        done
        peelfs set mnt snapshot_access=inherit
        as_other cmp mnt/.peelfs/snapshots/one/file mnt/file"#,
    );
}

#[test]
fn samba_shows_a_quota_as_the_size_of_the_share_and_stops_at_it() {
    follow(&format!(
        r#"pool 3; peelfs unmount mnt; mounts allow_other
        mkdir -m 777 mnt/timemachine; cp mnt/file mnt/timemachine; peelfs set mnt/timemachine quota=4M
        {}
        says "4096 blocks of size 1024. 3072 blocks available" ask ls
        ask "put expected/file second"
        says "2048 blocks available" ask ls
        head -c 3M /dev/urandom > large
        says NT_STATUS_DISK_FULL ask "put large"
        ask "del large"; ask "put expected/file third"; cmp expected/file mnt/timemachine/third"#,
        samba("settings.md", "timemachine")
    ));
}
