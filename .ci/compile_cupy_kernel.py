"""Compile a kernel on CuPy's own headers, as each of its array operations does. No card is needed."""

import cupy
from cupy._core import core
from cupy.cuda.compiler import _get_extra_include_dir_opts, nvrtc

SOURCE = """
#include <cupy/carray.cuh>
#include <cupy/complex.cuh>
extern "C" __global__ void scale(CArray<complex<float>, 1, true> values, float16 factor) { values[0] *= float(factor); }
"""

options = [*core.assemble_cupy_compiler_options(()), *_get_extra_include_dir_opts(), "--gpu-architecture=sm_80"]
program = nvrtc.createProgram(SOURCE, "scale.cu", (), ())
try:
    nvrtc.compileProgram(program, options)
finally:
    print(nvrtc.getProgramLog(program))
assert b".text.scale" in nvrtc.getCUBIN(program)
print("CuPy", cupy.__version__, "compiled a kernel with NVRTC", nvrtc.getVersion())
