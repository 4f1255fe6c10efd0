"""Notice a cold phantom. Its water lies further from fat, which a fit at body temperature reads as other fractions."""

from collections.abc import Callable

import numpy as np

from recon.evidence import earns_its_place
from recon.methods.water_fat.voxel_fit import VoxelFit
from recon.models.echoes import Echoes

ROOM_C = 20
TRIAL_TEMPERATURES_C = range(28, -1, -4)  # the spectra's own is 32
COLD_C = 24  # the edges of warm organs, where fat is displaced along the field, can pass for a few degrees less
MIXED = 0.08, 0.92  # fat shares. In pure water or fat, a shift passes for the field
# Voxels.
FEWEST_MIXED = 24
MOST_MIXED = 200


def cold_temperature(fit: VoxelFit, echoes_at: Callable[[float], Echoes]) -> int | None:
    """The temperature, in degrees Celsius, at which these voxels fit clearly better than they do now; else None."""
    mixed = np.flatnonzero((fit.fat_share > MIXED[0]) & (fit.fat_share < MIXED[1]))
    if len(mixed) < FEWEST_MIXED:
        return None
    mixed = mixed[:: len(mixed) // MOST_MIXED + 1]
    usual = VoxelFit(fit.measured[mixed], fit.unknowns[:, mixed], fit.echoes)
    start = VoxelFit.search(usual.measured, echoes_at(ROOM_C))
    usual = usual.refined().or_closer(start._replace(echoes=fit.echoes).refined())  # so that no better start decides
    fits = {celsius: start._replace(echoes=echoes_at(celsius)).refined() for celsius in TRIAL_TEMPERATURES_C}
    celsius, best = max(fits.items(), key=lambda item: item[1].gains_over(usual).sum())
    if not earns_its_place(best.gains_over(usual), 1 / fit.spare_values, parameters=1):
        return None
    # With half a turn of fat between echoes, a wrong precession sign looks like a shift too.
    mirrored = VoxelFit.search(usual.measured, fit.echoes.mirrored())
    return celsius if earns_its_place(best.gains_over(mirrored), parameters=1) else None
