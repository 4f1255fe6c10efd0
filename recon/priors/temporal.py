"""A prior across cardiac frames."""

import math
from dataclasses import dataclass, field

from recon.backends import Array, backend_of, batches
from recon.priors import Prior

SAMPLED_VOXELS = 30_000  # a thousand for each frame of a usual cine
MIXED_VALUES = 250_000  # at a time, so that their frames stay in the cache
SOLVERS_PERIOD = 4


@dataclass(eq=False)
class TemporalPrior:
    """A spatial prior on the temporal principal components of a cine. Call it as prior(threshold, values).

    It takes and returns float32 or complex64 (..., frame, x, z, y) arrays, and learns real components from them. The
    pulse, however sharp, gathers in a few strong ones that shrinkage spares, while noise and aliasing spread over all.
    No frame is first or last.

    Args:
        spatial: Gets the same array, with components in place of frames.
        weights: Real (x, z, y): how much each voxel counts in learning the components. By default all alike.
        period: The components are learnt anew at every so many calls. They change slowly within one solve.
    """

    spatial: Prior
    weights: Array | None = None
    period: int = 1
    _calls: int = field(default=0, init=False, repr=False)

    def __call__(self, threshold: float, values: Array) -> Array:
        xp = backend_of(values).xp
        frames = values.shape[-4]
        if frames == 1:
            return self.spatial(threshold, values)
        kind = "c8" if values.dtype.kind == "c" else "f4"
        values = xp.ascontiguousarray(values, kind)
        series = values.reshape(-1, frames, math.prod(values.shape[-3:]))
        if self._calls % self.period == 0:
            self._components = self._components_of(series)
        self._calls += 1
        _mix_frames(self._components.T, series)
        values = xp.ascontiguousarray(self.spatial(threshold, values), kind)
        _mix_frames(self._components, values.reshape(series.shape))
        return values

    def _components_of(self, series: Array) -> Array:
        backend = backend_of(series)
        step = series.shape[-1] // SAMPLED_VOXELS | 1
        weights = 1 if self.weights is None else self.weights.reshape(-1)[::step]

        def products(some: slice) -> Array:
            sample = backend.xp.ascontiguousarray(series[some, :, ::step] * weights, series.dtype)
            # The weak components lie close together, and float32's rounding would mix them.
            sample = sample.view("f4").astype("f8")
            return (sample @ sample.transpose(0, 2, 1)).sum(axis=0)

        parts = batches(backend, len(series), series[0, :, ::step].size)
        return backend.xp.linalg.eigh(sum(backend.map(products, parts)))[1].astype("f4")


def _mix_frames(matrix: Array, series: Array) -> None:
    backend = backend_of(series)
    series = series.view("f4")  # real and imaginary parts are mixed alike

    def mix(voxels: slice) -> None:
        series[..., voxels] = matrix @ series[..., voxels]

    backend.map(mix, batches(backend, series.shape[-1], series[..., 0].size, MIXED_VALUES))
