//! The commands that leave the disks and the layout as they are, on buckets and on a mixed pool.

use std::fs;

use serde_json::json;

use crate::common::*;
use crate::fixture::*;

/// Each is run on the mount, and then on the disks.
fn look_after(pool: &Pool, on: impl Fn(&[&str]) -> Ran) {
    let status = on(&["status", "--json"]).ok().json();
    assert_eq!(status["tolerance"], json!({"configured": 2, "remaining": 2}));
    assert!(on(&["status"]).ok().out.contains(pool.name(5)));
    assert!(on(&["status", "--prometheus"]).ok().out.contains(pool.name(5)));
    assert!(number(&on(&["scrub", "--json"]).ok().json()["checked_bytes"]) > 7 * MIB as u64);
    assert_eq!(on(&["repair", "--json"]).ok().json()["rebuilt_bytes"], 0);
    let drill = on(&["drill", "--lose", pool.name(0), "--lose", pool.name(5), "--json"]).ok().json();
    assert!(number(&drill["rebuilt_bytes"]) > 2 * MIB as u64, "{drill}");
    assert_eq!(on(&["history", "--json"]).ok().json(), json!([]));
}

fn every_command(kinds: &str) {
    let pool = Pool::bare(kinds);
    let sized = |disk| pool.buckets.get(&disk).map_or(pool.name(disk).into(), Bucket::joining);
    run(pool.command().arg("plan").args((0..6).map(sized))).ok();
    assert!(pool.buckets[&5].objects("").is_empty(), "a plan writes nothing");
    pool.create(&[]).ok();
    pool.mount("");
    pool.fill();
    let expected = snapshot(&pool.mnt);
    look_after(&pool, |command| pool.peelfs([command, &["mnt"]].concat()));
    pool.unmount();

    look_after(&pool, |command| pool.on_disks(command));
    pool.on_disks(&["extract", "--to", "out"]).ok();
    assert_same(&snapshot(&pool.path("out")), &expected);

    let list = (0..6).map(|disk| pool.name(disk)).collect::<Vec<_>>().join(":");
    pool.peelfs(["mount", &list, "mnt"]).ok();
    pool.adopt();
    pool.assert_whole(&expected);
    pool.assert_survives(&[0, 5], &expected);
}

#[test]
fn every_command_works_on_buckets() {
    every_command(BUCKETS);
}

#[test]
fn every_command_works_on_a_mixed_pool() {
    every_command(MIXED);
}

#[test]
fn snapshots_are_taken_compared_extracted_and_gone_back_to() {
    for kinds in [BUCKETS, MIXED] {
        let pool = Pool::filled(kinds, "");
        let before = snapshot(&pool.mnt);
        pool.peelfs(["snapshot", "create", "mnt", "before"]).ok();
        fs::remove_file(pool.file("first")).unwrap();
        let diff = pool.peelfs(["snapshot", "diff", "mnt", "before", "--json"]).ok().json();
        assert!(
            diff.as_array().unwrap().iter().any(|one| one["change"] == "removed" && one["path"] == "/first"),
            "{diff}"
        );
        pool.unmount();

        assert_eq!(pool.on_disks(&["snapshot", "list", "--json"]).ok().json()[0]["name"], "before");
        pool.on_disks(&["extract", "--snapshot", "before", "--to", "out"]).ok();
        assert_same(&snapshot(&pool.path("out")), &before);
        pool.on_disks(&["snapshot", "rollback", "--to", "before"]).ok();
        pool.mount("");
        pool.peelfs(["snapshot", "delete", "mnt", "before"]).ok();
        pool.assert_survives(&[2, 3], &before);
    }
}

#[test]
fn an_encrypted_pool_shows_its_buckets_no_name_or_byte_and_changes_its_keys() {
    for kinds in [BUCKETS, MIXED] {
        let pool = Pool::bare(kinds);
        fs::write(pool.path("old"), "the old key").unwrap();
        fs::write(pool.path("new"), "the new key").unwrap();
        assert!(!pool.create(&["--encrypt", "--key-file", "old"]).ok().err.contains("unencrypted"));
        pool.mount("key_file=old");
        write_synced(&pool.file("LIMIT_OF_NAMES"), &text(MIB));
        let expected = snapshot(&pool.mnt);
        pool.peelfs(["key", "add", "mnt", "--key-file", "old", "--new-key-file", "new"]).ok();
        pool.unmount();

        let bucket = &pool.buckets[&5];
        assert!(!bucket.shards().is_empty());
        for object in bucket.objects("").keys() {
            assert!(!String::from_utf8_lossy(&bucket.get(object)).contains("LIMIT_OF_"), "{object}");
        }
        let first = pool.on_disks(&["key", "list", "--json"]).ok().json()[0]["number"].to_string();
        run(pool.command().args(["key", "remove", "--key-file", "new"]).args(&pool.disks).arg(first)).ok();
        pool.try_mount("key_file=old").refused(&["key"]);
        pool.delete_index();
        pool.mount("key_file=new,compress=zstd");
        pool.assert_whole(&expected);
    }
}

#[test]
fn create_warns_of_buckets_that_would_hold_unencrypted_data() {
    let warning = Pool::bare("db").create(&[]).ok().err;
    assert!(warning.contains("--encrypt makes a pool that hides it"), "{warning}");
    assert!(!Pool::bare("dd").create(&[]).ok().err.contains("--encrypt"));
}

#[test]
fn prefixes_of_one_bucket_are_separate_disks_and_leave_the_rest_alone() {
    let (mut pool, bucket) = (Pool::bare(""), Bucket::new());
    let others = ["a.txt".to_string(), "abc/shards/other".into(), "shards/other".into()];
    bucket.put(&others, b"not the pool's");
    for (disk, prefix) in ["a", "ab", "deep/er", "ends/"].into_iter().enumerate() {
        pool.set(disk, bucket.clone());
        pool.rig.disks[disk] = format!("{}/{prefix}", bucket.disk()).into();
    }
    pool.create(&[]).ok();
    pool.mount("");
    pool.fill();
    let expected = snapshot(&pool.mnt);
    pool.peelfs(["disk", "replace", "mnt", pool.name(0), "drive"]).ok();
    pool.rig.disks[0] = pool.path("drive");
    assert!(bucket.objects("a/shards/").is_empty() && !bucket.objects("ab/shards/").is_empty());
    pool.assert_whole(&expected);
    pool.assert_survives(&[0, 2], &expected);
    others.iter().for_each(|object| assert_eq!(bucket.get(object), b"not the pool's"));
}

#[test]
fn commands_that_only_look_write_nothing_and_a_read_only_mount_only_its_lease() {
    let pool = Pool::filled("bbb", "");
    let expected = snapshot(&pool.mnt);
    pool.unmount();
    let writes = || Vec::from_iter(pool.proxy.log().into_iter().filter(|request| !request.only_reads()));
    pool.proxy.forget();
    pool.on_disks(&["status"]).ok();
    pool.on_disks(&["drill", "--lose", pool.name(0)]).ok();
    pool.on_disks(&["extract", "--to", "out"]).ok();
    assert!(writes().is_empty(), "{:?}", writes());
    pool.assert_survives(&[], &expected);
    assert!(!writes().is_empty() && writes().iter().all(Request::is_for_the_lease), "{:?}", writes());
}
