"""Whether the axes of a bare array are what their places say. Along an encoded one, k-space has a narrow centre."""

import numpy as np

from recon.arrays import check_axes
from recon.errors import InputError
from recon.findings import doubt, warn
from recon.withholding import NUMBERS, withhold

STRONG = 0.25  # of the energy at the centre. An object that fills 1 / n of an axis has 1.2 n cells above it
AROUND = 2  # cells on each side of the centre, along the other axes: there the signal stands clear of noise
SHORTEST_READOUT = 8  # a shorter one is a few planes that were cut from a volume
ALIKE = 4  # times the energy of the median slice, which no slice has, and the central partition does


def check_lines(kspace: np.ndarray, order: str, is_vouched_for: bool) -> None:
    """Refuse (coil, z, y, x) k-space that has coils, slices, spokes or an image in the place of an encoded axis.

    If the user has given its matrix, it is only doubted.
    """
    check_axes(kspace if kspace.shape[1] > 1 else kspace[:, 0], order)
    z, y, x = _profiles(kspace)
    is_transformed = len(x) >= SHORTEST_READOUT and _is_broad(x)
    broad = next((profile for profile in (y, z) if _is_broad(profile)), None)
    if is_transformed and _is_broad(y):
        cause = "the array has no centre along any axis, so it holds images"
        remedy = "give their Fourier transform"
    elif is_transformed:
        cause = f"k-space has no centre along its readout of {len(x)}, as if that axis had been transformed already"
        remedy = "transform it back"
    elif broad is not None:
        cause = f"k-space has no centre along its axis of {len(broad)}, so that is no phase encoding"
        remedy = "spokes and spirals need --trajectory, and several slices a .cfl file or a file each"
    else:
        return _check_centres(z, y, order)
    if not is_vouched_for:
        raise InputError(f"{cause[0].upper()}{cause[1:]}; {remedy}. For lines, the order is {order}.")
    doubt("array_axes", cause, remedy)


def _profiles(kspace: np.ndarray) -> list[np.ndarray]:
    """The energy along z, y and x, near the strongest sample."""
    z = int(np.argmax([_power(plane).max() for plane in kspace.swapaxes(0, 1)]))  # a volume need not fit the memory
    top = z, *divmod(int(_power(kspace[:, z]).argmax()), kspace.shape[3])
    near = [slice(max(at - AROUND, 0), at + AROUND + 1) for at in top]
    rods = (np.moveaxis(kspace, a + 1, 1)[(slice(None), slice(None), *near[:a], *near[a + 1 :])] for a in range(3))
    return [_power(rod).sum(axis=(1, 2)) for rod in rods]


def _power(coils: np.ndarray) -> np.ndarray:
    return np.asarray(sum(np.nan_to_num(abs(coil), posinf=0).astype("f8") ** 2 for coil in coils))


def strongest_of(slices: np.ndarray) -> np.ndarray:
    """Of (slice, z, ...) k-space. The first may hold only noise, which has no centre."""
    return np.asarray(slices[_tops(slices).argmax()])


def _tops(slices: np.ndarray) -> np.ndarray:
    if len(slices) == 1:
        return np.ones(1)
    return np.array([max(np.nan_to_num(abs(plane), posinf=0).max() for plane in one) for one in slices], float)


def _is_broad(profile: np.ndarray) -> bool:
    n = len(profile)
    return bool(np.count_nonzero(profile > STRONG * profile.max()) > max(min(n // 2, 8), n // 4, 1))


def _check_centres(z: np.ndarray, y: np.ndarray, order: str) -> None:
    """Coils may well have one strongest, but seldom in the middle and with the next strongest beside it."""
    remedy = "pad partial Fourier with zeros, so that the centre is at N // 2"
    strong = np.flatnonzero(z > STRONG * z.max())
    if len(strong) and (abs(z.argmax() - len(z) // 2) > min(len(z) // 8, AROUND) or np.ptp(strong) > len(strong)):
        cause = f"k-space is strongest at {z.argmax()} of its {len(z)} partitions, so they may be coils or slices"
        doubt("array_axes", cause, f"{remedy}; the order is {order}")
    if y.any() and abs(y.argmax() - len(y) // 2) > AROUND:
        warn("signal_off_centre", f"K-space is strongest at line {y.argmax()} of {len(y)}", remedy)


def doubt_encoded_slices(slices: np.ndarray, remedy: str) -> None:
    """Of (slice, z, ...) k-space. An object's profile is broader than its transform, unless it is very thin."""
    energy = _tops(slices) ** 2
    middle = len(slices) // 2
    if not middle or abs(energy.argmax() - middle) > 1 or _is_broad(energy):
        return
    top = np.unravel_index(np.nan_to_num(abs(slices[energy.argmax()]), posinf=0).argmax(), slices.shape[1:])
    profile = np.nan_to_num(slices[(slice(None), *top)].astype("c16"), posinf=0, neginf=0)
    others = np.delete(energy, energy.argmax())
    is_peaked = energy.max() > ALIKE * np.median(others[others > 0] if others.any() else energy.max())
    if is_peaked and np.linalg.norm(profile, 4) > np.linalg.norm(np.fft.fft(profile, norm="ortho"), 4):
        cause = f"the {len(energy)} slices are strong only in the middle, as Fourier-encoded partitions are"
        withhold("encoded_slices", NUMBERS, cause, remedy, spoils=True)


def doubt_empty_end(kspace: np.ndarray) -> None:
    """Of (..., z, y, coil, x). A copy that sets the size first leaves zeros, and the last coil comes last."""
    last = kspace[(-1,) * (kspace.ndim - 4)]
    lines = next((measured for plane in last[::-1] if (measured := (plane != 0).any(axis=2)).any()), None)
    if (lines is None and kspace.size > last.size) or (lines is not None and (lines[:, 0] & ~lines[:, -1]).any()):
        withhold(
            "empty_end",
            NUMBERS,
            "the array's last image or coil ends in zeros, as an unfinished copy does",
            "copy it again",
            spoils=True,
        )
