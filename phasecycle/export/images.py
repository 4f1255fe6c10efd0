"""A scan's labelled images, as arrays."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.intake.protocol.ras import LPS_TO_RAS
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import fullest
from phasecycle.export.destinations import Destinations
from phasecycle.export.image_files import holds_readouts, read_header, read_images
from phasecycle.export.series import series_of
from recon.errors import InputError

Place = str | PathLike[str]


class Images(Mapping[str, np.ndarray]):
    """A scan's images by role, in physical units.

    Each is (repetition, echo or set, frame, slice, y, x), without the first four axes where they have one entry.
    `reconstruct` and `load` make them.

    Attributes:
        findings: Each note, assumption and doubt, as a `Finding`. Files of version 0.3 and before record no codes.
        doubts: The warnings that say why some images may be wrong, as they were logged. Empty if there are none.
        warnings: Those, and each assumption.
        provenance: How they were made, as a `Provenance`. None in files of version 0.3 and before.
    """

    def __init__(
        self, header: Header, images: Iterable[Image], source: Path | None = None, inputs: Iterable[Path] = ()
    ) -> None:
        """`source` is the file that they came from. No output may replace the `inputs`."""
        self._header = header
        self._source = source
        self._inputs = list(inputs)
        self._images = list({image.identity: image for image in images}.values())
        self._series = {series.name: series for series in series_of(self._by_series()[1])}
        self.findings = list(dict.fromkeys(finding for image in self._images for finding in image.findings))
        self.warnings = list(dict.fromkeys(text for image in self._images for text in image.warnings))
        self.doubts = list(dict.fromkeys(text for image in self._images for text in image.doubts))
        self.provenance = fullest(image.provenance for image in self._images)

    def _by_series(self) -> tuple[Header, list[Image]]:
        return self._header, sorted(self._images, key=lambda image: int(image.head["image_series_index"]))

    def __getitem__(self, role: str) -> np.ndarray:
        values = (series := self._series[role]).values(range(series.shape[3]))
        return values.reshape(*(n for n in series.shape if n > 1), *values.shape[-2:])

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        return f"<Images: {', '.join(self)}; {len(self.doubts)} doubts>"

    @property
    def pixel_mm(self) -> tuple[float, float]:
        """The size of a pixel along y and x."""
        width, height = next(iter(self._series.values())).pixel_mm
        return height, width

    @property
    def frame_ms(self) -> float:
        """The time from one cardiac frame to the next; 0 if it is not known."""
        return next(iter(self._series.values())).frame_ms

    @property
    def affine(self) -> np.ndarray:
        """As `affine_of`, for the first role. All roles of one slab share it."""
        return self.affine_of(next(iter(self._series)))

    def affine_of(self, role: str) -> np.ndarray:
        """Where a role's voxels lie, exactly as its NIfTI file has it.

        Args:
            role: Such as `water`, or `water_slab2`.

        Returns:
            The (4, 4) matrix from (x, y, slice), the array's last axes reversed, to RAS coordinates in mm.

        Raises:
            InputError: The slices are not parallel and evenly spaced.
        """
        first, *others = (series := self._series[role]).even_runs()
        if others:
            raise InputError(
                "The slices are not parallel and evenly spaced, so no one affine places them; "
                "save them as NIfTI, which holds them in parts."
            )
        return np.asarray(LPS_TO_RAS @ series.affine(first))

    def save(
        self,
        output: Place | None = None,
        *,
        dicom: Place | None = None,
        nifti: Place | None = None,
        vtk: Place | None = None,
        report: Place | None = None,
        png: Place | None = None,
    ) -> None:
        """Write them in any of the formats of `phasecycle recon`.

        Args:
            output: The MRD file, which `load` reads.
            dicom: A folder, in which the scan gets a new one.
            nifti: A folder for a file of each role.
            vtk: A folder for a flow scan's velocities.
            report: An HTML page to view and measure in.
            png: A picture of each role's middle slice.

        Raises:
            InputError: A place cannot be written, or would replace the raw data.
        """
        given = {"output": output, "dicom": dicom, "nifti": nifti, "vtk": vtk, "report": report, "png": png}
        paths: dict[str, Any] = {name: Path(place) for name, place in given.items() if place}
        places = Destinations(**paths, origins=[self._source, *self._inputs])
        places.check(*self._inputs)
        places.save(self._header, self._images)


def load(path: Place) -> Images:
    """Read the images that `recon`, `send` or `save` wrote, in this release or an earlier one.

    Args:
        path: An MRD file of images.

    Returns:
        Its images by role, in physical units.

    Raises:
        InputError: The file is missing or damaged, or holds raw data instead.
    """
    images = Images(read_header(Path(path)), read_images(Path(path)), Path(path))
    if not images and holds_readouts(Path(path)):
        raise InputError(f"{Path(path).name!r} holds raw data, and no images; pass it to reconstruct, or to read.")
    return images
