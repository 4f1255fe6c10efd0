"""Between a caller's arrays, which end in ([z,] y, x), and those of the solver."""

from collections.abc import Callable, Collection, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from recon.backends import Array, Backend, backend_of, batches, move, to_host
from recon.coils.calibration import Measurement
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.encodings.samples import Samples
from recon.errors import InputError
from recon.findings import Finding, collect_findings
from recon.mirrored_echoes import STRONGEST_LINES, are_mirrored
from recon.options import choice
from recon.protocol import POLARITIES
from recon.spelling import numbers
from recon.spikes import are_spikes, sharp_samples

Function = TypeVar("Function", bound=Callable[..., Any])
FEWEST_LINES = 32  # of an image; with as many coils, no few neighbours in their order hold most of the signal
CENTRAL_SHARE = 0.7  # of the energy, in an eighth of an axis of k-space
# Outside these, coord is in other units.
SMALLEST_SIDE = 8
LARGEST_SIDE = 4096


def on_own_device(function: Function) -> Function:
    """CuPy works on the current device, and would copy k-space from another GPU to it."""

    @wraps(function)
    def selected(kspace: Array, *more: Any, **keywords: Any) -> Any:
        with backend_of(kspace).select():
            return function(kspace, *more, **keywords)

    return cast(Function, selected)


class CallersKSpace(NamedTuple):
    """A caller's k-space."""

    measurement: Measurement
    grid: tuple[int, ...]  # of an image
    home: Backend
    findings: list[Finding]


def measure(
    kspace: Array,
    mask: Array | None,
    covariance: Array | None,
    leading: tuple[str, ...],
    coord: Array | None,
    shape: Sequence[int] | None,
    coil_maps: Array | None = None,
    polarity: str = "flags",
) -> CallersKSpace:
    """Check a caller's arrays, as `run_method` describes them, and lay them out for the solver.

    `leading` names the axes before the coils. With a bipolar `polarity`, every second echo is flipped along x.
    """
    home = backend_of(kspace)
    lead = len(leading)
    if coord is None and shape is not None:
        raise InputError("shape belongs with coord; leave it out for Cartesian k-space.")
    kspace = move(kspace, home) if coord is None else to_host(kspace)
    layout = f"({', '.join([*leading, 'coil', '[z,] y, x' if coord is None else '[shot,] sample'])})"
    inner = inner_shape(kspace, lead, (2, 3) if coord is None else range(1, kspace.ndim), layout)
    wanted = (*kspace.shape[:lead], *inner)
    try:
        mask = None if mask is None else np.broadcast_to(to_host(mask) != 0, wanted)
    except ValueError:
        raise InputError(f"The mask does not fit k-space; pass one that broadcasts to {wanted}.") from None
    if choice("readout_polarity", polarity, POLARITIES) == "bipolar":
        kspace = _odd_echoes_flipped(kspace)
        mask = None if mask is None else _odd_echoes_flipped(mask)
    samples: Samples
    if coord is None:
        check_axes(kspace[(0,) * lead], layout)
        outer = (1, 1, *kspace.shape[:lead])[-2:]
        volume = (1, *inner)[-3:]
        grid = inner
        dense = kspace.reshape(*outer, kspace.shape[lead], *volume).swapaxes(0, 1)
        samples = CartesianKSpace.from_dense(
            dense, None if mask is None else mask.reshape(*outer, *volume).swapaxes(0, 1)
        )
    else:
        samples, grid = _noncartesian(
            kspace, np.broadcast_to(True if mask is None else mask, wanted), lead, to_host(coord), shape
        )
    with collect_findings() as findings:
        _erase_spikes(samples)
    maps = None if coil_maps is None else solver_maps(coil_maps, samples.coils, grid)
    covariance = None if covariance is None else to_host(covariance)
    return CallersKSpace(Measurement(samples, None, covariance, maps), grid, home, findings)


