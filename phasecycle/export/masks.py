"""The pixels that hold no measurement. Up to format 4, they are not NaN but 0 in every map."""

import numpy as np

from phasecycle.export.series import Series

ROUNDING = 1e-4  # that an integer's slope and intercept leave of 0


class Masks:
    """A true fat fraction may be 0 too, but hardly together with the field and the decay."""

    def __init__(self) -> None:
        self._zeros: dict[tuple[int, ...], np.ndarray] = {}

    def add(self, series: Series) -> None:
        is_format_1 = series.first.text("PhaseCycleVersion") == "0.1.0" and "PhaseCycleMisfit" not in series.first.meta
        if series.role.is_masked and not (is_format_1 and series.first.role == "r2star"):  # it left R2* unmasked
            zeros = ~(abs(series.values(range(series.shape[3]))) > ROUNDING)
            self._zeros[_key(series)] = zeros & self._zeros.get(_key(series), True)

    def of(self, series: Series) -> np.ndarray:
        """Shaped as its values."""
        return self._zeros[_key(series)]


def _key(series: Series) -> tuple[int, ...]:
    return series.slab, *series.shape, *series.first.pixels.shape
