//! The remedies of mounting, remounting and unmounting, and of reaching the daemon.

use crate::script::follow;

#[test]
fn of_a_machine_without_fuse() {
    follow(
        r#"pool 2; peelfs unmount mnt
        mkdir dev; mount -t tmpfs -o mode=755 none dev; mknod -m 666 dev/null c 1 3; mount --bind dev /dev
        refused 'run `modprobe fuse`, or give the container `--device /dev/fuse --cap-add SYS_ADMIN`' mounts
        # Both remedies come down to this node.
        mknod -m 600 /dev/fuse c 10 229
        refused 'in a container, add `--cap-add SYS_ADMIN`' setpriv --bounding-set=-sys_admin peelfs mount d? mnt
        mounts; healthy; peelfs unmount mnt

        chown -R 65534:65534 d? state
        user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
        refused 'run as root, or `chmod 666 /dev/fuse`' user peelfs mount d? mnt
        obey chmod
        refused "install fuse3, and mount on a directory of your own" user peelfs mount d? mnt
        chown 65534 mnt
        without_fuse3() { user env PATH=/usr/local/bin "$@"; }
        touch fuse.conf; mount --bind fuse.conf /etc/fuse.conf
        refused 'have root add a line `user_allow_other` there' user peelfs mount -o allow_other d? mnt
        echo user_allow_other >> fuse.conf
        user peelfs mount -o allow_other d? mnt
        healthy

        refused "run this as root, or unmount" user peelfs mount -o remount,ro mnt
        peelfs mount -o remount,ro mnt
        refused "install the fuse3 package" without_fuse3 peelfs unmount mnt
        user peelfs unmount mnt

        mounts allow_other
        refused "another user; run this as that user, or as root" user peelfs status mnt
        healthy
        kill -KILL $(daemon); shows "has died"
        says "unmount it as the user who mounted it, or as root" user peelfs unmount mnt
        peelfs unmount mnt
        says "to see one that is not, name its disks" peelfs status
        peelfs status d?
        mounts; healthy"#,
    );
}

#[test]
fn of_a_mount_that_cannot_begin() {
    follow(
        r#"pool 4; peelfs unmount mnt
        mkdir -p bare/in
        refused "choose a directory outside the disks" peelfs mount d? bare bare/in
        refused "is set by the kernel; leave it out" mounts user_id=0
        refused "is /proc mounted?" unshare --mount sh -c 'mount -t tmpfs none /proc; peelfs mount d? mnt'
        refused "cannot be used; name a directory of your own" peelfs extract d? --to expected/file/out

        # The kernel kills a process that writes past this limit.
        refused "mount with --foreground to see why" prlimit --fsize=0 --core=0 peelfs mount d? mnt
        prlimit --fsize=0 --core=0 peelfs mount --foreground d? mnt || test $(kill -l $?) = XFSZ

        resize ro d0; resize ro d1
        refused '`peelfs status` of a mount without `force` says why' mounts force
        says "the pool is degraded: " mounts
        also '`peelfs status` says what to do'
        shows "Make its filesystem writable"
        resize rw d0; resize rw d1
        peelfs unmount mnt; mounts; healthy

        peelfs unmount mnt; pull d1 d2 d3
        says "has declared the missing disks gone for good; replace them" mounts force
        grep "replace the others before writing files" state/peelfs.log
        refused "Input/output error" dd if=/dev/zero of=mnt/file bs=1M count=2 conv=fsync
        grep "hold a stripe; reconnect or replace the others" state/peelfs.log
        drives size=16m e1 e2 e3
        rm mnt/file expected/file
        for disk in 1 2 3; do peelfs disk replace mnt d$disk e$disk; done
        write file 1; healthy"#,
    );
}

#[test]
fn of_disks_that_another_process_has() {
    follow(
        r#"pool 2; peelfs unmount mnt
        hold() { flock --no-fork $1 sh -c 'touch held; exec sleep 600' & eventually rm held; }
        holder() { lslocks -no COMMAND,PID | awk '$1 == "sleep" { print $2 }'; }
        hold d0
        mounts &> said &
        eventually grep '`lslocks` names it' said
        kill $(holder); wait $!
        mkdir e0; hold e0
        refused "or wait for that command to end" peelfs disk add mnt e0
        kill $!; wait $! || true
        peelfs disk add mnt e0
        healthy"#,
    );
}

