//! What is said about backups, and the manual's line for `authorized_keys`, through a real sshd.

use crate::script::follow;

/// Defines `other`, which makes and mounts one more pool, and some checks.
const POOLS: &str = r#"
other() { mkdir $1; drives size=${2-16m} $1.{0,1,2}; peelfs create $1.?; peelfs mount $1.? $1; }
fails() { ! "$@"; }
same() { diff -r --no-dereference "$@"; }
newest() { peelfs snapshot list $1 | tail -n 1 | cut -d ' ' -f 1; }
pool 3; other copy
"#;

fn with_pools(script: &str) {
    follow(&[POOLS, script].concat());
}

/// Lines of a script that start sshd in its network namespace. Its key `free` may do anything, and `bound` has the manual's line.
fn sshd() -> String {
    let project = env!("CARGO_MANIFEST_DIR");
    format!(
        r#"ip link set lo up
        mkdir -p upper work; mount -t overlay -o lowerdir=/etc,upperdir=$PWD/upper,workdir=$PWD/work none /etc
        grep -q ^sshd: /etc/passwd || echo sshd:x:65533:65534::/run/sshd:/usr/sbin/nologin >> /etc/passwd
        install -d -m 755 /run/sshd
        for key in host free bound; do ssh-keygen -q -t ed25519 -N '' -f $key; done
        line=$(grep ^restrict, '{project}/docs/backups.md')
        {{ cat free.pub; echo "${{line%% ssh-ed25519*}} $(< bound.pub)" | sed "s|/srv/copy|$PWD/copy|"; }} > authorized_keys
        echo "[127.0.0.1]:2222 $(< host.pub)" > known_hosts
        "$(PATH=$PATH:'{project}/target/tools' command -v sshd)" -f /dev/null -E $PWD/sshd.log -h $PWD/host -p 2222 \
            -o ListenAddress=127.0.0.1 -o AuthorizedKeysFile=$PWD/authorized_keys -o StrictModes=no -o PidFile=none \
            -o PermitRootLogin=prohibit-password -o UsePAM=no -o "SetEnv=PATH=$PATH" -o PermitUserRC=no
        SSH="ssh -F none -p 2222 -o UserKnownHostsFile=known_hosts -o BatchMode=yes -o IdentitiesOnly=yes -o IdentityAgent=none -i"
        eventually $SSH free 127.0.0.1 true
        "#
    )
}

#[test]
fn over_ssh_any_path_is_reached_and_a_dropped_link_is_taken_up() {
    with_pools(&format!(
        r#"{}
        exec 2> >(cat -v >&2)
        odd=$'it\'s $(odd) \xff'; mkdir "$odd"; mount --bind copy "$odd"
        over() {{ peelfs backup mnt "127.0.0.1:$PWD/$odd" --ssh "$SSH free" "$@"; }}
        over; same mnt copy; over --verify
        write file 8
        peelfs backup mnt "127.0.0.1:$PWD/$odd" --ssh "sh -c 'echo \$\$ > ssh.pid; exec \"\$@\"' - $SSH free" --limit 1M 2> said &
        eventually eval 'peelfs status mnt | grep "at [3-9]\.. MiB of"'
        kill -9 $(< ssh.pid); fails wait $!; grep "the link to the target has dropped; see that it can be reached" said
        (($(stat -c %s copy/file) == 1 << 20)); shows "repeat it, or give the target up with"
        (($(over --json | grep -oP '"sent_bytes": \K\d+') < 7 << 20)); same mnt copy; healthy

        refused "no pool is mounted at /nowhere" peelfs backup mnt 127.0.0.1:/nowhere --ssh "$SSH free"
        refused "see that the login prints nothing" peelfs backup mnt 127.0.0.1:/nowhere --ssh "sh -c 'echo Welcome to this machine; cat > /dev/null'"
        refused "the source must be mounted on this machine" peelfs backup 127.0.0.1:$PWD/copy mnt
        refused "is no target; give the mount point" peelfs backup mnt -- -oProxyCommand=true:/a
        over; healthy"#,
        sshd()
    ));
}

