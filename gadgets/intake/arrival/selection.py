"""Which of a slice's readouts are the scan, and which are something else that shares its counters."""

import numpy as np

from gadgets.intake.arrival.store import Lines
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.readouts import SURFACE_COIL, calibration_only
from recon.errors import InputError
from recon.findings import warn

BODY_COIL_CHANNELS = 2  # a birdcage has two ports
FARTHEST_TRACKING_MM = 25  # a navigator follows the breath no further
WIDEST_TRACKING = 0.2  # radians
SAME_CONTRAST = 0.1  # the relative difference up to which two readings of a line show one scan
UNLABELLED_SHARE = 0.45  # of the readouts; two images under one set of counters repeat a half
COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "contrast", "set", "phase")


def is_survey(heads: np.ndarray) -> np.ndarray:
    return np.asarray(heads["flags"] & np.uint64(SURFACE_COIL) != 0)


def places_of(heads: np.ndarray, counters: tuple[str, ...] = COUNTERS) -> np.ndarray:
    """Equal numbers for readouts with equal counters."""
    places = np.zeros(len(heads), int)
    for name in counters:
        places = np.unique(places << 16 | heads["idx"][name], return_inverse=True)[1]
    return places


def may_be_survey(heads: np.ndarray, header: Header) -> bool:
    """Whether a whole slice looks like a coil survey. Only other slices can tell that it is one."""
    declared = _declared_channels(header)
    return bool((is_survey(heads) | (heads["active_channels"] <= BODY_COIL_CHANNELS) & (declared > 2)).all())


def _declared_channels(header: Header) -> float:
    return for_label(lambda: header.positive("acquisitionSystemInformation/receiverChannels")) or 0


def scan_readouts(heads: np.ndarray, measured: np.ndarray, header: Header, reference: bool) -> np.ndarray:
    """Marks the readouts to use, and warns of the others. `measured` marks those that are not all zeros."""
    usable = measured.copy() if measured.any() else ~measured
    if not usable.all():
        warn("empty_readouts", "Some readouts hold only zeros, and count as not measured")
    if (surveys := _surveys(heads, usable)).any():
        warn("coil_survey_left_out", "Readouts of a coil survey were left out")
        usable &= ~surveys
    others = usable & (heads["active_channels"] != _imaging_channels(heads["active_channels"][usable], header))
    if others.any():
        warn(
            "other_channels_left_out",
            f"{others.sum()} readouts have another number of channels than the scan, and were left out",
        )
        usable &= ~others
    if reference:
        usable &= heads["encoding_space_ref"] == heads["encoding_space_ref"][usable].max()
    return np.asarray(usable)


def _surveys(heads: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Some converters put the survey's flag on imaging lines, so it counts only if the lines do not fit the others."""
    flagged = usable & is_survey(heads)
    plain = usable & ~is_survey(heads) & ~calibration_only(heads)
    if not flagged.any() or not plain.any():
        return np.zeros(len(heads), bool)
    traits = ("number_of_samples", "active_channels", "sample_time_us", "measurement_uid")
    places = places_of(heads, (*COUNTERS, "average"))
    alike = all(np.isin(heads[name][flagged], heads[name][plain]).all() for name in traits)
    return np.asarray(flagged & (not alike or np.isin(places[flagged], places[plain]).any()))


def _imaging_channels(channels: np.ndarray, header: Header) -> int:
    """The header's count if readouts bear it out. Else the commonest, but a body coil's only for want of another."""
    counts = np.bincount(channels)
    counts[counts < min(8, counts.max())] = 0  # a stray readout or two
    if (declared := round(_declared_channels(header))) < len(counts) and counts[declared]:
        return declared
    if counts[BODY_COIL_CHANNELS + 1 :].any():
        counts[: BODY_COIL_CHANNELS + 1] = 0
    return int(counts.argmax())


def check_one_measurement(heads: np.ndarray, thickness_mm: float) -> None:
    """Refuse readouts that would be averaged or joined although they show something else."""
    if len(uids := np.unique(heads["measurement_uid"])) > 1 and len(uids) < len(heads) / 2:
        raise InputError(
            f"One slice holds readouts of {len(uids)} measurements (measurement_uid {uids[0]}, {uids[1]}), as when a "
            "converter appends to an old file",
            remedy="convert the scan again into a new file",
            code="appended_measurement",
        )
    with np.errstate(all="ignore"):
        shifts = np.nan_to_num(np.linalg.norm(heads["position"] - np.median(heads["position"], axis=0), axis=1))
        directions = np.abs(heads["slice_dir"].astype(float) @ heads["slice_dir"][0])
        turned = (directions < np.cos(WIDEST_TRACKING) * directions[0]).any()
    if not (turned or shifts.any()):
        return
    positions = np.unique(heads["position"].round(1), axis=0)
    # Tracking moves a slice a little at a time, and seldom back to the very same few places.
    apart = np.linalg.norm(positions[:, None] - positions, axis=2) if len(positions) < len(heads) / 6 < 1e4 else None
    slices = apart is not None and len(apart) > 1 and apart[apart > 0].min(initial=np.inf) > thickness_mm / 2
    if turned or slices or shifts.max() > FARTHEST_TRACKING_MM:
        raise InputError(
            f"Readouts with one slice counter lie at {len(positions)} positions or face different ways, so they are "
            "no averages",
            remedy="label the slices in the sequence, or convert each measurement into a new file",
            code="unlabelled_slices",
        )
    if shifts.max() > 0.5:
        warn(
            "moving_slice",
            "The slice moves during the scan, as with navigator tracking; it is placed where its centre was measured",
        )


def holds_separate_reference(lines: Lines) -> bool:
    """Whether calibration-only lines repeat imaging lines with other samples, and so belong to another scan."""
    heads = lines.heads()
    if not (reference := calibration_only(heads)).any():
        return False
    places = places_of(heads, (*COUNTERS, "average"))
    imaging = np.flatnonzero(~reference & ~is_survey(heads))
    _, ours, theirs = np.intersect1d(places[reference], places[imaging], return_indices=True)
    if len(ours) < 2:
        return False
    step = len(ours) // 64 + 1
    pairs = np.stack([np.flatnonzero(reference)[ours], imaging[theirs]], axis=1)[::step]
    wanted = set(pairs.ravel().tolist())
    samples = {number: readout.data for number, readout in enumerate(lines) if number in wanted}
    if any(samples[a].shape != samples[b].shape for a, b in pairs):
        return True
    first, second = (np.concatenate([samples[number].ravel() for number in side]).astype("c16") for side in pairs.T)
    return bool(np.linalg.norm(first - second) > SAME_CONTRAST * np.linalg.norm(second) > 0)


def drop_duplicates(heads: np.ndarray, place: np.ndarray, check: bool) -> np.ndarray:
    """Which readouts to average. A reference line yields to an imaging line in the same place."""
    reference = calibration_only(heads)
    keep = ~(reference & np.isin(place, place[~reference]))
    counters = heads["idx"][keep]
    rank = np.unique(place[keep], return_inverse=True)[1]
    distinct = len(np.unique(rank << 32 | counters["average"].astype(int) << 16 | counters["segment"]))
    if check and (repeats := len(counters) - distinct):
        if repeats >= UNLABELLED_SHARE * len(counters):
            raise InputError(
                f"{repeats} of {len(counters)} readouts repeat the counters of others, so slices, echoes or averages "
                "are unlabelled; label them in the sequence, or set average_duplicates=on if they are averages."
            )
        warn(
            "duplicates_averaged",
            f"{repeats} readouts repeat the counters of others without explanation, and were averaged with them",
        )
    return np.asarray(keep)
