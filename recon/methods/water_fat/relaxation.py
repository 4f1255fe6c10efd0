"""T1 weighting. Fat recovers faster than water between the pulses of a spoiled gradient echo, and so looks more."""

import math

from recon.errors import InputError
from recon.methods.water_fat.spectrum import WaterFatOptions

TYPICAL_FRACTION = 0.12  # of a fatty liver
NOTABLE_POINTS = 2.0  # about the repeatability of a liver's fat fraction


def t1_times_ms(options: WaterFatOptions, field_t: float) -> tuple[float, float]:
    """Of water and fat. By default liver's and fat's at 1.5 and 3 T (de Bazelaire et al., Radiology 2004;230:652)."""
    return options.t1_water_ms or 586 * (field_t / 1.5) ** 0.465, options.t1_fat_ms or 343 * (field_t / 1.5) ** 0.155


def fat_gain(t1_ms: tuple[float, float], tr_ms: float, flip_deg: float) -> float:
    """Fat's steady state over water's."""
    kept = (math.exp(-tr_ms / t1) for t1 in t1_ms)
    water, fat = ((1 - share) / (1 - share * math.cos(math.radians(flip_deg))) for share in kept)
    return fat / water


def bias_points(gain: float) -> float:
    """How much too high a typical fatty liver reads."""
    return 100 * (gain * TYPICAL_FRACTION / (1 + (gain - 1) * TYPICAL_FRACTION) - TYPICAL_FRACTION)


def known_fat_gain(options: WaterFatOptions, field_t: float) -> float:
    """1 unless a T1 is given."""
    if not (options.t1_water_ms or options.t1_fat_ms):
        return 1.0
    if not (options.tr_ms and options.flip_angle_deg):
        raise InputError(
            "Correcting for T1 needs the repetition time and the flip angle; set tr_ms and flip_angle_deg."
        )
    return fat_gain(t1_times_ms(options, field_t), options.tr_ms, options.flip_angle_deg)
