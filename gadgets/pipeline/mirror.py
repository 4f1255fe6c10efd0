"""A receiver that conjugates its samples mirrors the image, and negates frequencies and velocities with it.

Where a sequence gives the gradients' physical signs, the precession that the samples show therefore sets the place too.
"""

import numpy as np

from recon.result import Result


def mirror_maps(result: Result, is_volume: bool) -> None:
    """In place, about voxel N // 2 of each encoded axis, as if k had been negated."""
    for role, volume in result.solved.items():
        axes = (-3, -2, -1) if is_volume else (-3, -1)  # of x, z and y
        result.solved[role] = np.roll(np.flip(volume, axes), [1 - volume.shape[axis] % 2 for axis in axes], axes)
