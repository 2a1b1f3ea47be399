"""What the host offers this process: cores and memory."""

import math
import os
import platform
from contextlib import suppress
from pathlib import Path


def usable_cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count() or 1
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    if len(quota) == 2 and quota[0] > 0:
        cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def usable_memory() -> float:
    """In bytes, and infinite where the system does not say."""
    caps: list[float] = [
        math.inf,
        *_numbers("memory.max"),
        *_numbers("memory/memory.limit_in_bytes"),
    ]
    with suppress(AttributeError, ValueError, OSError):
        caps.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        caps += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(cap for cap in caps if cap > 0)


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def in_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _numbers(*files: str) -> list[int]:
    """The limits in the given files of a container's control group."""
    try:
        return [
            int(word) for name in files for word in Path("/sys/fs/cgroup", name).read_text().split()
        ]
    except (OSError, ValueError):
        return []
