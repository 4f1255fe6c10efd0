"""Take the divergence that noise explains out of a velocity field."""

from collections.abc import Sequence

from recon.backends import Array, backend_of, batches

STEPS = 4  # each reaches two voxels further, and noise is local


def remove_weak_divergence(velocities: Array, voxel_size: Sequence[float], noise: float) -> None:
    """Descend on the squared divergence of (3, volume, x, z, y) velocities, in place.

    Central differences suit components sampled at one point, which divergence-free wavelets only approximate.
    Divergence well above the `noise` of a component is real, as where a vessel leaves the volume, and stays.
    """
    backend = backend_of(velocities)
    xp = backend.xp
    scales = [float(min(voxel_size) / size / 2) for size in voxel_size]
    gain = 2 * sum(scale**2 for scale in scales)  # the variance of the divergence of unit noise

    def slope(values: Array, axis: int) -> Array:
        return (xp.roll(values, -1, axis - 3) - xp.roll(values, 1, axis - 3)) * scales[axis]

    def clean(volumes: slice) -> None:
        field = velocities[:, volumes]
        weight = None
        for _ in range(STEPS):
            divergence = sum(slope(field[axis], axis) for axis in range(3))
            if weight is None:
                excess = xp.minimum(divergence**2 / (gain * noise**2 + 1e-20), 1e6)
                weight = 0.75 / gain / (1 + excess**2)
            for axis in range(3):
                field[axis] += slope(weight * divergence, axis)

    backend.map(clean, batches(backend, velocities.shape[1], velocities[0, 0].size))