#[test]
fn of_a_daemon_that_cannot_answer() {
    follow(
        r#"pool 2
        refused "run this in the network namespace that it was mounted in" unshare --net peelfs status mnt
        pid=$(daemon)
        unshare --net nsenter --net=/proc/$pid/ns/net peelfs status mnt

        kill -STOP $pid; eventually grep '^State:.T' /proc/$pid/status
        peelfs status &> said &
        eventually says "is stopped; let it go on with" cat said
        obey "kill -CONT"; wait $!
        healthy

        prlimit --pid $pid --nofile=3:
        refused "as root, raise its limit with" timeout 60 peelfs disk offline mnt d0
        also "has run out of file descriptors"
        obey prlimit
        healthy"#,
    );
}

#[test]
fn of_a_daemon_that_is_reached_after_its_mount_has_gone() {
    follow(
        r#"pool 2; peelfs snapshot create mnt kept
        pid=$(daemon)
        kill -STOP $pid; eventually grep '^State:.T' /proc/$pid/status
        peelfs snapshot delete mnt kept &> said &
        eventually says "is stopped" cat said
        umount -cil mnt; kill -CONT $pid
        wait $! && exit 1
        says "has done nothing; run this again" cat said
        mounts; says kept peelfs snapshot list mnt
        peelfs snapshot delete mnt kept
        healthy"#,
    );
}

#[test]
fn of_a_daemon_of_another_version() {
    // One program stands in for a later command, and then for a later daemon beside the real one.
    follow(
        r#"pool 2
        cat > later.py <<'END'
import os, socket, sys, time
device = os.stat("mnt").st_dev
device = f"{os.major(device)}:{os.minor(device)}"
name = max((line.split("@")[-1].strip() for line in open("/proc/net/unix") if "@peelfs/" in line and f"/{device}/" in line),
           key=lambda name: name.split("/")[3])
own = socket.socket(socket.AF_UNIX)
if sys.argv[1] == "command":
    own.connect("\0" + name)
    own.sendall(b'"Unheard"\n')
    sys.exit(own.makefile().readline())
parts = name.split("/")
parts[3] = f"{time.time_ns():020}"
own.bind("\0" + "/".join(parts))
own.listen()
open("listening", "w")
while True:
    client = own.accept()[0]
    if client.recv(999):
        client.sendall(sys.argv[1].encode() + b"\n")
    client.close()
END
        refused "unmount and mount the pool to bring it up to this version" python3 later.py command
        for answer in '"Unheard"' '{"Done": 1}'; do
            python3 later.py "$answer" &
            eventually rm listening
            refused '`umount` the pool, and mount it again' peelfs status mnt
            kill $!; wait $! || true
        done
        echo last | tee expected/last > mnt/last
        umount mnt; mounts
        healthy"#,
    );
}

#[test]
fn of_a_remount() {
    follow(
        r#"pool 4
        remount() { mount -o remount,$1 $PWD/mnt; }
        refused "unmount the pool, and mount it with that" remount commit=1h
        peelfs unmount mnt; mounts commit=1h
        exec 3>> mnt/file
        refused 'or open and deleted; close them (`fuser -vm` lists them) and try again' remount ro
        exec 3>&-

        echo last | tee expected/last > mnt/last
        pull d0 d1 d2
        refused 'leave it mounted, and see `peelfs status`' remount ro
        refused 'missing or faulted; `peelfs status` says what to do' remount rw
        shows "Reconnect it"
        put_back d0 d1 d2
        healthy
        remount ro; kill -KILL $(daemon); shows "has died"

        pull d0 d1; mounts
        refused 'do as `peelfs status` says, and try again' remount rw
        shows "Bring back the missing disks"
        put_back d0 d1; eventually remount rw
        healthy

        peelfs unmount mnt; pull d0; mounts; write more 1; peelfs unmount mnt
        put_back d0; pull d1 d2 d3; peelfs mount -o ro $PWD/d? mnt; put_back d1 d2 d3
        eventually refused "that is mounted; unmount it, and mount it again" remount rw
        peelfs unmount mnt; mounts
        healthy"#,
    );
}

