"""The files that a scan's images are to be saved in."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import h5py

from gadgets.mrd.atomic import made_from
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.pipes import STDOUT, is_live_output, is_standard_output
from gadgets.outputs.archive import Archive, scan_name
from gadgets.outputs.dicom.pacs import Pacs
from gadgets.pipeline.delivery import Output, deliver
from gadgets.pipeline.failures import noting, raise_all
from phasecycle.export.image_files import ImageFile, is_image_file
from phasecycle.export.image_streams import ImageStream, is_stream
from phasecycle.export.paths import check_outputs, not_ours
from phasecycle.export.vtk import write_vtk
from recon.errors import InputError, RunError
from recon.findings import log, warn

VIEWS = "report", "nifti", "png", "vtk"
OTHER_FORMS = {
    (".nii", ".nii.gz"): "add --nifti DIR",
    (".dcm", ".ima"): "add --dicom DIR",
    (".png", ".html", ".vti", ".vtk"): "add --png, --report or --vtk",
    (".npy", ".npz", ".cfl", ".hdr", ".mat"): "read its arrays with phasecycle.load",
}


@dataclass(frozen=True)
class Destinations:
    output: Path | None = None
    report: Path | None = None
    png: Path | None = None
    nifti: Path | None = None
    vtk: Path | None = None
    dicom: Path | None = None
    pacs: Pacs | None = None
    keeps_output: bool = True  # a failed scan's images go beside the output, even if there is no earlier one
    origins: Sequence[Path | None] = ()  # no output is more readable than these

    def check(self, *inputs: Path | None) -> None:
        for ends, remedy in OTHER_FORMS.items():
            if self.output and self.output.name.lower().endswith(ends):
                raise InputError(f"{self.output.name!r} would hold MRD images in HDF5; end it in .h5, and {remedy}.")
        file = None if self.output and is_live_output(self.output) else self.output
        check_outputs(inputs, [file, self.png, self.report], [self.dicom, self.vtk, self.nifti])
        if file and file.exists() and _holds_other_data(file):
            raise not_ours(file)
        if self.output and is_standard_output(self.output) and os.isatty(STDOUT):
            raise InputError("The images would go to the terminal; pipe them into a program, or name a file.")

    def save(self, header: Header, images: Iterable[Image], archive: Archive | None = None) -> None:
        """An `archive` that is given may hold files from elsewhere too."""
        outputs: list[Output] = [_View(kind, self, header) for kind in VIEWS if getattr(self, kind)]
        if self.dicom:
            archive = archive or Archive(self.dicom / scan_name(), header, self.pacs)
            outputs.insert(0, archive)
        failures: list[Exception] = []
        with made_from(self.origins), ExitStack() as series, noting(failures):
            if self.output:
                beside = _beside(self.output) if self.keeps_output or self.output.exists() else None
                is_streamed = is_live_output(self.output) or self.output.suffix.lower() == ".mrd"
                writer = (ImageStream if is_streamed else ImageFile)(self.output, header.document, beside)
                series.callback(writer.close)
                outputs.insert(0, writer)
            deliver(images, outputs)
        with noting(failures):
            if archive and (why := archive.forward()) and not failures:
                raise RunError(why)
        raise_all(failures)


def _holds_other_data(path: Path) -> bool:
    """Raw data of any form, somebody's own HDF5 file, or a study's lists."""
    is_data = is_stream(path) or h5py.is_hdf5(path) or path.suffix.lower() in (".dat", ".seq", ".csv", ".xlsx", ".json")
    return is_data and not is_image_file(path)


def _beside(output: Path) -> Path:
    """For a failed scan's images. A spool has such a name too, and may be the very input."""
    names = (output.with_suffix(f".incomplete{number or ''}{output.suffix}") for number in count())
    return next(path for path in names if not path.exists() or is_image_file(path))


class _View:
    """A form that needs all the images at once. The libraries behind them are slow to import."""

    def __init__(self, kind: str, places: Destinations, header: Header) -> None:
        self.kind = kind
        self.path = getattr(places, kind)
        self.header = header
        self.images: dict[tuple[int, ...], Image] = {}

    def take(self, image: Image) -> None:
        self.images[image.identity if image.role else (int(image.head["image_series_index"]), len(self.images))] = image

    def finish(self, whole: bool) -> None:
        images = sorted(self.images.values(), key=lambda image: int(image.head["image_series_index"]))
        if not images:
            return (
                warn("nothing_written", f"No MRD images came, so {self.path.name!r} is not written") if whole else None
            )
        if not whole:
            images = [image.as_incomplete() for image in images]
            self._spare_earlier()
        if self.kind == "report":
            from phasecycle.export.report.page import write_report

            write_report(self.path, lambda: images)
        elif self.kind == "nifti":
            from phasecycle.export.nifti import write_nifti

            write_nifti(self.path, self.header, images)
        elif self.kind == "png":
            from phasecycle.export.pictures import draw_overview

            draw_overview(self.path, images)
        else:
            write_vtk(self.path, images)
        log.info("Wrote %s", self.path)

    def _spare_earlier(self) -> None:
        if self.path.is_file():
            self.path = self.path.with_suffix(f".incomplete{self.path.suffix}")
        elif self.path.is_dir() and any(self.path.iterdir()):
            self.path /= "incomplete"
            self.path.mkdir(exist_ok=True)
