"""Notice data whose phase turns the other way than is assumed."""

from collections.abc import Collection

import numpy as np

from recon.adoption import adopt
from recon.methods.water_fat.cells import CANDIDATES
from recon.methods.water_fat.residuals import SEARCHED_ECHOES, FieldSearch, outer_products
from recon.methods.water_fat.voxel_fit import VoxelFit
from recon.models.echoes import Echoes

# Of our misfit. Real fat misses either sign's spectrum, so they often fit alike.
CLEARLY_BETTER = 0.8
FAR_BETTER = 0.5
AS_GOOD = 1.1
OFF_CENTRE_COST = 0.05  # of a voxel's energy, for a field of one fat shift: several times the spectrum's error
LEAST_FAT = 0.05  # of the bright voxels


def check_precession(fit: VoxelFit, assumed: Collection[str]) -> bool:
    """Adopt the other sign if it is clearly better. Returns whether it is slightly better, and so a suspect."""
    objection, is_suspect = weigh_other_sign(fit)
    if objection:
        adopt(assumed, "precession_sign", f"the other precession sign {objection}", precession=-fit.echoes.sign)
    return is_suspect


def weigh_other_sign(fit: VoxelFit) -> tuple[str, bool]:
    """How it is clearly better, if it is, and whether it is only slightly so.

    Under the wrong sign, fat fits only where the field is a whole fat shift from the centre frequency.
    """
    mirrored = fit.echoes.mirrored()
    ours = fit.misfits().mean()
    theirs = VoxelFit.search(fit.measured, mirrored).misfits().mean()
    saving = _cost_near_centre(fit.measured, fit.echoes) - _cost_near_centre(fit.measured, mirrored)
    # Three echoes may fit the wrong sign somewhat better, but only with fat far from the centre frequency.
    if theirs < (CLEARLY_BETTER if saving > -LEAST_FAT * OFF_CENTRE_COST else FAR_BETTER) * ours:
        return "fits clearly better", False
    if theirs < AS_GOOD * ours and saving > LEAST_FAT * OFF_CENTRE_COST:
        return "fits as well, with a field nearer the centre frequency", False
    return "", bool(theirs < ours and saving > 0)


def _cost_near_centre(voxels: np.ndarray, echoes: Echoes) -> float:
    kept, echoes = echoes.earliest(SEARCHED_ECHOES)
    early = voxels.T[kept] / np.linalg.norm(voxels.T[kept], axis=0)
    fields, residuals, _ = FieldSearch(echoes).minima(outer_products(early.astype("c8")), CANDIDATES)
    return float((residuals + OFF_CENTRE_COST * np.minimum((fields / echoes.shift) ** 2, 1)).min(axis=1).mean())
