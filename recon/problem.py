"""Calibrated k-space, handed to a solve whole or in overlapping slabs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from recon.backends import Backend, TooLargeError, backend_of, batches, each_array, get_backend, move, to_host
from recon.backends.limits import machine_memory
from recon.backends.threads import claim_core
from recon.coils.calibration import Calibration, Measurement
from recon.encodings.air import Found, Known, Occupied
from recon.encodings.base import Encoding, stack_slices
from recon.encodings.mixing import mix_coils
from recon.encodings.samples import Samples
from recon.findings import Finding, collect_findings, report
from recon.first_look.coils import calibrate_coils
from recon.memory import THINNEST_SLAB, margin_of, solve_bytes
from recon.options import Options

HOST_MEMORY_GIB = 3  # for each solve; several may run at once
MEMORY_PER_SAMPLES = 1.25  # a host that holds a larger scan has room in proportion, and each slab wastes its margins
Solve = Callable[[Encoding, Known], Found]
# A cluster replaces this to spread the slabs of one volume over its workers.
slab_map: ContextVar[Callable[[Any, Iterable[Any]], Iterable[Any]]] = ContextVar("slab_map", default=map)


class Problem:
    """One volume, or a stack of 2D slices. Its encodings are scaled so that bright tissue is near 1.

    `scale` is what that took out of the data, `noise` the standard deviation of a complex sample after it, and `grid`
    the (x, z, y) matrix. Arrays of the whole volume live on `home`, whose `xp` is NumPy or CuPy.
    """

    def __init__(self, measurements: Sequence[Measurement], options: Options, backend: Backend, copies: float) -> None:
        """`copies` is how many complex arrays the size of all images the solve holds at once."""
        self.backend = backend
        first = measurements[0].kspace
        nx, nz, ny = first.grid
        self.grid = nx, nz * len(measurements), ny
        self.axis = first.slab_axis or 0
        self.skips_air = options.skip_air
        self.margin = margin_of([part.kspace for part in measurements])
        length = self.grid[self.axis]
        count = 1
        if first.slab_axis is not None and length > THINNEST_SLAB + 2 * self.margin:
            planes = int(length * _share_that_fits(measurements, options, backend, copies))
            count = 1 if planes >= length else math.ceil(length / max(planes - 2 * self.margin, THINNEST_SLAB))
        self.cuts = [length * i // count for i in range(count + 1)]
        # What must see the whole volume runs on the device only if the whole volume fits there.
        if count > 1 and backend.name != "cpu" and backend.is_held:
            raise TooLargeError
        self.home = backend if count == 1 and backend.is_held else get_backend("cpu")
        measurements = [part.corrected(options).to(self.home) for part in measurements]
        self.kspaces = [part.kspace for part in measurements]
        self.calibrations = self.home.map(lambda part: calibrate_coils(part, options, self.home), measurements)
        self.scale = max(calibration.level for calibration in self.calibrations)
        self.noise = float(np.median([calibration.noise for calibration in self.calibrations])) / self.scale

    @property
    def is_whole(self) -> bool:
        return len(self.cuts) == 2

    @property
    def image_axes(self) -> tuple[int, ...]:
        """Those along which neighbours belong to one image; the slices of a stack do not."""
        return (-3, -1) if self.kspaces[0].grid[1] == 1 else (-3, -2, -1)

    @cached_property
    def whole(self) -> Occupied:
        positions = [np.arange(n) for n in self.kspaces[0].grid]
        return Occupied.of(
            _encode_all(self.kspaces, self.calibrations, positions, self.scale, self.home), self.skips_air
        )

    def low_resolution(self, size: int) -> tuple[Encoding, list[np.ndarray]]:
        """The centre of k-space alone, and the positions of its voxels on the full grid."""
        crops = [kspace.crop(kspace.central_box(size)) for kspace in self.kspaces[1:]]
        first, positions, gain = self.kspaces[0].low_resolution(size)
        return _encode_all([first, *crops], self.calibrations, positions, self.scale * gain, self.home), positions

    def with_more_noise(self, noise: float, seed: int) -> "Problem":
        """The same coil maps and thresholds, for samples that have this much added to their `noise`."""
        replica = copy(self)
        vars(self).pop("whole", None)  # it makes room for the replica's
        vars(replica).pop("whole", None)
        replica.kspaces = []
        replica.calibrations = []
        for number, (kspace, coils) in enumerate(zip(self.kspaces, self.calibrations, strict=True)):
            backend = backend_of(kspace.data)
            rng = np.random.default_rng([seed, number])
            data = mix_coils(move(coils.mixing, backend), kspace.data)  # whose noise is white
            deviation = noise / max(self.noise, 1e-20) * coils.noise / kspace.noise_gain / math.sqrt(2)
            for part in batches(backend, len(data), data[0].size):
                added = rng.standard_normal((*data[part].shape, 2), "f4").view("c8")[..., 0]
                added *= np.float32(deviation) * kspace.valid_of(np.arange(len(data))[part])[:, None]
                data[part] += move(added, backend)
            replica.kspaces.append(replace(kspace, data=data))
            replica.calibrations.append(replace(coils, mixing=self.home.xp.eye(data.shape[1], dtype="c8")))
        return replica

    def solve(self, solve: Solve[Known, Found], given: Known) -> Found:
        """Call solve(encoding, given) on each slab, with the slab's part of each array, and join its results.

        Both are arrays that end in (x, z, y), or records of such.
        A result with one entry along the cut is a sum over the slab.
        """
        if self.is_whole:
            if self.home is self.backend:
                return self.whole.solve(solve, given)
            return self.backend.execute(lambda: _on_host(solve, self.whole, given, self.backend))
        joined: Any = None
        results = slab_map.get()(_Slab.run, self._slabs(solve, given))
        for (first, last), (pieces, findings) in zip(pairwise(self.cuts), results, strict=True):
            joined = each_array(self._room_for, pieces) if joined is None else joined
            each_array(partial(self._insert, first, last), joined, pieces)
            report(findings)
        return cast(Found, joined)

    def _room_for(self, piece: np.ndarray) -> np.ndarray:
        shape = list(piece.shape)
        shape[self.axis - 3] = self.grid[self.axis] if shape[self.axis - 3] > 1 else 1
        return np.zeros(shape, piece.dtype)

    def _insert(self, first: int, last: int, whole: np.ndarray, piece: np.ndarray) -> None:
        axis = self.axis - 3
        if piece.shape[axis] == 1:
            whole += piece * (last - first) / (last - first + 2 * self.margin)
        else:
            whole.swapaxes(axis, 0)[first:last] = piece.swapaxes(axis, 0)[self.margin : -self.margin]

    def _slabs(self, solve: Solve[Known, Any], given: Known) -> Iterator["_Slab"]:
        for first, last in pairwise(self.cuts):
            positions = [np.arange(n) for n in self.kspaces[0].grid]
            positions[self.axis] = planes = np.arange(first - self.margin, last + self.margin) % self.grid[self.axis]
            encode = partial(
                _encode_all, [k.slab(planes) for k in self.kspaces], self.calibrations, positions, self.scale
            )
            parts = each_array(partial(np.take, indices=planes, axis=self.axis - 3), given)
            yield _Slab(solve, encode, parts, self.skips_air, self.backend.name)


@dataclass
class _Slab:
    solve: Solve[Any, Any]
    encode: Callable[[Backend], Encoding]
    given: Any
    skips_air: bool
    device: str

    def run(self) -> tuple[Any, list[Finding]]:
        backend = get_backend(self.device)
        with claim_core():
            return backend.execute(lambda: self._solve_on(backend))

    def _solve_on(self, backend: Backend) -> tuple[Any, list[Finding]]:
        with collect_findings() as findings:
            occupied = Occupied.of(self.encode(backend), self.skips_air)
            return _on_host(self.solve, occupied, self.given, backend), findings


def _on_host(solve: Solve[Known, Found], occupied: Occupied, given: Known, backend: Backend) -> Found:
    if occupied.encoding.backend is not backend:
        occupied = occupied._replace(encoding=occupied.encoding.to(backend))
    return each_array(to_host, occupied.solve(solve, each_array(lambda volume: move(volume, backend), given)))


def usual_working_bytes(samples: float) -> float:
    return min(max(HOST_MEMORY_GIB * 2**30, MEMORY_PER_SAMPLES * samples), machine_memory() / 3)


def _share_that_fits(measurements: Sequence[Measurement], options: Options, backend: Backend, copies: float) -> float:
    samples = sum(part.kspace.data.nbytes for part in measurements)
    needed = solve_bytes([part.kspace for part in measurements], options, copies)
    needed += samples * (backend.name != "cpu" and measurements[0].kspace.is_cartesian)
    allowed = (options.working_memory_gib or 0) * 2**30 or (
        usual_working_bytes(samples) if backend.name == "cpu" else math.inf
    )
    return min(min(allowed, backend.execute(backend.free_bytes)) / needed, 1.0)


def _encode_all(
    kspaces: Sequence[Samples], coils: list[Calibration], positions: list[np.ndarray], scale: float, backend: Backend
) -> Encoding:
    return stack_slices(
        backend.map(lambda i: coils[i].encode(kspaces[i], positions, scale, backend), range(len(coils)))
    )
