"""NumPy arrays, in the order that the Python functions take. The settings tell which leading axes there are."""

from pathlib import Path

import numpy as np

from gadgets.intake.files.arrays import ArraySource, check_lines
from gadgets.intake.settings import IntakeSettings
from recon.arrays import flat_coordinates
from recon.errors import InputError


def read_npy(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, "r", allow_pickle=False))
    except (OSError, ValueError, EOFError):
        raise InputError(f"{path.name!r} is missing, truncated or no plain array; write it with numpy.save.") from None


def open_array(
    kspace: np.ndarray, coord: np.ndarray | None, settings: IntakeSettings, leading: tuple[str, ...]
) -> ArraySource:
    """`leading` names the axes before the coils."""
    inner = kspace.ndim - len(leading) - 1
    order = f"({', '.join([*leading, 'coil', '[z,] y, x' if coord is None else '[partition,] shot, sample'])})"
    remedy = "" if leading else "; te_ms puts echoes in front, and venc_cm_s frames and encodes"
    if inner not in (2, 3) or kspace.dtype.kind != "c" or not kspace.size:
        raise InputError(f"K-space is {kspace.dtype} of shape {kspace.shape}; give a complex {order} array{remedy}.")

    def arranged(array: np.ndarray) -> np.ndarray:
        outer = (1, 1, *array.shape[:2], 1) if len(leading) == 2 else (1, 1, 1, 1, 1, *array.shape[: len(leading)])[-5:]
        return np.moveaxis(array.reshape(*outer, array.shape[len(leading)], *(1, *array.shape[-inner:])[-3:]), 5, 7)

    if coord is None:
        check_lines(kspace[(0,) * len(leading)], order + remedy)
        return ArraySource(arranged(kspace), None, settings)
    wanted = (*kspace.shape[: len(leading)], *kspace.shape[-inner:])
    try:
        coord = np.broadcast_to(flat := flat_coordinates(coord), (*wanted, flat.shape[-1]))
    except (ValueError, IndexError):
        raise InputError(
            f"The trajectory does not fit k-space; it must broadcast to {wanted}, with ([z,] y, x) behind."
        ) from None
    if coord.shape[-1] not in (2, 3) or coord.dtype.kind not in "fiu":
        raise InputError("The trajectory needs real ([z,] y, x) along its last axis, from -N / 2 to N / 2.")
    return ArraySource(arranged(kspace), arranged(np.moveaxis(coord[..., ::-1], -1, len(leading))), settings)
