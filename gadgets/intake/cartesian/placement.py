"""Where each readout's samples belong in k-space."""

from dataclasses import dataclass

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.arrival.signal import ECHO_REACH, Peak
from gadgets.intake.arrival.stored_steps import Steps
from gadgets.intake.protocol.space import Space, has_placeholder_limits
from gadgets.intake.protocol.vendors import Vendor
from recon.errors import InputError
from recon.findings import warn
from recon.withholding import NUMBERS, withhold

WHOLE = 0.95  # of an axis; the mildest partial Fourier keeps 7/8
MOST_OVERRUN = 1.3  # of the matrix; counters that go further belong to another one
MOST_LINES = 1.5  # for each sample of a readout; no image is resolved so much finer along the phase axis

AXIS_WORDS = {1: ("line", "center_line"), 2: ("partition", "center_partition")}  # a step's name, and its setting


def check_placeholder(heads: np.ndarray, encoded: Space, peak: Peak, chosen_centre: int | None) -> None:
    """Refuse a placeholder header that the readouts contradict, and doubt lines that merely count the readouts."""
    lines = heads["idx"]["kspace_encode_step_1"].astype(int)
    samples = int(heads["number_of_samples"].max())
    centre = int(lines[peak.readout]) if chosen_centre is None else chosen_centre
    height = max(2 * (centre - lines.min()), 2 * (lines.max() - centre) + 1)
    if not np.ptp(lines):
        return
    if height > MOST_OVERRUN * encoded.matrix[2] + 2 or samples > MOST_OVERRUN * encoded.matrix[0] + 2:
        matrix = f"{samples},{height + height % 2},{np.ptp(heads['idx']['kspace_encode_step_2']) + 1}"
        otherwise = (
            f" or, if these lines make one image, set encoded_matrix={matrix} center_line={centre} "
            f"recon_matrix={matrix}, and check encoded_fov_mm and recon_fov_mm"
            if height <= MOST_LINES * samples
            else ". So many lines are several echoes, slices or repetitions"
        )
        raise InputError(
            "The header is a placeholder, as an unlabelled Pulseq scan leaves it: its limits declare one line, but the "
            f"readouts have {samples} samples and lines {lines.min()} to {lines.max()}",
            remedy=f"give its .seq file with --sequence{otherwise}",
            code="unlabelled_scan",
        )
    if (np.diff(lines) == 1).all():
        withhold(
            "unlabelled_scan",
            NUMBERS,
            "the scan is unlabelled, so its readouts are taken for the lines of one image in rising order, though they "
            "may be echo-planar, several echoes or reversed",
            "give its .seq file with --sequence",
            spoils=True,
        )


def place_lines(scan: Selected, axis: int, length: int, stored: Steps | None = None) -> tuple[np.ndarray, int]:
    """The rows along encode axis 1 or 2, and the axis's length, which grows if the lines overrun it a little.

    The counter at the centre of k-space is the user's setting, or else the zero of the stored trajectories, or else
    `_likely_centre`.
    """
    name, setting = AXIS_WORDS[axis]
    encoding = int(scan.heads["encoding_space_ref"][scan.peak.readout])
    centre = None if encoding else getattr(scan.protocol.settings, setting)
    counters = scan.heads["idx"][f"kspace_encode_step_{axis}"].astype(int)
    limit = scan.protocol.header.limit(f"kspace_encoding_step_{axis}", encoding)
    if stored and np.ptp(counters - stored.cells):
        warn("counters_overruled", f"The stored trajectories disagree with the {name} counters, and are followed")
        counters = stored.cells
        limit = None
        centre = 0 if stored.is_centred else centre
    if stored and stored.is_centred and centre is None:
        centre = int(counters[0] - stored.cells[0])
    low = int(counters.min())
    high = int(counters.max())
    if low == high and axis == 1 and length > 1:
        raise InputError(
            f"Every readout has line counter {low}, but the matrix has {length} lines",
            remedy="label the lines in the sequence (LIN in Pulseq) and convert the scan again",
            code="unlabelled_lines",
        )
    if low == high:
        return np.zeros(len(counters), int), 1
    if centre is None:
        centre = _likely_centre(scan, axis, counters, limit.centre if limit else None, length)
    needed = max(length, 2 * (centre - low), 2 * (high - centre) + 1)
    if needed > MOST_OVERRUN * length + 2 or (length == 1 and needed > 1):
        raise InputError(
            f"The {name} counters run from {low} to {high} around {centre}, which contradicts the matrix of {length}; "
            f"set encoded_matrix and {setting}, and recon_matrix to suit."
        )
    if needed > length:
        warn("grid_enlarged", f"The {name} counters overrun the matrix of {length}, so the grid grew to {needed}")
    return counters - centre + needed // 2, needed


