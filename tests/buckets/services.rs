//! Servers other than Ceph: a real Garage over HTTPS, and the answers of others as the proxy gives them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use peelfs::pool::ActionKind;

use crate::common::*;
use crate::fixture::*;

/// Makes `NAME.pem` and `NAME.key` for 127.0.0.1, signed by the certificate `issuer` or else by itself.
fn certificate(directory: &Path, name: &str, issuer: Option<&str>) -> PathBuf {
    let mut openssl = Command::new("openssl");
    openssl.current_dir(directory).args("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
    openssl.args(["-subj", &format!("/CN={name}"), "-addext", "subjectAltName=IP:127.0.0.1"]);
    openssl.args(["-out", &format!("{name}.pem"), "-keyout", &format!("{name}.key")]);
    if let Some(issuer) = issuer {
        openssl.args(["-CA", &format!("{issuer}.pem"), "-CAkey", &format!("{issuer}.key")]);
        openssl.args(["-addext", "basicConstraints=critical,CA:FALSE"]);
    }
    run(&mut openssl).ok();
    directory.join(format!("{name}.pem"))
}

/// A rig whose disks are buckets of a Garage. It reaches them over HTTPS, by its default profile.
struct Site {
    rig: Rig,
    proxy: Proxy,
    garage: Garage,
}

impl Site {
    fn start(buckets: &[&str]) -> Site {
        let (garage, mut rig) = (Garage::start(buckets), Rig::bare(0));
        certificate(&rig.path(""), "authority", None);
        let proxy = Proxy::secure(&garage.endpoint, &certificate(&rig.path(""), "server", Some("authority")));
        rig.env.extend(Account::usual().variables("").into_keys().map(|variable| (variable, String::new())));
        rig.env.insert("HOME", rig.path("").display().to_string());
        rig.disks = buckets.iter().map(|bucket| format!("s3://{bucket}?size=1G").into()).collect();
        let site = Site { rig, proxy, garage };
        site.save_profile("");
        site
    }

    fn save_profile(&self, more: &str) {
        let (endpoint, Garage { key, secret, .. }) = (&self.proxy.endpoint, &self.garage);
        let keys = format!("aws_access_key_id={key}\naws_secret_access_key={secret}");
        fs::create_dir_all(self.rig.path(".aws")).unwrap();
        fs::write(
            self.rig.path(".aws/config"),
            format!("[default]\nendpoint_url={endpoint}\nregion=garage\n{keys}\n{more}"),
        )
        .unwrap();
    }
}

#[test]
fn a_pool_lives_its_whole_life_on_garage_over_https_with_a_private_authority() {
    let mut site = Site::start(&["one", "two", "three", "spare"]);
    let spare = site.rig.disks.pop().unwrap();
    site.rig.create(&[]).refused(&["its certificate is not trusted", "ca_bundle"]);
    site.save_profile("ca_bundle = ~/authority.key");
    site.rig.create(&[]).refused(&["name a file of certificates in PEM format"]);
    site.save_profile("ca_bundle = ~/authority.pem\ns3 =\n  addressing_style = host");
    site.rig.create(&[]).refused(&["set it to path, virtual or auto"]);
    site.save_profile("ca_bundle = authority.pem\ns3 =\n  addressing_style = path");
    let Site { rig, proxy, garage } = &mut site;
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("first"), &noise(1, 3 * MIB));
    rig.peelfs(["snapshot", "create", "mnt"]).ok();
    write_synced(&rig.file("small"), &text(3000));
    let expected = snapshot(&rig.mnt);
    rig.kill(Signal::SIGKILL);
    rig.delete_index();
    rig.mount("");
    assert_same(&snapshot(&rig.mnt), &expected);
    assert!(proxy.log().iter().any(|request| request.is("PUT", "/lease/00000000")), "it honours conditions");

    garage.administer("bucket set-quotas --max-size 2500KiB three").ok();
    write_synced(&rig.file("large"), &noise(2, 4 * MIB));
    eventually("the quota is met", || rig.status()["actions"].to_string().contains("raise the quota"));
    garage.administer("bucket set-quotas --max-size none three").ok();
    rig.peelfs(["repair", "mnt"]).ok();

    rig.peelfs(["disk", "replace", "mnt", "s3://one", spare.to_str().unwrap()]).ok();
    rig.disks[0] = spare;
    assert_eq!(rig.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"], 0);
    assert_eq!(rig.peelfs(["status", "mnt", "--json"]).ok().json()["actions"], serde_json::json!([]));
    let expected = snapshot(&rig.mnt);
    rig.unmount();
    rig.peelfs(["extract", "--to", "out", "s3://spare", "s3://three"]).ok();
    assert_same(&snapshot(&rig.path("out")), &expected);
}

#[test]
fn a_pool_whose_quotas_are_all_full_is_whole_once_they_are_raised() {
    const BUCKETS: [&str; 3] = ["one", "two", "three"];
    let site = Site::start(&BUCKETS);
    site.save_profile("ca_bundle = authority.pem");
    let Site { rig, garage, .. } = &site;
    let set_quotas =
        |size| BUCKETS.map(|bucket| garage.administer(&format!("bucket set-quotas --max-size {size} {bucket}")).ok());
    rig.create(&[]).ok();
    rig.mount("");
    write_synced(&rig.file("large"), &noise(1, MIB));
    write_synced(&rig.file("small"), &noise(2, 200 * KIB));
    let expected = snapshot(&rig.mnt);
    rig.kill(Signal::SIGKILL);

    // There is room for the leases and labels, but not for a journal that repeats the small file.
    let used = |bucket| garage.administer(&format!("json-api GetBucketInfo {{\"globalAlias\":\"{bucket}\"}}")).json();
    set_quotas((used("one")["bytes"].as_u64().unwrap() + 100_000).to_string());
    rig.mount("");
    assert_eq!(rig.status()["writable"], false);
    eventually("the way out is named", || rig.status()["actions"].to_string().contains("mount it again"));
    set_quotas("none".into());
    rig.remount("");
    assert_eq!(rig.status()["state"], "healthy");
    assert_same(&snapshot(&rig.mnt), &expected);
}

#[test]
fn a_self_signed_certificate_is_trusted_only_if_it_is_in_the_bundle_and_for_its_own_name() {
    let mut pool = Pool::bare("db");
    let [own, other] = ["own", "other"].map(|name| certificate(&pool.path(""), name, None));
    let proxy = Proxy::secure(&endpoint(), &own);
    let mut create = |host: &str, bundle: &Path| {
        pool.rig.env.extend(Account::usual().variables(&proxy.endpoint.replace("127.0.0.1", host)));
        pool.rig.env.insert("AWS_CA_BUNDLE", bundle.display().to_string());
        pool.create(&[])
    };
    create("127.0.0.1", &other).refused(&["its certificate is not trusted (it is self-signed)"]);
    create("localhost", &own).refused(&["its certificate is not trusted for this host name"]);
    create("127.0.0.1", &own).ok();
}

#[test]
fn a_bucket_with_versioning_is_warned_of_until_that_is_suspended() {
    let pool = Pool::bare("db");
    pool.buckets[&1].set_versioning("Enabled");
    pool.create(&[]).ok();
    pool.mount("");
    let is_warned = || pool.sentences("warnings").contains("suspend it, or make sure that a lifecycle rule");
    eventually("it warns", is_warned);
    pool.buckets[&1].set_versioning("Suspended");
    pool.remount("");
    assert!(!is_warned());
}

/// Backblaze B2 answers so.
#[test]
fn a_server_that_refuses_conditional_writes_still_has_one_writer_at_a_time() {
    let pool = Pool::bare("bbb");
    let second = Machine::start("second", &pool);
    [&pool.proxy, &second.proxy].iter().for_each(|proxy| proxy.hinder(Rule::new(Fault::NotImplemented)));
    pool.create(&[]).ok();
    pool.mount("io_timeout=6s,commit=1h");
    pool.fill();
    let expected = snapshot(&pool.mnt);
    let paused = Stopped::new(pool.pid());
    second.mount("");
    drop(paused);
    assert_ne!(pool.start_script("rm mnt/first; echo late > mnt/late; sync mnt/late").finish().code, 0);
    second.assert_whole(&expected);
    assert!(pool.buckets[&0].objects("lease/").contains_key("lease/00000000"));
}

#[test]
fn an_object_in_an_archive_class_is_named_and_mended_and_faults_no_bucket() {
    let pool = Pool::filled("bbb", "");
    let (expected, bucket) = (snapshot(&pool.mnt), &pool.buckets[&0]);
    let archived = bucket.shards().remove(0);
    pool.proxy.hinder(Rule::new(Fault::Archived).to(bucket).on("GET", archived.clone().leak()));
    assert!(number(&pool.peelfs(["scrub", "mnt", "--json"]).ok().json()["rebuilt_bytes"]) > 0);
    let log = fs::read_to_string(pool.path("state/peelfs.log")).unwrap();
    assert!(log.contains(&format!("{archived} cannot be read: it has been moved to an archive class")), "{log}");
    pool.assert_survives(&[1], &expected);
}

#[test]
fn a_full_quota_is_not_fetched_for_and_deleting_makes_room() {
    let pool = Pool::filled("bbb", "io_timeout=6s");
    let bucket = &pool.buckets[&2];
    write_synced(&pool.file("old"), &noise(8, 6 * MIB));
    bucket.limit(bucket.objects("").values().sum::<u64>() + MIB as u64 / 2);
    write_synced(&pool.file("large"), &noise(9, 3 * MIB));
    pool.reads(ActionKind::CheckBucket, "raise the quota");
    pool.proxy.forget();
    let is_trial = |request: &Request| request.is("PUT", "/shards/0000000000000000");
    eventually("it is back, and has tried a write", || pool.proxy.log().iter().any(is_trial));
    pool.peelfs(["repair", "mnt"]).exits(3);
    assert_eq!(pool.proxy.fetched_of_shards(), 0);

    fs::remove_file(pool.file("old")).unwrap();
    pool.sync();
    eventually("it is repaired", || pool.peelfs(["repair", "mnt"]).code == 0);
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}
