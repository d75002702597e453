"""Refuse a dense result that cannot fit, before any work is done."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from .._settings import settings

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Folder, limit, usage, and the prefix of the entries of memory.stat that count the whole subtree.
_CGROUP_V2 = ("", "memory.max", "memory.current", "")
_CGROUP_V1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
# Cache counts as usage, but the kernel drops it before it refuses memory. Shared memory is on
# neither list.
_CACHE = ("active_file", "inactive_file", "slab_reclaimable")


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raise MemoryError unless `size` more bytes are available."""
    if settings.check_memory and size > (free := available_memory()):
        msg = f"{what} would take {_show(size)}, and {_show(free)} are available. {remedy} "
        msg += "To try anyway, set sl.settings.check_memory = False."
        raise MemoryError(msg)


def _show(size: int) -> str:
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
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(path.lstrip("/"))
        for level in (own, *own.parents):
            group = _CGROUP_ROOT / folder / level
            try:
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                stat = (group / "memory.stat").read_text().split()
            except (OSError, ValueError):  # not mounted here, or "max"
                continue
            sizes = dict(zip(stat[::2], stat[1::2], strict=True))
            yield room + sum(int(sizes.get(prefix + name, 0)) for name in _CACHE)
