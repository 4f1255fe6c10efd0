"""Find the phase errors between spokes, as eddy currents and a drifting field leave them.

All spokes of an image cross at the centre of k-space, so their samples there should agree. A phase found from that one
sample is believed only if it makes the samples around it agree too.
"""

from dataclasses import replace

import numpy as np

from recon.backends.threads import parallel_map
from recon.encodings.noncartesian.delays import REACH, correct_delays, spoke_directions
from recon.encodings.noncartesian.samples import NonCartesianSamples, Readouts
from recon.encodings.noncartesian.small_image import SmallImage, strongest_coils, voxels_for
from recon.findings import collect_findings, report, warn

# For each axis: to say more than the image can explain away, and to say enough.
FEWEST_SPOKES = 5
FITTED_SPOKES = 75
ROUNDS = 4  # each leaves about a third of the error
SHARED_PLACE = 0.4  # cells. Spokes whose samples all miss the centre by more have nothing in common to compare
LEAST_GAIN = 0.7  # of the misfit; on noise, a phase for each spoke gains a few percent
LEAST_PHASE = 0.02  # radians, RMS; less leaves streaks under the noise


def correct_spokes(readouts: Readouts, delays: bool, phases: bool) -> Readouts:
    """Without their gradient delays and phase errors."""
    with collect_findings() as findings:
        moved = correct_delays(readouts) if delays else readouts
    if phases and (errors := _phase_errors(moved)).any():
        warn(
            "spoke_phases_corrected",
            f"The spokes' phases differ by {errors[errors != 0].std():.2f} rad at the centre; this is corrected",
        )
        aligned = replace(readouts, data=readouts.data * np.exp(-1j * errors).astype("c8")[:, None, None])
        return correct_delays(aligned) if delays else aligned  # they now show more clearly
    report(findings)
    return moved


def _phase_errors(readouts: NonCartesianSamples) -> np.ndarray:
    """Of each readout. Each image keeps its mean phase."""
    if (directions := spoke_directions(readouts)) is None:
        return np.zeros(len(readouts.lines))
    images = np.unique(readouts.lines[:, :2], axis=0, return_inverse=True)[1].ravel()
    phases = np.zeros(len(images))

    def align(image: int) -> None:
        rows = np.flatnonzero(images == image)
        partitions = sorted(np.unique(readouts.lines[rows, 2]), key=lambda z: abs(z - readouts.partitions // 2))
        central, *others = (rows[readouts.lines[rows, 2] == z] for z in partitions)
        if (found := _phases(readouts, central)) is None:
            return
        # Where a partition is too faint to tell, the part that follows the gradient's direction still holds.
        phases[central] = found
        eddy = np.linalg.lstsq(directions[readouts.lines[central, 3]], found, rcond=None)[0]
        for members in others:
            phases[members] = directions[readouts.lines[members, 3]] @ eddy
            if (own := _phases(readouts, members)) is not None:
                phases[members] = own + phases[members].mean()

    parallel_map(align, range(images.max() + 1))
    return phases


def _phases(readouts: NonCartesianSamples, rows: np.ndarray) -> np.ndarray | None:
    """Of the spokes of one partition."""
    axes = readouts.paths.shape[2]
    cells = np.array(readouts.path_grid, "f4")
    if len(rows) < FEWEST_SPOKES * axes:
        return None
    points = readouts.paths[readouts.lines[rows, 3]] * cells
    distances = np.where(readouts.valid_of(rows), np.linalg.norm(points, axis=2), np.inf)
    if np.median(distances.min(axis=1)) > SHARED_PLACE:
        return None
    spoke, sample = np.nonzero(distances < REACH)
    samples = strongest_coils(readouts.data[rows[spoke], :, sample])
    points = points[spoke, sample]
    is_middle = sample == distances.argmin(axis=1)[spoke]
    fitted = np.random.default_rng(0).permutation(len(rows))[spoke] < FITTED_SPOKES * axes
    fit = SmallImage(points[fitted], voxels_for(REACH, axes))
    phases = np.zeros(len(rows))
    at_middles = fit.waves_at(points[is_middle])

    def aligned() -> np.ndarray:
        return np.asarray((samples[fitted] * np.exp(-1j * phases[spoke[fitted], None])).view("f8"))

    before = fit.misfit(aligned())
    for _ in range(ROUNDS):
        agreement = (samples[is_middle] * (at_middles @ fit.image_of(aligned())).view("c16").conj()).sum(axis=1)
        phases[spoke[is_middle]] = np.angle(agreement * agreement.sum().conj())
    left = fit.misfit(aligned()) / (before + 1e-30)
    # Whatever else is wrong with the spokes enters the phases too, so they count as far as they explain the misfit.
    return phases * (1 - left) if phases.std() > LEAST_PHASE and left < LEAST_GAIN else None
