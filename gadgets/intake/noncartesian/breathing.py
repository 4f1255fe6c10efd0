"""Find the breathing in the centre of k-space, which every spoke crosses, and keep the spokes of one state.

The first principal component follows the breath (Feng et al., Magn Reson Med 2016;75:775). People rest at the end of
expiration, so that is the end at which its values crowd.
"""

from dataclasses import replace

import numpy as np

from gadgets.mrd.readouts import TICK_MS
from recon.encodings.noncartesian.delays import spoke_directions
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.findings import doubt, note

KEPT_SHARE = 0.4  # of the spokes: about the time that a breath rests
MOST_KEPT = 0.7  # more would leave the blur as it is
MOST_UNDERSAMPLING = 3  # of what is kept; beyond, streaks cost more than the blur
# To tell a rhythm from a drift.
FEWEST_SPOKES = 40
FEWEST_BREATHS = 2
BREATHS_PER_MINUTE = 4, 45  # the pulse is faster
SLOWEST_SPOKES_S = 1.0  # all partitions of a spoke must fall in one part of a breath
LEAST_CONTINUITY = 0.5  # the correlation between one spoke and the next; noise has none
LEAST_DEPTH = 0.001  # RMS, of the signal at the centre; a centimetre of motion gives 2 to 8 times as much
LEAST_SKEW = 0.15  # a breath that rests for a third of its time has 0.4; with less, neither end is the crowded one
WIDEST_GAP = 8  # times the mean gap between kept spokes. Golden angles leave 5, and angles in their order whole wedges
HARMONICS = 4  # of the spoke's angle, with which delays and eddy currents vary


def at_end_of_expiration(readouts: NonCartesianKSpace, heads: np.ndarray) -> NonCartesianKSpace:
    """`heads` are those of its readouts. Unless it shows breathing, a scan stays whole."""
    counters = heads["idx"]["average"].astype(int) << 16 | heads["idx"]["kspace_encode_step_1"]
    seconds = heads["acquisition_time_stamp"] * TICK_MS / 1e3
    first, spoke = np.unique(counters, return_index=True, return_inverse=True)[1:]
    is_still_image = readouts.shape[1] == 1 and len(readouts.path_axes) == 2 and len(first) >= FEWEST_SPOKES
    if not is_still_image or np.median(abs(seconds - seconds[first][spoke])) > SLOWEST_SPOKES_S / 2:
        return readouts
    if (directions := spoke_directions(readouts)) is None:
        return readouts
    angles = np.arctan2(*directions.T)[readouts.lines[:, 3]]
    order = np.lexsort((first, seconds[first]))
    course, depth = _first_component(_centres(readouts, spoke, angles)[order])
    if depth < LEAST_DEPTH or not _is_breathing(course, np.ptp(seconds)):
        return readouts
    nyquist = np.pi / 2 * max(readouts.path_grid)
    count = round(max(KEPT_SHARE * len(order), nyquist / MOST_UNDERSAMPLING))
    skew = np.mean((course / depth) ** 3)
    kept = order[np.argsort(course * np.sign(skew))[:count]]
    gaps = np.diff(np.unique(angles[first[kept]] % np.pi), append=np.min(angles[first[kept]] % np.pi) + np.pi)
    if count > MOST_KEPT * len(order) or abs(skew) < LEAST_SKEW or gaps.max() > WIDEST_GAP * np.pi / count:
        doubt(
            "breathing_blur",
            "breathing blurs the organs, and these spokes cannot be sorted by it",
            "acquire more, at golden angles",
        )
        return readouts
    note(
        "breathing_gated",
        f"breathing was found, and the {count} of {len(order)} spokes at the end of expiration are used",
    )
    rows = np.isin(spoke, kept)
    return replace(readouts, data=readouts.data[rows], lines=readouts.lines[rows])


def _centres(readouts: NonCartesianKSpace, spoke: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(spoke, feature): each echo's and coil's profile along z, less what follows the angle, and of unit mean power."""
    samples = readouts.data[np.arange(len(spoke)), :, -readouts.ticks[readouts.lines[:, 3], 0]].astype("c16")
    features = []
    for encode in range(readouts.shape[0]):
        rows = readouts.lines[:, 0] == encode
        centre = np.zeros((spoke.max() + 1, readouts.partitions, readouts.coils), "c16")
        own = np.zeros(spoke.max() + 1)
        centre[spoke[rows], readouts.lines[rows, 2]] = samples[rows]
        own[spoke[rows]] = angles[rows]
        profiles = abs(np.fft.ifft(centre, axis=1)).reshape(len(centre), -1)
        turns = np.outer(own, np.arange(HARMONICS + 1))
        basis = np.hstack([np.cos(turns), np.sin(turns[:, 1:])])
        features.append((profiles, basis @ np.linalg.lstsq(basis, profiles, rcond=1e-6)[0]))
    measured, by_angle = (np.hstack(parts) for parts in zip(*features, strict=True))
    return np.asarray((measured - by_angle) / (np.linalg.norm(measured) / np.sqrt(len(measured)) + 1e-300))


def _first_component(features: np.ndarray) -> tuple[np.ndarray, float]:
    """Its course, and its RMS."""
    rows = features[:: len(features) // 400 + 1]
    direction = np.linalg.eigh(rows @ rows.T)[1][:, -1] @ rows
    course = features @ direction / (np.linalg.norm(direction) + 1e-300)
    return course, float(course.std())


def _is_breathing(course: np.ndarray, duration_s: float) -> bool:
    """And not noise, the pulse, or the way into the steady state. Without time stamps, it cannot be told."""
    breaths = int(abs(np.fft.rfft(course))[1:].argmax()) + 1
    slowest, fastest = (rate * duration_s / 60 for rate in BREATHS_PER_MINUTE)
    is_continuous = np.corrcoef(course[1:], course[:-1])[0, 1] > LEAST_CONTINUITY
    return bool(is_continuous and max(FEWEST_BREATHS, slowest) <= breaths <= fastest)
