"""The memory that the machine and the operating system leave to this process."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS = Path("/proc/self")
# BLAS maps its buffers on first use, and ends the process if it cannot.
LIBRARY_RESERVE = 64e6
_RLIMITS = (
    (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
    (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
)


def machine_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def tightest_limit() -> tuple[float, str]:
    """The bytes still to be had, and what limits them."""
    limits = [(size - _in_use("VmRSS"), "its cgroup") for size in _cgroup_limits()]
    for kind, counter, name in _RLIMITS:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((size - _in_use(counter) - LIBRARY_RESERVE, name))
    room, name = min(limits, default=(math.inf, ""))
    return max(room, 1), name


def is_in_memory(folder: Path) -> bool:
    """Whether its files take memory and no disk, as those of /tmp do on some systems."""
    device = folder.stat().st_dev
    mounts = (line.split() for line in _lines("mountinfo"))
    kinds = [
        x[x.index("-") + 1] for x in mounts if x[2] == f"{os.major(device)}:{os.minor(device)}"
    ]
    return "tmpfs" in kinds or "ramfs" in kinds


def _in_use(counter: str) -> float:
    sizes = (line.split()[1] for line in _lines("status") if line.startswith(f"{counter}:"))
    return 1024.0 * int(next(sizes, 0))


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and all above it, in either version."""
    groups: dict[str, Path] = {}
    for line in _lines("cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(path))
    for line in _lines("mountinfo"):
        fields = line.split()
        root, mount, kind = fields[3], Path(fields[4]), fields[fields.index("-") + 1]
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in fields[-1].split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container may mount only its own group, under another name.
        inside = group.relative_to(root) if group and group.is_relative_to(root) else Path()
        for folder in inside, *inside.parents:
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((mount / folder / name).read_text())


def _lines(name: str) -> list[str]:
    try:
        return os.fsdecode((PROCESS / name).read_bytes()).splitlines()
    except OSError:  # not Linux
        return []
