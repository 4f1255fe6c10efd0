"""T1 weighting. Fat recovers faster than water between the pulses of a spoiled gradient echo, and so looks more."""

import math

import numpy as np

from recon.errors import InputError
from recon.methods.water_fat.spectrum import WaterFatOptions, surrounds_spin_echo
from recon.protocol import EchoProtocol

TYPICAL_FRACTION = 0.12  # of a fatty liver
# Of bias that the textbook's T1 corrects. After contrast, that correction is itself as far off.
LEAST_POINTS = 1.0
MOST_POINTS = 3.0


def t1_times_ms(options: WaterFatOptions, field_t: float) -> tuple[float, float]:
    """Of water and fat. By default liver's and fat's at 1.5 and 3 T (de Bazelaire et al., Radiology 2004;230:652)."""
    return options.t1_water_ms or 586 * (field_t / 1.5) ** 0.465, options.t1_fat_ms or 343 * (field_t / 1.5) ** 0.155


def fat_gain(t1_ms: tuple[float, float], tr_ms: float, flip_deg: float) -> float:
    """Fat's steady state over water's."""
    kept = (math.exp(-tr_ms / t1) for t1 in t1_ms)
    water, fat = ((1 - share) / (1 - share * math.cos(math.radians(flip_deg))) for share in kept)
    return fat / water


def known_fat_gain(options: WaterFatOptions, protocol: EchoProtocol) -> float:
    """What the fat image is divided by: 1 unless a T1 is given, or the textbook's will do."""
    if options.corrects_t1 and not (options.tr_ms and options.flip_angle_deg):
        raise InputError(
            "Correcting for T1 needs the repetition time and the flip angle; set tr_ms and flip_angle_deg."
        )
    return _expected_gain(options, protocol) if options.corrects_t1 or textbook_t1_applies(options, protocol) else 1.0


def textbook_t1_applies(options: WaterFatOptions, protocol: EchoProtocol) -> bool:
    """Where the weighting matters, yet is so weak that an unusual T1 does little harm. A phantom's is anything."""
    is_body = options.temperature_c is None and not surrounds_spin_echo(np.array(protocol.te_ms))
    return is_body and not options.corrects_t1 and LEAST_POINTS < t1_bias_points(options, protocol) <= MOST_POINTS


def t1_bias_points(options: WaterFatOptions, protocol: EchoProtocol) -> float:
    """By how much a typical fatty liver would read high."""
    gain = _expected_gain(options, protocol)
    return 100 * (gain * TYPICAL_FRACTION / (1 + (gain - 1) * TYPICAL_FRACTION) - TYPICAL_FRACTION)


def _expected_gain(options: WaterFatOptions, protocol: EchoProtocol) -> float:
    tr_ms = options.tr_ms or protocol.tr_ms
    flip_deg = options.flip_angle_deg or protocol.flip_angle_deg
    return fat_gain(t1_times_ms(options, protocol.field_strength_t), tr_ms, flip_deg) if tr_ms and flip_deg else 1.0
