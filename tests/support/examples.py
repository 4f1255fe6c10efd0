"""Small calls that between them take every path of the array-level functions."""

from functools import partial

import numpy as np

import recon
from phasecycle.simulate.phantoms import coil_maps
from tests.support import arrays, shots

SIX = 1.2 + 0.95 * np.arange(6)
STEPS = {"max_iterations": 24, "tolerance": 0}


def _partial_fourier(coils=4, **options):
    kspace = arrays.kspace_of(arrays.with_phase(arrays.blobs((45, 38))), count=coils)
    mask = (arrays.every(2, 45) & (np.arange(45) > 12))[:, None] & (np.arange(38) > 8)
    return partial(recon.partial_fourier, **STEPS | options), kspace * mask, "magnitude"


def _water_fat(te_ms, **options):
    kspace = arrays.kspace_of(arrays.dixon_phantom(te_ms, (45, 38))[0]) * arrays.every(2, 45)[:, None]
    return partial(recon.water_fat, te_ms=te_ms, field_strength_t=3, **STEPS | options), kspace, "water"


def _field_map(te_ms, **options):
    magnitude, (_, x) = arrays.blobs((45, 38)), arrays.axes_of((45, 38))
    echoes = arrays.with_phase(magnitude) * np.exp(np.multiply.outer(te_ms, 2j * x - 0.04))
    kspace = arrays.kspace_of(echoes) * arrays.every(2, 45)[:, None]
    return partial(recon.field_map, te_ms=te_ms, **STEPS | options), kspace, "magnitude"


def _flow(shape, peak, **options):
    magnitude, profile = arrays.pipe_phantom(shape, (1, 0.2, 0.3))
    moments = [0, 0.3, 0.2, 1] if shape[0] > 1 else [0, 1]
    phase = np.multiply.outer(np.outer([0.2, 0.6, 1, 0.5], moments), peak * profile)
    kspace = arrays.kspace_of(magnitude * np.exp(1j * phase), 3)
    kspace *= arrays.scattered((4, len(moments), 1, *shape[:2]), 0.6, 8)[..., None]
    return partial(recon.flow, venc_cm_s=100, **STEPS | options), kspace, "angiogram"


def _sparse_flow(shape):
    return partial(recon.flow, venc_cm_s=100), arrays.pulsing_pipe(shape, 10, 7, eddies=0.1)[0], "magnitude"


def _sparse_echoes():
    kspace = arrays.kspace_of(arrays.dixon_phantom(SIX, (56, 56))[0][..., None], 3, count=8)
    mask = arrays.falling_density((6, 1, 56, 56), 6, 12)[..., None]
    return partial(recon.water_fat, te_ms=SIX, field_strength_t=3, **STEPS), kspace * mask, "water"


def _many_coils_in_3d():
    volume = arrays.with_phase(arrays.blobs((12, 14, 10)))
    kspace = arrays.transform(volume * coil_maps(volume.shape, 24), 3) * arrays.scattered((12, 14), 0.5, 8)[..., None]
    return partial(recon.partial_fourier, **STEPS), kspace.astype("c8"), "magnitude"


def _radial(shape, paths):
    kspace = shots.samples_of(arrays.with_phase(arrays.blobs(shape)), paths)
    return partial(recon.partial_fourier, coord=paths, shape=shape, **STEPS), kspace, "magnitude"


def _water_fat_spokes(**options):
    paths = shots.spokes(30, (28, 28))
    kspace = np.array([shots.samples_of(echo, paths) for echo in arrays.dixon_phantom(SIX[:4], (28, 28))[0]])
    physics = {"coord": paths, "shape": (28, 28), "te_ms": SIX[:4], "field_strength_t": 3}
    return partial(recon.water_fat, **physics, **STEPS | options), kspace, "water"


def _spiral_cine():
    magnitude, profile = arrays.pipe_phantom((1, 24, 24), (1, 0.2, 0.3))
    images = magnitude[0] * np.exp(1j * np.multiply.outer(np.outer([0.2, 0.6, 1], [0, 2]), profile[0]))
    paths = np.array([shots.arms(4, (24, 24), turn / 12)[:3] for turn in (0, 4, 8)])
    kspace = np.array([shots.samples_of(*frame) for frame in zip(images, paths, strict=True)])
    return partial(recon.flow, coord=paths[:, None], shape=(24, 24), venc_cm_s=100, **STEPS), kspace, "angiogram"


