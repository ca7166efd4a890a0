//! Where keys come from, and where they never go.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::common::*;
use crate::fixture::*;

fn keys(account: &Account) -> String {
    format!("aws_access_key_id = {}\naws_secret_access_key = {}\n", account.key, account.secret)
}

fn save(pool: &Pool, file: &str, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(pool.path("home/.aws")).unwrap();
    fs::write(pool.path("home/.aws").join(file), bytes).unwrap();
}

/// From now on, commands name this disk with a profile.
fn use_profile(pool: &mut Pool, disk: usize, profile: &str) {
    pool.rig.disks[disk] = format!("s3://{profile}@{}", pool.buckets[&disk].name).into();
}

#[test]
fn each_bucket_takes_its_endpoint_and_keys_from_its_own_profile_however_that_was_saved() {
    let (mut pool, far, account) = (Pool::bare("bb"), Proxy::start(), Account::new());
    pool.set(2, Bucket::of(&account));
    use_profile(&mut pool, 1, "near");
    use_profile(&mut pool, 2, "far");
    let (near, away) = (&pool.proxy.endpoint, &far.endpoint);
    let config =
        format!("[profile near]\nendpoint_url={near}/\n\n[profile far] # site 2\ns3 =\n  endpoint_url = {away}\n");
    let credentials = format!("; keys\n[near]\n{}\n[far]\n{}", keys(&Account::usual()), keys(&account));
    save(&pool, "config", &config);
    save(&pool, "credentials", &credentials);
    pool.create(&[]).ok();

    let windows = |text: &str| format!("\u{feff}{}", text.trim_end().replace('\n', " \r\n"));
    save(&pool, "config", windows(&config));
    save(&pool, "credentials", Vec::from_iter(windows(&credentials).encode_utf16().flat_map(u16::to_le_bytes)));
    pool.mount("");
    pool.fill();
    pool.peelfs(["status", "mnt"]).ok();
    assert!(far.log().iter().all(|request| request.bucket == pool.buckets[&2].name));
    assert_eq!(pool.proxy.count(&pool.buckets[&2]).requests, 0);
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

#[test]
fn keys_that_are_changed_in_a_profile_are_used_without_another_mount() {
    let old = Account::new();
    let mut pool = Pool::of(&old, "db");
    use_profile(&mut pool, 1, "site");
    let save_keys =
        |account| save(&pool, "config", format!("[site]\nendpoint_url={}\n{}", pool.proxy.endpoint, keys(account)));
    save_keys(&old);
    pool.create(&[]).ok();
    pool.mount("");
    let new = old.with_other_keys();
    save_keys(&new);
    old.revoke();
    pool.fill();
    pool.peelfs(["status", "mnt"]).ok();
    pool.assert_survives(&[0], &snapshot(&pool.mnt));
}

/// Runs `create` where there is no network at all, and counts the connections that it tried.
fn create_sealed_off(pool: &Pool) -> (Ran, u64) {
    let script =
        r#"unshare --net bash -c 'peelfs create "$@"; code=$?; nstat -asz "*OutNoRoutes" > tried; exit $code'"#;
    let ran = pool.start_script(&format!("{script} - d0 '{}?size=1G'", pool.name(1))).finish();
    let tried = fs::read_to_string(pool.path("tried")).unwrap();
    (ran, tried.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum())
}

/// It must be refused with this remedy before it has asked any host.
#[track_caller]
fn is_told(pool: &Pool, remedy: &str) {
    let (ran, connections) = create_sealed_off(pool);
    ran.refused(&[remedy]);
    assert_eq!(connections, 0);
}

#[test]
fn without_keys_in_the_environment_it_says_so_and_asks_no_host() {
    let mut pool = Pool::bare("db");
    assert_ne!(create_sealed_off(&pool).1, 0, "connections are not counted");
    save(&pool, "config", format!("[default]\nendpoint_url={}\n{}", pool.proxy.endpoint, keys(&Account::usual())));
    // With a region of Amazon, no endpoint would be needed.
    pool.rig.env.insert("AWS_REGION", String::new());
    let right = pool.env.clone();
    for (variable, value, remedy) in [
        ("AWS_ACCESS_KEY_ID", "", "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
        ("AWS_SECRET_ACCESS_KEY", "", "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"),
        ("AWS_SECRET_ACCESS_KEY", "“pasted”", "a letter that is not ASCII; type it again"),
        ("AWS_ENDPOINT_URL", "", "to the server's URL, such as"),
        ("AWS_ENDPOINT_URL", &right["AWS_ENDPOINT_URL"]["http://".len()..], "to the server's URL, such as"),
    ] {
        pool.rig.env.insert(variable, value.into());
        is_told(&pool, remedy);
        pool.rig.env = right.clone();
    }
    pool.create(&[]).ok();
}

#[test]
fn without_keys_in_a_profile_it_says_so_and_takes_none_from_elsewhere() {
    let mut pool = Pool::bare("db");
    use_profile(&mut pool, 1, "site");
    let (keys, endpoint) = (keys(&Account::usual()), format!("endpoint_url={}\n", pool.proxy.endpoint));
    is_told(&pool, "add aws_access_key_id and aws_secret_access_key");
    save(&pool, "config", format!("[default]\n{endpoint}{keys}[profile site]\ncredential_process = touch ran\n"));
    is_told(&pool, "add aws_access_key_id and aws_secret_access_key");
    assert!(!pool.path("ran").exists());
    fs::create_dir(pool.path("home/.aws/credentials")).unwrap();
    is_told(&pool, "make it a file of AWS settings that you may read");
    fs::remove_dir(pool.path("home/.aws/credentials")).unwrap();
    save(&pool, "credentials", format!("[site]\n{keys}"));
    is_told(&pool, "set endpoint_url");
    save(&pool, "config", format!("[profile site]\n{endpoint}"));
    pool.create(&[]).ok();
}

#[test]
fn keys_in_the_name_of_a_bucket_are_refused_and_not_shown() {
    let (mut pool, account) = (Pool::bare("db"), Account::usual());
    use_profile(&mut pool, 1, &format!("{}:{}", account.key, account.secret));
    let refusal = pool.create(&[]);
    assert!(!refusal.err.contains(&account.key) && !refusal.err.contains(&account.secret), "{refusal:?}");
    refusal.refused(&["must not hold keys; put them in a profile"]);
    use_profile(&mut pool, 1, "site");
    save(&pool, "config", format!("[site]\nendpoint_url={}\n{}", pool.proxy.endpoint, keys(&account)));
    pool.create(&[]).ok();
}

#[test]
fn keys_reach_no_disk_output_log_or_table_of_mounts() {
    let account = Account::new();
    let mut pool = Pool::of(&account, "dddbb");
    use_profile(&mut pool, 4, "site");
    save(&pool, "config", format!("[site]\nendpoint_url={}\n{}", pool.proxy.endpoint, keys(&account)));
    pool.rig.env.insert("PEELFS_LOG", "trace".into());
    fs::write(pool.path("hook"), format!("#!/bin/sh\nenv | grep ^PEELFS >> {:?}\n", pool.path("events"))).unwrap();
    fs::set_permissions(pool.path("hook"), PermissionsExt::from_mode(0o755)).unwrap();
    let mut said = vec![pool.create(&[]).ok(), pool.mount("on_event=hook")];
    pool.fill();
    account.revoke();
    write_synced(&pool.file("meanwhile"), &noise(9, MIB));
    eventually("the keys are refused", || pool.path("events").exists() && pool.disk_status(4)["hindrance"] == "keys");
    for command in ["status mnt", "status mnt --json", "status mnt --prometheus", "repair mnt", "history mnt --json"] {
        said.push(pool.peelfs(command.split(' ')));
    }
    said.push(run(Command::new("cat").args(["/proc/mounts", &format!("/proc/{}/cmdline", pool.pid())])).ok());
    account.restore();
    pool.unmount();

    let mut places: Vec<_> =
        said.iter().map(|ran| ("an output".to_string(), format!("{ran:?}").into_bytes())).collect();
    let files = walk(&pool.path("")).into_iter().filter(|path| path.is_file() && !path.starts_with(pool.path("home")));
    places.extend(files.map(|path| (path.display().to_string(), fs::read(path).unwrap())));
    for bucket in pool.buckets.values() {
        places.extend(bucket.objects("").into_keys().map(|object| (object.clone(), bucket.get(&object))));
    }
    assert!(fs::read_to_string(pool.path("state/peelfs.log")).unwrap().contains("refuses the keys"));
    for (place, bytes) in places {
        let text = String::from_utf8_lossy(&bytes);
        assert!(!text.contains(&account.key) && !text.contains(&account.secret), "{place} has a key");
    }
}
