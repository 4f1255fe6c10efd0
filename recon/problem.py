"""Calibrated k-space, handed to a solve whole or in overlapping slabs along the readout."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from recon.backends import Array, Backend, TooLargeError, get_backend, move, to_host
from recon.backends.limits import machine_memory
from recon.backends.threads import claim_core
from recon.checks import judge_fit
from recon.coils.calibration import Calibration, Measurement, calibrate
from recon.coils.compression import MOST
from recon.encodings.base import Encoding, stack_slices
from recon.encodings.samples import Samples
from recon.errors import collect_warnings, warn
from recon.options import Options

MARGIN = 4  # planes that the priors reach into a neighbouring slab
PARTIAL_ECHO_MARGIN = 8  # a partial echo couples planes further apart
THINNEST_SLAB = 8  # planes; thinner ones would be mostly margin
# Image arrays alive at once: the adjoint, two iterates, two running sums, and the unknowns with their wavelet bands.
SOLVER_COPIES = 7
HOST_MEMORY_GIB = 3  # for each solve; several may run at once
MEMORY_PER_SAMPLES = 1.25  # a host that holds a larger scan has room in proportion, and each slab wastes its margins
Solve = Callable[..., tuple[Array, ...]]
# A cluster replaces this to spread the slabs of one volume over its workers.
slab_map: ContextVar[Callable[[Any, Iterable[Any]], Iterable[Any]]] = ContextVar("slab_map", default=map)


class Problem:
    """One volume, or a stack of 2D slices. Its encodings are scaled so that bright tissue is near 1."""

    def __init__(self, measurements: Sequence[Measurement], options: Options, backend: Backend, copies: float) -> None:
        """`copies` is how many complex arrays the size of all images the solve holds at once."""
        self.backend, first = backend, measurements[0].kspace
        nx, nz, ny = first.grid
        self.grid = nx, nz * len(measurements), ny
        planes = _planes_that_fit(measurements, options, backend, copies) if first.separates else nx
        self.margin = MARGIN if all(part.kspace.valid.all() for part in measurements) else PARTIAL_ECHO_MARGIN
        count = 1 if planes >= nx else math.ceil(nx / max(planes - 2 * self.margin, THINNEST_SLAB))
        self.cuts = [nx * i // count for i in range(count + 1)]
        # What must see the whole volume runs on the device only if the whole volume fits there.
        if count > 1 and backend.name != "cpu" and backend.is_held:
            raise TooLargeError
        self.home = backend if count == 1 and backend.is_held else get_backend("cpu")
        measurements = [part.corrected(options).to(self.home) for part in measurements]
        self.kspaces = [part.kspace for part in measurements]
        self.calibrations = self.home.map(lambda part: calibrate(part, options), measurements)
        self.scale = max(calibration.level for calibration in self.calibrations)
        self.noise = float(np.median([calibration.noise for calibration in self.calibrations])) / self.scale

    @property
    def is_whole(self) -> bool:
        return len(self.cuts) == 2

    @cached_property
    def whole(self) -> Encoding:
        return _encode_all(
            self.kspaces, self.calibrations, [np.arange(n) for n in self.kspaces[0].grid], self.scale, self.home
        )

    def low_resolution(self, size: int) -> tuple[Encoding, list[np.ndarray]]:
        """The centre of k-space alone, and the positions of its voxels on the full grid."""
        grid = self.kspaces[0].grid
        crops = [kspace.crop(kspace.central_box(size)) for kspace in self.kspaces]
        positions = [(np.arange(m) - m // 2) * n / m + n // 2 for m, n in zip(crops[0].grid, grid, strict=True)]
        gain = math.sqrt(math.prod(grid) / math.prod(crops[0].grid))
        return _encode_all(crops, self.calibrations, positions, self.scale * gain, self.home), positions

    def judge(self, fit: Array) -> Array:
        """The misfit of a solve's `measure_fit`. A poor one is doubted."""
        return judge_fit(fit, self.noise, self.kspaces[0].suspects)

    def solve(self, solve: Solve, *volumes: Array) -> tuple[Array, ...]:
        """Call solve(encoding, *volumes) on each slab and join its results. All arrays end in (x, z, y)."""
        if self.is_whole:
            whole = self.whole  # set up before the card's turn, unless the card does that too
            if self.home is self.backend:
                return solve(whole, *volumes)
            return tuple(self.backend.execute(lambda: _on_host(solve, whole.to(self.backend), volumes)))
        joined: list[np.ndarray] = []
        results = slab_map.get()(_Slab.run, self._slabs(solve, volumes))
        for (first, last), (pieces, warnings) in zip(pairwise(self.cuts), results, strict=True):
            joined = joined or [
                np.empty((*piece.shape[:-3], self.grid[0], *piece.shape[-2:]), piece.dtype) for piece in pieces
            ]
            for volume, piece in zip(joined, pieces, strict=True):
                volume[..., first:last, :, :] = piece
            for message in warnings:
                warn(message)
        return tuple(joined)

    def _slabs(self, solve: Solve, volumes: Sequence[Array]) -> Iterator["_Slab"]:
        for first, last in pairwise(self.cuts):
            planes = np.arange(first - self.margin, last + self.margin) % self.grid[0]
            kspaces = [kspace.slab(planes) for kspace in self.kspaces]
            parts = [np.take(volume, planes, axis=-3) for volume in volumes]
            yield _Slab(solve, kspaces, self.calibrations, parts, planes, self.margin, self.scale, self.backend.name)


