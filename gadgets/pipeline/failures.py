"""What the operator is told of a failure, whichever way the scan came."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from recon.errors import InputError, RunError, name_error
from recon.findings import log

ALSO = " Also: "


def as_input_error(error: BaseException) -> InputError:
    """One line with the cause and the remedy. Of a fault in the code, the log gets the details."""
    if isinstance(error, InputError):
        return error
    if isinstance(error, MemoryError):
        return InputError(
            "The machine ran out of memory",
            remedy="lower working_memory_gib or virtual_coils, or use a larger one",
            code="memory_limit",
        )
    if isinstance(error, OSError):
        return RunError(f"A file or device failed ({name_error(error)}); check it, and the free space.")
    log.error("Internal error.", exc_info=error)
    return RunError(
        f"Internal error ({type(error).__name__})",
        remedy="the log has the details. Please report it",
        code="internal_error",
    )


@contextmanager
def noting(failures: list[Exception]) -> Iterator[None]:
    """Let the work go on after this block, whatever happens in it."""
    try:
        yield
    except Exception as error:
        failures.append(error)


def raise_all(failures: Sequence[Exception]) -> None:
    """As one error, so that none hides another."""
    errors = list({str(error): error for error in map(as_input_error, failures)}.values())
    if len(errors) > 1:
        together = type(errors[0])(ALSO.join(map(str, errors)))
        together.joined = errors
        raise together
    if errors:
        raise errors[0]
