"""Everything that knows about scanners. The functions here are the targets of Gadgetron's <execute> element."""

from typing import Any

from gadgets.version import VERSION as __version__

__all__ = ["__version__", "auto", "flow", "partial_fourier", "water_fat"]


def _run(connection: Any, application: str) -> None:
    from gadgets.online.startup import start  # late, so that the command line starts quickly

    start(connection, application)


def auto(connection: Any) -> None:
    """Choose the application from the data."""
    _run(connection, "auto")


def partial_fourier(connection: Any) -> None:
    _run(connection, "partial_fourier")


def water_fat(connection: Any) -> None:
    _run(connection, "water_fat")


def flow(connection: Any) -> None:
    _run(connection, "flow")
