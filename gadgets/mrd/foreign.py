"""Recognise MRD version 2, so that a refusal can say how to convert it."""

import re

from recon.errors import InputError

MRD_VERSION_2 = (
    "{!r} is an MRD version 2 file; convert it to version 1 with mrd_to_ismrmrd from the mrd-python package."
)


def refuse_version_2(name: str, start: bytes) -> None:
    """From a file's first bytes."""
    if re.match(rb'yardl|\s*\{\s*"yardl"', start):
        raise InputError(MRD_VERSION_2.format(name))
