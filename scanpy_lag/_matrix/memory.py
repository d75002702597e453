"""Refuse a dense result that cannot fit, before any work is done."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from .._messages import advice
from .._settings import settings


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups (cgroups) reports memory."""

    folder: str
    limit: str
    usage: str
    #: The prefix of those entries of memory.stat that include the group's descendants.
    stat_prefix: str


# Containers and job schedulers limit memory through cgroups, which psutil does not see.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_V2 = _CgroupFiles("", "memory.max", "memory.current", "")
_CGROUP_V1 = _CgroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
# These caches count as usage, but Linux drops them before it refuses memory. Shared memory cannot
# be dropped, and is in none of them.
_CACHE = ("active_file", "inactive_file", "slab_reclaimable")


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raise MemoryError unless `size` more bytes are available for `what`."""
    if not settings.check_memory:
        return
    free = available_memory()
    if size > free:
        override = advice(" To try anyway, set sl.settings.check_memory = False.", command="")
        msg = (
            f"{what} would take {_format_size(size)}, and {_format_size(free)} are available. "
            f"{remedy}{override}"
        )
        raise MemoryError(msg)


def _format_size(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def available_memory() -> int:
    """Give the least room left by the machine, this process's containers and its `ulimit -v`."""
    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return max(0, min(room))


def _cgroup_room() -> Iterator[int]:
    """Yield the bytes left in each cgroup that limits this process, and in its ancestors."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 1 has a line for each set of controllers. Version 2 has one, which names none.
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(path.lstrip("/"))
        for level in (own, *own.parents):
            room = _room_in(_CGROUP_ROOT / files.folder / level, files)
            if room is not None:
                yield room


def _room_in(group: Path, files: _CgroupFiles) -> int | None:
    """Give the bytes left in one cgroup, or None if it has no limit that we can read."""
    try:
        limit = int((group / files.limit).read_text())
        usage = int((group / files.usage).read_text())
        stat = (group / "memory.stat").read_text().split()
    except (OSError, ValueError):  # the group is not mounted here, or its limit is "max"
        return None
    sizes = dict(zip(stat[::2], stat[1::2], strict=True))
    return limit - usage + sum(int(sizes.get(files.stat_prefix + name, 0)) for name in _CACHE)
