"""The signal of fat at each echo, and what the echo times allow."""

from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ImplausibleError, InputError, ModelMismatchError
from recon.models.echoes import MHZ_PER_TESLA, Echoes, EchoOptions
from recon.options import option

WATER_PPM = 4.7  # at body temperature
SPECTRA = {  # offsets from water in ppm, and amplitudes
    "ismrm2012": ((0.60, -0.39, -1.94, -2.60, -3.40, -3.80), (0.048, 0.039, 0.004, 0.128, 0.693, 0.087)),
    "liver": ((0.60, -0.50, -1.95, -2.60, -3.40, -3.80), (0.047, 0.039, 0.006, 0.120, 0.700, 0.088)),
    "single": ((-3.40,), (1.0,)),
}
MOST_ECHOES = 32  # more are spectroscopy
LEAST_CONTRAST = 0.15  # in fat's signal over the echoes; with less, separating it multiplies the noise sevenfold
# Protocols that aim for fat in phase come this near, and space echoes no wider.
WHOLE_TURN = 0.05
MOST_TURNS = 2.5


@dataclass(frozen=True, kw_only=True)
class WaterFatOptions(EchoOptions):
    """Options of water/fat imaging."""

    water_fat_model: str = option(
        "full", "`paper` means one fat peak, no R2* and a zero starting field.", choices=("full", "paper")
    )
    fat_spectrum: str = option("ismrm2012", "The preset fat spectrum.", choices=tuple(SPECTRA))
    fat_peaks_ppm: tuple[float, ...] | None = option(
        None, "Your own peaks, as offsets from water at 4.7 ppm; the main one is near -3.4.", span=(-10, 10), unset=(0,)
    )
    fat_amplitudes: tuple[float, ...] | None = option(
        None, "One per peak; they are scaled to sum to 1.", span=(0, 1e6), unset=(0, -1)
    )
    echo_magnitude: bool = option(False, "Also give the echoes' root mean square, as `magnitude`. Echo images do.")
    phase_error_correction: bool = option(True, "Find and remove phase errors between the echoes.")
    temperature_c: float | None = option(None, "A phantom's temperature, which moves the water peak.", span=(-10, 70))
    t1_water_ms: float | None = option(
        None, "Correct the fat fraction for T1 weighting, with this T1 of water.", span=(1, 1e4)
    )
    t1_fat_ms: float | None = option(
        None, "Likewise of fat. If only one is set, the other is the textbook's.", span=(1, 1e4)
    )
    tr_ms: float | None = option(None, "The repetition time for that, instead of the header's.", span=(0.1, 1e5))
    flip_angle_deg: float | None = option(None, "The flip angle for that, instead of the header's.", span=(0.01, 180))

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.fat_peaks_ppm or ()) != len(self.fat_amplitudes or ()):
            raise InputError("fat_peaks_ppm and fat_amplitudes do not pair up; give one positive amplitude per peak.")
        if 0 in (self.fat_amplitudes or ()):
            raise InputError("fat_amplitudes holds a zero, perhaps from a decimal comma; write 0.7, not 0,7.")

    @property
    def corrects_t1(self) -> bool:
        return bool(self.t1_water_ms or self.t1_fat_ms)


