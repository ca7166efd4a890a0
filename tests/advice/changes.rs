//! The remedies that come with a change of disks or layout, and with cancelling one.

use peelfs::pool::{Access, DiskName, Pool, PoolOptions, media, medium};

use crate::actions::delete_shards;
use crate::common::*;
use crate::operator::Operator;
use crate::script::follow;

#[test]
fn of_a_new_disk_that_will_not_do() {
    follow(
        r#"pool 4; write more 3
        drives size=3m small
        refused "to take over; use a larger disk" peelfs disk replace mnt d0 small
        drives size=16m,ro locked
        ln -s loop loop
        unusable() { refused "$1" peelfs disk replace mnt d0 $2; also "name a directory that you may write to"; }
        unusable "cannot be used (" locked; unusable "cannot be made (" locked/new; unusable "cannot be listed (" loop

        mkdir mnt/{upper,work} lower overlay
        mount -t overlay -o lowerdir=lower,upperdir=$PWD/mnt/upper,workdir=$PWD/mnt/work none overlay
        for command in "add mnt" "replace mnt d0" "online mnt"; do for path in overlay overlay/new; do
            refused "choose a directory on another drive" timeout 60 peelfs disk $command $path
        done done
        umount overlay; rmdir mnt/upper; rm -r mnt/work

        mkdir e0
        says "mount it at another path and move the disk to it" peelfs disk replace mnt d0 e0
        shows "no drive is mounted there"
        drives size=16m other
        says "misses $PWD/other; name it with the other disks from now on" peelfs disk replace mnt e0 other
        also "from now on, in fstab or the pool's settings file too"
        peelfs unmount mnt; peelfs mount d? other mnt
        healthy
        [[ $said != *warning* ]]

        drives size=16m e1
        says "wider stripes would hold" peelfs disk add mnt e1
        obey "peelfs rebalance"
        healthy"#,
    );
}

#[test]
fn of_room_that_is_stranded() {
    follow(
        r#"pool 4 --locality 2; write more 20
        resize size=32m d0; resize size=32m d1; resize size=32m d2; shows "widths   when full"
        [[ $said != *stranded* ]]
        drives size=32m e0; says "a wider layout would hold" peelfs disk add mnt e0; advice=$said
        says "a wider layout would hold" peelfs rebalance mnt
        said=$advice; obey "peelfs reshape"; healthy

        for drive in d1 d2 d3; do resize size=64m $drive; done; peelfs reshape mnt; write most 70
        resize size=64m d0; resize size=64m e0; shows "there is room for"; advice=$said
        pull d0; refused "a rebalance needs every disk" peelfs rebalance mnt; put_back d0; healthy
        said=$advice; obey "peelfs rebalance"; healthy; [[ $said != *stranded* ]]"#,
    );
}

#[test]
fn of_a_reshape_that_shrinks_the_pool_or_does_not_fit() {
    follow(
        r#"pool 4 --tolerate 1; write more 20
        refused "; add disks first" peelfs reshape mnt --tolerate 2 --locality 4
        also "reshape with \`--tolerate 2 --locality 2\`, which fits"
        refused "reshape with \`--tolerate 2 --locality 2\`, which fits" peelfs reshape mnt --tolerate 3
        says "where it now holds" peelfs reshape mnt --tolerate 2 --locality 2; healthy
        says "" peelfs reshape mnt --tolerate 1; [[ $said != *"where it now holds"* ]]; healthy"#,
    );
}

#[test]
fn of_a_change_that_is_held_up() {
    follow(
        r#"pool 4; write more 4; cramped e0
        refused "waits for room" peelfs disk replace mnt d0 e0
        says "(not happening: change)" peelfs status mnt; ((code == 3))
        refused "waits for room" peelfs repair mnt
        resize nr_inodes=1000 e0; peelfs repair mnt; healthy"#,
    );
}

#[test]
fn of_too_little_room() {
    follow(
        r#"pool 5 --tolerate 1 --locality 1
        total=$(df -m --output=size mnt | tail -1)
        fill() { head -c $((total * 9 / 10))M /dev/zero | tee expected/large > mnt/large; sync mnt; }
        fill
        no_room() { refused 'delete files, add a disk, or use `peelfs disk replace`' peelfs disk remove mnt $1; }
        no_room d0; drives size=16m e0; peelfs disk replace mnt d0 e0
        no_room d1; drives size=16m e1; peelfs disk add mnt e1; peelfs disk remove mnt d1
        no_room d2
        reshape() { peelfs reshape mnt --tolerate 2 --locality 1; }
        refused "delete files or add a disk first" reshape
        delete large
        peelfs disk remove mnt d2
        reshape
        healthy"#,
    );
}

