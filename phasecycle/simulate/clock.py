"""What changes while the simulated scanner measures: the spins during a readout, and the breath between spokes."""

import math

import numpy as np

INSTANT_US = 0.01  # a dwell time in which nothing happens
# As in one plane of a stack of stars.
BREATH_S = 4.0
SPOKE_S = 0.1
BREATHING_STATES = 5


def moments(lags_ms: np.ndarray, fastest_hz: float) -> list[tuple[float, np.ndarray]]:
    """Chebyshev times, and each one's share of every sample: together exact to a part in a thousand."""
    half = float(np.ptp(lags_ms)) / 2
    angle = 2e-3 * math.pi * fastest_hz * half
    count = next(n for n in range(1, 150) if 2 * (angle / 2) ** n / math.factorial(n) < 1e-3)
    if count == 1:
        return [(0.0, np.ones(len(lags_ms), "f4"))]
    from scipy.interpolate import BarycentricInterpolator  # slow to import, and a server's warm-up has no use for it

    times = lags_ms.min() + half * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count))
    shares = BarycentricInterpolator(times, np.eye(count))(lags_ms).T.astype("f4")
    return list(zip(times.tolist(), shares, strict=True))


def breath(spokes: int) -> np.ndarray:
    """From 0 at the end of expiration to 1, in a few steps."""
    depth = np.sin(np.pi * np.arange(spokes) * SPOKE_S / BREATH_S) ** 4
    return np.asarray(np.rint(depth * (BREATHING_STATES - 1)) / (BREATHING_STATES - 1))