def plan_echoes(te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> Echoes:
    _check_protocol(te_ms, field_t)
    paper = options.water_fat_model == "paper"
    is_refocused = surrounds_spin_echo(te_ms)
    if is_refocused and options.r2star == "on":
        raise InputError("Echoes around a spin echo cannot give R2*; set r2star=auto, or te_ms to times above 0.")
    decays = options.wants_r2star(len(te_ms)) and (options.r2star == "on" or not (paper or is_refocused))
    echoes = Echoes.without_fat(te_ms, decays, options.precession or 1)
    if not separates_fat(te_ms, field_t, options):
        raise ModelMismatchError(
            "Water and fat are nearly in phase at every echo, so they cannot be separated",
            remedy="check te_ms and field_strength_t, or set application=partial_fourier to get the echo images",
        )
    usual_r2star = 0 if paper or is_refocused else 15 + 8 * field_t  # in 1/s; muscle, liver and fat are all near this
    fastest_r2star = 100 + 80 * field_t  # of fat; even marrow is slower
    echoes = replace(echoes, usual_decay=usual_r2star * echoes.unit_s, fastest_fat_decay=fastest_r2star * echoes.unit_s)
    return with_spectrum(echoes, te_ms, field_t, options)


def with_spectrum(echoes: Echoes, te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> Echoes:
    """The same echoes, under the fat spectrum and the temperature of these options."""
    hertz, amplitudes = _peaks(field_t, options)
    rates = 2 * np.pi * hertz * echoes.unit_s
    shares = amplitudes / amplitudes.sum()
    peaks = tuple(zip(rates.tolist(), shares.tolist(), strict=True))
    return replace(echoes, fat=_fat_signal(te_ms, field_t, options), shift=abs(rates[shares.argmax()]), peaks=peaks)


def surrounds_spin_echo(te_ms: np.ndarray) -> bool:
    """No gradient echo comes at or before the excitation, so such times are shifts from a spin echo."""
    return bool(te_ms.min() <= 0)


def separates_fat(te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> bool:
    return bool(np.std(_fat_signal(te_ms, field_t, options)) >= LEAST_CONTRAST)


def is_in_phase(te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> bool:
    """Whether fat's main peak makes whole turns between echoes. Its other peaks then only pass for decay and field."""
    hertz, amplitudes = _peaks(field_t, options)
    turns = abs(hertz[amplitudes.argmax()]) * np.diff(np.sort(te_ms)) / 1e3
    are_whole = (turns > 0.5) & (turns < MOST_TURNS) & (abs(turns - np.rint(turns)) < WHOLE_TURN)
    return bool(len(turns) and are_whole.all()) or not separates_fat(te_ms, field_t, options)


def _fat_signal(te_ms: np.ndarray, field_t: float, options: WaterFatOptions) -> np.ndarray:
    hertz, amplitudes = _peaks(field_t, options)
    return np.asarray(np.exp(2j * np.pi * np.outer(te_ms / 1e3, hertz)) @ amplitudes / amplitudes.sum())


def water_shift_ppm(temperature_c: float | None) -> float:
    """From its place in the body (Hernando et al., Magn Reson Med 2014;72:464)."""
    return 0.0 if temperature_c is None else 5.048 - 0.01085 * temperature_c - WATER_PPM


def _peaks(field_t: float, options: WaterFatOptions) -> tuple[np.ndarray, np.ndarray]:
    """Fat's frequencies in Hz, as the data have them, and their amplitudes."""
    preset_ppm, preset_amplitudes = SPECTRA["single" if options.water_fat_model == "paper" else options.fat_spectrum]
    ppm = np.array(options.fat_peaks_ppm or preset_ppm) - water_shift_ppm(options.temperature_c)
    hertz = (options.precession or 1) * ppm * MHZ_PER_TESLA * field_t
    return hertz, np.array(options.fat_amplitudes or preset_amplitudes)


def _check_protocol(te_ms: np.ndarray, field_t: float) -> None:
    if not 2 <= len(te_ms) <= MOST_ECHOES:
        raise ModelMismatchError(
            f"Water/fat needs 2 to {MOST_ECHOES} echoes, not {len(te_ms)}",
            remedy="set application=partial_fourier for echo images",
        )
    if not 0.01 <= field_t <= 25:
        raise ImplausibleError(
            f"A field strength of {field_t:g} T is implausible", remedy="set field_strength_t, in tesla"
        )
    steps = np.diff(np.sort(te_ms))
    # Beyond some 20 turns of fat against water between echoes, the times are in the wrong unit.
    if not np.isfinite(te_ms).all() or steps.min() < 0.02 or steps.min() * field_t > 140:
        listed = ", ".join(f"{te:g}" for te in te_ms)
        raise ImplausibleError(
            f"The echo times {listed} ms are implausible", remedy="set te_ms to one distinct time per echo, in ms"
        )
