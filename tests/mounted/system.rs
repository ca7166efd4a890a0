//! peelfs as part of a system: systemd, fstab, users without privileges, terminals and pipes.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::Signal;

use crate::common::*;

const UNITS: [&str; 8] = [
    "peelfs@.service",
    "peelfs-scrub@.service",
    "peelfs-scrub@.timer",
    "peelfs-drives@.target",
    "peelfs-stop@.service",
    "peelfs-backup@.service",
    "peelfs-backup@.timer",
    "peelfs-web.service",
];
const STOP_POOL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/systemd/stop-pool");

fn unit(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("systemd").join(name)).unwrap()
}

/// The command that systemd would run for a unit, given a settings file.
pub fn exec_start(rig: &Rig, name: &str, settings: &[(&str, String)]) -> Command {
    let unit = unit(name);
    let defaults = unit.lines().filter_map(|line| line.strip_prefix("Environment=")).flat_map(|line| line.split(' '));
    let mut variables: BTreeMap<_, _> = defaults.map(|pair| pair.split_once('=').unwrap()).collect();
    variables.extend(settings.iter().map(|(name, value)| (*name, &**value)));
    let words = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/peelfs ")).unwrap().split(' ');
    // A variable without braces is split into words.
    let words = words.flat_map(|word| match word.strip_prefix('$').and_then(|name| variables.get(name)) {
        Some(value) => value.split_whitespace().collect(),
        None => vec![word],
    });
    let mut command = rig.command();
    command.args(words.map(|word| {
        variables.iter().fold(word.to_string(), |word, (name, value)| word.replace(&format!("${{{name}}}"), value))
    }));
    command
}

/// The daemon as systemd would start it, and the socket on which systemd would hear from it.
struct Service(Child, UnixDatagram);

impl Service {
    fn start(rig: &Rig, wait: &str) -> Service {
        let path = rig.path(&format!("notify{wait}"));
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let settings = [
            ("DISKS", rig.path("d?").display().to_string()),
            ("MOUNTPOINT", rig.mnt.display().to_string()),
            ("WAIT", wait.into()),
        ];
        Service(
            exec_start(rig, UNITS[0], &settings).env("NOTIFY_SOCKET", path).stderr(Stdio::null()).spawn().unwrap(),
            socket,
        )
    }

