"""The bytes that a solve takes beside its samples. The counts are from measured peaks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from recon.coils.compression import MOST
from recon.encodings.cartesian.region import WIDEST
from recon.encodings.samples import Samples
from recon.options import Options

MARGIN = 4  # planes that the priors reach into a neighbouring slab
PARTIAL_MARGIN = 8  # partial Fourier along the cut couples planes further apart
THINNEST_SLAB = 8  # planes; thinner ones would be mostly margin
# Image arrays alive at once: the adjoint, two iterates, two running sums, and the unknowns with their wavelet bands.
SOLVER_COPIES = 7
CENTRE_COPIES = 3  # of the dense centre of k-space, while the coils are calibrated
SCRATCH_BYTES = 24 << 20  # batches of a fixed size, however thin the slab


def margin_of(kspaces: Sequence[Samples]) -> int:
    return MARGIN if all(kspace.has_separate_planes for kspace in kspaces) else PARTIAL_MARGIN


def solve_bytes(kspaces: Sequence[Samples], options: Options, copies: float) -> float:
    """In one piece. `copies` is how many complex arrays the size of all images it holds at once."""
    kspace = kspaces[0]
    coils = min(kspace.coils, options.virtual_coils or MOST)
    return 8 * math.prod(kspace.grid) * len(kspaces) * (copies * math.prod(kspace.shape[:2]) + 2 * coils)


class Needs(NamedTuple):
    samples: float
    calibration: float
    kept: float  # arrays of the whole volume, which outlive its slabs
    solve: float  # in one piece
    thinnest: float  # the share of that which the thinnest slab takes

    @classmethod
    def of(cls, kspaces: Sequence[Samples], options: Options, copies: float, kept_images: float) -> "Needs":
        """`kept_images` are complex volumes for each frame."""
        first = kspaces[0]
        samples = sum(kspace.data.nbytes for kspace in kspaces)
        centre = 8 * first.shape[0] * first.coils * math.prod(min(n, 2 * WIDEST) for n in first.grid)
        kept = 8 * math.prod(first.shape[1:]) * len(kspaces) * kept_images
        length = math.inf if first.slab_axis is None else first.grid[first.slab_axis]
        thinnest = min((THINNEST_SLAB + 2 * margin_of(kspaces)) / length, 1) or 1
        replica = (samples + kept) * options.uncertainty
        return cls(samples, CENTRE_COPIES * centre, kept + replica, solve_bytes(kspaces, options, copies), thinnest)

    @property
    def _scratch(self) -> float:
        return min(self.solve / 2, SCRATCH_BYTES)

    def total(self, share: float) -> float:
        """With slabs of this share of the volume, each of which has a copy of its samples."""
        solving = self.solve + self.kept / 2 if share >= 1 else self.kept + share * (self.solve + self.samples)
        return self.samples + max(self.calibration, solving + self._scratch)

    def share_within(self, limit: float) -> float:
        """The largest that fits, or else the thinnest."""
        if self.total(1) <= limit:
            return 1.0
        return min(
            max((limit - self.samples - self.kept - self._scratch) / (self.solve + self.samples), self.thinnest), 1
        )
