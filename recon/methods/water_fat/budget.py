"""The points of fat that ordinary errors of decay, phase and T1 make under a protocol. Too many withhold the map."""

import numpy as np

from recon.findings import note
from recon.methods.water_fat.relaxation import t1_bias_points, textbook_t1_applies
from recon.methods.water_fat.spectrum import WaterFatOptions, surrounds_spin_echo
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol
from recon.withholding import FRACTION, withhold

PHASE_ERROR = 0.03  # radians in each echo, which eddy currents leave in any scan
MOST_PHASE_POINTS = 4.8  # in vivo triples that are right reach 4.1, and six echoes 1.3
NOTABLE_T1_POINTS = 2.0  # about the repeatability of a liver's fat fraction


def withhold_unknowable_fraction(echoes: Echoes, protocol: EchoProtocol, options: WaterFatOptions) -> None:
    count = len(echoes.times)
    if surrounds_spin_echo(np.array(protocol.te_ms)):
        withhold("spin_echo_dixon", FRACTION, "echoes around a spin echo are weighted by T1 and T2")
    elif count == 2:
        reason = "two echoes cannot measure decay, which biases the fat fraction by 10 points or more"
        withhold("two_echo_bias", FRACTION, reason, "acquire four or more")
    elif count == 3 and (points := phase_points(echoes)) > MOST_PHASE_POINTS:
        reason = f"at these three echo times, ordinary phase errors make {points:.1f} points of fat"
        withhold("phase_sensitive_echoes", FRACTION, reason, "acquire more echoes, or earlier ones")
    bias = 0.0 if options.corrects_t1 else t1_bias_points(options, protocol)
    if textbook_t1_applies(options, protocol):
        note("t1_corrected", f"T1 weighting of about {bias:.1f} points is corrected, with a liver's usual T1")
    elif bias > NOTABLE_T1_POINTS:
        reason = f"T1 weighting makes a fatty liver read about {bias:.1f} points high, and contrast would reverse that"
        withhold("t1_bias", FRACTION, reason, "lower the flip angle, or set t1_water_ms and t1_fat_ms")


def phase_points(echoes: Echoes) -> float:
    """By how much pure water reads as fat, if each echo's phase is off by chance."""
    evolution = np.exp(-echoes.usual_decay * echoes.times)
    columns = [1, 1j, echoes.fat, 1j * echoes.fat, 1j * echoes.times, -echoes.times]
    derivatives = np.array([column * evolution for column in columns], complex).view(float)
    errors = np.diag(1j * evolution).view(float)
    fat = (errors @ np.linalg.pinv(derivatives))[:, 2]
    return float(100 * PHASE_ERROR * np.linalg.norm(fat))
