"""Recognise sound files of forms that are not read, so that a refusal can say what they are."""

import re

from recon.errors import InputError

FORMS = "ISMRMRD, Siemens .dat, BART .cfl, NumPy .npy, or echo images as DICOM or NIfTI"
MRD_VERSION_2 = (
    "{!r} is an MRD version 2 file; convert it to version 1. For its binary form, mrd-python 2.2 or later has "
    "`python -m mrd.tools.mrd_to_ismrmrd`."
)
BY_START = {
    rb'yardl|\s*\{\s*"yardl"': MRD_VERSION_2,
    rb"MATLAB \d": "{!r} is a MATLAB file; write its k-space as (read, phase, partition, coil) with BART's writecfl.",
    rb"(?s)PK\x03\x04.{26}[^\0]{1,200}\.npy": "{!r} is an archive of NumPy arrays; write k-space with numpy.save.",
    rb"PK\x03\x04|\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|(?s:.{257})ustar": "{!r} is compressed or an archive; unpack it.",
    rb"# Pulseq": "{!r} is a Pulseq sequence; give the raw data, and this file as its --sequence.",
    rb"version https://git-lfs": "{!r} only points to a file in Git LFS; fetch that with `git lfs pull`.",
    rb"\Z|\0{512}": "{!r} is empty or begins with zeros, as an unfinished copy does; copy it again.",
}


def refuse_foreign(name: str, start: bytes) -> None:
    """From a file's first bytes."""
    for pattern, message in BY_START.items():
        if re.match(pattern, start):
            raise InputError(message.format(name))
