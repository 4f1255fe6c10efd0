"""Compile a kernel on CuPy's own headers, as each of its array operations does. No card is needed."""

from unittest.mock import patch

import cupy
from cupy._core import core
from cupy.cuda import compiler

SOURCE = """
#include <cupy/carray.cuh>
#include <cupy/complex.cuh>
extern "C" __global__ void scale(CArray<complex<float>, 1, true> values, float16 factor) { values[0] *= float(factor); }
"""

# CuPy would ask the card for its architecture, and the driver for its version.
with (
    patch.object(compiler, "_get_arch", return_value="80"),
    patch.object(cupy.cuda.runtime, "runtimeGetVersion", return_value=12030),
):
    options = core.assemble_cupy_compiler_options(())
    binary, _ = compiler.compile_using_nvrtc(SOURCE, options, "80")
assert b"scale" in binary
print("CuPy", cupy.__version__, "compiled a kernel with NVRTC", compiler.nvrtc.getVersion())
