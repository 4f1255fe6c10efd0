"""Echo images as the k-space of one coil, so that they take the same way as raw data."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gadgets.intake.protocol.vendors import vendor_of
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.compose import header_of, limit, space, with_parameters
from gadgets.mrd.files import Source
from gadgets.mrd.header import Header
from gadgets.mrd.limits import check_matrix, check_memory
from gadgets.mrd.readouts import LAST_IN_MEASUREMENT, Readout, heads_for
from gadgets.mrd.upright import READ_DOWNWARDS
from phasecycle.readers.echo_images.folders import is_nifti
from phasecycle.readers.echo_images.pairing import paired
from phasecycle.readers.echo_images.planes import Plane
from recon.backends import centred_fft
from recon.errors import InputError
from recon.findings import note, warn
from recon.methods.water_fat.trials import likelier_precession
from recon.protocol import EchoProtocol
from recon.withholding import FRACTION, NUMBERS, withhold

COPIES = 4  # of the complex echoes, while they are read and then are k-space
LATE_ECHO_MS = 10  # by when 5 Hz turn the phase by a third of a radian
FLAT_PHASE = 0.95  # its mean cosine, which is that of such an angle


class EchoImages(Source):
    def __init__(
        self, files: Sequence[Path], group: str | None, settings: IntakeSettings, given: Collection[str]
    ) -> None:
        """`group` lists the numbers of the series to use. `given` names the settings that the user has set."""
        if group and not re.fullmatch(r"\d{1,9}([ ,;]+\d{1,9})*", group, re.ASCII):
            raise InputError("For images, --group takes the numbers of series; write them as 7,8.")
        scan = paired(_planes(files), {int(word) for word in re.findall(r"\d+", group or "")}, settings.te_ms or ())
        self._file = ExitStack()
        self._planes = [row[0] for row in scan.planes[0]]
        first = scan.planes[0][0][0]
        te_ms = [one.te_ms for one in scan.planes[0][0]]
        rows, columns = first.shape
        check_matrix("encoded", (columns, len(self._planes), rows))
        self.count = len(self._planes) * len(te_ms) * rows
        check_memory(COPIES * 8.0 * self.count * columns, settings.memory_limit)
        self._echoes = scan.echoes()
        if first.is_read_downwards:  # a bipolar train's phase errors lie along the readout
            self._planes = [plane.transposed() for plane in self._planes]
            self._echoes = self._echoes.swapaxes(2, 3)
        self.header = _header(self._planes[0], te_ms, len(self._planes))
        if first.is_read_downwards:
            self.header = with_parameters(self.header, {READ_DOWNWARDS: 1.0})
        if not self._echoes.any():
            raise InputError("The echo images hold only zeros; export them again.")
        self.settings = {"mirror": "off", "alternating_signs": "none"}  # images lie as their tags say
        self.settings |= {"echo_magnitude": "on"}
        warn(
            "echo_images", "The maps come from the scanner's echo images, with whatever it did to their phase and noise"
        )
        if scan.planes[1][0][0].is_phase_difference:  # it holds nothing of water and fat
            self.settings |= {"application": "field_map"}
        _check_phase_is_whole(self._echoes[:, -1], te_ms[-1])
        if "precession" not in given:
            self.settings |= {"precession": str(self._precession(settings.te_ms or te_ms, settings))}

    def _precession(self, te_ms: Sequence[float], settings: IntakeSettings) -> int:
        """No tag gives it, and it differs between the images of one vendor."""
        protocol = EchoProtocol(
            te_ms=tuple(te_ms), field_strength_t=settings.field_strength_t or self.header.field_t or 0
        )
        sign, is_sure = likelier_precession(self._echoes.transpose(1, 3, 0, 2), protocol)
        sign = sign if is_sure else vendor_of(self.header).precession  # so that a study's maps are alike
        if is_sure:
            note("precession_from_fit", f"precession {sign:+d} is chosen, since the other sign fits the echoes worse")
        else:
            withhold(
                "unknown_precession",
                FRACTION if len(te_ms) < 4 else (),  # more give the same fraction under either sign
                "the echoes do not tell the sign of their phase, so the field may be negated and water and fat swapped",
                f"compare precession={-sign}, and set the right one for this protocol",
                spoils=True,
            )
        return sign

    def __iter__(self) -> Iterator[Readout]:
        rows, columns = self._planes[0].shape
        heads = heads_for(self._echoes[0, 0][:, None])
        heads["idx"]["kspace_encode_step_1"] = np.arange(rows)
        for z, echo in np.ndindex(*self._echoes.shape[:2]):
            plane = self._planes[z]
            lines = centred_fft(self._echoes[z, echo], (0, 1)).astype("c8")
            heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = plane.axes
            heads["position"] = plane.corner + np.multiply([columns // 2, rows // 2, 0], plane.voxel_mm) @ plane.axes
            heads["idx"]["slice"] = z
            heads["idx"]["contrast"] = echo
            heads["flags"][-1] = LAST_IN_MEASUREMENT * ((z + 1, echo + 1) == self._echoes.shape[:2])
            yield from (Readout(head.tobytes(), line[None]) for head, line in zip(heads, lines, strict=True))


def _check_phase_is_whole(last_echo: np.ndarray, te_ms: float) -> None:
    """SWI exports its phase through a high-pass filter, which leaves it near 0 everywhere, and takes the field."""
    if te_ms > LATE_ECHO_MS and last_echo.real.sum() > FLAT_PHASE * abs(last_echo).sum():
        withhold(
            "filtered_phase",
            NUMBERS,
            "the phase is flat even at the last echo, as after SWI's filter",
            "export the unfiltered phase",
            spoils=True,
        )


def _planes(files: Sequence[Path]) -> list[Plane]:
    if is_nifti(files[0]):  # both libraries are slow to import
        from phasecycle.readers.echo_images.nifti import nifti_planes

        planes = nifti_planes(files)
        wanted = "sidecar with an EchoTime, nor an echo's number in their names"
    else:
        from phasecycle.readers.echo_images.dicom import dicom_planes

        planes = [one for file in files for one in dicom_planes(file)]
        wanted = "MR image"
    if not planes:
        raise InputError(f"The files have no {wanted}; give the echoes as DICOM, or as dcm2niix writes them.")
    return planes


def _header(plane: Plane, te_ms: list[float], slices: int) -> Header:
    matrix = *plane.shape[::-1], 1
    grid = space(matrix, tuple(map(math.prod, zip(matrix, plane.voxel_mm, strict=True))))
    limits = {
        "kspace_encoding_step_1": limit(matrix[1], matrix[1] // 2),
        "slice": limit(slices),
        "contrast": limit(len(te_ms)),
    }
    sections = {name: dict(section) for name, section in plane.scan.items()}
    measurement = sections["measurementInformation"]
    sequence = sections["sequenceParameters"]
    sections["measurementInformation"] = {"patientPosition": None, "initialSeriesNumber": plane.series} | measurement
    sections["sequenceParameters"] = {"TR": None, "TE": te_ms} | sequence
    encoding = {"encodedSpace": grid, "reconSpace": grid, "encodingLimits": limits, "trajectory": "cartesian"}
    return header_of(**sections, encoding=encoding)
