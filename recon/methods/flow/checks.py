"""Find cardiac frames that hold too little of k-space to have velocities of their own."""

import numpy as np

from recon.encodings.samples import Samples
from recon.findings import doubt, name_runs

CENTRE = 2  # lines each way, which hold most of the signal
COIL_REACH = 3  # lines; coils vary too slowly to tell of k-space further from a measured line
LEAST_SHARE = 1 / 3  # of the lines that the usual frame has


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
