"""Focus spirals from their own images. One echo gives no field map, but an image is sharp only at the right field.

Blur gives edges a phase that their surroundings lack (Noll et al., Magn Reson Med 1992;25:319).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.backends import Array, move, to_host
from recon.encodings.base import Encoding
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.findings import note
from recon.models.echoes import Echoes
from recon.off_resonance.evolution import Evolution
from recon.off_resonance.time_segmentation import TimedFit, TimeSegmentation
from recon.options import Options
from recon.problem import Problem
from recon.protocol import Protocol

SHORTEST_MS = 2.0  # from the centre of k-space to its edge. At 3 T, half a ppm then blurs by a quarter of a voxel
TRIAL_TURNS = 0.18 * np.arange(-4, 5)  # of the field in that time
# Voxels: deviations of the Gaussians that give the smooth phase, and that gather the blur of an edge.
SMOOTH_PHASE = 3
GATHERED = 7
LEAST_TURNS = 0.05  # a tenth of a voxel of blur
EARNED = 0.9  # of the blur at the centre frequency, which a field must get below
STEPS = 4  # of conjugate gradients
WATER = Echoes(np.zeros(1), origin_s=0.0, unit_s=1e-3, decays=False, sign=1, fat=np.zeros(1, complex))


class Focus(NamedTuple):
    field: Array  # (x, z, y) in radians per ms
    span: tuple[int, int]  # of the readouts, in samples
    dwell_ms: float


def find_focus(problem: Problem, protocol: Protocol, options: Options) -> Focus | None:
    """From the first echo or set, with all frames together. None if there is no blur to speak of."""
    dwell_ms = abs(protocol.dwell_us) / 1e3
    span = problem.kspaces[0].sample_span()
    reach_ms = dwell_ms * max(map(abs, span))
    if problem.kspaces[0].is_cartesian or reach_ms < SHORTEST_MS or options.readout_correction == "off":
        return None
    from scipy import ndimage  # slow to import

    trials = 2 * np.pi * TRIAL_TURNS / reach_ms
    images = np.concatenate([_demodulated(problem, z, trials * dwell_ms) for z in range(len(problem.kspaces))], axis=2)

    def smoothed(values: np.ndarray, voxels: float) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(values, voxels, axes=problem.image_axes))

    surroundings = smoothed(images, SMOOTH_PHASE)
    askew = abs((images * surroundings.conj()).imag) / (abs(surroundings) + 1e-20)
    blur = smoothed(askew * np.minimum(abs(surroundings), 0.3), GATHERED)  # air has no phase to go by
    contrast = (blur.mean(axis=0) - blur.min(axis=0)) ** 2 + 1e-30
    field = smoothed(contrast * _lowest(blur, trials), SMOOTH_PHASE) / smoothed(contrast, SMOOTH_PHASE)
    turns = math.sqrt(np.average(field**2, weights=contrast)) * reach_ms / (2 * np.pi)
    if turns < LEAST_TURNS or blur.min(axis=0).sum() > EARNED * blur[len(trials) // 2].sum():
        return None
    note("field_blur_corrected", f"the blur of a field of about {1e3 * turns / reach_ms:.0f} Hz is corrected")
    return Focus(move(field.astype("f4"), problem.home), span, dwell_ms)


def _demodulated(problem: Problem, number: int, turns_per_sample: np.ndarray) -> np.ndarray:
    """(trial, x, z, y) gridded images of one slice or volume, each as if the field were uniform."""
    kspace = problem.kspaces[number]
    assert isinstance(kspace, NonCartesianKSpace)
    rows = np.flatnonzero(kspace.lines[:, 0] == 0)
    ticks = kspace.ticks[kspace.lines[rows, 3]][:, None]
    data = [kspace.data[rows] * np.exp(-1j * turn * ticks).astype("c8") for turn in turns_per_sample]
    lines = [kspace.lines[rows] * [0, 0, 1, 1] + [trial, 0, 0, 0] for trial in range(len(data))]
    trials = replace(kspace, data=np.concatenate(data), lines=np.concatenate(lines), shape=(len(data), 1, *kspace.grid))
    positions = [np.arange(n) for n in kspace.grid]
    encoding = problem.calibrations[number].encode(trials, positions, problem.scale, problem.home)
    return to_host(encoding.adjoint[:, 0, 0])


def _lowest(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where (place, ...) values are lowest, by a parabola through the three around it."""
    best = values.argmin(axis=0).clip(1, len(places) - 2)
    before, own, behind = (np.take_along_axis(values, (best + step)[None], 0)[0] for step in (-1, 0, 1))
    step = (before - behind) / (2 * np.maximum(before + behind - 2 * own, 1e-20))
    return np.asarray(places[best] + step.clip(-1, 1) * (places[1] - places[0]))


def focused(encoding: Encoding, focus: Focus | None) -> Encoding:
    """The data term of the samples that instant readouts would have measured."""
    if focus is None:
        return encoding
    assert encoding.split_in_time
    xp = encoding.backend.xp
    fields = float(focus.field.min()), float(focus.field.max())
    segmentation = TimeSegmentation.of(focus.span, focus.dwell_ms, fields, WATER)
    field = focus.field[None, None]
    evolution = Evolution(field, 0 * field, xp.zeros((1, *encoding.grid), "f4"))
    starts = encoding.temporal_average()
    fits = [
        TimedFit([part.to(encoding.backend)], segmentation, evolution, WATER).solve(start[None].copy(), STEPS)
        for part, start in zip(encoding.split_in_time(segmentation.shares), starts, strict=True)
    ]
    images = xp.concatenate([fit.instant for fit in fits])
    seen = encoding.normal(images)
    adjoint = encoding.adjoint - xp.concatenate([fit.gathered for fit in fits]) + seen
    explained = xp.concatenate([fit.explained(encoding) for fit in fits])
    return encoding.with_samples(adjoint, encoding.products(images, 2 * adjoint - seen) - explained)
