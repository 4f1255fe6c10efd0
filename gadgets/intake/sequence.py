"""Whether a scan's contrasts are gradient echoes, between which the field and fat turn the phase."""

import re
from collections.abc import Sequence

import numpy as np

from gadgets.intake.arrival.selected import Assembled
from gadgets.mrd.header import Header
from recon.backends import centred_fft
from recon.encodings.samples import Samples
from recon.errors import ModelMismatchError

SPIN_ECHO = re.compile(r"spin.?echo|(?<![a-z])([tf]?se|semc|mese|rare|haste|cpmg)(?![a-z])", re.IGNORECASE)
GRADIENT_ECHO = re.compile(r"flash|gre|gradient|ffe|spgr|ssfp|fisp|vibe", re.IGNORECASE)
SHORTEST_SPIN_ECHO_MS = 4  # a refocusing pulse and a readout take longer
REFOCUSED = 0.995  # the coherence of a phase that varies by 0.1 rad; no shim is as good over 4 ms


def check_gradient_echoes(part: Assembled, header: Header, te_ms: Sequence[float]) -> None:
    remedy = "set application=partial_fourier for an image of each, or te_ms if they are shifted for Dixon imaging"
    if len(set(header.numbers("sequenceParameters/TI"))) == len(part.encodes) > len(set(te_ms)):
        raise ModelMismatchError(
            "The contrasts are inversion times, which cannot separate water and fat", remedy=remedy
        )
    named = SPIN_ECHO.search(header.sequence_type)
    slow = len(te_ms) > 1 and np.diff(np.sort(te_ms)).min() >= SHORTEST_SPIN_ECHO_MS
    if named or (slow and not GRADIENT_ECHO.search(header.sequence_type) and _is_refocused(part.kspace)):
        raise ModelMismatchError("The echoes are spin echoes, which cannot separate water and fat", remedy=remedy)


def _is_refocused(kspace: Samples) -> bool:
    """Whether echoes two apart, which share any odd/even error, have the same phase everywhere."""
    pair = kspace.dense_centre([0, min(2, kspace.shape[0] - 1)])
    first, second = centred_fft(pair, (2, 3, 4), inverse=True).astype("c16")
    between = (second * first.conj()).sum(axis=0)
    return bool(abs(between.real.sum()) > REFOCUSED * abs(between).sum())
