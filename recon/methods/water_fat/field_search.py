"""A starting field map that resists swaps, after Berglund and Skorpil, Magn Reson Med 2017;78:941.

Each cell offers its few best-fitting fields, and one is chosen so that the map is smooth. Coarse cells
decide first: they average out noise and bridge gaps, and each scale guides the next. Whole regions are then reviewed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of
from recon.methods.water_fat import cells
from recon.methods.water_fat.cells import Candidates, Pooled
from recon.methods.water_fat.regions import review_regions
from recon.methods.water_fat.residuals import SEARCHED_ECHOES, FieldSearch
from recon.methods.water_fat.two_echoes import readout_ramp
from recon.models.echoes import Echoes
from recon.smoothness.blocks import spread
from recon.smoothness.labelling import Smoothness, choose_smoothly, pick
from recon.smoothness.unwrapping import wrap

SCALES = 3  # up to 12 mm, over which the field of an organ is still nearly even
SWEEPS = 8  # each carries a choice round one more corner
GUIDE_COST = 0.005  # for leaving the coarser scale's choice
# Two echoes leave no residual to resist the pull towards the centre frequency, which cell by cell would tear the map.
TWO_ECHO_CENTRING = 0.05


class FieldEstimate(NamedTuple):
    """(x, z, y) maps in the echoes' units."""

    field: Array
    decay: Array
    unsure: Array  # where water and fat may be swapped


def estimate_field(images: Array, echoes: Echoes, voxel_mm: Sequence[float], noise: float) -> FieldEstimate:
    """From (echo, x, z, y) images with this much noise."""
    xp = backend_of(images).xp
    if len(images) > SEARCHED_ECHOES:
        kept, echoes = echoes.earliest(SEARCHED_ECHOES)
        images = images[kept]
    ramp = readout_ramp(images, echoes) if len(images) == 2 else None
    if ramp is not None:
        images = images * xp.exp(-1j * xp.asarray(echoes.times.astype("f4"))[:, None, None, None] * ramp)
    search = FieldSearch(echoes)
    scales = [Pooled.of(images, voxel_mm)]
    while len(scales) < SCALES and max(scales[-1].grid) > 16:
        scales.append(scales[-1].coarser())
    offered = [Candidates.of(scale, search, noise) for scale in scales]
    is_smooth = [n >= cells.SHORTEST_SMOOTH_AXIS for n in images.shape[1:]]
    trust = offered[0].phase_trust(echoes, np.flatnonzero(is_smooth).tolist())

    def decide(phase_cost: float) -> tuple[Array, Array]:
        guide = None
        phase_weights = [phase_cost * smooth for smooth in is_smooth]
        for level, scale in reversed(list(enumerate(scales))):
            chosen = _choose(offered[level], scale, guide, echoes, phase_weights)
            if level:
                guide = spread(pick(offered[level].fields, chosen), scale.factors, scales[level - 1].grid)
        return review_regions(offered[0], chosen, scales[0], echoes, phase_weights)

    chosen, unsure = decide(cells.PHASE_JUMP_COST * trust)
    maps = pick(offered[0].fields, chosen), pick(offered[0].decays, chosen), unsure
    field, decay, unsure = (spread(values, scales[0].factors, images.shape[1:]) for values in maps)
    return FieldEstimate(field if ramp is None else field + ramp, decay, unsure)


def _choose(
    candidates: Candidates, scale: Pooled, guide: Array | None, echoes: Echoes, phase_weights: list[float]
) -> Array:
    fields = candidates.fields
    weights = candidates.weights
    costs = candidates.misfits + (1 if len(echoes.times) > 2 else TWO_ECHO_CENTRING) * echoes.off_centre_costs(fields)
    if guide is not None:
        gap = wrap(fields - guide[..., None], echoes.period) if echoes.period else fields - guide[..., None]
        costs += GUIDE_COST * backend_of(candidates.fields).xp.minimum((gap / echoes.swap) ** 2, 1)
    size = scale.cell_mm
    stiffness = cells.JUMP_COST / echoes.swap**2 * (cells.CELL_MM / size) ** 2 * size.min() / size
    # With this, the border of a swapped region costs the same at every scale.
    knee = cells.KNEE * echoes.swap * float(size.min()) / cells.CELL_MM
    smoothness = Smoothness(
        stiffness.tolist(), echoes.period, knee, candidates.angles, echoes.origin_time, phase_weights
    )
    return choose_smoothly(fields, costs * weights[..., None], weights, smoothness, SWEEPS)
