"""Other reconstructions. Each takes sparse k-space, and returns complex (encode, frame, x, z, y) images."""

import subprocess
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path
from shutil import which

import numpy as np

from benchmarks.measure import run
from recon.backends import centred_fft
from recon.encodings.cartesian.data_term import encode
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.methods.partial_fourier import PartialFourier
from recon.options import Options


def _dense(kspace: CartesianKSpace) -> np.ndarray:
    """(encode, frame, coil, x, z, y)"""
    dense = np.zeros((*kspace.shape[:2], kspace.coils, *kspace.grid), "c8")
    e, t, z, y = kspace.lines.T
    dense[e, t, :, :, z, y] = kspace.data
    return dense


def write_cfl(path: Path, array: np.ndarray) -> None:
    """BART's axes run the other way."""
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
    np.ascontiguousarray(array, "c8").tofile(path.with_suffix(".cfl"))


def _write_kspace(path: Path, array: np.ndarray) -> None:
    """From (encode, frame, coil, x, z, y). Long axes come first."""
    encodes, frames, coils, *grid = array.shape
    sizes = [*[*(n for n in reversed(grid) if n > 1), 1, 1][:3], coils, 1, frames, encodes]
    write_cfl(path, array.reshape(sizes[::-1]))


def bart_inputs(kspace: CartesianKSpace, folder: Path) -> list[Path]:
    """A folder per problem. A readout too short for ESPIRiT's kernel is split into its planes."""
    average = (kspace.pooled() if kspace.shape[1] > 1 else kspace).time_average()  # a cine's encodes fill its holes
    parts = [(_dense(kspace), average[:1, None])]
    folders = []
    if 1 < kspace.grid[0] < 12:
        planes = (np.split(centred_fft(array, [-3], inverse=True), kspace.grid[0], axis=-3) for array in parts[0])
        parts = list(zip(*planes, strict=True))
    for number, (samples, average) in enumerate(parts):
        folders.append(folder / f"bart{number}")
        folders[-1].mkdir(exist_ok=True)
        _write_kspace(folders[-1] / "samples", samples)
        _write_kspace(folders[-1] / "average", average)
    return folders


def bart_commands(folders: list[Path], weight: float, iterations: int, low_rank: bool = False) -> None:
    prior = ["-b8", "-R", f"L:7:7:{weight}"] if low_rank else ["-l1", f"-r{weight}"]
    for at in folders:
        run("bart", "ecalib", "-m1", at / "average", at / "maps")
        run("bart", "pics", "-S", *prior, f"-i{iterations}", at / "samples", at / "maps", at / "images")


def bart(kspace: CartesianKSpace, weight: float, iterations: int, low_rank: bool = False) -> np.ndarray:
    """With L1 wavelets, or locally low rank over the frames and the encodes or echoes."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = bart_inputs(kspace, Path(scratch))
        bart_commands(folders, weight, iterations, low_rank)
        shape = *kspace.shape[:2], -1, *kspace.grid[1:]
        parts = [np.fromfile(at / "images.cfl", "c8").reshape(shape) for at in folders]
    shifts = [-_odd_shift() * (n % 2) for n in parts[0].shape[2:]]
    return np.concatenate([np.roll(part, shifts, (2, 3, 4)) for part in parts], axis=2)


@cache
def _odd_shift() -> int:
    """How far BART's image lies beyond a centred FFT's along an odd axis. That is 1 in version 0.8, and 0 in 1.0."""
    with tempfile.TemporaryDirectory() as scratch:
        ones, image = Path(scratch) / "ones", Path(scratch) / "image"
        write_cfl(ones, np.ones((9, 8)))
        run("bart", "pics", "-l2", "-r0.001", ones, ones, image)
        return int(abs(np.fromfile(image.with_suffix(".cfl"), "c8")).argmax()) // 8 - 9 // 2


def versions() -> str:
    bart = subprocess.run(["bart", "version"], capture_output=True, text=True).stdout if which("bart") else "missing"
    return f"BART {bart.strip()}, SigPy {version('sigpy')}"


def _sigpy_maps(kspace: CartesianKSpace) -> tuple[np.ndarray, np.ndarray]:
    """One image's k-space, scaled to an image peak of 1, and its maps."""
    from sigpy.mri.app import EspiritCalib

    samples = _dense(kspace)[0, 0].squeeze()
    samples /= np.linalg.norm(centred_fft(samples, range(1, samples.ndim), inverse=True), axis=0).max()
    return samples, EspiritCalib(samples, show_pbar=False).run()


def sigpy_l1(kspace: CartesianKSpace, weight: float, iterations: int) -> np.ndarray:
    from sigpy.mri.app import L1WaveletRecon

    image = L1WaveletRecon(*_sigpy_maps(kspace), weight, max_iter=iterations, show_pbar=False).run()
    return np.asarray(image.reshape(kspace.shape))


def published(kspace: CartesianKSpace, weight: float, iterations: int) -> np.ndarray:
    """`weight` multiplies the paper's phase weight, and an iteration is a round of 20 steps."""
    maps = _sigpy_maps(kspace)[1].reshape(1, kspace.coils, *kspace.grid).astype("c8")
    mixing = np.eye(kspace.coils, dtype="c8") / abs(kspace.data).max()
    options = Options(solver="reference", phase_weight=weight, max_iterations=iterations)
    return np.asarray(PartialFourier(options).solve_slab(encode(kspace, mixing, maps, 0.0), None).estimates[:, 0])


def warm_sigpy() -> None:
    import sigpy

    sigpy.soft_thresh(0.1, sigpy.array_to_blocks(np.ones((8, 8), "c8"), (2, 2), (1, 1)))
