//! What an import keeps.

use super::fixture::*;
use crate::common::*;
use crate::script::follow;

#[test]
fn a_copy_and_then_a_move_keep_everything_and_inherit_nothing() {
    let rig = Rig::mounted(3);
    make_branches(&rig);
    script(&rig, "setfacl -m d:u:1234:rwx mnt; chgrp 1235 mnt; chmod g+s mnt; chmod 750 a; chown 9:9 a");
    let before = ["a", "b"].map(|branch| snapshot(&rig.path(branch)));

    let planned = rig.peelfs(["import", "a", "b", "--to", "mnt/new", "--dry-run", "--json"]).ok().json();
    assert!(walk(&rig.mnt).is_empty());
    let copied = rig.peelfs(["import", "a", "b", "--to", "mnt/new", "--json"]).ok().json();
    assert_eq!((&copied["files"], &copied["bytes"]), (&planned["files"], &planned["bytes"]));
    assert_imported(&rig, "mnt/new");
    assert_eq!(["a", "b"].map(|branch| snapshot(&rig.path(branch))), before);
    assert_eq!(script(&rig, "stat -c '%a %u %g' mnt/new; getfacl -s mnt/new"), "750 9 9\n");
    assert_eq!(script(&rig, "stat -c %b mnt/new/{hole,sparse}"), "0\n8\n");

    let moved = rig.peelfs(["import", "--move", "a", "b", "--to", "mnt/new", "--json"]).ok().json();
    assert_eq!((&moved["files"], &moved["present_files"]), (&copied["files"], &copied["files"]));
    assert_emptied(&rig);
    rig.remount("");
    assert_imported(&rig, "mnt/new");
}

#[test]
fn a_compressed_and_encrypted_pool_is_read_back_too() {
    let rig = Rig::bare(6);
    make_branches(&rig);
    std::fs::write(rig.path("b/text"), text(40 * MIB)).unwrap();
    script(&rig, "cp -a b/text expected; echo key > key");
    rig.create(&["--encrypt", "--key-file", "key"]).ok();
    rig.mount("compress=lz4,key_file=key");
    assert!(rig.peelfs(MOVE).ok().err.contains("a key file that lies in a source is moved too"));
    assert_emptied(&rig);
    assert_imported(&rig, "mnt");
}

#[test]
fn depth_length_and_holes_have_no_limit() {
    let rig = Rig::mounted(3);
    let descend = |top: &str, step: &str, last: &str| {
        let program = format!("import os\nos.chdir('{top}')\nfor _ in range(300): {step}os.chdir('d' * 100)\n{last}");
        script(&rig, &format!("ulimit -n 64; python3 -c \"{program}\""))
    };
    script(&rig, "mkdir a b; truncate -s 8T b/vast; echo end >> b/vast; mkdir b/many; touch b/many/{1..4200}");
    descend("a", "os.mkdir('d' * 100); ", "open('deep', 'w').write('found')");
    script(&rig, &format!("ulimit -n 64; {PEELFS} import --move a b --to mnt"));
    assert_emptied(&rig);
    assert_eq!(descend("mnt", "", "print(open('deep').read())"), "found\n");
    assert_eq!(
        script(&rig, "tail -c 4 mnt/vast; stat -c %s mnt/vast; ls mnt/many | wc -l"),
        "end\n8796093022212\n4200\n"
    );
}

#[test]
fn a_user_moves_what_is_theirs_and_leaves_the_rest() {
    follow(
        r#"
        install -d -o 1000 -g 1000 home; cd home
        mknod -m 666 ../fuse c 10 229; mount --bind ../fuse /dev/fuse
        as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups env PEELFS_STATE_DIR="$PWD/state" "$@"; }
        as_user bash -ec 'mkdir -p mnt a/locked/inner a/closed; peelfs create d0 d1; peelfs mount d0 d1 mnt
            echo 1 > a/locked/inner/file; setfattr -n user.x -v y a/locked/inner/file; setfacl -m u:7:r a/locked/inner/file
            chmod 444 a/locked/inner/file; echo 2 > a/locked/hidden; chmod 0 a/locked/hidden a/closed
            chmod 555 a/locked/inner a/locked; touch -d 2001-01-01 a/locked'
        echo 3 > a/roots; mkdir a/theirs; install -o 1000 -g 1000 a/roots a/theirs/file
        refused 'a/roots: its owner, mode or extended attributes cannot be kept' as_user peelfs import --move a --to mnt
        also 'a/locked/hidden: it cannot be read'
        also 'a/closed: it cannot be read'
        also 'a/theirs/file: it is in the pool, but cannot be deleted here'
        [ ! -e a/locked/inner ]; [ -e a/roots ]; as_user test ! -e mnt/roots
        [ "$(as_user getfattr --only-values -n user.x mnt/locked/inner/file)" = y ]
        as_user chmod 700 a/locked/hidden a/closed; rm -r a/roots a/theirs
        as_user peelfs import --move a --to mnt
        [ -z "$(ls -A a)" ]
        [ "$(as_user stat -c '%a %Y' mnt/locked)" = "555 $(date -d 2001-01-01 +%s)" ]
        [ "$(as_user cat mnt/locked/inner/file mnt/locked/hidden)" = $'1\n2' ]
        "#,
    );
}
