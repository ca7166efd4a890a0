//! Real programs on a mount: rsync, git and SQLite.

use std::fs;

use crate::common::*;

/// Leaves the pool with four of its six disks and no index, so that nothing can come from a cache.
fn lose_two_disks(rig: &Rig) {
    rig.unmount();
    rig.delete_index();
    rig.pull(0);
    rig.pull(3);
    rig.mount("");
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_second_rsync_finds_nothing_to_change() {
    need_root();
    let rig = Rig::mounted(6);
    let source = rig.path("source");
    fs::create_dir(&source).unwrap();
    fs::write(source.join("large"), noise(1, 20 * MIB + 1)).unwrap();
    sh(
        &source,
        r#"cp -a /usr/include/linux headers
        mkdir -p shared/inner; chown 1001:2000 shared; chmod 3775 shared
        setfacl -m u:1002:rwx -m d:g:2000:rx shared; echo inherits > shared/file
        ln large shared/inner/twin; ln -s ../nowhere dangling; chown -h 1003 dangling
        touch empty $'odd \xff\nname'; mkfifo fifo; mknod device c 1 3; truncate -s 9M sparse
        echo program > setuid; chown 1001 setuid; chmod 6755 setuid; setcap cap_net_raw+ep setuid
        setfattr -n user.note -v 0x00ff00 large; setfattr -n trusted.note -v kept shared
        touch -d '1931-02-03 04:05:06.789' empty; touch -d 2100-01-01 sparse"#,
    );
    let rsync = |flags: &str| sh(&source, &format!("rsync -aHAX --delete --itemize-changes {flags} ./ ../mnt/copy"));
    assert!(rsync("").lines().count() > walk(&source).len());
    assert_eq!(rsync(""), "");

    sh(&source, "rm -r headers/netfilter; echo more >> large; setfattr -x user.note large; setfacl -b shared/file");
    assert_ne!(rsync("--inplace --no-whole-file"), "");
    lose_two_disks(&rig);
    assert_eq!(rsync("--checksum"), "");
    assert_eq!(sh(&rig.file("copy"), "stat -c %h large; getcap setuid"), "2\nsetuid cap_net_raw=ep\n");
}

#[test]
#[ignore = "needs git: run tests/full"]
fn git_clones_collects_and_checks_a_repository() {
    let rig = Rig::mounted(6);
    let git = |script: &str| {
        let setup = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test
            unset GIT_DIR GIT_INDEX_FILE GIT_WORK_TREE";
        sh(&rig.path(""), &format!("{setup}\n{script}"))
    };
    git("git init -q -b main origin; cd origin; cp -a /usr/include/linux .; ln -s linux link
        for step in 1 2 3; do echo $step >> linux/fs.h; git add .; git commit -qm $step; done");
    let head = git("git clone -q --no-local origin mnt/clone; cd mnt/clone; git checkout -qb work
        for step in 1 2 3; do sed -i \"1i $step\" linux/a*.h; git commit -qam \"work $step\"; done
        git checkout -q main; git rm -qr linux/netfilter; git commit -qm prune; git merge -q --no-edit work >&2
        git clone -q . ../linked; git gc -q --aggressive --prune=now; git rev-parse HEAD");
    let check = "for clone in clone linked; do (cd mnt/$clone
        git fsck --full --strict --no-dangling; git status --porcelain; git rev-parse HEAD); done";
    assert_eq!(git(check), head.repeat(2));
    lose_two_disks(&rig);
    assert_eq!(git(check), head.repeat(2));
    assert!(git("git -C mnt/clone count-objects").starts_with("0 objects"));
}

#[test]
#[ignore = "needs sqlite3: run tests/full"]
fn sqlite_keeps_every_transaction_of_concurrent_writers_in_wal_mode() {
    let rig = Rig::mounted(6);
    let sql = |statements: &str| sh(&rig.mnt, &format!("sqlite3 -bail -cmd '.timeout 60000' db \"{statements}\""));
    let schema = "pragma journal_mode=wal; create table log(writer, step, body, hash);
        create index by_hash on log(hash); create table total(n); insert into total values(0)";
    assert_eq!(sql(schema), "wal\n");
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let transaction = |step| {
                format!(
                    "begin immediate; insert into log values({writer}, {step}, randomblob(9000), null);
                    update log set hash = sha3(body) where rowid = last_insert_rowid();
                    update total set n = n + 1; commit;"
                )
            };
            let script: String = (0..100).map(transaction).collect();
            scope.spawn(move || sql(&format!("pragma synchronous=full; pragma wal_autocheckpoint=50; {script}")));
        }
        for _ in 0..20 {
            assert_eq!(sql("select n - (select count(*) from log) from total"), "0\n");
        }
    });
    let check = "pragma integrity_check; select n from total;
        select count(distinct writer * 100 + step) from log where hash = sha3(body)";
    assert_eq!(sql(check), "ok\n400\n400\n");
    rig.kill(nix::sys::signal::Signal::SIGKILL);
    rig.mount("");
    assert_eq!(sql(check), "ok\n400\n400\n");
    sql("vacuum");
    lose_two_disks(&rig);
    assert_eq!(sql(check), "ok\n400\n400\n");
}
