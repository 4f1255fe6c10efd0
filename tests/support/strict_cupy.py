"""A stand-in for CuPy on NumPy. It refuses to mix host and device arrays, and records transfers and calls."""

import operator
import time
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.support.host_kernels import launch

ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"
IN_PLACE = {f"i{name}" for name in ARITHMETIC} | {"subtract", "multiply", "divide", "matmul"}


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Card:
    count: int = 1
    free_bytes: int = 8 << 30
    largest_array: float = np.inf  # in bytes; a larger one runs out of memory
    skipped_kernel: str = ""  # makes a faulty card
    uploads: list = field(default_factory=list)  # the size of each, in bytes
    downloads: list = field(default_factory=list)
    launches: list = field(default_factory=list)
    calls: set = field(default_factory=set)  # (name, number of positional arguments, keywords)
    pinned: int = 0  # bytes of the host: `asarray` copies through a buffer that CuPy keeps
    operations: int = 0  # CuPy's own that launch a kernel, and not those that make a view or allocate
    seconds: float = 0.0  # of processor time, spent here on what a card would do
    variants: set = field(default_factory=set)  # operations with their arrays' types; CuPy compiles most for each


card = Card()


def _bare(value):
    if isinstance(value, np.ndarray):
        raise TypeError("A host array met a device array.")
    if isinstance(value, list | tuple):
        return type(value)(map(_bare, value))
    return value.held if isinstance(value, DeviceArray) else value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return tuple(map(_wrapped, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _recorded(name, function):
    def call(*arguments, **keywords):
        card.calls.add((name, len(arguments), tuple(keywords)))
        return function(*arguments, **keywords)

    return call


def _timed(function, *arguments, **keywords):
    start = time.thread_time()
    result = function(*arguments, **keywords)
    card.seconds += time.thread_time() - start
    return result


def _computed(name, function, *arguments, **keywords):
    card.variants.add((name, *(one.held.dtype.char for one in arguments if isinstance(one, DeviceArray))))
    bare = _bare(arguments)
    result = _timed(function, *bare, **{key: _bare(value) for key, value in keywords.items()})
    source = getattr(function, "__self__", None) if name.startswith("ndarray") else bare[0] if bare else None
    are_arrays = isinstance(result, np.ndarray) and isinstance(source, np.ndarray)
    is_view = are_arrays and np.may_share_memory(result, source) and name not in IN_PLACE
    card.operations += not is_view and name != "empty"
    return _wrapped(result)


def _on_device(name, function):
    return _recorded(name, partial(_computed, name, function))


class DeviceArray:
    __array_ufunc__ = None
    __cuda_array_interface__ = None
    device = SimpleNamespace(id=0)

    def __init__(self, held):
        if held.nbytes > card.largest_array:
            raise OutOfMemoryError
        self.held = held

    def __array__(self, *_, **__):
        raise TypeError("A device array was used on the host; use .get().")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self.held, name)
        if callable(value):
            assert name not in ("item", "tolist", "tobytes"), "a hidden download"
            return _on_device(f"ndarray.{name}", value)
        return _wrapped(value) if name in ("real", "imag", "T") else value

    def get(self):
        card.downloads.append(self.held.nbytes)
        return _timed(self.held.copy)

    def set(self, values):
        assert (values.shape, values.dtype) == (self.held.shape, self.held.dtype)
        card.calls.add(("ndarray.set", 1, ()))
        card.uploads.append(values.nbytes)
        _timed(np.copyto, self.held, values)

    def __len__(self):
        return len(self.held)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        taken = _timed(operator.getitem, self.held, _bare(index))
        card.operations += isinstance(taken, np.ndarray) and not np.may_share_memory(taken, self.held)
        return _wrapped(taken)

    def __setitem__(self, index, value):
        assert not isinstance(value, list | tuple), "a hidden upload"
        card.operations += 1
        _timed(operator.setitem, self.held, _bare(index), _bare(value))


def _define(name, function):
    setattr(DeviceArray, f"__{name}__", function)


def _operator(name, order=1):
    return lambda *values: _computed(name, getattr(operator, f"__{name}__"), *values[::order])


for _name in ARITHMETIC:
    _define(_name, _operator(_name))
    _define(f"r{_name}", _operator(_name, -1))
    _define(f"i{_name}", _operator(f"i{_name}"))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    _define(_name, _operator(_name))
for _kind in (float, int, bool):
    _define(_kind.__name__, lambda array, kind=_kind: kind(array.get()))


class _Functions(ModuleType):
    def __init__(self, prefix, source):
        super().__init__("cupy")
        self._prefix, self._source = prefix, source

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return _on_device(self._prefix + name, getattr(self._source, name))


def _single_precision(transform):
    """NumPy 1 widens to complex128, which cuFFT does not."""
    return lambda array, *more, **keywords: transform(array, *more, **keywords).astype(np.result_type(array, "c8"))


def _upload(values):
    if isinstance(values, DeviceArray):
        return values
    values = _timed(np.array, values)
    card.uploads.append(values.nbytes)
    card.pinned = max(card.pinned, values.nbytes)
    return DeviceArray(values)


def _poisoned(shape, dtype):
    """Device memory is not zeroed, and whatever reads it unwritten must show."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype)


def _raw_module(code):
    def get_function(name):
        def kernel(grid, block, arguments):
            card.launches.append(name)
            if name != card.skipped_kernel:
                _timed(launch, code, name, *grid, *block, _bare(arguments))

        return kernel

    return SimpleNamespace(get_function=_recorded("RawModule.get_function", get_function))


def make_module():
    def group(prefix, **functions):
        return SimpleNamespace(**{name: _recorded(prefix + name, function) for name, function in functions.items()})

    cupy = _Functions("", np)
    cupy.__spec__ = ModuleSpec("cupy", None)
    transforms = {name: _single_precision(getattr(np.fft, name)) for name in ("fftn", "ifftn")}
    cupy.fft = _Functions("fft.", SimpleNamespace(fftshift=np.fft.fftshift, ifftshift=np.fft.ifftshift, **transforms))
    cupy.linalg, cupy.empty = _Functions("linalg.", np.linalg), _on_device("empty", _poisoned)
    pool = group("cuda.MemoryPool.", free_bytes=lambda: 0, free_all_blocks=lambda: None)
    vars(cupy).update(vars(group("", asarray=_upload, RawModule=_raw_module, get_default_memory_pool=lambda: pool)))
    cupy.cuda = group("cuda.", Device=nullcontext)
    cupy.cuda.memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
    cupy.cuda.runtime = group(
        "cuda.runtime.",
        getDeviceCount=lambda: card.count,
        getDeviceProperties=lambda index: {"name": b"Stand-in"},
        memGetInfo=lambda: (card.free_bytes, card.free_bytes),
    )
    return cupy
