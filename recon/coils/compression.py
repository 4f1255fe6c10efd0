"""Coil compression by principal components."""

from recon.backends import Array, backend_of

FEWEST, MOST = 8, 16
LOST_SIGNAL = 1e-3
LOST_BY_PLANES = 5e-3  # the coil maps are known by then, and what is lost costs only a little noise


def compression_matrix(calibration: Array, noise: float, wanted: int | None) -> Array:
    """(virtual coil, coil), strongest first, from whitened (encode, coil, x, z, y) k-space."""
    xp, coils = backend_of(calibration).xp, calibration.shape[1]
    if coils <= (wanted or FEWEST):
        return xp.eye(coils, dtype="c8")
    samples = xp.moveaxis(calibration, 1, 0).reshape(coils, -1)
    energies, directions = xp.linalg.eigh(samples @ samples.conj().T)
    if wanted is None:
        signal = xp.maximum(energies - noise**2 * samples.shape[1], 0)
        needed = int((xp.cumsum(signal) > LOST_SIGNAL * signal.sum()).sum())
        wanted = min(max(needed, FEWEST), MOST)
    return xp.ascontiguousarray(directions[:, ::-1][:, :wanted].conj().T)


def plane_compression(profiles: Array, noise: float) -> Array | None:
    """(x, FEWEST, coil) matrices from whitened (line, coil, x) profiles; nothing if they would lose too much.

    Fewer coils see any one plane across the readout than see the volume (Zhang et al., Magn Reson Med 2013;69:571).
    """
    xp = backend_of(profiles).xp
    planes = xp.ascontiguousarray(profiles.transpose(2, 1, 0))
    energies, directions = xp.linalg.eigh(planes @ planes.conj().transpose(0, 2, 1))
    signal = xp.maximum(energies - noise**2 * len(profiles), 0)
    if float(signal[:, :-FEWEST].sum()) > LOST_BY_PLANES * float(signal.sum()):
        return None
    return xp.ascontiguousarray(directions[:, :, -FEWEST:].conj().transpose(0, 2, 1))