@dataclass
class _Slab:
    solve: Solve
    kspaces: list[Samples]
    calibrations: list[Calibration]
    volumes: list[np.ndarray]
    planes: np.ndarray
    margin: int
    scale: float
    device: str

    def run(self) -> tuple[list[np.ndarray], list[str]]:
        backend = get_backend(self.device)
        with claim_core():
            results: tuple[list[np.ndarray], list[str]] = backend.execute(lambda: self._solve_on(backend))
            return results

    def _solve_on(self, backend: Backend) -> tuple[list[np.ndarray], list[str]]:
        with collect_warnings() as warnings:
            positions = [self.planes, *(np.arange(n) for n in self.kspaces[0].grid[1:])]
            encoding = _encode_all(self.kspaces, self.calibrations, positions, self.scale, backend)
            return _on_host(self.solve, encoding, self.volumes, slice(self.margin, -self.margin)), warnings


def _on_host(solve: Solve, encoding: Encoding, volumes: Sequence[Array], kept: slice = slice(None)) -> list[np.ndarray]:
    results = solve(encoding, *(move(volume, encoding.backend) for volume in volumes))
    return [to_host(result[..., kept, :, :]) for result in results]


def _planes_that_fit(measurements: Sequence[Measurement], options: Options, backend: Backend, copies: float) -> int:
    encodes, frames, nx, nz, ny = measurements[0].kspace.shape
    coils = min(measurements[0].kspace.coils, options.virtual_coils or MOST)
    samples = sum(part.kspace.data.nbytes for part in measurements)
    plane_bytes = 8 * nz * len(measurements) * ny * (copies * encodes * frames + 2 * coils)
    plane_bytes += samples / nx * (backend.name != "cpu")
    host = max(HOST_MEMORY_GIB * 2**30, min(MEMORY_PER_SAMPLES * samples, machine_memory() / 3))
    allowed = (options.working_memory_gib or 0) * 2**30 or (host if backend.name == "cpu" else math.inf)
    return int(min(allowed, backend.execute(backend.free_bytes)) // plane_bytes)


def _encode_all(
    kspaces: Sequence[Samples], coils: list[Calibration], positions: list[np.ndarray], scale: float, backend: Backend
) -> Encoding:
    return stack_slices(
        backend.map(lambda i: coils[i].encode(kspaces[i], positions, scale, backend), range(len(coils)))
    )
