"""The notices of the libraries inside an image, which go with each package of it."""

import re
from contextlib import suppress
from email.parser import BytesHeaderParser
from pathlib import Path, PurePosixPath

from phasecycle.packaging.layers import Files

GPL = PurePosixPath("usr/share/common-licenses/GPL-2")
GCC_RUNTIME = "GPL-3.0-or-later with the GCC Runtime Library Exception 3.1; source at https://gcc.gnu.org"
# Compiled libraries that wheels hold, by the start of their names. Few wheels' own metadata tells of them.
BUNDLED = {
    "libfinufft": "FFTW is linked into it. Copyright Matteo Frigo and the Massachusetts Institute of Technology; "
    "GPL-2.0-or-later; source at https://www.fftw.org and https://github.com/flatironinstitute/finufft",
    "libfftw": "FFTW. Copyright Matteo Frigo and the Massachusetts Institute of Technology; GPL-2.0-or-later; "
    "source at https://www.fftw.org",
    "libgomp": GCC_RUNTIME,
    "libgfortran": GCC_RUNTIME,
    "libquadmath": "LGPL-2.1-or-later; source at https://gcc.gnu.org",
    "libscipy_openblas": "OpenBLAS and LAPACK; BSD-3-Clause",
    "libhdf5": "HDF5; The HDF Group's BSD-style licence",
}
PREAMBLE = (
    "This package holds other people's software, each part under its own licence. FFTW, inside finufft, is under the "
    "GNU General Public License (GPL), and comes with no warranty. Whoever passes the package on must pass on these "
    "notices, and offer the source as that licence requires. The system's own packages have their notices in "
    "/usr/share/doc, and Python's packages theirs in the files named below."
)


def notices(files: Files) -> dict[str, list[str]]:
    """Paragraphs by their heading."""
    return {
        "Notices": [PREAMBLE],
        "Python packages": [_package(path, files) for path in sorted(files) if path.match("*.dist-info/METADATA")],
        "Libraries inside them": _libraries(files),
        "GNU General Public License, version 2": [" ".join(part.split()) for part in _gpl(files).split("\n\n")],
    }


def _content(path: PurePosixPath, files: Files) -> bytes:
    archive, member = files[path]
    return file.read() if member.isfile() and (file := archive.extractfile(member)) else b""


def _package(metadata: PurePosixPath, files: Files) -> str:
    told = BytesHeaderParser().parsebytes(_content(metadata, files))
    folder = metadata.parent
    classified = [str(one).rpartition(" :: ")[2] for one in told.get_all("Classifier", []) if "License ::" in str(one)]
    licence = told["License-Expression"] or ", ".join(classified) or str(told["License"] or "not stated")
    return f"{folder.stem}: {' '.join(str(licence).split())[:100]}; see /{folder}"


def _libraries(files: Files) -> list[str]:
    found = set()
    for path in files:
        start = next((start for start in BUNDLED if path.name.startswith(start)), "")
        if ".so" in path.name and (path.parent.suffix == ".libs" or (start and "site-packages" in path.parts)):
            name = start or re.split(r"[-.]", path.name)[0]
            found.add(f"{name}, in {path.parent.name}: {BUNDLED.get(start, 'see the licence files of that package')}")
    return sorted(found)


def _gpl(files: Files) -> str:
    """The image's own copy, or else this host's."""
    if GPL in files:
        return _content(GPL, files).decode(errors="replace")
    with suppress(OSError):
        return Path("/", GPL).read_text()
    return "Add its text before you pass this on: https://www.gnu.org/licenses/old-licenses/gpl-2.0.txt"
