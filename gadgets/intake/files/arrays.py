"""K-space that is a bare array, as a header and readouts. Its physics comes from the settings."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gadgets.intake.protocol.declared import ASSUMED_GEOMETRY
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.compose import header_of, limit, parameters, space
from gadgets.mrd.files import Source
from gadgets.mrd.limits import check_matrix, check_readout
from gadgets.mrd.readouts import HEAD, LAST_IN_MEASUREMENT, Readout
from recon.arrays import check_axes
from recon.errors import InputError
from recon.protocol import ASSUMED_VOXEL_MM

OUTER_COUNTERS = "average", "slice", "phase", "set", "contrast"
MOST_HOLES = 0.02  # of a readout; a computed phantom has a few exact zeros
WHOLE_CELL = 0.01
FEWEST_STEPS = 4  # of a phase encoding whose energy can be seen to peak
FLAT = 1.5  # times the median step's energy, in the brightest; only a point is so even in k-space


class ArraySource(Source):
    def __init__(self, kspace: np.ndarray, points: np.ndarray | None, settings: IntakeSettings) -> None:
        """`kspace` is (average, slice, frame, set, echo, z, y, coil, x), where y and x may be shots and samples.

        `points` then has kx, ky and kz in cycles per field of view in place of the coils, and broadcasts to the rest.
        """
        self._file, self._kspace, self._points = ExitStack(), kspace, points
        *outer, nz, ny, coils, nx = kspace.shape
        check_readout(coils, nx)
        check_matrix("encoded", (1, max(nz, *outer), 1))
        matrix = settings.encoded_matrix or ((nx, ny, nz) if points is None else _reached_matrix(points, nz))
        given_mm = settings.encoded_fov_mm or settings.recon_fov_mm
        grid = space(matrix, given_mm or tuple(ASSUMED_VOXEL_MM * n for n in matrix))
        limits = {"kspace_encoding_step_1": limit(ny, ny // 2), "kspace_encoding_step_2": limit(nz, nz // 2)}
        limits |= {name: limit(count) for name, count in zip(OUTER_COUNTERS, outer, strict=True)}
        kind = "cartesian" if points is None else "other"
        self.header = header_of(
            experimentalConditions={"H1resonanceFrequency_Hz": 0},
            encoding={"encodedSpace": grid, "reconSpace": grid, "encodingLimits": limits, "trajectory": kind},
            userParameters=parameters(**{ASSUMED_GEOMETRY: None if given_mm else 1}),
        )
        self.settings = {} if points is None or settings.trajectory_edge else {"trajectory_units": "cycles_per_fov"}

    def __iter__(self) -> Iterator[Readout]:
        """Lines of zeros were not measured."""
        waiting = None
        for *image, z in np.ndindex(self._kspace.shape[:-3]):
            lines = np.ascontiguousarray(self._kspace[(*image, z)], "c8")
            measured = (lines != 0).any(axis=1)
            heads, points = np.zeros(len(lines), HEAD), self._points
            if points is None:
                _check_whole_readouts(measured)
            else:
                points = np.broadcast_to(points, (*self._kspace.shape[:-2], *points.shape[-2:]))[(*image, z)]
                heads["trajectory_dimensions"] = points.shape[1]
            heads["version"], heads["active_channels"], heads["available_channels"] = 1, lines.shape[1], lines.shape[1]
            heads["number_of_samples"], heads["center_sample"] = lines.shape[2], lines.shape[2] // 2
            heads["idx"]["kspace_encode_step_1"], heads["idx"]["kspace_encode_step_2"] = np.arange(len(lines)), z
            for name, counter in zip(OUTER_COUNTERS, image, strict=True):
                heads["idx"][name] = counter
            for y in np.flatnonzero(measured.any(axis=1)):
                yield from filter(None, [waiting])
                waiting = Readout(
                    heads[y].tobytes(), lines[y], None if points is None else points[y].T.astype("f4", "C")
                )
        if waiting:
            last = np.frombuffer(waiting.head, HEAD).copy()
            last["flags"] = LAST_IN_MEASUREMENT
            yield waiting._replace(head=last.tobytes())


def check_lines(kspace: np.ndarray, order: str) -> None:
    """Refuse (coil, [z,] y, x) k-space in which coils, echoes, slices or spokes take the place of an encoded axis."""
    check_axes(kspace, order)
    power = (np.nan_to_num(abs(kspace)).astype("f8") ** 2).sum(axis=(0, -1))
    for axis, count in enumerate(power.shape):
        energy = np.moveaxis(power, axis, 0).reshape(count, -1).sum(axis=1)
        if np.count_nonzero(energy) >= FEWEST_STEPS and energy.max() < FLAT * np.median(energy[energy > 0]):
            raise InputError(
                f"K-space has no centre along its axis of {count}, so that is no phase encoding. Spokes and spirals "
                f"need --trajectory; for lines, the order is {order}."
            )


def _reached_matrix(points: np.ndarray, partitions: int) -> tuple[int, ...]:
    """The even one that holds the points. A few shots need not reach as far along both axes of a square."""
    reach = [float(np.nan_to_num(abs(axis), posinf=0).max()) for axis in np.moveaxis(points, -2, 0)]
    reach[:2] = [max(reach[:2])] * 2 if min(reach[:2]) > 0.9 * max(reach[:2]) else reach[:2]
    nx, ny, *nz = (max(2 * int(np.ceil(side - WHOLE_CELL)), 1) for side in reach)
    if min(nx, ny) < 8:
        raise InputError(
            f"The trajectory reaches only {max(reach):.3g}; give it from -N / 2 to N / 2, "
            "or set encoded_matrix and trajectory_units."
        )
    return nx, ny, max([partitions, *nz])


def _check_whole_readouts(measured: np.ndarray) -> None:
    """Zeros within a readout would count as measured, and ghost."""
    within = np.maximum.accumulate(measured, axis=1) & np.maximum.accumulate(measured[:, ::-1], axis=1)[:, ::-1]
    if np.count_nonzero(within & ~measured) > max(MOST_HOLES * np.count_nonzero(within), 2):
        raise InputError(
            "Samples are missing within the readouts; make the fully sampled axis the readout, with a length of 1 "
            "if it was transformed already."
        )
