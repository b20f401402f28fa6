"""How much memory this process can have."""

import os
import re
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = "memory.max", "memory/memory.limit_in_bytes"


def memory_limit() -> float:
    """The bytes that the machine, the container and `ulimit -v` allow; infinite if unknown."""
    limits = [float("inf")]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        free = re.findall(r"(?:MemAvailable|SwapFree): +(\d+)", Path("/proc/meminfo").read_text())
        if len(free) == 2:
            limits[-1] = 1024 * sum(map(int, free))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
