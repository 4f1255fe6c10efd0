"""Coil maps from a centre of k-space that has holes, or ghosts of motion: rough ones first, and then better ones."""

from dataclasses import replace

import numpy as np

from recon.backends import Array, Backend, backend_of, centred_fft
from recon.coils.calibration import Calibration, Measurement, calibrate
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.mixing import mix_coils
from recon.findings import collect_findings, note
from recon.first_look.images import iterations_for, low_rank_cine, low_rank_echoes, wavelet_images
from recon.options import Options

REFILLED = 32  # cells across: a margin around the calibration region, since a small image fits its own edge poorly
ITERATIONS = 20  # the centre is sampled most densely, and settles first


def calibrate_coils(measurement: Measurement, options: Options, backend: Backend) -> Calibration:
    first = calibrate(measurement, options, backend)
    kspace = measurement.kspace
    if not (first.is_rough and isinstance(kspace, CartesianKSpace)) or kspace.coils == 1:
        return first
    note("refilled_calibration", "the coil maps come from a centre of k-space that a first look has filled in")
    centre, positions, gain = kspace.low_resolution(REFILLED)
    scale = first.level * gain
    encoding = first.encode(centre, positions, scale, backend)
    encodes, frames = centre.shape[:2]
    if frames > 1:
        iterations = min(iterations_for(kspace), ITERATIONS)
        images = low_rank_cine(encoding, options.seed, iterations, first.encodes_are_alike)
    else:
        images = (low_rank_echoes if encodes > 1 else wavelet_images)(encoding, options.seed, ITERATIONS)
    unmixing = backend.xp.linalg.pinv(first.mixing / scale)
    maps = mix_coils(unmixing, first.maps.sample(positions, backend))
    region = refilled(centre, maps, images).calibration_data()
    with collect_findings():  # the first has said all, and has told a fold from a ghost
        return calibrate(measurement, replace(options, map_sets=len(maps)), backend, region)


def refilled(centre: CartesianKSpace, maps: Array, images: Array) -> CartesianKSpace:
    """For each encode, the k-space of its mean image, plus the mean of what the images miss of each measured sample.

    Motion is in the images, so it leaves no ghost in that mean. What they miss is what the first maps got wrong.
    The (encode, set, frame, x, z, y) `images` times the (set, coil, x, z, y) `maps` are those of the real coils.
    """
    backend = backend_of(images)
    xp = backend.xp
    missed = centre.data.copy()

    def kspace_of(image: Array) -> Array:
        return centred_fft((maps * image[:, None]).sum(axis=0), (1, 2, 3))

    def subtract(place: tuple[int, ...]) -> None:
        encode, frame = place
        rows = np.flatnonzero((centre.lines[:, :2] == place).all(axis=1))
        z, y = (xp.asarray(column) for column in centre.lines[rows, 2:].T)
        modelled = kspace_of(images[encode, :, frame]).transpose(2, 3, 0, 1)[z, y]
        missed[xp.asarray(rows)] -= modelled * xp.asarray(centre.valid_of(rows)[:, None])

    backend.map(subtract, list(np.ndindex(*centre.shape[:2])))
    mean = xp.stack([kspace_of(image) for image in images.mean(axis=2)])
    mean += replace(centre, data=missed).time_average()
    return CartesianKSpace.from_dense(xp.moveaxis(mean, 2, -1)[:, None], centre.valid.any(axis=0))
