"""Refusing an output that cannot fit, before any work is done."""

from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_ALWAYS_FITS = 2**27  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class OutputTooLarge(InputError):
    """A scan's output does not fit in memory, but would run with a checkpoint."""


def available_bytes() -> int:
    """What this process can still allocate, within its container and its address-space limit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()) - used.rss)
    with suppress(AttributeError):  # not on every system
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return min(limits)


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
