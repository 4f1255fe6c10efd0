"""What a report leaves out of a large scan. Whole images go first, since those that stay then measure exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

FEWEST_KEPT = 3  # slices, and repetitions
BYTES_PER_VALUE = 4 * 4 / 3  # float32, as base64
Shape = tuple[int, ...]  # repetitions, echoes or sets, frames, slices, rows, columns


def kept(count: int, step: int) -> range:
    """Every step-th, and always the middle one."""
    return range(count // 2 % step, count, step)


@dataclass(frozen=True)
class Thinning:
    """Steps between what is kept. Frames and echoes all stay: a flow curve needs them."""

    slices: int = 1
    repetitions: int = 1
    pixels: int = 1

    @classmethod
    def to_fit(cls, shapes: Sequence[Shape], most_bytes: float) -> "Thinning":
        thinning = cls()
        for name, axis in (("slices", 3), ("repetitions", 0), ("pixels", 5)):
            longest = max(shape[axis] for shape in shapes)
            while thinning.size(shapes) > most_bytes and len(kept(longest, getattr(thinning, name) + 1)) >= FEWEST_KEPT:
                thinning = replace(thinning, **{name: getattr(thinning, name) + 1})
        return thinning

    def size(self, shapes: Sequence[Shape]) -> float:
        steps = self.repetitions, 1, 1, self.slices, self.pixels, self.pixels
        counts = (math.prod(len(kept(*axis)) for axis in zip(shape, steps, strict=True)) for shape in shapes)
        return BYTES_PER_VALUE * sum(counts)

    def describe(self, most_bytes: float) -> str:
        steps = {"slice": self.slices, "repetition": self.repetitions, "row and column": self.pixels}
        parts = [f"one {name} in {step}" for name, step in steps.items() if step > 1]
        if not parts:
            return ""
        effect = "Measurements are therefore rough." if self.pixels > 1 else "The images that it holds are whole."
        return (
            f"To stay near {most_bytes / 1e6:g} MB, this page holds only {' and '.join(parts)}. {effect} "
            "For more, run phasecycle report with a larger --size-mb."
        )
