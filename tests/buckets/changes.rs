//! Changes of disks and of the layout. Each is followed by the loss of t disks and the index.

use serde_json::json;

use crate::common::*;
use crate::fixture::*;

#[test]
fn replace_moves_a_drive_to_a_bucket_and_back_under_load() {
    let (mut pool, bucket) = (Pool::filled("dddddd", ""), Bucket::new());
    let (drive, writer) = (pool.disks[0].clone(), Busy::start(&pool.file("busy")));
    writer.wait_for(2);
    pool.peelfs(["disk", "replace", "mnt", "d0", &bucket.joining()]).ok();
    writer.stop().verify();
    assert!(walk(&drive).is_empty() && !bucket.shards().is_empty());
    pool.set(0, bucket.clone());
    let expected = snapshot(&pool.mnt);
    pool.assert_survives(&[1, 2], &expected);

    pool.mount("");
    pool.peelfs(["disk", "replace", "mnt", &bucket.disk(), "d0"]).ok();
    assert!(bucket.is_wiped(), "{:?}", bucket.objects(""));
    pool.rig.disks[0] = drive;
    pool.assert_survives(&[3, 4], &expected);

    // What stays in a bucket that has left does not keep it out of another pool.
    let mut other = Pool::bare("d");
    other.set(1, bucket);
    other.create(&[]).ok();
}

#[test]
fn a_bucket_that_was_removed_is_rebuilt_in_another() {
    let (mut pool, new) = (Pool::filled(BUCKETS, ""), Bucket::new());
    let expected = snapshot(&pool.mnt);
    pool.destroy(1);
    pool.peelfs(["disk", "replace", "mnt", pool.name(1), &new.joining()]).ok();
    pool.set(1, new);
    pool.peelfs(["status", "mnt"]).ok();
    pool.assert_survives(&[0, 2], &expected);
}

#[test]
fn a_bucket_that_was_emptied_is_replaced_by_itself_before_the_pool_has_noticed() {
    let pool = Pool::filled("ddb", "");
    // After a new mount, no commit is still on its way to the bucket.
    pool.remount("io_timeout=2m");
    let (expected, bucket) = (snapshot(&pool.mnt), &pool.buckets[&2]);
    bucket.delete(bucket.objects("").into_keys());
    pool.peelfs(["disk", "replace", "mnt", &bucket.disk(), &bucket.joining()]).ok();
    pool.peelfs(["status", "mnt"]).ok();
    pool.assert_survives(&[0], &expected);
}

#[test]
fn buckets_come_and_go_and_the_layout_changes() {
    for kinds in ["bbbb", "bddb"] {
        let (mut pool, new) = (Pool::filled(kinds, ""), Bucket::new());
        let expected = snapshot(&pool.mnt);
        pool.peelfs(["disk", "add", "mnt", &new.joining()]).ok();
        pool.set(4, new);
        pool.peelfs(["reshape", "mnt", "--tolerate", "3"]).ok();
        assert_eq!(pool.status()["tolerance"], json!({"configured": 3, "remaining": 3}));
        pool.assert_survives(&[0, 1, 2], &expected);

        pool.mount("");
        pool.peelfs(["reshape", "mnt", "--tolerate", "1", "--locality", "3"]).ok();
        pool.peelfs(["disk", "remove", "mnt", pool.name(0)]).ok();
        assert!(pool.buckets[&0].is_wiped());
        pool.assert_survives(&[0, 3], &expected);
    }
}

#[test]
fn a_bucket_that_is_offline_is_left_alone_and_then_gets_what_it_missed() {
    for kinds in [BUCKETS, MIXED] {
        let pool = Pool::filled(kinds, "");
        let bucket = &pool.buckets[&5];
        pool.peelfs(["disk", "offline", "mnt", pool.name(5)]).ok();
        let before = bucket.shards();
        write_synced(&pool.file("missed"), &noise(9, 2 * MIB));
        assert_eq!(bucket.shards(), before);
        pool.peelfs(["disk", "online", "mnt", pool.name(5)]).ok();
        let after = bucket.shards();
        assert!(after.len() > before.len() && before.iter().all(|shard| after.contains(shard)), "{before:?} {after:?}");
        pool.peelfs(["status", "mnt"]).ok();
        pool.assert_survives(&[0, 4], &snapshot(&pool.mnt));
    }
}

/// Starts `change`, and cancels it while the proxy holds a shard that it is writing.
fn cancel(pool: &Pool, change: &[&str]) {
    let shape = || {
        let status = pool.status();
        let disks = status["disks"].as_array().unwrap().iter().map(|disk| (disk["id"].clone(), disk["role"].clone()));
        (disks.collect::<Vec<_>>(), status["layout"].clone(), status["changing"].clone())
    };
    let before = shape();
    pool.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/shards/"));
    let changing = pool.start(change);
    eventually("the change is under way", || !pool.proxy.held().is_empty());
    let mut cancelling = pool.start(&["cancel", "mnt"]);
    // The job has to end the stripe that it is at. It gets no further before the cancel has been heard.
    eventually("the cancel ends", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        pool.proxy.deliver();
        cancelling.has_ended()
    });
    pool.proxy.mend();
    pool.proxy.deliver();
    cancelling.finish().ok();
    changing.finish().refused(&["was cancelled"]);
    assert_eq!(shape(), before);
}

#[test]
fn a_replace_and_a_reshape_can_be_cancelled() {
    for kinds in ["bbbb", "bddb"] {
        // Small buckets make for many small stripes.
        let (pool, new) = (Pool::bare(kinds), Bucket::new());
        pool.create_of("32M", &[]).ok();
        pool.mount("");
        write_synced(&pool.file("large"), &noise(1, 12 * MIB));
        let expected = snapshot(&pool.mnt);
        cancel(&pool, &["disk", "replace", "mnt", pool.name(1), &new.joining()]);
        assert!(new.is_wiped(), "{:?}", new.objects(""));
        cancel(&pool, &["reshape", "mnt", "--tolerate", "1"]);
        pool.assert_survives(&[0, 2], &expected);
    }
}
