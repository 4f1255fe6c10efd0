"""A scan whose counters, directions, echo times and trajectories come from its Pulseq sequence."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gadgets.mrd import readouts as flags
from gadgets.mrd.compose import limit, space, with_sections
from gadgets.mrd.files import Source
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD, Readout, is_noise
from phasecycle.readers.pulseq.grid import SequenceGrid, grid_of
from phasecycle.readers.pulseq.sequence import Played, read_sequence
from recon.errors import InputError
from recon.findings import note

LABELLED = {"average": "AVG", "phase": "PHS", "repetition": "REP", "set": "SET", "segment": "SEG"}
STEPS = "kspace_encode_step_1", "kspace_encode_step_2"
DIRECTIONS = "read_dir", "phase_dir", "slice_dir"  # of the gradient axes x, y and z
SAME_TIME_MS = 0.05  # a sample or two; a reversed line meets the centre that much later
CENTRAL = 4  # cells from the centre, within which every image has a readout
NOT_IMAGING = 1 << 26  # a dummy scan


class WithSequence(Source):
    def __init__(self, raw: Source, sizes: Sequence[int], path: Path) -> None:
        """`sizes` are the samples in each of the scan's readouts, but for its noise."""
        self._raw = raw
        self._file = raw._file
        played = read_sequence(path)
        self._played = played
        self.count = raw.count
        self.siblings = raw.siblings
        _check_agreement(played, sizes, path.name)
        shown_mm = played.fov_mm if played.fov_mm is not None else _declared_fov(raw.header)
        stands_still = np.array([np.ptp(one, axis=0) @ shown_mm < 1e3 for one in played.paths])
        is_navigator = played.labels.get("NAV", 0) != 0
        self._is_noise = played.excitation < 0
        self._imaging = np.flatnonzero(~(stands_still | is_navigator | self._is_noise))
        if not len(self._imaging):
            raise InputError(f"{path.name!r} has no readout under a gradient, so it makes no image; check the file.")
        self._grid = grid = grid_of([played.paths[i] for i in self._imaging], shown_mm)
        self._counters = np.zeros(len(self._imaging), HEAD["idx"])
        self._counters["contrast"], te_ms = _echoes(played, self._imaging, shown_mm)
        self._counters["slice"] = _slices(played, self._imaging)
        for name, label in LABELLED.items():
            self._counters[name] = np.broadcast_to(played.labels.get(label, 0), len(played.paths))[self._imaging]
        for name, cells, length in zip(STEPS, grid.cells.T[1:], grid.matrix[1:], strict=True):
            self._counters[name] = cells + length // 2
        if grid.columns:
            self._counters[STEPS[0]] = _numbered([played.paths[i][[0, -1]][:, grid.axes[:2]] for i in self._imaging])
            self.settings = {"trajectory_units": "cycles_per_voxel"}
        self.header = self._header(shown_mm[list(grid.axes)], te_ms)
        note("pulseq_sequence", "the readouts are placed as their Pulseq sequence says")

    def _header(self, shown_mm: np.ndarray, te_ms: list[float]) -> Header:
        grid = self._grid
        played = self._played
        counters = self._counters
        shown_mm = np.minimum(shown_mm, grid.fov_mm)
        shown = tuple(
            max(round(n * mm / fov), 1) for n, mm, fov in zip(grid.matrix, shown_mm, grid.fov_mm, strict=True)
        )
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
                "encodedSpace": space(grid.matrix, tuple(map(float, grid.fov_mm))),
                "reconSpace": space(shown, tuple(shown_mm.tolist())),
                "encodingLimits": limits,
                "trajectory": "other" if grid.columns else "cartesian",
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
        head["flags"] |= np.uint64(flags.LAST_IN_MEASUREMENT * (row == len(self._imaging) - 1))
        head["center_sample"] = _centre(head, grid, row, count) if not grid.columns else _nearest(path, grid)
        return Readout(head.tobytes(), data, grid.trajectory(path))


def _nearest(path: np.ndarray, grid: SequenceGrid) -> int:
    return int(np.linalg.norm(path[:, grid.axes[: grid.columns]], axis=1).argmin())


def _centre(head: np.void, grid: SequenceGrid, row: int, count: int) -> int:
    """Of a line, which is flagged if it runs backwards. Its centre then counts before the flip."""
    centre = int(np.clip(-grid.cells[row, 0], 0, count - 1))
    if grid.is_reversed is None or not grid.is_reversed[row]:
        return centre
    head["flags"] |= np.uint64(flags.REVERSE)
    return centre if centre == count // 2 else count - centre


def _check_agreement(played: Played, sizes: Sequence[int], name: str) -> None:
    wanted = [len(path) for path in played.paths]
    joins = played.is_segmented and sum(sizes) == sum(wanted) and np.isin(np.cumsum(wanted), np.cumsum(sizes)).all()
    if list(sizes) != wanted and not joins:
        told, held = (
            f"{len(one)} readouts of {'/'.join(map(str, sorted(set(one))[:4]))} samples" for one in (wanted, sizes)
        )
        raise InputError(
            f"{name!r} has {told}, but the data have {held}; give this scan's own sequence with --sequence."
        )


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
