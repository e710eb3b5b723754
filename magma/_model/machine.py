"""How much of the machine this process may use."""

import functools
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def available_memory() -> float:
    """Bytes: the least of the machine's, the container's, and what the process's limits leave."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), _container_memory()]
    used = _numbers(_PROCESS / "statm")
    for kind, place in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(max(limit - (page * used[place] if used else 0), 0))
    return min(limits)


def available_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _container_cores()))


@functools.cache
def _container_memory() -> float:
    names = ("memory.max", "memory.limit_in_bytes")
    found = (size for group in _groups("memory") for n in names for size in _numbers(group / n))
    return min(found, default=math.inf)


@functools.cache
def _container_cores() -> float:
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    found = ([n for name in names for n in _numbers(group / name)] for group in _groups("cpu"))
    return min((pair[0] / pair[1] for pair in found if len(pair) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The process's control groups, of either version, and those above, whose limits bind too."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Without "max" and −1, which stand for no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
