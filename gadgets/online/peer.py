"""The other end of a connection, as an output for images."""

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.wire import Id
from gadgets.online.gadgetron_writer import for_writer
from gadgets.online.link import Link
from gadgets.outputs.integers import IntegerScale
from gadgets.runner.archive import dicom_maker, file_name
from gadgets.settings import Settings


class Peer:
    def __init__(self, link: Link, header: Header, settings: Settings, as_dicom: bool, feeds_writer: bool) -> None:
        self.link, self.feeds_writer = link, feeds_writer
        self.scale = None if settings.pixel_type == "float32" else IntegerScale(header.bits_stored)
        self.make_file = dicom_maker(header) if as_dicom else None

    def take(self, image: Image) -> None:
        image = self.scale(image) if self.scale else image
        if self.make_file:
            self.link.send(Id.DICOM, (self.make_file(image), file_name(image).encode(), image.serialised()[1]))
        else:
            self.link.send(Id.IMAGE, for_writer(image) if self.feeds_writer else image)

    def finish(self, whole: bool) -> None:
        """Every image has left already."""
