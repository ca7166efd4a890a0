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

#[test]
fn of_a_list_of_edges() {
    follow(
        r#"graph() { printf "$1" | peelfs code --graph -; }
        refused "save the edges as UTF-8, one a line" graph '0\0 \0001\0'
        refused "it holds no edges; write one a line" graph ''
        refused "write two vertices, as in" graph '0 1\n1 2\nnote\n2 0'
        graph '0 1\n1 2\n#note\n2 0'
        refused "write one edge a line" graph '0 1 2\n1 0 2\n2 0 1'
        graph '0 1\n1 2\n2 0'
        refused "name them all, the vertices" graph 'a,b\n7,0,1\n8,1,2\n9,2,0'
        graph 'id,source,target\n7,0,1\n8,1,2\n9,2,0'
        refused "give every edge a weight, or none" graph '0 1 5\n1 2\n2 0 5'
        graph '0 1 5\n1 2 5\n2 0 5'"#,
    );
}

#[test]
fn of_vertices_whose_names_look_alike() {
    follow(
        r#"graph() { printf '%s\n' "$1 Bo" "Bo Cy" "Cy Di" "Di $1" "Cy $2" "$2 Ed" "Ed Di" | peelfs code --graph -; }
        says "if they are one, spell them alike" graph Anna ANNA; ((code == 0))
        says "are different vertices" graph $'Ren\xc3\xa9' $'Rene\xcc\x81'
        says "" graph Anna Anna; [[ $said != *warning* ]] && ((code == 0))"#,
    );
}
