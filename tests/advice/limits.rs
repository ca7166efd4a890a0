//! What is said at the limits of the control socket.

use crate::script::follow;

/// `with` runs Python that has the `name` of the daemon's socket, and waits until that is `ready`. It stays until it is
/// killed.
const PYTHON: &str = r#"
with() {
    python3 -c '
import os, signal, socket, time
name = next("\0" + line.split("@")[1].strip() for line in open("/proc/net/unix") if "@peelfs/" in line)
newer = "/".join(name.split("/")[:3] + [f"{time.time_ns():020}"] + name.split("/")[4:])
def connect(name):
    client = socket.socket(socket.AF_UNIX)
    client.connect(name)
    return client
def listen(name):
    server = socket.socket(socket.AF_UNIX)
    server.bind(name)
    server.listen(0)
    return server
def ready(): open("ready", "w")
'"$1"'
ready(); signal.pause()' &
    eventually rm ready
}
end() { kill $!; wait $! || true; }
"#;

fn follow_with(script: &str) {
    follow(&[PYTHON, script].concat());
}

#[test]
fn of_a_request_that_is_too_long() {
    follow(
        r#"pool 2; name=$(printf %0255d 0); peelfs snapshot create mnt $name
        delete_often() { local -; set +x; peelfs snapshot delete mnt $(yes $name | head -n $1); }
        refused "name fewer things at a time" delete_often 3000
        test -d mnt/.peelfs/snapshots/$name
        delete_often 1000; says "no snapshots" peelfs snapshot list mnt; healthy"#,
    );
}

#[test]
fn of_too_many_commands() {
    follow_with(
        r#"pool 2
        pid=$(daemon)
        # A connection counts once the daemon has taken it up, and root's commands come by another socket.
        has_clients() { (($(cat /proc/$pid/task/*/comm | grep -cx client) >= $1)); }
        with 'clients = [connect(name) for _ in range(200)]'; eventually has_clients 200
        refused "wait for some of them, or their jobs, to end" peelfs scrub mnt
        peelfs status mnt; peelfs scrub mnt --pause; end
        has_none() { ! has_clients 1; }; eventually has_none
        with 'clients = [connect(name) for _ in range(300)]'; eventually has_clients 256
        refused "too many commands at once" peelfs status mnt
        end; eventually peelfs scrub mnt; healthy"#,
    );
}

#[test]
fn of_unmounts_that_fail_again_and_again() {
    follow(
        r#"pool 2; pid=$(daemon); exec 7< mnt/file
        for _ in {1..20}; do refused "is in use" peelfs unmount mnt; done
        (($(find /proc/$pid/fd -lname 'socket:*' | wc -l) < 10))
        exec 7<&-; healthy; peelfs unmount mnt"#,
    );
}

#[test]
fn of_sockets_that_are_not_the_daemons() {
    follow_with(
        r#"pool 2
        with 'server = listen(newer); queued = connect(newer)'
        timeout 60 peelfs snapshot list mnt; end; peelfs unmount mnt

        mkdir dev; mount -t tmpfs -o mode=755 none dev; mknod -m 666 dev/null c 1 3; mknod -m 666 dev/fuse c 10 229
        mount --bind dev /dev; chown -R 65534:65534 d? state mnt
        user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
        user peelfs mount d? mnt
        with '
os.seteuid(65534); server = listen(newer); os.seteuid(0); ready()
while True:
    client = server.accept()[0]
    if client.recv(999):
        try: client.sendall(b" " * (65 << 20) + b"{\"Done\": []}\n")
        except OSError: pass
    client.close()'
        refused "ask it as the user whom it belongs to" peelfs snapshot list mnt
        says "no snapshots" user peelfs snapshot list mnt
        end; user peelfs unmount mnt"#,
    );
}

#[test]
fn of_a_pool_that_metadata_has_filled() {
    follow(
        r#"pool 2; mkdir mnt/links
        refused "No space" perl -e 'symlink "x" x 4000, "mnt/links/" . $n++ or do { warn $!; exit 1 } while 1'
        shows "delete what has many names, holes or clones"; also "metadata in place of"
        rm -r mnt/links; write more 2; healthy"#,
    );
}