def _erase_spikes(samples: Samples) -> None:
    """In place. The echo lies at N // 2 or, in a spiral, where the samples are strongest."""
    sizes = np.concatenate(
        [
            to_host(abs(samples.data[rows]).sum(axis=1))
            for rows in batches(backend_of(samples.data), len(samples.data), samples.data[0].size)
        ]
    )
    rows, columns = sharp_samples(sizes).T
    echoes = (
        {sizes.shape[1] // 2, int(np.minimum(sizes[:, :-1], sizes[:, 1:]).max(axis=0).argmax())} if len(rows) else set()
    )
    is_spike = are_spikes(columns, sizes[rows, columns], echoes)
    for row, column in zip(rows[is_spike].tolist(), columns[is_spike].tolist(), strict=True):
        samples.data[row, :, column] = 0


def has_mirrored_echoes(samples: Samples) -> bool:
    if not isinstance(samples, CartesianKSpace) or samples.shape[0] < 2:
        return False
    nearest = np.argsort(samples.squared_distances(), kind="stable")
    xp = backend_of(samples.data).xp
    even, odd = (samples.data[xp.asarray(nearest[samples.lines[nearest, 0] == n][:STRONGEST_LINES])] for n in (0, 1))
    return bool(len(even) and len(odd)) and are_mirrored(to_host(even), to_host(odd))


def inner_shape(kspace: Array, lead: int, dimensions: Collection[int], layout: str) -> tuple[int, ...]:
    """Its shape behind `lead` axes and the coils. It is refused unless that has one of these numbers of axes."""
    if kspace.ndim - lead - 1 not in dimensions or kspace.dtype.kind != "c" or not kspace.size:
        raise InputError(f"K-space is {kspace.dtype} of shape {kspace.shape}; give a complex array of {layout}.")
    return tuple(kspace.shape[lead + 1 :])


def broadcast_coordinates(coord: np.ndarray, samples: tuple[int, ...]) -> np.ndarray:
    """A place for each of k-space's `samples`, which is its shape without the coils."""
    if coord.shape[-1:] not in ((2,), (3,)) or coord.dtype.kind not in "fiu":
        raise InputError("The trajectory (coord) needs real ([z,] y, x) along its last axis, from -N / 2 to N / 2.")
    try:
        return np.broadcast_to(coord, (*samples, coord.shape[-1]))
    except ValueError:
        raise InputError(
            f"The trajectory (coord) does not fit k-space; it must broadcast to {samples}, with ([z,] y, x) behind."
        ) from None


def solver_maps(coil_maps: Array, coils: int, grid: tuple[int, ...]) -> np.ndarray:
    """A caller's ([set,] coil, [z,] y, x) maps, checked, as (set, coil, x, z, y) on the host."""
    maps = to_host(coil_maps)
    one_set = (coils, *grid)
    if maps.shape not in (one_set, (1, *one_set), (2, *one_set)) or maps.dtype.kind not in "cfiu":
        raise InputError(
            f"coil_maps is {maps.dtype} of shape {maps.shape}; pass complex maps of shape {one_set}, "
            "or two sets of them along a first axis."
        )
    maps = np.moveaxis(maps.reshape(-1, coils, *(1, *grid)[-3:]), -1, 2)
    if not np.isfinite(maps).all() or not maps[0].any():
        raise InputError("coil_maps are all zero, or hold NaN or infinite values; set those outside the object to 0.")
    return np.ascontiguousarray(maps / abs(maps).max(), "c8")


def _odd_echoes_flipped(array: Array) -> Array:
    flipped = array.copy()
    flipped[1::2] = array[1::2, ..., ::-1]
    return flipped


def check_axes(kspace: Array, order: str) -> None:
    """Refuse (coil, ...) k-space whose first axis is plainly an image's, as it is long and has a centre."""
    if len(kspace) < FEWEST_LINES:
        return
    profiles = [np.zeros(n) for n in kspace.shape]
    for number, coil in enumerate(kspace):  # one at a time, as all may not fit the memory
        power = to_host(backend_of(kspace).xp.nan_to_num(abs(coil))).astype("f8") ** 2
        profiles[0][number] = power.sum()
        for axis, profile in enumerate(profiles[1:]):
            profile += power.sum(axis=tuple(set(range(power.ndim)) - {axis}))

    def has_centre(axis: int) -> bool:
        profile = profiles[axis]
        top = int(profile.argmax())
        side = len(profile) // 16
        is_peaked = profile[max(top - side, 0) : top + side + 1].sum() > CENTRAL_SHARE * profile.sum()
        return bool(len(profile) >= 8 and is_peaked and abs(top / len(profile) - 0.5) < 0.25)

    if has_centre(0) and any(1 < n < len(kspace) and not has_centre(axis) for axis, n in enumerate(kspace.shape)):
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
    kspace: np.ndarray, valid: np.ndarray, lead: int, coord: np.ndarray, shape: Sequence[int] | None
) -> tuple[NonCartesianKSpace, tuple[int, ...]]:
    coord = coord if shape is not None and len(shape) == 3 else flat_coordinates(coord)
    points = broadcast_coordinates(coord, valid.shape)
    axes = points.shape[-1]
    if shape is None:
        reach = np.nan_to_num(abs(points[valid]), posinf=0).max(axis=0, initial=0)
        shape = (2 * np.ceil(reach - 0.01)).astype(int).tolist()
    grid = tuple(shape)
    if len(grid) != axes or min(grid[-2:]) < SMALLEST_SIDE or not all(0 < n <= LARGEST_SIDE for n in grid):
        raise InputError(
            f"The image would be {grid}; give coord from -N / 2 to N / 2, and a shape with a size for each of its axes."
        )
    outer = (1, 1, *kspace.shape[:lead])[-2:]
    order = [axes - 1, *range(axes - 1)]
    samples = kspace.shape[-1]
    data = kspace.reshape(*outer, kspace.shape[lead], -1, samples).swapaxes(0, 1)
    points = points[..., order].reshape(*outer, -1, samples, axes).swapaxes(0, 1)
    valid = valid.reshape(*outer, -1, samples).swapaxes(0, 1)
    return NonCartesianKSpace.from_points(data, points, valid, tuple(grid[axis] for axis in order)), grid


def voxel_size(voxel_mm: Sequence[float] | None, grid: tuple[int, ...]) -> tuple[float, ...] | None:
    sizes = None if voxel_mm is None else numbers("voxel_mm", voxel_mm)
    if sizes is not None and (len(sizes) != len(grid) or not all(0 < size < np.inf for size in sizes)):
        raise InputError(f"voxel_mm does not fit the images; give {len(grid)} positive sizes, with x last.")
    return sizes


def to_user(array: Array, shape: tuple[int, ...]) -> Array:
    xp = backend_of(array).xp
    return xp.ascontiguousarray(xp.moveaxis(array, -3, -1)).reshape(shape)
