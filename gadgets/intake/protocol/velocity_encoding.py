"""What a header says of a scan's velocity encodes."""

import itertools
from typing import NamedTuple

import numpy as np

from gadgets.mrd.header import Header

DIRECTION_OF_CODE = {2.0: 0, 1.0: 1, 4.0: 2}  # Siemens' nDir, as an index into read, phase and slice
# User parameters, by set and by the axes read, phase and slice: what a Pulseq sequence's gradients give.
MOMENT = "PhaseCycleMoment_{}_{}"  # the first, in s/m
PRODUCT = "PhaseCycleProduct_{}_{}_{}"  # the integral of two gradients' product, in (Hz/m)² s


def played_moments(header: Header) -> np.ndarray:
    """(set, 3), less those of the first set. There are no sets without a sequence."""
    sets = next(number for number in itertools.count() if header.parameter(MOMENT.format(number, 0)) is None)
    values = [header.parameter(MOMENT.format(*place)) or 0.0 for place in np.ndindex(sets, 3)]
    return np.reshape(values, (sets, 3))


def played_products(header: Header, sets: int) -> np.ndarray:
    """(set, 3, 3), likewise."""
    return np.reshape([header.parameter(PRODUCT.format(*place)) or 0.0 for place in np.ndindex(sets, 3, 3)], (-1, 3, 3))


class Encode(NamedTuple):
    """One set after the reference."""

    venc_cm_s: float | None
    direction: int | None  # None if the header does not say, or names a free direction


def _stated_encodes(header: Header) -> list[Encode]:
    """siemens_to_ismrmrd passes on the first alone, as `VENC_0` and `Flow_Dir`. A `.dat` file gives them all."""
    encodes = []
    for i in itertools.count():
        venc = header.parameter(f"VENC_{i}")
        code = header.parameter(f"Flow_Dir_{i}" if i else "Flow_Dir")
        if not (venc or code):
            break
        encodes.append(Encode(venc or None, DIRECTION_OF_CODE.get(code or 0)))
    return encodes


def stated_vencs(header: Header) -> tuple[float, ...] | None:
    """The highest along read, phase and slice, or one for all if they agree."""
    if (moments := abs(played_moments(header))).any():
        weakest = [axis[axis > 0].min() if axis.any() else moments[moments > 0].min() for axis in moments.T]
        vencs = tuple(float(f"{50 / moment:.4g}") for moment in weakest)  # a phase of pi is half a cycle
        return vencs if len(set(vencs)) > 1 else vencs[:1]
    encodes = [(venc, direction) for venc, direction in _stated_encodes(header) if venc]
    if not encodes:
        return None
    if any(direction is None for _, direction in encodes):  # three are then assumed to come in that order
        encodes = [(venc, axis) for axis, (venc, _) in enumerate(encodes[: 3 if len(encodes) == 3 else 1])]
    highest = max(venc for venc, _ in encodes)
    each = tuple(max((venc for venc, along in encodes if along == axis), default=highest) for axis in range(3))
    return each if len(set(each)) > 1 else (highest,)


def stated_moments(header: Header, sets: int) -> tuple[tuple[float, ...], ...] | None:
    """As `flow_matrix` takes them, in units of each direction's highest VENC. None unless every set is described."""
    encodes = _stated_encodes(header)[: sets - 1]
    vencs = stated_vencs(header)
    if vencs and (played := played_moments(header)).any():
        played = played * vencs / 50
        if np.count_nonzero(played, axis=1).max() > 1:  # no set is a reference, as in balanced encoding
            played -= played.mean(axis=0)
        return tuple(map(tuple, (played.round(3) + 0.0).tolist())) if len(played) == sets else None
    if len(encodes) < sets - 1 or not vencs:
        return None
    rows = [(0.0, 0.0, 0.0)]
    for venc, direction in encodes:
        if direction is None or venc is None:
            return None
        highest = vencs[direction % len(vencs)]
        x, y, z = (highest / venc * (axis == direction) for axis in range(3))
        rows.append((x, y, z))
    return tuple(rows)
