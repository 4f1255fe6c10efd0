"""Limits that are checked before anything is allocated. docs/limits.md lists them."""

import math

from recon.errors import InputError

MATRIX = 4096  # along a phase-encode axis
READOUT_SAMPLES = 16384  # a long spiral
VOXELS = 1024**3 // 2  # 4 GiB for each complex image
CHANNELS = 256  # twice the largest arrays sold
TEXT_BYTES = 16 << 20  # a header, chain or attribute string


def check_matrix(name: str, matrix: tuple[int, int, int]) -> None:
    """The matrix is (x, z, y)."""
    x, z, y = matrix
    if min(matrix) < 1 or x > READOUT_SAMPLES or max(y, z) > MATRIX or math.prod(matrix) > VOXELS:
        raise InputError(
            f"The {name} matrix {x} x {y} x {z} is outside the limits (1 to {READOUT_SAMPLES} by {MATRIX} by {MATRIX}, "
            f"{VOXELS} voxels); correct the header, or set encoded_matrix and recon_matrix."
        )


def check_readout(channels: int, samples: int) -> None:
    if not (0 < channels <= CHANNELS and 0 < samples <= READOUT_SAMPLES):
        raise InputError(
            f"A readout has {channels} channels (active_channels) and {samples} samples (number_of_samples), outside "
            f"the limits of 1 to {CHANNELS} and 1 to {READOUT_SAMPLES}",
            remedy="convert the scan again",
            code="damaged_data",
        )


def image_bytes(encoded: tuple[int, ...], recon: tuple[int, ...]) -> float:
    """What it takes to resample one volume to the recon matrix and to send it: a few copies, and the weights."""
    voxels = math.prod(m if n > 1 or axis != 1 else 1 for axis, (n, m) in enumerate(zip(encoded, recon, strict=True)))
    return 40.0 * voxels + 48.0 * max(n * m for n, m in zip(encoded, recon, strict=True))


def check_memory(needed: float, allowed: float) -> None:
    if needed > allowed:
        raise InputError(
            f"The scan needs over {needed / 2**30:.3g} GiB of memory, past the limit of {allowed / 2**30:.3g} GiB",
            remedy="check its matrices and counters, or raise memory_limit_gib on a machine that has more",
            code="memory_limit",
        )
