"""Between a caller's arrays, which end in ([z,] y, x), and those of the solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from recon.backends import Array, Backend, backend_of, move, on_device, to_host
from recon.backends.choice import run_on
from recon.coils.calibration import Measurement
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.errors import InputError
from recon.findings import collect_findings
from recon.models.echoes import LONGEST_DWELL_US
from recon.options import Options

Function = TypeVar("Function", bound=Callable[..., Any])
FEWEST_LINES = 32  # of an image; with as many coils, no few neighbours in their order hold most of the signal
CENTRAL_SHARE = 0.7  # of the energy, in an eighth of an axis of k-space
SMALLEST_SIDE, LARGEST_SIDE = 8, 4096  # outside these, coord is in other units


def on_own_device(function: Function) -> Function:
    """CuPy works on the current device, and would copy k-space from another GPU to it."""

    @wraps(function)
    def selected(kspace: Array, *more: Any, **keywords: Any) -> Any:
        with backend_of(kspace).select():
            return function(kspace, *more, **keywords)

    return cast(Function, selected)


def measure(
    kspace: Array, mask: Array, covariance: Array, leading: tuple[str, ...], coord: Array, shape: Sequence[int] | None
) -> "Given":
    """All but k-space may be None."""
    if coord is not None:
        readouts, grid = _noncartesian(to_host(kspace), mask, leading, to_host(coord), shape)
        return Given(Measurement(readouts, None, covariance), grid, backend_of(kspace))
    if shape is not None:
        raise InputError("shape belongs with coord; leave it out for Cartesian k-space.")
    kspace, lead = backend_of(kspace).xp.asarray(kspace), len(leading)
    grid = kspace.shape[lead + 1 :]
    if len(grid) not in (2, 3) or kspace.dtype.kind != "c" or not kspace.size:
        layout = ", ".join([*leading, "coil", "[z,] y", "x"])
        raise InputError(f"K-space is {kspace.dtype} of shape {kspace.shape}; pass a complex ({layout}) array.")
    check_axes(kspace[(0,) * lead], f"({', '.join([*leading, 'coil', '[z,] y', 'x'])})")
    outer, volume = (1, 1, *kspace.shape[:lead])[-2:], (1, *grid)[-3:]
    if mask is not None:
        wanted = (*kspace.shape[:lead], *grid)
        try:
            mask = np.broadcast_to(mask.get() if on_device(mask) else mask, wanted)
        except ValueError:
            raise InputError(f"The mask does not fit k-space; pass one that broadcasts to {wanted}.") from None
        mask = mask.reshape(*outer, *volume).swapaxes(0, 1)
    dense = kspace.reshape(*outer, kspace.shape[lead], *volume).swapaxes(0, 1)
    return Given(Measurement(CartesianKSpace.from_dense(dense, mask), None, covariance), grid, backend_of(kspace))


def check_axes(kspace: Array, order: str) -> None:
    """Refuse (coil, ...) k-space whose first axis is plainly an image's, as it is long and has a centre."""
    if len(kspace) < FEWEST_LINES:
        return
    power = to_host(backend_of(kspace).xp.nan_to_num(abs(kspace))).astype("f8") ** 2

    def has_centre(axis: int) -> bool:
        profile = np.moveaxis(power, axis, 0).reshape(power.shape[axis], -1).sum(axis=1)
        top, side = int(profile.argmax()), len(profile) // 16
        is_peaked = profile[max(top - side, 0) : top + side + 1].sum() > CENTRAL_SHARE * profile.sum()
        return bool(len(profile) >= 8 and is_peaked and abs(top / len(profile) - 0.5) < 0.25)

    if has_centre(0) and any(1 < n < len(kspace) and not has_centre(axis) for axis, n in enumerate(power.shape)):
        raise InputError(
            f"K-space has its centre along the axis of its {len(kspace)} coils, so its axes are in another order; "
            f"the order is {order}."
        )


def flat_coordinates(coord: np.ndarray) -> np.ndarray:
    """Without a third coordinate that is all zeros, as BART keeps it last."""
    if coord.ndim and coord.shape[-1] == 3 and not coord[..., 2].any():
        return coord[..., :2]
    return coord[..., 1:] if coord.ndim and coord.shape[-1] == 3 and not coord[..., 0].any() else coord