    fn hears(&self, wanted: &str) {
        let mut message = [0; 512];
        loop {
            let len = self.1.recv(&mut message).unwrap();
            let message = String::from_utf8_lossy(&message[..len]);
            if message.contains(wanted) {
                return;
            }
            assert!(!message.contains("READY=1"), "ready before {wanted}");
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs systemd-analyze: run tests/full"]
fn the_units_pass_verification_and_leave_the_mount_visible() {
    let rig = Rig::bare(0);
    for name in UNITS {
        let text = unit(name);
        let local = text.replace("/usr/bin/peelfs", PEELFS).replace("/usr/libexec/peelfs/stop-pool", STOP_POOL);
        fs::write(rig.path(name), local).unwrap();
        let hiding =
            ["Private", "Protect", "ReadOnlyPaths", "ReadWritePaths", "InaccessiblePaths", "MountFlags", "DynamicUser"];
        assert!(!text.lines().any(|line| hiding.iter().any(|option| line.starts_with(option))), "{name}");
    }
    let instances = UNITS.map(|name| rig.path(&name.replace('@', "@media")));
    let verified = run(Command::new("systemd-analyze").args(["verify", "--man=no"]).args(instances)).ok();
    assert!(!verified.err.contains("peelfs") && !verified.out.contains("peelfs"), "{verified:?}");
}

#[test]
fn the_service_waits_for_a_late_disk_and_is_ready_only_when_it_answers() {
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    rig.pull(3);
    let mut service = Service::start(&rig, "1h");
    service.hears("waiting for disks");
    assert!(!is_mounted(&rig.mnt));
    rig.put_back(3);
    service.hears("READY=1");
    fs::write(rig.file("unsynced"), noise(1, MIB)).unwrap();
    rig.adopt();
    run(&mut exec_start(&rig, UNITS[1], &[("MOUNTPOINT", rig.mnt.display().to_string())])).ok();
    fs::write(rig.file("last"), "last").unwrap();
    rig.kill(Signal::SIGTERM);
    service.hears("STOPPING=1");
    assert!(service.0.wait().unwrap().success() && !is_mounted(&rig.mnt));

    rig.pull(3);
    let service = Service::start(&rig, "1s");
    service.hears("READY=1");
    assert_eq!(fs::read(rig.file("last")).unwrap(), b"last");
    rig.peelfs(["status", "mnt"]).exits(3);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_line_of_fstab_works_through_the_real_mount() {
    need_root();
    let rig = Rig::bare(4);
    rig.create(&[]).ok();
    // `mount` looks for the program only in the system's directories, so it gets a /usr/local/bin of its own.
    fs::create_dir(rig.path("bin")).unwrap();
    symlink(PEELFS, rig.path("bin/peelfs")).unwrap();
    let root = rig.path("").display().to_string();
    let line = |name: &str, source: &str, options: &str| {
        fs::write(rig.path(name), format!("{source} {root}mnt fuse.peelfs {options},index={root}state 0 0\n")).unwrap()
    };
    line("glob", &format!("{root}d?"), "defaults,nofail,allow_other,noatime,x-systemd.after=local-fs.target");
    line("list", &format!("{root}d0:{root}d1:{root}d2:{root}d3"), "nosuid,cache=64M");
    line("wrong", &format!("{root}d?"), "turbo");
    let script = r#"mount --bind bin /usr/local/bin
        trap 'umount -l mnt 2>/dev/null || true' EXIT
        for round in 1 2 3; do for table in glob list; do
            mount -T $table $PWD/mnt
            head -c 20000000 /dev/urandom | tee copy > mnt/file
            umount mnt
            mount -T $table $PWD/mnt
            mount -T $table -a
            cmp copy mnt/file
            umount mnt
        done; done
        mount -T list $PWD/mnt; findmnt -no FSTYPE,VFS-OPTIONS mnt; peelfs unmount mnt
        ! mount -T wrong $PWD/mnt"#;
    let mut shell = Command::new("unshare");
    let ran =
        run(shell.args(["-m", "bash", "-euc", script]).current_dir(&root).env("PEELFS_STATE_DIR", rig.path("state")))
            .ok();
    assert!(
        ran.out.starts_with("fuse.peelfs rw,nosuid") && ran.err.contains("unknown mount option `turbo`"),
        "{ran:?}"
    );
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_pool_of_fstab_is_stopped_whether_it_is_in_use_dead_or_not_mounted() {
    let rig = Rig::mounted(4);
    let path = format!("{}:/usr/bin:/bin", Path::new(PEELFS).parent().unwrap().display());
    let stop = || {
        run(Command::new(STOP_POOL).arg(&rig.mnt).env("PATH", &path).env("PEELFS_STATE_DIR", rig.path("state"))).ok();
        assert!(!is_running(rig.pid()));
        assert!(!is_mounted(&rig.mnt));
    };
    rig.remount("commit=1h");
    rig.mount_drive(&rig.path("bound"), &["--bind", rig.mnt.to_str().unwrap()]);
    fs::write(rig.file("unsynced"), noise(1, MIB)).unwrap();
    let _open = fs::File::open(rig.file("unsynced")).unwrap();
    stop();
    stop();
    rig.mount("");
    assert!(fs::read(rig.file("unsynced")).unwrap() == noise(1, MIB));
    rig.kill(Signal::SIGKILL);
    stop();
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_dead_mount_is_not_taken_for_a_closing_pool_whose_device_number_it_got() {
    need_root();
    let mut rig = Rig::bare(6);
    let (closing, dead) = (rig.disks[..3].to_vec(), rig.disks[3..].to_vec());
    for disks in [&closing, &dead] {
        rig.disks = disks.clone();
        rig.create(&[]).ok();
    }
    // The kernel gives out the lowest free number, and other tests mount and unmount too.
    eventually("a device number is used again", || {
        rig.disks = closing.clone();
        rig.mount("commit=1h");
        fs::write(rig.file("unsynced"), "bytes").unwrap();
        let (daemon, device) = (rig.pid(), rig.mnt.metadata().unwrap().dev());
        let stopped = Stopped::new(daemon);
        umount2(&rig.mnt, MntFlags::MNT_DETACH).unwrap();
        rig.disks = dead.clone();
        rig.mount("");
        let is_reused = rig.mnt.metadata().unwrap().dev() == device;
        rig.kill(Signal::SIGKILL);
        eventually("the mount is dead", || fs::read_dir(&rig.mnt).is_err());
        rig.peelfs(["status", "mnt"]).refused(&["has died"]);
        let without_sysfs = ["-m", "sh", "-ec", "mount -t tmpfs none /sys; exec $0 snapshot create mnt stray", PEELFS];
        Started::new(Command::new("unshare").args(without_sysfs).current_dir(rig.path("")))
            .finish()
            .refused(&["has died"]);
        assert!(rig.peelfs(["unmount", "mnt"]).ok().err.contains("had died"));
        drop(stopped);
        eventually("the other daemon ends", || !is_running(daemon));
        is_reused
    });
    rig.disks = closing;
    rig.mount("");
    assert_eq!(fs::read(rig.file("unsynced")).unwrap(), b"bytes");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn unmount_ends_the_daemon_although_a_container_has_a_copy_of_the_mount() {
    let rig = Rig::mounted(4);
    rig.mount_drive(&rig.path("bound"), &["--bind", rig.mnt.to_str().unwrap()]);
    rig.peelfs(["unmount", "mnt"]).refused(&["bound"]);
    sh(&rig.path(""), "umount bound");
    // It lives until its input is closed.
    let mut container = Command::new("unshare")
        .args(["-m", "sh", "-c", "echo in > mnt/file; cat"])
        .current_dir(rig.path(""))
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it has written", || fs::read(rig.file("file")).is_ok_and(|bytes| bytes == b"in\n"));
    rig.unmount();
    assert!(!is_running(rig.pid()) && container.try_wait().unwrap().is_none());
    container.wait().unwrap();
    rig.mount("");
    assert_eq!(fs::read(rig.file("file")).unwrap(), b"in\n");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_user_without_privileges_mounts_through_fusermount3() {
    need_root();
    let rig = Rig::bare(0);
    let home = rig.path("home");
    fs::create_dir(&home).unwrap();
    std::os::unix::fs::chown(&home, Some(65534), Some(65534)).unwrap();
    fs::copy(PEELFS, rig.path("peelfs")).unwrap();
    let as_user = r#"trap 'fusermount3 -uz pool 2>/dev/null || true' EXIT
        mkdir pool; ../peelfs create a b c d; ../peelfs mount a b c d pool
        echo hello > pool/file; rm -r a; ../peelfs disk replace pool a e; ../peelfs scrub pool
        ../peelfs unmount pool; ../peelfs mount b c d e pool; cat pool/file; ../peelfs unmount pool
        ls .local/state/peelfs"#;
    // Most systems let everybody open /dev/fuse. The test has a node of its own for that, and leaves the real one alone.
    rig.tmpfs(&rig.path("dev"), 1);
    let script = r#"mknod -m 666 ../dev/fuse c 10 229; mount --bind ../dev/fuse /dev/fuse
        exec setpriv --reuid=65534 --regid=65534 --clear-groups env -i HOME="$PWD" PATH=/usr/bin:/bin bash -euc "$0""#;
    let ran = run(Command::new("unshare").args(["-m", "bash", "-euc", script, as_user]).current_dir(&home)).ok();
    assert!(ran.out.contains("hello\n") && ran.out.ends_with("peelfs.log\n"), "{ran:?}");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn without_fuse_the_message_says_what_to_change() {
    need_root();
    let rig = Rig::bare(0);
    let script = r#"mount -t tmpfs none /dev; mknod /dev/null c 1 3; exec "$0" demo"#;
    run(Command::new("unshare").args(["-m", "bash", "-euc", script, PEELFS]).env("TMPDIR", &rig.mnt))
        .refused(&["modprobe fuse"]);
    assert!(walk(&rig.mnt).is_empty());
}

#[test]
fn every_command_has_help_with_an_example_and_a_man_page() {
    let rig = Rig::bare(0);
    rig.peelfs(["manuals", "share"]).ok();
    let listed = |command: &[&str]| {
        let help = rig.peelfs([command, &["-h"]].concat()).ok().out;
        let lines = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
        let names = lines.filter(|line| !line.starts_with("   ")).map(|line| line.split_whitespace().next().unwrap());
        names.filter(|name| *name != "help").map(|name| [command, &[name]].concat().join(" ")).collect::<Vec<_>>()
    };
    let commands = [listed(&[]), listed(&["disk"])].concat();
    assert!(commands.len() > 15);
    for command in commands {
        let help = rig.peelfs(command.split(' ').chain(["--help"])).ok().out;
        assert!(
            help.split("Example").nth(1).is_some_and(|example| example.contains(&format!("peelfs {command}"))),
            "{help}"
        );
        assert!(rig.path(&format!("share/man/man1/peelfs-{}.1", command.replace(' ', "-"))).exists());
    }
    assert!(
        sh(&rig.path(""), "source share/bash-completion/completions/peelfs; complete -p peelfs").contains("_peelfs")
    );
    rig.peelfs(["frobnicate"]).exits(2);
}

#[test]
#[ignore = "needs script: run tests/full"]
fn a_terminal_gets_colour_and_progress_and_a_pipe_gets_neither() {
    let rig = Rig::mounted(4);
    write_synced(&rig.file("a"), &noise(1, 200 * MIB));
    let on_terminal = |command: &str, no_color: &str| {
        let mut script = Command::new("script");
        script.args(["-qec", &format!("stty cols 100; {PEELFS} {command}"), "/dev/null"]).current_dir(rig.path(""));
        run(script.env("TERM", "xterm").env("NO_COLOR", no_color)).ok().out
    };
    assert!(on_terminal("status mnt", "").contains('\x1b'));
    assert!(!on_terminal("status mnt", "1").contains('\x1b'));
    // A pool in use makes the scrub last long enough to show its bar.
    let _reader = Spinning::start(&rig.file("a"));
    assert!(on_terminal("scrub mnt", "").contains("scrub ["));
    let piped = rig.peelfs(["scrub", "mnt"]).ok();
    assert!(piped.err.is_empty() && !piped.out.contains('\x1b'));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let rig = Rig::mounted(4);
    for command in [
        "status mnt",
        "status mnt --json",
        "history mnt",
        "plan --disks 8",
        "code --tolerate 4 --locality 6 --format json",
        "--help",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = run(rig.command().args(command.split(' ')).stdout(writer).process_group(0)).ok();
        assert_eq!(ran.err, "", "{command}");
    }
}

#[test]
#[ignore = "needs root: run tests/full"]
fn disks_that_cannot_be_used_are_named() {
    need_root();
    let rig = Rig::bare(2);
    fs::copy(PEELFS, rig.path("peelfs")).unwrap();
    fs::set_permissions(&rig.disks[0], PermissionsExt::from_mode(0o777)).unwrap();
    let as_user = |arguments: &[&str]| {
        run(Command::new(rig.path("peelfs")).args(arguments).current_dir(rig.path("")).uid(65534).gid(65534))
    };
    as_user(&["create", "d0", "d1"]).refused(&["d1", "ermission"]);
    assert!(walk(&rig.disks[0]).is_empty());
    rig.create(&[]).ok();
    as_user(&["status", "d0", "d1"]).refused(&["d0", "ermission"]);
}
