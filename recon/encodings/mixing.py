"""Virtual coils: mixtures of the real ones."""

from recon.backends import Array, backend_of, batches

FEWEST = 8  # the data step takes eight coils at once, so fewer save nothing
LOST_BY_PLANES = 5e-3  # the coil maps are known by then, and what is lost costs only a little noise


def mix_coils(matrix: Array, data: Array) -> Array:
    """Apply a matrix along axis 1."""
    if data.shape[2:] == (1,):
        return (data[:, :, 0] @ matrix.T)[:, :, None]
    return (matrix @ data.reshape(*data.shape[:2], -1)).reshape(len(data), len(matrix), *data.shape[2:])


def plane_compression(profiles: Array, noise: float) -> Array | None:
    """(x, FEWEST, coil) matrices from whitened (line, coil, x) profiles; nothing if they would lose too much.

    Fewer coils see any one plane across the readout than see the volume (Zhang et al., Magn Reson Med 2013;69:571).
    """
    xp = (backend := backend_of(profiles)).xp

    def components(some: slice) -> tuple[Array, Array]:
        planes = xp.ascontiguousarray(profiles[:, :, some].transpose(2, 1, 0))
        return tuple(xp.linalg.eigh(planes @ planes.conj().transpose(0, 2, 1)))

    parts = backend.map(components, batches(backend, profiles.shape[2], profiles[:, :, 0].size))
    energies, directions = (xp.concatenate(one) for one in zip(*parts, strict=True))
    signal = xp.maximum(energies - noise**2 * len(profiles), 0)
    if float(signal[:, :-FEWEST].sum()) > LOST_BY_PLANES * float(signal.sum()):
        return None
    return xp.ascontiguousarray(directions[:, :, -FEWEST:].conj().transpose(0, 2, 1))


def mixed_maps(by_plane: Array, maps: Array) -> Array:
    backend = backend_of(maps)
    sets, coils, nx, nz, ny = maps.shape
    mixed = backend.xp.empty((sets, by_plane.shape[1], nx, nz * ny), "c8")

    def mix(planes: slice) -> None:
        part = maps.reshape(sets, coils, nx, -1)[:, :, planes].transpose(0, 2, 1, 3)
        mixed[:, :, planes] = (by_plane[planes] @ part).transpose(0, 2, 1, 3)

    backend.map(mix, batches(backend, nx, coils * nz * ny))
    return mixed.reshape(sets, -1, nx, nz, ny)
