"""Calibration data from outside a slice: a separate reference scan, or neighbouring repetitions."""

from collections.abc import Sequence

import numpy as np

from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.store import Lines
from gadgets.intake.cartesian.assembly import assemble_cartesian
from gadgets.intake.protocol.declared import DeclaredProtocol
from recon.backends import centred_fft
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import WIDEST
from recon.errors import InputError
from recon.findings import collect_findings, report


def pool_centres(centres: Sequence[CartesianKSpace]) -> CartesianKSpace:
    """Centres of one shape as the frames of one k-space, so that they fill each other's gaps."""
    last = centres[-1]
    return last.from_frames([part for part in centres if part.shape == last.shape and part.coils == last.coils])


def assemble_reference(lines: Lines, protocol: DeclaredProtocol, imaging: Assembled) -> CartesianKSpace:
    """A short readout may lack the oversampling, or the resolution. The reading that outlines the same object wins."""
    assert imaging.centre
    readings = []
    outline = _outline(imaging.centre)
    for short_lacks_oversampling in (False, True):
        with collect_findings() as findings:
            reading = assemble_cartesian(Selected(lines, protocol, is_reference=True), short_lacks_oversampling)
        readings.append((_matching_reference(reading, imaging), findings))
        if lines.heads()["number_of_samples"].max() >= 0.9 * protocol.encoded.matrix[0]:
            break
    reference, findings = max(readings, key=lambda reading: _outline(reading[0]) @ outline)
    report(findings)
    return reference


def _outline(kspace: CartesianKSpace) -> np.ndarray:
    """The object's shadow along the readout, at low resolution and of unit norm."""
    centre = kspace.crop(kspace.central_box(WIDEST))
    profiles = centred_fft(centre.data, [-1], inverse=True).astype("c16")
    shadow = np.sqrt((abs(profiles) ** 2).sum(axis=(0, 1)))
    shadow = np.interp(np.linspace(0, 1, WIDEST), np.linspace(0, 1, len(shadow)), shadow)
    return np.asarray(shadow / (np.linalg.norm(shadow) + 1e-300))


def _matching_reference(reference: Assembled, imaging: Assembled) -> CartesianKSpace:
    """The reference's k-space, once it is known to show the same coils over the same field of view."""
    flat = [n == 1 for n in imaging.space.matrix]
    same_view = np.isclose(reference.space.fov_mm, imaging.space.fov_mm, rtol=0.04) | flat
    same_axes = flat == [n == 1 for n in reference.space.matrix]
    if reference.kspace.coils != imaging.kspace.coils or not (same_view.all() and same_axes):
        raise InputError(
            f"The calibration scan ({reference.kspace.coils} channels, {reference.space}) does not match the "
            "imaging scan "
            f"({imaging.kspace.coils} channels, {imaging.space}); acquire both over one field of view with one coil."
        )
    assert reference.centre
    return reference.centre
