"""Kernels for a kind of processor rather than for one model, so that a cache filled elsewhere is of use."""

import os
from collections.abc import Mapping

# What x86-64-v3 adds, as LLVM names it. Kernels for it run about as fast as native ones.
V3_FEATURES = "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"


def processor_level(features: Mapping[str, bool]) -> str:
    return "x86-64-v3" if all(features.get(name) for name in V3_FEATURES) else "x86-64"


def choose_processor() -> None:
    """The processor itself is asked, since a chroot has no /proc."""
    if os.environ.get("PHASECYCLE_PORTABLE_KERNELS") == "1":
        from llvmlite import binding

        features = binding.get_host_cpu_features()
        if "sse2" in features:  # other architectures have no such levels
            os.environ.setdefault("NUMBA_CPU_NAME", processor_level(features))
            os.environ.setdefault("NUMBA_CPU_FEATURES", "")
