//! What an ordinary user holds or listens on neither delays root nor passes for root's pool.

use crate::script::follow;

/// `lurk` runs Python as an ordinary user, and waits until it is through. It has `names`, those of the daemons' sockets
/// from the oldest on, and stays until it is killed. A wait for it would outlast `soon`.
const PRELUDE: &str = r#"
mkdir -m 777 public
USER="setpriv --reuid=65534 --regid=65534 --clear-groups"
lurk() {
    $USER python3 -c '
import fcntl, os, signal, socket, threading, time
names = sorted({line.split("@")[1].strip() for line in open("/proc/net/unix") if "@peelfs/" in line}, key=lambda name: name.split("/")[3])
def forge(name, pool=None):
    parts = name.split("/")
    parts[1], parts[3] = pool or parts[1], f"{time.time_ns():020}"
    server = socket.socket(socket.AF_UNIX)
    server.bind("\0" + "/".join(parts))
    server.listen(9)
    return server
def fill(name):
    while True:
        client = socket.socket(socket.AF_UNIX)
        client.setblocking(False)
        if client.connect_ex(name): return
        client.close()
'"$1"'
open("public/ready", "w"); signal.pause()' &
    lurker=$!
    eventually rm public/ready
}
end() { kill $lurker; wait $lurker || true; }
soon() { timeout -s KILL 20 "$@"; }
mount_users_pool() {
    mkdir dev home; mount -t tmpfs -o mode=755 none dev; mknod -m 666 dev/null c 1 3; mknod -m 666 dev/fuse c 10 229
    mknod -m 666 dev/urandom c 1 9; mount --bind dev /dev; chown 65534:65534 home
    $USER env PEELFS_STATE_DIR=$PWD/home/state sh -ec 'cd home; mkdir mnt; peelfs create a b; peelfs mount a b mnt'
}
"#;

fn follow_with(script: &str) {
    follow(&[PRELUDE, script].concat());
}

#[test]
fn locks_on_the_disks_delay_nothing_and_processes_still_exclude_each_other() {
    follow_with(
        r#"mkdir expected other; drives size=16m,mode=755 d0 d1 e0
        for kind in LOCK_EX LOCK_SH; do
            lurk "for disk in ('d0', 'd1', 'e0'): fcntl.flock(os.open(disk, os.O_RDONLY), fcntl.$kind)"
            test -e d0/journal || peelfs create d?
            soon peelfs status [de]?
            soon peelfs mount [de]? mnt; write file 1
            test -e e0/journal || peelfs disk add mnt e0
            for disk in d0 e0; do refused "already mounted" soon peelfs mount -o ro $disk other; done
            end
            # This is the lock by which release 0.2 finds that a disk is in use.
            is_locked() { ! flock -ns $1 true; }
            for disk in d0 d1 e0; do eventually is_locked $disk; done
            healthy; peelfs unmount mnt
        done

        # A daemon of that release has only that lock, and so may one of the user who owns the disks.
        chown -R 65534 d0/journal
        lurk "fcntl.flock(os.open('d0', os.O_RDONLY), fcntl.LOCK_EX)"
        peelfs mount --foreground d? e0 mnt &> said &
        eventually grep "to let go of" said
        kill -TERM $!; eventually grep "stopped while waiting" said; end"#,
    );
}

#[test]
fn a_command_on_disks_reaches_only_the_daemon_that_has_them() {
    follow_with(
        r#"mkdir expected other; drives size=16m d0 d1; echo old > old; echo new > new
        peelfs create --encrypt --key-file old d?; cp -a d0 c0; cp -a d1 c1; mounts key_file=old
        mount_users_pool
        lurk '
server = forge(names[1], pool=names[0].split("/")[1])
def note():
    while True:
        client = server.accept()[0]
        open("public/heard", "ab", 0).write(client.recv(9999))
        client.sendall(b"{\"Done\": []}\n")
threading.Thread(target=note).start()'
        peelfs key add d? --key-file old --new-key-file new
        says "$PWD/mnt " peelfs status d?
        refused "is given no key; run this as that user" peelfs key add home/mnt --key-file old --new-key-file new
        test ! -s public/heard; end
        refused "already mounted at $PWD/home/mnt" soon peelfs status home/?

        peelfs mount -o key_file=old,index=$PWD/index c? other
        says "$PWD/mnt " peelfs status d?; says "$PWD/other " peelfs status c?
        refused "already mounted" peelfs status d0 c1
        peelfs unmount other; peelfs unmount mnt; mounts key_file=new; healthy"#,
    );
}

#[test]
fn sockets_that_are_silent_or_full_delay_nothing() {
    follow_with(
        r#"pool 2
        lurk '
servers = [forge(names[0]) for _ in range(60)]
for server in servers[::2]: fill(server.getsockname())'
        soon peelfs status mnt; soon peelfs status d?; soon peelfs unmount mnt
        refused "no pool is mounted" soon peelfs unmount mnt
        flock d0 sh -c 'touch held; sleep 1' & eventually rm held
        soon peelfs mount d? mnt; end

        # A daemon that is stopped stands for one that cannot keep up with the connections of others.
        pid=$(daemon); kill -STOP $pid; eventually grep '^State:.T' /proc/$pid/status
        lurk 'fill("\0" + names[-1])'
        peelfs status mnt &> said &
        eventually test -s said; grep "is stopped" said
        kill -CONT $pid; wait $!; end

        mount_users_pool
        lurk 'server = forge(names[-1])'
        refused "is slow to answer; name it to wait for it" soon peelfs status
        also "$PWD/mnt    healthy"; end
        peelfs status home/mnt; says "$PWD/home/mnt    healthy" peelfs status; healthy"#,
    );
}

#[test]
fn a_pipe_in_place_of_the_log_delays_no_mount() {
    follow_with(
        r#"pool 2; peelfs unmount mnt
        $USER mkfifo public/peelfs.log
        PEELFS_STATE_DIR=$PWD/public soon peelfs mount d? mnt; healthy"#,
    );
}
