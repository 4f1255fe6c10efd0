"""Try the model on some bright voxels before it is trusted with all: its phases, its temperature and its sign."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of
from recon.findings import doubt
from recon.methods.water_fat.phase_errors import PhaseErrors
from recon.methods.water_fat.precession import check_precession
from recon.methods.water_fat.spectrum import WaterFatOptions, with_spectrum
from recon.methods.water_fat.temperature import COLD_C, cold_temperature
from recon.methods.water_fat.voxel_fit import LEAST_MISFIT, VoxelFit
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol


class Verdict(NamedTuple):
    phase_errors: Array  # (echo, x, z, y), in radians
    suspects_precession: bool  # the other sign fits a little better, so it is the first thing to try on a swap
    misfit: float  # by which a typical bright voxel misses the model, scaled so that noise alone gives its deviation


def try_model(images: Array, echoes: Echoes, protocol: EchoProtocol, options: WaterFatOptions) -> Verdict:
    """On (echo, x, z, y) images of three or more echoes. It reports what is corrected, and what is doubted."""

    def echoes_at(celsius: float) -> Echoes:
        colder = replace(options, temperature_c=celsius)
        return with_spectrum(echoes, np.array(protocol.te_ms), protocol.field_strength_t, colder)

    def temperature(fit: VoxelFit) -> int | None:
        return cold_temperature(fit, echoes_at) if options.temperature_c is None and len(echoes.peaks) > 1 else None

    errors = PhaseErrors.none(images, echoes)
    celsius = temperature(errors.fit)
    if options.phase_error_correction:
        errors = errors.found(protocol, [echoes.mirrored(), *([] if celsius is None else [echoes_at(celsius)])])
        errors.report()
    fit, celsius = errors.fit, temperature(errors.fit) if errors.terms else celsius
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
    return Verdict(errors.maps(backend_of(images).xp), is_suspect, misfit)
