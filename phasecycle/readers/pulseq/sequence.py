"""What a .seq file plays, readout by readout. PyPulseq reads it."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.xmltext import decode_text
from phasecycle.readers.pulseq.blocks import Block, Integrals, Pulse
from phasecycle.readers.pulseq.rotations import without_rotations
from recon.errors import InputError, name_error, reading

MOST_SAMPLES = 10**8  # in all; each takes 32 bytes
ADC_COLUMN = 5  # of a block's events
UNTURNED = np.eye(3)


@dataclass(frozen=True)
class Played:
    """One entry for each ADC event that is not labelled as noise. Axes are those of the gradients."""

    paths: list[np.ndarray]  # (sample, 3), in 1/m
    times_ms: list[np.ndarray]  # of the samples, since the excitation
    excitation: np.ndarray  # the number of the latest; -1 before the first
    refocusings: np.ndarray  # since then
    offset_mm: np.ndarray  # (readout, 3): where that excitation's frequency puts its slice
    moments: np.ndarray  # (readout, 3): the gradients' first, from the excitation to the first sample, in s/m
    products: np.ndarray  # (readout, 3, 3): the integrals of their products, likewise
    trigger: np.ndarray  # the number of the latest; -1 before the first
    trigger_ms: np.ndarray  # from then to the first sample
    labels: dict[str, np.ndarray]
    fov_mm: np.ndarray | None
    tr_ms: float | None
    flip_angle_deg: float | None
    thickness_mm: float | None  # that the excitation and its gradient give
    saturates_fat: bool
    soft_delays: dict[str, bool]  # by name: whether a readout comes after it in one excitation


def read_sequence(path: Path, sizes: Sequence[int] | None = None) -> Played:
    """It is refused, before it is played, unless its readouts have these `sizes`."""
    if not find_spec("pypulseq"):
        raise InputError(f"{path.name!r} is a Pulseq sequence; install phasecycle with its pulseq extra.")
    with reading(path):
        text = decode_text(path.read_bytes())
    if "[VERSION]" not in text or "[BLOCKS]" not in text:
        raise InputError(f"{path.name!r} is no Pulseq sequence; give the .seq file that the scanner ran.")
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            text, rotations = without_rotations("\n".join([*text.splitlines(), "", ""]))
            sequence = _parsed(text)
            counts = _sample_counts(sequence)
            if sizes is not None:
                _check_agreement(counts, sizes, "MaxAdcSegmentLength" in sequence.definitions, path.name)
            return _played(sequence, rotations)
    except InputError:
        raise
    except Exception as error:  # PyPulseq raises whatever a file leads it to
        raise InputError(
            f"PyPulseq cannot read {path.name!r} ({name_error(error)}); give the file that the scanner ran."
        ) from error


def _parsed(text: str) -> Any:
    import pypulseq

    if sum(map(float, re.findall(r"num_samples\s+(\d+)", text))) > MOST_SAMPLES:
        raise ValueError("its shapes have too many samples")
    with tempfile.TemporaryDirectory() as folder:  # it takes only a path, and only plain lines
        (copy := Path(folder) / "plain.seq").write_bytes(text.encode("ascii", "replace"))
        (sequence := pypulseq.Sequence()).read(str(copy), detect_rf_use=True)
    sequence.use_block_cache = False  # it would keep every block's shapes. Older formats are not read without it
    return sequence


def _sample_counts(sequence: Any) -> list[int]:
    """Of the readouts that are not labelled as noise."""
    numbers = (events[ADC_COLUMN] for events in sequence.block_events.values())
    counts = np.array([int(sequence.adc_library.data[number][0]) for number in numbers if number])
    if not 0 < counts.sum() <= MOST_SAMPLES or counts.min() < 1:
        raise ValueError(f"it has {counts.sum()} samples, and the limit is {MOST_SAMPLES}")
    noise = np.broadcast_to(sequence.evaluate_labels(evolution="adc").get("NOISE", 0), len(counts))
    return list(counts[noise == 0].tolist())


def _check_agreement(wanted: Sequence[int], sizes: Sequence[int], is_segmented: bool, name: str) -> None:
    """A scanner may cut a long ADC into several readouts."""
    joins = is_segmented and sum(sizes) == sum(wanted) and np.isin(np.cumsum(wanted), np.cumsum(sizes)).all()
    if list(sizes) != wanted and not joins:
        told, held = (
            f"{len(one)} readouts of {'/'.join(map(str, sorted(set(one))[:4]))} samples" for one in (wanted, sizes)
        )
        raise InputError(
            f"{name!r} has {told}, but the data have {held}; give this scan's own sequence with --sequence."
        )


def _blocks(sequence: Any, rotations: Mapping[int, np.ndarray]) -> Iterator[Block]:
    known: dict[object, Block] = {}
    for number, events in sequence.block_events.items():
        duration_s = float(sequence.block_durations[number])
        rotation = rotations.get(number, UNTURNED)
        if (key := (*events, duration_s, rotation.tobytes())) not in known:
            known[key] = Block(sequence.get_block(number), duration_s, rotation)
        yield known[key]


class _Spins:
    """What they have been through, block by block. Times count from the latest excitation."""

    def __init__(self) -> None:
        self.now_s = self.trigger_s = self.clock_s = 0.0
        self.so_far = Integrals.zero()
        self.excitations: list[tuple[float, Pulse]] = []
        self.refocusings = 0
        self.trigger = -1
        self.labels: dict[str, int] = {}
        self.soft_delays: dict[str, bool] = {}
        self.saturates_fat = False
        self._recent_delays: list[str] = []

    def enter(self, block: Block) -> None:
        for label in block.labels:
            self.labels[label.label] = label.value + (
                self.labels.get(label.label, 0) if label.type == "labelinc" else 0
            )
        if block.waits_for_trigger:
            self.trigger += 1
            self.trigger_s = self.clock_s
        if block.soft_delay:
            self.soft_delays.setdefault(block.soft_delay, False)
            self._recent_delays.append(block.soft_delay)
        if block.pulse:
            self._feel(block.pulse)
        if len(block.sample_s):
            self.soft_delays |= dict.fromkeys(self._recent_delays, True)

    def _feel(self, pulse: Pulse) -> None:
        """Afterwards `so_far` is such that adding the pulse's whole block gives the right sums."""
        self.saturates_fat |= pulse.saturates_fat
        if pulse.use in ("excitation", "undefined"):
            self.excitations.append((self.clock_s + pulse.centre_s, pulse))
            self.now_s = -pulse.centre_s
            self.refocusings = 0
            self._recent_delays = []
            self.so_far = Integrals.zero().then(pulse.before, self.now_s, -1)
        elif pulse.use == "refocusing":
            self.refocusings += 1
            self.so_far = self.so_far.then(pulse.before, self.now_s).negated().then(pulse.before, self.now_s, -1)

    def leave(self, block: Block) -> None:
        self.so_far = self.so_far.then(block.whole, self.now_s)
        self.now_s += block.duration_s
        self.clock_s += block.duration_s


