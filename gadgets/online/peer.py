"""The other end of a connection, as an output for images."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.upright import upright
from gadgets.mrd.wire import Id
from gadgets.online.gadgetron_writer import for_writer
from gadgets.online.link import Link
from gadgets.online.open_recon import BITS, LONGEST_COMMENT
from gadgets.outputs.archive import dicom_maker, file_name
from gadgets.outputs.integers import IntegerScale
from gadgets.outputs.titles import with_telling_title
from gadgets.settings import Settings
from recon.findings import collect_findings, warnings_in


class Peer:
    def __init__(
        self,
        link: Link,
        header: Header,
        settings: Settings,
        as_dicom: bool,
        feeds_writer: bool,
        on_warning: Callable[[str], None],
    ) -> None:
        self.link = link
        self.feeds_writer = feeds_writer
        self.is_viewed = feeds_writer or settings.radiological_view
        self.scale = None if settings.pixel_type == "float32" else IntegerScale(header.bits_stored)
        self.make_file = dicom_maker(header) if as_dicom else None
        self.on_warning = on_warning

    def take(self, image: Image) -> None:
        with collect_findings(pass_on=True) as findings:
            image = self.scale(image) if self.scale else image
        for text in warnings_in(findings):
            self.on_warning(text)
        self._send(upright(image) if self.is_viewed else image)

    def _send(self, image: Image) -> None:
        if self.make_file:
            self.link.send(Id.DICOM, (self.make_file(image), file_name(image).encode(), image.serialised()[1]))
        else:
            self.link.send(Id.IMAGE, for_writer(image) if self.feeds_writer else image)

    def finish(self, whole: bool) -> None:
        """Every image has left already."""


class OpenReconPeer(Peer):
    """Twelve bits leave no room to guess a scale from the first slice, so all images wait for the last."""

    def __init__(self, link: Link, header: Header, *more: Any) -> None:
        super().__init__(link, header, *more)
        self.is_viewed = True
        self.scale = self.scale and IntegerScale(min(header.bits_stored or BITS, BITS))
        self._waiting: dict[tuple[int, ...], Image] = {}

    def take(self, image: Image) -> None:
        self._waiting[image.identity] = image

    def finish(self, whole: bool) -> None:
        """The operator may never see a TEXT, so a failure is told in each image."""
        images = [image if whole else image.as_incomplete() for image in self._waiting.values()]
        if self.scale:
            self.scale.fit(images)
        doubted = {int(image.head["image_series_index"]) for image in images if image.doubts}
        for image in images:
            super().take(with_telling_title(image, int(image.head["image_series_index"]) in doubted))

    def _send(self, image: Image) -> None:
        comments = {name: [image.text(name)[:LONGEST_COMMENT]] for name in image.meta if "ImageComment" in name}
        super()._send(replace(image, meta=image.meta | comments))
