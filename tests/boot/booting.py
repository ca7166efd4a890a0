"""Boots and shutdowns of the manual's pool. Each scenario says what it measured."""

import re
from collections.abc import Iterator

import manual
from machine import DRIVES, Machine, check
from manual import Way

# Seconds for mounting, once there is nothing more to wait for.
SLACK = 15
LATE_BY = 20
ODD_DRIVE = 3


def install(machine: Machine) -> str:
    machine.boot()
    machine.run("systemctl is-system-running --wait; dpkg --install /opt/peelfs.deb")
    machine.run("for drive in disk{1..6}; do mount --mkdir LABEL=$drive /mnt/$drive; done")
    machine.run(manual.block("Make a pool", "sh") + "peelfs unmount /srv/pool")
    return machine.run('echo "$(peelfs --version), Linux $(uname -r), $(systemctl --version | sed -n 1p)"')


def write_fstab(machine: Machine, lines: str) -> None:
    machine.run(f"cat > /etc/fstab <<'END'\n{lines}END\nsystemctl daemon-reload")


def shut_down(machine: Machine, expected: str | None = None) -> None:
    """Switches it off, and checks that systemd stopped and unmounted everything at the first try."""
    machine.power_off()
    console = machine.console()
    check("Reached target poweroff.target" in console, "the shutdown did not finish")
    for drive in DRIVES:
        check(f"Unmounted mnt-disk{drive}.mount" in console, f"disk{drive} was not unmounted")
    complaints = re.findall(r".*(?:FAILED|Failed to unmount|ordering cycle).*", console)
    complaints = [line for line in complaints if not (expected and expected in line)]
    check(not complaints, "\n".join(complaints))


def active_since(machine: Machine, unit: str) -> float:
    """Seconds from the start of systemd until the unit was active."""
    machine.until(f"systemctl -q is-active {unit}")
    began = machine.run("systemctl show -P UserspaceTimestampMonotonic")
    return (int(machine.run(f"systemctl show -P ActiveEnterTimestampMonotonic {unit}")) - int(began)) / 1e6


def mounted_after(machine: Machine, way: Way, wait: float) -> str:
    pool, boot = active_since(machine, way.unit), active_since(machine, "multi-user.target")
    times = f"the pool is up at {pool:.0f} s, the system at {boot:.0f} s"
    check(wait <= pool <= wait + SLACK, f"{times}, after a wait of {wait:.0f} s")
    check(boot >= pool if way.holds_up_boot else boot <= SLACK, times)
    return times


def is_whole(machine: Machine) -> None:
    check(machine.run("peelfs status --json /srv/pool").count('"state": "online"') == len(DRIVES), "a disk is away")
    machine.run("peelfs scrub /srv/pool; diff -r /usr/share/common-licenses /srv/pool/common-licenses")


def start_load(machine: Machine, directory: str) -> None:
    """Starts a writer that nothing stops before the pool, as is so of a process that outlives its service."""
    machine.run(f"systemd-run -p DefaultDependencies=no /opt/guest/load.py write {directory}")
    machine.await_progress("synced", 20)


def scenarios(machine: Machine, way: Way) -> Iterator[str]:
    """Begins and ends with a running machine whose drives are mounted, and whose pool is not."""
    write_fstab(machine, way.fstab)
    machine.run(way.start)
    is_whole(machine)
    shut_down(machine)
    yield "set up as the manual says, and shut down: every drive unmounted"

    machine.boot()
    times = mounted_after(machine, way, 0)
    machine.run("systemctl is-system-running --wait")
    is_whole(machine)
    yield f"normal boot: {times}"

    before_shutdown = f"/srv/pool/{way.name}-shutdown"
    start_load(machine, before_shutdown)
    shut_down(machine)
    done = machine.progress()

    machine.boot(without=ODD_DRIVE)
    machine.run(f"sleep {LATE_BY}")
    machine.plug_in(ODD_DRIVE)
    appeared = active_since(machine, f"/dev/disk/by-label/disk{ODD_DRIVE}")
    times = mounted_after(machine, way, appeared)
    is_whole(machine)
    yield f"a drive appears at {appeared:.0f} s: {times}, with every disk"

    machine.run(f"/opt/guest/load.py verify {before_shutdown} {done['written']} {done['stored']}")
    yield f"shutdown under load: every drive unmounted, all {done['written']} files and the stores into a mapping kept"

    before_reset = f"/srv/pool/{way.name}-reset"
    start_load(machine, before_reset)
    machine.cut_power()
    synced = machine.progress()["synced"]

    machine.boot(without=ODD_DRIVE)
    times = mounted_after(machine, way, manual.wait())
    machine.run("peelfs status /srv/pool && exit 1 || test $? = 3")
    machine.run("cp -a /usr/share/common-licenses /srv/pool/degraded; sync /srv/pool")
    yield f"a drive is dead: {times}, degraded and writable"

    machine.run(f"/opt/guest/load.py verify {before_reset} {synced} 0")
    yield f"hard reset under load: all {synced} synced files kept, without that drive too"

    machine.plug_in(ODD_DRIVE)
    machine.until(f"test -e /dev/disk/by-label/disk{ODD_DRIVE}")
    machine.run(f"mount /mnt/disk{ODD_DRIVE}")
    machine.until("peelfs status /srv/pool")
    is_whole(machine)
    machine.run("diff -r /usr/share/common-licenses /srv/pool/degraded; rm -r /srv/pool/degraded")
    machine.run(f"peelfs unmount /srv/pool; {way.undo}")
    yield "the drive turns up and is mounted: healthy again"
