"""What goes wrong, and what had to be assumed."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import groupby

DOUBT = "Check these images"  # begins the one warning that says a result may be wrong

NOTE = "Note: "  # begins what is said of work that went as it should
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class InputError(ValueError):
    """Data or settings that cannot be reconstructed. The message is one line: cause, then remedy."""

    exit_status = 2


class CalibrationError(InputError):
    """K-space has no dense centre from which to estimate coil maps."""


class ModelMismatchError(InputError):
    """A sound scan that a joint model does not describe. Its echoes or sets still make images of their own."""


class ImplausibleError(InputError):
    """A physical value that no scan has, as when it is in the wrong unit."""


class DeviceError(InputError):
    """The requested GPU is missing, broken or full."""


class RunError(InputError):
    """The input was sound, but something else failed: a peer, a PACS, the host, or the code."""

    exit_status = 1


def warn(message: str) -> None:
    """Report an assumption: to the enclosing `collect_warnings`, or else to the log."""
    collected = _collected.get()
    if collected is None:
        logging.getLogger("phasecycle").log(
            logging.INFO if message.startswith(NOTE) else logging.WARNING, "%s", message
        )
    elif message not in collected:
        collected.append(message)


def note(clause: str) -> None:
    """Say what was done. It travels with the warnings, and ends up in the image comment."""
    warn(NOTE + clause)


def doubt(reason: str) -> None:
    """Report why, and where, the images may be wrong. The reason is a clause, which may be joined to others."""
    warn(f"{DOUBT}: {reason}.")


def merge_doubts(warnings: Iterable[str]) -> list[str]:
    """The distinct warnings, with all doubts as one that comes first."""
    distinct = list(dict.fromkeys(warnings))
    reasons = [text.removeprefix(f"{DOUBT}: ").removesuffix(".") for text in distinct if text.startswith(DOUBT)]
    routine = [text for text in distinct if not text.startswith(DOUBT)]
    return [f"{DOUBT}: {'; '.join(reasons)}.", *routine] if reasons else routine


def name_runs(numbers: Iterable[int]) -> str:
    """Such as `1-3, 7`."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(sorted(set(numbers))), lambda p: p[1] - p[0])]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:8]) + (" and more" if len(names) > 8 else "")


@contextmanager
def collect_warnings(onto: list[str] | None = None) -> Iterator[list[str]]:
    """Gather this thread's warnings, so that they can travel with the images they concern."""
    collected = [] if onto is None else onto
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def one_doubt() -> Iterator[None]:
    """Hold warnings back until the block ends, and then give its doubts as one."""
    collected: list[str] = []
    try:
        with collect_warnings(collected):
            yield
    finally:
        for message in merge_doubts(collected):
            warn(message)


def name_error(error: BaseException) -> str:
    """One short line for an error that is not of our making."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
