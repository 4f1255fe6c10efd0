"""Which planes make one scan, and its complex echoes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from phasecycle.readers.echo_images.planes import IMAGINARY, MAGNITUDE, MAP, PHASE, REAL, Plane
from recon.errors import InputError
from recon.findings import name_runs, note, warn
from recon.models.base import turned

PAIRS = (REAL, IMAGINARY), (MAGNITUDE, PHASE)
# Tags are rounded, and not always alike in two series.
SAME_MM = 0.05
SAME_MS = 0.005
TURNS = 2 * np.pi, 360, 4096, 2000 * np.pi, 8192  # radians, degrees, 12 bits, milliradians and Siemens' integers
FEWEST_WRAPS = 20
EXPORT = "export the echoes as magnitude and phase, or as real and imaginary"


@dataclass(frozen=True)
class Paired:
    parts: tuple[str, str]
    planes: list[list[list[Plane]]]  # by part, slice and echo

    def echoes(self) -> np.ndarray:
        """Complex (slice, echo, y, x)."""
        first, second = (np.array([[_values(one) for one in row] for row in part]) for part in self.planes)
        if self.parts[1] == PHASE:
            turn = _turn(second, first > 0, self.planes[1][0][0].stored_range)
            return np.asarray(first * turned(second * np.float32(2 * np.pi / turn), np.float32(0)), "c8")
        if min(first.min(), second.min()) >= 0 and second.any():
            raise InputError(
                "The real and imaginary images are nowhere negative, so their scaling is lost; export them with "
                "their rescale tags."
            )
        # Where the scanner blanked the air, integers cannot hold exactly 0.
        is_blank = (np.ptp(first, axis=1, keepdims=True) == 0) & (np.ptp(second, axis=1, keepdims=True) == 0)
        is_blank &= np.hypot(first[:, :1], second[:, :1]) < 0.02 * abs(first).max()
        return np.asarray((first + 1j * second) * ~is_blank, "c8")


def paired(planes: Sequence[Plane], series: set[int] | None, te_ms: Sequence[float] = ()) -> Paired:
    """Of the only scan among them with several complex echoes, or among these `series`. `te_ms` are typed times."""
    if series and (absent := series - {one.series for one in planes}):
        raise InputError(f"There is no series {name_runs(absent)}; give --group some of {_named(planes)}.")
    scans: dict[object, list[Plane]] = {}
    for one in planes:
        if one.part != MAP and (one.te_ms or one.echo_number) and (not series or one.series in series):
            scans.setdefault(_protocol(one), []).append(one)
    timed = [_with_echo_times(scan, te_ms) for scan in scans.values()]
    with_echoes = [scan for scan in timed if _count_times(scan) > 1]
    complete = [(scan, parts) for scan in with_echoes if (parts := _pair_in(scan))]
    if len(complete) > 1:
        listed = "; ".join(_named(scan) for scan, _ in complete[:8])
        raise InputError(
            f"There are {len(complete)} scans ({listed}); give each a folder, or choose series with --group."
        )
    if not complete and (untimed := next(filter(_lacks_echo_times, timed), None)):
        count = max(one.echo_number for one in untimed)
        raise InputError(f"The echoes ({_named(untimed)}) do not state their own times; set te_ms to all {count}.")
    if not complete:
        raise _unusable(with_echoes[0] if with_echoes else [], planes)
    scan, parts = complete[0]
    if not all(one.is_placed for one in scan):
        raise InputError(
            f"Some images of {_named(scan)} do not say where they lie; export them again, with their geometry."
        )
    if others := [one for one in planes if one.series not in {own.series for own in scan}]:
        note("other_series", f"{_named(scan)} are used, and not {_named(others)}")
    return _arranged(_with_first_phases([one for one in scan if one.part in parts]), parts)


def _count_times(scan: Sequence[Plane]) -> int:
    return len(_distinct((one.te_ms for one in scan), SAME_MS))


def _lacks_echo_times(scan: Sequence[Plane]) -> bool:
    """GE may give each echo the first one's time, and NIfTI without sidecars has none."""
    return _count_times(scan) == 1 and len({one.echo_number for one in scan} - {0}) > 1