#[test]
fn with_the_manuals_line_a_sender_cannot_delete_or_change_a_snapshot() {
    with_pools(&format!(
        r#"{}
        over() {{ peelfs backup mnt 127.0.0.1:$PWD/copy --ssh "$SSH bound"; }}
        peelfs set copy keep_daily=2; over; good=$(newest copy)
        for command in "peelfs snapshot release copy $good" "peelfs snapshot delete $PWD/copy $good" "peelfs promote $PWD/copy" \
            "peelfs set $PWD/copy keep_daily=1" "touch $PWD/ran"; do
            $SSH bound 127.0.0.1 "$command" < /dev/null | grep -ac "the stream is cut after 0 bytes"
        done
        for _ in 1 2 3 4; do head -c 100K /dev/urandom > mnt/file; over; done
        peelfs snapshot release mnt $(newest mnt); peelfs snapshot delete mnt $(newest mnt); rm mnt/file
        refused "has no snapshot in common with the source; back up to a new" over
        [[ ! -e ran ]]; says "keeps 2 daily" peelfs status copy; same expected copy/.peelfs/snapshots/$good; fails touch copy/own

        other new; peelfs backup copy new --snapshot $good; peelfs promote new; same expected new
        echo later > new/note; peelfs backup new copy; same new copy"#,
        sshd()
    ));
}

#[test]
fn of_a_target_that_is_full_or_cannot_be_written() {
    with_pools(
        r#"peelfs backup mnt copy; first=$(newest copy)
        for _ in 1 2; do delete file; write file 11; peelfs backup mnt copy; done
        cp -r expected before; delete file; write file 11
        refused "is full; delete some of its snapshots or add a disk" peelfs backup mnt copy
        same before copy; says "has a part of the next" peelfs status copy
        refused "or is receiving one that starts from it" peelfs snapshot delete copy $first..
        peelfs snapshot delete copy $(ls copy/.peelfs/snapshots | head -n -1)
        peelfs unmount copy; peelfs mount -o ro copy.? copy
        refused "cannot be written; mount it without" peelfs backup mnt copy
        peelfs unmount copy; peelfs mount copy.? copy; peelfs backup mnt copy; same mnt copy; healthy

        cp -r expected whole; delete file; write file 11; fails peelfs backup mnt copy
        peelfs receive --abort copy; fails says "has a part of the next" peelfs status copy
        fails peelfs backup mnt copy; peelfs promote copy; same whole copy; echo own > copy/own"#,
    );
}

#[test]
fn of_a_target_with_files_of_its_own() {
    with_pools(
        r#"echo own > copy/own
        refused "which a backup would replace; name an empty pool" peelfs backup mnt copy
        refused "is the source itself; name another pool" peelfs backup mnt mnt
        exec 3<> copy/own; rm copy/own
        refused "open for writing; stop them" peelfs backup mnt copy
        exec 3>&-; peelfs backup mnt copy; common=$(newest copy)
        refused "which only its source changes" peelfs snapshot create copy
        obey "peelfs promote" copy; echo own > copy/own
        refused "or give up the changes with" peelfs backup mnt copy; also $common
        peelfs unmount copy; obey "peelfs snapshot rollback" copy.? --to $common; peelfs mount copy.? copy
        write file 1; peelfs backup mnt copy; same mnt copy; grep own copy/.peelfs/snapshots/before-rollback-*/own; healthy"#,
    );
}

