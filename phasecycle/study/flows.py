"""The flow through a region over the cardiac cycle, with its intervals. The report's flow.js does the same."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gadgets.outputs.caveats import DEVIATIONS, MARGINS, covariance_of, voxels_per_sample
from phasecycle.export.series import DIRECTIONS
from phasecycle.study.image_set import ImageSet
from phasecycle.study.rows import NOT_MEASURED, Row, noted, without_interval
from phasecycle.study.sections import CUT, Section
from recon.errors import InputError

UNITS = {
    "net_volume_ml": "ml",
    "forward_volume_ml": "ml",
    "backward_volume_ml": "ml",
    "net_flow_l_min": "l/min",
    "flow_ml_s": "ml/s",
    "regurgitant_fraction_percent": "%",
    "peak_speed_cm_s": "cm/s",
    "heart_rate_per_min": "1/min",
}
ENCODED = 0.996  # of the normal must lie along encoded directions: all but 5 degrees
DIMMEST_BLOOD = 0.2  # of the region's brightest point. Darker ones are air or lung, whose velocity is noise
WHOLE_BEAT = 0.1  # how far the frames' span may miss the heartbeat


class _Cine:
    """One repetition of a flow scan, seen through a region. Several sections cross one vessel, and are averaged."""

    def __init__(self, image_set: ImageSet, sections: Sequence[Section], repetition: int) -> None:
        self.image_set = image_set
        self.sections = sections
        self.repetition = repetition
        self.roles = [role for role in DIRECTIONS if role in image_set.series]
        self.series = image_set.series[self.roles[0]]
        self.heads = [image.head for image in self.series.along(3)]
        if any(len(section.present) not in (1, self.series.shape[2]) for section in sections):
            raise InputError("the labels have other frames than the scan", remedy="give one, or one for each frame")

    def at_taps(self, role: str, section: Section) -> np.ndarray:
        return self.image_set.values(role)[self.repetition, 0][:, section.taps].astype(float)

    def at_points(self, role: str, section: Section) -> np.ndarray:
        """(frame, point), and 0 where a contour has moved away."""
        return np.asarray((self.at_taps(role, section) * section.weights).sum(axis=-1) * section.present)

    def axes(self, section: Section) -> np.ndarray:
        return np.array([self.heads[section.slice][DIRECTIONS[role]] for role in self.roles], float)

    def velocities(self, section: Section) -> np.ndarray:
        """(frame, point, 3) in patient coordinates."""
        return np.asarray(np.stack([self.at_points(role, section) for role in self.roles], -1) @ self.axes(section))

    @property
    def sees_through_plane(self) -> bool:
        return all(np.linalg.norm(self.axes(one) @ one.normal) > ENCODED for one in self.sections)

    def flow_ml_s(self) -> np.ndarray:
        flows = [(self.velocities(one) @ one.normal).sum(axis=1) * one.area_mm2 / 100 for one in self.sections]
        return np.asarray(np.mean(flows, axis=0))

    @property
    def has_errors(self) -> bool:
        return {"velocity_noise", "velocity_offset"} <= self.image_set.series.keys()

    def noise_gain(self, direction: np.ndarray) -> float:
        covariance = covariance_of(self.image_set.series["velocity_noise"].along(3)[self.sections[0].slice])
        return math.sqrt(max(direction @ covariance @ direction, 0))

    def mean_flow_deviation(self) -> float:
        """In ml/s, from the noise and the offset. NaN if the offset is not known."""
        noise, offsets = (self.image_set.values(f"velocity_{name}")[self.repetition, 0] for name in ("noise", "offset"))
        voxels = np.unique(np.concatenate([section.taps.ravel() for section in self.sections]))
        areas = np.zeros((len(noise), len(voxels)))  # in cm2: how much of the flow rests on each voxel
        for one in self.sections:
            shares = one.present[..., None] * one.weights * one.area_mm2 / 100 / len(self.sections)
            np.add.at(areas.T, np.searchsorted(voxels, one.taps), np.moveaxis(shares, 0, -1))
        random = math.sqrt(((areas * noise[:, voxels]) ** 2).sum() * voxels_per_sample(self.series.first))
        shared = (areas * offsets[0, voxels]).sum() if offsets[0, voxels].all() else math.nan
        return self.noise_gain(self.sections[0].normal) * math.hypot(random, shared) / len(noise)

    def peak(self) -> tuple[float, float]:
        """The highest speed, and the deviation of its noise."""
        peaks = []
        for section in self.sections:
            velocities = self.velocities(section)
            speeds = np.linalg.norm(velocities, axis=-1)
            if "magnitude" in self.image_set.series:
                magnitude = self.at_points("magnitude", section)
                speeds *= magnitude >= DIMMEST_BLOOD * magnitude.max(axis=1, keepdims=True)
            frame, point = np.unravel_index(speeds.argmax(), speeds.shape)
            speed = float(speeds[frame, point])
            deviation = math.nan
            if self.has_errors and speed > 0:
                noise = self.at_taps("velocity_noise", section)[frame, point] * section.weights[point]
                deviation = float(np.linalg.norm(noise)) * self.noise_gain(velocities[frame, point] / speed)
            peaks.append((speed, deviation))
        return max(peaks)


def flow_rows(image_set: ImageSet, sections: Sequence[Section], frame_ms: float | None) -> Iterator[Row]:
    """The rows of each repetition. `frame_ms` overrides the scan's own timing."""
    voxels = len(np.unique(np.concatenate([section.voxels for section in sections])))
    first = next(role for role in DIRECTIONS if role in image_set.series)
    for repetition in range(image_set.series[first].shape[0]):
        cine = _Cine(image_set, sections, repetition)
        for row in _rows_of(cine, frame_ms):
            image = row.image or image_set.name_image(first, (repetition,))
            row = replace(row, unit=UNITS[row.quantity], voxels=voxels, image=image)
            if row.value is not None and not math.isfinite(row.value):
                row = _missing(row, "some of the images are missing")
            is_cut = any(section.is_cut for section in sections)
            yield without_interval(row, CUT if is_cut else "")


