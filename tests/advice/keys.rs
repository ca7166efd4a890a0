//! The ways to give a key, and what is said when that goes wrong.

use crate::script::follow;

/// `typing` runs a command on a terminal, and answers its prompts with the words of its first argument.
const TYPING: &str = r#"
typing() {
    local -; set +x
    python3 - "$@" <<'END'
import os, pty, sys, termios, time
pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[2], sys.argv[2:])
answers, said = sys.argv[1].split(), b""
try:
    while more := os.read(terminal, 999):
        said += more
        if said.endswith(b": ") and answers:
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, answers.pop(0).encode() + b"\n")
except OSError:
    pass
sys.stdout.buffer.write(said)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
END
}
unset INVOCATION_ID
"#;

fn follow_typing(script: &str) {
    follow(&[TYPING, script].concat());
}

#[test]
fn of_a_passphrase() {
    follow_typing(
        r#"mkdir expected; drives size=16m d0 d1
        refused "passphrases differ; try again" typing "hush other" peelfs create --encrypt d?
        says "an encrypted pool" typing "hush hush" peelfs create --encrypt d?; [[ $said != *hush* ]]
        refused "no key of this pool; give one of its" typing other peelfs mount d? mnt
        typing hush peelfs mount d? mnt; write file 1
        says 2 typing "hush more more" peelfs key add mnt
        peelfs unmount mnt; says healthy typing more peelfs status d?
        refused "no passphrase was typed on a terminal; give the key with" setsid -w peelfs mount d? mnt
        for end in "" '\n' '\r\n'; do printf "hush$end" > key; peelfs status d? --key-file key; done
        printf 'hush\n\n' > key; refused "no key of this pool" peelfs status d? --key-file key
        peelfs mount --key-file <(echo hush) d? mnt; healthy"#,
    );
}

#[test]
fn of_key_files() {
    follow(
        r#"pool 2; echo one > key
        refused "is not encrypted, so it has no keys" peelfs key list mnt
        peelfs unmount mnt; refused "check that these are its disks, or do without a key" mounts key_file=key
        mounts; healthy; peelfs unmount mnt; rm -r d?/*
        refused "); check its path" peelfs create --encrypt --key-file absent d?
        for file in /dev/null /dev/zero; do refused "empty or too long; give one of" peelfs create --encrypt --key-file $file d?; done
        head -c 64K /dev/zero > key; peelfs create --encrypt --key-file key d?
        mounts key_file=key; cp expected/file mnt; healthy"#,
    );
}

#[test]
fn of_adding_and_removing_keys() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1 d2; for key in {1..9}; do echo $key > key$key; done
        peelfs create --encrypt --key-file key1 d?; mounts key_file=key1; write file 1
        refused "the last key cannot be removed" peelfs key remove mnt 1 --key-file key1
        obey "peelfs key add" mnt --key-file key1 --new-key-file key2
        refused "no key of this pool" peelfs key add mnt --key-file key3 --new-key-file key3
        refused "gives their numbers" peelfs key remove mnt 3 --key-file key1
        says $'\n2 ' obey "peelfs key list" mnt
        for key in {3..8}; do peelfs key add mnt --key-file key1 --new-key-file key$key; done
        refused "keys; make room with" peelfs key add mnt --key-file key1 --new-key-file key9
        pull d2; obey "peelfs key remove" mnt 1 --key-file key2 2>&1 | grep "keep that key until they are back"
        peelfs unmount mnt; peelfs key add d? --key-file key2 --new-key-file key9
        put_back d2; mounts key_file=key9; healthy; peelfs unmount mnt
        [[ $(setsid -w peelfs key list d2 | wc -l) == 9 ]]
        refused "no key of this pool" peelfs extract d2 --to out --key-file key1
        says degraded peelfs status d1 d2 --key-file key9"#,
    );
}

#[test]
fn of_a_change_of_keys_that_the_disks_fail_in() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1 d2; echo 1 > key1; echo 2 > key2
        peelfs create --encrypt --key-file key1 d?; mounts key_file=key1; write file 1
        peelfs key add mnt --key-file key1 --new-key-file key2
        for disk in d0 d1; do rm $disk/label.a; mkdir $disk/label.a; done
        refused "may yet take effect; keep every key" peelfs key remove mnt 1 --key-file key2
        rmdir d[01]/label.a; healthy
        [[ $(peelfs key list mnt | cut -c1 | xargs) == "k 2" ]]
        peelfs unmount mnt; mounts key_file=key2; healthy"#,
    );
}

#[test]
fn of_labels_that_have_all_rotted() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1; echo one > key; peelfs create --encrypt --key-file key d?
        cp d0/label.a saved; mounts key_file=key; write file 1; peelfs unmount mnt
        for label in d?/label.?; do echo rot > $label; done
        refused "or put a saved label.a back" mounts key_file=key
        cp saved d0/label.a; mounts key_file=key; healthy"#,
    );
}

#[test]
fn of_systemd() {
    follow(
        r#"mkdir expected credentials; drives size=16m d0 d1; echo hush > credentials/peelfs.key
        peelfs create --encrypt --key-file credentials/peelfs.key d?
        as_unit() { INVOCATION_ID=1 setsid -w peelfs mount d? mnt; }
        CREDENTIALS_DIRECTORY=$PWD/credentials as_unit; write file 1; peelfs unmount mnt

        # An agent answers the real systemd-ask-password, as the one on the console would.
        mount -t tmpfs none /run; mkdir -p /run/systemd/ask-password
        answer() {
            eventually bash -c "grep ^Socket= /run/systemd/ask-password/ask.*"
            python3 -c 'import socket, sys; socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(sys.argv[1].encode(), sys.argv[2])' \
                "$1" "$(sed -n 's/^Socket=//p' /run/systemd/ask-password/ask.*)"
        }
        answer - & refused "systemd got no passphrase; start the pool again" as_unit
        answer +hush & as_unit; healthy"#,
    );
}

#[test]
fn of_a_new_pool_with_a_key_file() {
    follow(
        r#"drives size=16m d0 d1; echo hush > "the key"
        says "mount it with: " peelfs create --encrypt --key-file "the key" d0 d1
        line=${said##*mount it with: }; eval "${line/MOUNTPOINT/mnt}" < /dev/null
        peelfs status mnt; peelfs unmount mnt"#,
    );
}
