"""NIfTI files in physical units, each with a JSON sidecar in the manner of BIDS."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel
from isal.igzip import IGzipFile  # on noisy values, zlib takes twenty times as long for the same size

from gadgets.intake.protocol.ras import LPS_TO_RAS
from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from phasecycle.export.folders import check_replaceable, record_in
from phasecycle.export.series import Series, series_of
from recon.findings import warn


def write_nifti(folder: Path, header: Header, images: Iterable[Image]) -> list[Path]:
    written: list[Path] = []
    for series in series_of(images):
        if not written:  # before any is written, and whatever its name: two scans' maps would be taken for one's
            check_replaceable((path for path in folder.glob("*.nii.gz") if record_in(path)), series.provenance)
        runs = series.even_runs()
        if len(runs) > 1:
            warn(
                "nifti_in_parts", "The slices are not evenly spaced and parallel, so NIfTI holds them in several parts"
            )
        for part, run in enumerate(runs, 1):
            path = folder / (f"{series.name}_part{part}.nii.gz" if len(runs) > 1 else f"{series.name}.nii.gz")
            check_replaceable([path], series.provenance)
            with (
                atomic_path(path) as scratch,
                scratch.open("wb") as file,
                IGzipFile("", "wb", 1, file, mtime=0) as packed,
            ):
                _volume(series, run).to_stream(packed)
            with atomic_path(folder / path.name.replace(".nii.gz", ".json")) as scratch:
                scratch.write_text(json.dumps(_sidecar(series, header), indent=2) + "\n")
            written.append(path)
    if set(folder.glob("*.nii.gz")) - set(written):
        warn("other_nifti_files", "The NIfTI folder also holds files that were not written now", "do not mix them up")
    return written


def _volume(series: Series, run: list[int]) -> nibabel.Nifti1Image:
    times = series.values(run).reshape(-1, len(run), *series.first.pixels.shape)
    volume = nibabel.Nifti1Image((times if len(times) > 1 else times[0]).T, LPS_TO_RAS @ series.affine(run))
    volume.set_qform(volume.affine, "scanner")
    volume.set_sform(volume.affine, "scanner")
    volume.header.set_xyzt_units("mm", "sec" if series.frame_ms else None)
    volume.header["pixdim"][4] = series.frame_ms / 1e3 or 1
    return volume


def _sidecar(series: Series, header: Header) -> dict[str, Any]:
    """Nothing in it identifies the patient. Times are in seconds."""
    first = series.first
    repetition_ms = for_label(lambda: header.positive("sequenceParameters/TR"))
    echo_times = [round(image.number("EchoTime") / 1e3, 9) for image in series.along(1)]
    counts = dict(zip(("repetition", "echo or set", "frame"), series.shape, strict=False))
    warnings = dict.fromkeys(text for image in series.images.values() for text in image.warnings)
    # A map that was fitted to several echoes has no echo time of its own.
    has_echo = all(echo_times) and (len(echo_times) > 1 or not series.role.unit or series.role.is_angle)
    listed_ms = first.meta.get("PhaseCycleEchoTimes") or for_label(lambda: header.numbers("sequenceParameters/TE"))
    fitted_ms = [float(ms) for ms in listed_ms or ()] if first.role == "field_map" else []
    entries: dict[str, Any] = {
        "Modality": "MR",
        "SeriesDescription": series.role.title,
        "SeriesNumber": series.number,
        "Units": series.role.unit or "arbitrary",
        "MagneticFieldStrength": for_label(lambda: header.field_t),
        "RepetitionTimeExcitation": repetition_ms and repetition_ms / 1e3,
        "EchoTime": has_echo and (echo_times if len(echo_times) > 1 else echo_times[0]),
        **{f"EchoTime{number}": round(ms / 1e3, 9) for number, ms in enumerate(fitted_ms, 1)},
        "FittedEchoTimes": not has_echo
        and [round(float(ms) / 1e3, 9) for ms in first.meta.get("PhaseCycleEchoTimes", [])],
        "FlipAngle": for_label(lambda: header.positive("sequenceParameters/flipAngle_deg")),
        "SliceThickness": round(float(first.head["field_of_view"][2]), 6),
        "Manufacturer": header.text("acquisitionSystemInformation/systemVendor"),
        "FourthAxis": {name: count for name, count in counts.items() if count > 1},
        "TriggerTimes": series.shape[2] > 1 and [round(ms / 1e3, 9) for ms in series.trigger_ms],
        "VelocityEncoding": first.number("FlowVelocity"),
        "PositiveDirectionRAS": [
            sign * float(text)
            for sign, text in zip((-1, -1, 1), first.meta.get("PhaseCycleDirection", []), strict=False)
        ],
        "ReconstructionSoftware": first.text("PhaseCycleVersion") and f"phasecycle {first.text('PhaseCycleVersion')}",
        "ReconstructionSettings": first.meta.get("PhaseCycleSettings"),
        "Warnings": list(warnings),
        "Provenance": (record := series.provenance) and record.as_dict(),
    }
    return {name: value for name, value in entries.items() if value}
