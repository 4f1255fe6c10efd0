"""What lies in the simulated scanner. Each application adds its own physics to this still body."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from phasecycle.simulate import phantoms

Volumes = dict[str, np.ndarray]  # by role: (frame, z, y, x)


@dataclass(frozen=True)
class Setup:
    """What a subject needs to know of its scan."""

    application: str = "partial_fourier"
    shape: tuple[int, int, int] = (1, 192, 192)  # z, y, x
    voxel_mm: tuple[float, float, float] = (2.0, 1.5, 1.5)
    frames: int = 1
    te_ms: tuple[float, ...] = (4.0,)
    field_t: float = 3.0
    venc_cm_s: int = 150
    peak_cm_s: float = 120.0
    arms: bool = False
    liver_r2star: float | None = None
    seed: int = 0
    _: KW_ONLY
    low_venc_cm_s: int | None = None  # a second one, along every direction
    liver_fat_percent: float | None = None
    temperature_c: float | None = None  # by default the body's

    @property
    def is_spin_echo(self) -> bool:
        """`te_ms` are then shifts from it."""
        return min(self.te_ms) <= 0


class Shown(NamedTuple):
    """An application's row in the demo."""

    role: str
    unit: str
    window: tuple[float, float]
    help: str = ""  # what its plain result is given, for the title


class Subject:
    shown: ClassVar[Shown | None] = Shown("magnitude", "", (0, 2.5))

    fastest_ppm: ClassVar[float] = 0.0  # how far off resonance any of it is

    def __init__(self, scan: Setup) -> None:
        self.scan = scan

    @cached_property
    def body(self) -> phantoms.Body:
        scan = self.scan
        random = np.random.default_rng(self.scan.seed)
        return phantoms.body(scan.shape, random, scan.arms, scan.liver_r2star, scan.liver_fat_percent)

    @property
    def sets(self) -> int:
        return 1

    @property
    def parameters(self) -> dict[str, int]:
        """The header's user parameters."""
        return {}

    def image(self, frame: int, encode: int, time_ms: float) -> np.ndarray:
        """Complex (z, y, x), so long after the excitation."""
        return np.asarray((self.body.water + self.body.fat) * np.exp(1j * phantoms.wrapping_phase(self.scan.shape)))

    def truth(self, shading: np.ndarray | float) -> Volumes:
        return {"magnitude": ((self.body.water + self.body.fat) * shading)[None]}

    def plain_result(self, images: np.ndarray) -> np.ndarray:
        """The shown role, as the (encode, coil, y, x) images of a plain inverse FFT give it."""
        return np.asarray(np.linalg.norm(images[0], axis=0))

    def score(self, images: Volumes, truth: Volumes) -> dict[str, float]:
        """One figure."""
        inside = tissue_of(truth)
        got = images["magnitude"][0][inside]
        wanted = truth["magnitude"][0][inside]
        got = got * (got @ wanted) / (got @ got)  # whitening reweights the coils, which changes the scale
        return {"psnr_db": float(20 * np.log10(wanted.max() / np.sqrt(np.mean((got - wanted) ** 2))))}


def tissue_of(truth: Volumes) -> np.ndarray:
    return np.asarray((truth["magnitude"] if "magnitude" in truth else truth["water"] + truth["fat"])[0] > 0.1)


def rms_error(images: Volumes, truth: Volumes, role: str, inside: np.ndarray) -> float:
    """A voxel without a value counts as 0."""
    return float(np.sqrt(np.mean((np.nan_to_num(images[role]) - truth[role])[:, inside] ** 2)))


def echo_train(count: int) -> tuple[float, ...]:
    return tuple(round(1.2 + 0.95 * i, 4) for i in range(count))
