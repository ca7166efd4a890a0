//! `peelfs web` as a server: whom it answers, what it gives away, and what it does when clients or the daemon misbehave.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;

#[test]
fn it_answers_only_to_its_own_names_changes_nothing_and_serves_no_file() {
    let rig = Rig::mounted(3);
    write_synced(&rig.file("secret"), b"the contents");
    let web = Web::of(&rig, &["--host", "nas.example"]);
    let code = |request: &str| http(&web.address, request).unwrap().code;
    for path in ["/", "/metrics", "/api/pools"] {
        let with_host = |host| code(&format!("GET {path} HTTP/1.1\r\nHost: {host}"));
        assert_eq!(
            ["localhost:1", "nas.example", "other.example", "localhost\r\nHost: other.example"].map(with_host),
            [200, 200, 403, 403]
        );
        assert_eq!(code(&format!("GET {path} HTTP/1.0")), 403);
        assert_eq!(code(&format!("GET http://other.example{path} HTTP/1.1\r\nHost: localhost")), 403);
        let with_method = |method| code(&format!("{method} {path} HTTP/1.1\r\nHost: localhost"));
        assert_eq!(["HEAD", "POST", "PUT", "DELETE"].map(with_method), [200, 405, 405, 405]);
    }
    for path in [
        "/secret",
        "/mnt/secret",
        "/../mnt/secret",
        "/api/../secret",
        "/api/usage?pool=/",
        rig.file("secret").to_str().unwrap(),
    ] {
        assert_eq!(web.get(path).code, 404, "{path}");
    }
    assert!(web.get("/").head.contains("content-security-policy: default-src 'none';"));
    assert!(rig.peelfs(["web", "--help"]).ok().out.contains("127.0.0.1:9476]"));
}

#[test]
fn it_tells_when_the_daemon_is_silent_dead_or_unmounted_and_finds_the_next() {
    let rig = Rig::mounted(3);
    let web = Web::of(&rig, &[]);
    let is_down = |words: &str| {
        eventually(words, || web.api("pools", "")["error"].as_str().is_some_and(|error| error.contains(words)));
        let metrics = web.get("/metrics").body;
        let samples = Vec::from_iter(metrics.lines().filter(|line| !line.starts_with('#')));
        assert_eq!(samples, [format!("peelfs_up{{mountpoint=\"{}\"}} 0", rig.mnt.display())]);
    };
    let is_up =
        || eventually("the pool is shown", || web.samples("daemon_pid", &[]) == [f64::from(rig.pid().as_raw())]);
    is_up();
    let stopped = Stopped::new(rig.pid());
    is_down("does not answer");
    drop(stopped);
    is_up();
    rig.kill(Signal::SIGKILL);
    is_down("has died");
    rig.mount("");
    is_up();
    rig.unmount();
    is_down("no pool is mounted");
}

#[test]
fn slow_and_many_clients_hold_up_neither_the_pool_nor_the_next_client() {
    let rig = Rig::mounted(4);
    let web = Web::of(&rig, &[]);
    // These are more than it keeps. Half never end their request, and half never read the answer.
    let connect = |number: usize| {
        let mut stream = TcpStream::connect(&web.address).unwrap();
        stream.write_all([&b"GET / HT"[..], b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"][number % 2]).unwrap();
        stream
    };
    let mut slow = Vec::from_iter((0..600).map(connect));
    assert_eq!(web.samples("up", &[]), [1.0]);
    assert!(!matches!(slow[0].read(&mut [0]), Ok(1)), "the oldest has given way");

    let (is_done, answers) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        for name in ["pools", "io", "usage", "history", "peel"].repeat(4) {
            let (web, is_done, answers) = (&web, &is_done, &answers);
            scope.spawn(move || {
                while !is_done.load(Relaxed) && answers.fetch_add(1, Relaxed) < 5000 {
                    web.api(name, "");
                }
            });
        }
        eventually("the clients are at work", || answers.load(Relaxed) > 40);
        write_synced(&rig.file("a"), &noise(1, 8 * MIB));
        // Each request to the daemon has a thread there. It gets one of each of the five kinds at a time, and the
        // thread of the last may not have ended yet.
        let threads = fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap().flatten();
        let clients =
            threads.filter(|task| fs::read(task.path().join("comm")).is_ok_and(|name| name == b"client\n")).count();
        is_done.store(true, Relaxed);
        assert!(clients <= 2 * 2 * 5, "{clients}");
    });
    rig.unmount();
}

#[test]
fn the_graph_peels_in_an_order_that_works_or_names_what_is_lost() {
    let rig = Rig::bare(8);
    rig.create(&["--locality", "4"]).ok();
    rig.mount("");
    write_synced(&rig.file("a"), &noise(1, 4 * MIB));
    let (web, status) = (Web::of(&rig, &[]), rig.status());
    let without = |disks: &[usize]| {
        let ids = Vec::from_iter(disks.iter().map(|disk| status["disks"][disk]["id"].as_str().unwrap()));
        web.api("peel", &format!("&lose={}", ids.join(",")))
    };
    let numbers =
        |list: &Value| Vec::from_iter(list.as_array().unwrap().iter().map(|one| one.as_u64().unwrap() as usize));

    let peeling = without(&[1, 7]);
    let (slots, disks) = (numbers(&peeling["stripe"]["slots"]), numbers(&peeling["stripe"]["disks"]));
    let mut lost = Vec::from_iter((0..slots.len()).filter(|cell| [1, 7].contains(&disks[slots[*cell]])));
    assert_eq!((lost.len(), &peeling["exposed_bytes"]), (6, &json!(0)));
    for step in peeling["stripe"]["steps"].as_array().unwrap() {
        assert!(numbers(&step["helpers"]).iter().all(|helper| !lost.contains(helper)), "{step}");
        lost.retain(|cell| step["cell"] != *cell);
    }
    assert!(lost.is_empty());

    let peeling = without(&[0, 1, 2, 3, 4]);
    assert!(!numbers(&peeling["stripe"]["unrecoverable"]).is_empty());
    assert!(peeling["exposed_bytes"] == peeling["stored_bytes"] && peeling["stored_bytes"] == 4 * MIB, "{peeling}");
}

#[test]
fn the_manuals_recipe_for_a_textfile_never_keeps_old_figures() {
    let rig = Rig::mounted(3);
    let script =
        include_str!("../../../docs/watching.md").split("#!/bin/sh\n").nth(1).unwrap().split("END").next().unwrap();
    let script =
        script.replace("/srv/metrics/", "").replace("/srv/pool", "mnt").replace("peelfs ", &format!("{PEELFS} "));
    let collect = || {
        run(std::process::Command::new("sh").args(["-c", &script]).current_dir(rig.path("")));
        let text = fs::read_to_string(rig.path("peelfs.prom")).unwrap();
        text.lines()
            .find(|line| line.starts_with("peelfs_state") && line.ends_with(" 1"))
            .unwrap_or_default()
            .to_owned()
    };
    assert!(collect().contains("healthy"));
    rig.pull(0);
    rig.wait_for_disk(0, "missing");
    assert!(collect().contains("degraded"));
    rig.kill(Signal::SIGKILL);
    assert_eq!(collect(), "");
}
