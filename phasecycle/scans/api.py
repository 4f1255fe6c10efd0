"""Raw files from Python: their k-space, and what the `recon` command makes of them."""

from pathlib import Path
from typing import Any

import numpy as np

from gadgets.settings import known_name
from phasecycle.export.images import Images, Place
from phasecycle.scans.inputs import Input
from phasecycle.scans.raw_scan import RawScan
from phasecycle.scans.remake import as_recorded, read_provenance
from recon.errors import InputError
from recon.spelling import exact_text


def read(
    source: Place | np.ndarray,
    *,
    trajectory: Place | np.ndarray | None = None,
    noise: Place | None = None,
    group: str | int | None = None,
    sequence: Place | None = None,
    **settings: Any,
) -> RawScan:
    """Read a raw file's k-space, with its physics and geometry, to edit it or to `reconstruct` it several times.

    Args:
        source: An ISMRMRD, Siemens `.dat`, BART `.cfl` or `.npy` file, an array as a `.npy` would hold it, or echo
            images as DICOM or NIfTI.
        trajectory: For a `.cfl`, a `.npy` or an array of spokes or spirals: their trajectory, in the same form.
        noise: An earlier measurement that holds the noise scan.
        group: The HDF5 group to read, the number of a `.dat` file's measurement, or those of DICOM series: `"7,8"`.
        sequence: The scan's Pulseq file; by default any of the same stem.
        **settings: Any of the settings. Those that act on the readouts, such as `center_line`, belong here.

    Returns:
        The k-space as one array, which takes the memory of a fully sampled scan.

    Raises:
        InputError: The file cannot be read, its slices differ in size, or a setting is unknown or invalid.
    """
    return RawScan(_input(source, trajectory, noise, group, sequence, settings))


def reconstruct(
    source: Place | np.ndarray | RawScan,
    *,
    trajectory: Place | np.ndarray | None = None,
    noise: Place | None = None,
    group: str | int | None = None,
    sequence: Place | None = None,
    coil_maps: np.ndarray | None = None,
    like: Place | None = None,
    **settings: Any,
) -> Images:
    """Do what `phasecycle recon` does. The application follows from the scan, unless `application` names one.

    Args:
        source: Anything that `read` takes, or what it returned.
        trajectory: For a `.cfl`, a `.npy` or an array of spokes or spirals: their trajectory, in the same form.
        noise: An earlier measurement that holds the noise scan.
        group: The HDF5 group to read, the number of a `.dat` file's measurement, or those of DICOM series: `"7,8"`.
        sequence: The scan's Pulseq file; by default any of the same stem.
        coil_maps: Complex ([set,] coil, [z,] y, x) on the `shape` that `read` gives, in place of ESPIRiT's.
            Several slices add a first axis.
        like: Any output of an earlier reconstruction of this source, whose recorded settings are used again.
        **settings: Any of the settings, as Python's values or as text. Also your own priors, such as
            `magnitude_prior`, as the functions on arrays take them.

    Returns:
        The images by role, in physical units, on the recon matrix.

    Raises:
        InputError: The scan cannot be reconstructed, or a setting is unknown or invalid. It names the remedy.
    """
    own = [name for name in settings if name.endswith("_prior") and not known_name(name)]
    priors = {name.removesuffix("_prior"): prior for name in own if (prior := settings.pop(name)) is not None}
    if not all(map(callable, priors.values())):
        raise InputError(
            f"{' or '.join(own)} is no setting and no function; a prior is called as prior(threshold, image)."
        )
    if isinstance(source, RawScan):
        if any(one is not None for one in (trajectory, noise, group, sequence, like)):
            raise InputError(
                "This scan has been read already; give trajectory, noise, group and sequence to read, and like "
                "with the file."
            )
        scan = source
        chosen = {name: exact_text(value) for name, value in settings.items()}
    else:
        given = _input(source, trajectory, noise, group, sequence, settings)
        given = as_recorded(given, read_provenance(Path(like))) if like else given
        if coil_maps is None:
            with given.images(priors=priors) as (header, images):
                return Images(header, images, _file_of(given), given.paths)
        scan = RawScan(given)
        chosen = {}
    return Images(scan.header, scan.images(chosen, coil_maps, priors), _file_of(scan.source), scan.source.paths)


def _file_of(given: Input) -> Path | None:
    return given.source if isinstance(given.source, Path) else None


def _input(source: Any, trajectory: Any, noise: Any, group: Any, sequence: Any, settings: dict[str, Any]) -> Input:
    def placed(given: Any) -> Any:
        return given if given is None or isinstance(given, np.ndarray) else Path(given)

    chosen = {name: exact_text(value) for name, value in settings.items()}
    return Input(
        placed(source), chosen, None if group is None else str(group), *map(placed, (trajectory, noise, sequence))
    )
