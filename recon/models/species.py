"""The water/fat signal with R2* decay, on fused kernels."""

from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of, voxelwise
from recon.models.base import DAMPING, Variable, turned
from recon.models.echoes import Echoes

WATER, FAT, PHASE, FAT_PHASE, FIELD, DECAY = range(6)
BRIGHTEST = 2  # times bright tissue
FROZEN = 1e9  # damping that holds an unknown still


class SpeciesModel:
    """Echo e is (water + c_e fat exp(i fat_phase)) exp(i (phase + t_e field + offset_e) - t_e decay).

    `unknowns` is (6, set, frame, x, z, y). Amounts and phases are those at the echoes' time origin.
    """

    def __init__(self, images: Array, field: Array, decay: Array, echoes: Echoes, offsets: Array) -> None:
        self.backend = backend_of(images)
        xp = self.backend.xp
        self.echoes = echoes
        self.offsets = xp.ascontiguousarray(offsets, "f4")
        self.table = xp.asarray(np.stack([echoes.times, abs(echoes.fat), np.angle(echoes.fat)], axis=1).astype("f4"))
        self.unknowns = xp.zeros((6, *images.shape[1:]), "f4")
        self.unknowns[FIELD] = field
        self.unknowns[DECAY] = decay
        self.unknowns[WATER], self.unknowns[FAT], self.unknowns[PHASE] = voxelwise(
            _in_one_phase, *self.separate(images)
        )
        self.variables: Sequence[Variable] = []
        self.damp(DAMPING)

    def damp(self, darkness: float) -> None:
        """Slow the phases and the decay in voxels darker than this."""
        count = len(self.table)
        fat_phase = darkness**2 if count > 2 else FROZEN  # two echoes need water and fat in phase
        field = (darkness * self.echoes.spread) ** 2
        decay = field if self.echoes.decays else FROZEN
        self.damping = self.backend.xp.asarray(
            count * np.array([1e-4, 1e-4, darkness**2, fat_phase, field, decay], "f4")
        )

    def separate(self, images: Array, error: Array | float = 0.0) -> tuple[Array, Array]:
        """Complex water and fat by least squares, given the current field and decay.

        Where decay leaves one echo, huge amounts that cancel would fit too. Given the images' `error`, amounts far
        above bright tissue are held back.
        """
        error = error + self.backend.xp.zeros(images.shape[1:], "f4")
        water, fat = voxelwise(self._separate, images, self.unknowns, self.offsets, error)
        return water, fat

    def _separate(self, images: Array, unknowns: Array, offsets: Array, error: Array) -> tuple[Array, Array]:
        xp = self.backend.xp
        times, signal = self._echo_columns
        angle = times * unknowns[FIELD] + offsets[:, None, None]
        fading = times * unknowns[DECAY]
        aligned = images * turned(-angle, fading)
        water = aligned.sum(axis=0)
        fat = (aligned * signal.conj()).sum(axis=0)
        power = xp.exp(-2 * fading)
        held_back = (error / BRIGHTEST * xp.exp(self.echoes.origin_time * unknowns[DECAY])) ** 2
        ww = held_back + power.sum(axis=0)
        if not self.echoes.fat.any():  # water alone, for which the two equations would be singular
            return water / (ww + 1e-12), fat
        wf = (power * signal).sum(axis=0)
        ff = held_back + (power * abs(signal) ** 2).sum(axis=0)
        determinant = ww * ff - abs(wf) ** 2 + 1e-6
        return (ff * water - wf * fat) / determinant, (ww * fat - wf.conjugate() * water) / determinant

    @property
    def _echo_columns(self) -> tuple[Array, Array]:
        """The times and fat's signal, along a first axis."""
        times, sizes, angles = self.table.T.reshape(3, -1, 1, 1, 1, 1, 1)
        return times, sizes * self.backend.xp.exp(1j * angles)

    def fit_of(self, images: Array, water: Array, fat: Array) -> tuple[Array, Array]:
        """The norm of the echoes that this much water and fat give, and the error per degree of freedom left."""
        signal, error = voxelwise(self._fit_of, images, self.unknowns, self.offsets, water, fat)
        return signal, error

    def _fit_of(self, images: Array, unknowns: Array, offsets: Array, water: Array, fat: Array) -> tuple[Array, Array]:
        xp = self.backend.xp
        count = len(images)
        if count == 3:  # free phases would fit any three echoes, so here water and fat share one
            common = xp.exp(1j * xp.angle(water + fat))
            water, fat = ((amount * common.conj()).real * common for amount in (water, fat))
        times, fat_signal = self._echo_columns
        angle = times * unknowns[FIELD] + offsets[:, None, None]
        echoes = (water + fat_signal * fat) * turned(angle, times * unknowns[DECAY])
        signal = (abs(echoes) ** 2).sum(axis=0)
        error = (abs(images - echoes) ** 2).sum(axis=0)
        return xp.sqrt(signal), xp.sqrt(error / max(count - 3, 0.5))

    def _run(self, kernel: str, images: Array, *more: object) -> None:
        model = self.unknowns, self.table, self.offsets, len(self.table), self.offsets[0].size
        self.backend.run(kernel, self.unknowns[0].size, images, model, *more)

    def render(self, images: Array) -> None:
        self._run("species_images", images)

    def follow(self, images: Array) -> None:
        # A little negative decay is allowed, or noise would bias low rates upwards.
        self._run("species_step", images, self.damping, (-0.2 / self.echoes.spread, self.echoes.fastest_decay))


def _in_one_phase(water: Array, fat: Array) -> tuple[Array, Array, Array]:
    xp = backend_of(water).xp
    phase = xp.angle(water + fat)
    cosine = xp.cos(phase)
    sine = xp.sin(phase)
    return water.real * cosine + water.imag * sine, fat.real * cosine + fat.imag * sine, phase
