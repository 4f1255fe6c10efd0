"""What the Numba kernels share: compiler options, and float32 functions that vectorise where libm's do not."""

from functools import partial
from typing import Any

import numpy as np
from numba import njit

from recon.backends.cpu.caching import can_cache, hasten, keyed_on_sources

Flat = np.ndarray
f32 = np.float32
at: Any = np.uint64  # an unsigned index spares the test for negative ones, which blocks vectorisation

_FAST = {"contract", "reassoc", "nsz", "arcp"}
_compiled: Any = partial(njit, fastmath=_FAST, error_model="numpy")


_CACHE = can_cache()


def _cached(**options: Any) -> Any:
    compiled = _compiled(nogil=True, cache=_CACHE, **options)
    return (lambda function: hasten(compiled(keyed_on_sources(function)))) if _CACHE else compiled


kernel = _cached()
inline = _compiled(inline="always")
# For code that allocates nothing, and so need not count references. LLVM inlines faster than Numba does.
bare_kernel = _cached(_nrt=False)
bare_inline = _compiled(forceinline=True, no_cpython_wrapper=True, _nrt=False)


@inline
def wrap(angle: f32) -> f32:
    return angle - f32(2 * np.pi) * np.floor(angle * f32(0.5 / np.pi) + f32(0.5))


@inline
def cos_sin(angle: f32) -> tuple[f32, f32]:
    """Taylor series of the half angle; the error is below 1e-6."""
    h = f32(0.5) * wrap(angle)
    q = h * h
    s = f32(1 / 362880) - q * f32(1 / 39916800)
    s = h * (f32(1) - q * (f32(1 / 6) - q * (f32(1 / 120) - q * (f32(1 / 5040) - q * s))))
    c = f32(1 / 40320) - q * (f32(1 / 3628800) - q * f32(1 / 479001600))
    c = f32(1) - q * (f32(1 / 2) - q * (f32(1 / 24) - q * (f32(1 / 720) - q * c)))
    return c * c - s * s, f32(2) * s * c


@inline
def exp(x: f32) -> f32:
    """Good to 1e-5 for |x| up to 8; more negative arguments stay negligible."""
    h = max(x, f32(-20)) * f32(1 / 16)
    y = f32(1 / 24) + h * (f32(1 / 120) + h * (f32(1 / 720) + h * f32(1 / 5040)))
    y = f32(1) + h * (f32(1) + h * (f32(1 / 2) + h * (f32(1 / 6) + h * y)))
    y *= y
    y *= y
    y *= y
    return y * y


@inline
def kept_share(energy: f32, threshold: f32, firmness: f32) -> f32:
    """What shrinkage leaves of a coefficient: soft thresholding at firmness 0, the garrote at 1."""
    ratio = threshold / np.sqrt(energy + f32(1e-30))
    return max(f32(0), f32(1) - ratio * (f32(1) - firmness + firmness * min(ratio, f32(1))))
