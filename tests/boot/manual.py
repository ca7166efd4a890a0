"""What the manual says to type, and how long it says that a boot waits."""

import re
from dataclasses import dataclass
from pathlib import Path

from machine import DRIVES, check

DOCS = Path(__file__).parents[2] / "docs"


def find(pattern: str, text: str) -> str:
    found = re.findall(pattern, text, re.DOTALL)
    check(found, f"the manual has nothing like {pattern}")
    return str(found[0])


def section(title: str, page: str = "operations.md") -> str:
    return find(rf"# {title}\n(.*?)\n##", (DOCS / page).read_text())


def block(title: str, language: str, page: str = "operations.md") -> str:
    return find(f"```{language}\n(.*?)```", section(title, page))


def quoted(beginning: str, title: str, page: str) -> str:
    """The first command or option in backticks that begins so."""
    return find(f"`({re.escape(beginning)}[^`]*)`", section(title, page))


def fstab(title: str) -> str:
    """The lines of a section, with the first repeated for each drive."""
    first, *rest = block(title, "text").splitlines(keepends=True)
    return "".join([first.replace("disk1", f"disk{drive}") for drive in DRIVES] + rest)


@dataclass(frozen=True)
class Way:
    """A way to mount the pool at boot."""

    name: str
    unit: str
    holds_up_boot: bool
    fstab: str
    start: str
    undo: str


def service() -> Way:
    title = "As a service"
    unit = "peelfs@pool.service"
    return Way("service", unit, False, fstab(title), block(title, "sh"), f"systemctl disable {unit}")


def from_fstab() -> Way:
    title = "From fstab"
    start = "\n".join(re.findall("`(systemctl .*?)`", section(title)))
    return Way("fstab", "srv-pool.mount", True, fstab(title), start, "")


def wait() -> int:
    return int(find(r"a\sdrive\shas\s(\d+)\ss\s", section("Mount it at boot")))


def nfs_options() -> str:
    return find(r"\*\*`-o (.*?)`\*\*", section("NFS", "semantics.md"))
