"""A coil survey: one coarse image by the array and one by the body coil, whose ratio is the array's shading."""

from contextlib import suppress

import numpy as np
import scipy  # which loads ndimage only when it is used

from gadgets.intake.arrival.selection import BODY_COIL_CHANNELS
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.protocol.space import Pose, Space, read_space
from gadgets.mrd.readouts import HEAD, SURFACE_COIL, Readout, route_of
from recon.backends import centred_fft
from recon.errors import InputError
from recon.findings import collect_findings
from recon.shading import tissue_of

MOST_BYTES = 256 << 20  # a survey has a few dozen; more are imaging lines that carry its flag
MOST_VOXELS = 1 << 22
SMOOTHING_MM = 8.0


class CoilSurvey:
    def __init__(self) -> None:
        self._readouts: dict[tuple[int, bool], list[Readout]] = {}  # by slice, and whether of the body coil
        self._bytes = 0

    def add(self, readout: Readout) -> None:
        route = route_of(readout.head)
        if route.flags & SURFACE_COIL and self._bytes < MOST_BYTES:
            self._bytes += readout.data.nbytes
            self._readouts.setdefault((route.slice, len(readout.data) <= BODY_COIL_CHANNELS), []).append(readout)

    def shading_at(self, places: np.ndarray, protocol: DeclaredProtocol) -> np.ndarray | None:
        """The logarithm of the gain at (3, x, z, y) patient coordinates. None unless a survey holds their middle."""
        for number, is_body in list(self._readouts):
            if not (is_body and (number, False) in self._readouts):
                continue
            with suppress(InputError), collect_findings():  # a survey that cannot be placed costs no image
                array, body = (self._readouts[number, coil] for coil in (False, True))
                head = np.frombuffer(body[0].head, HEAD)[0]
                space = read_space(
                    protocol.header, "encoded", (None, None), protocol.encoded, int(head["encoding_space_ref"])
                )
                shape = body[0].data.shape[1], *space.matrix[1:]
                if np.prod(shape) > MOST_VOXELS:
                    continue
                space = Space(shape, space.fov_mm)
                indices = _indices_of(places, Pose.of(head, space.fov_mm[1]), space, protocol.mirrored)
                middle = indices.mean(axis=(1, 2, 3))
                if (middle > -0.5).all() and (middle < np.array(shape) - 0.5).all():
                    ratio = _logarithmic_ratio(_image(array, shape), _image(body, shape), space)
                    return np.asarray(scipy.ndimage.map_coordinates(ratio, indices, order=1, mode="nearest"))
        return None


def _indices_of(places: np.ndarray, pose: Pose, space: Space, is_mirrored: bool) -> np.ndarray:
    steps = pose.axes / np.array(space.voxel_mm)[:, None] * (-1 if is_mirrored else 1)
    origin = np.array(space.matrix) // 2 - steps @ pose.position
    return np.asarray(np.tensordot(steps, places, 1) + origin[:, None, None, None], "f4")


def _image(readouts: list[Readout], shape: tuple[int, int, int]) -> np.ndarray:
    """The root of the coils' squares. That is blind to a shift of k-space, so its centre need not be known."""
    counters = np.frombuffer(b"".join(readout.head for readout in readouts), HEAD)["idx"]
    z, y = (counters[f"kspace_encode_step_{axis}"].astype(int) for axis in (2, 1))
    if any(one.data.shape != (len(readouts[0].data), shape[0]) for one in readouts):
        raise InputError("The survey's readouts differ in size.")
    # A taper keeps the ringing of the body's edge out of the ratio.
    tapers = [np.hanning(np.ptp(steps) + 3)[1 + steps - steps.min()] for steps in (z, y)]
    power = np.zeros(shape, "f4")
    for coil in range(len(readouts[0].data)):
        kspace = np.zeros(shape, "c8")
        lines = np.array([readout.data[coil] for readout in readouts]) * (tapers[0] * tapers[1])[:, None]
        np.add.at(kspace.transpose(1, 2, 0), (z % shape[1], y % shape[2]), lines)
        power += abs(centred_fft(kspace, (0, 1, 2), inverse=True)) ** 2
    return np.sqrt(power)


def _logarithmic_ratio(array: np.ndarray, body: np.ndarray, space: Space) -> np.ndarray:
    """Air takes that of the nearest tissue."""
    tissue = tissue_of(body) & (array > 0)
    if not (tissue.any() and np.isfinite([array, body]).all()):
        raise InputError("The survey holds no signal.")
    nearest = tuple(scipy.ndimage.distance_transform_edt(~tissue, space.voxel_mm, False, True))
    ratio = np.log(array[nearest] / body[nearest])
    return np.asarray(scipy.ndimage.gaussian_filter(ratio, SMOOTHING_MM / np.array(space.voxel_mm), mode="nearest"))