def _rows_of(cine: _Cine, frame_ms: float | None) -> Iterator[Row]:
    span_ms = (frame_ms or cine.series.frame_ms) * cine.series.shape[2]
    beat_ms = span_ms if frame_ms else cine.series.first.number("PhaseCycleHeartbeat") or span_ms
    rows = _volume_rows(cine, span_ms, beat_ms)
    for row in _run_rows(cine, rows) if cine.series.is_real_time else rows:
        if beat_ms and span_ms and abs(span_ms / beat_ms - 1) > WHOLE_BEAT:
            row = without_interval(row, f"the frames span {span_ms / beat_ms:.0%} of a heartbeat")
        row = noted(row, (f"the mean of {len(cine.sections)} planes" if len(cine.sections) > 1 else ""))
        yield row if cine.sees_through_plane else _missing(row, "the scan does not encode velocity through this plane")
    speed, deviation = cine.peak()
    row = _bounded("peak_speed_cm_s", speed, DEVIATIONS * math.hypot(deviation, MARGINS["peak_speed"].share * speed))
    yield noted(row, ("only of the encoded directions, so an oblique jet is faster" if len(cine.roles) < 3 else ""))
    if beat_ms and not cine.series.is_real_time:
        yield Row(quantity="heart_rate_per_min", value=60_000 / beat_ms)


def _run_rows(cine: _Cine, rows: Iterable[Row]) -> Iterator[Row]:
    """A real-time run gives its flow at each time. Its volumes would pass for stroke volumes, so it gives none."""
    for row in rows:
        if not row.quantity.endswith("_volume_ml"):
            yield without_interval(row, "over the whole real-time run, which may end within a heartbeat")
    for frame, (time_ms, flow) in enumerate(zip(cine.series.trigger_ms, cine.flow_ml_s().tolist(), strict=True)):
        yield Row(quantity="flow_ml_s", value=flow, image=f"frame {frame} at {time_ms:.0f} ms")


def _volume_rows(cine: _Cine, span_ms: float, beat_ms: float) -> Iterator[Row]:
    """Forward is the way that most of the blood goes, so that the regurgitant fraction is backward over forward."""
    flow = cine.flow_ml_s()
    net = float(flow.mean())
    backward, forward = sorted(float(np.maximum(s * flow, 0).mean()) for s in (1, -1))
    deviation = cine.mean_flow_deviation() if cine.has_errors else math.nan
    half = DEVIATIONS * math.hypot(deviation, MARGINS["volume"].share * forward)
    unknown = (
        "no interval: too little static tissue shows the background" if cine.has_errors and math.isnan(half) else ""
    )
    way = "forward is against the normal" if net < 0 else ""
    for name, value, note in (("net", net, ""), ("forward", forward, way), ("backward", backward, way)):
        row = _bounded(f"{name}_volume_ml", value * span_ms / 1e3, half * span_ms / 1e3, is_signed=name == "net")
        yield (
            noted(row, note, unknown) if span_ms else _missing(row, "the frames' duration is unknown; give --frame-ms")
        )
    per_minute = 0.06 * (min(span_ms / beat_ms, 1) if span_ms and beat_ms else 1)  # no flow where frames end early
    yield noted(_bounded("net_flow_l_min", net * per_minute, half * per_minute, is_signed=True), unknown)
    row = Row(quantity="regurgitant_fraction_percent", value=100 * backward / forward if forward else 0.0)
    if forward > half:
        row = replace(row, low=100 * max(backward - half, 0) / forward, high=100 * min((backward + half) / forward, 1))
    yield noted(row, unknown)


def _bounded(quantity: str, value: float, half: float, is_signed: bool = False) -> Row:
    row = Row(quantity=quantity, value=value)
    low = value - half if is_signed else max(value - half, 0)
    return replace(row, low=low, high=value + half) if math.isfinite(half) else row


def _missing(row: Row, why: str) -> Row:
    return replace(row, value=None, low=None, high=None, status=NOT_MEASURED, note=why)
