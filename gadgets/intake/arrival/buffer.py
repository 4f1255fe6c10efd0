"""Collect readouts by slice and repetition, and tell when each is complete."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.store import Lines
from gadgets.intake.protocol.unsupported import TrajectoryCheck
from gadgets.mrd import readouts as flags
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Kind, Readout, Route, kind_of, route_of
from recon.errors import InputError

SIMILAR_COUNT = 0.8  # of an earlier slice's readouts; random masks and reference lines differ by less


class Key(NamedTuple):
    repetition: int
    slice: int


class SliceReadouts:
    """One slice or volume of one repetition, with all its echoes, sets, frames and averages."""

    def __init__(self, key: Key) -> None:
        self.key = key
        self.lines = Lines()
        self.flagged = False
        self.navigators = 0  # how many the scan had had by its latest readout
        self.taken = 0  # how many readouts it had when it was last handed on
        self.counters: set[tuple[int, int, int, int]] = set()
        self.places: set[tuple[int, int]] = set()
        self.images: set[tuple[int, int, int]] = set()  # the echoes, frames and sets that have shown up


class Buffer:
    """End flags are only hints. A slice is handed on early when the header or an earlier slice bears the hint out,
    and again if more of it arrives after all. Whatever is left is handed on when the stream ends.
    """

    def __init__(self, header: Header, separate_reference: bool, noise: NoiseScan | None, is_cartesian: bool) -> None:
        self.separate_reference = separate_reference
        self.has_phase_corrections = False
        self._navigators = 0
        self.earlier_noise = noise
        self._coil_labels = header.coil_labels
        self._check_trajectory = TrajectoryCheck() if is_cartesian else None
        self.own_noise: NoiseScan | None = None
        self.slices: dict[Key, SliceReadouts] = {}
        self.references: dict[int, SliceReadouts] = {}
        self.first_heads: dict[int, bytes] = {}  # by slice counter
        self.kinds: Counter[Kind] = Counter()
        self.nbytes = 0
        self._retired: set[Key] = set()
        self.has_finished_slices = False  # that still hold their readouts
        self.current: SliceReadouts | None = None  # of the latest imaging readout
        self.last_flags = 0  # of that readout, and of any others since
        self.usual_count = 0  # readouts in the latest complete slice
        self._expected = [header.count(name) for name in ("average", "contrast", "phase", "set")]
        self._extents = [header.limit(f"kspace_encoding_step_{axis}") for axis in (1, 2)]
        self._whole = math.prod([*self._expected, *(header.count(f"kspace_encoding_step_{axis}") for axis in (1, 2))])

    @property
    def noise(self) -> NoiseScan | None:
        return self.own_noise or self.earlier_noise

    @property
    def keys(self) -> set[Key]:
        """Of all units so far."""
        return {*self.slices, *self._retired}

    def add(self, readout: Readout) -> SliceReadouts | None:
        """Keep a readout. Returns a slice that has thereby proved complete."""
        route = route_of(readout.head)
        kind = kind_of(route)
        self.kinds[kind] += 1
        self.last_flags = route.flags | (0 if kind is Kind.IMAGING else self.last_flags)
        self.has_phase_corrections |= bool(route.flags & flags.PHASE_CORRECTION)
        self._navigators += bool(route.flags & flags.NAVIGATOR)
        if self._check_trajectory and kind is Kind.IMAGING and not route.flags & flags.SURFACE_COIL:
            self._check_trajectory(readout)
        if kind is Kind.NOISE:
            self.own_noise = NoiseScan.add(self.own_noise, readout, self._coil_labels)
        elif kind is Kind.REFERENCE and (self.separate_reference or route.encoding):
            self._add_reference(route, readout)
        elif kind is not Kind.AUXILIARY:
            return self._add_imaging(route, readout)
        elif route.flags & flags.END and (arrived := self.slices.get(Key(route.repetition, route.slice))):
            arrived.flagged = True
        return None

    def take_out_reference(self, arrived: SliceReadouts) -> None:
        """Move a slice's calibration-only lines to its slice's reference, as for all slices from now on."""
        self.separate_reference = True
        mixed = arrived.lines
        arrived.lines = Lines()
        after_navigator = set(mixed.after_navigator)
        for number, readout in enumerate(mixed):
            if number in after_navigator:
                arrived.lines.after_navigator.append(arrived.lines.count)
            if kind_of(route := route_of(readout.head)) is Kind.REFERENCE:
                self._add_reference(route, readout)
            else:
                arrived.lines.add(readout)
        self.nbytes -= mixed.nbytes - arrived.lines.nbytes

    def _add_reference(self, route: Route, readout: Readout) -> None:
        arrived = self.references.get(route.slice)
        if arrived is None or arrived.key.repetition != route.repetition:
            self.nbytes -= arrived.lines.nbytes if arrived else 0
            arrived = self.references[route.slice] = SliceReadouts(Key(route.repetition, route.slice))
        self.nbytes += arrived.lines.add(readout)

    def _add_imaging(self, route: Route, readout: Readout) -> SliceReadouts | None:
        if route.encoding:
            raise InputError("Imaging readouts use a second encoding space; split the scan into one file per encoding.")
        key = Key(route.repetition, route.slice)
        previous = self.current
        if previous is None or previous.key != key:
            if key in self._retired:
                raise InputError(
                    f"Readouts of slice {key.slice} in repetition {key.repetition} came long after its end flag; "
                    "set wait_for_end=on for this scan."
                )
            self.first_heads.setdefault(route.slice, readout.head)
            self.current = self.slices.get(key) or self.slices.setdefault(key, SliceReadouts(key))
        arrived = self.current
        assert arrived is not None
        if arrived.navigators != self._navigators:
            arrived.lines.after_navigator.append(arrived.lines.count)
            arrived.navigators = self._navigators
        self.nbytes += arrived.lines.add(readout)
        arrived.flagged = bool(route.flags & flags.END)
        arrived.counters.add((route.average, route.contrast, route.phase, route.set))
        arrived.images.add((route.contrast, route.phase, route.set))
        arrived.places.add((route.line, route.partition))
        return previous if previous and previous is not arrived and self.looks_complete(previous) else None

    def looks_complete(self, arrived: SliceReadouts) -> bool:
        if arrived.taken or not (arrived.flagged or arrived.lines.count == self._whole > 1):
            return False
        if arrived.lines.count != self.usual_count:
            if np.less([len(set(seen)) for seen in zip(*arrived.counters, strict=True)], self._expected).any():
                return False
            for seen, limit in zip(zip(*arrived.places, strict=True), self._extents, strict=True):
                used = np.unique(seen)
                slack = int(np.diff(used).max(initial=1))
                if limit and used[-1] + slack < limit.maximum:
                    return False
            if arrived.lines.count < self.usual_count * SIMILAR_COUNT:
                return False
        self.usual_count = arrived.lines.count
        return True

    def forget_readouts(self) -> None:
        """Free them all, once they are k-space. What is known of the scan stays."""
        self.slices = {}
        self.references = {}
        self.current = None

    def retire_before(self, key: Key) -> None:
        """Free what was handed on two repetitions ago."""
        self.has_finished_slices = True
        self._retire([old for old in self.slices if old.slice == key.slice and old.repetition < key.repetition - 1])

    def retire_finished(self) -> None:
        self.has_finished_slices = False
        self._retire(list(self.slices))

    def _retire(self, keys: list[Key]) -> None:
        for key in keys:
            if self.slices[key].taken == self.slices[key].lines.count:
                self.nbytes -= self.slices.pop(key).lines.nbytes
                self._retired.add(key)

    def remaining(self) -> list[SliceReadouts]:
        return [arrived for _, arrived in sorted(self.slices.items()) if arrived.taken != arrived.lines.count]
