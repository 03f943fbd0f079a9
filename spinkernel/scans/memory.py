"""Refusing an output that cannot fit, before any work is done."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import InputError

_ALWAYS_FITS = 2**27  # bytes
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# By controller, which version 2 of control groups leaves unnamed: the files with limits, and the
# entries of memory.stat that count memory which, unlike cached files, cannot be given back.
_LIMITS = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
_HELD = {"": ("anon", "shmem"), "memory": ("total_rss", "total_shmem")}


class OutputTooLarge(InputError):
    """A scan's output does not fit in memory, but would run with a checkpoint."""


def available_bytes() -> int:
    """What this process can still allocate, within its machine, container, job and ``ulimit``."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available, *_left_in_groups(used.rss)]
    if job := _slurm_limit():
        limits.append(job - used.rss)
    with suppress(AttributeError):  # not on every system
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - taken)
    return max(min(limits), 0)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _groups() -> Iterator[tuple[str, Path]]:
    """This process's control groups and their parents: a batch job's limit is on a parent."""
    places = dict.fromkeys(_LIMITS, PurePosixPath("/"))
    for line in _lines(_MEMBERSHIP):
        controllers, _, place = line.partition(":")[2].partition(":")
        places |= {name: PurePosixPath(place) for name in controllers.split(",") if name in _LIMITS}
    for controller, own in places.items():
        for group in (own, *own.parents):
            yield controller, _GROUPS.joinpath(controller, *group.parts[1:])


def _left_in_groups(own: int) -> Iterator[int]:
    """Each limit, less what the processes under it hold, which is at least our ``own``."""
    for controller, folder in _groups():
        stated = (line for name in _LIMITS[controller] for line in _lines(folder / name))
        if limits := [int(line) for line in stated if line.isdigit()]:  # not "max"
            entries = (line.partition(" ") for line in _lines(folder / "memory.stat"))
            held = sum(int(size) for name, _, size in entries if name in _HELD[controller])
            yield min(limits) - max(held, own)


def _slurm_limit() -> int:
    """A Slurm job's memory in bytes, or 0. Some sites enforce it without control groups."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    if "SLURMD_NODENAME" not in os.environ:  # salloc's shell has the variables, but no limit
        return 0
    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def fits(size: float) -> bool:
    """Whether so many bytes can be held in memory, with a margin for working."""
    return size <= _ALWAYS_FITS or size <= 0.8 * available_bytes()


def require_memory(
    size: float, what: str, remedy: str, error: type[InputError] = InputError
) -> None:
    """Raise unless so many bytes fit."""
    if not fits(size):
        raise error(
            f"{what} would take {size / 1e9:.3g} GB of memory, and {available_bytes() / 1e9:.3g} "
            f"GB are available: {remedy}"
        )
