"""Check and convert the arguments of a CUDA kernel. CUDA itself would take the bits of any type without a word."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

POINTERS = {"float2*": np.complex64, "float*": np.float32, "int*": np.int32}
Signature = list[tuple[str, str]]  # the type and the name of each parameter


def read_signatures(source: str) -> dict[str, Signature]:
    def parameter(text: str) -> tuple[str, str]:
        kind, _, name = " ".join(text.replace("const ", "").split()).rpartition(" ")
        return kind, name

    kernels = re.findall(r"^KERNEL (\w+)\(([^)]*)\)", source, re.MULTILINE)
    return {name: [parameter(text) for text in parameters.split(",")] for name, parameters in kernels}


def typed_arguments(kernel: str, signature: Signature, arguments: Sequence[Any]) -> tuple[Any, ...]:
    if len(arguments) != len(signature):
        raise TypeError(f"{kernel} takes {len(signature)} arguments, not {len(arguments)}.")
    return tuple(_typed(f"{kernel}: {name}", kind, v) for (kind, name), v in zip(signature, arguments, strict=True))


def _typed(name: str, kind: str, value: Any) -> Any:
    if kind in POINTERS:
        if not hasattr(value, "__cuda_array_interface__") or value.dtype != POINTERS[kind]:
            raise TypeError(f"{name} must be a device array of {np.dtype(POINTERS[kind])}.")
        if not value.flags.c_contiguous:
            raise ValueError(f"{name} must be contiguous.")
        return value
    if kind == "float":
        return np.float32(value)
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number.")
    return np.int64(value)
