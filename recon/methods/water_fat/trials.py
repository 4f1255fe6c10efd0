"""Try the model on some bright voxels before it is trusted with all: its phases, its temperature and its sign."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.adoption import adopt
from recon.backends import Array, backend_of
from recon.errors import InputError
from recon.methods.water_fat.phase_errors import PhaseErrors
from recon.methods.water_fat.precession import check_precession, weigh_other_sign
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes, with_spectrum
from recon.methods.water_fat.temperature import COLD_C, cold_temperature
from recon.methods.water_fat.voxel_fit import LEAST_MISFIT, VoxelFit
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol
from recon.withholding import FRACTION, withhold


class Verdict(NamedTuple):
    phase_errors: Array  # (echo, x, z, y), in radians
    suspects_precession: bool  # the other sign fits a little better, so it is the first thing to try on a swap
    misfit: float  # by which a typical bright voxel misses the model, scaled so that noise alone gives its deviation


def try_model(
    images: Array,
    echoes: Echoes,
    protocol: EchoProtocol,
    options: WaterFatOptions,
    assumed: Collection[str],
    holds: Callable[[Array], bool],
) -> Verdict:
    """On (echo, x, z, y) images of three or more echoes. It adopts or reports what fits better than is `assumed`.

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
        reason = "three bipolar echoes cannot tell a small odd/even phase error from fat"
        withhold("three_bipolar_echoes", FRACTION, reason, "acquire four or more")
    fit = errors.fit
    celsius = temperature(errors.fit) if errors.terms else celsius
    if celsius is not None:
        fit = VoxelFit.search(fit.measured, echoes_at(celsius))
    if celsius is not None and celsius <= COLD_C:
        adopt(assumed, "cold_phantom", "water lies further from fat than at body temperature", temperature_c=celsius)
    is_suspect = options.water_fat_model == "full" and check_precession(fit, assumed)
    misfit = math.sqrt(np.median(abs(fit.misfits() - LEAST_MISFIT) * errors.voxels.norms**2) * 2 / fit.spare_values)
    return Verdict(errors.maps(xp), is_suspect, misfit)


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
    objections = [bool(weigh_other_sign(fit)[0]) for fit in fits]
    return (signs[objections[0]].sign, True) if objections[0] != objections[1] else (1, False)
