//! Runs the `sh` blocks of the README and of each page under docs/, in order, on a machine made up for them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use crate::common::*;

/// Six drives, and an /etc, /srv and /usr/local/bin that only this script sees. A command that builds, installs or
/// measures cannot run inside a test, so it must be one that a script of the project runs, or name a file of it.
const MACHINE: &str = r#"
mount -t tmpfs none /mnt; mount -t tmpfs none /srv; mount --bind bin /usr/local/bin
mkdir /srv/upper /srv/work; mount -t overlay -o lowerdir=/etc,upperdir=/srv/upper,workdir=/srv/work none /etc
for disk in /mnt/disk{1..6}; do mkdir $disk; mount -t tmpfs -o size=1g none $disk; done
trap 'for point in $(findmnt -nlo TARGET -t fuse.peelfs | grep ^/srv/); do peelfs unmount --force $point; done' EXIT

scripted() { grep -qF -- "$*" "$PROJECT"/{.ci/run,tests/packages} || { echo "no script runs: $*" >&2; return 1; }; }
cargo() {
    case "$*" in
        "run --release -- "*) peelfs "${@:4}" ;;
        "bench --bench "*) test -e "$PROJECT/benches/$3.rs" ;;
        *) scripted cargo "$@" ;;
    esac
}
python3() { command python3 "$PROJECT/$1" --help > /dev/null; }
systemctl() {
    local unit=${*: -1}
    test -e "$PROJECT/systemd/${unit%@*}@.service"
    local DISKS MOUNTPOINT OPTIONS
    source "/etc/peelfs/${unit#*@}.conf"
    ! mountpoint -q "$MOUNTPOINT" || peelfs unmount "$MOUNTPOINT"
    peelfs mount -o "$OPTIONS" "$DISKS" "$MOUNTPOINT"
}
# A cancel needs a change that is under way. This one waits, since its new drive runs out of inodes.
peelfs() {
    if [ "$1" = cancel ]; then
        for file in {1..16}; do head -c 1M /dev/urandom | dd of="$2/$file" conv=fsync status=none; done
        mkdir /mnt/cramped; mount -t tmpfs -o nr_inodes=24 none /mnt/cramped
        command peelfs disk replace "$2" /mnt/disk1 /mnt/cramped 2>&1 | grep "waits for room"
    fi
    command peelfs "$@"
}
set -x
"#;

#[test]
#[ignore = "needs root: run tests/full"]
fn the_commands_in_the_manual_work() {
    need_root();
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = walk(&project.join("docs")).into_iter().filter(|page| page.extension().is_some_and(|end| end == "md"));
    let mut blocks = 0;
    for page in pages.chain([project.join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let script: Vec<_> = text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
        blocks += script.len();
        let rig = Rig::bare(0);
        fs::create_dir(rig.path("bin")).unwrap();
        symlink(PEELFS, rig.path("bin/peelfs")).unwrap();
        // An alert that cannot be sent would keep the pool from being healthy.
        sh(&rig.path("bin"), "printf '#!/bin/sh\\ncat > /dev/null' > mail; chmod +x mail");
        let mut shell = Command::new("unshare");
        shell.args(["-m", "bash", "-eu", "-c", &[MACHINE, &script.concat()].concat()]).current_dir(rig.path(""));
        let ran = run(shell
            .env("PROJECT", project)
            .env("PEELFS_STATE_DIR", rig.path("state"))
            .env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"));
        assert_eq!(ran.code, 0, "{page:?}: {}", ran.err);

        for link in text
            .split("](")
            .skip(1)
            .filter_map(|link| link.split([')', '#']).next())
            .filter(|link| !link.contains("://"))
        {
            assert!(page.with_file_name(link).exists(), "{page:?} links to {link}");
        }
    }
    assert!(blocks > 10);
}
