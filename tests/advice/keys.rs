//! The ways to give a key, and what is said when that goes wrong.

use crate::script::follow;

/// `typing` runs a command on a terminal, and answers its prompts with the words of its first argument, in which `\xNN`
/// is a byte.
const TYPING: &str = r#"
typing() {
    local -; set +x
    python3 - "$@" <<'END'
import codecs, os, pty, sys, termios, time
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
            os.write(terminal, codecs.escape_decode(answers.pop(0))[0] + b"\n")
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
fn of_saved_keys_that_are_out_of_date() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1 d2; echo one > old; echo two > new
        peelfs create --encrypt --key-file old d?; mounts key_file=old; write file 1
        peelfs key add mnt --key-file old --new-key-file new; peelfs key save mnt --to saved
        peelfs key remove mnt 1 --key-file new; peelfs unmount mnt
        restore() { peelfs key restore --from saved --key-file old "$@"; }
        refused "to let them open the pool again" restore d?
        # One disk without labels knows nothing of the keys on the others.
        echo rot | tee d0/label.? > /dev/null
        refused "other disks may have newer keys" restore d0
        refused "no key of this pool" mounts key_file=old
        restore d? --force; mounts key_file=old; healthy"#,
    );
}

#[test]
fn of_labels_that_have_all_rotted() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1; echo one > key; peelfs create --encrypt --key-file key d?
        cp d0/label.a label; mounts key_file=key; write file 1
        refused "save them somewhere else" peelfs key save mnt --to mnt/saved
        refused "name a file that does not exist yet" peelfs key save mnt --to key
        peelfs key save mnt --to saved
        refused "name its disks to restore the keys" peelfs key restore mnt --from saved
        drives size=16m e0; peelfs disk replace mnt d0 e0; peelfs unmount mnt
        rot() { echo rot | tee d1/label.? > /dev/null; rm e0/label.?; }

        rot; refused "name more disks, or run" setsid -w peelfs status d1 e0
        refused "where an encrypted pool has its keys" mounts key_file=key
        obey "peelfs key restore" d1 e0 --from saved --key-file key
        mounts key_file=key; healthy; peelfs unmount mnt
        # The label of a disk that has left does as well, even if it is only copied.
        rot; cp label d1/label.a; mounts key_file=key; healthy

        peelfs unmount mnt
        refused "name all the disks, or give those keys up" peelfs key restore d1 --key-file key --from saved
        peelfs key restore d1 e0 --key-file key --from saved; mounts key_file=key

        echo two > new; peelfs key change mnt --key-file key --new-key-file new; peelfs unmount mnt
        restore() { peelfs key restore d1 e0 --key-file key --from "$@"; }
        refused "is no saved key ring" restore key
        peelfs create --encrypt --key-file key x y
        refused "give one that was saved from these disks" restore x/label.a
        refused "open the pool with one, or give them up" restore saved
        resize ro d1; refused "make its drive writable, or leave it out" restore label --force
        resize rw d1; restore label --force
        mounts key_file=key; healthy; says 3 peelfs key add mnt --key-file key --new-key-file new"#,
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
            cp /run/systemd/ask-password/ask.* question
            python3 -c 'import socket, sys; socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(sys.argv[1].encode(), sys.argv[2])' \
                "$1" "$(sed -n 's/^Socket=//p' /run/systemd/ask-password/ask.*)"
        }
        answer - & refused "systemd got no passphrase; start the pool again" as_unit
        answer +hush & as_unit; healthy
        grep -x "Message=Passphrase of the peelfs pool at $PWD/mnt:" question"#,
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

#[test]
fn of_passphrases_that_are_not_plain_ascii() {
    follow_typing(
        r#"drives size=16m d0 d1; word='\xd0\xc1\xd2\xcf\t\xcc\xd8'
        typing "$word $word" peelfs create --encrypt d?
        refused "does not send UTF-8, so check" typing '\xd3\xc5\xcb\xd2\t\xc5\xd4' peelfs status d?
        printf "$word" | peelfs status d? --key-file -
        says "" typing "$word" peelfs mount d? mnt; [[ $code == 0 && $said != *warning* ]]
        typing "$word caf\xc3\xa9 caf\xc3\xa9" peelfs key change mnt
        says "the key given" typing 'cafe\xcc\x81' peelfs key list mnt --ask"#,
    );
}

