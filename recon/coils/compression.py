"""Coil compression by principal components."""

from recon.backends import Array, backend_of
from recon.encodings.mixing import FEWEST

MOST = 16  # two vectors of the data step; beyond, ESPIRiT's kernel would have to shrink
LOST_SIGNAL = 1e-3  # of the energy: 0.05 % of the SNR


def compression_matrix(calibration: Array, noise: float, wanted: int | None) -> Array:
    """(virtual coil, coil), strongest first, from whitened (encode, coil, x, z, y) k-space."""
    xp = backend_of(calibration).xp
    coils = calibration.shape[1]
    if coils <= (wanted or FEWEST):
        return xp.eye(coils, dtype="c8")
    samples = xp.moveaxis(calibration, 1, 0).reshape(coils, -1)
    energies, directions = xp.linalg.eigh(samples @ samples.conj().T)
    if wanted is None:
        signal = xp.maximum(energies - noise**2 * samples.shape[1], 0)
        needed = int((xp.cumsum(signal) > LOST_SIGNAL * signal.sum()).sum())
        wanted = min(max(needed, FEWEST), MOST)
    return xp.ascontiguousarray(directions[:, ::-1][:, :wanted].conj().T)
