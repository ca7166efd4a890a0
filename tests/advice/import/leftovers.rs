//! What stays in the sources, and is listed.

use std::fs::File;

use super::fixture::*;
use crate::common::*;
use crate::script::follow;

#[test]
fn names_that_clash_stay_and_the_target_keeps_its_own() {
    let rig = Rig::mounted(3);
    script(
        &rig,
        "mkdir -p a/{mixed,taken,private} b/private; chmod 700 a/private
        for file in {a,b}/twice a/mixed/inner b/mixed {a,mnt}/other a/taken/inner mnt/taken a/fine b/private/file; do
            echo $file > $file
        done
        ln a/twice a/link; ln a/other a/other2
        # Only its bytes tell this one from a finished copy, and only its mode the next.
        echo 1 > a/alike; echo 2 > mnt/alike; touch -r a/alike mnt/alike
        echo 1 > a/mode; cp -a a/mode mnt; chmod 600 mnt/mode
        mkdir a/escape outside; touch a/escape/file; ln -s ../outside mnt/escape",
    );
    let before = ["a", "b", "mnt"].map(|name| snapshot(&rig.path(name)));
    let ran = rig.peelfs(MOVE).exits(1);
    let left = [
        "a/alike exists",
        "a/escape exists",
        "a/link linked",
        "a/mixed duplicate",
        "a/mode exists",
        "a/other exists",
        "a/other2 linked",
        "a/taken exists",
        "a/twice duplicate",
        "b/mixed duplicate",
        "b/private attributes",
        "b/twice duplicate",
    ];
    assert_eq!(listed(&rig, &ran, "left"), left);
    assert!(ran.err.contains("see to what is listed, and run this again"));
    for (name, mut before) in ["a", "b", "mnt"].into_iter().zip(before) {
        let mut after = snapshot(&rig.path(name));
        for files in [&mut before, &mut after] {
            files.retain(|path, _| !path.starts_with("private") && !path.ends_with("fine"));
        }
        assert_same(&after, &before);
    }
    assert_eq!(script(&rig, "cat mnt/fine mnt/private/file; ls outside"), "a/fine\nb/private/file\n");

    let planned = rig.peelfs(["import", "a", "b", "--to", "mnt", "--dry-run"]).exits(1).out;
    assert!(planned.contains("another source has this name; rename or delete one"), "{planned}");
    assert!(planned.contains("the pool has something else under this name; rename one"), "{planned}");
    script(&rig, "rm b/twice; mv b/mixed b/mixed2; rm mnt/{alike,mode,other,taken,escape}; chmod 700 b/private");
    rig.peelfs(MOVE).ok();
    assert_emptied(&rig);
    assert_eq!(script(&rig, "stat -c %h mnt/link"), "2\n");
}

#[test]
fn a_file_that_changes_or_is_open_for_writing_stays() {
    // Before its copy has a name, and once that is durable.
    for (call, is_named) in [("utimensat", false), ("fsync", true)] {
        let rig = Rig::mounted(3);
        script(&rig, "mkdir -p a/directory b; echo old > a/directory/file; echo old > b/open");
        let writer = File::options().append(true).open(rig.path("b/open")).unwrap();
        let import = Paused::after(&rig, call, &MOVE);
        script(&rig, "cd a/directory; touch -r file ../../time; echo new > file; touch -r ../../time file; mkdir late");
        let ran = import.finish().exits(1);
        assert_eq!(listed(&rig, &ran, "left"), ["a/directory/file changed", "a/directory/late changed", "b/open busy"]);
        assert!(ran.out.contains("open for writing; stop the program"));
        assert_eq!(script(&rig, "cat a/directory/file b/open"), "new\nold\n");
        assert_eq!(rig.file("directory/file").exists(), is_named);
        drop(writer);
        script(&rig, "rm -f mnt/directory/file");
        // A program that another test is just starting holds a copy of the writer for a moment.
        eventually("all is moved", || rig.peelfs(MOVE).code == 0);
        assert_eq!(script(&rig, "cat mnt/directory/file mnt/open"), "new\nold\n");
    }
}

#[test]
fn a_store_into_a_mapping_that_changes_no_time_is_noticed() {
    let rig = Rig::mounted(3);
    rig.tmpfs(&rig.path("a"), 1);
    script(&rig, "mkdir b; echo old > a/file");
    let import = Paused::after(&rig, "fsync", &MOVE);
    script(
        &rig,
        r#"python3 -c 'import mmap, os; m = mmap.mmap(os.open("a/file", os.O_RDWR), 0); m[0]; m[:3] = b"new"'"#,
    );
    assert_eq!(listed(&rig, &import.finish().exits(1), "left"), ["a/file changed"]);
    assert_eq!(script(&rig, "cat a/file"), "new\n");
}

#[test]
fn an_original_stays_if_its_copy_is_changed_or_deleted_meanwhile() {
    let rig = Rig::mounted(3);
    script(&rig, "mkdir a b; echo 1 > a/changed; echo 2 > a/deleted");
    let import = Paused::after(&rig, "fsync", &MOVE);
    script(&rig, "echo 3 > mnt/changed; rm mnt/deleted");
    assert_eq!(listed(&rig, &import.finish().exits(1), "left"), ["a/changed exists", "a/deleted unwritable"]);
    assert_eq!(script(&rig, "cat a/changed a/deleted mnt/changed"), "1\n2\n3\n");
}

#[test]
fn disks_other_filesystems_and_the_files_of_snapraid_are_not_taken() {
    follow(
        r#"
        drives size=16m a b
        peelfs create a/pool b; peelfs mount a/pool b mnt
        mkdir a/old; peelfs create a/old/d0 a/old/d1; rm a/old/d1/label.?
        mkdir a/{other,view,bound} {a,b}/lost+found
        mount -t tmpfs none a/other; mount --bind mnt a/view; mount --bind a/pool a/bound
        touch 'b/lost+found/#12' a/other/file a/file b/film a/{snapraid.2-parity,.snapraid.content}
        before=$(find a/old -type f)
        refused 'it is another filesystem; import it by itself' peelfs import --move a b --to mnt
        also "left     $PWD/a/other: "; also 'fsck has put files here; look at them'
        for name in a/{pool,bound,view,old/d0,old/d1,lost+found,snapraid.2-parity,.snapraid.content} b/{journal,label.a}; do
            also "skipped  $PWD/$name: "
        done
        [ "$(cd mnt; echo $(find . -mindepth 1 | sort))" = './file ./film ./old' ]
        [ "$(find a/old -type f)" = "$before" ]
        peelfs import --move a/other --to mnt/other; umount a/other; rmdir a/other; rm 'b/lost+found/#12'
        peelfs import --move a b --to mnt
        peelfs scrub mnt
        "#,
    );
}
