"""Flow images as VTK files for ParaView: a .vti volume per frame, and a .pvd that times them."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path

import numpy as np

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from phasecycle.export.folders import check_replaceable
from phasecycle.export.series import DIRECTIONS, series_of
from recon.errors import InputError
from recon.findings import warn

TISSUE = 0.08  # of bright tissue; blood far from the coils is seldom dimmer
UNITS = "<!-- Positions in mm, times in ms, velocity in cm/s, and velocity_m_s in m/s, which is mm/ms. -->"
TIMELESS = "velocity_offset", "mean_angiogram"


def write_vtk(folder: Path, images: Iterable[Image]) -> None:
    """Positions (mm) and vectors are in patient coordinates (LPS), and times in ms.

    The active vectors are `velocity_m_s`, which is mm per ms and so gives true pathlines. They are 0 outside `mask`.
    """
    all_series = {series.name: series for series in series_of(images) if series.name not in TIMELESS}
    if not (DIRECTIONS.keys() & all_series and {"magnitude", "angiogram"} <= all_series.keys()):
        raise InputError("--vtk needs all the series of a flow scan; leave the option out.")
    magnitude = all_series["magnitude"]
    slices, *others = magnitude.even_runs()
    if others or any(series.slab for series in all_series.values()):
        raise InputError("--vtk needs evenly spaced, parallel slices; leave the option out for this scan.")
    record = f"<!-- {magnitude.provenance} -->\n" if magnitude.provenance else ""
    doubts = dict.fromkeys(text for image in magnitude.images.values() for text in image.doubts)
    record += "".join(f"<!-- {escape(text).replace('--', '- -')} -->\n" for text in doubts)
    check_replaceable(folder.glob("flow_*.vti"), magnitude.provenance)
    written = set()
    for step, first in enumerate(magnitude.along(0)):
        fields = {name: series.values(slices, [step])[0, 0] for name, series in all_series.items()}
        parts = [fields.pop(role)[..., None] * first.head[name] for role, name in DIRECTIONS.items() if role in fields]
        fields["velocity"] = np.sum(parts, axis=0)
        stem = f"flow_{int(first.head['repetition'])}"
        entries = ""
        mean = fields["magnitude"].mean(axis=0)
        fields["mask"] = np.broadcast_to(mean > TISSUE * np.quantile(mean, 0.99), fields["magnitude"].shape)
        fields["velocity_m_s"] = fields["velocity"] / 100 * fields["mask"][..., None]
        for frame, image in enumerate(magnitude.along(2)):
            name = f"{stem}_{int(image.head['phase']):03d}.vti"
            volume = _volume(magnitude.affine(slices), {key: one[frame] for key, one in fields.items()})
            _write(folder / name, record + volume)
            written.add(folder / name)
            time_ms = image.number("PhaseCycleTriggerTime") or image.number("PhaseCycleRunTime")
            entries += f'<DataSet timestep="{time_ms or frame:g}" file="{name}"/>'
        _write(
            folder / f"{stem}.pvd",
            f'{record}<VTKFile type="Collection" version="0.1"><Collection>{entries}</Collection></VTKFile>',
        )
    if set(folder.glob("*.vti")) - written:
        warn("other_vtk_files", "The VTK folder also holds frames that were not written now", "open only its .pvd file")


def _volume(affine: np.ndarray, fields: dict[str, np.ndarray]) -> str:
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    extent = " ".join(f"0 {n - 1}" for n in fields["magnitude"].shape[::-1])
    return (
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
        f'<ImageData WholeExtent="{extent}" Origin="{_words(affine[:3, 3])}" '
        f'Spacing="{_words(spacing)}" Direction="{_words(affine[:3, :3] / spacing)}">'
        f'<Piece Extent="{extent}"><PointData Vectors="velocity_m_s" Scalars="magnitude">'
        f"{''.join(_array(name, values) for name, values in fields.items())}</PointData></Piece></ImageData></VTKFile>"
    )


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(f'<?xml version="1.0"?>\n{UNITS}\n{text}\n', "utf-8")


def _words(values: np.ndarray) -> str:
    return " ".join(f"{value:.9g}" for value in values.ravel())


def _array(name: str, values: np.ndarray) -> str:
    data = values.astype("<f4").tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    count = 3 if values.ndim == 4 else 1
    return f'<DataArray type="Float32" Name="{name}" NumberOfComponents="{count}" format="binary">{text}</DataArray>'