#[test]
fn of_disks_that_are_away() {
    follow(
        r#"pool 6 --locality 3
        pull d0
        refused "reconnect or replace the others first" peelfs disk remove mnt d1
        put_back d0; healthy

        pull d0 d1
        refused "reconnect or replace them, or give --locality" peelfs reshape mnt --tolerate 1
        reshape() { peelfs reshape mnt --tolerate 1 --locality 2; }
        refused "than the new layout tolerates; reconnect or replace" reshape
        also "$PWD/d0 first"
        drives size=16m e0; peelfs disk replace mnt d0 e0
        reshape
        put_back d1; healthy"#,
    );
}

#[test]
fn of_removing_a_dead_disk_that_the_layout_needs() {
    follow(
        r#"pool 4
        pull d0
        refused 'first run `peelfs reshape` with' peelfs disk remove mnt d0
        also "would be left; "; also '`--tolerate 2 --locality 1`'
        obey "peelfs reshape" mnt --tolerate 2 --locality 1
        peelfs disk remove mnt d0
        healthy"#,
    );
}

#[test]
fn a_disk_that_was_rebuilt_on_the_others_does_not_count_as_one_that_stays() {
    follow(
        r#"pool 5 --locality 2
        delete file
        pull d0; peelfs repair mnt
        refused "reconnect or replace the others first" peelfs disk remove mnt d1
        put_back d0; healthy
        peelfs disk remove mnt d1
        write file 1; healthy"#,
    );
}

#[test]
fn of_two_disks_with_one_last_path() {
    follow(
        r#"pool 6
        pull d0 d1; mount --bind drives/d1 d0; peelfs disk online mnt d0 || true; pull d0
        drives size=16m e0 e1
        refused 'name it by the id that `peelfs status` shows' peelfs disk replace mnt d0 e0
        ids=($(peelfs status mnt | awk '$3 == "missing" { print $2 }'))
        for at in 0 1; do peelfs disk replace mnt ${ids[at]} e$at; done
        healthy"#,
    );
}

#[test]
fn of_the_most_disks() {
    follow(
        r#"refused "at most 256" peelfs create --locality 2 many{0..256}
        peelfs create --locality 2 many{0..255} &> /dev/null
        peelfs mount 'many*' mnt; mkdir expected; write file 1
        refused "disks; remove one first" peelfs disk add mnt many256
        peelfs disk remove mnt many0 > /dev/null
        peelfs disk add mnt many256
        healthy"#,
    );
}

#[test]
fn of_a_replace_that_is_held_up() {
    follow(
        r#"pool 4; write more 4
        cramped e0; drives size=16m e1
        refused "waits for room" peelfs disk replace mnt d0 e0
        refused 'let that end, or first undo it with `peelfs cancel`' peelfs disk replace mnt d0 e1
        obey "peelfs cancel" mnt
        peelfs disk replace mnt d0 e1
        healthy

        refused "waits for room" peelfs disk replace mnt d1 e0
        peelfs disk offline mnt d1
        shows 'take it back with `peelfs disk online`, and'
        peelfs disk online mnt d1
        resize nr_inodes=999 e0; peelfs repair mnt
        healthy"#,
    );
}

#[test]
fn of_cancelling_the_replace_of_a_disk_that_is_away() {
    follow(
        r#"pool 4; write more 4
        cramped e0; pull d0
        refused "waits for room" peelfs disk replace mnt d0 e0
        shows "stays in the pool until"
        [[ $said != *"leave it connected"* ]]
        refused "bring back $PWD/d0 first" peelfs cancel mnt
        also 'first, or let the change end and use `peelfs disk replace`'
        put_back d0; shows "online, leaving"
        peelfs cancel mnt
        healthy

        drives size=16m e1; pull d0
        refused "waits for room" peelfs disk replace mnt d0 e0
        refused "or let the change end" peelfs cancel mnt
        resize nr_inodes=999 e0; peelfs repair mnt; healthy
        peelfs disk replace mnt e0 e1
        healthy"#,
    );
}

#[test]
fn of_a_new_drive_that_dies_in_a_replace() {
    let operator = Operator::on_drives(4, &[]);
    let (rig, new) = (&operator.rig, operator.rig.path("failing"));
    rig.tmpfs(&new, 16);
    rig.mount("");
    let gate = Gate::new(rig, &new, |_| Verdict::Fail);
    rig.peelfs(["disk", "replace", "mnt", "d0", "failing"]).refused(&["whole; replace it with another drive"]);
    drop(gate);
    operator.types("peelfs disk replace MOUNTPOINT d0 NEW").ok();
    operator.ends_healthy();
}

