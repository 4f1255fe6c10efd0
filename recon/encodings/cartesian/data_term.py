"""The data term of samples on the grid."""

import numpy as np

from recon.backends import Array, backend_of, batches, centred_fft, move
from recon.encodings.base import Encoding, set_gains
from recon.encodings.cartesian.samples import CartesianSamples
from recon.encodings.mixing import FEWEST, mix_coils, mixed_maps, plane_compression
from recon.encodings.taps import in_planes, on_the_grid

CENTRAL_LINES = 600  # about a calibration region of 24 by 24


def encode(kspace: CartesianSamples, mixing: Array, maps: Array, noise: float, may_compress: bool = False) -> Encoding:
    """The data term of one slice or volume, on the device that holds `maps`."""
    backend = backend_of(maps)
    xp = backend.xp
    encodes, frames, nx, nz, ny = kspace.shape
    data = move(kspace.data, backend)
    mixing = move(mixing, backend)
    by_plane = _plane_mixing(kspace, data, mixing, noise) if may_compress else None
    gains = set_gains(maps)  # of all coils, so that the images keep their brightness
    maps = maps if by_plane is None else mixed_maps(by_plane, maps)
    coils = maps.shape[1]
    combine = backend.combiner(maps, (1, nz, max(ny, 2)))  # some axis must be transformed
    adjoint = xp.empty((encodes, len(maps), frames, nx, nz, ny), "c8")
    energies = xp.empty((encodes * frames, nx), "f8")
    image_of_line = kspace.lines[:, 0] * frames + kspace.lines[:, 1]
    by_image = np.argsort(image_of_line, kind="stable")
    counts = np.bincount(image_of_line, minlength=encodes * frames)
    offsets = kspace.offsets()
    after = xp.asarray(_ramp(np.arange(nx) - nx // 2, nx))[:, None, None]
    ends = np.cumsum([0, *counts])

    def fill(images: slice) -> None:
        rows = by_image[ends[images.start] : ends[images.stop]]
        numbers = np.arange(images.start, images.stop)
        profiles, powers = _profiles(data, rows, mixing, by_plane)
        energies[images] = xp.asarray((numbers[:, None] == image_of_line[rows]).astype("f8")) @ powers
        z, y = offsets[rows].T
        taps = in_planes(len(rows)), on_the_grid(z, nz), on_the_grid(y, ny)
        combined = combine(profiles, taps, counts[images])
        combined *= after
        adjoint[xp.asarray(numbers // frames), :, xp.asarray(numbers % frames)] = combined

    backend.map(fill, batches(backend, len(counts), coils * nx * nz * ny, 1_000_000))
    valid_shares = kspace.valid.mean(axis=1) * np.ones(len(image_of_line))
    measured = coils * np.bincount(image_of_line, valid_shares, len(counts))
    sums = xp.stack([energies, xp.asarray(np.outer(measured, np.ones(nx)))]).reshape(2, encodes, frames, nx, 1)
    return Encoding(maps, kspace.mask(), adjoint, noise, sample_sums=sums, set_gains=gains)


def _profiles(data: Array, rows: np.ndarray, mixing: Array, by_plane: Array | None) -> tuple[Array, Array]:
    """Some lines as (x, line, virtual coil), transformed but for the second `_ramp`; and their (line, x) power."""
    backend = backend_of(data)
    xp = backend.xp
    nx = data.shape[2]
    profiles = xp.empty((nx, len(rows), len(mixing) if by_plane is None else by_plane.shape[1]), "c8")
    powers = xp.empty((len(rows), nx), "f8")
    before = xp.asarray(_ramp(np.arange(nx), nx))

    def fill(part: slice) -> None:
        mixed = mix_coils(mixing, data[xp.asarray(rows[part])])
        mixed *= before
        own = xp.ascontiguousarray(backend.fft(mixed, [-1], inverse=True).transpose(2, 0, 1))
        if by_plane is not None:
            own = own @ by_plane.transpose(0, 2, 1)
        profiles[:, part] = own
        powers[part] = (own.view("f4") ** 2 @ xp.ones(2 * own.shape[2], "f4")).T

    backend.map(fill, batches(backend, len(rows), data[0].size))
    return profiles, powers


def _ramp(places: np.ndarray, nx: int) -> np.ndarray:
    """One before the transform along the readout, and one after it, do what shifts would."""
    return np.asarray(np.exp(-2j * np.pi * (nx // 2) * places / nx), "c8")


def _plane_mixing(kspace: CartesianSamples, data: Array, mixing: Array, noise: float) -> Array | None:
    """Only an undersampled volume is worth it, and only a full readout keeps its planes apart."""
    if len(mixing) <= FEWEST or kspace.grid[1] == 1 or kspace.sampled_share == 1 or not kspace.valid.all():
        return None
    central = backend_of(data).xp.asarray(np.argsort(kspace.squared_distances(), kind="stable")[:CENTRAL_LINES])
    return plane_compression(centred_fft(mix_coils(mixing, data[central]), [-1], inverse=True), noise)
