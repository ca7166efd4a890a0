//! Where a bucket's trouble meets something else that a pool does.

use std::fs;

use peelfs::pool::ActionKind;

use crate::common::*;
use crate::fixture::*;

#[test]
fn a_transfer_that_moves_may_take_longer_than_the_timeout() {
    // The two copies take 10 s. The sockets' buffers swallow each at once, after which it is given 18 s.
    let pool = Pool::filled("bb", "io_timeout=9s");
    pool.proxy.narrow(MIB);
    write_synced(&pool.file("large"), &noise(9, 5 * MIB));
    assert_eq!(pool.peelfs(["history", "mnt", "--json"]).ok().json(), serde_json::json!([]));
}

#[test]
fn objects_that_a_server_cannot_give_are_mended_and_fault_no_bucket() {
    let pool = Pool::filled("bbb", "io_timeout=6s");
    let expected = snapshot(&pool.mnt);
    for (disk, bucket) in pool.buckets.iter().take(2) {
        pool.proxy.hinder(Rule::new(Fault::InternalError).to(bucket).on("GET", bucket.shards()[*disk].clone().leak()));
    }
    assert!(number(&pool.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"]) > 0);
    pool.assert_whole(&expected);
    pool.assert_survives(&[2], &expected);
}

#[test]
fn a_size_below_what_is_stored_costs_nothing_and_can_be_raised() {
    let mut pool = Pool::filled("bbb", "");
    let names = pool.disks.clone();
    let mut mount_with = |size: &str| {
        pool.unmount();
        pool.rig.disks = names.iter().map(|name| format!("{}?size={size}", name.display()).into()).collect();
        pool.mount("");
        fs::remove_file(pool.file(if size == "1M" { "first" } else { "second" })).unwrap();
        pool.sync();
        pool.sentences("warnings")
    };
    assert!(mount_with("1M").contains("or name it with a larger ?size="));
    assert!(!mount_with("1G").contains("?size="));
    write_synced(&pool.file("after"), &noise(9, 3 * MIB));
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

#[test]
fn buckets_that_take_no_lease_can_be_mounted_to_read() {
    let pool = Pool::filled("bb", "");
    let expected = snapshot(&pool.mnt);
    pool.unmount();
    pool.buckets.values().for_each(|bucket| bucket.limit(KIB as u64));
    pool.try_mount("").refused(&["quota"]);
    pool.mount("ro");
    assert_same(&snapshot(&pool.mnt), &expected);
}

#[test]
fn no_old_label_stays() {
    let pool = Pool::filled("bb", "");
    let bucket = &pool.buckets[&0];
    let label = bucket.objects("labels/label.a").into_keys().next().unwrap();
    // The daemon does not know of this one, as it does not of those that it has forgotten.
    bucket.put(&["labels/label.a_0_0_0".into()], &[bucket.get(&label), vec![0; 4096]].concat());
    pool.unmount();
    assert_eq!(bucket.objects("labels/label.a").len(), 1);
}

#[test]
fn a_machine_that_reaches_too_few_buckets_gives_their_leases_back() {
    let pool = Pool::filled("bbb", "");
    pool.unmount();
    let second = Machine::start("second", &pool);
    (1..3).for_each(|disk| second.proxy.hinder(Rule::new(Fault::Cut).to(&pool.buckets[&disk])));
    assert!(second.mount("io_timeout=3s").err.contains("read-only"));
    second.proxy.mend();
    pool.mount("io_timeout=20s");
    write_synced(&pool.file("after"), &noise(9, MIB));
    pool.peelfs(["status", "mnt"]).ok();
    second.unmount();
}

#[test]
fn a_lease_that_is_listed_and_cannot_be_read_is_taken_to_be_held() {
    let pool = Pool::filled("bbb", "");
    pool.unmount();
    pool.proxy.hinder(Rule::new(Fault::NoSuchKey).to(&pool.buckets[&0]).on("GET", "/lease/"));
    pool.proxy.forget();
    let mount = Started::new(pool.command().arg("mount").args(&pool.disks).arg("mnt"));
    eventually("it has looked twice", || pool.proxy.log().iter().filter(|request| request.fault.is_some()).count() > 1);
    pool.proxy.mend();
    assert!(mount.finish().ok().err.contains("last used by another machine"));
    pool.adopt();
}

#[test]
fn a_web_page_is_not_taken_for_an_empty_bucket() {
    let pool = Pool::filled("bb", "");
    pool.unmount();
    pool.proxy.hinder(Rule::new(Fault::WebPage));
    pool.try_mount("io_timeout=2s").refused(&["not that of S3"]);
}

#[test]
fn an_extract_that_a_writer_overtakes_reports_no_loss() {
    let pool = Pool::filled("bb", "");
    pool.unmount();
    let second = Machine::start("second", &pool);
    pool.proxy.hinder(Rule::new(Fault::Hold).on("GET", "/shards/"));
    let extract = Started::new(pool.command().args(["extract", "--to", "out"]).args(&pool.disks));
    eventually("it reads a shard", || !pool.proxy.held().is_empty());
    second.mount("");
    ["first", "second"].iter().for_each(|file| fs::remove_file(second.mnt.join(file)).unwrap());
    let expected = snapshot(&second.mnt);
    second.unmount();
    pool.proxy.mend();
    pool.proxy.deliver();
    extract.finish().refused(&["unmount it there, and extract it again"]);
    pool.on_disks(&["extract", "--to", "again"]).ok();
    assert_same(&snapshot(&pool.path("again")), &expected);
}

#[test]
fn a_bucket_that_means_another_server_to_the_daemon_does_not_join() {
    let (mut pool, bucket, other) = (Pool::filled("dd", ""), Bucket::new(), Proxy::start());
    pool.rig.env.extend(Account::usual().variables(&other.endpoint));
    pool.peelfs(["disk", "add", "mnt", &bucket.joining()]).refused(&["name it by a profile that both have"]);
    let Account { key, secret, .. } = Account::usual();
    let profile =
        format!("[p]\nendpoint_url={}\naws_access_key_id={key}\naws_secret_access_key={secret}", other.endpoint);
    fs::create_dir_all(pool.path("home/.aws")).unwrap();
    fs::write(pool.path("home/.aws/config"), profile).unwrap();
    pool.peelfs(["disk", "add", "mnt", &format!("s3://p@{}?size=1G", bucket.name)]).ok();
    assert!(other.count(&bucket).requests > 0 && pool.proxy.count(&bucket).requests == 0);
}

#[test]
fn a_bucket_that_was_taken_offline_out_of_reach_comes_online_at_once() {
    let pool = Pool::filled("bbb", "io_timeout=6s");
    let expected = snapshot(&pool.mnt);
    pool.proxy.hinder(Rule::new(Fault::Cut).to(&pool.buckets[&0]));
    eventually("its renewal has failed", || pool.disk_status(0)["state"] != "online");
    pool.peelfs(["disk", "offline", "mnt", pool.name(0)]).ok();
    pool.proxy.mend();
    pool.peelfs(["disk", "online", "mnt", pool.name(0)]).ok();
    pool.assert_survives(&[1], &expected);
}

#[test]
fn a_mount_that_has_given_back_its_leases_is_not_made_writable() {
    let pool = Pool::filled("ddddbb", "");
    let expected = snapshot(&pool.mnt);
    pool.unmount();
    (0..3).for_each(|disk| pool.pull(disk));
    pool.mount("");
    (0..3).for_each(|disk| pool.put_back(disk));
    (0..3).for_each(|disk| pool.wait_for_disk(disk, "online"));
    pool.peelfs(["mount", "-o", "remount,rw", "pool", "mnt"])
        .refused(&["to other machines; unmount the pool, and mount it afresh"]);
    assert!((4..6).all(|disk| pool.disk_status(disk)["state"] == "online"));
    pool.remount("");
    fs::remove_file(pool.file("first")).unwrap();
    assert_eq!(snapshot(&pool.mnt).len(), expected.len() - 1);
}

#[test]
fn a_bucket_that_the_mount_does_not_name_is_brought_online_as_advised() {
    let mut pool = Pool::filled(MIXED, "");
    pool.unmount();
    pool.rig.disks.pop();
    pool.mount("");
    pool.follows(ActionKind::ReconnectOrReplace, "does not name it").ok();
    pool.recovers();
}
