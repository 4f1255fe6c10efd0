"""What the real CuPy and NVRTC can confirm without a card. They come with the cuda-checks extra."""

import inspect
import re
from functools import reduce

import pytest

from phasecycle import doctor
from recon.backends.cuda import backend as cuda
from tests.support.examples import EXAMPLES, RARER
from tests.support.host_kernels import signatures
from tests.support.strict_cupy import DeviceArray

cupy = pytest.importorskip("cupy")


@pytest.mark.parametrize("architecture", [60, 75, 86, 90])
def test_nvrtc_compiles_every_kernel(architecture):
    nvrtc, source = cupy.cuda.compiler.nvrtc, cuda.SOURCE.read_text()
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"this NVRTC has dropped sm_{architecture}")
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, [f"--gpu-architecture=sm_{architecture}"])
    finally:
        remarks = nvrtc.getProgramLog(program).strip("\0 \n").splitlines()
        assert not [line for line in remarks if "Architectures prior to" not in line]  # old cards are still in use
    binary = nvrtc.getCUBIN(program)
    assert all(f".text.{name}\0".encode() in binary for name in signatures(source))


def documented_signature(function):
    """Compiled functions carry theirs in the first line of their documentation."""
    listed = re.search(r"\((.*)\)", function.__doc__.strip().splitlines()[0])[1]
    parameters, kind = [], inspect.Parameter.POSITIONAL_OR_KEYWORD
    for part in filter(None, re.sub(r"\([^)]*\)", "0", listed).split(",")):
        words, optional = part.partition("=")[0].partition(":")[0].split(), "=" in part
        if words[-1].startswith("*"):
            parameters += [inspect.Parameter("rest", inspect.Parameter.VAR_POSITIONAL)] * (words[-1] != "*")
            kind = inspect.Parameter.KEYWORD_ONLY
        else:
            parameters.append(inspect.Parameter(words[-1], kind, default=0 if optional else inspect.Parameter.empty))
    return inspect.Signature(parameters)


def check_call(name, positional, keywords):
    function = reduce(getattr, name.split("."), cupy)
    if isinstance(function, cupy.ufunc):
        assert positional == function.nin and keywords in ((), ("out",)), name
        return
    try:
        signature = inspect.signature(function)
    except ValueError:
        signature = documented_signature(function)
    signature.bind(*range(positional + ("self" in signature.parameters)), **dict.fromkeys(keywords))


def test_every_call_fits_the_real_package(card):
    for example in [*EXAMPLES.values(), *(example for example, _ in RARER.values())]:
        reconstruct, kspace, _ = example()
        reconstruct(DeviceArray(kspace))
    list(doctor.examine())
    assert len(card.calls) > 60
    for call in sorted(card.calls):
        check_call(*call)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, Exception)


@pytest.mark.parametrize("call", [("ndarray.sum", 0, ("where",)), ("take", 2, ("mode",)), ("no_such_function", 0, ())])
def test_a_call_that_only_numpy_takes_is_caught(call):
    with pytest.raises((TypeError, AttributeError)):
        check_call(*call)
