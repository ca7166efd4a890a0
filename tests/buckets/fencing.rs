//! A machine that was taken for dead, and comes back, can neither acknowledge a commit nor delete what is needed.

use std::collections::BTreeSet;
use std::fs;

use peelfs::pool::ActionKind;

use crate::common::*;
use crate::fixture::*;

const SHORT_LEASE: &str = "io_timeout=10s,commit=1h";
/// If it were committed, the shards of `first` would be deleted.
const LAST_WORDS: &str = "rm mnt/first; echo late > mnt/late; sync mnt/late";

/// Mounts the pool on `second`, and writes to it. Returns what it then holds.
fn take_over(second: &Machine) -> Snapshot {
    second.mount("");
    assert_eq!(fs::read(second.mnt.join("second")).unwrap(), noise(2, 2 * MIB + 5));
    write_synced(&second.mnt.join("new"), &noise(7, 2 * MIB));
    snapshot(&second.mnt)
}

/// Has the old writer try all that would commit or delete, and unmounts it.
fn assert_powerless(pool: &Pool) {
    assert_ne!(pool.start_script("rm -f mnt/first mnt/second; sync mnt").finish().code, 0);
    for job in [&["repair", "mnt"][..], &["scrub", "mnt"], &["snapshot", "create", "mnt"]] {
        assert_ne!(pool.start(job).finish().code, 0, "{job:?}");
    }
    eventually("it knows", || {
        pool.peelfs(["repair", "mnt"]);
        let status = pool.status();
        status["writable"] == false && (0..6).any(|disk| pool.share(&status, disk)["hindrance"] == "taken-over")
    });
    pool.follows(ActionKind::Yield, "unmount --force");
    eventually("its daemon ends", || !is_running(pool.pid()));
}

/// Checks that the old writer has left no mark, from each half of the buckets and then from all.
fn assert_unharmed(pool: &Pool, expected: &Snapshot) {
    pool.assert_survives(&[0, 1], expected);
    pool.assert_survives(&[4, 5], expected);
    pool.mount("");
    pool.assert_whole(expected);
}

fn objects(pool: &Pool) -> BTreeSet<(usize, String)> {
    let all =
        pool.buckets.iter().flat_map(|(&disk, bucket)| bucket.objects("").into_keys().map(move |name| (disk, name)));
    all.filter(|(_, name)| !name.starts_with("lease/")).collect()
}

#[test]
fn one_that_was_paused_does_no_harm_even_after_the_second_has_left() {
    let pool = Pool::filled(BUCKETS, SHORT_LEASE);
    let second = Machine::start("second", &pool);
    fs::remove_file(pool.file("first")).unwrap();
    let paused = Stopped::new(pool.pid());
    let expected = take_over(&second);
    second.unmount();
    let needed = objects(&pool);
    drop(paused);

    assert_powerless(&pool);
    assert_eq!(needed.difference(&objects(&pool)).next(), None);
    assert_unharmed(&pool, &expected);
}

#[test]
fn one_that_was_cut_off_does_no_harm_while_the_second_is_at_work() {
    let pool = Pool::filled(BUCKETS, SHORT_LEASE);
    let second = Machine::start("second", &pool);
    pool.proxy.hinder(Rule::new(Fault::Cut));
    take_over(&second);
    let writer = Busy::start(&second.mnt.join("busy"));
    pool.proxy.mend();

    assert_powerless(&pool);
    writer.wait_for(2);
    writer.stop().verify();
    let expected = snapshot(&second.mnt);
    second.assert_whole(&expected);
    second.unmount();
    assert_unharmed(&pool, &expected);
}

#[test]
fn a_commit_and_deletions_that_arrive_after_the_takeover_do_no_harm() {
    let pool = Pool::filled(BUCKETS, SHORT_LEASE);
    let second = Machine::start("second", &pool);
    let is_held = |method, under| pool.proxy.held().iter().any(|request| request.is(method, under));
    write_synced(&pool.file("doomed"), &noise(3, 2 * MIB));
    pool.proxy.hinder(Rule::new(Fault::Hold).on("DELETE", "/shards/"));
    pool.start_script("rm mnt/doomed; sync mnt").finish().ok();
    eventually("a deletion is on its way", || is_held("DELETE", "/shards/"));
    pool.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/journal/"));
    let writer = pool.start_script(LAST_WORDS);
    eventually("a commit is on its way", || is_held("PUT", "/journal/"));
    pool.proxy.hinder(Rule::new(Fault::Hold));

    let expected = take_over(&second);
    pool.proxy.mend();
    assert!(pool.proxy.deliver().iter().all(|request| request.status.is_some()));
    assert_ne!(writer.finish().code, 0, "the commit was acknowledged");
    assert_powerless(&pool);
    second.assert_whole(&expected);
    second.unmount();
    assert_unharmed(&pool, &expected);
}

