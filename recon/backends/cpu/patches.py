"""Shrink the cosine transforms of small patches. `recon.priors.patches` describes the pencils in which they lie."""

import numpy as np

from recon.backends.cpu.lanes import FLOATS, Lanes, conjugate, maximum, read, splat, times, write
from recon.backends.cpu.math import Flat, bare_inline, f32, kernel

WIDTH = 5
REACH = 2 * (WIDTH - 1)  # floats, to each side of a voxel
MEAN = f32(np.sqrt(1 / WIDTH))
C1, C2, C3, C4 = (f32(np.sqrt(2 / WIDTH) * np.cos(n * np.pi / (2 * WIDTH))) for n in range(1, WIDTH))
C0 = f32(np.sqrt(2 / WIDTH))
Five = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]
Pencils = tuple[int, int, int, int, int, int, int]  # the grid; a pencil's width along x and z; its shift along each


@bare_inline
def _dct(x: Five) -> Five:
    outer = x[0] + x[4]
    inner = x[1] + x[3]
    wide = x[0] - x[4]
    narrow = x[1] - x[3]
    return (
        splat(MEAN) * (outer + inner + x[2]),
        splat(C1) * wide + splat(C3) * narrow,
        splat(C2) * outer - splat(C4) * inner - splat(C0) * x[2],
        splat(C3) * wide - splat(C1) * narrow,
        splat(C4) * outer - splat(C2) * inner + splat(C0) * x[2],
    )


@bare_inline
def _inverse_dct(c: Five) -> Five:
    mean = splat(MEAN) * c[0]
    outer = mean + splat(C2) * c[2] + splat(C4) * c[4]
    inner = mean - splat(C4) * c[2] - splat(C2) * c[4]
    wide = splat(C1) * c[1] + splat(C3) * c[3]
    narrow = splat(C3) * c[1] - splat(C1) * c[3]
    return outer + wide, inner + narrow, mean + splat(C0) * (c[4] - c[2]), inner - narrow, outer - wide


@bare_inline
def _take(work: Flat, at: int, step: int) -> Five:
    return (
        read(work, at, FLOATS),
        read(work, at + step, FLOATS),
        read(work, at + 2 * step, FLOATS),
        read(work, at + 3 * step, FLOATS),
        read(work, at + 4 * step, FLOATS),
    )


@bare_inline
def _put(work: Flat, at: int, step: int, values: Five) -> None:
    write(work, at, FLOATS, values[0])
    write(work, at + step, FLOATS, values[1])
    write(work, at + 2 * step, FLOATS, values[2])
    write(work, at + 3 * step, FLOATS, values[3])
    write(work, at + 4 * step, FLOATS, values[4])


@bare_inline
def _garrote(value: Lanes, least: Lanes) -> Lanes:
    """`least` is the threshold's square."""
    return value - value * least / maximum(value * value, least)


@bare_inline
def _across(rows: Flat, count: int, step: int, inverse: bool) -> None:
    """Transform `count` floats in groups of five, which lie `step` apart."""
    for group in range(0, count, WIDTH * step):
        for at in range(group, group + step, FLOATS):
            values = _take(rows, at, step)
            _put(rows, at, step, _inverse_dct(values) if inverse else _dct(values))


@bare_inline
def _along(rows: Flat, start: int, length: int, pitch: int, spare: Flat, threshold: f32, keeps_mean: bool) -> None:
    """Shrink the patches at every place along one periodic row, and give each voxel the mean of its five."""
    for i in range(REACH):
        rows[start + i], rows[start + REACH + length + i] = rows[start + length + i], rows[start + REACH + i]
    least = splat(threshold * threshold + f32(1e-20))
    for at in range(0, length + REACH, FLOATS):
        c = _dct(_take(rows, start + at, 2))
        mean = c[0] if keeps_mean else _garrote(c[0], least)
        kept = mean, _garrote(c[1], least), _garrote(c[2], least), _garrote(c[3], least), _garrote(c[4], least)
        _put(spare, at, pitch, _inverse_dct(kept))
    for at in range(0, length, FLOATS):
        x = _take(spare, at + REACH, pitch - 2)
        write(rows, start + REACH + at, FLOATS, splat(f32(1 / WIDTH)) * (x[0] + x[1] + x[2] + x[3] + x[4]))


@kernel
def shrink_pencils(first: int, last: int, images: Flat, carrier: Flat, pencils: Pencils, threshold: f32) -> None:
    """In place. The items are (image, pencil along x, pencil along z)."""
    nx, nz, ny, wide_x, wide_z, shift_x, shift_z = pencils
    values = images.view(np.float32)
    turns = carrier.view(np.float32)
    length = 2 * ny
    count = wide_x * wide_z
    along_x = -(-(nx + shift_x) // wide_x)
    along_z = -(-(nz + shift_z) // wide_z)
    pitch = ((length + 2 * REACH) // FLOATS + 2) * FLOATS
    rows = np.zeros(count * pitch, np.float32)
    spare = np.zeros(WIDTH * pitch, np.float32)
    for item in range(first, last):
        image = item // (along_x * along_z)
        x0 = item // along_z % along_x * wide_x - shift_x
        z0 = item % along_z * wide_z - shift_z
        for row in range(count):  # beyond the volume, its edge repeats
            x = min(max(x0 + row // wide_z, 0), nx - 1)
            z = min(max(z0 + row % wide_z, 0), nz - 1)
            line = ((image * nx + x) * nz + z) * length
            for at in range(0, length, FLOATS):
                plain = times(read(values, line + at, length - at), conjugate(read(turns, line + at, length - at)))
                write(rows, row * pitch + REACH + at, FLOATS, plain)
        for inverse in (False, True):
            if wide_x > 1:
                _across(rows, count * pitch, wide_z * pitch, inverse)
            if wide_z > 1:
                _across(rows, count * pitch, pitch, inverse)
            for row in range(0 if inverse else count):
                _along(rows, row * pitch, length, pitch, spare, threshold, row == 0)
        for row in range(count):
            x = x0 + row // wide_z
            z = z0 + row % wide_z
            line = ((image * nx + x) * nz + z) * length
            for at in range(0, length if 0 <= x < nx and 0 <= z < nz else 0, FLOATS):
                turned = times(read(rows, row * pitch + REACH + at, FLOATS), read(turns, line + at, length - at))
                write(values, line + at, length - at, turned)


KERNELS = {"shrink_pencils": shrink_pencils}
