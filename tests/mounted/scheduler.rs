//! The scheduler on a real mount: what is urgent goes first, and an idle pool sleeps.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use crate::common::*;

/// Seven drives so small that a little data makes many stripes. The pool is on the first six.
fn filled() -> Rig {
    let rig = Rig::bare(7);
    rig.disks.iter().for_each(|disk| rig.tmpfs(disk, 32));
    rig.peelfs(["create", "d[0-5]"]).ok();
    rig.mount("rebuild_after=off");
    write_synced(&rig.file("a"), &noise(1, 60 * MIB));
    rig
}

/// A disk dies while `job` crawls, because each shard that it writes to the seventh disk is held up.
fn a_rebuild_overtakes(mut rig: Rig, job: &[&str]) {
    let expected = snapshot(&rig.mnt);
    let slowly = |call: Call| if call.is_read { Verdict::Pass } else { Verdict::Delay(Duration::from_millis(500)) };
    let gate = Gate::new(&rig, &rig.disks[6], slowly);
    let mut slow = rig.start(job);
    gate.wait_until_reached();
    fs::remove_dir_all(rig.disks[0].join("shards")).unwrap();
    sh(&rig.disks[0], "rm -f label.* id-*");
    rig.wait_for_disk(0, "missing");
    rig.peelfs(["disk", "replace", "mnt", "d0", "e0"]).ok();
    rig.disks[0] = rig.path("e0");
    let status = rig.status();
    assert_eq!((&status["state"], &status["changing"]), (&"healthy".into(), &true.into()), "{status}");

    drop(gate);
    // A reshape that finds too few disks ends its command, and goes on by itself once the new disk is there.
    eventually("the slow job ends", || slow.has_ended() && rig.status()["changing"] == false);
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).ok().json()["changing"], false);
    rig.assert_survives(&[1, 2], &expected);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rebuild_overtakes_a_rebalance() {
    a_rebuild_overtakes(filled(), &["disk", "add", "mnt", "d6"]);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_rebuild_overtakes_a_reshape() {
    let rig = filled();
    rig.peelfs(["disk", "add", "mnt", "d6"]).ok();
    a_rebuild_overtakes(rig, &["reshape", "mnt", "--locality", "5"]);
}

/// How often the daemon's threads of each of `names` have gone to sleep.
fn sleeps<const N: usize>(rig: &Rig, names: [&str; N]) -> [u64; N] {
    let all = threads(rig);
    names.map(|name| {
        let counts: Vec<_> = all.iter().filter(|(thread, _)| thread == name).map(|(_, count)| *count).collect();
        assert_eq!(counts.len(), 1, "the daemon has one thread named {name}");
        counts[0]
    })
}

fn threads(rig: &Rig) -> Vec<(String, u64)> {
    let describe = |thread: fs::DirEntry| {
        let status = fs::read_to_string(thread.path().join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        Some((field("Name:")?.into(), field("voluntary_ctxt_switches:")?.parse().ok()?))
    };
    fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap().flatten().filter_map(describe).collect()
}

#[test]
fn the_threads_of_an_idle_pool_sleep() {
    const NAMES: [&str; 4] = ["commit", "checkpoint", "scheduler", "session"];
    let rig = Rig::mounted(4);
    write_synced(&rig.file("a"), &noise(1, 3 * MIB));
    fs::write(rig.file("b"), "b").unwrap();
    // A pool that polled would never have so quiet a spell: each thread would wake forty times or more.
    eventually("four quiet seconds", || {
        let before = sleeps(&rig, NAMES);
        sleep(Duration::from_secs(4));
        let woken: Vec<_> = sleeps(&rig, NAMES).iter().zip(before).map(|(after, before)| after - before).collect();
        println!("{NAMES:?} woke {woken:?} times");
        woken[..2] == [0, 0] && woken[2..].iter().all(|times| *times <= 12)
    });
}
