"""Whether and how to correct a scan's readouts. A header's dwell time and polarity may be wrong, so both are tried."""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.errors import InputError
from recon.evidence import earns_its_place
from recon.findings import doubt, note, warn
from recon.models.echoes import Echoes
from recon.off_resonance.cartesian import Separated, separate, series_terms
from recon.off_resonance.corrections import CartesianCorrection, NonCartesianCorrection, Untimed
from recon.off_resonance.evolution import Evolution, field_range
from recon.off_resonance.time_segmentation import TimeSegmentation
from recon.problem import Problem
from recon.protocol import EchoProtocol
from recon.withholding import FRACTION, withhold

LEAST_VOXELS = 0.2  # of shift or blur; less moves a fat fraction at an edge by less than its noise
BLURRING_VOXELS = 2  # from here on, fat's neighbours are wrong throughout
PROBED_LINES = 128  # thousands of edges
MODEL_ERROR = 1e-3  # of the energy. Real tissue leaves that much unexplained, so smaller residuals tell nothing
AT_EDGES = 0.2  # of the misfit, which is all that the timing can reach
RIVAL = 2 * AT_EDGES  # so much more must speak for a timing that nothing states
WORSE_ECHO = 1.15  # times what is left of one echo without the timing; its polarity is then likely wrong
MOST_LEFT = 0.7  # of the flaw of a long readout. The true dwell time leaves a third, and half of it four fifths
UNCHECKED = "check dwell_us and readout_polarity"


class _Rival(NamedTuple):
    """Another timing than the protocol states, which converters are known to hide."""

    spans: np.ndarray  # how long each echo takes to cross k-space; negative if it runs backwards
    meaning: str


class CorrectionChoice:
    """Tries the stated timing on the initial images, against no correction and against its rivals."""

    def __init__(self, problem: Problem, echoes: Echoes, protocol: EchoProtocol, mode: str) -> None:
        if mode == "on" and not protocol.dwell_us:
            raise InputError("readout_correction=on needs the time between samples, which is not known; set dwell_us.")
        self.problem = problem
        self.echoes = echoes
        self.protocol = protocol
        self.mode = mode
        self.dwell = protocol.dwell_us * 1e-6 / echoes.unit_s
        self.is_cartesian = problem.kspaces[0].is_cartesian
        spans = np.array([kspace.sample_span() for kspace in problem.kspaces]) if self.dwell else np.zeros((1, 2), int)
        self.span = int(spans[:, 0].min()), int(spans[:, 1].max())

    def voxels(self, frequency: float) -> float:
        """Of shift or blur: one for each half turn between the centre of k-space and its edge."""
        return abs(frequency * self.dwell) * max(map(abs, self.span)) / math.pi

    @property
    def may_matter(self) -> bool:
        """Without fat, that depends on the field. A field map of lines stays as distorted as its images."""
        if self.mode == "off" or not self.dwell or (self.is_cartesian and not self.echoes.peaks):
            return False
        return self.mode == "on" or not self.echoes.peaks or self.voxels(self.echoes.shift) > LEAST_VOXELS

    def report(self, is_corrected: bool) -> None:
        voxels = self.voxels(self.echoes.shift)
        effect = "shift" if self.is_cartesian else "blur"
        if not self.echoes.peaks:
            return note("field_blur_corrected", "the field's blur is corrected") if is_corrected else None
        if is_corrected or voxels > LEAST_VOXELS / 4:
            note(
                "chemical_shift" if is_corrected else "chemical_shift_uncorrected",
                f"fat's {effect} of {voxels:.1f} voxels during the readout is "
                f"{'' if is_corrected else 'not '}corrected",
            )
        if not is_corrected and not self.is_cartesian and voxels > BLURRING_VOXELS:
            withhold(
                "fat_blur", FRACTION, "the readout is so long that fat is blurred into its neighbours", spoils=True
            )
        return None

    def _keeps(self, gains: np.ndarray, is_worse: bool = False) -> bool:
        """Whether the stated timing is used, given its gains as for `earns_its_place`. It says if it fits worse."""
        if is_worse := is_worse or earns_its_place(-gains, AT_EDGES):
            if self.mode == "on":
                text = "readout_correction=on suits the samples worse than off"
                doubt("readout_correction_fits_worse", text, UNCHECKED)
            else:
                text = "The samples do not bear out the readouts' dwell time, so their timing is not corrected"
                warn("readout_correction_dropped", text, UNCHECKED)
        return self.mode == "on" or (not is_worse and earns_its_place(gains, AT_EDGES))

    def cartesian_correction(self, initial: Array, start: Evolution) -> CartesianCorrection | None:
        count = len(initial)
        flagged = self.protocol.reversed_echoes
        stated = np.where(flagged or [False] * count, -1, 1) * self.dwell * self.problem.grid[0]
        rivals = [_Rival(2 * stated, "the readouts take twice as long as they claim, as behind RemoveROOversampling")]
        if not np.ptp(stated) and not self.protocol.is_monopolar:
            alternating = stated * (-1) ** self.echoes.ranks
            rivals.append(_Rival(alternating, "every second echo was read backwards, though no flag says so"))
        lines, evolution = _bright_lines(initial, start, self.echoes)
        fields = field_range(evolution.field, lines)

        def timing(spans: np.ndarray) -> CartesianCorrection:
            has_odd_even_phase = count == 2 and np.ptp(spans) > 0  # in its field, where it shifts nothing
            return CartesianCorrection(self.echoes, spans, 1 if has_odd_even_phase else series_terms(fields, spans))

        def under(spans: np.ndarray) -> Separated:
            return separate(lines, evolution, self.echoes, spans, timing(spans).terms)

        own = under(stated)
        none = under(0 * stated)
        for rival in rivals:
            theirs = under(rival.spans)
            is_bipolar = np.ptp(rival.spans) > 0
            if all(earns_its_place(_gains(other, theirs, lines, is_bipolar), RIVAL) for other in (own, none)):
                warn("readout_timing_overruled", f"The samples show that {rival.meaning}; this is corrected")
                self.dwell *= abs(rival.spans[0] / stated[0])
                return timing(rival.spans)
        return timing(stated) if self._keeps(_gains(none, own, lines, bool(np.ptp(stated)))) else None

    def noncartesian_correction(self, initial: Array, start: Evolution) -> tuple[NonCartesianCorrection, Array] | None:
        """With sharper initial images."""
        fields = field_range(start.field, initial)
        if self.mode == "auto" and self.voxels(max(self.echoes.shift, *map(abs, fields))) <= LEAST_VOXELS:
            return None
        timing = NonCartesianCorrection(self.echoes, TimeSegmentation.of(self.span, self.dwell, fields, self.echoes))
        trial = self.problem.solve(timing.trial, Untimed(initial, start))
        timed, instant = to_host(trial.unexplained).reshape(2, len(initial), -1).sum(axis=2)
        gains = np.log(abs(instant.sum(keepdims=True) / timed.sum()))  # every sample sees the whole image
        if not self._keeps(gains, is_worse=bool((timed > WORSE_ECHO * instant).any())):
            return None
        if timed.sum() > MOST_LEFT * instant.sum() and self.voxels(self.echoes.shift) > BLURRING_VOXELS / 2:
            reason = "correcting the readout's timing removed little of fat's blur"
            withhold("fat_blur_remains", FRACTION, reason, UNCHECKED, spoils=True)
        return timing, trial.images


