"""How much memory the host has."""

import os
from pathlib import Path

UNKNOWN_MEMORY = 1 << 50  # where the system does not say, as on Windows, only memory_limit_gib limits a scan


def machine_memory() -> int:
    """Bytes of memory, or the container's share of them."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = UNKNOWN_MEMORY
    share = Path("/sys/fs/cgroup/memory.max")
    text = share.read_text().strip() if share.exists() else ""
    return min(total, int(text)) if text.isdigit() else total