def _with_echo_times(scan: list[Plane], te_ms: Sequence[float]) -> list[Plane]:
    """The planes that have a time, which may be the typed one of their echo's number."""
    if not _lacks_echo_times(scan):
        return [one for one in scan if one.te_ms]
    if len(te_ms) != max(one.echo_number for one in scan):
        return scan
    return [replace(one, te_ms=te_ms[one.echo_number - 1]) for one in scan if one.echo_number > 0]


def _with_first_phases(scan: list[Plane]) -> list[Plane]:
    """A phase difference is the second echo's phase, if the first has none."""
    times = _distinct((one.te_ms for one in scan), SAME_MS)
    phases = [one for one in scan if one.part == PHASE]
    if len(times) != 2 or not all(one.is_phase_difference and one.te_ms > times.mean() for one in phases):
        return scan
    first = float(times[0])
    return scan + [replace(one, te_ms=first, acquired="", read=partial(np.zeros, one.shape)) for one in phases]


def _named(planes: Iterable[Plane]) -> str:
    return f"series {name_runs(one.series for one in planes)}"


def _protocol(plane: Plane) -> object:
    """What all images of one scan share."""
    told = [plane.scan["studyInformation"]["studyInstanceUID"], *plane.scan["sequenceParameters"].values()]
    place = np.nan_to_num([*plane.axes.flat, *plane.voxel_mm], posinf=0, neginf=0).clip(-1e5, 1e5)
    return plane.shape, *told, plane.scan.get("subjectInformation", {}).get("patientID"), *(np.round(place, 2) + 0.0)


def _pair_in(scan: Sequence[Plane]) -> tuple[str, str] | None:
    return next((pair for pair in PAIRS if set(pair) <= {one.part for one in scan}), None)


def _unusable(scan: Sequence[Plane], planes: Sequence[Plane]) -> InputError:
    if not scan and any(one.is_of_flow for one in planes):
        return InputError(f"The images ({_named(planes)}) are of a flow scan; velocities need its raw data.")
    if not scan:
        found = "only finished maps" if all(one.part == MAP for one in planes) else "no scan of several echo times"
        return InputError(f"The images ({_named(planes)}) hold {found}; {EXPORT}, and give the folder that holds all.")
    parts = sorted({one.part for one in scan})
    if parts == [MAGNITUDE] and str(scan[0].scan["acquisitionSystemInformation"]["systemVendor"]).startswith("GE"):
        return InputError(
            f"The echoes ({_named(scan)}) are all labelled as magnitudes. GE names the parts only in the private tag "
            f"(0043,102F), which anonymisers remove; {EXPORT}, and keep that tag."
        )
    if parts == [MAGNITUDE]:
        return InputError(
            f"The echoes ({_named(scan)}) are magnitudes alone, with no phase, and so cannot tell water from "
            f"fat; {EXPORT}."
        )
    return InputError(f"The echoes ({_named(scan)}) have only {' and '.join(parts)} images; {EXPORT}, into one folder.")


def _distinct(values: Iterable[float], same: float) -> np.ndarray:
    ordered = np.sort(np.fromiter(values, float))
    return np.asarray(ordered[np.diff(ordered, prepend=-np.inf) > same])


