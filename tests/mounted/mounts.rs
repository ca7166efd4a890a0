//! A pool among other mounts: remounts, overlays, containers, and mounts that outlive their daemon or their unmount.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::common::*;

/// `mount` looks for the program only in the system's directories, so it gets a /usr/local/bin of its own.
const PRELUDE: &str = r#"
mount --bind bin /usr/local/bin
clean_up() {
    set +ex
    kill $(jobs -p)
    peelfs unmount --force ${POINT:-mnt} || umount -l ${POINT:-mnt}
} &> /dev/null
trap 'status=$?; clean_up; exit $status' EXIT

# Runs a command that must fail, and say $1.
refused() {
    local said
    if said=$("${@:2}" 2>&1); then return 1; fi
    [[ $said == *"$1"* ]]
}
eventually() {
    for _ in {1..1800}; do "$@" && return; sleep 0.05; done
    return 1
}
field() { { peelfs status ${POINT:-mnt} --json || true; } | sed -n "s/^  \"$1\": \(.*\),$/\1/p"; }
has_ended() { ! grep -qs '^State:.[^Z]' /proc/$1/status || ! test -e /proc/$1; }
crash() {
    local daemon=$(field pid)
    kill -KILL $daemon
    eventually has_ended $daemon
    eventually refused "has died" peelfs status ${POINT:-mnt}
}
flags() { findmnt -no OPTIONS mnt; }
disks() { find d? -type f -exec md5sum {} + | sort; }
# Starts a process in a mount namespace of its own, once it has run $2 there.
contain() {
    unshare -m --propagation $1 bash -ec "$2; touch contained; exec sleep 600" &> /dev/null &
    container=$!
    eventually test -e contained
    eventually grep -qx sleep /proc/$container/comm
    rm contained
}
inside() { nsenter -t $container -m -w "$@"; }
set -x
"#;

