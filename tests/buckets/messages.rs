//! Each reason for which a bucket cannot be used has its own message, whose remedy leads to a healthy pool.

use std::fs;
use std::process::Command;

use peelfs::pool::ActionKind;

use crate::common::*;
use crate::fixture::*;

#[track_caller]
fn works(pool: &Pool) {
    pool.mount("");
    write_synced(&pool.file("file"), &noise(1, MIB));
    pool.peelfs(["status", "mnt"]).ok();
    pool.unmount();
}

/// Waits until the last disk, which is a bucket, has this hindrance, and the status gives the remedy.
#[track_caller]
fn is_hindered(pool: &Pool, hindrance: &str, remedy: &str) {
    let last = pool.disks.len() - 1;
    eventually(hindrance, || pool.disk_status(last)["hindrance"] == hindrance);
    assert!(pool.reads(ActionKind::CheckBucket, remedy).contains(pool.name(last)));
    pool.peelfs(["status", "mnt"]).exits(3);
}

/// Does the rest of what the status said, once the cause has gone.
#[track_caller]
fn is_repaired(pool: &Pool) {
    pool.peelfs(["repair", "mnt"]).ok();
    assert_eq!(pool.status()["actions"], serde_json::json!([]));
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

#[test]
fn wrong_keys() {
    const REMEDY: &str = "correct the keys and the region";
    let account = Account::new();
    let mut pool = Pool::of(&account, "ddb");
    let right = pool.env.clone();
    let wrong = [
        Account { secret: "wrong".into(), ..account.clone() },
        Account { key: "UNKNOWN".into(), ..account.clone() },
        Account::usual(),
    ];
    for keys in wrong {
        pool.rig.env.extend(keys.variables(&pool.proxy.endpoint));
        pool.create(&[]).refused(&[pool.name(2), "the server refuses the keys", REMEDY]);
    }
    pool.rig.env = right;
    pool.create(&[]).ok();

    pool.mount("");
    account.revoke();
    write_synced(&pool.file("meanwhile"), &noise(9, MIB));
    is_hindered(&pool, "keys", REMEDY);
    account.restore();
    is_repaired(&pool);
}

#[test]
fn a_missing_bucket() {
    const REMEDY: &str = "or make the bucket on the server";
    let (mut pool, bucket) = (Pool::bare("dd"), Bucket::absent(&Account::usual()));
    pool.set(2, bucket.clone());
    pool.create(&[]).refused(&[pool.name(2), "no such bucket", REMEDY]);
    bucket.make();
    pool.create(&[]).ok();

    pool.mount("");
    pool.fill();
    bucket.destroy();
    write_synced(&pool.file("meanwhile"), &noise(9, MIB));
    is_hindered(&pool, "no-bucket", REMEDY);
    bucket.make();
    pool.peelfs(["disk", "replace", "mnt", &bucket.disk(), &bucket.joining()]).ok();
    is_repaired(&pool);
}

#[test]
fn a_skewed_clock() {
    const REMEDY: &str = "set both clocks right";
    let mut pool = Pool::bare("ddb");
    let library = run(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).ok().out;
    let clock = pool.path("clock");
    let set_clock = |offset: &str| {
        fs::write(clock.with_extension("new"), offset).unwrap();
        fs::rename(clock.with_extension("new"), &clock).unwrap();
    };
    pool.rig.env.extend([
        ("LD_PRELOAD", library.trim().into()),
        ("FAKETIME_TIMESTAMP_FILE", clock.display().to_string()),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ]);
    for offset in ["+2h", "-2h"] {
        set_clock(offset);
        pool.create(&[]).refused(&[pool.name(2), "too far apart", REMEDY]);
    }
    set_clock("+0");
    pool.create(&[]).ok();

    pool.mount("");
    set_clock("+2h");
    write_synced(&pool.file("meanwhile"), &noise(9, MIB));
    is_hindered(&pool, "clock", REMEDY);
    set_clock("+0");
    is_repaired(&pool);
}

#[test]
fn a_full_quota() {
    const REMEDY: &str = "raise the quota";
    let pool = Pool::bare("ddb");
    let bucket = &pool.buckets[&2];
    bucket.limit(KIB as u64);
    pool.create(&[]).refused(&[pool.name(2), "the quota on the server is full", REMEDY]);
    bucket.limit(MIB as u64);
    pool.create(&[]).ok();

    pool.mount("");
    write_synced(&pool.file("large"), &noise(9, 4 * MIB));
    is_hindered(&pool, "quota", REMEDY);
    bucket.limit(1 << 30);
    is_repaired(&pool);
}

#[test]
fn a_server_that_does_not_list_what_it_has_stored_is_refused_when_it_joins() {
    const WORDS: [&str; 2] =
        ["does not list what it has just stored", "use a server with strongly consistent listings"];
    let (pool, other) = (Pool::bare("db"), Bucket::new());
    pool.proxy.hinder(Rule::new(Fault::NothingListed).on("GET", "list-type"));
    pool.create(&[]).refused(&WORDS);
    assert!(walk(&pool.disks[0]).is_empty() && pool.buckets[&1].is_wiped());
    pool.proxy.mend();
    pool.create(&[]).ok();

    pool.mount("");
    pool.proxy.hinder(Rule::new(Fault::NothingListed).on("GET", "list-type").to(&other));
    pool.peelfs(["disk", "add", "mnt", &other.joining()]).refused(&WORDS);
    pool.peelfs(["disk", "replace", "mnt", "d0", &other.joining()]).refused(&WORDS);
    assert!(other.is_wiped());
    assert_eq!(pool.peelfs(["status", "mnt", "--json"]).ok().json()["disks"].as_array().unwrap().len(), 2);
    pool.proxy.mend();
    pool.peelfs(["disk", "add", "mnt", &other.joining()]).ok();
}

#[test]
fn a_server_that_cannot_be_reached() {
    let mut pool = Pool::bare("bb");
    pool.create(&[]).ok();
    pool.proxy.hinder(Rule::new(Fault::Cut));
    pool.try_mount("io_timeout=2s").refused(&[pool.name(0), "check its endpoint and the network"]);
    pool.proxy.mend();
    works(&pool);

    pool = Pool::filled("ddb", "io_timeout=6s");
    pool.proxy.hinder(Rule::new(Fault::Cut));
    write_synced(&pool.file("meanwhile"), &noise(9, MIB));
    pool.reads(ActionKind::CheckBucket, "check its server and the network");
    pool.proxy.mend();
    is_repaired(&pool);
}

#[test]
fn a_bad_name_or_a_bucket_that_is_not_empty() {
    let (mut pool, bucket) = (Pool::bare("d"), Bucket::new());
    let create = |name: &str| pool.peelfs(["create", "d0", &format!("{}{name}", bucket.disk())]);
    create("/a b?size=1G").refused(&["is not the name of a bucket; write s3://"]);
    create("").refused(&["name it with the most that may be stored there"]);
    bucket.put(&["photo.jpg".into()], b"not the pool's");
    create("?size=1G").refused(&["photo.jpg", "name a prefix that nothing uses"]);
    pool.peelfs(["create", "other", &format!("{}/one?size=1G", bucket.disk())]).ok();
    create("/one?size=1G").refused(&["name an empty bucket, or a new prefix"]);
    create("/two?size=1G").ok();
    pool.rig.disks.push(format!("{}/two", bucket.disk()).into());
    works(&pool);
}

#[test]
fn a_bucket_whose_lease_was_deleted_is_told_its_size_again() {
    let mut pool = Pool::filled("ddb", "");
    let bucket = pool.buckets[&2].clone();
    pool.unmount();
    bucket.delete(bucket.objects("lease/").into_keys());
    pool.mount("");
    is_hindered(&pool, "no-size", "s3://BUCKET?size=2T");
    pool.unmount();
    pool.rig.disks[2] = bucket.joining().into();
    pool.mount("");
    is_repaired(&pool);
}
