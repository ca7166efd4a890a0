//! What a pool asks of its buckets, by the proxy's count.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::*;
use crate::fixture::*;

fn with_large_file(kinds: &str) -> Pool {
    let pool = Pool::bare(kinds);
    pool.create(&[]).ok();
    pool.mount("");
    write_synced(&pool.file("large"), &noise(1, 64 * MIB));
    pool
}

#[track_caller]
fn assert_near(found: u64, expected: u64, percent: u64) {
    assert!(found.abs_diff(expected) * 100 <= expected * percent, "{found} is not within {percent}% of {expected}");
}

#[test]
fn a_rebuild_fetches_three_bytes_for_each_in_few_ranges_as_the_drill_said() {
    let (mut pool, new) = (with_large_file(BUCKETS), Bucket::new());
    pool.remount("");
    let drill = pool.peelfs(["drill", "mnt", "--lose", pool.name(0), "--json"]).ok().json();
    assert_eq!(pool.share(&drill, 0)["fetched_bytes"], 0);
    pool.unmount();
    let lost: u64 = pool.buckets[&0].objects("shards/").values().sum();
    pool.destroy(0);
    pool.mount("");

    pool.proxy.forget();
    let report = pool.peelfs(["disk", "replace", "mnt", pool.name(0), &new.joining(), "--json"]).ok().json();
    let log = pool.proxy.log();
    assert_near(log.iter().map(|request| request.fetched_bytes).sum(), 3 * lost, 10);
    let ranges = log.iter().filter(|request| request.is("GET", "/shards/")).count() as u64;
    assert!(3 * lost / ranges >= 768 * KIB as u64, "{ranges} ranges for {lost} bytes");
    for disk in 1..6 {
        let counted = pool.proxy.count(&pool.buckets[&disk]);
        for share in [pool.share(&report, disk), pool.share(&drill, disk)] {
            assert_near(number(&share["fetched_bytes"]), counted.fetched_bytes, 2);
            assert!((1..=counted.requests).contains(&number(&share["requests"])), "{share} {counted:?}");
        }
    }
    pool.set(0, new);
    pool.assert_survives(&[1, 2], &snapshot(&pool.mnt));
}

/// The requests, fetched bytes and sent bytes of a bucket: by the status, and at the same moment by the proxy.
fn counts(pool: &Pool, disk: usize) -> [[u64; 3]; 2] {
    let read = || {
        let (status, count) = (pool.disk_status(disk), pool.proxy.count(&pool.buckets[&disk]));
        let claimed = ["requests", "fetched_bytes", "sent_bytes"].map(|field| number(&status[field]));
        [claimed, [count.requests, count.fetched_bytes, count.sent_bytes]]
    };
    let mut last = read();
    eventually("no request is under way", || {
        sleep(Duration::from_secs(1));
        let now = read();
        std::mem::replace(&mut last, now) == now
    });
    last
}

#[test]
fn status_and_reports_count_the_requests_and_bytes_of_each_bucket() {
    let pool = Pool::filled("ddb", "");
    pool.remount("io_timeout=2m");
    let before = counts(&pool, 2);
    write_synced(&pool.file("more"), &noise(9, 4 * MIB));
    let scrub = pool.peelfs(["scrub", "mnt", "--json"]).ok().json();
    let after = counts(&pool, 2);
    let [claimed, counted] = [0, 1].map(|by| [0, 1, 2].map(|field| after[by][field] - before[by][field]));
    assert!(claimed[0] == counted[0] && counted[2] > 2 * MIB as u64, "{claimed:?} {counted:?}");
    // The proxy also counts the lengths that stand between the chunks of a listing.
    (1..3).for_each(|field| assert_near(claimed[field], counted[field], 1));

    let (share, shards) = (pool.share(&scrub, 2), pool.buckets[&2].objects("shards/"));
    assert_near(number(&share["fetched_bytes"]), shards.values().sum(), 5);
    assert!((shards.len() as u64..counted[0]).contains(&number(&share["requests"])), "{share}");
    assert!(pool.disk_status(0)["requests"].is_null() && pool.share(&scrub, 0)["requests"].is_null());
}

