"""The data term of samples on the grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon.backends import Array, backend_of, batches, centred_fft, move
from recon.encodings.base import Encoding, set_gains
from recon.encodings.cartesian.samples import CartesianSamples
from recon.encodings.mixing import FEWEST, mix_coils, mixed_maps, plane_compression

CENTRAL_LINES = 600  # about a calibration region of 24 by 24


def encode(kspace: CartesianSamples, mixing: Array, maps: Array, noise: float, may_compress: bool = False) -> Encoding:
    """The data term of one slice or volume, on the device that holds `maps`."""
    backend = backend_of(maps)
    xp = backend.xp
    encodes, frames, *grid = kspace.shape
    data = move(kspace.data, backend)
    mixing = move(mixing, backend)
    by_plane = _plane_mixing(kspace, data, mixing, noise) if may_compress else None
    gains = set_gains(maps)  # of all coils, so that the images keep their brightness
    maps = maps if by_plane is None else mixed_maps(by_plane, maps)
    coils = maps.shape[1]
    adjoint = xp.zeros((encodes, len(maps), frames, *grid), "c8")
    sums = xp.zeros((2, encodes, frames, grid[0], 1), "f8")
    image_of_line = kspace.lines[:, 0] * frames + kspace.lines[:, 1]
    # A phase ramp on the samples centres the image, which spares shifting every coil's volume.
    z, y = ((kspace.lines[:, axis + 1] - grid[axis] // 2) % grid[axis] for axis in (1, 2))
    ramp = np.exp(-2j * np.pi * (z * (grid[1] // 2) / grid[1] + y * (grid[2] // 2) / grid[2])).astype("c8")
    combine = _combiner(maps)
    # Likewise along the readout, where a ramp before the transform and one after it do what shifts would.
    samples = np.arange(grid[0])
    before, after = (
        xp.asarray(np.exp(-2j * np.pi * (grid[0] // 2) * places / grid[0]).astype("c8"))
        for places in (samples, samples - grid[0] // 2)
    )

    def fill(image: int) -> None:
        rows = np.flatnonzero(image_of_line == image)
        lines = xp.empty((grid[0], len(rows), coils), "c8")

        def mix(part: slice) -> Array:
            mixed = mix_coils(mixing, data[xp.asarray(rows[part])])
            mixed *= before
            profiles = backend.fft(mixed, [-1], inverse=True).transpose(2, 0, 1)
            if by_plane is not None:
                profiles = xp.ascontiguousarray(profiles) @ by_plane.transpose(0, 2, 1)
            lines[:, part] = profiles = profiles * (after[:, None] * xp.asarray(ramp[rows[part]]))[..., None]
            return (profiles.real**2 + profiles.imag**2).reshape(grid[0], -1).sum(axis=1).astype("f8")

        energy, count = sums[:, image // frames, image % frames, :, 0]
        energy += sum(backend.map(mix, batches(backend, len(rows), data[0].size)))
        count += coils * len(rows) * float(kspace.valid_of(rows).mean())
        adjoint[image // frames, :, image % frames] = combine(lines, z[rows], y[rows])

    backend.map(fill, np.unique(image_of_line).tolist())
    return Encoding(maps, kspace.mask(), adjoint, noise, sample_sums=sums, set_gains=gains)


def _combiner(maps: Array) -> Callable[[Array, np.ndarray, np.ndarray], Array]:
    """From (x, line, coil) samples and their unshifted z and y, to (set, x, z, y) images."""
    backend = backend_of(maps)
    sets, coils, nx, nz, ny = maps.shape
    xp = backend.xp
    if backend.name == "cpu" and min(nz, ny) > 1:  # a volume's planes are worth the data step's faster FFT
        step: Any = backend.data_step(maps, np.ones((1, 1, 1, nz, ny), bool), (1, 2))
        return step.combine

    def combine(lines: Array, z: np.ndarray, y: np.ndarray) -> Array:
        total = xp.zeros((sets, nx, nz, ny), "c8")
        places = xp.asarray(z * ny + y)

        def fill(planes: slice) -> None:
            volume = xp.zeros(total[0, planes].shape, "c8")
            for coil in range(coils):
                volume.reshape(len(volume), -1)[:, places] = lines[planes, :, coil]
                total[:, planes] += maps[:, coil, planes].conj() * backend.fft(volume, (1, 2), inverse=True)

        backend.map(fill, batches(backend, nx, nz * ny))
        return total

    return combine


def _plane_mixing(kspace: CartesianSamples, data: Array, mixing: Array, noise: float) -> Array | None:
    """Only an undersampled volume is worth it, and only a full readout keeps its planes apart."""
    if len(mixing) <= FEWEST or kspace.grid[1] == 1 or kspace.sampled_share == 1 or not kspace.valid.all():
        return None
    central = backend_of(data).xp.asarray(np.argsort(kspace.squared_distances(), kind="stable")[:CENTRAL_LINES])
    return plane_compression(centred_fft(mix_coils(mixing, data[central]), [-1], inverse=True), noise)
