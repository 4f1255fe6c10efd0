"""Along a Cartesian line, time shifts tissue by its frequency. Coil maps are too smooth to mind, so images will do."""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, batches
from recon.backends.interface import GPU_BATCH
from recon.conjugate_gradients import conjugate_gradients
from recon.models.base import turned
from recon.models.echoes import Echoes
from recon.off_resonance.evolution import Evolution

STEPS = 2  # the preconditioner is nearly exact where the field is even
LEAST_CONTRAST = 0.2  # of fat over the echoes. Two bipolar ones have none at some frequencies, which would be noise
SERIES_ERROR = 0.2  # of the outermost samples at the farthest field, from cutting the field's series short
MOST_TERMS = 8
FEWEST_PIECES = 8


class Separated(NamedTuple):
    """Arrays are (echo, line, x)."""

    instant: Array
    unexplained: Array
    in_phase: Array  # (line, x)


def instant_images(images: Array, evolution: Evolution, echoes: Echoes, spans: np.ndarray, terms: int) -> Array:
    """(echo, set, frame, x, z, y) images as instant readouts would show them.

    `spans` is how long each echo takes to cross k-space, negative if it runs backwards.
    """
    backend = backend_of(images)
    result = backend_of(images).xp.empty(images.shape, "c8")
    nx, nz, ny = images.shape[-3:]

    def correct(item: tuple[int, int, slice]) -> None:
        maps, frame, columns = item

        def lines(volumes: Array) -> Array:
            return backend.xp.ascontiguousarray(
                volumes.reshape(*volumes.shape[:-3], nx, -1)[..., columns].swapaxes(-1, -2)
            )

        own = Evolution(
            lines(evolution.field[maps, frame]), lines(evolution.decay[maps, frame]), lines(evolution.offsets)
        )
        instant = separate(lines(images[:, maps, frame]), own, echoes, spans, terms).instant
        result.reshape(*images.shape[:3], nx, -1)[:, maps, frame, :, columns] = instant.swapaxes(-1, -2)

    # `separate` holds some thirty copies of its lines. On a GPU too, they must be few beside the solver's images.
    values = 50_000 if backend.name == "cpu" else min(50_000, images[:, 0, 0].size // (FEWEST_PIECES * GPU_BATCH))
    pieces = batches(backend, nz * ny, nx * len(images), values)
    backend.map(correct, [(*image, columns) for image in np.ndindex(*images.shape[1:3]) for columns in pieces])
    return result


def series_terms(field_range: tuple[float, float], spans: np.ndarray) -> int:
    """How many terms of exp(i field t) it takes."""
    angle = max(map(abs, field_range)) * abs(spans).max() / 2
    return next((n for n in range(1, MOST_TERMS) if angle**n / math.factorial(n) < SERIES_ERROR), MOST_TERMS)


def separate(lines: Array, evolution: Evolution, echoes: Echoes, spans: np.ndarray, terms: int) -> Separated:
    """Least squares for fat, once the field's shift is undone and water is projected out. Arrays end in (line, x)."""
    xp = backend_of(lines).xp
    fft = backend_of(lines).fft
    times_from_echo = np.outer(spans, np.fft.fftfreq(lines.shape[-1]))[:, None]
    lines = _unwarped(lines, evolution.field, times_from_echo, terms)
    times = xp.asarray(echoes.times.astype("f4"))[:, None, None]
    water = turned(times * evolution.field + evolution.offsets, times * evolution.decay)
    water *= 1 / xp.sqrt((water.real**2 + water.imag**2).sum(axis=0))
    unwater = water.conj()
    spectrum = echoes.fat_at(echoes.times[:, None, None] + times_from_echo)
    forward = xp.asarray(spectrum.astype("c8"))
    backward = xp.asarray(spectrum.conj().astype("c8"))
    gain = xp.asarray((1 / (spectrum.var(axis=0) + LEAST_CONTRAST)).astype("f4"))

    def filtered(values: Array, factors: Array) -> Array:
        return fft(fft(values, [-1]) * factors, [-1], inverse=True)

    def without_water(values: Array) -> Array:
        return values - water * (unwater * values).sum(axis=0)

    def inner(first: Array, second: Array) -> Array:
        return (first.conj() * second).real.reshape(-1, *first.shape[-2:]).sum(axis=(0, 2))[:, None]

    def descent(residual: Array) -> tuple[Array, Array]:
        slope = (unwater * filtered(residual, backward)).sum(axis=0)
        guess = filtered(slope, gain)
        return guess, inner(slope, guess) + 1e-20

    def response(direction: Array) -> tuple[Array, Array, list[Array]]:
        timed = filtered(water * direction, forward)
        change = without_water(timed)
        return change, inner(change, change) + 1e-20, [direction, timed]

    # Each line is solved on its own. `shown` is the fat as the echoes show it, with its chemical shift.
    no_fat = [0 * lines[0], 0 * lines]
    residual, (fat, shown) = conjugate_gradients(without_water(lines), no_fat, descent, response, STEPS)
    instant = lines - shown + xp.asarray(echoes.fat.astype("c8"))[:, None, None] * water * fat
    return Separated(instant, residual, (unwater * (lines - shown)).sum(axis=0) + fat)


def _unwarped(lines: Array, field: Array, times_from_echo: np.ndarray, terms: int) -> Array:
    """Each voxel, with the phase that its field gives each sample taken back (Noll et al., IEEE TMI 1991;10:629)."""
    backend = backend_of(lines)
    if terms == 1:
        return lines
    # Past the series' reach lies air, whose field is noise.
    reach = (3 * SERIES_ERROR * math.factorial(terms)) ** (1 / terms) / abs(times_from_echo).max()
    spectrum = backend.fft(lines, [-1])
    field = backend.xp.clip(field, -reach, reach)
    power = 1
    for order in range(1, terms):
        spectrum = spectrum * backend.xp.asarray((-1j * times_from_echo / order).astype("c8"))
        power = power * field
        lines = lines + power * backend.fft(spectrum, [-1], inverse=True)
    return lines
