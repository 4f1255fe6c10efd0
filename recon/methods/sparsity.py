"""How sparse a scan may be. docs/acceleration.md has the errors on both sides of each limit."""

import numpy as np

from recon.encodings.samples import FEWEST_FRAMES, Samples, middle
from recon.findings import doubt

# Accelerations, by the number of axes over which the aliases spread.
MOST_FOR_IMAGES = {1: 5.0, 2: 14.5, 3: 30.0}
MOST_FOR_CINES = {1: 18.5, 2: 33.0, 3: 66.0}
MOST_FOR_EACH_FRAME = 2.1  # of a cine; with more, all frames together no longer show the static tissue
LEAST_VISITED = 0.85  # of the middle half of k-space. Frames that repeat each other's lines leave more out


def doubt_too_sparse(kspace: Samples) -> None:
    frames = kspace.shape[1]
    is_cartesian = len(kspace.path_axes) == 1
    axes = 1 + (kspace.grid[1] > 1) if is_cartesian else len(kspace.path_axes)
    most = MOST_FOR_IMAGES[axes]
    if frames >= FEWEST_FRAMES and (not is_cartesian or _visited_share(kspace) >= LEAST_VISITED):
        most = max(most, min(MOST_FOR_CINES[axes], MOST_FOR_EACH_FRAME * frames))
    acceleration = kspace.acceleration
    if is_cartesian:  # what partial Fourier or a lower resolution leaves out does not alias
        acceleration *= np.prod((np.ptp(kspace.lines[:, 2:], axis=0) + 1) / kspace.grid[1:])
    if acceleration > most:
        doubt(
            "too_sparse",
            f"the scan is {acceleration:.0f}x undersampled, and such a one is right only up to {int(most)}x, "
            "so detail may be lost and numbers may be off",
            "undersample less" + (", or vary the lines more between frames" if frames > 1 and is_cartesian else ""),
        )


def _visited_share(kspace: Samples) -> float:
    visited = np.zeros(kspace.grid[1:], bool)
    visited[tuple(kspace.lines[:, 2:].T)] = True
    return float(visited[tuple(middle(n, n // 2 + 1) for n in visited.shape)].mean())