/// Runs `script` in a mount namespace of its own, beside the disks `d0` to `d3` of a new pool and a directory `mnt`.
#[track_caller]
fn check(script: &str) {
    need_root();
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    fs::create_dir(rig.path("bin")).unwrap();
    symlink(PEELFS, rig.path("bin/peelfs")).unwrap();
    let mut shell = Command::new("unshare");
    shell.args(["-m", "bash", "-euc", &[PRELUDE, script].concat()]).current_dir(rig.path(""));
    shell.env("PEELFS_STATE_DIR", rig.path("state")).env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
    run(&mut shell).ok();
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_remount_to_read_only_makes_everything_durable() {
    check(
        r#"peelfs mount -o commit=1h,allow_root,nosuid $PWD/d? mnt
        head -c 3000000 /dev/urandom | tee copy > mnt/file
        exec 3>> mnt/file
        refused "open for writing" mount -o remount,ro $PWD/mnt
        exec 3>&-
        mount -o remount,ro $PWD/mnt
        refused Read-only touch mnt/new
        mount -o remount,rw $PWD/mnt
        [[ $(flags) == rw,nosuid,noatime* ]]
        echo last > mnt/new
        mount -o remount,ro $PWD/mnt
        crash
        peelfs mount d? mnt
        cmp copy mnt/file
        grep last mnt/new"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_remount_changes_the_kernels_flags_and_refuses_other_changes() {
    check(
        r#"echo "$PWD/d? $PWD/mnt fuse.peelfs sync,commit=1h,nofail 0 0" > fstab
        mount -T fstab $PWD/mnt
        mount -T fstab -o remount,noexec $PWD/mnt
        [[ $(flags) == rw,noexec,noatime,sync* ]]
        refused commit=1s mount -T fstab -o remount,ro,commit=1s $PWD/mnt
        refused allow_other mount -o remount,allow_other $PWD/mnt
        mount -o remount,exec $PWD/mnt
        [[ $(flags) == rw,noatime,sync* ]]
        peelfs unmount mnt

        mv d0 a,b
        peelfs mount a,b d? mnt
        test $(findmnt -no SOURCE mnt) = peelfs
        refused '`sync`' mount -o remount,sync $PWD/mnt
        mount -o remount,ro $PWD/mnt
        [[ $(flags) == ro,* ]]"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_that_was_mounted_read_only_begins_to_write_and_frees_its_orphans() {
    check(
        r#"peelfs mount $PWD/d? mnt
        head -c 3000000 /dev/urandom > mnt/orphan
        exec 3< mnt/orphan
        rm mnt/orphan
        sync mnt
        crash
        exec 3<&-
        before=$(disks)
        peelfs mount -o ro $PWD/d? mnt
        mount -o remount,ro $PWD/mnt
        peelfs mount -o remount,noexec mnt
        [[ $(flags) == ro,noexec,* ]]
        test "$(disks)" = "$before"
        used() { df --output=used mnt | tail -1; }
        (($(used) > 2000))
        mount -o remount,rw $PWD/mnt
        (($(used) < 100))
        head -c 3000000 /dev/urandom | tee copy > mnt/file
        sync mnt
        crash
        rm -r state
        peelfs mount -o ro d1 d2 mnt
        cmp copy mnt/file"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_with_too_few_disks_becomes_writable_only_when_they_are_back() {
    check(
        r#"mkdir away; mv d2 d3 away
        peelfs mount $PWD/d{0..3} mnt
        before=$(disks)
        refused "only 2 of its 4 disks" mount -o remount,rw $PWD/mnt
        [[ $(flags) == ro,* && $(disks) == "$before" ]]
        mv away/* .
        eventually mount -o remount,rw $PWD/mnt
        echo new > mnt/file
        sync mnt
        eventually peelfs status mnt"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_remount_does_not_write_over_the_history_of_disks_that_came_back() {
    check(
        r#"peelfs mount d1 d2 d3 mnt
        echo newer > mnt/file
        peelfs unmount mnt
        mkdir away; mv d1 d2 d3 away
        peelfs mount -o ro $PWD/d{0..3} mnt
        test ! -e mnt/file
        mv away/* .
        before=$(disks)
        eventually refused "another state" mount -o remount,rw $PWD/mnt
        test "$(disks)" = "$before"
        peelfs unmount mnt
        peelfs mount d? mnt
        grep newer mnt/file"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn an_overlay_keeps_its_upper_layer_on_a_pool() {
    check(
        r#"mkdir -p lower/{gone,moved,again}/sub merged
        for file in lower/{changed,deleted,renamed,replaced,kept} lower/{gone,moved,again}/sub/file; do echo $file > $file; done
        cp -a lower plain
        peelfs mount d? mnt
        mkdir mnt/{upper,work}
        overlay() { mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work,redirect_dir=on none merged; }
        overlay
        for root in merged plain; do (
            cd $root
            echo new > new; echo more >> changed; rm deleted; mv renamed replaced
            rm -r gone again; mkdir again
            perl -e 'rename "moved", "there" or die $!'
        ) done
        diff -r merged plain
        test -c mnt/upper/renamed -a -c mnt/upper/moved
        mount -o remount,ro merged
        umount merged
        peelfs unmount mnt
        rm -r state
        peelfs mount d0 d1 d3 mnt
        overlay
        diff -r merged plain
        umount merged"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_container_that_binds_the_parent_as_a_slave_outlives_the_daemon() {
    check(
        r#"POINT=srv/pool
        mkdir -p srv/pool data direct
        mount --bind srv srv; mount --make-shared srv
        peelfs mount d? srv/pool
        contain slave 'mount --rbind srv data; mount --make-rslave data; mount --bind srv/pool direct'
        inside sh -c 'echo one > data/pool/file'
        peelfs unmount srv/pool
        peelfs mount d? srv/pool
        inside grep one data/pool/file
        refused "not connected" inside cat direct/file
        crash
        peelfs mount d? srv/pool
        inside sh -c 'echo two >> data/pool/file'
        test "$(cat srv/pool/file)" = $'one\ntwo'"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_namespace_that_holds_an_unmounted_pool_is_named_and_unmount_ends_it() {
    check(
        r#"peelfs mount -o commit=1h d? mnt
        daemon=$(field pid)
        contain private true
        umount mnt
        inside sh -c 'echo late > mnt/file'
        for command in "mount d? mnt" "status d?" "status mnt" "scrub d?" "reshape mnt --locality 2"; do
            refused "process $container (sleep)" peelfs $command
        done
        refused "\`peelfs unmount $PWD/mnt\`" peelfs status mnt
        peelfs unmount mnt
        has_ended $daemon
        peelfs mount d? mnt
        grep late mnt/file"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn other_holders_of_an_unmounted_pool_are_told_apart() {
    check(
        r#"peelfs mount -o commit=1h d? mnt
        mkdir bound; mount --bind mnt bound
        exec 3> mnt/file
        umount -l mnt
        refused "still mounted at $PWD/bound" peelfs unmount mnt
        umount bound
        refused "lazy unmount" peelfs mount d? mnt
        echo late >&3
        peelfs unmount mnt
        exec 3>&- || true

        # A pool that was mounted in another namespace is not this one's to end.
        contain private 'peelfs mount d? mnt'
        trap 'status=$?; inside peelfs unmount mnt || true; clean_up; exit $status' EXIT
        refused "no pool is mounted" peelfs unmount mnt
        refused "unmount it there" peelfs status d?
        inside grep late mnt/file"#,
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn root_clears_the_dead_mount_of_a_user() {
    check(
        r#"mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        cp bin/peelfs .; mkdir state
        chown -R 65534:65534 d? mnt state
        as_user() { setpriv --reuid=65534 --regid=65534 --clear-groups ./peelfs "$@"; }
        as_user mount $PWD/d? mnt
        refused "only root" as_user mount -o remount,ro mnt
        peelfs mount -o remount,ro mnt
        grep "$PWD/mnt ro,nosuid,nodev" /proc/self/mountinfo
        crash
        peelfs unmount mnt
        refused "" grep "$PWD/mnt " /proc/self/mountinfo
        as_user mount $PWD/d? mnt
        crash
        peelfs mount $PWD/d? mnt
        test $(grep -c "$PWD/mnt " /proc/self/mountinfo) = 1"#,
    );
}
