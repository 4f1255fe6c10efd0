"""The general model of Ong, Cheng and Lustig: images = M m . exp(i P p)."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of
from recon.errors import InputError
from recon.models.base import DAMPING, Variable

MOST_FUSED = 8  # phases that the CUDA kernel holds in registers


class PhaseModel:
    """The paper's model for your own matrices: images = M m . exp(i P p), with m and p real.

    Encode e is the sum over species s of weights[e, s] (M m)[s] exp(i (P[e, s] p + offsets[e])).

    Args:
        magnitudes: m, float32 (unknown, map set, frame, x, z, y). It is updated in place.
        phases: p in radians, likewise.
        phase_matrix: P, as (encode, species, phase) or, for one species, (encode, phase).
        variables: The priors. Their values must be `magnitudes` and `phases`, or views of them.
        magnitude_matrix: M, as (species, magnitude). By default the identity.
        weights: Complex (encode, species). By default 1.
        offsets: Known phases in radians, as (encode, x, z, y). By default 0.
        damping: Phase steps are damped in voxels darker than this, where bright tissue is 1.

    Raises:
        InputError: The sizes do not fit each other or, in `solve`, the encoding's images.
    """

    def __init__(
        self,
        magnitudes: Array,
        phases: Array,
        phase_matrix: np.ndarray,
        variables: Sequence[Variable],
        *,
        magnitude_matrix: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        offsets: Array | None = None,
        damping: float = DAMPING,
    ) -> None:
        self.backend = backend_of(magnitudes)
        xp = self.backend.xp
        self.magnitudes = magnitudes
        self.phases = phases
        self.variables = variables
        self.damping = damping
        if not np.size(phase_matrix) or np.size(phase_matrix) % (len(phase_matrix) * len(phases)):
            raise InputError(
                f"phase_matrix is {np.shape(phase_matrix)}; give it a column for each of the {len(phases)} phases."
            )
        matrix = np.asarray(phase_matrix, "f4").reshape(len(phase_matrix), -1, len(phases))
        encodes, species = matrix.shape[:2]
        self._fused = species == 1 and magnitude_matrix is None and weights is None and len(phases) <= MOST_FUSED
        mixing = np.eye(species) if magnitude_matrix is None else np.asarray(magnitude_matrix)
        gains = np.ones((encodes, species)) if weights is None else np.asarray(weights)
        grid = magnitudes.shape[-3:]
        voxels = phases.size // len(phases)
        self.offsets = xp.zeros((encodes, *grid), "f4") if offsets is None else xp.ascontiguousarray(offsets, "f4")
        sizes = {
            "magnitude_matrix": (len(mixing), species),
            "magnitudes": (magnitudes.size, mixing.shape[-1] * voxels),
            "weights": (gains.size, encodes * species),
            "offsets": (self.offsets.size, encodes * math.prod(grid)),
        }
        for name, (size, wanted) in sizes.items():  # the kernels would run past their arrays
            if size != wanted:
                raise InputError(
                    f"{name} has a size of {size}, where phases and phase_matrix imply {wanted}; check its shape."
                )
        self.magnitude_bound = float(np.linalg.norm(abs(gains) @ abs(mixing), 2) ** 2)
        self.phase_bound = float(np.linalg.norm(matrix.reshape(-1, len(phases)), 2) ** 2) * species
        self._matrix = xp.asarray(np.ascontiguousarray(matrix))
        self._mixing = xp.asarray(mixing.astype("f4"))
        self._weights = xp.asarray(gains.astype("c8").reshape(encodes, species, 1, 1, 1, 1, 1))
        self._inverse = xp.asarray(np.ascontiguousarray(np.linalg.pinv(matrix[:, 0])))

    def check_images(self, images: Array) -> None:
        """Raise `InputError` for `images` of another size than the model makes."""
        encodes = len(self._matrix)
        voxels = self.phases.size // len(self.phases)
        is_shared = not self._fused and encodes == 1 and images[0].size == voxels  # one image for all encodes
        if images.size != encodes * voxels and not is_shared:
            raise InputError(
                f"The model makes {encodes} images of {voxels} voxels, but the encoding has {len(images)} of "
                f"{images[0].size}; give phase_matrix a row for each encode, and the unknowns the shape of one."
            )

    def _run(self, kernel: str, images: Array, *more: object) -> None:
        sizes = len(self._matrix), len(self.phases), self.offsets[0].size
        model = self.magnitudes, self.phases, self._matrix, self.offsets, *sizes
        self.backend.run(kernel, self.magnitudes.size, images, model, *more)

    def carriers(self) -> Array:
        """(encode, species, ...): the signal of a unit amount of each species."""
        xp = self.backend.xp
        angles = xp.tensordot(self._matrix, self.phases, 1) + self.offsets[:, None, None, None]
        return self._weights * xp.exp(1j * angles)

    def amounts(self) -> Array:
        """(species, ...): M m."""
        return self.backend.xp.tensordot(self._mixing, self.magnitudes, 1)

    def magnitude_descent(self, carriers: Array, residual: Array) -> Array:
        """Minus the gradient in m, for the model's `carriers` and the `residual` A^H (y - A images)."""
        return self.backend.xp.tensordot(self._mixing.T, (carriers.conj() * residual[:, None]).real.sum(axis=0), 1)

    def phase_descent(self, carriers: Array, residual: Array) -> Array:
        """Minus the gradient in p, for the same `carriers` and `residual`."""
        turns = self.amounts() * (carriers.conj() * residual[:, None]).imag
        return self.backend.xp.tensordot(self._matrix.transpose(2, 0, 1), turns, 2)

    def render(self, images: Array) -> None:
        """Write the complex (encode, map set, frame, x, z, y) `images` of the current unknowns."""
        self.check_images(images)
        if self._fused:
            self._run("phase_images", images)
        else:
            images[...] = (self.carriers() * self.amounts()).sum(axis=1)

    def follow(self, images: Array) -> None:
        """Fit the magnitudes to such `images`, and take a damped step in the phases."""
        self.check_images(images)
        if self._fused:
            self._run("phase_step", images, self._inverse, self.damping**2)
            return
        carriers = self.carriers()
        residual = images - (carriers * self.amounts()).sum(axis=1)
        self.magnitudes += self.magnitude_descent(carriers, residual) / self.magnitude_bound
        residual = images - (carriers * self.amounts()).sum(axis=1)
        curvature = (abs(carriers * self.amounts()) ** 2).max(axis=(0, 1)) + self.damping**2
        self.phases += self.phase_descent(carriers, residual) / (self.phase_bound * curvature)
