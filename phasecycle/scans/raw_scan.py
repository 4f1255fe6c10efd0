"""A raw file's k-space in memory, to be looked at, edited and reconstructed."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gadgets import PLAIN_IMAGES
from gadgets.applications.base import Scan
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.ras import LPS_TO_RAS
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.images import Image
from gadgets.mrd.limits import check_memory
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings, parse_settings
from phasecycle.scans.inputs import Input
from recon.arrays import measure, solver_maps
from recon.errors import InputError
from recon.priors import Prior
from recon.spelling import exact_text

OUTER_AXES = "repetition", "slice", "frame", "encode"
PHYSICS = "te_ms", "field_strength_t", "venc_cm_s", "precession"  # attributes that are settings too
LATE_SETTINGS = *PHYSICS, "memory_limit_gib"  # the others of `IntakeSettings` have done their work on reading


class RawScan:
    """A file's k-space as phasecycle solves it, with its physics and geometry. `read` makes one.

    The readouts are sorted, averaged, gated, flipped and freed of their oversampling. The first seven attributes can be
    edited, in place or by assignment, before `reconstruct`. A separate calibration scan stays as it is.

    Attributes:
        kspace: Complex64, with the `axes`. A sample that is 0 in all coils counts as not measured.
        coord: For spokes and spirals, each sample's place along ([z,] y, x), from -N / 2 to N / 2; else None.
        noise_covariance: Complex (coil, coil), from the noise scan. None if there is none.
        te_ms: One for each echo, or None if they are not known.
        field_strength_t: The main field, or None.
        venc_cm_s: One VENC, or three for read, phase and slice, or None.
        precession: 1 if fat lies at negative frequency in `kspace`, and else -1.
        axes: The names of the axes of `kspace`: repetition, slice, frame, encode, coil, z, y and x, without any of
            the first four, or z, that has one entry. Encodes are ordered by set, and then by echo. Slices rise along
            their normal. Spokes and spirals end in coil, shot and sample.
        shape: The ([z,] y, x) matrix of the images that `kspace` encodes, before they are cut to the recon matrix.
        voxel_mm: Their voxel size, likewise.
        affines: (slice, 4, 4): from (x, y, z) on that matrix to the scanner's RAS coordinates in mm.
        reversed_echoes: For each encode, whether it was read backwards. It has been flipped back.
        dwell_us: The time between samples of `kspace`. It is negative if time runs against x, and 0 if not known.
        findings: What had to be assumed in reading, each as a `Finding`.
    """

    def __init__(self, source: Input) -> None:
        self.source = source
        with source.open() as raw:
            settings = source.settings_for(raw)
            self.header = raw.header
            self._planner = Planner(raw.header, settings, source.noise_of(raw), needs_calibration=False)
            self._parts = list({part.key: part for part in self._planner.slices(raw)}.values())
        self._planner.buffer.forget_readouts()
        self._provenance = source.provenance()
        first = self._parts[0]
        self.findings = self._planner.aborted + self._planner.findings_of(self._parts)
        self.noise_covariance = None if (noise := self._parts[0].measurement.noise_covariance) is None else noise.copy()
        self.reversed_echoes = tuple(first.reversed_encodes)
        self.dwell_us = first.dwell_us
        self._read_geometry()
        self._read_kspace(settings)
        self._read_physics(settings)

    def _read_geometry(self) -> None:
        first = self._parts[0]
        kinds = {(part.space, part.kspace.shape, part.kspace.coils, *part.encodes) for part in self._parts}
        if len(kinds) > 1:
            raise InputError(
                "The slices or repetitions differ in their matrix, echoes or frames, so they make no one array; "
                "pass the file itself to reconstruct, without coil_maps."
            )
        nx, nz, ny = first.space.matrix
        width, depth, height = first.space.voxel_mm
        self.shape = (nz, ny, nx)[nz == 1 :]
        self.voxel_mm = (depth, height, width)[nz == 1 :]
        poses = {part.key.slice: part.pose for part in self._parts}
        self._slices = sorted(poses, key=lambda number: poses[number].height)
        self._repetitions = sorted({part.key.repetition for part in self._parts})
        self.affines = np.array([LPS_TO_RAS @ poses[number].affine(first.space) for number in self._slices])

    def _read_kspace(self, settings: Settings) -> None:
        encodes, frames = (first := self._parts[0].kspace).shape[:2]
        self._outer = len(self._repetitions), len(self._slices), frames, encodes
        is_cartesian = self._planner.protocol.is_cartesian
        size = np.prod([*self._outer, first.coils, *self.shape], dtype=float) if is_cartesian else first.data.size
        check_memory(2 * 8 * size, settings.memory_limit)  # each slice's array, and all of them as one
        arrays = [part.kspace.as_arrays() for part in self._parts]
        inner = np.max([kspace.shape[3:] for kspace, _ in arrays], axis=0).tolist()
        kspaces = np.zeros((*self._outer, first.coils, *inner), "c8")
        coords = None if is_cartesian else np.zeros((*self._outer, *inner, len(self.shape)), "f4")
        for part, (kspace, coord) in zip(self._parts, arrays, strict=True):
            _fill(kspaces[self._place(part)], kspace)
            if coords is not None and coord is not None:
                _fill(coords[self._place(part)], coord)
        kept = {name: count for name, count in zip(OUTER_AXES, self._outer, strict=True) if count > 1}
        self.axes = *kept, "coil", *(("z", "y", "x")[-len(self.shape) :] if is_cartesian else ("shot", "sample"))
        self.kspace = kspaces.reshape(*kept.values(), *kspaces.shape[4:])
        self.coord = None if coords is None else coords.reshape(*kept.values(), *coords.shape[4:])
        self._shapes = np.shape(self.kspace), np.shape(self.coord)  # type: ignore[arg-type]

    def _read_physics(self, settings: Settings) -> None:
        first = self._parts[0]
        scan = Scan(self.header, settings.seen_by(PLAIN_IMAGES), None, [first], first.space.voxel_mm)
        self._physics: dict[str, Any] = dict.fromkeys(PHYSICS)
        for name, source in zip(PHYSICS, ("te_ms", "field_t", "venc_cm_s", "precession"), strict=True):
            with suppress(InputError):  # a method that needs it will say so
                self._physics[name] = tuple(value) if isinstance(value := getattr(scan, source), list) else value
        self.te_ms, self.field_strength_t, self.venc_cm_s, self.precession = self._physics.values()

    @property
    def affine(self) -> np.ndarray:
        """The first of `affines`: that of the volume, or of the first slice."""
        return np.asarray(self.affines[0])

    @property
    def mask(self) -> np.ndarray:
        """Marks the measured samples. It is shaped as `kspace` without its coils, and follows edits of that."""
        return np.asarray((self.kspace != 0).any(axis=self.axes.index("coil")))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} {count}" for name, count in zip(self.axes, self._shapes[0], strict=True))
        return f"<RawScan: {sizes}>"

    def _place(self, part: Assembled) -> tuple[int, int]:
        return self._repetitions.index(part.key.repetition), self._slices.index(part.key.slice)

    def images(self, chosen: Mapping[str, str], coil_maps: Any, priors: Mapping[str, Prior]) -> list[Image]:
        """For `reconstruct`: its images, with any `coil_maps` and `priors`. The `chosen` settings override its own."""
        shapes = np.shape(self.kspace), np.shape(self.coord)  # type: ignore[arg-type]
        if shapes != self._shapes:
            raise InputError(
                f"kspace was {self._shapes[0]} and is now {shapes[0]}, or coord has changed its shape; leave samples "
                "out by setting them to 0, or pass the arrays to a function such as water_fat."
            )
        before = self._planner.settings
        edited = {
            name: exact_text(getattr(self, name))
            for name, value in self._physics.items()
            if exact_text(getattr(self, name)) != exact_text(value)
        }
        settings = parse_settings(before.given, edited, chosen)
        for name in (entry.name for entry in fields(IntakeSettings) if entry.name not in LATE_SETTINGS):
            if getattr(settings, name) != getattr(before, name):
                raise InputError(f"{name} acts on the readouts, which are k-space already; give it to read.")
        maps = self._maps_of_slices(coil_maps)
        parts = [self._edited(part) for part in self._parts]
        is_edited = bool(priors) or coil_maps is not None or any(map(operator.is_not, parts, self._parts))
        given = parse_settings(self.source.chosen, edited, chosen)  # without what the form of the file implies
        record = replace(self._provenance, chosen=given.chosen, is_edited=is_edited)
        caller = Caller(in_order=True, record=lambda: record, priors=priors)
        parts = [part.measured_with(coil_maps=maps[self._place(part)[1]]) for part in parts]
        return Pipeline(self._planner.again(settings, caller)).images_of_kspace(parts)

    def _maps_of_slices(self, coil_maps: Any) -> list[np.ndarray | None]:
        count = len(self._slices)
        if coil_maps is None:
            return [None] * count
        if count > 1 and (len(coil_maps) != count or np.ndim(coil_maps) < len(self.shape) + 2):
            raise InputError(f"The scan has {count} slices; give coil_maps a first axis with the maps of each.")
        coils = self._parts[0].kspace.coils
        return [solver_maps(maps, coils, self.shape) for maps in (coil_maps if count > 1 else [coil_maps])]

    def _edited(self, part: Assembled) -> Assembled:
        """A slice that was not touched stays as it was read, and so gives the file's very pixels."""
        if not np.array_equal(self.noise_covariance, self._parts[0].measurement.noise_covariance):  # type: ignore[arg-type]
            part = part.measured_with(noise_covariance=self.noise_covariance)
        outer = self.axes.index("coil")
        kspace, coord = (
            None if array is None else np.reshape(array, (*self._outer, *np.shape(array)[outer:]))[self._place(part)]
            for array in (self.kspace, self.coord)
        )
        if all(map(_is_padded, (kspace, coord), part.kspace.as_arrays())):
            return part
        shape = None if coord is None else self.shape
        samples = measure(kspace, np.any(kspace != 0, axis=2), None, OUTER_AXES[2:], coord, shape).measurement.kspace
        return replace(
            part.measured_with(kspace=samples), sampling=samples.describe(), undersampling=samples.acceleration
        )


def _fill(room: np.ndarray, values: np.ndarray) -> None:
    room[tuple(map(slice, values.shape))] = values


def _is_padded(now: np.ndarray | None, read: np.ndarray | None) -> bool:
    """Whether `now` holds what was `read`, and beyond it only zeros."""
    if now is None or read is None:
        return True
    return np.array_equal(now[tuple(map(slice, read.shape))], read) and np.count_nonzero(now) == np.count_nonzero(read)
