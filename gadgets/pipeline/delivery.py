"""Hand a scan's images to outputs that cannot harm each other."""

from collections.abc import Iterable
from typing import Protocol

from gadgets.mrd.images import Image
from gadgets.pipeline.failures import raise_all


class Output(Protocol):
    def take(self, image: Image) -> None: ...

    def finish(self, whole: bool) -> None:
        """No more images come. Unless the scan is `whole`, it failed. An output that failed itself is not called."""


def deliver(images: Iterable[Image], outputs: Iterable[Output]) -> None:
    """Whatever fails, finished images reach every output that still works. The failures are raised at the end."""
    working = list(outputs)
    whole = True
    failures: list[Exception] = []

    def call_each(method: str, argument: object) -> None:
        for output in list(working):
            try:
                getattr(output, method)(argument)
            except Exception as error:
                failures.append(error)
                working.remove(output)

    try:
        for image in images:
            call_each("take", image)
            if not working:
                break
    except Exception as error:
        failures.insert(0, error)
        whole = False
    call_each("finish", whole)
    raise_all(failures)
