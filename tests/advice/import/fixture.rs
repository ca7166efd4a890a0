//! Branches to import, and an import that is killed or held at a chosen system call.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::common::*;

pub const MOVE: [&str; 7] = ["import", "--move", "a", "b", "--to", "mnt", "--json"];

/// Fills `a` and `b` with one of everything, and makes `expected` what they are merged.
const BRANCHES: &str = r#"
mkdir -p {a,b}/shared/inner a/{locked,acl,empty,setgid} b/links
for file in a/shared/{1..4} b/shared/{5..7} {a/shared/inner/8,b/shared/inner/9}; do head -c 70001 /dev/urandom > $file; done
head -c 2500000 /dev/urandom > a/large
for name in $'\xff\xfe' $'new\nline' ' -dash *' "$(printf 'x%.0s' {1..255})"; do echo odd > "b/$name"; done
touch a/nothing; truncate -s 3M a/hole
truncate -s 8M a/sparse; echo middle | dd of=a/sparse bs=1 seek=3000001 conv=notrunc status=none
echo linked > b/links/1; ln b/links/1 b/links/2; ln b/links/1 b/shared/inner/3
ln -s ../nowhere b/dangling; ln -s /etc a/outside; ln -P b/dangling b/links/symlink; chown -h 7:8 b/dangling
mkfifo -m 620 a/fifo; mknod a/null c 1 3
echo suid > a/suid; chown 1000:1001 a/suid; chmod 6755 a/suid
echo capable > a/capable; chown 1000 a/capable; setcap cap_net_raw+p a/capable
echo secret > a/locked/file; setfattr -n user.note -v 0x00ff a/locked/file; setfattr -n trusted.t -v 1 a/locked/file
chmod 0 a/locked/file; chown 1002:1003 a/locked; setfattr -n user.empty a/locked; chmod 500 a/locked
echo plain > a/acl/plain; mkdir a/acl/bare; setfacl -m u:1000:rwx,d:g:1001:rx a/acl; echo granted > a/acl/granted
echo ours > a/setgid/file; chgrp 1004 a/setgid; chmod 3775 a/setgid
find a b -exec touch -hd '2001-02-03 04:05:06.123456789' {} +
touch -d 1969-07-20 a/large; touch -d 2020-01-01 b/shared
rm -rf expected; mkdir expected; cp -a a/. b/. expected
"#;

pub fn make_branches(rig: &Rig) {
    need_root();
    sh(&rig.path(""), BRANCHES);
}

/// Runs a script beside the rig's disks.
#[track_caller]
pub fn script(rig: &Rig, script: &str) -> String {
    sh(&rig.path(""), script)
}

/// Checks that the directory `target` has just what `expected` has.
#[track_caller]
pub fn assert_imported(rig: &Rig, target: &str) {
    assert_same(&snapshot(&rig.path(target)), &snapshot(&rig.path("expected")));
    let rest = r"find . -mindepth 1 ! -type d -printf '%p %n\n' | sort | cat -v
        find . -mindepth 1 -print0 | sort -z | xargs -0r getfattr -hdm- -e hex | cat -v
        find . -type c -exec stat -c %t:%T {} +";
    assert_eq!(sh(&rig.path(target), rest), sh(&rig.path("expected"), rest));
}

#[track_caller]
pub fn assert_emptied(rig: &Rig) {
    assert_eq!(script(rig, "find a/ b/ -mindepth 1 ! -name lost+found | cat -v"), "");
}

/// Checks that each file of `expected` is whole in a source or in the pool, and that the pool shows no part of one.
#[track_caller]
pub fn assert_nothing_lost(rig: &Rig) {
    let [expected, a, b, pool] = ["expected", "a", "b", "mnt"].map(|name| snapshot(&rig.path(name)));
    for (path, facts) in expected.iter().filter(|(path, _)| !is_directory(&rig.path("expected").join(path))) {
        assert!([&a, &b, &pool].iter().any(|place| place.get(path) == Some(facts)), "{path:?} is lost");
        assert!(pool.get(path).is_none_or(|copy| copy == facts), "{path:?} is garbled");
    }
}

fn is_directory(path: &Path) -> bool {
    path.symlink_metadata().unwrap().is_dir()
}

/// The program under strace, which sends it `signal` at the `nth` of its system calls `call`.
fn traced(rig: &Rig, signal: &str, call: &str, nth: usize) -> Command {
    let mut strace = Command::new("strace");
    strace.args([
        "-D",
        "-qq",
        "-e",
        &format!("trace={call}"),
        "-e",
        &format!("inject={call}:signal={signal}:when={nth}"),
    ]);
    strace.arg("-o").arg(rig.path("trace")).arg(PEELFS).current_dir(rig.path(""));
    strace
}

/// Runs the program, and kills it as it enters the `nth` call `call`. Says whether it came that far.
pub fn kill_at(rig: &Rig, call: &str, nth: usize, arguments: &[&str]) -> bool {
    let ran = run(traced(rig, "KILL", call, nth).args(arguments));
    assert!(matches!(ran.code, -1 | 0), "{ran:?}");
    ran.code == -1
}

/// The program, stopped after the first of its calls `call`.
pub struct Paused(Started);

impl Paused {
    pub fn after(rig: &Rig, call: &str, arguments: &[&str]) -> Paused {
        fs::write(rig.path("trace"), "").unwrap();
        let mut started = Started::new(traced(rig, "STOP", call, 1).args(arguments));
        eventually(call, || {
            assert!(!started.has_ended(), "it never called {call}");
            fs::read_to_string(rig.path("trace")).unwrap().contains("stopped by SIGSTOP")
        });
        Paused(started)
    }

    pub fn finish(self) -> Ran {
        self.0.signal(Signal::SIGCONT);
        self.0.finish()
    }
}

/// The entries of `field` in the JSON of an import, as `path reason`, with paths from the rig's directory.
pub fn listed(rig: &Rig, ran: &Ran, field: &str) -> Vec<String> {
    let describe = |entry: &serde_json::Value| {
        let path = Path::new(entry["path"].as_str().unwrap()).strip_prefix(rig.path("")).unwrap();
        format!("{} {}", path.display(), entry["reason"].as_str().unwrap())
    };
    ran.json()[field].as_array().unwrap().iter().map(describe).collect()
}
