"""What the `recon` and `export` commands do, as functions."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.image_files import read_header, read_images
from gadgets.mrd.images import Image
from gadgets.outputs.stacks import stacks_of
from gadgets.runner.destinations import Destinations
from gadgets.runner.files import Input
from recon.spelling import show

Place = str | PathLike[str]


class Images(Mapping[str, np.ndarray]):
    """A scan's images by role, in physical units.

    Each is (repetition, echo or set, frame, slice, y, x), without the first four axes where they have one entry.
    """

    def __init__(self, header: Header, images: Iterable[Image], source: str = "", inputs: Iterable[Path] = ()) -> None:
        """No output may replace the `inputs`."""
        self._header, self._source, self._inputs = header, source, list(inputs)
        self._images = list({image.identity: image for image in images}.values())
        by_series = sorted(self._images, key=lambda image: int(image.head["image_series_index"]))
        self._stacks = {stack.name: stack for stack in stacks_of(by_series)}
        self.findings = list(dict.fromkeys(finding for image in self._images for finding in image.findings))
        self.warnings = list(dict.fromkeys(text for image in self._images for text in image.warnings))
        self.doubts = list(dict.fromkeys(text for image in self._images for text in image.doubts))

    def __getitem__(self, role: str) -> np.ndarray:
        values = (stack := self._stacks[role]).values(range(stack.shape[3]))
        return values.reshape(*(n for n in stack.shape if n > 1), *values.shape[-2:])

    def __iter__(self) -> Iterator[str]:
        return iter(self._stacks)

    def __len__(self) -> int:
        return len(self._stacks)

    def __repr__(self) -> str:
        return f"<Images: {', '.join(self)}; {len(self.doubts)} doubts>"

    @property
    def pixel_mm(self) -> tuple[float, float]:
        """Along y and x."""
        width, height = next(iter(self._stacks.values())).pixel_mm
        return height, width

    @property
    def frame_ms(self) -> float:
        """0 if it is not known."""
        return next(iter(self._stacks.values())).frame_ms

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
        """As the options of `phasecycle recon`; `output` is the MRD file."""
        given = {"output": output, "dicom": dicom, "nifti": nifti, "vtk": vtk, "report": report, "png": png}
        paths: dict[str, Any] = {name: Path(place) for name, place in given.items() if place}
        places = Destinations(**paths, source=self._source)
        places.check(*self._inputs)
        places.save(self._header, self._images)


def reconstruct(
    source: Place | np.ndarray,
    *,
    trajectory: Place | np.ndarray | None = None,
    noise: Place | None = None,
    group: str | int | None = None,
    **settings: Any,
) -> Images:
    """As `phasecycle recon`, of any raw file or of an array such as a .npy file would hold."""

    def placed(given: Any) -> Any:
        return given if given is None or isinstance(given, np.ndarray) else Path(given)

    chosen = {name: show(value) for name, value in settings.items()}
    scan = Input(placed(source), chosen, None if group is None else str(group), placed(trajectory), placed(noise))
    with scan.images() as (header, images):
        return Images(header, images, scan.name, scan.paths)


def load(path: Place) -> Images:
    """The images that `recon`, `send` or `save` wrote."""
    return Images(read_header(Path(path)), read_images(Path(path)), Path(path).name)
