"""The data term: A = mask, Fourier transform and coil maps, and what A^H makes of the samples."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from recon.backends import Array, Backend, backend_of, batches, centred_fft, move
from recon.coils.calibration import mix_coils
from recon.encodings.kspace import KSpace


class Encoding:
    """Images are (encode, set, frame, x, z, y), where a set is a set of coil maps.

    `maps` is (set, coil, x, z, y) of at most unit norm, `mask` is a host array (encode, frame, x or 1, z, y),
    and `adjoint` is A^H y. With `stacked`, z counts separate slices and is not Fourier encoded.
    `sample_sums` is the energy and the number of the samples in each plane, (2, encode, frame, x, slice or 1).
    """

    def __init__(
        self,
        maps: Array,
        mask: np.ndarray,
        adjoint: Array,
        noise: float,
        stacked: bool = False,
        sample_sums: Array = None,
    ) -> None:
        self.maps, self.mask, self.adjoint, self.noise, self.stacked = maps, mask, adjoint, noise, stacked
        self.sample_sums = sample_sums
        self.backend: Backend = backend_of(maps)
        self.grid: tuple[int, int, int] = maps.shape[2:]
        self.image_axes = (-3, -1) if stacked else (-3, -2, -1)
        self.sampled_share = float(mask.mean())

    @cached_property
    def _step(self) -> Callable[[Array, Array], None]:
        # A^H A is a circular convolution: it needs no shifts, and no FFT where the mask is constant.
        mask = self.mask
        axes = tuple(
            axis + 3
            for axis in self.image_axes
            if mask.shape[axis] > 1 and (mask.any(axis=axis) != mask.all(axis=axis)).any()
        )
        mask = np.fft.ifftshift(mask if 0 in axes else mask[:, :, :1], self.image_axes)
        return self.backend.data_step(self.maps, np.ascontiguousarray(mask, np.uint8), axes)

    def descend(self, images: Array) -> None:
        """One unit gradient step on the data term, in place: images += A^H (y - A images)."""
        self._step(images, self.adjoint)

    @cached_property
    def set_gains(self) -> Array:
        """(set, 1, x, z, y): how much of each set's image the coils see.

        Where a set fades out, the samples hardly constrain its image, so results must be weighted by this.
        """
        return self.backend.xp.sqrt(sum(abs(coil) ** 2 for coil in self.maps.swapaxes(0, 1)))[:, None]

    def shared_view(self) -> Array:
        """A first guess in which every frame borrows the samples it lacks from the others."""
        frames = self.mask.shape[1]
        if frames == 1:
            return self.adjoint
        counts = np.fft.ifftshift(self.mask.sum(axis=1, keepdims=True), self.image_axes)[:, None]
        spectrum = self.backend.fft(self.adjoint.sum(axis=2, keepdims=True), self.image_axes)
        # The coils blur k-space, so a lone sample's neighbours hold signal too: limit the gain there.
        spectrum /= self.backend.xp.asarray(np.maximum(counts, max(1, counts.mean())).astype("f4"))
        mean = self.backend.fft(spectrum, self.image_axes, inverse=True)
        return self.backend.xp.broadcast_to(mean, self.adjoint.shape)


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


def stack_slices(slices: Sequence[Encoding]) -> Encoding:
    """Join 2D slices along z so that they are solved together."""
    if len(slices) == 1:
        return slices[0]
    xp, (nx, _, ny) = slices[0].backend.xp, slices[0].grid
    sets, coils = (max(part.maps.shape[axis] for part in slices) for axis in (0, 1))
    encodes, frames = slices[0].mask.shape[:2]
    maps = xp.zeros((sets, coils, nx, len(slices), ny), "c8")
    adjoint = xp.zeros((encodes, sets, frames, nx, len(slices), ny), "c8")
    for z, part in enumerate(slices):
        maps[: len(part.maps), : part.maps.shape[1], :, z : z + 1] = part.maps
        adjoint[:, : len(part.maps), :, :, z : z + 1] = part.adjoint
    mask = np.concatenate(np.broadcast_arrays(*(part.mask for part in slices)), axis=3)
    noise, sums = float(np.median([part.noise for part in slices])), [part.sample_sums for part in slices]
    return Encoding(maps, mask, adjoint, noise, stacked=True, sample_sums=xp.concatenate(sums, axis=-1))