def _arranged(scan: Sequence[Plane], parts: tuple[str, str]) -> Paired:
    heights = _distinct((one.height for one in scan), SAME_MM)
    times = _distinct((one.te_ms for one in scan), SAME_MS)
    found: dict[tuple[str, int, int], Plane] = {}

    def where(part: str, z: int, echo: int) -> str:
        return f"{part} image of the echo at {times[echo]:g} ms in the slice at {heights[z]:.1f} mm"

    for one in scan:
        key = one.part, int(abs(heights - one.height).argmin()), int(abs(times - one.te_ms).argmin())
        if (other := found.setdefault(key, one)) is one:
            continue
        if other.series != one.series:
            raise _several(scan)
        if other.coil != one.coil:
            raise InputError(f"The images of {_named([one])} are those of single coils; export the combined ones.")
        if other.moment != one.moment:
            raise InputError(
                f"The images of {_named([one])} hold several cardiac phases or dynamics; export one alone."
            )
        if not np.array_equal(_values(one), _values(other)):
            raise InputError(
                f"The {where(*key)} is repeated with other pixels; keep one scan or repetition to a folder."
            )
        warn("repeated_images", f"Some images of {_named([one])} are there twice, and count once")
    if missing := [key for key in product(parts, range(len(heights)), range(len(times))) if key not in found]:
        if len({one.series for one in scan}) > 2 and 2 * len(missing) >= len(found):
            raise _several(scan)
        more = f", and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(f"The {where(*missing[0])} is missing{more}; export all again.")
    planes = [[[found[part, z, echo] for echo in range(len(times))] for z in range(len(heights))] for part in parts]
    for first, second in zip(*planes, strict=True):
        if np.ptp([one.corner for one in first + second], axis=0).max() > SAME_MM or any(
            one.acquired and other.acquired and one.acquired != other.acquired
            for one, other in zip(first, second, strict=True)
        ):
            raise InputError(
                f"The images of {_named(scan)} differ in their place or time, so they are of several scans; "
                "export one scan's."
            )
    _warn_of_gaps(heights, "slice", "mm")
    _warn_of_gaps(times, "echo", "ms")
    if absent := set(range(1, max(one.echo_number for one in scan) % 1000)) - {one.echo_number for one in scan}:
        warn("missing_echo", f"The echo numbered {name_runs(absent)} is missing, so the others are fitted")
    return Paired(parts, planes)


def _several(scan: Sequence[Plane]) -> InputError:
    first = sorted({min(other.series for other in scan if other.part == part) for part in {one.part for one in scan}})
    earliest = min(one.acquired for one in scan)
    # Where each echo has a series of its own, a scan's are those of one time.
    at_once = [one for one in scan if one.acquired == earliest]
    if len({one.series for one in at_once}) == len({(one.part, one.te_ms) for one in scan}):
        first = sorted({one.series for one in at_once})
    return InputError(
        f"The images ({_named(scan)}) are of several scans; give each a folder, or choose one's series, as with "
        f"--group {','.join(map(str, first))}."
    )


def _warn_of_gaps(values: np.ndarray, noun: str, unit: str) -> None:
    """Where the steps are even but for some that are a whole number of them."""
    steps = np.diff(values) / np.diff(values).min(initial=np.inf)
    if len(steps) > 1 and steps.max() > 1.5 and abs(steps - np.rint(steps)).max() < 0.02:
        at = int(steps.argmax())
        warn(
            f"missing_{noun}",
            f"The {noun} between those at {values[at]:g} and {values[at + 1]:g} {unit} seems to be missing",
        )


def _values(plane: Plane) -> np.ndarray:
    if (values := plane.read()).shape != plane.shape or not (abs(values[~np.isnan(values)]) < 1e30).all():
        raise InputError(f"An image of {_named([plane])} is in colour, or holds infinite values; export it again.")
    return np.nan_to_num(values).astype("f4")  # NaN marks what was masked


def _turn(phases: np.ndarray, has_signal: np.ndarray, stored_range: float) -> float:
    """A whole turn, in the unit of the phase images: by their integers' range, or else by where they wrap."""
    span = float(np.ptp(phases))
    wraps = (abs(np.diff(phases)) > 0.9 * span) & has_signal[..., 1:] & has_signal[..., :-1]
    for size in (stored_range, span * (np.count_nonzero(wraps) >= FEWEST_WRAPS)):
        if usual := [turn for turn in TURNS if 0.98 < size / turn < 1.002]:
            return float(usual[0])
    if np.count_nonzero(wraps) >= FEWEST_WRAPS and span:
        warn("assumed_phase_unit", f"The phase images wrap after {span:.4g}, which is taken for a whole turn")
        return span
    if phases.min() < 0 and 1001 * np.pi < abs(phases).max() <= 4096:  # past any milliradians
        return float(TURNS[-1])
    if not 0 < span <= 1.002 * TURNS[0]:
        raise InputError(
            f"The phase images span {span:.4g} and never wrap, so their unit is unknown; give them in radians."
        )
    return float(TURNS[0])
