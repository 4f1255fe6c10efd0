"""T1 weighting. Fat recovers faster than water between the pulses of a spoiled gradient echo, and so looks more."""

import math

from recon.errors import InputError
from recon.findings import warn
from recon.methods.water_fat.spectrum import WaterFatOptions
from recon.protocol import EchoProtocol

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


def known_fat_gain(options: WaterFatOptions, field_t: float) -> float:
    """What the fat image is divided by: 1 unless a T1 is given."""
    if not options.corrects_t1:
        return 1.0
    if not (options.tr_ms and options.flip_angle_deg):
        raise InputError(
            "Correcting for T1 needs the repetition time and the flip angle; set tr_ms and flip_angle_deg."
        )
    return fat_gain(t1_times_ms(options, field_t), options.tr_ms, options.flip_angle_deg)


def warn_of_t1_bias(options: WaterFatOptions, protocol: EchoProtocol) -> None:
    """If T1 weighting is left in, and makes a typical fatty liver read notably high."""
    tr_ms = options.tr_ms or protocol.tr_ms
    flip_deg = options.flip_angle_deg or protocol.flip_angle_deg
    if options.corrects_t1 or not (tr_ms and flip_deg):
        return
    gain = fat_gain(t1_times_ms(options, protocol.field_strength_t), tr_ms, flip_deg)
    bias = 100 * (gain * TYPICAL_FRACTION / (1 + (gain - 1) * TYPICAL_FRACTION) - TYPICAL_FRACTION)
    if bias > NOTABLE_POINTS:
        warn(
            "t1_bias",
            f"At {flip_deg:g} degrees and a TR of {tr_ms:g} ms, T1 weighting makes a liver with {TYPICAL_FRACTION:.0%} "
            f"fat read about {bias:.1f} points high",
            "lower the flip angle, or set t1_water_ms and t1_fat_ms",
        )
