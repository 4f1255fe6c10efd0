"""A magnitude and a phase of each echo or set. Any scan can have these."""

from collections.abc import Mapping
from typing import ClassVar

from gadgets.applications.base import Application, Scan
from gadgets.mrd.header import for_label
from gadgets.mrd.roles import MAGNITUDE, PHASE, Role
from recon.findings import warn
from recon.methods.partial_fourier import PartialFourier
from recon.models.echoes import MHZ_PER_TESLA

FAT_HZ_PER_TESLA = 3.4 * MHZ_PER_TESLA  # its main peak
BLURRING_TURNS = 0.5  # between the centre of k-space and its edge: a blur of one voxel


class PartialFourierApplication(Application):
    roles: ClassVar[Mapping[str, Role]] = {"magnitude": MAGNITUDE, "phase": PHASE}
    method_type = PartialFourier

    def applies(self, scan: Scan) -> bool:
        return True

    def method_for(self, scan: Scan) -> PartialFourier:
        part = scan.parts[0]
        field_t = for_label(lambda: scan.field_t) or 0.0
        turns = FAT_HZ_PER_TESLA * field_t * abs(part.dwell_us) * 1e-6 * max(map(abs, part.kspace.sample_span()))
        if turns > BLURRING_TURNS and len(part.kspace.path_axes) > 1:
            warn(
                "off_resonance_blur",
                f"Fat gains {turns:.1f} turns on water along a readout, which blurs it",
                "only water/fat corrects that, so shorten the readout or suppress the fat",
            )
        return PartialFourier(scan.options, scan.protocol)


APPLICATION = PartialFourierApplication()