#[test]
fn remounts_lose_nothing_under_load_beside_a_reshape_with_a_disk_away() {
    follow(
        r#"pool 6 --locality 3; write more 4; peelfs unmount mnt; mounts commit=1h
        pull d1
        # It appends until it is shut out. Nothing syncs what it wrote but the remount.
        load() { while seq 3000 2> /dev/null >> mnt/log; do seq 3000 >> expected/log; sleep 0.01; done; }
        for round in 1 2 3; do
            rm -f expected/log mnt/log
            peelfs reshape mnt --locality $((3 - round % 2)) &
            (set +x; load) & eventually test -s expected/log
            eventually mount -o remount,ro $PWD/mnt; wait $!
            kill -KILL $(daemon); shows "has died"
            mounts ro,commit=1h; diff -r expected mnt
            mount -o remount,rw $PWD/mnt
        done
        put_back d1; healthy"#,
    );
}

#[test]
fn of_changes_that_cannot_be_saved() {
    follow(
        r#"pool 4; peelfs unmount mnt; mounts commit=1h
        touch mnt/unsaved; pull d0 d1 d2
        refused "or give them up with --force" peelfs unmount mnt
        says "the last changes could not be saved" peelfs unmount --force mnt
        put_back d0 d1 d2; mounts
        healthy

        # The way of the status to `force` leads through the same refusal.
        peelfs unmount mnt; mounts commit=1h
        delete file; touch mnt/unsaved; pull d0 d1 d2
        shows "Only if they are gone for good"; advice=$said
        refused "give them up with --force" obey "peelfs unmount"
        peelfs unmount --force mnt || true
        said=$advice; obey "peelfs mount -o force"
        drives size=16m e0 e1 e2
        for disk in 0 1 2; do peelfs disk replace mnt d$disk e$disk; done
        healthy"#,
    );
}

#[test]
fn of_changes_that_have_no_room() {
    follow(
        r#"pool 2; peelfs unmount mnt; mounts commit=1h
        head -c 400K /dev/urandom | tee expected/new > mnt/new
        for disk in d0 d1; do rm $disk/reserve; cat /dev/zero > $disk/other || true; done
        refused "the drives are full; free some space on them" peelfs unmount mnt
        rm d?/other
        eventually peelfs unmount mnt; mounts
        healthy"#,
    );
}

#[test]
fn of_a_pool_that_something_holds() {
    follow(
        r#"pool 2; peelfs unmount mnt
        mkdir "it's here" bound
        peelfs mount d? "it's here"
        exec 3> "it's here/late"
        mount --bind "it's here" bound; umount -l "it's here"
        refused "use it there, or unmount that" peelfs status "it's here"
        umount bound
        echo late | tee expected/late >&3
        refused "saves everything and ends it there too" mounts
        obey "peelfs unmount"
        exec 3>&- || true
        mounts; healthy; peelfs unmount mnt

        unshare --mount bash -ec 'peelfs mount d? mnt; echo there > mnt/there; touch ready; exec sleep 600' &
        eventually rm ready; echo there > expected/there
        refused "unmount it there, or have its daemon save everything and end with" mounts
        obey kill
        eventually mounts; healthy

        refused "unmount it where its daemon runs" unshare --mount --pid --fork --mount-proc \
            bash -c 'umount -l mnt; peelfs mount d? mnt'
        peelfs unmount mnt; mounts
        healthy"#,
    );
}

#[test]
fn of_a_glob_that_matches_a_disk_of_another_mounted_pool() {
    follow(
        r#"pool 2; peelfs unmount mnt; mkdir other
        peelfs create dx dy; peelfs mount dx dy other
        for command in "mount d? mnt" "status d?" "status dx d0" "extract d? --to out"; do
            refused "belong to different pools" timeout -s KILL 60 peelfs $command
        done
        peelfs mount d[01] mnt; healthy"#,
    );
}

#[test]
fn disks_with_colons_in_their_paths_are_noticed_when_they_turn_up() {
    follow(
        r#"pool 5; peelfs unmount mnt; pull d3 d4
        for names in "$PWD/usb:3 $PWD/usb:4" "usb:?"; do
            set -f; peelfs mount d0 d1 d2 $names mnt; set +f
            ln -s drives/d3 usb:3; ln -s drives/d4 usb:4
            healthy; peelfs unmount mnt
            peelfs status d0 d1 d2 'usb:?'; rm usb:?
        done"#,
    );
}
