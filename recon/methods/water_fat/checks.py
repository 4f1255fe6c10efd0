"""What a protocol cannot tell of water and fat, and the doubts that their maps raise."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.checks import RINGING, name_place
from recon.findings import doubt, warn
from recon.methods.water_fat.maps import Species, of_clearest_set
from recon.methods.water_fat.spectrum import WaterFatOptions
from recon.models.echoes import Echoes
from recon.off_resonance.evolution import blurred
from recon.withholding import FRACTION_AND_DECAY, NUMBERS, withhold

SMALLEST_DOUBTED = 0.04  # of the signal's energy
FEWEST_FOLDED = 0.005  # of the tissue; fewer are ringing
POOR_IN_NOISE = 3.0  # three deviations, which chance seldom reaches
POOR_SHARE = 0.3  # of a voxel's signal. Healthy hearts, livers and chests leave up to a third of that in water,
POOR_SHARE_OF_FAT = 0.45  # and half of this in fat, which misses any fixed spectrum
# A third echo under this share of the first, and so near the noise, biases fat by points.
FADED = 0.3
FAINT = 1.5
LINE_BLURS = 4  # to two voxels. Fat's opposite shifts on bipolar lines mirror each other too, and must not count
MIRRORED_GAIN = 0.03  # in correlation; a body is nearly symmetric, so even a true mirror gains little


def doubt_absolute_peaks(options: WaterFatOptions) -> None:
    """Tables give fat's main peak at 1.3 ppm, which as an offset puts it on the other side of water."""
    peaks = zip(options.fat_amplitudes or (), options.fat_peaks_ppm or (), strict=True)
    if abs(max(peaks, default=(0, 0))[1] - 1.3) < 0.3:
        doubt("absolute_fat_peaks", "fat_peaks_ppm look like absolute shifts", "subtract water's 4.7 ppm from each")


def warn_if_ambiguous(echoes: Echoes, options: WaterFatOptions) -> None:
    if options.water_fat_model == "paper":
        warn(
            "zero_initial_field",
            "The paper's model starts from a zero field, and swaps water and fat where the field is large",
        )
    elif len(echoes.times) == 2 or _resemblance(echoes) > 0.995:
        warn(
            "ambiguous_echo_times",
            "These echo times cannot tell pure water from pure fat voxel by voxel; of the smooth field maps that "
            "fit, the one nearest the scanner's centre frequency is used",
        )


def _resemblance(echoes: Echoes) -> float:
    """How well off-resonant water imitates fat."""
    fields = np.linspace(-2, 2, 801) * echoes.shift
    match = abs(np.exp(1j * np.outer(fields, echoes.times)) @ echoes.fat).max()
    return float(match**2 / len(echoes.times) / np.sum(abs(echoes.fat) ** 2))


def warn_if_mirrored(images: Array, axes: Sequence[int]) -> None:
    """Whether the second of (echo, x, z, y) looks more like its neighbours once flipped along the readout's axes."""
    xp = backend_of(images).xp
    even = abs(images[0::2]).mean(axis=0)
    odd = abs(images[1::2]).mean(axis=0)
    even = even - even.mean()
    odd = odd - odd.mean()
    for _ in range(LINE_BLURS * (len(axes) == 1)):
        even = blurred(even, tuple(axes))
        odd = blurred(odd, tuple(axes))
    flipped = odd
    for axis in axes:
        flipped = xp.roll(xp.flip(flipped, axis), 1 - odd.shape[axis] % 2, axis)
    gain = float((even * (flipped - odd)).sum())
    size = float(xp.sqrt((even**2).sum() * (odd**2).sum()))
    if len(odd) >= 8 and gain > MIRRORED_GAIN * size:
        doubt(
            "mirrored_echoes",
            "every second echo looks mirrored along the readout",
            "set readout_polarity=bipolar, or monopolar",
            readout_polarity="bipolar",
        )


