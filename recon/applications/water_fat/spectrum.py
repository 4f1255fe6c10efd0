"""The signal of fat at each echo, and what the echo times allow."""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ImplausibleError, InputError, ModelMismatchError, warn
from recon.options import Options, option

MHZ_PER_TESLA = 42.577478
WATER_PPM = 4.7
SPECTRA = {  # offsets from water in ppm, and amplitudes
    "ismrm2012": ((0.60, -0.39, -1.94, -2.60, -3.40, -3.80), (0.048, 0.039, 0.004, 0.128, 0.693, 0.087)),
    "liver": ((0.60, -0.50, -1.95, -2.60, -3.40, -3.80), (0.047, 0.039, 0.006, 0.120, 0.700, 0.088)),
    "single": ((-3.40,), (1.0,)),
}
MOST_ECHOES = 32


@dataclass(frozen=True, kw_only=True)
class WaterFatOptions(Options):
    """Options of water/fat imaging."""

    water_fat_model: str = option(
        "full", "`paper` means one fat peak, no R2* and a zero starting field.", choices=("full", "paper")
    )
    fat_spectrum: str = option("ismrm2012", "The preset fat spectrum.", choices=tuple(SPECTRA))
    fat_peaks_ppm: tuple[float, ...] | None = option(
        None, "Your own peaks, as offsets from water at 4.7 ppm; the main one is near -3.4.", span=(-10, 10)
    )
    fat_amplitudes: tuple[float, ...] | None = option(None, "One per peak; they are scaled to sum to 1.", span=(0, 1e6))
    temperature_c: float | None = option(None, "A phantom's temperature, which moves the water peak.", span=(-10, 70))
    r2star: str = option(
        "auto", "Fit R2* decay; `auto` does from three echoes on (the reference solver never does).",
        choices=("auto", "on", "off"),
    )  # fmt: skip
    precession: int | None = option(
        None, "1 if fat lies at negative frequency in the data, -1 if at positive; by default per vendor.", span=(-1, 1)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precession == 0:
            raise InputError("precession cannot be 0; use 1 or -1.")
        if len(self.fat_peaks_ppm or ()) != len(self.fat_amplitudes or ()):
            raise InputError("fat_peaks_ppm and fat_amplitudes do not pair up; give one positive amplitude per peak.")
        if 0 in (self.fat_amplitudes or ()):
            raise InputError("fat_amplitudes holds a zero, perhaps from a decimal comma; write 0.7, not 0,7.")


@dataclass(frozen=True)
class Echoes:
    """Times are in units of the mean echo spacing.

    They are counted from a middle echo, which decouples the unknowns, but the third at most: iron leaves no later one.
    """

    times: np.ndarray
    fat: np.ndarray  # the signal of unit fat relative to water's
    origin_s: float
    unit_s: float
    shift: float  # how far fat's main peak lies from water, in radians per unit of time
    decays: bool
    sign: int
    usual_decay: float  # of healthy tissue at this field strength

    @classmethod
    def plan(cls, te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> "Echoes":
        _check_protocol(te_ms, field_t)
        paper, sign = options.water_fat_model == "paper", options.precession or 1
        preset = SPECTRA["single" if paper else options.fat_spectrum]
        ppm, amplitudes = np.array(options.fat_peaks_ppm or preset[0]), np.array(options.fat_amplitudes or preset[1])
        if options.temperature_c is not None:
            ppm = ppm + WATER_PPM - (5.048 - 0.01085 * options.temperature_c)  # Hernando, Magn Reson Med 2014;72:464
        seconds, hertz = te_ms / 1e3, sign * ppm * MHZ_PER_TESLA * field_t
        origin = float(np.sort(seconds)[min((len(seconds) - 1) // 2, 2)])
        unit = float(np.ptp(seconds) / (len(seconds) - 1))
        fat = np.exp(2j * np.pi * np.outer(seconds, hertz)) @ amplitudes / amplitudes.sum()
        if options.r2star == "on" and len(te_ms) < 3:
            raise InputError("Two echoes cannot give R2*; set r2star=off, or acquire more echoes.")
        decays = options.r2star == "on" or (options.r2star == "auto" and len(te_ms) > 2 and not paper)
        shift = abs(2 * np.pi * hertz[amplitudes.argmax()] * unit)
        usual_decay = (15 + 8 * field_t) * unit * (not paper)  # R2* of muscle, liver and fat is near this, in 1/s
        decays = decays and options.solver == "fast"
        echoes = cls((seconds - origin) / unit, fat, origin, unit, shift, decays, sign, usual_decay)
        if np.std(fat) < 0.15:
            raise ModelMismatchError(
                "Water and fat are nearly in phase at every echo, so they cannot be separated; check te_ms and "
                "field_strength_t, or set application=partial_fourier to get the echo images."
            )
        return echoes

    @property
    def period(self) -> float:
        """The change of field that no echo can see; 0 if the echoes are unevenly spaced."""
        return 2 * np.pi if abs(self.times - np.rint(self.times)).max() < 0.012 else 0.0

    @property
    def swap(self) -> float:
        """The jump in the field that a swap makes."""
        folded = abs(math.remainder(self.shift, self.period)) if self.period else self.shift
        return max(folded, 0.1 * self.period)

    @property
    def lever(self) -> float:
        """How long after the excitation the time origin lies."""
        return self.origin_s / self.unit_s

    @property
    def spread(self) -> float:
        return float(np.sqrt(np.mean(self.times**2)))

    @property
    def fastest_decay(self) -> float:
        """Beyond this, too little signal is left at the time origin to measure it."""
        return min(4 / self.lever, 2.0)

    def mirrored(self) -> "Echoes":
        return replace(self, fat=self.fat.conj(), sign=-self.sign)

    def warn_if_ambiguous(self, options: WaterFatOptions) -> None:
        if options.water_fat_model == "paper":
            warn("The paper's model starts from a zero field, and swaps water and fat where the field is large.")
        elif len(self.times) == 2 or self._resemblance() > 0.995:
            warn(
                "These echo times cannot tell pure water from pure fat voxel by voxel; of the smooth field maps "
                "that fit, the one nearest the scanner's centre frequency is used."
            )

    def _resemblance(self) -> float:
        """How well off-resonant water imitates fat."""
        fields = np.linspace(-2, 2, 801) * self.shift
        match = abs(np.exp(1j * np.outer(fields, self.times)) @ self.fat).max()
        return float(match**2 / len(self.times) / np.sum(abs(self.fat) ** 2))


def _check_protocol(te_ms: np.ndarray, field_t: float) -> None:
    if not 2 <= len(te_ms) <= MOST_ECHOES:
        raise ModelMismatchError(
            f"Water/fat needs 2 to {MOST_ECHOES} echoes, not {len(te_ms)}; "
            "set application=partial_fourier for echo images."
        )
    if not 0.01 <= field_t <= 25:
        raise ImplausibleError(f"A field strength of {field_t:g} T is implausible; set field_strength_t, in tesla.")
    steps = np.diff(np.sort(te_ms))
    # Beyond some 20 turns of fat against water between echoes, the times are in the wrong unit.
    if not np.isfinite(te_ms).all() or te_ms.min() <= 0 or steps.min() < 0.02 or steps.min() * field_t > 140:
        listed = ", ".join(f"{te:g}" for te in te_ms)
        raise ImplausibleError(
            f"The echo times {listed} ms are implausible; set te_ms to one distinct time per echo, in ms."
        )
