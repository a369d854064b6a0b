"""Refuse work that the memory cannot hold, before any of it is done."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from arviz_mcis.errors import InputError

#: Less than this fits wherever Python and the libraries do, so the system is not asked.
_SMALL_BYTES = 10**8
#: The limit of a container, in the two versions of Linux's control groups.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(values: int, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more `values` of 8 bytes at once than there is room for."""
    needed = 8 * values
    if needed > _SMALL_BYTES and needed > (room := free_bytes()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, past the limit of "
            f"{room / 1e9:,.1f} GB that this process can get. {remedy}"
        )


def free_bytes() -> float:
    """Return the most memory that this process can still get, as far as the system tells."""
    limits = [math.inf]
    if (machine := _fields("/proc/meminfo")) and "MemAvailable" in machine:
        limits.append(machine["MemAvailable"] + machine.get("SwapFree", 0))
    elif hasattr(os, "sysconf"):
        with suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    used = _fields("/proc/self/status")
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):  # It is missing, or says "max".
            limits.append(int(Path(path).read_text()) - used.get("RssAnon", 0))
    with suppress(ImportError):
        import resource

        for kind, size in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - used.get(size, 0))
    return max(min(limits), 0)


def _fields(path: str) -> dict[str, int]:
    """Return the sizes in bytes that a file of Linux's lists; none on another system."""
    try:
        text = Path(path).read_text(errors="replace")
    except OSError:
        return {}
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