#[test]
fn of_folders_that_are_left_out() {
    with_pools(
        r#"mkdir -p mnt/films/old; echo film > mnt/films/old/a
        refused "backups cannot leave out the whole pool" peelfs set mnt backup=off
        peelfs set mnt/films backup=off
        refused "set backup=on there first" peelfs set mnt/films/old backup=on
        peelfs snapshot create mnt one; peelfs send mnt one | peelfs receive copy
        peelfs promote copy; peelfs set copy/films backup=on; echo other > copy/films/b
        refused "which backups used to leave out; set backup=off" peelfs backup copy mnt
        peelfs set copy/films backup=off; peelfs backup copy mnt; peelfs promote mnt; grep film mnt/films/old/a

        other whole; other part; peelfs set mnt/films backup=on; peelfs snapshot create mnt two
        peelfs set mnt/films backup=off; peelfs send mnt two | peelfs receive part
        peelfs set mnt/films backup=on; peelfs send mnt two | peelfs receive whole
        peelfs snapshot create mnt three; peelfs send mnt three --from two > stream
        refused "the stream counts on a folder that" peelfs receive part < stream
        obey "peelfs backup" mnt part; same mnt part"#,
    );
}

#[test]
fn a_restore_that_was_cut_short_is_warned_of_at_each_step() {
    with_pools(
        r#"peelfs backup mnt copy; first=$(newest copy); write more 14; peelfs backup mnt copy; last=$(newest copy)
        other small 8m; fails peelfs backup copy small
        says "if this is a restore, repeat it before you change anything" peelfs promote small; also "files of \`$first"
        refused "the target is full" peelfs backup copy small; peelfs promote small
        says "if its files are still wanted, hold it in the target" peelfs backup small copy; also "snapshot \`$last"
        peelfs snapshot hold copy $last; same expected copy/.peelfs/snapshots/$last
        fails says "which the source lacks" peelfs backup small copy"#,
    );
}

#[test]
fn a_restore_after_a_swap_of_roles_brings_all_that_the_target_has() {
    with_pools(
        r#"mkdir mnt/films; peelfs set mnt/films backup=off; peelfs backup mnt copy
        peelfs promote copy; echo work > copy/note; peelfs backup copy mnt; good=$(newest copy); peelfs promote mnt
        echo spoilt > mnt/note; peelfs backup mnt copy
        peelfs set mnt/films backup=on; echo film > mnt/films/a; peelfs backup mnt copy
        other new; peelfs backup copy new; same mnt new
        for pool in copy new; do grep work $pool/.peelfs/snapshots/$good/note; done"#,
    );
}

#[test]
fn a_folder_that_is_left_out_inside_another_does_not_hinder_handing_back() {
    with_pools(
        r#"for outer in backup snapshots; do for inner in backup snapshots; do
            mkdir -p mnt/$outer/$inner; echo film > mnt/$outer/$inner/a; peelfs set mnt/$outer/$inner $inner=off
        done; peelfs set mnt/$outer $outer=off; done
        cp -r mnt/. expected; peelfs backup mnt copy; peelfs promote copy; echo work | tee copy/note > expected/note
        peelfs backup copy mnt; peelfs backup copy mnt; peelfs promote mnt; same expected mnt; peelfs backup mnt copy
        peelfs get mnt/backup/snapshots | grep '^snapshots  *off'"#,
    );
}

#[test]
fn of_a_folder_that_only_the_targets_snapshots_leave_out() {
    with_pools(
        r#"mkdir mnt/cache; peelfs set mnt/cache snapshots=off; echo own > mnt/cache/a
        peelfs backup mnt copy; peelfs promote copy; peelfs set copy/cache snapshots=on backup=off
        python3 -c 'import os; os.setxattr("copy/cache", "user.a", b"b")'
        refused "give it that setting in the source too, and release and delete" peelfs backup copy mnt; also "at /cache"
        peelfs set copy/cache snapshots=off; peelfs snapshot release copy $(newest copy); peelfs snapshot delete copy $(newest copy)
        peelfs backup copy mnt; peelfs promote mnt; grep own mnt/cache/a"#,
    );
}

