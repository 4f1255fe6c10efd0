"""What a .seq file plays, readout by readout. PyPulseq reads it."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.xmltext import decode_text
from recon.errors import InputError, name_error, reading

MOST_SAMPLES = 10**8  # in all; PyPulseq holds some hundred bytes for each


@dataclass(frozen=True)
class Played:
    """One entry for each ADC event that is not labelled as noise. Axes are those of the gradients."""

    paths: list[np.ndarray]  # (sample, 3), in 1/m
    times_ms: list[np.ndarray]  # of the samples, since the excitation
    excitation: np.ndarray  # the number of the latest; -1 before the first
    refocusings: np.ndarray  # since then
    offset_mm: np.ndarray  # (readout, 3): where that excitation's frequency puts its slice
    labels: dict[str, np.ndarray]
    fov_mm: np.ndarray | None
    tr_ms: float | None
    flip_angle_deg: float | None
    is_segmented: bool  # the scanner cuts a long ADC into several readouts


def read_sequence(path: Path) -> Played:
    if not find_spec("pypulseq"):
        raise InputError(f"{path.name!r} is a Pulseq sequence; install phasecycle with its pulseq extra.")
    with reading(path):
        text = decode_text(path.read_bytes())
    if "[VERSION]" not in text or "[BLOCKS]" not in text:
        raise InputError(f"{path.name!r} is no Pulseq sequence; give the .seq file that the scanner ran.")
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _played(_parsed(text))
    except Exception as error:  # PyPulseq raises whatever a file leads it to
        raise InputError(
            f"PyPulseq cannot read {path.name!r} ({name_error(error)}); give the file that the scanner ran, or try a "
            "newer PyPulseq."
        ) from error


def _parsed(text: str) -> Any:
    from pypulseq import Sequence

    if sum(map(float, re.findall(r"num_samples\s+(\d+)", text))) > MOST_SAMPLES:
        raise ValueError("its shapes have too many samples")
    with tempfile.TemporaryDirectory() as folder:  # it takes only a path, and only plain lines
        (copy := Path(folder) / "plain.seq").write_bytes(
            "\n".join([*text.splitlines(), "", ""]).encode("ascii", "replace")
        )
        (sequence := Sequence()).read(str(copy), detect_rf_use=True)
    return sequence


def _played(sequence: Any) -> Played:
    blocks = [sequence.get_block(number) for number in sequence.block_events]
    counts = [int(block.adc.num_samples) for block in blocks if block.adc is not None]
    if not 0 < sum(counts) <= MOST_SAMPLES or min(counts) < 1:
        raise ValueError(f"it has {sum(counts)} samples")
    points, _, _, _, times = sequence.calculate_kspace()
    excited, (hertz, _), refocused, _ = map(np.asarray, sequence.rf_times())
    if not (len(excited) and np.isfinite(points).all()):
        raise ValueError("it has no excitation, or samples during one")
    ends = np.cumsum(counts)
    starts = times[ends - counts]
    excitation = np.searchsorted(excited, starts) - 1
    offset_mm = _slice_offsets(sequence, excited, hertz)
    labels = {
        name: np.broadcast_to(values, len(counts)) for name, values in sequence.evaluate_labels(evolution="adc").items()
    }
    kept = np.flatnonzero(labels.get("NOISE", np.zeros(len(counts))) == 0)
    paths = np.split(points.T, ends[:-1])
    since = np.split(times - excited[excitation].repeat(counts), ends[:-1])
    fov_m = np.resize(np.asarray(sequence.definitions.get("FOV", 0), float), 3)
    pulse = [block.rf for block in blocks if block.rf is not None and block.rf.use in ("excitation", "undefined")][-1]
    turns = abs(np.sum((pulse.signal[1:] + pulse.signal[:-1]) / 2 * np.diff(pulse.t)))
    again = np.diff(excited[(offset_mm == offset_mm[-1]).all(axis=1)])
    return Played(
        [paths[i] for i in kept],
        [1e3 * since[i] for i in kept],
        excitation[kept],
        (np.searchsorted(refocused, starts) - np.searchsorted(refocused, excited[excitation]))[kept],
        offset_mm[excitation[kept]],
        {name: values[kept].astype(int) for name, values in labels.items()},
        1e3 * fov_m if ((fov_m > 0) & (fov_m < 10)).all() else None,
        1e3 * float(np.median(again)) if len(again) else None,
        round(360 * float(turns), 2) or None,
        "MaxAdcSegmentLength" in sequence.definitions,
    )


def _slice_offsets(sequence: Any, excited: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    waves = sequence.get_gradients()
    hz_per_m = np.nan_to_num(np.array([0 * excited if wave is None else wave(excited) for wave in waves]).T)
    squares = (hz_per_m**2).sum(axis=1, keepdims=True)
    return np.asarray(np.round(1e3 * hertz[:, None] * hz_per_m / np.where(squares > 1, squares, np.inf), 2))
