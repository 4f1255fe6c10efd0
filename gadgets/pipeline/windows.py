"""The range of values in which a series is first shown."""

from collections.abc import Mapping

import numpy as np

from gadgets.mrd.roles import Role

ROUND = np.outer(10.0 ** np.arange(-4, 6), [1, 1.5, 2, 3, 4, 5, 6, 8]).ravel()
SAMPLES = 50_000  # of the values, which fix a quantile well enough
UNBOUNDED = "r2star", "field_map"  # no one window suits all patients
DIMMEST = 0.15  # of the brightest series. A dimmer one holds only noise, as a water phantom's fat does
Window = tuple[float, float]


def sample_of(values: np.ndarray, role: Role) -> np.ndarray:
    """Without masked ones, which are 0 or NaN."""
    sample = values.flat[:: values.size // SAMPLES | 1]
    return np.asarray(sample[np.isfinite(sample) & (abs(sample) > 1e-4 * role.is_masked)])


def brightness_of(volume: np.ndarray) -> float:
    """The level of bright tissue."""
    return float(np.quantile(volume.flat[:: volume.size // SAMPLES | 1], 0.995))


def unbounded_window(known: np.ndarray, role: Role) -> Window:
    if not known.size:
        return role.window
    top = float(ROUND[min(np.searchsorted(ROUND, 1.2 * np.quantile(abs(known), 0.95)), len(ROUND) - 1)])
    return -top if role.window[0] < 0 else 0, top


def windows_of(volumes: Mapping[str, np.ndarray], roles: Mapping[str, Role]) -> dict[str, Window]:
    """Of those roles whose window depends on their values. Fat is often five times as bright as water."""
    levels = {name: brightness_of(volume) for name, volume in volumes.items() if not roles[name].unit}
    windows: dict[str, Window] = {name: (0, max(own, DIMMEST * max(levels.values()))) for name, own in levels.items()}
    maps = [name for name in UNBOUNDED if name in volumes and roles[name].unit]
    return windows | {name: unbounded_window(sample_of(volumes[name], roles[name]), roles[name]) for name in maps}
