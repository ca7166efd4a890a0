//! What `fsync` has acknowledged survives the machine and t buckets.

use std::fs;

use nix::sys::signal::Signal;

use crate::common::*;
use crate::fixture::*;

#[test]
fn what_was_synced_survives_a_kill_and_any_two_buckets() {
    let pool = Pool::filled(BUCKETS, "commit=1h");
    let expected = snapshot(&pool.mnt);
    write_synced(&pool.file("last"), b"the last commit");
    pool.kill(Signal::SIGKILL);
    for (one, other) in (0..6).flat_map(|one| (0..one).map(move |other| (one, other))) {
        let out = pool.path(&format!("without-{one}-{other}"));
        let kept = (0..6).filter(|disk| ![one, other].contains(disk)).map(|disk| pool.name(disk));
        run(pool.command().arg("extract").args(kept).arg("--to").arg(&out)).ok();
        assert_eq!(fs::read(out.join("last")).unwrap(), b"the last commit");
        fs::remove_file(out.join("last")).unwrap();
        assert_same(&snapshot(&out), &expected);
    }
}

#[test]
fn a_pool_that_was_killed_under_load_is_written_again_without_two_disks() {
    for (kinds, lost) in [(BUCKETS, [0, 1]), (MIXED, [1, 2])] {
        let pool = Pool::filled(kinds, "");
        let writer = Busy::start(&pool.file("busy"));
        writer.wait_for(9);
        pool.kill(Signal::SIGKILL);
        let synced = writer.finish();
        lost.into_iter().for_each(|disk| pool.destroy(disk));
        pool.delete_index();
        pool.mount("");
        synced.verify();
        write_synced(&pool.file("after"), &noise(5, MIB));
        pool.assert_survives(&lost, &snapshot(&pool.mnt));
    }
}

#[test]
fn fsync_waits_until_three_buckets_have_the_commit() {
    let pool = Pool::filled(BUCKETS, "commit=1h,io_timeout=5m");
    (2..6).for_each(|disk| pool.proxy.hinder(Rule::new(Fault::Hold).to(&pool.buckets[&disk]).on("PUT", "/journal/")));
    let mut writer = pool.start_script("echo new > mnt/new; sync mnt/new");
    eventually("the record is sent", || !pool.proxy.held().is_empty());
    std::thread::sleep(std::time::Duration::from_secs(3));
    let ended_early = writer.has_ended();
    pool.proxy.mend();
    pool.proxy.deliver();
    assert!(!ended_early, "it was acknowledged from two buckets");
    writer.finish().ok();
}