def mask_fast_decay(species: Species, echoes: Echoes, noise: float) -> None:
    """Where R2* reaches the limit of these echoes, or leaves nothing of the third, or is too fast for fat."""
    xp = backend_of(species.water).xp
    clarity = species.clarity(noise, len(echoes.times))
    signal = of_clearest_set(species.signal, clarity)
    decay = of_clearest_set(species.decay, clarity)
    kept = xp.exp(-decay * float(np.ptp(np.sort(echoes.times)[:3])))  # water, fat and decay need three magnitudes
    is_gone = (kept < FADED) & (signal * kept < FAINT * noise)
    # Such tissue is faint even in the first echo, so it is weighed by what it began with.
    first = signal * xp.exp(decay * (echoes.origin_time + float(echoes.times.min())))
    presence = xp.minimum(first, 0.25) ** 2 * (signal > 2 * noise)
    lost = is_gone | (decay > 0.9 * echoes.fastest_decay)
    _mask_region(lost, presence, "fast_decay", "the signal decays too fast to measure R2* or fat")
    is_fat = of_clearest_set(abs(species.fat) > abs(species.water), clarity)
    reason = "fat seems to decay as fast as an organ with iron, so water and fat may be swapped"
    _mask_region(is_fat & (decay > echoes.fastest_fat_decay), presence, "fast_fat", reason)


def mask_poor_fit(species: Species, fraction: Array, count: int, noise: float) -> None:
    """Where water and fat miss `count` echoes by more than the noise, and more than they do in healthy tissue."""
    fraction = backend_of(fraction).xp.nan_to_num(fraction)
    clarity = species.clarity(noise, count)
    tissue, signal, error = (of_clearest_set(one, clarity) for one in (clarity > 1, species.signal, species.error))
    # Three echoes are judged as if water and fat shared a phase, which real ones miss by as much again.
    allowed = (POOR_SHARE + (POOR_SHARE_OF_FAT - POOR_SHARE) * fraction / 100) * (2 if count == 3 else 1)
    poor = (error > POOR_IN_NOISE * noise + RINGING) & (error * math.sqrt(count) > allowed * signal)
    presence = backend_of(fraction).xp.minimum(signal, 1) ** 2 * tissue  # so that lung and ghosts count for little
    in_fat = float((presence * poor * (fraction - 50)).sum()) > 0
    remedy = "check te_ms, field_strength_t and fat_spectrum" if in_fat else "look for motion, flow or silicone"
    _mask_region(poor, presence, "poor_water_fat_fit", "water and fat fit the echoes poorly", remedy)


def mask_other_tissue(species: Species, count: int, noise: float, folds_over: bool) -> None:
    clarity = species.clarity(noise, count)
    tissue = of_clearest_set(clarity > 1, clarity)
    if (foreign := _solid(to_host((of_clearest_set(species.foreign, clarity) & tissue).any(axis=0)))).any():
        reason = f"what reads as fat {name_place(foreign)} has only one peak, as silicone has"
        withhold("not_fat", FRACTION_AND_DECAY, reason, mask=_widened(foreign))
    folded = to_host(species.folded[0].any(axis=0))
    if folds_over and folded.sum() > FEWEST_FOLDED * int(tissue[0].sum()):
        reason = f"two tissues lie on each other {name_place(folded)}"
        withhold("fold_over", NUMBERS, reason, "enlarge the field of view", mask=folded)


def _mask_region(marked: Array, presence: Array, code: str, reason: str, remedy: str = "") -> None:
    """Both are (frame, x, z, y). Thin rims at the edges of organs do not count."""
    marked = to_host(marked.any(axis=0))
    presence = to_host(presence.mean(axis=0))
    marked &= presence > 0
    least = SMALLEST_DOUBTED * presence.sum()
    if presence[marked].sum() > least and presence[solid := _solid(marked)].sum() > least:
        withhold(code, FRACTION_AND_DECAY, f"{reason} {name_place(solid)}", remedy, mask=_widened(solid), spoils=True)


def _solid(marked: np.ndarray) -> np.ndarray:
    """The (x, z, y) voxels most of whose neighbours are marked."""
    return _share_around(marked) > 0.61 if marked.any() else marked


def _widened(solid: np.ndarray) -> np.ndarray:
    """With the rim that `_solid` left out."""
    return _share_around(solid) > 0.15


def _share_around(marked: np.ndarray) -> np.ndarray:
    share = marked.astype("f4")
    for axis in (axis for axis, n in enumerate(marked.shape) if n >= 16):
        places = np.arange(marked.shape[axis])
        share = np.mean([np.take(share, places + step, axis, mode="clip") for step in range(-2, 3)], axis=0)
    return share
