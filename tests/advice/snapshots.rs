//! What is said about snapshots, and the manual's settings for Samba.

use crate::script::follow;

#[test]
fn of_names() {
    follow(
        r#"pool 3
        for name in "" . .. a/b $'a\nb' $(printf %0256d 0); do
            refused "cannot name a snapshot; choose a file name" peelfs snapshot create mnt "$name"
        done
        peelfs snapshot create mnt one
        refused "already; choose another name" peelfs snapshot create mnt one
        peelfs snapshot create mnt other
        refused "there is no snapshot" peelfs snapshot delete mnt one another
        says $'\none ' obey "peelfs snapshot list" mnt
        peelfs snapshot delete mnt one
        peelfs snapshot create mnt one; healthy"#,
    );
}

#[test]
fn of_a_file_that_hides_them() {
    follow(
        r#"pool 3; echo mine > mnt/.peelfs
        says "hides the snapshots; rename it" peelfs snapshot create mnt one
        grep mine mnt/.peelfs; mv mnt/.peelfs mnt/mine
        grep mine mnt/.peelfs/snapshots/one/.peelfs; rm mnt/mine; healthy"#,
    );
}

#[test]
fn of_a_rollback() {
    follow(
        r#"pool 3; peelfs snapshot create mnt one; rm mnt/file
        refused "and name its disks for the rollback" peelfs snapshot rollback mnt --to one
        peelfs unmount mnt; pull d1 d2
        refused "the pool cannot be written, since" peelfs snapshot rollback d? --to one
        says "Reconnect" obey "peelfs status" d?
        put_back d1 d2; peelfs snapshot rollback d? --to one
        mounts; healthy"#,
    );
}

#[test]
fn of_a_pool_that_snapshots_have_filled() {
    follow(
        r#"pool 3; mkdir mnt/many; (cd mnt/many; seq -f %0200g 3000 | xargs touch)
        ! cat /dev/urandom > mnt/filler
        peelfs snapshot create mnt one
        shows "deleting a file frees nothing while a snapshot has it"
        rm -r mnt/filler mnt/many 2>&1 | grep -c "No space left"
        take_many() { for number in {1..500}; do peelfs snapshot create mnt $(printf %0255d $number) || return; done; }
        refused "no room to record that; delete a snapshot" take_many
        peelfs unmount mnt
        refused "no room to record that" peelfs snapshot rollback d? --to one
        mounts; peelfs snapshot delete mnt $(ls mnt/.peelfs/snapshots); rm -rf mnt/filler mnt/many
        write other 8; peelfs snapshot create mnt other; healthy"#,
    );
}

#[test]
fn of_damaged_files_that_snapshots_have() {
    follow(
        r#"pool 3; cp mnt/file mnt/clone; peelfs snapshot create mnt one; mv mnt/file mnt/moved; rm mnt/clone
        peelfs snapshot create mnt other; peelfs unmount mnt
        for shard in $(find d[01]/shards -type f); do head -c $(stat -c %s $shard) /dev/urandom 1<> $shard; done
        mounts; says "and each snapshot that has one" peelfs scrub mnt
        printf 'damaged  %s\n' /moved /.peelfs/snapshots/{one/clone,one/file,other/moved} > names
        { peelfs status mnt || true; } | grep ^damaged | diff - names
        rm mnt/moved expected/file; peelfs snapshot delete mnt one other; peelfs repair mnt; healthy"#,
    );
}