#[test]
fn a_mixed_pool_reads_from_its_drives_where_they_are_enough() {
    for kinds in ["bddbdd", "bd"] {
        let pool = with_large_file(kinds);
        let expected = snapshot(&pool.mnt);
        pool.remount("");
        pool.proxy.forget();
        assert_same(&snapshot(&pool.mnt), &expected);
        assert_eq!(pool.proxy.fetched_of_shards(), 0);
        pool.assert_survives(&[1], &expected);
        assert!(pool.proxy.fetched_of_shards() > 0);
    }
}

#[test]
fn an_idle_pool_asks_only_for_its_lease() {
    let pool = Pool::filled("bbb", "");
    pool.remount("io_timeout=12s");
    eventually("the mount's own work has ended", || {
        pool.proxy.forget();
        sleep(Duration::from_secs(2));
        pool.proxy.log().iter().all(Request::is_for_the_lease)
    });
    let began = Instant::now();
    pool.proxy.forget();
    sleep(Duration::from_secs(12));
    pool.peelfs(["status", "mnt"]).ok();
    sh(&pool.mnt, "df .; ls -lR");
    let (log, renewals) = (pool.proxy.log(), began.elapsed().as_secs() / 4 + 2);
    assert!(log.iter().all(Request::is_for_the_lease), "{log:#?}");
    for bucket in pool.buckets.values() {
        let requests = log.iter().filter(|request| request.bucket == bucket.name).count() as u64;
        assert!((1..=3 * renewals).contains(&requests), "{log:#?}");
    }
    // A renewal is one write and no listing, since those two are what costs.
    assert!(log.iter().filter(|request| !request.is("GET", "/lease/")).count() as u64 <= 3 * renewals, "{log:#?}");
    assert!(number(&pool.status()["traffic_per_day"]["requests"]) > 86_400 / 4);
    assert!(pool.peelfs(["status", "mnt"]).out.contains("sent a day"));
}

#[test]
fn plan_estimates_a_month_of_the_buckets_from_their_prices() {
    let rig = Rig::bare(1);
    let plan = |prices: &str, disks: &str| {
        rig.peelfs(["plan", "--json", "--prices", prices].into_iter().chain(disks.split(' ')))
    };
    let amazon = plan("store=0.023,fetch=0.09,put=0.005,get=0.0004", "--disks 6").ok().json();
    let cents = |amount: &serde_json::Value| (amount.as_f64().unwrap() * 100.0).round();
    assert_eq!([&amazon["month"]["idle"], &amazon["month"]["always_changing"][0]["cost"]].map(cents), [90.0, 1680.0]);
    let mixed = plan("store=0.01", "d0 s3://one?size=1T").ok().json();
    assert_eq!([&mixed["month"]["storage"], &mixed["month"]["idle"]].map(cents), [1024.0, 0.0]);
    for bad in ["store", "store=-1", "store=NaN", "egress=1"] {
        assert!(plan(bad, "--disks 6").exits(2).err.contains("prices are written as"));
    }
}

#[test]
fn a_scrub_that_is_due_reads_the_buckets_only_if_the_mount_asks_for_it() {
    // A gateway refuses a wrong clock, so the bucket joins only after a scrub has been dated long ago.
    let (mut pool, bucket) = (Pool::filled("ddd", "scrub=off"), Bucket::new());
    pool.unmount();
    let mut long_ago = Command::new("faketime");
    long_ago.env("PEELFS_STATE_DIR", pool.path("state")).args(["--exclude-monotonic", "-f", "-1y", PEELFS, "scrub"]);
    run(long_ago.args(&pool.disks)).ok();
    pool.mount("scrub=off");
    pool.peelfs(["disk", "replace", "mnt", "d0", &bucket.joining()]).ok();
    pool.set(0, bucket.clone());
    let last_scrub = || pool.status()["scrub"]["last_ended"].as_i64().unwrap();
    let (old, stored) = (last_scrub(), bucket.objects("shards/").values().sum::<u64>());
    pool.unmount();

    pool.proxy.forget();
    pool.mount("");
    eventually("the drives are scrubbed", || last_scrub() > old);
    assert!(number(&pool.disk_status(1)["read_bytes"]) > 2 * MIB as u64);
    assert_eq!(pool.proxy.fetched_of_shards(), 0);
    pool.remount("scrub=1s");
    eventually("the bucket is scrubbed", || pool.proxy.fetched_of_shards() >= stored);
}
