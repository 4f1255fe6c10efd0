"""The pixels that hold no measurement. Images cannot carry a mask, so such pixels are 0 in every map."""

import numpy as np

from phasecycle.export.stacks import Stack

ROUNDING = 1e-4  # that an integer's slope and intercept leave of 0


class Masks:
    """A true fat fraction may be 0 too, but hardly together with the field and the decay."""

    def __init__(self) -> None:
        self._zeros: dict[tuple[int, ...], np.ndarray] = {}

    def add(self, stack: Stack) -> None:
        if stack.role.is_masked:
            zeros = ~(abs(stack.values(range(stack.shape[3]))) > ROUNDING)
            self._zeros[_key(stack)] = zeros & self._zeros.get(_key(stack), True)

    def of(self, stack: Stack) -> np.ndarray:
        """Shaped as its values."""
        return self._zeros[_key(stack)]


def _key(stack: Stack) -> tuple[int, ...]:
    return stack.slab, *stack.shape, *stack.first.pixels.shape
