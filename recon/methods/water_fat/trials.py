"""Try the model on some bright voxels before it is trusted with all: its phases, its temperature and its sign."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of
from recon.errors import InputError
from recon.findings import doubt, warn
from recon.methods.water_fat.phase_errors import PhaseErrors
from recon.methods.water_fat.precession import CLEARLY_BETTER, check_precession, weigh_other_sign
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes, with_spectrum
from recon.methods.water_fat.temperature import COLD_C, cold_temperature
from recon.methods.water_fat.voxel_fit import LEAST_MISFIT, VoxelFit
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol

# A share beyond 0 or 1, in more of the bright voxels than noise explains.
IMPOSSIBLE = 0.08
IMPOSSIBLE_VOXELS = 0.15


class Verdict(NamedTuple):
    phase_errors: Array  # (echo, x, z, y), in radians
    suspects_precession: bool  # the other sign fits a little better, so it is the first thing to try on a swap
    misfit: float  # by which a typical bright voxel misses the model, scaled so that noise alone gives its deviation


def try_model(
    images: Array, echoes: Echoes, protocol: EchoProtocol, options: WaterFatOptions, holds: Callable[[Array], bool]
) -> Verdict:
    """On (echo, x, z, y) images of three or more echoes. It reports what is corrected, and what is doubted.

    Phase errors are corrected only if the caller finds that their map `holds`.
    """
    xp = backend_of(images).xp

    def echoes_at(celsius: float) -> Echoes:
        colder = replace(options, temperature_c=celsius)
        return with_spectrum(echoes, np.array(protocol.te_ms), protocol.field_strength_t, colder)

    def temperature(fit: VoxelFit) -> int | None:
        return cold_temperature(fit, echoes_at) if options.temperature_c is None and len(echoes.peaks) > 1 else None

    errors = PhaseErrors.none(images, echoes)
    celsius = temperature(errors.fit)
    if options.phase_error_correction:
        found = errors.found(protocol, [echoes.mirrored(), *([] if celsius is None else [echoes_at(celsius)])])
        errors = found if found.terms and holds(found.maps(xp)) else errors
        errors.report()
        if protocol.is_bipolar and len(images) == 3 and not errors.terms:
            _warn_of_three_bipolar_echoes(errors.fit)
    fit = errors.fit
    celsius = temperature(errors.fit) if errors.terms else celsius
    if celsius is not None:
        fit = VoxelFit.search(fit.measured, echoes_at(celsius))
    if celsius is not None and celsius <= COLD_C:
        doubt(
            "cold_phantom",
            f"water lies further from fat than at body temperature, as at about {celsius} degrees, "
            "which biases mixtures of the two",
            "set temperature_c to the phantom's",
            temperature_c=celsius,
        )
    is_suspect = options.water_fat_model == "full" and check_precession(fit)
    misfit = math.sqrt(np.median(abs(fit.misfits() - LEAST_MISFIT) * errors.voxels.norms**2) * 2 / fit.spare_values)
    return Verdict(errors.maps(xp), is_suspect, misfit)


def _warn_of_three_bipolar_echoes(fit: VoxelFit) -> None:
    """A phase error reads as fat on one side of the readout, and as less than none on the other."""
    water, fat = fit.unknowns[:2]
    cause = "bipolar echoes cannot tell a small odd/even phase error from fat"
    if np.mean((water * fat < 0) & (abs(fit.fat_share - 0.5) < 0.5 - IMPOSSIBLE)) > IMPOSSIBLE_VOXELS:
        doubt("impossible_fat_fraction", f"the fat fraction is far outside 0 to 100 % in places, and three {cause}")
    else:
        warn("three_bipolar_echoes", f"Three {cause}, so one may bias the fat fraction", "acquire four or more")


def likelier_precession(images: np.ndarray, protocol: EchoProtocol) -> tuple[int, bool]:
    """The sign under which water and fat explain (echo, x, z, y) images better, and whether they really tell it."""
    try:
        echoes = plan_echoes(np.array(protocol.te_ms), protocol.field_strength_t, WaterFatOptions())
    except InputError:  # no fat can be seen
        return 1, False
    if len(images) < 3 or len(images) != len(protocol.te_ms):
        return 1, False
    images = images / abs(images).max()
    signs = echoes, echoes.mirrored()
    fits = [PhaseErrors.none(images, own).found(protocol, [own.mirrored()]).fit for own in signs]
    misfits = [fit.misfits().mean() for fit in fits]
    objections = [bool(weigh_other_sign(fit)[0]) for fit in fits]
    if objections[0] != objections[1]:
        return signs[objections[0]].sign, True
    return signs[int(np.argmin(misfits))].sign, bool(min(misfits) < CLEARLY_BETTER * max(misfits))