def _noncartesian(
    kspace: np.ndarray, mask: Array | None, leading: tuple[str, ...], coord: np.ndarray, shape: Sequence[int] | None
) -> tuple[NonCartesianKSpace, tuple[int, ...]]:
    lead = len(leading)
    if kspace.ndim < lead + 2 or kspace.dtype.kind != "c" or not kspace.size:
        layout = ", ".join([*leading, "coil", "[shot,] sample"])
        raise InputError(f"K-space is {kspace.dtype} of shape {kspace.shape}; pass a complex ({layout}) array.")
    coord = coord if shape is not None and len(shape) == 3 else flat_coordinates(coord)
    wanted, axes = (*kspace.shape[:lead], *kspace.shape[lead + 1 :]), coord.shape[-1] if coord.ndim else 0
    try:
        points = np.broadcast_to(coord, (*wanted, axes))
        valid = np.broadcast_to(True if mask is None else to_host(mask) != 0, wanted)
    except ValueError:
        raise InputError(f"coord or the mask does not fit k-space; both must broadcast to {wanted}.") from None
    if axes not in (2, 3) or coord.dtype.kind not in "fiu":
        raise InputError("coord needs real ([z,] y, x) along its last axis, from -N / 2 to N / 2.")
    if shape is None:
        reach = np.nan_to_num(abs(points[valid]), posinf=0).max(axis=0, initial=0)
        shape = (2 * np.ceil(reach - 0.01)).astype(int).tolist()
    grid = tuple(shape)
    if len(grid) != axes or min(grid[-2:]) < SMALLEST_SIDE or not all(0 < n <= LARGEST_SIDE for n in grid):
        raise InputError(
            f"The image would be {grid}; give coord from -N / 2 to N / 2, and a shape with a size for each of its axes."
        )
    outer, order = (1, 1, *kspace.shape[:lead])[-2:], [axes - 1, *range(axes - 1)]
    samples = kspace.shape[-1]
    data = kspace.reshape(*outer, kspace.shape[lead], -1, samples).swapaxes(0, 1)
    points = points[..., order].reshape(*outer, -1, samples, axes).swapaxes(0, 1)
    valid = valid.reshape(*outer, -1, samples).swapaxes(0, 1)
    return NonCartesianKSpace.from_points(data, points, valid, tuple(grid[axis] for axis in order)), grid


def voxel_size(voxel_mm: Sequence[float] | None, grid: tuple[int, ...]) -> tuple[float, float, float]:
    sizes = [2.0] * len(grid) if voxel_mm is None else list(voxel_mm)
    if len(sizes) != len(grid) or not all(0 < size < np.inf for size in sizes):
        raise InputError(f"voxel_mm does not fit the images; give {len(grid)} positive sizes, with x last.")
    return sizes[-1], sizes[0], sizes[-2]


def dwell_time(dwell_us: float | None) -> float:
    if not 0 <= (dwell_us or 0) < LONGEST_DWELL_US:
        raise InputError(f"dwell_us cannot be {dwell_us:g}; give the microseconds from one sample to the next.")
    return float(dwell_us or 0)


def to_user(array: Array, shape: tuple[int, ...]) -> Array:
    xp = backend_of(array).xp
    return xp.ascontiguousarray(xp.moveaxis(array, -3, -1)).reshape(shape)


class Given(NamedTuple):
    """A caller's k-space."""

    measurement: Measurement
    grid: tuple[int, ...]  # of an image
    home: Backend

    def run(
        self, reconstruct: Callable[..., Any], options: Options, frames: tuple[int, ...] = (), **leading: Any
    ) -> Any:
        """Results have `frames` before the grid, unless `leading` gives them other axes."""

        def converted(name: str, array: Array) -> Array:
            axes, array = leading.get(name, frames), move(array, self.home)
            return array.reshape(axes) if name == "misfit" else to_user(array, (*axes, *self.grid))

        def on(backend: Backend) -> Any:
            images = reconstruct([self.measurement], options, backend)
            names = sorted((name for name, array in vars(images).items() if array is not None), key="misfit".__ne__)
            return replace(images, **{name: converted(name, getattr(images, name)) for name in names})

        follow_input = options.wanted_device == "auto" and self.home.name != "cpu"
        device = self.home.name if follow_input else options.wanted_device
        with collect_findings(pass_on=True):
            return run_on(device, on, this_thread=self.home.name != "cpu", whole=self.measurement.kspace.separates)
