"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import os
import resource
from pathlib import Path

from dolfinx_grr.errors import InputError

# For so few bytes, the limit is not looked up.
_ALWAYS_FITS = 2**28


def _limit() -> int:
    """The bytes that this process may use: the least of the machine's, the container's and its own limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(estimate: float, what: str, remedy: str) -> None:
    """Raise an InputError if `estimate` bytes are more than there is."""
    if estimate > _ALWAYS_FITS and estimate > (limit := _limit()):
        raise InputError(
            f"{what} would need about {estimate / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB: {remedy}"
        )
