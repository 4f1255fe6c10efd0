"""Gather the 2D slices that are to be solved as one stack."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress

from gadgets import PLAIN_IMAGES
from gadgets.applications import installed
from gadgets.intake.arrival.buffer import Key
from gadgets.intake.arrival.selected import Assembled
from gadgets.mrd.header import Header
from gadgets.pipeline.plans import candidates
from gadgets.settings import Settings
from recon.backends.cuda.backend import count_devices
from recon.errors import InputError
from recon.findings import collect_findings
from recon.options import Options

GPU_BATCH_SLICES = 8  # more would hold up the first image for little gain
GPU_BATCH_VOXELS = 1 << 19  # about as many as fill a GPU's threads


def takes_gpu(options: Options) -> bool:
    return options.device.startswith("cuda") or (options.device == "auto" and count_devices() > 0)


class Stacker:
    def __init__(self, header: Header, settings: Settings) -> None:
        self.header = header
        self.settings = settings
        self.sent: set[Key] = set()
        self.nbytes = 0  # of the k-space that waits
        self._stacks: dict[Hashable, dict[int, Assembled]] = defaultdict(dict)

    def add(self, arrivals: Iterable[Assembled]) -> Iterator[list[Assembled]]:
        """The stacks that these make full."""
        for part in arrivals:
            repetition = part.key.repetition
            slices = self.header.count("slice")
            kind = repetition, part.kspace.shape, part.kspace.coils, *part.encodes, *part.pose.axes.round(2).flat
            stack = self._stacks[kind]
            stack[part.key.slice] = part
            self._count_bytes()
            all_have_come = slices > 1 and len(stack) + sum(key.repetition == repetition for key in self.sent) >= slices
            if all_have_come or len(stack) >= self._size(part):
                yield self._send(kind)

    def finish(self) -> Iterator[list[Assembled]]:
        return map(self._send, list(self._stacks))

    def _send(self, kind: Hashable) -> list[Assembled]:
        stack = sorted(self._stacks.pop(kind).values(), key=lambda part: part.pose.height)
        self.sent.update(part.key for part in stack)
        self._count_bytes()
        return stack

    def _count_bytes(self) -> None:
        self.nbytes = sum(part.kspace.data.nbytes for stack in self._stacks.values() for part in stack.values())

    def _size(self, part: Assembled) -> float:
        """2D slices wait for each other if the application wants that, or to fill a GPU."""
        name = PLAIN_IMAGES
        with collect_findings(), suppress(InputError):  # the plan gives them
            name = next(iter(candidates(self.header, self.settings, [part])))
        options = self.settings.options_of(name)
        slices = self.header.count("slice")
        if part.space.matrix[1] > 1 or options.solver == "reference":
            return 1
        if installed()[name].slices_together:
            return slices if self.header.limit("slice") else math.inf
        if takes_gpu(options):
            return min(slices, GPU_BATCH_SLICES, GPU_BATCH_VOXELS // math.prod(part.kspace.shape))
        return 1
