"""ESPIRiT coil maps (Uecker et al., Magn Reson Med 2014;71:990).

The maps are smooth, so the eigenproblems are solved on a coarse grid and the result is interpolated.
"""

import math
from dataclasses import dataclass

import numpy as np

from recon.backends import Array, Backend, backend_of, batches, centred_fft, move
from recon.coils.map_phase import smooth_phase
from recon.encodings.samples import CalibrationData
from recon.errors import CalibrationError
from recon.findings import note, warn
from recon.options import Options

MOST_COLUMNS = 600  # the eigendecomposition of the calibration matrix grows with their cube
MOST_ROWS = 8000  # over ten for each column; more only cost time
FEWEST_WHOLE = 0.25  # patches without holes for each column; with fewer, the holes count as zeros
TOO_MANY_HOLES = "No calibration region: the centre of k-space has holes all over; acquire its innermost lines in full."
MOST_NODES = 24  # along an axis of the coarse grid
NODES_PER_KERNEL_SAMPLE = 5  # the maps hold no finer detail than the kernel, and cubics need a margin
KERNEL_WIDTH = 5  # Uecker et al. use 5 or 6
GHOST_DIRECTIONS = 30  # about how many singular vectors share the ghosts of a few vessels, and their noise
FOLDED_SHARE = 4e-4  # of the power. Simulated folds put 8e-4 or more in the second set, other scans 2e-4 at most
DIMMEST_FOLD = 0.15  # of the brightest tissue; ghosts of motion or of RF spoiling are dimmer
# Eigenvalues are 1 where a set explains the coils exactly, and fall off over the blur of the kernel.
IN_OBJECT = (0.8, 0.98)
IN_FOLD = (0.85, 0.98)
NEAR_FOLD = (0.5, 0.8)
# Bounds on the singular values that count as noise, around the usual 0.02 of the first.
WEAKEST = 0.01
STRONGEST = 0.1


@dataclass(frozen=True)
class CoilMaps:
    coarse: Array  # (set, coil, x, z, y) of unit norm, at even steps from the first voxel to the last
    gain: Array  # (set, x, z, y): 1 where a set applies
    grid: tuple[int, int, int]
    is_folded: bool = False  # tissue crosses the edge. A second set may also be there for ghosts

    def sample(self, positions: list[np.ndarray], backend: Backend) -> Array:
        """(set, coil, x, z, y) at these voxel positions along each axis."""
        xp = backend.xp
        maps = move(self.coarse, backend)
        gain = move(self.gain, backend)
        weights = [
            xp.asarray(_cubic_weights(at * (nodes - 1) / max(length - 1, 1), nodes).astype("f4"))
            for at, nodes, length in zip(positions, gain.shape[1:], self.grid, strict=True)
        ]
        result = xp.empty((*maps.shape[:2], *map(len, positions)), "c8")

        def fill(planes: slice) -> None:
            part = maps
            share = gain
            for axis, matrix in ((0, weights[0][planes]), (2, weights[2]), (1, weights[1])):
                part = _along(part, matrix.astype("c8"), axis + 2)
                share = _along(share, matrix, axis + 1)
            power = (part.real**2 + part.imag**2).sum(axis=1)
            part *= (xp.clip(share, 0, 1) / xp.sqrt(power + 1e-12))[:, None]
            if len(part) == 2:  # interpolation bends the sets towards each other, which would lengthen the step
                part[1] -= part[0] * (part[0].conj() * part[1]).sum(axis=0)
            result[:, :, planes] = part

        backend.map(fill, batches(backend, len(positions[0]), result[:, :, 0].size))
        return result


def _along(array: Array, matrix: Array, axis: int) -> Array:
    """Apply a matrix along one axis."""
    shape = array.shape
    inner = math.prod(array.shape[axis + 1 :])
    lines = array.reshape(-1, shape[axis], inner)
    result = lines[..., 0] @ matrix.T if inner == 1 else matrix @ lines
    return result.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def _cubic_weights(positions: np.ndarray, nodes: int) -> np.ndarray:
    """Lagrange interpolation through the four nearest nodes."""
    order = min(4, nodes)
    positions = np.clip(positions, 0, nodes - 1)
    first = np.clip(np.floor(positions).astype(int) - 1, 0, nodes - order)
    weights = np.zeros((len(positions), nodes))
    for j in range(order):
        factors = [(positions - first - k) / (j - k) for k in range(order) if k != j]
        weights[np.arange(len(positions)), first + j] = np.prod(factors, axis=0)
    return weights


