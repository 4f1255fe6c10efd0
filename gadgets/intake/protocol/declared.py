"""How a scan was set up, as the header and the settings tell."""

import math

import numpy as np

from gadgets.intake.protocol.space import Space, has_placeholder_limits, read_spaces
from gadgets.intake.protocol.unsupported import check_flat_top, check_header
from gadgets.intake.protocol.vendors import PULSEQ, vendor_of
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.compose import findings_in
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD
from recon.findings import report, warn

FINEST_ENCODING = 1.4  # times the recon resolution; no scan is acquired much finer than it is shown
ASSUMED_GEOMETRY = "PhaseCycleAssumedGeometry"  # a user parameter of the headers that we write


class DeclaredProtocol:
    def __init__(
        self, header: Header, settings: IntakeSettings, first_head: bytes | None = None, is_sketch: bool = False
    ) -> None:
        """`first_head` is that of an imaging readout, once one has come. A sketch places only one channel's lines."""
        check_header(header)
        report(findings_in(header))
        self.header = header
        self.settings = settings
        self.is_sketch = is_sketch
        self.vendor = vendor_of(header)
        self.mirrored = self.vendor.mirrored if settings.mirror is None else settings.mirror
        self.sign_sets_place = bool(header.parameter(PULSEQ)) and settings.mirror is None
        self.trajectory = settings.trajectory_of(header)
        self.is_cartesian = self.trajectory == "cartesian"
        self.encoded, self.recon = read_spaces(header, settings)
        if header.parameter(ASSUMED_GEOMETRY) and not settings.encoded_fov_mm:
            warn(
                "assumed_geometry",
                f"The file has no geometry, so {self.encoded} is assumed",
                "encoded_fov_mm=x,y,z gives the true size",
            )
        if first_head and self.is_cartesian and not settings.trajectory:
            check_flat_top(header, np.frombuffer(first_head, HEAD)[0])
        if settings.encoded_matrix:
            return
        if not self.is_cartesian:
            self.encoded = _plausible_space(self.encoded, self.recon)
        elif first_head and not has_placeholder_limits(header):
            self.encoded = _with_oversampling(self.encoded, self.recon, np.frombuffer(first_head, HEAD)[0])


def _with_oversampling(encoded: Space, recon: Space, head: np.void) -> Space:
    """Twice as wide, if the header shows no oversampling and the readout's longer side reaches that far."""
    nx, nz, ny = encoded.matrix
    width, depth, height = encoded.fov_mm
    count = int(head["number_of_samples"])
    centre = int(head["center_sample"])
    is_doubled = count == 2 * nx or (1.25 * nx <= count < 2 * nx and max(centre, count - centre) == nx)
    if not (is_doubled and math.isclose(width, recon.fov_mm[0], rel_tol=0.02)):
        return encoded
    warn(
        "hidden_oversampling",
        "The readouts are twice as long as the header says, so they are taken to be oversampled",
        "encoded_matrix and encoded_fov_mm override it",
    )
    return Space((2 * nx, nz, ny), (2 * width, depth, height))


def _plausible_space(encoded: Space, recon: Space) -> Space:
    """The encoded space, unless its matrix counts the samples or the shots: that would shrink or stretch the image."""
    x, _, y = encoded.voxel_mm
    recon_x, _, recon_y = recon.voxel_mm
    true_x = recon_x if x < recon_x / FINEST_ENCODING else x
    true_y = true_x * recon_y / recon_x
    if true_x == x and math.isclose(true_y, y, rel_tol=0.02):
        return encoded
    warn(
        "encoded_space_overruled",
        f"The encoded space ({encoded}) does not suit the recon space, so the trajectories are taken to resolve "
        f"{true_x:.3g} x {true_y:.3g} mm",
        "encoded_matrix overrides it",
    )
    nx, ny = (max(round(fov / voxel), 1) for fov, voxel in ((encoded.fov_mm[0], true_x), (encoded.fov_mm[2], true_y)))
    return Space((nx, encoded.matrix[1], ny), (nx * true_x, encoded.fov_mm[1], ny * true_y))
