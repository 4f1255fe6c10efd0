"""NumPy arrays, in the order that the Python functions take. The settings tell which leading axes there are."""

from pathlib import Path

import numpy as np

from gadgets.intake.settings import IntakeSettings
from phasecycle.readers.array_paths import without_weights
from phasecycle.readers.arrays import ArraySource
from recon.arrays import broadcast_coordinates, flat_coordinates, inner_shape
from recon.errors import InputError


def read_npy(path: Path) -> np.ndarray:
    try:
        if not isinstance(array := np.load(path, "r", allow_pickle=False), np.ndarray):
            raise ValueError
        return np.asarray(array)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}); check the path.") from None
    except Exception:  # NumPy raises whatever a damaged header leads its parser to
        raise InputError(f"{path.name!r} is truncated, or no plain array; write it with numpy.save.") from None


def as_columns(coord: np.ndarray) -> np.ndarray:
    """A complex kx + i ky as (..., [y, x])."""
    return np.stack([coord.imag, coord.real], axis=-1) if coord.dtype.kind == "c" else coord


def open_array(
    kspace: np.ndarray, coord: np.ndarray | None, settings: IntakeSettings, leading: tuple[str, ...]
) -> ArraySource:
    """`leading` names the axes before the coils."""
    order = f"({', '.join([*leading, 'coil', '[z,] y, x' if coord is None else '[partition,] shot, sample'])})"
    order += "" if leading else "; te_ms puts echoes in front, and venc_cm_s frames and encodes"
    inner = inner_shape(kspace, len(leading), (2, 3), order)

    def arranged(array: np.ndarray) -> np.ndarray:
        front = array.shape[: len(leading)]
        outer = (1, 1, 1, *front, 1) if len(leading) == 2 else (1, 1, 1, 1, 1, 1, *front)[-6:]
        return np.moveaxis(
            array.reshape(*outer, array.shape[len(leading)], *(1, *array.shape[-len(inner) :])[-3:]), 6, 8
        )

    if coord is None:
        return ArraySource(arranged(kspace), None, settings, order)
    coord = without_weights(flat_coordinates(as_columns(coord)), settings)
    coord = broadcast_coordinates(coord, (*kspace.shape[: len(leading)], *inner))
    return ArraySource(arranged(kspace), arranged(np.moveaxis(coord[..., ::-1], -1, len(leading))), settings, order)
