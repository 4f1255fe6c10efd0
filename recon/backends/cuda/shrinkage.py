"""The priors' transforms on a GPU. A wavelet level takes one launch each way, along up to three axes."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pywt

from recon.backends.interface import Array, Backend, Level, Merge, Pencils

Wavelets = tuple[str | None, ...]  # along x, z and y; None leaves an axis alone


@cache
def _banks(wavelets: Wavelets, backend: Backend) -> tuple[Array, Array, list[int]]:
    """The (axis, low or high, tap) filters of analysis and of synthesis, and how many taps each axis has."""
    filters = [pywt.Wavelet(name) if name else None for name in wavelets]
    taps = [wavelet.dec_len if wavelet else 1 for wavelet in filters]
    analysis, synthesis = np.zeros((2, 3, 2, max(taps)), "f4")
    analysis[:, 0, 0] = synthesis[:, 0, 0] = 1  # for the axes that are left alone
    for axis, wavelet in enumerate(filters):
        if wavelet:
            analysis[axis, :, : taps[axis]] = wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]
            synthesis[axis, :, : taps[axis]] = wavelet.rec_lo, wavelet.rec_hi
    return backend.xp.asarray(analysis), backend.xp.asarray(synthesis), taps


def _geometry(volumes: Array, taps: list[int], shifts: Sequence[int]) -> list[int]:
    aligned = [  # as in PyWavelets
        (shift + 1 - count // 2) % (n + n % 2) if count > 1 else 0
        for shift, count, n in zip(shifts, taps, volumes.shape[1:], strict=True)
    ]
    return [max(taps), *volumes.shape[1:], *taps, *aligned]


def analyse_level(
    backend: Backend,
    volumes: Array,
    wavelets: Wavelets,
    shifts: Sequence[int],
    shrinkage: tuple[float, float],
    out: Array = None,
) -> Array:
    """(band, volume, x, z, y), low band first, with the details shrunk by this threshold and firmness."""
    bank, _, taps = _banks(wavelets, backend)
    halves = [(n + 1) // 2 if count > 1 else n for n, count in zip(volumes.shape[1:], taps, strict=True)]
    shape = 2 ** sum(count > 1 for count in taps), len(volumes), *halves
    bands = backend.xp.empty(shape, "f4") if out is None else out.reshape(shape)
    backend.run("analyse_level", bands[0].size, volumes, bands, bank, *_geometry(volumes, taps, shifts), shrinkage)
    return bands


def synthesise_level(backend: Backend, bands: Array, wavelets: Wavelets, shifts: Sequence[int], out: Array) -> None:
    _, bank, taps = _banks(wavelets, backend)
    backend.run(
        "synthesise_level",
        bands.size >> sum(count > 1 for count in taps),
        out,
        bands,
        bank,
        *_geometry(out, taps, shifts),
    )


def shrink_wavelets(backend: Backend, volumes: Array, wavelet: str, levels: Sequence[Level], firmness: float) -> None:
    if levels:
        axes, shifts, threshold = levels[0]
        wavelets = tuple(wavelet if axis in axes else None for axis in (-3, -2, -1))
        bands = analyse_level(backend, volumes, wavelets, shifts, (threshold, firmness))
        shrink_wavelets(backend, bands[0], wavelet, levels[1:], firmness)
        synthesise_level(backend, bands, wavelets, shifts, volumes)


def split_volumes(
    backend: Backend, volumes: Array, wavelets: tuple[str, ...], shifts: Sequence[int], bands: Array
) -> Merge:
    analyse_level(backend, volumes, wavelets, shifts, (0.0, 0.0), bands)
    return lambda shrunk: synthesise_level(backend, shrunk, wavelets, shifts, volumes)


def shrink_patches(
    backend: Backend, count: int, images: Array, carrier: Array, pencils: Pencils, threshold: float
) -> None:
    rows_each = pencils.wide_x * pencils.wide_z
    rows, shrunk = (backend.xp.empty((count, rows_each, pencils.ny), "c8") for _ in range(2))
    backend.run("transform_pencils", count * pencils.ny, rows, images, carrier, pencils, 0)
    backend.run("shrink_rows", rows.size, shrunk, rows, pencils.ny, rows_each, threshold)
    backend.run("transform_pencils", count * pencils.ny, shrunk, images, carrier, pencils, 1)