/// Release 0.2 made the pool in the archive. Its keys were typed in Latin-1 with a tab, read from `wide`, which is in
/// UTF-16, and typed in NFD.
#[test]
fn of_keys_that_release_0_2_has_made() {
    let unpack = concat!("tar -xzf '", env!("CARGO_MANIFEST_DIR"), "/tests/advice/keys-of-0.2.tgz'\n");
    let script = r#"word='caf\xe9\x20au\tlait'; other='caf\xe8\x20bu\tlait'
        peelfs status d? --key-file wide; typing '\xc3\xa9t\xc3\xa9' peelfs status d?
        says "other words open the pool too; set it again" typing "$other" peelfs status d?
        says "other words open the pool too" typing "$word" peelfs mount d? mnt; ((code == 0))
        typing "$word $word $word" peelfs key change mnt; peelfs unmount mnt
        refused "no key of this pool" typing "$other" peelfs status d?
        says healthy typing "$word" peelfs status d?; [[ $said != *"other words"* ]]"#;
    follow_typing(&[unpack, script].concat());
}

#[test]
fn of_key_files_as_editors_save_them() {
    follow(
        r#"drives size=16m d0 d1; printf '\xef\xbb\xbf' > key
        refused "the key is empty" peelfs create --encrypt --key-file key d?
        printf 'hush\r\n' >> key; peelfs create --encrypt --key-file key d?
        printf '\xff\xfeh\0u\0s\0h\0\r\0\n\0' > key; peelfs status d? --key-file key
        echo hush | peelfs mount --key-file - d? mnt
        refused "only one of the two keys; name a file" peelfs key add mnt --key-file - --new-key-file -
        printf 'h\0u\0s\0h\0' > key; refused "UTF-16 without a byte-order mark" peelfs key add mnt --key-file key
        echo 'hush ' > key; refused "a space or an empty line" peelfs key add mnt --key-file key"#,
    );
}

#[test]
fn of_changing_a_passphrase() {
    follow_typing(
        r#"drives size=16m d0 d1; for key in one two three; do echo $key > $key; done
        peelfs create --encrypt --key-file one d?; mounts key_file=one
        numbers() { peelfs key list mnt | cut -c1 | xargs; }
        typing "one two two" peelfs key change mnt; [[ $(numbers) == "k 2" ]]
        peelfs key add mnt --key-file two --new-key-file three
        refused "type one that stays, to show" typing three peelfs key remove mnt 3
        typing two peelfs key remove mnt 3
        says 4 peelfs key add mnt --key-file two --new-key-file three
        [[ $(peelfs key list mnt --key-file three --json | grep given | xargs) == "given: false given: true" ]]
        says "is the one that was removed; check that" peelfs key remove mnt 4 --key-file three; ((code == 0))

        # A passphrase that was added twice goes whole.
        peelfs key add mnt --key-file two --new-key-file two; peelfs unmount mnt
        peelfs key change d? --key-file two --new-key-file one
        refused "no key of this pool" mounts key_file=two
        mounts key_file=one; [[ $(numbers) == "k 6" ]]"#,
    );
}

#[test]
fn of_a_key_file_in_the_pool_itself() {
    follow(
        r#"drives size=16m d0 d1; echo one > key; peelfs create --encrypt --key-file key d?; mounts key_file=key
        echo two > mnt/key; ln -s mnt/key link
        refused "give a copy that lies outside, or add" peelfs key change mnt --key-file key --new-key-file link
        says "to open the pool; keep a copy outside" peelfs key add mnt --key-file key --new-key-file mnt/key
        peelfs unmount mnt; refused "--force" peelfs key remove d? 1 --key-file key
        mounts key_file=key; says "its file lies in the pool" peelfs key list mnt
        refused "--force" peelfs key remove mnt 1 --key-file - < mnt/key
        cp mnt/key copy; peelfs key remove mnt 1 --key-file copy
        peelfs key change mnt --key-file copy --new-key-file mnt/key --force
        cp key d0/key; says "stolen with it; move it off that disk" peelfs key add mnt --key-file copy --new-key-file d0/key
        peelfs unmount mnt; mounts key_file=copy"#,
    );
}

#[test]
fn of_a_disk_that_missed_a_change_of_keys_and_comes_first() {
    follow(
        r#"mkdir expected; drives size=16m d0 d1 d2; echo one > old; echo two > new
        peelfs create --encrypt --key-file old d?; mounts key_file=old; pull d0
        says "keep that key until" peelfs key change mnt --key-file old --new-key-file new
        peelfs unmount mnt; pull d1 d2; put_back d0

        # The daemon tells systemd each time that it has tried the disks and goes on waiting.
        python3 -c 'import socket; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind("notify"); print(s.recv(99))' > heard &
        eventually test -S notify
        NOTIFY_SOCKET=$PWD/notify mounts key_file=new,wait=1h & mounting=$!
        eventually grep "waiting for disks" heard
        put_back d1 d2; wait $mounting; healthy"#,
    );
}
