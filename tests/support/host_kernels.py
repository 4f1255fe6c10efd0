"""Run CUDA kernel sources on the CPU, a thread at a time over their real launch grids."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

PRELUDE = """
#include <math.h>
#define __global__
#define __device__
struct float2 { float x, y; };
inline float2 make_float2(float x, float y) { return {x, y}; }
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx, gridDim;
"""
# Backwards, since a kernel may not count on any order.
LAUNCHER = """
extern "C" void launch_%s(unsigned grid, unsigned block, %s) {
    gridDim.x = grid, blockDim.x = block;
    for (blockIdx.x = grid; blockIdx.x--;)
        for (threadIdx.x = block; threadIdx.x--;) %s(%s);
}
"""
POINTERS = {"float2*": np.complex64, "float*": np.float32, "int*": np.int32}
SCALARS = {"Index": (np.int64, ctypes.c_longlong), "float": (np.float32, ctypes.c_float)}


def signatures(source):
    """Each kernel's parameters, as (type, name)."""
    return {
        name: [tuple(part.replace("const ", "").strip().rsplit(" ", 1)) for part in parameters.split(",")]
        for name, parameters in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", source, re.MULTILINE)
    }


@cache
def _library(source):
    launchers = [
        LAUNCHER % (name, ", ".join(map(" ".join, parameters)), name, ", ".join(word for _, word in parameters))
        for name, parameters in signatures(source).items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernels.so"
        command = ["g++", "-O2", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=PRELUDE + source + "".join(launchers), text=True, check=True)
        return ctypes.CDLL(str(library))


def launch(source, name, grid, block, arguments):
    """CUDA would take a wrong type or count silently, so they are checked against the source."""
    assert 0 < grid < 2**31
    assert 0 < block <= 1024
    raw = []
    for (kind, word), value in zip(signatures(source)[name], arguments, strict=True):
        if kind in POINTERS:
            assert value.dtype == POINTERS[kind], f"{name}: {word} is {value.dtype}, not {kind}"
            assert value.flags.c_contiguous
            raw.append(ctypes.c_void_p(value.ctypes.data))
        else:
            assert type(value) is SCALARS[kind][0], f"{name}: {word} is {type(value)}, not {kind}"
            raw.append(SCALARS[kind][1](value))
    getattr(_library(source), f"launch_{name}")(grid, block, *raw)
