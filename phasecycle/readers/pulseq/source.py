"""A scan whose counters, directions, echo times and trajectories come from its Pulseq sequence."""

from collections.abc import Iterator, Mapping

import numpy as np

from gadgets.intake.protocol.vendors import PULSEQ
from gadgets.mrd import readouts as flags
from gadgets.mrd.compose import limit, space, with_parameters, with_sections
from gadgets.mrd.files import Source
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD, Readout, is_noise
from gadgets.mrd.xmltext import printable
from gadgets.settings import parse_settings
from phasecycle.readers.pulseq.encodes import encodes_of, frames_of, sets_of
from phasecycle.readers.pulseq.grid import SequenceGrid, grid_of
from phasecycle.readers.pulseq.sequence import Played
from recon.errors import InputError
from recon.findings import doubt, note, warn
from recon.withholding import FRACTION, withhold

LABELLED = {"average": "AVG", "phase": "PHS", "repetition": "REP", "set": "SET", "segment": "SEG"}
STEPS = "kspace_encode_step_1", "kspace_encode_step_2"
DIRECTIONS = "read_dir", "phase_dir", "slice_dir"  # of the gradient axes x, y and z
SAME_TIME_MS = 0.05  # a sample or two; a reversed line meets the centre that much later
CENTRAL = 4  # cells from the centre, within which every image has a readout
NOT_IMAGING = 1 << 26  # a dummy scan
NEAR_THICKNESS = 1.4  # a short pulse's profile is a fifth narrower than its nominal one
SEPARATE = {
    "accelerationFactor": dict.fromkeys(("kspace_encoding_step_1", "kspace_encoding_step_2"), 1),
    "calibrationMode": "separate",
}


