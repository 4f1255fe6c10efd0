"""How a scan sampled k-space, in words."""

import numpy as np

from recon.encodings.kspace import KSpace
from recon.encodings.shots import Shots


def describe_sampling(kspace: KSpace | Shots) -> str:
    if isinstance(kspace, Shots):
        each = len(kspace.lines) / len(np.unique(kspace.lines[:, :3], axis=0))
        unit = "partition of a stack" if kspace.partitions > 1 else "volume" if kspace.grid[1] > 1 else "image"
        return f"{each:.0f} shots of {kspace.valid.sum(axis=1).max()} samples for each {unit}"
    spans = [np.flatnonzero(kspace.valid.any(axis=0)), kspace.lines[:, 2], kspace.lines[:, 3]]
    read, slab, phase = ((np.ptp(span) + 1) / n for span, n in zip(spans, kspace.grid, strict=True))
    share = kspace.sampled_share * kspace.valid.mean()
    return f"{1 / share:.2f}x undersampled; spans {read:.0%} of read, {phase:.0%} of phase, {slab:.0%} of slice"
