# shellcheck shell=bash
# What the scripts of an operator are written in. They run in the rig's directory, in namespaces of their own.
set -eu

# A copy of another test's pool or drive would keep that from being unmounted.
for point in $(findmnt -rno TARGET,FSTYPE | awk '/\/peelfs-test-|fuse\.peelfs$/ { print $1 }' | tac); do
    umount -cil "$(printf %b "$point")" 2> /dev/null || true
done
mount -t tmpfs -o mode=755 none "$PWD"
cd "$PWD"
mkdir bin drives mnt
# The daemons that end with the script leave their sockets there.
install -d -m 700 /run/peelfs
mount -t tmpfs -o mode=700 none /run/peelfs
# faketime names a semaphore after its process id, and fails if an earlier script's process has left one of that name.
mount -t tmpfs none /dev/shm
# `mount` looks for the program only in the system's directories, and other users may not reach it where it was built.
touch bin/peelfs
mount --bind "$PEELFS" bin/peelfs
mount --rbind bin /usr/local/bin
PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
trap 'tail -n 20 state/peelfs.log >&2 || true' EXIT

eventually() {
    local -
    set +x
    local end=$((SECONDS + 90))
    until "$@" &> /dev/null; do
        ((SECONDS < end)) || { "$@" >&2 && break; echo "never happened; it said: ${said-}" >&2; return 1; }
        sleep 0.05
    done
}

# Runs a command that must say $1. It leaves all that it said in $said, and its exit code in $code.
says() {
    said=$("${@:2}" 2>&1) && code=0 || code=$?
    also "$1"
}
also() { [[ $said == *"$1"* ]]; }
refused() { says "$@" && ((code == 1 || code == 2)); }
shows() { eventually says "$1" peelfs status mnt; }

# Runs the last command that began with $1 in what was said, with any further arguments.
obey() {
    local command=$1${said##*"$1"}
    also "$1" && eval "${command%%[\`$'\n']*}" '"${@:2}"'
}

# Mounts drives with the options $1, which can be pulled and put back.
drives() {
    for drive in "${@:2}"; do
        mkdir "$drive" "drives/$drive"
        mount -t tmpfs -o "$1" none "drives/$drive"
        put_back "$drive"
    done
}
# A replace onto this one is held up half-way, until it is resized.
cramped() { drives size=16m,nr_inodes=24 "$1"; }
resize() { mount --options-mode ignore -o "remount,$1" "drives/$2"; }
pull() { umount -l "$@"; peelfs status mnt &> /dev/null || true; }
put_back() { for drive; do mount --bind "drives/$drive" "$drive"; done; }

# Writes $2 MiB to the file $1 of the pool, a stripe at a time, and keeps a copy.
write() {
    for _ in $(seq "$2"); do head -c 1M /dev/urandom | tee -a "expected/$1" >> "mnt/$1"; sync "mnt/$1"; done
}
delete() { rm "mnt/$1" "expected/$1"; sync mnt; }

# The first disks of a pool are d0, d1 …, and those that come later e0, e1 …
mounts() { peelfs mount -o "${1-}" "$PWD/[de]?" mnt; }
# Makes a pool on $1 drives with any flags, and mounts it.
pool() {
    mkdir expected
    for ((disk = 0; disk < $1; disk++)); do drives size=16m "d$disk"; done
    peelfs create "${@:2}" d?
    mounts ""
    write file 1
}
daemon() { { peelfs status mnt --json || true; } | grep -oP '"pid": \K\d+'; }

is_settled() {
    said=$(peelfs status mnt) && ! grep -E '^(action|waiting|job|access) |leaving' <<< "$said"
}
healthy() {
    eventually is_settled
    diff -r expected mnt
}
set -x