def _lattice_flow():
    shape, frames = (12, 12, 8), 6
    magnitude, profile = arrays.pipe_phantom(shape, (1, 0.2, 0.3))
    phase = np.multiply.outer(np.outer(1 + np.sin(np.arange(frames)), [0, 0.3, 0.2, 1]), profile)
    lattice = (np.arange(frames)[:, None, None] + np.add.outer(range(12), range(12))) % 2 == 0
    kspace = arrays.kspace_of(magnitude * np.exp(1j * phase), 3) * lattice[:, None, None, :, :, None]
    return partial(recon.flow, venc_cm_s=100, **STEPS), kspace, "angiogram"


def _stack(partitions, coils, turns=0, **options):
    shape = partitions, 16, 16
    paths = shots.stacked([shots.spokes(20, shape[1:], turns * z) for z in range(partitions)], partitions)
    volume = arrays.with_phase(arrays.blobs(shape))
    kspace = shots.fourier_sum(volume * coil_maps(shape, coils), paths)
    kspace += arrays.gaussian(np.random.default_rng(0), kspace.shape, 0.002)
    return partial(recon.partial_fourier, coord=paths, shape=shape, **STEPS | options), kspace, "magnitude"


# Each gives a function, its k-space, and the image to compare.
EXAMPLES = {
    "partial Fourier": _partial_fourier,
    "many coils": partial(_partial_fourier, 20, noise_covariance=4e-6 * np.eye(20), espirit_crop=0.5),
    "many coils in 3D": _many_coils_in_3d,
    "one coil": partial(_partial_fourier, 1),
    "two sets of maps": partial(_partial_fourier, map_sets=2),
    "six echoes": partial(_water_fat, SIX),
    "uneven echoes": partial(_water_fat, [1.0, 1.7, 3.1, 3.7], map_sets=2),
    "two echoes": partial(_water_fat, [2.3, 3.5]),
    "bipolar": partial(_water_fat, SIX[:4], reversed_echoes=[False, True] * 2),
    "readout correction": partial(_water_fat, SIX[:4], dwell_us=15, readout_correction="on"),
    "readout correction of spokes": partial(_water_fat_spokes, dwell_us=5, readout_correction="on"),
    "field map": partial(_field_map, [2.4, 4.8, 7.2], reversed_echoes=[False, True, False]),
    "uneven field map": partial(_field_map, [2.4, 4.0, 7.2]),
    "aliased cine": partial(_flow, (1, 33, 36), 4.0, map_sets=2),
    "4D flow": partial(_flow, (13, 16, 19), 2.0),
    "sparse cine": partial(_sparse_flow, (1, 56, 16)),
    "sparse 4D flow": partial(_sparse_flow, (18, 20, 8)),
    "sparse echoes": _sparse_echoes,
    "stack of stars": lambda: _radial((3, 25, 22), shots.stacked(shots.spokes(20, (25, 22)), 3)),
    "spiral cine": _spiral_cine,
}

# Further ones for the GPU, each with a function that only its path calls.
RARER = {
    "a k-t lattice in 4D": (_lattice_flow, "recon.methods.flow.method:refine_time_courses"),
    "two echoes at odd angles": (partial(_water_fat, [1.5, 2.9]), "recon.methods.water_fat.cells:two_echo_candidates"),
    "fourteen echoes": (partial(_water_fat, 1.0 + 0.7 * np.arange(14)), "recon.models.echoes:Echoes.earliest"),
    "the paper's model": (partial(_water_fat, SIX, water_fat_model="paper"), "recon.methods.echoes:SpeciesModel"),
    "intervals": (partial(_water_fat, SIX, uncertainty=True), "recon.methods.water_fat.method:noise_maps"),
    "a stack of many coils": (partial(_stack, 8, 24), "recon.encodings.noncartesian.stacks:plane_compression"),
    "a stack in slabs": (
        partial(_stack, 20, 4, working_memory_gib=2e-4),
        "recon.encodings.noncartesian.kspace:slab_of",
    ),
    "a stack that turns": (partial(_stack, 6, 4, turns=20), "recon.encodings.noncartesian.adjoint:on_the_grid"),
    "spokes in 3D": (
        lambda: _radial((12, 12, 12), shots.spokes(200, (12, 12, 12))),
        "recon.encodings.noncartesian.toeplitz:adjoint_of",
    ),
}
