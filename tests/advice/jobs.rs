//! What is said when a job, or the command that waits for it, ends early.

use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::common::*;
use crate::operator::{Operator, commands, shell};

/// A mounted mirror of several stripes, beside a drive `cramped` on which a replace cannot end.
fn mirror() -> Operator {
    let mut operator = Operator::on_drives(2, &[]);
    let rig = &operator.rig;
    rig.mount("");
    (0..4).for_each(|seed| write_synced(&rig.file(seed.to_string()), &noise(seed, MIB)));
    rig.mount_drive(&rig.path("cramped"), &["-t", "tmpfs", "-o", "size=16m,nr_inodes=24", "tmpfs"]);
    operator.expected = snapshot(&rig.mnt);
    operator
}

/// Starts `command`, whose job hangs at its first shard until the gate is dropped.
fn held(rig: &Rig, command: &str) -> (Gate, Started) {
    let gate = Gate::new(rig, &rig.disks[0], |_| Verdict::Hold);
    // The test itself may have been started to ignore the signal.
    let mut env = Command::new("env");
    let started =
        Started::new(env.args(["--default-signal=INT", PEELFS]).args(command.split(' ')).current_dir(rig.path("")));
    gate.wait_until_reached();
    (gate, started)
}

/// Interrupts a command, and returns what it then says after `words`.
#[track_caller]
fn interrupted(started: Started, words: &str) -> String {
    started.interrupt();
    let said = started.finish().exits(-1).err;
    said.split_once(words).unwrap_or_else(|| panic!("no `{words}` in: {said}")).1.trim().into()
}

#[test]
fn after_ctrl_c_a_job_is_undone_or_watched() {
    let operator = mirror();
    let (gate, replace) = held(&operator.rig, "disk replace mnt d0 cramped");
    let undo = interrupted(replace, "goes on in the background; to undo it: ");
    drop(gate);
    operator.types(&undo).ok();
    operator.ends_healthy();

    let (gate, drill) = held(&operator.rig, "drill mnt --lose d1");
    assert!(operator.types(&interrupted(drill, "to see how far it is: ")).out.contains("drill: "));
    drop(gate);
    operator.ends_healthy();
}

#[test]
fn a_scrub_is_paused_and_taken_up_again() {
    let operator = mirror();
    let rig = &operator.rig;
    let (gate, first) = held(rig, "scrub mnt");
    let pause = interrupted(first, "to pause it: ");
    let said = rig.peelfs(["scrub", "mnt", "--detach"]).ok().err;
    assert!(said.contains("`peelfs status` shows its progress") && operator.screen().contains("scrub: "), "{said}");
    let pausing = Started::new(&mut shell(rig, &pause));
    operator.await_status("the scrub is paused", |status| status.scrub.paused.then_some(()));
    drop(gate);
    assert!(pausing.finish().ok().err.contains("the scrub is paused; --resume takes it up again"));
    rig.peelfs(["scrub", "mnt", "--resume"]).ok();
    operator.await_status("the scrub ends", |status| status.scrub.last_ended);

    let (gate, second) = held(rig, "scrub mnt");
    let pausing = Started::new(&mut shell(rig, &pause));
    operator.await_status("the scrub is paused", |status| status.scrub.paused.then_some(()));
    drop(gate);
    pausing.finish().ok();
    let said = second.finish().exits(1).err;
    assert!(said.contains("`peelfs scrub --resume` takes it up again"), "{said}");
    operator.types(&format!("{} MOUNTPOINT", commands(&said)[0])).ok();
    operator.await_status("the scrub ends", |status| (!status.scrub.unfinished).then_some(()));
    operator.ends_healthy();
}

#[test]
fn a_scrub_that_stays_paused_is_told_of() {
    let operator = mirror();
    let rig = &operator.rig;
    let (gate, scrub) = held(rig, "scrub mnt");
    let pausing = rig.start(&["scrub", "mnt", "--pause"]);
    operator.await_status("the scrub is paused", |status| status.scrub.paused.then_some(()));
    drop(gate);
    pausing.finish().ok();
    scrub.finish().exits(1);
    rig.unmount();

    let mut later = Command::new("faketime");
    later.args(["-m", "--exclude-monotonic", "-f", "+100d", PEELFS, "mount", "-f"]).args(&rig.disks).arg(&rig.mnt);
    let _daemon = Started::new(later.env("PEELFS_STATE_DIR", rig.path("state")));
    eventually("the pool is mounted", || is_mounted(&rig.mnt));
    rig.adopt();
    let line = operator.await_status("the pause is told of", |_| {
        let screen = operator.screen();
        screen.lines().find(|line| line.contains("no scrub runs as scheduled while one is paused")).map(String::from)
    });
    operator.types(&format!("{} MOUNTPOINT", commands(&line)[0])).ok();
    operator.ends_healthy();
    rig.unmount();
}

#[test]
fn a_change_goes_on_after_its_daemon_was_stopped_or_killed() {
    for (signal, remedy) in [
        (Signal::SIGTERM, "the job goes on at the next mount"),
        (Signal::SIGKILL, "mount the pool again, and see its log for why"),
    ] {
        let mut operator = mirror();
        let (gate, replace) = held(&operator.rig, "disk replace mnt d0 cramped");
        let rig = &mut operator.rig;
        kill(rig.pid(), signal).unwrap();
        eventually("the signal is heard", || signal == Signal::SIGKILL || !is_mounted(&rig.mnt));
        // Nothing shows when the job is told to stop, so it crawls on until then.
        let crawling = Gate::new(rig, &rig.path("cramped"), |_| Verdict::Delay(Duration::from_millis(500)));
        drop(gate);
        replace.finish().refused(&[remedy]);
        drop(crawling);
        eventually("the daemon ends", || !is_running(rig.pid()));
        rig.disks.push(rig.path("cramped"));
        operator.remount_drive(&operator.rig.disks[2], "nr_inodes=999");
        operator.rig.mount("");
        operator.ends_healthy();
        assert!(walk(&operator.rig.disks[0]).is_empty());
    }
}
