//! `peelfs top` on a real terminal, which tmux provides.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;

use super::{HOSTILE_NAME_SHOWN, hostile_name};
use crate::common::*;

/// A tmux of the rig's own, with one window.
struct Terminal<'a>(&'a Rig);

impl Terminal<'_> {
    fn tmux(&self, arguments: &[&str]) -> Ran {
        run(Command::new("tmux")
            .args(["-f", "/dev/null", "-S", "tmux.socket"])
            .args(arguments)
            .current_dir(self.0.path("")))
    }

    /// Waits until one line of the screen has all of `words`, and returns the screen.
    #[track_caller]
    fn shows(&self, words: &[&str]) -> String {
        let mut screen = String::new();
        eventually(&words.join(" "), || {
            screen = self.tmux(&["capture-pane", "-p"]).ok().out;
            screen.lines().any(|line| words.iter().all(|word| line.contains(word)))
        });
        screen
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs root and tmux: run tests/full"]
fn top_follows_a_job_a_failure_and_a_crash_and_leaves_the_terminal_as_it_was() {
    let mut rig = Rig::bare(4);
    rig.disks[3] = rig.mnt.with_file_name(hostile_name());
    rig.tmpfs(&rig.disks[0], 256);
    rig.create(&[]).ok();
    rig.mount("");
    (0..8).for_each(|file| write_synced(&rig.file(file.to_string()), &noise(file, MIB)));
    let script = format!("stty -g > before; {PEELFS} top mnt; echo ended with $?; stty -g > after; exec cat");
    let terminal = Terminal(&rig);
    terminal.tmux(&["new-session", "-d", "-x", "150", "-y", "40", &script]).ok();
    terminal.shows(&["pool", "healthy: 2 disks may fail"]);
    terminal.shows(&[HOSTILE_NAME_SHOWN, "online"]);

    let gate = Gate::new(&rig, &rig.disks[0], |call| if call.shard < 6 { Verdict::Pass } else { Verdict::Hold });
    rig.peelfs(["scrub", "mnt", "--detach"]).ok();
    terminal.shows(&["job", "scrub: ", "% of", "left"]);
    terminal.shows(&["/d0", "stalled", "scrub", ">"]);
    terminal.shows(&["warning", "d0 is stalled"]);
    drop(gate);
    rig.pull(1);
    terminal.shows(&["/d1", "missing"]);
    terminal.shows(&["action", "/d1 ", "is missing"]);

    terminal.tmux(&["resize-window", "-x", "60", "-y", "8"]).ok();
    terminal.shows(&["the arrows scroll"]);
    terminal.tmux(&["send-keys", "End"]).ok();
    eventually("it scrolls", || !terminal.shows(&["q quits"]).starts_with("pool"));
    terminal.tmux(&["resize-window", "-x", "150", "-y", "40"]).ok();
    rig.kill(Signal::SIGKILL);
    assert!(!terminal.shows(&["has died"]).contains("online"));
    terminal.tmux(&["send-keys", "q"]).ok();
    assert!(!terminal.shows(&["ended with 0"]).contains("q quits"));
    eventually("the terminal has its old modes", || {
        fs::read(rig.path("after")).ok() == fs::read(rig.path("before")).ok()
    });
}
