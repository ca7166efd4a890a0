//! Objects that rot or vanish are written again.

use crate::common::*;
use crate::fixture::*;

#[test]
fn a_read_heals_the_shards_that_it_finds_rotten_or_deleted() {
    let pool = Pool::filled(BUCKETS, "");
    let expected = snapshot(&pool.mnt);
    pool.remount("");
    let (rotten, emptied) = (&pool.buckets[&0], &pool.buckets[&1]);
    for (shard, size) in rotten.objects("shards/") {
        rotten.put(&[shard], &noise(9, size as usize));
    }
    emptied.delete(emptied.shards());
    assert_same(&snapshot(&pool.mnt), &expected);
    eventually("both are written", || [0, 1].into_iter().all(|disk| pool.disk_status(disk)["written_bytes"] != 0));
    pool.peelfs(["repair", "mnt"]).ok();
    assert!(!emptied.shards().is_empty());
    pool.assert_survives(&[2, 3], &expected);
}

#[test]
fn a_scrub_heals_objects_of_every_kind() {
    let pool = Pool::filled(BUCKETS, "");
    let expected = snapshot(&pool.mnt);
    pool.remount("");
    let (rotten, emptied, shortened) = (&pool.buckets[&0], &pool.buckets[&1], &pool.buckets[&2]);
    for kind in ["shards/", "checkpoint/", "journal/"] {
        let objects = rotten.objects(kind);
        assert!(!objects.is_empty(), "{kind}");
        objects.into_iter().for_each(|(object, size)| rotten.put(&[object], &noise(9, size as usize)));
        emptied.delete(emptied.objects(kind).into_keys());
    }
    assert!(number(&pool.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"]) > 2 * MIB as u64);
    let shards = shortened.shards();
    shortened.put(&shards[..1], &shortened.get(&shards[0])[..20 * KIB]);
    shortened.garble(&shards[1]);
    assert_ne!(pool.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 0);
    pool.assert_whole(&expected);
    pool.assert_survives(&[4, 5], &expected);

    // Any one disk can name every file.
    for disk in [0, 1] {
        let status = pool.peelfs(["status", pool.name(disk), "--json"]).exits(4).json();
        assert!(status["damaged_files"].as_array().unwrap().contains(&"/first".into()), "{status}");
    }
}

#[test]
fn labels_that_rot_are_written_again() {
    let pool = Pool::filled("bbb", "");
    let (expected, bucket) = (snapshot(&pool.mnt), &pool.buckets[&0]);
    pool.unmount();
    for label in bucket.objects("labels/").into_iter().filter(|(_, size)| *size > 0) {
        bucket.put(&[label.0], &noise(9, label.1 as usize));
    }
    pool.mount("");
    pool.peelfs(["scrub", "mnt"]).ok();
    pool.assert_survives(&[1], &expected);
}
