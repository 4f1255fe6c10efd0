"""The data term of samples on the grid."""

import numpy as np

from recon.backends import Array, backend_of, batches, centred_fft, move
from recon.coils.calibration import mix_coils
from recon.encodings.base import Encoding
from recon.encodings.kspace import KSpace


def encode(kspace: KSpace, mixing: Array, maps: Array, noise: float) -> Encoding:
    """The data term of one slice or volume, on the device that holds `maps`."""
    backend = backend_of(maps)
    xp, (encodes, frames, *grid) = backend.xp, kspace.shape
    data, mixing = move(kspace.data, backend), move(mixing, backend)
    adjoint = xp.zeros((encodes, len(maps), frames, *grid), "c8")
    sums = xp.zeros((2, encodes, frames, grid[0], 1), "f8")
    image_of_line = kspace.lines[:, 0] * frames + kspace.lines[:, 1]
    # A phase ramp on the samples centres the image, which spares shifting every coil's volume.
    z, y = ((kspace.lines[:, axis + 1] - grid[axis] // 2) % grid[axis] for axis in (1, 2))
    ramp = np.exp(-2j * np.pi * (z * (grid[1] // 2) / grid[1] + y * (grid[2] // 2) / grid[2])).astype("c8")

    def fill(image: int) -> None:
        rows = np.flatnonzero(image_of_line == image)
        lines = xp.empty((len(rows), len(mixing), grid[0]), "c8")
        places, total = xp.asarray(z[rows] * grid[2] + y[rows]), adjoint[image // frames, :, image % frames]

        def mix(part: slice) -> Array:
            profiles = centred_fft(mix_coils(mixing, data[xp.asarray(rows[part])]), [-1], inverse=True)
            lines[part] = profiles * xp.asarray(ramp[rows[part], None, None])
            return (profiles.real**2 + profiles.imag**2).sum(axis=1).astype("f8").sum(axis=0)

        def combine(planes: slice) -> None:
            volume = xp.zeros(total[0, planes].shape, "c8")
            for coil in range(len(mixing)):
                volume.reshape(len(volume), -1)[:, places] = lines[:, coil, planes].T
                total[:, planes] += maps[:, coil, planes].conj() * backend.fft(volume, (1, 2), inverse=True)

        energy, count = sums[:, image // frames, image % frames, :, 0]
        energy += sum(backend.map(mix, batches(backend, len(rows), data[0].size)))
        count += len(mixing) * len(rows) * float(kspace.valid_of(rows).mean())
        backend.map(combine, batches(backend, grid[0], grid[1] * grid[2]))

    backend.map(fill, np.unique(image_of_line).tolist())
    return Encoding(maps, kspace.mask(), adjoint, noise, sample_sums=sums)
