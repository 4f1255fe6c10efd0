"""How well a result explains the measured samples, and words for where it does not."""

import math

import numpy as np

from recon.backends import Array, backend_of, batches, to_host
from recon.encodings.base import Encoding
from recon.findings import doubt, name_runs

QUIETEST_NOISE = 1e-4  # of bright tissue; float32 cannot tell a smaller misfit
CLEAR_SIGNAL = 3.5  # times the noise; a fit to noise alone seldom finds as much
RINGING = 0.01  # of bright tissue: what is left in the air of a scan without noise
# A fit is poor if it misses by more than both the noise and the usual flaws of a scan can explain.
POOR_IN_NOISE = 2.0
POOR_SHARE = 0.12  # of the samples' amplitude
UNEXPLAINED, MEASURED, COUNT = range(3)


def measure_fit(encoding: Encoding, images: Array, stepped: Array | None = None) -> Array:
    """|y - A images|^2, |y|^2 and the number of samples, as (3, encode, frame, x, slice or 1, 1).

    The data term separates along a full readout. With a partial echo or a trajectory, only the sum over x means
    anything, and each plane gets an equal part of it.
    `stepped` is the images after a data step, if the caller has that.
    """
    xp = encoding.backend.xp
    measured, count = encoding.sample_sums
    if stepped is None:
        stepped = images.copy()
        encoding.descend(stepped)
    explained = xp.empty(measured.shape, "f8")

    def explain(planes: slice) -> None:
        own = (..., planes, slice(None), slice(None))
        change = encoding.adjoint[own] + (stepped[own] - images[own])
        explained[:, :, planes] = encoding.products(images[own], change)

    encoding.backend.map(explain, batches(encoding.backend, encoding.grid[0], images.size // encoding.grid[0]))
    sums = xp.stack([measured - explained, measured, count])[..., None]
    return sums if encoding.mask.shape[2] == 1 else sums.mean(axis=3, keepdims=True) + 0 * sums


def judge_fit(fit: Array, noise: float, suspects: str) -> Array:
    """The RMS misfit in units of the noise, as (encode, frame, 1, slice or 1, 1). A poor one is doubted."""
    sums = to_host(fit)
    noise = max(noise, QUIETEST_NOISE)
    unexplained, measured, count = np.maximum(sums.sum(axis=3, keepdims=True), 0)
    misfit = np.sqrt(unexplained / np.maximum(count, 1)) / noise
    excess = unexplained - count * noise**2
    # Late echoes are faint, and a frame's energy depends on its lines, so each is held against the mean of all.
    usual = measured.mean(axis=(0, 1), keepdims=True)
    poor = (misfit > POOR_IN_NOISE) & (excess > POOR_SHARE**2 * usual)
    if poor.any():
        encode, frame, _, z, _ = np.nonzero(poor)
        counters = {"echoes or encodes": (encode, 0), "frames": (frame, 1), "slices of the stack": (z, 3)}
        places = [f"{name} {name_runs(at.tolist())}" for name, (at, axis) in counters.items() if poor.shape[axis] > 1]
        profile = ((sums[UNEXPLAINED] - sums[COUNT] * noise**2) * poor).sum(axis=(0, 1, 3, 4))
        worst = np.flatnonzero(profile >= profile.max() / 2)
        places.append(f"{_span(worst, len(profile))} of the readout")
        doubt(
            "poor_fit",
            f"the fit to the samples is poor, {misfit[poor].max():.0f} times the noise, in {', '.join(places)}",
            f"look for {suspects}",
        )
    return backend_of(fit).xp.asarray(misfit.astype("f4"))


def name_place(marked: np.ndarray) -> str:
    """Where the marked voxels of an (x, z, y) volume lie, as shares of the encoded field of view."""
    from scipy import ndimage  # slow to import, and seldom needed

    parts = ndimage.label(marked)[0]
    sizes = np.bincount(parts[marked])
    marked = (parts == sizes.argmax()) if sizes.max() > sizes.sum() / 3 else marked
    x, z, y = (_span(index, n) for index, n in zip(np.nonzero(marked), marked.shape, strict=True))
    return f"chiefly at {x} of read and {y} of phase" + (f", in {z} of the slices" if marked.shape[1] > 1 else "")


def _span(indices: np.ndarray, length: int) -> str:
    return f"{math.floor(100 * indices.min() / length)}-{math.ceil(100 * (indices.max() + 1) / length)} %"
