"""What depends on the kernel and its helpers: a user's mount, mappings, and the NFS server."""

from collections.abc import Iterator

import manual
from machine import Machine, check

AS_USER = """
mkdir pool; peelfs create a b c d; peelfs mount a b c d pool
findmnt -no OPTIONS pool | grep "user_id=$UID,"
cp -a /usr/share/common-licenses pool; peelfs unmount pool
peelfs mount b c d pool; diff -r /usr/share/common-licenses pool/common-licenses
peelfs unmount pool; ! mountpoint pool
"""


def users_mount(machine: Machine) -> Iterator[str]:
    machine.run(f"useradd -m -s /bin/bash user; su - user -c 'bash -ex' <<'END'{AS_USER}END")
    yield "a user mounts, writes, unmounts and reads back through fusermount3"


def mappings(machine: Machine) -> Iterator[str]:
    yield from machine.run("/opt/guest/mappings.py").splitlines()


def nfs(machine: Machine) -> Iterator[str]:
    """Exports one pool as the manual advises and one without `sync`, which shows that the reset can undo something."""
    pools = {"advised": manual.nfs_options(), "plain": "allow_other"}
    for fsid, (name, options) in enumerate(pools.items(), 1):
        # No timed commit may save what the options do not.
        machine.run(f"""
            mkdir -p /srv/{name} /net/{name} /mnt/{name}-disks; peelfs create /mnt/{name}-disks/{{1..4}}
            peelfs mount -o {options},commit=1h /mnt/{name}-disks/* /srv/{name}
            cp /usr/share/common-licenses/GPL-3 /srv/{name}/old; sync /srv/{name}
            echo '/srv/{name} 127.0.0.1(rw,sync,no_root_squash,no_subtree_check,fsid={fsid})' >> /etc/exports
        """)
    machine.run("systemctl restart nfs-server")
    for name in pools:
        machine.run(f"""
            mount -t nfs 127.0.0.1:/srv/{name} /net/{name}; cd /net/{name}
            cp /usr/bin/bash written; mkdir made; mv old renamed
        """)
    machine.cut_power()

    machine.boot()
    machine.run("systemctl is-system-running --wait")
    found = {}
    for name in pools:
        machine.run(f"peelfs mount /mnt/{name}-disks/* /srv/{name}; cmp /usr/bin/bash /srv/{name}/written")
        found[name] = machine.run(f"ls /srv/{name}").split()
    check(found["advised"] == ["made", "renamed", "written"], f"with -o {pools['advised']}: {found['advised']}")
    machine.run("cmp /usr/share/common-licenses/GPL-3 /srv/advised/renamed")
    yield f"NFS with -o {pools['advised']}: a write, mkdir and rename survive a hard reset"
    check(found["plain"] == ["old", "written"], f"without -o sync: {found['plain']}")
    yield "NFS without -o sync: the write survives, and mkdir and rename are undone, as the manual warns"
