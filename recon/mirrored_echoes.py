"""Echoes that were read backwards, and not turned round. Their contrast differs, but each coil stays where it is."""

import numpy as np

from recon.backends import centred_fft

STRONGEST_LINES = 16  # of an echo, which hold nearly all of its power
CELLS = 16  # along the readout: so coarse that fat's opposite shifts do not count
NEARER = 2  # in real scans, the right way round is at least 2.6 times nearer
LEAST_DIFFERENCE = 0.1  # of the profiles. A symmetric object under one coil looks alike both ways
MIRRORED = "every second echo is mirrored along the readout"


def are_mirrored(even: np.ndarray, odd: np.ndarray) -> bool:
    """From the (line, coil, sample) readouts near the centre of k-space of even and of odd echoes."""
    if even.shape[1:] != odd.shape[1:] or even.shape[2] < CELLS:
        return False
    wanted = _shadows(even)
    as_they_are, turned = (np.linalg.norm(wanted - _shadows(lines)) for lines in (odd, odd[..., ::-1]))
    return bool(as_they_are > max(NEARER * turned, LEAST_DIFFERENCE))


def _shadows(lines: np.ndarray) -> np.ndarray:
    """(coil, cell): how much each coil sees at each place along the readout, of unit norm."""
    power = (abs(centred_fft(lines.astype("c16"), [-1], inverse=True)) ** 2).sum(axis=0)
    places = (np.arange(power.shape[1]) - power.shape[1] // 2) / power.shape[1] * CELLS
    shadows = np.sqrt(power @ np.exp(-((places[:, None] - np.arange(-CELLS // 2, CELLS // 2 + 1)) ** 2)))
    return np.asarray(shadows / (np.linalg.norm(shadows) + 1e-300))
