"""From reconstructed volumes to labelled 2D images."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gadgets.intake.arrival.selected import Origin
from gadgets.intake.protocol.space import Pose, Space
from gadgets.mrd.images import IMAGE_HEAD, MAGNITUDE, PHASE, REAL, Image, Meta, copy_of, vector_text
from gadgets.mrd.readouts import TICK_MS
from gadgets.pipeline.numbering import Numbering, Position
from gadgets.pipeline.plans import Plan
from gadgets.pipeline.resample import resample
from gadgets.pipeline.windows import Window, brightness_of
from gadgets.version import VERSION
from recon.backends.threads import CORES, parallel_map


class Labeller:
    def __init__(self, recon: Space, known: Sequence[Origin], positions: Sequence[Position]) -> None:
        """`known` are the first slices or volumes. `positions` says where all of the scan's lie, if that is known."""
        self.recon = recon
        target = self._target(known[0].space)
        self._numbering = Numbering(positions, target.matrix[1], target.fov_mm[1])
        self._first_repetition = min(int(origin.head["idx"]["repetition"]) for origin in known)
        self._encodes = max(len(origin.encodes) for origin in known)
        self._frames = max(len(origin.frames.numbers) for origin in known)
        self._first_gain = 0.0

    def images(
        self,
        volumes: dict[str, np.ndarray],
        misfit: np.ndarray,
        origin: Origin,
        plan: Plan,
        notes: Meta,
        windows: Mapping[str, Window],
    ) -> Iterator[Image]:
        """`volumes` are (encode, frame, x, z, y) on the encoded grid, and `misfit` is (encode or 1, frame).

        `windows` are those of the whole stack.
        """
        target = self._target(origin.space)
        gain = np.float32(self._gain(origin.space))
        roles = plan.application.roles
        position = Position.of(origin.head, origin.pose)
        bright = gain * max(
            (brightness_of(volume) for name, volume in volumes.items() if not roles[name].unit), default=0
        )
        for name in plan.chosen(volumes):
            volume = volumes[name]
            role = roles[name]
            kind = "angle" if role.is_angle else "masked" if role.is_masked else "linear" if role.unit else "sinc"
            resampled = partial(_slices, volume, origin.space, target, kind, 1 if role.unit else gain)
            for (encode, frame), slices in _side_by_side(resampled, list(np.ndindex(*volume.shape[:2]))):
                head = self._head(origin, target, encode, frame)
                head["image_type"] = PHASE if role.is_angle else REAL if role.unit else MAGNITUDE
                meta = (
                    self._meta(name, origin, plan, int(head["contrast"]), frame if volume.shape[1] > 1 else None)
                    | notes
                )
                meta["PhaseCycleMisfit"] = [f"{misfit[min(encode, len(misfit) - 1), frame]:.3g}"]
                if done := notes.get("PhaseCycleNotes"):
                    meta["ImageComments"] = ["; ".join(meta.get("ImageComments", []) + done)]
                if doubts := Image(head, slices, meta).doubts:
                    meta["ImageComments"] = [" ".join(doubts + meta.get("ImageComments", []))]
                if not role.unit:
                    meta["PhaseCycleBrightness"] = [f"{bright:.6g}"]
                if name in windows:
                    meta["PhaseCycleWindow"] = [f"{end * (1 if role.unit else gain):.6g}" for end in windows[name]]
                time = max(int(origin.head["idx"]["repetition"]) - self._first_repetition, 0)
                time = (time * (self._encodes if len(volume) > 1 else 1) + encode) * self._frames + frame
                for z in range(target.matrix[1]):
                    head["image_series_index"], number = self._numbering.place(position, role.series, time, z)
                    yield self._slice(copy_of(head), meta, slices, origin.pose, target, z, number)

    def _target(self, source: Space) -> Space:
        if source.matrix[1] > 1:
            return self.recon
        nx, _, ny = self.recon.matrix
        width, _, height = self.recon.fov_mm
        return Space((nx, 1, ny), (width, source.fov_mm[1], height))

    def _gain(self, source: Space) -> float:
        """The FFT is unitary on each slice's own grid; this keeps one scale where grids differ between slices."""
        width, _, height = source.fov_mm
        gain = math.sqrt(math.prod(source.matrix)) / (width * height)
        self._first_gain = self._first_gain or gain
        return gain / self._first_gain

    def _head(self, origin: Origin, target: Space, encode: int, frame: int) -> np.ndarray:
        head = np.zeros((), IMAGE_HEAD)
        nx, nz, ny = target.matrix
        width, depth, height = target.fov_mm
        for name in ("measurement_uid", "patient_table_position", "acquisition_time_stamp", "user_int", "user_float"):
            head[name] = origin.head[name]
        head["version"] = 1
        head["channels"] = 1
        head["matrix_size"] = (nx, ny, 1)
        head["field_of_view"] = (width, height, depth / nz)
        head["read_dir"], head["slice_dir"], head["phase_dir"] = origin.pose.axes
        head["slice"] = origin.head["idx"]["slice"]
        head["repetition"] = origin.head["idx"]["repetition"]
        head["set"], head["contrast"] = origin.encodes[encode]
        head["phase"] = origin.frames.numbers[frame]
        # Gadgetron's DICOM writer repeats the previous trigger time for a stamp of 0.
        head["physiology_time_stamp"][0] = max(
            round(origin.frames.trigger_ms[frame] / TICK_MS), len(origin.frames.numbers) > 1
        )
        return head

    def _slice(
        self, head: np.ndarray, meta: Meta, volume: np.ndarray, pose: Pose, target: Space, z: int, number: int
    ) -> Image:
        depth = target.matrix[1]
        head["position"] = pose.position + (z - depth // 2) * target.voxel_mm[1] * pose.axes[1]
        head["slice"] = (int(head["slice"]) * depth + z) & 0xFFFF
        head["image_index"] = number & 0xFFFF
        return Image(head, volume[z], meta | {"GADGETRON_ImageNumber": [str(number)]})

    def _meta(self, name: str, origin: Origin, plan: Plan, contrast: int, frame: int | None) -> Meta:
        """A map that holds for all frames has none."""
        role = plan.application.roles[name]
        read, normal, phase = origin.pose.axes
        title = f"phasecycle {role.title}"
        attributes = plan.application.image_attributes(plan.method, origin.pose).get(name, {})
        comments = [text for text in (*attributes.get("ImageComments", []), plan.method.summary) if text]
        meta = {
            "PhaseCycleRole": [name],
            "PhaseCycleUnits": [role.unit or "a.u."],
            "PhaseCycleVersion": [VERSION],
            "PhaseCycleApplication": [plan.name],
            "PhaseCycleSampling": [origin.sampling],
            "PhaseCycleUndersampling": [f"{origin.undersampling:.3g}"],
            "PhaseCycleAcquisition": ["3D" if origin.space.matrix[1] > 1 else "2D"],
            "PhaseCycleEncodedVoxel": [f"{size:.6g}" for size in np.take(origin.space.voxel_mm, [0, 2, 1])],
            "PhaseCycleSettings": plan.settings.changed(plan.method.options) or ["defaults"],
            "DataRole": ["Image", "Quantitative"] if role.unit else ["Image"],
            "GADGETRON_DataRole": [role.gadgetron],
            "SeriesDescriptionAdditional": [title],
            "SequenceDescriptionAdditional": [title],
            "GADGETRON_SeqDescription": [title],
            "ImageType": [role.dicom_type[1]],
            "ImageProcessingHistory": ["PHASECYCLE"],
            "Keep_image_geometry": ["1"],
            "ImageRowDir": vector_text(read),
            "ImageColumnDir": vector_text(phase),
            "ImageSliceDir": vector_text(normal),
            "ImageSliceNormDir": vector_text(normal),  # the scanner's name for it
        }
        if plan.method.summary:
            meta["PhaseCycleModel"] = [plan.method.summary]
        if contrast < len(plan.te_ms):
            meta["EchoTime"] = meta["GADGETRON_TE"] = [f"{plan.te_ms[contrast]:.6g}"]
        if len(origin.encodes) > 1 and (echoes := sorted({echo for _, echo in origin.encodes}))[-1] < len(plan.te_ms):
            meta["PhaseCycleEchoTimes"] = [f"{plan.te_ms[echo]:.6g}" for echo in echoes]
        if frame is not None:
            meta |= {
                "PhaseCycleTriggerTime": [f"{origin.frames.trigger_ms[frame]:.6g}"],
                "PhaseCycleFrames": [str(len(origin.frames.numbers))],
            }
        if origin.is_cartesian and origin.dwell_us:
            meta["PhaseCyclePixelBandwidth"] = [f"{1e6 / abs(origin.dwell_us * origin.space.matrix[0]):.5g}"]
        if origin.run_ms is not None:
            meta["PhaseCycleRunTime"] = [f"{origin.run_ms:.8g}"]
        if origin.frames.beat_ms:
            meta["PhaseCycleHeartbeat"] = [f"{origin.frames.beat_ms:.6g}"]
        return meta | attributes | ({"ImageComments": ["; ".join(comments)]} if comments else {})


def _slices(
    volume: np.ndarray, source: Space, target: Space, kind: str, gain: Any, place: tuple[int, ...]
) -> np.ndarray:
    """(z, y, x) of one encode and frame."""
    return np.ascontiguousarray((resample(volume[place], source, target, kind) * gain).transpose(1, 2, 0), "<f4")


def _side_by_side(function: Callable[[Any], np.ndarray], items: list[Any]) -> Iterator[tuple[Any, np.ndarray]]:
    """Each item with its result. Only one for each core is held at a time."""
    for start in range(0, len(items), CORES):
        yield from zip(some := items[start : start + CORES], parallel_map(function, some), strict=True)