/// Has `record` begin changes that no job has worked on yet, and returns why they cannot be cancelled.
fn refusal_to_cancel(operator: &Operator, record: impl FnOnce(&Pool)) -> String {
    let pool = Pool::open(&media(&operator.rig.disks).unwrap(), PoolOptions::new(Access::Write)).unwrap();
    record(&pool);
    let refusal = pool.canceller.cancel().unwrap_err().to_string();
    pool.close().unwrap();
    refusal
}

#[test]
fn of_cancelling_an_add_that_the_layout_has_come_to_need() {
    let mut operator = Operator::of(Rig::bare(4), &[]);
    operator.rig.mount("");
    std::fs::remove_file(operator.rig.file("file")).unwrap();
    operator.expected.clear();
    operator.rig.unmount();
    let new = operator.rig.path("d4");
    std::fs::create_dir(&new).unwrap();
    let refusal = refusal_to_cancel(&operator, |pool| {
        pool.membership.add_disk(&medium(&new).unwrap()).unwrap();
        pool.membership.reshape(&pool.forecast.choose_layout(None, None).unwrap(), false).unwrap();
        // So it is when the reshape has ended, and the new disk has yet to get its share.
        pool.store().committer.configure(|config| config.undo.layout = None).unwrap();
    });
    assert!(refusal.contains("let the change end, then use `peelfs reshape` and `peelfs disk remove`"), "{refusal}");
    operator.rig.disks.push(new);
    operator.rig.mount("");
    operator.ends_healthy();
    operator.types("peelfs reshape MOUNTPOINT --locality 2 && peelfs disk remove MOUNTPOINT d4").ok();
    operator.ends_healthy();
}

#[test]
fn of_a_cancel_that_would_leave_too_few_disks_to_write() {
    let mut operator = Operator::of(Rig::bare(4), &[]);
    let (rig, new) = (&operator.rig, operator.rig.path("d4"));
    std::fs::create_dir(&new).unwrap();
    let refusal = refusal_to_cancel(&operator, |pool| {
        (0..2).for_each(|disk| rig.pull(disk));
        eventually("both are missed", || {
            pool.watcher.look(true);
            pool.reporter.away().len() == 2
        });
        let old = pool.membership.find_disk(&DiskName::new(rig.disks[0].clone().into())).unwrap();
        pool.membership.replace_disk(old, &medium(&new).unwrap()).unwrap();
    });
    assert!(refusal.contains("d0 first") && refusal.contains("or let the replace end"), "{refusal}");
    rig.put_back(1);
    operator.rig.disks[0] = new;
    operator.rig.mount("");
    operator.ends_healthy();
}

#[test]
fn of_cancelling_a_reshape_that_the_first_release_began() {
    let operator = Operator::of(Rig::bare(4), &[]);
    let refusal = refusal_to_cancel(&operator, |pool| {
        pool.membership.reshape(&pool.forecast.choose_layout(Some(1), None).unwrap(), false).unwrap();
        pool.store().committer.configure(|config| config.undo.layout = None).unwrap();
    });
    assert!(refusal.contains("choose one with `peelfs reshape`"), "{refusal}");
    operator.rig.mount("");
    operator.types("peelfs reshape MOUNTPOINT --tolerate 2").ok();
    operator.ends_healthy();
}

/// A pool of four drives whose reshape to `flags` cannot end, since its only file is damaged.
pub fn with_a_reshape_that_is_stuck(flags: &str) -> Operator {
    let mut operator = Operator::on_drives(4, &[]);
    delete_shards(&operator.rig, 1..4);
    operator.rig.mount("");
    operator.types(&format!("peelfs reshape MOUNTPOINT {flags}")).exits(4);
    operator.expected.clear();
    operator
}

#[test]
fn of_cancelling_a_reshape_whose_room_has_been_used() {
    let operator = with_a_reshape_that_is_stuck("--tolerate 1");
    let rig = &operator.rig;
    write_synced(&rig.file("large"), &vec![1; 32 * MIB]);
    rig.peelfs(["cancel", "mnt"]).refused(&["delete files first, or let the change end"]);
    sh(&rig.mnt, "rm large; sync .");
    let said = rig.peelfs(["cancel", "mnt"]).exits(4).out;
    assert!(said.contains("may not be moved back yet, as `peelfs status` shows"), "{said}");
    let line = operator.reads(peelfs::pool::ActionKind::DeleteDamaged, &[]);
    sh(&rig.mnt, "rm file");
    operator.follows(&line, "repair");
    operator.ends_healthy();
    assert_eq!(operator.status().layout.t, 2);
}
