"""NIfTI files in physical units, each with a JSON sidecar in the manner of BIDS."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from gadgets.outputs.stacks import Stack, stacks_of
from recon.errors import warn

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
SAME_PLACE_MM = 0.05


def write_nifti(folder: Path, header: Header, images: Iterable[Image]) -> list[Path]:
    written = []
    for stack in stacks_of(images):
        runs = _even_runs(stack.along(3))
        if len(runs) > 1:
            warn("The slices are not evenly spaced and parallel, so NIfTI holds them in several parts.")
        for part, run in enumerate(runs, 1):
            path = folder / f"{stack.name}{f'_part{part}' * (len(runs) > 1)}.nii.gz"
            with atomic_path(path) as scratch, nibabel.openers.Opener(str(scratch), "wb") as file:
                _volume(stack, run).to_stream(file.fobj)
            with atomic_path(folder / path.name.replace(".nii.gz", ".json")) as scratch:
                scratch.write_text(json.dumps(_sidecar(stack, header), indent=2) + "\n")
            written.append(path)
    if set(folder.glob("*.nii.gz")) - set(written):
        warn("The NIfTI folder also holds files that are not of this scan; do not mix them up.")
    return written


def _axes(image: Image) -> np.ndarray:
    return np.array([image.head[name] for name in ("read_dir", "phase_dir", "slice_dir")], float)


def _even_runs(slices: list[Image]) -> list[list[int]]:
    """Runs of slices that one affine describes."""
    runs, places = [[0]], np.array([image.head["position"] for image in slices], float)
    for z in range(1, len(slices)):
        run, step = runs[-1], places[z] - places[z - 1]
        axes = _axes(slices[run[0]])
        usual = places[run[1]] - places[run[0]] if len(run) > 1 else (step @ axes[2]) * axes[2]
        parallel = abs(_axes(slices[z]) - axes).max() < 1e-3
        if parallel and abs(step - usual).max() < SAME_PLACE_MM < np.linalg.norm(step):
            run.append(z)
        else:
            runs.append([z])
    return runs


def _volume(stack: Stack, run: list[int]) -> nibabel.Nifti1Image:
    slices, values = stack.along(3), stack.values(run)
    first, last, (rows, columns) = slices[run[0]], slices[run[-1]], values.shape[-2:]
    gap = (last.height - first.height) / (len(run) - 1) if len(run) > 1 else float(first.head["field_of_view"][2]) or 1
    affine = np.eye(4)
    affine[:3, :3] = (_axes(first) if _axes(first).any() else np.eye(3)).T * [*stack.pixel_mm, gap]
    affine[:3, 3] = first.head["position"] - affine[:3, :2] @ [columns // 2, rows // 2]
    times = values.reshape(-1, *values.shape[-3:])
    volume = nibabel.Nifti1Image((times if len(times) > 1 else times[0]).T, LPS_TO_RAS @ affine)
    volume.set_qform(volume.affine, "scanner")
    volume.set_sform(volume.affine, "scanner")
    frame_s = np.ptp(_trigger_times_s(stack)) / max(stack.shape[2] - 1, 1)
    volume.header.set_xyzt_units("mm", "sec" if frame_s else None)
    if frame_s:
        volume.header["pixdim"][4] = frame_s
    return volume


def _trigger_times_s(stack: Stack) -> list[float]:
    return [round(image.number("PhaseCycleTriggerTime") / 1e3, 9) for image in stack.along(2)]


def _sidecar(stack: Stack, header: Header) -> dict[str, Any]:
    """Nothing in it identifies the patient. Times are in seconds."""
    first, repetition_ms = stack.first, for_label(lambda: header.positive("sequenceParameters/TR"))
    echo_times = [round(image.number("EchoTime") / 1e3, 9) for image in stack.along(1)]
    counts = dict(zip(("repetition", "echo or set", "frame"), stack.shape, strict=False))
    warnings = dict.fromkeys(
        text for image in stack.images.values() for text in image.meta.get("PhaseCycleWarnings", [])
    )
    # A map that was fitted to several echoes has no echo time of its own.
    has_echo = all(echo_times) and (len(echo_times) > 1 or not stack.role.unit or stack.role.is_angle)
    entries = {
        "Modality": "MR",
        "SeriesDescription": stack.role.title,
        "SeriesNumber": stack.series,
        "Units": stack.role.unit or "arbitrary",
        "MagneticFieldStrength": for_label(lambda: header.field_t),
        "RepetitionTimeExcitation": repetition_ms and repetition_ms / 1e3,
        "EchoTime": has_echo and (echo_times if len(echo_times) > 1 else echo_times[0]),
        "FourthAxis": {name: count for name, count in counts.items() if count > 1},
        "TriggerTimes": stack.shape[2] > 1 and _trigger_times_s(stack),
        "VelocityEncoding": first.number("FlowVelocity"),
        "PositiveDirectionRAS": [
            sign * float(text)
            for sign, text in zip((-1, -1, 1), first.meta.get("PhaseCycleDirection", []), strict=False)
        ],
        "ReconstructionSoftware": first.text("PhaseCycleVersion") and f"phasecycle {first.text('PhaseCycleVersion')}",
        "ReconstructionSettings": first.meta.get("PhaseCycleSettings"),
        "Warnings": list(warnings),
    }
    return {name: value for name, value in entries.items() if value}