def _likely_centre(scan: Selected, axis: int, counters: np.ndarray, declared: int | None, length: int) -> int:
    """The first of these that there is:

    1. the centre that some vendors put into each readout's counters;
    2. the signal's peak, or the midpoint if that is near it, if the header gives no usable centre;
    3. the signal's peak, if this vendor's header holds a mere midpoint and the peak is elsewhere;
    4. the header's centre.
    """
    name, setting = AXIS_WORDS[axis]
    low = int(counters.min())
    high = int(counters.max())
    strongest = int(counters[scan.peak.readout])
    if axis == 1 and has_placeholder_limits(scan.protocol.header) and abs(strongest - (declared or 0)) > 2:
        declared = None
    own = int(np.median(scan.heads["idx"]["user"][:, 4 + axis])) if scan.protocol.vendor.centre_in_counters else 0
    if own > 0 and low <= own <= high:
        if declared not in (None, own) and not scan.is_reference:  # which has counters of its own
            warn(
                "centre_from_readouts",
                f"The header puts the centre {name} at {declared} but the readouts at {own}, which is used",
            )
        return own
    is_mere_midpoint = scan.protocol.vendor.midpoint_centres and high - low < WHOLE * length
    if declared is None or not low <= declared <= high or (declared == 0 and strongest > max(2, length // 8)):
        centre = length // 2 if abs(strongest - length // 2) <= 2 and high < length else strongest
        warn(
            "assumed_centre",
            f"The header gives no usable centre {name}, so {centre} is assumed",
            f"{setting} overrides it",
        )
    elif is_mere_midpoint and abs(strongest - declared) > 2:
        centre = strongest
        warn(
            "centre_from_signal",
            f"The signal peaks at {name} {centre}, not at the header's {declared}, so that is taken as the centre",
        )
    else:
        centre = declared
        if abs(strongest - centre) > max(4, length // 6):
            warn(
                "signal_off_centre",
                f"The signal peaks at {name} {strongest}, far from the centre at {centre}",
                f"check the header, or set {setting}",
            )
    if scan.peak.spike and (centre != declared or is_mere_midpoint):
        raise InputError(
            f"The centre of k-space must come from the signal, but {scan.peak.spike}; "
            f"scan again, or set {setting}={centre} to accept its stripes."
        )
    return centre


@dataclass(frozen=True)
class SamplePlaces:
    """For each readout, after any flip: samples first..last are good, and sample i goes to i + shift."""

    first: np.ndarray
    last: np.ndarray
    shift: np.ndarray
    length: int
    fov_mm: float

    @classmethod
    def around(
        cls, centre: np.ndarray, heads: np.ndarray, flipped: np.ndarray, length: int, fov_mm: float
    ) -> "SamplePlaces":
        """With these centres, which count after any flip, in the middle of the axis."""
        first, last = _good_samples(heads, flipped)
        shift = length // 2 - centre
        return cls(np.maximum(first, -shift), np.minimum(last, length - shift), shift, length, fov_mm)


def _good_samples(heads: np.ndarray, flipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, before, after = (heads[name].astype(int) for name in ("number_of_samples", "discard_pre", "discard_post"))
    return np.where(flipped, after, before), count - np.where(flipped, before, after)


def place_samples(scan: Selected, encoded: Space, short_lacks_oversampling: bool) -> SamplePlaces:
    """A readout half as long as declared has lost its oversampling or, unless that is allowed, its resolution."""
    heads = scan.heads
    flipped = scan.flipped
    peak = scan.peak
    count = heads["number_of_samples"].astype(int)
    centre = heads["center_sample"].astype(int)
    first, last = _good_samples(heads, flipped)
    if (first >= last).any():
        raise InputError("A readout discards all its samples; correct discard_pre and discard_post.")
    length = encoded.matrix[0]
    fov = encoded.fov_mm[0]
    cropped = length * scan.protocol.recon.fov_mm[0] / fov
    if short_lacks_oversampling and cropped < 0.9 * length and _fits_within(cropped, count, centre, peak):
        length = max(round(cropped), 1)
        fov = scan.protocol.recon.fov_mm[0]
        warn(
            "oversampling_removed_already",
            "The readouts are shorter than the header says, so their oversampling is assumed to be removed already",
        )
    centre = _echo_centres(count, centre, length, scan.protocol.vendor, peak)
    centre = np.where(flipped, _flipped_centres(count, centre, scan.flipped_peak), centre)
    needed = max(2 * int((centre - first).max()), 2 * int((last - centre).max()) - 1)
    if needed > MOST_OVERRUN * length + 2:
        raise InputError(
            f"The readouts span {needed} samples around their centre, which contradicts the matrix of {length}; "
            "set encoded_matrix and encoded_fov_mm."
        )
    length = needed if needed > length + 2 else length  # a sample or two at the very edge is not worth an odd grid
    return SamplePlaces.around(centre, heads, flipped, length, fov)


def _fits_within(length: float, count: np.ndarray, centre: np.ndarray, peak: Peak) -> bool:
    """Whether the readouts, placed by their centres, fit so many samples but for a rounding."""
    longer_side = max(centre[peak.readout], count[peak.readout] - centre[peak.readout])
    return bool(count.max() <= length + 1 and 2 * longer_side <= length + 2)


def _echo_centres(count: np.ndarray, declared: np.ndarray, length: int, vendor: Vendor, peak: Peak) -> np.ndarray:
    """The declared centres, unless the converter left them unset or wrote mere midpoints."""
    samples = int(count[peak.readout])
    centre = int(declared[peak.readout])
    unset = centre >= samples or (centre == 0 and peak.sample > max(ECHO_REACH, samples // 8))
    partial_echo = samples < WHOLE * length
    if not (unset or (vendor.midpoint_centres and partial_echo and abs(peak.sample - centre) > ECHO_REACH)):
        return declared
    found = samples // 2 if abs(peak.sample - samples // 2) <= ECHO_REACH else peak.sample
    warn("assumed_centre_sample", f"The readouts' center_sample does not match the echo, so sample {found} is assumed")
    return np.asarray(count - (samples - found))


def _flipped_centres(count: np.ndarray, centre: np.ndarray, peak: Peak | None) -> np.ndarray:
    """Converters differ on whether a reversed line's centre counts before or after flipping: the echo tells."""
    mirrored = count - centre - count % 2 * (centre == count // 2)
    if peak is None:
        return np.asarray(mirrored)
    before = mirrored[peak.readout]
    after = centre[peak.readout]
    seen = count[peak.readout] - 1 - peak.sample
    counts_after = abs(before - after) > 2 * ECHO_REACH and abs(seen - after) < abs(seen - before)
    return centre if counts_after else np.asarray(mirrored)