#[test]
fn of_streams() {
    with_pools(
        r#"peelfs snapshot create mnt one; write file 3; peelfs snapshot create mnt two
        peelfs send mnt one > one; peelfs send mnt two --from one > two
        refused "is not older than the snapshot to send" peelfs send mnt one --from two
        says "a stream is not for a terminal; send it" script -qec "peelfs send mnt one" /dev/null
        says "does not come from a terminal; give it" script -qec "peelfs receive copy" /dev/null
        peelfs send mnt two 2> said | true; ((PIPESTATUS[0] == 1)); grep "the stream cannot be written" said
        refused "the stream is for another base: the target lacks" peelfs receive copy < two
        refused "is no stream of peelfs" peelfs receive copy < expected/file
        { head -c 8 one; printf '\2'; tail -c +10 one; } > later
        refused "use a newer release at this end" peelfs receive copy < later
        touch copy/own; rm copy/own; peelfs receive copy < one
        head -c 2500K two > cut; { cat cut; printf xx; tail -c +2560003 two; } > damaged
        refused "and what has arrived is passed over" peelfs receive copy < cut; also "cut after 2560000 bytes"
        refused "the stream is damaged between its bytes" peelfs receive copy < damaged
        same mnt/.peelfs/snapshots/one copy; peelfs receive copy < two; same mnt copy
        refused "already" peelfs receive copy < one; healthy"#,
    );
}

#[test]
fn of_failures_delays_and_targets_that_are_given_up() {
    with_pools(
        r#"printf '#!/bin/sh\necho "$PEELFS_EVENT" >> %s/events\n' $PWD > hook; chmod +x hook
        peelfs unmount mnt; mounts on_event=$PWD/hook
        peelfs backup mnt copy --overdue 1s; shows "run it, with a longer --overdue"
        eventually grep -x backup-overdue events
        peelfs status mnt --prometheus | grep '^peelfs_backup_overdue{.* 1$'
        write file 4; peelfs backup mnt copy --overdue 30d --limit 100K & shows "to $PWD/copy: at "
        refused "is running already; wait for it" peelfs backup mnt copy
        kill $!; eventually grep -x backup-failed events
        says " left" script -qec "peelfs backup mnt copy --limit 4M" /dev/null; also " MiB of "; healthy

        peelfs unmount copy; fails peelfs backup mnt copy; peelfs unmount mnt; mounts; shows "has failed"
        mkdir fresh; drives size=16m fresh.{0,1,2}; peelfs create fresh.?; peelfs mount fresh.? copy
        old=$(newest mnt); says "if that pool is gone for good, release" peelfs backup mnt copy
        peelfs snapshot release mnt $old; peelfs backup mnt copy; [[ ! -e mnt/.peelfs/snapshots/$old ]]
        peelfs unmount copy; fails peelfs backup mnt copy; shows "give the target up with"
        refused "name it as its status does" peelfs backup --forget mnt elsewhere
        peelfs backup --forget mnt copy; says "no snapshots" peelfs snapshot list mnt; healthy"#,
    );
}

#[test]
fn of_damage_at_either_end() {
    with_pools(
        r#"spoil() { for shard in $(find "$@" -type f); do head -c $(stat -c %s $shard) /dev/urandom 1<> $shard; done; }
        refused "run the backup without --verify first" peelfs backup mnt copy --verify
        peelfs backup mnt copy; peelfs unmount copy; spoil copy.[01]/shards; peelfs mount copy.? copy
        refused "then write each such file afresh in the source" peelfs backup mnt copy --verify
        also "unreadable-in-target /file"; shows "the last comparison found 1 difference"
        cp --reflink=never expected/file mnt/file; peelfs backup mnt copy; peelfs backup mnt copy --verify; healthy

        peelfs unmount mnt; find d[01]/shards -type f | sort > old; mounts; write doomed 1; peelfs unmount mnt
        spoil $(find d[01]/shards -type f | sort | comm -13 old -); mounts
        refused "reconnect the source's disks, or delete the file" peelfs backup mnt copy; also "/doomed cannot be read"
        delete doomed; peelfs snapshot release mnt $(newest mnt); peelfs snapshot delete mnt $(newest mnt)
        peelfs backup mnt copy; same mnt copy"#,
    );
}
