"""The memory and the cores that this process may use: the host's, or its share in a container or a batch job."""

import math
import os
from contextlib import suppress
from functools import cache
from itertools import permutations
from pathlib import Path

UNKNOWN_MEMORY = 1 << 50  # where the system does not say, as on Windows, only memory_limit_gib limits a scan


def machine_memory(root: Path = Path("/")) -> int:
    """In bytes."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = UNKNOWN_MEMORY
    names = "memory.max", "memory.high", "memory.limit_in_bytes"  # past the second, a process all but stops
    return min([total, *(limit for group in _control_groups(root, "memory") for limit in _numbers(group, *names))])


def machine_cores(root: Path = Path("/")) -> int:
    """Threads beyond a CPU quota would only be throttled."""
    total = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = (
        _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for group in _control_groups(root, "cpu")
    )
    return min([total, *(math.ceil(numbers[0] / numbers[1]) for numbers in quotas if len(numbers) == 2)])


@cache
def _control_groups(root: Path, controller: str) -> list[Path]:
    """This process's group and all above it, in both versions. A container sees its own at the top."""
    top = root / "sys/fs/cgroup"
    groups = [top, top / controller]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                # Version 1 may list its controllers in another order than their folder does.
                orders = {",".join(order) for order in permutations(controllers.split(",")[:4])}
                groups += [top / order / folder for order in orders for folder in (own, *own.parents)]
    return groups


def _numbers(group: Path, *names: str) -> list[int]:
    """Those in whichever of the files exist. No limit is written as `max` or -1."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdigit()]
