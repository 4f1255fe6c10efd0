"""Check the encoding against the samples. Blood is incompressible, but under a wrong scheme it crosses the walls."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from recon.adoption import adopt
from recon.backends import Array, backend_of, to_host
from recon.methods.flow.schemes import SCHEMES, FlowProtocol
from recon.withholding import VELOCITIES, withhold

FAST = 0.3  # of the peak speed; slower voxels are mostly wall
CLEAR_OF_NOISE = 5  # a speed, in deviations
FEWEST_VOXELS = 100
MOST_VOXELS = 5000
DIVERGENT = 0.1  # of the velocity's gradient. Noise and coarse voxels leave nearly that, and a wrong scheme up to half
CLEARLY_LESS = 0.6


def check_encoding(
    magnitude: Array, velocities: Array, noise: float, protocol: FlowProtocol, assumed: Collection[str]
) -> None:
    """From (frame, x, z, y) magnitudes and (x or z or y, frame, x, z, y) velocities in cm/s.

    A sign that all three components share cannot be found in this way.
    """
    scheme = protocol.scheme
    gradients = _gradients_in_lumen(magnitude, velocities, noise * scheme.noise_gain / scheme.gain, protocol)
    if len(gradients) < FEWEST_VOXELS:
        return
    moments = scheme.matrix[:, 1:] - scheme.matrix[0, 1:]

    def divergence(mixing: np.ndarray) -> float:
        """If the true velocities were this mixture of ours."""
        true = mixing @ gradients
        return float(abs(np.trace(true, axis1=1, axis2=2)).sum() / np.linalg.norm(true, axis=(1, 2)).sum())

    if (own := divergence(np.eye(3))) < DIVERGENT:
        return
    per_venc = (np.pi / scheme.gain / np.broadcast_to(protocol.venc_cm_s, 3))[list(scheme.directions)]
    rivals = list(_rivals(moments / per_venc, scheme.directions))
    mixings = [np.linalg.pinv((rows - rows[0]) * per_venc) @ moments for rows in rivals]
    scores = np.array([divergence(mixing) for mixing in mixings])
    if scores[best := int(scores.argmin())] > CLEARLY_LESS * own:
        return
    text = f"under the {scheme.name} encoding the flow crosses the vessels' walls"
    # A straight vessel fits several encodings, which would give it other speeds.
    close = [
        mixing for mixing, score in zip(mixings, scores, strict=True) if CLEARLY_LESS * score < scores[best] + 0.03
    ]
    if all(np.allclose(one, mixings[best]) or np.allclose(one, -mixings[best]) for one in close):
        adopt(assumed, "wrong_flow_encoding", text, **_as_setting(rivals[best][:, np.argsort(scheme.directions)]))
    else:
        remedy = "set flow_encoding or flow_matrix, and check the order of the sets"
        withhold("wrong_flow_encoding", VELOCITIES, f"{text}, and several others fit", remedy)


def _as_setting(rows: np.ndarray) -> dict[str, Any]:
    """Moments fit as well as their negative. The named scheme is taken, or else the one that is mostly positive."""
    moments = rows - rows[0]
    for name, named in SCHEMES.items():
        if len(named) == len(rows) and any(np.allclose(np.subtract(named, named[0]), s * moments) for s in (1, -1)):
            return {"flow_encoding": name}
    rows = np.round(rows * (-1 if moments.sum() < 0 else 1), 3) + 0.0
    return {"flow_matrix": tuple(map(tuple, rows.tolist()))}


def _gradients_in_lumen(magnitude: Array, velocities: Array, noise: float, protocol: FlowProtocol) -> np.ndarray:
    """(voxel, component, axis), in the frame of the most flow. `noise` is that of a velocity at a magnitude of 1."""
    step = max(1, min(magnitude.shape[1:]) // 20)
    thinned = (..., slice(None, None, step), slice(None, None, step), slice(None, None, step))
    frame = int(
        backend_of(magnitude).xp.argmax(((velocities[thinned] * magnitude[thinned]) ** 2).sum(axis=(0, 2, 3, 4)))
    )
    size = to_host(magnitude[frame])
    field = to_host(velocities[:, frame])
    speed = np.linalg.norm(field, axis=0)
    is_clear = speed * size > max(CLEAR_OF_NOISE * noise, 0.1 * float((speed * size).max()))
    if not is_clear.any():
        return np.zeros((0, 3, 3))
    lumen = is_clear & (speed > FAST * np.quantile(speed[is_clear], 0.98))
    for axis in range(3):  # a difference needs both neighbours in tissue, and on the grid
        lumen &= np.minimum(np.roll(size, 1, axis), np.roll(size, -1, axis)) > size / 3
        lumen.swapaxes(0, axis)[[0, -1]] = False
    places = np.argwhere(lumen)
    places = places[:: len(places) // MOST_VOXELS + 1]
    slopes = [
        (field[(slice(None), *(places + along).T)] - field[(slice(None), *(places - along).T)]) / (2 * mm)
        for along, mm in zip(np.eye(3, dtype=int), protocol.solver_voxel_mm, strict=True)
    ]
    return np.stack(slopes, axis=-1).swapaxes(0, 1)


def _rivals(own: np.ndarray, directions: Sequence[int]) -> Iterator[np.ndarray]:
    """Moments with the directions in another order or of another sign, and for four sets the other schemes."""
    named = [np.array(rows, float)[:, directions] for rows in SCHEMES.values() if len(rows) == len(own)]
    references = range(4) if len(own) == 4 else [0]  # it may not come first
    for rows, shift in itertools.product([own, *named], references):
        for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product([1, -1], repeat=2)):
            yield np.roll(rows, shift, axis=0)[:, order] * [1, *signs]
