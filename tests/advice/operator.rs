//! Somebody who does exactly as they are told.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use peelfs::pool::{Action, ActionKind, State, Status};

use crate::common::*;

/// The commands in a text, which stand between backticks. A path outside them may have a backtick too.
pub fn commands(text: &str) -> Vec<&str> {
    let is_command = |piece: &&str| ["peelfs ", "findmnt ", "umount"].iter().any(|program| piece.starts_with(program));
    text.split('`').skip(1).filter(is_command).collect()
}

/// A shell in the rig's directory, with the program on its path.
pub fn shell(rig: &Rig, script: &str) -> Command {
    let (mut shell, program) = (Command::new("bash"), Path::new(PEELFS).parent().unwrap());
    shell.args(["-ec", script]).current_dir(rig.path("")).envs(&rig.env).env("PEELFS_STATE_DIR", rig.path("state"));
    shell.env("PATH", format!("{}:{}", program.display(), std::env::var("PATH").unwrap()));
    shell
}

pub struct Operator {
    pub rig: Rig,
    /// What the pool has to hold in the end.
    pub expected: Snapshot,
    read: RefCell<Vec<ActionKind>>,
}

impl Operator {
    /// Makes a pool with a file on the rig's disks, and leaves it unmounted.
    pub fn of(rig: Rig, flags: &[&str]) -> Operator {
        rig.create(flags).ok();
        rig.mount("");
        write_synced(&rig.file("file"), &noise(1, MIB));
        let expected = snapshot(&rig.mnt);
        rig.unmount();
        Operator { rig, expected, read: RefCell::default() }
    }

    /// The same on disks whose names no shell takes as they are.
    pub fn new(disks: usize, flags: &[&str]) -> Operator {
        let mut rig = Rig::bare(disks);
        rig.disks.iter_mut().for_each(|disk| disk.as_mut_os_string().push(OsStr::from_bytes(b" it's `\\\xff\n")));
        Operator::of(rig, flags)
    }

    /// The same on small drives.
    pub fn on_drives(disks: usize, flags: &[&str]) -> Operator {
        let rig = Rig::bare(disks);
        rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 16));
        Operator::of(rig, flags)
    }

    pub fn remount_drive(&self, drive: &Path, options: &str) {
        self.rig.assert_own_drive(drive);
        let options = format!("remount,{options}");
        run(Command::new("mount").args(["--options-mode", "ignore", "-o", &options]).arg(drive)).ok();
    }

    fn ask(&self, flags: &[&str]) -> Ran {
        match is_mounted(&self.rig.mnt) {
            true => self.rig.peelfs([&["status", "mnt"], flags].concat()),
            false => self.rig.on_disks(&[&["status"], flags].concat()),
        }
    }

    pub fn status(&self) -> Status {
        serde_json::from_value(self.ask(&["--json"]).json()).unwrap()
    }

    /// The status as people get it.
    pub fn screen(&self) -> String {
        self.ask(&[]).out
    }

    /// Waits until `find` finds something in the status. If it never does, the status is shown.
    #[track_caller]
    pub fn await_status<T>(&self, what: &str, find: impl Fn(Status) -> Option<T>) -> T {
        struct Show<'a>(&'a Operator);
        impl Drop for Show<'_> {
            fn drop(&mut self) {
                if std::thread::panicking() {
                    eprintln!("{}", self.0.screen());
                }
            }
        }
        let (_show, mut found) = (Show(self), None);
        eventually(what, || {
            found = find(self.status());
            found.is_some()
        });
        found.unwrap()
    }

    /// Waits for an action of `kind` that has each of `words`, and returns its line.
    #[track_caller]
    pub fn reads(&self, kind: ActionKind, words: &[&str]) -> String {
        let fits = |action: &Action| action.kind == kind && words.iter().all(|word| action.text.contains(word));
        self.read.borrow_mut().push(kind);
        self.await_status(&format!("{kind:?} with {words:?}"), |status| {
            let line = status.actions.into_iter().find(fits)?.text.replace('\n', r"\x0a");
            self.screen().contains(&format!("\naction   {line}\n")).then_some(line)
        })
    }

    /// Types a command as it was printed, with its capitals filled in.
    #[track_caller]
    pub fn types(&self, command: &str) -> Ran {
        let new = format!("new{}", self.rig.path("").read_dir().unwrap().count());
        let command = command.replace("MOUNTPOINT", self.rig.mnt.to_str().unwrap());
        let ran = run(&mut shell(&self.rig, &command.replace("NEW", &new).replace("PATH", "elsewhere")));
        assert!(matches!(ran.code, 0 | 3 | 4), "{command}: {ran:?}");
        if command.starts_with("peelfs mount") {
            self.rig.adopt();
        }
        ran
    }

    /// Types the command in `line` that has `word`.
    #[track_caller]
    pub fn follows(&self, line: &str, word: &str) -> Ran {
        self.types(commands(line).iter().find(|command| command.contains(word)).unwrap_or_else(|| panic!("{line}")))
    }

    #[track_caller]
    pub fn is_not_told(&self, words: &[&str]) {
        let screen = self.screen();
        assert!(!words.iter().any(|word| screen.contains(word)), "{screen}");
    }

    /// Checks that the pool is healthy and whole, with nothing left to do. Returns the kinds of action that were read.
    #[track_caller]
    pub fn ends_healthy(&self) -> Vec<ActionKind> {
        self.await_status("the pool is healthy, and nothing is left to do", |status| {
            let is_settled = status.actions.is_empty() && status.waiting.is_empty() && !status.changing;
            let is_safe = status.state == State::Healthy && status.tolerance.remaining == status.layout.t;
            (is_settled && is_safe && status.writable).then_some(())
        });
        assert_same(&snapshot(&self.rig.mnt), &self.expected);
        self.rig.peelfs(["scrub", "mnt"]).ok();
        self.read.take()
    }
}
