//! The remedies in error messages, and that no argument makes the program panic.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::common::*;
use crate::operator::{Operator, commands, shell};

/// A script that brings a state about, a command that is then refused, the remedy that its message must give, and a
/// script that does as that says. In the last, `$TOLD` is the first command that the message quotes, and `again` runs
/// the refused one.
type Case = [&'static str; 4];

/// Runs each case on four empty directories, after `start`. It must end with a healthy pool at `mnt`, after `end`.
fn follow(start: &str, cases: &[Case], end: &str) {
    for [setup, refused, remedy, following] in cases {
        let rig = Rig::bare(0);
        // Many pools are made, which is much quicker in memory.
        rig.tmpfs(&rig.path("work"), 256);
        let script = |script: &str, told: &str| {
            let script = format!("cd work; again() {{ {refused}; }}\n{script}").replace("mnt", "../mnt");
            run(shell(&rig, &script).env("TOLD", told))
        };
        let is_done = |ran: Ran| assert_eq!(ran.code, 0, "{refused}: {ran:?}");
        is_done(script(&format!("mkdir d0 d1 d2 d3; {start}\n{setup}"), ""));
        let refusal = script("again", "");
        let message = refusal.err.clone();
        refusal.refused(&[remedy]);
        is_done(script(&format!("{following}\n{end}"), commands(&message).first().unwrap_or(&"")));
        is_done(script("peelfs status mnt; cmp file mnt/file; peelfs unmount mnt", ""));
    }
}

const FILL: &str = "seq 200000 > file; cp file mnt; sync mnt";
const MOUNT: &str = "peelfs mount 'd?' mnt";

#[test]
fn of_create() {
    let cases = [
        ["", "peelfs create d0 d1 d0", "name each disk once", "peelfs create d0 d1"],
        [
            "ln -s d0 link",
            "peelfs create d0 d1 link",
            "directory, named twice; name each disk once",
            "peelfs create d0 d1",
        ],
        ["", "peelfs create d0 d0/in", "a directory of its own", "peelfs create d0 d1"],
        ["", "peelfs create --tolerate 2 d0 d1", "add disks", "peelfs create --tolerate 2 d0 d1 d2"],
        ["", "peelfs create --locality 3 d?", "locality 2", "peelfs create --locality 2 d?"],
        ["touch d0/x", "peelfs create d?", "); use an empty directory", "peelfs create d[123]"],
        ["touch x", "peelfs create x d?", "a disk is a directory", "peelfs create d?"],
        ["peelfs create e0 e1", "peelfs create d? e0", "may need it; use an empty directory", "peelfs create d?"],
        ["peelfs create e0 e1", "peelfs create d? e0/in", "a directory outside it", "peelfs create d?"],
        ["", "peelfs create d0 d1 e/f", "make the parent first", "mkdir e; again; ln -s e/f d4"],
        ["rmdir d?", "peelfs create 'd?'", "no directory matches", "mkdir d0 d1; again"],
        ["", "peelfs create :", "name at least one directory", "peelfs create d?"],
        ["mount -t tmpfs -o size=1m none d3", "peelfs create d?", "at least 2.0 MiB", "umount d3; again"],
        [
            "mount -t tmpfs -o ro none d3",
            "peelfs create d?",
            "make its filesystem writable",
            "mount -o remount,rw d3; again",
        ],
        ["", "peelfs mount d? mnt", "make a pool with `peelfs create`", "$TOLD d?"],
    ];
    follow("", &cases, &format!("{MOUNT}; {FILL}"));
}

#[test]
fn of_a_pool_that_is_not_mounted() {
    let cases = [
        ["", "peelfs mount d0", "name the disks and then the mount point", ""],
        ["", "peelfs mount d? new", "make it with mkdir", "mkdir new; again; peelfs unmount new"],
        ["", "peelfs mount d? file", "name an empty directory", ""],
        ["", "peelfs mount d?", "last a directory outside them", ""],
        ["", "peelfs mount d? .", "hide it; choose another mount point", ""],
        [
            "",
            "peelfs mount -o index=mnt/i d? mnt",
            "-o index=DIR",
            "peelfs mount -o index=i d? mnt; peelfs unmount mnt",
        ],
        ["", "peelfs mount -o fast d? mnt", "--help` lists them", "peelfs mount --help | grep -q cache="],
        ["", "peelfs mount -o cache=1 d? mnt", "such as 256M", "peelfs mount -o cache=256M d? mnt; peelfs unmount mnt"],
        [
            "",
            "peelfs mount -o ro,force d? mnt",
            "leave one of them out",
            "peelfs mount -o ro d? mnt; peelfs unmount mnt",
        ],
        [
            "echo > hook",
            "peelfs mount -o on_event=hook d? mnt",
            "an executable file",
            "chmod +x hook; again; peelfs unmount mnt",
        ],
        ["peelfs create e0 e1", "peelfs mount d? e0 mnt", "name the disks of one pool only", ""],
        ["cp -a d0 copy", "peelfs mount d? copy mnt", "name only the one that was in use last", ""],
        ["rm d0/journal/*", "peelfs status d0", "connect more of the pool's disks", "peelfs repair d?"],
        ["", "peelfs status file", "name the mount point, or the pool's disks", "peelfs status d?"],
        ["", "peelfs scrub --detach d?", "leave out --detach", "peelfs scrub d?"],
        [
            "",
            "peelfs extract d? --to d0/out",
            "written to; choose another directory",
            "peelfs extract d? --to out; cmp file out/file",
        ],
        ["", "peelfs extract d? --to .", "an empty or new directory", "peelfs extract d? --to out; cmp file out/file"],
        ["", "peelfs manuals file", "cannot be written under", "peelfs manuals share"],
    ];
    follow(&format!("peelfs create d?; {MOUNT}; {FILL}; peelfs unmount mnt"), &cases, MOUNT);
}

#[test]
fn of_a_mounted_pool() {
    let cases = [
        ["", "peelfs mount d? mnt", "unmount it first, or choose another", "peelfs unmount mnt; again"],
        ["mkdir other", "peelfs mount d? other", "use it there, or unmount it first", ""],
        ["", "peelfs status mnt d0", "name it alone", ""],
        ["", "peelfs unmount d0", "name a mount point that `findmnt", "$TOLD | grep -q \"$(realpath mnt)\""],
        [
            "mkdir b; mount --bind mnt b",
            "peelfs unmount mnt",
            "`umount` that first",
            "$TOLD b; again; peelfs mount d? mnt",
        ],
        ["", "peelfs unmount mnt 3< mnt/file", "close the files", "peelfs unmount mnt; peelfs mount d? mnt"],
        ["", "peelfs disk add mnt 'd[12]'", "name one at a time", "peelfs disk add mnt d4"],
        ["", "peelfs disk add mnt mnt/in", "inside the other; choose another directory", "peelfs disk add mnt d4"],
        ["", "peelfs disk add mnt d1", "use an empty directory", "peelfs disk add mnt d4"],
        [
            "",
            "peelfs drill mnt --lose d9",
            "shows their paths and ids",
            "peelfs drill mnt --lose $($TOLD mnt | awk 'END { print $2 }')",
        ],
        ["", "peelfs disk remove mnt d0", "`--tolerate 2 --locality 1`", "$TOLD mnt --tolerate 2 --locality 1; again"],
        ["", "peelfs disk remove mnt d0", "use `peelfs disk replace`", "peelfs disk replace mnt d0 d4"],
        ["", "peelfs disk online mnt d0", "gives it anything that it lacks", "$TOLD mnt"],
        ["peelfs disk offline mnt d0; mkdir e", "peelfs disk online mnt e", "for a new one", "$TOLD mnt d0 e"],
        ["cp -a d0 copy", "peelfs disk online mnt copy", "leave the copy out", ""],
        [
            "peelfs disk offline mnt d0; peelfs disk offline mnt d1",
            "peelfs disk offline mnt d2",
            "first bring back or replace a disk that is away",
            "peelfs disk online mnt d0; again; peelfs disk online mnt d1; peelfs disk online mnt d2",
        ],
        ["", "peelfs reshape mnt --tolerate 4", "add disks", "peelfs disk add mnt d4; again"],
        [
            "mv d0 away; until ! peelfs status mnt; do sleep 0.1; done",
            "peelfs reshape mnt",
            "reconnect or replace them",
            "mv away d0; peelfs repair mnt; again",
        ],
        [
            "peelfs unmount mnt; peelfs mount -o ro d? mnt",
            "peelfs disk add mnt d4",
            "it is mounted with `ro`",
            "peelfs unmount mnt; peelfs mount d? mnt; again",
        ],
        [
            "kill -9 $(peelfs status mnt --json | grep -oP '\"pid\": \\K\\d+')
             until peelfs status mnt 2>&1 | grep -q died; do sleep 0.1; done",
            "peelfs status mnt",
            "clears the dead mount",
            "$TOLD d? mnt",
        ],
        [
            "peelfs unmount mnt; peelfs mount -o commit=1h d? mnt; touch mnt/new
             mkdir away; mv d[012] away; until peelfs status mnt | grep -q read-only; do sleep 0.1; done",
            "peelfs unmount mnt",
            "reconnect its disks",
            "mv away/* .; peelfs repair mnt; again; peelfs mount d? mnt; test -e mnt/new",
        ],
        [
            "peelfs unmount mnt; peelfs mount -o force d[012] mnt; peelfs unmount mnt",
            "peelfs mount d? mnt",
            "leave it out, or empty it and use it as a new disk",
            "rm -r d3/*; again; peelfs disk replace mnt d3 d3",
        ],
        [
            "peelfs unmount mnt; peelfs mount -o force d[012] mnt",
            "peelfs disk replace mnt d3 d3",
            "or empty this one",
            "rm -r d3/*; again",
        ],
        [
            "peelfs unmount mnt; for half in 'd[01]' 'd[23]'; do peelfs mount -o force \"$half\" mnt; peelfs unmount mnt; done",
            "peelfs mount d? mnt",
            "name only the disks of the part that you want",
            "peelfs mount d[01] mnt; peelfs disk replace mnt d2 e2; peelfs disk replace mnt d3 e3",
        ],
    ];
    follow(&format!("peelfs create d?; {MOUNT}; {FILL}"), &cases, "");
}

#[test]
fn a_glob_mounts_beside_and_onto_names_that_are_not_text() {
    let operator = Operator::new(4, &[]);
    let rig = &operator.rig;
    fs::write(rig.mnt.with_file_name(OsStr::from_bytes(b"\xff\xfe")), "").unwrap();
    for pattern in [&b"d? *"[..], b"*\xff?"] {
        rig.peelfs([b"mount", pattern, b"mnt"].map(OsStr::from_bytes)).ok();
        rig.adopt();
        operator.ends_healthy();
        rig.unmount();
    }
}

#[test]
fn no_argument_panics_or_shows_debug_text() {
    const COMMANDS: &str = "@; create @ @2; create --tolerate @ e0 e1; mount @ other; mount d0 d1 @; mount -o @ d0 other; \
        mount -o on_event=@ d0 other; unmount @; status @; scrub @; repair @; history @; drill mnt --lose @; \
        disk remove mnt @; disk replace mnt @ @; disk add @ @; disk online mnt @; disk offline mnt @; cancel @; reshape @; extract @ --to @; plan @ @2; \
        code --graph @; manuals file/@; @/x @";
    const DEBUG_TEXT: [&str; 7] = ["panicked", "Os {", "Some(", "Err(", "Custom {", "\\u{", "\x1b"];
    let rig = Rig::mounted(2);
    fs::write(rig.path("file"), "").unwrap();
    fs::create_dir(rig.path("other")).unwrap();
    let words = [&b""[..], b"no/\xff\xfe", b"no/\xff*", b"no/[\xc3", b"no/\n\x1b[2J*", b"no/***", &[b'\xe9'; 5000]];
    for (command, word) in COMMANDS.split("; ").flat_map(|command| words.map(|word| (command, word))) {
        let fill = |part: &str| part.split('@').map(str::as_bytes).collect::<Vec<_>>().join(word);
        let arguments: Vec<_> = command.split_whitespace().map(fill).collect();
        let ran = rig.peelfs(arguments.iter().map(|argument| OsStr::from_bytes(argument)));
        let is_clean = !DEBUG_TEXT.iter().any(|text| ran.err.contains(text));
        assert!(matches!(ran.code, 0..=2) && is_clean, "{command} with {}: {ran:?}", word.escape_ascii());
    }
    rig.peelfs(["status", "mnt"]).ok();
}
