"""From the encoded grid to the recon grid. Resolution and field of view change in separate steps."""

import numpy as np

from gadgets.intake.protocol.space import Space


def resample(volume: np.ndarray, source: Space, target: Space, kind: str) -> np.ndarray:
    """Resample (..., x, z, y) about voxel N // 2.

    `kind` is "sinc" for intensities, which equals zero-padding k-space; "linear" for maps, whose values must
    not ring; "masked" for maps with voxels that hold no value; or "angle" for wrapped phase.
    """
    if kind == "masked" and not _is_crop(source, target):
        known = np.nan_to_num(volume)
        values, share = (resample(part.astype("f4"), source, target, "linear") for part in (known, known != 0))
        return np.where(share >= 0.5, values / np.maximum(share, 0.5), np.float32("nan"))
    if kind == "angle" and not np.allclose(source.voxel_mm, target.voxel_mm, 1e-3):
        return np.asarray(np.angle(resample(np.exp(1j * volume), source, target, "linear")))
    for axis, (n, m) in enumerate(zip(source.matrix, target.matrix, strict=True)):
        ratio = target.voxel_mm[axis] / source.voxel_mm[axis]
        if n == 1:
            continue
        if _is_cropped(n, m, ratio):
            start = n // 2 - m // 2
            volume = volume.swapaxes(axis - 3, -1)[..., start : start + m].swapaxes(axis - 3, -1)
            continue
        places = (np.arange(m) - m // 2) * ratio + n // 2
        offsets = places[:, None] - np.arange(n)
        weights = _dirichlet(offsets, n, ratio) if kind == "sinc" else _triangle(offsets, ratio)
        weights[(places < -1) | (places > n)] = 0  # outside what was encoded
        volume = np.moveaxis(np.moveaxis(volume, axis - 3, -1) @ weights.T.astype("f4"), -1, axis - 3)
    return abs(volume) if kind == "sinc" and volume.min() < 0 else volume


def _is_cropped(n: int, m: int, ratio: float) -> bool:
    """Whether `m` voxels, `ratio` times as large, are simply some of the `n`."""
    return abs(ratio - 1) * m < 0.05 and m <= n


def _is_crop(source: Space, target: Space) -> bool:
    axes = zip(source.matrix, target.matrix, np.divide(target.voxel_mm, source.voxel_mm).tolist(), strict=True)
    return all(n == 1 or _is_cropped(n, m, ratio) for n, m, ratio in axes)


def _dirichlet(offsets: np.ndarray, n: int, ratio: float) -> np.ndarray:
    """The periodic sinc of the frequencies that both grids hold; an even band's edge counts half on each side."""
    band = min(n, max(1, round(n / ratio)))
    angle = np.pi * offsets / n
    on_sample = abs(np.sin(angle)) < 1e-9
    kernel = np.sin(band * angle) / np.where(on_sample, 1, np.sin(angle)) * (np.cos(angle) if band % 2 == 0 else 1)
    return np.asarray(np.where(on_sample, band, kernel) / n)


def _triangle(offsets: np.ndarray, ratio: float) -> np.ndarray:
    weights = np.clip(1 - abs(offsets) / max(ratio, 1), 0, None)
    return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9))
