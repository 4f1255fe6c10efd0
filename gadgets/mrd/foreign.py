"""Recognise raw files of other formats, so that a refusal can say how to convert them."""

import re

from recon.errors import InputError

HEAD_BYTES = 1 << 15  # a twix file's first protocol begins after a table of 10,240 bytes
MRD_VERSION_2 = "{!r} is an MRD version 2 file; convert it to version 1 with the mrd package's mrd_to_ismrmrd."


def refuse_foreign(name: str, start: bytes) -> None:
    """From a file's first bytes."""
    if re.match(rb'yardl|\s*\{\s*"yardl"', start):
        raise InputError(MRD_VERSION_2.format(name))
    single = start[8:15] == b"Config\0"
    several = start[:4] == bytes(4) and 0 < int.from_bytes(start[4:8], "little") <= 64
    if single or (several and (b"Config\0" in start or name.lower().endswith(".dat"))):
        raise InputError(
            f"{name!r} is a Siemens twix file; convert it with siemens_to_ismrmrd -f FILE -z MEASUREMENT -o raw.h5."
        )
