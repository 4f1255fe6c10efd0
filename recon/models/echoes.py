"""A train of gradient echoes, in the units in which the models fit it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recon.backends import Array, backend_of
from recon.errors import InputError
from recon.options import SignedOptions, option

MHZ_PER_TESLA = 42.577478  # the proton's gyromagnetic ratio over 2 pi
EVEN = 0.012  # of the spacing; headers round the echo times to 0.01 ms
LONGEST_DWELL_US = 1000  # more is in another unit
OFF_CENTRE_COST = 0.002  # of the echoes' energy, for a field one fat shift from the scanner's centre frequency
UNEVEN_OFF_CENTRE_COST = 0.006  # near aliases fit within what the spread of the field in a cell leaves unexplained


@dataclass(frozen=True, kw_only=True)
class EchoOptions(SignedOptions):
    r2star: str = option(
        "auto",
        "Fit R2* decay; `auto` does from three echoes on (the reference solver never does).",
        choices=("auto", "on", "off"),
    )

    def wants_r2star(self, echoes: int) -> bool:
        if self.r2star == "on" and echoes < 3:
            raise InputError("Two echoes cannot give R2*; set r2star=off, or acquire more echoes.")
        return self.r2star != "off" and echoes > 2 and self.solver == "fast"


@dataclass(frozen=True)
class Echoes:
    """Times are in units of the mean echo spacing.

    They are counted from a middle echo, which decouples the unknowns, but the third at most: iron leaves no later one.
    """

    times: np.ndarray
    origin_s: float
    unit_s: float
    decays: bool
    sign: int
    fat: np.ndarray  # the signal of unit fat relative to water's; 0 where there is none
    shift: float = 0.0  # how far fat's main peak lies from water, in radians per unit of time
    usual_decay: float = 0.0  # of healthy tissue at this field strength
    fastest_fat_decay: float = math.inf  # of tissue that is mostly fat, likewise
    peaks: tuple[tuple[float, float], ...] = ()  # of fat: radians per unit of time, and share

    @classmethod
    def without_fat(cls, te_ms: np.ndarray, decays: bool, sign: int) -> "Echoes":
        seconds = te_ms / 1e3
        origin = float(np.sort(seconds)[min((len(seconds) - 1) // 2, 2)])
        unit = float(np.ptp(seconds) / (len(seconds) - 1))
        return cls((seconds - origin) / unit, origin, unit, decays, sign, fat=np.zeros(len(seconds), complex))

    @property
    def ranks(self) -> np.ndarray:
        """Each echo's place in the train, from 0."""
        return np.argsort(np.argsort(self.times))

    @property
    def period(self) -> float:
        """The change of field that no echo can see; 0 if the echoes are unevenly spaced."""
        return 2 * np.pi if abs(self.times - np.rint(self.times)).max() < EVEN else 0.0

    @cached_property
    def swap(self) -> float:
        """The jump in the field that a swap makes."""
        if self.period:
            return max(abs(math.remainder(self.shift, self.period)), 0.1 * self.period)
        # Uneven echoes may let water imitate fat at a nearer field than the shift itself.
        fields = np.linspace(-1.1, 1.1, 441) * self.shift
        match = abs(np.exp(1j * np.outer(fields, self.times)) @ self.fat)
        peaks = (match > np.roll(match, 1)) & (match >= np.roll(match, -1)) & (match > 0.97 * match.max())
        return float(np.clip(abs(fields[peaks]).min(initial=self.shift), 0.1 * self.shift, self.shift))

    def off_centre_costs(self, fields: Array) -> Array:
        """What speaks against these fields, as a share of the echoes' energy: the scanner is tuned to water."""
        cost, unit = (OFF_CENTRE_COST, self.shift) if self.period else (UNEVEN_OFF_CENTRE_COST, self.swap)
        return cost * backend_of(fields).xp.minimum((fields / unit) ** 2, 4)

    @property
    def origin_time(self) -> float:
        """How long after the excitation the time origin lies."""
        return self.origin_s / self.unit_s

    @property
    def spread(self) -> float:
        return float(np.sqrt(np.mean(self.times**2)))

    @property
    def fastest_decay(self) -> float:
        """Beyond this, too little signal is left at the time origin to measure it."""
        return 4 / max(self.origin_time, 2.0)

    def fat_at(self, times: np.ndarray) -> np.ndarray:
        """As `fat`, between the echoes too."""
        return sum((share * np.exp(1j * rate * (times + self.origin_time)) for rate, share in self.peaks), 0j * times)

    def earliest(self, count: int) -> tuple[list[int], "Echoes"]:
        """Which echoes come first in time, and the train of these alone, in the same units."""
        kept = np.flatnonzero(self.ranks < count)
        return kept.tolist(), replace(self, times=self.times[kept], fat=self.fat[kept])

    def mirrored(self) -> "Echoes":
        peaks = tuple((-rate, share) for rate, share in self.peaks)
        return replace(self, fat=self.fat.conj(), sign=-self.sign, peaks=peaks)
