"""The general model of Ong, Cheng and Lustig: images = M m . exp(i P p)."""

from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of
from recon.models.base import DAMPING, Variable

MOST_FUSED = 8  # phases that the CUDA kernel holds in registers


class PhaseModel:
    """Encode e is the sum over species s of weights[e, s] (M m)[s] exp(i (P[e, s] p + offsets[e])).

    `magnitudes` and `phases` are float32 (unknown, set, frame, x, z, y), updated in place; the `variables`
    are views of them. `phase_matrix` is (encode, species, phase) or, for one species, (encode, phase).
    `magnitude_matrix` (species, magnitude) defaults to the identity, `weights` to 1 and `offsets`
    (encode, x, z, y) to 0. Phase steps are damped in voxels darker than `damping`.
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
        self.magnitudes, self.phases, self.variables, self.damping = magnitudes, phases, variables, damping
        matrix = np.asarray(phase_matrix, "f4").reshape(len(phase_matrix), -1, len(phases))
        encodes, species = matrix.shape[:2]
        self._fused = species == 1 and magnitude_matrix is None and weights is None and len(phases) <= MOST_FUSED
        mixing = np.eye(species) if magnitude_matrix is None else np.asarray(magnitude_matrix)
        gains = np.ones((encodes, species)) if weights is None else np.asarray(weights)
        self.magnitude_bound = float(np.linalg.norm(abs(gains) @ abs(mixing), 2) ** 2)
        self.phase_bound = float(np.linalg.norm(matrix.reshape(-1, len(phases)), 2) ** 2) * species
        self._matrix, self._mixing = xp.asarray(np.ascontiguousarray(matrix)), xp.asarray(mixing.astype("f4"))
        self._weights = xp.asarray(gains.astype("c8").reshape(encodes, species, 1, 1, 1, 1, 1))
        self._inverse = xp.asarray(np.ascontiguousarray(np.linalg.pinv(matrix[:, 0])))
        grid = magnitudes.shape[-3:]
        self._offsets = xp.zeros((encodes, *grid), "f4") if offsets is None else xp.ascontiguousarray(offsets, "f4")

    def _run(self, kernel: str, images: Array, *more: object) -> None:
        sizes = len(self._matrix), len(self.phases), self._offsets[0].size
        model = self.magnitudes, self.phases, self._matrix, self._offsets, *sizes
        self.backend.run(kernel, self.magnitudes.size, images, model, *more)

    def carriers(self) -> Array:
        """(encode, species, ...): the signal of a unit amount of each species."""
        xp = self.backend.xp
        angles = xp.tensordot(self._matrix, self.phases, 1) + self._offsets[:, None, None, None]
        return self._weights * xp.exp(1j * angles)

    def amounts(self) -> Array:
        return self.backend.xp.tensordot(self._mixing, self.magnitudes, 1)

    def magnitude_descent(self, carriers: Array, residual: Array) -> Array:
        """Minus the gradient in m, for the residual A^H (y - A images)."""
        return self.backend.xp.tensordot(self._mixing.T, (carriers.conj() * residual[:, None]).real.sum(axis=0), 1)

    def phase_descent(self, carriers: Array, residual: Array) -> Array:
        """Minus the gradient in p."""
        turns = self.amounts() * (carriers.conj() * residual[:, None]).imag
        return self.backend.xp.tensordot(self._matrix.transpose(2, 0, 1), turns, 2)

    def render(self, images: Array) -> None:
        if self._fused:
            self._run("phase_images", images)
        else:
            images[...] = (self.carriers() * self.amounts()).sum(axis=1)

    def follow(self, images: Array) -> None:
        if self._fused:
            self._run("phase_step", images, self._inverse, self.damping**2)
            return
        carriers = self.carriers()
        residual = images - (carriers * self.amounts()).sum(axis=1)
        self.magnitudes += self.magnitude_descent(carriers, residual) / self.magnitude_bound
        residual = images - (carriers * self.amounts()).sum(axis=1)
        curvature = (abs(carriers * self.amounts()) ** 2).max(axis=(0, 1)) + self.damping**2
        self.phases += self.phase_descent(carriers, residual) / (self.phase_bound * curvature)
