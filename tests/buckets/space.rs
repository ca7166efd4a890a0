//! The `size` of a bucket, and buckets with more objects than one page of a listing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};

use crate::common::*;
use crate::fixture::*;

/// The most that `bucket` has held at any moment, by the requests that the gateway has carried out.
fn peak(log: &[Request], bucket: &Bucket) -> u64 {
    let (mut objects, mut peak) = (BTreeMap::new(), 0);
    for request in log.iter().filter(|request| request.bucket == bucket.name) {
        match (&*request.method, request.status) {
            ("PUT", Some(200)) => drop(objects.insert(&request.target, request.sent_bytes)),
            ("DELETE", Some(204)) => drop(objects.remove(&request.target)),
            _ => continue,
        }
        peak = peak.max(objects.values().sum());
    }
    peak
}

/// Writes files of `len` bytes until there is no room, and returns how many fitted.
fn fill_up(pool: &Pool, len: usize) -> usize {
    let write = |number: usize| -> io::Result<()> {
        let mut file = File::create(pool.file(format!("{len}-{number}")))?;
        file.write_all(&noise(number as u64, len))?;
        file.sync_all()
    };
    let (fitted, error) = (0..200).find_map(|number| Some((number, write(number).err()?))).expect("it fills up");
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    fitted
}

#[test]
fn a_bucket_never_holds_more_than_its_size_and_a_full_pool_can_delete() {
    let pool = Pool::bare("bbb");
    pool.create_of("24M", &[]).ok();
    pool.mount("");
    let fitted = fill_up(&pool, 2 * MIB);
    fill_up(&pool, 100 * KIB);
    assert!(fitted >= 12, "{fitted}");

    // The size is remembered, and so is how much of it is taken.
    pool.unmount();
    pool.delete_index();
    pool.mount("");
    assert_eq!(fill_up(&pool, 3 * MIB), 0);
    walk(&pool.mnt).iter().for_each(|file| fs::remove_file(file).unwrap());
    pool.sync();
    assert!(fill_up(&pool, 2 * MIB) + 1 >= fitted);
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
    for bucket in pool.buckets.values() {
        let peak = peak(&pool.proxy.log(), bucket);
        assert!((12 * MIB as u64..=24 * MIB as u64).contains(&peak), "{peak}");
    }
}

#[test]
fn shards_beyond_the_first_page_of_a_listing_are_found_and_swept() {
    let pool = Pool::filled("bb", "");
    let (expected, bucket) = (snapshot(&pool.mnt), &pool.buckets[&0]);
    pool.unmount();
    // More than a page of shards of no stripe sorts before the pool's own.
    let strays: Vec<_> = (1..1050).map(|serial| format!("shards/{serial:016x}.0_1_0_0")).collect();
    bucket.put(&["shards/0000.jpg".into(), "shards/photo.jpg".into()], b"not the pool's");
    let needed = bucket.shards();
    bucket.put(&strays, b"stray");

    pool.mount("");
    assert_eq!(pool.peelfs(["repair", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 0);
    assert_eq!(bucket.shards(), needed);
    pool.assert_survives(&[1], &expected);
}
