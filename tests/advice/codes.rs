//! The remedies about layouts, of `code`, `plan`, `create` and `demo`.

use crate::script::follow;

#[test]
fn of_requests_for_a_layout() {
    follow(
        r#"for command in code plan; do
            refused "add disks, or tolerate at most 2" peelfs $command --disks 3 --tolerate 3
            peelfs $command --disks 3 --tolerate 2; peelfs $command --disks 4 --tolerate 3
            refused "locality 2 or tolerance 1 would fit" peelfs $command --disks 4 --tolerate 2 --locality 3
            also " would fit"
            peelfs $command --disks 4 --tolerate 2 --locality 2; peelfs $command --disks 4 --tolerate 1 --locality 3
        done
        refused "lower r or t" peelfs code --tolerate 40 --locality 40
        peelfs code --tolerate 1 --locality 40; peelfs code --tolerate 40 --locality 1
        refused "for a picture; use --format dot" peelfs code --tolerate 2 --locality 200 --format svg
        peelfs code --tolerate 2 --locality 200 --format dot > /dev/null

        mkdir a b; touch file
        refused "is named twice; name each disk once" peelfs plan a b ./a
        refused "name each drive by where it is mounted" peelfs plan a file
        peelfs plan a b
        refused "set TMPDIR" env TMPDIR=nowhere peelfs demo
        TMPDIR=$PWD peelfs demo"#,
    );
}

#[test]
fn of_a_pool_without_redundancy() {
    follow(
        r#"mkdir expected; drives size=16m d0
        refused "name more disks, or give --tolerate 0" peelfs create d0
        refused "repairs nothing; leave out --locality" peelfs create --tolerate 0 --locality 2 d0
        peelfs create --tolerate 0 d0; mounts; write file 1
        refused "; unmount it instead" peelfs disk offline mnt d0
        drives size=16m e0; peelfs disk replace mnt d0 e0; healthy"#,
    );
}