def _gains(before: Separated, after: Separated, lines: np.ndarray, is_bipolar: bool) -> np.ndarray:
    """For each line, how much less flawed one timing leaves it than another."""

    def flaws(separated: Separated) -> np.ndarray:
        if is_bipolar and len(lines) == 2:  # these fit under any timing, but their edges agree only under the true one
            difference = abs(separated.instant[0]) - abs(separated.instant[1])
            return np.asarray(np.sum((difference[:, 2:] - difference[:, :-2]) ** 2, axis=1))
        # Fat in a wrong place leaves gaps and overlaps with water.
        profiles = abs(separated.in_phase[:, 1:] + separated.in_phase[:, :-1])
        roughness = abs(np.diff(profiles, 2)).sum(axis=1) / profiles.sum(axis=1)
        # Monopolar echoes all show the same shift, so their misfit only favours the timing that gave the field map.
        misfits = np.sum(abs(separated.unexplained) ** 2, axis=(0, 2)) / np.sum(abs(lines) ** 2, axis=(0, 2))
        return np.asarray(roughness * np.sqrt(misfits + MODEL_ERROR) if is_bipolar else roughness)

    return np.asarray(np.log((flaws(before) + 1e-12) / (flaws(after) + 1e-12)))


def _bright_lines(initial: Array, start: Evolution, echoes: Echoes) -> tuple[np.ndarray, Evolution]:
    """On the host, and ending in (line, x)."""
    xp = backend_of(initial).xp
    nx = initial.shape[-3]
    energy = to_host((abs(initial[0, 0, 0]) ** 2).sum(axis=0)).ravel()
    bright = np.flatnonzero(energy >= energy.mean() / 2)
    chosen = xp.asarray(bright[:: len(bright) // PROBED_LINES + 1])

    def lines(volumes: Array) -> np.ndarray:
        taken = xp.take(volumes.reshape(*volumes.shape[:-3], nx, -1), chosen, axis=-1)
        return np.ascontiguousarray(to_host(taken).swapaxes(-1, -2))

    images = lines(initial[:, 0, 0])
    evolution = Evolution(*map(lines, (start.field[0, 0], start.decay[0, 0], start.offsets)))
    return images, evolution.smoothed(images, echoes, (-1,))
