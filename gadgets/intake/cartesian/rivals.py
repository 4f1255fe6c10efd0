"""Other readings of the lines than the header's, which converters are known to hide. The central ones tell."""

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.cartesian.placement import SamplePlaces
from gadgets.intake.cartesian.shifts import AXES
from recon.adoption import adopt
from recon.backends import centred_fft
from recon.encodings.cartesian.region import WIDEST
from recon.findings import doubt
from recon.mirrored_echoes import MIRRORED, STRONGEST_LINES, are_mirrored

FEWEST_STEPS = 8  # next to each other, for a shadow that tells the middle from the edge
EMPTY = 0.04  # of the power at the edge. Surface coils leave the middle of a folded body several times that
ACROSS = 0.3  # of the top of the shadow, at the edge: an object that only touches it has less
SAME_COILS = 0.6  # their likeness on both sides of the edge: 0.9 within one object, and 0.15 between two legs
MOST_READOUTS = 2000  # of a cine's centre


def try_mirrored_echoes(scan: Selected) -> None:
    echo = np.unique(scan.heads["idx"]["contrast"], return_inverse=True)[1]
    if "readout_polarity" not in scan.assumed or not echo.any() or np.ptp(scan.heads["number_of_samples"]):
        return
    by_strength = np.argsort(-scan.strength)
    even, odd = (np.array(scan.samples_of(by_strength[echo[by_strength] == n][:STRONGEST_LINES])) for n in (0, 1))
    if are_mirrored(even, odd):
        polarity = "monopolar" if np.ptp(scan.flipped.astype(int)) else "bipolar"
        adopt(scan.assumed, "mirrored_echoes", MIRRORED, readout_polarity=polarity)


def try_alternating_signs(
    scan: Selected, z: np.ndarray, y: np.ndarray, grid: tuple[int, ...], places: SamplePlaces
) -> None:
    """They move the object by half a field of view, so that it lies across the edge, around an empty middle.

    So do two legs, but other coils see each of those.
    """
    if "alternating_signs" not in scan.assumed or scan.protocol.settings.shift_to_position:
        return
    centre = _central_samples(scan, z - grid[1] // 2, y - grid[2] // 2, places)
    likeness = {name: _likeness_across_edge(centre, axis) for axis, name in enumerate(AXES)}
    if not (axes := "".join(name for name, alike in likeness.items() if alike > SAME_COILS)):
        return
    text = f"the object lies across the edge along {' and '.join(axes)}, as when every second sample has the other sign"
    if len(centre) > 1:
        adopt(scan.assumed, "alternating_signs", text, alternating_signs=axes)
    doubt("alternating_signs", text, f"set alternating_signs={axes}, or none for two legs", alternating_signs=axes)


def _central_samples(scan: Selected, z: np.ndarray, y: np.ndarray, places: SamplePlaces) -> np.ndarray:
    """(coil, x, z, y) of the first echo or set, from its readouts' offsets. Each line is the last that measured it."""
    reach = WIDEST // 2
    rows = np.flatnonzero((scan.encode == 0) & (abs(z + 0.5) < reach) & (abs(y + 0.5) < reach))[:MOST_READOUTS]
    centre = np.zeros((scan.coils, WIDEST, WIDEST, WIDEST), "c16")
    for row, data in zip(rows.tolist(), scan.samples_of(rows), strict=True):
        samples = np.arange(-reach, reach) + places.length // 2 - places.shift[row]
        is_measured = (samples >= places.first[row]) & (samples < places.last[row])
        centre[:, is_measured, z[row] + reach, y[row] + reach] = data[:, samples[is_measured]]
    return centre


def _likeness_across_edge(centre: np.ndarray, axis: int) -> float:
    """Of the coils on its two sides, from 0 to 1. It is 0 unless the object lies across it, around an empty middle."""
    lines = np.moveaxis(centre, axis + 1, -1).reshape(len(centre), -1, WIDEST)
    lines = lines[:, lines.any(axis=(0, 2))]
    steps = np.arange(WIDEST) - WIDEST // 2
    reach = int(abs(np.append(steps[~lines.any(axis=(0, 1))], WIDEST // 2)).min())
    if 2 * reach < FEWEST_STEPS:
        return 0.0
    profiles = centred_fft(lines * np.cos(np.pi / 2 * np.clip(steps / reach, -1, 1)), [-1], inverse=True)
    shadow = (abs(profiles) ** 2).sum(axis=(0, 1))
    if not (shadow[WIDEST // 2] < EMPTY * shadow[0] and shadow[0] > ACROSS * shadow.max()):
        return 0.0
    apart = round(WIDEST / reach)  # as far as the blur reaches
    before, behind = (side @ side.conj().T for side in (profiles[..., -apart], profiles[..., apart]))
    return float(abs(np.vdot(before, behind)) / (np.linalg.norm(before) * np.linalg.norm(behind) + 1e-300))