/// Lines of a script that serve a share of a page of the manual on loopback, and define `ask` to send it commands.
pub fn samba(page: &str, share: &str) -> String {
    let project = env!("CARGO_MANIFEST_DIR");
    format!(
        r#"mkdir samba
        {{
            printf '%s\n' [global] "interfaces = 127.0.0.1" "bind interfaces only = yes" "map to guest = bad user" \
                "guest ok = yes" "load printers = no" "disable netbios = yes" "log file = $PWD/samba/log" \
                {{lock\ directory,state\ directory,cache\ directory,pid\ directory,private\ dir,ncalrpc\ dir}}" = $PWD/samba"
            sed -n '/^\[{share}\]/,/^```/p' '{project}/docs/{page}' | grep -v '```' | sed "s|/srv/pool|$PWD/mnt|"
        }} > smb.conf
        ip link set lo up
        PATH=$PATH:'{project}/target/tools' smbd --configfile smb.conf
        ask() {{ smbclient --configfile smb.conf -N -I 127.0.0.1 //127.0.0.1/{share} -c "$1"; }}
        eventually ask ls"#
    )
}

#[test]
fn samba_shows_them_as_previous_versions() {
    follow(&format!(
        r#"pool 3; echo old > mnt/note; peelfs unmount mnt; mounts allow_other,keep_daily=7
        eventually bash -c "grep old mnt/.peelfs/snapshots/*/note"
        echo newer > mnt/note; peelfs snapshot create mnt; echo newest > mnt/note
        {}
        for version in $(ask "allinfo note" | grep ^@GMT- | sort) .; do ask "get $version/note got"; cat got; done > all
        [[ $(< all) == $'old\nnewer\nnewest' ]]"#,
        samba("snapshots.md", "pool")
    ));
}

#[test]
fn of_a_pool_with_snapshots_that_metadata_has_filled() {
    follow(
        r#"mkdir expected; drives size=8m d0 d1 d2; peelfs create d?; mounts; peelfs snapshot create mnt one
        fill() { local -; set +x; python3 -c '
import itertools, os
for name in itertools.count():
    open(f"mnt/{name}", "w").close(); os.setxattr(f"mnt/{name}", "user.a", bytes(3000))'; }
        says "No space left" fill
        shows "deleting a file frees nothing while a snapshot has it"
        peelfs snapshot delete mnt one; find mnt -type f -delete; healthy"#,
    );
}

#[test]
fn a_name_can_be_typed_as_it_is_printed() {
    follow(
        r#"pool 3; peelfs snapshot create mnt $'caf\xe9'
        says 'caf\xe9 ' peelfs snapshot list mnt
        peelfs snapshot diff mnt 'caf\xe9'
        peelfs unmount mnt; peelfs extract d? --snapshot 'caf\xe9' --to out; mounts
        peelfs snapshot create mnt 'caf\xe9'
        refused "and how another is printed; for the first write" peelfs snapshot delete mnt 'caf\xe9'
        peelfs snapshot delete mnt "$(cut -d "'" -f 2 <<< "$said")"
        test -d mnt/.peelfs/snapshots/$'caf\xe9'
        peelfs snapshot delete mnt 'caf\xe9'; says "no snapshots" peelfs snapshot list mnt

        mkdir $'e\xe9'; peelfs disk add mnt $'e\xe9'; shows 'e\xe9 '
        peelfs disk remove mnt 'e\xe9'; healthy"#,
    );
}

#[test]
fn of_a_schedule_that_is_lowered_or_not_kept() {
    follow(
        r#"pool 3; peelfs unmount mnt
        printf '#!/bin/sh\necho "$1 $PEELFS_JOB" >> "$0.heard"' > hook; chmod +x hook
        ago() { faketime -m --exclude-monotonic -f -$1d peelfs mount -f -o "$2" d? mnt 2>> log & eventually test -e mnt/file; }
        for days in 102 101 100; do ago $days keep_daily=2; write file 1; peelfs unmount mnt; wait $!; done
        grep "the scheduled snapshot .* has expired" log

        says "to keep them, mount the pool with" mounts keep_daily=1
        also "with keep_daily=2 before"; shows "keep_daily=2 before"; peelfs unmount mnt
        mounts keep_daily=2; healthy; [[ $said != *"keeps fewer"* ]]

        peelfs snapshot delete mnt $(ls mnt/.peelfs/snapshots); peelfs unmount mnt; mounts
        ! cat /dev/urandom > mnt/filler
        peelfs unmount mnt; mounts keep_daily=2,on_event=hook
        says "the pool is full; delete files or snapshots, or add a disk to it" peelfs status mnt; ((code == 3))
        eventually grep "schedule-missed snapshot" hook.heard
        rm mnt/filler; healthy; cmp mnt/.peelfs/snapshots/*/file mnt/file"#,
    );
}

#[test]
fn the_manuals_backups_read_only_what_has_changed() {
    let page = include_str!("../../docs/snapshots.md").split("## Back up a snapshot").nth(1).unwrap();
    let blocks: Vec<_> = page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let [once, nightly] = [0, 1].map(|block| blocks[block].replace("/srv/pool", "$TOP/mnt").replace("/srv", "$TOP"));
    // One change comes between the snapshot and the programs. Borg is asked which files it has read.
    let nightly = nightly
        .replace("\ncd $TOP/mnt/", "\n$1\ncd $TOP/mnt/")
        .replace("borg create", "borg 2> $TOP/borg.said create --list --filter AM");
    follow(&format!(
        r#"pool 3; TOP=$PWD; mkdir -p mnt/a/b; write big 4
        echo 1 > mnt/a/b/still; echo 1 > mnt/a/late; echo 1 > mnt/a/newest; sleep 2
        {once}
        night() {{
            {nightly}
            cd $TOP
        }}
        late() {{ echo 2 > mnt/a/late; sleep 0.1; }}
        fetched() {{ peelfs status mnt --prometheus | awk '/^peelfs_disk_read_bytes/ {{ sum += $NF }} END {{ print sum }}'; }}
        night late
        echo new > mnt/a/b/new; peelfs unmount mnt; mounts; before=$(fetched)
        night true
        (($(fetched) - before < 1 << 20))
        grep -q a/b/new borg.said; ! grep -E 'big|still' borg.said || exit 1
        [[ $(tar -tf $(ls tar/*.tar | tail -n 1) | grep -v '/$' | sort | xargs) == "./a/b/new ./a/late" ]]
        mkdir untarred; for archive in tar/*.tar; do tar -g /dev/null -C untarred -xf $archive; done
        diff -r untarred mnt"#
    ));
}
