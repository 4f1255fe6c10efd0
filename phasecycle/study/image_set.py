"""The series of a scan that show the same slices, as arrays to measure in."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from phasecycle.export.masks import Masks
from phasecycle.export.series import Series
from phasecycle.study.sections import Grid

ERROR_MAPS = "_noise", "_offset"  # how their roles end


class ImageSet:
    def __init__(self, all_series: Sequence[Series]) -> None:
        """Series that have other slices than the first, as an aborted scan's may, are left out."""
        self.grid = Grid(all_series[0])
        self._masks = Masks()
        alike = [series for series in all_series if (series.shape[3], *series.first.pixels.shape) == self.grid.shape]
        self.series = {series.first.role or series.name: series for series in alike}
        self._values: dict[str, np.ndarray] = {}
        for series in alike:
            self._masks.add(series)

    def values(self, role: str) -> np.ndarray:
        """(repetition, echo or set, frame, voxel); NaN where masked or missing."""
        if role not in self._values:
            values = (series := self.series[role]).values(range(series.shape[3]))
            if series.role.is_masked:
                values[self._masks.of(series)] = np.nan
            self._values[role] = values.reshape(*series.shape[:3], -1)
        return self._values[role]

    @cached_property
    def has_flow(self) -> bool:
        return any(role in self.series for role in ("velocity_read", "velocity_phase", "velocity_slice"))

    @property
    def maps(self) -> list[str]:
        """The roles whose means are worth a row: the maps, or in a scan without any the intensities."""
        roles = {name: series.role for name, series in self.series.items() if not name.endswith(ERROR_MAPS)}
        maps = [name for name, role in roles.items() if role.unit and not role.is_angle and name != "fit_error"]
        maps.sort(key=lambda name: name == "field_map")
        return maps or [name for name, role in roles.items() if not role.unit]

    def name_image(self, role: str, place: tuple[int, ...]) -> str:
        """Its repetition, echo or set, and frame, as far as `place` goes and there are several."""
        series = self.series[role]
        names = ("repetition", "echo or set", "frame")
        return ", ".join(f"{name} {step}" for name, step, n in zip(names, place, series.shape, strict=False) if n > 1)
