"""Other reconstructions of one radial or spiral image. A stack is split into its planes, which suits them best.

They are handed phasecycle's density weights. Each returns complex (encode, frame, x, z, y) images.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import run
from benchmarks.peers import write_cfl
from recon.backends import centred_fft
from recon.encodings.noncartesian.kspace import NonCartesianKSpace

GRIDDED = 32  # cells across the centre of k-space, from which the coil maps come


def _planes(shots: NonCartesianKSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(plane, coil, point) samples, the (point, axis) places in cycles per field of view, and their weights."""
    samples = np.stack([shots.samples(group) for group in shots.groups.values()])
    pattern = next(iter(shots.groups.values())).pattern
    return centred_fft(samples, [0], inverse=True), pattern.points * pattern.grid, pattern.weights


def bart(shots: NonCartesianKSpace, weight: float, iterations: int, weighted: bool = True) -> np.ndarray:
    (planes, points, density), (nx, _, ny), images = _planes(shots), shots.grid, []
    roots = np.sqrt(density) if weighted else np.ones_like(density)
    places, central = np.column_stack([points[:, ::-1], 0 * density]), abs(points).max(axis=1) < GRIDDED / 2
    with tempfile.TemporaryDirectory() as scratch:
        at = Path(scratch)
        write_cfl(at / "places", places[None])
        write_cfl(at / "central_places", places[None, central])
        write_cfl(at / "roots", roots[:, None])
        for samples in planes:
            write_cfl(at / "samples", samples[:, None, :, None])
            write_cfl(at / "central", samples[:, None, central, None])
            run(
                "bart",
                "nufft",
                "-i",
                "-t",
                f"-d{GRIDDED}:{GRIDDED}:1",
                at / "central_places",
                at / "central",
                at / "low",
            )
            run("bart", "fft", "-u", 3, at / "low", at / "centre")
            run("bart", "resize", "-c", 0, ny, 1, nx, at / "centre", at / "padded")
            run("bart", "ecalib", "-m1", at / "padded", at / "maps")
            options = "-S", "-e", "-l1", f"-r{weight}", f"-i{iterations}", "-t", at / "places", "-p", at / "roots"
            run("bart", "pics", *options, at / "samples", at / "maps", at / "image")
            images.append(np.fromfile(at / "image.cfl", "c8").reshape(nx, ny))
    return np.stack(images, axis=1)[None, None]


def sigpy_l1(shots: NonCartesianKSpace, weight: float, iterations: int) -> np.ndarray:
    import sigpy
    from sigpy.mri.app import EspiritCalib, L1WaveletRecon

    (planes, points, density), images = _planes(shots), []
    peak = abs(sigpy.nufft_adjoint(planes * density, points, (*planes.shape[:2], *shots.path_grid))).max()
    for samples in planes / peak:
        gridded = sigpy.nufft_adjoint(samples * density, points, (shots.coils, *shots.path_grid))
        maps = EspiritCalib(sigpy.fft(gridded, axes=(1, 2)), show_pbar=False).run()
        more = {"weights": density, "coord": points, "max_iter": iterations, "max_power_iter": 10, "show_pbar": False}
        images.append(L1WaveletRecon(samples, maps, weight, **more).run())
    return np.stack(images, axis=1)[None, None]


def warm_sigpy() -> None:
    import sigpy

    points = np.zeros((4, 2))
    sigpy.soft_thresh(0.1, sigpy.array_to_blocks(np.ones((8, 8), "c8"), (2, 2), (1, 1)))
    sigpy.nufft_adjoint(sigpy.nufft(np.ones((8, 8), "c8"), points), points, (8, 8))
