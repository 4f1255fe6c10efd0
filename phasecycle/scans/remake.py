"""Make images again from the record that any output holds."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import h5py

from gadgets.mrd.provenance import Provenance, fullest
from gadgets.pipeline.checksums import Received
from gadgets.settings import TABLE
from gadgets.version import VERSION
from phasecycle.export.folders import record_in
from phasecycle.export.image_files import read_images
from phasecycle.export.image_streams import is_stream
from phasecycle.scans.inputs import Input
from recon.errors import InputError, reading
from recon.findings import warn


def read_provenance(path: Path) -> Provenance:
    """From an image file, a DICOM file, a NIfTI file or its sidecar, a report, a picture or a VTK file."""
    with reading(path, "name one of the scan's outputs"):
        path.stat()
        is_mrd = h5py.is_hdf5(path) or is_stream(path)
        record = fullest(image.provenance for image in read_images(path)) if is_mrd else record_in(path)
    if not record:
        raise InputError(
            f"{path.name!r} holds no record of how it was made; name an output of version 0.4 or later. "
            "Gadgetron's DICOM writer drops the record, and older images list their changed settings in the report."
        )
    return record


def as_recorded(scan: Input, record: Provenance) -> Input:
    """The scan with the record's settings, under any of its own. Refused unless it is the input that was recorded."""
    scan.check_is_file()
    if record.is_edited or not record.sha256:
        raise InputError(
            "Those images were made in Python from arrays, coil maps or priors that are not recorded; "
            "run that program again."
        )
    if record.version != VERSION:
        warn(
            "other_version",
            f"Those images were made by phasecycle {record.version[:20]} and this is {VERSION}, so pixels may differ",
        )
    # A default may have changed since. What the header decided, the same header decides again.
    fixed = {
        name: record.settings[name]
        for name in TABLE
        if name in record.settings and TABLE[name].default is not None and name not in ("application", "device")
    }
    scan = replace(
        scan, chosen=fixed | record.adopted | record.chosen | scan.chosen, group=scan.group or record.group or None
    )
    found = _sum_of_samples(scan, record.readouts) if "samples" in record.sha256 else scan.provenance().sha256
    if differing := sorted(name for name in found | record.sha256 if found.get(name) != record.sha256.get(name)):
        name = differing[0]
        cause = f"its SHA-256 begins with {record.sha256[name][:12]}" if name in record.sha256 else "they had none"
        if name == "samples":
            raise InputError(
                f"The checksum of the samples is not that of the recorded images ({cause}); give the same scan. "
                "Compression, or a gadget before phasecycle, changes them too."
            )
        raise InputError(
            f"The {name.replace('_', ' ')} is not that of the recorded images ({cause}); give the same files as then."
        )
    return scan


def _sum_of_samples(scan: Input, count: int) -> dict[str, str]:
    received = Received()
    with scan.open() as raw:
        for readout in islice(raw, max(count, 0)):
            received.add(readout)
    return received.so_far().sha256
