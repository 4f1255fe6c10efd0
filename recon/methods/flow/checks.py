"""Find frames and vessels whose velocities rest more on the priors than on the samples."""

import math

import numpy as np

from recon.checks import name_place
from recon.encodings.samples import Samples
from recon.findings import doubt, name_runs, note
from recon.withholding import VOLUMES, withhold

CENTRE = 2  # lines each way, which hold most of the signal
COIL_REACH = 3  # lines; coils vary too slowly to tell of k-space further from a measured line
LEAST_SHARE = 1 / 3  # of the lines that the usual frame has
# A vessel that someone would measure.
SLOWEST_PEAK = 0.25 * np.pi  # a quarter of the VENC
FEWEST_VOXELS = 9  # three across; a thinner vessel is mostly wall
DIMMEST = 0.3  # of bright tissue; lung is dimmer, and its phase is restless
# Where noise alone would move a vessel's flow by this share, the priors move its peak by several times as much.
SHAKY_SHARE = 0.012
# Every body has lesser vessels, and a scan is seldom made for one that carries little and hardly stands out.
MAIN_SHARE = 0.1  # of the largest vessel's flow
CLEAR_LUMEN = 0.75  # of its brightness
SPARSE_SHARE = 0.3  # of the lines; with more, coils alone unfold a slice


def starved_frames(kspace: Samples) -> list[int]:
    """Frames in which an encode has a hole at the centre of k-space, or far fewer lines than the others."""
    encodes, frames = kspace.shape[:2]
    image = kspace.lines[:, 0] * frames + kspace.lines[:, 1]
    offsets = kspace.offsets()
    distance = abs(offsets).max(axis=1)
    counts = np.bincount(image, minlength=encodes * frames)
    starved = counts < LEAST_SHARE * np.median(counts)
    near = distance <= CENTRE + COIL_REACH
    for line in np.unique(offsets[distance <= CENTRE], axis=0):
        reaching = abs(offsets[near] - line).max(axis=1) <= COIL_REACH
        starved |= np.bincount(image[near][reaching], minlength=len(counts)) == 0
    return np.flatnonzero(starved.reshape(encodes, frames).any(axis=0)).tolist()


def doubt_starved_frames(kspace: Samples) -> None:
    if starved := starved_frames(kspace):
        doubt(
            "starved_frames",
            f"frames {name_runs(starved)} are starved of k-space lines, so their velocities lean on other frames",
            "use fewer frames",
        )


def doubt_sparse_lattice(kspace: Samples) -> None:
    """Where no frame has a calibration region, the coils must undo each frame's folds."""
    if len(kspace.path_axes) > 1 or kspace.grid[1] == 1 or kspace.acceleration <= kspace.coils + 0.5:
        return
    near = abs(kspace.offsets()).max(axis=1) <= CENTRE
    if near.sum() < (2 * CENTRE + 1) ** 2 * math.prod(kspace.shape[:2]) / kspace.coils:
        withhold(
            "sparse_lattice",
            [VOLUMES],
            f"even the centre of k-space is sampled more thinly than {kspace.coils} coils can unfold, "
            "so peaks and flows may be too low",
            spoils=True,
        )


def doubt_faint_vessels(magnitude: np.ndarray, phases: np.ndarray, noise: float, sampled_share: float) -> None:
    """From (frame, x, z, y) slices, with the velocities as (direction, frame, x, z, y) phases."""
    from scipy import ndimage  # slow to import, and seldom needed

    speed = np.linalg.norm(phases, axis=0)
    peak = speed.max(axis=0)
    brightness = magnitude.mean(axis=0)
    in_plane = ndimage.generate_binary_structure(2, 1)[:, None] * np.array([False, True, False])[:, None]
    vessels, count = ndimage.label((peak > SLOWEST_PEAK / 2) & (brightness > max(DIMMEST, 3 * noise)), in_plane)
    numbers = np.arange(1, count + 1)
    if not count:
        return
    evidence = np.sqrt(sampled_share * ndimage.sum_labels(((magnitude * speed) ** 2).sum(axis=0), vessels, numbers))
    # A vessel's voxels move together. Those of restless lung or of a beating wall cancel in their mean.
    means = np.array([[ndimage.mean(frame, vessels, numbers) for frame in direction] for direction in phases])
    mean_peaks = np.linalg.norm(means, axis=0).max(axis=0)
    sizes = np.bincount(vessels.ravel())[1:]
    is_fast = (mean_peaks > SLOWEST_PEAK / 2) & (ndimage.maximum(peak, vessels, numbers) > SLOWEST_PEAK)
    is_shaky = is_fast & (sizes >= FEWEST_VOXELS) & (noise > SHAKY_SHARE * evidence)
    flows = sizes * mean_peaks
    lumens = ndimage.mean(brightness, vessels, numbers)
    is_main = (flows >= MAIN_SHARE * flows.max()) | (lumens >= CLEAR_LUMEN * lumens[flows.argmax()])

    def said(chosen: np.ndarray) -> str:
        return (
            f"vessel {name_place(np.isin(vessels, numbers[chosen]))} is too small or slow for this noise and "
            "undersampling, so its peak and flow may be 5 to 10 % off"
        )

    if (is_shaky & is_main).any():
        doubt("small_vessel", f"a {said(is_shaky & is_main)}")
    elif is_shaky.any():
        note("minor_vessel", f"a minor {said(is_shaky)}")
