"""The readouts that make one slice or volume, and what is known of it once they are k-space."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from gadgets.intake.arrival.buffer import Key
from gadgets.intake.arrival.gating import Frames, cardiac_frames, frames_by_counter
from gadgets.intake.arrival.selection import scan_readouts
from gadgets.intake.arrival.signal import Peak, Signal
from gadgets.intake.arrival.store import Lines
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.protocol.space import Pose, Space
from gadgets.intake.protocol.unsupported import readout_column
from gadgets.mrd.readouts import REVERSE
from recon.coils.calibration import Measurement
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.samples import Samples
from recon.findings import Finding, doubt
from recon.models.echoes import LONGEST_DWELL_US


@dataclass(frozen=True)
class Origin:
    """What images need to know of a slice or volume."""

    space: Space  # of the image that the k-space encodes
    pose: Pose
    head: np.void  # of a central readout
    encodes: list[tuple[int, int]]  # the set and contrast counters of each
    reversed_encodes: list[bool]
    frames: Frames
    sampling: str  # in words
    undersampling: float
    # Of a window of a real-time run: the frames that are to be sent, each as the repetition that it was.
    repetitions: dict[int, "Origin"] = field(default_factory=dict, kw_only=True)
    run_ms: float | None = field(default=None, kw_only=True)  # of such a repetition, since the first
    # Between the samples that the k-space holds; negative if time runs against their index.
    dwell_us: float = field(default=0.0, kw_only=True)
    is_cartesian: bool = field(default=True, kw_only=True)

    @property
    def key(self) -> Key:
        return Key(int(self.head["idx"]["repetition"]), int(self.head["idx"]["slice"]))

    @property
    def as_acquired(self) -> list[tuple[slice, "Origin"]]:
        """The slices or volumes that it stands for, each with its frames."""
        return [(slice(frame, frame + 1), one) for frame, one in self.repetitions.items()] or [(slice(None), self)]


@dataclass(frozen=True)
class Assembled(Origin):
    """A slice or volume as k-space, on its way to a job."""

    measurement: Measurement
    averages: float = 1.0
    centre: CartesianKSpace | None = None  # what lines lend to other repetitions; spokes always calibrate themselves
    findings: list[Finding] = field(default_factory=list)

    @property
    def kspace(self) -> Samples:
        return self.measurement.kspace

    def measured_with(self, **changes: Any) -> "Assembled":
        """With other fields in its `Measurement`."""
        return replace(self, measurement=replace(self.measurement, **changes))

    def without_samples(self) -> Origin:
        return Origin(**{entry.name: getattr(self, entry.name) for entry in fields(Origin)})


class Selected:
    def __init__(
        self,
        lines: Lines,
        protocol: DeclaredProtocol,
        *,
        release: bool = False,
        is_reference: bool = False,
        assumed: Collection[str] = (),
    ) -> None:
        """With `release`, the readouts are freed as k-space fills. The samples may overrule what is `assumed`."""
        self.lines = lines
        self.protocol = protocol
        self.release = release
        self.is_reference = is_reference
        self.assumed = assumed
        heads = lines.heads()
        signal = Signal.without_spikes(lines)
        self.numbers = np.flatnonzero(scan_readouts(heads, signal.strength > 0, protocol.header, is_reference))
        if is_reference:
            self.frames = frames_by_counter(heads[self.numbers])
        else:
            paths = np.array(lines.path_of)[self.numbers]
            navigators = np.searchsorted(lines.after_navigator, self.numbers, side="right")
            keep, self.frames = cardiac_frames(heads[self.numbers], paths, navigators, protocol, assumed)
            self.numbers = self.numbers[keep]
        heads = heads[self.numbers]
        signal = signal[self.numbers]
        self.heads = heads
        self.coils = int(heads["active_channels"][0])
        self.strength = signal.strength
        heads["discard_pre"] = np.maximum(heads["discard_pre"], signal.zeros_before)
        heads["discard_post"] = np.maximum(heads["discard_post"], signal.zeros_after)
        self.flipped = _reversed(heads, protocol.settings.readout_polarity)
        if protocol.is_cartesian and protocol.settings.readout_polarity == "flags" and lines.paths:
            self.flipped |= _falling(lines)[self.numbers]
        strongest = int(signal.strength.argmax())
        forward, self.flipped_peak = (
            signal.peak(heads, way, not protocol.is_cartesian) for way in (~self.flipped, self.flipped)
        )
        self.peak = forward or Peak(strongest, int(heads["center_sample"][strongest]))
        if spike := self.peak.spike or (self.flipped_peak and self.flipped_peak.spike):
            doubt("spike", f"{spike}, and puts stripes across the image")
        pairs, self.encode = np.unique(
            heads["idx"]["set"].astype(int) << 16 | heads["idx"]["contrast"], return_inverse=True
        )
        self.encodes = [(pair >> 16, pair & 0xFFFF) for pair in pairs.tolist()]

    def samples_of(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The (coil, sample) data of some of its readouts, turned round where they ran backwards."""
        stored = self.lines.samples_of(self.numbers[chosen])
        return [
            data[:, ::-1] if is_flipped else data for data, is_flipped in zip(stored, self.flipped[chosen], strict=True)
        ]

    @property
    def dwell_us(self) -> float:
        """0 if it is not known."""
        claimed = self.protocol.settings.dwell_us or float(self.heads["sample_time_us"][self.peak.readout])
        return claimed if 0 < claimed < LONGEST_DWELL_US else 0.0

    @property
    def must_differ(self) -> bool:
        """Whether readouts with equal counters are a fault, and not meant to be averaged."""
        return not (self.is_reference or self.protocol.settings.average_duplicates)

    def assembled(self, kspace: Samples, space: Space, **more: Any) -> Assembled:
        head = self.heads[self.peak.readout].copy()
        backwards = [bool(self.flipped[self.encode == e].mean() > 0.5) for e in range(len(self.encodes))]
        pose = Pose.of(head, space.fov_mm[1])
        sampling = kspace.describe(), kspace.acceleration
        return Assembled(
            space, pose, head, self.encodes, backwards, self.frames, *sampling, Measurement(kspace), **more
        )


def _reversed(heads: np.ndarray, polarity: str) -> np.ndarray:
    if polarity == "flags":
        return np.asarray(heads["flags"] & np.uint64(REVERSE) != 0)
    echo = np.unique(heads["idx"]["contrast"], return_inverse=True)[1]
    return np.asarray((echo % 2 == 1) & (polarity != "monopolar"))


def _falling(lines: Lines) -> np.ndarray:
    """Marks the readouts whose stored kx falls. Only the middle is looked at, since discarded ends may hold zeros."""
    moves = [path[len(path) // 2, :3] - path[len(path) // 2 - 1, :3] for path in lines.paths]
    return np.array([*(move[readout_column(abs(move))] < 0 for move in moves), False])[lines.path_of]
