"""Voxel-by-voxel kernels. Each handles items first..last; kernels.cu has their twins.

Images are (encode, item) and unknowns (unknown, item). `offsets` is a known phase, (encode, voxel),
which repeats every `voxels` items. Work goes in short runs so that the inner loops vectorise.
"""

import numpy as np

from recon.backends.cpu.math import Flat, at, cos_sin, exp, f32, inline, kernel, wrap

RUN = 256  # voxels, whose scratch stays in the nearer caches
Phases = tuple[Flat, Flat, Flat, Flat, int, int, int]  # magnitude, phases, matrix, offsets; encodes, unknowns, voxels
Species = tuple[Flat, Flat, Flat, int, int]  # unknowns, echo table, offsets; echoes, voxels


@kernel
def extrapolate(first: int, last: int, previous: Flat, current: Flat, momentum: f32) -> None:
    """With no momentum, `previous` is not read, and may be fresh memory."""
    old = previous.view(np.float32)
    new = current.view(np.float32)
    if momentum == 0:
        for i in range(2 * first, 2 * last):
            old[at(i)] = new[at(i)]
        return
    for i in range(2 * first, 2 * last):
        old[at(i)] = new[at(i)] + momentum * (new[at(i)] - old[at(i)])


@kernel
def rewrap(first: int, last: int, phase: Flat, offset: f32) -> None:
    """Move the wraps to offset + pi without changing exp(i phase)."""
    for i in range(first, last):
        phase[at(i)] = wrap(phase[at(i)] - offset) + offset


@inline
def _encode_phase(angle: Flat, size: int, start: int, e: int, model: Phases) -> None:
    magnitude, phases, matrix, offsets, _, unknowns, voxels = model
    for i in range(size):
        angle[i] = offsets[at(e * voxels + start % voxels + i)]
    for k in range(unknowns):
        weight = matrix[e * unknowns + k]
        for i in range(size):
            angle[i] += weight * phases[at(k * magnitude.size + start + i)]


@kernel
def phase_images(first: int, last: int, images: Flat, model: Phases) -> None:
    """images = magnitude exp(i (matrix phases + offsets))"""
    magnitude, _, _, _, encodes, _, voxels = model
    items = magnitude.size
    parts = images.view(np.float32)
    angle = np.empty(RUN, np.float32)
    start = first
    while start < last:
        size = min(RUN - start % RUN, last - start, voxels - start % voxels)
        for e in range(encodes):
            _encode_phase(angle, size, start, e, model)
            for i in range(size):
                c, s = cos_sin(angle[i])
                parts[at(2 * (e * items + start + i))] = magnitude[at(start + i)] * c
                parts[at(2 * (e * items + start + i) + 1)] = magnitude[at(start + i)] * s
        start += size


@kernel
def phase_step(first: int, last: int, images: Flat, model: Phases, inverse: Flat, damping: f32) -> None:
    """Fit the magnitude to the images, and take a damped Gauss-Newton step in the phases."""
    magnitude, phases, _, _, encodes, unknowns, voxels = model
    items = magnitude.size
    parts = images.view(np.float32)
    angle = np.empty(RUN, np.float32)
    along = np.empty(RUN, np.float32)
    across = np.empty((encodes, RUN), np.float32)
    start = first
    while start < last:
        size = min(RUN - start % RUN, last - start, voxels - start % voxels)
        along[:] = 0
        for e in range(encodes):
            _encode_phase(angle, size, start, e, model)
            for i in range(size):
                c, s = cos_sin(angle[i])
                re = parts[at(2 * (e * items + start + i))]
                im = parts[at(2 * (e * items + start + i) + 1)]
                along[i] += re * c + im * s
                across[e, i] = im * c - re * s
        for i in range(size):
            m = along[i] / f32(encodes)
            magnitude[at(start + i)] = m
            along[i] = m / (m * m + damping)
        for k in range(unknowns):
            for e in range(encodes):
                weight = inverse[k * encodes + e]
                for i in range(size):
                    phases[at(k * items + start + i)] += weight * along[i] * across[e, i]
        start += size


