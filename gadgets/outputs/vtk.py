"""Flow images as VTK files for ParaView: a .vti volume per frame, and a .pvd that times them."""

import base64
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from recon.errors import InputError

DIRECTIONS = {"velocity_read": "read_dir", "velocity_phase": "phase_dir", "velocity_slice": "slice_dir"}


def write_vtk(folder: Path, images: Iterable[Image]) -> None:
    """Positions are in patient coordinates (LPS, mm), and so are the velocity vectors (cm/s)."""
    frames: dict[tuple[int, int], dict[str, list[Image]]] = defaultdict(lambda: defaultdict(list))
    for image in images:
        frames[int(image.head["repetition"]), int(image.head["phase"])][image.role].append(image)
    if not all("angiogram" in roles and DIRECTIONS.keys() & roles for roles in frames.values()):
        raise InputError("--vtk needs a flow scan, and this is none; leave the option out.")
    series = defaultdict(list)
    for (repetition, frame), roles in sorted(frames.items()):
        name = f"flow_{repetition}_{frame:03d}.vti"
        _write(folder / name, _volume(roles))
        time = roles["magnitude"][0].number("PhaseCycleTriggerTime") or frame
        series[repetition].append(f'<DataSet timestep="{time:g}" file="{name}"/>')
    for repetition, entries in series.items():
        _write(
            folder / f"flow_{repetition}.pvd",
            f'<VTKFile type="Collection" version="0.1"><Collection>{"".join(entries)}</Collection></VTKFile>',
        )


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(f'<?xml version="1.0"?>\n{text}\n')


def _volume(roles: dict[str, list[Image]]) -> str:
    stacks = {role: sorted(images, key=lambda image: image.height) for role, images in roles.items()}
    slices, arrays = (
        stacks["magnitude"],
        {role: np.stack([image.values() for image in stack]) for role, stack in stacks.items()},
    )
    head, (nz, ny, nx) = slices[0].head, arrays["magnitude"].shape
    axes = np.array([head[name] for name in DIRECTIONS.values()], float)
    spacing = head["field_of_view"].astype(float) / [nx, ny, 1]
    if nz > 1:
        spacing[2] = (slices[-1].height - slices[0].height) / (nz - 1)
    origin = head["position"] - nx // 2 * spacing[0] * axes[0] - ny // 2 * spacing[1] * axes[1]
    if (
        abs(
            np.array([image.head["position"] for image in slices])
            - head["position"]
            - np.outer(range(nz), spacing[2] * axes[2])
        ).max()
        > 0.1
    ):
        raise InputError("--vtk needs evenly spaced, parallel slices; leave the option out for this scan.")
    velocity = sum(arrays[role][..., None] * head[name] for role, name in DIRECTIONS.items() if role in arrays)
    fields = {"velocity": np.asarray(velocity), "magnitude": arrays["magnitude"], "angiogram": arrays["angiogram"]}
    extent = f"0 {nx - 1} 0 {ny - 1} 0 {nz - 1}"
    return (
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
        f'<ImageData WholeExtent="{extent}" Origin="{_words(origin)}" '
        f'Spacing="{_words(spacing)}" Direction="{_words(axes.T)}">'
        f'<Piece Extent="{extent}"><PointData Vectors="velocity" Scalars="magnitude">'
        f"{''.join(_array(name, values) for name, values in fields.items())}</PointData></Piece></ImageData></VTKFile>"
    )


def _words(values: np.ndarray) -> str:
    return " ".join(f"{value:.9g}" for value in values.ravel())


def _array(name: str, values: np.ndarray) -> str:
    data = values.astype("<f4").tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    count = 3 if values.ndim == 4 else 1
    return f'<DataArray type="Float32" Name="{name}" NumberOfComponents="{count}" format="binary">{text}</DataArray>'
