"""How a scan was set up, as the header and the settings tell."""

import math

from gadgets.intake.protocol.space import Space, read_spaces
from gadgets.intake.protocol.unsupported import check_header
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from recon.errors import warn

FINEST_ENCODING = 1.4  # times the recon resolution; no scan is acquired much finer than it is shown


class Claims:
    def __init__(self, header: Header, settings: IntakeSettings) -> None:
        check_header(header)
        self.header, self.settings, self.vendor = header, settings, vendor_of(header)
        self.mirrored = self.vendor.mirrored if settings.mirror is None else settings.mirror
        self.is_cartesian = header.trajectory == "cartesian"
        self.encoded, self.recon = read_spaces(header, settings)
        if not (self.is_cartesian or settings.encoded_matrix):
            self.encoded = _plausible_space(self.encoded, self.recon)


def _plausible_space(encoded: Space, recon: Space) -> Space:
    """The encoded space, unless its matrix counts the samples or the shots: that would shrink or stretch the image."""
    (x, _, y), (recon_x, _, recon_y) = encoded.voxel_mm, recon.voxel_mm
    true_x = recon_x if x < recon_x / FINEST_ENCODING else x
    true_y = true_x * recon_y / recon_x
    if true_x == x and math.isclose(true_y, y, rel_tol=0.02):
        return encoded
    warn(
        f"The encoded space ({encoded}) does not suit the recon space, so the trajectories are taken to resolve "
        f"{true_x:.3g} x {true_y:.3g} mm; encoded_matrix overrides it."
    )
    nx, ny = (max(round(fov / voxel), 1) for fov, voxel in ((encoded.fov_mm[0], true_x), (encoded.fov_mm[2], true_y)))
    return Space((nx, encoded.matrix[1], ny), (nx * true_x, encoded.fov_mm[1], ny * true_y))
