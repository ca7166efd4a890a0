//! Sources and targets that an import refuses, before it has changed anything.

use crate::script::follow;

#[test]
fn a_wrong_source_or_target_is_refused() {
    follow(
        r#"
        pool 3
        mkdir -p a/inner mnt/folder bound sealed; echo 1 | tee a/new > expected/new
        refused 'name a directory that you can read' peelfs import absent --to mnt
        refused 'name a directory that you can read' peelfs import a/new --to mnt
        refused 'name a directory, or a new name in one' peelfs import a --to mnt/absent/new
        refused 'name a directory, or a new name in one' peelfs import a --to mnt/file
        refused 'is in no mounted pool; mount the pool' peelfs import a --to bound
        refused 'use mv or cp inside a pool' peelfs import --move mnt --to mnt/folder
        mount --bind mnt bound
        refused 'use mv or cp inside a pool' peelfs import --move bound --to mnt
        umount bound; rmdir mnt/folder

        ln -s a link; mount --bind a/inner bound
        for twice in a link a/inner bound; do refused 's source once' peelfs import --move a $twice --to mnt; done
        umount bound; rmdir a/inner

        mkdir other; peelfs create other/d0 other/d1; ln -s d0/journal shortcut; mount --bind d1/shards bound
        for disk in other/d0 d0/shards shortcut bound; do
            refused 'name the directories that hold your files' peelfs import --move $disk --to mnt
        done

        mount --bind -o ro a sealed
        refused 'make it writable, or leave out --move' peelfs import --move sealed --to mnt

        peelfs unmount mnt; mounts ro
        refused 'the pool is read-only' peelfs import a --to mnt --dry-run
        peelfs unmount mnt; mounts

        mkdir mnt/.peelfs-import; touch mnt/.peelfs-import/mine
        refused 'let its owner finish theirs, or give it another name' peelfs import a --to mnt
        mv mnt/.peelfs-import/mine .; rmdir mnt/.peelfs-import
        peelfs import sealed --to mnt
        healthy
        "#,
    );
}

#[test]
fn what_belongs_in_a_folder_with_settings_stays_until_that_is_the_target() {
    follow(
        r#"
        pool 3
        mkdir -p a/films/old mnt/films expected/films/old; echo 1 | tee a/films/old/film > expected/films/old/film
        peelfs set mnt/films snapshots=off
        refused 'import into that folder by itself, or remove its settings for now' peelfs import --move a --to mnt
        peelfs import --move a/films --to mnt/films
        healthy
        "#,
    );
}

#[test]
fn mergerfs_is_copied_from_without_its_disks_and_never_moved_from() {
    follow(
        r#"
        mkdir a b merged view; echo 1 > a/one; echo 2 > b/two
        peelfs create a/pool b/pool; peelfs mount a/pool b/pool mnt
        mergerfs "$PWD/a:$PWD/b" merged
        refused 'name its branches instead' peelfs import --move merged --to mnt
        says "skipped  $PWD/merged/pool: " peelfs import merged --to mnt
        [ "$(echo mnt/*)" = 'mnt/one mnt/two' ]

        # Here each file of the pool would pass for its own copy.
        mergerfs "$PWD/a:$PWD/mnt" view
        refused 'take the pool out of that view' peelfs import view --to mnt
        [ "$(ls -A mnt)" = $'one\ntwo' ]
        peelfs import --move a b --to mnt
        [ "$(cat mnt/one mnt/two)" = $'1\n2' ]
        "#,
    );
}
