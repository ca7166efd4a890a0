//! A network that is slow or fails: what passes within `io_timeout` is retried, and what does not is read around.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use crate::common::*;
use crate::fixture::*;

#[track_caller]
fn assert_no_disk_has_failed(pool: &Pool) {
    let status = pool.peelfs(["status", "mnt", "--json"]).ok().json();
    for disk in status["disks"].as_array().unwrap() {
        assert!(disk["state"] == "online" && disk["read_errors"] == 0 && disk["write_errors"] == 0, "{disk}");
    }
    assert_eq!(pool.peelfs(["history", "mnt", "--json"]).ok().json(), serde_json::json!([]));
}

/// Makes, fills, reads and empties a pool while every third request meets `fault`.
fn lives_with(fault: Fault) {
    let pool = Pool::bare("bbb");
    pool.proxy.hinder(Rule::new(fault).every(3));
    pool.create(&[]).ok();
    pool.mount("");
    pool.fill();
    fs::remove_file(pool.file("second")).unwrap();
    let expected = snapshot(&pool.mnt);
    assert_no_disk_has_failed(&pool);
    pool.remount("");
    pool.assert_whole(&expected);
    assert_no_disk_has_failed(&pool);
    for method in ["GET", "PUT", "DELETE"] {
        assert!(pool.proxy.log().iter().any(|request| request.method == method && request.fault == Some(fault)));
    }
    pool.assert_survives(&[1], &expected);
}

#[test]
fn internal_errors_are_retried() {
    lives_with(Fault::InternalError);
}

#[test]
fn a_404_that_is_not_the_services_own_is_retried() {
    lives_with(Fault::BareNotFound);
}

#[test]
fn throttling_is_retried() {
    lives_with(Fault::SlowDown);
}

#[test]
fn links_that_close_before_the_request_are_retried() {
    lives_with(Fault::Cut);
}

/// The second try of a conditional write then finds the object of the first.
#[test]
fn links_that_close_before_the_reply_are_retried() {
    lives_with(Fault::LoseReply);
}

#[test]
fn links_that_close_within_the_reply_are_retried() {
    lives_with(Fault::TearReply);
}

#[test]
fn an_outage_of_all_buckets_that_is_shorter_than_the_timeout_only_delays() {
    let pool = Pool::filled("bbb", "io_timeout=2m");
    for fault in [Fault::Cut, Fault::SlowDown] {
        pool.proxy.forget();
        pool.proxy.hinder(Rule::new(fault));
        let writer = pool.start_script("head -c 1M mnt/first > mnt/copy; sync mnt/copy");
        eventually("it is met", || !pool.proxy.log().is_empty());
        sleep(Duration::from_secs(3));
        pool.proxy.mend();
        writer.finish().ok();
    }
    assert_no_disk_has_failed(&pool);
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

#[test]
fn a_request_that_gets_no_answer_is_made_again_within_the_timeout() {
    let pool = Pool::filled("bbb", "io_timeout=30s");
    pool.proxy.hinder(Rule::new(Fault::Hold).to(&pool.buckets[&0]).on("PUT", "/shards/"));
    let writer = pool.start_script("head -c 1M mnt/first > mnt/copy; sync mnt/copy");
    eventually("it is held", || !pool.proxy.held().is_empty());
    pool.proxy.mend();
    writer.finish().ok();
    assert_no_disk_has_failed(&pool);
    pool.proxy.deliver();
    pool.assert_whole(&snapshot(&pool.mnt));
}

#[test]
fn buckets_that_fail_for_longer_are_faulted_read_around_and_taken_back() {
    let pool = Pool::filled(BUCKETS, "");
    let expected = snapshot(&pool.mnt);
    pool.remount("io_timeout=10s");
    pool.proxy.hinder(Rule::new(Fault::Hold).to(&pool.buckets[&0]));
    pool.proxy.hinder(Rule::new(Fault::InternalError).to(&pool.buckets[&1]));
    assert_same(&snapshot(&pool.mnt), &expected);
    write_synced(&pool.file("meanwhile"), &noise(9, 2 * MIB));
    [0, 1].into_iter().for_each(|disk| pool.wait_for_disk(disk, "faulted"));
    pool.peelfs(["status", "mnt"]).exits(3);

    pool.proxy.mend();
    pool.proxy.deliver();
    pool.recovers();
    pool.assert_survives(&[2, 3], &snapshot(&pool.mnt));
}

#[test]
fn a_pool_that_was_cut_off_for_longer_than_its_lease_goes_on_if_nobody_took_it() {
    let pool = Pool::filled("bbb", "io_timeout=10s");
    pool.proxy.hinder(Rule::new(Fault::Cut));
    assert_ne!(pool.start_script("echo new > mnt/new; sync mnt/new").finish().code, 0);
    pool.proxy.mend();
    eventually("it is repaired", || pool.peelfs(["repair", "mnt"]).code == 0);
    write_synced(&pool.file("after"), &noise(9, MIB));
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

#[test]
fn a_pool_mounts_without_buckets_that_do_not_answer_and_takes_them_when_they_do() {
    let pool = Pool::filled(BUCKETS, "");
    pool.unmount();
    pool.proxy.hinder(Rule::new(Fault::Cut).to(&pool.buckets[&0]));
    pool.proxy.hinder(Rule::new(Fault::Hold).to(&pool.buckets[&1]));
    pool.mount("io_timeout=10s");
    pool.peelfs(["status", "mnt"]).exits(3);
    write_synced(&pool.file("meanwhile"), &noise(9, 2 * MIB));
    pool.proxy.mend();
    pool.proxy.deliver();
    pool.recovers();
    pool.assert_survives(&[2, 3], &snapshot(&pool.mnt));
}

#[test]
fn buckets_that_are_all_far_away_are_not_read_around() {
    let pool = Pool::filled(BUCKETS, "");
    let expected = snapshot(&pool.mnt);
    pool.remount("");
    pool.proxy.delay(0.6);
    pool.proxy.forget();
    assert_same(&snapshot(&pool.mnt), &expected);
    let fetched = pool.proxy.fetched_of_shards();
    assert!((5 * MIB as u64..8 * MIB as u64).contains(&fetched), "{fetched}");
    assert_no_disk_has_failed(&pool);
}

#[test]
fn a_narrow_line_that_all_buckets_fill_for_longer_than_the_lease_faults_none() {
    let pool = Pool::filled(BUCKETS, "io_timeout=15s");
    pool.proxy.narrow(8 * MIB);
    write_synced(&pool.file("large"), &noise(9, 100 * MIB));
    assert_no_disk_has_failed(&pool);
}
