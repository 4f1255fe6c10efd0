import sys

import pytest

from recon.backends import choice
from recon.backends.cuda import backend as cuda
from tests.support import strict_cupy


@pytest.fixture
def card(monkeypatch, tool):
    """Puts the stand-in in CuPy's place, and gives its records."""
    tool("g++")
    monkeypatch.setattr(strict_cupy, "card", strict_cupy.Card())
    monkeypatch.setitem(sys.modules, "cupy", strict_cupy.make_module())
    monkeypatch.setattr(choice, "distrusted", {})
    cuda.opened.clear()
    yield strict_cupy.card
    cuda.opened.clear()


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The CUDA back end: on the stand-in, and on a real card wherever there is one."""
    if request.param == "stand-in":
        request.getfixturevalue("card")
    elif not cuda.count_devices():
        is_asked_for = request.config.getoption("markexpr") == "gpu"
        (pytest.fail if is_asked_for else pytest.skip)("there is no CUDA device, or CuPy cannot load")
    return cuda.open_device(0)