/// A pool whose lease looks to others as if it had run out, as with clocks that are wrong. Its writer has no doubts.
fn misjudged() -> Pool {
    let pool = Pool::filled(BUCKETS, "io_timeout=1h,commit=1h");
    pool.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/lease/"));
    for bucket in pool.buckets.values() {
        let newest = bucket.objects("lease/").into_keys().next().unwrap();
        let mut lease: serde_json::Value = serde_json::from_slice(&bucket.get(&newest)).unwrap();
        assert!(number(&lease["millis"]) > 90_000);
        lease["millis"] = 1.into();
        bucket.put(&[newest], lease.to_string().as_bytes());
    }
    pool
}

#[test]
fn one_that_thinks_that_its_lease_still_runs_cannot_acknowledge_a_commit() {
    let pool = misjudged();
    let second = Machine::start("second", &pool);
    pool.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/journal/"));
    let writer = pool.start_script(LAST_WORDS);
    eventually("a commit is on its way", || pool.proxy.held().iter().any(|request| request.is("PUT", "/journal/")));
    let expected = take_over(&second);
    second.unmount();
    pool.proxy.mend();
    pool.proxy.deliver();
    assert_ne!(writer.finish().code, 0, "the commit was acknowledged");
    assert_powerless(&pool);
    assert_unharmed(&pool, &expected);
}

#[test]
fn a_404_from_a_proxy_does_not_pass_for_the_absence_of_a_later_lease() {
    let pool = misjudged();
    let second = Machine::start("second", &pool);
    pool.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/journal/"));
    let writer = pool.start_script(LAST_WORDS);
    eventually("a commit is on its way", || pool.proxy.held().iter().any(|request| request.is("PUT", "/journal/")));
    let expected = take_over(&second);
    pool.proxy.mend();
    ["GET", "HEAD"].iter().for_each(|method| pool.proxy.hinder(Rule::new(Fault::BareNotFound).on(method, "/lease/")));
    pool.proxy.deliver();
    assert_ne!(writer.finish().code, 0, "the commit was acknowledged");
    assert!(pool.proxy.log().iter().any(|request| request.fault == Some(Fault::BareNotFound)));
    second.assert_whole(&expected);
}

#[test]
fn one_that_has_lost_four_of_six_buckets_lets_go_of_the_others() {
    let pool = Pool::filled(BUCKETS, "io_timeout=6s,commit=1h");
    let second = Machine::start("second", &pool);
    (0..4).for_each(|disk| pool.proxy.hinder(Rule::new(Fault::Cut).to(&pool.buckets[&disk])));
    (4..6).for_each(|disk| second.proxy.hinder(Rule::new(Fault::Cut).to(&pool.buckets[&disk])));
    second.mount("io_timeout=6s");
    write_synced(&second.mnt.join("new"), &noise(7, MIB));
    pool.proxy.mend();
    second.proxy.mend();
    eventually("the second has all six", || second.peelfs(&["status", "mnt"]).code == 0);
    second.assert_whole(&snapshot(&second.mnt));
}

/// The shards of the second are of no stripe that it knows.
#[test]
fn one_that_thinks_that_its_lease_still_runs_cannot_sweep() {
    let pool = misjudged();
    let second = Machine::start("second", &pool);
    let expected = take_over(&second);
    second.unmount();
    let needed = objects(&pool);
    pool.peelfs(["repair", "mnt"]);
    pool.proxy.mend();
    pool.proxy.deliver();
    assert_powerless(&pool);
    assert_eq!(needed.difference(&objects(&pool)).next(), None);
    assert_unharmed(&pool, &expected);
}

#[test]
fn the_labels_of_a_mount_that_arrive_after_the_takeover_do_no_harm() {
    let pool = Pool::filled(BUCKETS, "");
    pool.unmount();
    let (first, second) = (Machine::start("first", &pool), Machine::start("second", &pool));
    first.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/labels/"));
    let _mount = first.start_mount(SHORT_LEASE);
    eventually("a label is on its way", || !first.proxy.held().is_empty());
    first.proxy.hinder(Rule::new(Fault::Hold));

    let expected = take_over(&second);
    second.unmount();
    first.proxy.deliver();
    drop(first);
    assert_unharmed(&pool, &expected);
}
