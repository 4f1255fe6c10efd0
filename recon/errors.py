"""What goes wrong, and what had to be assumed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class InputError(ValueError):
    """Data or settings that cannot be reconstructed. The message is one line: cause, then remedy."""

    exit_status = 2


class CalibrationError(InputError):
    """K-space has no dense centre from which to estimate coil maps."""


class DeviceError(InputError):
    """The requested GPU is missing, broken or full."""


def warn(message: str) -> None:
    """Report a doubt about the result: to the enclosing `collect_warnings`, or else to the log."""
    collected = _collected.get()
    if collected is None:
        logging.getLogger("phasecycle").warning("%s", message)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings, so that they can travel with the images they concern."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
