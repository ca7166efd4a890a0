//! Only one machine mounts a pool at a time, and another takes its turn when it has gone.

use std::time::{Duration, Instant};

use crate::common::*;
use crate::fixture::*;

/// A lease that no test could wait out.
const ENDLESS: &str = "io_timeout=1h";

#[test]
fn another_machine_needs_only_the_buckets_and_their_keys_and_does_not_wait_after_an_unmount() {
    let pool = Pool::filled(BUCKETS, ENDLESS);
    let expected = snapshot(&pool.mnt);
    pool.unmount();
    let second = Machine::start("second", &pool);
    second.mount("");
    second.assert_whole(&expected);
    write_synced(&second.mnt.join("first"), &noise(7, MIB));
    let expected = snapshot(&second.mnt);
    second.unmount();

    // The first still has an index, of the pool as it was.
    pool.mount("");
    pool.assert_whole(&expected);
}

#[test]
fn a_second_machine_is_refused_by_name_while_the_first_is_alive() {
    let pool = Pool::filled("bbb", "");
    pool.unmount();
    let (first, second) = (Machine::start("holder-of-it", &pool), Machine::start("second", &pool));
    first.mount("io_timeout=20s");
    for refusal in [second.start_mount("").finish(), second.on_disks(&["repair"])] {
        let message = refusal.exits(1).err;
        let last = message.lines().last().unwrap();
        assert!(last.contains("in use by holder-of-it") && last.contains("unmount it there first"), "{message}");
    }
    assert!(second.proxy.log().iter().all(Request::only_reads));

    write_synced(&first.mnt.join("after"), &noise(7, MIB));
    let expected = snapshot(&first.mnt);
    first.assert_whole(&expected);
    first.unmount();
    second.mount("");
    second.assert_whole(&expected);
}

#[test]
fn a_second_machine_takes_over_when_the_lease_of_one_that_crashed_has_run_out() {
    let pool = Pool::filled(BUCKETS, "");
    pool.unmount();
    let (first, second) = (Machine::start("first", &pool), Machine::start("second", &pool));
    let began = Instant::now();
    first.mount("io_timeout=12s");
    write_synced(&first.mnt.join("last"), &noise(7, MIB));
    let expected = snapshot(&first.mnt);
    drop(first);

    // It is the holder's lease that counts. The server gives its age in whole seconds.
    second.mount(ENDLESS);
    assert!(began.elapsed() > Duration::from_secs(11));
    assert_same(&snapshot(&second.mnt), &expected);
    write_synced(&second.mnt.join("after"), &noise(8, MIB));
    second.assert_whole(&snapshot(&second.mnt));
}

#[test]
fn a_lease_lasts_five_minutes_unless_the_mount_chooses_or_release_0_2_has_had_the_bucket() {
    let pool = Pool::bare("db");
    pool.create(&[]).ok();
    let bucket = &pool.buckets[&1];
    let newest = || {
        let key = bucket.objects("lease/").into_keys().next().unwrap();
        (serde_json::from_slice::<serde_json::Value>(&bucket.get(&key)).unwrap(), key)
    };
    let seconds_with = |options| {
        pool.mount(options);
        pool.unmount();
        number(&newest().0["millis"]) / 1000
    };
    assert_eq!(["io_timeout=30s", "lease=20m,io_timeout=30s", ""].map(seconds_with), [30, 1200, 300]);
    let (mut lease, key) = newest();
    lease.as_object_mut().unwrap().remove("default_millis").unwrap();
    bucket.put(&[key], lease.to_string().as_bytes());
    assert_eq!(["", ""].map(seconds_with), [30, 30]);
}

#[test]
fn the_same_machine_does_not_wait_for_the_lease_of_a_daemon_that_has_ended() {
    let pool = Pool::filled("bbb", "");
    let expected = snapshot(&pool.mnt);
    pool.unmount();
    let machine = Machine::start("only", &pool);
    machine.mount(ENDLESS);
    machine.kill_daemon();
    machine.mount("");
    machine.assert_whole(&expected);
}

#[test]
fn of_two_machines_that_mount_at_once_only_one_writes() {
    let pool = Pool::filled("bbb", "");
    pool.unmount();
    let machines = ["one", "other"].map(|host| Machine::start(host, &pool));
    let mounts = machines.each_ref().map(|machine| {
        machine.proxy.hinder(Rule::new(Fault::Hold).on("PUT", "/lease/"));
        machine.start_mount("lease=15s")
    });
    eventually("both have found the lease free", || machines.iter().all(|machine| !machine.proxy.held().is_empty()));
    for machine in &machines {
        machine.proxy.mend();
        machine.proxy.deliver();
    }
    let ended = mounts.map(Started::finish);
    let winners: Vec<_> = machines.iter().zip(&ended).filter(|(_, ran)| ran.code == 0).collect();
    let [(winner, _)] = winners[..] else { panic!("{ended:#?}") };
    write_synced(&winner.mnt.join("won"), &noise(7, MIB));
    let expected = snapshot(&winner.mnt);
    winner.unmount();
    pool.mount("");
    assert_same(&snapshot(&pool.mnt), &expected);
}