@inline
def _species(
    work: np.ndarray, size: int, start: int, e: int, unknowns: Flat, echo: Flat, offsets: Flat, items: int, voxels: int
) -> None:
    """Unit water in work[0:2] and unit fat in work[2:4], as real and imaginary parts, at echo e."""
    time = echo[3 * e]
    fat_size = echo[3 * e + 1]
    fat_angle = echo[3 * e + 2]
    known = e * voxels + start % voxels
    for i in range(size):
        j = start + i
        work[0, i] = unknowns[at(2 * items + j)] + time * unknowns[at(4 * items + j)] + offsets[at(known + i)]
    for i in range(size):
        work[2, i] = work[0, i] + unknowns[at(3 * items + start + i)] + fat_angle
    for i in range(size):
        work[1, i] = exp(-time * unknowns[at(5 * items + start + i)])
    for i in range(size):
        c, s = cos_sin(work[2, i])
        work[2, i], work[3, i] = fat_size * work[1, i] * c, fat_size * work[1, i] * s
    for i in range(size):
        c, s = cos_sin(work[0, i])
        work[0, i], work[1, i] = work[1, i] * c, work[1, i] * s


@kernel
def species_images(first: int, last: int, images: Flat, model: Species) -> None:
    """Echo images of (water, fat, phase, fat's extra phase, field, decay); `echo` rows are (time, |c|, arg c)."""
    unknowns, echo, offsets, echoes, voxels = model
    items = unknowns.size // 6
    parts = images.view(np.float32)
    work = np.empty((4, RUN), np.float32)
    start = first
    while start < last:
        size = min(RUN - start % RUN, last - start, voxels - start % voxels)
        for e in range(echoes):
            _species(work, size, start, e, unknowns, echo, offsets, items, voxels)
            for i in range(size):
                water = unknowns[at(start + i)]
                fat = unknowns[at(items + start + i)]
                parts[at(2 * (e * items + start + i))] = water * work[0, i] + fat * work[2, i]
                parts[at(2 * (e * items + start + i) + 1)] = water * work[1, i] + fat * work[3, i]
        start += size


@kernel
def species_step(first: int, last: int, images: Flat, model: Species, damping: Flat, decays: tuple[f32, f32]) -> None:
    """One damped Gauss-Newton step of all six unknowns towards the images."""
    unknowns, echo, offsets, echoes, voxels = model
    items = unknowns.size // 6
    parts = images.view(np.float32)
    columns = np.empty((14, RUN), np.float32)  # six Jacobian columns and the residual, real and imaginary
    system = np.empty((6, 7, RUN), np.float32)
    ratio = np.empty(RUN, np.float32)
    start = first
    while start < last:
        size = min(RUN - start % RUN, last - start, voxels - start % voxels)
        for a in range(6):
            system[a, a] = damping[a]
            system[a, a + 1 :] = 0
        for e in range(echoes):
            _species(columns, size, start, e, unknowns, echo, offsets, items, voxels)
            time = echo[3 * e]
            for part in range(2):
                sign = f32(2 * part - 1)  # multiplying by i swaps the parts and negates one
                for i in range(size):
                    columns[6 + part, i] = sign * unknowns[at(items + start + i)] * columns[3 - part, i]
                for i in range(size):
                    columns[4 + part, i] = sign * unknowns[at(start + i)] * columns[1 - part, i] + columns[6 + part, i]
            for part in range(2):
                sign = f32(1 - 2 * part)
                for i in range(size):
                    columns[8 + part, i] = time * columns[4 + part, i]
                for i in range(size):
                    columns[10 + part, i] = -time * sign * columns[5 - part, i]
                for i in range(size):
                    columns[12 + part, i] = parts[at(2 * (e * items + start + i) + part)] - sign * columns[5 - part, i]
            for a in range(6):
                for b in range(a, 7):
                    for i in range(size):
                        system[a, b, i] += (
                            columns[2 * a, i] * columns[2 * b, i] + columns[2 * a + 1, i] * columns[2 * b + 1, i]
                        )
        for a in range(6):
            for b in range(a + 1, 6):
                for i in range(size):
                    ratio[i] = system[a, b, i] / system[a, a, i]
                for c in range(b, 7):
                    for i in range(size):
                        system[b, c, i] -= ratio[i] * system[a, c, i]
        for a in range(5, -1, -1):
            for b in range(a + 1, 6):
                for i in range(size):
                    system[a, 6, i] -= system[a, b, i] * system[b, 6, i]
            for i in range(size):
                system[a, 6, i] /= system[a, a, i]
            for i in range(size):
                unknowns[at(a * items + start + i)] += system[a, 6, i]
        for i in range(size):
            j = at(5 * items + start + i)
            unknowns[j] = min(max(unknowns[j], decays[0]), decays[1])
        start += size


KERNELS = {k.__name__: k for k in (extrapolate, rewrap, phase_images, phase_step, species_images, species_step)}
