"""A second pass over the echoes of a sparse scan, on patches of their principal components."""

import numpy as np

from recon.backends import Array, batches, to_host, voxelwise
from recon.encodings.base import Encoding
from recon.models.base import turned
from recon.models.species import FIELD, PHASE, SpeciesModel
from recon.options import Options
from recon.priors.patches import PatchPrior, has_room_for_patches, smooth_phase
from recon.proximal import iterate_images
from recon.solver import effective_noise, enforce_data_consistency

STEPS = 30
AVERAGED = 5
MOMENTUM = 0.85
THRESHOLD = 0.22  # of the effective noise. A higher one shifts the mean of a region
HEAD_START = 1.5
SAMPLED_VOXELS = 30_000  # tell the components well enough


def sharpen_echoes(encoding: Encoding, images: Array, model: SpeciesModel, options: Options) -> Array:
    """Without the field's phase, all echoes are mixtures of water, fat and little else. `images` are overwritten."""
    if not has_room_for_patches(encoding.grid, encoding.image_axes):
        return images
    backend = encoding.backend
    xp = backend.xp
    count = len(images)
    carriers = _field_carriers(model, images, encoding).reshape(count, -1)

    def real_parts(echoes: Array, voxels: slice) -> Array:
        still = echoes.reshape(count, -1)[:, voxels] * carriers[:, voxels].conj()
        return xp.concatenate([still.real, still.imag])

    sample = to_host(real_parts(images, slice(None, None, carriers.shape[1] // SAMPLED_VOXELS | 1))).astype("f8")
    components = xp.asarray(np.linalg.eigh(sample @ sample.T)[1].astype("f4"))
    prior = PatchPrior(xp.ones(images.shape, "c8"), encoding.image_axes, options.seed)
    spans = batches(backend, carriers.shape[1], count)

    def shrink(threshold: float, echoes: Array) -> None:
        flat = echoes.reshape(count, -1)

        def to_components(voxels: slice) -> None:
            # The prior shrinks real and imaginary parts apart, so each complex image carries two components.
            parts = components.T @ real_parts(echoes, voxels)
            flat.real[:, voxels] = parts[:count]
            flat.imag[:, voxels] = parts[count:]

        def to_echoes(voxels: slice) -> None:
            parts = components @ xp.concatenate([flat.real[:, voxels], flat.imag[:, voxels]])
            flat.real[:, voxels] = parts[:count]
            flat.imag[:, voxels] = parts[count:]
            flat[:, voxels] *= carriers[:, voxels]

        backend.map(to_components, spans)
        prior.shrink(threshold, echoes)
        backend.map(to_echoes, spans)

    steps = min(STEPS, options.max_iterations or STEPS)
    thresholds = THRESHOLD * effective_noise(encoding) * options.magnitude_weight * np.geomspace(HEAD_START, 1, steps)
    images = iterate_images(encoding, images, shrink, thresholds.tolist(), [MOMENTUM] * steps, AVERAGED)
    return enforce_data_consistency(encoding, images, by_misfit=True)[0]


def _field_carriers(model: SpeciesModel, images: Array, encoding: Encoding) -> Array:
    """The phase that water has in each echo, smoothed with the signal's power as the weight."""
    xp = encoding.backend.xp
    times = xp.asarray(model.echoes.times.astype("f4")).reshape(-1, 1, 1, 1, 1, 1)

    def weighted(images: Array, unknowns: Array, offsets: Array) -> tuple[Array]:
        angles = unknowns[PHASE] + times * unknowns[FIELD] + offsets[:, None, None]
        return ((abs(images) ** 2).mean(axis=0) * turned(angles, xp.zeros((), "f4")),)

    return smooth_phase(voxelwise(weighted, images, model.unknowns, model.offsets)[0], encoding.image_axes)
