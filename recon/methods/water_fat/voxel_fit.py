"""Water and fat in some bright voxels, each fitted alone and on the host. Corrections are tried on these.

Water and fat share a phase here, or any three echoes would fit (Bydder et al., Magn Reson Imaging 2011;29:216).
"""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.methods.water_fat.residuals import SEARCHED_ECHOES, FieldSearch
from recon.models.echoes import Echoes

FLAT_SHARE = 0.7  # of the bright voxels. At edges along the readout, bipolar echoes show different tissue
LEAST_MISFIT = 1e-4  # of a voxel's energy. A phase error of 0.01 rad leaves that much, and reads as a point of fat
DAMPING = 1e-5  # holds what a voxel's echoes do not tell
WATER, FAT, PHASE, FIELD, DECAY = range(5)


class Voxels(NamedTuple):
    echoes: np.ndarray  # (voxel, echo), each of unit norm
    places: np.ndarray  # (voxel, 3): along x, z and y, from -1 to 1. Neighbours follow each other
    norms: np.ndarray  # (voxel,)

    @classmethod
    def bright(cls, images: Array, count: int) -> "Voxels":
        """About `count` bright voxels of (echo, x, z, y) images, away from edges along x."""
        xp = backend_of(images).xp
        grid = images.shape[1:]
        flat = images.reshape(len(images), -1)
        energy = (abs(flat) ** 2).sum(axis=0)
        bright = to_host(xp.flatnonzero(energy > 0.5 * energy.mean()))
        bright = bright[:: round(FLAT_SHARE * len(bright)) // count | 1]
        along_x = (bright + images[0, 0].size * np.array([[-1], [0], [1]])) % flat.shape[1]
        before, own, behind = to_host(xp.take(flat, xp.asarray(along_x), axis=1)).transpose(1, 2, 0)
        step = abs(abs(before) - abs(behind)).sum(axis=1) / (abs(before) + abs(behind) + 1e-9).sum(axis=1)
        kept = np.sort(np.argsort(step)[: math.ceil(FLAT_SHARE * len(step))])
        places = (np.column_stack(np.unravel_index(bright[kept], grid)) - np.array(grid) // 2) * 2 / grid
        norms = np.linalg.norm(own[kept], axis=1)
        return cls(own[kept] / norms[:, None], places, norms)

    def fewer(self, count: int) -> "Voxels":
        return Voxels(*(values[:: max(1, len(self.echoes) // count)] for values in self))


class VoxelFit(NamedTuple):
    """Echo e is (water + c_e fat) exp(i (phase + t_e field) - t_e decay)."""

    measured: np.ndarray  # (voxel, echo)
    unknowns: np.ndarray  # (5, voxel)
    echoes: Echoes

    @classmethod
    def search(cls, measured: np.ndarray, echoes: Echoes) -> "VoxelFit":
        """At the best of the trial fields and decays. Of those that fit alike, the one nearest the centre frequency."""
        kept, earliest = echoes.earliest(SEARCHED_ECHOES)
        search = FieldSearch(earliest)
        voxel = np.arange(len(measured))
        adjoint = search.species.conj().swapaxes(1, 2)
        whitening = np.linalg.inv(np.linalg.cholesky((adjoint @ search.species).real))
        filters = (whitening @ adjoint).swapaxes(0, 1)[:, :, None] * search.turns.conj()
        first, second = filters.reshape(2, -1, len(kept)).astype("c8") @ measured.T[kept].astype("c8")
        squares = first**2 + second**2
        explained = (abs(first) ** 2 + abs(second) ** 2 + abs(squares)) / 2
        fields, decays = (trials.ravel() for trials in np.meshgrid(search.fields, search.decays))
        best = (explained - echoes.off_centre_costs(fields.astype("f4"))[:, None]).argmax(axis=0)
        phase = np.angle(squares[best, voxel]) / 2
        whitened = (np.stack([first[best, voxel], second[best, voxel]]) * np.exp(-1j * phase)).real
        water, fat = np.einsum("vab,av->bv", whitening[best // len(search.fields)], whitened)
        return cls(measured, np.stack([water, fat, phase, fields[best], decays[best]]), echoes).refined()

    def modelled(self) -> tuple[np.ndarray, np.ndarray]:
        """The (voxel, echo) signal, and that of unit water."""
        water, fat, phase, field, decay = self.unknowns[..., None]
        evolution = np.exp(1j * (phase + field * self.echoes.times) - decay * self.echoes.times)
        return (water + fat * self.echoes.fat) * evolution, evolution

    def misfits(self) -> np.ndarray:
        """The share of each voxel's energy that is left unexplained, and never less than can matter."""
        return np.asarray((abs(self.measured - self.modelled()[0]) ** 2).sum(axis=1) + LEAST_MISFIT)

    def gains_over(self, other: "VoxelFit") -> np.ndarray:
        """As `earns_its_place` takes them."""
        return np.asarray(np.log(other.misfits() / self.misfits()))

    @property
    def spare_values(self) -> int:
        """How many of a voxel's real values are left to test the model with."""
        return 2 * int(self.measured.shape[1]) - len(self.unknowns)

    @property
    def fat_share(self) -> np.ndarray:
        water, fat = abs(self.unknowns[WATER : FAT + 1])
        return np.asarray(fat / (water + fat + 1e-12))

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Real, as (voxel, unknown, part of an echo), and the (voxel, part of an echo) residual."""
        signal, evolution = self.modelled()
        times = self.echoes.times
        columns = [evolution, evolution * self.echoes.fat, 1j * signal, 1j * times * signal]
        columns.append(-times * signal * self.echoes.decays)
        return np.stack(columns, axis=1).view("f8"), (self.measured - signal).view("f8")

    def refined(self, steps: int = 2) -> "VoxelFit":
        """After some Gauss-Newton steps. A voxel takes only those that help it."""
        fit = self
        for _ in range(steps):
            derivatives, residual = fit._derivatives()
            unknowns = fit.unknowns + _least_squares(derivatives, residual[:, None])[:, 0].T
            unknowns[DECAY] = np.clip(unknowns[DECAY], -0.2 / fit.echoes.spread, fit.echoes.fastest_decay)
            fit = fit.or_closer(fit._replace(unknowns=unknowns))
        return fit

    def or_closer(self, other: "VoxelFit") -> "VoxelFit":
        """Each voxel as it is fitted here or there, whichever leaves less."""
        return self._replace(unknowns=np.where(other.misfits() < self.misfits(), other.unknowns, self.unknowns))

    def sensitivity(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the misfits answer to a (voxel, term, echo) change of the signal, once each voxel has been fitted again.

        Returns a (voxel, term) slope g and a (voxel, term, term) curvature H: amounts a add a H a - 2 g a.
        """
        derivatives, residual = self._derivatives()
        changes = np.ascontiguousarray(changes, "c16").view("f8")
        new = changes - _least_squares(derivatives, changes) @ derivatives  # what the voxel's own unknowns cannot do
        return (new @ residual[..., None])[..., 0], new @ new.swapaxes(1, 2)


def _least_squares(derivatives: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The (voxel, target, unknown) steps that come nearest to (voxel, target, part of an echo) changes."""
    normal = derivatives @ derivatives.swapaxes(1, 2) + DAMPING * np.eye(derivatives.shape[1])
    return np.asarray(np.linalg.solve(normal, derivatives @ targets.swapaxes(1, 2)).swapaxes(1, 2))
