"""What can go wrong."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Data or settings that cannot be reconstructed. Its message is one line: the cause, then the remedy.

    Args:
        *cause: The whole message or, with `remedy`, its first part, without a full stop.
        remedy: What to do about it, where a user without a shell would have to be told something else.
        code: Names the kind of error, by which such other words are looked up.
    """

    exit_status = 2
    joined: Sequence["InputError"] = ()  # the errors that this one reports together

    def __init__(self, *cause: object, remedy: str = "", code: str = "") -> None:
        super().__init__(*([f"{cause[0]}; {remedy}."] if remedy else cause))
        self.cause = str(cause[0] if remedy else self).removesuffix(".")
        self.remedy = remedy
        self.code = code

    def as_kind(self, kind: type["InputError"], lead: str = "") -> "InputError":
        """The same cause and remedy as an error of another `kind`, after the words `lead`."""
        return kind(lead + (self.cause if self.remedy else str(self)), remedy=self.remedy, code=self.code)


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


@contextmanager
def reading(path: Path, remedy: str = "check the path") -> Iterator[None]:
    """Refuse a file that the system cannot read."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}); {remedy}.") from None


def name_error(error: BaseException) -> str:
    """One short line for an error that is not of our making."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def gpu_failure(cause: str) -> DeviceError:
    return DeviceError(cause, remedy="run `phasecycle doctor`, or set device=cpu", code="gpu_failed")