def estimate_maps(region: CalibrationData, grid: tuple[int, int, int], noise: float, options: Options) -> CoilMaps:
    """From calibration data with white noise of the given level."""
    calibration = region.centre
    backend = backend_of(calibration)
    coils = calibration.shape[1]
    xp = backend.xp
    if coils == 1:
        return CoilMaps(xp.ones((1, 1, 1, 1, 1), "c8"), xp.ones((1, 1, 1, 1), "f4"), grid)
    parts = [calibration]
    if region.by_planes:
        planes = centred_fft(calibration, [3], inverse=True)
        parts = [planes[:, :, :, z : z + 1] for z in range(grid[1])]
    kernel = _kernel_shape(parts[0].shape[2:], coils, options.espirit_kernel)
    # A volume's kernel is narrower, so its maps vary more slowly, and its nodes cost far more.
    most = min(NODES_PER_KERNEL_SAMPLE * max(kernel), MOST_NODES) if min(kernel) > 2 else MOST_NODES
    nodes = [1 if k == 1 else min(n, most) for n, k in zip(grid, kernel, strict=True)]
    nodes[1] *= len(parts)
    places = [(np.linspace(0, n - 1, count) - n // 2) / n for n, count in zip(grid, nodes, strict=True)]
    places = [place / stretch for place, stretch in zip(places, region.stretch, strict=True)]
    operators = []
    for part, depths in zip(parts, np.split(places[1], len(parts)), strict=True):
        projector = _signal_projector(part, kernel, noise, region)
        operators.append(_image_operator(projector, kernel, [places[0], depths, places[2]]))
    operator = xp.concatenate([one.reshape(nodes[0], -1) for one in operators], axis=1).reshape(-1, coils, coils)
    pieces = backend.map(lambda part: xp.linalg.eigh(operator[part]), batches(backend, len(operator), coils**2, 20_000))
    values = xp.concatenate([piece[0][:, -2:] for piece in pieces])[:, ::-1]
    vectors = xp.moveaxis(xp.concatenate([piece[1][:, :, -2:] for piece in pieces])[:, :, ::-1], 2, 0)

    images = _blurred_images(calibration, places)
    power = (abs(images) ** 2).sum(axis=(0, 2))

    def shows_a_fold(images: Array) -> bool:
        in_second = (abs((images * vectors[1].conj()).sum(axis=2)) ** 2).sum(axis=0)
        share = float((in_second * (values[:, 1] > 0.9)).sum() / (abs(images) ** 2).sum())
        return share > FOLDED_SHARE + region.ghost_share  # a ghost, too, carries the coils of another place

    crop = options.espirit_crop
    gain = _ramp(values[:, 0], crop - 0.05, crop) if crop else 1 + 0 * power
    if options.espirit_crop and float((power * (1 - gain)).sum() / power.sum()) > 0.005:
        warn("maps_cropped", "espirit_crop cuts into the object", "lower it")

    def folds() -> bool:
        """Blur alone carries an object that is near the edge across it, so a sharper image has to agree."""
        return region.may_fold and shows_a_fold(images) and shows_a_fold(_blurred_images(region.wider, places))

    has_two_sets = (options.map_sets or 1 + folds()) == 2
    is_folded = has_two_sets and _crosses_the_edge(_blurred_images(region.wider, places), nodes)
    if not has_two_sets:
        maps = [vectors[0]]
        gains = [gain]
    else:
        if options.map_sets or is_folded:
            reason = "map_sets asks for it" if options.map_sets else "the object folds over along a phase-encode axis"
            warn("two_map_sets", f"A second set of coil maps is used, since {reason}")
        else:
            note("two_map_sets", "a second set of coil maps is used, for ghosts or for tissue near the edge")
        maps = _smooth_pair(vectors, _ramp(values[:, 1], *IN_FOLD), power)
        gains = [gain, _ramp(values[:, 1], *NEAR_FOLD)]
    maps = [smooth_phase(one, _ramp(values[:, i], *IN_OBJECT), nodes) for i, one in enumerate(maps)]
    coarse = xp.ascontiguousarray(xp.moveaxis(xp.stack(maps), 2, 1), "c8").reshape(len(maps), coils, *nodes)
    return CoilMaps(coarse, xp.stack(gains).astype("f4").reshape(len(maps), *nodes), grid, is_folded)


def _crosses_the_edge(images: Array, nodes: list[int]) -> bool:
    """Of (encode, place, coil) images. What folds over is as bright as tissue at both ends of a phase-encode axis."""
    power = (abs(images) ** 2).sum(axis=(0, 2)).reshape(nodes)
    ends = [
        backend_of(images).xp.minimum(planes[0], planes[-1]).max()
        for axis in (1, 2)
        if len(planes := power.swapaxes(0, axis)) > 1
    ]
    return any(float(end) > DIMMEST_FOLD**2 * float(power.max()) for end in ends)


def _kernel_shape(box: tuple[int, ...], coils: int, wanted: int | None) -> tuple[int, ...]:
    for width in range(wanted or KERNEL_WIDTH, 1, -1):
        kernel = tuple(max(1, min(width, (n + 1) // 2 if n >= 6 else n // 2, max(n // 3 + 1, 3))) for n in box)
        if math.prod(kernel) * coils <= (4096 if wanted else MOST_COLUMNS):
            break
    return kernel


def _signal_projector(calibration: Array, kernel: tuple[int, ...], noise: float, region: CalibrationData) -> Array:
    """The projector onto the k-space patches that the coils can produce, (coil, *kernel, coil, *kernel)."""
    backend = backend_of(calibration)
    xp = backend.xp
    coils = calibration.shape[1]
    box = calibration.shape[2:]
    cells = np.arange(coils * math.prod(box)).reshape(coils, *box)
    patch = cells[:, : kernel[0], : kernel[1], : kernel[2]].ravel()
    corners = cells[0, : box[0] - kernel[0] + 1, : box[1] - kernel[1] + 1, : box[2] - kernel[2] + 1].ravel()
    if region.unknown is not None:
        is_whole = ~region.unknown[:, : box[1]].ravel()[corners[:, None] + patch[: len(patch) // coils]].any(axis=1)
        if is_whole.sum() >= FEWEST_WHOLE * len(patch):
            corners = corners[is_whole]
        elif region.is_rough and not region.ghost_share:  # only a cine's frames can fill in what zeros get wrong
            raise CalibrationError(TOO_MANY_HOLES)
    used = calibration[: max(1, MOST_ROWS // len(corners))].reshape(-1, cells.size).astype("c8")

    def products(part: slice) -> Array:
        rows = xp.take(used, xp.asarray(corners[part, None]) + xp.asarray(patch), axis=1).reshape(-1, len(patch))
        parts = rows.view("f4")  # BLAS knows that a real matrix times itself is symmetric, which halves the work
        real = parts.T @ parts
        return real[0::2, 0::2] + real[1::2, 1::2] + 1j * (real[1::2, 0::2] - real[0::2, 1::2])

    parts = batches(backend, len(corners), len(used) * len(patch), 500_000)
    energies, directions = xp.linalg.eigh(sum(backend.map(products, parts)))
    noise_edge = (noise * (math.sqrt(len(used) * len(corners)) + math.sqrt(len(patch)))) ** 2  # Marchenko-Pastur
    ghost_edge = (
        region.ghost_share * energies.sum() / GHOST_DIRECTIONS
    )  # else a ghost in the air gets its vessel's maps
    floor = xp.clip(1.2 * noise_edge + ghost_edge, WEAKEST**2 * energies[-1], STRONGEST**2 * energies[-1])
    signal = directions * (energies > floor)
    return (signal @ signal.conj().T).reshape(coils, *kernel, coils, *kernel)


def _image_operator(projector: Array, kernel: tuple[int, ...], places: list[np.ndarray]) -> Array:
    """The projector as a (coil, coil) matrix at each place."""
    coils = projector.shape[0]
    operator = projector.transpose(1, 5, 2, 6, 3, 7, 0, 4).reshape(*(k * k for k in kernel), coils, coils)
    for axis in (2, 1, 0):
        lags = np.subtract.outer(np.arange(kernel[axis]), np.arange(kernel[axis])).ravel()
        waves = np.exp(2j * np.pi * np.outer(places[axis], lags)) / kernel[axis]
        operator = _along(operator, backend_of(projector).xp.asarray(waves.astype("c8")), axis)
    return operator.reshape(-1, coils, coils)


def _blurred_images(calibration: Array, places: list[np.ndarray]) -> Array:
    """(encode, place, coil) images of the calibration data, free of ringing."""
    xp = backend_of(calibration).xp
    images = calibration
    for axis, place in enumerate(places):
        n = images.shape[axis + 2]
        waves = np.exp(2j * np.pi * np.outer(place, np.arange(n))) * np.hanning(n + 2)[1:-1]
        images = _along(images, xp.asarray(waves.astype("c8")), axis + 2)
    return xp.moveaxis(images.reshape(*images.shape[:2], -1), 1, 2)


def _ramp(values: Array, start: float, stop: float) -> Array:
    return backend_of(values).xp.clip((values - start) / (stop - start), 0, 1)


def _virtual_coil(vectors: Array, power: Array) -> Array:
    """A combination of the coils that is as bright as can be all over the object."""
    xp = backend_of(vectors).xp
    presence = xp.minimum(power / (0.02 * power.max() + 1e-30), 1)
    coil = xp.linalg.eigh((vectors.T * presence) @ vectors.conj())[1][:, -1]
    for _ in range(12):
        response = vectors.conj() @ coil
        gradient = (presence * response / (abs(response) ** 2 + 0.01)) @ vectors
        coil = coil + gradient / (xp.linalg.norm(gradient) + 1e-30)
        coil = coil / xp.linalg.norm(coil)
    lead = xp.take(coil, xp.argmax(abs(coil)))  # fixes the one free phase, whatever the eigensolver chose
    return coil * lead.conj() / abs(lead)


def _smooth_pair(vectors: Array, overlap: Array, power: Array) -> list[Array]:
    """A smooth basis for two eigenvectors, which mix arbitrarily where both eigenvalues are near 1."""
    coil = _virtual_coil(vectors[0], power * (1 - 0.99 * overlap))
    a = vectors[0].conj() @ coil
    b = overlap * (vectors[1].conj() @ coil)
    norm = backend_of(vectors).xp.sqrt(abs(a) ** 2 + abs(b) ** 2) + 1e-20
    a = (a / norm)[:, None]
    b = (b / norm)[:, None]
    second = a.conj() * vectors[1] - b.conj() * vectors[0]
    return [a * vectors[0] + b * vectors[1], second]
