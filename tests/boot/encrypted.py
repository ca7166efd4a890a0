"""An encrypted pool, unlocked in each way that the manual gives."""

from collections.abc import Iterator

import manual
from booting import is_whole, mounted_after, shut_down, start_load, write_fstab
from machine import Machine, check

PAGE = "encryption.md"
PROMPT = "Passphrase of the peelfs pool at /srv/pool:"
# What the manual's `key add` makes a key.
PASSPHRASE = "correct horse battery staple"
# Seconds for which a question is left open.
HESITATION = 10


def on_console(machine: Machine, beginning: str) -> None:
    """Starts a command of the manual as root would who has logged in there, and answers it."""
    command = manual.quoted(beginning, "With a passphrase", PAGE)
    machine.run(f"systemd-run -p StandardInput=tty {command}")
    machine.answer(PROMPT, PASSPHRASE)


def disks_digest(machine: Machine) -> str:
    return machine.run("find /mnt/disk? -type f -exec md5sum {} + | sort | md5sum")


def question_ends_first(machine: Machine, unit: str) -> bool:
    """Whether the open question expires before the start of the unit does. All three figures are microseconds."""
    expires = machine.run("sed -n s/^NotAfter=//p /run/systemd/ask-password/ask.*")
    began = machine.run(f"systemctl show -P InactiveExitTimestampMonotonic {unit}")
    limit = machine.run(f'systemd-analyze timespan "$(systemctl show -P TimeoutStartUSec {unit})" | sed -n "2s/.* //p"')
    return int(expires) < int(began) + int(limit)


def make(machine: Machine) -> Iterator[str]:
    machine.run("peelfs unmount /srv/pool; rm -r /mnt/disk?/*")
    machine.run(manual.block("Make and mount an encrypted pool", "sh", PAGE))
    machine.run(manual.block("Add or remove a key", "sh", PAGE).splitlines()[0])
    machine.run("cp -a /usr/share/common-licenses /srv/pool; peelfs unmount /srv/pool")

    way, option = manual.from_fstab(), manual.quoted("key_file=", "With a key file", PAGE)
    write_fstab(machine, way.fstab.replace("allow_other", f"allow_other,{option}"))
    machine.run(way.start)
    is_whole(machine)
    machine.run("peelfs status /srv/pool | grep -w encrypted; peelfs unmount /srv/pool")
    yield "made as the manual says, and started from fstab with a key file"


def service(machine: Machine) -> Iterator[str]:
    way = manual.service()
    write_fstab(machine, way.fstab)
    machine.run(manual.block("With a systemd credential", "text", PAGE) + "rm /etc/peelfs/pool.key")
    machine.run(way.start)
    start_load(machine, "/srv/pool/load")
    shut_down(machine)
    done = machine.progress()

    machine.boot()
    times = mounted_after(machine, way, 0)
    check(PROMPT not in machine.console(), "it asked, although it has a credential")
    is_whole(machine)
    yield f"a service boots with a sealed credential and no key file: {times}"

    machine.run(f"/opt/guest/load.py verify /srv/pool/load {done['written']} {done['stored']}; rm -r /srv/pool/load")
    yield f"shutdown under load: every drive unmounted, all {done['written']} files kept"

    machine.run(f"rm -r /etc/systemd/system/{way.unit}.d; systemctl daemon-reload")
    machine.run(f"systemctl stop {way.unit}; systemctl start --no-block {way.unit}")
    machine.until("ls /run/systemd/ask-password/ask.*")
    check(question_ends_first(machine, way.unit), "systemd would end the service, and restart it, while it still asks")
    on_console(machine, "systemd-tty-ask-password-agent")
    machine.until(f"systemctl -q is-active {way.unit}")
    is_whole(machine)
    machine.run(f"peelfs unmount /srv/pool; {way.undo}")
    yield "without the credential the service asks, and the password agent unlocks it"


def from_fstab(machine: Machine) -> Iterator[str]:
    way = manual.from_fstab()
    write_fstab(machine, way.fstab)
    before = disks_digest(machine)
    shut_down(machine)

    machine.boot()
    machine.answer(PROMPT, "not the passphrase")
    machine.until("systemctl -q is-active multi-user.target")
    machine.run(f"systemctl -q is-failed {way.unit}; ! mountpoint /srv/pool")
    status = machine.run(manual.quoted("systemctl status /", "Unlock it at boot", PAGE) + " || true")
    check(status.count("no key of this pool") == 1, f"it does not say that the key is wrong:\n{status}")
    check(disks_digest(machine) == before, "a wrong key changed the disks")
    yield "fstab, a wrong passphrase on the console: the boot goes on, one line says why, and the disks are unchanged"

    on_console(machine, "systemctl start /")
    machine.until(f"systemctl -q is-active {way.unit}")
    is_whole(machine)
    shut_down(machine, expected=f"Failed to mount {way.unit}")
    yield "started again on a terminal, it asks again and mounts"

    machine.boot()
    machine.until("ls /run/systemd/ask-password/ask.*")
    machine.run(f"sleep {HESITATION}; ! systemctl -q is-active systemd-user-sessions.service")
    machine.answer(PROMPT, PASSPHRASE)
    machine.until("systemctl -q is-active multi-user.target")
    machine.run("mountpoint /srv/pool; systemctl is-system-running --wait")
    is_whole(machine)
    logs = machine.run("journalctl -b; cat /var/lib/peelfs/peelfs.log")
    shut_down(machine)
    check(PASSPHRASE not in logs + machine.console(), "the passphrase is in a log or on the console")
    yield "fstab, the passphrase on the console: the boot waits for it, and no log shows it"


def scenarios(machine: Machine) -> Iterator[str]:
    """Begins with the plain pool mounted from fstab, which it destroys, and ends with the machine off."""
    yield from make(machine)
    yield from service(machine)
    yield from from_fstab(machine)