def _played(sequence: Any, rotations: Mapping[int, np.ndarray]) -> Played:
    spins = _Spins()
    paths = []
    times_ms = []
    rows = []
    labels = []
    for block in _blocks(sequence, rotations):
        spins.enter(block)
        if len(block.sample_s) and not spins.labels.get("NOISE"):
            paths.append(spins.so_far.area + block.areas)
            times_ms.append(1e3 * (spins.now_s + block.sample_s))
            labels.append(dict(spins.labels))
            _, moment, products = spins.so_far.then(block.to_readout, spins.now_s)
            offset_mm = spins.excitations[-1][1].offset_mm if spins.excitations else np.zeros(3)
            trigger_ms = 1e3 * (spins.clock_s + block.sample_s[0] - spins.trigger_s)
            latest = len(spins.excitations) - 1
            rows.append((latest, spins.refocusings, offset_mm, moment, products, spins.trigger, trigger_ms))
        spins.leave(block)
    if not (spins.excitations and paths and all(np.isfinite(path).all() for path in paths)):
        raise ValueError("it has no excitation, or no readout")
    excitation, refocusings, offsets_mm, moments, all_products, trigger, since_ms = map(
        np.array, zip(*rows, strict=True)
    )
    last = spins.excitations[-1][1]
    again = np.diff([time for time, pulse in spins.excitations if (pulse.offset_mm == last.offset_mm).all()])
    fov_m = np.resize(np.asarray(sequence.definitions.get("FOV", 0), float), 3)
    return Played(
        paths,
        times_ms,
        excitation,
        refocusings,
        offsets_mm,
        moments,
        all_products,
        trigger,
        since_ms,
        {name: np.array([one.get(name, 0) for one in labels], int) for name in spins.labels},
        1e3 * fov_m if ((fov_m > 0) & (fov_m < 10)).all() else None,
        1e3 * float(np.median(again)) if len(again) else None,
        round(last.flip_angle_deg, 2) or None,
        last.thickness_mm,
        spins.saturates_fat,
        spins.soft_delays,
    )
