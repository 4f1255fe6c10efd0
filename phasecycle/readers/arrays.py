"""K-space that is a bare array, as a header and readouts. Its physics comes from the settings."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gadgets.intake.protocol.declared import ASSUMED_GEOMETRY
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.compose import header_of, limit, parameters, space
from gadgets.mrd.files import Source
from gadgets.mrd.limits import CHANNELS, READOUT_SAMPLES, check_matrix
from gadgets.mrd.readouts import HEAD, LAST_IN_MEASUREMENT, Readout, heads_for
from phasecycle.readers.array_paths import matrix_and_units
from phasecycle.readers.axes import check_lines, doubt_empty_end, strongest_of
from recon.errors import InputError
from recon.protocol import ASSUMED_VOXEL_MM

OUTER_COUNTERS = "repetition", "average", "slice", "phase", "set", "contrast"
MOST_HOLES = 0.02  # of a readout; a computed phantom has a few exact zeros


class ArraySource(Source):
    def __init__(self, kspace: np.ndarray, points: np.ndarray | None, settings: IntakeSettings, order: str) -> None:
        """`kspace` is (repetition, average, slice, frame, set, echo, z, y, coil, x); y and x may be shots and samples.

        `points` then has kx, ky and kz in place of the coils, and broadcasts to the rest.
        `order` tells the user where the file should have each axis.
        """
        self._file = ExitStack()
        self._kspace = kspace
        self._points = points
        *outer, nz, ny, coils, nx = kspace.shape
        if coils > CHANNELS or nx > READOUT_SAMPLES:
            raise InputError(
                f"K-space would have {coils} channels of {nx} samples, past the limits of {CHANNELS} and "
                f"{READOUT_SAMPLES}; the order is {order}."
            )
        check_matrix("encoded", (1, max(nz, *outer), 1))
        if points is None:
            check_matrix("encoded", (nx, nz, ny))
            check_lines(np.moveaxis(strongest_of(kspace[0, 0, :, 0, 0, 0]), 2, 0), order, bool(settings.encoded_matrix))
            matrix = settings.encoded_matrix or (nx, ny, nz)
        else:
            matrix, units = matrix_and_units(points, nz, settings)
            self.settings = {"trajectory_units": units}
        doubt_empty_end(kspace)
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

    def __iter__(self) -> Iterator[Readout]:
        """Lines of zeros were not measured."""
        waiting = None
        count = 0
        for *image, z in np.ndindex(self._kspace.shape[:-3]):
            lines = np.ascontiguousarray(self._kspace[(*image, z)], "c8")
            measured = (lines != 0).any(axis=1)
            heads = heads_for(lines)
            points = self._points
            if points is None:
                _check_whole_readouts(measured)
            else:
                points = np.broadcast_to(points, (*self._kspace.shape[:-2], *points.shape[-2:]))[(*image, z)]
                heads["trajectory_dimensions"] = points.shape[1]
            heads["idx"]["kspace_encode_step_1"] = np.arange(len(lines))
            heads["idx"]["kspace_encode_step_2"] = z
            for name, counter in zip(OUTER_COUNTERS, image, strict=True):
                heads["idx"][name] = counter
            for y in np.flatnonzero(measured.any(axis=1)):
                yield from filter(None, [waiting])
                heads["scan_counter"][y] = count
                count = count + 1
                waiting = Readout(
                    heads[y].tobytes(), lines[y], None if points is None else points[y].T.astype("f4", "C")
                )
        if waiting:
            last = np.frombuffer(waiting.head, HEAD).copy()
            last["flags"] = LAST_IN_MEASUREMENT
            yield waiting._replace(head=last.tobytes())


def _check_whole_readouts(measured: np.ndarray) -> None:
    """Zeros within a readout would count as measured, and ghost."""
    within = np.maximum.accumulate(measured, axis=1) & np.maximum.accumulate(measured[:, ::-1], axis=1)[:, ::-1]
    if np.count_nonzero(within & ~measured) > max(MOST_HOLES * np.count_nonzero(within), 2):
        raise InputError(
            "Samples are missing within the readouts; make the fully sampled axis the readout, with a length of 1 "
            "if it was transformed already."
        )
