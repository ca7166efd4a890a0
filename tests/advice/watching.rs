//! The messages of `top` and `web`.

use crate::common::*;

#[test]
fn of_top_without_a_terminal() {
    let rig = Rig::mounted(2);
    rig.peelfs(["top", "mnt"]).refused(&["for a file or a pipe, use `peelfs iostat`"]);
    assert!(rig.peelfs(["iostat", "mnt", "--count", "1"]).ok().out.contains("latency"));
}

#[test]
fn of_a_page_that_cannot_be_served() {
    let rig = Rig::mounted(2);
    rig.peelfs(["web", "mtn", "--listen", "127.0.0.1:0"]).refused(&["name where a pool is mounted, or nothing for"]);
    let first = Web::of(&rig, &[]);
    rig.peelfs(["web", "mnt", "--listen", &first.address]).refused(&["choose another with --listen"]);
    let by_name = |web: &Web| http(&web.address, "GET / HTTP/1.1\r\nHost: nas.example").unwrap();
    assert!(by_name(&first).body.contains("start it with --host NAME"));
    assert_eq!(by_name(&Web::of(&rig, &["--host", "nas.example"])).code, 200);
}

/// The unit's own command line, without root's powers as the unit has it, and where it can see no other test's pool.
#[test]
fn the_service_finds_a_pool_that_is_mounted_after_it() {
    let unit = include_str!("../../systemd/peelfs-web.service");
    let line = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    assert_eq!(line("CapabilityBoundingSet="), "");
    let (defaults, start) = (line("Environment="), line("ExecStart=/usr/bin/"));
    crate::script::follow(&format!(
        r#"ip link set lo up; {defaults}
        setpriv --bounding-set=-all --inh-caps=-all --no-new-privs {start} > /dev/null &
        get() {{ exec 3<> /dev/tcp/127.0.0.1/9476 && printf 'GET %s HTTP/1.0\r\nHost: localhost\r\n\r\n' "$1" >&3 && cat <&3; }}
        eventually says '[]' get /api/pools
        pool 3
        eventually says 'peelfs_disk_free_bytes{{' get /metrics
        peelfs unmount mnt
        eventually says '/mnt"}} 0' get /metrics"#
    ));
}