class WithSequence(Source):
    def __init__(self, raw: Source, played: Played, given: Mapping[str, str]) -> None:
        """`given` are the user's settings."""
        self._raw = raw
        self._file = raw._file
        self._played = played
        self.count = raw.count
        self.siblings = raw.siblings
        shown_mm = played.fov_mm if played.fov_mm is not None else _declared_fov(raw.header)
        stands_still = np.array([np.ptp(one, axis=0) @ shown_mm < 1e3 for one in played.paths])
        is_navigator = played.labels.get("NAV", 0) != 0
        self._is_noise = played.excitation < 0
        self._imaging = np.flatnonzero(~(stands_still | is_navigator | self._is_noise))
        if not len(self._imaging):
            raise InputError("The sequence has no readout under a gradient, so it makes no image; check the file.")
        self._grid = grid = grid_of([played.paths[i] for i in self._imaging], shown_mm)
        self._ends = np.array([played.paths[i][[0, -1]][:, grid.axes] for i in self._imaging])
        self._counters = np.zeros(len(self._imaging), HEAD["idx"])
        self._counters["slice"] = _slices(played, self._imaging)
        for name, label in LABELLED.items():
            self._counters[name] = self._label(label)
        for name, cells, length in zip(STEPS, grid.cells.T[1:], grid.matrix[1:], strict=True):
            self._counters[name] = cells + length // 2
        self.settings = _one_sign(given)
        if grid.columns:
            self._counters[STEPS[0]] = _numbered(list(self._ends[..., :2]))
            self.settings |= {"trajectory_units": "cycles_per_voxel"}
        self._is_apart = self._separate_reference(shown_mm)
        own = ~self._is_apart
        self._counters["contrast"][own], te_ms = _echoes(played, self._imaging[own], shown_mm)
        self._count_the_unlabelled(own)
        self.header = with_parameters(self._header(shown_mm[list(grid.axes)], te_ms), self._parameters(own))
        note("pulseq_sequence", "the readouts are placed as their Pulseq sequence says")
        _tell_of_the_contrast(played, len(te_ms), "te_ms" in given)

    def _label(self, name: str) -> np.ndarray:
        return np.broadcast_to(self._played.labels.get(name, 0), len(self._played.paths))[self._imaging]

    def _lines(self, *more: str) -> np.ndarray:
        """Equal rows for readouts of one line or shot, and of these further counters."""
        return np.column_stack([self._counters[name] for name in (*STEPS, "slice", *more)])

    def _separate_reference(self, fov_mm: np.ndarray) -> np.ndarray:
        """Marks the lines that are only REF, if they are a scan of their own: they repeat lines, or have another TE."""
        is_reference = (self._label("REF") != 0) & (self._label("IMA") == 0)
        if is_reference.all() or not is_reference.any():
            return np.zeros(len(is_reference), bool)
        line = np.unique(self._lines(), axis=0, return_inverse=True)[1].ravel()
        played = self._played
        times = np.array([_closest(played.paths[i] * fov_mm / 1e3, played.times_ms[i])[0] for i in self._imaging])
        repeats = np.isin(line[is_reference], line[~is_reference]).any()
        return np.asarray(
            is_reference & (repeats or abs(times[is_reference].min() - times[~is_reference].min()) > SAME_TIME_MS)
        )

    def _count_the_unlabelled(self, own: np.ndarray) -> None:
        played = self._played
        numbers = self._imaging[own]
        counters = self._counters
        if not counters["set"].any():
            counters["set"][own] = sets_of(played.moments[numbers], self._lines("contrast", *LABELLED)[own])
        if not counters["phase"].any() and played.trigger[numbers].min() >= 0:
            counters["phase"][own] = frames_of(played.trigger[numbers], self._lines("contrast", *LABELLED)[own])

    def _parameters(self, own: np.ndarray) -> dict[str, float]:
        first = own & (self._counters["contrast"] == 0)
        numbers = self._imaging[first]
        axes = list(self._grid.axes)
        moments = self._played.moments[numbers][:, axes]
        products = self._played.products[numbers][:, axes][:, :, axes]
        ends = self._ends[first].reshape(-1, 6)
        return {PULSEQ: 1.0} | encodes_of(self._counters["set"][first], ends, moments, products)

    def _thickness_mm(self, declared_mm: float) -> float:
        """The declared depth is that of one slice, or of all. It is the more exact, where the pulse bears it out."""
        if not (excited_mm := self._played.thickness_mm):
            return declared_mm
        span_mm = float(np.linalg.norm(np.ptp(self._played.offset_mm[self._imaging], axis=0)))
        fitting = (
            mm for mm in (declared_mm, declared_mm - span_mm) if 1 / NEAR_THICKNESS < mm / excited_mm < NEAR_THICKNESS
        )
        return next(fitting, excited_mm)

    def _header(self, shown_mm: np.ndarray, te_ms: list[float]) -> Header:
        grid = self._grid
        played = self._played
        counters = self._counters
        fov_mm = np.array(grid.fov_mm, float)
        shown_mm = np.minimum(shown_mm, fov_mm)
        if grid.matrix[2] == 1:
            fov_mm[2] = shown_mm[2] = self._thickness_mm(float(shown_mm[2]))
        shown = [max(round(n * mm / fov), 1) for n, mm, fov in zip(grid.matrix, shown_mm, fov_mm, strict=True)]
        if np.isclose(shown_mm[0], shown_mm[1], rtol=1e-3):
            # Lines from +N/2 downwards reach one cell past their matrix.
            shown[:2] = 2 * [shown[0] if shown[1] <= shown[0] + 2 else shown[1]]
        limits = {
            f"kspace_encoding_step_{axis}": {
                **limit(int(counters[name].max()) + 1, grid.matrix[axis] // 2 * (axis == 2 or not grid.columns)),
                "minimum": int(counters[name].min()),
            }
            for axis, name in enumerate(STEPS, 1)
        }
        for name in ("average", "slice", "contrast", "phase", "repetition", "set"):
            limits[name] = limit(int(counters[name].max()) + 1) | {"minimum": int(counters[name].min())}
        return with_sections(
            self._raw.header,
            encoding={
                "encodedSpace": space(grid.matrix, tuple(fov_mm.tolist())),
                "reconSpace": space(tuple(shown), tuple(shown_mm.tolist())),
                "encodingLimits": limits,
                "trajectory": "other" if grid.columns else "cartesian",
                "parallelImaging": SEPARATE if self._is_apart.any() else None,
            },
            sequenceParameters={
                "TR": played.tr_ms,
                "TE": te_ms,
                "flipAngle_deg": played.flip_angle_deg,
                "sequence_type": "SpinEcho" if played.refocusings[self._imaging].any() else "GradientEcho",
            },
        )

    def __iter__(self) -> Iterator[Readout]:
        number = 0
        pieces = []
        rows = {int(number): row for row, number in enumerate(self._imaging)}
        for readout in self._raw:
            if is_noise(readout):
                yield readout
                continue
            pieces.append(readout.data)
            if sum(piece.shape[1] for piece in pieces) == len(self._played.paths[number]):
                head = np.frombuffer(readout.head, HEAD)[0].copy()
                data = np.concatenate(pieces, axis=1)
                head["number_of_samples"] = data.shape[1]
                head["trajectory_dimensions"] = 0
                head["flags"] &= ~np.uint64(flags.END | flags.REVERSE)
                if number in rows:
                    yield self._placed(head, data, rows[number])
                else:
                    head["flags"] |= np.uint64(flags.NOISE if self._is_noise[number] else NOT_IMAGING)
                    yield Readout(head.tobytes(), data)
                number = number + 1
                pieces = []

    def _placed(self, head: np.void, data: np.ndarray, row: int) -> Readout:
        grid = self._grid
        number = self._imaging[row]
        count = data.shape[1]
        axes = np.array([head[name] for name in DIRECTIONS])
        path = self._played.paths[number]
        head["position"] += self._played.offset_mm[number] @ axes
        for name, axis in zip(DIRECTIONS, grid.axes, strict=True):
            head[name] = axes[axis]
        head["idx"] = self._counters[row]
        head["trajectory_dimensions"] = grid.columns
        if "REF" in (labels := self._played.labels):
            is_imaging = "IMA" in labels and labels["IMA"][number]
            head["flags"] &= ~np.uint64(flags.CALIBRATION | flags.CALIBRATION_AND_IMAGING)
            kind = flags.CALIBRATION_AND_IMAGING if is_imaging else flags.CALIBRATION
            head["flags"] |= np.uint64(kind if labels["REF"][number] else 0)
        if self._played.trigger[number] >= 0 and not head["physiology_time_stamp"][0]:
            head["physiology_time_stamp"][0] = round(self._played.trigger_ms[number] / flags.TICK_MS)
        head["flags"] |= np.uint64(flags.LAST_IN_MEASUREMENT * (row == len(self._imaging) - 1))
        head["center_sample"] = _centre(head, grid, row, count) if not grid.columns else _nearest(path, grid)
        return Readout(head.tobytes(), data, grid.trajectory(path))


def _one_sign(given: Mapping[str, str]) -> dict[str, str]:
    """A receiver that conjugates its samples mirrors the image, and negates frequencies and velocities with it."""
    settings = parse_settings(given)
    precession = settings.seen_by(settings.application).precession
    if precession and settings.mirror is None:
        return {"mirror": "on" if precession > 0 else "off"}
    return {} if precession or settings.mirror is None else {"precession": "1" if settings.mirror else "-1"}


def _tell_of_the_contrast(played: Played, echoes: int, is_te_typed: bool) -> None:
    if played.saturates_fat and echoes > 2:
        withhold("fat_saturation", FRACTION, "the sequence saturates fat", "leave that pulse out")
    names = ", ".join(printable(name, 20) for name in played.soft_delays)
    remedy = "set te_ms to the times that ran"
    if any(played.soft_delays.values()) and echoes > 1 and not is_te_typed:
        doubt(
            "soft_delay",
            f"the console may have changed the echo times, by the sequence's soft delays ({names})",
            remedy,
        )
    elif names:
        warn("soft_delay", f"The sequence's soft delays ({names}) are taken to have run at their defaults")


def _nearest(path: np.ndarray, grid: SequenceGrid) -> int:
    return int(np.linalg.norm(path[:, grid.axes[: grid.columns]], axis=1).argmin())


def _centre(head: np.void, grid: SequenceGrid, row: int, count: int) -> int:
    """Of a line, which is flagged if it runs backwards. Its centre then counts before the flip."""
    centre = int(np.clip(-grid.cells[row, 0], 0, count - 1))
    if grid.is_reversed is None or not grid.is_reversed[row]:
        return centre
    head["flags"] |= np.uint64(flags.REVERSE)
    return centre if centre == count // 2 else count - centre


def _declared_fov(header: Header) -> np.ndarray:
    if not all(fov_mm := header.triple("reconSpace/fieldOfView_mm")):
        raise InputError("Neither the sequence nor the header gives a field of view; define FOV in the sequence.")
    return np.array(fov_mm, float)


def _numbered(values: list[np.ndarray]) -> np.ndarray:
    """Equal numbers for equal ones, in the order in which they first come."""
    _, first, kind = np.unique(np.round(values, 1).reshape(len(values), -1) + 0.0, True, True, axis=0)
    return np.asarray(np.argsort(np.argsort(first))[kind.ravel()])


def _slices(played: Played, imaging: np.ndarray) -> np.ndarray:
    places = np.unique(played.offset_mm[imaging] + 0.0, axis=0, return_inverse=True)[1].ravel()
    return places if places.any() or "SLC" not in played.labels else played.labels["SLC"][imaging]


def _echoes(played: Played, imaging: np.ndarray, fov_mm: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Each readout's echo, and their times. Readouts of one echo time make an image if they reach the centre."""
    times, distances = np.array([_closest(played.paths[i] * fov_mm / 1e3, played.times_ms[i]) for i in imaging]).T
    order = np.argsort(times, kind="stable")
    echo = np.empty(len(times), int)
    echo[order] = np.cumsum(np.diff(times[order], prepend=times.min()) > SAME_TIME_MS)
    if not all(distances[echo == number].min() <= CENTRAL for number in range(echo.max() + 1)):
        trains = np.column_stack([played.excitation, played.refocusings])[imaging]
        echo = np.unique(np.broadcast_to(played.labels.get("ECO", 0), len(played.paths))[imaging], return_inverse=True)[
            1
        ]
        if len(np.unique(np.column_stack([trains, echo]), axis=0)) < len(imaging):
            raise InputError(
                "The scan is echo-planar (EPI), as its sequence reads several lines of an image after one pulse, and "
                "would show ghosts",
                remedy="use an EPI reconstruction",
                code="echo_planar",
            )
    central = [np.where(echo == number, distances, np.inf).argmin() for number in range(echo.max() + 1)]
    return echo, [round(float(times[row]), 4) for row in central]


def _closest(cells: np.ndarray, times_ms: np.ndarray) -> tuple[float, float]:
    """When a readout comes closest to the centre, between its samples, and how close."""
    steps = np.diff(cells, axis=0)
    shares = np.clip(-(cells[:-1] * steps).sum(axis=1) / ((steps**2).sum(axis=1) + 1e-30), 0, 1)
    distances = np.linalg.norm(cells[:-1] + shares[:, None] * steps, axis=1)
    at = int(distances.argmin())
    return float(times_ms[at] + shares[at] * (times_ms[at + 1] - times_ms[at])), float(distances[at])
