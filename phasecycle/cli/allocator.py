"""Let a command that reconstructs one scan use its freed memory again. The first touch of fresh memory is slow."""

import ctypes
import platform

# glibc's numbers for its options.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
M_ARENA_MAX = -8


def reuse_freed_memory() -> None:
    """By default each thread has a heap of its own, which is given back and fetched anew for every few arrays."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in {M_ARENA_MAX: 1, M_MMAP_THRESHOLD: 32 << 20, M_TRIM_THRESHOLD: 128 << 20}.items():
            ctypes.CDLL(None).mallopt(option, value)
