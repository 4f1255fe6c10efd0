"""The encoded grid, the image grid, and where they lie in the patient. Triples are (x, z, y), as in `recon`."""

from dataclasses import dataclass

import numpy as np

from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from gadgets.mrd.limits import check_matrix
from recon.errors import InputError
from recon.findings import warn

Given = tuple[tuple[int, ...] | None, tuple[float, ...] | None]  # a matrix and a field of view that overrule a header's


@dataclass(frozen=True)
class Space:
    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        x, z, y = (fov / n for fov, n in zip(self.fov_mm, self.matrix, strict=True))
        return x, z, y

    def __str__(self) -> str:
        x, z, y = self.matrix
        width, depth, height = self.fov_mm
        return f"{x} x {y} x {z} over {width:g} x {height:g} x {depth:g} mm"


def read_spaces(header: Header, settings: IntakeSettings) -> tuple[Space, Space]:
    """The encoded and the recon space."""
    encoded = read_space(header, "encoded", (settings.encoded_matrix, settings.encoded_fov_mm))
    if settings.encoded_matrix and not settings.recon_matrix and has_placeholder_limits(header):
        warn(
            "placeholder_header",
            "The header is a placeholder, so the images get the encoded matrix",
            "recon_matrix overrides it",
        )
        width, height, depth = settings.recon_fov_mm or encoded.fov_mm[::2] + encoded.fov_mm[1:2]
        x, z, y = (
            max(1, round(fov / voxel)) for fov, voxel in zip((width, depth, height), encoded.voxel_mm, strict=True)
        )
        return encoded, read_space(header, "recon", ((x, y, z), (width, height, depth)))
    recon = read_space(header, "recon", (settings.recon_matrix, settings.recon_fov_mm), encoded)
    coarser = [new > 1.2 * old for new, old in zip(recon.voxel_mm[::2], encoded.voxel_mm[::2], strict=True)]
    if any(coarser) and settings.encoded_matrix and not settings.recon_matrix:
        warn(
            "coarse_recon_space",
            f"The header's recon space ({recon}) is coarser than encoded_matrix",
            "set recon_matrix to keep the detail",
        )
    return encoded, recon


def has_placeholder_limits(header: Header) -> bool:
    """Pulseq's interpreter knows nothing of an unlabelled sequence, and declares one line of a stock matrix."""
    limit = header.limit("kspace_encoding_step_1")
    return limit is not None and limit.maximum == 0 and bool(limit.centre)


def read_space(header: Header, name: str, given: Given, fallback: Space | None = None, encoding: int = 0) -> Space:
    matrix, fov_mm = given
    nx, ny, nz = matrix or header.triple(f"{name}Space/matrixSize", encoding)
    if not (nx and ny):
        if fallback is None:
            raise InputError(f"The header has no {name}Space matrixSize; set {name}_matrix.")
        warn("assumed_matrix", f"The header has no {name}Space matrixSize, so the encoded space is used")
        return fallback
    size = round(nx), round(nz or 1), round(ny)
    check_matrix(name, size)
    width, height, depth = fov_mm or header.triple(f"{name}Space/fieldOfView_mm", encoding)
    if not (width and height):
        if fallback is None:
            raise InputError(f"The header has no {name}Space fieldOfView_mm; set {name}_fov_mm.")
        warn(
            "assumed_field_of_view",
            f"The header has no {name}Space fieldOfView_mm, so the encoded voxel size is assumed",
        )
        width, depth, height = (n * voxel for n, voxel in zip(size, fallback.voxel_mm, strict=True))
    if not depth:
        depth = size[1] * width / size[0]
        warn(
            "assumed_slice_thickness",
            f"The header has no {name}Space depth, so slices are assumed as thick as a pixel is wide",
        )
    space = Space(size, (width, depth, height))
    if not all(0.002 <= voxel <= 1000 for voxel in space.voxel_mm) or max(width, height) < 2:
        raise InputError(
            f"The {name}Space fieldOfView_mm ({space}) is implausible, perhaps in metres; set {name}_fov_mm."
        )
    return space


@dataclass(frozen=True)
class Pose:
    position: np.ndarray  # of voxel N // 2, in patient coordinates (LPS, mm)
    axes: np.ndarray  # rows: the directions of x, z and y

    @classmethod
    def of(cls, head: np.void, thickness_mm: float) -> "Pose":
        position = np.array(head["position"], float)
        axes = np.array([head["read_dir"], head["slice_dir"], head["phase_dir"]], float)
        if not np.isfinite(position).all() or abs(position).max() > 1e5:
            raise InputError(
                "A readout's position is not a plausible number of mm",
                remedy="convert the scan again",
                code="damaged_data",
            )
        if np.isfinite(axes).all() and abs(axes).max() < 2 and abs(axes @ axes.T - np.eye(3)).max() < 0.01:
            return cls(position, axes / np.linalg.norm(axes, axis=1, keepdims=True))
        warn(
            "assumed_orientation",
            "The readouts have no valid direction vectors, so the images are labelled transverse",
            "do not trust left and right",
        )
        if not position.any():
            position[2] = int(head["idx"]["slice"]) * thickness_mm
        return cls(position, np.eye(3)[[0, 2, 1]])

    @property
    def height(self) -> float:
        """The coordinate by which slices sort."""
        return float(self.position @ self.axes[1])

    def affine(self, space: Space) -> np.ndarray:
        """From a voxel's (x, y, z) to patient coordinates."""
        steps = self.axes.T * space.voxel_mm
        affine = np.eye(4)
        affine[:3, :3] = steps[:, [0, 2, 1]]
        affine[:3, 3] = self.position - steps @ (np.array(space.matrix) // 2)
        return affine

    def coordinates(self, space: Space) -> np.ndarray:
        """(3, x, z, y) patient coordinates of every voxel."""
        steps = np.ix_(*[(np.arange(n) - n // 2) * size for n, size in zip(space.matrix, space.voxel_mm, strict=True)])
        shifts = sum(np.multiply.outer(axis, step) for axis, step in zip(self.axes, steps, strict=True))
        return np.asarray(self.position[:, None, None, None] + shifts, "f4")
