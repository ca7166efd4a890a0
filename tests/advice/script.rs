//! An operator's way through several messages, as a shell script.

use std::process::Command;

use crate::common::*;

/// Runs `script` after `script.sh`. Whatever it mounts or starts ends with it.
#[track_caller]
pub fn follow(script: &str) {
    need_root();
    let (rig, mut shell) = (Rig::bare(0), Command::new("unshare"));
    shell.args(["--mount", "--net", "--pid", "--mount-proc", "--kill-child", "bash", "-c"]);
    shell.arg([include_str!("script.sh"), script].concat()).current_dir(rig.path(""));
    let ran = run(shell.env("PEELFS", PEELFS).env("PEELFS_STATE_DIR", rig.path("state")));
    let last: Vec<_> = ran.err.lines().rev().take(80).collect();
    assert!(ran.code == 0, "{}", last.into_iter().rev().collect::<Vec<_>>().join("\n"));
}
